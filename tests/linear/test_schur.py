"""The dense Schur complement against a dense solve."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_linear import executor_of

from jaxlie_graph import linear
from jaxlie_graph.linear._schur import SchurExecutor


def scene(shapes, slots, seed, rows=400):
    """Random terms on these groups, with priors, fixed blocks, and an S for every other term."""
    rng = np.random.default_rng(seed)
    fixed = [rng.permutation(n) < n // 4 for n, _ in shapes]
    indices = [np.stack([rng.integers(shapes[g][0], size=rows) for g in s], 1) for s in slots]
    indices += [np.arange(n)[:, None] for n, _ in shapes]
    slots, indices = (*slots, *((g,) for g in range(len(shapes)))), tuple(map(np.int32, indices))
    layout = linear.Layout(shapes, slots, indices)
    ats = list(map(np.asarray, layout.gather(np.arange(layout.size))))
    free = ~np.concatenate([np.repeat(x, size) for x, (_, size) in zip(fixed, shapes, strict=True)])
    dense, terms, extras = np.diag(1.0 * ~free), [], []
    for t, at in enumerate(ats):
        height = at.shape[1] + 2 if len(slots[t]) == 1 else 2
        j, root = rng.normal(size=(2, len(at), height, at.shape[1])) * free[at][:, None]
        terms.append(j), extras.append(root.mT @ root if t % 2 else None)
        np.add.at(dense, (at[:, :, None], at[:, None]), j.mT @ j + (t % 2) * root.mT @ root)
    live = [
        np.stack([~fixed[g][i] for g, i in zip(s, index.T, strict=True)], 1)
        for s, index in zip(slots, indices, strict=True)
    ]
    pattern = linear.Pattern(shapes, slots, indices, tuple(live))
    return pattern, linear.BlockMatrix(layout, tuple(terms), tuple(extras)), dense, free, ats


SCENES = {
    "depths between two poses, at times the same": (((8, 6), (60, 1)), [(0, 0, 1), (0, 0)]),
    "points first, and a lens": (((70, 3), (5, 6), (1, 4)), [(1, 0, 2), (0, 1), (2, 1)]),
    "wide points among two groups": (((4, 2), (50, 4), (6, 3)), [(0, 1), (2, 1, 0)]),
}


@pytest.mark.parametrize(("seed", "name"), list(enumerate(SCENES)))
def test_the_solve_the_inverse_and_the_determinant(seed, name):
    pattern, matrix, dense, free, ats = scene(*SCENES[name], seed)
    executor, rhs = executor_of("device", pattern), np.cos(np.arange(len(dense))) * free
    assert isinstance(executor, SchurExecutor)
    for term in executor.terms:  # as each scatter promises
        assert all((np.diff(x.targets) >= 0).all() for x in (term.to_point, *term.to_views) if x)

    @jax.jit
    def run(executor, matrix, damping):
        factor = executor.factor(matrix, damping)
        found = factor.solve(rhs), executor.invert(factor), executor.log_determinant(factor)
        return *found, factor.diagonal, factor.ok

    for damping in (np.zeros(len(dense)), np.linspace(0, 2, len(dense))):
        x, elements, determinant, diagonal, ok = run(executor, matrix, damping)
        damped = dense + np.diag(damping * np.diagonal(dense) * free)
        inverse = np.linalg.inv(damped) * free
        assert ok
        np.testing.assert_allclose(diagonal, np.diagonal(dense) * free, rtol=1e-12)
        np.testing.assert_allclose(x, inverse @ rhs, atol=1e-10)
        np.testing.assert_allclose(determinant, np.linalg.slogdet(damped)[1], rtol=1e-12)
        for found, at in zip(elements, ats, strict=True):
            np.testing.assert_allclose(found, inverse[at[:, :, None], at[:, None]], atol=1e-10)


def test_a_batch_in_which_a_point_and_a_view_are_indefinite():
    pattern, matrix, dense, free, _ = scene(((6, 6), (40, 3)), [(0, 1)], 0)
    executor, rhs = executor_of("device", pattern), 1.0 * free

    def one(scales):
        elements = [scale * matrix.elements(t) for t, scale in enumerate(scales)]
        changed = dataclasses.replace(matrix, terms=(None,) * 3, extras=tuple(elements))
        factor = executor.factor(changed, jnp.zeros(()))
        return factor.solve(rhs), factor.ok

    x, ok = jax.jit(jax.vmap(one))(np.array([[1, 1, 1], [1, -1e3, 1], [1, 1, -1e3]]))
    assert ok.tolist() == [True, False, False]
    np.testing.assert_allclose(x[0], np.linalg.solve(dense, rhs), atol=1e-10)


def test_it_is_not_chosen_where_it_would_be_mostly_zeros_or_too_large():
    sparse = scene(((150, 6), (400, 3)), [(0, 1)], 0, rows=800)[0]
    assert not isinstance(executor_of("device", sparse), SchurExecutor)
    pattern = scene(((40, 6), (200, 3)), [(0, 1)], 0, rows=600)[0]
    needed = 8 * executor_of("device", pattern).entries(pattern.shapes)
    (within,) = linear.executors_for(
        linear.SparseCholesky("xla", max_bytes=needed - 1), pattern, 8, "gpu"
    )
    assert not isinstance(within, SchurExecutor)
    pattern = scene(((6, 6), (40, 3)), [(0, 1)], 0)[0]
    needed = 8 * executor_of("device", pattern).entries(pattern.shapes)
    with pytest.raises(linear.FactorTooLargeError, match=f"need {3 * needed:,} bytes"):
        linear.batch_check(linear.SparseCholesky("xla", max_bytes=2 * needed), pattern, 8)(3)
