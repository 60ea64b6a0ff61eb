"""Factors, and the variables that stay fixed."""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import numpy as np

from ..arrays import is_traced
from ..messages import type_name
from ._constraint import Constraint, rows_of
from ._energy import Energy
from ._factor import Factor, role_of
from ._indices import Indices
from ._kind import Role
from ._merge import merge_alike
from ._var import Rows, Var

# For each name, the fixed rows, or None for all of them.
Fixed = tuple[tuple[str, Indices | None], ...]


class GraphBase:
    """All of `Graph` but its costs, which need the lowering in the layer above."""

    factors: tuple[Factor, ...]
    """After merging, in the order in which each kind first appeared."""
    constraints: tuple[Constraint, ...] = ()
    """In the order given."""
    _fixed: Fixed

    def __init__(
        self, factors: Iterable[Factor | Constraint], fixed: Iterable[Rows | Var] = ()
    ) -> None:
        if isinstance(factors, Factor | Constraint) or isinstance(fixed, Rows | Var):
            raise TypeError("Graph takes lists, as in Graph([factor], fixed=[pose[0]])")
        factors = list(factors)
        for k, factor in enumerate(factors):
            if not isinstance(factor, Factor | Constraint):
                raise TypeError(f"factor {k} must be a jg.Factor, got {type_name(factor)}")
        soft = merge_alike([factor for factor in factors if isinstance(factor, Factor)])
        _fill(self, _collect(fixed), soft, [c for c in factors if isinstance(c, Constraint)])

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError("a Graph is immutable; make another")

    @property
    def fixed(self) -> tuple[Rows | Var, ...]:
        """What stays fixed, one entry a name."""
        return tuple(Var(n) if rows is None else Rows(n, rows.array) for n, rows in self._fixed)

    def __getstate__(self) -> dict[str, Any]:
        return {"factors": self.factors, "constraints": self.constraints, "fixed": self.fixed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        as_first_released = "_fixed" in state
        fixed = state["_fixed"] if as_first_released else _collect(state["fixed"])
        _fill(self, fixed, state["factors"], state.get("constraints", ()))

    def __repr__(self) -> str:
        lines = [*map(repr, self.factors + self.constraints), f"fixed={list(self.fixed)}"]
        return "Graph(\n" + "".join(f"  {line},\n" for line in lines) + ")"


G = TypeVar("G", bound=GraphBase)


def _fill(
    graph: G, fixed: Fixed, factors: Iterable[Factor], constraints: Iterable[Constraint]
) -> G:
    vars(graph).update(factors=tuple(factors), constraints=tuple(constraints), _fixed=fixed)
    return graph


def graph_pytree(cls: type[G]) -> type[G]:
    """Register a graph class, with its factors and constraints as children."""
    keys = list(map(jax.tree_util.GetAttrKey, ("factors", "constraints")))
    jax.tree_util.register_pytree_with_keys(
        cls,
        lambda graph: ([(key, getattr(graph, key.name)) for key in keys], fixed_of(graph)),
        lambda fixed, leaves: _fill(object.__new__(cls), fixed, *leaves),
    )
    return cls


def fixed_of(graph: GraphBase) -> Fixed:
    """The fixed rows, in a form that compares and hashes by content."""
    return graph._fixed  # noqa: SLF001


def fixed_mask(fixed: Fixed, name: str, count: int) -> np.ndarray:
    """Which of a variable's `count` rows are fixed."""
    mask = np.zeros(count, bool)
    for rows in (rows for key, rows in fixed if key == name):
        mask[slice(None) if rows is None else rows.array] = True
    return mask


def is_fixed(graph: GraphBase, name: str, count: int) -> np.ndarray:
    return fixed_mask(fixed_of(graph), name, count)


def with_factors(graph: G, factors: Iterable[Factor]) -> G:
    """The graph with other factors. They are not merged, so they keep their numbers."""
    return _fill(object.__new__(type(graph)), fixed_of(graph), factors, graph.constraints)


def factors_in_role(graph: GraphBase, *roles: Role) -> list[Factor]:
    """Those that have rows."""
    return [factor for factor in graph.factors if len(factor) and role_of(factor) in roles]


def _collect(fixed: Iterable[Rows | Var]) -> Fixed:
    chosen: dict[str, list[np.ndarray]] = {}
    whole = set()
    for item in fixed:
        if not isinstance(item, Rows | Var):
            raise TypeError(f"fixed takes variables, such as pose[0], got {item!r}")
        if isinstance(item, Var):
            whole.add(item.name)
        elif is_traced(item.index):
            raise TypeError(
                f"which rows of {item.name!r} are fixed must be concrete; to hold a traced row, "
                "put a prior on it"
            )
        elif item.index.size:
            chosen.setdefault(item.name, []).append(np.atleast_1d(item.index))
    return tuple(
        (name, None if name in whole else Indices(np.unique(np.concatenate(chosen[name]))))
        for name in sorted(whole | chosen.keys())
    )


def with_fixed(graph: G, more: Iterable[Rows | Var]) -> G:
    """The graph with these fixed too."""
    return _fill(
        object.__new__(type(graph)),
        _collect([*graph.fixed, *more]),
        graph.factors,
        graph.constraints,
    )


def with_constraints(graph: G, constraints: Iterable[Constraint]) -> G:
    return _fill(object.__new__(type(graph)), fixed_of(graph), graph.factors, constraints)


def all_rows(graph: GraphBase) -> list[Factor]:
    """The factors, then the rows of each constraint as a factor: all that joins the variables."""
    return [*graph.factors, *map(rows_of, graph.constraints)]


def require_least_squares(graph: Any, who: str) -> None:
    """Raises if the graph has a constraint or an energy."""
    for factor in getattr(graph, "factors", ()):
        if isinstance(factor, Energy):
            raise ValueError(
                f"{who} needs a sum of squared errors, and this graph has the energy "
                f"{factor.name!r}"
            )
    if getattr(graph, "constraints", ()):
        raise ValueError(
            f"{who} cannot respect constraints, and this graph has {len(graph.constraints)}; "
            "jg.Graph(graph.factors, graph.fixed) is the graph without them"
        )
