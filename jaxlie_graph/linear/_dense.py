"""Dense Cholesky, for tiny problems, and for small ones whose pattern is not known."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import rows
from ..batching import reshaped
from ._elements import Bordered, Elements
from ._executor import Damping, Decomposition, Executor, Factorization, damping_shift
from ._gram import as_index
from ._matrix import BlockMatrix, Layout

# Up to this many unknowns, spreading J over all columns costs less than scattering each row's JᵀJ.
_FEW_UNKNOWNS = 16


def cholesky_solve(lower: Array, rhs: Array) -> Array:
    """(LLᵀ)⁻¹ rhs, for matrices (..., n, k)."""
    half = lax.linalg.triangular_solve(lower, rhs, left_side=True, lower=True)
    return lax.linalg.triangular_solve(lower, half, left_side=True, lower=True, transpose_a=True)


def _spread(layout: Layout, term: int, jacobians: Array) -> Array:
    """A term's Jacobians as one matrix over all unknowns."""
    count_rows, height, _ = jacobians.shape
    groups = [jnp.zeros((count_rows, height, *shape), jacobians.dtype) for shape in layout.shapes]
    slots = zip(layout.slots[term], layout.indices[term].T, layout.columns(term), strict=True)
    for group, index, columns in slots:
        block, count = jacobians[:, :, None, columns], layout.shapes[group][0]
        if count > 1:
            chosen = index[:, None] == np.arange(count, dtype=index.dtype)[None]
            block = jnp.where(chosen[:, None, :, None], block, 0.0)
        groups[group] += block
    return jnp.concatenate([reshaped(x, count_rows * height, -1) for x in groups], axis=1)


def _entries(layout: Layout) -> list[tuple[Array, Array]]:
    """For each term, where its rows' elements lie in the dense matrix."""
    return [(at[:, :, None], at[:, None, :]) for at in layout.gather(jnp.arange(layout.size))]


def _with_elements(dense: Array, matrix: BlockMatrix, term: int, at: Array) -> Array:
    """Add a term's rows, whose columns are the unknowns `at`."""
    own, shared = matrix.layout.sides(term)
    mine, common = at[:, as_index(own)], at[:1, as_index(shared)]
    if own:
        dense = dense.at[mine[:, :, None], mine[:, None]].add(matrix.between(term, own, own))
    if own and shared:
        between = matrix.between(term, shared, own)
        dense = dense.at[common[:, :, None], mine[:, None]].add(between)
        dense = dense.at[mine[:, None], common[:, :, None]].add(between)
    return dense.at[common.T, common].add(matrix.corner(term, shared)) if shared else dense


def _assemble(matrix: BlockMatrix) -> Array:
    layout = matrix.layout
    dense = jnp.zeros((layout.size, layout.size), matrix.dtype)
    for t, ((jacobians, extra), at) in enumerate(zip(matrix.pairs, _entries(layout), strict=True)):
        if jacobians is None or layout.size > _FEW_UNKNOWNS or layout.sides(t).shared:
            dense = _with_elements(dense, matrix, t, at[0][:, :, 0])
            continue
        whole = _spread(layout, t, rows.dense(jacobians))
        # In a batch, this is several times as fast as many tiny matrix products.
        dense += jnp.sum(whole[:, :, None] * whole[:, None], 0)
        dense = dense if extra is None else dense.at[at].add(extra)
    return layout.total(dense)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class DenseExecutor(Executor):
    name: str = "dense"

    def decompose(self, matrix: BlockMatrix, damping: Damping, wanted: Any) -> Decomposition:
        dense = _assemble(matrix)
        diagonal = jnp.diagonal(dense)
        lower = lax.linalg.cholesky(dense + jnp.diag(damping_shift(diagonal, damping)))
        return Decomposition(lower, diagonal, jnp.isfinite(jnp.diagonal(lower)).all())

    def substitute(self, matrix: BlockMatrix, data: Array, rhs: Array) -> Array:
        return cholesky_solve(data, rhs[:, None])[:, 0]

    def log_determinant(self, factor: Factorization) -> Array:
        return 2.0 * jnp.sum(jnp.log(jnp.diagonal(factor.data)))

    def invert(self, factor: Factorization) -> list[Elements]:
        inverse = cholesky_solve(factor.data, jnp.eye(len(factor.data), dtype=factor.data.dtype))

        def elements(term: int, at: Array) -> Elements:
            sides = layout.sides(term)
            own, shared = at[:, as_index(sides.own)], at[0, as_index(sides.shared)]
            strip = inverse[own[:, :, None], at[:, None]]
            return (
                Bordered(strip, inverse[shared[:, None], shared[None]], sides)
                if sides.shared
                else strip
            )

        layout = factor.matrix.layout
        return list(itertools.starmap(elements, enumerate(layout.gather(jnp.arange(layout.size)))))
