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
