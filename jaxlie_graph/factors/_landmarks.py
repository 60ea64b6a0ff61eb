"""Observations of points from SE2 and SE3 poses.

Each error is a function of the target in the sensor's frame, so each Jacobian is that function's
slope times the Jacobian of the change of frame.
"""

from collections.abc import Callable
from typing import Any, Unpack

import jax.numpy as jnp
from jax import Array

from .._arrays import ArrayLike, matmul, matvec
from ..graph import Factor, Rows
from ..groups import SE2, SE3, LieGroup
from ..groups._components import matrix
from ..groups._series import safe_arctan2, safe_norm, wrap_angle
from ._common import Options, measurement, named, offset_data, require_pose, require_vector

Pose = SE2 | SE3


def _position(pose: Pose, target: Any) -> Array:
    if isinstance(target, LieGroup):
        return pose._position_of(target)
    return require_vector(target, pose.space_dim, f"point seen from {type(pose).__name__}")


def _seen(pose: Pose, target: Any, offset: Any) -> Array:
    require_pose(pose)
    point = pose.apply_inverse(_position(pose, target))
    return point if offset is None else pose._wrap(pose._parameters_of(offset)).apply_inverse(point)


def _chain(slope: Array, pose: Pose, target: Any, offset: Any) -> tuple[Array, Array]:
    over_pose, over_target = pose.apply_inverse_jacobians(_position(pose, target))
    if isinstance(target, LieGroup):
        over_target = matmul(over_target, position_jacobian(target, None))
    if offset is not None:
        slope = matmul(slope, offset.rotation().as_matrix().T)
    return matmul(slope, over_pose), matmul(slope, over_target)


def _reciprocal(x: Array) -> Array:
    return jnp.where(x == 0, 0.0, 1.0 / jnp.where(x == 0, 1.0, x))


def _range(p: Array, z: Array) -> tuple[Array, Array]:
    """The error and its slope over the point, as for the other sensors."""
    length = safe_norm(list(p))
    return length - require_vector(z, 1, "range"), (p * _reciprocal(length))[None]


def _bearing(p: Array, z: Array) -> tuple[Array, Array]:
    if len(p) == 2:
        error = wrap_angle(safe_arctan2(p[1], p[0]) - require_vector(z, 1, "bearing"))
        return error, matrix([[-p[1], p[0]]]) * _reciprocal(jnp.sum(p * p))
    z = require_vector(z, 3, "direction")
    z = z / safe_norm(list(z))
    # Two rows of the reflection that takes z to a pole are a basis across z.
    normal = z + jnp.array([0.0, 0.0, 1.0], z.dtype) * jnp.where(z[2] < 0, -1.0, 1.0)
    across = jnp.eye(2, 3, dtype=z.dtype) - normal[:2, None] * normal / jnp.abs(normal[2])
    length = safe_norm(list(p))
    gain = _reciprocal(length + jnp.sum(z * p))
    error = 2.0 * gain * matvec(across, p)
    return error, gain * (2.0 * across - error[:, None] * (p * _reciprocal(length) + z))


def _bearing_range(p: Array, z: Array) -> tuple[Array, Array]:
    z = require_vector(z, 2 if len(p) == 2 else 4, "bearing and range")
    errors, slopes = zip(_bearing(p, z[:-1]), _range(p, z[-1]), strict=True)
    return jnp.concatenate(errors), jnp.concatenate(slopes)


def pose_point_error(pose: Pose, target: Any, z: Array, offset: Any = None) -> Array:
    return _seen(pose, target, offset) - require_vector(z, pose.space_dim, "measurement")


def pose_point_jacobian(
    pose: Pose, target: Any, z: Array, offset: Any = None
) -> tuple[Array, Array]:
    return _chain(jnp.eye(pose.space_dim, dtype=pose.dtype), pose, target, offset)


def range_error(pose: Pose, target: Any, z: Array, offset: Any = None) -> Array:
    return _range(_seen(pose, target, offset), z)[0]


def range_jacobian(pose: Pose, target: Any, z: Array, offset: Any = None) -> tuple[Array, Array]:
    return _chain(_range(_seen(pose, target, offset), z)[1], pose, target, offset)


def bearing_error(pose: Pose, target: Any, z: Array, offset: Any = None) -> Array:
    return _bearing(_seen(pose, target, offset), z)[0]


def bearing_jacobian(pose: Pose, target: Any, z: Array, offset: Any = None) -> tuple[Array, Array]:
    return _chain(_bearing(_seen(pose, target, offset), z)[1], pose, target, offset)


def bearing_range_error(pose: Pose, target: Any, z: Array, offset: Any = None) -> Array:
    return _bearing_range(_seen(pose, target, offset), z)[0]


def bearing_range_jacobian(
    pose: Pose, target: Any, z: Array, offset: Any = None
) -> tuple[Array, Array]:
    return _chain(_bearing_range(_seen(pose, target, offset), z)[1], pose, target, offset)


def _antenna(pose: Any, offset: Any) -> Array:
    if not isinstance(pose, LieGroup) or pose.matrix_dim == pose.space_dim:
        raise TypeError(f"expected SE2, SE3 or Sim3, got {type(pose).__name__}")
    return jnp.zeros(pose.space_dim, pose.dtype) if offset is None else offset.translation()


def position_error(pose: Any, z: Array, offset: Any = None) -> Array:
    antenna = _antenna(pose, offset)
    return pose.apply(antenna) - require_vector(z, pose.space_dim, "position")


def position_jacobian(pose: Any, z: Array | None, offset: Any = None) -> Array:
    return pose.apply_jacobians(_antenna(pose, offset))[0]


def _observation(
    functions: tuple[Callable[..., Array], Callable[..., Any]],
    variables: list[Rows],
    measured: ArrayLike,
    offset: LieGroup | None,
    options: Any,
) -> Factor:
    data = [measurement(measured), *offset_data(offset, variables)]
    return Factor(functions[0], variables, *data, jacobian=functions[1], **options)


def pose_point(
    pose: Rows,
    point: Rows,
    measured: ArrayLike,
    *,
    offset: Pose | None = None,
    **options: Unpack[Options],
) -> Factor:
    """The error (XS)⁻¹p − z: a point as seen in the sensor's frame.

    `measured` is (rows, 2) for SE2 and (rows, 3) for SE3. `offset` is the sensor's pose S on the
    body, one or one a row. `noise`, `loss`, `mask` and `name` are `Factor`'s.
    """
    functions = pose_point_error, pose_point_jacobian
    return _observation(functions, [pose, point], measured, offset, named("pose_point", options))


def bearing(
    pose: Rows,
    target: Rows,
    measured: ArrayLike,
    *,
    offset: Pose | None = None,
    **options: Unpack[Options],
) -> Factor:
    """The direction from the sensor to a point or to another pose. Other arguments as `pose_point`.

    For SE2, `measured` is (rows,) or (rows, 1) radians from the x axis, and the error is the
    wrapped difference. For SE3 it is (rows, 3) directions in the sensor's frame, and the error has
    two entries across the measured direction, of length 2 tan(angle / 2): radians, when small.
    """
    functions = bearing_error, bearing_jacobian
    return _observation(functions, [pose, target], measured, offset, named("bearing", options))


def range_factor(
    pose: Rows,
    target: Rows,
    measured: ArrayLike,
    *,
    offset: Pose | None = None,
    **options: Unpack[Options],
) -> Factor:
    """The distance from the sensor to a point or to another pose, less `measured`.

    `measured` is (rows,) or (rows, 1). Other arguments as `pose_point`.
    """
    functions = range_error, range_jacobian
    return _observation(functions, [pose, target], measured, offset, named("range", options))


def bearing_range(
    pose: Rows,
    target: Rows,
    measured: ArrayLike,
    *,
    offset: Pose | None = None,
    **options: Unpack[Options],
) -> Factor:
    """`bearing`, then `range_factor`: `measured` is (rows, 2) for SE2 and (rows, 4) for SE3."""
    functions = bearing_range_error, bearing_range_jacobian
    return _observation(
        functions, [pose, target], measured, offset, named("bearing_range", options)
    )


def position_prior(
    pose: Rows, measured: ArrayLike, *, offset: LieGroup | None = None, **options: Unpack[Options]
) -> Factor:
    """The sensor's position less `measured` (rows, 2 or 3), in the world frame, as from GPS."""
    functions = position_error, position_jacobian
    return _observation(functions, [pose], measured, offset, named("position_prior", options))
