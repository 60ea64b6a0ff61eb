"""Sparse Jacobians, and blocks that all rows share, against a dense matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, needs_kernel
from test_linear import executor_of

from jaxlie_graph import linear
from jaxlie_graph.rows import SparseJacobian, Sparsity

SHAPES = (40, 4), (3, 17), (2, 5)
# Each slot's group, and any block that all rows name there. Block 1 of group 2 is fixed.
TERMS = [
    [(0, None), (1, 1), (0, None)],
    [(1, 2), (0, None), (2, 0), (1, 1)],
    [(1, 0)],
    [(2, 1), (1, 0), (0, None)],
    [(0, None), (0, None)],
]
ROWS, ENTRIES = 45, 14
OFFSETS = np.cumsum([0] + [count * size for count, size in SHAPES])
SOLVERS = [
    pytest.param(linear.SparseCholesky("native"), marks=needs_kernel),
    linear.SparseCholesky("xla"),
    "device",
    linear.DenseCholesky(),
]


def random_term(rng, term):
    """Its indices, live slots, unknowns, and the pattern and the numbers of its Jacobians."""
    sizes = [SHAPES[g][1] for g, _ in term]
    blocks = [rng.integers(SHAPES[g][0], size=ROWS) if k is None else [k] * ROWS for g, k in term]
    index = np.stack(blocks, axis=1).astype(np.int32)
    live = np.array([slot != (2, 1) for slot in term]) & (np.arange(ROWS) % 9 != 0)[:, None]
    first = OFFSETS[[g for g, _ in term]] + index * sizes
    unknowns = np.hstack(
        [start[:, None] + np.arange(n) for start, n in zip(first.T, sizes, strict=True)]
    )
    pattern = np.repeat(rng.random((ENTRIES // 2, sum(sizes))) < 0.3, 2, axis=0)
    pattern[rng.integers(ENTRIES, size=sum(sizes)), np.arange(sum(sizes))] = True
    numbers = rng.normal(size=(ROWS, *pattern.shape)) * pattern * np.repeat(live, sizes, 1)[:, None]
    return index, live, unknowns, pattern, numbers


@pytest.fixture(scope="module")
def system():
    """The pattern; for a scale of each term, the matrix and its dense form; the live unknowns."""
    rng = np.random.default_rng(0)
    indices, live, unknowns, patterns, numbers = zip(
        *(random_term(rng, t) for t in TERMS), strict=True
    )
    slots = tuple(tuple(g for g, _ in term) for term in TERMS)
    shared = tuple(
        linear.shared_slots(index, [SHAPES[g][1] for g in own])
        for index, own in zip(indices, slots, strict=True)
    )
    assert shared == ((1,), (0, 2, 3), (0,), (0, 1), ())
    layout = linear.Layout(SHAPES, slots, indices, shared=shared)

    def both(scales):
        dense, sparse = jnp.zeros((layout.size,) * 2), []
        for at, pattern, j, scale in zip(unknowns, patterns, numbers, scales, strict=True):
            j = j * (1 + scale * jnp.sin(j))
            dense = dense.at[at[:, :, None], at[:, None]].add(j.mT @ j)
            sparsity = Sparsity(pattern)
            sparse.append(SparseJacobian(j[:, sparsity.entries, sparsity.columns], sparsity))
        return linear.BlockMatrix(layout, tuple(sparse)), dense

    pattern = linear.Pattern(SHAPES, slots, indices, live, shared=shared)
    return pattern, both, np.diagonal(both(np.zeros(5))[1]) > 0


@pytest.mark.parametrize("solver", [*SOLVERS, linear.ConjugateGradient(tolerance=1e-13)])
def test_products_and_solves(system, solver):
    pattern, both, free = system
    (sparse, dense), x = both(np.zeros(5)), np.random.default_rng(1).normal(size=len(free)) * free

    @jax.jit
    def found(executor):
        elements = tuple(map(sparse.elements, range(5)))
        doubled = linear.BlockMatrix(sparse.layout, sparse.terms, elements)
        solved = executor.factor(doubled, jnp.zeros(())).solve(x)
        return doubled @ x, doubled.energy(x), doubled.diagonal(x.dtype), solved

    product, energy, diagonal, solved = found(executor_of(solver, pattern))
    close(product, 2 * dense @ x)
    close(energy, 2 * x @ dense @ x, rtol=1e-13)
    close(solved, np.linalg.solve(2 * dense + np.diag(~free), x))
    close(diagonal[OFFSETS[1] :], 2 * np.diagonal(dense)[OFFSETS[1] :])


@pytest.mark.slow_for("solver1", "device", "solver3")
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_inverse_the_determinant_and_their_derivatives(system, solver):
    pattern, both, free = system
    executors = (executor_of(solver, pattern),)

    def ours(scales):
        matrix, _ = both(scales)
        elements, quality = linear.inverse_elements(executors, matrix, jnp.zeros(()))
        blocks = linear.diagonal_blocks(matrix.layout, elements, quality.diagonal)
        return blocks, linear.log_determinant(executors, matrix)[0]

    def expected(scales):
        dense = both(scales)[1] + np.diag(~free)
        inverse, blocks = jnp.linalg.inv(dense) * free, []
        for (count, size), first in zip(SHAPES, OFFSETS, strict=False):
            at = first + np.arange(count * size).reshape(count, size)
            blocks.append(inverse[at[:, :, None], at[:, None]])
        return blocks, jnp.linalg.slogdet(dense)[1]

    def with_derivatives(function):
        def run(scales):
            values, pull = jax.vjp(function, scales)
            return jax.jvp(function, (scales,), (jnp.arange(5.0),)), pull(
                jax.tree.map(jnp.cos, values)
            )

        return jax.tree.leaves(jax.jit(run)(np.full(5, 0.1)))

    for a, b in zip(with_derivatives(ours), with_derivatives(expected), strict=True):
        close(a, b, rtol=1e-9)
