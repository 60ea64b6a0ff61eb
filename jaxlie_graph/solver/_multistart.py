"""Solving from several starts, and keeping the best."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import ArrayLike, as_float, as_tree
from ..batching import any_member, choose, on_mesh_of_arguments, vary_like, vary_together
from ..graph import Values, in_own_groups
from ..linear import Executor, is_kernel, on_platform_lazily
from ..system import Graph, System, require_graph
from ._feasibility import allowed_violation
from ._loop import search, search_on, without_executors
from ._options import Differentiated, Solver, step_limit
from ._solution import Solution, Status
from ._solve import (
    checked_solver,
    checking_batch,
    finish,
    lower_for,
    solve,
    solve_traced,
    with_precision_checked,
)
from ._state import Outcome, WarmStart, first_state

# XLA solves this many guesses side by side. The kernel takes one, since its members do not wait.
_GUESSES_IN_A_ROUND = 16
# What a solve may come to, the best first.
_GOOD_ENOUGH, _FEASIBLE, _INFEASIBLE, _FAILED, _UNTRIED = map(np.int32, range(5))


class _Candidate(NamedTuple):
    grade: Any
    score: Any  # within its grade, where the lowest wins, and among equals the earliest
    index: Any  # of its initial guess
    outcome: Outcome


def solve_multistart(
    graph: Graph, starts: Values, solver: Solver | None = None, *, good_enough: ArrayLike = None
) -> Solution:
    """Solve from each of several starts, and return the solution of lowest cost.

    One that meets the constraints beats any that does not, and of those, the least violation wins.
    It works under `jit`, `vmap` and `grad`. The derivative is that of the minimum that was kept.

    Args:
        graph: As for `solve`.
        starts: Values with one more leading axis on every array: (starts, rows, ...).
        solver: As for `solve`.
        good_enough: A cost, which may be traced. The first solve that converges to this or less is
            returned, and no time goes to the later ones. With `inf`, the first to converge is.

    >>> import jaxlie_graph as jg
    >>> wells = jg.Factor(lambda x: [x * x - 4, 0.1 * (x - 2)], [jg.Var("x")[0]])
    >>> found = jg.solve_multistart(jg.Graph([wells]), {"x": [[-3.0], [3.0]]})
    >>> round(float(found.values["x"][0]), 3)
    2.0
    """
    solver, starts = checked_solver(solver), _checked_starts(starts)
    enough = as_float(-np.inf if good_enough is None else good_enough)
    if enough.shape:
        raise ValueError(f"good_enough must be one cost, got shape {enough.shape}")
    if not any(require_graph(graph).factors) and not any(graph.constraints):
        return solve(graph, _guess(starts, 0), solver)
    return with_precision_checked(_solve_multistart(graph, starts, solver, enough), graph, starts)


def _checked_starts(starts: Values) -> Values:
    if not isinstance(starts, Mapping):
        raise TypeError(
            f"starts must be a dict of arrays (starts, rows, ...), got {type(starts).__name__}"
        )
    starts = as_tree(dict(starts))
    shapes = [leaf.shape for leaf in jax.tree.leaves(starts)]
    counts = {shape[0] if len(shape) > 1 else 0 for shape in shapes}
    if len(counts) != 1 or counts == {0}:
        raise ValueError(
            "every array of the starts must have shape (starts, rows, ...), with the same number "
            f"of starts, at least one; got {shapes}"
        )
    return starts


def _guess(starts: Values, index: Any) -> Values:
    return jax.tree.map(lambda x: x[index], starts)


@jax.jit
@on_mesh_of_arguments
def _solve_multistart(graph: Graph, starts: Values, solver: Solver, enough: Array) -> Solution:
    lowered = lower_for(solver, graph, _guess(starts, 0))
    system, own = lowered.system, in_own_groups(graph, starts)[1]
    used = {n: jax.tree.map(lambda x: x.astype(lowered.dtype), own[n]) for n in lowered.values}
    operands = without_executors(system), used, enough.astype(lowered.dtype)
    best = on_platform_lazily(
        system.executors,
        functools.partial(_best_on, solver),
        vary_together(lax.stop_gradient(operands)),
    )
    warm = WarmStart(outcome=best.outcome)
    found = solve_traced(_found_already, solver, system, _guess(used, best.index), warm)
    return finish(lowered, _guess(starts, best.index), checking_batch(solver, lowered, found))


def _best_on(solver: Solver, executor: Executor, operands: Any) -> _Candidate:
    system, starts, enough = operands
    count = len(jax.tree.leaves(starts)[0])
    width = 1 if is_kernel(executor) else min(count, _GUESSES_IN_A_ROUND)

    def attempt(index: Array) -> _Candidate:
        outcome = search_on(solver, executor, system, _guess(starts, index))
        return _Candidate(*_graded(solver, system, outcome, enough), index, outcome)

    def best_of_round(first: Array) -> _Candidate:
        if width == 1:
            return attempt(first)
        tried = jax.vmap(attempt)(jnp.minimum(first + np.arange(width, dtype=np.int32), count - 1))
        scores = jnp.where(tried.grade == tried.grade.min(), tried.score, np.inf)
        return jax.tree.map(lambda x: x[scores.argmin()], tried)

    def goes_on(carry: tuple[Array, _Candidate]) -> Array:
        return any_member((carry[0] < count) & (carry[1].grade != _GOOD_ENOUGH))

    def one_round(carry: tuple[Array, _Candidate]) -> tuple[Array, _Candidate]:
        first, best = carry
        new = best_of_round(first)
        wins = (new.grade < best.grade) | ((new.grade == best.grade) & (new.score < best.score))
        return first + width, choose(wins, new, best)

    blank = first_state(solver, system, _guess(starts, 0), WarmStart()).outcome
    nothing = _Candidate(_UNTRIED, blank.cost, np.int32(0), blank)
    return lax.while_loop(goes_on, one_round, vary_like((np.int32(0), nothing), starts))[1]


def _graded(solver: Solver, system: System, outcome: Outcome, enough: Array) -> tuple[Array, Array]:
    converged, zero = outcome.status == int(Status.CONVERGED), jnp.zeros_like(outcome.cost)
    violation = zero  # bounds always hold
    if system.constraints:
        violation = jnp.abs(system.excess(system.functions(outcome.values))).max(initial=0.0)
    is_feasible = converged | (violation <= allowed_violation(solver, zero))
    grade, score = choose(is_feasible, (_FEASIBLE, outcome.cost), (_INFEASIBLE, violation))
    has_failed = (outcome.status == int(Status.NON_FINITE)) | ~jnp.isfinite(score)
    grade, score = choose(has_failed, (_FAILED, zero), (grade, score))
    return choose(converged & (outcome.cost <= enough), (_GOOD_ENOUGH, zero), (grade, score))


def _found_already(solver: Solver, system: System, _: Values, warm: WarmStart) -> Outcome:
    """A `Search`. A derivative needs a few more steps from where a converged solve ended."""
    found: Outcome = warm.outcome
    if not isinstance(solver.derivative, Differentiated):
        return found
    converged = found.status == int(Status.CONVERGED)
    until = jnp.where(converged, np.int32(step_limit(solver)), np.int32(0))
    multipliers = found.multipliers if system.constraints else None
    polished = search(solver, system, found.values, WarmStart(multipliers), until)
    moved = {key: getattr(polished, key) for key in ("values", "multipliers", "cost")}
    return choose(converged, found._replace(**moved), found)
