"""Sorting the lines of a tagged file into tables."""

import collections
import dataclasses
import itertools
import re
from typing import Any, Literal

import numpy as np

from ...arrays import checked_cholesky
from .._lines import Lines, format_rows, quoted
from ._dialects import SENSOR_DATA, has_link_types, regular
from ._meanings import EDGES, PARAMETERS
from ._records import EDGE2_IN_G2O_ORDER, FIX, RECORDS, Record, Table, from_upper, to_upper

_RUN = re.compile(r"(\S+).*(?:\n\1[ \t].*)*+")


@dataclasses.dataclass(frozen=True)
class TaggedOptions:
    error: Literal["log", "g2o"]
    skip_unknown: bool
    default_information: Any
    edge2_order: Literal["auto", "toro", "g2o"]
    equiv: Literal["merge", "ignore"]
    separate_point_ids: bool


def _by_tag(lines: Lines) -> dict[str, Lines]:
    """For each tag, what follows it on its lines."""
    groups: dict[str, tuple[list[str], list[range]]] = {}
    start = 0
    # Files mostly hold long runs of one tag, which are cut up without a loop over their lines.
    for run in _RUN.finditer("\n".join(lines.texts)):
        texts, spans = groups.setdefault(run[1].upper(), ([], []))
        found = run[0][len(run[1]) :].split("\n" + run[1])
        texts += found
        spans.append(range(start, start := start + len(found)))
    return {
        tag: lines.replaced(texts, lines.numbers[np.fromiter(itertools.chain(*spans), int)])
        for tag, (texts, spans) in groups.items()
    }


def _attached(data: dict[str, Lines], tables: list[Table]) -> dict[int, list[str]]:
    """The lines of sensor data under each vertex or edge, by its line; 0 if there is none above."""
    if not data:
        return {}
    owners = [t.lines for t in tables if t.record.meaning not in (*PARAMETERS, "FIX")]
    above, found = np.sort(np.concatenate([[0], *owners])), collections.defaultdict(list)
    rows = (
        (n, tag, text)
        for tag, x in data.items()
        for n, text in zip(x.numbers, x.texts, strict=True)
    )
    for line, tag, text in sorted(rows):
        fields = re.sub(r"(?<=\d),(?=\d)", ".", text).split()
        found[int(above[np.searchsorted(above, line) - 1])].append(" ".join([tag, *fields]))
    return dict(found)


def parse_tables(lines: Lines, options: TaggedOptions) -> tuple[list[Table], dict[int, list[str]]]:
    """The tables, and the sensor data."""
    groups = _by_tag(lines.with_spaces())
    data = {tag: groups.pop(tag) for tag in SENSOR_DATA if tag in groups}
    unknown = [tag for tag in groups if tag not in RECORDS and tag != "FIX"]
    if unknown and not options.skip_unknown:
        line = groups[unknown[0]].numbers[0]
        cut = line == lines.open_ended and any(tag.startswith(unknown[0]) for tag in RECORDS)
        hint = (
            "the file is cut off"
            if cut
            else "skip such lines with skip_unknown=True or --skip-unknown"
        )
        raise lines.place.error(line, f"unknown tag {quoted(unknown[0])}; {hint}")
    skipped = np.array([number for tag in unknown for number in groups.pop(tag).numbers])
    lines.place.warn(
        skipped, f"skipped lines with the unknown tags {', '.join(map(quoted, unknown[:5]))}"
    )
    if not groups:
        raise lines.place.error(None, "the file has no known records")

    # The decimal mark is a property of the whole file.
    known = lines.replaced(
        list(itertools.chain(*(group.texts for group in groups.values()))),
        np.concatenate([group.numbers for group in groups.values()]),
    )
    pointed = iter(known.with_decimal_points().texts)
    groups = {
        k: x.replaced(list(itertools.islice(pointed, len(x.texts)))) for k, x in groups.items()
    }
    link_types = has_link_types(groups)
    tables = [_table(tag, group, link_types, options) for tag, group in groups.items()]
    mixtures = [t.lines for t in tables if t.record.tag.endswith(("_MIXTURE", "_MAXMIX"))]
    lines.place.warn(
        np.concatenate([np.zeros(0, int), *mixtures]),
        "each mixture was read as its heaviest component; --robust rejects false closures",
    )
    return tables, _attached(data, tables)


def _table(tag: str, lines: Lines, link_types: bool, options: TaggedOptions) -> Table:
    if tag == "FIX":  # one or more ids a line
        fields = [text.split() or [""] for text in lines.texts]
        numbers = np.repeat(lines.numbers, list(map(len, fields)))
        lines = lines.replaced(list(itertools.chain(*fields)), numbers)
    record = RECORDS.get(tag, FIX)
    given, lines, texts = lines, regular(record, lines, link_types), None
    if lines is not given:
        texts = np.array([" ".join(text.upper().split()) for text in given.texts], object)
    bare = _bare_rows(record, lines, options)
    if bare.any():
        lines = _with_default_information(record, lines, bare, options.default_information)
    table = Table(record, *lines.table(tag, record.ids, record.floats), lines.numbers, texts)
    return _choose_edge2_order(table, bare, options) if tag in ("EDGE2", "EDGE") else table


def _bare_rows(record: Record, lines: Lines, options: TaggedOptions) -> np.ndarray:
    """Which edges end after their measurement. Without a default, that is an error."""
    if record.meaning not in EDGES or record.tag == "BR":
        return np.zeros(len(lines.texts), bool)
    edge = EDGES[record.meaning]
    fields = record.size - (edge.size - edge.measured_size)
    if options.default_information is not None:
        return np.array([len(text.split()) == fields for text in lines.texts])
    if len(lines.texts[0].split()) == fields:
        hint = "supply one with default_information= or --default-information"
        raise lines.place.error(
            lines.numbers[0], f"too few fields: {record.tag} has no information matrix; {hint}"
        )
    return np.zeros(len(lines.texts), bool)


def _with_default_information(
    record: Record, lines: Lines, bare: np.ndarray, default: Any
) -> Lines:
    edge, matrix = EDGES[record.meaning], np.asarray(default, np.float64)
    matrix = matrix * np.eye(edge.error_size) if matrix.ndim == 0 else matrix
    if matrix.shape != (edge.error_size,) * 2:
        cause = f"{record.tag} needs a default Ω of side {edge.error_size}, not {matrix.shape}"
        raise lines.place.error(lines.numbers[bare.argmax()], cause)
    upper = to_upper(matrix[np.ix_(edge.axis_order, edge.axis_order)])
    spelled = record.from_meaning(np.hstack([np.ones(edge.measured_size), upper])[None])
    (tail,) = format_rows(" ", spelled[:, -len(upper) :])
    return lines.replaced(
        [text + tail * short for text, short in zip(lines.texts, bare.tolist(), strict=True)]
    )


def _choose_edge2_order(table: Table, bare: np.ndarray, options: TaggedOptions) -> Table:
    """The order under which more of the matrices are positive definite; TORO's in a tie."""
    toro, g2o = (
        checked_cholesky(from_upper(n[~bare, 3:]))[1].sum()
        for n in (table.converted(), table.numbers)
    )
    if options.edge2_order == "toro" or (options.edge2_order == "auto" and toro >= g2o):
        return table
    numbers = np.where(bare[:, None], table.converted(), table.numbers)
    return Table(
        dataclasses.replace(EDGE2_IN_G2O_ORDER, tag=table.record.tag),
        table.ids,
        numbers,
        table.lines,
    )
