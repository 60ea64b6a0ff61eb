"""Factors on links, and the joints' limits."""

import functools
import pickle

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np
import pytest
from helpers import BACKENDS, close, lm, sample
from scipy.linalg import logm
from trees import arm, matrices, random_robot

import jaxlie_graph as jg
from jaxlie_graph import kinematics

ROBOT, LINKS, RNG = random_robot(8), ["link7", "link3"], np.random.default_rng(0)
q, base, t = jg.Var("q"), jg.Var("base"), np.arange(3)
VALUES = {"q": RNG.normal(size=(3, len(ROBOT.joints))), "base": sample(jg.SE23, 3, 1)}
TOOLS, TARGETS, VECTORS = (
    sample(jg.SE3, 2, 2),
    sample(jg.SE3, (3, 2), 3),
    RNG.normal(size=(4, 2, 3)),
)


def unit(x):
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def factors(**options):
    on = ROBOT, q[t], LINKS
    return [
        kinematics.pose_factor(*on, TARGETS, offset=TOOLS, **options),
        kinematics.position_factor(*on, VECTORS[:3], point=VECTORS[3], **options),
        kinematics.direction_factor(*on, VECTORS[:3], axis=VECTORS[3], **options),
    ]


@pytest.mark.parametrize("floats", [False, True])
def test_errors_closed_forms_and_pickles(floats):
    weights = RNG.uniform(0.5, 2, (3, 2)) if floats else None
    stored = pickle.dumps(jg.Graph(factors(base=base[t] if floats else None, weights=weights)))
    assert b"kinematics._" not in stored
    poses = np.array([matrices(ROBOT, row)[[7, 3]] for row in VALUES["q"]])
    poses = np.asarray(VALUES["base"].pose().as_matrix())[:, None] @ poses if floats else poses
    misses = np.linalg.inv(TARGETS.as_matrix()) @ poses @ np.asarray(TOOLS.as_matrix())
    expected = [
        jg.SE3.vee(np.array([[logm(m).real for m in row] for row in misses])),
        (poses[..., :3, :3] @ VECTORS[3, ..., None])[..., 0] + poses[..., :3, 3] - VECTORS[:3],
        (poses[..., :3, :3] @ unit(VECTORS[3])[..., None])[..., 0] - unit(VECTORS[:3]),
    ]
    graph = pickle.loads(stored)
    for found, error in zip(graph.errors(VALUES), expected, strict=True):
        close(found, (error * weights[..., None] if floats else error).reshape(3, -1))
    assert jg.check_jacobians(graph, VALUES)


@pytest.mark.parametrize("backend", BACKENDS)
def test_hidden_markers_a_loss_and_a_jaxlie_base_in_float32(backend):
    robot, rng = arm(), np.random.default_rng(0)
    links, points = [*robot.links, *robot.links], rng.normal(0, 0.1, (18, 3))
    true_q, true_base = rng.uniform(-0.5, 0.5, (3, 7)), sample(jg.SE3, 3, spread=0.2)
    seen = np.array((true_base[:, None] @ robot.pose(true_q, links)).apply(points))
    seen[1, 4] = np.nan
    weights = np.isfinite(seen[..., 0])
    fit = kinematics.position_factor(
        robot, q[t], links, seen, base=base[t], point=points, weights=weights, loss=jg.Huber(0.1)
    )
    start = {"q": np.zeros((3, 7), "f4"), "base": jaxlie.SE3(jg.SE3.identity(3, "f4").parameters())}
    solution = jg.solve(jg.Graph([fit]), start, lm(backend, initial_damping=1e-2)).check()
    assert isinstance(solution.values["base"], jaxlie.SE3) and solution.cost.dtype == np.float32
    close(solution.values["q"], true_q, atol=1e-4)


def test_limits_of_position_and_speed_and_the_gradient_over_them():
    robot = kinematics.Robot([-1, 0], jg.SE3.identity(2), [1, 0, 0], lower=-9, upper=[9, 1.5])

    def last(speed):
        hurried = robot.replace(max_speed=jnp.stack([speed, np.inf]))
        limits = kinematics.speed_limits(hurried, q[t[:-1]], q[t[1:]], [0.1, 0.3])
        parts = [jg.prior(q[t], np.full((3, 2), 5.0)), limits, kinematics.joint_limits(robot, q[t])]
        return jg.solve(jg.Graph(parts, [q[0]]), {"q": np.zeros((3, 2))}, lm()).values["q"][2]

    found, slope = jax.jit(lambda speed: jax.jvp(last, (speed,), (1.0,)))(2.0)
    close(found, [0.8, 1.5], atol=1e-7)
    close(slope, [0.4, 0.0], atol=1e-7)


def test_the_builder_takes_them():
    robot, graph = arm(), jg.FactorGraph()
    target = robot.pose(np.full(7, 0.5), "tool0")
    graph.set_state(0, np.full(7, 0.4))
    graph.add_prior(0, np.full(7, 0.4), noise=jg.Noise.sigma(1e3))
    graph.add(functools.partial(kinematics.pose_factor, robot), [0], "tool0", target)
    graph.update()
    graph.add(functools.partial(kinematics.joint_limits, robot), [0])
    graph.optimize()
    assert robot.pose(graph.state(0), "tool0").is_close(target, 1e-5)


def test_bad_factors():
    with pytest.raises(ValueError, match=r"each of 2 links.*\(3,\)"):
        kinematics.pose_factor(ROBOT, q[t], LINKS, TARGETS[:, 0])
    with pytest.raises(ValueError, match="has 2 rows"):
        kinematics.pose_factor(ROBOT, q[:2], "link1", TARGETS[:, 0])
    with pytest.raises(TypeError, match="target must be an SE3"):
        kinematics.pose_factor(ROBOT, q[t], "link1", VECTORS[0])
    with pytest.raises(ValueError, match="direction must not be zero"):
        kinematics.direction_factor(ROBOT, q[t], "link1", [0, 0, 0])
    with pytest.raises(ValueError, match="weights must broadcast"):
        kinematics.position_factor(ROBOT, q[t], LINKS, VECTORS[:3], weights=np.ones(5))
    with pytest.raises(ValueError, match="dt must be positive"):
        kinematics.speed_limits(ROBOT, q[0], q[1], 0.0)
    with pytest.raises(TypeError, match="base must be an SE3 or an SE23, got SO3"):
        jg.Graph(factors(base=base[t])).cost(VALUES | {"base": sample(jg.SO3, 3)})


@pytest.mark.parametrize("jacobians", ["autodiff", "analytic"])
def test_a_joint_that_cannot_move_what_is_measured_stays(jacobians):
    robot, start = arm(), np.array([[0.1, 0.6, 0.1, 1.2, 0.1, 0.9, 0.3]], "f4")
    there = robot.pose(start[0] + 1e-3, "tool0")
    parts = [
        kinematics.position_factor(robot, q[0], "tool0", there.translation()),
        kinematics.direction_factor(robot, q[0], "tool0", there.rotation().apply([0, 0, 1])),
    ]
    found = jg.solve(jg.Graph(parts), {"q": start}, lm(jacobians=jacobians)).check().values["q"]
    assert found[0, 6] == start[0, 6] and np.abs(found - start).max() < 0.02
