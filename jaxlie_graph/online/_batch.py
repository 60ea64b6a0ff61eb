"""Marquardt's method (1963) on the tree, for when undamped steps find no minimum."""

from typing import NamedTuple

import numpy as np

from ..solver import Status
from ._linearization import Linearization
from ._model import NotFiniteError
from ._tree import Limits

_MOST_ITERATIONS = 200
# A change of cost below this share of it is none.
_TOLERANCE = {np.dtype(np.float64): 1e-10, np.dtype(np.float32): 1e-6}
# Below the second, a step is Gauss-Newton's. Above the third, a short one proves nothing.
_FIRST_DAMPING, _SLIGHT_DAMPING, _HEAVY_DAMPING, _MOST_DAMPING = 1e-4, 1e-12, 1e4, 1e12
_LOWER, _RAISE = 5.0, 4.0


class Minimized(NamedTuple):
    initial_cost: float
    cost: float
    accepted: int
    rejected: int
    status: Status


def minimize(state: Linearization) -> Minimized:
    """From the estimates, over the whole graph. It leaves no steps."""
    nodes, tolerance = state.nodes, _TOLERANCE[state.model.dtype]
    every = nodes.slots_of(nodes.slots)
    handles = np.array(sorted(state.model.factors.handles.values()), np.int64)
    limits = Limits(np.inf, np.inf, 0.0, reweight=0.0)

    def evaluate() -> tuple[float, int]:
        """The cost, and how many observations are from behind."""
        state.reset(every)
        try:
            found = state.evaluate(handles, limits, with_cost=True)
        except NotFiniteError:
            return np.inf, 0
        return found.cost, sum(map(len, found.behind))

    state.move_to_estimates(every)
    try:
        if behind := state.evaluate(handles, limits).behind:
            state.triangulate_again(np.unique(np.concatenate(behind)))
    except NotFiniteError:
        return Minimized(np.nan, np.nan, 0, 0, Status.NON_FINITE)

    cost, wrong_side = evaluate()
    initial_cost, damping, accepted, rejected = cost, _FIRST_DAMPING, 0, 0
    status, since_rejection = Status.MAX_ITERATIONS, _MOST_ITERATIONS
    while accepted + rejected < _MOST_ITERATIONS:
        before, trial = nodes.numbers[every], (np.inf, 0)
        is_regular = state.solve(limits._replace(damping=damping)).free is None
        if is_regular:
            state.recentre(every)
            trial = evaluate()
        is_flat = abs(trial[0] - cost) <= tolerance * cost and damping < _HEAVY_DAMPING
        # Until a bolder step has failed, a flat one may only be overdamped.
        is_bold = damping <= _SLIGHT_DAMPING or since_rejection <= 1
        if trial[0] <= cost and trial[1] <= wrong_side:
            (cost, wrong_side), accepted, since_rejection = trial, accepted + 1, since_rejection + 1
            damping = max(damping / (_LOWER**4 if is_flat else _LOWER), _SLIGHT_DAMPING / 100)
        else:
            nodes.numbers[every] = before
            evaluate()
            rejected, is_bold = rejected + 1, True
            damping *= _RAISE ** (3 if since_rejection == 0 else 1)
            since_rejection = 0
        if is_flat and is_bold:
            status = Status.CONVERGED
            break
        if damping > _MOST_DAMPING:
            status = Status.STALLED if is_regular else Status.SINGULAR
            break
    return Minimized(initial_cost, cost, accepted, rejected, status)
