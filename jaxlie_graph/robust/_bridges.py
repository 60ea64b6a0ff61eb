"""Joining the chains that no trusted row joins, such as those of several robots.

Nothing can evict the only row between two chains, and the map would grow around a false one. So the
first rows are taken from the largest set of closures that agree with each other.
"""

from typing import NamedTuple

import numpy as np

from ..graph import Connectivity, label_components
from ..host import Algebra, algebra_of
from ..system import bind
from ._cycles import closures_of
from ._forest import best_forest
from ._links import links_of
from ._trial import Trial

# Closures are compared in pairs, so of the many between two chains, only a sample of this size.
_MOST_COMPARED = 96
# Bounds on memory: each closure carries its draws, and each link a flag for each chain.
_MOST_CLOSURES, _MOST_CHAINS = 20_000, 2_000


class Bridges(NamedTuple):
    """Sets of rows."""

    rows: np.ndarray
    disputed: np.ndarray  # those that as large a consistent set does without


def consistent_bridges(trial: Trial) -> Bridges:
    """Between chains of groups and of vectors."""
    rows, disputed = np.zeros((2, len(trial.ends)), bool)
    for algebra, of_its_type in _rows_by_algebra(trial).items():
        crossing = _sample(trial, _crossing(trial, trial.chain) & of_its_type)
        if not 0 < len(np.unique(trial.chain[trial.ends[crossing]])) <= _MOST_CHAINS:
            continue
        closures = closures_of(trial, algebra, trial.trusted & of_its_type, crossing)
        gate = float(trial.gate[crossing][0])
        forest, doubts = best_forest(algebra, closures, links_of(algebra, closures, gate), gate)
        for link in forest:
            rows[closures.row[link.core]] = True
        for link in doubts:
            disputed[closures.row[link.members]] = True
    return Bridges(rows, disputed & ~_tied_otherwise(trial) if disputed.any() else disputed)


def _rows_by_algebra(trial: Trial) -> dict[Algebra, np.ndarray]:
    """The `between` rows with finite measurements, on each type of variable."""
    found: dict[Algebra, np.ndarray] = {}
    for name, batch in bind(trial.graph, trial.values).values.items():
        if (algebra := algebra_of(batch)) is not None:
            span, first = trial.nodes.spans[name], trial.ends[:, 0]
            rows = trial.is_between & trial.is_finite & (span.start <= first) & (first < span.stop)
            found[algebra] = rows | found.get(algebra, False)
    return found


def _crossing(trial: Trial, part: np.ndarray) -> np.ndarray:
    """The suspect closures whose ends lie in different parts."""
    apart = part[trial.ends[:, 0]] != part[trial.ends[:, 1]]
    return trial.suspect & trial.is_between & trial.is_finite & apart


def _sample(trial: Trial, crossing: np.ndarray) -> np.ndarray:
    """Each pair of chains gives a closure in turn."""
    rows = np.random.default_rng(0).permutation(np.flatnonzero(crossing))
    low, high = np.sort(trial.chain[trial.ends[rows]], axis=1).T
    order = np.argsort(low * len(trial.chain) + high, kind="stable")
    pair = (low * len(trial.chain) + high)[order]
    place_in_pair = np.arange(len(rows)) - np.searchsorted(pair, pair)
    in_turn = np.argsort(place_in_pair, kind="stable")[: (place_in_pair < _MOST_COMPARED).sum()]
    return np.isin(np.arange(len(crossing)), rows[order][in_turn[:_MOST_CLOSURES]])


def _tied_otherwise(trial: Trial) -> np.ndarray:
    """The rows whose ends share landmarks, or are both held in the world. The map judges these."""
    others = trial.masked(trial.counted & ~_crossing(trial, trial.chain))
    ties, (a, b) = Connectivity.of(others, trial.values), trial.ends.T
    return (ties.label[a] == ties.label[b]) | (ties.anchored[a] & ties.anchored[b])


def random_bridges(trial: Trial, inside: np.ndarray, seed: int) -> np.ndarray:
    """Closures, chosen at random, that make a spanning forest over what is still apart.

    That is chains of products or of a user's own manifold, or too many chains to compare.
    """
    from scipy.sparse import csgraph, csr_array

    count, chosen = trial.nodes.count, np.zeros(len(inside), bool)
    part = label_components(count, *trial.ends[inside & trial.is_between].T)
    rows = np.random.default_rng(seed).permutation(np.flatnonzero(_crossing(trial, part)))
    pairs, first = np.unique(np.sort(part[trial.ends[rows]], axis=1), axis=0, return_index=True)
    # A link's weight is its place in the shuffle, from 1, since 0 would mean no link.
    links = csr_array((first + 1.0, tuple(pairs.astype(np.int32).T)), shape=(count, count))
    chosen[rows[csgraph.minimum_spanning_tree(links).data.astype(int) - 1]] = True
    return chosen
