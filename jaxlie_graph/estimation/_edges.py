"""The relative measurements and priors among variables of one type, gathered into one set."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from .._arrays import PyTree, namespace
from ..factors._poses import BETWEENS, PRIORS
from ..graph import Factor, Graph, Noise, Values
from ..graph._term import cast, one_row
from ..groups import LieGroup
from ._topology import Nodes, counted_rows, label_components


class Edges(NamedTuple):
    """The rows of one factor: `between` has two columns of nodes, and `prior` one."""

    nodes: Any
    measured: PyTree
    noise: Noise | None
    mask: Any


@dataclasses.dataclass(frozen=True)
class Family:
    """Variables of one group, or vectors of one shape, as a single batch."""

    nodes: Nodes
    values: PyTree
    fixed: np.ndarray
    betweens: list[Edges]
    priors: list[Edges]
    counted: np.ndarray  # for the rows of `betweens`, end to end: not known to be masked
    with_prior: np.ndarray

    @property
    def pairs(self) -> np.ndarray:
        return np.concatenate([np.zeros((0, 2), np.int64), *(e.nodes for e in self.betweens)])

    def components(self, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each node's label, and the lowest node of each component that has none of `held`."""
        label = label_components(self.nodes.count, *self.pairs[self.counted].T)
        return label, (label == np.arange(len(label))) & ~np.isin(label, label[held])

    def split(self, batch: PyTree) -> Values:
        return {name: batch[span] for name, span in self.nodes.spans.items()}


def join_batches(batches: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves), *batches)


def families(graph: Graph, used: Values) -> list[Family]:
    alike: dict[Any, Values] = {}
    for name, batch in used.items():
        if isinstance(batch, LieGroup) or hasattr(batch, "ndim"):
            leaves, structure = jax.tree.flatten(one_row(batch))
            alike.setdefault((structure, *leaves), {})[name] = batch
    return [_family(graph, members) for members in alike.values()]


def _family(graph: Graph, members: Values) -> Family:
    nodes, values = Nodes.of(members), join_batches(list(members.values()))

    def select(residuals: tuple[Any, ...]) -> list[Factor]:
        return [
            f
            for f in graph.factors
            if len(f) and f.residual in residuals and f.variables[0].name in members
        ]

    def edges(factor: Factor) -> Edges:
        measured, *offset = factor.data
        measured = measured @ offset[0].inverse() if offset else measured
        return cast(Edges(nodes.table(factor), measured, factor.noise, factor.mask), values.dtype)

    betweens, priors = select(BETWEENS), select(PRIORS)
    counted = np.concatenate([np.zeros(0, bool), *map(counted_rows, betweens)])
    with_prior = np.zeros(nodes.count, bool)
    for factor in priors:
        with_prior[nodes.table(factor)[counted_rows(factor)]] = True
    measurements = list(map(edges, betweens)), list(map(edges, priors))
    return Family(nodes, values, nodes.fixed(graph), *measurements, counted, with_prior)


def where_rows(condition: Any, yes: PyTree, no: PyTree) -> PyTree:
    """Choose between two batches, row by row."""

    def choose(a: Any, b: Any) -> Any:
        xp = namespace((condition, a, b))
        return xp.where(xp.asarray(condition).reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(choose, yes, no)
