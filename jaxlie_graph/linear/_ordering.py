"""Fill-reducing orders of a graph of blocks."""

import itertools
from typing import NamedTuple

import numpy as np

from ._pattern import Pattern, distinct, starts

_FEW_DENSE = 8  # dense nodes are set aside if at most one in this many is


class Adjacency(NamedTuple):
    """Both directions of every edge, sorted by tail."""

    size: int
    tails: np.ndarray
    heads: np.ndarray


def adjacency(pattern: Pattern) -> Adjacency:
    """The graph of the active blocks, numbered consecutively."""
    return pattern.remember("adjacency", lambda: _adjacency(pattern))


def _adjacency(pattern: Pattern) -> Adjacency:
    number, size = np.cumsum(pattern.active) - 1, int(pattern.active.sum())
    keys = [np.zeros(0, np.int64)]
    for blocks in pattern.blocks:
        for a, b in itertools.combinations(blocks.T, 2):
            joined = (a >= 0) & (b >= 0) & (a != b)
            i, j = number[a[joined]], number[b[joined]]
            keys += [i * size + j, j * size + i]
    return Adjacency(size, *np.divmod(distinct(np.concatenate(keys)), max(size, 1)))


def _dissect(graph: Adjacency) -> np.ndarray:
    if graph.size < 4 or not len(graph.heads):
        return np.arange(graph.size)
    # A node that meets most others, such as a calibration, is a border that goes last.
    is_dense = 2 * np.bincount(graph.tails, minlength=graph.size) > graph.size
    if 0 < _FEW_DENSE * is_dense.sum() <= graph.size:
        rest, number = np.flatnonzero(~is_dense), np.cumsum(~is_dense) - 1
        kept = ~is_dense[graph.tails] & ~is_dense[graph.heads]
        inner = Adjacency(len(rest), number[graph.tails[kept]], number[graph.heads[kept]])
        return np.concatenate([rest[_dissect(inner)], np.flatnonzero(is_dense)])
    import pymetis

    offsets = starts(np.bincount(graph.tails, minlength=graph.size))
    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(offsets, graph.heads))
    return np.asarray(order, np.int64)


def _schur_order(graph: Adjacency, first: np.ndarray) -> np.ndarray:
    """Eliminate `first`, which no edge joins, then dissect what that leaves."""
    from scipy import sparse

    ones = np.ones(len(graph.heads), bool)
    full = sparse.csr_array((ones, (graph.tails, graph.heads)), shape=(graph.size, graph.size))
    rest = np.flatnonzero(~first)
    seen = full[np.flatnonzero(first)][:, rest]
    tails, heads = (full[rest][:, rest] + seen.T @ seen).tocsr().nonzero()
    apart = tails != heads
    reduced = Adjacency(len(rest), tails[apart], heads[apart].astype(np.int64))
    return np.concatenate([np.flatnonzero(first), rest[_dissect(reduced)]])


def _groups_of_active(pattern: Pattern) -> np.ndarray:
    return np.searchsorted(pattern.group_starts, np.flatnonzero(pattern.active), "right") - 1


def group_of_points(pattern: Pattern) -> int | None:
    """A group that has most of the active blocks, but not all, and no edge within it."""
    if len(pattern.shapes) < 2:
        return None
    group = _groups_of_active(pattern)
    counts = np.bincount(group, minlength=len(pattern.shapes))
    for slots, blocks in zip(pattern.slots, pattern.blocks, strict=True):
        for (g, a), (h, b) in itertools.combinations(zip(slots, blocks.T, strict=True), 2):
            if g == h and np.any((a >= 0) & (b >= 0) & (a != b)):
                counts[g] = 0
    return int(counts.argmax()) if 2 * counts.max() > len(group) > counts.max() else None


def schur_order(pattern: Pattern) -> tuple[np.ndarray, bool] | None:
    """Points first, where most blocks are points; and whether no other order is worth costing."""
    if (group := group_of_points(pattern)) is None:
        return None
    points = _groups_of_active(pattern) == group
    if np.sum(~points) <= len(points) ** 0.5:  # even dense, the rest is cheap
        return np.argsort(~points, kind="stable"), True
    return _schur_order(adjacency(pattern), points), False


def dissection_order(pattern: Pattern) -> np.ndarray:
    return _dissect(adjacency(pattern))
