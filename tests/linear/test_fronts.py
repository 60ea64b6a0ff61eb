"""Each kind of schedule that a device gets, run on the CPU against a dense solve."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import lm, ring
from test_linear import executor_of

import jaxlie_graph as jg
from jaxlie_graph import linear
from jaxlie_graph.linear import _choice, _fronts, _panels, _tiles
from jaxlie_graph.system import _lower


def system_of(shapes, slots, index, seed=0):
    """Random rows on these blocks, a unit prior on every block, and the dense matrix."""
    rng, groups = np.random.default_rng(seed), range(len(shapes))
    slots = (slots, *((g,) for g in groups))
    indices = (index.astype(np.int32), *(np.arange(n, dtype=np.int32)[:, None] for n, _ in shapes))
    layout = linear.Layout(shapes, slots, indices)
    rows = rng.normal(size=(len(index), 2, layout.columns(0)[-1].stop))
    terms = (rows, *(np.tile(np.eye(size), (n, 1, 1)) for n, size in shapes))
    at, dense = np.asarray(layout.gather(np.arange(layout.size))[0]), np.eye(layout.size)
    np.add.at(dense, (at[:, :, None], at[:, None]), rows.swapaxes(1, 2) @ rows)
    pattern = linear.Pattern(shapes, slots, indices, tuple(np.ones(i.shape, bool) for i in indices))
    return pattern, linear.BlockMatrix(layout, terms), dense, at


def grid(side=22):
    k = np.arange(side * side).reshape(side, side)
    edges = np.c_[np.r_[k[:-1].ravel(), k[:, :-1].ravel()], np.r_[k[1:].ravel(), k[:, 1:].ravel()]]
    return system_of(((side * side, 3),), (0, 0), edges)


def bundle(cameras, points, size, seen=4):
    """Each point is seen by a few neighbouring cameras."""
    point = np.repeat(np.arange(points), seen)
    camera = (point * (cameras - seen + 1) // points) + np.tile(np.arange(seen), points)
    return system_of(((cameras, 6), (points, size)), (0, 1), np.c_[camera, point])


def two_rings():
    k = np.arange(160)
    return system_of(((160, 5),), (0, 0), np.c_[k, k // 80 * 80 + (k + 1) % 80])


# Each with the most numbers in a step.
CASES = {
    "a grid": (grid, None),
    "a grid in several steps a stage": (grid, 20_000),
    "two components": (two_rings, None),
    "points along many cameras": (lambda: bundle(120, 400, 2, seen=3), None),
}


@pytest.mark.parametrize(("name", "as_on_tpu"), [*((x, False) for x in CASES), ("a grid", True)])
def test_the_solve_the_inverse_and_the_determinant(name, as_on_tpu, monkeypatch):
    if as_on_tpu:
        monkeypatch.setattr(jax.lax, "platform_dependent", lambda *xs, tpu, default: tpu(*xs))
        for module in (_tiles, _choice):
            monkeypatch.setattr(module, "MOST_FRONTS_ON_TPU", 1)
    make, most = CASES[name]
    monkeypatch.setattr(_fronts, "_MOST_NUMBERS", most or _fronts._MOST_NUMBERS)
    pattern, matrix, dense, at = make()
    executor, rhs = executor_of("device", pattern), np.cos(np.arange(len(dense)))
    executor = executor.for_tpu() if as_on_tpu else executor
    steps = [len(stage.own) for stage in executor.tables.stages]
    assert (max(steps) > 1) == bool(most or as_on_tpu)
    assert most or len(steps) <= (3 if as_on_tpu else 5)
    for stage in executor.tables.stages:  # as its scatters promise
        tiles = np.take_along_axis(stage.update.reshape(len(stage.own), -1), stage.update_order, 1)
        assert (np.diff(tiles) >= 0).all()

    @jax.jit
    def run(executor, matrix):
        factor = executor.factor(matrix, jnp.zeros(()))
        return factor.solve(rhs), executor.invert(factor)[0], executor.log_determinant(factor)

    (x, elements, determinant), inverse = run(executor, matrix), np.linalg.inv(dense)
    np.testing.assert_allclose(x, inverse @ rhs, atol=1e-10)
    np.testing.assert_allclose(elements, inverse[at[:, :, None], at[:, None]], atol=1e-10)
    np.testing.assert_allclose(determinant, np.linalg.slogdet(dense)[1], rtol=1e-12)


@pytest.mark.parametrize("width", [64, 65, 201])
def test_a_wide_inverse_factor_is_found_by_block_rows(width):
    roots = np.random.default_rng(0).normal(size=(3, width, 2 * width))
    squares, shift = roots @ roots.swapaxes(1, 2), np.full((3, width), 0.5)
    squares[2, width // 3, width // 3] = -1
    factor = jnp.linalg.cholesky(squares + shift[:, None] * np.eye(width))
    found = jax.jit(_panels._inverse_by_block_rows)(factor)
    expected = np.linalg.inv(np.linalg.cholesky(squares[:2] + 0.5 * np.eye(width)))
    np.testing.assert_allclose(found[:2], expected, atol=1e-12)
    assert np.isnan(found[2, -1, -1])


@pytest.fixture
def as_on_a_device(monkeypatch):
    """`SparseCholesky("xla")` then takes a device's schedule, and its loop without branches."""

    def executors_for(solver, pattern, itemsize, platform):
        platform = "gpu" if solver.backend == "xla" else platform
        return linear.executors_for(solver, pattern, itemsize, platform)

    monkeypatch.setattr(_lower, "executors_for", executors_for)


@pytest.mark.slow
@pytest.mark.usefixtures("as_on_a_device")
def test_a_batch_of_constrained_solves_and_its_gradient():
    pose, (i, j, measured, truth) = jg.Var("pose"), ring(jg.SE2, 60)

    def reach(level, solver):
        held = jg.Equality(lambda p, level: p.y - level, [pose[30]], level)
        graph = jg.Graph([jg.between(pose[i], pose[j], measured), held], [pose[0]])
        return jg.solve(graph, {"pose": truth}, solver).values["pose"].x.sum()

    levels = truth[30].y + np.array([0.0, 0.3])
    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(functools.partial(reach, solver=solver))))(levels)
        for solver in (lm("xla"), lm())
    )
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("as_on_a_device")
@pytest.mark.parametrize(
    "make", [lambda: jg.simulate.sphere(20, 20), lambda: jg.simulate.bundle_adjustment(12, 1000)]
)
def test_whole_solves_in_float32(make):
    problem = make().problem
    best = jg.solve(problem.graph, problem.values).check()
    with jax.enable_x64(False):
        found = jg.solve(problem.graph, jax.tree.map(np.float32, problem.values), lm("xla"))
    assert found.converged and found.iterations <= best.iterations + 2
    np.testing.assert_allclose(found.cost, best.cost, rtol=1e-4)
