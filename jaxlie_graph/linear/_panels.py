"""Dense algebra on a step's panels (n, rows, columns), in the form that suits their width."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import einsum, matmul
from ..batching import reshaped
from ._trips import in_trips, in_trips_on_tpu

# Up to this width, as of a point or a depth, sums of whole columns replace the libraries. Those are
# slow on tiny matrices, and on a TPU they pad each of them.
_NARROW = 3
# A TPU inverts a batch of triangles in its fast memory, and fails to compile wider ones.
_WIDEST_ON_TPU = 64


def mirrored(lower: Array) -> Array:
    return jnp.where(np.tri(lower.shape[-1], dtype=bool)[None], lower, lower.mT)


def inverse_factor(lower: Array, shift: Array, for_device: bool) -> Array:
    """L⁻¹ of the Cholesky factor of symmetric matrices, with `shift` added to their diagonals.

    Only their lower triangles are given. A failed pivot makes the last entry NaN.
    """
    width = lower.shape[-1]
    is_diagonal = (jnp if for_device else np).eye(width, dtype=bool)[None]
    shifted = mirrored(lower) + jnp.where(is_diagonal, shift[:, None], 0.0)
    if width <= _NARROW:
        return _narrow_inverse_factor(shifted)
    return _wide_inverse_factor(for_device, shifted)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _wide_inverse_factor(for_device: bool, symmetric: Array) -> Array:
    factor = lax.linalg.cholesky(symmetric, symmetrize_input=False)
    if not for_device:
        return _inverse_in_strips(factor)
    on_tpu = functools.partial(in_trips, _inverse_by_block_rows)
    return lax.platform_dependent(factor, tpu=on_tpu, default=_inverse)


@_wide_inverse_factor.defjvp
def _wide_inverse_factor_jvp(for_device: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """By products alone (Murray, 2016), where JAX's rules would add three library calls."""
    inverse = _wide_inverse_factor(for_device, *primals)
    width = inverse.shape[-1]
    halving = (np.tri(width) - np.eye(width) / 2).astype(inverse.dtype)[None]
    return inverse, -matmul(halving * matmul(matmul(inverse, tangents[0]), inverse.mT), inverse)


def after(earlier: Array, x: Array) -> Array:
    """x, which XLA computes only once it has the earlier array.

    On a CPU, a batched call to LAPACK in jaxlib 0.10 waits for the thread pool that it runs on. As
    many such calls at once as there are cores never end, so factorisations must take turns.
    """
    return x + jnp.where(jnp.isnan(earlier.ravel()[0]), 0.0, -0.0).astype(x.dtype)


def _inverse(lower: Array) -> Array:
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


def _inverse_by_block_rows(lower: Array) -> Array:
    """Forward substitution, in which each block of the diagonal is narrow enough for a TPU."""
    (n, width, _), trips = lower.shape, -(-lower.shape[-1] // _WIDEST_ON_TPU)
    if trips == 1:
        return _inverse(lower)
    height = min(-(-width // (8 * trips)) * 8, _WIDEST_ON_TPU)
    identity = jnp.eye(trips * height, dtype=lower.dtype)[None]
    whole = lax.dynamic_update_slice(jnp.tile(identity, (n, 1, 1)), lower, (0, 0, 0))

    def with_block_row(k: Array, found: Array) -> Array:
        own, unit = (lax.dynamic_slice_in_dim(x, k * height, height, 1) for x in (whole, identity))
        pivot = _inverse(lax.dynamic_slice_in_dim(own, k * height, height, 2))
        row = matmul(pivot, unit - matmul(own, found))
        return lax.dynamic_update_slice_in_dim(found, row, k * height, 1)

    return lax.fori_loop(0, trips, with_block_row, jnp.zeros_like(whole))[:, :width, :width]


def _inverse_in_strips(lower: Array) -> Array:
    """Each strip of columns is too small for OpenBLAS to start threads that would fight XLA's."""
    n, width, _ = lower.shape
    strips = -(-width // max(1023 // width, 1))
    columns = -(-width // strips)
    identity = np.eye(width, strips * columns, dtype=lower.dtype).reshape(width, strips, columns)
    inverse = lax.linalg.triangular_solve(
        jnp.broadcast_to(lower[:, None], (n, strips, width, width)),
        jnp.broadcast_to(identity.swapaxes(0, 1), (n, strips, width, columns)),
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


def times_transposed(a: Array, b: Array, for_device: bool = False) -> Array:
    """A Bᵀ."""
    if a.shape[-1] > _NARROW and for_device:
        return in_trips_on_tpu(times_transposed, a, b)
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
