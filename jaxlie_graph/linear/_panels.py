"""Dense algebra on a step's panels (n, rows, columns), in the form that suits their width."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import einsum, matmul
from ..batching import reshaped

# Up to this width, as of a point or a depth, sums of whole columns replace the libraries. Those are
# slow on tiny matrices, and on a TPU they pad each of them.
_NARROW = 3


def mirrored(lower: Array) -> Array:
    return jnp.where(np.tri(lower.shape[-1], dtype=bool)[None], lower, lower.mT)


def inverse_factor(lower: Array, in_strips: bool) -> Array:
    """L⁻¹ of the Cholesky factor of symmetric matrices, whose lower triangles are given.

    A failed pivot makes its last entry NaN. With `in_strips`, it is solved for in strips of
    columns, each too small for OpenBLAS to start threads that would fight XLA's.
    """
    n, width, _ = lower.shape
    if width <= _NARROW:
        return _narrow_inverse_factor(lower)
    factor = lax.linalg.cholesky(mirrored(lower), symmetrize_input=False)
    strips = -(-width // max(1023 // width, 1)) if in_strips else 1
    columns = -(-width // strips)
    shape = n, strips, width, columns
    row, strip, column = (lax.broadcasted_iota(np.int32, shape, axis) for axis in (2, 1, 3))
    inverse = lax.linalg.triangular_solve(
        jnp.broadcast_to(factor[:, None], (n, strips, width, width)),
        (row == strip * columns + column).astype(lower.dtype),
        left_side=True,
        lower=True,
    )
    return reshaped(inverse.swapaxes(1, 2), n, width, -1)[..., :width]


def _narrow_inverse_factor(lower: Array) -> Array:
    """Row after row: l = L⁻¹a above the pivot, and then the inverse's next row."""
    width = lower.shape[-1]
    rows: list[Array] = []
    for i, unit in enumerate(np.eye(width, dtype=lower.dtype)):
        pivot, row = lower[:, i, i], jnp.broadcast_to(unit, lower.shape[:2])
        for j, earlier in enumerate(rows):
            entry = functools.reduce(
                jnp.add, (earlier[:, k] * lower[:, i, k] for k in range(j + 1))
            )
            pivot, row = pivot - entry * entry, row - entry[:, None] * earlier
        rows.append(row / jnp.sqrt(jnp.where(pivot > 0, pivot, jnp.nan))[:, None])
    return jnp.stack(rows, 1)


def times_transposed(a: Array, b: Array) -> Array:
    """A Bᵀ."""
    if a.shape[-1] > _NARROW:
        return matmul(a, b.mT)
    pairs = zip(jnp.unstack(a, axis=-1), jnp.unstack(b, axis=-1), strict=True)
    return functools.reduce(jnp.add, (x[:, :, None] * y[:, None] for x, y in pairs))


def with_summed_squares(a: Array, first: int) -> tuple[Array, Array]:
    """The panels, and Σ A Aᵀ over all of them, from the `first` row on."""
    n, rows, width = a.shape
    if width > _NARROW:
        return a, einsum("nik,njk->ij", a[:, first:], a[:, first:])
    # They are stored as the product reads them, since XLA would keep a copy for each use.
    joined = lax.optimization_barrier(reshaped(a.transpose(1, 2, 0), rows, width * n))
    summed = einsum("ik,jk->ij", joined[first:], joined[first:])
    return reshaped(joined, rows, width, n).transpose(2, 0, 1), summed


def times(a: Array, x: Array) -> Array:
    if a.shape[-1] > _NARROW:
        return einsum("nij,nj->ni", a, x)
    return times_transposed(a, x[:, None])[..., 0]


def transposed_times(a: Array, y: Array) -> Array:
    return einsum("ni,nij->nj", y, a) if a.shape[-1] > _NARROW else jnp.sum(y[..., None] * a, 1)
