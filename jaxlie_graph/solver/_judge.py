"""What one step shows: whether to keep it, and whether the solve is over.

A small decrease alone proves nothing, since damping or a singularity can make any step short. So
convergence also needs a witness: the undamped model promises little, or the gradient is small.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..batching import if_any
from ..graph import Values
from ..rows import Jacobian, entry_sums, squared
from ._rules import Proposal

FULL_PRECISION = 1e-14  # a tolerance this small asks for every digit of the values

_WELL_PREDICTED = 0.75  # a gain above this says that the model could have been trusted further
_ROUNDINGS = 16  # how many roundings of the cost two costs may differ by, and be equal
_LITTLE_LEFT = 1e-5  # the share of the cost that the undamped model may still promise
_GENTLE_SLOPE = 1e-3  # the share of the cost that changing one value by its own size may gain
_STIFF_SLOPE = 0.1  # the same, for an unknown so stiff that it could gain next to nothing alone
_HELD_BACK = 0.02  # the same, for the part of the gradient that an undamped step leaves
_FLAT = 1e-3  # the share of the cost that all unknowns, each moved alone, may still gain
# A column this many times heavier than at the start may be a singularity's, so its weight is not
# taken as an excuse for a gradient or a cost.
_SUSPECT_GROWTH, _WILD_GROWTH = 16.0, 1e8
_FADED = 0.1  # what is left of a column's weight when its unknown has been thrown onto a plateau
_SAME_SHAPE = 3.0  # the factor within which weights must stay, for an uphill step to be safe
_WORTH_A_CLIMB = 1e-4  # the share of the cost that an uphill step must have promised


class Point(NamedTuple):
    """Values, and the cost near them."""

    values: Values
    cost: Array
    gradient: Array
    diagonal: Array  # of JᵀJ, as `System.weights` evens it out
    stretch: Array  # that over the true diagonal
    jacobians: tuple[Jacobian, ...]
    errors: tuple[Array, ...]
    steepness: tuple[Array | None, ...]  # as in `Expansion`
    sizes: Array  # for each unknown, of the numbers that a step in it changes


class Origin(NamedTuple):
    """What the start was like: the only scale that a problem comes with."""

    cost: Array
    diagonal: Array
    sizes: Array


def _positive(x: Array) -> Array:
    return jnp.where(x > 0, x, 1.0)


def holds_for_all(flags: Array) -> Array:
    """`flags.all()` as a sum, which XLA compiles into half as many kernels on a CPU."""
    return jnp.sum(~flags, dtype=np.float32) == 0


def gain_alone(gradient: Array, diagonal: Array) -> Array:
    """What each unknown could take off the cost if it alone moved."""
    return 0.5 * gradient * (gradient / _positive(diagonal))


@dataclasses.dataclass(frozen=True)
class Trial:
    """A step from `here` that led to `there`."""

    tolerance: float
    origin: Origin
    here: Point
    there: Point
    proposal: Proposal
    scale: Array  # the diagonal, or more where it lately was more
    least_damping: Array
    is_array: Array  # which unknowns belong to plain arrays, not to manifolds
    has_arrays: bool  # whether any do
    has_points: bool
    after_rejection: Array
    total: Callable[[Any], Any]  # finishes a sum over rows

    @property
    def _eps(self) -> float:
        return float(jnp.finfo(self.here.cost.dtype).eps)

    @functools.cached_property
    def decrease(self) -> Array:
        return self.here.cost - self.there.cost

    @functools.cached_property
    def gain(self) -> Array:
        """The actual decrease over the predicted one."""
        known = self.is_usable & (self.proposal.decrease != 0)
        return jnp.where(known, self.decrease / jnp.where(known, self.proposal.decrease, 1.0), 1.0)

    def _tamed(self, growth: float) -> Array:
        """The diagonal, but no more than this multiple of the first one."""
        first = self.origin.diagonal
        return jnp.where(
            first > 0, jnp.minimum(self.here.diagonal, growth * first), self.here.diagonal
        )

    @functools.cached_property
    def noise(self) -> Array:
        """About the cost that rounding the values to their precision would add."""
        # A value that heads for exactly zero would otherwise be refined until it underflows.
        ulp = self._eps * jnp.maximum(
            self.here.sizes, self._eps * jnp.minimum(self.origin.sizes, 1.0)
        )
        full, tamed = (
            0.5 * jnp.sum(d * ulp * ulp) for d in (self.here.diagonal, self._tamed(_WILD_GROWTH))
        )
        return jnp.minimum(full, jnp.maximum(tamed, self._eps * self.origin.cost))

    @functools.cached_property
    def resolution(self) -> Array:
        """The least decrease that the precision can show."""
        return 4 * self._eps * self.here.cost + self.noise + self._scatter(self.here.cost)

    def _scatter(self, cost: Array) -> Array:
        """How far the cost moves when each error is rounded, up or down at random."""
        entries: int = self.total(sum(error.size for error in self.here.errors))
        return 2 * jnp.sqrt(self.noise / max(entries, 1)) * jnp.sqrt(cost)

    @functools.cached_property
    def goal(self) -> Array:
        """A decrease that is too small to go on for."""
        return jnp.maximum(self.tolerance * self.here.cost + self.noise, self.resolution)

    # Whether to keep the step.

    @functools.cached_property
    def is_usable(self) -> Array:
        return self.proposal.ok & jnp.isfinite(self.there.cost)

    @functools.cached_property
    def strands_a_parameter(self) -> Array:
        """It leapt by more than its own size, to where the cost hardly depends on it any more.

        The cost may well be lower there, but from a plateau there is no way back.
        """
        leapt = (
            self.is_array & (self.here.sizes > 0) & (jnp.abs(self.proposal.step) > self.here.sizes)
        )
        faded = self.there.diagonal < _FADED * self.here.diagonal
        return ~holds_for_all(~(leapt & faded)) & (self.there.cost > self.goal)

    @functools.cached_property
    def _is_longer_than_the_values(self) -> Array:
        """In the norm of the columns' weights, and for plain arrays alone."""
        if not self.has_arrays:
            return jnp.bool_(False)
        step = jnp.where(self.is_array, self.proposal.step, 0.0)
        length, size = (jnp.sum(self.here.diagonal * x * x) for x in (step, self._sizes))
        return (length > size) & (size > 0)

    @property
    def is_a_lucky_leap(self) -> Array:
        """It is longer than the values are, and the model did not foresee where it would land.

        Near a singularity, a joint angle may be thrown through many turns, into any basin at all.
        Moré (1978) likewise starts from a region in proportion to the values, and lets it grow only
        with a gain above 3/4.
        """
        return self._is_longer_than_the_values & (self.gain < _WELL_PREDICTED)

    @property
    def is_safe_uphill(self) -> Array:
        """Whether to go on from `there`, though it is worse.

        Turning a long chain overshoots its positions, which the next step mends. A curve's
        parameters can instead leave their basin for good, and then their weights change.
        """
        a, b = self.here.diagonal, self.there.diagonal
        same_shape = ~self.is_array | ((a <= _SAME_SHAPE * b) & (b <= _SAME_SHAPE * a))
        promising = self.proposal.decrease > _WORTH_A_CLIMB * self.here.cost + 100 * self.noise
        is_sound = holds_for_all(same_shape & jnp.isfinite(self.there.gradient))
        return self.is_usable & is_sound & promising & ~self._is_longer_than_the_values

    @functools.cached_property
    def is_below_rounding(self) -> Array:
        """The cost cannot tell whether the step helped, though the values still lack digits."""
        cost = self.here.cost
        blur = _ROUNDINGS * (self._eps * cost + jnp.sqrt(self.noise) * jnp.sqrt(cost) + self.noise)
        unseen = (jnp.abs(self.proposal.decrease) <= blur) & (self.decrease >= -blur)
        return self.is_usable & self._is_flat & unseen

    # Whether to stop.

    def has_settled(self, accepted: Array) -> Array:
        """The step gained next to nothing, or was rejected and had promised next to nothing."""
        small = jnp.where(accepted, jnp.abs(self.decrease), self.proposal.decrease) <= self.goal
        # A short step that the model predicted well only shows that the region is too small.
        well_predicted = accepted & (self.gain > _WELL_PREDICTED) & ~self.after_rejection
        return self.proposal.ok & small & ~(self.proposal.restrained & well_predicted)

    @property
    def is_dead_end(self) -> Array:
        """A shorter step could not show in the cost."""
        return self.proposal.ok & (self.proposal.decrease <= self.resolution)

    @functools.cached_property
    def is_stationary(self) -> Array:
        return self._model_promises_little | (self._is_flat & self._has_gentle_slopes)

    @property
    def _sizes(self) -> Array:
        """How far each value could plausibly move."""
        return jnp.maximum(self.here.sizes, jnp.where(self.is_array, self.origin.sizes, 1.0))

    @property
    def _model_promises_little(self) -> Array:
        cost = self.here.cost
        little = (
            max(4 * self.tolerance, _LITTLE_LEFT) * cost + 100 * self.noise + self._scatter(cost)
        )
        # Next to a singularity the weights are so large that even the least damping, or the
        # factor's rounding, holds back a real force, and so keeps the promise small.
        held_back = self.least_damping * self.here.diagonal * jnp.abs(self.proposal.step)
        is_free = holds_for_all(held_back * self._sizes <= _HELD_BACK * cost)
        return (self.proposal.full_decrease <= little) & (is_free | self._is_all_rounding)

    @property
    def _is_all_rounding(self) -> Array:
        """Row by row, since a singularity's rounding does not excuse the other rows' errors."""

        def unexplained() -> Array:
            ulp = _ROUNDINGS * self._eps * self.here.sizes.max()
            given = zip(self.here.steepness, self.here.jacobians, strict=True)
            slopes = (entry_sums(squared(j)) if known is None else known for known, j in given)
            pairs = zip(self.here.errors, slopes, strict=True)
            return self.total(sum(jnp.sum(e * e, where=e * e > ulp * ulp * s) for e, s in pairs))

        cost = self.here.cost
        is_small = cost <= _ROUNDINGS * self.noise
        # What is unexplained must be far below the start's rounding, or a trifle of what is left.
        excused = jnp.clip(self._eps**1.5 * self.origin.cost, _FLAT * cost, cost)
        return is_small & (if_any(is_small, unexplained, self.here) <= excused)

    @functools.cached_property
    def _is_flat(self) -> Array:
        """The gradient is small against the columns' weights, as they are or lately were."""
        weights = jnp.maximum(
            self.scale, jnp.where(self.here.diagonal > 0, self.origin.diagonal, 0.0)
        )
        left = jnp.sum(gain_alone(self.here.gradient, weights))
        return left <= max(100 * self.tolerance, _FLAT) * self.here.cost + 100 * self.noise

    @property
    def _has_gentle_slopes(self) -> Array:
        """It is small against the values too, where a singularity's weights have no say."""
        slope, cost = jnp.abs(self.here.gradient) * self._sizes, self.here.cost
        gain = gain_alone(self.here.gradient, self._tamed(_SUSPECT_GROWTH))
        gentle = slope <= max(_GENTLE_SLOPE, 30 * self._eps**0.5, self.tolerance**0.5) * cost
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
        cost = self.there.cost
        return max(self.tolerance, 4 * self._eps) * cost + self.noise + self._scatter(cost)
