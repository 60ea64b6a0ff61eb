"""Summing variables out of a graph, in square-root form.

J's columns for the kept variables, and the errors, are projected off the columns of the others.
What is left is triangularised as it stands. Squaring it first would halve its digits, and turn
the exact zeros of a free gauge into noise.
"""

import collections
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import PyTree, cast, is_traced, matmul, matvec, namespace
from ..graph import (
    Rows,
    Values,
    Var,
    checked_batch,
    count_rows,
    is_fixed,
    require_least_squares,
    with_fixed,
)
from ..groups import given_type
from ..linear import BlockMatrix, ConjugateGradient, SparseCholesky, solve_semidefinite
from ..rows import only_columns, times, transposed_times
from ..system import Graph, System, lower
from ._chart import chart_jacobian, choose_frames
from ._evidence import log_normalizer, log_volume
from ._gaussian import Gaussian, single_rows, with_origin_as
from ._request import checked_rows, entries_of, sparse_solver

# A column that has shrunk to this share of the numbers that it was summed from is only rounding.
_NEGLIGIBLE = {np.dtype(np.float32): 4e-6, np.dtype(np.float64): 1e-10}


def _projected(
    system: System, eliminated: BlockMatrix, columns: list[Array], sizes: list[Array]
) -> tuple[Array, Array]:
    """What the eliminated variables cannot explain of one column, and the size of its summands."""
    layout, dtype = system.layout, eliminated.dtype

    def project(rows: list[Array], _: None) -> tuple[list[Array], Array]:
        pull = layout.scatter(list(map(transposed_times, eliminated.terms, rows)), dtype)
        motion = solve_semidefinite(system.executors, eliminated, pull)
        parts = zip(rows, eliminated.terms, layout.gather(motion), strict=True)
        return [y - times(j, x) for y, j, x in parts], motion

    # In float32, a second pass takes away what rounding left of the first.
    left, motions = lax.scan(project, columns, length=1 if dtype == np.float64 else 2)
    moved = zip(sizes, eliminated.terms, layout.gather(jnp.abs(motions[0])), strict=True)
    summands = layout.join([size + times(jax.tree.map(jnp.abs, j), x) for size, j, x in moved])
    return layout.join(left), jnp.linalg.norm(lax.stop_gradient(summands))


def _triangularized(columns: Array, floors: Array) -> tuple[Array, Array]:
    """[R | d] and the squared error left, by Gram-Schmidt on columns whose last is the error.

    Pivoting leaves a row of zeros for each direction that is below the floors.
    """

    def clearance(columns: Array) -> Array:
        return jnp.linalg.norm(lax.stop_gradient(columns[:-1]), axis=1) / jnp.where(
            floors > 0, floors, 1.0
        )

    def eliminate(rest: Array, _: None) -> tuple[Array, Array]:
        clear = clearance(rest)
        pivot, usable = rest[jnp.argmax(clear)], clear.max() > 1
        unit = jnp.where(
            usable, pivot * lax.rsqrt(jnp.where(usable, jnp.sum(pivot * pivot), 1.0)), 0.0
        )
        row = jnp.sum(rest * unit[None], axis=1)
        return rest - row[:, None] * unit[None], row

    is_noise = jnp.append(clearance(columns) <= 1, False)
    rest, rows = lax.scan(eliminate, jnp.where(is_noise[:, None], 0.0, columns), length=len(floors))
    return rows, jnp.sum(rest[-1] * rest[-1])


@jax.jit
def _summed_out(
    whole: System, held: System, values: Values, origin: tuple[PyTree, ...], kept: Array
) -> Gaussian:
    """`held` is `whole` with the kept variables fixed, and has the plan. `kept` lists unknowns."""
    expansion, layout = whole.expand(values), whole.layout
    jacobians, dtype = expansion.jacobians, expansion.cost.dtype
    unknowns = held.unknowns()
    eliminated = BlockMatrix(layout, tuple(map(only_columns, jacobians, layout.gather(unknowns))))

    def column(entry: Array) -> list[Array]:
        unit = (jnp.arange(layout.size, dtype=np.int32) == entry).astype(dtype)
        return list(map(times, jacobians, layout.gather(unit)))

    given = [
        jnp.concatenate([x, e[None]])
        for x, e in zip(jax.vmap(column)(kept), expansion.errors, strict=True)
    ]
    columns, sizes = jax.vmap(functools.partial(_projected, held, eliminated))(
        given, list(map(jnp.abs, given))
    )

    frames = choose_frames(origin, matmul(columns[:-1], columns[:-1].T))
    to_steps = jnp.linalg.inv(chart_jacobian(origin, frames))
    columns = jnp.concatenate([matmul(to_steps.T, columns[:-1]), columns[-1:]])
    floors = _NEGLIGIBLE[dtype] * matvec(jnp.abs(lax.stop_gradient(to_steps.T)), sizes[:-1])
    rows, unexplained = _triangularized(columns, floors)

    # A robust loss costs more than its reweighted errors do.
    if any(term.row.loss is not None for term in whole.terms):
        unexplained += 2.0 * expansion.cost - jnp.sum(jnp.square(layout.join(expansion.errors)))
    floor = jnp.where(
        unexplained <= 0, 0.0, jnp.sqrt(jnp.where(unexplained <= 0, 1.0, unexplained))
    )
    log_scale = log_normalizer(whole) + log_volume(held.executors, eliminated, unknowns)
    # A projection that failed must not pass for a direction that is free.
    offset = jnp.where(jnp.isfinite(columns).all(), jnp.append(rows[:, -1], floor), jnp.nan)
    return Gaussian(origin, frames, rows[:, :-1], offset, log_scale.astype(dtype))


def _checked_keep(graph: Graph, values: Values, keep: Any) -> list[tuple[Rows, int]]:
    if not isinstance(keep, list | tuple):
        raise TypeError(f"keep must be a list of rows, such as [pose[1], bias[1]], got {keep!r}")
    wanted = [checked_rows(variable, values) for variable in keep]
    if is_traced([rows.index for rows, _ in wanted]):
        raise TypeError("the rows to keep decide the plan, so they must be concrete")
    seen = collections.Counter(
        (rows.name, k) for rows, _ in wanted for k in rows.index.ravel().tolist()
    )
    if not seen:
        raise ValueError("keep names no variable; jg.log_evidence sums out all of them")
    for (name, k), count in seen.items():
        if count > 1:
            raise ValueError(f"{name}[{k}] is kept {count} times")
        if is_fixed(graph, name, count_rows(checked_batch(name, values[name])))[k]:
            raise ValueError(f"{name}[{k}] is fixed, so there is no belief about it to keep")
    return wanted


def marginalize(
    graph: Graph,
    values: Values,
    keep: Sequence[Rows | Var],
    *,
    linear_solver: SparseCholesky | None = None,
) -> Gaussian:
    """All that the graph says about the rows in `keep`, with its other variables summed out.

    The graph is linearised at `values`, which need not be its optimum. Fixed variables are
    conditioned on, and a robust loss keeps the weights that it has here. The belief has the graph's
    constant term, so costs and evidence add up when its factor replaces the graph. It works under
    `jit`, `vmap`, `grad` and `lax.scan`, and is NaN if the graph is, or if the precision fails.

    >>> import jaxlie_graph as jg
    >>> x = jg.Var("x")
    >>> graph = jg.Graph([jg.prior(x[0], 0.0), jg.between(x[0], x[1], 1.0)])
    >>> belief = jg.marginalize(graph, {"x": [0.0, 0.0]}, keep=[x[1]])
    >>> round(float(belief.mean()[0]), 3), round(float(belief.covariance()[0, 0]), 3)
    (1.0, 2.0)
    """
    require_least_squares(graph, "marginalize")
    # Conjugate gradients need no plan, and this one is only linearised.
    whole = lower(graph, values, ConjugateGradient())
    wanted, solver = _checked_keep(graph, values, keep), sparse_solver(linear_solver)
    held = lower(with_fixed(graph, [rows for rows, _ in wanted]), values, solver).system

    def value_of(row: Rows) -> PyTree:
        batch = cast(checked_batch(row.name, values[row.name]), whole.dtype)
        return jax.tree.map(lambda x: namespace(x).asarray(x)[int(row.index), ...], batch)

    singles = [row for rows, _ in wanted for row in single_rows(rows)]
    origin = tuple(map(value_of, singles))
    kept = np.concatenate([entries_of(whole, rows, size).ravel() for rows, size in wanted])
    belief = _summed_out(
        dataclasses.replace(whole.system, kernel=held.kernel), held, whole.values, origin, kept
    )
    return with_origin_as(belief, [given_type(values[row.name]) for row in singles])
