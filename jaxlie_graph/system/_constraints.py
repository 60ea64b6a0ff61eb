"""A graph with constraints, lowered: they are further terms of one system, and share its plan."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import STATIC, PyTree, namespace
from ..graph import (
    Bounds,
    Constraint,
    Equality,
    Factor,
    Values,
    checked_batch,
    likeness,
    limit_for,
    merge_alike,
    rows_of,
    with_constraints,
    with_factors,
)
from ..linear import LinearSolver
from . import _derivatives
from ._bind import bind
from ._derivatives import SecondOrder
from ._graph import Graph
from ._lower import Lowered, lower
from ._system import System
from ._term import Row, Term


class Block(NamedTuple):
    """Where the rows of one of the graph's constraints lie."""

    term: int  # among the constraints' terms
    rows: slice


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constrained:
    """The last terms of `system` are constraints, whose errors are their functions."""

    system: System
    kinds: tuple[type[Constraint], ...] = dataclasses.field(metadata=STATIC)
    limits: tuple[Any, ...]  # for each of those terms None, or of bounds, two arrays (rows, size)

    @property
    def split(self) -> int:
        """How many terms are factors."""
        return len(self.system.terms) - len(self.kinds)

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.system.terms[self.split :]

    def cost(self, values: Values) -> Array:
        """Of the factors alone."""
        each = (
            t.map(Row.cost, values, kernel=self.system.kernel).sum()
            for t in self.system.terms[: self.split]
        )
        return sum(each, jnp.zeros((), jax.tree.leaves(values)[0].dtype))

    def functions(self, values: Values) -> list[Array]:
        """For each constraint's term (rows, size); zero where masked."""
        return [t.map(_function, values, kernel=self.system.kernel) for t in self.terms]

    def lagrangian_gradient(self, values: Values, multipliers: Sequence[Array]) -> Array:
        """Of the cost plus λᵀ function. The multipliers of bounds are left out."""
        rows = []
        for term, live, weights in self._weighted(multipliers):
            arguments = (
                (_derivatives.gradient, values, live)
                if weights is None
                else (_derivatives.weighted_gradient, values, live, weights)
            )
            rows.append(term.map(*arguments, kernel=self.system.kernel))
        return self.system.layout.scatter(rows, rows[0].dtype)

    def second_order(self, values: Values, multipliers: Sequence[Array]) -> list[SecondOrder]:
        """Of every term, factors first. A constraint's S is that of λᵀ function."""
        return self.system.second_order(values, [own for *_, own in self._weighted(multipliers)])

    def _weighted(self, multipliers: Sequence[Array]) -> Iterator[tuple[Term, Array, Any]]:
        pairs = zip(self.kinds, multipliers, strict=True)
        weights = [jnp.zeros_like(x) if kind is Bounds else x for kind, x in pairs]
        return zip(
            self.system.terms, self.system.live(), [None] * self.split + weights, strict=True
        )

    def box(self, dtype: Any) -> tuple[Array, Array]:
        """The tightest lower and upper limit of each unknown."""
        layout = self.system.layout
        groups = [[jnp.full(shape, x, dtype) for shape in layout.shapes] for x in (-np.inf, np.inf)]
        for term, limits in zip(self.terms, self.limits, strict=True):
            if limits is not None:
                g, index, (lower, upper) = (
                    self.system.names.index(term.variables[0]),
                    term.index[:, 0],
                    limits,
                )
                groups[0][g] = groups[0][g].at[index].max(lower)
                groups[1][g] = groups[1][g].at[index].min(upper)
        return layout.join(groups[0]), layout.join(groups[1])

    def _bounded(self) -> set[str]:
        return {
            t.variables[0] for t, kind in zip(self.terms, self.kinds, strict=True) if kind is Bounds
        }

    def position(self, values: Values) -> Array:
        """The entries of the variables that have bounds, as a vector; zero for all others."""
        dtype, pairs = (
            jax.tree.leaves(values)[0].dtype,
            zip(self.system.names, self.system.shapes, strict=True),
        )
        return self.system.layout.join(
            [values[n] if n in self._bounded() else jnp.zeros(shape, dtype) for n, shape in pairs]
        )

    def placed(self, values: Values, position: Array) -> Values:
        """The inverse of `position`."""
        pairs = zip(self.system.names, self.system.layout.split(position), strict=True)
        return values | {n: x.reshape(values[n].shape) for n, x in pairs if n in self._bounded()}

    def just_inside(self, values: Values) -> Values:
        """Where to take derivatives: a hair within the bounds, on which √x has no finite slope."""
        x = self.position(values)
        at, (lower, upper) = lax.stop_gradient((x, self.box(x.dtype)))
        eps = float(jnp.finfo(x.dtype).eps)
        hair = jnp.where(
            upper > lower,
            jnp.minimum(eps * jnp.maximum(jnp.abs(at), eps), 0.5 * (upper - lower)),
            0.0,
        )
        return self.placed(
            values, x + jnp.where(at == lower, hair, jnp.where(at == upper, -hair, 0.0))
        )

    def violations(self, values: Values) -> list[Array]:
        """For each constraint's term, how far each entry is from being met (rows, size)."""

        def of(kind: type[Constraint], function: Array, limits: Any) -> Array:
            if kind is Bounds:
                return jnp.maximum(jnp.maximum(limits[0] - function, function - limits[1]), 0.0)
            return jnp.abs(function) if kind is Equality else jnp.maximum(function, 0.0)

        return list(map(of, self.kinds, self.functions(values), self.limits))


def _function(row: Row, variables: Sequence[PyTree]) -> Array:
    row, variables = row.guard((row, variables))
    return row.masked(row.error(variables))


def with_limits_as_data(rows: Factor, values: Values) -> Factor:
    """Bounds with one pair of limits a row, so that those of one variable can merge."""
    if rows.data:
        return rows
    name = rows.variables[0].name
    batch = checked_batch(name, values[name])
    shape = (len(rows), *batch.shape[1:])

    def spread(limit: Any) -> Any:
        fitted = limit.reshape(limit_for(limit.shape, shape[1:]))
        if len(fitted) not in (1, len(rows)):
            raise ValueError(
                f"{rows.name} has {len(rows)} rows, but a limit has shape {limit.shape}"
            )
        return namespace(limit).broadcast_to(fitted, shape)

    return rows.replace(data=tuple(map(spread, rows.shared)), shared=())


def _limits(term: Term) -> tuple[Any, Any]:
    def of(limit: Any, absent: float) -> Any:
        xp = namespace((limit, term.row.mask))
        limit = xp.broadcast_to(
            xp.asarray(limit).reshape(len(limit), -1), (len(term.index), term.error_size)
        )
        return limit if term.row.mask is None else xp.where(term.row.mask[:, None], limit, absent)

    return of(term.row.arguments[0], -np.inf), of(term.row.arguments[1], np.inf)


def lower_constrained(
    graph: Graph, values: Values, linear_solver: LinearSolver
) -> tuple[Lowered, Constrained, list[Block | None]]:
    """As `lower`; and for each constraint, where its rows lie, or None if it has none."""
    alike: dict[Any, list[tuple[int, Factor]]] = {}
    for k, constraint in enumerate(graph.constraints):
        rows = rows_of(constraint)
        if len(rows) and isinstance(constraint, Bounds):
            bind(Graph([rows]), values)
            rows = with_limits_as_data(rows, values)
        if len(rows):
            alike.setdefault((type(constraint), likeness(rows)), []).append((k, rows))
    blocks: list[Block | None] = [None] * len(graph.constraints)
    for term, members in enumerate(alike.values()):
        firsts = np.cumsum([0, *(len(rows) for _, rows in members)]).tolist()
        for (k, rows), first in zip(members, firsts, strict=False):
            blocks[k] = Block(term, slice(first, first + len(rows)))
    merged = [merge_alike([rows for _, rows in members])[0] for members in alike.values()]
    kinds = tuple(type(graph.constraints[members[0][0]]) for members in alike.values())

    lowered = lower(
        with_factors(with_constraints(graph, ()), [*graph.factors, *merged]), values, linear_solver
    )
    terms = lowered.system.terms[len(lowered.system.terms) - len(kinds) :]
    limits = tuple(
        _limits(t) if kind is Bounds else None for t, kind in zip(terms, kinds, strict=True)
    )
    return lowered, Constrained(lowered.system, kinds, limits), blocks
