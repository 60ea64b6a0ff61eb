"""Sorting the closures between two chains into sets that agree in pairs.

This is the pairwise consistency of Mangelson, Dominic, Eustice and Vasudevan (2018). The smaller
sets are kept beside the largest, because cycles through other chains may yet favour one of them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..host import Algebra, take_rows
from ._cycles import Closures, agreement, frames

# In log variance. A closure that the centre predicts ten times less sharply than it is measured
# could be false and still agree, so it waits for the growing map to judge it.
_SHARP = np.log(10.0**2)
# Cycles are tested this many at a time, which bounds the memory that their draws take.
_CYCLES_AT_ONCE = 256


class Link(NamedTuple):
    """One account of how two chains lie to each other. Closures are named by their position."""

    centre: int  # the closure that agrees best with the others
    members: np.ndarray
    core: np.ndarray  # the members that the centre vouches for, and itself


def links_of(algebra: Algebra, closures: Closures, gate: float) -> list[Link]:
    """Every closure is a member of one."""
    pair = np.unique(closures.chains, axis=0, return_inverse=True)[1].ravel()
    groups = np.split(np.argsort(pair, kind="stable"), np.cumsum(np.bincount(pair))[:-1])
    size, links = closures.first.draws.shape[1], []
    tables = _in_pairs(algebra, closures, groups)
    for members, (chi_squared, log_innovation_variance) in zip(groups, tables, strict=True):
        agree = (chi_squared < gate) & ~np.eye(len(members), dtype=bool)
        # Twice the negative log likelihood of each pair's cycle, but for a constant.
        strain = np.where(agree, chi_squared + size * log_innovation_variance, 0.0)
        left = np.arange(len(members))
        while len(left):
            chosen = _largest_clique(agree[np.ix_(left, left)], strain[np.ix_(left, left)])
            clique, left = left[chosen], left[~chosen]
            centre = clique[strain[np.ix_(clique, clique)].sum(axis=1).argmin()]
            core = clique[log_innovation_variance[centre, clique] <= _SHARP]
            links.append(Link(members[centre], members[clique], members[core]))
    return links


def _in_pairs(
    algebra: Algebra, closures: Closures, groups: list[np.ndarray]
) -> Iterator[np.ndarray]:
    """For each group, χ² and log variance of the cycle through each two, as matrices."""
    uppers = [np.triu_indices(len(members), 1) for members in groups]
    pairs = np.hstack([members[np.array(ij)] for members, ij in zip(groups, uppers, strict=True)])
    claims, found = frames(algebra, closures), np.zeros(pairs.shape)
    for first in range(0, pairs.shape[1], _CYCLES_AT_ONCE):
        some = slice(first, first + _CYCLES_AT_ONCE)
        claim, closure = take_rows(claims, pairs[0, some]), take_rows(closures, pairs[1, some])
        found[:, some] = agreement(algebra, closure, claim)
    for members, (i, j) in zip(groups, uppers, strict=True):
        tables = np.zeros((2, len(members), len(members)))
        tables[:, i, j] = tables[:, j, i] = found[:, : len(i)]
        found = found[:, len(i) :]
        yield tables


def _largest_clique(agree: np.ndarray, strain: np.ndarray) -> np.ndarray:
    """Grow one from every vertex at once, by the candidate that leaves the most others open.

    Of equally large ones, the least strained wins.
    """
    if agree.sum() == len(agree) * (len(agree) - 1):
        return np.ones(len(agree), bool)
    cliques, candidates = np.eye(len(agree), dtype=bool), agree.copy()
    while len(growing := np.flatnonzero(candidates.any(axis=1))):
        left_open = candidates[growing].astype(float) @ agree
        chosen = np.where(candidates[growing], left_open, -1).argmax(axis=1)
        cliques[growing, chosen] = True
        candidates[growing] &= agree[chosen]
    total_strain = np.sum((cliques @ strain) * cliques, axis=1)
    return cliques[np.lexsort([total_strain, -cliques.sum(axis=1)])[0]]
