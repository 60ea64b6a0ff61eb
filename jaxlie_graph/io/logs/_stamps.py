"""Times, to and from text. Nineteen digits do not fit a float, so the arithmetic is decimal.

Integers are nanoseconds, and floats are seconds.
"""

import decimal
from decimal import Decimal

import numpy as np

from .._errors import FormatError
from .._fields import Column
from .._problem import as_ids

# The power of ten that takes each to nanoseconds.
UNITS = {"s": 9, "ms": 6, "us": 3, "ns": 0}
EPOCH_NANOSECONDS = 10**17  # the year 1973, and as seconds, three billion years
_DOUBTFUL_SECONDS = 10**11  # the year 5138
_EXACT = decimal.Context(prec=60)  # whatever the caller's own is


def _unit(column: Column, times: np.ndarray, format: str, stated: str | None) -> str:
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
    if format == "euroc":
        return "ns" if largest >= _DOUBTFUL_SECONDS or "".join(column.fields).isdecimal() else "s"
    column.lines.place.warn(
        column.at[np.abs(times) >= _DOUBTFUL_SECONDS],
        "stamps too large to be a date were read as seconds; a header can say [ms], [us] or [ns]",
    )
    return "s"


def parse_stamps(column: Column, format: str, stated: str | None) -> tuple[np.ndarray, list[str]]:
    """The times, and if they are seconds, their digits."""
    times = column.numbers()
    if (unit := _unit(column, times, format, stated)) == "s":
        return times, column.fields
    # A zero may have any exponent, which Decimal would refuse.
    pairs = zip(column.fields, times.tolist(), strict=True)
    whole = [round(Decimal(text).scaleb(UNITS[unit], _EXACT)) if t else 0 for text, t in pairs]
    outside = np.array([not 0 <= stamp < 2**64 for stamp in whole])
    column.lines.place.refuse(column.at[outside], "nanoseconds must be from 0 to 2⁶⁴ − 1")
    return as_ids(np.array(whole, np.uint64)), []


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
