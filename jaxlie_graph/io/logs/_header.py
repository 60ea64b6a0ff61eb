"""Finding a table's header, and from it which column is which."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from .._errors import FormatError
from .._lines import Lines, quoted
from ._names import Meaning, Quantity, meaning_of
from ._table import LEAST_COLUMNS, Above, Table, Top, count_numbers, split, trimmed

# Our names for a file's columns: for all in their order, or for some by their name or number.
Columns = str | Sequence[str] | Mapping[str | int, str]

_COMMENT_MARK = re.compile(r'^("?) *(?:[#%/]+[ \t]*)?')
_SPACED_NAME = re.compile(r"[^\s\[(]+(?: ?[\[(][^\[\]()]*[\])])*")
_NO_UNIT = re.compile(r"\W*|u?int\d*|float\d*|double|none|unitless", re.I)
_ENOUGH_TO_SUSPECT = 2  # known names, in a comment that has a word for each column
_MOST_NAMED = 24  # in a message


class Content(NamedTuple):
    """What a kind of table must hold."""

    quantities: tuple[Quantity, ...]
    lacks: Callable[[set[str]], list[str]]  # the roles that are missing beside these
    example: str  # of `columns`


class Header(NamedTuple):
    names: list[str]
    places: dict[str, int]  # of each role; "fraction" is the second column of a time that has two
    scales: Mapping[str, float | None]  # to SI, where a unit is given


def names_in(text: str) -> list[str]:
    text = _COMMENT_MARK.sub(r"\1", text)
    mark = max(";|,\t", key=lambda mark: min(text.count(mark), LEAST_COLUMNS - 1))
    if text.count(mark) >= 2 and "\t\t" not in text.strip():
        return trimmed(split(text, mark))
    return trimmed(split(text, None)) if '"' in text else _SPACED_NAME.findall(text)


def _meanings(names: list[str], content: Content) -> dict[int, Meaning]:
    found = {k: meaning_of(name, content.quantities) for k, name in enumerate(names)}
    return {k: meaning for k, meaning in found.items() if meaning}


def _understood(names: list[str], content: Content) -> Header | str:
    """Or else why it is not."""
    meanings, places = _meanings(names, content), dict[str, int]()
    for role in dict.fromkeys(meaning.role for meaning in meanings.values()):
        ranked = sorted((m.doubt, k) for k, m in meanings.items() if m.role == role)
        places[role] = best = ranked[0][1]
        rivals = [k for doubt, k in ranked[1:] if doubt == ranked[0][0]]
        if role == "t":
            places |= _two_part_time(best, rivals, meanings)
        elif rivals and role != "frame":
            return f"{quoted(names[best])} and {quoted(names[rivals[0]])} may both be {role}"
    missing = content.lacks(set(places))
    if "t" not in places and "frame" not in places and len(meanings) < len(names):
        missing = list(dict.fromkeys(["t", *missing]))  # one of the unknown names may be the time
    if missing:
        return f"none is known to be {', '.join(missing)}"
    for k in places.values():
        if math.isnan(meanings[k].scale or 0.0):
            return f"the unit of {quoted(names[k])} is unknown"
    return Header(names, places, {role: meanings[k].scale for role, k in places.items()})


def _two_part_time(best: int, rivals: list[int], meanings: dict[int, Meaning]) -> dict[str, int]:
    """Whole seconds and a finer part, under one stem, as in ROS's stamps."""
    alike = {
        meanings[k].scale: k for k in (*rivals, best) if meanings[k].stem == meanings[best].stem
    }
    finer = [k for scale, k in alike.items() if scale and scale < 1]
    whole = alike.get(1.0, alike.get(None))
    return {"t": whole, "fraction": finer[0]} if whole is not None and finer else {}


def _with_units(names: list[str], below: Sequence[Above]) -> tuple[list[str], int]:
    """With any row of units below them; and how many lines that takes."""
    units = names_in(below[0].text) if below and not below[0].is_comment else []
    if len(units) < len(names) // 2 or count_numbers(units):
        return names, 0
    pairs = zip(names, units + [""] * len(names), strict=False)
    return [
        x if _NO_UNIT.fullmatch(unit) else f"{x} [{unit.strip('[]()')}]" for x, unit in pairs
    ], 1


def _fitted(line: Above, top: Top, content: Content) -> list[str] | None:
    """The line's names, if they may be a header: one for each column, or for the first few."""
    names = names_in(line.text)
    if len(names) > top.width:  # as in "# format: t x y z …"
        names = names_in(line.text.rpartition(":")[2]) if ":" in line.text else names
    known = _meanings(names, content)
    if count_numbers(names) and not known:
        return None
    if top.width <= len(names) <= len(top.first):
        is_prose = line.is_comment and not re.search(r"[;|\t]|,.*,.*,.*,", line.text)
        return None if is_prose and len(known) < _ENOUGH_TO_SUSPECT else names
    if len(names) > top.width == len(known) and line.is_comment:
        return [names[k] for k in known]  # the rest is prose
    return None if content.lacks({meaning.role for meaning in known.values()}) else names


def _given_names(columns: Columns, top: Top, lines: Lines) -> tuple[list[str], int]:
    """And the line after which the records begin."""
    plain = [x for x in top.above if not x.is_comment and count_numbers(names_in(x.text)) < 2]
    end = plain[-1].number if plain else 0
    if isinstance(columns, str):
        items = [item.strip() for item in columns.split(",")]
        pairs = [item.rpartition("=")[::2] for item in items]
        columns = dict(pairs) if all("=" in item for item in items) else items
    if not isinstance(columns, Mapping):
        return list(columns), end
    headers = [names_in(line.text) for line in reversed(top.above)]
    keys = {key for key in columns if isinstance(key, str)}
    own = next((x for x in headers if keys <= {*x} and len(x) >= top.width), [])
    names = own + [""] * (top.width - len(own))
    for key, name in columns.items():
        if key not in (own if isinstance(key, str) else range(len(names))):
            there = own or next(iter(headers), [])
            raise lines.place.error(None, f"there is no column {key!r}, among {_listed(there)}")
        names[own.index(key) if isinstance(key, str) else key] = name
    return names, end


def _listed(names: list[str]) -> str:
    return ", ".join(map(quoted, names[:_MOST_NAMED])) + ", …" * (len(names) > _MOST_NAMED)


def how_to_say(content: Content) -> str:
    return f"say which is which, as in columns='{content.example}', or with --columns"


def _records(lines: Lines, top: Top, after: int, width: int) -> Table:
    kept = int(lines.numbers.searchsorted(after, "right"))
    records = lines.replaced(lines.texts[kept:], lines.numbers[kept:])
    return Table.of(records, top.separator, max(width, top.width))


def named_table(
    lines: Lines, top: Top, content: Content, columns: Columns | None
) -> tuple[Header, Table] | FormatError | None:
    """The header and the records; or why a header was not understood; or None if there is none."""
    if columns is not None:
        names, end = _given_names(columns, top, lines)
        found = _understood(names, content)
        if len(trimmed(names)) > len(top.first):
            found = f"a record has only {top.width} fields"
        if isinstance(found, str):
            raise lines.place.error(None, f"of the columns {_listed(names)}, {found}")
        return found, _records(lines, top, end, len(trimmed(names)))

    refusal = None
    for k, line in reversed(list(enumerate(top.above))):
        if (fitted := _fitted(line, top, content)) is None:
            continue
        names, unit_rows = _with_units(fitted, top.above[k + 1 :])
        found = _understood(names, content)
        # R writes no name over its row numbers.
        is_shifted = len(names) == top.width - 1 and top.first[0] in ("0", "1")
        if len(names) > len(top.first) or is_shifted:
            found = f"there are {len(names)}, but a record has {top.width} fields"
        if isinstance(found, Header):
            lines.place.warn(lines.numbers[lines.numbers < line.number], "skipped a title line")
            return found, _records(lines, top, top.above[k + unit_rows].number, len(names))
        cause = f"of the columns {_listed(names)}, {found}; {how_to_say(content)}"
        refusal = refusal or lines.place.error(line.number, cause)
    return refusal


def hints(top: Top, content: Content) -> list[Meaning]:
    """The names that are known in the lines above a table that has no whole header."""
    each = (_meanings(names_in(line.text), content).values() for line in top.above)
    return [meaning for found in each if len(found) >= _ENOUGH_TO_SUSPECT for meaning in found]
