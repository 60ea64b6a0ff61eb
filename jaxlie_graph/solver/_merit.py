"""Steps that an energy or a constraint shapes: their merit function, and the search along them.

The merit is the augmented Lagrangian at the subproblem's own multipliers (Biegler and Cuthrell,
1985). Unlike an exact penalty, it accepts full steps near a solution.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..batching import any_member, vary_like
from ..linear import Saddle
from ._constants import ORDER, ROUNDINGS, SMALL, STRIDE, WELL_PREDICTED
from ._point import Point, moved
from ._region import Proposal, divide
from ._subproblem import Answer, Subproblem


class _Backtracking(NamedTuple):
    share: Array  # of the step
    going: Array


@dataclasses.dataclass(frozen=True)
class Merit:
    """Along the answer's step. While restoring, it is half the squared violation alone."""

    problem: Subproblem
    answer: Answer

    @property
    def _eps(self) -> float:
        return float(np.finfo(self.answer.step.dtype).eps)

    def _at(self, point: Point) -> Saddle:
        """Where every constraint is idle, nothing reads its products, and they may be zeros."""
        return self.problem.quickly(point, self.answer.ok & self.answer.is_held)

    @functools.cached_property
    def _products(self) -> tuple[Array, Array]:
        """dᵀHd and A d, for the step d."""
        step = self.answer.step
        pull, change = self._at(self.problem.here) @ (step, jnp.zeros_like(self.answer.multipliers))
        return jnp.sum(pull * step), change

    @functools.cached_property
    def _slope(self) -> Array:
        return jnp.sum(self.problem.here.gradient * self.answer.step)

    @functools.cached_property
    def estimates(self) -> Array:
        """The best multipliers for the start of the step."""
        return jnp.where(self.answer.is_solved, self.answer.multipliers, self.problem.multipliers)

    def multipliers_after(self, share: Array) -> Array:
        """They move with the values, by the same share of their step."""
        return (1 - share) * self.problem.multipliers + share * self.estimates

    @functools.cached_property
    def _multipliers(self) -> Array:
        return jnp.where(self.problem.duals.is_restoring, 0.0, self.estimates)

    def _unmet(self, functions: Array) -> Array:
        """The violations, and the slack of an inequality that has a multiplier."""
        return jnp.where(self._multipliers > 0, functions, self.problem.system.excess(functions))

    @functools.cached_property
    def left(self) -> Array:
        """What the step leaves of the violation, as the model has it."""
        return self.problem.system.excess(self.problem.here.functions + self._products[1])

    @functools.cached_property
    def violations(self) -> tuple[Array, Array]:
        """Weighted and squared: before the step, and after it as the model has it."""
        weights, before = self.problem.weights, self._unmet(self.problem.here.functions)
        return jnp.sum(weights * before**2), jnp.sum(weights * self.left**2)

    @functools.cached_property
    def promise(self) -> Array:
        """What is at stake in the whole step, whatever the penalty.

        That is the Lagrangian's predicted fall, the violation, and the complementarity gap.
        """
        problem, y, (curvature, change) = self.problem, self._multipliers, self._products
        fall = jnp.abs(self._slope + 0.5 * curvature + jnp.sum(y * change))
        slack = jnp.maximum(-problem.here.functions - ROUNDINGS * problem.rounding, 0.0)
        gap = jnp.sum(jnp.where(problem.system.is_equality, 0.0, y * slack))
        before, after = self.violations
        return fall + gap + 0.5 * jnp.abs(before - after)

    @property
    def is_stale(self) -> Array:
        """Whether the model has the curvature of far larger multipliers, and so promises little."""
        problem = self.problem
        used, found = (
            jnp.sum(y * y / problem.weights) for y in (problem.multipliers, self.estimates)
        )
        return used > STRIDE * found + problem.here.level

    @functools.cached_property
    def _curvature(self) -> Array:
        """Of the damped model."""
        step, shift = self.answer.step, self.problem.shift(self.answer.damping)
        return self._products[0] + jnp.sum(shift * step * step)

    @functools.cached_property
    def penalty(self) -> Array:
        """Enough for the step to descend (Nocedal and Wright, 2006, 18.36). It decays, to one."""
        problem, (before, after), y = self.problem, self.violations, self._multipliers
        rise = self._slope + jnp.sum(y * (self.left - problem.here.functions))
        rise += 0.5 * jnp.maximum(self._curvature, 0.0)
        is_known = before - after > self.noise
        needed = jnp.where(is_known, STRIDE * divide(rise, before - after), 0.0)
        penalty = jnp.maximum(jnp.maximum(needed, 0.5 * problem.duals.penalty), 1.0)
        return jnp.where(problem.duals.is_restoring, 1.0, penalty)

    def _misfits(self, functions: Array) -> tuple[Array, Array]:
        """The entries less their slacks (Nocedal and Wright, 2006, §17.4), and their penalties."""
        penalties = self.penalty * self.problem.weights
        slackened = jnp.maximum(functions, -self._multipliers / penalties)
        return jnp.where(self.problem.system.is_equality, functions, slackened), penalties

    def _fall(self, cost_fall: Array, functions: Array) -> Array:
        """Of the merit, as the cost falls by this and the entries become these."""
        (old, penalties), (new, _) = map(self._misfits, (self.problem.here.functions, functions))
        return cost_fall + jnp.sum((old - new) * (self._multipliers + penalties * (old + new) / 2))

    def predicted(self, share: Array | float) -> Array:
        curvature, change = self._products
        cost_fall = -share * (self._slope + 0.5 * share * curvature)
        return self._fall(cost_fall, self.problem.here.functions + share * change)

    def _measured(self, cost: Array, functions: Array) -> Array:
        cost_fall = jnp.where(
            self.problem.duals.is_restoring, 0 * cost, self.problem.here.cost - cost
        )
        return self._fall(cost_fall, functions)

    @functools.cached_property
    def noise(self) -> Array:
        """The weighted and squared rounding of the constraints, which no step can take away."""
        problem = self.problem
        counts = problem.system.is_equality | (
            problem.here.functions > -ROUNDINGS * problem.rounding
        )
        return jnp.sum(
            jnp.where(counts, problem.weights * problem.rounding * problem.rounding, 0.0)
        )

    def _blur(self, share: Array) -> Array:
        """How far rounding may move a measured fall. On a very short step, it may be all of it."""
        problem, here = self.problem, self.problem.here
        misfits, penalties = self._misfits(here.functions)
        forces = jnp.abs(self._multipliers) + penalties * jnp.abs(misfits)
        size = jnp.where(problem.duals.is_restoring, 0.0, here.size_of_cost)
        is_short = share * self._reach <= self._eps**0.5
        blur = self._eps * size + jnp.sum(forces * problem.rounding) + self.penalty * self.noise
        return jnp.where(is_short, jnp.inf, ROUNDINGS * blur)

    @functools.cached_property
    def _reach(self) -> Array:
        """The step's length, in units of the values."""
        return jnp.max(jnp.abs(self.answer.step) / jnp.maximum(self.problem.here.sizes, 1.0))

    def search(self, wanted: Array) -> Array:
        """The share of the step to take, by Armijo's rule. It may be one that fails."""
        problem, system = self.problem, self.problem.system
        # A step of a higher order than the values is kept only if the model foresaw its outcome,
        # like SNOPT's major step limit.
        longest = jnp.minimum(divide(ORDER, self._reach), 1.0)  # type: ignore[arg-type]
        _ = self.predicted(1.0)  # Cached results must be made outside the loop.

        def shortened(old: _Backtracking) -> _Backtracking:
            values = moved(system, problem.box, problem.here.values, old.share * self.answer.step)
            fall = self._measured(system.cost(values), system.functions(values))
            predicted, blur = self.predicted(old.share), self._blur(old.share)
            is_foreseen = jnp.abs(fall - predicted) <= (1 - WELL_PREDICTED) * predicted
            is_enough = fall + blur >= SMALL * jnp.maximum(predicted, 0.0)
            is_good = jnp.where(old.share > longest, is_foreseen, is_enough)
            going = old.going & ~is_good & (old.share > SMALL * longest)
            share = jnp.where(going, jnp.minimum(0.5 * old.share, longest), old.share)
            return _Backtracking(share, going)

        start = _Backtracking(jnp.ones_like(longest), wanted & (self._reach > 0))
        return lax.while_loop(
            lambda s: any_member(s.going), shortened, vary_like(start, longest)
        ).share

    def proposal(self, newton: Proposal, share: Array) -> Proposal:
        before, after = self.violations
        normal = jnp.where(self.problem.duals.is_restoring, before - after, 0.0)
        return newton._replace(
            step=share * newton.step,
            decrease=self.predicted(share),
            full_decrease=jnp.where(jnp.isinf(newton.full_decrease), jnp.inf, self.promise),
            restrained=newton.restrained | (share < 1),
            curvature=divide(jnp.abs(self._curvature + normal), newton.length),
        )

    def decrease(self, there: Point, share: Array) -> Array:
        """The fall from here to there.

        Within the rounding of the two merits, the trapezoidal rule on their slopes knows better
        (Hager and Zhang, 2005, §4). So a large constant in an energy hides nothing.
        """
        measured = self._measured(there.cost, there.functions)
        change = self._at(there).rows(self.answer.step)
        slopes = self._slope + jnp.sum(there.gradient * self.answer.step)
        functions = self.problem.here.functions + 0.5 * share * (self._products[1] + change)
        integrated, blur = self._fall(-0.5 * share * slopes, functions), self._blur(share)
        refined = jnp.clip(integrated, measured - blur, measured + blur)
        return jnp.where(self.answer.is_coupled & jnp.isfinite(measured), refined, measured)

    @functools.cached_property
    def gradient(self) -> Array:
        """At the start of the step: of the Lagrangian, or while restoring, of the violation."""
        problem, here = self.problem, self.problem.here
        if not problem.system.constraints:
            return here.gradient
        violation = problem.system.excess(here.functions)
        best = jnp.where(problem.duals.is_restoring, violation, self.estimates)
        return here.gradient + self._at(here).columns(best)
