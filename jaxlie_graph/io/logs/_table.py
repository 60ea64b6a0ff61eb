"""A table in text: where its records begin, what parts their fields, and their numbers."""

import contextlib
import csv
import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from .._errors import FormatError
from .._fields import Column
from .._lines import NUMBER, Lines

LEAST_COLUMNS = 7  # a time and two vectors, or a pose
_MOST_TITLE_LINES = 6  # with the header, where they are not comments
_MOST_HEADER_LINES = 20  # those nearest to the first record
_UNQUOTED = "\x1f"  # parts the fields of lines that had quotes, since no field holds it
_SPREADSHEET_ERROR = re.compile(r"\n(#N/A|#[A-Z/0]+[!?]|###+)[,;\t][-+\d]")
_NAN = re.compile(r"[-+]?nan(\(\w*\))?|n/?a|null|none", re.I)


def separator_of(text: str) -> str | None:
    """What parts a record's fields; None for spaces. Beside any other, commas are decimal marks."""
    is_spaced = len(text.split()) >= LEAST_COLUMNS and not re.search(r",\s|\s,", text)
    for mark in ";|\t" if is_spaced else ";|,\t":
        if text.count(mark) >= LEAST_COLUMNS - 1:
            # Tabs that line columns up come in runs, or beside spaces.
            is_padding = mark == "\t" and len(text.split()) < text.count(mark) + 1
            return None if is_padding else mark
    return None


def split(text: str, separator: str | None) -> list[str]:
    if '"' in text:
        plain = text.replace("\t", " ") if separator is None else text
        try:
            fields = next(csv.reader([plain], delimiter=separator or " ", skipinitialspace=True))
            return [field.strip() for field in fields]
        except csv.Error:  # a field too long for it, which is no number either
            pass
    return [field.strip() for field in text.split(separator)]


def trimmed(fields: list[str]) -> list[str]:
    """Without the empty ones at the end, with which a spreadsheet pads its rows."""
    return fields[: max((k + 1 for k, field in enumerate(fields) if field), default=0)]


def count_numbers(fields: Sequence[str]) -> int:
    return sum(bool(NUMBER.fullmatch(field) or _NAN.fullmatch(field)) for field in fields)


class Above(NamedTuple):
    """A line above the first sound record."""

    number: int
    text: str
    is_comment: bool


class Top(NamedTuple):
    """The first lines of a file that may be a table."""

    above: list[Above]
    separator: str | None
    first: list[str]  # the fields of the first sound record

    @classmethod
    def of(cls, lines: Lines, whole: str) -> Self | None:
        for text, line in zip(lines.texts[: _MOST_TITLE_LINES + 1], lines.numbers, strict=False):
            fields = split(text, separator := separator_of(text))
            if count_numbers(fields) >= LEAST_COLUMNS:
                if error := _SPREADSHEET_ERROR.search(whole):  # which would pass for a comment
                    at = whole.count("\n", 0, error.end())
                    raise lines.place.error(at + 1, f"expected a number, found {error[1]!r}")
                start = re.match(rf"(?:.*\n){{{line - 1}}}", whole)
                texts = start[0].split("\n") if start else []
                plain = set(lines.numbers[: _MOST_TITLE_LINES + 1].tolist())
                above = [Above(k, x, k not in plain) for k, x in enumerate(texts, 1) if x.strip()]
                return cls(above[-_MOST_HEADER_LINES:], separator, fields)
        return None

    @property
    def width(self) -> int:
        return len(trimmed(self.first))


@dataclasses.dataclass(frozen=True)
class Table:
    """Records that all have `width` fields."""

    lines: Lines
    separator: str | None
    width: int
    has_decimal_commas: bool  # whether it may have
    # Most tables are plain numbers, which one pass reads: all of them, and the first column exactly
    # if it is whole.
    parsed: np.ndarray | None = None
    first_wholes: np.ndarray | None = None

    @classmethod
    def of(cls, lines: Lines, separator: str | None, width: int) -> Self:
        if not lines.texts:
            raise lines.place.error(None, "the file has a header but no records")
        mark, texts = separator, lines.texts
        is_whole = all(text.split(mark, 1)[0].isdecimal() for text in (texts[0], texts[-1]))
        layout = np.dtype([("first", np.uint64 if is_whole else float), ("rest", float, width - 1)])
        with contextlib.suppress(ValueError, OverflowError):
            rows = np.loadtxt(texts, layout, comments=None, delimiter=mark, ndmin=1)
            parsed = np.column_stack([rows["first"], rows["rest"]])
            return cls(
                lines, mark, width, False, parsed, rows["first"].copy() if is_whole else None
            )
        if any('"' in text for text in texts):
            mark, texts = _UNQUOTED, [_UNQUOTED.join(split(text, separator)) for text in texts]
        counts = [len(text.split()) if mark is None else text.count(mark) + 1 for text in texts]
        texts = list(texts)
        for k in np.flatnonzero(np.array(counts) != width):
            fields = [field.strip() for field in texts[k].split(mark)]
            if len(fields) < width or any(fields[width:]):
                few, line = len(fields) < width, lines.numbers[k]
                cause = f"too {'few' if few else 'many'} fields: expected {width}"
                cut = "; the file is cut off" * bool(few and line == lines.open_ended)
                raise lines.place.error(line, f"{cause}, found {len(trimmed(fields))}{cut}")
            texts[k] = (mark or " ").join(fields[:width])
        return cls(lines.replaced(texts), mark, width, separator != ",")

    def rows(self, kept: np.ndarray) -> Self:
        texts = [text for text, keeps in zip(self.lines.texts, kept, strict=True) if keeps]
        lines = self.lines.replaced(texts, self.lines.numbers[kept])
        parsed, wholes = (x if x is None else x[kept] for x in (self.parsed, self.first_wholes))
        return dataclasses.replace(self, lines=lines, parsed=parsed, first_wholes=wholes)

    def _fields(self, k: int) -> list[str]:
        mark = self.separator
        fields = [text.split(mark, k + 1)[k] for text in self.lines.texts]
        return fields if mark is None else list(map(str.strip, fields))

    def column(self, k: int) -> Column:
        """Fields that should be numbers, with decimal points."""
        fields = self._fields(k)
        whole = "\n".join(fields)
        if " " in whole or ("," in whole and not self.has_decimal_commas):
            is_split = [" " in x or ("," in x and not self.has_decimal_commas) for x in fields]
            self.lines.place.refuse(
                self.lines.numbers[is_split], "a field has a space or ',' inside it"
            )
        if "," in whole:
            fields = self.lines.replaced(fields).with_decimal_points().texts
        return Column(self.lines, fields, self.lines.numbers)

    def _plain_numbers(self, columns: Sequence[int]) -> np.ndarray | None:
        if self.parsed is not None:
            return self.parsed.take(columns, axis=1)
        try:
            return np.loadtxt(
                self.lines.texts, comments=None, delimiter=self.separator, usecols=columns, ndmin=2
            )
        except ValueError:
            return None

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """(rows, columns). A field that is empty, or says that it is missing, is NaN."""
        if (found := self._plain_numbers(columns)) is not None:
            return found
        found, marks = np.empty((len(self.lines.texts), len(columns))), set()
        for target, k in zip(found.T, columns, strict=True):
            marks |= {",", "."} & set("".join(self._fields(k)))
            column = self.column(k)
            missing = {
                x
                for x in set(column.fields)
                if not x or ((x[-1] > "9" or "(" in x) and _NAN.fullmatch(x))
            }
            fields = ["nan" if x in missing else x for x in column.fields]
            target[:] = dataclasses.replace(column, fields=fields).numbers(finite=False)
        if len(marks) > 1:
            has_comma = ["," in text for text in self.lines.texts]
            self.lines.place.refuse(
                self.lines.numbers[has_comma],
                "a comma, in a file whose numbers have decimal points",
            )
        return found

    def require_finite(self, columns: Sequence[int], numbers: np.ndarray) -> None:
        for row in np.flatnonzero(np.isnan(numbers))[:1] // len(columns):
            fields = self.lines.texts[row].split(self.separator)
            if not all(fields[k].strip() for k in columns):
                raise self.lines.place.error(self.lines.numbers[row], "a field is empty")
        self.lines.require_finite(numbers, self.lines.numbers)

    def numeric(self, columns: Sequence[int]) -> dict[int, np.ndarray]:
        """Those of these columns that hold nothing but finite numbers."""
        first = self.lines.texts[0].split(self.separator)
        likely = [k for k in columns if NUMBER.fullmatch(first[k].strip())]
        if likely and (together := self._plain_numbers(likely)) is not None:
            found = dict(zip(likely, together.T, strict=True))
        else:
            found = {}
            for k in likely:
                with contextlib.suppress(FormatError):
                    found[k] = self.numbers([k])[:, 0]
        return {k: column for k, column in found.items() if np.isfinite(column).all()}
