"""A point seen by a rectified pair of cameras."""

from types import SimpleNamespace
from typing import Any, Unpack

import jax.numpy as jnp
from jax import Array

from ..arrays import ArrayLike
from ..graph import Factor, FactorKind, Line, Role, Rows
from ..groups import SE3, describe, join, matrix, unpack
from ._cameras import Pinhole, SimplePinhole
from ._common import (
    Options,
    factor_of_kind,
    for_each_row,
    measurement,
    offset_data,
    require_vector,
    sensor_of,
)
from ._inverse_depth import InverseDepth
from ._reprojection import in_camera, perspective, through_pose

# In pixels. Where noise has made a disparity zero or less, a point is initialised this far away.
_FAR_DISPARITY = 0.25


def _scaled(baseline: Array, point: Any) -> Array:
    """As `in_camera` scales the point."""
    return baseline * point.inverse_depth if isinstance(point, InverseDepth) else baseline


def stereo_error(
    pose: SE3, point: Array, model: Pinhole, baseline: Array, z: Array, offset: SE3 | None = None
) -> Array:
    seen = in_camera(pose, point, offset)
    u, v = unpack(model.project(seen))
    disparity = model.fx * _scaled(baseline, point) / seen[2]
    return join([u, v, u - disparity]) - require_vector(z, 3, "stereo pixel")


def stereo_jacobians(
    pose: SE3, point: Array, model: Pinhole, baseline: Array, _: Array, offset: SE3 | None = None
) -> tuple[Array, Array]:
    x, y, z = unpack(in_camera(pose, point, offset))
    across, down = model.fx / z, model.fy / z
    slope = [
        [across, 0.0, -across * x / z],
        [0.0, down, -down * y / z],
        [across, 0.0, -across * (x - _scaled(baseline, point)) / z],
    ]
    over_pose, over_point = through_pose(matrix(slope), pose, point, offset)
    if isinstance(point, InverseDepth):
        over_point = over_point.at[2, 2].add(-across * baseline)
    return over_pose, over_point


def _locate(parts: SimpleNamespace) -> Line:
    (u, v, right), model = unpack(parts.measured), parts.intrinsics
    ray = join([(u - model.cx) / model.fx, (v - model.cy) / model.fy, 1.0])
    disparity = (u - right) * jnp.sign(parts.baseline)
    depth = model.fx * jnp.abs(parts.baseline) / jnp.where(disparity > 0, disparity, _FAR_DISPARITY)
    return Line(sensor_of(parts) @ (depth[:, None] * ray))


STEREO = FactorKind(
    "stereo",
    Role.OBSERVATION,
    ("observer", "target"),
    ("intrinsics", "baseline", "measured", "offset"),
    stereo_error,
    stereo_jacobians,
    _locate,
    perspective,
)


def stereo(
    camera: Rows,
    point: Rows,
    pixels: ArrayLike,
    *,
    intrinsics: Pinhole | SimplePinhole,
    baseline: ArrayLike,
    offset: SE3 | None = None,
    **options: Unpack[Options],
) -> Factor:
    """A world point's projection into a rectified pair, less `pixels` (rows, 3).

    A row of `pixels` is u and v in the left image, then u in the right one. `camera` names the
    left camera's camera-to-world SE3 poses, and the right one is `baseline` along its x axis.
    `intrinsics`, `baseline` and `offset`, the left camera's pose on a body, are each one, or one a
    row. `noise`, `loss`, `mask` and `name` are `Factor`'s.
    """
    if isinstance(intrinsics, SimplePinhole):
        intrinsics = Pinhole(intrinsics.f, *intrinsics)
    if not isinstance(intrinsics, Pinhole):
        raise TypeError(f"a rectified pair has jg.Pinhole intrinsics, got {describe(intrinsics)}")
    variables = [camera, point]
    rig = [for_each_row(x, 0, variables) for x in (intrinsics, baseline)]
    data = [*rig, measurement(pixels), *offset_data(offset, variables)]
    return factor_of_kind(STEREO, "stereo", variables, *data, **options)
