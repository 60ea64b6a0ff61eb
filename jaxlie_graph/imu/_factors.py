"""The factors of an IMU: its motion between two states, and the drift of its bias."""

from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import (
    ArrayLike,
    as_array,
    as_float,
    cast,
    is_traced,
    matmul,
    matvec,
    namespace,
    with_trailing,
)
from ..factors import factor_of_kind, require_vector
from ..graph import Factor, FactorKind, Loss, Noise, Role, Rows
from ..groups import SE3, SE23, as_own, blocks, describe, skew
from ._motion import GRAVITY, Motion, advance, advance_back, coast, coast_jacobian, shifted

# For a sensor with an offset: its pose on the body, and the rates (2, 3) read at the two ends.
Mount = tuple[SE3, Array]


def _velocity_per_rate(offset: SE3) -> Array:
    """The sensor's velocity in the body frame is this matrix times the rate that it reads."""
    return -matmul(skew(offset.translation()), offset.rotation().as_matrix())


def _on_body(mount: Mount, bias: Array) -> list[SE23]:
    """The sensor's state in the body's frame, at the start and at the end."""
    offset, rates = mount
    velocities = matvec(_velocity_per_rate(offset), rates - bias[None, 3:])
    return [SE23.from_pose_and_velocity(offset, velocity) for velocity in velocities]


def _travelled(
    first: SE23, second: SE23, bias: Array, gravity: Array, duration: Array, mount: Mount | None
) -> SE23:
    """What a perfect sensor would have measured as `delta`."""
    for state in (first, second):
        if not isinstance(state, SE23):
            raise TypeError(f"expected a state of SE23, got {describe(state)}")
    # Positions are subtracted before anything is added to them, which keeps the digits of nearby
    # states far from the origin. The same goes for velocities.
    fall = first.rotation().apply_inverse(duration * require_vector(gravity, 3, "gravity"))
    drift = first.rotation().apply_inverse(first.velocity())
    body = shifted(first.between(second), -duration * (drift + 0.5 * fall), -fall)
    if mount is None:
        return body
    start, end = _on_body(mount, bias)
    return coast(start, duration).between(body @ end)


def imu_error(
    first: SE23,
    second: SE23,
    bias: Array,
    gravity: Array,
    delta: SE23,
    duration: Array,
    integrated_bias: Array,
    bias_jacobian: Array,
    mount: Mount | None = None,
) -> Array:
    bias = require_vector(bias, 6, "bias")
    travelled = _travelled(first, second, bias, gravity, duration, mount)
    return delta.local(travelled) - matvec(bias_jacobian, bias - integrated_bias)


def imu_jacobians(
    first: SE23,
    second: SE23,
    bias: Array,
    gravity: Array,
    delta: SE23,
    duration: Array,
    integrated_bias: Array,
    bias_jacobian: Array,
    mount: Mount | None = None,
) -> tuple[Array, ...]:
    """Over the two states, the bias and gravity."""
    travelled = _travelled(first, second, bias, gravity, duration, mount)
    over_second = delta.between(travelled).log_jacobian()
    over_coasted = -matmul(over_second, travelled.inverse().adjoint())
    over_first, over_bias = matmul(over_coasted, coast_jacobian(duration)), -bias_jacobian
    over_fall = duration * (0.5 * duration * over_coasted[:, :3] + over_coasted[:, 3:6])
    turn = first.rotation()
    if mount is not None:  # so far, the steps were the sensor's
        offset, (start, end) = mount[0], _on_body(mount, bias)
        per_rate = matmul(offset.rotation().as_matrix().T, _velocity_per_rate(offset))
        over_rate = matmul(over_first[:, 3:6] + over_second[:, 3:6], per_rate)
        over_bias -= jnp.concatenate([jnp.zeros_like(over_rate), over_rate], axis=1)
        over_first = matmul(over_first, start.inverse().adjoint())
        over_second = matmul(over_second, end.inverse().adjoint())
        turn = turn @ offset.rotation()
    return over_first, over_second, over_bias, matmul(over_fall, turn.as_matrix().T)


def _given_gravity_jacobians(*arguments: Any) -> tuple[Array, ...]:
    return imu_jacobians(*arguments)[:3]


def walk_error(first: Array, second: Array, drift: Array) -> Array:
    return require_vector(second, 6, "bias") - require_vector(first, 6, "bias") - drift


def walk_jacobians(first: Array, second: Array, drift: Array) -> tuple[Array, Array]:
    identity = jnp.eye(6, dtype=first.dtype)
    return -identity, identity


_STATES = "first", "second", "bias"
_DATA = "delta", "duration", "integrated_bias", "bias_jacobian", "mount"
IMU = FactorKind(
    "imu", Role.OTHER, _STATES, ("gravity", *_DATA), imu_error, _given_gravity_jacobians
)
IMU_AND_GRAVITY = FactorKind(
    "imu and gravity", Role.OTHER, (*_STATES, "gravity"), _DATA, imu_error, imu_jacobians
)
IMU_KINDS = IMU, IMU_AND_GRAVITY
BIAS_WALK = FactorKind(
    "bias_walk", Role.BETWEEN, ("first", "second"), ("measured",), walk_error, walk_jacobians
)


def body_delta(row: SimpleNamespace) -> SE23:
    """What one row of an IMU factor, with values for its variables, says of the body's motion."""
    delta = row.delta.retract(matvec(row.bias_jacobian, row.bias - row.integrated_bias))
    if row.mount is None:
        return delta
    start, end = _on_body(row.mount, row.bias)
    return coast(start, row.duration) @ delta @ end.inverse()


def implied_state(row: SimpleNamespace, column: int) -> SE23:
    """The first (column 0) or the second state of such a row, from the other one."""
    motion = body_delta(row), row.duration, row.gravity
    return advance(row.first, *motion) if column else advance_back(row.second, *motion)


def _row_shape(variables: list[Rows]) -> tuple[int, ...]:
    for variable in variables:
        if not isinstance(variable, Rows):
            raise TypeError(f"expected indexed variables, such as state[i], got {variable!r}")
    return max(variable.index.shape for variable in variables)


def _for_rows(tree: Any, shape: tuple[int, ...], rows: tuple[int, ...], what: str) -> Any:
    """A tree of batch shape `shape`, with one entry for each row."""
    if shape == rows:
        return tree
    if shape:
        raise ValueError(f"the indices have shape {rows}, but {what} has the batch shape {shape}")
    return jax.tree.map(lambda x: namespace(x).broadcast_to(x, (*rows, *x.shape)), tree)


def _motion_for(motion: Motion, rows: tuple[int, ...]) -> Motion:
    if not isinstance(motion, Motion):
        raise TypeError(f"expected a Motion, from jg.imu.preintegrate, got {describe(motion)}")
    return _for_rows(motion, motion.shape, rows, "the motion")


def _usable(spread: Any, stand_in: np.ndarray, motion: Motion, mask: ArrayLike) -> Any:
    """Masked rows may be empty intervals, so they get a harmless `spread`. Others may not."""
    counts = np.ones(motion.shape, bool) if mask is None else as_array(mask)
    if counts.shape != motion.shape or counts.dtype != bool:
        found = f"{counts.dtype} of shape {counts.shape}"
        raise ValueError(f"the mask must be booleans of shape {motion.shape}, got {found}")
    if not is_traced((counts, motion.duration)):
        empty = np.flatnonzero(np.asarray(counts) & (np.asarray(motion.duration) == 0))
        if len(empty):
            raise ValueError(
                f"the motion of row {empty[0]} has no samples; leave it out or mask it"
            )
    if mask is None:
        return spread
    counts = counts.reshape(counts.shape + (1,) * stand_in.ndim)
    stand_in = np.broadcast_to(stand_in.astype(spread.dtype), spread.shape)
    return namespace((counts, spread)).where(counts, spread, stand_in)


def _require_noise(variances: Any, names: str) -> None:
    if not is_traced(variances) and (np.asarray(variances) == 0).any():
        raise ValueError(f"this factor needs a motion whose densities {names} are above zero")


@jax.jit
def _mounted(motion: Motion, offset: SE3) -> tuple[Array, Array]:
    """The rates at the two ends, and the covariance with the noise of those readings added."""
    time, period = motion.duration[..., None], motion.sample_period[..., None]
    opening, closing = jnp.unstack(motion.end_rates, axis=-2)
    # A reading is the rate in the middle of its sample, so go half a sample further each way.
    span = jnp.maximum(time - period, period)
    beyond = (closing - opening) * (0.5 * period / jnp.where(span > 0, span, 1.0))
    rates = jnp.stack([opening - beyond, closing + beyond], axis=-2)

    per_rate = matmul(offset.rotation().as_matrix().mT, _velocity_per_rate(offset))
    carried = matmul(motion.delta.rotation().as_matrix().mT, per_rate)
    effect = blocks([[time[..., None] * carried, 0], [carried, per_rate], [0 * carried, 0]])
    variance = jnp.concatenate([motion.rate_variance] * 2, axis=-1)[..., None, :]
    return rates, motion.covariance + matmul(effect * variance, effect.mT)


def factor(
    first: Rows,
    second: Rows,
    bias: Rows,
    motion: Motion,
    gravity: ArrayLike | Rows = GRAVITY,
    *,
    offset: SE3 | None = None,
    loss: Loss | None = None,
    mask: ArrayLike = None,
    name: str = "imu",
) -> Factor:
    """How far two SE23 states are from the motion measured between them: (p, v, ω), 9 numbers.

    The error is zero where `second` is `motion.predict(first, bias, gravity)`, and its noise is
    the motion's covariance.

    Args:
        first: The body's state at the start of each interval.
        second: That at the end.
        bias: Rows of a variable (n, 6), accelerometer then gyroscope, in the sensor's frame.
        motion: One, or one a row.
        gravity: In the world, in m/s²: (3,), (rows, 3), or the rows of a variable (n, 3).
        offset: The sensor's pose on the body, one or one a row.
        loss: As for `Factor`.
        mask: As for `Factor`. A masked row's motion may be empty.
        name: For messages.
    """
    variables = [first, second, bias, *([gravity] if isinstance(gravity, Rows) else [])]
    rows = _row_shape(variables)
    motion = _motion_for(motion, rows)
    covariance, dtype = motion.covariance, motion.delta.dtype
    data: list[Any] = [motion.delta, motion.duration, motion.bias, motion.bias_jacobian]
    if not isinstance(gravity, Rows):
        pull = cast(with_trailing(gravity, (3,), "gravity"), dtype)
        data.insert(0, _for_rows(pull, pull.shape[:-1], rows, "gravity"))
    if offset is not None:
        if not isinstance(offset := as_own(offset), SE3):
            raise TypeError(f"the sensor's offset must be an SE3, got {describe(offset)}")
        offset = _for_rows(cast(offset, dtype), offset.shape, rows, "the offset")
        rates, covariance = _mounted(motion, offset)
        data.append((offset, rates))
    covariance = _usable(covariance, np.eye(9), motion, mask)
    _require_noise(namespace(covariance).diagonal(covariance, 0, -2, -1), "accel and gyro")
    kind = IMU_AND_GRAVITY if isinstance(gravity, Rows) else IMU
    noise = cast(Noise.covariance(covariance), dtype)
    return factor_of_kind(kind, name, variables, *data, noise=noise, loss=loss, mask=mask)


def bias_walk(
    first: Rows,
    second: Rows,
    motion: Motion,
    *,
    loss: Loss | None = None,
    mask: ArrayLike = None,
    name: str = "bias_walk",
) -> Factor:
    """The change of a bias (6,) over each motion, with the noise of its random walk.

    The other arguments are as for `factor`.
    """
    motion = _motion_for(motion, _row_shape([first, second]))
    variance = _usable(as_float(motion.walk_variance), np.ones(6), motion, mask)
    _require_noise(variance, "accel_walk and gyro_walk")
    noise = Noise.sigmas(namespace(variance).sqrt(variance))
    drift = np.zeros(variance.shape, variance.dtype)
    return factor_of_kind(
        BIAS_WALK, name, [first, second], drift, noise=noise, loss=loss, mask=mask
    )
