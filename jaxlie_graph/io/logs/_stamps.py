"""Times, to and from text. Nineteen digits do not fit a float, so the arithmetic is decimal.

Integers are nanoseconds, and floats are seconds.
"""

import decimal
from decimal import Decimal

import numpy as np

from .._errors import FormatError
from .._fields import Column
from .._problem import as_ids
from ._header import Header
from ._table import Table

# The power of ten that takes each to nanoseconds.
UNITS = {"s": 9, "ms": 6, "us": 3, "ns": 0}
EPOCH_NANOSECONDS = 10**17  # the year 1973, and as seconds, three billion years
_DOUBTFUL_SECONDS = 10**11  # the year 5138
_LONGEST_BURST = 32
_EXACT = decimal.Context(prec=60)  # whatever the caller's own is


def _unit(column: Column, times: np.ndarray, stated: str | None, whole_unit: str) -> str:
    """A header is often copied from another file, so what the numbers show outranks it."""
    largest = np.abs(times).max()
    if largest >= EPOCH_NANOSECONDS:
        return "ns"
    has_fractions = bool(np.any(times % 1))
    if stated == "ns" and has_fractions and largest < _DOUBTFUL_SECONDS:
        column.lines.place.doubt("its header says nanoseconds, but the stamps were read as seconds")
        return "s"
    if stated:
        return stated
    if whole_unit == "ns":
        return "ns" if largest >= _DOUBTFUL_SECONDS or "".join(column.fields).isdecimal() else "s"
    column.lines.place.warn(
        column.at[np.abs(times) >= _DOUBTFUL_SECONDS],
        "stamps too large to be a date were read as seconds; a header can say [ms], [us] or [ns]",
    )
    return "s"


def _nanoseconds(column: Column, times: np.ndarray, unit: str) -> np.ndarray:
    if "".join(column.fields).isdecimal() and times.max() * 10 ** UNITS[unit] < 2**62:
        return column.wholes() * np.uint64(10 ** UNITS[unit])
    # A zero may have any exponent, which Decimal would refuse.
    pairs = zip(column.fields, times.tolist(), strict=True)
    whole = [round(Decimal(text).scaleb(UNITS[unit], _EXACT)) if t else 0 for text, t in pairs]
    outside = np.array([not 0 <= stamp < 2**64 for stamp in whole])
    column.lines.place.refuse(column.at[outside], "nanoseconds must be from 0 to 2⁶⁴ − 1")
    return np.array(whole, np.uint64)


def stamps_of(table: Table, header: Header, whole_unit: str) -> tuple[np.ndarray, list[str]]:
    """The times, and if they are seconds, their digits.

    `whole_unit` is what the format takes whole numbers for, where nothing else tells.
    """

    def read(role: str) -> tuple[Column, np.ndarray, str | None]:
        column, scale = table.column(header.places[role]), header.scales.get(role)
        column.lines.place.refuse(column.at[[not x for x in column.fields]], "a field is empty")
        stated = scale and next(unit for unit, n in UNITS.items() if round(scale * 1e9) == 10**n)
        return column, column.numbers(), stated or None

    column, times, stated = read("t")
    if "fraction" in header.places:
        finer, parts, unit = read("fraction")
        nanoseconds = _nanoseconds(finer, parts, unit or "ns")
        # If it is no part of a second, it is the same time again.
        if nanoseconds.max() < 10**9 and not np.any(times % 1):
            return as_ids(_nanoseconds(column, times, "s") + nanoseconds), []
    if (unit := _unit(column, times, stated, whole_unit)) == "s":
        return times, column.fields
    return as_ids(_nanoseconds(column, times, unit)), []


def usual_period(times: np.ndarray) -> float:
    """In seconds, of two or more. Samples may come in bursts, and with gaps."""
    span = min(max(len(times) // 4, 1), _LONGEST_BURST)
    ordered = np.sort(times)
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
