"""A stamped stream of samples, and cutting it at keyframes. Times stay in NumPy, on the host."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from ..arrays import ArrayLike, as_float, is_traced, namespace, with_trailing
from ._preintegrate import LONGEST_SAMPLE

_GAP_IN_PERIODS = 5.5  # up to four lost samples in a row are bridged
_LONGEST_BURST = 16  # samples
_NANOSECOND = 1e-9
# A median specific force in this range is near 1, as gravity is in g, and far from 9.81.
_LOOKS_LIKE_G = 0.5, 2.0


class Intervals(NamedTuple):
    """The first three arguments of `preintegrate`, padded with dt = 0 to the longest interval."""

    accel: Any
    """(..., intervals, n, 3)."""
    gyro: Any
    """(..., intervals, n, 3)."""
    dt: Any
    """(intervals, n), in seconds."""


class Stream(NamedTuple):
    """An IMU's samples. Each holds from its time until the next one's."""

    times: np.ndarray
    """(n,): integers are nanoseconds, and floats are seconds."""
    accel: Any
    """(..., n, 3), specific force in m/s²."""
    gyro: Any
    """(..., n, 3), angular rate in rad/s."""

    def split(self, keyframes: ArrayLike, *, max_gap: float | None = None) -> Intervals:
        """The samples from each keyframe to the next. One that spans a keyframe goes into both.

        The readings may be traced, but not the times. Nanoseconds are subtracted as integers.

        Args:
            keyframes: Increasing times (intervals + 1,) within the stream, in its unit.
            max_gap: The longest that a sample may hold, in seconds. By default, 5.5 usual
                periods. A longer one between the first keyframe and the last is an error.

        >>> stream = Stream(np.array([0.0, 1.0, 2.0]), [[0, 0, 9.81]] * 3, np.zeros((3, 3)))
        >>> stream.split([0.0, 0.25, 2.0]).dt.tolist()
        [[0.25, 0.0], [0.75, 1.0]]
        """
        times, cuts = _as_times(self.times, "the stream's times"), _as_times(keyframes, "keyframes")
        accel, gyro = (
            with_trailing(self.accel, (3,), "accel"),
            with_trailing(self.gyro, (3,), "gyro"),
        )
        if {accel.shape[-2:], gyro.shape[-2:]} != {(len(times), 3)}:
            found = f"{accel.shape} and {gyro.shape}"
            raise ValueError(f"{len(times)} times need as many readings, got shapes {found}")
        _check_keyframes(times, cuts)
        unit = _NANOSECOND if times.dtype.kind == "i" else 1.0
        first = np.searchsorted(times, cuts[:-1], "right") - 1
        end = np.searchsorted(times, cuts[1:], "left")
        _check_periods(np.diff(times) * unit, range(first[0], end[-1]), max_gap)
        _check_resolution(np.asarray(self.times))
        warn_of_units(accel)

        wanted = first[:, None] + np.arange((end - first).max())
        index = np.minimum(wanted, end[:, None] - 1)
        held = np.minimum(times[index + 1], cuts[1:, None]) - np.maximum(
            times[index], cuts[:-1, None]
        )
        dt = as_float(np.where(wanted == index, held * unit, 0.0))
        accel, gyro = (namespace(x).take(namespace(x).asarray(x), index, -2) for x in (accel, gyro))
        return Intervals(accel, gyro, dt)


def _as_times(given: ArrayLike, what: str) -> np.ndarray:
    """In int64 or float64, never decreasing."""
    if is_traced(given):
        raise TypeError(f"{what} are traced, but they decide shapes: keep them in NumPy")
    times = np.asarray(given)
    if times.ndim != 1 or len(times) < 2 or times.dtype.kind not in "iuf":
        found = f"{times.dtype} of shape {times.shape}"
        raise ValueError(f"{what} must be two or more numbers in one axis, got {found}")
    if not np.isfinite(times).all() or (times.dtype.kind == "u" and int(times.max()) >= 2**63):
        raise ValueError(f"{what} must be finite, and below 2⁶³ if they are nanoseconds")
    times = times.astype(np.float64 if times.dtype.kind == "f" else np.int64)
    for k in np.flatnonzero(times[1:] < times[:-1])[:1]:
        raise ValueError(f"{what} run backwards at index {k + 1}: {times[k]}, then {times[k + 1]}")
    return times


def _check_keyframes(times: np.ndarray, cuts: np.ndarray) -> None:
    if times.dtype != cuts.dtype:
        raise TypeError(
            "integer times are nanoseconds and floats are seconds, but the stream's are "
            f"{times.dtype} and the keyframes' {cuts.dtype}"
        )
    for k in np.flatnonzero(cuts[1:] == cuts[:-1])[:1]:
        raise ValueError(f"keyframes {k} and {k + 1} have the same time, {cuts[k]}")
    if cuts[0] < times[0] or cuts[-1] > times[-1]:
        raise ValueError(
            f"the keyframes run from {cuts[0]} to {cuts[-1]}, but the stream only from "
            f"{times[0]} to {times[-1]}"
        )


def _check_periods(seconds: np.ndarray, used: range, max_gap: float | None) -> None:
    # Samples may come in bursts. A gap is judged against the time between those, and not the mean.
    positive = seconds[seconds > 0]
    run = min(max(len(positive) // 4, 1), _LONGEST_BURST)
    usual = np.median(positive[: len(positive) // run * run].reshape(-1, run).max(axis=1))
    if usual > LONGEST_SAMPLE:
        raise ValueError(f"samples are {usual:g} s apart; if these are nanoseconds, pass integers")
    if usual < 1000 * _NANOSECOND:
        raise ValueError(f"samples are {usual:g} s apart; integer times must be nanoseconds")
    limit = _GAP_IN_PERIODS * usual if max_gap is None else max_gap
    gaps = used.start + np.flatnonzero(~(seconds[used.start : used.stop] <= limit))
    if len(gaps):
        raise ValueError(
            f"the stream has a gap of {seconds[gaps[0]]:.3g} s after sample {gaps[0]} "
            f"({len(gaps)} in all), where samples are usually {usual:.3g} s apart; to hold the "
            "last reading across it, raise max_gap"
        )


def _check_resolution(times: np.ndarray) -> None:
    period = (times[-1] - times[0]) / len(times)
    if times.dtype.kind == "f" and np.spacing(np.abs(times).max()) > 0.01 * period:
        raise ValueError(
            f"{times.dtype} cannot resolve times this large to 1% of a sample; pass integer "
            "nanoseconds, in NumPy"
        )


def warn_of_units(accel: Any, category: type[Warning] = UserWarning) -> None:
    """Warn if the accelerometer seems to read in g."""
    if is_traced(accel):
        return
    some = np.asarray(accel).reshape(-1, 3)
    lengths = np.linalg.norm(some[:: max(1, len(some) // 1000)], axis=1)
    lengths = lengths[np.isfinite(lengths)]
    if len(lengths) and _LOOKS_LIKE_G[0] < (usual := np.median(lengths)) < _LOOKS_LIKE_G[1]:
        message = (
            f"the accelerometer seems to read in g: its median length is {usual:.3g}, where "
            "gravity alone gives 9.81 m/s²; if so, multiply it by 9.80665"
        )
        warnings.warn(message, category, stacklevel=3)
