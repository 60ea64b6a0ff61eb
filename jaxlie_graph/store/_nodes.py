"""Nodes: their types, and their states as rows of one table."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from ..arrays import PyTree, default_float, is_traced
from ..factors import measurement
from ..groups import as_own, describe, tangent_size, tell_apart
from ._layout import Places, RowLayout, with_room


@dataclasses.dataclass(frozen=True)
class NodeType:
    name: str
    structure: Any
    shapes: tuple[tuple[int, ...], ...]  # of one node's leaves
    blank: PyTree = dataclasses.field(compare=False)  # a new node's state

    @classmethod
    def like(cls, state: PyTree) -> "NodeType":
        """The type of this one state, which new nodes start from."""
        state = on_host(state)
        leaves, structure = jax.tree.flatten(state)
        name = type(state).__name__
        if isinstance(state, np.ndarray):
            kind = "point" if state.shape in ((2,), (3,)) else "vector" if state.ndim else "scalar"
            name = kind + "x".join(map(str, state.shape))
        return cls(name, structure, tuple(leaf.shape for leaf in leaves), state)

    @functools.cached_property
    def layout(self) -> RowLayout:
        return RowLayout(self.structure, self.shapes, (np.dtype(float),) * len(self.shapes))

    @functools.cached_property
    def blank_row(self) -> np.ndarray:
        return np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(self.blank)])

    @functools.cached_property
    def identity_row(self) -> np.ndarray:
        """Of a group."""
        return np.ravel(self.blank.identity().parameters())

    @functools.cached_property
    def width(self) -> int:
        """How many numbers a state has."""
        return len(self.blank_row)

    @functools.cached_property
    def tangent_size(self) -> int:
        return tangent_size(self.blank)

    def rows(self, states: PyTree, ids: np.ndarray) -> np.ndarray:
        """A batch, or for a single id one state, as numbers (nodes, width)."""
        leaves, structure = jax.tree.flatten(states := on_host(states))
        if structure != self.structure:
            held, given = self.name, describe(states)
            if held == given:
                held, given = tell_apart(self.blank, states)
            raise TypeError(f"node {ids.flat[0]} is {held}, but the state is {given}")
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            if leaf.shape != (expected := (*ids.shape, *shape)):
                raise ValueError(
                    f"{ids.size} {self.name} nodes need states of shape {expected}, got "
                    f"{leaf.shape}"
                )
        return np.concatenate([leaf.reshape(ids.size, -1) for leaf in leaves], axis=1)


def on_host(states: PyTree) -> PyTree:
    if is_traced(states):
        raise TypeError("FactorGraph lives on the host; under a JAX transform, use jg.Graph")
    return jax.tree.map(
        functools.partial(np.array, dtype=default_float()), measurement(as_own(states))
    )


class NodeTable:
    """Each node has a slot: its row here, and its number in factors and in the solver."""

    def __init__(self) -> None:
        self.slots: dict[int, int] = {}  # by id
        self.types: dict[int, NodeType] = {}  # by id
        self.fixed: set[int] = set()  # ids
        self.unplaced: set[int] = set()  # ids of nodes that were never given a state
        self.kinds: list[NodeType] = []  # every type so far
        # By slot. While an engine runs, a state is this row moved by the engine's step.
        self.numbers = np.zeros((0, 0))
        self.ids = np.zeros(0, np.uint64)
        self.kind_numbers = np.zeros(0, np.int32)
        self._numbering: dict[NodeType, int] = {}
        self._places = Places()
        self._largest = -1  # no id is above it

    def create(self, new: dict[int, NodeType]) -> None:
        """Uninitialised nodes, at their types' blank states."""
        if not new:
            return
        slots, self._largest = self._places.take(len(new)), max(self._largest, *new)
        if self._places.end > len(self.ids):
            self.numbers, self.ids, self.kind_numbers = (
                with_room(x, self._places.end) for x in (self.numbers, self.ids, self.kind_numbers)
            )
        for slot, (id_, kind) in zip(slots, new.items(), strict=True):
            number = self._numbering.setdefault(kind, len(self.kinds))
            if number == len(self.kinds):
                self.kinds.append(kind)
                wider = max(kind.width - self.numbers.shape[1], 0)
                self.numbers = np.pad(self.numbers, [(0, 0), (0, wider)])
            self.numbers[slot] = 0
            self.numbers[slot, : kind.width] = kind.blank_row
            self.ids[slot], self.kind_numbers[slot], self.slots[id_] = id_, number, slot
        self.types |= new
        self.unplaced.update(new)

    def remove(self, ids: Iterable[int]) -> None:
        for id_ in ids:
            del self.types[id_]
            self._places.spare.append(self.slots.pop(id_))
            self.fixed.discard(id_)
            self.unplaced.discard(id_)

    def largest_id(self) -> int:
        """−1 if there are no nodes."""
        if self._largest not in self.types:
            self._largest = max(self.types, default=-1)
        return self._largest

    def slots_of(self, ids: Iterable[int]) -> np.ndarray:
        return np.array([self.slots[id_] for id_ in ids], np.int64)

    def split(self, slots: np.ndarray) -> list[tuple[NodeType, np.ndarray]]:
        """These slots, type by type."""
        numbers = self.kind_numbers[slots]
        parts = ((kind, slots[numbers == k]) for k, kind in enumerate(self.kinds))
        return [(kind, part) for kind, part in parts if len(part)]
