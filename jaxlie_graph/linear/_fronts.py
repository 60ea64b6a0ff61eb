"""A schedule for accelerators: few, wide steps, and a dense top.

There, padding costs less than launching the twenty kernels of another step. So the tree is taken in
*rounds*. Each merges every subtree that is narrow enough into one dense *front*, as relaxed
supernodes do (Ashcraft and Grimes, 1989), and eliminates all of those together. What is left in the
end is a single front. Where the first round takes points and leaves cameras, this is a sparse Schur
complement.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ._pattern import ranges, starts
from ._plan import Plan, flops

# Rough prices on a data centre's GPU, in nanoseconds: a step's launches, each pivot in turn, each
# number that a step moves, and each flop.
_STEP, _PIVOT, _NUMBER, _FLOP = 200_000.0, 500.0, 0.08, 0.0001
_MOST_NUMBERS = 1 << 24  # in one step, which bounds its scratch memory
_BUSY = 20_000  # A problem with fewer unknowns matters only in a batch, which shares the launches.


class Fronts(NamedTuple):
    plan: Plan  # whose supernodes are the fronts
    groups: list[np.ndarray]  # for each stage (steps, batch), its fronts, or −1


class _Stage(NamedTuple):
    price: float
    roots: np.ndarray  # of its fronts, among the supernodes; −1 for the top
    steps: int


Round = tuple[np.ndarray, np.ndarray]  # the roots and the widths of its fronts


class _Search:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.members = plan, max(_BUSY / max(plan.sizes.sum(), 1), 1.0)
        # In postorder, a subtree is the supernodes from its first to its root.
        first = list(range(len(plan.parent) + 1))
        for s, parent in enumerate(plan.parent.tolist()):
            first[parent] = min(first[parent], first[s])
        self.first = np.array(first[:-1])

    def rounds(self, width: float, growth: float, top: float) -> list[Round]:
        """Fronts of up to this width, which grows, until only so many columns are left."""
        left, found = self.plan.widths.copy(), []
        while left.sum() > top:
            sums = starts(left)
            subtree = sums[1:] - sums[self.first]
            fits = np.append(subtree <= max(width, subtree[left > 0].min()), False)
            roots = np.flatnonzero(fits[:-1] & ~fits[self.plan.parent] & (left > 0))
            found.append((roots, subtree[roots]))
            left[fits[:-1]], width = 0, min(width * growth, top)
        return [*found, (np.array([-1]), left.sum(keepdims=True))] if left.any() else found

    def _running_prices(self, widths: np.ndarray, below: np.ndarray) -> np.ndarray:
        """For each k, the price and the steps of a stage of the first k fronts."""
        count, width = np.arange(1.0, len(widths) + 1), np.maximum.accumulate(widths, dtype=float)
        below = np.maximum.accumulate(below, dtype=float)
        numbers = count * (width * (2 * width + below) + below**2)
        steps = np.minimum(np.ceil(numbers / _MOST_NUMBERS), count)
        work = _NUMBER * numbers + _FLOP * count * flops(width, below)
        return np.array([steps * (_STEP + _PIVOT * width) + self.members * work, steps])

    def _stages(self, roots: np.ndarray, widths: np.ndarray) -> list[_Stage]:
        """One round. Its tallest fronts are split off while that saves enough padding."""
        below = np.append(self.plan.below, 0)[roots]
        order = np.lexsort((widths, below + widths))
        roots, widths, below = roots[order], widths[order], below[order]
        prices, steps = self._running_prices(widths, below)
        split = prices[:-1] + self._running_prices(widths[::-1], below[::-1])[0, -2::-1]
        if split.min(initial=np.inf) >= prices[-1]:
            return [_Stage(prices[-1], roots, int(steps[-1]))]
        k = split.argmin() + 1
        return [x for part in np.s_[:k, k:] for x in self._stages(roots[part], widths[part])]

    def best(self) -> list[_Stage]:
        commonest, distinct = int(np.bincount(self.plan.widths).argmax()), {}
        for rule in itertools.product(
            (commonest, 24, 48, 96, 192), (1, 2, 6), (64, 256, 1024, 4096)
        ):
            rounds = self.rounds(*rule)
            distinct[b" ".join(roots.tobytes() for roots, _ in rounds)] = rounds
        choices = ([x for one in each for x in self._stages(*one)] for each in distinct.values())
        return min(choices, key=lambda stages: sum(stage.price for stage in stages))


def fronts_of(plan: Plan) -> Fronts:
    if not len(plan.parent):
        return Fronts(plan, [])
    stages = _Search(plan).best()
    roots, count = np.concatenate([stage.roots for stage in stages]), len(plan.parent)
    # A supernode belongs to the first front that lies at or above it. The top has the root −1.
    front = np.full(count + 1, -1)
    front[roots] = np.arange(len(roots))
    for s, parent in reversed(list(enumerate(plan.parent.tolist()))):
        front[s] = front[s] if front[s] >= 0 else front[parent]

    old = np.argsort(front[plan.owner], kind="stable")
    position, heights = np.argsort(old), np.append(np.diff(plan.row_start), 0)[roots]
    rows = position[plan.rows[ranges(plan.row_start[roots], heights)]]
    rows = rows[np.lexsort((rows, np.repeat(np.arange(len(roots)), heights)))]
    above = np.append(plan.parent, -1)[roots]
    parent = np.where(roots < 0, -1, front[above])
    first = starts(np.bincount(front[plan.owner]))
    merged = Plan(plan.order[old], plan.sizes[old], first, starts(heights), rows, parent)

    groups, start = [], 0
    for _, own, steps in stages:
        idle = np.full(-len(own) % steps, -1)
        groups.append(np.append(start + np.arange(len(own)), idle).reshape(steps, -1))
        start += len(own)
    return Fronts(merged, groups)
