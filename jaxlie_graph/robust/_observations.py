"""Screening the suspect rows that are not closures. At first no loop can judge them."""

import numpy as np

from ..graph import DCS, Huber, Values, with_factors
from ..initialization import initialize_points, solve_from_best_guess
from ..solver import Solution, solve
from ..system import Graph, bind
from ._trial import Trial

# In standard deviations: a loss with this scale leaves a row's cost as it is.
_NO_LOSS = 1e6


def screen_observations(
    trial: Trial, inside: np.ndarray, values: Values
) -> tuple[np.ndarray, Values]:
    """Add the observations that survive a robust loss, and give the map in which they do."""
    observations = trial.suspect & ~trial.is_between
    if not observations.any():
        return inside, values
    soft, convex = (_with_loss(trial, loss, inside, observations) for loss in (DCS, Huber))
    options = trial.solver, trial.progress

    # After long drift, DCS refuses the observations that close a loop. Huber does not.
    closed = solve_from_best_guess(convex, values, *options)[0].values
    first = _cheaper(
        solve_from_best_guess(soft, values, *options)[0],
        solve(soft, closed, trial.solver, progress=trial.progress),
    )
    moved = _move_outvoted_landmarks(trial, observations, first.values)
    values = _cheaper(first, solve(soft, moved, trial.solver, progress=trial.progress)).values
    return inside | (observations & trial.fits(values)), values


def _with_loss(
    trial: Trial, loss: type[DCS | Huber], inside: np.ndarray, observations: np.ndarray
) -> Graph:
    """The rows inside, and the observations under a loss whose scale is a sound row's median."""
    scales = trial.split(np.where(observations, np.sqrt(trial.median), _NO_LOSS))
    pairs = zip(trial.masked(inside | observations).factors, scales, strict=True)
    return with_factors(trial.graph, [f.replace(loss=loss(s)) if len(f) else f for f, s in pairs])


def _cheaper(*solutions: Solution) -> Solution:
    return min(solutions, key=lambda solution: float(solution.cost))


def _move_outvoted_landmarks(trial: Trial, observations: np.ndarray, values: Values) -> Values:
    """A landmark that started on a wrong observation refuses most others; try it among those."""
    refused, nodes = observations & ~trial.fits(values), trial.nodes
    votes_to_move = np.where(refused[observations], 1.0, -1.0)
    majority = np.bincount(trial.ends[observations, 1], votes_to_move, nodes.count) > 0
    keep = ~majority | nodes.fixed(trial.graph)
    used = bind(trial.graph, values).values
    return values | initialize_points(
        trial.masked(refused), used, {name: keep[nodes.spans[name]] for name in used}
    )
