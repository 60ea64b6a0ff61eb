"""IMU logs, and whether what they hold is physically likely."""

import numpy as np

from ...arrays import as_float
from ...imu import Stream, warn_of_units
from .._bytes import Source, place_of, read_text
from .._errors import FormatError, FormatWarning, Limits, Place
from .._lines import Lines
from ._header import Columns, Content, Header, hints, how_to_say, named_table
from ._names import ACCEL, GYRO, quantities_in
from ._stamps import stamps_of, usual_period
from ._table import Table, Top, count_numbers, separator_of, split

_GYRO, _ACCEL = ["gx", "gy", "gz"], ["ax", "ay", "az"]
_IMU = Content(
    (GYRO, ACCEL),
    lambda roles: [role for role in ("t", *_GYRO, *_ACCEL) if role not in roles],
    "t[us],-,ax[g],ay[g],az[g],gx[deg/s],gy[deg/s],gz[deg/s]",
)
_ENOUGH_SAMPLES = 2000  # to judge a log by
_RATES = 5.0, 1e4  # Hz, between which IMUs sample
_NEAR_GRAVITY = 7.0, 13.0
_FASTEST_TURN = 70.0  # rad/s: the widest range of common gyroscopes, 4,000°/s
_LEAST_FORCE, _MOST_FORCE = 0.5, 50.0  # m/s², as the median of a whole log


def read_imu(
    source: Source, *, columns: Columns | None = None, limits: Limits | None = None
) -> Stream:
    """An IMU's samples, in rad/s and m/s², from a path or a file object, which may be compressed.

    The header says which column is which, and in what unit. With none, a line is EuRoC's: the time,
    the gyroscope's x y z, then the accelerometer's. With no unit, whole times are nanoseconds and
    others are seconds. Readings or a rate that no IMU would give get a `FormatWarning`.

    Args:
        source: A path, "-" for standard input, or a file object.
        columns: In place of the header's names, such as "t[us],-,ax[g],ay[g],az[g],gx,gy,gz"; or
            for only some of them, such as `{"Zeit": "t[ms]"}`, by name or by number from 0.
        limits: On size and line length.

    Raises:
        FormatError: For broken content, or a header that is not understood.
    """
    place = place_of(source)
    text = read_text(source, place, limits or Limits())
    lines = Lines.of(text, place)
    if (top := Top.of(lines, text)) is None:
        raise _no_samples(lines)
    found = named_table(lines, top, _IMU, columns) or _unnamed(lines, top)
    if isinstance(found, FormatError):
        raise found
    header, table = found
    places = [header.places[role] for role in (*_GYRO, *_ACCEL)]
    table.require_finite(places, readings := table.numbers(places))
    readings *= [header.scales.get(role) or 1.0 for role in (*_GYRO, *_ACCEL)]
    too_large = np.flatnonzero(np.abs(readings) > 1e30) // len(places)
    place.refuse(table.lines.numbers[too_large], "a reading is beyond 1e30")
    times, at = stamps_of(table, header, whole_unit="ns")[0], table.lines.numbers
    if times.dtype.kind == "u":
        place.refuse(at[times >= 2**63], "the time is beyond 2⁶³ nanoseconds")
    place.refuse(at[1:][times[1:] < times[:-1]], "time runs backwards")
    gyro, accel = readings[:, :3], readings[:, 3:]
    _doubt_rate(place, times)
    _doubt_readings(place, gyro, accel)
    return Stream(times, as_float(accel.copy()), as_float(gyro.copy()))


def _no_samples(lines: Lines) -> FormatError:
    for text, line in zip(lines.texts[:8], lines.numbers, strict=False):
        if count := count_numbers(
            split(text, separator_of(text) or ("," if "," in text else None))
        ):
            return lines.place.error(
                line, f"too few fields: an IMU sample has 7 numbers, not {count}"
            )
    return lines.place.error(None, "the file has a header but no samples")


def _unnamed(lines: Lines, top: Top) -> tuple[Header, Table]:
    """EuRoC's columns, unless the lines above them name the accelerometer first."""
    if top.width != len(_GYRO + _ACCEL) + 1:
        cause = f"there are {top.width} columns, where EuRoC has 7, and no header names them"
        raise lines.place.error(None, f"{cause}; {how_to_say(_IMU)}")
    hinted = hints(top, _IMU)
    spoken = (quantities_in(line.text, _IMU.quantities) for line in reversed(top.above))
    order = [m.role[0] for m in hinted if m.role in _GYRO + _ACCEL]
    order = order if len(set(order)) == 2 else next((x for x in spoken if len(x) == 2), ["g"])
    roles = ["t", *(_GYRO + _ACCEL if order[0] == "g" else _ACCEL + _GYRO)]
    units = {m.role[0]: m.scale for m in hinted if m.scale and not np.isnan(m.scale)}
    titles = [x.number for x in top.above if not x.is_comment and x.text.strip(' "')[:1].isalpha()]
    lines.place.warn(np.array(titles), "skipped a title line")
    records = lines.replaced(lines.texts[len(titles) :], lines.numbers[len(titles) :])
    header = Header(
        [], {role: k for k, role in enumerate(roles)}, {x: units.get(x[0]) for x in roles}
    )
    return header, Table.of(records, top.separator, top.width)


def _doubt_rate(place: Place, times: np.ndarray) -> None:
    if len(times) < 2:
        return
    period, is_whole = usual_period(times), times.dtype.kind in "iu"
    if 2 * np.count_nonzero(times[1:] == times[:-1]) > len(times) or not period:
        place.doubt("most stamps equal the one before; were they saved with too few digits?")
    elif not _RATES[0] <= 1 / period < _RATES[1]:
        place.doubt(
            f"with its stamps read as {'nano' * is_whole}seconds, the rate is {1 / period:.3g} Hz, "
            "which no IMU has; a header or columns= can give their unit, as t[s], t[ms] or t[us]"
        )


def _doubt_readings(place: Place, gyro: np.ndarray, accel: np.ndarray) -> None:
    gyro, accel = (x[:: max(1, len(x) // _ENOUGH_SAMPLES)] for x in (gyro, accel))
    turns, force = np.linalg.norm(gyro, axis=1), np.median(np.linalg.norm(accel, axis=1))
    turn, (low, high) = np.median(turns), _NEAR_GRAVITY
    if low < turn < high and not low < force < high:
        place.doubt(
            f"gravity seems to be in the gyroscope, whose median length is {turn:.3g}, against the "
            f"accelerometer's {force:.3g}; if they are swapped, a header or columns= can say so"
        )
        return
    if not _LEAST_FORCE < force < _MOST_FORCE:
        place.doubt(
            f"the accelerometer's median length is {force:.3g}, where gravity alone gives 9.81 "
            "m/s²; is it in other units, swapped with the gyroscope, or has gravity been taken out?"
        )
    warn_of_units(accel, FormatWarning)
    if (fast := np.quantile(turns, 0.99)) > _FASTEST_TURN:
        place.doubt(f"the gyroscope reaches {fast:.3g}, too fast for rad/s; is it in deg/s?")
