"""Dense Cholesky, for tiny problems."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._matrix import BlockMatrix, Factorization, damping_shift


def cholesky_solve(lower: Array, rhs: Array) -> Array:
    """(LLᵀ)⁻¹ rhs, for matrices (..., n, k)."""
    half = lax.linalg.triangular_solve(lower, rhs, left_side=True, lower=True)
    return lax.linalg.triangular_solve(lower, half, left_side=True, lower=True, transpose_a=True)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class DenseExecutor:
    name: ClassVar[str] = "dense"

    def factor(self, matrix: BlockMatrix, damping: Array) -> Factorization:
        layout = matrix.layout
        n = sum(count * size for count, size in layout.shapes)
        dense = jnp.zeros((n, n), damping.dtype)
        for t, entries in enumerate(layout.gather(jnp.arange(n))):
            dense = dense.at[entries[:, :, None], entries[:, None, :]].add(matrix.elements(t))
        dense = layout.total(dense)
        diagonal = jnp.diagonal(dense)
        lower = lax.linalg.cholesky(dense + jnp.diag(damping_shift(diagonal, damping)))
        ok = jnp.isfinite(jnp.diagonal(lower)).all()
        return Factorization(lambda rhs: cholesky_solve(lower, rhs[:, None])[:, 0], diagonal, ok)
