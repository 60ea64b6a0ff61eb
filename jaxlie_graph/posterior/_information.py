"""The information matrix at some values, and the constraints that are active there."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..graph import Equality, Values, counted_rows, rows_of, with_constraints, with_rows
from ..linear import BlockMatrix, ConjugateGradient, Saddle
from ..system import Graph, System, dtype_of, lagrangian, lower

# An inequality is active if it is within this share of its reach: looser than a solve leaves it.
_TOUCHING = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-7}


class Information(NamedTuple):
    """JᵀJ and the Hessians of energies, over the unknowns that are on no bound."""

    matrix: BlockMatrix  # where active constraints count as factors
    diagonal: Array
    saddle: Saddle  # where they hold exactly
    active: Any  # for each entry of the constraints
    pinned: Any  # for each unknown, whether it is on a bound; None without bounds
    is_finite: Array


def information(system: System, values: Values) -> Information:
    box = system.box(dtype_of(values)) if system.limits else None
    at = lagrangian(system, values if box is None else box.just_inside(values), None)
    saddle, active = at.saddle(system.layout), system.is_equality
    is_finite = jnp.isfinite(at.gradient).all() & jnp.isfinite(at.cost)
    if system.is_least_squares:
        diagonal = lax.stop_gradient(at.squares.diagonal)
        return Information(saddle.matrix, diagonal, saddle, active, None, is_finite)

    pinned, weights = None, lax.stop_gradient(saddle.weights())
    if box is not None:
        pinned = ~box.is_inside(values)
    if system.constraints:
        spread = jnp.where(weights > 0, lax.rsqrt(jnp.where(weights > 0, weights, 1.0)), 0.0)
        reach = saddle.reaches(system.magnitudes(values)) + spread
        active = (active | (at.functions >= -_TOUCHING[weights.dtype] * reach)) & (weights > 0)
        is_finite &= jnp.all(at.functions < np.inf)
    saddle = saddle.restricted(None if pinned is None else ~pinned, active)
    matrix = saddle.penalized(weights)
    diagonal = lax.stop_gradient(matrix.diagonal(at.cost.dtype))
    return Information(matrix, diagonal, saddle, active, pinned, is_finite)


@jax.jit
def _active_rows(system: System, values: Values) -> list[Array]:
    """Of each of `constraints` and `limits`. A row that is violated counts."""
    is_active = information(system, values).active | (system.functions(values) > 0)
    entries = system.by_term(is_active)
    for limits in system.limits:
        x = limits.entries(values)
        entries.append((x <= limits.lower) | (x >= limits.upper))
    return [own.any(axis=1) for own in entries]


def without_idle_rows(graph: Graph, values: Values) -> Graph:
    """With the rows of inequalities and bounds masked that have room to spare at these values."""
    if all(isinstance(c, Equality) or not len(c) for c in graph.constraints):
        return graph
    lowered = lower(graph, values, ConjugateGradient())
    active, kept = jax.device_get(_active_rows(lowered.system, lowered.values)), []
    for constraint, block in zip(graph.constraints, lowered.blocks, strict=True):
        rows = rows_of(constraint)
        if block is not None and not isinstance(constraint, Equality):
            rows = rows.replace(mask=counted_rows(rows) & active[block.term][block.rows])
        kept.append(with_rows(constraint, rows))
    return with_constraints(graph, kept)
