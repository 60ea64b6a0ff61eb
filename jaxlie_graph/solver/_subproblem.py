"""The quadratic programme behind one step: the damped model, under the linearised constraints.

It is solved by the primal-dual active set method (Hintermüller, Ito and Kunisch, 2002): guess the
active set, solve for the step and the multipliers together, and swap every constraint that is
violated or pulls the wrong way. If that cycles, swap one at a time (Júdice and Pires, 1994).
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import PyTree
from ..batching import any_member, choose, holds_for_all, if_any, vary_like
from ..linear import Executor, Penalized, Saddle, Shift, filled, stiffness, symmetric_solve
from ..system import Box, System
from ._constants import TINY_DAMPING
from ._point import Point, excess
from ._region import shift_of
from ._state import Duals

_MOST_GUESSES = 40
_PATIENCE = 2  # guesses that are no better than the best, before it swaps one at a time


class Answer(NamedTuple):
    step: Array  # within the bounds
    multipliers: Array
    active: Array  # as in `Duals`; the next guess, if it is not solved
    damping: Array  # which made the model convex
    ok: Array  # whether there is a step at all
    is_solved: Array
    is_relaxed: Array  # whether the linearised constraints could not all be met
    # Whether an energy, equality or inequality shaped the step. If not, it is one of least squares.
    is_coupled: Array
    factor: PyTree


class _Search(NamedTuple):
    answer: Answer
    relief: Array  # the part of the constraints that no step can meet
    fewest: Array  # wrong entries in any guess
    setbacks: Array  # since then
    guesses: Array
    going: Array


@dataclasses.dataclass(frozen=True)
class Subproblem:
    system: System
    executor: Executor
    box: Box
    here: Point
    duals: Duals
    scale: Array  # the diagonal, or more where it lately was more
    floor: Array

    @property
    def _eps(self) -> float:
        return float(np.finfo(self.scale.dtype).eps)

    @property
    def is_curved(self) -> bool:
        """Whether there is more to the problem than least squares and bounds."""
        return self.here.curvatures is not None

    @functools.cached_property
    def saddle(self) -> Saddle:
        return self.here.saddle(self.system)

    @functools.cached_property
    def room(self) -> tuple[Array, Array]:
        return self.box.room(self.here.values)

    @functools.cached_property
    def metric(self) -> Array:
        """The scale, with a typical one for an unknown that only constraints touch."""
        return filled(self.scale) if self.is_curved else self.scale

    @functools.cached_property
    def compliances(self) -> Array:
        """One whose slope fades keeps its weight, as in `State.scale`."""
        return jnp.maximum(self.saddle.compliances(self.scale), 0.5 * self.duals.compliances)

    @functools.cached_property
    def weights(self) -> Array:
        """What turns a squared entry into a cost. Restoration lowers the violation as it is."""
        is_scaled = (self.compliances > 0) & ~self.duals.is_restoring
        return 1.0 / jnp.where(is_scaled, self.compliances, 1.0)

    @functools.cached_property
    def rounding(self) -> Array:
        """Of each entry of the constraints."""
        return self._eps * self.saddle.reaches(self.here.sizes)

    def shift(self, damping: Array) -> Array:
        return shift_of(damping, self.floor, self.metric, self.here.diagonal)

    def _parts(self, active: Array) -> list[Array]:
        """For lower bounds, upper bounds and entries."""
        return jnp.split(active, [len(self.scale), 2 * len(self.scale)])

    def _first_guess(self) -> Array:
        """The last step's active set, which at the start is what the values touch."""
        (lower, upper, entries), (down, up) = self._parts(self.duals.active), self.room
        gradient = self.here.gradient
        lower, upper = lower | ((down == 0) & (gradient > 0)), upper | ((up == 0) & (gradient < 0))
        if self.system.constraints:
            is_masked = (self.compliances == 0) & (self.here.functions == 0)
            is_violated = self.here.functions > self.rounding
            entries = (entries | self.system.is_equality | is_violated) & ~is_masked
        return jnp.concatenate([lower, upper & ~lower, entries])

    def _on(self, active: Array, damping: Array, wanted: Any) -> tuple[Penalized, Array, Array]:
        """The KKT system of an active set; and the step and change of multipliers that it fixes."""
        (lower, upper, entries), (down, up) = self._parts(active), self.room
        free, shift, dtype = ~lower & ~upper, self.shift(damping), self.scale.dtype
        penalties = softness = jnp.zeros_like(self.duals.multipliers)
        if self.system.constraints:
            ratio = jnp.where(self.duals.is_restoring, 1.0, stiffness(self.executor, dtype))
            penalties = jnp.where(entries, ratio * lax.stop_gradient(self.weights), 0.0)
            softness = (entries & self.duals.is_restoring).astype(dtype)
        # A pivot this heavy holds an unknown on its bound, and needs no copy of the Jacobians.
        held = jnp.clip(self.metric / self._eps**3, 1.0, self._eps * np.finfo(dtype).max)
        matrix, pivots = self.saddle.penalized(penalties), Shift(jnp.where(free, shift, held))
        factor = self.executor.factor(*lax.stop_gradient((matrix, pivots)), wanted)
        factor = factor._replace(ok=factor.ok & wanted)
        return (
            Penalized(self.saddle, penalties, free, factor, shift, softness),
            jnp.where(lower, down, jnp.where(upper, up, 0.0)),
            jnp.where(entries, 0.0, -self.duals.multipliers),
        )

    def _residuals(self, kkt: Penalized, step: Array, change: Array) -> tuple[Array, Array]:
        top, bottom = kkt @ (step, change)
        if self.system.constraints:
            bottom += self.here.functions - kkt.softness * self.duals.multipliers
        return -(self.here.gradient + top), -bottom

    def _solve_on(self, old: _Search) -> tuple[Penalized, Array, Array, Array, Array, Array]:
        """Also the step, the multipliers, the forces on bounds, the entries, and if they are met."""
        kkt, step, change = self._on(old.answer.active, old.answer.damping, old.going)
        if not self.system.constraints:
            is_held = old.going & ~holds_for_all(kkt.free)

            def forces(step: Array) -> Array:
                pull = if_any(is_held, lambda: (kkt @ (step, change))[0], step)
                return self.here.gradient + pull

            step += jnp.where(kkt.free, kkt.factor.solve(jnp.where(kkt.free, -forces(step), 0)), 0)
            return kkt, step, change, forces(step), change, jnp.bool_(True)
        top, bottom = self._residuals(kkt, step, change)
        iterates = ~holds_for_all(kkt.penalties == 0) & ~self.duals.is_restoring
        found = kkt.solve(top, bottom + old.relief, self.rounding, iterates)
        multipliers = self.duals.multipliers + (change + found.y)
        is_met = found.is_consistent | ~iterates
        return kkt, step + found.x, multipliers, -found.top, -found.bottom, is_met

    def _wrongness(
        self, active: Array, step: Array, multipliers: Array, forces: Array, entries: Array
    ) -> Array:
        """How far each inactive constraint is violated, or an active one pulls, beyond rounding."""
        (down, up), unit = self.room, jnp.sqrt(jnp.where(self.metric > 0, self.metric, 1.0))
        violations, pushes = (
            [(down - step) * unit, (step - up) * unit],
            [forces / unit, -forces / unit],
        )
        if self.system.constraints:
            weight = jnp.sqrt(self.weights)
            violations.append((entries - self.rounding) * weight)
            pushes.append(jnp.where(self.system.is_equality, jnp.inf, multipliers / weight))
        margin = self._eps**0.5 * jnp.max(jnp.abs(step) * unit)
        return jnp.where(active, -jnp.concatenate(pushes), jnp.concatenate(violations)) - margin

    def _attempt(self, old: _Search, keeps_factor: bool) -> _Search:
        last, (kkt, step, multipliers, forces, entries, is_met) = old.answer, self._solve_on(old)
        ok = kkt.factor.ok & jnp.isfinite(jnp.sum(self.metric * step * step))
        wrongness = self._wrongness(last.active, step, multipliers, forces, entries)
        count = jnp.sum(wrongness > 0, dtype=np.float32)
        setbacks = jnp.where(count < old.fewest, 0, old.setbacks + 1)
        swaps = (wrongness > 0) & ((setbacks <= _PATIENCE) | (wrongness == wrongness.max()))
        active, is_coupled = last.active ^ swaps, last.is_coupled

        # Where the constraints cannot be met, aim for what can (Omojokun, 1989). Otherwise the
        # multipliers would be as large as the penalties.
        relaxes, relief = (count == 0) & ~is_met & ~last.is_relaxed, old.relief
        if self.system.constraints:
            relief = jnp.where(relaxes, excess(self.system, entries), relief)
            multipliers = excess(self.system, multipliers)
            is_coupled |= ~holds_for_all(~self._parts(active)[2])
        is_solved, factor = (count == 0) & ~relaxes, kkt.factor.data if keeps_factor else None
        flags = ok, is_solved, last.is_relaxed | relaxes, is_coupled
        answer = Answer(
            jnp.clip(step, *self.room), multipliers, active, last.damping, *flags, factor
        )
        fewest = jnp.minimum(count, old.fewest)
        new = _Search(answer, relief, fewest, setbacks, old.guesses, ~is_solved)

        # A failed pivot shows negative curvature, and more damping corrects the inertia, as in
        # Wächter and Biegler (2006), algorithm IC. Tiny damping grows in longer strides.
        more = jnp.maximum(4 * last.damping, jnp.maximum(last.damping, TINY_DAMPING) ** 0.75)
        failed = last._replace(damping=jnp.where(last.is_coupled, more, last.damping), ok=ok)
        new = choose(ok & old.going, new, old._replace(answer=choose(old.going, failed, last)))
        going = old.going & new.going & (ok | last.is_coupled) & (old.guesses + 1 < _MOST_GUESSES)
        return new._replace(guesses=old.guesses + 1, going=going)

    def solve(self, damping: Array, wanted: Array, keeps_factor: bool) -> Answer:
        """With at least this damping. A member that is not `wanted` gets no step."""
        active, multipliers, no = self._first_guess(), self.duals.multipliers, jnp.bool_(False)
        is_coupled = jnp.bool_(self.system.has_energy)
        if self.system.constraints:
            is_idle = ~self._parts(active)[2] & (multipliers == 0)
            is_coupled |= self.duals.is_restoring | ~holds_for_all(is_idle)
        # Cached results must be made outside the loop.
        _ = self.room, self.metric, self.system.constraints and (self.weights, self.rounding)
        factor = None
        if keeps_factor:
            shapes = jax.eval_shape(lambda: self._on(active, damping, wanted)[0].factor.data)
            factor = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        if self.is_curved:
            damping = jnp.where(is_coupled, jnp.maximum(damping, TINY_DAMPING), damping)
        zeros, count = jnp.zeros_like(self.scale), jnp.int32(0)
        nothing = Answer(zeros, multipliers, active, damping, no, no, no, is_coupled, factor)
        start = _Search(nothing, 0 * multipliers, np.float32(np.inf), count, count, wanted)  # type: ignore[arg-type]
        attempt = functools.partial(self._attempt, keeps_factor=keeps_factor)
        return lax.while_loop(
            lambda s: any_member(s.going), attempt, vary_like(start, zeros)
        ).answer

    def with_derivatives(self, answer: Answer) -> Answer:
        """The answer to a copy of this subproblem that had none, on the same active set."""
        kkt, pinned, dropped = self._on(answer.active, answer.damping, answer.ok)
        frozen = dataclasses.replace(kkt, saddle=lax.stop_gradient(kkt.saddle))
        marks = kkt.free, kkt.penalties > 0

        def only_unknown(pair: tuple[Array, Array]) -> Any:
            return tuple(jnp.where(mark, x, 0.0) for mark, x in zip(marks, pair, strict=True))

        known = only_unknown((answer.step, answer.multipliers - self.duals.multipliers))
        found = tuple(map(jnp.add, (pinned, dropped), lax.stop_gradient(known)))
        misfit = only_unknown(self._residuals(kkt, *found))
        change = symmetric_solve(
            lambda pair: only_unknown(kkt @ only_unknown(pair)),
            jax.tree.map(lambda x: x - lax.stop_gradient(x), misfit),
            lambda pair: frozen.solve_exactly(only_unknown(pair)),
        )
        step, multipliers = map(jnp.add, found, change)
        moving = step, self.duals.multipliers + multipliers
        step, multipliers = (
            value + (x - lax.stop_gradient(x)) for value, x in zip(answer[:2], moving, strict=True)
        )
        return answer._replace(step=step, multipliers=multipliers)
