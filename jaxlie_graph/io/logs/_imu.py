"""EuRoC's IMU files, which Kalibr and TUM-VI use too."""

import re

import numpy as np

from ...arrays import as_float
from ...imu import Stream, warn_of_units
from .._bytes import Source, place_of, read_text
from .._errors import FormatWarning, Limits
from .._lines import Lines

_GYRO_COLUMN = re.compile(r"\b(w_|w[xyz]\b|omega|gyr|ang)", re.I)
_ACCEL_COLUMN = re.compile(r"\b(a_|a[xyz]\b|alpha|acc|lin)", re.I)


def read_imu(source: Source, *, limits: Limits | None = None) -> Stream:
    """An IMU's samples from a path or a file object, which may be compressed.

    Each line has whole nanoseconds, the gyroscope's x y z in rad/s, then the accelerometer's in
    m/s², parted by commas or spaces. A header that names the accelerometer first is obeyed.
    """
    place = place_of(source)
    text = read_text(source, place, limits or Limits())
    header = text.lstrip().partition("\n")[0]
    lines = Lines.of(text.replace(",", " "), place)
    if lines.texts[0][0].isalpha():  # a header that is not marked as a comment
        lines = lines.replaced(lines.texts[1:], lines.numbers[1:])
    if not lines.texts:
        raise place.error(None, "the file has a header but no samples")
    stamps, readings = lines.table("an IMU sample", 1, 6)
    place.refuse(lines.numbers[stamps[:, 0] >= 2**63], "the time is beyond 2⁶³ nanoseconds")
    times = stamps[:, 0].astype(np.int64)
    place.refuse(lines.numbers[1:][np.diff(times) < 0], "time runs backwards")
    gyro, accel = readings[:, :3], readings[:, 3:]
    gyro_at, accel_at = _GYRO_COLUMN.search(header), _ACCEL_COLUMN.search(header)
    if gyro_at and accel_at and accel_at.start() < gyro_at.start():
        gyro, accel = accel, gyro
    warn_of_units(accel, FormatWarning)
    return Stream(times, as_float(accel.copy()), as_float(gyro.copy()))
