"""A whole problem: factors, and the variables that stay fixed."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import native
from ._factor import Factor, Indices, merge_alike
from ._term import Row, Term, bind, checked_batch, checked_values, count_rows
from ._var import Rows, Values, Var

# For each name, the fixed rows, or None for all of them.
Fixed = tuple[tuple[str, Indices | None], ...]


class Graph:
    """Factors over named variables, with cost ½ Σ ρ(eᵀΩe).

    A pytree: measurements, noise, loss scales, masks and shared parameters are its leaves, and
    indices are its structure. Factors of one kind are merged, so adding them singly costs nothing
    at solve time. `fixed` takes rows, such as `pose[0]`, or whole variables.
    """

    factors: tuple[Factor, ...]
    """After merging, in the order in which each kind first appeared."""
    _fixed: Fixed

    def __init__(self, factors: Iterable[Factor], fixed: Iterable[Rows | Var] = ()) -> None:
        if isinstance(factors, Factor) or isinstance(fixed, Rows | Var):
            raise TypeError("Graph takes lists, as in Graph([factor], fixed=[pose[0]])")
        factors = list(factors)
        for k, factor in enumerate(factors):
            if not isinstance(factor, Factor):
                raise TypeError(f"factor {k} must be a jg.Factor, got {type(factor).__name__}")
        self._fill(_collect(fixed), merge_alike(factors))

    def _fill(self, fixed: Fixed, factors: Iterable[Factor]) -> Self:
        self.__dict__.update(factors=tuple(factors), _fixed=fixed)
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError("a Graph is immutable; make another")

    def _with_factors(self, factors: Iterable[Factor]) -> Self:
        """Without merging, so that the factors keep their numbers."""
        return object.__new__(type(self))._fill(self._fixed, factors)

    @property
    def fixed(self) -> tuple[Rows | Var, ...]:
        """What stays fixed, one entry a name."""
        return tuple(Var(n) if rows is None else Rows(n, rows.array) for n, rows in self._fixed)

    def _is_fixed(self, name: str, count: int) -> np.ndarray:
        mask = np.zeros(count, bool)
        for rows in (rows for key, rows in self._fixed if key == name):
            mask[slice(None) if rows is None else rows.array] = True
        return mask

    def _bind(self, values: Values, analytic: bool = False) -> tuple[Values, list[Term], np.dtype]:
        """The values in use, a term for each factor that has rows, and the working precision."""
        used, dtype = checked_values(values, self.factors)
        for name, rows in self._fixed:
            if name not in values:
                raise ValueError(
                    f"the fixed variable {name!r} is unknown; the values have {list(values)}"
                )
            count = count_rows(used[name] if name in used else checked_batch(name, values[name]))
            if rows is not None and rows.array.max(initial=-1) >= count:
                raise IndexError(
                    f"fixed index {rows.array.max()} is out of range for {name!r}, which "
                    f"has {count} rows"
                )
        terms = [bind(f, k, used, dtype, analytic) for k, f in enumerate(self.factors) if len(f)]
        return used, terms, dtype

    def _per_row(
        self, function: Callable[..., Array], values: Values, empty: tuple[int, ...]
    ) -> list[Array]:
        used, terms, dtype = self._bind(values)
        found = iter(evaluate(function, native.is_available(), terms, used))
        return [next(found) if len(factor) else jnp.zeros(empty, dtype) for factor in self.factors]

    def cost(self, values: Values) -> Array:
        """½ Σ ρ(eᵀΩe) over the rows that are not masked."""
        return _total(self._per_row(Row.cost, values, (0,)))

    def errors(self, values: Values) -> list[Array]:
        """For each factor, its errors e (rows, d), before noise, loss and mask."""
        return self._per_row(Row.error, values, (0, 0))

    def squared_errors(self, values: Values) -> list[Array]:
        """For each factor, eᵀΩe (rows,), before loss and mask."""
        return self._per_row(Row.squared_error, values, (0,))

    def __repr__(self) -> str:
        lines = [*map(repr, self.factors), f"fixed={list(self.fixed)}"]
        return "Graph(\n" + "".join(f"  {line},\n" for line in lines) + ")"


jax.tree_util.register_pytree_with_keys(
    Graph,
    lambda graph: ([(jax.tree_util.GetAttrKey("factors"), graph.factors)], graph._fixed),
    lambda fixed, leaves: object.__new__(Graph)._fill(fixed, *leaves),
)


@functools.partial(jax.jit, static_argnums=(0, 1))
def evaluate(
    function: Callable[..., Array], kernel: bool, terms: list[Term], values: Values
) -> list[Array]:
    return [term.map(function, values, kernel=kernel) for term in terms]


@jax.jit
def _total(costs: list[Array]) -> Array:
    return jnp.asarray(sum((cost.sum() for cost in costs), 0.0))


def _collect(fixed: Iterable[Rows | Var]) -> Fixed:
    chosen: dict[str, list[np.ndarray]] = {}
    whole = set()
    for item in fixed:
        if not isinstance(item, Rows | Var):
            raise TypeError(f"fixed takes variables, such as pose[0], got {item!r}")
        if isinstance(item, Var):
            whole.add(item.name)
        elif item.index.size:
            chosen.setdefault(item.name, []).append(np.atleast_1d(item.index))
    return tuple(
        (name, None if name in whole else Indices(np.unique(np.concatenate(chosen[name]))))
        for name in sorted(whole | chosen.keys())
    )
