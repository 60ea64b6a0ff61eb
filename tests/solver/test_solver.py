"""The loop: known answers, statuses, precision and compilation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import GROUPS, close, compilations, lm, needs_kernel, ring

import jaxlie_graph as jg

x, pose = jg.Var("x"), jg.Var("pose")


def scalar(residual, start, solver=None, **options):
    return jg.solve(
        jg.Graph([jg.Factor(residual, [x[0]], **options)]), {"x": jnp.array([start])}, solver
    )


def loop(group):
    i, j, measured, truth = ring(group)
    return jg.Graph([jg.between(pose[i], pose[j], measured)], [pose[0]]), {"pose": truth}


@pytest.mark.parametrize(
    "solver",
    [
        lm(),
        lm("xla"),
        lm(jacobians="analytic"),
        jg.GaussNewton(linear_solver=jg.DenseCholesky()),
        jg.Dogleg(linear_solver=jg.ConjugateGradient()),
    ],
)
def test_three_edges_along_x(solver):
    measured = jg.SE2.from_xy_theta([1, 1, 2.3], 0, 0)
    graph = jg.Graph([jg.between(pose[[0, 1, 0]], pose[[1, 2, 2]], measured)], [pose[0]])
    solution = jg.solve(graph, {"pose": jg.SE2.identity(3)}, solver)
    close(solution.values["pose"].x, [0, 1.1, 2.2])
    close([solution.initial_cost, solution.cost], [3.645, 0.015])
    close(solution.cost_history[np.array([0, solution.iterations])], [3.645, 0.015])
    assert solution.status is jg.Status.CONVERGED
    assert solution.backend in solution.report()


@pytest.mark.parametrize("group", GROUPS)
def test_every_group_reaches_scipys_optimum(group):
    graph, values = loop(group)
    solution = jg.solve(graph, values, lm(tolerance=1e-13))

    def errors(steps):
        moved = values["pose"].retract(
            np.vstack([np.zeros(group.tangent_dim), steps.reshape(11, -1)])
        )
        return np.ravel(graph.errors({"pose": moved})[0])

    theirs = scipy.optimize.least_squares(
        errors, np.zeros(11 * group.tangent_dim), ftol=1e-13, method="lm"
    )
    close(solution.cost, theirs.cost)
    np.testing.assert_array_equal(
        solution.values["pose"][0].parameters(), values["pose"][0].parameters()
    )


@pytest.mark.parametrize("method", [jg.LevenbergMarquardt, jg.Dogleg])
def test_an_uphill_step_is_rejected(method):
    solution = scalar(jnp.arctan, 3.0, method())
    assert solution.converged
    assert solution.rejected_steps >= 1
    assert solution.cost_history[1] == solution.cost_history[0]
    assert np.all(np.diff(solution.cost_history[: solution.iterations + 1]) <= 0)
    close(solution.values["x"], 0)


@pytest.mark.parametrize("method", [jg.LevenbergMarquardt, jg.Dogleg])
def test_rosenbrock(method):
    solution = scalar(lambda p: [10 * (p[1] - p[0] ** 2), 1 - p[0]], [-1.2, 1.0], method())
    assert solution.converged
    close(solution.values["x"], 1)


@pytest.mark.parametrize("c", [1e-12, 1.0, 1e12])
def test_the_scale_of_the_residual_does_not_matter(c):
    solution = scalar(lambda v, c: c * (v - 1), 0.0, shared=(c,))
    assert solution.converged
    close(solution.values["x"], 1, atol=1e-14)


def test_heavy_damping_is_not_mistaken_for_convergence():
    close(scalar(lambda v: v - 1, 0.0, jg.LevenbergMarquardt(initial_damping=1e9)).values["x"], 1)


def test_a_step_out_of_the_residuals_domain_is_rejected():
    solution = scalar(jnp.log, 20.0)
    assert solution.converged
    close(solution.values["x"], 1)


def test_statuses():
    assert scalar(lambda v: v, 1e200).status is jg.Status.NON_FINITE
    assert scalar(lambda v: v - jnp.nan, 0.0, loss=jg.Tukey()).status is jg.Status.NON_FINITE
    assert scalar(lambda v: jnp.sqrt(v) + 1, 0.0).status is jg.Status.NON_FINITE
    assert scalar(jnp.arctan, 3.0, lm(max_iterations=2)).status is jg.Status.MAX_ITERATIONS
    assert scalar(lambda v: v[0] - v[1], [1.0, 0.0], jg.GaussNewton()).status is jg.Status.SINGULAR
    backwards = scalar(lambda v: v, 1.0, lm(jacobians="analytic"), jacobian=lambda v: -1.0)
    assert backwards.status is jg.Status.STALLED
    assert not backwards.converged
    assert jg.solve(jg.Graph([]), {"x": np.ones(2)}).converged


def test_huber_location():
    graph = jg.Graph([jg.prior(x[[0] * 4], [0, 0, 0, 10], loss=jg.Huber(1.0))])
    solution = jg.solve(graph, {"x": [5.0]}, lm(tolerance=1e-14))
    close([solution.values["x"][0], solution.cost], [1 / 3, 9.3333333], atol=1e-7)


def test_nothing_fixed_and_spare_variables():
    start = {"pose": jg.SE2.from_xy_theta([0, 5, 7], 1, 0.3), "spare": np.array([np.nan, 1.0])}
    graph = jg.Graph([jg.between(pose[0], pose[1], jg.SE2.from_xy_theta(1, 0, 0.5))])
    solution = jg.solve(graph, start)
    assert solution.converged
    close(solution.cost, 0, atol=1e-20)
    np.testing.assert_array_equal(
        solution.values["pose"][2].parameters(), start["pose"][2].parameters()
    )
    np.testing.assert_array_equal(solution.values["spare"], start["spare"])


def test_everything_fixed():
    solution = jg.solve(jg.Graph([jg.prior(x[0], 1.0)], [x]), {"x": [3.0]})
    assert solution.converged
    assert solution.cost == 2


def test_float32_values_give_a_float32_solve():
    graph, values = loop(jg.SE3)
    single = jg.solve(graph, {"pose": values["pose"].astype(np.float32)})
    assert single.converged
    assert single.cost.dtype == single.values["pose"].dtype == np.float32
    np.testing.assert_allclose(
        single.cost, jg.solve(graph, values, lm(tolerance=1e-13)).cost, rtol=1e-4
    )


@needs_kernel
def test_under_jit_the_platform_picks_the_kernel():
    graph, values = loop(jg.SE2)
    solution = jax.jit(jg.solve)(graph, values)
    assert solution.backend == "native"
    close(solution.cost, jg.solve(graph, values).cost)
    close(jax.jit(lambda: jg.solve(graph, values, lm()).cost)(), solution.cost)


def test_progress_gives_the_same_solve():
    (graph, values), seen = loop(jg.SE2), []
    solution = jg.solve(graph, values, progress=lambda *step: seen.append(step))
    history = jg.solve(graph, values).cost_history
    assert seen == [(k, history[k]) for k in range(1, solution.iterations + 1)]


def test_new_measurements_compile_nothing_under_jit():
    compiled = jax.jit(jg.solve)
    for k in range(3):
        with compilations() as seen:
            found = compiled(jg.Graph([jg.prior(x[1], [k, 1.0])]), {"x": np.zeros((2, 2))}, lm())
        assert len(seen) == (k == 0)
        close(found.values["x"], [[0, 0], [k, 1]])


def test_a_new_closure_compiles_only_if_its_code_differs():
    def solve(target, power):
        target = np.array([target])
        return jg.solve(jg.Graph([jg.Factor(lambda v: v**power - target, [x[0]])]), {"x": [1.0]})

    solve(1.0, 3)
    with compilations() as seen:
        cube = solve(64.0, 3)
    assert not seen
    close([cube.values["x"], solve(64.0, 2).values["x"]], [[4], [8]])


@needs_kernel
def test_a_growing_graph_seldom_compiles():
    problem, truth = jg.simulate.city(1000)
    (factor,) = problem.graph.factors
    latest = np.maximum(*(v.index for v in factor.variables))
    with compilations() as seen:
        for n in range(100, 1001, 10):
            graph = jg.Graph([factor.select(latest < n)], [pose[0]])
            assert jg.solve(graph, {"pose": truth["pose"][:n]}).converged
    assert len(seen) <= 10


@needs_kernel
def test_jacobians_that_are_found_again_give_the_same_steps():
    problem, truth = jg.simulate.city(3000, seed=2)
    start = {"pose": truth["pose"].retract(np.random.default_rng(0).normal(size=(3000, 3)))}
    (ours,), solver = problem.graph.factors, jg.LevenbergMarquardt(max_iterations=25)
    theirs = jg.Factor(
        lambda *given: ours.residual(*given), ours.variables, *ours.data, noise=ours.noise
    )
    found, kept = (
        jg.solve(jg.Graph([factor], problem.graph.fixed), start, solver)
        for factor in (ours, theirs)
    )
    assert found.accepted_steps == kept.accepted_steps < kept.iterations
    np.testing.assert_allclose(found.cost_history, kept.cost_history, rtol=1e-6)
