"""What marginalised nodes leave behind: a dense quadratic in the chart of `posterior.chart`.

A belief's nodes come in runs of one type. Their states' numbers lie end to end in one vector, and
their tangents in another.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..groups import parts
from ..posterior import chart
from ._nodes import NodeType

Runs = tuple[tuple[NodeType, int], ...]  # each type, and how many nodes in a row have it


@dataclasses.dataclass(frozen=True, eq=False)
class Belief:
    """The cost is `cost` + gᵀξ + ½ ξᵀHξ, where ξ are the nodes' coordinates about `origin`."""

    slots: np.ndarray
    runs: Runs
    origin: np.ndarray
    # Both are read at each part's first tangent entry. Its frame is the world's, −1, or that of the
    # pose whose tangent starts at this entry; and a vector is a point or else a direction.
    frames: np.ndarray
    is_point: np.ndarray
    information: np.ndarray  # H
    gradient: np.ndarray  # g
    cost: float
    log_scale: float  # the density is exp(−cost) times exp of this
    is_anchored: bool  # whether a prior or a fixed node went into it
    name: str = "belief"

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """Of each node's tangent."""
        sizes, counts = zip(*((kind.tangent_size, count) for kind, count in self.runs), strict=True)
        return np.repeat(np.array(sizes, np.int64), counts)

    def slots_by_run(self) -> list[tuple[NodeType, np.ndarray]]:
        ends = itertools.accumulate(count for _, count in self.runs)
        pairs = zip(self.runs, ends, strict=True)
        return [(kind, self.slots[end - count : end]) for (kind, count), end in pairs]


def runs_of(kinds: Iterable[NodeType]) -> Runs:
    return tuple((kind, len(list(run))) for kind, run in itertools.groupby(kinds))


class Pool(NamedTuple):
    """All the nodes' parts of one type, in their order."""

    kind: NodeType
    columns: np.ndarray  # (parts, width): where their numbers lie
    entries: np.ndarray  # (parts, size): where their tangents lie


class Parts(NamedTuple):
    pools: list[Pool]
    families: list[chart.Family]

    def for_chart(self) -> list[chart.Pool]:
        """With one blank in place of the states."""
        return [chart.Pool(_one_blank(pool.kind), pool.entries) for pool in self.pools]


@functools.lru_cache(maxsize=64)
def _one_blank(kind: NodeType) -> Any:
    return kind.layout.read(kind.blank_row[None])


@functools.lru_cache(maxsize=64)
def _part_types(kind: NodeType) -> list[NodeType]:
    return list(map(NodeType.like, parts(kind.blank)))


@functools.lru_cache(maxsize=16)
def parts_of_runs(runs: Runs) -> Parts:
    """As `chart.pooled` and `chart.families` find them."""
    pieces: dict[NodeType, list[tuple[np.ndarray, np.ndarray]]] = {}
    first_column = first_entry = 0
    for kind, count in runs:
        columns = first_column + np.arange(count * kind.width).reshape(count, -1)
        entries = first_entry + np.arange(count * kind.tangent_size).reshape(count, -1)
        first_column, first_entry = first_column + columns.size, first_entry + entries.size
        for part in _part_types(kind):
            own = columns[:, : part.width], entries[:, : part.tangent_size]
            columns, entries = columns[:, part.width :], entries[:, part.tangent_size :]
            if part.tangent_size:
                pieces.setdefault(part, []).append(own)
    pools = []
    for part, found in pieces.items():
        columns, entries = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(entries[:, 0])
        pools.append(Pool(part, columns[order], entries[order]))
    return Parts(pools, chart.families(Parts(pools, []).for_chart()))
