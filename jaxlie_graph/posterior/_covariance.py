"""Covariances from the sparse factor of the Gauss-Newton Hessian.

Marginals come from the selected inverse, if the factor is accurate. Otherwise, and for a joint
matrix, each column is a refined solve, which also succeeds where only other variables are free.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import is_traced, repeat_last
from ..batching import if_any, on_mesh_of_arguments
from ..graph import (
    Connectivity,
    Rows,
    Values,
    Var,
    has_traced_index,
    with_fixed,
)
from ..linear import (
    TRUSTED_ERROR,
    SparseCholesky,
    diagonal_blocks,
    inverse_elements,
    size_class,
    solve_saddle,
    solve_semidefinite,
)
from ..system import Graph, System, bind, lower, require_graph
from ._freedom import (
    UnderconstrainedError,
    free_unknowns,
    in_float64,
    require_finite,
    rows_of_unknowns,
    too_few_digits,
)
from ._information import information
from ._request import (
    Asked,
    blocks_by_columns,
    checked_rows,
    entries_asked,
    finished,
    sparse_solver,
    undetermined,
)

_MOST_COLUMNS = 1024  # that stand in for the selected inverse, at a few solves each
# Holds free unknowns still. More would bias the others, and less would drown them in rounding.
_PINNING_DAMPING = 1e-12


@functools.partial(jax.jit, static_argnums=(0, 1))
def _blocks(
    group: int | None,
    may_use_columns: bool,
    system: System,
    values: Values,
    asked: Asked,
    damping: Array,
) -> tuple[Array, Array]:
    """Marginals of one group, or with None, columns; and whether the problem was finite."""
    matrix, diagonal, saddle, active, pinned, finite = information(system, values)
    if pinned is not None:
        asked = asked._replace(fixed=asked.fixed | (pinned[asked.entries] & (asked.entries >= 0)))

    def by_columns() -> Array:
        solve = functools.partial(solve_semidefinite, system.executors, matrix, strict=True)
        return blocks_by_columns(solve, diagonal, asked)

    def on_constraints() -> Array:
        def solve(unit: Array) -> Array:
            return solve_saddle(
                system.executors, saddle, (unit, jnp.zeros_like(unit, shape=active.shape))
            )[0]

        return blocks_by_columns(solve, diagonal, asked)

    def unconstrained() -> Array:
        if group is None:
            return by_columns()
        elements, quality = inverse_elements(system.executors, matrix, damping)
        first = sum(count * size for count, size in system.shapes[:group])
        rows = (asked.entries[:, 0] - first) // system.shapes[group][1]
        blocks = diagonal_blocks(system.layout, elements, diagonal)[group].at[rows].get(mode="clip")
        accurate = quality.error <= TRUSTED_ERROR
        found = finished(blocks, asked, undetermined(asked, diagonal) | (~accurate & ~asked.fixed))
        if not may_use_columns:
            return found
        return jnp.where(accurate, found, if_any(finite & ~accurate, by_columns, (matrix, asked)))

    if system.is_equality.any():
        found = on_constraints()
    elif system.constraints:
        is_held = active.any()
        found = jnp.where(
            is_held, if_any(is_held, on_constraints, (matrix, asked)), unconstrained()
        )
    else:
        found = unconstrained()
    return jnp.where(finite, found, jnp.nan), finite


def _without_drifting_parts(graph: Graph, values: Values, wanted: list[tuple[Rows, int]]) -> Graph:
    """Fix the components that nothing anchors and nobody asks about; they spoil the factor."""
    if any(map(has_traced_index, graph.factors)) or is_traced([rows.index for rows, _ in wanted]):
        return graph
    links = Connectivity.of(graph, values)
    drifting = links.touched & ~links.anchored
    for rows, _ in wanted if drifting.any() else []:
        drifting &= ~np.isin(
            links.label, links.label[links.nodes.spans[rows.name].start + rows.index]
        )
    return with_fixed(
        graph,
        [Var(name)[index] for name, index in links.nodes.rows(np.flatnonzero(drifting)).items()],
    )


def _free_rows(graph: Graph, values: Values, solver: SparseCholesky) -> dict[str, np.ndarray]:
    lowered, links = lower(graph, values, solver), Connectivity.of(graph, values)
    free = links.nodes.rows(np.flatnonzero(~links.touched & ~links.nodes.fixed(graph)))
    for name, index in rows_of_unknowns(
        lowered, free_unknowns(lowered.system, lowered.values)
    ).items():
        free[name] = np.union1d(index, free.get(name, index))
    return free


@on_mesh_of_arguments
def covariance(
    graph: Graph,
    values: Values,
    variables: Rows | Var | Sequence[Rows | Var],
    *,
    linear_solver: SparseCholesky | None = None,
) -> Array:
    """Blocks of (JᵀΩJ)⁻¹ at these values, over right steps: in each pose's body frame.

    `pose[i]` gives the marginals (len(i), dof, dof), or (dof, dof) for an int; `pose` gives all of
    them, at the same cost. A list, such as `[pose[3], point[[0, 1]]]`, gives one joint matrix with
    its blocks in that order. Fixed variables have zero covariance, and a robust loss reweights its
    rows. An energy adds its Hessian, and active constraints leave no variance across them. The
    result is differentiable over the graph's leaves and the values, and right to 10⁻³.

    Raises:
        UnderconstrainedError: If a variable that is asked for is free.
        ValueError: If the precision cannot give three digits. Outside a JAX transform, a float32
            problem is first tried again in float64. Under one, both cases give NaN.
    """
    solver, joint = sparse_solver(linear_solver), isinstance(variables, list | tuple)
    bind(require_graph(graph), values)
    listed: Any = variables if joint else [variables]
    wanted = [checked_rows(variable, values) for variable in listed]
    lowered = lower(_without_drifting_parts(graph, values, wanted), values, solver)
    system, asked = lowered.system, entries_asked(graph, values, lowered, wanted, joint)
    shape = (*(() if joint else wanted[0][0].index.shape), *asked.entries.shape[1:] * 2)
    if not asked.entries.size:
        return jnp.zeros(shape, lowered.dtype)
    is_marginal = not joint and wanted[0][0].name in system.names
    group = system.names.index(wanted[0][0].name) if is_marginal else None
    few, undamped = asked.entries.size <= _MOST_COLUMNS, np.zeros((), lowered.dtype)
    if lowered.device is None or is_traced(asked):
        return _blocks(group, few, system, lowered.values, asked, undamped)[0].reshape(shape)

    def attempt(group: int | None, damping: Any = undamped) -> np.ndarray | None:
        # Requests of similar size share compiled code.
        count = len(asked.entries)
        padded = jax.tree.map(
            lambda x: (
                repeat_last(x, size_class(count, 1 if group is None else 256))
                if count > 1 or group is not None
                else x
            ),
            asked,
        )
        blocks, finite = _blocks(group, False, system, lowered.values, padded, damping)
        require_finite(finite)
        found = np.asarray(blocks)[:count].reshape(shape)
        return found if np.isfinite(found).all() else None

    with jax.debug_nans(False):  # a failed attempt is not the answer
        found = attempt(group)
        if found is None and lowered.dtype != np.float64:
            again = functools.partial(covariance, variables=variables, linear_solver=solver)
            return in_float64(again, graph, values)
        if found is None:
            loose = np.asarray(free_unknowns(system, lowered.values))
            touched = np.asarray(system.unknowns())
            if np.any(~asked.fixed & ((asked.entries < 0) | (loose | ~touched)[asked.entries])):
                raise UnderconstrainedError(_free_rows(graph, values, solver))
            found = attempt(None) if few or joint else attempt(group, _PINNING_DAMPING * loose)
    if found is None:
        raise too_few_digits("this covariance")
    return jax.device_put(found)
