"""TUM, KITTI and EuRoC trajectories: sensor-to-world poses, one a line."""

import dataclasses
import re
from typing import Any

import jax
import numpy as np

from ...graph import Values
from ...groups import SE2, SE3, SE23, Sim3
from ...host import are_rotations
from ...storage import stored_as
from ...system import Graph
from .._errors import FormatError
from .._kinds import POSE3, unchanged_rows
from .._lines import NUMBER, Lines, format_rows
from .._problem import Problem, source_of
from ..tagged import RECORDS, TaggedSource
from ._header import Columns, Content, Header, hints, how_to_say, named_table
from ._names import POSITION, ROTATION
from ._stamps import EPOCH_NANOSECONDS, spell_stamps, stamps_of, usual_period
from ._table import LEAST_COLUMNS, Table, Top, count_numbers, split

TRAJECTORIES = ("tum", "kitti", "euroc")
_TUM = ("t", "x", "y", "z", "qx", "qy", "qz", "qw")
_EUROC = ("t", "x", "y", "z", "qw", "qx", "qy", "qz")
_WXYZ_FROM_XYZW = [0, 1, 2, 6, 3, 4, 5]
_NANOSECONDS = re.compile(r"\d{16,}([.,]0*)?|\d[.,]\d*[eE]\+?0?1[789]")
_LEAST_PERIOD = 2e-4  # seconds; poses at 5 Hz would seem so, were their stamps microseconds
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


def _matrix_places(places: dict[str, int]) -> list[int]:
    """Of the twelve entries of [R | t], whether they count from 0 or from 1; or else nothing."""
    first = 0 if "m00" in places else 1
    found = [
        places.get(f"m{first + i}{first + j}", places.get("xyz"[i]) if j == 3 else None)
        for i in range(3)
        for j in range(4)
    ]
    return [] if None in found else [k for k in found if k is not None]


def _lacks(roles: set[str]) -> list[str]:
    has_matrix = _matrix_places(dict.fromkeys(roles, 0))
    return [] if has_matrix else [role for role in _TUM[1:] if role not in roles]


_POSES = Content((POSITION, ROTATION), _lacks, "t[ms],-,x,y,z,qx,qy,qz,qw")


def _in_order(*roles: str) -> Header:
    return Header([], {role: k for k, role in enumerate(roles)}, {})


def _matrix_header(top: Top, is_sure: bool) -> Header | None:
    """Of a 3×4 or 4×4 matrix, after any stamp. As many columns could also be EuRoC's."""
    if top.width not in (12, 13, 16, 17):
        return None
    has_stamp, fields = top.width % 2, top.first[: top.width]
    header = _in_order(*["t"] * has_stamp, *(f"m{i}{j}" for i in range(4) for j in range(4)))
    if is_sure or (top.width == 12 and not _NANOSECONDS.fullmatch(fields[0]) and not top.separator):
        return header
    try:
        matrix = np.array([float(x.replace(",", ".")) for x in fields[has_stamp:]]).reshape(-1, 4)
    except ValueError:
        return None
    is_lost = np.isnan(matrix[:3]).all()
    return (
        header
        if is_lost or (np.isfinite(matrix).all() and are_rotations(matrix[None, :3, :3])[0])
        else None
    )


def _unnamed_header(top: Top, table: Table, format: str | None) -> Header:
    """From the number of columns and the stamps. TUM and EuRoC differ in where w stands."""
    if format in (None, "kitti") and (header := _matrix_header(top, format == "kitti")):
        return header
    if format == "kitti":
        raise table.lines.place.error(
            table.lines.numbers[0],
            f"too few or too many fields: a KITTI pose needs 12, found {top.width}",
        )
    hinted = hints(top, _POSES)
    units = {m.role: m.scale for m in hinted if m.scale and not np.isnan(m.scale)}
    if format is None:
        is_dated, is_spaced = _NANOSECONDS.fullmatch(top.first[0]), top.separator in (None, "\t")
        axes = "".join(m.role[1] for m in hinted if m.role[0] == "q")
        axes += " ".join(x.text for x in top.above).lower()
        is_whole = is_dated or (
            top.first[0].isdecimal() and "".join(table.column(0).fields).isdecimal()
        )
        is_like_euroc = is_whole and (top.width > 8 or not is_spaced) and "xyzw" not in axes
        format = "euroc" if top.width >= 8 and ("wxyz" in axes or is_like_euroc) else "tum"
    if top.width < 8 or (format == "tum" and top.width > 8):
        raise table.lines.place.error(
            table.lines.numbers[0],
            f"too {'few' if top.width < 8 else 'many'} fields: {top.width} columns are neither "
            f"TUM's eight, nor EuRoC's whole nanoseconds and a pose; {how_to_say(_POSES)}",
        )
    return _in_order(*(_TUM if format == "tum" else _EUROC))._replace(scales=units)


def _looks_like_poses(lines: Lines, top: Top) -> bool:
    """BAL and Bundler begin with a short line of counts, and a tagged file with a tag."""
    first = split(lines.texts[0], top.separator)
    if not re.match(r"[-+.\d]|nan", first[0], re.I) or count_numbers(first) < LEAST_COLUMNS:
        return False
    is_parted = top.separator not in (None, "\t")
    return bool(
        is_parted
        or top.width == 8
        or _NANOSECONDS.fullmatch(first[0])
        or _matrix_header(top, False)
    )


def read_named(
    lines: Lines, top: Top, format: str | None, columns: Columns | None
) -> Problem | None:
    """The trajectory, if `columns` or a header says what the columns are.

    A header that is not understood is an error, unless a format is named.
    """
    if columns is None and format is None and top.first[0].upper() in RECORDS:
        return None
    found = named_table(lines, top, _POSES, columns)
    if isinstance(found, FormatError) and format is None and NUMBER.fullmatch(top.first[0]):
        raise found
    if not isinstance(found, tuple):
        return None
    header, table = found
    is_tum = [header.places.get(role) for role in _TUM] == list(range(table.width))
    if format == "tum" and columns is None and not is_tum:
        lines.place.doubt("its header names other columns than TUM's, but it was read as TUM")
        return None
    return _trajectory(table, header, "tum" if is_tum else "euroc")


def read_unnamed(lines: Lines, top: Top | None, format: str | None) -> Problem | None:
    """The trajectory, if the format is one of ours, or if the lines look like one."""
    if format is None and (top is None or not _looks_like_poses(lines, top)):
        return None
    if top is None:
        raise lines.place.error(lines.numbers[0], f"too few fields for a pose in {format}")
    table = Table.of(lines, top.separator, top.width)
    header = _unnamed_header(top, table, format)
    if "m33" in header.places and top.width >= 16:
        last = table.numbers(range(top.width - 4, top.width))
        is_wrong = np.abs(last - [0, 0, 0, 1]).max(axis=1) > 1e-6
        lines.place.refuse(table.lines.numbers[is_wrong], "a 4×4 matrix must end in 0 0 0 1")
    return _trajectory(table, header, "euroc" if header.places.get("qw") == 4 else "tum")


def _without_lost(table: Table, numbers: np.ndarray) -> tuple[Table, np.ndarray]:
    is_lost = np.isnan(numbers[:, 0]) & np.isnan(numbers[:, 1]) & np.isnan(numbers[:, 2])
    if is_lost.all() or not is_lost.any():
        return table, numbers
    table.lines.place.warn(table.lines.numbers[is_lost], "skipped rows whose pose is NaN or empty")
    return table.rows(~is_lost), numbers[~is_lost]


def _times(table: Table, header: Header, format: str) -> tuple[np.ndarray | None, list[str]]:
    if "t" not in header.places:
        if "frame" not in header.places:
            return None, []
        header = Header([], {"t": header.places["frame"]}, {"t": 1.0})
    times, digits = stamps_of(table, header, "ns" if format == "euroc" else "s")
    is_guess = (
        not header.scales.get("t") and times.dtype.kind in "iu" and times.max() < EPOCH_NANOSECONDS
    )
    if is_guess and len(times) > 1 and (period := usual_period(times)) < _LEAST_PERIOD:
        order = "" if header.names else "w was taken first, and "
        table.lines.place.doubt(
            f"as in EuRoC, {order}whole stamps were read as nanoseconds, which puts the poses "
            f"{period:.3g} s apart; a header or columns= can say t[s], t[ms] or t[us]"
        )
    return times, digits


def _trajectory(table: Table, header: Header, format: str) -> Problem:
    """`format` is the one of TUM and EuRoC that can hold these columns."""
    has_time = not {"t", "frame"}.isdisjoint(header.places)
    matrix = (
        [] if all(role in header.places for role in _TUM[1:]) else _matrix_places(header.places)
    )
    places = matrix or [header.places[role] for role in _TUM[1:]]
    numbers = table.numbers(places)
    if has_time:  # without it, a row's number is its time
        table, numbers = _without_lost(table, numbers)
    table.require_finite(places, numbers)
    place, at = table.lines.place, table.lines.numbers
    numbers[:, [3, 7, 11] if matrix else [0, 1, 2]] *= [header.scales.get(k) or 1.0 for k in "xyz"]
    if matrix:
        skewed = ~are_rotations(numbers.reshape(-1, 3, 4)[:, :, :3])
        place.refuse(at[skewed], "the matrix is not a rotation")
    exact = _from_kitti(numbers) if matrix else numbers
    place.check_quaternions(at, exact[:, 3:])
    place.warn_of_float32(at, np.abs(exact[:, :3]).max(axis=1))

    format = "kitti" if not has_time else "tum" if matrix else format
    times, digits = _times(table, header, format)
    # What a writer of that format would put on each line, after the time.
    own, names = exact, list[str]()
    if format == "kitti":
        own = numbers if matrix else _to_kitti(exact)
    elif format == "euroc":
        used = {*places, *(header.places.get(role) for role in ("t", "fraction"))}
        further = table.numeric([k for k in range(table.width) if k not in used])
        own = np.column_stack([exact[:, _WXYZ_FROM_XYZW], *further.values()])
        names = [header.names[k].replace(",", " ") for k in further if k < len(header.names)]
    poses = POSE3.decode(exact)
    source = _TrajectorySource(format, own, exact, poses, tuple(digits), tuple(names))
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
