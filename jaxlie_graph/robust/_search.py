"""Solving a graph that has false loop closures.

The search has three stages: bridge the chains that no trusted row joins, screen the observations of
landmarks, and grow the map over the closures.
"""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import is_staging, is_traced
from ..graph import (
    Factor,
    Role,
    Values,
    as_given,
    in_own_groups,
    name_rows,
    parts_of,
    require_least_squares,
    role_of,
    with_factors,
)
from ..initialization import initialize
from ..solver import Progress, Solution, Solver, checked_solver
from ..system import Graph
from ._bridges import consistent_bridges, random_bridges
from ._growth import Outcome, grow
from ._observations import screen_observations
from ._trial import Trial

# Where bridges are taken at random, one may be false; so try several.
_BRIDGE_TRIALS = 4


@dataclasses.dataclass(frozen=True, eq=False)
class RobustSolution:
    """What `solve_robust` returns."""

    solution: Solution
    """Of the graph without its rejected rows; both costs count only those kept."""
    inliers: list[np.ndarray]
    """For each of `graph.factors`, booleans (rows,): false where rejected or masked."""
    graph: Graph
    """The graph with only the rows that were kept."""


def _trusted_by_default(factor: Factor) -> np.ndarray:
    if role_of(factor) is Role.BETWEEN:
        a, b = parts_of(factor).first, parts_of(factor).second
        return (np.abs(a.index - b.index) == 1) & (a.name == b.name)
    return np.full(len(factor), role_of(factor) is Role.PRIOR)


def _trusted_rows(graph: Graph, trusted: Sequence[Any] | None) -> list[np.ndarray]:
    """Booleans (rows,) for each factor."""
    if trusted is None:
        return list(map(_trusted_by_default, graph.factors))
    shapes = [np.shape(flags) for flags in trusted]
    if len(shapes) != len(graph.factors) or any(
        shape not in ((), (len(f),)) for shape, f in zip(shapes, graph.factors, strict=True)
    ):
        rows = [len(factor) for factor in graph.factors]
        raise ValueError(
            f"trusted needs an entry for each of graph.factors, where factors of one kind are "
            f"merged; they have {rows} rows, but the entries have shapes {shapes}"
        )
    return [
        np.broadcast_to(np.asarray(t, bool), len(f))
        for t, f in zip(trusted, graph.factors, strict=True)
    ]


def _search(trial: Trial, believed: np.ndarray) -> Outcome:
    outcomes = []
    for seed in range(_BRIDGE_TRIALS):
        bridges = random_bridges(trial, believed, seed)
        inside = believed | bridges
        start = initialize(trial.masked(inside), trial.values, "tree")
        outcomes.append(grow(trial, *screen_observations(trial, inside, start)))
        nothing_rejected = outcomes[-1].inside[trial.counted].all()
        if nothing_rejected or not bridges.any():
            break
    return min(outcomes, key=lambda outcome: outcome.cost)


def _warn_of_disputed(trial: Trial, disputed: np.ndarray) -> None:
    each = enumerate(map(np.flatnonzero, trial.split(disputed)))
    rows = {f"factors[{k}] rows ": index for k, index in each if len(index)}
    if rows:
        warnings.warn(
            "the data cannot decide between closures that join separate chains: as many agree "
            f"without {name_rows(rows)}, which were kept and may be false",
            stacklevel=3,
        )


def solve_robust(
    graph: Graph,
    values: Values,
    solver: Solver | None = None,
    *,
    trusted: Sequence[Any] | None = None,
    progress: Progress | None = None,
) -> RobustSolution:
    """Solve, and give a verdict on every row. There is no threshold to tune.

    A row is rejected if including it would raise χ² by more than sound rows do once in 100,000.
    Chains that no trusted row joins, as of several robots, are aligned by the largest set of
    closures that agree; if two such sets are equally large, one is kept, with a warning.
    The search runs on the host and changes the sparsity, so it cannot run under `jit`; the
    returned graph can.

    Args:
        graph: The problem.
        values: Poses that odometry determines start from it, whatever their values here.
        solver: For each of the solves.
        trusted: For each of `graph.factors`, one boolean or one a row: never reject these.
            By default, priors and odometry, which is `between` on consecutive rows of a variable.
        progress: As for `solve`.
    """
    if is_traced((graph, values)) or is_staging():
        raise TypeError("solve_robust cannot run under a JAX transform; use a robust loss there")
    require_least_squares(graph, "solve_robust")
    solver = checked_solver(solver)
    if not any(graph.factors):
        raise ValueError("the graph has no factor rows to judge")

    trial = Trial(*in_own_groups(graph, values), solver, _trusted_rows(graph, trusted), progress)
    bridges = consistent_bridges(trial)
    outcome = _search(trial, trial.trusted | bridges.rows)
    _warn_of_disputed(trial, bridges.disputed & outcome.inside)
    solution = trial.solve(outcome.inside, outcome.values)
    solution = dataclasses.replace(
        solution,
        values=as_given(solution.values, values),
        initial_cost=trial.masked(outcome.inside).cost(values),
    )
    inliers = trial.split(outcome.inside)
    kept = [factor.select(rows) for factor, rows in zip(graph.factors, inliers, strict=True)]
    return RobustSolution(solution, inliers, with_factors(graph, kept))
