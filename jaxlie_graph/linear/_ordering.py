"""Fill-reducing orders of a graph of blocks."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ._pattern import Pattern, distinct, starts


class Adjacency(NamedTuple):
    """Both directions of every edge, sorted by tail."""

    size: int
    tails: np.ndarray
    heads: np.ndarray


def adjacency(pattern: Pattern) -> Adjacency:
    """The graph of the active blocks, numbered consecutively."""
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


def candidate_orders(pattern: Pattern, graph: Adjacency) -> Iterator[np.ndarray]:
    """Orders worth costing. Where most blocks are mutually independent points, they go first."""
    group = np.searchsorted(pattern.group_starts, np.flatnonzero(pattern.active), "right") - 1
    linked = group[graph.tails[group[graph.tails] == group[graph.heads]]]
    counts = np.bincount(group, minlength=len(pattern.shapes))
    counts[linked] = 0
    if 2 * counts.max() > graph.size > counts.max():
        yield _schur_order(graph, group == counts.argmax())
        if graph.size - counts.max() <= graph.size**0.5:  # even dense, the rest is cheap
            return
    yield _dissect(graph)
