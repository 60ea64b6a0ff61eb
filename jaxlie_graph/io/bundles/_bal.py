"""Bundle Adjustment in the Large. Its cameras map world to camera; ours map camera to world."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from ...arrays import as_float, to_jax
from ...factors import CAMERA_REPROJECTION, BalIntrinsics, Camera, reprojection
from ...graph import Values, Var, kind_of, parts_of, structure_of
from ...storage import stored_as
from ...system import Graph
from .._errors import FormatError, Limits, over_the_count
from .._kinds import POINT3, POSE3, unchanged_rows
from .._lines import Lines, format_rows
from .._problem import Problem, source_of
from ..tagged import require_plain


@stored_as("BAL source")
@dataclasses.dataclass(frozen=True)
class _BalSource:
    """The file's cameras, points and pixels, and what each became in the working precision."""

    numbers: tuple[np.ndarray, ...]
    decoded: tuple[object, object, object]


def _decode_cameras(numbers: np.ndarray) -> Camera:
    from scipy.spatial.transform import Rotation

    back = Rotation.from_rotvec(-numbers[:, :3])
    pose = POSE3.decode(np.hstack([-back.apply(numbers[:, 3:6].copy()), back.as_quat()]))
    return Camera(pose, to_jax(BalIntrinsics(*numbers[:, 6:].T)))


def _encode_cameras(cameras: Camera) -> np.ndarray:
    from scipy.spatial.transform import Rotation

    poses = POSE3.encode(cameras.pose)
    forth = Rotation.from_quat(poses[:, 3:]).inv()
    return np.column_stack(
        [forth.as_rotvec(), -forth.apply(poses[:, :3].copy()), *jax.tree.leaves(cameras.intrinsics)]
    )


def read_bal(lines: Lines, limits: Limits) -> Problem:
    lines = lines.with_decimal_points()
    place, start = lines.place, lines.numbers[0]
    counts = [lines.identifier(field, start) for field in lines.texts[0].split()[:3]]
    if max(counts) > limits.max_count:
        raise place.error(start, over_the_count(max(counts), limits))
    if min(counts) == 0:
        raise place.error(start, "a BAL header needs at least one camera, point and observation")
    n_cameras, n_points, n_seen = counts

    @functools.cache
    def line_of_field() -> np.ndarray:
        return np.repeat(lines.numbers, [len(text.split()) for text in lines.texts])

    try:
        fields = np.concatenate(
            [
                np.array(" ".join(lines.texts[k : k + 4096]).split(), np.float64)
                for k in range(0, len(lines.texts), 4096)
            ]
        )
    except ValueError:
        pairs = zip(lines.texts, lines.numbers, strict=True)
        fields = np.array([lines.number(field, k) for text, k in pairs for field in text.split()])
    sizes = np.cumsum([3, 4 * n_seen, 9 * n_cameras, 3 * n_points])
    if len(fields) != sizes[-1]:
        raise place.error(
            line_of_field()[min(len(fields) - 1, sizes[-1])],
            f"the counts on line {start} ({n_cameras} cameras, {n_points} points, "
            f"{n_seen} observations) "
            f"need {sizes[-1] - 3:,} numbers, but the file has {len(fields) - 3:,}",
        )
    if not np.all(np.abs(fields) < 1e150):
        lines.require_finite(fields[:, None], line_of_field())
    seen, cameras, points = (
        x.reshape(-1, n) for x, n in zip(np.split(fields, sizes)[1:], (4, 9, 3), strict=False)
    )
    for column, (what, count) in enumerate({"camera": n_cameras, "point": n_points}.items()):
        index = seen[:, column]
        for k in np.flatnonzero((index != np.floor(index)) | (index < 0) | (index >= count))[:1]:
            cause = (
                f"the {what} index {index[k]:g} is not one of the {count} that line {start} counts"
            )
            raise place.error(line_of_field()[3 + 4 * k + column], cause)
    reach = np.abs(points).max(axis=1)
    if reach.max() > 1e4:
        place.warn_of_float32(line_of_field()[sizes[2] :: 3], reach)

    with np.errstate(over="ignore"):
        values = {"camera": _decode_cameras(cameras), "point": POINT3.decode(points)}
        pixels = as_float(seen[:, 2:])
    index = seen[:, :2].astype(np.int64)
    graph = Graph([reprojection(Var("camera")[index[:, 0]], Var("point")[index[:, 1]], pixels)])
    ids = {"camera": np.arange(n_cameras), "point": np.arange(n_points)}
    source = _BalSource((cameras, points, seen[:, 2:]), (values["camera"], values["point"], pixels))
    return Problem(graph, values, ids, format="bal", _source=source)


def bal_parts(
    problem: Problem, values: Values, format: str
) -> tuple[Camera, Any, np.ndarray, np.ndarray]:
    """The cameras and the points, and each observation's rows of them and its pixel."""
    factors = list(filter(None, problem.graph.factors))
    for factor in factors:
        require_plain(factor, format)
        if kind_of(factor) is not CAMERA_REPROJECTION or factor.noise is not None:
            raise FormatError(
                f"{format} holds only reprojections of jg.Camera with unit noise, not factor "
                f"{factor.name!r}"
            )
    names = {tuple(v.name for v in factor.variables) for factor in factors}
    if len(names) != 1 or len(values) != 2:
        raise FormatError(
            f"{format} holds one variable of cameras and one of points, with observations, "
            f"got {list(values)}"
        )
    cameras, points = (values[name] for name in names.pop())
    if not isinstance(cameras.intrinsics, BalIntrinsics):
        raise FormatError(f"{format} cannot hold {type(cameras.intrinsics).__name__} intrinsics")
    if problem.graph.fixed:
        raise FormatError(f"{format} cannot hold fixed variables")
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((cameras, points, factors))):
        raise FormatError(f"{format} cannot hold numbers that are NaN or infinite")
    index = np.concatenate([structure_of(factor).indices.array for factor in factors])
    pixels = np.concatenate([parts_of(factor).measured for factor in factors])
    return cameras, points, index, pixels.astype(np.float64)


def write_bal(problem: Problem, values: Values) -> list[str]:
    def encode(cameras: Camera, points: object, pixels: object) -> list[np.ndarray]:
        return [_encode_cameras(cameras), POINT3.encode(points), np.array(pixels, np.float64)]

    cameras, points, index, pixels = bal_parts(problem, values, "BAL")
    tables = encode(cameras, points, pixels)
    if isinstance(source := source_of(problem), _BalSource):
        for new, old, exact in zip(tables, encode(*source.decoded), source.numbers, strict=True):  # type: ignore[arg-type]
            same = np.flatnonzero(unchanged_rows(new, old))
            new[same] = exact[same]
    return [
        " ".join(str(len(table)) for table in tables),
        *format_rows("", index, tables[2]),
        *(str(x) for table in tables[:2] for x in table.ravel().tolist()),
    ]
