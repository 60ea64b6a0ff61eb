"""The compiled functions of an update. Each is a tape, or takes a fixed number of rows.

A node goes in as a "point": the numbers of its linearisation point, then its step from there.
This is the only file of the package that knows what `system` makes of a factor.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import native
from ..arrays import PyTree, short_sum, to_jax
from ..graph import FactorKind, kind_of, whitener_of
from ..groups import LieGroup, retract
from ..rows import map_rows, on_host
from ..store import FactorTable, NodeType, RowLayout
from ..system import Graph, Row, bind, whitened_error_and_jacobian

# A call has a fixed cost, about that of computing this many numbers; small rows come in buckets.
_NUMBERS_A_CALL, _MOST_ROWS = 4096, 64
# The columns of a linearised row. The whitened error follows, then its Jacobian, row by row. Then
# for a sensor of directions, its position at the linearisation point and at the estimate, and the
# depth of its point. The cost at the estimate is last.
WEIGHT, MISMATCH, ERROR, DEPTH, COST = 0, 1, 2, -2, -1


def flat(state: PyTree) -> Array:
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(state)])


def normalized(state: PyTree) -> PyTree:
    """Without this, rounding would build up in a rotation that moves for hours."""

    def is_group(x: Any) -> bool:
        return isinstance(x, LieGroup)

    return jax.tree.map(lambda x: x.normalize() if is_group(x) else x, state, is_leaf=is_group)


def estimate(kind: NodeType, point: Array) -> PyTree:
    """The state that one point stands for. With no step, it keeps its every bit."""
    origin, step = kind.layout.read(point, dtype=point.dtype), point[kind.width :]
    still, moved = jnp.all(step == 0), normalized(retract(origin, step))
    return jax.tree.map(lambda old, new: jnp.where(still, old, new), origin, moved)


def in_buckets(function: Callable[..., Array], size: int, *tables: np.ndarray) -> np.ndarray:
    """`function` of all rows, `size` at a time. The tables' length is a multiple of `size`."""
    if len(tables[0]) == size:
        return np.asarray(function(*tables))
    starts = range(0, len(tables[0]), size)
    return np.concatenate([function(*(x[k : k + size] for x in tables)) for k in starts])


def padded(rows: np.ndarray, size: int, dtype: np.dtype) -> np.ndarray:
    """With copies of the first row, up to a multiple of `size`."""
    table = np.empty((-(-len(rows) // size) * size, rows.shape[1]), dtype)
    table[: len(rows)], table[len(rows) :] = rows, rows[0]
    return table


def _bucket(numbers_a_row: int) -> int:
    return min(max(_NUMBERS_A_CALL // numbers_a_row, 1), _MOST_ROWS)


def of_rows(
    function: Callable[[Array], Array], width: int, dtype: np.dtype, bucket: int
) -> Callable[[np.ndarray], np.ndarray]:
    """A function from vector to vector as one of NumPy rows: on the tape, or else in buckets."""
    if taped := on_host(function, width, dtype):
        return taped
    compiled = jax.jit(functools.partial(map_rows, function, native=False))

    def run(rows: np.ndarray) -> np.ndarray:
        with jax.ensure_compile_time_eval():  # states may be read while a user's function is traced
            return in_buckets(compiled, bucket, padded(rows, bucket, dtype))[: len(rows)]

    # Now, and not in the middle of a run, when a node first moves far.
    run(np.zeros((1, width), dtype))
    return run


@functools.lru_cache(maxsize=256)
def mover(kind: NodeType, dtype: np.dtype) -> Callable[[np.ndarray], np.ndarray]:
    """From points (n, width + tangent size) to their states' numbers (n, width)."""
    width = kind.width + kind.tangent_size
    return of_rows(lambda point: flat(estimate(kind, point)), width, dtype, _bucket(kind.width))


@functools.lru_cache(maxsize=256)
def reader(kind: NodeType) -> Callable[[np.ndarray], PyTree]:
    """From one point to its state."""
    return jax.jit(functools.partial(estimate, kind))


def named_parts(kind: FactorKind, variables: Sequence[Any], data: Sequence[Any]) -> SimpleNamespace:
    given = *zip(kind.variables, variables, strict=True), *zip(kind.data, data, strict=False)
    return SimpleNamespace(**dict.fromkeys(kind.data) | dict(given))


def _linearize(row: Row, kind: FactorKind | None, origins: Sequence[PyTree], step: Array) -> Array:
    """The Jacobian is at the origins; the loss's weight is at the estimates, a step from them."""
    error, jacobian = whitened_error_and_jacobian(row, origins)
    actual = row.whitened_error(estimates := retract(origins, step))
    doubled_cost, weight = jnp.sum(actual * actual), jnp.ones((), step.dtype)
    if row.loss is not None:
        doubled_cost, slope = jax.value_and_grad(row.loss)(doubled_cost, row.scale)
        weight = jnp.maximum(slope, 0.0)
    missed = actual - error - short_sum(jnp.where(step == 0, 0.0, jacobian * step), -1)
    columns = [weight[None], (weight * jnp.sum(missed * missed))[None], error, jacobian.ravel()]
    if kind is not None and kind.perspective is not None and hasattr(origins[1], "ndim"):
        before, after = (
            kind.perspective(named_parts(kind, x, row.arguments)) for x in (origins, estimates)
        )
        columns += [before[0], after[0], before[1][None]] if before and after else []
    return jnp.concatenate([*columns, 0.5 * doubled_cost[None]])


@functools.lru_cache(maxsize=256)
def _programs(
    structure: Any,
    factor_kind: FactorKind | None,
    layout: RowLayout,
    types: tuple[NodeType, ...],
    dtype: np.dtype,
    kernel: bool,
) -> tuple[Callable[..., Array], Any]:
    """For XLA, and if a row is all that it reads, for the host. Tables and graphs share them."""

    def one_row(constants: list[Array], numbers: Array, integers: Array | None) -> Array:
        data, noise, loss = layout.read(numbers, integers, numbers.dtype)
        common = structure.unflatten(constants)
        row = dataclasses.replace(
            common,
            arguments=(*data, *common.arguments),
            noise=None if noise is None else whitener_of(noise),
            scale=None if loss is None else loss.scale,
        )
        origins, steps, start = [], [], layout.width(integers=False)
        for kind in types:
            point = numbers[start : (start := start + kind.width + kind.tangent_size)]
            origins.append(kind.layout.read(point, dtype=point.dtype))
            steps.append(point[kind.width :])
        return _linearize(row, factor_kind, origins, jnp.concatenate(steps))

    @jax.jit
    def linearize(constants: list[Array], numbers: Array, integers: Array | None = None) -> Array:
        return map_rows(one_row, constants, numbers, integers, native=kernel)

    if structure.num_leaves or layout.width(integers=True):
        return linearize, None
    width = layout.width(integers=False) + sum(kind.width + kind.tangent_size for kind in types)
    return linearize, on_host(lambda numbers: one_row([], numbers, None), width, dtype)


class Linearizer:
    """Of the rows of one table."""

    def __init__(self, table: FactorTable, dtype: np.dtype) -> None:
        blanks = jax.tree.map(lambda x: x.astype(dtype), table.blanks)
        (term,) = bind(Graph([table.example]), blanks).terms
        shared = term.row.arguments[len(table.example.data) :]
        common = dataclasses.replace(term.row, arguments=shared, noise=None, scale=None)
        # Any node may be fixed later, and its slope must then not spoil the others'.
        by_variable = term.kind is None and len(table.types) > 1
        constants, structure = jax.tree.flatten(
            dataclasses.replace(common, by_variable=by_variable)
        )
        kernel = native.is_available()
        shapes = table.layout, table.types, dtype
        program, self._on_host = _programs(structure, kind_of(table.example), *shapes, kernel)
        # A copy, since the user may go on to write to an array that the function captured.
        self._run, self._dtype = functools.partial(program, to_jax(constants)), dtype
        self.sizes = np.array([kind.tangent_size for kind in table.types], np.int64)
        self.one_type = len(set(table.types)) == 1
        self.height, self.robust = term.error_size, table.example.loss is not None
        self._end = ERROR + self.height * (1 + int(self.sizes.sum()))  # of the Jacobian
        self._bucket = _bucket(self._end)

    def __call__(
        self, table: FactorTable, rows: np.ndarray, points: list[np.ndarray]
    ) -> np.ndarray:
        """A linearised row for each, in float64. `points` are the nodes', column by column."""
        numbers = np.concatenate([table.floats.take(rows, axis=0), *points], axis=1)
        if self._on_host:
            return np.asarray(self._on_host(numbers), np.float64)
        given = [padded(numbers, self._bucket, self._dtype)]
        if table.integers.shape[1]:
            whole = jax.dtypes.canonicalize_dtype(np.int64)
            given.append(padded(table.integers[rows], self._bucket, whole))
        return np.asarray(in_buckets(self._run, self._bucket, *given)[: len(rows)], np.float64)

    def errors(self, linearized: np.ndarray) -> np.ndarray:
        return linearized[:, ERROR : ERROR + self.height]

    def jacobians(self, linearized: np.ndarray) -> np.ndarray:
        return linearized[:, ERROR + self.height : self._end].reshape(
            len(linearized), self.height, -1
        )

    def sees_directions(self, linearized: np.ndarray) -> bool:
        """Whether the rows say where their sensor is. Their second node is then a plain point."""
        return linearized.shape[1] > self._end + 1

    def sensors(self, linearized: np.ndarray) -> list[np.ndarray]:
        """Their positions at the linearisation points, and at the estimates."""
        return np.split(linearized[:, self._end : DEPTH], 2, axis=1)

    def without(self, linearized: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Linearised rows with zeros in the Jacobian's columns for some nodes (rows, k)."""
        unused = np.tile(np.repeat(nodes, self.sizes, axis=1), self.height)
        beside = ERROR + self.height, linearized.shape[1] - self._end
        return np.where(np.pad(unused, [(0, 0), beside]), 0.0, linearized)
