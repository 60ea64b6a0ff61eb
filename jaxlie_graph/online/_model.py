"""The rows of the factor tables, linearised at any points."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .. import native
from ..store import ROW_BITS, ROW_MASK, FactorTable, FactorTables, NodeTable, NodeType
from ._compiled import Linearizer, mover
from ._native import NativeTree
from ._tree import Limits, Tree
from ._whole import WholeTree

# For slots of one type: their linearisation points and steps, side by side.
Points = Callable[[NodeType, np.ndarray], np.ndarray]


_MOST_IDS_NAMED = 8


class NotFiniteError(Exception):
    """Its arguments are the factors' name, and the ids of those that are not finite."""

    def __str__(self) -> str:
        name, ids = self.args[0], sorted(self.args[1].tolist())
        listed = ", ".join(map(str, ids[:_MOST_IDS_NAMED])) + ", …" * (len(ids) > _MOST_IDS_NAMED)
        return f"factor id {listed} ({name}) has an error or a Jacobian that is not finite"


def new_tree() -> Tree:
    library = native.library()
    return NativeTree(library) if library else WholeTree()


def at_rest(nodes: NodeTable) -> Points:
    """The table's states, with no steps."""

    def points(kind: NodeType, slots: np.ndarray) -> np.ndarray:
        no_steps = np.zeros((len(slots), kind.tangent_size))
        return np.concatenate([nodes.numbers[slots, : kind.width], no_steps], axis=1)

    return points


class Linearized(NamedTuple):
    """Some rows of one table."""

    table: FactorTable
    linearizer: Linearizer
    handles: np.ndarray
    rows: np.ndarray  # of the table
    slots: np.ndarray
    numbers: np.ndarray  # with the columns that `_compiled` lists

    def put(self, tree: Tree, variables: np.ndarray, limits: Limits) -> None:
        shape = self.linearizer.sizes, self.linearizer.height, self.linearizer.robust
        tree.put(self.handles, variables, *shape, self.numbers, limits)


class Model:
    def __init__(self, nodes: NodeTable, factors: FactorTables, dtype: np.dtype) -> None:
        self.nodes, self.factors, self.dtype = nodes, factors, dtype

    def linearizer(self, table: FactorTable) -> Linearizer:
        if self.dtype not in table.compiled:
            table.compiled[self.dtype] = Linearizer(table, self.dtype)
            for kind in table.types:
                mover(kind, self.dtype)
        return table.compiled[self.dtype]

    def handles_of(self, ids: list[int]) -> np.ndarray:
        """Ascending, of the rows among these factors."""
        handles, beliefs = self.factors.handles, self.factors.beliefs
        return np.array(sorted(handles[id_] for id_ in ids if id_ not in beliefs), np.int64)

    def linearize(self, handles: np.ndarray, points: Points) -> Iterator[Linearized]:
        """The rows with these ascending handles, but for those that are masked."""
        for number, own in _by_table(handles):
            table, rows = self.factors.tables[number], own & ROW_MASK
            if table.has_mask:
                own, rows = own[~table.masked[rows]], rows[~table.masked[rows]]
                if not len(own):
                    continue
            linearizer, slots = self.linearizer(table), table.slots.take(rows, axis=0)
            if linearizer.one_type:
                given = [points(table.types[0], slots.ravel()).reshape(len(rows), -1)]
            else:
                given = [points(kind, slots[:, k]) for k, kind in enumerate(table.types)]
            found = linearizer(table, rows, given)
            if not np.isfinite(found).all():
                # A slope over a fixed node is never used, so it may be infinite.
                fixed = np.array(list(self.nodes.fixed), np.uint64)
                found = linearizer.without(found, np.isin(self.nodes.ids[slots], fixed))
                if len(ids := table.ids[rows[~np.isfinite(found).all(axis=1)]]):
                    raise NotFiniteError(table.example.name, ids)
            yield Linearized(table, linearizer, own, rows, slots, found)


def _by_table(handles: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Ascending handles, cut where the table changes."""
    if not len(handles):
        return []
    if (first := int(handles[0]) >> ROW_BITS) == int(handles[-1]) >> ROW_BITS:
        return [(first, handles)]
    numbers = handles >> ROW_BITS
    cuts = [0, *(np.flatnonzero(numbers[1:] != numbers[:-1]) + 1).tolist(), len(handles)]
    return [(int(numbers[a]), handles[a:b]) for a, b in itertools.pairwise(cuts)]
