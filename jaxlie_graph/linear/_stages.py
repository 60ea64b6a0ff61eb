"""A schedule that compiles soon: the supernodes as a few runs of equally shaped, batched steps.

XLA compiles one body a shape, and each step has a fixed cost. So the tree is cut into *stages*.
Each has one padded shape and takes every supernode that fits and whose descendants are done or are
its own. A supernode wider than the stage is eliminated in several *pieces*. On a chain or a ring,
where nested dissection halves the graph at each level, this is cyclic reduction.

Sizes here count tiles.
"""

import heapq
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ._pattern import ranges
from ._plan import Plan

_WORTH_A_STAGE = 0.06  # the share of the time that one more must save, to pay for its compiling
_WIDEST = 96  # scalars
# A step's fixed cost, for its dozen kernels.
_STEP_NANOSECONDS = 150_000.0
_LONGEST_STEP_NANOSECONDS = 2e7  # which bounds a step's scratch memory


class Stage(NamedTuple):
    width: int
    below: int
    supernode: np.ndarray  # (steps, batch), or −1 where a slot is idle
    piece: np.ndarray  # (steps, batch): the piece takes the columns from piece × width on


class _Tree:
    def __init__(
        self, plan: Plan, widths: np.ndarray, below: np.ndarray, tile: int, border: int
    ) -> None:
        self.parent, self.widths, self.below, self.tile = plan.parent, widths, below, tile
        self.border = border
        order = np.argsort(plan.levels, kind="stable")
        self.levels = np.split(order, np.cumsum(np.bincount(plan.levels))[:-1])

    def nanoseconds(self, width: Any, below: Any) -> Any:
        """Of one piece on a CPU: the calls, the panel's traffic, the scatter, and the products."""
        w, h, scattered = (x * self.tile for x in (width, below + self.border, below))
        return 1500.0 + 6.0 * (w + h) * w + 2.5 * h * scattered + 0.15 * w * (2 * h * h + h * w)

    def pieces(self, width: Any) -> np.ndarray:
        return -(-self.widths // width)

    def assign(self, shapes: np.ndarray) -> np.ndarray:
        """Each supernode's first stage that fits, from its children's on; or past the end."""
        width, below = shapes.T[:, :, None]
        fits = self.below + np.maximum(self.widths - width, 0) <= below
        numbers = np.where(fits, np.arange(len(shapes))[:, None], len(shapes))
        numbers = np.vstack([numbers, np.full(len(self.widths), len(shapes))])
        next_fit = np.minimum.accumulate(numbers[::-1])[::-1]
        stage = np.zeros(len(self.widths) + 1, np.int64)
        for level in self.levels:
            stage[level] = next_fit[stage[level], level]
            np.maximum.at(stage, self.parent[level], stage[level])
        return stage[:-1]

    def cost(self, shapes: np.ndarray) -> float:
        stage = self.assign(shapes)
        if stage.max() == len(shapes):
            return np.inf
        width, below = shapes[stage].T
        return float(np.sum(self.pieces(width) * self.nanoseconds(width, below)))

    def tightened(self, shapes: np.ndarray) -> np.ndarray:
        """Without empty stages, and with each no larger than its members need."""
        stage, found = self.assign(shapes), []
        for k in np.unique(stage):
            widths, below = self.widths[stage == k], self.below[stage == k]
            width = min(shapes[k, 0], widths.max())
            found.append((width, (below + np.maximum(widths - width, 0)).max(initial=0)))
        return np.array(found)


def _ladder(largest: int, ratio: float) -> np.ndarray:
    steps = np.arange(np.log(max(largest, 1)) / np.log(ratio) + 1)
    return np.unique(np.minimum(np.round(ratio**steps), largest)).astype(np.int64)


def _choose_shapes(tree: _Tree, most: int) -> np.ndarray:
    """Split off the stage that saves the most and polish its neighbours, while that pays."""
    widths = _ladder(min(tree.widths.max(), max(_WIDEST // tree.tile, 1)), 1.4)
    tallest = int((tree.widths + tree.below).max())
    heights = np.append(0, _ladder(tallest, 1.2))

    def changed(shapes: np.ndarray, k: int, axis: int, value: int) -> np.ndarray:
        copy = shapes.copy()
        copy[k, axis] = value
        return copy

    def polished(shapes: np.ndarray) -> np.ndarray:
        for k, (axis, sizes) in itertools.product(range(len(shapes)), enumerate((widths, heights))):
            at = np.searchsorted(sizes, shapes[k, axis])
            near = [changed(shapes, k, axis, size) for size in sizes[max(at - 2, 0) : at + 3]]
            shapes = min([shapes, *near], key=tree.cost)
        return tree.tightened(shapes)

    def splits(shapes: np.ndarray) -> Iterator[np.ndarray]:
        """A lower stage before each one, for its small leaves; or after the last, for the roots."""
        for k in range(len(shapes) + 1):
            width, below = shapes[min(k, len(shapes) - 1)]
            for share, narrowing in itertools.product((0.25, 0.5, 0.7), (1, 2)):
                lower = -(-width // narrowing), int(share * below)
                yield np.insert(shapes, k, lower, axis=0)
        for width in widths[-3:]:
            yield np.insert(shapes, len(shapes), (width, 0), axis=0)

    best = tree.tightened(min((np.array([[width, tallest]]) for width in widths), key=tree.cost))
    while len(best) < most:
        more = polished(min(splits(best), key=tree.cost))
        if tree.cost(more) > (1 - _WORTH_A_STAGE) * tree.cost(best):
            break
        best = more
    # Where most supernodes are alike, one stage of just their width may beat all of these.
    commonest = min(np.bincount(tree.widths).argmax(), widths[-1])
    return min(tree.tightened(np.array([[commonest, tallest]])), best, key=tree.cost)


def _stage(tree: _Tree, width: int, below: int, member: np.ndarray, overhead: float) -> Stage:
    """Pieces with the longest way to the stage's roots go first (Hu's rule)."""
    pieces, members = tree.pieces(width), np.flatnonzero(member)
    parent = np.where(np.append(member, False)[tree.parent], tree.parent, -1)
    way = np.zeros(len(member) + 1, np.int64)  # pieces from a supernode's first up to a root
    for level in reversed(tree.levels):
        way[level] = way[parent[level]] + pieces[level]
    ways = ranges(way[members] - pieces[members], pieces[members])
    at_least = np.cumsum(np.bincount(ways)[::-1])[::-1]
    each = tree.nanoseconds(width, below)

    def time(batch: int) -> float:
        steps = np.max(np.arange(len(at_least)) - (-at_least // batch))
        return steps * (batch * each + overhead)

    largest = max(min(len(ways), int(_LONGEST_STEP_NANOSECONDS / each)), 1)
    batch = min(_ladder(largest, 1.1).tolist(), key=time)

    waiting = np.bincount(parent[members] + 1, minlength=len(member) + 1)[1:]
    ready = sorted((-way[s], s, 0) for s in members[waiting[members] == 0].tolist())
    steps = []
    while ready:
        taken = [heapq.heappop(ready) for _ in range(min(batch, len(ready)))]
        steps.append([(s, piece) for _, s, piece in taken] + [(-1, 0)] * (batch - len(taken)))
        for urgency, s, piece in taken:
            if piece + 1 < pieces[s]:
                heapq.heappush(ready, (urgency + 1, s, piece + 1))
            elif parent[s] >= 0:
                waiting[parent[s]] -= 1
                if not waiting[parent[s]]:
                    heapq.heappush(ready, (-way[parent[s]], int(parent[s]), 0))
    return Stage(int(width), int(below), *np.moveaxis(np.array(steps), 2, 0))


def schedule(
    plan: Plan, widths: np.ndarray, below: np.ndarray, tile: int, border: int, most: int
) -> list[Stage]:
    """At `most` so many, for supernodes of these widths, and heights down to the `border`."""
    if not len(widths):
        return []
    tree = _Tree(plan, widths, below, tile, border)
    shapes = _choose_shapes(tree, most)
    stage = tree.assign(shapes)
    # A small problem matters only in a batch, whose members share each step's fixed cost.
    overhead = min(_STEP_NANOSECONDS, tree.cost(shapes) / (8 * len(tree.levels)))
    return [_stage(tree, w, h, stage == k, overhead) for k, (w, h) in enumerate(shapes)]
