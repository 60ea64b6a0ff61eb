"""From a problem to a COLMAP model: the one that it was read from, brought up to date."""

import collections
import dataclasses
from typing import Any

import jax
import numpy as np

from ...factors import REPROJECTIONS, model_of
from ...graph import Factor, Rows, Values, kind_of, parts_of
from ...host import inverse_poses
from .._errors import FormatError, Place
from .._kinds import POINT3, POSE3, unchanged_rows
from .._problem import Problem, source_of
from ..tagged import require_plain
from ._model import LENSES, NO_POINT, Camera, Keypoints, Model, Points, find, pose_table
from ._new import new_model
from ._read import ColmapSource, cameras_by_variable, layout_of
from ._rigs import with_sound_rigs
from ._tracks import ObservationRows, distances, with_matches, with_observations

_WRITING = Place("the model to write")


def _require_writable(problem: Problem, values: Values) -> list[Factor]:
    factors = list(filter(None, problem.graph.factors))
    for factor in factors:
        require_plain(factor, "COLMAP")
        if kind_of(factor) not in REPROJECTIONS or factor.noise is not None:
            raise FormatError(
                f"COLMAP holds only reprojections with unit noise, not factor {factor.name!r}"
            )
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((values, factors))):
        raise FormatError("COLMAP cannot hold numbers that are NaN or infinite")
    return factors


def _ids(problem: Problem, source: ColmapSource) -> dict[str, np.ndarray]:
    """The model's id of each row. A `FactorGraph` moves ids that collide, and that is undone."""
    ids = {name: x.astype(np.uint64) for name, x in problem.ids.items()}
    for name, own in source.ids.items():
        now = ids.get(name, own[:0])
        if len(now) == len(own) and len(np.unique(now - own)) <= 1:
            ids[name] = own
        elif name != "point":
            raise FormatError(f"{name!r} does not have the rows of the COLMAP model that was read")
    for name in ids.keys() - source.ids.keys():
        raise FormatError(f"COLMAP cannot hold the variable {name!r}")
    return ids


def _poses(records: list[Any], name: str, values: Values, source: ColmapSource) -> np.ndarray:
    exact = pose_table(records)
    if not records:
        return exact
    now = POSE3.encode(values[name])
    same = unchanged_rows(now, POSE3.encode(source.values[name]))
    return np.where(same[:, None], exact, inverse_poses(now))


def _cameras(values: Values, source: ColmapSource) -> list[Camera]:
    found = {}
    for name, cameras in cameras_by_variable(source.model).items():
        lens = LENSES[cameras[0].lens]
        now, old = (np.array(model_of(x[name]), np.float64).T for x in (values, source.values))
        if type(model_of(values[name])) is not lens.model or now[:, lens.size :].any():
            raise FormatError(f"{name!r} no longer fits COLMAP's {cameras[0].lens}")
        for camera, a, b in zip(cameras, now[:, : lens.size], old[:, : lens.size], strict=True):
            parameters = np.where(a == b, camera.parameters, a)
            found[camera.id] = dataclasses.replace(camera, parameters=parameters)
    return [found.get(camera.id, camera) for camera in source.model.cameras]


def _points(values: Values, ids: np.ndarray, source: ColmapSource) -> Points:
    """In the file's order, less those that are gone, and then the new ones. Tracks come later."""
    old = source.model.points
    now = POINT3.encode(values["point"]) if len(ids) else np.zeros((0, 3))
    place = find(old.ids, ids)
    order = np.argsort(np.where(place < 0, len(old.ids), place), kind="stable")
    ids, now, place = ids[order], now[order], place[order]
    place, kept = place[place >= 0], np.flatnonzero(place >= 0)
    before = POINT3.encode(source.values["point"])[find(source.ids["point"], ids[kept])]
    now[kept] = np.where(now[kept] == before, old.positions[place], now[kept])
    colours, errors = np.zeros((len(ids), 3), np.uint8), np.full(len(ids), -1.0)
    colours[kept], errors[kept] = old.colours[place], old.errors[place]
    return Points(ids, now, colours, errors, old.lengths, old.tracks)


def _moved(values: Values, point_ids: np.ndarray, source: ColmapSource) -> Model:
    model, layout = source.model, layout_of(source.model, _WRITING)
    frames = _poses(layout.frames, "pose", values, source)
    sensors = _poses(layout.sensors, "sensor", values, source)
    poses = layout.image_poses(frames, sensors)
    same = unchanged_rows(
        poses, layout.image_poses(pose_table(layout.frames), pose_table(layout.sensors))
    )
    poses[same] = pose_table(model.images)[same]
    # By identity, since records of different kinds share ids.
    pose_of = dict(zip(map(id, layout.frames + layout.sensors), [*frames, *sensors], strict=True))
    pose_of |= zip(map(id, model.images), poses, strict=True)

    def placed(records: list[Any]) -> list[Any]:
        return [dataclasses.replace(x, pose=pose_of.get(id(x), x.pose)) for x in records]

    rigs = [dataclasses.replace(rig, sensors=placed(rig.sensors)) for rig in model.rigs]
    points = _points(values, point_ids, source)
    return Model(_cameras(values, source), placed(model.images), points, rigs, placed(model.frames))


def _observations(
    factors: list[Factor], ids: dict[str, np.ndarray], model: Model
) -> ObservationRows:
    layout, found = layout_of(model, _WRITING), [ObservationRows.none()]
    cameras = np.array([image.camera for image in model.images], np.uint64)
    for factor in factors:
        parts = parts_of(factor)
        if parts.observer.name != "pose" or not isinstance(getattr(parts, "intrinsics", 0), Rows):
            raise FormatError(f"factor {factor.name!r} does not use the model's poses and cameras")
        camera = ids[parts.intrinsics.name][parts.intrinsics.index]
        wanted = parts.observer.index.astype(np.uint64) << 32 | camera
        image = find(layout.frame.astype(np.uint64) << 32 | cameras, wanted)
        sensor = parts.offset.index if isinstance(parts.offset, Rows) else -1
        given = parts.offset is not None and not isinstance(parts.offset, Rows)
        if given or np.any(image < 0) or np.any(layout.sensor[image] != sensor):
            raise FormatError(f"factor {factor.name!r} has a row that fits no image of the model")
        pixels = np.asarray(parts.measured, np.float64)
        found.append(ObservationRows(image, ids["point"][parts.target.index], pixels))
    return ObservationRows(*map(np.concatenate, zip(*found, strict=True)))


def _retracked(model: Model, now: ObservationRows, source: ColmapSource) -> Model:
    """Rows that are gone leave their keypoints unmatched, and new rows add keypoints."""
    old = _observations(list(source.graph.factors), source.ids, source.model)
    keypoints = np.concatenate([np.zeros(0, int), *source.keypoints])
    unused = collections.defaultdict(list)
    for key, keypoint in zip(old.identities(), keypoints.tolist(), strict=True):
        unused[key].append(keypoint)
    is_new = np.ones(len(now.image), bool)
    for row, key in enumerate(now.identities()):
        if unused.get(key):
            unused[key].pop()
            is_new[row] = False
    points = Keypoints.of(model.images).points
    points[[keypoint for left in unused.values() for keypoint in left]] = NO_POINT
    points[find(model.points.ids, points) < 0] = NO_POINT
    new = ObservationRows(*(column[is_new] for column in now))
    return with_observations(with_matches(model, points), new)


def write_colmap(problem: Problem, values: Values) -> Model:
    return with_sound_rigs(_updated(problem, values), _WRITING)


def _updated(problem: Problem, values: Values) -> Model:
    factors, source = _require_writable(problem, values), source_of(problem)
    if not isinstance(source, ColmapSource):
        model, observations = new_model(problem, values, factors)
    else:
        ids = _ids(problem, source)
        as_read = problem.graph is source.graph and ids["point"] is source.ids["point"]
        pairs = zip(*(jax.tree.leaves(x) for x in (values, source.values)), strict=False)
        if as_read and all(np.array_equal(a, b) for a, b in pairs):
            return source.model
        model = _moved(values, ids["point"], source)
        observations = _observations(factors, ids, model)
        model = model if as_read else _retracked(model, observations, source)
    errors = distances(problem.graph, values, observations, model.points)
    return dataclasses.replace(model, points=dataclasses.replace(model.points, errors=errors))
