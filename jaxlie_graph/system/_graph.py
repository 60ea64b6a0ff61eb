"""The public graph: a description of a problem that can also be evaluated."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from .. import native
from ..graph import GraphBase, Values, graph_pytree
from ..messages import type_name
from ..reuse import reusable_jit
from ._bind import bind
from ._term import Row, Term


@graph_pytree
class Graph(GraphBase):
    """Factors over named variables, with cost ½ Σ ρ(eᵀΩe).

    A pytree: measurements, noise, loss scales, masks and shared parameters are its leaves, and
    indices are its structure. Factors of one kind are merged, so adding them singly costs nothing
    at solve time. `fixed` takes rows, such as `pose[0]`, or whole variables.
    """

    def _per_row(
        self, function: Callable[..., Array], values: Values, empty: tuple[int, ...]
    ) -> list[Array]:
        used, terms, dtype, _ = bind(self, values)
        found = iter(evaluate(function, native.is_available(), terms, used))
        return [next(found) if len(factor) else jnp.zeros(empty, dtype) for factor in self.factors]

    def cost(self, values: Values) -> Array:
        """½ Σ ρ(eᵀΩe) and the energies, over the rows that are not masked."""
        return _total(self._per_row(Row.cost, values, (0,)))

    def errors(self, values: Values) -> list[Array]:
        """For each factor, its errors e (rows, d) or energies, before noise, loss and mask."""
        return self._per_row(Row.error, values, (0, 0))

    def squared_errors(self, values: Values) -> list[Array]:
        """For each factor, eᵀΩe (rows,), before loss and mask; zero for an energy."""
        return self._per_row(Row.squared_error, values, (0,))


@reusable_jit(static=2)
def evaluate(
    function: Callable[..., Array], kernel: bool, terms: list[Term], values: Values
) -> list[Array]:
    return [term.map(function, values, kernel=kernel) for term in terms]


@reusable_jit()
def _total(costs: list[Array]) -> Array:
    return jnp.asarray(sum((cost.sum() for cost in costs), 0.0))


def require_graph(graph: Any) -> Graph:
    if not isinstance(graph, Graph):
        raise TypeError(f"expected a jg.Graph, got {type_name(graph)}")
    return graph
