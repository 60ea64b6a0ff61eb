"""Derivatives through the solve, against known answers and central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, differences, lm, ring

import jaxlie_graph as jg

x, pose = jg.Var("x"), jg.Var("pose")
TIGHT = {"tolerance": 0, "max_iterations": 400}


def bent(p, solver):
    """The residual closes over the parameters, and is not zero at the optimum."""
    factor = jg.Factor(lambda v: jnp.stack([v - p[0], v * v - p[1]]), [x[0]])
    return jg.solve(jg.Graph([factor]), {"x": jnp.array([2.0])}, solver).values["x"][0]


@pytest.mark.parametrize(
    ("solver", "expected"),
    [
        (lm(**TIGHT), [0.25, 0.5]),
        (lm("xla", initial_damping=1e3, **TIGHT), [0.25, 0.5]),
        (jg.Dogleg(linear_solver=jg.DenseCholesky(), **TIGHT), [0.25, 0.5]),
        (jg.LevenbergMarquardt(linear_solver=jg.ConjugateGradient(), **TIGHT), [0.25, 0.5]),
        (lm(derivative=jg.Implicit("gauss_newton"), **TIGHT), [0.2, 0.4]),
        (lm(derivative=jg.Unrolled(20)), [0.25, 0.5]),
        (jg.Dogleg(derivative=jg.Unrolled(20), linear_solver=jg.DenseCholesky()), [0.25, 0.5]),
    ],
)
def test_the_exact_hessian(solver, expected):
    value, gradient = jax.jit(jax.value_and_grad(lambda p: bent(p, solver)))(jnp.array([0.0, 1.5]))
    close([value, *gradient], [1, *expected], atol=1e-7)


def test_forward_mode_eager_mode_and_second_derivatives():
    at, solver = jnp.array([0.0, 1.5]), lm(**TIGHT)
    close(jax.jacfwd(bent)(at, solver), [0.25, 0.5], atol=1e-7)
    # From the optimum's equation, 2x³ + (1 − 2b)x = a.
    close(jax.jit(jax.hessian(bent))(at, solver), [[-3 / 16, -1 / 4], [-1 / 4, -1 / 4]], atol=1e-6)


def test_unrolled_steps_are_differentiated_as_taken():
    two_steps = jax.jit(lambda p: bent(p, lm(derivative=jg.Unrolled(2))))
    at = jnp.array([0.0, 1.5])
    assert two_steps(at) > 1.01
    close(jax.jit(jax.grad(two_steps))(at), differences(two_steps, at), atol=1e-8)


def outputs_of(group, solver, fixed, relative):
    """A function of one parameter of each kind. `relative` outputs do not depend on the gauge."""
    i, j, measured, truth = ring(group)
    n, direction = (
        group.tangent_dim,
        np.random.default_rng(1).normal(size=(len(i), group.tangent_dim)),
    )

    def outputs(p):
        noise = jg.Noise.information(100 * jnp.eye(n) + p[1] * jnp.ones((n, n)))
        edges = jg.between(
            pose[i],
            pose[j],
            measured.retract(p[0] * direction),
            noise=noise,
            loss=jg.Cauchy(2 + p[2]),
        )
        pull = jg.Factor(
            lambda a, b, w: (1 + p[3]) * (a.local(b) - w),
            [pose[2], pose[7]],
            shared=(p[4] * jnp.ones(n),),
        )
        start = truth.at[0].set(truth[0].retract(p[5] * jnp.ones(n)))
        solution = jg.solve(
            jg.Graph([edges, pull], [pose[0]] if fixed else []), {"pose": start}, solver
        )
        poses = solution.values["pose"]
        seen = poses[3].local(poses[5]) if relative else truth[5].local(poses[5])
        return jnp.append(seen, jnp.stack([solution.cost, solution.initial_cost]))

    return outputs


@pytest.mark.slow_for("SE3", "Sim3")
@pytest.mark.parametrize(
    ("group", "backend", "mode", "fixed"),
    [
        (jg.SE2, "native", jax.jacfwd, True),
        (jg.SE2, "native", jax.jacrev, False),
        (jg.SE2, "xla", jax.jacrev, True),
        (jg.SE3, "native", jax.jacrev, True),
        (jg.SE3, "xla", jax.jacfwd, False),
        (jg.Sim3, "native", jax.jacrev, True),
    ],
)
def test_gradients_match_central_differences(group, backend, mode, fixed):
    found = jax.jit(mode(outputs_of(group, lm(backend, **TIGHT), fixed, not fixed)))(np.zeros(6))
    # Always anchored: a free graph drifts by 1e-10 with rounding, which differences would magnify.
    anchored = jax.jit(outputs_of(group, lm(**TIGHT), True, not fixed))
    expected = differences(anchored, np.zeros(6), step=1e-5)
    assert np.abs(expected).max(axis=0).min() > 1e-4
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
def test_a_free_gauge_costs_the_gradient_no_digits():
    free, anchored = (
        jax.jit(jax.vmap(jax.jacrev(outputs_of(jg.SE2, lm(**TIGHT), fixed, True))))
        for fixed in (False, True)
    )
    points = np.random.default_rng(0).normal(0, 0.02, (50, 6))
    close(free(points), anchored(points), atol=1e-6)


def test_gradient_over_the_graph_itself_with_a_masked_nan_and_a_spare_row():
    graph = jg.Graph(
        [
            jg.prior(
                x[[0, 0, 0]],
                [1.0, 3.0, np.nan],
                noise=jg.Noise.sigma(2.0),
                mask=[True, True, False],
            )
        ]
    )

    def total(graph, values):
        return jg.solve(graph, values, lm()).values["x"].sum()

    over_graph, over_values = jax.grad(total, (0, 1), allow_int=True)(graph, {"x": jnp.zeros(2)})
    close(over_graph.factors[0].data[0], [0.5, 0.5, 0])
    close(jax.tree.leaves(over_graph.factors[0].noise), 0)
    close(over_values["x"], [0, 1])


def test_gradient_memory_does_not_grow_with_the_iterations():
    def memory(iterations):
        compiled = (
            jax.jit(jax.grad(lambda p: bent(p, lm(max_iterations=iterations))))
            .lower(np.ones(2))
            .compile()
        )
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(10_000) - memory(10) <= 2 * 8 * 10_000  # the cost history, at most


def test_optax_on_the_manifold():
    import optax

    target = {"pose": ring(jg.SE3)[3], "gain": jnp.array(2.0)}

    def loss(p):
        return jnp.sum(p["pose"].local(target["pose"]) ** 2) + (p["gain"] - 2) ** 2

    for inner in (optax.adam(0.05), optax.lbfgs()):
        optimizer = jg.on_manifold(inner)

        def step(_, carry, optimizer=optimizer):
            params, state = carry
            value, gradient = jax.value_and_grad(loss)(params)
            updates, state = optimizer.update(
                gradient, state, params, value=value, grad=gradient, value_fn=loss
            )
            return optax.apply_updates(params, updates), state

        start = {"pose": jg.SE3.identity(12), "gain": jnp.zeros(())}
        found, _ = jax.lax.fori_loop(0, 400, step, (start, optimizer.init(start)))
        close(found["pose"].as_matrix(), target["pose"].as_matrix(), atol=1e-5)
        close(found["gain"], 2, atol=1e-5)
        close(np.linalg.norm(found["pose"].rotation().parameters(), axis=1), 1, atol=1e-14)


def test_float32_on_a_chain_whose_bending_is_below_the_hessians_rounding():
    n, i = 1000, np.arange(999)
    with jax.enable_x64(False):
        steps = jg.SE2.from_xy_theta(1.0, 0.0, 0.05 * np.sin(i))
        start = jg.concatenate([jg.SE2.identity(1), steps]).cumulative_compose()

        def end(turn):
            turned = steps @ jg.SE2.from_xy_theta(0.0, 0.0, turn)
            edges = jg.between(
                pose[i], pose[i + 1], turned, noise=jg.Noise.sigmas([0.1, 0.1, 0.01])
            )
            return jg.solve(jg.Graph([edges], [pose[0]]), {"pose": start}).values["pose"][n - 1].y

        found, along = jax.jit(jax.grad(end))(0.0), np.asarray(start.x, np.float64)
    # Each turn swings the end about its own pose.
    assert found == pytest.approx(np.sum(along[-1] - along[1:]), rel=1e-3)


def test_a_residual_with_only_a_reverse_rule():
    cube = jax.custom_vjp(lambda v: v**3)
    cube.defvjp(lambda v: (v**3, v), lambda v, pull: (3 * v * v * pull,))

    def root(c):
        graph = jg.Graph([jg.Factor(lambda v: cube(v) - c, [x[0]])])
        return jg.solve(graph, {"x": jnp.ones(1)}, lm(**TIGHT)).values["x"][0]

    close(jax.jit(jax.value_and_grad(root))(8.0), [2, 1 / 12])
