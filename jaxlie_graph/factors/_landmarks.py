"""Observations of points from SE2 and SE3 poses, and from SE23 states.

Each error is a function of the target in the sensor's frame, so each Jacobian is that function's
slope times the Jacobian of the change of frame.
"""

from types import SimpleNamespace
from typing import Any, Unpack

import jax.numpy as jnp
from jax import Array, lax

from ..arrays import ArrayLike, matmul, matvec
from ..graph import Factor, FactorKind, Line, Role, Rows
from ..groups import SE2, SE3, LieGroup, matrix, safe_arctan2, safe_norm, wrap_angle
from ._common import (
    Options,
    factor_of_kind,
    measurement,
    offset_data,
    pose_of,
    require_pose,
    require_same_group,
    require_vector,
    sensor_of,
    unit_vectors,
)
from ._inverse_depth import InverseDepth, point_jacobian, scaled_in_frame, through_frames

Pose = SE2 | SE3

# Where a range grows from a target on top of the sensor, by dimension. Any unit vector is a
# subgradient there. These are oblique, since ranges taken along an axis have a saddle on that axis.
_WAY_OUT = {2: (0.6, 0.8), 3: (2 / 7, 3 / 7, 6 / 7)}


def _position(pose: Pose, target: Any) -> Array:
    if isinstance(target, LieGroup):
        return require_same_group(pose_of(pose), pose_of(target)).translation()
    target = target.point() if isinstance(target, InverseDepth) else target
    return require_vector(target, pose.space_dim, f"point seen from {type(pose).__name__}")


def _seen(pose: Pose, target: Any, offset: Any) -> Array:
    pose = pose_of(pose)
    require_pose(pose)
    point = pose.apply_inverse(_position(pose, target))
    return point if offset is None else require_same_group(pose, offset).apply_inverse(point)


def _chain(slope: Array, pose: Pose, target: Any, offset: Any) -> tuple[Array, Array]:
    over_pose, over_target = pose.apply_inverse_jacobians(_position(pose, target))
    if isinstance(target, LieGroup):
        over_target = matmul(over_target, position_jacobian(target, None))
    elif isinstance(target, InverseDepth):
        over_target = matmul(over_target, point_jacobian(target))
    if offset is not None:
        slope = matmul(slope, offset.rotation().as_matrix().T)
    return matmul(slope, over_pose), matmul(slope, over_target)


def _reciprocal(x: Array) -> Array:
    return jnp.where(x == 0, 0.0, 1.0 / jnp.where(x == 0, 1.0, x))


def _range(p: Array, z: Array) -> tuple[Array, Array]:
    """The error and its slope over the point, as for the other sensors."""
    length, way_out = safe_norm(list(p)), jnp.array(_WAY_OUT[len(p)], p.dtype)
    # A slope of zero on top of the sensor would let a solve take that peak for a minimum.
    slope = jnp.where(length == 0, way_out, p * _reciprocal(length))
    length = jnp.where(length == 0, jnp.sum(way_out * p), length)
    return length - require_vector(z, 1, "range"), slope[None]


def _bearing(p: Array, z: Array) -> tuple[Array, Array]:
    if len(p) == 2:
        error = wrap_angle(safe_arctan2(p[1], p[0]) - require_vector(z, 1, "bearing"))
        return error, matrix([[-p[1], p[0]]]) * _reciprocal(jnp.sum(p * p))
    z = require_vector(z, 3, "direction")
    z = z / safe_norm(list(z))
    # Two rows of the reflection that takes z to a pole are a basis across z.
    normal = z + jnp.array([0.0, 0.0, 1.0], z.dtype) * jnp.where(z[2] < 0, -1.0, 1.0)
    across = jnp.eye(2, 3, dtype=z.dtype) - normal[:2, None] * normal[None] / jnp.abs(normal[2])
    length = safe_norm(list(p))
    gain = _reciprocal(length + jnp.sum(z * p))
    error = 2.0 * gain * matvec(across, p)
    return error, gain * (2.0 * across - jnp.outer(error, p * _reciprocal(length) + z))


def _bearing_range(p: Array, z: Array) -> tuple[Array, Array]:
    z = require_vector(z, 2 if len(p) == 2 else 4, "bearing and range")
    # A target on top of the sensor has no bearing. It takes the slopes of the measured point, so
    # that one step leads there.
    aim = lax.stop_gradient(z)
    ray = jnp.stack([jnp.cos(aim[0]), jnp.sin(aim[0])]) if len(p) == 2 else unit_vectors(aim[:3])
    on_top = jnp.sum(p * p) == 0
    moved = jnp.where(on_top, p + jnp.abs(aim[-1]) * ray, p)
    reach = jnp.where(on_top, z[-1] + jnp.abs(aim[-1]), z[-1])
    errors, slopes = zip(_bearing(moved, z[:-1]), _range(moved, reach), strict=True)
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


def _is_by_inverse_depth(pose: Pose, target: Any) -> bool:
    return isinstance(target, InverseDepth) and isinstance(pose_of(pose), SE3)


def bearing_error(pose: Pose, target: Any, z: Array, offset: Any = None) -> Array:
    if _is_by_inverse_depth(pose, target):
        return _bearing(scaled_in_frame(pose, target, offset), z)[0]
    return _bearing(_seen(pose, target, offset), z)[0]


def bearing_jacobian(pose: Pose, target: Any, z: Array, offset: Any = None) -> tuple[Array, Array]:
    if _is_by_inverse_depth(pose, target):
        slope = _bearing(scaled_in_frame(pose, target, offset), z)[1]
        return through_frames(slope, pose, target, offset)
    return _chain(_bearing(_seen(pose, target, offset), z)[1], pose, target, offset)


def bearing_range_error(pose: Pose, target: Any, z: Array, offset: Any = None) -> Array:
    return _bearing_range(_seen(pose, target, offset), z)[0]


def bearing_range_jacobian(
    pose: Pose, target: Any, z: Array, offset: Any = None
) -> tuple[Array, Array]:
    return _chain(_bearing_range(_seen(pose, target, offset), z)[1], pose, target, offset)


def _antenna(pose: Any, offset: Any) -> Array:
    if not isinstance(pose, LieGroup) or pose.matrix_dim == pose.space_dim:
        raise TypeError(f"expected SE2, SE3, SE23 or Sim3, got {type(pose).__name__}")
    return jnp.zeros(pose.space_dim, pose.dtype) if offset is None else offset.translation()


def position_error(pose: Any, z: Array, offset: Any = None) -> Array:
    antenna = _antenna(pose, offset)
    return pose.apply(antenna) - require_vector(z, pose.space_dim, "position")


def position_jacobian(pose: Any, z: Array | None, offset: Any = None) -> Array:
    return pose.apply_jacobians(_antenna(pose, offset))[0]


def _direction(parts: SimpleNamespace) -> Array:
    """Each row's measured bearing as a unit vector, in the sensor's frame."""
    measured = parts.measured.reshape(len(parts.observer), -1)
    if parts.observer.space_dim == 2:
        return jnp.stack([jnp.cos(measured[:, 0]), jnp.sin(measured[:, 0])], axis=1)
    return unit_vectors(measured[:, :3])


def _locate_point(parts: SimpleNamespace) -> Line:
    return Line(sensor_of(parts) @ parts.measured)


def _locate_bearing(parts: SimpleNamespace) -> Line:
    sensor = sensor_of(parts)
    return Line(sensor.translation(), sensor.rotation() @ _direction(parts))


def _bearing_perspective(parts: SimpleNamespace) -> tuple[Array, Array]:
    seen, z = sensor_of(parts).apply_inverse(parts.target), parts.measured.ravel()
    ray = jnp.concatenate([jnp.cos(z), jnp.sin(z)]) if len(seen) == 2 else unit_vectors(z)
    return sensor_of(parts).translation(), jnp.sum(seen * ray)


def _locate_bearing_range(parts: SimpleNamespace) -> Line:
    return Line(sensor_of(parts) @ (_direction(parts) * parts.measured[:, -1:]))


_DATA = "measured", "offset"
_SEEN = ("observer", "target"), _DATA
POSE_POINT = FactorKind(
    "pose_point", Role.OBSERVATION, *_SEEN, pose_point_error, pose_point_jacobian, _locate_point
)
BEARING = FactorKind(
    "bearing",
    Role.OBSERVATION,
    *_SEEN,
    bearing_error,
    bearing_jacobian,
    _locate_bearing,
    _bearing_perspective,
)
BEARING_RANGE = FactorKind(
    "bearing_range",
    Role.OBSERVATION,
    *_SEEN,
    bearing_range_error,
    bearing_range_jacobian,
    _locate_bearing_range,
)
RANGE = FactorKind("range", Role.OTHER, *_SEEN, range_error, range_jacobian)
POSITION_PRIOR = FactorKind(
    "position_prior", Role.POSITION, ("variable",), _DATA, position_error, position_jacobian
)


def _observation(
    kind: FactorKind,
    variables: list[Rows],
    measured: ArrayLike,
    offset: LieGroup | None,
    options: Options,
) -> Factor:
    data = [measurement(measured), *offset_data(offset, variables)]
    return factor_of_kind(kind, kind.name, variables, *data, **options)


def pose_point(
    pose: Rows,
    point: Rows,
    measured: ArrayLike,
    *,
    offset: Pose | None = None,
    **options: Unpack[Options],
) -> Factor:
    """The error (XS)⁻¹p − z: a point as seen in the sensor's frame.

    `measured` is (rows, 2) for SE2 and (rows, 3) for SE3 or SE23. `offset` is the sensor's pose S
    on the body, one or one a row. `noise`, `loss`, `mask` and `name` are `Factor`'s.
    """
    return _observation(POSE_POINT, [pose, point], measured, offset, options)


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
    return _observation(BEARING, [pose, target], measured, offset, options)


def range_factor(
    pose: Rows,
    target: Rows,
    measured: ArrayLike,
    *,
    offset: Pose | None = None,
    **options: Unpack[Options],
) -> Factor:
    """The distance from the sensor to a point or to another pose, less `measured`.

    `measured` is (rows,) or (rows, 1). Other arguments as `pose_point`. At zero distance the slope
    is a fixed unit vector, so that a solve moves a target off the sensor.
    """
    return _observation(RANGE, [pose, target], measured, offset, options)


def bearing_range(
    pose: Rows,
    target: Rows,
    measured: ArrayLike,
    *,
    offset: Pose | None = None,
    **options: Unpack[Options],
) -> Factor:
    """`bearing`, then `range_factor`: `measured` is (rows, 2) for SE2 and (rows, 4) for SE3.

    A target on top of the sensor has no bearing error, and the Jacobians of the measured point.
    """
    return _observation(BEARING_RANGE, [pose, target], measured, offset, options)


def position_prior(
    pose: Rows, measured: ArrayLike, *, offset: LieGroup | None = None, **options: Unpack[Options]
) -> Factor:
    """The sensor's position less `measured` (rows, 2 or 3), in the world frame, as from GPS."""
    return _observation(POSITION_PRIOR, [pose], measured, offset, options)
