"""The constrained optimum as a JAX function, differentiated through its KKT conditions."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..autodiff import lasting_jvp
from ..batching import vary_together
from ..graph import Bounds, Equality, Values
from ..linear import solve_saddle
from ..system import Constrained, gradient_only_if, lagrangian, saddle_of, weights_of
from ._constrained_loop import search_constrained
from ._options import Implicit, Solver
from ._solution import Status
from ._state import Outcome
from ._tangents import bypass, held_rows, no_tangent, only_where, push, values_tangent


def _is_sound(outcome: Outcome) -> Array:
    return (outcome.status != int(Status.NON_FINITE)) & (outcome.status != int(Status.INFEASIBLE))


@functools.partial(lasting_jvp, static=1)
def _optimum(solver: Solver, problem: Constrained, start: Values) -> tuple[Any, ...]:
    """The values, the multipliers, and what has no derivative."""
    outcome, multipliers = search_constrained(solver, problem, start)
    return outcome.values, multipliers.values, (outcome._replace(values={}), multipliers)


@functools.partial(_optimum.defjvp, symbolic_zeros=True)
def _optimum_jvp(solver: Solver, primals: Any, tangents: Any) -> tuple[Any, Any]:
    (problem, start), (problem_dot, start_dot) = primals, tangents
    if exact := solver.derivative == Implicit("exact"):
        problem.system.require_second_derivatives(start)
    values, multipliers, rest = result = _optimum(solver, problem, start)
    system, (outcome, outer), x = problem.system, rest, problem.position(values)
    sound, held, (lower, upper) = (
        _is_sound(outcome),
        held_rows(system, start_dot),
        problem.box(x.dtype),
    )
    pinned = system.unknowns() & ((x == lower) | (x == upper))
    in_force = [
        (m > 0) | (kind is Equality) for m, kind in zip(multipliers, problem.kinds, strict=True)
    ]

    def on_bounds(problem: Constrained) -> Array:
        low, high = problem.box(x.dtype)
        return jnp.where(pinned, jnp.where(x == lower, low, high), 0.0)

    def conditions(problem: Constrained, at: Values) -> tuple[Array, list[Array]]:
        """Zero at the optimum. An unknown on a bound follows it, and has no condition."""
        at = problem.just_inside(
            problem.placed(at, jnp.where(pinned, on_bounds(problem), problem.position(at)))
        )
        functions = zip(in_force, problem.functions(at), strict=True)
        gradient = problem.lagrangian_gradient(at, multipliers)
        return jnp.where(pinned, 0.0, gradient), [jnp.where(on, c, 0.0) for on, c in functions]

    sound_dots = only_where(sound, (problem_dot, held))
    change = push(conditions, (problem, values), sound_dots)
    change = jax.tree.map(lambda dot: jnp.where(sound, -dot, bypass((problem_dot, held))), change)
    curved = exact | (np.arange(len(system.terms)) >= problem.split)
    saddle = saddle_of(
        system.layout, lagrangian(problem, values, multipliers), ~pinned, in_force, curved
    )
    step, multipliers_dot = solve_saddle(
        system.executors, saddle, weights_of(outer.compliance), change, outer.penalty, sound
    )
    step += push(on_bounds, (problem,), sound_dots[:1])
    return result, (values_tangent(system, values, step, held), multipliers_dot, no_tangent(rest))


def _with_those_of_bounds(
    problem: Constrained, values: Values, multipliers: list[Array]
) -> list[Array]:
    """A bound's multiplier takes up the rest of the gradient; equal limits share it."""
    layout, x = problem.system.layout, problem.position(values)
    force = -problem.lagrangian_gradient(problem.just_inside(values), multipliers)
    touching = [
        jnp.zeros((len(t.index), layout.columns(k)[-1].stop), x.dtype)
        for k, t in enumerate(problem.system.terms)
    ]
    for k, (limits, at) in enumerate(
        zip(problem.limits, layout.gather(x)[problem.split :], strict=True)
    ):
        if limits is not None:
            touching[problem.split + k] = ((at == limits[0]) | (at == limits[1])).astype(x.dtype)
    shares = layout.gather(force / jnp.maximum(layout.scatter(touching, x.dtype), 1.0))
    parts = zip(
        problem.kinds, multipliers, shares[problem.split :], touching[problem.split :], strict=True
    )
    return [jnp.where(on > 0, share, 0.0) if kind is Bounds else m for kind, m, share, on in parts]


def _cost(problem: Constrained, values: Values) -> Array:
    """Its value on the bounds, with the slope from just inside them."""
    inside = problem.cost(problem.just_inside(values))
    return lax.stop_gradient(problem.cost(values)) + (inside - lax.stop_gradient(inside))


@functools.partial(jax.jit, static_argnums=0)
def solve_constrained(solver: Solver, problem: Constrained, start: Values) -> tuple[Any, ...]:
    """The values, both costs, the outcome, and each term's multipliers and violations."""
    problem, start = vary_together((problem, start))
    values, multipliers, (outcome, _) = _optimum(solver, problem, start)
    problem, start, at, multipliers = gradient_only_if(
        _is_sound(outcome), (problem, start, values, multipliers)
    )
    x = problem.position(start)
    first = problem.placed(
        start, jnp.where(problem.system.unknowns(), jnp.clip(x, *problem.box(x.dtype)), x)
    )
    violations = [
        each.max(axis=1)
        for each in lax.stop_gradient(problem).violations(lax.stop_gradient(values))
    ]
    multipliers = (
        _with_those_of_bounds(problem, at, multipliers) if Bounds in problem.kinds else multipliers
    )
    return values, _cost(problem, at), _cost(problem, first), outcome, multipliers, violations
