"""A `Store` to and from a `Problem`, and to and from the plain data of a pickle."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from ..arrays import add_row_axis
from ..graph import (
    Bounds,
    Constraint,
    Energy,
    Factor,
    Rows,
    Values,
    Var,
    in_own_groups,
    is_fixed,
    rows_of,
    structure_of,
    with_rows,
    with_variables,
)
from ..groups import as_type, blank_of, given_type
from ..io import Problem, file_kind_of, variable_names
from ..store import NodeType, as_factor, on_no_nodes
from ..system import Graph, with_limits_as_data
from ._constraints import Held
from ._store import Entry, Store


def load(store: Store, problem: Problem) -> None:
    ids: dict[str, np.ndarray] = {}
    graph, values = in_own_groups(problem.graph, problem.values)
    for name, batch in values.items():
        ids[name] = problem.ids[name].astype(np.uint64)
        if not len(ids[name]):
            continue
        if not store.nodes.types.keys().isdisjoint(ids[name].tolist()):
            ids[name] = ids[name] + np.uint64(max(store.nodes.types) + 1)
        first = jax.tree.map(lambda x: np.asarray(x)[0], batch)
        kind = NodeType.like(first.identity() if hasattr(first, "identity") else first)
        store.names.setdefault(kind, name)
        store.set_numbers(kind, ids[name].tolist(), kind.rows(batch, ids[name]))
        store.nodes.note_type(kind, problem.values[name], ids[name].tolist())
        store.set_fixed(ids[name][is_fixed(graph, name, len(ids[name]))].tolist(), True)
    energies = [factor for factor in graph.factors if isinstance(factor, Energy)]
    for factor in (f for f in graph.factors if len(f) and not isinstance(f, Energy)):
        store.restore(factor, np.stack([ids[v.name][v.index] for v in factor.variables], axis=1))
    held: list[Constraint | Energy] = [*energies, *graph.constraints]
    for constraint in filter(None, held):
        nodes = np.stack([ids[v.name][v.index] for v in constraint.variables], axis=1)
        if isinstance(constraint, Bounds):
            constraint = with_rows(
                constraint, with_limits_as_data(rows_of(constraint), problem.values)
            )
        store.hold(constraint, nodes)
    store.origin = problem


def file_kind(kind: NodeType) -> Any:
    """What files call this type of node; None if they have no such record."""
    return file_kind_of(jax.tree.map(add_row_axis, kind.blank))


def names_of(store: Store, kinds: Iterable[NodeType]) -> dict[NodeType, str]:
    """The variable of a `Problem` that holds each of these types."""
    in_files = {kind: file_kind(kind) for kind in kinds}
    usual = variable_names([found for found in in_files.values() if found])
    names = {kind: name for kind, name in store.names.items() if kind in in_files}
    for kind, found in in_files.items():
        name = usual[found] if found else kind.name.lower()
        while kind not in names and name in names.values():
            name += "_"
        names.setdefault(kind, name)
    return names


@dataclasses.dataclass(frozen=True)
class Part:
    """Nodes as the rows of variables, by ascending id."""

    store: Store
    ids: dict[NodeType, np.ndarray]
    names: dict[NodeType, str]

    @classmethod
    def of(cls, store: Store, ids: Iterable[int] | None = None) -> "Part":
        groups = store.nodes.by_type(ids)
        return cls(store, groups, names_of(store, groups))

    def values(self) -> Values:
        return {self.names[k]: self.store.states(k, ids) for k, ids in self.ids.items()}

    def rows(self, ids: Any) -> Rows:
        """Of one node, or of several of one type."""
        ids = np.asarray(ids, np.uint64)
        kind = self.store.nodes.types[int(ids.flat[0])]
        return Var(self.names[kind])[self.ids[kind].searchsorted(ids)]

    def among(self, chosen: set[int]) -> dict[str, np.ndarray]:
        """For each variable, which of its rows are chosen."""
        return {
            self.names[kind]: np.array([id_ in chosen for id_ in ids.tolist()])
            for kind, ids in self.ids.items()
        }

    def graph(
        self, fixed: set[int], factor_ids: list[int] | None = None, padded: bool = False
    ) -> Graph:
        """With all factors and constraints, or with these rows alone. `padded` is `as_factor`'s."""
        by_id: dict[int, Factor] = {}
        for table, rows in self.store.factors.grouped(factor_ids):
            columns = zip(table.types, self.store.nodes.ids[table.slots[rows]].T, strict=True)
            indices = np.stack([self.ids[kind].searchsorted(ids) for kind, ids in columns], axis=1)
            names = [self.names[kind] for kind in table.types]
            by_id[int(table.ids[rows[0]])] = table.factor(rows, names, indices)
        for id_, belief in self.store.factors.beliefs.items() if factor_ids is None else ():
            by_id[id_] = as_factor(belief, lambda _, x: self.rows(self.store.nodes.ids[x]), padded)
        factors: list[Factor | Constraint] = [by_id[id_] for id_ in sorted(by_id)]
        for constraint, nodes, _ in self.store.constraints if factor_ids is None else []:
            rows_on = with_variables(rows_of(constraint), list(map(self.rows, nodes.T)))
            factors.append(with_rows(constraint, rows_on))
        return Graph(factors, [Var(n)[np.flatnonzero(x)] for n, x in self.among(fixed).items()])

    def keep(self, values: Values) -> None:
        """Make these values the nodes' states."""
        for kind, ids in self.ids.items():
            self.store.set_numbers(kind, ids.tolist(), kind.rows(values[self.names[kind]], ids))


def to_problem(store: Store) -> Problem:
    part = Part.of(store)
    graph, values = part.graph(store.nodes.fixed), part.values()
    for kind, name in part.names.items():
        values[name] = as_type(values[name], store.nodes.usual.get(kind))
    ids = {part.names[kind]: own for kind, own in part.ids.items()}
    if store.origin is None:
        return Problem(graph, values, ids)
    return dataclasses.replace(store.origin, graph=graph, values=values, ids=ids)


def to_plain(store: Store) -> dict[str, Any]:
    """Public classes only. Each type of node is known by its blank state.

    The engine is left out: the first update after loading builds another from the estimates.
    """
    nodes, factors = store.nodes, []
    for table, rows in store.factors.grouped():
        names, slots = structure_of(table.example).variables, table.slots[rows]
        factor: Factor = table.factor(rows, names, np.zeros_like(slots))
        factors.append((factor, nodes.ids[slots], table.ids[rows]))
    beliefs = store.factors.beliefs.items()
    for id_, belief in beliefs:
        factors.append(
            (as_factor(belief, on_no_nodes), nodes.ids[belief.slots][None], np.array([id_]))
        )
    groups = nodes.by_type().items()
    return {
        "nodes": [(kind.blank, ids, store.numbers(kind, ids.tolist())) for kind, ids in groups],
        "fixed": sorted(nodes.fixed),
        "unplaced": sorted(nodes.unplaced),
        "factors": factors,
        "anchored": [id_ for id_, belief in beliefs if belief.is_anchored],
        "constraints": list(map(tuple, store.constraints)),
        "next_factor_id": store.next_factor_id,
        "origin": store.origin,
        "names": [(kind.blank, name) for kind, name in store.names.items()],
        "usual": [(kind.blank, blank_of(given)) for kind, given in nodes.usual.items()],
        "unusual": {id_: blank_of(given) for id_, given in nodes.unusual.items()},
    }


def from_plain(state: dict[str, Any]) -> Store:
    store = Store()
    for blank, ids, numbers in state["nodes"]:
        store.set_numbers(NodeType.like(blank), ids.tolist(), numbers)
    store.nodes.fixed, store.nodes.unplaced = set(state["fixed"]), set(state["unplaced"])
    for entry in state["factors"]:
        store.restore(*Entry(*entry))
    beliefs = store.factors.beliefs
    for id_ in state.get("anchored", []):
        beliefs[id_] = dataclasses.replace(beliefs[id_], is_anchored=True)
    store.constraints = [Held(*entry) for entry in state.get("constraints", [])]
    store.next_factor_id, store.origin = state["next_factor_id"], state["origin"]
    store.names = {NodeType.like(blank): name for blank, name in state["names"]}
    usual = state.get("usual", [(blank, None) for blank, _, _ in state["nodes"]])
    store.nodes.usual = {NodeType.like(blank): given_type(x) for blank, x in usual}
    store.nodes.unusual = {id_: given_type(x) for id_, x in state.get("unusual", {}).items()}
    return store


def released_as_plain(store: Any) -> dict[str, Any]:
    """Release a49a754 pickled its `Store` and `Nodes` whole, with the attributes of the time."""
    nodes = store.nodes
    groups = [
        (kind.blank, ids, np.vstack([kind.rows(nodes.states[int(id_)], id_) for id_ in ids]))
        for kind, ids in nodes.by_type().items()
    ]
    return {
        "nodes": groups,
        "fixed": nodes.fixed,
        "unplaced": [],
        "factors": store.entries,
        "next_factor_id": store.next_factor_id,
        "origin": store.origin,
        "names": [(kind.blank, name) for kind, name in store.names.items()],
    }
