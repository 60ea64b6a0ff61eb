"""A belief as a dense factor over the steps from its nodes' linearisation points."""

from typing import Any

import numpy as np

from ..store import Belief, parts_of_runs
from ._chart import Chart, congruent, transposed_times
from ._model import NotFiniteError, Points
from ._tree import Tree


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Not by BLAS, whose threads would go on spinning while the tree is factored."""
    return np.einsum("ij,j->i", matrix, vector)


class BeliefTerm:
    """It keeps what it last gave its one tree, since the Hessian is costly and seldom changes."""

    def __init__(self, id_: int, belief: Belief, dtype: np.dtype) -> None:
        self.id, self.belief = id_, belief
        parts = parts_of_runs(belief.runs)
        self._chart = Chart(parts, belief.origin, belief.frames, belief.is_point, dtype)
        self._points: np.ndarray | None = None
        self.jacobian: Any = None  # of the coordinates over the steps; None for the identity
        self.gradient, self.cost = np.zeros(0), 0.0  # at those points

    def put(self, tree: Tree, handle: int, variables: np.ndarray, points: Points) -> float:
        """Returns how far it is from its linear model at the estimates, in variances."""
        belief, runs = self.belief, self.belief.slots_by_run()
        found = [np.split(points(kind, slots), [kind.width], axis=1) for kind, slots in runs]
        numbers, steps = (np.concatenate([x[k].ravel() for x in found]) for k in (0, 1))
        here, there, jacobian = self._chart.at(numbers, steps)
        hessian = None
        if self._points is None or not np.array_equal(numbers, self._points):
            pull = _times(belief.information, here)
            self.cost = belief.cost + float(here @ (belief.gradient + 0.5 * pull))
            self.jacobian, self.gradient = (
                jacobian,
                transposed_times(jacobian, belief.gradient + pull),
            )
            if not np.isfinite(self.cost + self.gradient.sum()):
                self._points = None
                raise NotFiniteError(belief.name, np.array([self.id]))
            if self._points is None or jacobian is not None:
                hessian = congruent(belief.information, jacobian)
        flags = belief.is_anchored, self._chart.is_linear
        tree.put_dense(handle, variables, belief.sizes, hessian, self.gradient, *flags)
        self._points = numbers
        if jacobian is None:
            return 0.0
        missed = there - here - jacobian @ steps
        return float(missed @ _times(belief.information, missed))
