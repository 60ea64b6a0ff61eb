"""Public flags, methods and fields that the tests of their topics do not reach."""

import json

import numpy as np
import pytest
from helpers import close
from samples import SAMPLES
from scipy.spatial.transform import Rotation

import jaxlie_graph as jg
from jaxlie_graph.cli import main

TRIANGLE = "".join(
    f"EDGE_SE2 {i} {j} {x} 0 0 1 0 0 1 0 1\n" for i, j, x in ((0, 1, 1), (1, 2, 1), (0, 2, 2.3))
)


@pytest.fixture
def run(capsys, tmp_path):
    def run(command, text, flags=""):
        (tmp_path / "in").write_text(text)
        code = main([command, str(tmp_path / "in"), "--json", *flags.split()])
        out, err = capsys.readouterr()
        return json.loads(out) if code < 2 else err

    return run


def test_each_method_is_the_one_that_runs(run):
    """Where some direction is free, only damping makes a step."""
    for method in ("lm", "dogleg", "gn"):
        close(run("solve", TRIANGLE, f"--method {method} --init file")["cost"], 0.015)
    loose = "VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 3 1 0\nEDGE_SE2 0 1 1 0 0 1 1 0 1 0 0\n"
    ends = [run("solve", loose, f"--method {x} --init file")["status"] for x in ("lm", "gn")]
    assert ends == ["converged", "singular"]


def test_flags_of_reading(run):
    vertices = "VERTEX2 0 0 0 0\nVERTEX2 1 1 0 0.5\nEDGE2 0 1 1 0 0 1 0 4 8 1 16\n"
    costs = [run("info", vertices, f"--edge2-order {x}")["cost"] for x in ("toro", "g2o")]
    assert costs[0] != costs[1]
    same = vertices.replace("VERTEX2", "VERTEX_SE2").replace("EDGE2", "EDGE_SE2")
    close(costs[1], run("info", same)["cost"])
    merged, apart = (
        run("info", TRIANGLE + "EQUIV 1 2\n", f"--equiv {x}") for x in ("merge", "ignore")
    )
    assert (merged["variables"], apart["variables"]) == ({"pose": 2}, {"pose": 3})
    assert "over the limit of 1;" in run("info", SAMPLES["small.bal"], "--max-count 1")


def test_the_builders_inequality_and_its_result():
    graph = jg.FactorGraph()
    graph.add_prior(0, np.array([3.0, 4.0]))
    graph.add_inequality(lambda v, radius: v @ v - radius**2, [0], 1.0)
    result = graph.optimize()
    close(graph.state(0), [0.6, 0.8], atol=1e-6)
    assert result.total_time > 0 and result.successful_steps > 0 <= result.unsuccessful_steps


def test_the_threshold_of_an_update_decides_what_is_linearised_again():
    def work(threshold):
        graph, step = jg.FactorGraph(), jg.SE2.from_xy_theta(1.0, 0.0, 0.0)
        graph.add_prior(0, jg.SE2.identity())
        graph.add_between(np.c_[0:300, 1:301], step.broadcast_to(300))
        graph.update()
        graph.add_between([0, 300], jg.SE2.from_xy_theta(300.01, 0.0, 0.0))
        return graph.update(threshold=threshold).linearized_factors

    assert work(1.0) < 10 < 200 < work(1e-4)


def test_rotations_by_other_names():
    angles = np.array([0.3, -0.4, 1.1])
    theirs = Rotation.from_euler("xyz", angles)
    turn = jg.SO3.from_rpy_radians(*angles)
    close(turn.as_quaternion_wxyz(), theirs.as_quat(scalar_first=True))
    close(jg.SO3.from_y_radians(0.3).as_matrix(), Rotation.from_euler("y", 0.3).as_matrix())
    close(jg.RxSO3.from_rotation_and_scale(turn, 2.0).as_matrix(), 2 * theirs.as_matrix())
    close(jg.SO2.from_degrees(90) @ [1, 0], [0, 1])


def test_simulated_graphs_and_their_picture():
    problem, truth = jg.simulate.sphere(rings=3, per_ring=10)
    assert len(truth["pose"]) == 30 and len(problem.graph.factors[0]) == 29 + 20
    exact, _ = jg.simulate.pose_graph(truth["pose"], [[0, 5]], 1e-9)
    assert exact.values["pose"].is_close(truth["pose"], 1e-6).all()
    errors = np.asarray(problem.graph.squared_errors(truth)[0])
    close(jg.diagnose(problem.graph, truth).chi_squared, errors.sum())
    figure = jg.plot.before_and_after(
        problem.graph, problem.values, truth, titles="ab", legend=False
    )
    assert [(ax.get_title(), ax.get_legend()) for ax in figure.axes] == [("a", None), ("b", None)]


def test_the_base_class_is_no_solver():
    with pytest.raises(TypeError, match=r"such as jg\.LevenbergMarquardt"):
        jg.solve(jg.Graph([]), {}, jg.Solver())
