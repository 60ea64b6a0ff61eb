"""The nodes and factors of a `FactorGraph`. Every edit passes here, and on to the engine."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..arrays import PyTree, add_row_axis, default_float, is_traced, to_jax
from ..graph import (
    Bounds,
    Constraint,
    Energy,
    Factor,
    Rows,
    Var,
    rows_of,
    structure_of,
    with_rows,
    with_types,
)
from ..groups import given_type
from ..io import Problem
from ..linear import ConjugateGradient
from ..messages import type_name
from ..online import Engine, Initializer, Model, at_rest
from ..store import Belief, FactorTable, FactorTables, NodeType, as_beliefs, is_plain_belief
from ..system import Graph, lower, with_limits_as_data
from ._constraints import Held, constrained_nodes, without
from ._measurements import noise_of
from ._nodes import IdTable, Nodes

# With no other options than these, a built-in factor's data is just its measurement.
_PLAIN_OPTIONS = frozenset({"noise", "loss", "error", "name"})
_MOST_RECIPES = 1024

Like = Sequence[PyTree] | None  # a state for each column of ids


class Entry(NamedTuple):
    """Some factors, as a pickle holds them."""

    factor: Factor  # its own indices mean nothing
    nodes: np.ndarray  # (rows, slots) node ids, as uint64
    ids: np.ndarray  # (rows,) factor ids


def with_noise(information: Any, options: dict[str, Any]) -> dict[str, Any]:
    if information is None:
        return options
    if options.get("noise") is not None:
        raise TypeError("give either information or noise, not both")
    return options | {"noise": noise_of(information)}


class Store:
    """Each method checks everything, and only then changes anything."""

    def __init__(self) -> None:
        self.nodes, self.factors = Nodes(), FactorTables()
        self.constraints: list[Held] = []
        self.engine: Engine | None = None  # from the first update to the next `optimize`
        self.next_factor_id = 0
        self.origin: Problem | None = None
        self.names: dict[NodeType, str] = {}  # of the variables of `origin`
        self._recipes: dict[Hashable, int] = {}  # the table for calls like one that succeeded

    # Factors.

    def add(
        self,
        make: Callable[..., Any],
        ids: IdTable,
        types: Sequence[NodeType],
        like: Like = None,
    ) -> np.ndarray:
        """Add `make(*variables)`, and return its rows' factor ids."""
        new, count = self.nodes.missing(ids.rows, types), len(ids.rows)
        index = 0 if ids.single else np.zeros(count, int)
        # Each column has a name of its own, since a constructor may put them in another order.
        columns = [f"column {k}" for k in range(len(types))]
        variables: list[Rows] = [Var(name)[index] for name in columns]
        factor = make(*variables)
        if isinstance(factor, Constraint):
            return self.add_constraint(make, ids, types, like)
        if not isinstance(factor, Factor):
            raise TypeError(f"the constructor must return a jg.Factor, got {type_name(factor)}")
        if isinstance(factor, Energy):
            raise TypeError(f"{factor.name!r} is an energy; add it with add_energy")
        used = structure_of(factor).variables
        if set(used) != set(columns) or len(factor) != count:
            raise ValueError(
                f"factor {factor.name!r} must be on the variables that its constructor was given, "
                f"all {len(types)} of them, and have their {count} rows"
            )
        order = list(map(columns.index, used))
        factor = self._typed(factor, ids, types, like)
        ordered, rows = [types[k] for k in order], _columns(ids.rows, order)
        if is_plain_belief(factor, ordered):
            self._create(new, ids, types, like)
            return self.add_beliefs(as_beliefs(factor, ordered, self._slots(rows)))
        table = self.factors.table_for(factor, ordered)
        self._create(new, ids, types, like)
        return self._append(table, _row_leaves(factor), factor.mask, rows)

    def _typed(self, factor: Factor, ids: IdTable, types: Sequence[NodeType], like: Like) -> Factor:
        """A user's function takes each column in the type of `like`, or of its first node."""
        taken = {}
        for k, (id_, kind) in enumerate(zip(ids.rows[0], types, strict=True)):
            given = self.nodes.given_type(id_, kind) if like is None else given_type(like[k])
            if given is not None or self.nodes.usual.get(kind) is not None:
                taken[f"column {k}"] = kind.structure if given is None else given
        return with_types(factor, taken)

    def _create(
        self, new: dict[int, NodeType], ids: IdTable, types: Sequence[NodeType], like: Like
    ) -> None:
        self.nodes.create(new)
        for k, state in enumerate(() if like is None else like):
            self.nodes.note_type(types[k], state, [row[k] for row in ids.rows if row[k] in new])

    def add_measured(
        self,
        make: Callable[..., Any],
        ids: IdTable,
        types: Sequence[NodeType],
        measured: PyTree,
        options: dict[str, Any],
    ) -> np.ndarray:
        """Add a built-in `make(*variables, measured, **options)`.

        A call with the types and shapes of an earlier one needs no `Factor`, and no checks.
        """
        recipe = None
        leaves, nesting = jax.tree.flatten((measured, options.get("noise"), options.get("loss")))
        if _PLAIN_OPTIONS.issuperset(options) and all(map(_is_concrete, leaves)):
            shapes = [(leaf.shape, leaf.dtype) for leaf in leaves]
            named = options.get("error", "log"), options.get("name")
            recipe = make, len(ids.rows), ids.single, nesting, *named, *types, *shapes
            if table := self.factors.tables.get(self._recipes.get(recipe, -1)):
                self.nodes.create(self.nodes.missing(ids.rows, types))
                return self._append(table, leaves, None, ids.rows)
        added = self.add(lambda *variables: make(*variables, measured, **options), ids, types)
        if recipe is not None:
            if len(self._recipes) >= _MOST_RECIPES:
                self._recipes.clear()
            self._recipes[recipe] = self.factors.find(int(added[0]))[0].number
        return added

    def restore(self, factor: Factor, nodes: np.ndarray, ids: np.ndarray | None = None) -> None:
        """Add a factor on existing nodes (rows, slots), with the factor ids that it had if any."""
        rows = nodes.tolist()
        types = [self.nodes.types[id_] for id_ in rows[0]]
        if is_plain_belief(factor, types):
            self.add_beliefs(as_beliefs(factor, types, self._slots(rows)), ids)
        else:
            table = self.factors.table_for(factor, types)
            self._append(table, _row_leaves(factor), factor.mask, rows, ids)

    def add_beliefs(self, beliefs: list[Belief], ids: np.ndarray | None = None) -> np.ndarray:
        ids = self._new_ids(len(beliefs)) if ids is None else ids
        handles = list(map(self.factors.add_belief, beliefs, ids.tolist()))
        if self.engine:
            self.engine.added(handles)
        return ids

    def _new_ids(self, count: int) -> np.ndarray:
        self.next_factor_id += count
        return np.arange(self.next_factor_id - count, self.next_factor_id)

    def _slots(self, rows: list[list[int]]) -> list[list[int]]:
        slots = self.nodes.slots
        return [[slots[id_] for id_ in row] for row in rows]

    def _append(
        self,
        table: FactorTable,
        leaves: Sequence[Any],
        mask: Any,
        rows: list[list[int]],
        ids: np.ndarray | None = None,
    ) -> np.ndarray:
        ids = self._new_ids(len(rows)) if ids is None else ids
        handles = self.factors.append(table, leaves, mask, self._slots(rows), ids.tolist())
        if self.engine:
            self.engine.added(handles)
        return ids

    def add_constraint(
        self,
        make: Callable[..., Constraint | Energy],
        ids: IdTable,
        types: Sequence[NodeType],
        like: Like = None,
    ) -> np.ndarray:
        """Add `make(*variables)`, and return its rows' ids."""
        new, count = self.nodes.missing(ids.rows, types), len(ids.rows)
        blanks = {f"column {k}": jax.tree.map(add_row_axis, t.blank) for k, t in enumerate(types)}
        constraint = make(
            *(Var(name)[0 if ids.single else np.zeros(count, int)] for name in blanks)
        )
        if is_traced(constraint):
            raise TypeError(
                "a FactorGraph cannot hold traced values; use jg.Graph under a transform"
            )
        rows = self._typed(rows_of(constraint), ids, types, like)
        constraint = with_rows(constraint, rows)
        lower(Graph([constraint]), blanks, ConjugateGradient())  # raises for any mistake
        if isinstance(constraint, Bounds):
            constraint = with_rows(constraint, with_limits_as_data(rows_of(constraint), blanks))
        self._create(new, ids, types, like)
        return self.hold(constraint, np.array(ids.rows, np.uint64))

    def hold(self, constraint: Constraint | Energy, nodes: np.ndarray) -> np.ndarray:
        """Add a constraint on existing nodes (rows, slots)."""
        ids = self._new_ids(len(nodes))
        self.constraints.append(Held(constraint, nodes, ids))
        return ids

    def remove_factors(self, ids: list[int]) -> None:
        handles, slots = self.factors.remove(ids)
        if self.engine:
            self.engine.dropped(handles, slots)

    # Nodes.

    def touched(self) -> set[int]:
        """The ids of the nodes that have a factor or a constraint."""
        return set(self.nodes.ids[list(self.factors.on)].tolist()) | constrained_nodes(
            self.constraints
        )

    def remove_nodes(self, ids: list[int]) -> list[int]:
        """With their factors and constraints, whose ids it returns."""
        slots = self.nodes.slots_of(ids)
        self.remove_factors(removed := self.factors.ids_on(slots.tolist()))
        self.constraints, rows = without(
            self.constraints, lambda held: np.isin(held.nodes, np.array(ids, np.uint64)).any(axis=1)
        )
        self.nodes.remove(ids)
        if self.engine:
            self.engine.rewritten(slots, fixed=False)
        return sorted([*removed, *rows])

    def set_fixed(self, ids: Iterable[int], fixed: bool) -> None:
        changed = {id_ for id_ in ids if (id_ in self.nodes.fixed) != fixed}
        if self.engine:
            self.engine.absorb_steps(slots := self.nodes.slots_of(changed))
            self.engine.rewritten(slots, fixed)
        self.nodes.fixed ^= changed

    def set_numbers(self, kind: NodeType, ids: list[int], numbers: np.ndarray) -> None:
        """Set states (n, width), and create the nodes that are missing."""
        self.nodes.create(self.nodes.missing([[id_] for id_ in ids], [kind]))
        self.nodes.numbers[slots := self.nodes.slots_of(ids), : kind.width] = numbers
        self.nodes.unplaced.difference_update(ids)
        if self.engine:
            self.engine.rewritten(slots)

    def numbers(self, kind: NodeType, ids: list[int]) -> np.ndarray:
        """States (n, width)."""
        slots = self.nodes.slots_of(ids)
        if engine := self.running_engine():
            return engine.estimates(kind, slots)
        return self.nodes.numbers[slots, : kind.width]

    def states(self, kind: NodeType, ids: np.ndarray) -> PyTree:
        numbers = self.numbers(kind, ids.ravel().tolist()).reshape(*ids.shape, -1)
        return to_jax(kind.layout.read(numbers, dtype=default_float()))

    # The engine.

    def running_engine(self) -> Engine | None:
        """None too if JAX's precision has changed since it started."""
        if self.engine and self.engine.dtype != default_float():
            with jax.enable_x64(self.engine.dtype == np.float64):
                self.stop_engine()
        return self.engine

    def started_engine(self) -> Engine:
        self.engine = self.running_engine() or Engine(self.nodes, self.factors)
        return self.engine

    def initializer(self) -> Initializer:
        if engine := self.running_engine():
            return engine.initializer
        return Initializer(Model(self.nodes, self.factors, default_float()), at_rest(self.nodes))

    def stop_engine(self) -> None:
        """Its estimates stay as the states."""
        if self.engine:
            self.engine.absorb_steps(self.nodes.slots_of(self.nodes.slots))
        self.engine = None


def _is_concrete(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | jax.Array) and not isinstance(leaf, jax.core.Tracer)


def _row_leaves(factor: Factor) -> list[Any]:
    return jax.tree.leaves((factor.data, factor.noise, factor.loss))


def _columns(rows: list[list[int]], order: list[int]) -> list[list[int]]:
    return rows if order == list(range(len(rows[0]))) else [[r[k] for k in order] for r in rows]
