"""Derivatives of unrolled steps against differences. Gauss-Newton has no damping to hold still."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, differences

import jaxlie_graph as jg
from jaxlie_graph import linear
from jaxlie_graph.system import _lower

pose, depth, lens, x = map(jg.Var, ("pose", "depth", "lens", "x"))
rng = np.random.default_rng(0)
I, J, PIXEL = np.array([(i, j, k) for i, j, k in np.ndindex(4, 4, 6) if i != j]).T  # noqa: E741
RAYS = np.c_[rng.uniform(-0.5, 0.5, (6, 2)), np.ones(6)]
POSES, DEPTHS = jg.SE3.exp(np.outer(range(4), [0.2, 0.1, 0, 0, 0.05, 0])), rng.uniform(0.3, 1, 24)


def warp(source, target, depth, lens, ray):
    seen = target.between(source).apply(ray / depth)
    return lens * seen[:2] / seen[2]


FLOW = jax.vmap(warp, (0, 0, 0, None, 0))(POSES[I], POSES[J], DEPTHS[6 * I + PIXEL], 1, RAYS[PIXEL])
FLOW += rng.normal(0, 0.02, FLOW.shape)


def steps(count, backend="auto"):
    return jg.GaussNewton(linear_solver=jg.SparseCholesky(backend), derivative=jg.Unrolled(count))


def layer(p, solver):
    """With a loss, a mask, fixed poses, a variable of one row, and a depth that nothing touches."""
    flows = jg.Factor(
        lambda *row: warp(*row[:-1]) - row[-1],
        [pose[I], pose[J], depth[6 * I + PIXEL], lens[0]],
        *(RAYS[PIXEL], FLOW + p[0] * np.cos(FLOW)),
        noise=jg.Noise.sigma(0.05 + 0.1 * p[1]),
        loss=jg.Cauchy(1 + p[2]),
        mask=np.arange(len(I)) % 7 > 0,
    )
    motion = jg.between(pose[2], pose[3], POSES[2].between(POSES[3]).retract(p[3] * np.ones(6)))
    graph = jg.Graph(
        [flows, motion, jg.prior(depth[:24], DEPTHS), jg.prior(lens[0], 1.0)], [pose[:2]]
    )
    start = {
        "pose": POSES.retract(p[4] * np.sin(np.arange(24.0)).reshape(4, 6)),
        "depth": jnp.append(DEPTHS * (1.1 + p[5]), np.nan),
        "lens": np.ones(1),
    }
    found = jg.solve(graph, start, solver).values
    return jnp.stack([found["pose"][3].log().sum(), found["depth"][:24].sum()])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "backend", "mode"),
    [
        (2, "auto", jax.jacrev),
        (5, "auto", jax.jacfwd),
        (2, "xla", jax.jacrev),
    ],
)
def test_a_dense_layer(count, backend, mode, monkeypatch):
    expected = differences(jax.jit(lambda p: layer(p, steps(count))), np.zeros(6), step=1e-6)
    if backend == "xla":  # as on a device
        monkeypatch.setattr(_lower, "executors_for", lambda *x: linear.executors_for(*x[:3], "gpu"))
    found = jax.jit(mode(lambda p: layer(p, steps(count, backend))))(np.zeros(6))
    assert np.abs(expected).max(axis=0).min() > 1e-4
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7)


def test_second_derivatives_inside_a_scan():
    def by_hand(v, a):
        for _ in range(2):
            v -= (2 * a * v * (a * v * v - 2) + v - a) / (4 * a * a * v * v + 1)
        return v

    def by_us(v, a):
        factor = jg.Factor(lambda v, a: jnp.stack([a * v * v - 2, v - a]), [x[0]], shared=(a,))
        return jg.solve(jg.Graph([factor]), {"x": v[None]}, steps(2)).values["x"][0]

    def hessian(way):
        def twice(p):
            return jax.lax.scan(lambda v, _: (2 * way(v, p[1]), None), p[0], length=2)[0]

        return jax.jit(jax.hessian(twice))(jnp.array([3.0, 0.7]))

    close(hessian(by_us), hessian(by_hand), atol=1e-10)


def test_an_infinite_slope_at_a_fixed_variable_stays_out():
    def solved(target):
        factor = jg.Factor(lambda a, b, t: jnp.sqrt(a) + 2 * b - t, [x[0], x[1]], shared=(target,))
        return jg.solve(jg.Graph([factor], [x[0]]), {"x": jnp.zeros(2)}, steps(1)).values["x"][1]

    close(jax.jit(jax.grad(solved))(3.0), 0.5)
