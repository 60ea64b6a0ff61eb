"""The entry point."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import ArrayLike, is_traced
from ..batching import counting_members, on_mesh_of, vary_together
from ..graph import Equality, Values
from ..linear import batch_check, on_platform
from ..messages import warn
from ..system import (
    Graph,
    Lowered,
    System,
    bind,
    gradient_only_if,
    lower,
    may_be_too_far,
    require_graph,
    restore,
    too_coarse,
    usual_sigmas,
    where_rows_run,
)
from ._eager import Progress, solve_eagerly
from ._implicit import Search, optimum, within_bounds
from ._loop import search, unroll
from ._multipliers import ByTerm, by_constraint, by_term, warm_start
from ._options import Solver, Unrolled, step_limit
from ._solution import Solution, with_note
from ._state import Outcome, WarmStart, first_state
from ._steps import Dogleg, GaussNewton, LevenbergMarquardt


class Found(NamedTuple):
    """What a compiled solve gives."""

    outcome: Outcome
    initial_cost: Array
    constraints: ByTerm
    backend: Any


def checked_solver(solver: Solver | None) -> Solver:
    if solver is not None and not isinstance(solver, LevenbergMarquardt | Dogleg | GaussNewton):
        raise TypeError(f"expected a solver such as jg.LevenbergMarquardt(), got {solver!r}")
    return solver or LevenbergMarquardt()


def solve(
    graph: Graph,
    values: Values,
    solver: Solver | None = None,
    *,
    multipliers: Sequence[ArrayLike] | None = None,
    damping: ArrayLike = None,
    progress: Progress | None = None,
) -> Solution:
    """Minimise the graph's cost under its constraints, starting from `values`.

    It is a JAX function: use it under `jit`, `vmap`, `grad` and `lax.scan`. Mistakes in the problem
    raise before anything runs. Trouble while solving never raises, and shows in the status. The
    precision is that of the values. Outside `jit`, problems of similar size share compiled code,
    and Ctrl-C stops the solve.

    Args:
        graph: The factors, the constraints and the fixed variables.
        values: A dict of batches. Entries that no factor uses are returned as they are.
        solver: By default `LevenbergMarquardt()`.
        multipliers: A warm start, as `Solution.multipliers` has them. If none are given, or all
            are zero, they are estimated at the start. They may be traced.
        damping: A warm start, such as `Solution.damping`, in place of the solver's
            `initial_damping`. It may be traced.
        progress: Called with the iteration and the cost after each step. Not under a transform.

    >>> import jaxlie_graph as jg
    >>> x = jg.Var("x")
    >>> graph = jg.Graph([jg.between(x[[0, 1, 0]], x[[1, 2, 2]], [1.0, 1.0, 2.3])], fixed=[x[0]])
    >>> [round(v, 3) for v in jg.solve(graph, {"x": [0.0, 0.0, 0.0]}).values["x"].tolist()]
    [0.0, 1.1, 2.2]
    """
    solver = checked_solver(solver)
    if not any(require_graph(graph).factors) and not any(graph.constraints):
        return _unchanged(graph, values, solver)
    with on_mesh_of((graph, values, multipliers, damping)):
        lowered = lower_for(solver, graph, values)
        warm = warm_start(lowered, graph.constraints, multipliers, damping)
        solution = solve_lowered(lowered, values, solver, progress, warm=warm)
    return with_precision_checked(solution, graph, values)


def with_precision_checked(solution: Solution, graph: Graph, start: Values) -> Solution:
    """Warn now if the values are known. Otherwise leave the report what it needs to tell."""
    is_known = not is_traced(solution.cost)
    if solution.cost.dtype != np.float32 or (is_known and not may_be_too_far(solution.values)):
        return solution
    sigmas = usual_sigmas(graph)
    if message := too_coarse(solution.values if is_known else start, sigmas):
        warn(message)
    return with_note(solution, sigmas=sigmas)


def lower_for(solver: Solver, graph: Graph, values: Values) -> Lowered:
    if isinstance(solver.derivative, Unrolled) and any(
        isinstance(constraint, Equality) and len(constraint) for constraint in graph.constraints
    ):
        raise ValueError(
            "a fixed number of Unrolled steps does not meet equality constraints; such a graph is "
            "differentiated with jg.Implicit()"
        )
    return lower(graph, values, solver.linear_solver, analytic=solver.jacobians == "analytic")


def solve_lowered(
    lowered: Lowered,
    values: Values,
    solver: Solver,
    progress: Progress | None = None,
    most: int | None = None,
    warm: WarmStart = WarmStart(),  # noqa: B008
) -> Solution:
    """`most` stops a concrete solve sooner than its solver would, with no new compilation."""
    is_concrete = lowered.device is not None and not is_traced(warm)
    if is_concrete and not isinstance(solver.derivative, Unrolled):
        limit = min(step_limit(solver), most or step_limit(solver))
        with jax.default_device(lowered.device):
            ending = solve_eagerly(solver, lowered, warm, limit, progress)
            return finish(lowered, values, Found(*ending, np.int32(0)))
    if progress is not None:
        raise ValueError("progress works only outside JAX's transforms, and not with Unrolled")
    found = solve_traced(search, solver, lowered.system, lowered.values, warm)
    return finish(lowered, values, found if is_concrete else checking_batch(solver, lowered, found))


def checking_batch(solver: Solver, lowered: Lowered, found: Found) -> Found:
    """The same, but each `vmap` around the solve checks that its batch's factors fit."""
    check = batch_check(solver.linear_solver, lowered.pattern, lowered.dtype.itemsize)
    status = counting_members(found.outcome.status, check)
    return found._replace(outcome=found.outcome._replace(status=status))


def _unchanged(graph: Graph, values: Values, solver: Solver) -> Solution:
    """With no rows, any values are optimal."""
    cost, zero = jnp.zeros((), bind(graph, values).dtype), jnp.int32(0)
    history, count = jnp.zeros(step_limit(solver) + 1, cost.dtype), len(graph.constraints)
    return Solution(
        *(dict(values), cost, cost, zero, zero, history, zero, zero, ("none",)),
        _constraint_rows=by_constraint([None] * count, ([], []), cost.dtype) if count else None,
        _notes={"constraints": [constraint.name for constraint in graph.constraints]},
        _ending=(cost, cost, jnp.bool_(False)),
    )


def finish(lowered: Lowered, given: Values, found: Found) -> Solution:
    notes = {"rows": where_rows_run(lowered), "constraints": lowered.constraint_names}
    outcome, rows = found.outcome, by_constraint(lowered.blocks, found.constraints, lowered.dtype)
    return Solution(
        values=restore(lowered, given, outcome.values),
        cost=outcome.cost,
        initial_cost=found.initial_cost,
        iterations=outcome.iteration,
        accepted_steps=outcome.accepted,
        cost_history=outcome.history,
        _status=outcome.status,
        _backend=found.backend,
        _backends=tuple(executor.name for executor in lowered.system.executors),
        _constraint_rows=rows if lowered.blocks else None,
        _notes=notes,
        _ending=(outcome.gradient_norm, outcome.damping, outcome.is_rounded),
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def solve_traced(
    find: Search, solver: Solver, system: System, start: Values, warm: WarmStart
) -> Found:
    backend = on_platform(system.executors, lambda e: jnp.int32(e is not system.executors[0]))
    # Inside a `shard_map`, this is also what sums the gradient of a value that all devices share.
    system, start, warm = vary_together((system, start, lax.stop_gradient(warm)))
    if isinstance(solver.derivative, Unrolled):
        # A member that fails at once must add nothing to the gradient of what a batch shares.
        finite = jnp.isfinite(_cost_within_bounds(*lax.stop_gradient((system, start))))
        system, start = gradient_only_if(finite, (system, start))
        outcome = unroll(solver, system, first_state(solver, system, start, warm)).outcome
        values, multipliers = outcome.values, outcome.multipliers
        cost, initial = (_cost_within_bounds(system, at) for at in (values, start))
    else:
        values, multipliers, cost, initial, outcome = optimum(find, solver, system, start, warm)
    rows = by_term(system, values, multipliers, outcome)
    return Found(outcome._replace(values=values, cost=cost), initial, rows, backend)


def _cost_within_bounds(system: System, values: Values) -> Array:
    return system.cost(within_bounds(system, values))
