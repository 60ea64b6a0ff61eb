"""What an IMU measured over an interval, and the algebra of such intervals."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import (
    ArrayLike,
    cast,
    is_on_host,
    is_traced,
    matmul,
    matvec,
    same_rank,
    times_identity,
    to_jax,
    with_trailing,
)
from ..groups import SE23, blocks, describe

GRAVITY = (0.0, 0.0, -9.81)  # m/s², in a world whose z axis points up


def shifted(state: SE23, position: Array, velocity: Array) -> SE23:
    """With these added to its position and velocity."""
    position, velocity = jnp.broadcast_arrays(position, velocity)
    change = jnp.concatenate(
        [jnp.zeros((*position.shape[:-1], 4), position.dtype), position, velocity], -1
    )
    return SE23(jnp.add(*same_rank(state.parameters(), change)))


def coast(state: SE23, duration: Array, gravity: Array | None = None) -> SE23:
    """Where a body gets with no force on it but gravity."""
    pull = jnp.zeros(3, state.dtype) if gravity is None else gravity
    velocity, time, pull = same_rank(state.velocity(), duration[..., None], pull)
    return shifted(state, time * (velocity + 0.5 * time * pull), time * pull)


def coast_jacobian(duration: Array) -> Array:
    """That of `coast` over the state, (..., 9, 9)."""
    one = jnp.eye(3, dtype=duration.dtype)
    return blocks([[one, times_identity(duration, 3), 0], [0, one, 0], [0, 0, one]])


def advance(state: SE23, delta: SE23, duration: Array, gravity: Array | None = None) -> SE23:
    """The state after a measured `delta`."""
    return coast(state, duration, gravity) @ delta


def advance_back(state: SE23, delta: SE23, duration: Array, gravity: Array) -> SE23:
    """The state before a measured `delta`."""
    return coast(state @ delta.inverse(), -duration, gravity)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Motion:
    """A batch of preintegrated intervals, from `preintegrate`. It is indexed like an array."""

    delta: SE23
    """The sensor at the end, seen from a frame that left it at the start and fell freely."""
    duration: Array
    """(...), in seconds."""
    covariance: Array
    """(..., 9, 9), of a right step of `delta`: position, velocity, rotation."""
    bias: Array
    """(..., 6), what was subtracted from the readings: accelerometer, then gyroscope."""
    bias_jacobian: Array
    """(..., 9, 6): with the bias b, the motion is `delta.retract(bias_jacobian @ (b - bias))`."""
    walk_variance: Array
    """(..., 6), of the bias's change over the interval."""
    # A sensor away from the body's origin has a velocity of its own, which these three give.
    end_rates: Array
    """(..., 2, 3), the gyroscope's first and last readings, in rad/s."""
    sample_period: Array
    """(...), the longest `dt`."""
    rate_variance: Array
    """(..., 3), of a gyroscope reading of that length."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return self.duration.shape

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a single Motion has no length")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> Self:
        parts = index if isinstance(index, tuple) else (index,)
        parts = tuple(np.asarray(part) if isinstance(part, list) else part for part in parts)
        on_host = not is_traced(parts) and all(map(is_on_host, jax.tree.leaves(self)))

        def take(leaf: Any) -> Any:
            own_axes = (slice(None),) * (leaf.ndim - len(self.shape))
            return (np if on_host else jnp).asarray(leaf)[(*parts, *own_axes)]

        return to_jax(jax.tree.map(take, self))

    def __iter__(self) -> Any:
        return (self[k] for k in range(len(self)))

    def __repr__(self) -> str:
        return f"Motion(shape={getattr(self.duration, 'shape', None)})"

    def corrected(self, bias: ArrayLike) -> SE23:
        """`delta` for another bias (..., 6), to first order in the difference."""
        return _corrected(self, with_trailing(bias, (6,), "a bias"))

    def predict(self, state: SE23, bias: ArrayLike = None, gravity: ArrayLike = GRAVITY) -> SE23:
        """The sensor's state at the end of the interval, from that at its start.

        `bias` (..., 6) is by default the one given to `preintegrate`. `gravity` (..., 3) is the
        acceleration of a falling body in the world, in m/s². Batch shapes broadcast.
        """
        if not isinstance(state, SE23):
            raise TypeError(f"expected an element of SE23, got {describe(state)}")
        dtype = np.promote_types(state.dtype, self.delta.dtype)
        bias = None if bias is None else with_trailing(bias, (6,), "a bias")
        return _predict(*cast((self, state, bias, with_trailing(gravity, (3,), "gravity")), dtype))

    def join(self, later: Self) -> Self:
        """The motion of this interval followed by `later`, which has the same batch shape.

        If `later` was integrated with another bias, it is first `corrected` to this one's.
        """
        if not isinstance(later, Motion):
            raise TypeError(f"expected a Motion, got {describe(later)}")
        if later.shape != self.shape:
            raise ValueError(f"cannot join motions of shapes {self.shape} and {later.shape}")
        return _join(self, later)


@jax.jit
def _corrected(motion: Motion, bias: Array) -> SE23:
    change = jnp.subtract(*same_rank(bias.astype(motion.bias.dtype), motion.bias))
    return motion.delta.retract(matvec(motion.bias_jacobian, change))


@jax.jit
def _predict(motion: Motion, state: SE23, bias: Array | None, gravity: Array) -> SE23:
    delta = motion.delta if bias is None else _corrected(motion, bias)
    return advance(state, delta, motion.duration, gravity)


@jax.jit
def _join(first: Motion, later: Motion) -> Motion:
    step = _corrected(later, first.bias)
    # How an error at the end of the first interval shows at the end of the second.
    carry = matmul(step.inverse().adjoint(), coast_jacobian(later.duration))
    opening = jnp.where(first.duration[..., None, None] > 0, first.end_rates, later.end_rates)
    closing = jnp.where(later.duration[..., None, None] > 0, later.end_rates, first.end_rates)
    longer = first.sample_period >= later.sample_period
    return Motion(
        delta=advance(first.delta, step, later.duration),
        duration=first.duration + later.duration,
        covariance=matmul(matmul(carry, first.covariance), carry.mT) + later.covariance,
        bias=first.bias,
        bias_jacobian=matmul(carry, first.bias_jacobian) + later.bias_jacobian,
        walk_variance=first.walk_variance + later.walk_variance,
        end_rates=jnp.stack([opening[..., 0, :], closing[..., 1, :]], axis=-2),
        sample_period=jnp.where(longer, first.sample_period, later.sample_period),
        rate_variance=jnp.where(longer[..., None], first.rate_variance, later.rate_variance),
    )
