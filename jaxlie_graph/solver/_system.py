"""A graph lowered to arrays: what the compiled solver is a function of."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import native
from .._arrays import STATIC, PyTree, is_on_host, is_staging
from ..graph import Graph, Values
from ..graph._factor import Indices
from ..graph._graph import Fixed
from ..graph._manifold import is_manifold, parts, retract, tangent_shape, tangent_size
from ..graph._term import Row, Term, checked_batch, count_rows, one_row, repeat_last
from ..groups import LieGroup
from ..linear import (
    BlockMatrix,
    DenseCholesky,
    Executor,
    Layout,
    LinearSolver,
    Pattern,
    size_class,
)
from . import _rows

# Rows with more numbers than this are too dear to pad generously.
_HEAVY_ROW = 256


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    """The unknowns are the tangents of all rows of the named variables, fixed rows included."""

    names: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    # rows and tangent size of each
    shapes: tuple[tuple[int, int], ...] = dataclasses.field(metadata=STATIC)
    kernel: bool = dataclasses.field(metadata=STATIC)  # whether rows may run on the CPU kernel
    terms: tuple[Term, ...]
    free: tuple[Any, ...]  # for each term (rows, variables): neither fixed nor padding
    executors: tuple[Executor, ...]
    axis_name: Any = dataclasses.field(default=None, metadata=STATIC)

    @property
    def layout(self) -> Layout:
        slots = tuple(tuple(map(self.names.index, term.variables)) for term in self.terms)
        return Layout(self.shapes, slots, tuple(term.index for term in self.terms), self.axis_name)

    def _live(self) -> list[Array]:
        pairs = zip(self.terms, self.free, strict=True)
        return [free if t.row.mask is None else free & t.row.mask[:, None] for t, free in pairs]

    def _derivatives(self, function: Callable[..., PyTree], values: Values) -> list[PyTree]:
        pairs = zip(self.terms, self._live(), strict=True)
        return [term.map(function, values, live, kernel=self.kernel) for term, live in pairs]

    def cost(self, values: Values) -> Array:
        costs = [term.map(Row.cost, values, kernel=self.kernel).sum() for term in self.terms]
        return self.layout.total(sum(costs[1:], costs[0]))

    def linearize(self, values: Values) -> tuple[BlockMatrix, Array]:
        """The Gauss-Newton Hessian and the gradient."""
        jacobians, gradients = zip(*self._derivatives(_rows.linearize, values), strict=True)
        return BlockMatrix(self.layout, jacobians), self.layout.scatter(
            gradients, gradients[0].dtype
        )

    def gradient(self, values: Values) -> Array:
        gradients = self._derivatives(_rows.gradient, values)
        return self.layout.scatter(gradients, gradients[0].dtype)

    def hessian(self, values: Values) -> BlockMatrix:
        return BlockMatrix(self.layout, tuple(self._derivatives(_rows.hessian, values)), False)

    def moving(self) -> dict[str, Array]:
        """Which rows of each variable the solve decides."""
        counts = {
            n: jnp.zeros(rows, np.int32)
            for n, (rows, _) in zip(self.names, self.shapes, strict=True)
        }
        for term, live in zip(self.terms, self._live(), strict=True):
            for k, name in enumerate(term.variables):
                counts[name] = counts[name].at[term.index[:, k]].add(live[:, k].astype(np.int32))
        return {name: count > 0 for name, count in counts.items()}

    def map_variables(
        self, function: Callable[..., PyTree], vector: Array, *values: Values
    ) -> Values:
        """`function(a row's part of the vector, that row of each values)` for all rows."""
        return {
            name: native.map_rows(function, part, *(v[name] for v in values), native=self.kernel)
            for name, part in zip(self.names, self.layout.split(vector), strict=True)
        }

    def retract(self, values: Values, step: Array) -> Values:
        return self.map_variables(_moved, step, values)

    def rounding_cost(self, values: Values, start: Values, diagonal: Array) -> Array:
        """About the cost that rounding the values to their precision would add."""
        costs = self.map_variables(_rounding_cost, diagonal, values, start)
        return sum((cost.sum() for cost in costs.values()), jnp.zeros((), diagonal.dtype))

    def padded(self, sizes: list[int]) -> Self:
        """With masked rows that bring each term to its size."""
        terms = tuple(term.padded(n) for term, n in zip(self.terms, sizes, strict=True))
        free = tuple(map(repeat_last, self.free, sizes))
        return dataclasses.replace(self, terms=terms, free=free)


def _moved(step: Array, x: PyTree) -> PyTree:
    # A row that takes no step keeps its every bit.
    still = jnp.all(step == 0)
    return jax.tree.map(lambda old, new: jnp.where(still, old, new), x, retract(x, step))


def _magnitudes(x: PyTree) -> Array:
    """For each tangent direction, the size of the numbers that a step in it changes."""

    def of(part: Any) -> Array:
        if isinstance(part, LieGroup) and part.matrix_dim > part.space_dim:
            reach = jnp.abs(part.translation()).max(axis=-1, keepdims=True)
            return jnp.where(np.arange(part.tangent_dim) < part.space_dim, reach, 1.0)
        if is_manifold(part):
            return jnp.ones(tangent_shape(part), jax.tree.leaves(part)[0].dtype)
        return jnp.abs(part)

    return jnp.concatenate([of(part).ravel() for part in parts(x)])


def _rounding_cost(diagonal: Array, x: PyTree, start: PyTree) -> Array:
    eps = float(jnp.finfo(diagonal.dtype).eps)
    # A value that heads for exactly zero would otherwise be refined until it underflows.
    size = jnp.maximum(_magnitudes(x), eps * jnp.minimum(_magnitudes(start), 1.0))
    return jnp.sum(jnp.where(diagonal > 0, 0.5 * diagonal * (eps * size) * (eps * size), 0.0))


@dataclasses.dataclass(frozen=True)
class Lowered:
    system: System
    values: Values
    pattern: Pattern
    dtype: np.dtype
    device: Any  # None if traced or spread over devices; then nothing is padded


def only_device(tree: PyTree) -> Any:
    devices = set()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.core.Tracer):
            return None
        devices |= leaf.sharding.device_set if isinstance(leaf, jax.Array) else set()
    if len(devices) > 1 or is_staging():
        return None
    return devices.pop() if devices else jax.device_put(np.float32(0)).device


def _padded_size(count: int, rows: PyTree) -> int:
    heavy = sum(leaf.size // len(leaf) for leaf in jax.tree.leaves(rows)) > _HEAVY_ROW
    return count if count == 1 else size_class(count, 2 if heavy else 256)


def lower(
    graph: Graph,
    values: Values,
    linear_solver: LinearSolver,
    *,
    analytic: bool = False,
    pad: bool = True,
    prune: bool = False,
) -> Lowered:
    """Check the problem and plan its linear algebra.

    Concrete problems are padded to size classes on the host, so that similar ones compile once.
    With `prune`, masked rows are left out of the pattern, so they cause no fill; the masks must
    then be concrete.
    """
    if not isinstance(graph, Graph):
        raise TypeError(f"expected a jg.Graph, got {type(graph).__name__}")
    used, terms, dtype = graph._bind(values, analytic)
    if not terms:
        raise ValueError("the graph has no factor rows, so there is nothing to solve")
    device = only_device((used, terms))
    pad = pad and device is not None and not isinstance(linear_solver, DenseCholesky)
    counts, sizes = [count_rows(x) for x in used.values()], [len(t.index) for t in terms]
    if pad:
        used, terms = jax.tree.map(np.asarray, (used, terms))
        counts = list(map(_padded_size, counts, used.values()))
        used = {
            name: jax.tree.map(functools.partial(repeat_last, size=n), x)
            for (name, x), n in zip(used.items(), counts, strict=True)
        }
        sizes = [_padded_size(n, term.row) for n, term in zip(sizes, terms, strict=True)]
        terms = [term.padded(n) for term, n in zip(terms, sizes, strict=True)]

    shapes = tuple(zip(counts, (tangent_size(one_row(x)) for x in used.values()), strict=True))
    factors = tuple((f._structure.variables, f._structure.indices) for f in graph.factors if len(f))
    pattern = _pattern(tuple(used), shapes, factors, tuple(sizes), graph._fixed, pad)
    if prune:
        pairs = zip(pattern.live, terms, strict=True)
        live = tuple(
            x if t.row.mask is None else x & np.asarray(t.row.mask)[:, None] for x, t in pairs
        )
        pattern = dataclasses.replace(pattern, live=live, cache={})
    executors = linear_solver._executors(pattern, dtype.itemsize, device and device.platform)
    kernel = linear_solver._may_use_kernel() and (device is None or device.platform == "cpu")
    system = System(tuple(used), shapes, kernel, tuple(terms), pattern.live, executors)
    return Lowered(system, used, pattern, dtype, device)


@functools.lru_cache(maxsize=16)
def _pattern(
    names: tuple[str, ...],
    shapes: tuple[tuple[int, int], ...],
    factors: tuple[tuple[tuple[str, ...], Indices], ...],
    sizes: tuple[int, ...],
    fixed: Fixed,
    padded: bool,
) -> Pattern:
    """Cached by content; the pattern in turn holds its plan."""
    held = object.__new__(Graph)._fill(fixed, ())
    free = [~held._is_fixed(name, count) for name, (count, _) in zip(names, shapes, strict=True)]
    slots = tuple(tuple(map(names.index, variables)) for variables, _ in factors)
    indices, live = [], []
    for groups, (_, table), size in zip(slots, factors, sizes, strict=True):
        indices.append(repeat_last(table.array, size))
        live.append(np.stack([free[g][i] for g, i in zip(groups, indices[-1].T, strict=True)], 1))
        live[-1][len(table.array) :] = False
    return Pattern(shapes, slots, tuple(indices), tuple(live), padded)


def restore(lowered: Lowered, given: Values, solved: Values) -> Values:
    """The caller's dict, with the solved entries cut back to their own length."""

    def cut(name: str) -> PyTree:
        if lowered.device is None:
            return solved[name]
        count = count_rows(checked_batch(name, given[name]))
        return jax.tree.map(
            lambda x: jax.device_put(np.asarray(x)[:count], _placement(x)), solved[name]
        )

    return {name: cut(name) if name in solved else batch for name, batch in given.items()}


def _placement(x: Any) -> Any:
    return None if is_on_host(x) and jax.default_backend() == "cpu" else x.device
