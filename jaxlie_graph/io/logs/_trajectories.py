"""TUM, KITTI and EuRoC trajectories: sensor-to-world poses, one a line."""

import dataclasses
import re
from typing import Any

import jax
import numpy as np

from ...graph import Values
from ...groups import SE2, SE3, SE23, Sim3
from ...storage import stored_as
from ...system import Graph
from .._errors import FormatError
from .._fields import Column
from .._kinds import POSE3, unchanged_rows
from .._lines import Lines, format_rows
from .._problem import Problem, source_of
from .._rigid import are_rotations
from ..tagged import TaggedSource
from ._columns import Columns, in_order, separator_of
from ._stamps import EPOCH_NANOSECONDS, parse_stamps, spell_stamps

TRAJECTORIES = ("tum", "kitti", "euroc")
_XYZW_FROM_WXYZ, _WXYZ_FROM_XYZW = [0, 1, 2, 4, 5, 6, 3], [0, 1, 2, 6, 3, 4, 5]
_QUATERNION_COLUMN = re.compile(r"(?:\bq|\bq_\w+?_|quat\w*?|orientation)[._]?([wxyz])\b", re.I)
_EUROC_HEADER = "#timestamp [ns],p_x [m],p_y [m],p_z [m],q_w [],q_x [],q_y [],q_z []"


@stored_as("trajectory source")
@dataclasses.dataclass(frozen=True)
class _TrajectorySource:
    format: str
    numbers: np.ndarray  # each line's, without its time
    exact: np.ndarray  # as x y z qx qy qz qw
    poses: SE3
    digits: tuple[str, ...] = ()  # of stamps in seconds, which may be more than a float holds
    further_names: tuple[str, ...] = ()  # of the columns after the pose


def _from_kitti(numbers: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True):
        return POSE3.encode(SE3.from_matrix(numbers.reshape(-1, 3, 4)))


def _to_kitti(poses: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True):
        return np.array(POSE3.decode(poses).as_matrix())[:, :3].reshape(-1, 12)


def recognise_trajectory(lines: Lines, header: str) -> str | None:
    """The format that the first line suggests. TUM and EuRoC differ in where w stands."""
    separator = separator_of(lines.texts[0])
    fields = _csv_fields(lines.replaced(lines.texts[:1], lines.numbers[:1])).texts[0].split()
    stamp = fields[0] if fields else ""
    nanoseconds = re.fullmatch(r"\d{16,}([.,]0*)?", stamp)
    if not (separator or len(fields) == 8 or (nanoseconds and len(fields) > 8)):
        return "kitti" if len(fields) == 12 else None
    axes = "".join(_QUATERNION_COLUMN.findall(header)).lower()
    w_first = "wxyz" in axes or ("xyzw" not in axes and bool(separator or len(fields) > 8))
    if w_first and (stamp.isdecimal() or nanoseconds or "wxyz" in axes):
        return "euroc"
    if not w_first and len(fields) == 8:
        return "tum"
    raise lines.place.error(
        lines.numbers[0],
        "this is neither TUM's eight columns, parted by spaces and with w last, nor EuRoC's "
        "whole nanoseconds and w first; if it has the columns of one, name it with format= or "
        "--format",
    )


def _csv_fields(lines: Lines) -> Lines:
    """Each line with spaces between its fields."""
    separator = separator_of(lines.texts[0])
    if separator is None:
        return lines.replaced([text.replace('"', "") for text in lines.texts])
    # A quoted separator or an inner space, as in grouped digits, would shift the later columns.
    split_field = re.compile(rf"[^\s{separator}]\s+[^\s{separator}]")
    empty, texts = re.compile(rf"(^|{separator})\s*{separator}"), []
    for text, line in zip(lines.texts, lines.numbers, strict=True):
        parts = text.split('"')
        plain = "".join(parts).strip().rstrip(",;")
        if empty.search(plain):
            raise lines.place.error(line, "a field is empty")
        if split_field.search(plain) or separator in "".join(parts[1::2]):
            raise lines.place.error(line, f"a field has a space or {separator!r} inside it")
        texts.append(plain.replace(separator, " "))
    return lines.replaced(texts)


def read_trajectory(lines: Lines, format: str, columns: Columns | None = None) -> Problem:
    lines, further = in_order(columns, lines) if columns else (_csv_fields(lines), [])
    lines = lines.with_decimal_points()
    place, at, times, digits = lines.place, lines.numbers, None, list[str]()
    if format == "kitti":
        _, numbers = lines.table("a KITTI pose", 0, 12)
        skewed = ~are_rotations(numbers.reshape(-1, 3, 4)[:, :, :3])
        place.refuse(at[skewed], "the matrix is not a rotation")
        exact = _from_kitti(numbers)
    else:
        what = "a TUM pose" if format == "tum" else "this EuRoC file's pose"
        size = 8 if format == "tum" else max(len(lines.texts[0].split()), 8)
        numbers = lines.table(what, 0, size)[1][:, 1:]
        stamps = Column(lines, [text.split(None, 1)[0] for text in lines.texts], at)
        times, digits = parse_stamps(stamps, format, columns.unit if columns else None)
        exact = numbers if format == "tum" else numbers[:, _XYZW_FROM_WXYZ]
    place.check_quaternions(at, exact[:, 3:])
    place.warn_of_float32(at, np.abs(exact[:, :3]).max(axis=1))
    poses = POSE3.decode(exact)
    source = _TrajectorySource(format, numbers, exact, poses, tuple(digits), tuple(further))
    return Problem(Graph([]), {"pose": poses}, timestamps=times, format=format, _source=source)


def _as_se3(batch: Any) -> SE3 | None:
    """The poses of whatever has them."""
    batch = batch.pose() if isinstance(batch, SE23) else getattr(batch, "pose", batch)
    if isinstance(batch, SE2):
        return SE3.from_se2(batch)
    return batch.as_se3() if isinstance(batch, Sim3) else batch if isinstance(batch, SE3) else None


def trajectory_of(problem: Problem, values: Values, format: str) -> tuple[str, SE3]:
    """The name of the one variable of poses, and those as SE3. `format` is for the message."""
    batches = {name: _as_se3(batch) for name, batch in values.items()}
    if problem.format == "colmap":
        batches.pop("sensor", None)  # these are poses on a rig
    found = [(name, poses) for name, poses in batches.items() if poses is not None]
    if len(found) != 1:
        raise FormatError(f"{format} holds one variable of poses, but the values have {len(found)}")
    return found[0]


def _time_column(
    problem: Problem, ids: np.ndarray, source: _TrajectorySource | None, format: str
) -> list[list[str]]:
    stamped = problem.timestamps is not None
    times = np.asarray(problem.timestamps if stamped else ids)
    if times.shape != ids.shape or not np.isfinite(times).all():
        raise FormatError(
            f"{len(ids)} poses need as many finite timestamps, got shape {times.shape}"
        )
    if not stamped and len(np.unique(times.astype(np.float64))) < len(times):
        raise FormatError(
            f"ids as large as {times.max()} would not stay distinct as times, which are read as "
            "floats; give the problem timestamps, or write KITTI, which has none"
        )
    given = "ns" if stamped and times.dtype.kind in "iu" else "s"
    # A TUM file that came with nanoseconds keeps them, where they will be known again as such.
    kept = (
        source and source.format == format and given == "ns" and np.all(times >= EPOCH_NANOSECONDS)
    )
    wanted = "ns" if format == "euroc" or kept else "s"
    return spell_stamps(times, list(source.digits) if source else [], given, wanted)


def write_trajectory(problem: Problem, values: Values, format: str) -> list[str]:
    """Without timestamps, each pose's id stands for its time in seconds."""
    name, poses = trajectory_of(problem, values, format)
    numbers, ids = POSE3.encode(poses), problem.ids[name]
    if isinstance(source_of(problem), TaggedSource) and source_of(problem).aliases:
        row = source_of(problem).rows_by_id(ids)
        ids = np.array(sorted(row), ids.dtype)
        numbers = numbers[[row[id_] for id_ in ids.tolist()]]
    if not np.isfinite(numbers).all():
        raise FormatError(f"{format} cannot hold numbers that are NaN or infinite")
    source = source_of(problem) if isinstance(source_of(problem), _TrajectorySource) else None
    same = np.flatnonzero(unchanged_rows(numbers, POSE3.encode(source.poses)) if source else [])
    if source:
        numbers[same] = source.exact[same]
    numbers = (
        _to_kitti(numbers)
        if format == "kitti"
        else numbers[:, _WXYZ_FROM_XYZW]
        if format == "euroc"
        else numbers
    )
    if source and source.format == format and len(source.numbers) == len(numbers):
        numbers = np.hstack([numbers, source.numbers[:, numbers.shape[1] :]])
        numbers[same] = source.numbers[same]
    if format == "kitti":
        return list(format_rows("", numbers))

    column = _time_column(problem, ids, source, format)
    if format == "tum":
        return list(format_rows("", column, numbers))
    further = source.further_names if source and numbers.shape[1] > POSE3.size else ()
    return [",".join([_EUROC_HEADER, *further]), *format_rows("", column, numbers, separator=",")]
