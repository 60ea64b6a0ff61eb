"""The loop of every solver, with and without constraints.

Each pass proposes a step, linearises where it leads, and judges it. That one linearisation gives
the cost that judges the step, and the model for the next. So that it is compiled only once, a pass
that only needs a linearisation takes no step:

| A pass takes no step | because |
|---|---|
| at the start, and where restoration begins or ends | the state has not `started` |
| after going back, a new model, or Jacobians that were not kept | the point is not `known` |
| before the first step that has active constraints | it only estimates their multipliers |
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from ..batching import any_member, choose, holds_for_all, if_any, vary_like
from ..graph import Values
from ..linear import Executor, is_kernel, on_platform, on_platform_lazily, refined
from ..system import Box, System
from ._advance import begun, decide, ends_early, next_state, wants_every_digit
from ._judge import Trial
from ._options import Solver, step_limit
from ._point import Model, Point, are_found_again, are_mostly_sparse, linearized, moved
from ._propose import FACTOR, KEPT, Step, constrained_step, least_squares_step, subproblem_at
from ._region import Proposal
from ._state import RUNNING, Chord, Outcome, State, WarmStart, first_state

_FEW_STEPS = 4
_SLOW = 0.2  # a decrease by less than this share of the cost


def _once(flags: Any) -> Any:
    """XLA would work them out again in the kernel of every array that they choose."""
    leaves, structure = jax.tree.flatten(flags)
    dtype = np.result_type(np.float32, *(x.dtype for x in leaves))
    # On explicit mesh axes, `vmap` cannot stack a constant beside a sharded batch.
    packed = lax.optimization_barrier(jnp.concatenate([x.astype(dtype)[None] for x in leaves]))
    pairs = zip(leaves, packed, strict=True)
    return jax.tree.unflatten(structure, (y.astype(x.dtype) for x, y in pairs))


def _model_of(system: System, state: State) -> Model | None:
    return state.duals.model if system.constraints or system.has_energy else None


@dataclasses.dataclass(frozen=True)
class _Loop:
    solver: Solver
    system: System
    executor: Executor
    box: Box | None

    def one_pass(
        self, state: State, here: Point, known: Array, running: Array
    ) -> tuple[State, Point, Array]:
        """`known` says whether `here` is the linearisation at the state's values."""
        # 1. Propose a step, unless the last pass left one.
        is_ready, has_chord = running & known & state.started, self._has_chords(here)
        step = self._propose(state, here, is_ready & ~state.chord.exists, has_chord)
        step = self._with_chord(step, state.chord) if has_chord else step
        estimates = is_ready & self._only_estimates(state, step)
        steps = is_ready & ~estimates

        # 2. Linearise where it leads.
        model = self._model_after(state, step, steps, estimates)
        taken = jnp.where(steps, step.proposal.step, 0.0)
        values = moved(self.system, self.box, state.values, taken)
        there = linearized(self.system, self.box, values, model)

        # 3. Keep it or not, adapt the trust region, and test for the end.
        trial = self._trial(state, step, here, there, model)
        decision = _once(decide(self.solver, trial))
        stepped = next_state(self.solver, trial, decision)
        goes_on = stepped.goes_on
        if has_chord:
            wanted = steps & ~state.chord.exists & decision.improved & goes_on
            stepped = stepped._replace(chord=self._chord(trial, wanted))

        # 4. Hand on the state, and the linearisation at its values.
        waiting = choose(
            state.started, state, begun(self.solver, self.system, self.box, state, there)
        )
        if self.system.constraints and step.answer is not None:
            duals = state.duals._replace(
                multipliers=there.multipliers, are_known=jnp.bool_(True), active=step.answer.active
            )
            waiting = waiting._replace(duals=choose(estimates, duals, state.duals))
        stays = steps & ~decision.improved & ~decision.goes_uphill
        # This only shows XLA that all reads of `here` come first, so that it makes no copy.
        stays &= goes_on & ~stepped.chord.exists
        is_outdated = decision.goes_back
        if self.system.constraints:
            is_outdated |= state.duals.is_restoring & ~decision.improved
        stays, steps = _once((stays, steps))
        state, known = choose(steps, stepped, waiting), ~(steps & is_outdated)
        copies_cheaply = not is_kernel(self.executor) and not are_mostly_sparse(here.jacobians)
        if are_found_again(self.system, here.jacobians) and not copies_cheaply:
            return state, there, known & ~stays
        return state, choose(stays, here, there), known

    def _propose(self, state: State, here: Point, wanted: Array, keeps_factor: bool) -> Step:
        if self.box is None:
            return least_squares_step(self.system, self.executor, state, here, wanted)
        problem = subproblem_at(self.system, self.executor, self.box, state, here)
        return constrained_step(problem, state, wanted, keeps_factor)

    def _only_estimates(self, state: State, step: Step) -> Any:
        """The first step's model needs the curvature that the multipliers give the constraints."""
        if not self.system.constraints or step.answer is None:
            return np.False_
        is_sound = step.answer.ok & step.answer.is_solved & ~step.answer.is_relaxed
        return ~state.duals.are_known & is_sound & ~holds_for_all(step.answer.multipliers == 0)

    def _model_after(self, state: State, step: Step, steps: Any, estimates: Any) -> Model | None:
        if step.merit is None:
            return None
        problem, old = step.merit.problem, state.duals.model
        between = step.merit.multipliers_after(jnp.where(steps, step.share, estimates))
        # Forces that energies or constraints exert keep errors from vanishing, and then their own
        # curvature matters. A slow decrease shows that (Fletcher and Xu, 1987).
        is_slow = step.is_coupled & (step.proposal.decrease < _SLOW * problem.here.level)
        return old._replace(
            multipliers=jnp.where(steps | estimates, between, old.multipliers),
            with_curvature=jnp.where(steps, is_slow | self.system.has_energy, old.with_curvature),
        )

    def _trial(
        self, state: State, step: Step, here: Point, there: Point, model: Model | None
    ) -> Trial:
        context = self.solver.tolerance, self.system, self.box
        return Trial(*context, state, step, here, there, model, self.executor)

    # The last step reuses the factor at hand: the chord method (Kelley, 2003, chapter 2).

    def _has_chords(self, here: Point) -> bool:
        # With wide rows, a factor that outlives the next linearisation adds much to the memory, and
        # off the kernel, a second substitution takes long to compile.
        is_cheap = not are_mostly_sparse(here.jacobians) and not self.executor.avoids_waits
        may_be_idle = not self.system.has_energy and not self.system.is_equality.any()
        return is_cheap and may_be_idle and not wants_every_digit(self.solver)

    def _chord(self, trial: Trial, wanted: Array) -> Chord:
        step, gradient = trial.step, trial.there.gradient
        wanted &= trial.may_be_the_last & jnp.isfinite(trial.proposal.full_decrease)
        matrix = trial.here.saddle(self.system).matrix
        if step.answer is not None:
            wanted &= holds_for_all(~step.answer.active) & step.answer.is_solved & ~step.is_coupled
            matrix = trial.here.saddle(self.system).penalized(0 * step.answer.multipliers)
        found = if_any(
            wanted, lambda: self.executor.substitute(matrix, step.factor, -gradient), gradient
        )
        decrease = -0.5 * jnp.sum(gradient * found)
        if self.box is not None:
            down, up = self.box.room(trial.there.values)
            wanted &= holds_for_all((down <= found) & (found <= up))
        if self.system.constraints:
            wanted &= holds_for_all(trial.there.functions <= 0)
        return Chord(found, decrease, wanted & (decrease <= trial.goal_there))

    def _with_chord(self, step: Step, chord: Chord) -> Step:
        length = jnp.ones_like(chord.decrease)  # it means nothing, and changes no damping
        yes, no = jnp.bool_(True), jnp.bool_(False)
        own = Proposal(chord.step, chord.decrease, chord.decrease, yes, no, length, 0 * length)
        answer = step.answer and step.answer._replace(
            is_solved=step.answer.is_solved | chord.exists
        )
        return dataclasses.replace(
            step, proposal=choose(chord.exists, own, step.proposal), answer=answer
        )

    def unrolled_pass(self, state: State, going: Array) -> tuple[State, Array]:
        """It linearises afresh, so that a backward pass need keep only the values of each step."""
        values = state.values if self.box is None else self.box.clipped(state.values)
        here = linearized(self.system, self.box, values, _model_of(self.system, state))
        running = state.outcome._replace(status=np.int32(RUNNING))
        first = begun(self.solver, self.system, self.box, state._replace(outcome=running), here)
        going &= state.started | checkpoint_name(first.outcome.status == RUNNING, KEPT)
        state = choose(state.started, state, first)
        state = state._replace(scale=state.scale_at(here))

        # What only decides has no derivative.
        system, box, still, at = lax.stop_gradient((self.system, self.box, state, here))
        frozen = _Loop(self.solver, system, self.executor, box)
        if self.box is None:
            step = least_squares_step(self.system, self.executor, state, here, None)
            taken, duals = step.proposal.step, None
            step = Step(lax.stop_gradient(step.proposal))
        else:
            step = frozen._propose(still, at, jnp.bool_(True), keeps_factor=False)
            problem = subproblem_at(self.system, self.executor, self.box, state, here)
            taken, duals = step.with_derivatives(problem, state)
        values = moved(self.system, self.box, state.values, taken)
        model = frozen._model_after(still, step, np.True_, np.False_)
        there = linearized(system, box, lax.stop_gradient(values), model)
        if model is not None:
            model, there = model._replace(multipliers=duals), there._replace(multipliers=duals)

        trial = frozen._trial(state, step, at, there._replace(values=values), model)
        # The backward pass keeps these few flags, and so need not judge the step again.
        decision = checkpoint_name(decide(self.solver, trial), KEPT)
        new = next_state(self.solver, trial, decision)
        # The next pass adds its own diagonal. Then little of `there` is needed but its cost.
        new = new._replace(scale=jnp.where(decision.improved, 0.5, 1.0) * state.scale)
        return choose(going, new, state), going & ~ends_early(self.solver, trial, decision, new)


def _box_of(system: System, dtype: Any) -> Box | None:
    return None if system.is_least_squares else system.box(dtype)


def without_executors(system: System) -> System:
    return dataclasses.replace(system, executors=())


class AtHand(NamedTuple):
    """The linearisation that one pass hands to the next."""

    point: Point
    is_known: Any  # whether it is at the state's values


def nothing_at_hand(system: System, state: State) -> AtHand:
    box = _box_of(system, state.scale.dtype)
    shapes = jax.eval_shape(linearized, system, box, state.values, _model_of(system, state))
    return AtHand(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes), jnp.bool_(False))


def _resume_on(solver: Solver, executor: Executor, operands: Any) -> tuple[State, AtHand]:
    system, state, at_hand, until = operands
    dtype = state.scale.dtype
    loop = _Loop(solver, system, refined(executor, system.layout, dtype), _box_of(system, dtype))

    def is_running(state: State) -> Array:
        return ~state.started | (state.goes_on & (state.outcome.iteration < until))

    def one_pass(carry: tuple[State, AtHand]) -> tuple[State, AtHand]:
        state, point, is_known = loop.one_pass(carry[0], *carry[1], is_running(carry[0]))
        return state, AtHand(point, is_known)

    first = vary_like((state, at_hand or nothing_at_hand(system, state)), state)
    return lax.while_loop(lambda carry: any_member(is_running(carry[0])), one_pass, first)


def resume(
    solver: Solver, system: System, state: State, at_hand: AtHand, until: Any
) -> tuple[State, AtHand]:
    """Step until the solve ends, or its iteration count reaches `until`."""
    operands = without_executors(system), state, at_hand, until
    return on_platform_lazily(system.executors, functools.partial(_resume_on, solver), operands)


def _from_the_start(
    solver: Solver, system: System, start: Values, warm: WarmStart, until: Any
) -> Any:
    """The operands of `_resume_on`."""
    state = vary_like(first_state(solver, system, start, warm), start)
    until = np.int32(step_limit(solver)) if until is None else until
    return without_executors(system), state, None, until


def _outcome_on(solver: Solver, executor: Executor, operands: Any) -> Outcome:
    return _resume_on(solver, executor, operands)[0].outcome


def search_on(solver: Solver, executor: Executor, system: System, start: Values) -> Outcome:
    """A whole solve, for a caller that has chosen the executor."""
    return _outcome_on(solver, executor, _from_the_start(solver, system, start, WarmStart(), None))


def search(
    solver: Solver, system: System, start: Values, warm: WarmStart, until: Any = None
) -> Outcome:
    """`resume` from the start, and by default up to the solver's limit."""
    operands = _from_the_start(solver, system, start, warm, until)
    return on_platform_lazily(system.executors, functools.partial(_outcome_on, solver), operands)


def unroll(solver: Solver, system: System, state: State) -> State:
    """Take every step, in a form that JAX can differentiate."""

    def run(executor: Executor) -> State:
        loop = _Loop(solver, bare, executor, _box_of(bare, state.scale.dtype))
        # The factors of a few steps take no more memory than finding one of them again.
        names = [KEPT, FACTOR] if is_few else [KEPT]
        policy = jax.checkpoint_policies.save_only_these_names(*names)
        body = jax.checkpoint(lambda old, _: (loop.unrolled_pass(*old), None), policy=policy)
        start = vary_like((state, jnp.bool_(True)), state.values)
        # A loop spends a third of a device's launches on keeping and fetching its arrays. It also
        # finds each step's derivative over its start, which of two steps is mostly half wasted.
        if (is_few and executor.avoids_waits) or (steps == 2 and system.kernel):
            return functools.reduce(lambda old, _: body(old, _)[0], [None] * steps, start)[0]
        return lax.scan(body, start, length=steps)[0][0]

    bare, steps = without_executors(system), step_limit(solver)
    is_few = steps <= _FEW_STEPS
    return on_platform(system.executors, run)
