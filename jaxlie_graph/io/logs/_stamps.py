"""Times, to and from text. Nineteen digits do not fit a float, so the arithmetic is decimal.

Integers are nanoseconds, and floats are seconds.
"""

import decimal
import functools
from decimal import Decimal

import numpy as np

from .._errors import FormatError
from .._problem import as_ids
from ._header import Header
from ._table import Table

# The power of ten that takes each to nanoseconds.
UNITS = {"s": 9, "ms": 6, "us": 3, "ns": 0}
EPOCH_NANOSECONDS = 10**17  # the year 1973, and as seconds, three billion years
_DOUBTFUL_SECONDS = 10**11  # the year 5138
_ENOUGH_STAMPS = 10_000
_LONGEST_BURST = 32
_EXACT = decimal.Context(prec=60)  # whatever the caller's own is


class _Stamps:
    """One column. Its digits are fetched only if its floats do not say enough."""

    def __init__(self, table: Table, header: Header, role: str) -> None:
        self._table, self._at = table, header.places[role]
        self._wholes = None if self._at else table.first_wholes
        self.times = table.numbers([self._at])[:, 0]
        table.require_finite([self._at], self.times[:, None])
        scale = header.scales.get(role)
        self.stated = scale and next(
            unit for unit, n in UNITS.items() if round(scale * 1e9) == 10**n
        )

    @functools.cached_property
    def digits(self) -> list[str]:
        return self._table.column(self._at).fields

    @functools.cached_property
    def _are_whole(self) -> bool:
        return self._wholes is not None or "".join(self.digits).isdecimal()

    def unit(self, whole_unit: str) -> str:
        """A header is often copied from another file, so what the numbers show outranks it."""
        lines, largest = self._table.lines, np.abs(self.times).max()
        if largest >= EPOCH_NANOSECONDS:
            return "ns"
        if self.stated == "ns" and largest < _DOUBTFUL_SECONDS and np.any(self.times % 1):
            lines.place.doubt("its header says nanoseconds, but the stamps were read as seconds")
            return "s"
        if self.stated:
            return self.stated
        if whole_unit == "ns":
            return "ns" if largest >= _DOUBTFUL_SECONDS or self._are_whole else "s"
        lines.place.warn(
            lines.numbers[np.abs(self.times) >= _DOUBTFUL_SECONDS],
            "stamps too large to be a date were read as seconds; a header can say [ms] or [us]",
        )
        return "s"

    def nanoseconds(self, unit: str) -> np.ndarray:
        factor, lines = 10 ** UNITS[unit], self._table.lines
        if self._are_whole and self.times.max() * factor < 2**62:
            wholes = self._table.column(self._at).wholes() if self._wholes is None else self._wholes
            return wholes * np.uint64(factor)
        # A zero may have any exponent, which Decimal would refuse.
        pairs = zip(self.digits, self.times.tolist(), strict=True)
        whole = [round(Decimal(text).scaleb(UNITS[unit], _EXACT)) if t else 0 for text, t in pairs]
        outside = np.array([not 0 <= stamp < 2**64 for stamp in whole])
        lines.place.refuse(lines.numbers[outside], "nanoseconds must be from 0 to 2⁶⁴ − 1")
        return np.array(whole, np.uint64)


def stamps_of(table: Table, header: Header, whole_unit: str) -> tuple[np.ndarray, list[str]]:
    """The times, and if they are seconds, their digits.

    `whole_unit` is what the format takes whole numbers for, where nothing else tells.
    """
    stamps = _Stamps(table, header, "t")
    if "fraction" in header.places:
        finer = _Stamps(table, header, "fraction")
        nanoseconds = finer.nanoseconds(finer.stated or "ns")
        # If it is no part of a second, it is the same time again.
        if nanoseconds.max() < 10**9 and not np.any(stamps.times % 1):
            return as_ids(stamps.nanoseconds("s") + nanoseconds), []
    if (unit := stamps.unit(whole_unit)) == "s":
        return stamps.times, stamps.digits
    return as_ids(stamps.nanoseconds(unit)), []


def usual_period(times: np.ndarray) -> float:
    """In seconds, of two or more. Samples may come in bursts, and with gaps."""
    span = min(max(len(times) // 4, 1), _LONGEST_BURST)
    ordered = np.sort(times[:_ENOUGH_STAMPS])
    unit = 1e-9 if times.dtype.kind in "iu" else 1.0
    return float(np.median(ordered[span:] - ordered[:-span])) * unit / span


def _says_more(digits: str, time: str) -> bool:
    return float(digits) == float(time) != 0 and Decimal(digits) != Decimal(time)


def spell_stamps(times: np.ndarray, digits: list[str], given: str, wanted: str) -> list[list[str]]:
    """A column in the unit wanted. A time that is still what its `digits` say keeps them all."""
    texts = list(map(str, times.tolist()))
    if len(digits) == len(texts):
        pairs = zip(digits, texts, strict=True)
        texts = [old if _says_more(old, new) else new for old, new in pairs]
    exact = [Decimal(text).scaleb(UNITS[given] - UNITS[wanted], _EXACT) for text in texts]
    if wanted == "ns" and exact and not 0 <= min(exact) <= max(exact) < 2**64:
        raise FormatError("EuRoC cannot hold these times as 64-bit nanoseconds")
    return [[str(round(t)) if wanted == "ns" else f"{t:f}"] for t in exact]
