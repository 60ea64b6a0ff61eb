"""From the verdict on one step to the loop's next state."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..batching import choose
from ._judge import FULL_PRECISION, Origin, Point, Trial, holds_for_all
from ._options import Solver, Unrolled
from ._rules import Region, rule_of
from ._solution import Status
from ._state import RUNNING, Climb, Outcome, State

_LONGEST_CLIMB = 3  # steps uphill, before going back to the best point
_MEMORY = 0.5  # the share of a column's old weight that the damping still counts, each step


class Decision(NamedTuple):
    improved: Array  # the step is the new best
    climbs: Array  # it is worse, and the next one starts from it anyway
    retreats: Array  # a climb has failed, and the next step starts from the best point
    gain: Array
    settled: Array  # the decrease is too small to go on for


def wants_every_digit(solver: Solver) -> bool:
    return solver.tolerance <= FULL_PRECISION or isinstance(solver.derivative, Unrolled)


def decide(solver: Solver, state: State, trial: Trial) -> Decision:
    rule, at_best = rule_of(solver), state.climb.length == 0
    improved = trial.is_usable
    if rule.rejects_steps:
        improved &= trial.there.cost < state.outcome.cost
        improved &= ~trial.strands_a_parameter & ~trial.is_a_lucky_leap
    gain, settled = trial.gain, at_best & trial.has_settled(improved)

    if wants_every_digit(solver):
        # The cost is flat to rounding while the values still lack half their digits. From there
        # on, follow the model for as long as its steps keep shrinking.
        blind, predicted = at_best & trial.is_below_rounding, trial.proposal.decrease
        stuck = (predicted <= trial.noise) | (
            (predicted >= state.predicted) & ~state.after_rejection
        )
        improved, gain, settled = (
            improved | blind,
            jnp.where(blind, 0.5, gain),
            jnp.where(blind, stuck, settled),
        )

    climbs = jnp.bool_(False)
    if rule.goes_uphill and not isinstance(solver.derivative, Unrolled):
        allowed = (state.climb.length < _LONGEST_CLIMB) & (state.climb.pause == 0)
        climbs = ~improved & allowed & trial.is_safe_uphill
    return Decision(improved, climbs, ~at_best & ~improved & ~climbs, gain, settled)


def _status(solver: Solver, trial: Trial, decision: Decision, releases: Array) -> Array:
    """Later reasons overrule earlier ones."""
    cannot_reject = not rule_of(solver).rejects_steps
    no_step_helps = decision.settled & ~decision.improved & trial.is_dead_end & ~releases
    exact = decision.improved & (trial.there.cost == 0)
    status = jnp.int32(RUNNING)
    for condition, outcome in (
        (no_step_helps, Status.STALLED),
        ((decision.settled & trial.is_stationary) | exact, Status.CONVERGED),
        (~trial.is_usable & cannot_reject, Status.NON_FINITE),
        (~trial.proposal.ok & cannot_reject, Status.SINGULAR),
        (~holds_for_all(jnp.isfinite(trial.here.gradient)), Status.NON_FINITE),
    ):
        status = jnp.where(condition, np.int32(outcome), status)
    return status


def _outcome(solver: Solver, old: Outcome, there: Point, improved: Array, status: Array) -> Outcome:
    def after(before: Array) -> Array:
        # A kept step can be uphill only by rounding, except for Gauss-Newton.
        cost = jnp.minimum(there.cost, before) if rule_of(solver).rejects_steps else there.cost
        return jnp.where(improved, lax.stop_gradient(cost), before)

    cost, iteration = after(old.cost), old.iteration + 1
    # Each entry follows from the last, since XLA may round two copies of a cost differently.
    is_next = np.arange(len(old.history), dtype=np.int32) == iteration
    history = jnp.where(is_next, after(jnp.roll(old.history, 1)), old.history)
    accepted = old.accepted + improved.astype(np.int32)
    return Outcome(
        choose(improved, there.values, old.values), cost, iteration, accepted, status, history
    )


def _climb(old: Climb, decision: Decision, after_rejection: Region) -> Climb:
    """Each failed climb makes the next one wait longer."""
    failures = old.failures + decision.retreats.astype(np.int32)
    pause = jnp.where(decision.improved, old.pause, jnp.maximum(old.pause - 1, 0))
    return Climb(
        jnp.where(decision.climbs, old.length + 1, 0),
        choose(old.length == 0, after_rejection, old.region),
        jnp.where(decision.retreats, 2 * failures, pause),
        failures,
    )


def next_state(
    solver: Solver, state: State, trial: Trial, decision: Decision, there: Point, epsilon: float
) -> State:
    """`there` is the trial's, with derivatives where the steps are unrolled."""
    proposal = trial.proposal
    adapted = rule_of(solver, trial.has_points).adapt(
        state.region, proposal, decision.gain, decision.improved, epsilon
    )
    # An undamped step says nothing of the right damping, and neither does a step on a climb.
    adapted = choose(state.release & proposal.ok, state.region, adapted)
    climb = _climb(state.climb, decision, adapted)
    region = choose(decision.climbs, state.region, choose(decision.retreats, climb.region, adapted))

    was_released = state.was_released | (state.release & proposal.ok)
    was_released &= ~(decision.improved & (state.outcome.cost - trial.there.cost > trial.goal))
    unproven = decision.settled & ~trial.is_stationary & jnp.isinf(proposal.full_decrease)
    release = (unproven & ~was_released) | (state.release & (decision.climbs | ~proposal.ok))

    status = _status(solver, trial, decision, release)
    outcome = _outcome(solver, state.outcome, there, decision.improved, status)
    remembered = jnp.maximum(_MEMORY * state.scale, trial.there.diagonal)
    return state._replace(
        outcome=outcome,
        values=choose(decision.climbs, there.values, outcome.values),
        region=region._replace(floor=adapted.floor),
        scale=jnp.where(decision.improved, remembered, state.scale),
        climb=climb,
        predicted=proposal.decrease,
        after_rejection=~decision.improved,
        release=release,
        was_released=was_released,
    )


def begun(state: State, point: Point) -> State:
    """The state once the start's cost is known."""
    cost, diagonal, sizes = lax.stop_gradient((point.cost, point.diagonal, point.sizes))
    status = jnp.where(jnp.isfinite(cost), state.outcome.status, np.int32(Status.NON_FINITE))
    history = jnp.where(np.arange(len(state.outcome.history)) == 0, cost, state.outcome.history)
    outcome = state.outcome._replace(cost=cost, status=status, history=history)
    return state._replace(
        outcome=outcome,
        origin=Origin(cost, diagonal, sizes),
        scale=diagonal,
        started=jnp.bool_(True),
    )
