"""What one step shows: whether to keep it, and whether the solve is over.

A small decrease alone proves nothing, since damping or a singularity can make any step short. So
convergence also needs a test of first-order optimality (Gill, Murray and Wright, 1981, §8.2.3):
the undamped model promises little, or the gradient is small.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..batching import choose, holds_for_all, if_any
from ..graph import one_row
from ..groups import is_manifold, parts
from ..rows import entry_sums, squared
from ..system import Box, System
from ._constants import NEGLIGIBLE_DAMPING, ROUNDINGS, SMALL, TINY_DAMPING, WELL_PREDICTED
from ._point import Model, Point, gain_alone
from ._propose import Step
from ._region import Proposal
from ._state import State

# Shares of the cost that may be left at a stationary point: as the undamped model's promise; as the
# slope of an unknown too stiff to gain anything alone; and as the slope that a step leaves.
_LITTLE_LEFT, _STIFF_SLOPE, _HELD_BACK = 1e-5, 0.1, 0.02
# A column this many times heavier than at the start may be a singularity's, so its weight is not
# taken as an excuse for a gradient, or for a cost.
_SUSPECT_GROWTH, _WILD_GROWTH = 16.0, 1e8
_FADED = 0.1  # what is left of a column's weight when its unknown has been thrown onto a plateau
_SAME_SHAPE = 3.0  # the factor within which weights must stay, for an uphill step to be safe
_WORTH_GOING_UPHILL = 1e-4  # the share of the cost that an uphill step must have promised


def projected(box: Box | None, at: Point, gradient: Array) -> Array:
    """Without the part that the bounds take up."""
    return gradient if box is None else jnp.where(box.holds(at.values, gradient), 0.0, gradient)


@dataclasses.dataclass(frozen=True)
class Trial:
    """A step from `here` that led to `there`. With constraints, decreases are of the merit."""

    tolerance: float
    system: System
    box: Box | None
    state: State
    step: Step
    here: Point
    there: Point
    model: Model | None  # of `there`
    epsilon: float  # the factor's rounding

    @property
    def proposal(self) -> Proposal:
        return self.step.proposal

    @property
    def _eps(self) -> float:
        return float(jnp.finfo(self.here.cost.dtype).eps)

    @functools.cached_property
    def gradient(self) -> Array:
        """Here: of the Lagrangian, and projected."""
        merit = self.step.merit
        return projected(
            self.box, self.here, self.here.gradient if merit is None else merit.gradient
        )

    @functools.cached_property
    def decrease(self) -> Array:
        if self.step.merit is None:
            return self.here.cost - self.there.cost
        return self.step.merit.decrease(self.there, self.step.share)

    @functools.cached_property
    def gain(self) -> Array:
        """The actual decrease over the predicted one."""
        known = self.is_usable & (self.proposal.decrease != 0)
        return jnp.where(known, self.decrease / jnp.where(known, self.proposal.decrease, 1.0), 1.0)

    # What rounding hides.

    def _tamed(self, growth: float) -> Array:
        """The diagonal, but no more than this multiple of the first one."""
        first, diagonal = self.state.origin.diagonal, self.here.diagonal
        return jnp.where(first > 0, jnp.minimum(diagonal, growth * first), diagonal)

    @functools.cached_property
    def noise(self) -> Array:
        """About the cost that rounding the values to their precision would add."""
        origin = self.state.origin
        # A value that heads for exactly zero would otherwise be refined until it underflows.
        ulp = self._eps * jnp.maximum(self.here.sizes, self._eps * jnp.minimum(origin.sizes, 1.0))
        full, tamed = (
            0.5 * jnp.sum(d * ulp * ulp) for d in (self.here.diagonal, self._tamed(_WILD_GROWTH))
        )
        noise = jnp.minimum(full, jnp.maximum(tamed, self._eps * origin.level))
        if self.step.merit is None:
            return noise
        return jnp.where(self.step.is_coupled, full + self.step.merit.noise, noise)

    def _scatter(self, cost: Array) -> Array:
        """How far the cost moves when each error is rounded, up or down at random."""
        entries = self.system.layout.total(sum(e.size for e in jax.tree.leaves(self.here.errors)))
        return 2 * jnp.sqrt(self.noise / max(entries, 1)) * jnp.sqrt(cost) if entries else 0 * cost

    @functools.cached_property
    def resolution(self) -> Array:
        """The least decrease that the precision can show."""
        return 4 * self._eps * self.here.level + self.noise + self._scatter(self.here.level)

    @functools.cached_property
    def goal(self) -> Array:
        """A decrease that is too small to go on for."""
        return jnp.maximum(self.tolerance * self.here.level + self.noise, self.resolution)

    # Whether to keep the step.

    @functools.cached_property
    def is_usable(self) -> Array:
        finite = self.there.cost if self.step.merit is None else self.decrease
        return self.proposal.ok & jnp.isfinite(finite)

    @functools.cached_property
    def _is_array(self) -> Array:
        return self.system.array_unknowns(self.here.values)

    @functools.cached_property
    def _sizes(self) -> Array:
        """How far each value could plausibly move."""
        return jnp.maximum(self.here.sizes, jnp.where(self._is_array, self.state.origin.sizes, 1.0))

    @functools.cached_property
    def _has_arrays(self) -> bool:
        return not all(map(is_manifold, parts(one_row(self.here.values))))

    @property
    def is_new_best(self) -> Array:
        """Whether it is lower than the best point, by a step that can be trusted."""
        best, lower, merit = self.state.outcome.cost, self.there.cost, self.step.merit
        if merit is None:
            return (lower < best) & ~self._is_reckless
        penalty = (self.here.cost - self.there.cost) - self.decrease
        height = jnp.where(self.state.watchdog.length > 0, self.here.cost - best, 0.0)
        return jnp.where(
            self.step.is_coupled,
            self.decrease >= height - self.resolution - merit.penalty * merit.noise,
            (lower + penalty < best) & ~self._is_reckless,
        )

    @property
    def _is_reckless(self) -> Any:
        """Two leaps of plain arrays, which may well land lower, but in a worse basin.

        One is to where the cost hardly depends on a parameter any more: parameter evaporation
        (Transtrum and Sethna, 2012). The other is longer than the values, and not well predicted,
        as when a singularity throws a joint through many turns. Moré (1978) likewise starts from a
        region in proportion to the values.
        """
        if not self._has_arrays:
            return np.False_
        sizes = self.here.sizes
        leapt = self._is_array & (sizes > 0) & (jnp.abs(self.proposal.step) > sizes)
        faded = self.there.diagonal < _FADED * self.here.diagonal
        evaporates = ~holds_for_all(~(leapt & faded)) & (self.there.cost > self.goal)
        return evaporates | (self._is_longer_than_the_values & (self.gain < WELL_PREDICTED))

    @functools.cached_property
    def _is_longer_than_the_values(self) -> Any:
        """In the norm of the diagonal, and for plain arrays alone."""
        if not self._has_arrays:
            return np.False_
        step = jnp.where(self._is_array, self.proposal.step, 0.0)
        length, size = (jnp.sum(self.here.diagonal * x * x) for x in (step, self._sizes))
        return (length > size) & (size > 0)

    @property
    def is_safe_uphill(self) -> Array:
        """Whether to go on from `there`, though it is worse.

        Turning a long chain overshoots its positions, which the next step mends. A curve's
        parameters can instead leave their basin for good, and then their weights change.
        """
        a, b = self.here.diagonal, self.there.diagonal
        same_shape = ~self._is_array | ((a <= _SAME_SHAPE * b) & (b <= _SAME_SHAPE * a))
        promising = (
            self.proposal.decrease > _WORTH_GOING_UPHILL * self.here.level + 100 * self.noise
        )
        is_sound = holds_for_all(same_shape & jnp.isfinite(self.there.gradient))
        return self.is_usable & is_sound & promising & ~self._is_longer_than_the_values

    @functools.cached_property
    def is_below_rounding(self) -> Array:
        """The cost cannot tell whether the step helped, though the values still lack digits."""
        cost = self.here.level
        blur = ROUNDINGS * (self._eps * cost + jnp.sqrt(self.noise) * jnp.sqrt(cost) + self.noise)
        unseen = (jnp.abs(self.proposal.decrease) <= blur) & (self.decrease >= -blur)
        return self.is_usable & self._is_flat & unseen

    # Whether to stop.

    @functools.cached_property
    def _is_negligible(self) -> Any:
        """MINPACK's test of the step's length, for an energy may have no `level` at its minimum."""
        if self.step.merit is None:
            return np.False_
        within = self.tolerance * jnp.minimum(self._sizes, 1.0) + self._eps * self.here.sizes
        diagonal, step = self.step.merit.problem.metric, self.step.merit.answer.step
        length, limit = (jnp.sum(diagonal * x * x) for x in (step, within))
        return self.step.is_coupled & (length <= limit)

    def has_settled(self, accepted: Array) -> Array:
        """The step gained next to nothing, or was rejected and had promised next to nothing."""
        small = jnp.where(accepted, jnp.abs(self.decrease), self.proposal.decrease) <= self.goal
        if self.step.merit is not None:
            promise = self.step.merit.promise
            small = choose(
                self.step.is_coupled, self._is_negligible | (promise <= self.goal), small
            )
        if self.step.answer is not None:
            small &= self.step.answer.is_solved
        if self.step.merit is not None and self.system.constraints:
            small &= ~self.step.merit.is_stale
        # A short step that the model predicted well only shows that the region is too small.
        well_predicted = accepted & (self.gain > WELL_PREDICTED) & ~self.state.after_rejection
        if self.step.merit is not None:  # Damping that a failed pivot forced could not be less.
            well_predicted &= (
                self.step.merit.answer.damping <= self.state.region.damping + TINY_DAMPING
            )
        return self.proposal.ok & small & ~(self.proposal.restrained & well_predicted)

    @property
    def is_dead_end(self) -> Array:
        """A shorter step could not show in the cost."""
        return self.proposal.ok & (self.proposal.decrease <= self.resolution)

    @functools.cached_property
    def is_stationary(self) -> Array:
        is_shown = self._model_promises_little | (self._is_flat & self._has_gentle_slopes)
        if self.step.merit is None:
            return is_shown
        left = gain_alone(self.gradient, self.here.diagonal).sum()
        return is_shown | (self.step.is_coupled & (left <= ROUNDINGS**2 * self.noise))

    @property
    def _model_promises_little(self) -> Array:
        cost, promise = self.here.level, self.proposal.full_decrease
        little = (
            max(4 * self.tolerance, _LITTLE_LEFT) * cost + 100 * self.noise + self._scatter(cost)
        )
        # Next to a singularity the weights are so large that even the least damping, or the
        # factor's rounding, holds back a real force, and so keeps the promise small.
        least = jnp.maximum(self.state.region.floor, max(NEGLIGIBLE_DAMPING, 4 * self.epsilon))
        held_back = least * self.here.diagonal * jnp.abs(self.proposal.step)
        is_free = holds_for_all(held_back * self._sizes <= _HELD_BACK * cost)
        is_spent = (promise <= little) & (is_free | self._is_all_rounding)
        return is_spent | (self._is_negligible & jnp.isfinite(promise))

    @property
    def _is_all_rounding(self) -> Array:
        """Row by row, since a singularity's rounding does not excuse the other rows' errors."""

        def unexplained() -> Array:
            ulp, total = ROUNDINGS * self._eps * self.here.sizes.max(), 0 * cost
            here = self.here
            for e, j, known in zip(here.errors, here.jacobians, here.steepness, strict=True):
                if e is not None and j is not None:
                    slopes = entry_sums(squared(j)) if known is None else known
                    total += jnp.sum(e * e, where=e * e > ulp * ulp * slopes)
            return self.system.layout.total(total)

        cost = self.here.level
        is_small = cost <= ROUNDINGS * self.noise
        # What is unexplained must be far below the start's rounding, or a trifle of what is left.
        excused = jnp.clip(self._eps**1.5 * self.state.origin.level, SMALL * cost, cost)
        return is_small & (if_any(is_small, unexplained, self.here) <= excused)

    @functools.cached_property
    def _is_flat(self) -> Array:
        """The gradient is small against the columns' weights, as they are or lately were."""
        first = jnp.where(self.here.diagonal > 0, self.state.origin.diagonal, 0.0)
        left = jnp.sum(gain_alone(self.gradient, jnp.maximum(self.state.scale, first)))
        return left <= max(100 * self.tolerance, SMALL) * self.here.level + 100 * self.noise

    @property
    def _has_gentle_slopes(self) -> Array:
        """It is small against the values too, where a singularity's weights have no say."""
        slope, cost = jnp.abs(self.gradient) * self._sizes, self.here.level
        gain = gain_alone(self.gradient, self._tamed(_SUSPECT_GROWTH))
        gentle = slope <= max(SMALL, 30 * self._eps**0.5, self.tolerance**0.5) * cost
        stiff = (gain <= self.goal) & (slope <= _STIFF_SLOPE * cost)
        return holds_for_all(gentle | stiff)

    @property
    def may_be_the_last(self) -> Array:
        """Whether to ask the factor that is at hand for one more step, before making another.

        Its prediction can be trusted if no column has lost much weight. And it cannot be small
        unless the gradient is, which is free to check.
        """
        held_up = self.there.diagonal >= 0.5 * self.here.diagonal
        is_spent = gain_alone(self.there.gradient, self.there.diagonal) <= self.goal_there
        return holds_for_all(held_up & is_spent) & ~self.proposal.restrained

    @property
    def goal_there(self) -> Array:
        cost = self.there.level
        return max(self.tolerance, 4 * self._eps) * cost + self.noise + self._scatter(cost)
