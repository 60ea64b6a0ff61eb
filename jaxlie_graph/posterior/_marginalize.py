"""Marginalising variables of a graph, in square-root form.

J's columns for the kept variables, and the errors, are projected off the columns of the others by
a sparse solve. What is left becomes the belief.
"""

import collections
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import PyTree, cast, is_traced, namespace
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
from ..groups import as_own, as_type, given_type
from ..linear import (
    BlockMatrix,
    ConjugateGradient,
    SparseCholesky,
    as_index,
    solve_semidefinite,
)
from ..rows import only_columns, times, transposed_times
from ..system import Expansion, Graph, Lowered, System, lower
from ._evidence import log_normalizer, log_volume
from ._gaussian import Gaussian, fields_of, in_runs
from ._request import checked_rows, entries_of, sparse_solver
from ._square_root import Columns, belief_of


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


def extra_cost(system: System, expansion: Expansion) -> Any:
    """A robust loss costs more than its reweighted errors do."""
    if all(term.row.loss is None for term in system.terms):
        return np.zeros((), expansion.cost.dtype)
    return expansion.cost - 0.5 * jnp.sum(jnp.square(system.layout.join(expansion.errors)))


@jax.jit
def _marginal_belief(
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

    log_scale = log_normalizer(whole) + log_volume(held.executors, eliminated, unknowns)
    left = Columns(columns, sizes[:-1], log_scale.astype(dtype), jnp.zeros((), dtype))
    return belief_of(left, origin, extra_cost(whole, expansion))


class Kept(NamedTuple):
    """The variables of a belief."""

    rows: list[Rows]
    entries: np.ndarray  # among the unknowns, or −1
    origin: tuple[PyTree, ...]  # in the types that the values came in

    @classmethod
    def of(cls, graph: Graph, values: Values, keep: Any, lowered: Lowered) -> "Kept":
        def values_of(rows: Rows) -> PyTree:
            batch = cast(checked_batch(rows.name, values[rows.name]), lowered.dtype)
            index = as_index(tuple(rows.index.ravel().tolist()))
            taken = jax.tree.map(lambda x: namespace(x).asarray(x)[index], batch)
            return as_type(taken, given_type(values[rows.name]))

        wanted = _checked_keep(graph, values, keep)
        entries = np.concatenate([entries_of(lowered, *pair).ravel() for pair in wanted])
        rows = [rows for rows, _ in wanted]
        return cls(rows, entries, in_runs(map(values_of, rows)))

    def in_given_types(self, belief: Gaussian) -> Gaussian:
        found = fields_of(belief)
        return Gaussian(*found._replace(origin=as_type(found.origin, given_type(self.origin))))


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
        raise ValueError("keep names no variable; jg.log_evidence marginalises all of them")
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
    """All that the graph says about the rows in `keep`, with its other variables marginalised.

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
    kept, solver = Kept.of(graph, values, keep, whole), sparse_solver(linear_solver)
    held = lower(with_fixed(graph, kept.rows), values, solver).system
    system = dataclasses.replace(whole.system, kernel=held.kernel)
    belief = _marginal_belief(system, held, whole.values, as_own(kept.origin), kept.entries)
    return kept.in_given_types(belief)
