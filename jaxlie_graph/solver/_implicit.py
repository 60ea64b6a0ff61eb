"""The derivative of the optimum, from g(x, θ) = 0: H dx = −(∂g/∂θ) dθ."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from ..autodiff import lasting_jvp
from ..graph import Values
from ..linear import solve_semidefinite
from ..system import System
from ._options import Implicit, Solver
from ._solution import Status
from ._state import Outcome
from ._tangents import bypass, held_rows, no_tangent, only_where, push, values_tangent

# Finds the outcome. It is never differentiated.
Search = Callable[[Solver, System, Values], Outcome]


@functools.partial(lasting_jvp, static=2)
def optimum(search: Search, solver: Solver, system: System, start: Values) -> tuple[Any, ...]:
    """The values, the cost, the initial cost, and the rest of the outcome (no derivative)."""
    outcome = search(solver, system, start)
    return outcome.values, outcome.cost, outcome.history[0], outcome._replace(values={})


@functools.partial(optimum.defjvp, symbolic_zeros=True)
def _optimum_jvp(search: Search, solver: Solver, primals: Any, tangents: Any) -> tuple[Any, Any]:
    (system, start), (system_dot, start_dot) = primals, tangents
    if exact := solver.derivative == Implicit("exact"):
        system.require_second_derivatives(start)
    values, _, _, outcome = result = optimum(search, solver, system, start)
    finite, held = outcome.status != int(Status.NON_FINITE), held_rows(system, start_dot)
    sound_dots = only_where(finite, (system_dot, held))
    change = push(System.gradient, (system, values), sound_dots)
    change = jnp.where(finite, change, bypass((system_dot, held)))

    hessian = system.hessian(values) if exact else system.linearize(values)[0]
    step = -solve_semidefinite(system.executors, hessian, change, usable=finite)
    # The cost is stationary in the values, so its derivative needs no solve.
    cost_dot = push(System.cost, (system, values), sound_dots)
    initial_dot = push(System.cost, primals, only_where(finite, tangents))
    values_dot = values_tangent(system, values, step, held)
    return result, (values_dot, cost_dot, initial_dot, no_tangent(outcome))
