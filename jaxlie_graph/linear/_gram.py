"""Parts of JᵀJ for the rows of one term, whether J is dense or sparse."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import SHORT_AXIS, einsum, matmul
from ..rows import Jacobian, SparseJacobian, Sparsity, dense, picked, summed_into

# Some columns of a row's Jacobian, in ascending order.
Columns = slice | tuple[int, ...]

# A matrix product does about this many multiplications in the time of one that is gathered.
_GATHER_COST = 16
_MOST_PRODUCTS = 1 << 23  # which bounds the size of the index tables


def as_index(columns: Columns) -> slice | np.ndarray:
    """A slice where possible, which XLA takes sooner than a gather."""
    if isinstance(columns, slice):
        return columns
    first = columns[0] if columns else 0
    is_run = columns == tuple(range(first, first + len(columns)))
    return slice(first, first + len(columns)) if is_run else np.array(columns, np.int32)


def gram(j: Jacobian, left: Columns, right: Columns) -> Array:
    """For each row (rows, left, right)."""
    if (listed := _listed_products(j, left, right)) is not None:
        products, targets, shape = listed
        return summed_into(products, targets, shape[0] * shape[1]).reshape(-1, *shape)
    a, b = (dense(j, as_index(columns)) for columns in (left, right))
    # A batch of tiny products is slow, while the outer products of long rows are too big.
    if not 0 < a.shape[1] <= SHORT_AXIS:
        return matmul(a.mT, b)
    entries = zip(jnp.unstack(a, axis=1), jnp.unstack(b, axis=1), strict=True)
    return functools.reduce(jnp.add, (x[:, :, None] * y[:, None] for x, y in entries))


def summed_gram(j: Jacobian, columns: Columns) -> Array:
    """Over all rows (columns, columns), with no such matrix for each."""
    if (listed := _listed_products(j, columns, columns)) is not None:
        products, targets, shape = listed
        return summed_into(products.sum(0), targets, shape[0] * shape[1]).reshape(shape)
    a = dense(j, as_index(columns))
    return einsum("rmi,rmj->ij", a, a)


def _listed_products(
    j: Jacobian, left: Columns, right: Columns
) -> tuple[Array, np.ndarray, tuple[int, int]] | None:
    """Those that are not zero, and their flat places; None if a matrix product is quicker."""
    if not isinstance(j, SparseJacobian):
        return None
    sides = [tuple(np.arange(j.shape[-1])[as_index(columns)].tolist()) for columns in (left, right)]
    if (tables := _product_tables(j.sparsity, *sides)) is None:
        return None
    first, second, targets = tables
    products = jnp.multiply(picked(j.stored, first), picked(j.stored, second))
    return products, targets, (len(sides[0]), len(sides[1]))


@functools.lru_cache(maxsize=64)
def _product_tables(
    sparsity: Sparsity, left: tuple[int, ...], right: tuple[int, ...]
) -> np.ndarray | None:
    """For each product, the places of its factors among the stored numbers, and its own."""
    a, b = (sparsity.places[:, list(columns)] for columns in (left, right))
    in_a, in_b = a < sparsity.size, b < sparsity.size
    count = int(in_a.sum(1) @ in_b.sum(1))
    if not 0 < count <= min(_MOST_PRODUCTS, a.size * len(right) // _GATHER_COST):
        return None
    tables = []
    for entry in range(len(a)):
        i, k = np.meshgrid(np.flatnonzero(in_a[entry]), np.flatnonzero(in_b[entry]), indexing="ij")
        tables.append(np.stack([a[entry, i], b[entry, k], i * len(right) + k]).reshape(3, -1))
    return np.concatenate(tables, axis=1, dtype=np.int32)
