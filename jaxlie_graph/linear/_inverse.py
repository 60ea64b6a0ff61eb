"""The selected inverse and the log-determinant: differentiable, and with their error estimated."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import PyTree
from ..autodiff import lasting_jvp
from ..batching import vary_like
from ._choice import on_platform
from ._elements import Elements, diagonals, symmetrized, weighed
from ._executor import Executor, Factorization
from ._matrix import BlockMatrix
from ._panels import after
from ._semidefinite import TRUSTED_ERROR, symmetric_solve

Executors = tuple[Executor, ...]

# A derivative takes differences of the inverse's entries. It is refused where rounding them could
# change a row's share by more than this.
_ROUGHEST_SLOPE = 1e-2


def probe(diagonal: Array) -> Array:
    """A fixed vector with no pattern that a graph could share, of one size in every unknown."""
    waves = np.cos(np.arange(len(diagonal), dtype=np.float64) ** 1.5 + 1.0).astype(diagonal.dtype)
    return jnp.where(diagonal > 0, waves * lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1.0)), 0.0)


def _length(diagonal: Array, x: Array) -> Array:
    return jnp.sqrt(jnp.sum(diagonal * x * x))


def _left_over(factor: Factorization, x: Array) -> Array:
    """What solving for Ax fails to give back."""
    return x - factor.solve(factor.matrix @ x)


def _factor_error(factor: Factorization) -> Array:
    """The factor's relative error in the direction where it is worst, by power iteration.

    A free direction often survives as a tiny positive pivot, and no threshold tells that from a
    long chain's honest one. But J's products are accurate, so its error here is about one.
    """

    def iterate(x: Array, _: None) -> tuple[Array, Array]:
        left = _left_over(factor, x)
        error = _length(factor.diagonal, left)
        return left / jnp.where(error > 0, error, 1.0), error

    start = vary_like(probe(factor.diagonal), factor.data)
    return lax.scan(iterate, start, length=3)[1][-1]


def _error_where_undamped(factor: Factorization) -> Array:
    """The same for the unknowns that have no damping, where the others hold free directions."""
    weights = jnp.where(factor.damping == 0, factor.diagonal, 0.0)
    x = factor.solve(weights * probe(factor.diagonal))
    return _length(weights, _left_over(factor, x)) / _length(weights, x)


class Quality(NamedTuple):
    diagonal: Array  # of the matrix
    error: Array  # relative, of anything taken from the factor; infinite if a pivot failed


def _quality(factor: Factorization) -> Quality:
    error = _error_where_undamped(factor) if factor.damping.ndim else _factor_error(factor)
    return Quality(factor.diagonal, jnp.where(factor.ok & jnp.isfinite(error), error, jnp.inf))


def _no_tangent(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)


def _only_if(flag: Array, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.where(flag, x, 0.0), tree)


def _change(
    matrix: BlockMatrix, moved: BlockMatrix, quality: Quality, inverse: list[Elements]
) -> list[Elements]:
    """The tangent of each row's element: none if the factor failed, and NaN if it is too rough."""

    def elements(terms: Any, extras: Any) -> list[Elements]:
        at = BlockMatrix(matrix.layout, terms, extras)
        return list(map(at.elements, range(len(terms))))

    scales = matrix.layout.gather(quality.diagonal)
    spread = jnp.stack(
        [(diagonals(z) * d).max() for z, d in zip(inverse, scales, strict=True)]
    ).max()
    sound = quality.error <= TRUSTED_ERROR
    gain = jnp.where(
        sound & (float(jnp.finfo(spread.dtype).eps) * spread > _ROUGHEST_SLOPE), jnp.nan, 1.0
    )
    tangents = _only_if(quality.error < 1, (moved.terms, moved.extras))
    change = jax.jvp(elements, (matrix.terms, matrix.extras), tangents)[1]
    return jax.tree.map(lambda x: gain * x, change)


@lasting_jvp
def _last_derivative(tree: PyTree) -> PyTree:
    return tree


@_last_derivative.defjvp
def _refuse_derivative(*_: Any) -> Any:
    raise TypeError("marginal covariances have first derivatives only, and the evidence two")


@lasting_jvp
def inverse_elements(
    executors: Executors, matrix: BlockMatrix, damping: Array
) -> tuple[list[Elements], Quality]:
    """For each row of each term, the entries of A⁻¹ among its own columns.

    `damping` is zero, or a vector that is positive only where an unknown is free.
    """

    def run(executor: Executor) -> tuple[list[Elements], Quality]:
        factor = executor.factor(matrix, damping)
        return _only_if(factor.ok, executor.invert(factor)), _quality(factor)

    return on_platform(executors, run)


@inverse_elements.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    executors, matrix, damping = primals
    inverse, quality = result = inverse_elements(*primals)
    frozen = _last_derivative(matrix)

    def along(change: list[Elements]) -> list[Elements]:
        symmetric = [symmetrized(weighed(x, -0.5)) for x in change]
        later = after(quality.error, damping)
        moved = on_platform(executors, lambda e: e.invert_along(e.factor(frozen, later), symmetric))
        return _only_if(quality.error < 1, [weighed(x, 0.5) for x in moved])

    # E ↦ −A⁻¹EA⁻¹ on the pattern is its own transpose, which is all that this call is for.
    change = _change(matrix, tangents[1], quality, inverse)
    slope = symmetric_solve(lambda x: x, [weighed(x, 0.5) for x in change], along)
    return result, ([weighed(x, -0.5) for x in slope], _no_tangent(quality))


@lasting_jvp
def log_determinant(executors: Executors, matrix: BlockMatrix) -> tuple[Array, Quality]:
    """Over the unknowns that anything touches."""

    def run(executor: Executor) -> tuple[Array, Quality]:
        factor = executor.factor(matrix, jnp.zeros((), matrix.dtype))
        return jnp.where(factor.ok, executor.log_determinant(factor), 0.0), _quality(factor)

    return on_platform(executors, run)


@log_determinant.defjvp
def _determinant_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    executors, matrix = primals
    _, quality = result = log_determinant(*primals)
    undamped = after(quality.error, jnp.zeros((), matrix.dtype))
    inverse, _ = inverse_elements(executors, matrix, undamped)
    change = [weighed(x, 1) for x in _change(matrix, tangents[1], quality, inverse)]
    traces = jax.tree.leaves(jax.tree.map(lambda z, e: jnp.sum(z * e), inverse, change))
    return result, (functools.reduce(jnp.add, traces), _no_tangent(quality))
