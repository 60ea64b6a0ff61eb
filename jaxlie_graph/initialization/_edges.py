"""The relative measurements and priors among variables of one type, gathered into one set."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from ..arrays import PyTree, cast, namespace
from ..graph import (
    Factor,
    Numbering,
    Role,
    Values,
    Whitener,
    counted_rows,
    factors_in_role,
    label_components,
    one_row,
    parts_of,
    whitener_of,
)
from ..groups import LieGroup
from ..system import Graph


class Edges(NamedTuple):
    """The rows of one factor: `between` has two columns of nodes, and `prior` one."""

    nodes: Any
    measured: PyTree
    noise: Whitener | None
    mask: Any


@dataclasses.dataclass(frozen=True)
class Family:
    """Variables of one group, or vectors of one shape, as a single batch."""

    nodes: Numbering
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
    nodes, values = Numbering.of(members), join_batches(list(members.values()))

    def select(role: Role) -> list[Factor]:
        return [f for f in factors_in_role(graph, role) if f.variables[0].name in members]

    def edges(factor: Factor) -> Edges:
        parts, noise = parts_of(factor), None if factor.noise is None else whitener_of(factor.noise)
        offset = getattr(parts, "offset", None)
        measured = parts.measured if offset is None else parts.measured @ offset.inverse()
        return cast(Edges(nodes.table(factor), measured, noise, factor.mask), values.dtype)

    betweens, priors = select(Role.BETWEEN), select(Role.PRIOR)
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
