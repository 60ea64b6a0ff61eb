"""Laplace's estimate of the probability of the measurements."""

import functools
import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import is_traced
from ..batching import on_mesh_of_arguments
from ..graph import Values, require_least_squares
from ..linear import BlockMatrix, Executor, SparseCholesky, log_determinant
from ..system import Graph, System, Term, gradient_only_if, lower
from ._freedom import (
    UnderconstrainedError,
    free_unknowns,
    in_float64,
    require_finite,
    rows_of_unknowns,
    too_few_digits,
)
from ._gaussian import BELIEF, fields_of
from ._request import sparse_solver

_HALF_LOG_TAU = 0.5 * math.log(math.tau)
# A factor that is this wrong in its worst direction shifts a log-determinant by about as much.
_ROUGHEST_DETERMINANT = 1e-2


def log_normalizer(system: System) -> Array:
    """What turns exp(−cost) into the density of the measurements, as a logarithm."""

    def of(term: Term) -> Array:
        row, size = term.row, term.error_size
        if term.kind is BELIEF:
            each = fields_of(row.arguments[0]).log_scale
        elif row.noise is None:
            each = jnp.asarray(-size * _HALF_LOG_TAU)
        else:
            # A masked row's noise may be anything, and must not reach the gradient.
            noise = row.noise
            if row.mask is not None and len(noise.value) > 1:
                noise = jax.vmap(gradient_only_if)(row.mask, noise)
            each = noise.log_density_at_zero(size)
        return jnp.sum(row.masked(jnp.broadcast_to(each, len(term.index))))

    return functools.reduce(operator.add, map(of, system.terms))


def log_volume(executors: tuple[Executor, ...], matrix: BlockMatrix, unknowns: Array) -> Array:
    """log ∫ exp(−½ xᵀAx) dx. It is infinite if a direction is free, or the factor too inexact."""
    determinant, quality = log_determinant(executors, matrix)
    regular = (quality.error <= _ROUGHEST_DETERMINANT) & ~jnp.any(
        unknowns & (quality.diagonal == 0)
    )
    count = jnp.sum(unknowns.astype(determinant.dtype))
    return jnp.where(regular, _HALF_LOG_TAU * count - 0.5 * determinant, jnp.inf)


@jax.jit
def _log_evidence(system: System, values: Values) -> tuple[Array, Array]:
    expansion = system.expand(values)
    volume = log_volume(
        system.executors, BlockMatrix(system.layout, expansion.jacobians), system.unknowns()
    )
    finite = jnp.isfinite(expansion.cost) & jnp.isfinite(expansion.gradient).all()
    return log_normalizer(system) - expansion.cost + volume, finite


@on_mesh_of_arguments
def log_evidence(
    graph: Graph, values: Values, *, linear_solver: SparseCholesky | None = None
) -> Array:
    """Laplace's estimate of log p(measurements), where `values` minimise the graph's cost.

    Each row is a Gaussian density of its error, and the free variables are integrated out with JᵀΩJ
    as the Hessian, so for a linear graph it is exact. Fixed variables are conditioned on. A robust
    loss takes the place of the squared error and reweights the Hessian, and keeps the Gaussian's
    normalising constant. It is differentiable over the graph's leaves and the values: pass the
    values of a `solve` inside the same function, and the gradient follows the optimum too.

    Raises:
        UnderconstrainedError: If a direction is free, so that the integral diverges.
        ValueError: If the precision does not suffice. Under a JAX transform, both give NaN.
    """
    require_least_squares(graph, "log_evidence")
    solver = sparse_solver(linear_solver)
    lowered = lower(graph, values, solver)
    evidence, finite = _log_evidence(lowered.system, lowered.values)
    if is_traced(evidence):
        return jnp.where(jnp.isfinite(evidence), evidence, jnp.nan)
    require_finite(finite)
    if np.isfinite(evidence):
        return evidence
    if lowered.dtype != np.float64:
        return in_float64(functools.partial(log_evidence, linear_solver=solver), graph, values)
    if free := rows_of_unknowns(lowered, free_unknowns(lowered.system, lowered.values)):
        raise UnderconstrainedError(free)
    raise too_few_digits("the evidence of this graph, or of a belief in it,")
