"""From a problem to the lines of a g2o or TORO file.

Rows are encoded from the graph and the values. One that encodes exactly as it did when it was
read is then replaced by the file's own numbers, so nothing unchanged loses a bit.
"""

import collections
import dataclasses
import warnings

import numpy as np

from ...graph import Values, fixed_of, is_fixed
from ...messages import type_name
from ...system import Graph
from .._errors import FormatError, FormatWarning
from .._kinds import POSE3, SIMILARITY, Kind, file_kind_of
from .._lines import format_rows
from .._problem import Problem, source_of
from ._encode import NEW, edge_tables, new_table, record_for, source_rows
from ._meanings import EDGES, PARAMETERS, SWITCH, SWITCH_PRIOR, VERTICES, kinds_of
from ._read import TaggedSource, default_fixed, has_own_point_ids
from ._records import RECORDS, SIM3_INTRINSICS, Table

_VERTEX_TAGS = {kind: tag for tag, kind in VERTICES.items()}
_NO_SOURCE = TaggedSource([], Graph([]), {}, {}, [], {})


def _expmap_poses(edges: list[Table]) -> set[int]:
    """The poses that g2o must load as VERTEX_SE3:EXPMAP, since its edges of that family need it."""
    families: dict[bool, set[int]] = {True: set(), False: set()}
    for table in (table for table in edges if table.record.meaning in EDGES):
        for kind, ids in zip(kinds_of(table.record.meaning), table.converted_ids().T, strict=False):
            if kind is POSE3:
                families[table.record.tag.endswith(":EXPMAP")].update(ids.tolist())
    for id_ in sorted(families[True] & families[False])[:1]:
        message = f"g2o itself cannot load pose {id_}, which has both EXPMAP edges and others"
        warnings.warn(message, FormatWarning, stacklevel=4)
    return families[True]


def _vertices(
    kind: Kind, batch: object, ids: np.ndarray, source: TaggedSource, format: str, expmap: set[int]
) -> list[Table]:
    meaning, numbers = _VERTEX_TAGS[kind], kind.encode(batch)
    row = (source if kind.group else _NO_SOURCE).rows_by_id(ids)
    before = {}
    for name in (name for name, old in source.values.items() if kind.holds(old)):
        before = dict(
            zip(source.ids[name].tolist(), kind.encode(source.values[name]).tolist(), strict=True)
        )
    same = {
        id_
        for id_, now in zip(ids.tolist(), numbers.tolist(), strict=True)
        if before.get(id_) == now
    }
    same |= {alias for alias, id_ in source.aliases.items() if kind.group and id_ in same}

    given = {
        id_: (t.record, line, extra)
        for t in source.tables
        if t.record.meaning == meaning
        for id_, line, extra in zip(
            t.ids[:, 0].tolist(), t.lines.tolist(), t.numbers[:, kind.size :].tolist(), strict=True
        )
    }
    tables = source_rows(source, [meaning], (given[id_][1] for id_ in same if id_ in given))

    # A g2o vertex that moved keeps its tag, its place, and whatever followed its value.
    usual = record_for(meaning, format, source)
    fresh: dict[str, list[tuple]] = collections.defaultdict(list)
    for id_ in sorted(id_ for id_ in row if id_ not in same or id_ not in given):
        record, line, extra = given.get(id_, (None, NEW, []))
        if record is None or not record.format == format == "g2o":
            is_expmap = kind is POSE3 and format == "g2o" and id_ in expmap
            record = RECORDS["VERTEX_SE3:EXPMAP"] if is_expmap else usual
            extra = list(SIM3_INTRINSICS) if kind is SIMILARITY else []
        fresh[record.tag].append((id_, row[id_], line, extra))
    for tag, found in fresh.items():
        own, rows, lines, extras = map(list, zip(*found, strict=True))
        new = new_table(
            RECORDS[tag], np.array(own, np.uint64)[:, None], np.hstack([numbers[rows], extras])
        )
        tables.append(dataclasses.replace(new, lines=np.array(lines)))
    return tables


def _in_format(table: Table, format: str, source: TaggedSource) -> Table:
    if table.record.format == format or table.record.meaning == "VERTEX_XY":
        return table
    record = record_for(table.record.meaning, format, source)
    new = new_table(record, table.converted_ids(), table.converted())
    return dataclasses.replace(new, lines=table.lines)


def _in_order(tables: list[Table], attached: dict[int, list[str]]) -> list[str]:
    """Each line, with its sensor data after it."""
    texts: list[str] = []
    for t in tables:
        columns = (t.ids, t.numbers) if t.texts is None else (t.texts[:, None],)
        texts += format_rows(t.record.tag + " ", *columns)
    lines = np.concatenate([np.zeros(0, int), *(t.lines for t in tables)])
    order = np.argsort(lines, kind="stable")
    pairs = zip(order.tolist(), lines[order].tolist(), strict=True)
    return [text for k, line in pairs for text in (texts[k], *attached.get(line, ()))]


def _fix_lines(problem: Problem, kinds: dict[str, Kind], source: TaggedSource) -> list[str]:
    graph, ids = problem.graph, problem.ids
    fixed = {int(id_) for name, x in ids.items() for id_ in x[is_fixed(graph, name, len(x))]}
    stated = [t for t in source.tables if t.record.tag == "FIX"]
    if (
        stated
        and fixed_of(graph) == fixed_of(source.graph)
        and not source.aliases
        and fixed == set(stated[0].ids.flat)
    ):
        rows = np.split(stated[0].ids[:, 0], np.flatnonzero(np.diff(stated[0].lines)) + 1)
        return list(format_rows("FIX ", [row.tolist() for row in rows]))
    poses = [name for name, kind in kinds.items() if kind.group and len(ids[name])]
    implied = {
        int(ids[rows.name][rows.index]) for rows in default_fixed(list(graph.factors), ids, poses)
    }
    return [] if fixed == implied and not stated else [f"FIX {id_}" for id_ in sorted(fixed)]


def write_tagged(problem: Problem, values: Values, format: str) -> list[str]:
    """Parameters, vertices, edges, then FIX, and no comments: the order that all readers take."""
    source = source_of(problem) if isinstance(source_of(problem), TaggedSource) else _NO_SOURCE
    kinds = {}
    for name, batch in values.items():
        if (kind := file_kind_of(batch)) is None:
            raise FormatError(
                f"{format} has no vertex for the variable {name!r} ({type_name(batch)})"
            )
        kinds[name] = kind
    edges = edge_tables(problem.graph, values, problem.ids, source, format)
    expmap = _expmap_poses(edges)
    vertices = [
        table
        for name, kind in kinds.items()
        for table in _vertices(kind, values[name], problem.ids[name], source, format, expmap)
    ]
    if format == "toro":  # it has no parameters, so an edge that needs one is refused by itself
        edges = [table for table in edges if table.record.meaning not in PARAMETERS]
    vertices, edges = (
        [_in_format(t, format, source) for t in part if len(t.ids)] for part in (vertices, edges)
    )

    apart = source.separate_point_ids or has_own_point_ids({table.record.tag for table in edges})
    for space in ({True}, {False}) if apart else ({True, False},):
        together = [
            problem.ids[n].astype(np.uint64) for n, k in kinds.items() if bool(k.group) in space
        ]
        every, counts = np.unique(
            np.concatenate([np.zeros(0, np.uint64), *together]), return_counts=True
        )
        if np.any(counts > 1):
            raise FormatError(
                f"two variables have the id {every[counts.argmax()]}, but {format} has "
                "one space of ids"
            )

    equivs = [t for t in source.tables if t.record.tag == "EQUIV"]
    written = np.concatenate([np.zeros(0, np.uint64), *(t.ids[:, 0] for t in vertices)])
    if format == "toro":
        edges += [t.take(np.isin(t.ids, written).all(axis=1)) for t in equivs]
    elif equivs:
        message = "g2o has no EQUIV record, so equivalent poses are written as separate vertices"
        warnings.warn(message, FormatWarning, stacklevel=3)
    attached = source.attached or {}
    if format == "g2o":
        vertices += [table for table in source.tables if table.record.tag == SWITCH]
        edges += [table for table in source.tables if table.record.tag == SWITCH_PRIOR]
    elif attached:
        warnings.warn("toro has no records for sensor data, so it is left out", FormatWarning, 3)
        attached = {}
    parameters = [table for table in edges if table.record.tag in PARAMETERS]
    edges = [table for table in edges if table.record.tag not in PARAMETERS]
    return [
        *attached.get(0, ()),
        *(text for part in (parameters, vertices, edges) for text in _in_order(part, attached)),
        *_fix_lines(problem, kinds, source),
    ]
