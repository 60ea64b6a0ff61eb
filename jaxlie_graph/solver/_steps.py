"""Three ways to choose a step from the quadratic model."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._options import Model, Proposal, Solver


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b)


def _divide(a: Array, b: Array) -> Array:
    return a / jnp.where(b == 0, 1.0, b)


def _after_failed_pivot(damping: Array) -> Array:
    return jnp.maximum(10.0 * damping, 2.0 * float(jnp.finfo(damping.dtype).eps))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt(Solver):
    """Steps from (H + λ diag H) δ = −g, with λ adapted to how well the model predicts. The default.

    λ starts at `initial_damping`. Tiny is best: a bad step costs one factorisation, while needless
    damping costs many. The other options are `Solver`'s.
    """

    initial_damping: float = 1e-14

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.initial_damping < np.inf:
            raise ValueError(
                f"initial_damping must be finite and not negative, got {self.initial_damping!r}"
            )

    def _start(self, dtype: Any) -> Any:
        return tuple(np.asarray(x, dtype) for x in (self.initial_damping, 2.0, 0.0))

    def _propose(self, region: Any, model: Model) -> Proposal:
        damping, _, _ = region
        step, diagonal, ok = model.newton(damping)
        descent, length = -_dot(model.gradient, step), _dot(diagonal, step * step)
        decrease = 0.5 * (descent + damping * length)
        restrained = damping * length > 0.5 * descent
        return Proposal(step, decrease, diagonal, ok, restrained, _divide(descent, length))

    def _adapt(self, region: Any, proposal: Proposal, gain: Array, accepted: Array) -> Any:
        damping, growth, floor = region
        relaxed = damping * jnp.maximum(2.0 - 2.0 * gain, 0.1)
        # `extra` is the damped curvature along the step. Adding as much again halves the step,
        # so even a tiny λ grows at once to where it has an effect.
        tightened = damping + (growth - 1.0) * proposal.extra
        rejected = jnp.where(proposal.ok, tightened, _after_failed_pivot(damping))
        # Where a pivot failed, a direction is free to rounding, and would fail again with less.
        floor = jnp.where(proposal.ok, floor, rejected)
        damping = jnp.where(accepted, jnp.maximum(relaxed, floor), rejected)
        return damping, jnp.where(accepted | ~proposal.ok, 2.0, 2.0 * growth), floor


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class GaussNewton(Solver):
    """Full undamped steps, even uphill. It needs a good start and no free direction."""

    _REJECTS_STEPS: ClassVar[bool] = False

    def _start(self, dtype: Any) -> Any:
        return np.zeros((), dtype)

    def _propose(self, region: Any, model: Model) -> Proposal:
        step, diagonal, ok = model.newton(region)
        return Proposal(step, -0.5 * _dot(model.gradient, step), diagonal, ok, jnp.bool_(False), ())

    def _adapt(self, region: Any, proposal: Proposal, gain: Array, accepted: Array) -> Any:
        return region


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Dogleg(Solver):
    """Powell's dogleg, in the norm of the Hessian's diagonal. The region starts unbounded."""

    def _start(self, dtype: Any) -> Any:
        return np.asarray(np.inf, dtype), np.asarray(1e-14, dtype)

    def _propose(self, region: Any, model: Model) -> Proposal:
        squared_radius, damping = region
        newton, diagonal, ok = model.newton(damping)

        def inner(a: Array, b: Array) -> Array:
            return _dot(diagonal, a * b)

        def root(x: Array) -> Array:
            return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1.0)), 0.0)

        restrained = inner(newton, newton) > squared_radius
        limit = jnp.where(restrained, squared_radius, 0.0)
        steepest = -_divide(model.gradient, diagonal)
        slope = inner(steepest, steepest)
        cauchy = steepest * jnp.minimum(
            _divide(slope, model.hessian.energy(steepest)), root(_divide(limit, slope))
        )
        # Go on from the Cauchy point towards the Newton step, as far as the boundary.
        leg = newton - cauchy
        a, b, c = inner(leg, leg), inner(cauchy, leg), limit - inner(cauchy, cauchy)
        step = jnp.where(restrained, cauchy + _divide(c, b + root(b * b + a * c)) * leg, newton)
        decrease = -_dot(model.gradient, step) - 0.5 * model.hessian.energy(step)
        return Proposal(step, decrease, diagonal, ok, restrained, inner(step, step))

    def _adapt(self, region: Any, proposal: Proposal, gain: Array, accepted: Array) -> Any:
        squared_radius, damping = region
        wider = jnp.where(
            gain > 0.75, jnp.maximum(squared_radius, 9.0 * proposal.extra), squared_radius
        )
        resized = jnp.where(accepted & (gain > 0.25), wider, 0.25 * proposal.extra)
        return (
            jnp.where(proposal.ok, resized, squared_radius),
            jnp.where(proposal.ok, damping, _after_failed_pivot(damping)),
        )
