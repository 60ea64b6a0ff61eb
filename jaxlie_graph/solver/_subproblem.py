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
from ..linear import Executor, Penalized, Saddle, Shift, Solved, filled, stiffness, symmetric_solve
from ..system import Box, System
from ._constants import SMALL, STRIDE, TINY_DAMPING
from ._point import Point
from ._region import divide, shift_of
from ._state import Duals

_MOST_GUESSES = 60
_UNKNOWNS_A_GUESS = 16
_PATIENCE = 5  # guesses that are no better than the best, before it swaps one at a time
_FEWER = 0.8  # the share of the best guess's wrong entries that a better one has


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
    is_scaled: Array  # whether it was kept away from the bounds
    factor: PyTree

    @property
    def is_held(self) -> Array:
        """Whether anything shaped the step but the squared errors and the damping."""
        return self.is_coupled | self.is_scaled | ~holds_for_all(~self.active)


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
    is_early: Any  # whether this is one of the first few steps

    @property
    def _eps(self) -> float:
        return float(np.finfo(self.scale.dtype).eps)

    @property
    def is_curved(self) -> bool:
        """Whether there is more to the problem than least squares and bounds."""
        return self.here.curvatures is not None

    @property
    def multipliers(self) -> Array:
        """Those of the model."""
        return self.here.multipliers if self.is_curved else self.duals.multipliers

    @functools.cached_property
    def saddle(self) -> Saddle:
        return self.here.saddle(self.system)

    def quickly(self, at: Point, wanted: Array) -> Saddle:
        return self.executor.quickly(at.saddle(self.system), wanted)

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

    @property
    def _most_guesses_of_bounds(self) -> int:
        """A step cut off at bounds is feasible, and the next iteration goes on from its guess. So
        in a small problem, where a guess costs nearly as much as an iteration, it stops early."""
        return min(2 + len(self.scale) // _UNKNOWNS_A_GUESS, _MOST_GUESSES)

    def shift(self, damping: Array) -> Array:
        shift = shift_of(damping, self.floor, self.metric, self.here.diagonal)
        if not self.is_curved:
            return shift
        # The unit pivot that a factor gives an empty column would hold back a linear energy.
        is_bare = (self.here.diagonal == 0) | self.system.has_energy
        return jnp.where((shift == 0) & is_bare, TINY_DAMPING * self.metric, shift)

    @functools.cached_property
    def _scaling(self) -> Array:
        """Coleman and Li's (1996), for an unknown that the gradient drives towards a bound."""
        gradient, (down, up) = self.here.gradient, self.room
        distance = jnp.where(gradient > 0, -down, up)
        return jnp.where(distance > 0, divide(jnp.abs(gradient), distance), 0.0)

    def _parts(self, active: Array) -> list[Array]:
        """For lower bounds, upper bounds and entries."""
        return jnp.split(active, [len(self.scale), 2 * len(self.scale)])

    @functools.cached_property
    def _first_guess(self) -> Array:
        """The last step's active set, which at the start is what the values touch."""
        (lower, upper, entries), (down, up) = self._parts(self.duals.active), self.room
        gradient = self.here.lagrangian_gradient
        lower, upper = lower | ((down == 0) & (gradient > 0)), upper | ((up == 0) & (gradient < 0))
        if self.system.is_equality.any():
            # Without multipliers the gradient does not show which bounds hold. So all that are
            # nearly touched are tried (Bertsekas, 1982), as at another solver's optimum.
            near = jnp.where(
                self.duals.are_known, -1.0, SMALL**2 * jnp.maximum(self.here.sizes, 1.0)
            )
            lower, upper = lower | (-down <= near), upper | (up <= near)
        if self.system.constraints:
            is_masked = (self.compliances == 0) & (self.here.functions == 0)
            is_violated = self.here.functions > self.rounding
            entries = (entries | self.system.is_equality | is_violated) & ~is_masked
        return jnp.concatenate([lower, upper & ~lower, entries])

    def _on(self, answer: Answer, wanted: Any) -> tuple[Penalized, Array]:
        """The KKT system of an active set; and the step of the unknowns that it holds."""
        (lower, upper, entries), (down, up) = self._parts(answer.active), self.room
        free, shift, dtype = ~lower & ~upper, self.shift(answer.damping), self.scale.dtype
        if not self.is_curved:
            shift += jnp.where(answer.is_scaled, lax.stop_gradient(self._scaling), 0.0)
        penalties = softness = jnp.zeros_like(self.multipliers)
        if self.system.constraints:
            ratio = jnp.where(self.duals.is_restoring, 1.0, stiffness(self.executor, dtype))
            penalties = jnp.where(entries, ratio * lax.stop_gradient(self.weights), 0.0)
            softness = (entries & self.duals.is_restoring).astype(dtype)
        # A pivot this heavy holds an unknown on its bound, and needs no copy of the Jacobians.
        held = jnp.clip(self.metric / self._eps**2, 1.0, self._eps * np.finfo(dtype).max)
        matrix, pivots = self.saddle.penalized(penalties), Shift(jnp.where(free, shift, held))
        factor = self.executor.factor(*lax.stop_gradient((matrix, pivots)), wanted)
        factor = factor._replace(ok=factor.ok & wanted)
        kkt = Penalized(
            self.quickly(self.here, factor.ok), penalties, free, factor, shift, softness, held
        )
        return kkt, jnp.where(lower, down, jnp.where(upper, up, 0.0))

    @property
    def _targets(self) -> Array:
        """A d, for the active entries. An inequality aims inside by its rounding, to be met."""
        if not self.system.constraints:
            return self.multipliers
        inside = jnp.where(self.system.is_equality, 0.0, lax.stop_gradient(self.rounding))
        return -(self.here.functions + inside)

    def _solve_on(self, old: _Search) -> tuple[Penalized, Solved]:
        """The step and the multipliers; and less the forces on bounds, and the entries after it."""
        kkt, pinned = self._on(old.answer, old.going)
        is_held, multipliers = ~holds_for_all(kkt.free), self.multipliers
        if not self.system.constraints:

            def descent(step: Array) -> Array:
                pull = if_any(old.going & is_held, lambda: (kkt @ (step, multipliers))[0], step)
                return -(self.here.gradient + pull)

            step = kkt.factor.solve(jnp.where(kkt.free, descent(pinned), 0.0))
            step = jnp.where(kkt.free, step, pinned)
            return kkt, Solved(step, multipliers, descent(step), multipliers, jnp.bool_(True))
        # The unknown is the change of the multipliers, which is small near a solution.
        rhs = (
            -self.here.lagrangian_gradient,
            self._targets + old.relief + kkt.softness * multipliers,
        )
        dropped = jnp.where(kkt.penalties > 0, 0.0, -multipliers)
        iterates = is_held | ~holds_for_all(kkt.penalties == 0)
        found = kkt.solve(rhs, self.rounding, iterates, (pinned, dropped))
        is_met = found.is_consistent | ~iterates | self.duals.is_restoring
        return kkt, found._replace(y=multipliers + found.y, is_consistent=is_met)

    def _wrongness(self, active: Array, found: Solved) -> Array:
        """How far each inactive constraint is violated, or an active one pulls, beyond rounding."""
        step, multipliers, forces, entries = found.x, found.y, -found.top, -found.bottom
        (down, up), unit = self.room, jnp.sqrt(jnp.where(self.metric > 0, self.metric, 1.0))
        violations, pushes = (
            [(down - step) * unit, (step - up) * unit],
            [forces / unit, -forces / unit],
        )
        if self.system.constraints:
            weight = jnp.sqrt(self.weights)
            violations.append((entries - self.rounding) * weight)
            pushes.append(jnp.where(self.system.is_equality, jnp.inf, multipliers / weight))
        blur = self._eps**0.5 * jnp.abs(step) + self._eps * self.here.sizes
        # At a degenerate vertex with values of zero, only the forces have any rounding.
        margin = jnp.max(blur * unit + self._eps * jnp.abs(self.here.gradient) / unit)
        return jnp.where(active, -jnp.concatenate(pushes), jnp.concatenate(violations)) - margin

    def _is_sound(self, kkt: Penalized, found: Solved) -> Array:
        ok = kkt.factor.ok & jnp.isfinite(jnp.sum(self.metric * found.x * found.x))
        if not self.system.constraints:
            return ok
        # A step may be so long that its rounding misses the constraints.
        reach = jnp.maximum(self.here.sizes, 1.0) / self._eps**0.5
        return ok & (found.is_consistent | holds_for_all(jnp.abs(found.x) <= reach))

    def _next_guess(self, old: _Search, found: Solved) -> _Search:
        """With the answer of this guess, and its wrong entries swapped."""
        last, wrongness = old.answer, self._wrongness(old.answer.active, found)
        swaps = wrongness > 0
        count = jnp.sum(swaps, dtype=np.float32)
        is_better = count <= _FEWER * old.fewest
        setbacks = jnp.where(is_better, 0, old.setbacks + 1)
        if self.is_curved or self._most_guesses_of_bounds > _PATIENCE:
            swaps &= (setbacks <= _PATIENCE) | (wrongness == wrongness.max())
        scales: Any = np.False_
        if not self.is_curved:
            # Early steps are long and poorly aimed, and a bound that they hit often holds a local
            # minimum. So one that would hit a bound is found again, with more care.
            scales = self.is_early & ~last.is_scaled & ~holds_for_all(~swaps | last.active)
        answer = last._replace(
            step=jnp.clip(found.x, *self.room),
            multipliers=found.y,
            active=last.active ^ (swaps & ~scales),
            is_solved=count == 0,
            is_scaled=last.is_scaled | scales,
        )
        fewest = jnp.where(is_better, count, old.fewest)
        return old._replace(answer=answer, fewest=fewest, setbacks=setbacks)

    def _relaxed(self, search: _Search, found: Solved) -> _Search:
        """Where the constraints cannot be met, aim for what can (Omojokun, 1989). Otherwise the
        multipliers would be as large as the penalties."""
        answer = search.answer
        relaxes = answer.is_solved & ~found.is_consistent & ~answer.is_relaxed
        answer = answer._replace(
            multipliers=self.system.excess(found.y),
            is_solved=answer.is_solved & ~relaxes,
            is_relaxed=answer.is_relaxed | relaxes,
            is_coupled=answer.is_coupled | ~holds_for_all(~self._parts(answer.active)[2]),
        )
        relief = jnp.where(relaxes, self.system.excess(-found.bottom), search.relief)
        return search._replace(answer=answer, relief=relief)

    def _shortened(self, search: _Search) -> _Search:
        """Too many wrong entries to swap one at a time: start again, for a shorter step."""
        answer = search.answer
        is_lost = (
            (2 * search.setbacks > _PATIENCE) & (search.fewest > _PATIENCE) & ~answer.is_solved
        )
        is_lost &= answer.is_coupled & (answer.damping < 1)
        afresh = search._replace(
            answer=answer._replace(
                active=self._first_guess, damping=jnp.maximum(STRIDE * answer.damping, SMALL)
            ),
            fewest=jnp.full_like(search.fewest, np.inf),
        )
        return choose(is_lost, afresh, search)

    def _attempt(self, old: _Search, keeps_factor: bool) -> _Search:
        kept, old = old.answer.factor, old._replace(answer=old.answer._replace(factor=None))
        last, (kkt, found) = old.answer, self._solve_on(old)
        ok, new = self._is_sound(kkt, found), self._next_guess(old, found)
        new = self._relaxed(new, found) if self.system.constraints else new
        new = self._shortened(new) if self.is_curved else new
        new = new._replace(answer=new.answer._replace(ok=ok))

        # A failed pivot shows negative curvature, and more damping corrects the inertia, as in
        # Wächter and Biegler (2006), algorithm IC. Tiny damping grows in longer strides.
        more = jnp.maximum(STRIDE * last.damping, jnp.maximum(last.damping, TINY_DAMPING) ** 0.75)
        failed = last._replace(damping=jnp.where(last.is_coupled, more, last.damping), ok=ok)
        new = choose(ok & old.going, new, old._replace(answer=choose(old.going, failed, last)))
        if keeps_factor:
            factor = choose(old.going, kkt.factor.data, kept)
            new = new._replace(answer=new.answer._replace(factor=factor))
        most = jnp.where(new.answer.is_coupled, _MOST_GUESSES, self._most_guesses_of_bounds)
        going = ~new.answer.is_solved & (ok | last.is_coupled) & (old.guesses + 1 < most)
        return new._replace(guesses=old.guesses + 1, going=old.going & going)

    def solve(self, damping: Array, wanted: Array, keeps_factor: bool) -> Answer:
        """With at least this damping. A member that is not `wanted` gets no step."""
        active, multipliers, no = self._first_guess, self.multipliers, jnp.bool_(False)
        is_coupled = jnp.bool_(self.system.has_energy)
        if self.system.constraints:
            is_idle = ~self._parts(active)[2] & (multipliers == 0)
            is_coupled |= self.duals.is_restoring | ~holds_for_all(is_idle)
            if self.system.has_energy:
                # With no multipliers, a linear energy has no curvature at all. Damping of one gives
                # their least-squares estimate (Nocedal and Wright, 2006, 18.21).
                is_estimate = ~self.duals.are_known & ~holds_for_all(is_idle)
                damping = jnp.maximum(damping, is_estimate.astype(damping.dtype))
        # Cached results must be made outside the loop.
        _ = (
            self.room,
            self.metric,
            self._scaling,
            self.system.constraints and (self.weights, self.rounding),
        )
        zeros, count = jnp.zeros_like(self.scale), jnp.int32(0)
        nothing = Answer(zeros, multipliers, active, damping, no, no, no, is_coupled, no, None)
        if keeps_factor:
            shapes = jax.eval_shape(lambda: self._on(nothing, wanted)[0].factor.data)
            nothing = nothing._replace(
                factor=jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
            )
        start = _Search(nothing, 0 * multipliers, np.float32(np.inf), count, count, wanted)  # type: ignore[arg-type]
        attempt = functools.partial(self._attempt, keeps_factor=keeps_factor)
        found = lax.while_loop(
            lambda s: any_member(s.going), attempt, vary_like(start, zeros)
        ).answer
        return found._replace(is_solved=found.is_solved & ~found.is_scaled)

    def with_derivatives(self, answer: Answer) -> Answer:
        """The answer to a copy of this subproblem that had none, on the same active set."""
        kkt, pinned = self._on(answer, answer.ok)
        frozen, kkt = (
            dataclasses.replace(kkt, saddle=x)
            for x in (lax.stop_gradient(self.saddle), self.saddle)
        )
        marks = kkt.free, kkt.penalties > 0

        def only_unknown(pair: tuple[Array, Array]) -> Any:
            return tuple(jnp.where(mark, x, 0.0) for mark, x in zip(marks, pair, strict=True))

        known = only_unknown((answer.step, answer.multipliers))
        found = pinned + known[0], known[1]
        top, bottom = kkt @ found
        misfit = only_unknown((-self.here.gradient - top, self._targets - bottom))
        change = symmetric_solve(
            lambda pair: only_unknown(kkt @ only_unknown(pair)),
            jax.tree.map(lambda x: x - lax.stop_gradient(x), misfit),
            lambda pair: frozen.solve_exactly(only_unknown(pair)),
        )
        step = answer.step + (pinned - lax.stop_gradient(pinned)) + change[0]
        return answer._replace(step=step, multipliers=answer.multipliers + change[1])
