"""Choosing the links that align the chains so that the most closures agree.

A spanning forest of links aligns every chain, and each other link then agrees or not, around its
cycle through the forest. The search swaps one link at a time. It wanders among equally good forests
too, since a cycle with two false links in it shows no gain until both are gone.
"""

from typing import NamedTuple

import numpy as np

from ..graph import label_components
from ..host import Algebra, take_rows
from ..initialization import shortest_paths
from ._cycles import Closures, Place, agreement, compose, end_to_end, frames, inverse
from ._links import Link

# Swaps without a gain, for each link of the forest, before the search ends. A ring of twelve
# chains, with a false link beside half of its true ones, has 64 ways round for the walk to try.
_PATIENCE = 150
# Each forest tests every link. This bounds the time and memory that hundreds of chains take.
_MOST_LINK_TESTS = 200_000
# The chance of taking a swap that loses one closure: a cycle may have agreed by accident.
_CHANCE_DOWNHILL = 0.2


class _Verdict(NamedTuple):
    """What one forest makes of the links."""

    forest: np.ndarray  # the links in it
    agreeing: np.ndarray  # booleans (links,)
    crosses: np.ndarray  # (forest, links): whether the link's cycle runs through that of the forest
    support: int  # the number of closures in the links that agree
    strain: float


class _Judge:
    def __init__(
        self, algebra: Algebra, closures: Closures, links: list[Link], gate: float
    ) -> None:
        self.algebra, self.gate = algebra, gate
        self.centres = take_rows(closures, np.array([link.centre for link in links]))
        self.sizes = np.array([len(link.members) for link in links])
        self.ends = np.unique(self.centres.chains, return_inverse=True)[1].reshape(-1, 2)
        self.chains = int(self.ends.max()) + 1
        self.roots = label_components(self.chains, *self.ends.T) == np.arange(self.chains)
        forwards = frames(algebra, self.centres)
        # Each link's frame, and then each one's inverse.
        self.steps = end_to_end(forwards, inverse(algebra, forwards))
        self.verdicts: dict[bytes, _Verdict] = {}

    def largest_first(self) -> np.ndarray:
        """Kruskal's forest. Of equal links, one between neighbouring chains is likelier true."""
        part, forest = np.arange(self.chains), []
        for link in np.lexsort([self.ends[:, 1] - self.ends[:, 0], -self.sizes]):
            a, b = part[self.ends[link]]
            if a != b:
                part[part == b] = a
                forest.append(link)
        return np.array(forest)

    def __call__(self, forest: np.ndarray) -> _Verdict:
        forest = np.sort(forest)
        if forest.tobytes() not in self.verdicts:
            self.verdicts[forest.tobytes()] = self._judge(forest)
        return self.verdicts[forest.tobytes()]

    def _judge(self, forest: np.ndarray) -> _Verdict:
        algebra, (first, second) = self.algebra, self.ends.T
        in_root, beyond = self._frames(forest)
        relative = compose(
            algebra, take_rows(inverse(algebra, in_root), first), take_rows(in_root, second)
        )
        chi_squared, log_innovation_variance = agreement(algebra, self.centres, relative)
        closing = chi_squared < self.gate
        closing[forest] = False
        strain = np.sum((chi_squared + relative.draws.shape[1] * log_innovation_variance)[closing])
        agreeing = closing | np.isin(np.arange(len(closing)), forest)
        crosses = beyond[:, first] != beyond[:, second]
        return _Verdict(forest, agreeing, crosses, self.sizes[agreeing].sum(), strain)

    def _frames(self, forest: np.ndarray) -> tuple[Place, np.ndarray]:
        """Each chain's frame in its root's, and for each link of the forest, the chains beyond."""
        parent, row, upwards = shortest_paths(
            self.ends[forest], self.roots, np.zeros(len(forest), bool)
        )
        in_root = take_rows(self.steps, forest[row] + len(self.sizes) * upwards)
        in_root.state[self.roots], in_root.draws[self.roots] = self.algebra.identity(), 0.0
        beyond, done = np.zeros((len(forest), self.chains), bool), self.roots.copy()
        while len(due := np.flatnonzero(~done & done[parent])):
            in_root.state[due], in_root.draws[due] = compose(
                self.algebra, take_rows(in_root, parent[due]), take_rows(in_root, due)
            )
            beyond[:, due] = beyond[:, parent[due]]
            beyond[row[due], due] = done[due] = True
        return in_root, beyond

    def swap(self, verdict: _Verdict, rng: np.random.Generator) -> np.ndarray | None:
        """The forest with a rival in place of a link whose rivals are as many as its supporters.

        One supporter beyond the link's own is not counted, since it may agree with a rival too.
        """
        rivals = verdict.crosses * np.where(verdict.agreeing, 0, self.sizes)
        supporters = (verdict.crosses & verdict.agreeing) @ self.sizes
        surplus = rivals.sum(axis=1) - np.maximum(self.sizes[verdict.forest], supporters - 1)
        if surplus.max() < 0:
            return None
        # The more a link is outnumbered, and the larger a rival, the sooner they are tried.
        odds = np.maximum(surplus + 1, 0)
        place = rng.choice(len(odds), p=odds / odds.sum())
        rival = rng.choice(len(self.sizes), p=rivals[place] / rivals[place].sum())
        return np.append(np.delete(verdict.forest, place), rival)


def best_forest(
    algebra: Algebra, closures: Closures, links: list[Link], gate: float
) -> tuple[list[Link], list[Link]]:
    """The links of the best forest found, and those of them that an equally good one denies."""
    judge, rng = _Judge(algebra, closures, links, gate), np.random.default_rng(0)
    current = judge(judge.largest_first())
    most, idle = current.support, 0
    while idle < min(_PATIENCE * len(current.forest), _MOST_LINK_TESTS // len(links)):
        forest = judge.swap(current, rng)
        if forest is None or len(judge.verdicts) * len(links) > _MOST_LINK_TESTS:
            break
        tried = judge(forest)
        if rng.random() < _CHANCE_DOWNHILL ** max(current.support - tried.support, 0):
            current = tried
        most, idle = max(most, tried.support), 0 if tried.support > most else idle + 1
    equals = [verdict for verdict in judge.verdicts.values() if verdict.support == most]
    best = min(equals, key=lambda verdict: verdict.strain)
    undisputed = np.logical_and.reduce([verdict.agreeing for verdict in equals])
    return [links[k] for k in best.forest], [links[k] for k in best.forest if not undisputed[k]]
