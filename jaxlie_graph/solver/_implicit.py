"""The derivative of the optimum, from its KKT conditions on the active set.

With no constraints they are g(x, θ) = 0, and so H dx = −(∂g/∂θ) dθ.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from ..autodiff import lasting_jvp
from ..graph import Values
from ..linear import solve_saddle, solve_semidefinite
from ..system import System, dtype_of, exact_saddle, lagrangian
from ._options import Differentiated, Implicit, Solver
from ._solution import Status
from ._state import Outcome, WarmStart
from ._tangents import bypass, held_rows, no_tangent, only_where, push, values_tangent

# Finds the outcome. It is never differentiated.
Search = Callable[[Solver, System, Values, WarmStart], Outcome]


# What a `jax.checkpoint` around a solve should keep, or the backward pass solves again.
OPTIMUM = "optimum"
_named = functools.partial(checkpoint_name, name=OPTIMUM)


def is_sound(outcome: Outcome) -> Array:
    """Whether it has derivatives."""
    return (outcome.status != int(Status.NON_FINITE)) & (outcome.status != int(Status.INFEASIBLE))


def within_bounds(system: System, values: Values) -> Values:
    """Where derivatives are taken. An unknown that is on a bound, or beyond it, follows it."""
    if not system.limits:
        return values
    box = system.box(dtype_of(values))
    x = box.position(values)
    x = jnp.where(x <= box.lower, box.lower, jnp.where(x >= box.upper, box.upper, x))
    return box.just_inside(box.placed(values, x))


@functools.partial(lasting_jvp, static=2)
def optimum(
    search: Search, solver: Solver, system: System, start: Values, warm: WarmStart
) -> tuple[Any, ...]:
    """The values, the multipliers, the cost, the initial cost, and the rest (no derivative)."""
    outcome = search(solver, system, start, warm)
    rest = outcome._replace(values={}, multipliers=None)
    return outcome.values, outcome.multipliers, outcome.cost, outcome.history[0], rest


@functools.partial(optimum.defjvp, symbolic_zeros=True)
def _optimum_jvp(search: Search, solver: Solver, primals: Any, tangents: Any) -> tuple[Any, Any]:
    (system, start, warm), (system_dot, start_dot, _) = primals, tangents
    hessian = cast(Implicit, solver.derivative).hessian
    if exact := hessian == "exact":
        system.require_second_derivatives(start)
    solver = dataclasses.replace(solver, derivative=Differentiated(hessian))
    result = jax.tree.map(_named, optimum(search, solver, system, start, warm))
    values, multipliers, _, _, outcome = result
    sound, held, dtype = is_sound(outcome), held_rows(system, start_dot), dtype_of(values)
    sound_dots = only_where(sound, (system_dot, held))
    active, free, box = system.is_equality | (multipliers > 0), None, system.box(dtype)
    if system.limits:
        free = box.is_inside(values)

    def conditions(system: System, values: Values) -> tuple[Array, Array]:
        at = within_bounds(system, values)
        gradient = system.gradient(at, multipliers)
        functions = jnp.where(active, system.functions(at), 0.0)
        return gradient if free is None else jnp.where(free, gradient, 0.0), functions

    change = jax.tree.map(
        lambda dot: jnp.where(sound, -dot, bypass((system_dot, held))),
        push(conditions, (system, values), sound_dots),
    )
    at = within_bounds(system, values)
    if exact:
        saddle = exact_saddle(system, at, multipliers)
    else:
        saddle = lagrangian(system, at, multipliers).saddle(system.layout)
    saddle = saddle.restricted(free, active)
    if system.constraints:
        step, multipliers_dot = solve_saddle(system.executors, saddle, change, sound)
    else:
        step = solve_semidefinite(system.executors, saddle.matrix, change[0], usable=sound)
        multipliers_dot = no_tangent(multipliers)
    if system.limits:
        step += push(
            lambda system: box.position(within_bounds(system, values)), (system,), sound_dots[:1]
        )

    # The Lagrangian is stationary, so the cost's derivative needs no solve.
    def lagrangian_value(system: System, values: Values) -> Array:
        at = within_bounds(system, values)
        return system.cost(at) + jnp.sum(multipliers * system.functions(at))

    def initial_cost(system: System, start: Values) -> Array:
        return system.cost(within_bounds(system, start))

    cost_dot = push(lagrangian_value, (system, values), sound_dots)
    initial_dot = push(initial_cost, (system, start), only_where(sound, (system_dot, start_dot)))
    values_dot = values_tangent(system, values, step, held)
    return result, (values_dot, multipliers_dot, cost_dot, initial_dot, no_tangent(outcome))
