"""From factors to the tables of a g2o or TORO file.

A row that encodes exactly as it did when it was read is replaced by the file's own numbers, so
nothing unchanged loses a bit.
"""

import collections
import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from ...graph import Factor, Values, kind_of, parts_of, whitener_of
from ...system import Graph
from .._errors import FormatError
from .._kinds import POSE3, file_kind_of
from ._meanings import CAMERA, CAMERA_VERTEX, EDGES, OFFSETS, ON_CAMERA_VERTICES, PARAMETERS
from ._read import TaggedSource
from ._records import RECORDS, Record, Table, spelling, to_upper

NEW = 2**40  # stands for the line of a row that no file had, so that it sorts last

Ids = dict[str, np.ndarray]


def require_plain(factor: Factor, format: str) -> None:
    if factor.loss is not None:
        raise FormatError(f"{format} cannot hold the robust loss of factor {factor.name!r}")
    if factor.mask is not None and not np.all(factor.mask):
        raise FormatError(
            f"{format} cannot hold the masked rows of {factor.name!r}; use Factor.select"
        )


def _encode(
    factor: Factor, values: Values, ids: Ids, format: str
) -> tuple[str, np.ndarray, np.ndarray]:
    """The meaning, ids and numbers of each row. Its parameters' numbers come last."""
    require_plain(factor, format)
    kinds = tuple(file_kind_of(values[v.name]) for v in factor.variables)
    meaning = next(
        (m for m, e in EDGES.items() if kind_of(factor) in e.factor_kinds and kinds == e.kinds),
        None,
    )
    offset = getattr(parts_of(factor), "offset", None) if meaning else None
    if meaning is None or (offset is not None and not EDGES[meaning].parameters):
        types = ", ".join(kind.name if kind else "another type" for kind in kinds)
        extra = " with an offset" if meaning else ""
        raise FormatError(f"{format} has no record for factor {factor.name!r}{extra} on {types}")
    edge, n, parts = EDGES[meaning], len(factor), parts_of(factor)
    measured, parameters = edge.split(parts) if edge.split else (parts.measured, [])
    size, order = edge.error_size, edge.axis_order
    information = (
        np.eye(size)
        if factor.noise is None
        else np.asarray(whitener_of(factor.noise).information(size))
    )
    information = np.broadcast_to(information[..., order, :][..., order], (n, size, size))
    if isinstance(edge.measured, int):
        columns = [np.asarray(measured, np.float64).reshape(n, -1)]
    else:
        columns = [edge.measured.encode(measured)]
    columns += [to_upper(information), *(np.broadcast_to(x, (n, x.shape[1])) for x in parameters)]
    nodes = np.stack([ids[v.name][v.index].astype(np.uint64) for v in factor.variables], axis=1)
    return meaning, nodes, np.hstack(columns)


def _keys(meaning: str, ids: np.ndarray, numbers: np.ndarray) -> Iterator[tuple[str, bytes]]:
    return ((meaning, row.tobytes()) for row in np.hstack([ids.view(np.float64), numbers]))


def source_rows(source: TaggedSource, meanings: Iterable[str], lines: Iterable[int]) -> list[Table]:
    wanted = np.fromiter(lines, np.int64)
    return [t.take(np.isin(t.lines, wanted)) for t in source.tables if t.record.meaning in meanings]


def record_for(meaning: str, format: str, like: TaggedSource) -> Record:
    record = spelling(meaning, format)
    if record is None:
        raise FormatError(f"{format} has no record for {meaning}")
    # One file must not mix the two orders of EDGE2.
    return next((t.record for t in like.tables if t.record.tag == record.tag), record)


def new_table(record: Record, ids: np.ndarray, numbers: np.ndarray) -> Table:
    """From the ids and the numbers of the record's meaning."""
    if not np.isfinite(numbers).all():
        raise FormatError(f"{record.tag} cannot hold numbers that are NaN or infinite")
    if not np.isfinite(spelled := record.from_meaning(numbers)).all():
        what = "two focal lengths" if record.tag == CAMERA else "this noise"
        raise FormatError(f"{record.tag} cannot hold {what}")
    if record.nodes and not record.idle_parameter:
        ids = ids[:, [record.nodes.index(k) for k in range(record.ids)]]
    return Table(record, ids, spelled, np.full(len(ids), NEW))


def _on_camera_vertices(poses: np.ndarray, cameras: np.ndarray, source: TaggedSource) -> bool:
    """Whether the file's vertices of these poses hold these cameras, or their first numbers."""
    held = {
        id_: numbers
        for table in source.tables
        if table.record.tag == CAMERA_VERTEX
        for id_, numbers in zip(
            table.ids[:, 0].tolist(), table.numbers[:, POSE3.size :], strict=True
        )
    }
    if not held.keys() >= set(poses.tolist()):
        return False
    own = np.array([held[id_] for id_ in poses.tolist()])[:, : cameras.shape[1]]
    if not np.array_equal(own, cameras) and not np.array_equal(own.astype(np.float32), cameras):
        raise FormatError(f"a projection's camera is not the one that its {CAMERA_VERTEX} holds")
    return True


def _new_edges(
    meaning: str,
    nodes: np.ndarray,
    numbers: np.ndarray,
    free_ids: Iterator[int],
    source: TaggedSource,
    format: str,
) -> list[Table]:
    """The edges, after the parameters that they need."""
    edge, record = EDGES[meaning], record_for(meaning, format, source)
    if len(edge.kinds) == 2 and len(set(edge.kinds)) == 1 and np.any(nodes[:, 0] == nodes[:, 1]):
        raise FormatError(f"{format} cannot hold an edge from a node to itself")
    ends = list(
        itertools.accumulate((PARAMETERS[tag] for tag in edge.parameters), initial=edge.size)
    )
    numbers, *given, _ = np.split(numbers, ends, axis=1)
    if meaning in ON_CAMERA_VERTICES:
        cameras = given[0] if edge.error_size == 3 else given[0][:, :-1]  # one eye has no baseline
        if _on_camera_vertices(nodes[:, 0], cameras, source):
            return [new_table(RECORDS[ON_CAMERA_VERTICES[meaning]], nodes, numbers)]
    parameters = list(zip(edge.parameters, given, strict=True))
    if idle := record.idle_parameter:
        parameters.append((idle, np.tile(OFFSETS[idle].zero, (len(nodes), 1))))
    tables = []
    for tag, rows in parameters:
        distinct, which = np.unique(rows, axis=0, return_inverse=True)
        ids = np.fromiter(free_ids, np.uint64, len(distinct))
        tables.append(new_table(record_for(tag, format, source), ids[:, None], distinct))
        nodes = np.column_stack([nodes, ids[which.ravel()]])
    return [*tables, new_table(record, nodes, numbers)]


def edge_tables(
    graph: Graph, values: Values, ids: Ids, source: TaggedSource, format: str
) -> list[Table]:
    """Parameters and edges."""
    as_read = graph is source.graph and all(
        np.array_equal(ids[n], source.ids.get(n, ())) for n in ids
    )
    if as_read:
        return [t for t in source.tables if t.record.meaning in (*EDGES, *PARAMETERS)]
    unused: dict[tuple[str, bytes], collections.deque[int]] = collections.defaultdict(
        collections.deque
    )
    for factor, lines in zip(source.graph.factors, source.edge_lines, strict=True):
        for key, line in zip(
            _keys(*_encode(factor, source.values, source.ids, format)), lines, strict=True
        ):
            unused[key].append(line)

    tables = [t for t in source.tables if t.record.meaning in PARAMETERS]
    taken = {id_ for table in tables for id_ in table.ids[:, 0].tolist()}
    free_ids, kept = (id_ for id_ in itertools.count() if id_ not in taken), []
    for factor in filter(None, graph.factors):
        meaning, nodes, numbers = _encode(factor, values, ids, format)
        found = np.array(
            [unused[k].popleft() if unused.get(k) else 0 for k in _keys(meaning, nodes, numbers)]
        )
        kept += found[found > 0].tolist()
        if (new := found == 0).any():
            tables += _new_edges(meaning, nodes[new], numbers[new], free_ids, source, format)
    return tables + source_rows(source, EDGES, kept)
