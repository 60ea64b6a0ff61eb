"""Whether the constraints are met, and when to stop lowering the cost until they are nearer.

That restoration phase (Fletcher and Leyffer, 2002) is the same loop on half the squared violation,
so the same tests say when the violation is stationary.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..batching import choose, holds_for_all
from ._constants import ROUNDINGS, SMALL, USUAL_ROUNDINGS
from ._merit import Merit
from ._options import Solver
from ._point import Point
from ._region import divide
from ._state import Duals

_TOLERANCE = {np.dtype(np.float32): 2e-5, np.dtype(np.float64): 1e-8}
_RESTORED = 0.9  # the share of the violation at which restoration ends, as in IPOPT


def allowed_violation(solver: Solver, rounding: Array) -> Any:
    """For entries that have this rounding."""
    if solver.constraint_tolerance is not None:
        return solver.constraint_tolerance
    return jnp.maximum(_TOLERANCE[rounding.dtype], USUAL_ROUNDINGS * rounding)


@dataclasses.dataclass(frozen=True)
class Feasibility:
    """Of the point that a step leaves the solve at."""

    solver: Solver
    merit: Merit
    there: Point
    is_kept: Array  # whether that is `there`
    noise: Array  # as in `Trial`

    @functools.cached_property
    def _excesses(self) -> tuple[Array, Array]:
        """Before the step, and after it."""
        problem = self.merit.problem
        before, there = (problem.system.excess(at.functions) for at in (problem.here, self.there))
        return before, jnp.where(self.is_kept, there, before)

    def _is_within(self, excesses: Array, roundings: float) -> Array:
        rounding = self.merit.problem.rounding
        limits = jnp.maximum(allowed_violation(self.solver, rounding), roundings * rounding)
        return holds_for_all(jnp.abs(excesses) <= limits)

    @functools.cached_property
    def is_feasible(self) -> Array:
        return self._is_within(self._excesses[1], 0)

    @functools.cached_property
    def is_rounding(self) -> Array:
        """What is left has at most half the digits of the terms that it is a difference of."""
        is_blurred = ROUNDINGS**2 * self.noise > SMALL * self.merit.problem.here.level
        is_small = self._is_within(self._excesses[1], np.finfo(self.there.cost.dtype).eps ** -0.5)
        return is_small | (self.merit.problem.duals.is_restoring & is_blurred)

    @functools.cached_property
    def _norms(self) -> list[Array]:
        return list(map(jnp.linalg.norm, self._excesses))

    @property
    def is_nearing(self) -> Array:
        """They are not met, but the step brought them nearer, or they were met before it."""
        allowed = allowed_violation(self.solver, self.merit.problem.rounding)
        before, after = (jnp.maximum(jnp.abs(x) - allowed, 0.0).sum() for x in self._excesses)
        return (after > 0) & ((after < _RESTORED * before) | (before == 0))

    @property
    def is_infeasible(self) -> Array:
        """Given that the violation is stationary. If it had to be damped, it is at no minimum."""
        return ~self.is_rounding & (self.merit.answer.damping <= SMALL)

    def switches(self, share: Array, is_stalled: Array) -> Array:
        """Restoration begins where a step does next to nothing for the linearised constraints."""
        duals, (before, after) = self.merit.problem.duals, self.merit.violations
        progress = jnp.where(self.is_kept, share * (1 - jnp.sqrt(divide(after, before))), 0.0)
        is_violated = ~self._is_within(self._excesses[0], ROUNDINGS) & ~self.is_feasible
        is_restored = self.is_feasible | (self._norms[1] <= _RESTORED * duals.to_beat)
        return jnp.where(
            duals.is_restoring, is_restored, is_violated & (is_stalled | (progress < SMALL))
        )

    def switched(self, duals: Duals) -> Duals:
        """The other phase. In restoration, the violation that is left weighs the curvature."""
        begins, zeros = ~duals.is_restoring, jnp.zeros_like(duals.multipliers)
        return Duals(
            multipliers=choose(begins, self.merit.left, zeros),
            are_known=begins,
            active=jnp.zeros_like(duals.active),
            compliances=zeros,
            penalty=0 * duals.penalty,
            is_restoring=begins,
            with_curvature=duals.with_curvature,
            to_beat=jnp.where(begins, jnp.minimum(duals.to_beat, self._norms[1]), duals.to_beat),
        )
