"""A factor checked against values, and ready to evaluate."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import STATIC, PyTree, is_float, namespace, repeat_last, short_sum
from ..graph import Closure, Constraint, FactorKind, Values, Whitener, one_row
from ..groups import Stack
from ..linear import take
from ..rows import map_rows


def gradient_only_if(flag: Array, tree: PyTree) -> PyTree:
    """The tree, with no derivative unless the flag is set. A NaN would survive a zero weight."""
    return jax.tree.map(
        lambda x: jnp.where(flag, x, lax.stop_gradient(x)) if is_float(x) else x, tree
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Row:
    """What a factor knows besides its variables.

    Within a `Term` every leaf has a leading axis: of rows, or of one where all rows share it.
    """

    residual: Closure
    jacobian: Closure | None
    loss: Closure | None
    arguments: tuple[PyTree, ...]
    noise: Whitener | None
    scale: Any
    mask: Any
    in_range: Any = None  # where an index is traced
    # Whether to differentiate over one variable at a time. The zero tangents of the others would
    # turn an infinite slope at a fixed variable into NaN in every column.
    by_variable: bool = dataclasses.field(default=False, metadata=STATIC)
    # Whether the error is so short that reverse mode gives its Jacobian sooner.
    in_reverse: bool = dataclasses.field(default=False, metadata=STATIC)
    # Whether the error is one number, which is the cost itself.
    is_energy: bool = dataclasses.field(default=False, metadata=STATIC)

    @property
    def size(self) -> int:
        """How many entries the error has."""
        return self.residual.code.result.size

    def error(self, variables: Sequence[PyTree]) -> Array:
        error = self.residual(*variables, *self.arguments)
        return error if self.in_range is None else jnp.where(self.in_range, error, jnp.nan)

    def whiten(self, error: Array) -> Array:
        return error if self.noise is None else self.noise(error)

    def whitened_error(self, variables: Sequence[PyTree]) -> Array:
        return self.whiten(self.error(variables))

    def squared_error(self, variables: Sequence[PyTree]) -> Array:
        """An energy has none: zero, if it is finite."""
        error = self.whitened_error(variables)
        return 0 * error[0] if self.is_energy else short_sum(jnp.square(error), 0)

    def cost(self, variables: Sequence[PyTree]) -> Array:
        row, variables = self.guard((self, variables))
        return row.cost_of_error(row.whitened_error(variables))

    def cost_of_error(self, error: Array) -> Array:
        """From the whitened error."""
        return (
            self.masked(error[0]) if self.is_energy else self.cost_of(short_sum(error * error, 0))
        )

    def function(self, variables: Sequence[PyTree]) -> Array:
        """Of a constraint; zero if the row is masked."""
        row, variables = self.guard((self, variables))
        return row.masked(row.error(variables))

    def cost_of(self, squared_error: Array) -> Array:
        s = squared_error
        if self.loss is not None:  # a bounded loss must not hide an error that is not finite
            s = jnp.where(jnp.isfinite(s), self.loss(s, self.scale), s)
        return self.masked(0.5 * s)

    def masked(self, x: Array) -> Array:
        return x if self.mask is None else jnp.where(self.mask, x, 0.0)

    def guard(self, tree: PyTree) -> PyTree:
        """Stop a masked row's derivatives at its inputs."""
        return tree if self.mask is None else gradient_only_if(self.mask, tree)


def runs_of(names: Sequence[str]) -> tuple[range, ...]:
    """The slots, in runs on one variable."""
    ends = np.cumsum([0, *(len(list(run)) for _, run in itertools.groupby(names))]).tolist()
    return tuple(itertools.starmap(range, itertools.pairwise(ends)))


def shapes_of_variables(
    names: Sequence[str], runs: Sequence[range], values: Values
) -> list[PyTree]:
    def of(slots: range) -> PyTree:
        row = one_row(values[names[slots[0]]])
        if len(slots) == 1:
            return row
        return Stack(jax.tree.map(lambda x: x.update(shape=(len(slots), *x.shape)), row))

    return list(map(of, runs))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Term:
    variables: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    index: Any  # (rows, variables)
    row: Row
    kind: FactorKind | None = dataclasses.field(default=None, metadata=STATIC)
    # the slots of a wide variable that is the same one in all rows
    shared: tuple[int, ...] = dataclasses.field(default=(), metadata=STATIC)
    # the class of a constraint, whose function is the row's error
    constraint: type[Constraint] | None = dataclasses.field(default=None, metadata=STATIC)
    # A belief's slots, in runs that its function takes as one `Stack`; else empty.
    runs: tuple[range, ...] = dataclasses.field(default=(), metadata=STATIC)

    @property
    def slot_runs(self) -> tuple[range, ...]:
        """The slots of each of the function's variables."""
        return self.runs or tuple(range(k, k + 1) for k in range(len(self.variables)))

    @property
    def is_squared(self) -> bool:
        """Whether it is a factor of least squares, and neither an energy nor a constraint."""
        return self.constraint is None and not self.row.is_energy

    @property
    def error_size(self) -> int:
        return self.row.size

    def shapes(self, values: Values) -> tuple[Row, list[PyTree]]:
        """Of one row, and of its function's variables."""
        return one_row(self.row), shapes_of_variables(self.variables, self.slot_runs, values)

    def gather(self, values: Values) -> list[PyTree]:
        """Each slot's value for every row; or once, if it is shared or its variable has one row."""

        def rows(leaf: Any, slot: int) -> Any:
            index = self.index[:1, slot] if slot in self.shared else self.index[:, slot]
            return leaf if len(leaf) == 1 else take(leaf, index)

        def of(slots: range) -> PyTree:
            batch = values[self.variables[slots[0]]]
            if len(slots) == 1:
                return jax.tree.map(functools.partial(rows, slot=slots[0]), batch)
            index = self.index[:, slots[0] : slots.stop]
            return Stack(jax.tree.map(lambda leaf: take(leaf, index), batch))

        return list(map(of, self.slot_runs))

    def map(
        self, function: Callable[..., PyTree], values: Values, *more: PyTree, kernel: bool
    ) -> PyTree:
        """`function(row, variables, *more)` for every row."""
        found = map_rows(function, self.row, self.gather(values), *more, native=kernel)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (len(self.index), *x.shape[1:])), found)

    def padded(self, size: int) -> Self:
        """With masked copies of the last row up to this size."""
        n = len(self.index)
        mask = np.ones(n, bool) if self.row.mask is None else self.row.mask
        mask = namespace(mask).concatenate([mask, np.zeros(size - n, bool)])
        row = jax.tree.map(lambda x: repeat_last(x, size) if len(x) > 1 else x, self.row)
        return dataclasses.replace(
            self, index=repeat_last(self.index, size), row=dataclasses.replace(row, mask=mask)
        )
