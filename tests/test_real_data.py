"""The public data sets, against their published costs, an independent referee and GTSAM."""

import json

import jax
import numpy as np
import pytest
from helpers import ROOT, close, lm, run_python

import jaxlie_graph as jg
from jaxlie_graph.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.optimized]
pose = jg.Var("pose")
REFEREE = ROOT.parent / "shared" / "referee.py"

FIVE = {
    "intel.g2o": 22.502117,
    "M3500.g2o": 68.957439,
    "city10000.g2o": 255.99373,
    "sphere2500.g2o": 675.70096,
    "parking-garage.g2o": 0.6341924,
}
BEST = FIVE | {
    "CSAIL.g2o": 20.275442,
    "MIT.g2o": 20.603474,
    "smallGrid3D.g2o": 517.92533,
    "torus3D.g2o": 12117.637,
    "victoria_park.txt": 3092.0611,
}


@pytest.fixture
def solve(data, capsys):
    def solve(name, *flags):
        assert main(["solve", str(data(name)), "--json", *map(str, flags)]) == 0
        return json.loads(capsys.readouterr().out)

    return solve


@pytest.mark.parametrize("backend", ["native", "xla"])
@pytest.mark.parametrize("name", FIVE)
def test_from_the_files_start_as_the_referee_scores_it(name, backend, solve, data, tmp_path):
    report = solve(name, "--init", "file", "--linear-solver", backend, "-o", tmp_path / "out.g2o")
    assert report["backend"] == backend
    assert report["cost"] == pytest.approx(FIVE[name], rel=1e-4)
    if not REFEREE.exists():
        pytest.skip("the referee is absent")
    scored = run_python(REFEREE, data(name), tmp_path / "out.g2o").stdout
    assert float(scored) == pytest.approx(FIVE[name], rel=1e-4)


@pytest.mark.parametrize("name", BEST)
def test_the_default_command_reaches_the_best_cost(name, solve):
    assert solve(name)["cost"] == pytest.approx(BEST[name], rel=1e-4)


@pytest.mark.parametrize("name", ["cubicle.g2o", "w100.graph", "sphere2500-euler.txt"])
def test_the_other_problems_solve(name, solve):
    report = solve(name)
    assert report["cost"] < report["initial_cost"] / 10


def test_ladybug(solve):
    report = solve("ladybug-49.bal")
    assert report["initial_cost"] == pytest.approx(850912.461, rel=1e-8)
    assert report["cost"] == pytest.approx(13344.32, rel=1e-3)


@pytest.mark.parametrize("name", ["freiburg1_xyz.tum", "kitti_00.kitti", "V102.euroc.csv"])
def test_trajectories_as_evo_reads_them(name, data):
    files = pytest.importorskip("evo.tools.file_interface")
    reader = {"tum": files.read_tum_trajectory_file, "kitti": files.read_kitti_poses_file}
    theirs = reader.get(name.split(".")[-1], files.read_euroc_csv_trajectory)(data(name))
    close(jg.read(data(name)).values["pose"].as_matrix(), theirs.poses_se3, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "start", "end"),
    [
        ("intel.g2o", 551.735731, 45.0046958),
        ("M3500.g2o", 2566667.66, 137.912951),
        ("smallGrid3D.g2o", 115957.998, 458.153791),
        ("sphere2500.g2o", 2547810.85, 727.149247),
        ("parking-garage.g2o", 16720.0192, 1.23868394),
    ],
)
def test_g2os_own_error(name, start, end, solve):
    report = solve(name, "--error", "g2o", "--init", "file")
    assert [2 * report["initial_cost"], 2 * report["cost"]] == pytest.approx([start, end], rel=1e-4)


def test_olson_with_a_thousand_false_closures(solve):
    report = solve("olson3500-outliers.g2o", "--robust")
    assert [edge["row"] for edge in report["rejected"]] == list(range(5598, 6598))
    assert report["cost"] == pytest.approx(73.03943, rel=1e-2)


def test_robust_keeps_the_observations_that_close_loops_after_long_drift(solve):
    report = solve("victoria_park.txt", "--robust")
    assert len(report["rejected"]) < 0.01 * report["factors"]["pose_point"]


@pytest.mark.parametrize("name", ["intel.g2o", "sphere2500.g2o"])
class TestIntelAndSphere:
    def test_robust_rejects_next_to_nothing(self, name, solve):
        report = solve(name, "--robust")
        assert len(report["rejected"]) < 0.01 * report["factors"]["between"]

    def test_closed_forms_on_every_edge(self, name, data):
        problem = jg.read(data(name))
        assert jg.check_jacobians(problem.graph, problem.values, tolerance=1e-11)
        cost = jg.solve(problem.graph, problem.values, lm(jacobians="analytic")).cost
        assert cost == pytest.approx(BEST[name], rel=1e-4)

    @pytest.mark.parametrize("backend", ["native", "xla"])
    def test_float32(self, name, backend, data):
        with jax.enable_x64(False):
            problem = jg.read(data(name))
            solution = jg.solve(problem.graph, problem.values, lm(backend))
            assert solution.converged
        assert solution.cost.dtype == np.float32
        assert float(solution.cost) == pytest.approx(BEST[name], rel=1e-3)


@pytest.mark.parametrize("name", ["intel.g2o", "smallGrid3D.g2o"])
def test_marginals_agree_with_gtsam(name, data, tmp_path):
    gtsam, problem = pytest.importorskip("gtsam"), jg.read(data(name))
    values = jg.solve(problem.graph, problem.values, lm(tolerance=1e-12)).values
    jg.write(tmp_path / "solved.g2o", problem, values)
    spatial = isinstance(values["pose"], jg.SE3)
    graph, solved = gtsam.readG2o(str(tmp_path / "solved.g2o"), spatial)
    held = gtsam.noiseModel.Isotropic.Sigma(6 if spatial else 3, 1e-7)
    if spatial:
        graph.add(gtsam.PriorFactorPose3(0, solved.atPose3(0), held))
    else:
        graph.add(gtsam.PriorFactorPose2(0, solved.atPose2(0), held))
    theirs, order = gtsam.Marginals(graph, solved), [3, 4, 5, 0, 1, 2] if spatial else [0, 1, 2]
    for k, ours in list(enumerate(np.asarray(jg.covariance(problem.graph, values, pose))))[1:]:
        expected = theirs.marginalCovariance(k)[np.ix_(order, order)]
        assert np.linalg.norm(ours - expected) < 1e-5 * np.linalg.norm(expected)


def test_gradient_on_intel(data):
    problem = jg.read(data("intel.g2o"))
    (edges,) = problem.graph.factors
    direction = np.random.default_rng(0).normal(size=(len(edges), 3))

    def outputs(t):
        moved = edges.replace(data=(edges.data[0].retract(t * direction),), loss=jg.Cauchy(0.5))
        solution = jg.solve(jg.Graph([moved], [pose[0]]), problem.values, lm(tolerance=1e-15))
        return jax.numpy.append(solution.values["pose"][1000].translation(), solution.cost)

    plain, step = jax.jit(outputs), 1e-4
    expected = (8 * (plain(step) - plain(-step)) - plain(2 * step) + plain(-2 * step)) / (12 * step)
    np.testing.assert_allclose(jax.jit(jax.jacrev(outputs))(0.0), expected, rtol=1e-5)
