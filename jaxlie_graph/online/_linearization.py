"""A graph's linear model, in a tree: the points that it is taken at, and the steps from them.

As in iSAM2 (Kaess et al., 2012), a node's estimate is its linearisation point moved by a step.
"""

from typing import NamedTuple

import numpy as np

from ..store import FIRST_BELIEF_HANDLE, NodeType
from ._beliefs import BeliefTerm
from ._compiled import COST, DEPTH, MISMATCH, mover
from ._depths import FIRST_HOLD_HANDLE, Depths, is_point
from ._initial import Initializer
from ._model import Model, NotFiniteError, new_tree
from ._tree import Limits, Solved

# How far a factor may be from its linear model, in standard deviations, squared.
_MOST_MISMATCH = 0.1**2
# A step below this many roundings of the state's largest number changes nothing.
_ROUNDINGS = 8

_NONE = np.zeros(0, np.int64)


class Evaluated(NamedTuple):
    factors: int
    nonlinear: list[np.ndarray]  # the nodes of those that have left their linear model
    behind: list[np.ndarray]  # a point for each observation that has it behind the sensor
    cost: float  # if it was asked for


def _of_factors(handles: np.ndarray) -> np.ndarray:
    return handles[(handles < FIRST_HOLD_HANDLE) | (handles >= FIRST_BELIEF_HANDLE)]


class Linearization:
    def __init__(self, model: Model) -> None:
        self.model, self.nodes, self.tree = model, model.nodes, new_tree()
        self.depths = Depths(model, self.tree)
        self.tree.reset(self.nodes.slots_of(self.nodes.fixed), fixed=True)
        self._terms: dict[int, BeliefTerm] = {}  # by handle
        # What `undo` needs.
        self._old_points: list[tuple[np.ndarray, np.ndarray]] = []
        self._evaluated: list[np.ndarray] = []

    def points(self, kind: NodeType, slots: np.ndarray) -> np.ndarray:
        """Linearisation points and steps, side by side."""
        origins = self.nodes.numbers.take(slots, axis=0)[:, : kind.width]
        return np.concatenate([origins, self.tree.steps(slots, kind.tangent_size)], axis=1)

    def estimates(self, kind: NodeType, slots: np.ndarray) -> np.ndarray:
        """The states' numbers (n, width)."""
        return mover(kind, self.model.dtype)(self.points(kind, slots))

    def drop(self, handles: list[int]) -> None:
        for handle in self._terms.keys() & handles:
            del self._terms[handle]
        self.tree.drop(np.array(handles, np.int64))

    def reset(self, slots: np.ndarray, fixed: bool | None = None) -> np.ndarray:
        """Zero these steps. Returns the handles of the nodes' factors, ascending."""
        handles = self.tree.reset(slots, fixed)
        return _of_factors(handles) if self.depths.held else handles

    # A transaction.

    def commit(self) -> None:
        self.tree.commit()
        self._old_points.clear()
        self._evaluated.clear()

    def undo(self) -> list[int]:
        """Back to the estimates at the last commit. Returns the handles to linearise again."""
        self.tree.rollback()
        for slots, numbers in reversed(self._old_points):
            self.nodes.numbers[slots] = numbers
        handles = np.concatenate([_NONE, *self._evaluated]).tolist()
        self.commit()
        return handles

    def move_points(self, slots: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Give these nodes new points, and no steps. Returns their factors' handles."""
        self._old_points.append((slots, self.nodes.numbers[slots]))
        self.nodes.numbers[slots, : numbers.shape[1]] = numbers
        self._evaluated.append(handles := self.reset(slots))
        return handles

    # The three steps of a round.

    def evaluate(self, handles: np.ndarray, limits: Limits, with_cost: bool = False) -> Evaluated:
        """Linearise the factors with these ascending handles, and hand them to the tree."""
        self._evaluated.append(handles)
        count, cost, nonlinear, behind = 0, 0.0, [], []
        rows = handles.searchsorted(FIRST_BELIEF_HANDLE) if self.model.factors.beliefs else None
        for found in self.model.linearize(handles[:rows], self.points):
            found.put(self.tree, found.slots, limits)
            self.depths.note(found)
            count, numbers = count + len(found.rows), found.numbers
            if numbers[:, MISMATCH].max() > _MOST_MISMATCH:
                nonlinear.append(found.slots[numbers[:, MISMATCH] > _MOST_MISMATCH].ravel())
            if found.linearizer.sees_directions(numbers) and numbers[:, DEPTH].min() <= 0:
                behind.append(found.slots[numbers[:, DEPTH] <= 0, 1])
            cost += numbers[:, COST].sum() if with_cost else 0.0
        for handle in () if rows is None else handles[rows:].tolist():
            term = self.term(handle)
            if term.put(self.tree, handle, term.belief.slots, self.points) > _MOST_MISMATCH:
                nonlinear.append(term.belief.slots)
            self.depths.changed(term.belief.slots)
            count, cost = count + 1, cost + term.cost
        self.depths.review()
        return Evaluated(count, nonlinear, behind, float(cost))

    def term(self, handle: int) -> BeliefTerm:
        if handle not in self._terms:
            id_ = handle - FIRST_BELIEF_HANDLE
            self._terms[handle] = BeliefTerm(id_, self.model.factors.beliefs[id_], self.model.dtype)
        return self._terms[handle]

    def solve(self, limits: Limits) -> Solved:
        solved = self.tree.solve(limits)
        if not self.depths.sees_any:
            return solved
        while solved.free is not None and self.depths.hold_if_nearly_free(solved.free):
            solved = self.tree.solve(limits)
        if solved.free is not None:
            return solved
        far = [self.depths.pulled_in()]
        lengths = [(own, self._lengths(kind, own)) for kind, own in self.nodes.split(solved.far)]
        if any(length.max() > limits.far for _, length in lengths):
            far += [own[length > limits.near] for own, length in lengths]
        return solved._replace(far=np.concatenate(far))

    def _lengths(self, kind: NodeType, slots: np.ndarray) -> np.ndarray:
        steps = self.tree.steps(slots, kind.tangent_size)
        if self.depths.sees_any and is_point(kind):
            return self.depths.lengths(slots, steps)
        return np.abs(steps).max(axis=1)

    def recentre(self, slots: np.ndarray, least: float = 0.0) -> tuple[np.ndarray, float]:
        """Move linearisation points to the estimates. Gives their factors and the longest step."""
        dtype, moves, longest = self.model.dtype, [], 0.0
        pulled = self.depths.pulled_in()
        for kind, own in self.nodes.split(slots):
            points, are_seen = self.points(kind, own), self.depths.sees_any and is_point(kind)
            length = np.abs(points[:, kind.width :]).max(axis=1)
            if are_seen:
                length = np.where(np.isin(own, pulled), 1.0, self._lengths(kind, own))
            if (chosen := self._have_steps(kind, points) & (length > least)).any():
                own, longest = own[chosen], max(longest, length.max())
                if are_seen:
                    moves.append((own, self.depths.moved(kind, own, self.points).astype(dtype)))
                else:
                    moves.append((own, mover(kind, dtype)(points[chosen])))
        # Only now, since a point's move depends on its sensor's.
        handles = [self.move_points(*move) for move in moves]
        return handles[0] if len(handles) == 1 else np.unique(
            np.concatenate([_NONE, *handles])
        ), longest

    def move_to_estimates(self, slots: np.ndarray) -> np.ndarray:
        """As `recentre`, but no estimate changes. Gives the factors of the nodes that had steps."""
        handles = [_NONE]
        for kind, own in self.nodes.split(slots):
            points = self.points(kind, own)
            if (moves := self._have_steps(kind, points)).any():
                estimates = mover(kind, self.model.dtype)(points[moves])
                handles.append(self.move_points(own[moves], estimates))
        return np.concatenate(handles)

    def _have_steps(self, kind: NodeType, points: np.ndarray) -> np.ndarray:
        size, rounding = np.abs(points), _ROUNDINGS * np.finfo(self.model.dtype).eps
        return size[:, kind.width :].max(axis=1) > rounding * size[:, : kind.width].max(axis=1)

    # Points behind their sensors.

    def triangulate_again(self, slots: np.ndarray) -> np.ndarray:
        """Move these points to where their rays meet, if that is better. Gives the handles."""
        fixed, handles = self.nodes.slots_of(self.nodes.fixed), [_NONE]
        slots = np.setdiff1d(slots[self.depths.only_seen(slots)], fixed)
        initializer = Initializer(self.model, self.points)
        for kind, own in self.nodes.split(slots):
            found = initializer.triangulated(kind, own)
            old = self._observations(kind, own, self.points(kind, own)[:, : kind.width])
            count, behind, cost = self._observations(kind, own, found)
            # A mirror image fits as well as the point does, and one ray may be an outlier.
            is_better = (behind < old[1]) & ((2 * old[1] >= count) | (cost < old[2]))
            handles.append(self.move_points(own[is_better], found[is_better]))
        return np.unique(np.concatenate(handles))

    def _observations(self, kind: NodeType, slots: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """With these ascending points there: their observations, those from behind, their cost."""

        def points(asked: NodeType, own: np.ndarray) -> np.ndarray:
            found = self.points(asked, own)
            if asked == kind:
                found[:, : kind.width], found[:, kind.width :] = (
                    positions[slots.searchsorted(own)],
                    0,
                )
            return found

        sums = np.zeros((3, len(slots)))
        handles = self.model.handles_of(self.model.factors.ids_on(slots.tolist()))
        try:
            for seen in self.model.linearize(handles, points):
                owner, numbers = slots.searchsorted(seen.slots[:, 1]), seen.numbers
                terms = None, numbers[:, DEPTH] <= 0, numbers[:, COST]
                sums += [np.bincount(owner, term, len(slots)) for term in terms]
        except NotFiniteError:
            sums[:] = np.inf
        return sums
