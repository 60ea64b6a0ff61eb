"""The nodes of a `FactorGraph`, and the checks on their ids."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..arrays import PyTree, as_tree
from ..groups import SE2, SE3, as_own, given_type, tell_apart
from ..io import as_ids
from ..store import NodeTable, NodeType

_ID_LIMIT = 2**64


class IdTable(NamedTuple):
    rows: list[list[int]]
    single: bool  # given as one row, with no leading axis


def is_id(x: Any) -> bool:
    return (type(x) is int or isinstance(x, np.integer)) and 0 <= int(x) < _ID_LIMIT


def id_table(ids: Any, columns: int) -> IdTable:
    if columns > 1 and type(ids) in (list, tuple) and len(ids) == columns and all(map(is_id, ids)):
        return IdTable([list(map(int, ids))], True)
    table = as_ids(ids)
    single = table.shape == ((columns,) if columns > 1 else ())
    if single or (columns == 1 and table.ndim == 1):
        table = table.reshape(-1, columns)
    if table.ndim != 2 or table.shape[1] != columns or not len(table):
        raise ValueError(f"this factor needs ids of shape (N, {columns}), got {table.shape}")
    return IdTable(table.tolist(), single)


def _conflict(id_: int, held: NodeType, wanted: NodeType) -> str:
    names = held.name, wanted.name
    first, second = tell_apart(held.blank, wanted.blank) if len(set(names)) == 1 else names
    message = f"id {id_} is used as two types: {first} and {second}"
    for group, name, row in (
        (SE2, "point3", "x, y, θ"),
        (SE3, "vector7", "x, y, z, qw, qx, qy, qz"),
    ):
        if {held.name, wanted.name} == {group.__name__, name}:
            message += (
                f"; a plain array makes new nodes {name}, so if its rows are {row}, give "
                f'node_type="{group.__name__}" with it, or give a jg.{group.__name__}'
            )
    return message


class Nodes(NodeTable):
    """States are held in our own groups. The user gets them in the library that they came in."""

    def __init__(self) -> None:
        super().__init__()
        # Structures from `given_type`: the first that came for each type, and by id where a node
        # was given a state in another.
        self.usual: dict[NodeType, Any] = {}
        self.unusual: dict[int, Any] = {}

    def note_type(self, kind: NodeType, value: PyTree, ids: Iterable[int] = ()) -> None:
        """Take note of a measurement's library, or that of the states of these nodes."""
        if kind in self.usual and not ids:
            return
        if (given := given_type(value)) is not None:
            value = as_own(value)
        if hasattr(value, "ndim") or jax.tree.structure(as_tree(value)) != kind.structure:
            return  # plain rows, or a pose that measures an inertial state
        usual = self.usual.setdefault(kind, given)
        for id_ in ids:
            self.unusual.pop(id_, None)
            if len({given, usual}) > 1:  # a structure's `!=` refuses None
                self.unusual[id_] = given

    def given_type(self, id_: int, kind: NodeType) -> Any:
        return self.unusual.get(id_, self.usual.get(kind))

    def remove(self, ids: Iterable[int]) -> None:
        super().remove(ids := list(ids))
        for id_ in ids:
            self.unusual.pop(id_, None)

    def known(self, ids: Any) -> np.ndarray:
        ids = as_ids(ids)
        for id_ in ids.ravel().tolist():
            if id_ not in self.types:
                raise KeyError(f"there is no node with id {id_}")
        return ids

    def common_type(self, ids: np.ndarray) -> NodeType:
        if not ids.size or ids.ndim > 1:
            raise ValueError(f"expected an id or a non-empty list of them, got shape {ids.shape}")
        first, *others = ids.ravel().tolist()
        for id_ in others:
            if self.types[id_] != self.types[first]:
                found = " and ".join(f"node {k} is {self.types[k].name}" for k in (first, id_))
                raise ValueError(f"the nodes must have one type, but {found}")
        return self.types[first]

    def first_type(self, rows: list[list[int]]) -> NodeType | None:
        """Of the first of these nodes that exists."""
        return next((self.types[id_] for row in rows for id_ in row if id_ in self.types), None)

    def missing(self, rows: list[list[int]], types: Sequence[NodeType]) -> dict[int, NodeType]:
        """The nodes that these rows of ids would create. Raises on a conflict."""
        new: dict[int, NodeType] = {}
        for column, wanted in enumerate(types):
            equal = wanted  # the last type that proved to be, since comparing them is slow
            for row in rows:
                held = self.types.get(row[column]) or new.setdefault(row[column], wanted)
                if held is not equal and (equal := held) is not wanted and held != wanted:
                    raise ValueError(_conflict(row[column], held, wanted))
        return new

    def by_type(self, ids: Any = None) -> dict[NodeType, np.ndarray]:
        """Ascending ids, as uint64, of all nodes or of these."""
        groups: dict[NodeType, list[int]] = {}
        for id_ in sorted(self.types if ids is None else ids):
            groups.setdefault(self.types[id_], []).append(id_)
        return {kind: np.array(own, np.uint64) for kind, own in groups.items()}
