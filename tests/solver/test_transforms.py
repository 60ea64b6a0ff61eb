"""Ordinary JAX programs around a solve, and one verdict on both executors."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import BACKENDS, close, lm

import jaxlie_graph as jg

x, pose = jg.Var("x"), jg.Var("pose")
LENGTHS = np.array([1.0, 1.1, 0.9, 1.0], np.float32)


def square(lengths, solver=None):
    odometry = jg.SE2.from_xy_degrees(lengths, 0.0, 90.0)
    sides = jg.between(pose[[0, 1, 2, 3]], pose[[1, 2, 3, 0]], odometry, noise=jg.Noise.sigma(0.1))
    return jg.solve(
        jg.Graph([sides], fixed=[pose[0]]), {"pose": odometry.cumulative_compose()}, solver
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_fixed_variables_derivative_does_not_count(backend):
    def solve(gap):
        factor = jg.Factor(
            lambda a, b: b[0] - jnp.linalg.norm(a) * gap - gap, [x[[0, 1]], x[[2, 3]]]
        )
        graph = jg.Graph([factor, jg.prior(x[1], [3.0, 4.0])], [x[0]])
        solution = jg.solve(graph, {"x": np.array([[0.0, 0], [1, 1], [0, 0], [0, 0]])}, lm(backend))
        return solution.values["x"][2:, 0], solution

    slopes, solution = jax.jit(jax.jacrev(solve, has_aux=True))(1.0)
    assert solution.converged
    close([solution.values["x"][2:, 0], slopes], [[1, 6], [1, 6]])


@pytest.mark.parametrize("derivative", [jg.Implicit(), jg.Implicit("gauss_newton"), jg.Unrolled(2)])
def test_a_failed_member_that_the_loss_leaves_out_adds_nothing(derivative):
    def total(w, counted):
        def member(z):
            factor = jg.Factor(lambda v, z, w: v - w * z, [x[0]], z, shared=(w,))
            return jg.solve(jg.Graph([factor]), {"x": jnp.zeros(1)}, lm(derivative=derivative))

        found = jax.vmap(member)(jnp.array([1.0, jnp.nan]))
        return jnp.where(found.converged | counted, found.values["x"][:, 0] + found.cost, 0.0).sum()

    slope = jax.jit(jax.grad(total))
    close(slope(2.0, False), 1)
    assert isinstance(derivative, jg.Unrolled) or np.isnan(slope(2.0, True))


@pytest.fixture
def small_heap():
    """The check for leaks collects garbage after each trace, over all that earlier tests left."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.mark.usefixtures("small_heap")
def test_a_healthy_solve_under_jaxs_checks():
    with (
        jax.enable_x64(False),
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.check_tracer_leaks(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        eager = square(LENGTHS)
        assert np.isnan(eager.cost_history).sum() == 100 - int(eager.iterations)
        slope, traced = jax.jit(
            jax.grad(lambda z: ((s := square(z)).values["pose"][2].x, s), has_aux=True)
        )(LENGTHS)
        assert np.isfinite(slope).all()
        close(traced.cost, eager.cost, atol=1e-6)


@pytest.mark.parametrize(
    "solver",
    [lm("xla", derivative=jg.Unrolled(2)), jg.Dogleg(linear_solver=jg.ConjugateGradient())],
)
def test_other_solvers_and_covariances_trace_under_strict_promotion(solver):
    def run(z):
        graph = jg.Graph([jg.between(x[:39], x[1:40], z, loss=jg.Huber()), jg.prior(x[0], 0.0)])
        values = jg.solve(graph, {"x": jnp.zeros(40)}, solver).values
        spread = jg.marginalize(graph, values, [x[3]]).covariance().sum()
        return spread + jg.covariance(graph, values, x).sum() + jg.log_evidence(graph, values)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(jax.grad(run), jnp.ones(39)).shape == (39,)


def test_max_bytes_counts_the_batch():
    solver = jg.LevenbergMarquardt(linear_solver=jg.SparseCholesky("xla", max_bytes=20_000))

    def costs(*shape):
        return jax.eval_shape(
            jnp.vectorize(lambda z: square(z, solver).cost, signature="(n)->()"),
            np.ones((*shape, 4)),
        )

    assert costs(20).shape == (20,)
    with pytest.raises(jg.FactorTooLargeError, match="batch of 400"):
        costs(20, 20)


def test_replace_does_not_alias_the_callers_data():
    data, mask = np.array([1.0]), np.array([True])
    graph = jg.Graph([jg.prior(x[[0]], [0.0]).replace(data=(data,), mask=mask)])
    data[0], mask[0] = 5.0, False
    close(graph.cost({"x": [0.0]}), 0.5)


def test_a_list_of_layers_as_shared_is_explained():
    factor = jg.Factor(lambda v, layers: v, [x[0]], shared=[np.eye(2), np.eye(2)])
    with pytest.raises(TypeError, match=r"shared=\(layers,\)"):
        jg.Graph([factor]).cost({"x": [0.0]})


def test_optaxs_lbfgs_recipe():
    target, optimizer = jg.SO3.exp([0.9, -1.2, 0.5]), jg.on_manifold(optax.lbfgs())

    def loss(turn):
        return jnp.sum((turn.as_matrix() - target.as_matrix()) ** 2 * jnp.arange(1.0, 4.0))

    @jax.jit
    def step(turn, state):
        value, grad = optax.value_and_grad_from_state(loss)(turn, state=state)
        updates, state = optimizer.update(grad, state, turn, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(turn, updates), state

    turn, state = jg.SO3.identity(), optimizer.init(jg.SO3.identity())
    for _ in range(15):
        turn, state = step(turn, state)
    close(turn.local(target), 0, atol=1e-6)
