"""How a graph's variables hang together, worked out on the host."""

import dataclasses
import itertools
from typing import Self

import numpy as np

from ..arrays import is_traced
from ._base import GraphBase, all_rows, is_fixed
from ._factor import Factor, role_of, settled, structure_of
from ._kind import Role
from ._values import Values, checked_batch, count_rows


def label_components(count: int, tails: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """For each node, the lowest node that edges connect it to."""
    label = np.arange(count)
    while True:
        a, b = label[tails], label[heads]
        if np.array_equal(a, b):
            return label
        np.minimum.at(label, np.maximum(a, b), np.minimum(a, b))
        while not np.array_equal(label, shorter := label[label]):
            label = shorter


def anchors(factor: Factor) -> bool:
    """Whether it may tie its variables to the world."""
    return len(structure_of(factor).variables) == 1 or role_of(factor) is Role.BELIEF


def has_traced_index(factor: Factor) -> bool:
    return bool(structure_of(settled(factor)).traced)


def counted_rows(factor: Factor) -> np.ndarray:
    """The rows that a concrete mask leaves; all of them if the mask is traced."""
    known = factor.mask is not None and not is_traced(factor.mask)
    return np.asarray(factor.mask) if known else np.ones(len(factor), bool)


@dataclasses.dataclass(frozen=True)
class Numbering:
    """The rows of several variables, numbered one after another."""

    spans: dict[str, slice]

    @classmethod
    def of(cls, values: Values) -> Self:
        counts = (count_rows(checked_batch(name, batch)) for name, batch in values.items())
        ends = itertools.pairwise([0, *itertools.accumulate(counts)])
        return cls(dict(zip(values, itertools.starmap(slice, ends), strict=True)))

    @property
    def count(self) -> int:
        return max((span.stop for span in self.spans.values()), default=0)

    def table(self, factor: Factor) -> np.ndarray:
        """The node in each slot of each row."""
        if has_traced_index(factor):
            raise TypeError(
                f"this needs to know how the variables are joined, but factor {factor.name!r} has "
                "a traced index"
            )
        return np.stack([self.spans[v.name].start + v.index for v in factor.variables], axis=1)

    def fixed(self, graph: GraphBase) -> np.ndarray:
        masks = (is_fixed(graph, name, span.stop - span.start) for name, span in self.spans.items())
        return np.concatenate([np.zeros(0, bool), *masks])

    def rows(self, nodes: np.ndarray) -> dict[str, np.ndarray]:
        """Ascending nodes as rows of their variables."""
        found = {}
        for name, span in self.spans.items():
            first, last = np.searchsorted(nodes, [span.start, span.stop])
            if last > first:
                found[name] = nodes[first:last] - span.start
        return found


@dataclasses.dataclass(frozen=True)
class Connectivity:
    nodes: Numbering
    label: np.ndarray  # the lowest node of each node's component
    touched: np.ndarray
    anchored: np.ndarray  # whether the node's component has something fixed, unary or believed

    @classmethod
    def of(cls, graph: GraphBase, values: Values) -> Self:
        nodes = Numbering.of(values)
        touched, held = np.zeros(nodes.count, bool), nodes.fixed(graph)
        pairs = [np.zeros((2, 0), np.int64)]
        for factor in filter(None, all_rows(graph)):
            table = nodes.table(factor)[counted_rows(factor)]
            touched[table] = True
            held[table] |= anchors(factor)
            pairs += [np.stack([table[:, 0], other]) for other in table.T[1:]]
        label = label_components(nodes.count, *np.concatenate(pairs, axis=1))
        return cls(nodes, label, touched, np.isin(label, label[held]))


def name_rows(rows: dict[str, np.ndarray], most: int = 8) -> str:
    """Such as "pose[0, 1], point[3, 4, … 20 in all]"."""

    def short(index: np.ndarray) -> str:
        more = f", … {len(index)} in all" if len(index) > most else ""
        return ", ".join(map(str, index[:most].tolist())) + more

    return ", ".join(f"{name}[{short(index)}]" for name, index in rows.items())
