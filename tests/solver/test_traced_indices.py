"""Indices that are traced give what the same concrete ones do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BACKENDS, close, lm, sample

import jaxlie_graph as jg

x, pose, point = jg.Var("x"), jg.Var("pose"), jg.Var("point")


def test_members_with_their_own_edges_have_their_own_answers_and_gradients():
    rng, n, truth = np.random.default_rng(0), 6, sample(jg.SE2, 6)
    i = np.array([[*range(n - 1), *rng.integers(2, size=2)] for _ in range(3)])
    j = np.array([[*range(1, n), *rng.integers(3, n, size=2)] for _ in range(3)])
    measured = truth[i].between(truth[j]).retract(0.1 * rng.normal(size=(*i.shape, 3)))

    def last(shift, i, j, z, solver=None):
        edges = jg.between(pose[i], pose[j], z.retract(shift))
        solution = jg.solve(jg.Graph([edges], [pose[0]]), {"pose": truth}, solver)
        return solution.values["pose"][n - 1].x, solution

    shifts = np.zeros((*i.shape, 3))
    (_, batch), slopes = jax.jit(jax.vmap(jax.value_and_grad(last, has_aux=True)))(
        shifts, i, j, measured
    )
    assert batch.backend == "dense"
    for k in range(3):
        direction = rng.normal(size=shifts[k].shape)
        ahead, behind = (
            last(h * direction, i[k], j[k], measured[k], lm(tolerance=0))[0] for h in (1e-5, -1e-5)
        )
        close(np.sum(slopes[k] * direction), (ahead - behind) / 2e-5, atol=1e-4)
        alone = last(shifts[k], i[k], j[k], measured[k])[1]
        close(batch.values["pose"][k].parameters(), alone.values["pose"].parameters())


@pytest.mark.slow_for("xla")
@pytest.mark.parametrize("backend", BACKENDS)
def test_one_free_variable_a_row_keeps_the_sparse_plan(backend):
    n, rng, solver = 50, np.random.default_rng(0), lm(backend)
    values, readings = {"x": np.zeros(n), "point": rng.normal(size=4)}, rng.normal(size=8)

    def answers(i, j):
        seen = jg.Factor(lambda a, p, z: p - a - z, [x[i], point[j]], readings)
        chain = jg.between(x[: n - 1], x[1:n], np.ones(n - 1))
        graph = jg.Graph([chain, seen], [point, x[7]])
        solution = jg.solve(graph, values, solver)
        return solution, jg.covariance(
            graph, solution.values, x, linear_solver=solver.linear_solver
        )

    i, j = np.array([3, 7, 7, 49, 20, 20, 0, 11]), rng.integers(4, size=8)
    traced, (concrete, marginals) = jax.jit(answers), answers(i, j)
    assert traced(i, j)[0].backend == backend
    close(traced(i, j)[0].values["x"], concrete.values["x"])
    close(traced(i, j)[1], marginals)


def test_an_index_out_of_range_is_no_convergence_unless_it_is_masked():
    @jax.jit
    def solve(i, mask):
        return jg.solve(
            jg.Graph([jg.prior(x[i], [1.0, 2.0], mask=mask)]), {"x": jnp.zeros(2)}, lm()
        )

    for bad in (2, -1, 2**32):
        assert solve(np.array([0, bad]), np.array([True, True])).status is jg.Status.NON_FINITE
        close(solve(np.array([0, bad]), np.array([True, False])).values["x"], [1, 0])


def chain(i, n, solver=None):
    graph = jg.Graph([jg.between(x[i], x[i + 1], np.ones(n - 1))], [x[0]])
    return jg.solve(graph, {"x": jnp.zeros(n)}, solver)


def test_a_large_unknown_pattern_goes_to_conjugate_gradients():
    solution = jax.jit(chain, static_argnums=1)(np.arange(1099), 1100)
    assert (solution.backend, bool(solution.converged)) == ("cg", True)
    close(solution.values["x"], np.arange(1100), atol=1e-6)


def test_what_needs_concrete_indices_says_so():
    with pytest.raises(ValueError, match="traced index here joins two free variables"):
        jax.jit(chain, static_argnums=1)(np.arange(3), 4, lm("xla"))
    with pytest.raises(TypeError, match="fixed must be concrete"):
        jax.jit(lambda k: jg.Graph([], [x[k]]))(0)


def test_a_graph_that_leaves_jit_has_ordinary_indices():
    graph = jax.jit(lambda i: jg.Graph([jg.prior(x[i[0]], 1.0), jg.prior(x[i[1]], 2.0)]))(
        np.array([2, 0])
    )
    assert graph.factors[0].select([1]).variables[0].index.tolist() == [0]
    close(jg.solve(graph, {"x": np.zeros(3)}).values["x"], [2, 0, 1])
