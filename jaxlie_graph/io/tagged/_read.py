"""From the tables of a tagged file to a problem."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ...arrays import as_float
from ...graph import Factor, Rows, Values, Var, label_components, nearest_noise, with_factors
from ...initialization import complete
from ...storage import stored_as
from ...system import Graph
from .._errors import Place
from .._kinds import KINDS, Kind, variable_names
from .._lines import Lines
from .._problem import Problem, source_of
from ._join import Joined, defined_once, join_tables, parameters_of
from ._meanings import EDGES, VERTICES, kinds_of
from ._parse import TaggedOptions, parse_tables
from ._records import Table, from_upper

_TEXT_ROUNDING = 1e-9


@stored_as("tagged source")
@dataclasses.dataclass(frozen=True)
class TaggedSource:
    """What the writer needs to give back the file's own numbers."""

    tables: list[Table]
    graph: Graph
    values: Values
    ids: dict[str, np.ndarray]
    edge_lines: list[np.ndarray]  # for each factor
    aliases: dict[int, int]  # ids that EQUIV merged away, and the pose that each became
    separate_point_ids: bool = False
    attached: dict[int, list[str]] | None = None  # sensor data, by the line of its owner

    def rows_by_id(self, poses: np.ndarray) -> dict[int, int]:
        """The row of each of these pose ids, and of the ids that were merged into them."""
        row = {id_: k for k, id_ in enumerate(poses.tolist())}
        return row | {alias: row[id_] for alias, id_ in self.aliases.items() if id_ in row}


def has_own_point_ids(tags: set[str]) -> bool:
    """GTSAM's landmark records number their points apart from the poses."""
    return bool(tags & {"BR", "LANDMARK"})


def _ids_by_kind(
    joined: dict[str, Joined], own_point_ids: bool, place: Place
) -> dict[Kind, np.ndarray]:
    uses: dict[Kind, list[tuple[np.ndarray, np.ndarray]]] = {}
    for meaning, rows in joined.items():
        kinds = kinds_of(meaning)
        for kind, column in zip(kinds, rows.ids.T, strict=False):
            uses.setdefault(kind, []).append((column, rows.lines))
        if len(kinds) == 2 and kinds[0] is kinds[1]:
            place.refuse(
                rows.lines[rows.ids[:, 0] == rows.ids[:, 1]], "an edge from a node to itself"
            )
    found: dict[Kind, tuple[np.ndarray, np.ndarray]] = {}
    for kind in (kind for kind in KINDS if kind in uses):
        ids, lines = map(np.concatenate, zip(*uses[kind], strict=True))
        order = np.argsort(lines, kind="stable")
        ids, first = np.unique(ids[order], return_index=True)
        lines = lines[order][first]
        for other, (other_ids, other_lines) in found.items():
            both, i, j = np.intersect1d(ids, other_ids, assume_unique=True, return_indices=True)
            pose_and_point = other.group and not kind.group
            if len(both) and not (own_point_ids and pose_and_point):
                k = np.maximum(lines[i], other_lines[j]).argmin()
                (early, a), (late, b) = sorted(
                    [(lines[i[k]], kind.name), (other_lines[j[k]], other.name)]
                )
                cause = f"id {both[k]} is used as two types: {b} here, and {a} on line {early}"
                if pose_and_point:
                    cause += "; if that is meant, pass separate_point_ids= or --separate-point-ids"
                raise place.error(late, cause)
        found[kind] = ids, lines
    if not found:
        raise place.error(None, "the file has no vertices or edges")
    return {kind: ids for kind, (ids, _) in found.items()}


class _Nodes:
    """Turns ids into rows of variables."""

    def __init__(self, ids: dict[Kind, np.ndarray], place: Place) -> None:
        self.all_ids, self.place = ids, place
        self.names = variable_names(list(ids))
        self.row = {kind: np.arange(len(x)) for kind, x in ids.items()}
        self.ids = dict(ids)
        self.aliases: dict[int, int] = {}

    def rows(self, kind: Kind, ids: np.ndarray) -> Rows:
        return Var(self.names[kind])[self.row[kind][np.searchsorted(self.all_ids[kind], ids)]]

    def merge(self, equiv: Joined) -> None:
        """Each set of equivalent poses becomes its lowest id."""
        left = np.ones(len(equiv.ids), bool)
        for kind, ids in self.all_ids.items():
            here = left & np.isin(equiv.ids, ids).all(axis=1) & bool(kind.group)
            label = label_components(len(ids), *np.searchsorted(ids, equiv.ids[here]).T)
            kept, self.row[kind] = np.unique(label, return_inverse=True)
            self.ids[kind] = ids[kept]
            merged = ids != ids[label]
            self.aliases.update(zip(ids[merged].tolist(), ids[label[merged]].tolist(), strict=True))
            left &= ~here
        self.place.refuse(
            equiv.lines[left], "EQUIV must name two poses of one type that the file has"
        )

    def fixed(self, fix: Joined) -> list[Rows]:
        found, left = [], np.ones(len(fix.ids), bool)
        for kind, ids in self.all_ids.items():
            here = left & np.isin(fix.ids[:, 0], ids)
            found.append(self.rows(kind, fix.ids[here, 0]))
            left &= ~here
        for k in np.flatnonzero(left)[:1]:
            raise self.place.error(
                fix.lines[k], f"FIX names id {fix.ids[k, 0]}, which the file does not have"
            )
        return found


def default_fixed(
    graph_factors: list[Factor], ids: dict[str, np.ndarray], poses: list[str]
) -> list[Rows]:
    """The lowest pose, unless priors tie the graph to the world."""
    if not poses or any(len(factor.variables) == 1 for factor in graph_factors):
        return []
    name = min(poses, key=lambda key: int(ids[key].min()))
    return [Var(name)[ids[name].argmin()]]


def _factor(
    meaning: str, rows: Joined, nodes: _Nodes, parameters: dict[str, Joined], error: str
) -> tuple[Factor, np.ndarray]:
    """The factor, and the lines whose information is indefinite."""
    edge, numbers = EDGES[meaning], rows.numbers
    measured, order = numbers[:, : edge.measured_size], edge.axis_order
    # Most files repeat one matrix over many lines, which need not each be factored.
    upper = numbers[:, edge.measured_size :]
    is_new = np.r_[True, (upper[1:] != upper[:-1]).any(axis=1)]
    information, own = from_upper(upper[is_new]), np.cumsum(is_new) - 1
    information = information[:, order][:, :, order] if edge.rotation_first else information
    noise, indefinite = jax.tree.map(lambda x: x[own], nearest_noise(information, _TEXT_ROUNDING))
    options: dict[str, Any] = {"noise": noise}
    if edge.has_two_errors:
        options["error"] = error
    named = zip(edge.parameters, rows.ids.T[len(edge.kinds) :], strict=True)
    given = [parameters_of(tag, ids, rows.lines, parameters, nodes.place) for tag, ids in named]
    variables = map(nodes.rows, edge.kinds, rows.ids.T)
    with np.errstate(over="ignore"):
        value = (
            as_float(measured) if isinstance(edge.measured, int) else edge.measured.decode(measured)
        )
        return edge.make(*variables, value, *given, **options), rows.lines[indefinite]


def _warn_of_float32(joined: dict[str, Joined], place: Place) -> None:
    lines, reach = [np.zeros(0, int)], [np.zeros(0)]
    for meaning, rows in joined.items():
        if len(kinds := kinds_of(meaning)) == 1:
            lines.append(rows.lines)
            reach.append(np.abs(rows.numbers[:, : kinds[0].dimension]).max(axis=1))
    place.warn_of_float32(np.concatenate(lines), np.concatenate(reach))


def read_tagged(lines: Lines, options: TaggedOptions) -> Problem:
    place, (tables, attached) = lines.place, parse_tables(lines, options)
    joined, parameters = join_tables(tables, place)
    apart = options.separate_point_ids or has_own_point_ids({t.record.tag for t in tables})
    nodes = _Nodes(_ids_by_kind(joined, apart, place), place)
    if "EQUIV" in joined and options.equiv == "merge":
        nodes.merge(joined["EQUIV"])

    values, known = {}, {}
    for meaning, kind in (
        (meaning, kind) for meaning, kind in VERTICES.items() if kind in nodes.ids
    ):
        numbers = np.tile(kind.zero, (len(nodes.ids[kind]), 1))
        given = known[nodes.names[kind]] = np.zeros(len(numbers), bool)
        if meaning in joined:
            vertices = defined_once(joined[meaning], place)
            # Of merged poses, the lowest id's value counts.
            rows, first = np.unique(nodes.rows(kind, vertices.ids).index, return_index=True)
            numbers[rows], given[rows] = vertices.numbers[first, : kind.size], True
        values[nodes.names[kind]] = kind.decode(numbers)

    edges = {meaning: joined[meaning] for meaning in EDGES if meaning in joined}
    made = [
        _factor(meaning, rows, nodes, parameters, options.error) for meaning, rows in edges.items()
    ]
    factors = [factor for factor, _ in made]
    ids = {nodes.names[kind]: x for kind, x in nodes.ids.items()}
    poses = [name for kind, name in nodes.names.items() if kind.group]
    fixed = nodes.fixed(joined["FIX"]) if "FIX" in joined else default_fixed(factors, ids, poses)
    graph = with_factors(Graph([], fixed), factors)  # unmerged, so that each has its own lines

    place.warn(
        np.concatenate([np.zeros(0, int), *(bad for _, bad in made)]),
        "indefinite information matrices were replaced by the nearest semi-definite ones",
    )
    _warn_of_float32(joined, place)
    if not all(given.all() for given in known.values()):
        # A pose that we fix only for the gauge is still initialised, from those in the file.
        as_written = graph if "FIX" in joined else with_factors(Graph([]), factors)
        values = complete(as_written, values, known)
    edge_lines = [rows.lines for rows in edges.values()]
    source = TaggedSource(
        tables,
        graph,
        dict(values),
        ids,
        edge_lines,
        nodes.aliases,
        options.separate_point_ids,
        attached,
    )
    format = "toro" if any(table.record.format == "toro" for table in tables) else "g2o"
    return Problem(graph, values, ids, format=format, _source=source)


def count_merged_poses(problem: Problem) -> int:
    """How many ids the file's EQUIV records merged away."""
    source = source_of(problem)
    return len(source.aliases) if isinstance(source, TaggedSource) else 0
