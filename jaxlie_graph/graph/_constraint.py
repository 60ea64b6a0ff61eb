"""Hard constraints, which go in a graph's list beside its factors."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from ..arrays import ArrayLike, PyTree, as_float, is_traced
from ..groups import describe
from ._factor import Factor
from ._kind import FactorKind, Role
from ._var import Rows


class Constraint:
    """What `Equality`, `Inequality` and `bounds` make. A pytree, as a `Factor` is."""

    _rows: Factor  # its residual is the constraint's function

    def __init__(
        self,
        function: Callable[..., ArrayLike],
        variables: Sequence[Rows],
        *data: PyTree,
        shared: Sequence[PyTree] = (),
        mask: ArrayLike = None,
        name: str | None = None,
    ) -> None:
        """The function is written for one row, and all arguments are as for `Factor`."""
        if type(self) is Constraint:
            raise TypeError("a constraint is a jg.Equality, a jg.Inequality or jg.bounds")
        vars(self)["_rows"] = Factor(
            function, variables, *data, shared=shared, mask=mask, name=name
        )

    def __init_subclass__(cls) -> None:
        key = jax.tree_util.GetAttrKey("_rows")
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda constraint: ([(key, rows_of(constraint))], None),
            lambda _, leaves: constraint_of(cls, *leaves),
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError("a constraint is immutable; make another")

    @property
    def name(self) -> str:
        """What messages call it."""
        return self._rows.name

    @property
    def variables(self) -> tuple[Rows, ...]:
        """The variables, each with an index of shape (rows,)."""
        return self._rows.variables

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return repr(self._rows).replace("Factor", type(self).__name__, 1)


class Equality(Constraint):
    """Every entry of `function(*variables, *data, *shared)` must be zero, in every row.

    >>> import jaxlie_graph as jg
    >>> x = jg.Var("x")
    >>> line = jg.Equality(lambda v, b: v[0] + v[1] - b, [x[0]], 1.0)
    >>> solution = jg.solve(jg.Graph([jg.prior(x[0], [2.0, 2.0]), line]), {"x": [[0.0, 0.0]]})
    >>> [round(v, 3) for v in solution.values["x"][0].tolist()]
    [0.5, 0.5]
    """


class Inequality(Constraint):
    """Every entry of `function(*variables, *data, *shared)` must be at most zero, in every row."""


class Bounds(Constraint):
    """What `bounds` makes."""

    def __init__(self, *_: Any, **__: Any) -> None:
        raise TypeError("make bounds with jg.bounds(x[i], lower=..., upper=...)")


Item = TypeVar("Item", bound=Constraint | Factor)


def rows_of(item: Constraint | Factor) -> Factor:
    return item if isinstance(item, Factor) else item._rows  # noqa: SLF001


def with_rows(item: Item, rows: Factor) -> Item:
    """The inverse of `rows_of`."""
    return rows if isinstance(item, Factor) else constraint_of(type(item), rows)  # type: ignore[return-value]


def constraint_of(cls: type[Constraint], rows: Factor) -> Constraint:
    constraint = object.__new__(cls)
    vars(constraint)["_rows"] = rows
    return constraint


def _bounded(x: Any, *limits: Array) -> Array:
    """The limits are data, and the value itself is what their multipliers weigh."""
    if not hasattr(x, "ndim"):
        raise TypeError(f"bounds are for array variables, not {describe(x)}; use jg.Inequality")
    for limit in limits:
        limit_for(limit.shape, x.shape)
    return x


def limit_for(given: tuple[int, ...], row: tuple[int, ...]) -> tuple[int, ...]:
    """A limit's shape with a leading axis of rows, or of one, from that of a variable's row."""
    rank = len(row) + 1
    shape = (1,) * (rank - len(given)) + given
    if len(shape) > rank or any(n not in (1, m) for n, m in zip(shape[1:], row, strict=True)):
        raise ValueError(f"a limit of shape {given} does not fit rows of shape {row}")
    return shape


BOUNDS = FactorKind("bounds", Role.OTHER, ("variable",), (), _bounded, None)


def bounds(
    variable: Rows,
    lower: ArrayLike = None,
    upper: ArrayLike = None,
    *,
    mask: ArrayLike = None,
    name: str = "bounds",
) -> Constraint:
    """lower ≤ x ≤ upper for rows of an array variable. No residual is evaluated outside them.

    Each limit broadcasts against `values[name][index]`: one number, one row, or one for each row.
    It may be traced, and infinite where an entry has none. `mask` is as for `Factor`.
    """
    if lower is None and upper is None:
        raise TypeError("bounds needs a lower or an upper limit")
    low, high = (
        as_float(-np.inf if lower is None else lower),
        as_float(np.inf if upper is None else upper),
    )
    if (
        not is_traced((low, high))
        and mask is None
        and not np.all(np.asarray(low) <= np.asarray(high))
    ):
        raise ValueError(f"{name} needs lower ≤ upper, and no NaN; got {lower} and {upper}")
    return constraint_of(
        Bounds, Factor(_bounded, [variable], shared=(low, high), mask=mask, name=name)
    )
