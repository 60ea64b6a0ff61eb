"""Initial values, diagnosis and trajectory error."""

import jax
import numpy as np
import pytest
from helpers import close, lm, ring, sample

import jaxlie_graph as jg

pose, point = jg.Var("pose"), jg.Var("point")


@pytest.mark.parametrize(
    ("group", "method"),
    [
        (jg.SE2, "chordal"),
        (jg.SE3, "chordal"),
        (jg.SO3, "chordal"),
        (jg.Sim3, "chordal"),
        (jg.SE2, "tree"),
        (jg.SE2, "odometry"),
    ],
)
def test_exact_measurements_give_the_truth_in_every_component(group, method):
    """Three components: one with a fixed pose, one with a prior, one with neither; and a spare."""
    i, j, _, _ = ring(group)
    i, j = (np.concatenate([k, k + 12, k + 24]) for k in (i, j))
    truth, junk = sample(group, 37), sample(group, 37, seed=1)
    factors = [
        jg.between(pose[i], pose[j], truth[i].between(truth[j])),
        jg.prior(pose[17], truth[17]),
    ]
    start = junk.at[[5, 24]].set(truth[[5, 24]])
    found = jg.initialize(jg.Graph(factors, [pose[5]]), {"pose": start}, method)["pose"]
    close(found[:36].as_matrix(), truth[:36].as_matrix(), atol=1e-8)
    close(found[36].as_matrix(), junk[36].as_matrix())
    np.testing.assert_array_equal(found[5].parameters(), start[5].parameters())


@pytest.mark.parametrize("method", ["chordal", "incremental"])
def test_landmarks_and_position_priors_under_jit_and_vmap(method):
    i, j, _, _ = ring(jg.SE2)
    seer, seen = np.arange(12), np.arange(12) % 3

    def start(truth, points):
        factors = [
            jg.between(pose[i], pose[j], truth[i].between(truth[j])),
            jg.position_prior(pose[[2, 8]], truth[[2, 8]].translation()),
            jg.pose_point(pose[3], point[3], truth[3].apply_inverse(points[3])),
            jg.bearing(pose[seer], point[seen], truth.bearing_to(points[seen])),
        ]
        blank = {"pose": jg.SE2.identity(12), "point": np.zeros((4, 2))}
        return jg.initialize(jg.Graph(factors), blank, method, solver=lm())

    truth, points = sample(jg.SE2, (2, 12)), 5 * np.random.default_rng(0).normal(size=(2, 4, 2))
    found = jax.jit(jax.vmap(start))(truth, points)
    close(found["pose"].as_matrix(), truth.as_matrix(), atol=1e-4)
    close(found["point"], points, atol=1e-3)


def test_triangulation():
    problem, truth = jg.simulate.bundle_adjustment(points=40)
    found = jg.initialize(problem.graph, truth | {"point": np.zeros((40, 3))})
    close(found["point"], truth["point"], atol=0.1)


def test_diagnosis():
    x = jg.Var("x")
    edges = jg.between(x[[0, 1, 0, 3]], x[[1, 2, 2, 4]], [1, 2, 0, 3])
    graph, values = jg.Graph([edges], [x[0]]), {"x": np.zeros(6)}
    found = jg.diagnose(graph, values, largest=2)
    assert [c["x"].tolist() for c in found.components] == [[0, 1, 2], [3, 4]]
    assert (found.unanchored, found.untouched["x"].tolist()) == ([1], [5])
    assert [(e.row, e.squared_error) for e in found.largest] == [(3, 9), (1, 4)]
    assert "x[30, 40]" in found.report({"x": 10 * np.arange(6)})
    assert jg.diagnose(jg.Graph([edges], [x[[0, 3]]]), values).chi_squared_per_dof == 14
    broken = jg.diagnose(graph, {"x": np.array([0, np.nan, 0, 0, 0, 0])})
    assert [e.row for e in broken.non_finite] == [0, 1]


def test_anchoring():
    edges = jg.between(pose[[0, 3, 5]], pose[[1, 2, 4]], jg.SE2.identity(3))
    graph = jg.Graph([edges, jg.prior(pose[5], jg.SE2.identity())], [pose[1]])
    assert jg.anchor(graph, {"pose": jg.SE2.identity(7)}).fixed[0].index.tolist() == [1, 2]


@pytest.mark.parametrize("alignment", [None, "se", "sim"])
def test_trajectory_errors_match_evo(alignment):
    evo, paths = pytest.importorskip("evo.core.metrics"), pytest.importorskip("evo.core.trajectory")
    truth = sample(jg.SE3, 30, spread=0.3).cumulative_compose()
    estimate = (
        sample(jg.Sim3, 1, 1) @ jg.Sim3.from_se3(truth @ sample(jg.SE3, 30, 2, 0.05))
    ).as_se3()
    theirs = [paths.PosePath3D(poses_se3=list(np.array(x.as_matrix()))) for x in (truth, estimate)]
    if alignment:
        theirs[1].align(theirs[0], correct_scale=alignment == "sim")
    ours = (
        jg.metrics.absolute_error(estimate, truth, alignment),
        jg.metrics.relative_error(estimate, truth, alignment, delta=3),
    )
    for k, relation in enumerate(
        [evo.PoseRelation.translation_part, evo.PoseRelation.rotation_angle_rad]
    ):
        metrics = evo.APE(relation), evo.RPE(relation, 3, evo.Unit.frames, all_pairs=True)
        for metric, error in zip(metrics, ours, strict=True):
            metric.process_data(theirs)
            close(error[k], metric.error)
            close(
                [error.translation_rmse, error.rotation_rmse][k],
                metric.get_statistic(evo.StatisticsType.rmse),
            )


def test_association():
    rows, matches = jg.metrics.associate([0.0, 1.004, 5.0, 1.998], [2.0, 0.001, 1.0])
    assert (rows.tolist(), matches.tolist()) == ([0, 1, 3], [1, 2, 0])
