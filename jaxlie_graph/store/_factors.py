"""Factors as rows of tables, one for all rows that share a function and shapes; and beliefs."""

import collections
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ..arrays import add_row_axis, is_traced
from ..graph import Factor, rewired, structure_of, whitener_of
from ..system import Graph, bind
from ._beliefs import Belief
from ._layout import Places, RowLayout, with_room
from ._nodes import NodeType

# A handle names one row of one table: the table's number, then this many bits of row.
ROW_BITS = 32
ROW_MASK = (1 << ROW_BITS) - 1
# That of a belief is this plus its factor id.
FIRST_BELIEF_HANDLE = 1 << 62
# Empty tables are kept for what they have traced, since their kind of row often comes back.
_MOST_EMPTY_TABLES = 64


def _row_layout(factor: Factor) -> RowLayout:
    """Of what may differ between rows: (data, noise, loss)."""
    leaves, structure = jax.tree.flatten((factor.data, factor.noise, factor.loss))
    shapes = [leaf.shape[1:] for leaf in jax.tree.leaves(factor.data)]
    if factor.noise is not None:
        whitener = whitener_of(factor.noise)
        shapes.append(whitener.value.shape[whitener.per_row :])
    shapes += [()] * (factor.loss is not None)
    return RowLayout(structure, tuple(shapes), tuple(np.dtype(leaf.dtype) for leaf in leaves))


def _content(leaf: Any) -> Hashable:
    if not isinstance(leaf.dtype, np.dtype):  # a random key
        leaf = jax.random.key_data(leaf)
    return leaf.shape, leaf.dtype, np.asarray(leaf).tobytes()


class FactorTable:
    def __init__(self, number: int, factor: Factor, types: Sequence[NodeType]) -> None:
        self.number, self.types, self.layout = number, tuple(types), _row_layout(factor)
        names = [kind.name for kind in types]
        # Two types may have one name, as dicts do.
        if len(set(names)) < len(set(types)):
            names = [f"{name} {k}" for k, name in enumerate(names)]
        self.example = rewired(factor.select([0]), names, np.zeros((1, len(types)), int), mask=None)
        self.blanks = {
            name: jax.tree.map(add_row_axis, kind.blank)
            for name, kind in zip(names, types, strict=True)
        }
        bind(Graph([self.example]), self.blanks)  # raises for any mistake
        self.floats = np.zeros((0, self.layout.width(integers=False)))
        self.integers = np.zeros((0, self.layout.width(integers=True)), np.int64)
        self.slots = np.zeros((0, len(types)), np.int64)
        self.ids = np.zeros(0, np.int64)  # negative in a row that was removed
        self.masked = np.zeros(0, bool)
        self.has_mask = False
        self.places = Places()
        self.compiled: dict[Hashable, Any] = {}  # for the engine

    def take_rows(self, count: int) -> list[int]:
        rows = self.places.take(count)
        if self.places.end > len(self.ids):
            columns = self.floats, self.integers, self.slots, self.ids, self.masked
            self.floats, self.integers, self.slots, self.ids, self.masked = (
                with_room(column, self.places.end) for column in columns
            )
        return rows

    def rows(self) -> np.ndarray:
        """Those in use, by factor id."""
        rows = np.flatnonzero(self.ids[: self.places.end] >= 0)
        return rows[np.argsort(self.ids[rows])]

    def factor(self, rows: np.ndarray, names: Sequence[str], indices: np.ndarray) -> Factor:
        """These rows as a `Factor` on the named variables."""
        data, noise, loss = self.layout.read(self.floats[rows], self.integers[rows])
        mask = ~self.masked[rows] if self.has_mask else None
        return rewired(self.example, names, indices, data=data, noise=noise, loss=loss, mask=mask)


class FactorTables:
    def __init__(self) -> None:
        self.tables: dict[int, FactorTable] = {}  # by number
        self.beliefs: dict[int, Belief] = {}  # by factor id
        self.handles: dict[int, int] = {}  # by factor id, of rows and of beliefs
        self.on: dict[int, set[int]] = collections.defaultdict(set)  # factor ids, by node slot
        self._alike: dict[Hashable, FactorTable] = {}
        self._next_number = 0

    def table_for(self, factor: Factor, types: Sequence[NodeType]) -> FactorTable:
        """The first factor of its sort is checked against the types, and may raise."""
        if is_traced(factor):
            raise TypeError("FactorGraph lives on the host; under a JAX transform, use jg.Graph")
        s, (shared, nesting) = structure_of(factor), jax.tree.flatten(factor.shared)
        functions = s.residual, s.jacobian, s.name, s.types
        key = functions, tuple(types), _row_layout(factor), nesting, *map(_content, shared)
        if key not in self._alike:
            table = FactorTable(self._next_number, factor, types)
            self._alike[key] = self.tables[table.number] = table
            self._next_number += 1
        return self._alike[key]

    def append(
        self,
        table: FactorTable,
        leaves: Sequence[Any],
        mask: Any,
        slots: list[list[int]],
        ids: Sequence[int],
    ) -> list[int]:
        """Add rows from the leaves of (data, noise, loss), and return their handles."""
        rows = table.take_rows(len(ids))
        # A slice is several times as fast as a list, and one row is the usual case.
        where: Any = slice(rows[0], rows[0] + 1) if len(rows) == 1 else np.array(rows)
        table.layout.write(leaves, (table.floats, table.integers), where)
        table.slots[where], table.ids[where] = slots, ids
        table.masked[where] = mask is not None and ~np.asarray(mask)
        table.has_mask |= mask is not None
        handles = [table.number << ROW_BITS | row for row in rows]
        self.handles.update(zip(ids, handles, strict=True))
        for id_, nodes in zip(ids, slots, strict=True):
            for slot in nodes:
                self.on[slot].add(id_)
        return handles

    def add_belief(self, belief: Belief, id_: int) -> int:
        """Returns its handle."""
        self.beliefs[id_], self.handles[id_] = belief, FIRST_BELIEF_HANDLE + id_
        for slot in belief.slots.tolist():
            self.on[slot].add(id_)
        return self.handles[id_]

    def find(self, id_: int) -> tuple[FactorTable, int]:
        """The table and row of a factor that is no belief."""
        handle = self.handles[id_]
        return self.tables[handle >> ROW_BITS], handle & ROW_MASK

    def _by_table(self, ids: Iterable[int]) -> dict[int, list[int]]:
        """The rows of these factors, by their tables' numbers. Beliefs are left out."""
        rows = collections.defaultdict(list)
        for handle in map(self.handles.__getitem__, ids):
            if handle < FIRST_BELIEF_HANDLE:
                rows[handle >> ROW_BITS].append(handle & ROW_MASK)
        return rows

    def _nodes_of(self, ids: Collection[int]) -> Iterator[tuple[int, list[int]]]:
        """Each of these factors, with its slots."""
        for table, rows in self.grouped(ids):
            yield from zip(table.ids[rows].tolist(), table.slots[rows].tolist(), strict=True)
        for id_ in self.beliefs.keys() & ids:
            yield id_, self.beliefs[id_].slots.tolist()

    def slots_of(self, ids: Collection[int]) -> set[int]:
        """The nodes of these factors."""
        beliefs = (self.beliefs[id_].slots for id_ in self.beliefs.keys() & ids)
        tables = (table.slots[rows].ravel() for table, rows in self.grouped(ids))
        return set(np.concatenate([np.zeros(0, np.int64), *beliefs, *tables]).tolist())

    def ids_on(self, slots: Iterable[int]) -> list[int]:
        """The factors on these nodes, ascending."""
        return sorted({id_ for slot in slots for id_ in self.on.get(slot, ())})

    def ids_within(self, slots: Sequence[int]) -> list[int]:
        """The factors on these nodes and no others, ascending."""
        inside = set(slots)
        return sorted(
            id_ for id_, own in self._nodes_of(self.ids_on(slots)) if inside.issuperset(own)
        )

    def remove(self, ids: Collection[int]) -> tuple[list[int], set[int]]:
        """Returns their handles, and the slots of their nodes."""
        on, slots, emptied = self.on, set[int](), False
        for id_, own in self._nodes_of(ids):
            slots.update(own)
            for slot in own:
                on[slot].discard(id_)
        for slot in slots:
            if not on[slot]:
                del on[slot]
        for table, rows in self.grouped(ids):
            table.ids[rows] = -1
            table.places.spare += rows.tolist()
            emptied |= not table.places
        for id_ in self.beliefs.keys() & ids:
            del self.beliefs[id_]
        handles = list(map(self.handles.pop, ids))
        if emptied and len(self.tables) > _MOST_EMPTY_TABLES:
            empty = [key for key, table in self._alike.items() if not table.places]
            for key in empty[:-_MOST_EMPTY_TABLES]:
                del self.tables[self._alike.pop(key).number]
        return handles, slots

    def grouped(self, ids: Iterable[int] | None = None) -> list[tuple[FactorTable, np.ndarray]]:
        """The rows of all factors, or of these ascending ones, oldest table first. No beliefs."""
        if ids is None:
            found = [(table, table.rows()) for table in self.tables.values() if table.places]
            return sorted(found, key=lambda pair: pair[0].ids[pair[1][0]])
        return [(self.tables[k], np.array(rows)) for k, rows in self._by_table(ids).items()]
