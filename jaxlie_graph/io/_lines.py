"""From text to tables of numbers, with the line of anything that is wrong."""

import dataclasses
import re
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

from .. import native
from ._errors import Place

NUMBER = re.compile(
    r"[-+]?(\d++[.,]?\d*+|[.,]\d+)([eE][-+]?\d+)?|[-+]?(nan|inf|infinity)", re.ASCII | re.I
)
_ID = re.compile(r"\+?\d{1,20}", re.ASCII)
LARGEST = 1e150  # squares stay finite


def quoted(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "…")


@dataclasses.dataclass(frozen=True)
class Lines:
    """The lines that hold something besides comments, stripped, and their numbers in the file."""

    place: Place
    texts: list[str]
    numbers: np.ndarray
    open_ended: int  # the last line's number, if no line end follows it

    @classmethod
    def of(cls, text: str, place: Place, may_be_empty: bool = False) -> Self:
        open_ended = 0 if text.endswith("\n") else text.count("\n") + 1
        if "#" in text or "%" in text or "//" in text:
            text = re.sub(r"(#|%|//).*", "", text)
        lines = list(map(str.strip, text.split("\n")))
        if "," in text or ";" in text:  # a spreadsheet saves an empty row as its separators
            lines = [line.strip(" \t\f\v\xa0,;") and line for line in lines]
        numbers = np.flatnonzero(np.frombuffer(bytes(map(bool, lines)), bool)) + 1
        if not len(numbers) and not may_be_empty:
            raise place.error(None, "the file is empty: it has no records")
        return cls(place, list(filter(None, lines)), numbers, open_ended)

    def replaced(self, texts: list[str], numbers: np.ndarray | None = None) -> Self:
        return dataclasses.replace(
            self, texts=texts, numbers=self.numbers if numbers is None else numbers
        )

    def with_spaces(self) -> Self:
        """If a comma or a semicolon ends the file's first field, then it parts them all."""
        mark = self.texts and re.match(r"[^\s,;]*\s*([,;])", self.texts[0])
        if not mark:
            return self
        texts = [text.rstrip(" \t,;") for text in self.texts]
        empty = re.compile(rf"(^|{mark[1]})\s*{mark[1]}")
        self.place.refuse(self.numbers[[bool(empty.search(x)) for x in texts]], "a field is empty")
        return self.replaced([text.replace(mark[1], " ") for text in texts])

    def spaced(self) -> Self:
        """With spaces between fields, and decimal points."""
        return self.with_spaces().with_decimal_points()

    def with_decimal_points(self) -> Self:
        """Read commas as decimal marks, unless the file has points too."""
        whole = "\n".join(self.texts)
        if "," not in whole:
            return self
        if "." in whole:
            line = self.numbers[whole.count("\n", 0, whole.index(","))]
            raise self.place.error(line, "a comma, in a file whose numbers have decimal points")
        return self.replaced(re.sub(r",(?=\d)", ".", whole).split("\n"))

    def table(self, what: str, ids: int, floats: int) -> tuple[np.ndarray, np.ndarray]:
        """Each line as `ids` unsigned 64-bit integers, then `floats` finite numbers."""
        if plain := native.parse_rows(self.texts, ids, floats):
            self.require_finite(plain[1], self.numbers)
            return plain
        layout = np.dtype([("ids", np.uint64, (ids,)), ("floats", np.float64, (floats,))])
        try:
            rows = (
                np.loadtxt(self.texts, layout, comments=None, ndmin=1) if all(self.texts) else None
            )
        except (ValueError, OverflowError):
            rows = None
        if rows is None:
            rows = np.array(
                [self._row(k, what, ids, floats) for k in range(len(self.texts))], layout
            )
        self.require_finite(rows["floats"], self.numbers)
        return rows["ids"].copy(), rows["floats"].copy()

    def require_finite(self, rows: np.ndarray, lines: np.ndarray) -> None:
        if np.abs(rows).max(initial=0.0) <= LARGEST:
            return
        self.place.refuse(lines[~np.isfinite(rows).all(axis=1)], "a number is NaN or infinite")
        self.place.refuse(
            lines[(np.abs(rows) > LARGEST).any(axis=1)], f"a number is beyond {LARGEST:g}"
        )

    def _row(self, k: int, what: str, ids: int, floats: int) -> tuple[list[int], list[float]]:
        fields, line = self.texts[k].split(), self.numbers[k]
        if len(fields) != ids + floats:
            few = len(fields) < ids + floats
            cause = "too few fields" if few else "too many fields"
            cause += f": {what} needs {ids + floats}, found {len(fields)}"
            raise self.place.error(
                line, cause + ("; the file is cut off" if few and line == self.open_ended else "")
            )
        return [self.identifier(f, line) for f in fields[:ids]], [
            self.number(f, line) for f in fields[ids:]
        ]

    def identifier(self, field: str, line: int) -> int:
        if not _ID.fullmatch(field) or int(field) >= 2**64:
            raise self.place.error(
                line, f"expected a whole number from 0 to 2⁶⁴ − 1, found {quoted(field)}"
            )
        return int(field)

    def number(self, field: str, line: int) -> float:
        if not NUMBER.fullmatch(field) or "," in field:
            cut = "; the file may be cut off" if line == self.open_ended else ""
            raise self.place.error(line, f"expected a number, found {quoted(field)}{cut}")
        return float(field)


def format_rows(
    prefix: str, *columns: Sequence | np.ndarray, separator: str = " "
) -> Iterable[str]:
    """Lines from 2-D blocks side by side. Each float reads back exactly."""
    blocks = (block.tolist() if isinstance(block, np.ndarray) else block for block in columns)
    for parts in zip(*blocks, strict=True):
        yield prefix + separator.join([str(x) for part in parts for x in part])
