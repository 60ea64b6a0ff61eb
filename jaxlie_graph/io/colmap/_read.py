"""From a COLMAP model to a bundle adjustment. Its poses map world to camera; ours the other way."""

import collections
import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from ...arrays import as_float, to_jax
from ...factors import Calibration, reprojection
from ...graph import Rows, Values, Var
from ...groups import SE3
from ...host import apply_poses, compose_poses, inverse_poses
from ...storage import stored_as
from ...system import Graph
from .._errors import Place
from .._kinds import POINT3, POSE3
from .._lines import LARGEST
from .._problem import Problem, source_of
from ._model import CAMERA, LENSES, NO_POINT, Camera, Keypoints, Model, find, pose_table
from ._tracks import reconciled

REFINABLE = ("focal", "principal_point", "distortion", "rig")
USUALLY_REFINED = ("focal", "distortion", "rig")  # as by COLMAP's bundle_adjuster
_ROLES = dict.fromkeys(("f", "fx", "fy"), "focal") | dict.fromkeys(("cx", "cy"), "principal_point")
_ROLES |= dict.fromkeys(("width", "height"), "size")  # which is never refined
_DIVISIONS = ("SIMPLE_DIVISION", "DIVISION")


@stored_as("COLMAP source")
@dataclasses.dataclass(frozen=True)
class ColmapSource:
    model: Model
    suffix: str
    graph: Graph
    values: Values
    ids: dict[str, np.ndarray]
    keypoints: list[np.ndarray]  # for each factor, the place of each row among all `Keypoints`


class RigLayout(NamedTuple):
    """Frames and sensors on rigs, both sorted by id, and each image's. Its sensor may be −1."""

    frames: list[Any]
    sensors: list[Any]
    frame: np.ndarray
    sensor: np.ndarray

    def image_poses(self, frames: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        poses, mounted = frames[self.frame], self.sensor >= 0
        poses[mounted] = compose_poses(sensors[self.sensor[mounted]], poses[mounted])
        return poses


def ids_of(records: list[Any]) -> np.ndarray:
    return np.array([record.id for record in records], np.uint64)


def _by_id(records: list[Any]) -> list[Any]:
    return sorted(records, key=lambda record: record.id)


def layout_of(model: Model, place: Place) -> RigLayout:
    if not model.rigs and not model.frames:  # each image is a frame
        frames = _by_id(model.images)
        return RigLayout(
            frames, [], find(ids_of(frames), ids_of(model.images)), np.full(len(frames), -1)
        )
    cameras = {
        (rig.id, sensor.id): (k, sensor)
        for rig in model.rigs
        for k, sensor in enumerate(rig.sensors)
        if sensor.type == CAMERA
    }
    sensors = _by_id([sensor for _, sensor in cameras.values() if sensor.pose is not None])
    _require_distinct(ids_of(sensors), "of the rigs' cameras", place)
    frames, row = _by_id(model.frames), {sensor.id: k for k, sensor in enumerate(sensors)}
    taken = [(d[2], k) for k, frame in enumerate(frames) for d in frame.data if d[0] == CAMERA]
    _require_distinct(
        np.array([id_ for id_, _ in taken], np.uint64), "of the frames' images", place
    )
    frame_of, rows = dict(taken), []
    for image in model.images:
        if image.id not in frame_of:
            raise place.error(None, f"the model has rigs, but no frame holds image {image.id}")
        rig = frames[frame_of[image.id]].rig
        k, sensor = cameras.get((rig, image.camera), (-1, None))
        if sensor is None or (k and sensor.pose is None):
            cause = f"image {image.id} needs the pose of camera {image.camera} on rig {rig}"
            raise place.error(None, f"{cause}, which the model's rigs lack")
        rows.append((frame_of[image.id], row[sensor.id] if k else -1))
    return RigLayout(frames, sensors, *np.array(rows, np.int64).reshape(-1, 2).T)


def images_of(problem: Problem) -> tuple[np.ndarray, list[str], SE3]:
    """Of a model as it was read, by id: the images' ids, names and camera-to-world poses."""
    model = source_of(problem).model
    layout, order = layout_of(model, Place("")), np.argsort(ids_of(model.images))
    poses = layout.image_poses(pose_table(layout.frames), pose_table(layout.sensors))[order]
    names = [model.images[k].name for k in order]
    return ids_of(model.images)[order], names, POSE3.decode(inverse_poses(poses))


def _require_distinct(ids: np.ndarray, what: str, place: Place) -> None:
    ids = np.sort(ids)
    for id_ in ids[1:][ids[1:] == ids[:-1]][:1]:
        raise place.error(None, f"two {what} have the id {id_}")


def _require_finite(ids: np.ndarray, numbers: np.ndarray, what: str, place: Place) -> None:
    for id_ in ids[~(np.abs(numbers) <= LARGEST).all(axis=1)][:1]:
        raise place.error(None, f"{what} {id_} has a number that is NaN, infinite or too large")


def _check(model: Model, keypoints: Keypoints, place: Place) -> None:
    if not model.images:
        raise place.error(None, "the model is empty: it has no images")
    for part, content in model.parts().items():
        _require_distinct(content.ids if part == "points3D" else ids_of(content), part, place)
    if np.any(model.points.ids == NO_POINT):
        raise place.error(None, f"a point has the id {NO_POINT}, which stands for no point")
    _require_finite(model.points.ids, model.points.positions, "point", place)
    _require_finite(ids_of(model.images)[keypoints.image], keypoints.pixels, "image", place)
    for camera in model.cameras:
        _require_finite(ids_of([camera]), camera.parameters[None], "camera", place)
    known = {camera.id for camera in model.cameras}
    for image in (image for image in model.images if image.camera not in known):
        raise place.error(None, f"image {image.id} names camera {image.camera}, which is missing")
    sensors = [sensor for rig in model.rigs for sensor in rig.sensors if sensor.pose is not None]
    posed: dict[str, list[Any]] = {"image": model.images, "frame": model.frames, "sensor": sensors}
    for what, records in posed.items():
        ids, poses = ids_of(records), pose_table(records)
        _require_finite(ids, poses, what, place)
        lengths = np.linalg.norm(poses[:, 3:], axis=1)
        for id_ in ids[lengths < 1e-6][:1]:
            raise place.error(None, f"{what} {id_} has a zero quaternion")
        for id_ in ids[np.abs(lengths - 1) > 0.1][:1]:
            place.doubt(f"quaternions far from unit length were normalised, first of {what} {id_}")


def _in_view(cameras: list[Camera], camera: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether COLMAP would use each point, which is in the frame of its row of `cameras`."""
    x, y, z = points.T
    all_round = np.array([c.lens == "EQUIRECTANGULAR" for c in cameras])[camera]
    # A division model with k1 > 0 sees only a cone.
    k1 = np.array([c.parameters[-1] if c.lens in _DIVISIONS else 0.0 for c in cameras])[camera]
    return all_round | ((z > 0) & ((k1 <= 0) | (z * z >= 4 * k1 * (x * x + y * y))))


def _observed(model: Model, keypoints: Keypoints, poses: np.ndarray, place: Place) -> np.ndarray:
    """The keypoints that count: as in COLMAP, those of a point in their camera's view."""
    points, point = model.points, find(model.points.ids, keypoints.points)
    camera = find(ids_of(model.cameras), np.array([image.camera for image in model.images]))
    known = np.array([x.lens in LENSES for x in model.cameras])[camera]
    if unknown := sorted({x.lens for x in model.cameras} - LENSES.keys()):
        place.doubt(
            f"the camera model {' and '.join(unknown)} is unknown, so {np.sum(~known):,} images "
            "have poses but no factors"
        )
    seen = np.flatnonzero((point >= 0) & known[keypoints.image])
    image, point = keypoints.image[seen], point[seen]
    local = apply_poses(poses[image], points.positions[point])
    ahead = _in_view(model.cameras, camera[image], local)
    if ahead.all():
        return seen
    left = np.bincount(point[ahead], minlength=len(points.ids))[point]
    kept = ahead & ((left > 1) | ~np.isin(point, point[~ahead]))
    place.doubt(
        f"{np.sum(~kept):,} observations of points behind a camera, or outside all that its lens "
        "can see, were left out of the cost"
    )
    return seen[kept]


def cameras_by_variable(model: Model) -> dict[str, list[Camera]]:
    """One variable for each known camera model, with its name added if there are several."""
    lenses = collections.defaultdict(list)
    for camera in _by_id(model.cameras):
        lenses[camera.lens].append(camera)
    several = len(lenses) > 1
    return {"intrinsics" + f"_{k.lower()}" * several: x for k, x in lenses.items() if k in LENSES}


def _calibration(cameras: list[Camera], refine: Collection[str]) -> tuple[Calibration, bool]:
    """The cameras as a variable, and whether any of it moves."""
    lens = LENSES[cameras[0].lens]
    fields = lens.model._fields
    table = np.zeros((len(fields), len(cameras)))
    table[: lens.size] = np.array([camera.parameters for camera in cameras]).T
    free = tuple(k for k in fields[: lens.size] if _ROLES.get(k, "distortion") in refine)
    return Calibration(to_jax(lens.model(*table)), free or fields[: lens.size]), bool(free)


@np.errstate(over="ignore", invalid="ignore")
def read_colmap(model: Model, suffix: str, refine: Collection[str], place: Place) -> Problem:
    keypoints = Keypoints.of(model.images)
    _check(model, keypoints, place)
    if (agreed := reconciled(model, keypoints, place)) is not model:
        model, keypoints = agreed, Keypoints.of(agreed.images)
    layout, order = layout_of(model, place), np.argsort(model.points.ids)
    frames, sensors = pose_table(layout.frames), pose_table(layout.sensors)
    seen = _observed(model, keypoints, layout.image_poses(frames, sensors), place)
    place.doubt_float32(np.abs(frames[:, :3]).max())

    values = {
        "pose": POSE3.decode(inverse_poses(frames)),
        "point": POINT3.decode(model.points.positions[order]),
    }
    ids = {"pose": ids_of(layout.frames), "point": model.points.ids[order]}
    image, point = keypoints.image[seen], find(ids["point"], keypoints.points[seen])
    frame, sensor = layout.frame[image], layout.sensor[image]
    fixed: list[Rows | Var] = [Var("pose")[frame.min()]] if len(seen) else []
    if layout.sensors:
        values["sensor"], ids["sensor"] = (
            POSE3.decode(inverse_poses(sensors)),
            ids_of(layout.sensors),
        )
        fixed += [] if "rig" in refine else [Var("sensor")]

    factors, rows_of_factors = [], []
    for name, cameras in cameras_by_variable(model).items():
        (values[name], moves), ids[name] = _calibration(cameras, refine), ids_of(cameras)
        fixed += [] if moves else [Var(name)]
        camera = find(ids[name], np.array([x.camera for x in model.images]))[image]
        for mounted in (False, True):
            if len(rows := np.flatnonzero((camera >= 0) & ((sensor >= 0) == mounted))):
                rows_of_factors.append(seen[rows])
                factors.append(
                    reprojection(
                        Var("pose")[frame[rows]],
                        Var("point")[point[rows]],
                        as_float(keypoints.pixels[seen[rows]]),
                        intrinsics=Var(name)[camera[rows]],
                        offset=Var("sensor")[sensor[rows]] if mounted else None,
                    )
                )
    graph = Graph(factors, fixed)
    source = ColmapSource(model, suffix, graph, dict(values), ids, rows_of_factors)
    return Problem(graph, values, ids, format="colmap", _source=source)
