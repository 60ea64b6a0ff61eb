"""A COLMAP model for a problem that was not read from one: an image for each pose."""

import math
from typing import Any

import jax
import numpy as np

from ... import factors as models
from ...graph import Factor, Rows, Values, parts_of
from ...host import compose_poses, inverse_poses
from .._errors import FormatError
from .._kinds import POINT3, POSE3
from .._problem import Problem
from ._model import LENSES, NO_POINT, Camera, Image, Model, Points
from ._tracks import ObservationRows, with_observations

# BAL's camera looks along −z with y up, and COLMAP's along +z with y down.
_HALF_TURN_ABOUT_X = np.array([[0.0, 0, 0, 1, 0, 0, 0]])
_NO_IMAGE = 2**32 - 1

Lenses = dict[int, tuple[Any, Any]]  # for a pose's row: what tells its camera apart, and the model


def _rows(batch: Any, index: np.ndarray) -> list[Any]:
    model = models.model_of(batch)
    if not any(
        isinstance(model, x) for x in (models.BalIntrinsics, *(k.model for k in LENSES.values()))
    ):
        raise FormatError(f"COLMAP cannot hold {type(model).__name__} intrinsics")
    return [type(model)(*row) for row in np.array(model, np.float64).T[index].tolist()]


def _lenses(factors: list[Factor], values: Values, cameras: Any) -> Lenses:
    if isinstance(cameras, models.Camera):
        return dict(enumerate(enumerate(_rows(cameras.intrinsics, np.arange(len(cameras.pose))))))
    found: Lenses = {}
    for parts in map(parts_of, factors):
        if parts.offset is not None:
            raise FormatError("COLMAP holds a camera's offset only in a rig that was read from it")
        if isinstance(given := parts.intrinsics, Rows):
            each = _rows(values[given.name], given.index)
            keys: list[Any] = [(given.name, k) for k in given.index.tolist()]
        else:
            each = _rows(given, np.arange(len(parts.observer.index)))
            keys = [(type(model), model) for model in each]
        for row, key, model in zip(parts.observer.index.tolist(), keys, each, strict=True):
            if found.setdefault(row, (key, model))[0] != key:
                raise FormatError(f"COLMAP gives an image one camera, but pose row {row} has two")
    return found


def _camera(id_: int, model: Any, reach: np.ndarray) -> Camera:
    """Only a panorama knows its size. Any other image is centred on the principal point."""
    if isinstance(model, models.BalIntrinsics):
        model = models.Radial(model.f, reach[0], reach[1], model.k1, model.k2)
    if isinstance(model, models.RadialTangential) and model.k3:
        model = models.Rational(*model, 0.0, 0.0, 0.0)
    name, lens = next((name, x) for name, x in LENSES.items() if isinstance(model, x.model))
    size = model if isinstance(model, models.Equirectangular) else (2 * model.cx, 2 * model.cy)
    width, height = (min(max(math.ceil(x), 1), 2**31) for x in size)
    return Camera(id_, name, width, height, np.array(model[: lens.size]))


def new_model(
    problem: Problem, values: Values, factors: list[Factor]
) -> tuple[Model, ObservationRows]:
    names = {tuple(v.name for v in factor.variables[:2]) for factor in factors}
    if len(names) != 1:
        raise FormatError("COLMAP holds reprojections of one variable of points into one of poses")
    pose_name, point_name = names.pop()
    cameras, image_ids = values[pose_name], problem.ids[pose_name].tolist()
    point_ids = problem.ids[point_name].astype(np.uint64)
    if max(image_ids) >= _NO_IMAGE or point_ids.max() == NO_POINT:
        raise FormatError("COLMAP's image ids are below 2³² − 1, and its point ids below 2⁶⁴ − 1")
    lenses = _lenses(factors, values, cameras)
    each = [lenses.get(row) or next(iter(lenses.values())) for row in range(len(image_ids))]
    poses = POSE3.encode(cameras.pose if isinstance(cameras, models.Camera) else cameras)

    columns = [(p.observer.index, p.target.index, p.measured) for p in map(parts_of, factors)]
    image, point, pixels = map(np.concatenate, zip(*jax.device_get(columns), strict=True))
    pixels = pixels.astype(np.float64)
    reach = np.ceil(np.abs(pixels).max(axis=0))
    turned = np.array([isinstance(model, models.BalIntrinsics) for _, model in each])
    poses[turned] = compose_poses(poses[turned], _HALF_TURN_ABOUT_X)
    pixels[turned[image]] = pixels[turned[image]] * [1, -1] + reach

    distinct = {
        key: _camera(k, model, reach) for k, (key, model) in enumerate(dict(each).items(), 1)
    }
    nothing = ObservationRows.none()
    images = [
        Image(id_, pose, distinct[key].id, f"{id_}.jpg", nothing.pixels, nothing.point)
        for id_, pose, (key, _) in zip(image_ids, inverse_poses(poses), each, strict=True)
    ]
    positions, unset = POINT3.encode(values[point_name]), np.zeros(0, int)
    points = Points(point_ids, positions, np.zeros(positions.shape, np.uint8), unset, unset, unset)
    observations = ObservationRows(image, point_ids[point], pixels)
    return with_observations(
        Model(list(distinct.values()), images, points, [], []), observations
    ), observations
