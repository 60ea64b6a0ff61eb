"""What a release stored still loads, and what is stored today names only public classes."""

import io
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import GROUPS, close
from samples import SAMPLES

import jaxlie_graph as jg

FIRST, SECOND = Path(__file__).with_name("a49a754"), Path(__file__).with_name("41dcded")


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        if module.startswith("jaxlie_graph"):
            assert "._" not in f"{module}.{name}"
        return super().find_class(module, name)


def again(value):
    return PublicOnly(io.BytesIO(pickle.dumps(value))).load()


@pytest.fixture(params=["as released", "stored again"])
def load(request):
    def load(name, release=FIRST):
        value = pickle.loads((release / f"{name}.pkl").read_bytes())
        return value if request.param == "as released" else again(value)

    return load


def text_of(problem):
    jg.write(stream := io.StringIO(), problem)
    return stream.getvalue()


def test_groups(load):
    elements = load("groups")
    assert list(map(type, elements.values())) == GROUPS[:6]  # SE23 came later
    for element in elements.values():
        close(element.log(), 0.1 * np.arange(1, element.tangent_dim + 1))


def test_a_solve(load):
    graph, values, solver, solution = load("solve")
    close(graph.cost(solution.values), solution.cost)
    close(jg.solve(graph, values, solver).cost, solution.cost, atol=1e-6 * float(solution.cost))
    assert solution.converged
    assert "native" in solution.report()
    # The same structure as a graph made today, so that compiled code is shared.
    assert jax.tree.structure(graph) == jax.tree.structure(again(graph))


def test_cameras(load):
    problem, cost = load("cameras")
    close(problem.graph.cost(problem.values), cost)


def test_a_problem_writes_its_file(load):
    assert text_of(load("problem")) == (FIRST / "problem.g2o").read_text()


def test_a_builder(load):
    nodes = load("builder")
    assert nodes.is_fixed(10)
    assert nodes.optimize().is_usable
    state = nodes.state(20)
    close(state.translation() if isinstance(state, jg.SE2) else state, [2, 2], atol=1e-6)


def test_results_and_sources(load):
    stored = load("results")
    verdict = stored["verdict"]
    close(verdict.graph.cost(verdict.solution.values), verdict.solution.cost)
    assert "between row" in stored["diagnosis"].report()
    assert stored["check"]
    assert stored["error"].free["x"].tolist() == [0, 1]
    close(stored["angles"].roll, 0.1)
    assert stored["task"].func is jg.initialize
    for text, problem in stored["files"].values():
        assert text_of(problem) == text_of(jg.read(io.StringIO(text)))


def test_an_inertial_graph(load):
    densities, motion, graph, values, cost = load("inertial", SECOND)
    assert (type(densities), type(motion)) == (jg.imu.Densities, jg.imu.Motion)
    np.testing.assert_allclose(graph.cost(values), cost, rtol=1e-9)


def test_bounds(load):
    graph, values, stored = load("bounds", SECOND)
    for solution in (stored, jg.solve(graph, values)):
        close(jax.tree.leaves(solution.values)[0].ravel(), [3, 0], atol=1e-6)
        close(solution.multipliers[0].ravel(), [0, -4], atol=1e-5)
        assert "violation" in solution.report()


def test_a_belief(load):
    close(load("belief", SECOND).covariance(), [[0.02, 0, 0], [0, 0.03, 0.01], [0, 0.01, 0.02]])


def test_a_window_takes_another_step(load):
    x = jg.Var("x")
    smoother = jg.FixedLagSmoother(
        lambda i, j, move: [jg.between(x[i], x[j], move, noise=jg.Noise.sigma(0.1))],
        lambda state, move: {"x": state["x"] @ move},
        2,
    )
    _, state = smoother.step(load("window", SECOND), jg.SE2.from_xy_theta(1.0, 0.0, 0.0))
    close(state["x"].translation(), [5, 0], atol=1e-6)


def test_a_builder_with_marginalised_nodes_and_a_waiting_edge(load):
    nodes = load("online", SECOND)
    nodes.update()
    close(nodes.state(6).translation()[0], 6, atol=1e-6)


def test_a_colmap_model(load):
    stored, cost = load("colmap", SECOND)
    for problem in (stored, jg.read(SECOND / "colmap")):
        np.testing.assert_allclose(problem.graph.cost(problem.values), cost, rtol=1e-9)


@pytest.mark.parametrize("name", SAMPLES)
def test_a_problem_of_any_format_keeps_its_file(name):
    problem = jg.read(io.StringIO(SAMPLES[name]))
    assert text_of(again(problem)) == text_of(problem)


def test_a_users_own_functions_are_stored_by_reference():
    factor = again(jg.Factor(np.negative, [jg.Var("x")[0]], loss=jg.Loss(np.minimum, 2.0)))
    assert (factor.residual, factor.loss.function) == (np.negative, np.minimum)
