"""Finding a trajectory's columns by the names in its header."""

import csv
import re
from typing import NamedTuple

import numpy as np

from .._lines import NUMBER, Lines

_TIME = re.compile(r"(.*[._ ])?(t|ts|times?|(time[_ ]?)?stamps?)([_ ](\w{1,11}))?")
_POSITION = re.compile(
    r"(?:p_\w+_|[pt][._]?|(?:.*[._])?(?:pos|position|translation)[._ ]?)?([xyz])"
)
_QUATERNION = re.compile(
    r"(?:q_\w+_|(?:.*[._])?(?:q|quat|quaternion|orientation|rotation)[._ ]?)([wxyz])"
)
_UNIT = re.compile(r"[\[(]([^\[\]()]*)[\])]")
_UNITS_ROW = re.compile(r"(?:[^\d,;\t]*[,;\t]){7}\D*")
_UNIT_NAMES = {
    name: unit
    for unit, prefix in {"s": "", "ms": "milli", "us": "micro", "ns": "nano"}.items()
    for name in (unit, f"{unit}ec", f"{prefix}seconds")
} | {"µs": "us", "μs": "us"}
_LONGEST_NAME = 80
_MOST_HEADER_LINES = 20  # those nearest to the first record
_MOST_TITLE_LINES = 6  # with the header, where they are not comments


class Columns(NamedTuple):
    names: list[str]
    pose: list[int]  # the places of the time, x y z, and qw qx qy qz
    unit: str | None

    @property
    def format(self) -> str:
        return "tum" if self.pose == [0, 1, 2, 3, 7, 4, 5, 6] and len(self.names) == 8 else "euroc"


def separator_of(text: str) -> str | None:
    """What parts a line's fields, or None for spaces and tabs, where commas are decimal marks."""
    if ";" in text:
        return ";"
    spaced = len(text.split()) > 7 and not re.search(r",\s|\s,", text)
    return "," if text.count(",") >= 7 and not spaced else None


def _split(text: str, separator: str | None) -> list[str]:
    if separator is None:
        return text.replace('"', "").split()
    try:
        fields = next(
            csv.reader([text.rstrip(",; \t")], delimiter=separator, skipinitialspace=True)
        )
    except csv.Error:  # a field too long for it, which is no number either
        fields = text.split(separator)
    return [field.strip() for field in fields]


def _names(header: str) -> list[str]:
    text = re.sub(r'^("?)[#%/\s]*', r"\1", header.strip())
    if separator := next((mark for mark in ";,\t" if text.count(mark) >= 7), None):
        return _split(text, separator)
    return re.findall(r"[^\s\[(]+(?: ?[\[(][^\[\]()]*[\])])?", text.replace('"', ""))


def _columns(header: str) -> Columns | None:
    names, unit = _names(header), None
    places: dict[str, int] = {}
    for k, name in enumerate(names):
        full = name[:_LONGEST_NAME].lower()
        bare = _UNIT.sub("", full).strip().replace(" ", "_")
        if found := _QUATERNION.fullmatch(bare):
            places.setdefault("q" + found[1], k)
        elif found := _POSITION.fullmatch(bare):
            places.setdefault(found[1], k)
        # ROS lists when a message arrived, and then the stamp that it carries.
        elif (found := _TIME.fullmatch(bare)) and ("t" not in places or "header.stamp" in bare):
            places["t"], unit = k, _UNIT_NAMES.get(found[5] or "".join(_UNIT.findall(full)))
    wanted = ("t", "x", "y", "z", "qw", "qx", "qy", "qz")
    return Columns(names, [places[k] for k in wanted], unit) if len(places) == len(wanted) else None


def named_columns(lines: Lines, whole: str) -> tuple[Columns, Lines] | None:
    """The columns, if a header above the first record names them all, and the records."""
    # The header may be a comment or a line of its own, and a title may stand above it.
    for skipped in range(min(_MOST_TITLE_LINES + 1, len(lines.texts))):
        first = lines.texts[skipped]
        fields = _split(first, separator_of(first))
        if sum(bool(NUMBER.fullmatch(field)) for field in fields) >= 7:
            break
    else:
        return None
    start = lines.numbers[skipped]
    above = list(enumerate(whole.split("\n", start - 1)[:-1], 1))[-_MOST_HEADER_LINES:]
    for line, text in reversed(above):
        if (columns := _columns(text)) is None:
            continue
        # Further columns may go unnamed, but a word too many would shift them all.
        if len(columns.names) in (len(fields), 8):
            # Whatever follows the header is a record, sound or damaged, but for a row of units.
            after = int(np.searchsorted(lines.numbers, line, "right"))
            after += after < skipped and bool(_UNITS_ROW.fullmatch(lines.texts[after]))
            lines.place.warn(lines.numbers[lines.numbers < line], "skipped a title line")
            return columns, lines.replaced(lines.texts[after:], lines.numbers[after:])
    return None


def in_order(columns: Columns, lines: Lines) -> tuple[Lines, list[str]]:
    """Lines with their format's columns, then the other numbers; and the names of those."""
    sample = max(lines.texts[:_MOST_TITLE_LINES], key=len)  # the first may be damaged
    separator = separator_of(sample) or ("\t" if sample.count("\t") >= 7 else None)
    rows = [_split(text, separator) for text in lines.texts]
    count = max(len(rows[0]), len(columns.names))
    for row, line in zip(rows, lines.numbers, strict=True):
        if len(row) != count:
            cause = f"too {'few' if len(row) < count else 'many'} fields: expected {count}"
            cut = "; the file is cut off" * bool(line == lines.open_ended and len(row) < count)
            raise lines.place.error(line, f"{cause}, found {len(row)}{cut}")
        for field in (row[k] for k in columns.pose):
            if not field:
                raise lines.place.error(line, "a field is empty")
            if len(field.split()) > 1 or (separator == "," and "," in field):
                raise lines.place.error(line, f"a field has a space or {separator!r} inside it")
    others = [k for k in range(count) if k not in columns.pose]
    others = [
        k
        for k in others
        if all(NUMBER.fullmatch(row[k]) and "n" not in row[k].lower() for row in rows)
    ]
    order = [*(sorted(columns.pose) if columns.format == "tum" else columns.pose), *others]
    names = [columns.names[k].replace(",", " ") for k in others if k < len(columns.names)]
    return lines.replaced([" ".join([row[k] for k in order]) for row in rows]), names
