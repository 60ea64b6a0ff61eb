"""The solve under constraints: damped Newton steps on an augmented Lagrangian.

The multipliers are updated whenever what a step could still gain is small beside what the
violation costs, which is mostly after every step. The penalty grows while the violation shrinks
slowly; if it no longer shrinks at the largest penalty, the constraints cannot be met.
"""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..batching import any_member, choose, vary_like
from ..graph import Values
from ..linear import Executor, on_platform_lazily
from ..system import (
    Constrained,
    Lagrangian,
    compliances,
    lagrangian,
    metric_of,
    reaches,
    saddle_of,
    weights_of,
)
from ._constrained_step import Merit, Step, find_step
from ._judge import gain_alone
from ._options import Solver
from ._solution import Status
from ._state import RUNNING, Outcome, first_state

_FIRST_PENALTY = 10.0  # times the cost's own stiffness
_LARGEST_PENALTY = {np.dtype(np.float32): 1e4, np.dtype(np.float64): 1e10}  # that rounding allows
_GOOD_SHRINKING, _NO_SHRINKING = 0.05, 0.995  # of the violation, from one update to the next
_ROUGHLY_SOLVED = 0.05  # the share of the violation's penalty that a step may leave ungained
_SLOW_DECREASE = 0.2  # below this share, errors are not vanishing, and their curvature matters
_SLOPE_MEMORY = 0.25  # what a constraint keeps of its compliance at an update, if its slope fades
_TINY_DAMPING = 1e-12
_ROUNDINGS = 16
_CAUTIOUS_STEPS = 4  # after which a bound may be reached at full speed


class Multipliers(NamedTuple):
    """The outer iteration's state."""

    values: list[Array]
    compliance: list[Array]
    penalty: Array
    violation: Array  # at the last update, in standard deviations of the cost

    def merit(self, problem: Constrained) -> Merit:
        return Merit(problem, self.values, [self.penalty * w for w in weights_of(self.compliance)])


class _State(NamedTuple):
    outcome: Outcome
    at: Lagrangian
    multipliers: Multipliers
    damping: Array
    growth: Array
    floor: Array
    is_slow: Array
    first_sizes: Array
    started: Array


def _sum(parts: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, map(jnp.sum, parts))


def _caution(state: _State, room: tuple[Array, Array]) -> Array:
    """Coleman and Li's damping, of an unknown that the gradient drives towards a bound.

    Early steps are long and poorly aimed, and a bound that they hit often holds a local minimum.
    """
    gradient = state.at.gradient
    distance = jnp.where(gradient > 0, -room[0], room[1])
    applies = (state.outcome.iteration < _CAUTIOUS_STEPS) & (distance > 0)
    return jnp.where(applies, jnp.abs(gradient) / jnp.where(applies, distance, 1.0), 0.0)


@dataclasses.dataclass(frozen=True)
class _Loop:
    solver: Solver
    problem: Constrained
    executor: Executor
    box: tuple[Array, Array]  # the limits, but for a fixed variable its own value

    @property
    def _eps(self) -> float:
        return float(jnp.finfo(self.box[0].dtype).eps)

    def _moved(self, values: Values, step: Step) -> Values:
        (lower, upper), moved = self.box, self.problem.system.retract(values, step.step)
        inside = jnp.clip(self.problem.position(moved), lower, upper)
        return self.problem.placed(
            moved, jnp.where(step.at_lower, lower, jnp.where(step.at_upper, upper, inside))
        )

    def _sizes(self, state: _State) -> Array:
        sizes = self.problem.system.magnitudes(state.outcome.values)
        return jnp.maximum(sizes, self._eps * state.first_sizes)

    def _resolution(self, state: _State, merit: Merit) -> Array:
        """The least change of the merit that rounding does not hide."""
        at, ulps = state.at, self._eps * self._sizes(state)
        blurs = reaches(self.problem.system.layout, at, ulps)
        forces = merit.estimates(at.functions)
        parts = zip(forces, merit.penalties, blurs, strict=True)
        noise = jnp.sum(at.diagonal * ulps * ulps)
        of_cost = self._eps * at.cost + jnp.sqrt(noise * at.cost) + noise
        return 4 * (
            of_cost + _sum(jnp.where(f != 0, b * (jnp.abs(f) + p * b), 0.0) for f, p, b in parts)
        )

    def _is_met(self, state: _State, merit: Merit, share: float) -> Array:
        """Whether each misfit is within this share of how far the values or cost could move it."""
        at, sizes = state.at, jnp.maximum(self._sizes(state), share * state.first_sizes)
        parts = zip(
            merit.misfits(at.functions),
            reaches(self.problem.system.layout, at, sizes),
            state.multipliers.compliance,
            strict=True,
        )
        met = [
            jnp.all(
                jnp.abs(v)
                <= share * (reach + jnp.minimum(jnp.sqrt(2 * at.cost * spread), jnp.sqrt(spread)))
            )
            for v, reach, spread in parts
        ]
        return jnp.stack(met).all()

    def _is_stationary(self, state: _State, merit: Merit, resolution: Array) -> Array:
        """By the Lagrangian's gradient, where no bound holds it. Damping cannot fool this."""
        at, layout, (lower, upper) = state.at, self.problem.system.layout, self.box
        everything = [jnp.ones(c.shape, bool) for c in at.functions]
        forces = saddle_of(layout, at, jnp.ones(layout.size, bool), everything).columns(
            merit.estimates(at.functions)
        )
        x, gradient = self.problem.position(state.outcome.values), at.gradient + forces
        held = ((x == lower) & (gradient > 0)) | ((x == upper) & (gradient < 0))
        left = jnp.sum(jnp.where(held, 0.0, gain_alone(gradient, metric_of(state.at))))
        return (
            left
            <= max(self.solver.tolerance, 1e-6) * at.cost
            + _ROUNDINGS * state.multipliers.penalty * resolution
        )

    def _violation(self, state: _State, merit: Merit) -> Array:
        pairs = zip(
            merit.misfits(state.at.functions), weights_of(state.multipliers.compliance), strict=True
        )
        return jnp.sqrt(_sum(w * v * v for v, w in pairs))

    def _updated(self, state: _State, merit: Merit, violation: Array) -> Multipliers:
        old, layout = state.multipliers, self.problem.system.layout
        shrinking = violation / jnp.where(old.violation > 0, old.violation, 1.0)
        growth = jnp.where(
            shrinking > _NO_SHRINKING, 100.0, jnp.where(shrinking > _GOOD_SHRINKING, 10.0, 1.0)
        )
        penalty = jnp.minimum(old.penalty * growth, _LARGEST_PENALTY[violation.dtype])
        fresh = zip(compliances(layout, state.at), old.compliance, strict=True)
        compliance = [jnp.maximum(new, _SLOPE_MEMORY * before) for new, before in fresh]
        # Under the largest penalty the weights stay, so that two violations can be compared.
        compliance = choose(
            old.penalty < _LARGEST_PENALTY[violation.dtype], compliance, old.compliance
        )
        weighed = state._replace(multipliers=old._replace(compliance=compliance))
        return Multipliers(
            merit.estimates(state.at.functions),
            compliance,
            penalty,
            self._violation(weighed, merit),
        )

    def _begun(self, state: _State, at: Lagrangian) -> _State:
        finite = jnp.stack(
            [jnp.isfinite(x).all() for x in (at.cost, at.gradient, *at.functions)]
        ).all()
        history = state.outcome.history.at[0].set(at.cost)
        status = jnp.where(finite, state.outcome.status, np.int32(Status.NON_FINITE))
        multipliers = state.multipliers._replace(
            compliance=compliances(self.problem.system.layout, at)
        )
        outcome = state.outcome._replace(cost=at.cost, history=history, status=status)
        return state._replace(
            outcome=outcome, at=at, multipliers=multipliers, started=jnp.bool_(True)
        )

    def _after_step(
        self, state: _State, step: Step, values: Values, there: Lagrangian
    ) -> tuple[_State, Array]:
        """Keep the step or damp the next; and say what the merit might still have to gain."""
        merit, here = state.multipliers.merit(self.problem), state.at
        resolution = self._resolution(state, merit)
        decrease = (here.cost - there.cost) + (
            merit.penalty(here.functions) - merit.penalty(there.functions)
        )
        finite = jnp.stack(
            [
                jnp.isfinite(x).all()
                for x in jax.tree.leaves((decrease, there.gradient, there.slopes))
            ]
        ).all()
        # Where the merit is flat to rounding, the model knows better.
        blind = (
            step.is_minimum & (jnp.abs(step.decrease) <= resolution) & (decrease >= -4 * resolution)
        )
        accepted = finite & (blind | ((step.decrease > 0) & (decrease > 0)))
        gain = jnp.where(
            blind | ~accepted, 1.0, decrease / jnp.where(step.decrease > 0, step.decrease, 1.0)
        )

        length = jnp.sum(metric_of(state.at) * step.step * step.step)
        curvature = jnp.where(
            (step.decrease > 0) & (length > 0),
            2 * step.decrease / jnp.where(length > 0, length, 1.0),
            1.0,
        )
        relaxed = state.damping * jnp.maximum(1 - (2 * jnp.minimum(gain, 1.0) - 1) ** 3, 0.1)
        damping = jnp.where(accepted, relaxed, state.damping + (state.growth - 1) * curvature)

        values, at = choose(accepted, (values, there), (state.outcome.values, here))
        iteration, old = state.outcome.iteration + 1, state.outcome
        history = jnp.where(
            np.arange(len(old.history), dtype=np.int32) == iteration, at.cost, old.history
        )
        outcome = Outcome(
            values,
            at.cost,
            iteration,
            old.accepted + accepted.astype(np.int32),
            old.status,
            history,
        )
        is_slow = jnp.where(accepted, decrease < _SLOW_DECREASE * here.cost, state.is_slow)
        # Newton's method leaves the square of the share that it mispredicted; damping leaves more.
        is_free = step.is_minimum & (state.damping * length <= step.decrease + resolution)
        left = jnp.where(accepted, jnp.clip((gain - 1) ** 2, 0.01, 1.0), 1.0) * jnp.abs(
            step.decrease
        )
        left = jnp.where(
            is_free | (step.is_minimum & ~accepted) | blind,
            left,
            100 * jnp.abs(step.decrease).clip(max=1e30),
        )
        growth = jnp.where(accepted, 2.0, 2 * state.growth)
        state = state._replace(
            outcome=outcome,
            at=at,
            damping=damping,
            growth=growth,
            floor=step.floor,
            is_slow=is_slow,
        )
        return state, jnp.where(blind, 0.0, left)

    def _after_judging(self, state: _State, left: Array) -> _State:
        """Stop, or update the multipliers, or go on with them as they are."""
        old, tolerance = state.multipliers, self.solver.tolerance
        merit = old.merit(self.problem)
        resolution, violation = self._resolution(state, merit), self._violation(state, merit)
        settled = left <= tolerance**2 * state.at.cost + resolution
        met = self._is_met(state, merit, max(1e-4 * min(tolerance, 1e-3), 4 * self._eps))
        stationary = self._is_stationary(state, merit, resolution)
        updates = settled | (left <= _ROUGHLY_SOLVED * old.penalty * violation * violation)
        stuck = (
            settled
            & (old.penalty == _LARGEST_PENALTY[left.dtype])
            & (violation > _NO_SHRINKING * old.violation)
        )
        # A constraint's own rounding may be coarser than its variables' is.
        nearly_met = self._is_met(state, merit, self._eps**0.5)

        status = state.outcome.status
        for condition, outcome in (
            (stuck, Status.INFEASIBLE),
            (settled & ~stationary & (state.damping > 1 / self._eps), Status.STALLED),
            (settled & stationary & (met | (stuck & nearly_met)), Status.CONVERGED),
        ):
            status = jnp.where(condition, np.int32(outcome), status)
        updated = self._updated(state, merit, violation)
        updated = updated._replace(penalty=jnp.where(met, old.penalty, updated.penalty))
        return state._replace(
            outcome=state.outcome._replace(status=status), multipliers=choose(updates, updated, old)
        )

    def one_pass(self, state: _State, running: Array) -> _State:
        """The first takes no step, so that the derivatives are compiled only once."""
        x, steps = self.problem.position(state.outcome.values), running & state.started
        # Damping leaves the penalty out, so that a step can still slide along the constraints.
        damping, curved = state.damping * metric_of(state.at), 1 + state.is_slow.astype(np.int32)
        merit, room = state.multipliers.merit(self.problem), (self.box[0] - x, self.box[1] - x)
        damping += _caution(state, room)
        step = find_step(merit, self.executor, state.at, room, damping, state.floor, curved, steps)
        values = self._moved(state.outcome.values, step)
        there = lagrangian(self.problem, values, step.estimates)
        stepped = self._after_judging(*self._after_step(state, step, values, there))
        return choose(steps, stepped, choose(state.started, state, self._begun(state, there)))


def search_constrained(
    solver: Solver, problem: Constrained, start: Values
) -> tuple[Outcome, Multipliers]:
    system, x = problem.system, problem.position(start)
    dtype, (lower, upper), moving = x.dtype, problem.box(x.dtype), system.unknowns()
    box = jnp.where(moving, jnp.minimum(lower, upper), x), jnp.where(moving, upper, x)
    values = problem.placed(start, jnp.clip(x, *box))
    # Limits that cross, or that a fixed variable is outside of.
    impossible = jnp.any(jnp.where(moving, lower > upper, (x < lower) | (x > upper)))

    def number(value: Any) -> Array:
        return jnp.asarray(value, dtype)

    zeros = [jnp.zeros((len(term.index), term.error_size), dtype) for term in problem.terms]
    first = first_state(solver, system, values)
    state = _State(
        jax.tree.map(jnp.asarray, first.outcome),
        jax.tree.map(
            lambda x: jnp.zeros(x.shape, x.dtype),
            jax.eval_shape(lagrangian, problem, values, zeros),
        ),
        Multipliers(zeros, zeros, number(_FIRST_PENALTY), number(jnp.finfo(dtype).max)),
        damping=number(max(getattr(solver, "initial_damping", 0.0), _TINY_DAMPING)),
        growth=number(2.0),
        floor=number(first.region.floor),
        is_slow=jnp.bool_(False),
        first_sizes=system.magnitudes(values),
        started=jnp.bool_(False),
    )

    outcome, multipliers = on_platform_lazily(
        system.executors, functools.partial(_run, solver), (problem, box, vary_like(state, values))
    )
    status = jnp.where(impossible, np.int32(Status.INFEASIBLE), outcome.status)
    return outcome._replace(status=status), multipliers


def _run(solver: Solver, executor: Executor, operands: Any) -> tuple[Outcome, Multipliers]:
    problem, box, first = operands
    loop = _Loop(solver, problem, executor, box)

    def is_running(state: _State) -> Array:
        outcome = state.outcome
        return ~state.started | (
            (outcome.status == RUNNING) & (outcome.iteration < solver.max_iterations)
        )

    end = lax.while_loop(
        lambda s: any_member(is_running(s)), lambda s: loop.one_pass(s, is_running(s)), first
    )
    return end.outcome, end.multipliers
