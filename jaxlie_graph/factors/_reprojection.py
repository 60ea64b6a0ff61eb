"""The reprojection error, with intrinsics given, variable, or part of each camera."""

from types import SimpleNamespace
from typing import Any, Unpack

import jax.numpy as jnp
from jax import Array

from ..arrays import ArrayLike, matmul
from ..graph import Factor, FactorKind, Line, Role, Rows
from ..groups import SE3, SE23, describe, join, matrix
from ._cameras import Calibration, Camera, Equirectangular, Intrinsics, model_of
from ._common import (
    Options,
    factor_of_kind,
    for_each_row,
    measurement,
    offset_data,
    require_vector,
    sensor_of,
)
from ._inverse_depth import InverseDepth, over_frame, scaled_in_frame, through_frames
from ._lens import CameraModel, depth_of, rays


def in_camera(pose: SE3, point: Array, offset: SE3 | None) -> Array:
    """A world point in the frame of the camera at `offset` on `pose`; or a multiple of it."""
    if not isinstance(pose, SE3 | SE23):
        raise TypeError(f"expected SE3 or SE23, got {describe(pose)}")
    if not isinstance(offset, SE3 | None):
        raise TypeError(f"expected an offset in SE3, got {describe(offset)}")
    if isinstance(point, InverseDepth):
        return scaled_in_frame(pose, point, offset)
    seen = pose.apply_inverse(require_vector(point, 3, "point"))
    return seen if offset is None else offset.apply_inverse(seen)


def through_pose(slope: Array, pose: SE3, point: Array, offset: SE3 | None) -> tuple[Array, Array]:
    """From a Jacobian over `in_camera` to those over the pose and the point."""
    if isinstance(point, InverseDepth):
        return through_frames(slope, pose, point, offset)
    if offset is not None:
        slope = matmul(slope, offset.rotation().as_matrix().T)
    over_pose, over_point = pose.apply_inverse_jacobians(point)
    return matmul(slope, over_pose), matmul(slope, over_point)


def _turns(model: Equirectangular, error: Array) -> Array:
    """The whole widths in an error. A panorama's two edges meet, so they do not count."""
    return jnp.floor(error[0] / model.width + 0.5)


def given_error(
    pose: SE3, point: Array, intrinsics: Intrinsics, pixel: Array, offset: SE3 | None = None
) -> Array:
    error = intrinsics.project(in_camera(pose, point, offset)) - require_vector(pixel, 2, "pixel")
    if isinstance(model := model_of(intrinsics), Equirectangular):
        return error - join([_turns(model, error) * model.width, 0.0])
    return error


def _error_jacobians(intrinsics: Intrinsics, seen: Array, pixel: Array) -> tuple[Array, Array]:
    """Over the intrinsics, and over the point in the camera's frame."""
    over_intrinsics, slope = intrinsics.project_jacobians(seen)
    if isinstance(model := model_of(intrinsics), Equirectangular):
        free = intrinsics.free if isinstance(intrinsics, Calibration) else model._fields
        if "width" in free:
            turns = _turns(model, model.project(seen) - pixel)
            over_intrinsics -= matrix([[turns * (k == "width") for k in free], [0.0] * len(free)])
    return over_intrinsics, slope


def _jacobians(
    pose: SE3, point: Array, intrinsics: Intrinsics, pixel: Array, offset: SE3 | None = None
) -> tuple[Array, Array, Array]:
    over_intrinsics, slope = _error_jacobians(intrinsics, in_camera(pose, point, offset), pixel)
    return *through_pose(slope, pose, point, offset), over_intrinsics


def _given_jacobians(*arguments: Any) -> tuple[Array, Array]:
    return _jacobians(*arguments)[:2]


def rig_error(pose: SE3, point: Array, intrinsics: Intrinsics, offset: SE3, pixel: Array) -> Array:
    return given_error(pose, point, intrinsics, pixel, offset)


def _rig_jacobians(
    pose: SE3, point: Array, intrinsics: Intrinsics, offset: SE3, pixel: Array
) -> tuple[Array, ...]:
    seen = in_camera(pose, point, offset)
    over_intrinsics, slope = _error_jacobians(intrinsics, seen, pixel)
    if isinstance(point, InverseDepth):
        over_offset = over_frame(slope, seen, point)
    else:
        over_offset = matmul(slope, offset.apply_inverse_jacobians(pose.apply_inverse(point))[0])
    return *through_pose(slope, pose, point, offset), over_intrinsics, over_offset


def camera_error(camera: Camera, point: Array, pixel: Array) -> Array:
    if not isinstance(camera, Camera):
        raise TypeError(f"without `intrinsics`, expected a jg.Camera, got {describe(camera)}")
    return given_error(camera.pose, point, camera.intrinsics, pixel)


def _camera_jacobians(camera: Camera, point: Array, pixel: Array) -> tuple[Array, Array, Array]:
    over_pose, over_point, over_intrinsics = _jacobians(
        camera.pose, point, camera.intrinsics, pixel
    )
    return over_pose, over_intrinsics, over_point


def _camera_of(parts: SimpleNamespace) -> tuple[SE3, Any]:
    """Its pose in the world, and its model."""
    if isinstance(parts.observer, Camera):
        return parts.observer.pose, model_of(parts.observer.intrinsics)
    return sensor_of(parts), model_of(parts.intrinsics)


def _locate(parts: SimpleNamespace) -> Line | None:
    pose, model = _camera_of(parts)
    if not isinstance(model, CameraModel):
        return None
    return Line(pose.translation(), pose.rotation() @ rays(model, parts.measured)[0])


def perspective(parts: SimpleNamespace) -> tuple[Array, Array] | None:
    pose, model = _camera_of(parts)
    if not isinstance(model, CameraModel):
        return None
    return pose.translation(), depth_of(model, pose.apply_inverse(parts.target))


def _kind(
    name: str, variables: tuple[str, ...], data: tuple[str, ...], error: Any, jacobians: Any
) -> FactorKind:
    every = ("observer", "target", *variables)
    functions = error, jacobians, _locate, perspective
    return FactorKind(f"{name} reprojection", Role.OBSERVATION, every, data, *functions)


CAMERA_REPROJECTION = _kind("camera", (), ("measured",), camera_error, _camera_jacobians)
CALIBRATED_REPROJECTION = _kind(
    "calibrated", (), ("intrinsics", "measured", "offset"), given_error, _given_jacobians
)
CALIBRATING_REPROJECTION = _kind(
    "calibrating", ("intrinsics",), ("measured", "offset"), given_error, _jacobians
)
RIG_REPROJECTION = _kind("rig", ("intrinsics", "offset"), ("measured",), rig_error, _rig_jacobians)
REPROJECTIONS = (
    CAMERA_REPROJECTION,
    CALIBRATED_REPROJECTION,
    CALIBRATING_REPROJECTION,
    RIG_REPROJECTION,
)


def reprojection(
    camera: Rows,
    point: Rows,
    pixels: ArrayLike,
    *,
    intrinsics: Intrinsics | Rows | None = None,
    offset: SE3 | Rows | None = None,
    **options: Unpack[Options],
) -> Factor:
    """A world point's projection less `pixels` (rows, 2). Points behind the camera count too.

    `camera` names camera-to-world SE3 poses, and `intrinsics` is a camera model (one, or one a
    row) or the rows of a variable that holds them. Without `intrinsics`, `camera` names a
    `Camera` variable. With `offset`, `camera` names the poses of a body or a rig, and `offset` is
    the camera's pose on it: one, one a row, or the rows of a variable. An `Equirectangular` error
    goes the shorter way round. `noise`, `loss`, `mask` and `name` are `Factor`'s.
    """
    label, seen = "reprojection", measurement(pixels)
    if isinstance(offset, Rows):
        if not isinstance(intrinsics, Rows):
            raise TypeError(
                "with a variable offset, intrinsics must be a variable too; fix it to hold it"
            )
        variables = [camera, point, intrinsics, offset]
        return factor_of_kind(RIG_REPROJECTION, label, variables, seen, **options)
    if intrinsics is None:
        if offset is not None:
            raise TypeError("a jg.Camera takes no offset; use SE3 poses and `intrinsics`")
        return factor_of_kind(CAMERA_REPROJECTION, label, [camera, point], seen, **options)
    if isinstance(intrinsics, Rows):
        variables = [camera, point, intrinsics]
        data = [seen, *offset_data(offset, variables)]
        return factor_of_kind(CALIBRATING_REPROJECTION, label, variables, *data, **options)
    if not hasattr(intrinsics, "project"):
        raise TypeError(
            f"intrinsics must be a camera model or a variable, got {describe(intrinsics)}"
        )
    variables = [camera, point]
    data = [for_each_row(intrinsics, 0, variables), seen, *offset_data(offset, variables)]
    return factor_of_kind(CALIBRATED_REPROJECTION, label, variables, *data, **options)
