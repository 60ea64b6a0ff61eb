"""Bundler's .out, version 0.3. Its cameras are BAL's, with a matrix for the rotation."""

import collections
import dataclasses
import re

import jax
import numpy as np

from ...arrays import as_float, to_jax
from ...factors import BalIntrinsics, Camera, reprojection
from ...graph import Values, Var
from ...host import are_rotations
from ...storage import stored_as
from ...system import Graph
from .._errors import FormatError, Limits, over_the_count
from .._fields import Fields, Records
from .._kinds import POINT3, POSE3, unchanged_rows
from .._lines import Lines, format_rows
from .._problem import Problem, source_of
from ._bal import bal_parts

HEADER = re.compile(r"#[\s,;]*Bundle[\s,;]+file[\s,;]+v([\d.,]*\d)", re.I)
_CAMERA_LINES, _POINT_LINES = 5, 3
_WHITE = 255


@stored_as("Bundler source")
@dataclasses.dataclass(frozen=True)
class _BundlerSource:
    cameras: np.ndarray  # fifteen numbers each, with those that are not registered
    points: np.ndarray
    colours: np.ndarray
    views: np.ndarray  # camera, point, keypoint
    pixels: np.ndarray
    decoded: tuple[object, object, object]


def _decode_cameras(numbers: np.ndarray) -> Camera:
    from scipy.spatial.transform import Rotation

    back = Rotation.from_matrix(numbers[:, 3:12].reshape(-1, 3, 3)).inv()
    pose = POSE3.decode(np.hstack([-back.apply(numbers[:, 12:].copy()), back.as_quat()]))
    return Camera(pose, to_jax(BalIntrinsics(*numbers[:, :3].T)))


def _encode_cameras(cameras: Camera) -> np.ndarray:
    from scipy.spatial.transform import Rotation

    poses = POSE3.encode(cameras.pose)
    forth = Rotation.from_quat(poses[:, 3:]).inv()
    shift = -forth.apply(poses[:, :3].copy())
    lens = jax.tree.leaves(cameras.intrinsics)
    return np.column_stack([*lens, forth.as_matrix().reshape(-1, 9), shift])


def _counts(lines: Lines, limits: Limits) -> tuple[int, int]:
    header = Fields(lines, 0)
    n_cameras, n_points = header.whole(), header.whole()
    header.finish()
    if max(n_cameras, n_points) > limits.max_count:
        raise header.error(over_the_count(max(n_cameras, n_points), limits))
    needed, found = _CAMERA_LINES * n_cameras + _POINT_LINES * n_points, len(lines.texts) - 1
    if needed != found:
        raise header.error(
            f"the counts ({n_cameras} cameras, {n_points} points) need {needed:,} more lines, "
            f"but the file has {found:,}"
        )
    return n_cameras, n_points


def read_bundler(lines: Lines, whole: str, limits: Limits) -> Problem:
    lines, place = lines.spaced(), lines.place
    if (stated := HEADER.search(whole, 0, 4096)) and stated[1].replace(",", ".") != "0.3":
        raise place.error(None, f"this is a Bundler file of version {stated[1]}; only 0.3 is read")
    n_cameras, n_points = _counts(lines, limits)
    start = 1 + _CAMERA_LINES * n_cameras

    def triples(rows: slice, what: str) -> np.ndarray:
        part = lines.replaced(lines.texts[rows], lines.numbers[rows])
        return part.table(what, 0, 3)[1] if part.texts else np.zeros((0, 3))

    cameras = triples(slice(1, start), "a line of a camera").reshape(-1, 15)
    registered = np.flatnonzero(cameras[:, 0] != 0)  # Bundler writes zeros for the others
    if not len(registered):
        raise place.error(lines.numbers[0], "the file has no registered camera")
    skewed = ~are_rotations(cameras[registered, 3:12].reshape(-1, 3, 3))
    place.refuse(
        lines.numbers[2 + _CAMERA_LINES * registered[skewed]], "the matrix is not a rotation"
    )
    points = triples(slice(start, None, _POINT_LINES), "a point")
    colours = triples(slice(start + 1, None, _POINT_LINES), "a colour")
    place.warn_of_float32(lines.numbers[start::_POINT_LINES], np.abs(points).max(axis=1))

    view_lines = slice(start + 2, None, _POINT_LINES)
    records, at = Records(lines, view_lines, 1, 4, "a list of views"), lines.numbers[view_lines]
    miscounted = records.head(0).wholes(32) != records.lengths
    place.refuse(at[miscounted], "the list does not have as many views as it counts")
    camera, point = (
        records.tail(0).wholes(31).astype(int),
        np.repeat(np.arange(n_points), records.lengths),
    )
    place.refuse(at[point[~np.isin(camera, registered)]], "a view names no registered camera")
    # Some exporters have no keypoints, and write −1.
    keypoint = records.tail(1).numbers()
    exact = np.column_stack([records.tail(2).numbers(), records.tail(3).numbers()])

    with np.errstate(over="ignore"):
        values = {"camera": _decode_cameras(cameras[registered]), "point": POINT3.decode(points)}
        pixels = as_float(exact)
    rows = Var("camera")[np.searchsorted(registered, camera)], Var("point")[point]
    graph = Graph([reprojection(*rows, pixels)] if len(point) else [])
    views = np.column_stack([camera, point, keypoint])
    source = _BundlerSource(cameras, points, colours, views, exact, (*values.values(), pixels))
    ids = {"camera": registered, "point": np.arange(n_points)}
    return Problem(graph, values, ids, format="bundler", _source=source)


def _plain(x: float) -> float | int:
    return int(x) if x.is_integer() else x


def _views(index: np.ndarray, pixels: np.ndarray, source: _BundlerSource | None) -> list[tuple]:
    """Each row's keypoint and pixel: the file's own, or else the camera's next keypoint."""
    known: dict[tuple, collections.deque] = collections.defaultdict(collections.deque)
    following: dict[int, int] = collections.defaultdict(int)
    if source:
        columns = source.views, np.array(source.decoded[2], np.float64), source.pixels
        for (camera, point, key), read, exact in zip(*(x.tolist() for x in columns), strict=True):
            known[camera, point, *read].append((_plain(key), *exact))
            following[camera] = max(following[camera], int(key) + 1)
    found = []
    for (camera, point), pixel in zip(index.tolist(), pixels.tolist(), strict=True):
        if same := known.get((camera, point, *pixel)):
            found.append((camera, *same.popleft()))
        else:
            found.append((camera, following[camera], *pixel))
            following[camera] += 1
    return found


def write_bundler(problem: Problem, values: Values) -> list[str]:
    batch, positions, index, pixels = bal_parts(problem, values, "Bundler")
    cameras, points = _encode_cameras(batch), POINT3.encode(positions)
    if not cameras[:, 0].all():
        raise FormatError("Bundler cannot hold a focal length of 0, which marks a camera as unused")
    colours, source = np.full(points.shape, float(_WHITE)), source_of(problem)
    registered = (
        np.flatnonzero(source.cameras[:, 0]) if isinstance(source, _BundlerSource) else None
    )
    if registered is None or (len(registered), len(source.points)) != (len(cameras), len(points)):
        source = None
    else:
        moved = ~unchanged_rows(cameras, _encode_cameras(source.decoded[0]))
        cameras, changed = source.cameras.copy(), cameras[moved]
        cameras[registered[moved]] = changed
        points = np.where(points == POINT3.encode(source.decoded[1]), source.points, points)
        colours, index = source.colours, np.column_stack([registered[index[:, 0]], index[:, 1]])

    tracks: list[list[tuple]] = [[] for _ in points]
    for point, view in zip(index[:, 1].tolist(), _views(index, pixels, source), strict=True):
        tracks[point].append(view)
    lines = ["# Bundle file v0.3", f"{len(cameras)} {len(points)}"]
    lines += format_rows("", cameras.reshape(-1, 3))
    for position, colour, track in zip(points.tolist(), colours.tolist(), tracks, strict=True):
        views = [len(track), *(x for view in track for x in view)]
        lines += format_rows("", [position, list(map(_plain, colour)), views])
    return lines
