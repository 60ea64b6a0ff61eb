"""Poses and Jacobians of a tree."""

import pickle

import jax
import numpy as np
import pytest
from helpers import close, differences, lm, needs_kernel, sample
from trees import arm, matrices, random_robot

import jaxlie_graph as jg
from jaxlie_graph.kinematics import Robot
from jaxlie_graph.rows._jaxprs import equations

ROBOT = random_robot()
Q = np.random.default_rng(0).normal(size=(2, 3, len(ROBOT.joints)))


@pytest.mark.parametrize("robot", [ROBOT, random_robot(40, 1, mimics=False)], ids=repr)
def test_poses_and_jacobians_match_matrix_exponentials(robot):
    q = np.random.default_rng(1).normal(size=len(robot.joints))
    expected = matrices(robot, q)
    close(robot.poses(q).as_matrix(), expected, atol=1e-12)
    slopes = np.moveaxis(differences(lambda q: matrices(robot, q), q), -1, 1)
    twists = jg.SE3.vee(np.linalg.inv(expected)[:, None] @ slopes)
    close(robot.jacobian(q, robot.links), np.swapaxes(twists, 1, 2), atol=1e-7)


def test_some_links_of_a_batch_and_the_closed_form_against_autodiff():
    links, every = ["link9", "link1", "link9"], ROBOT.poses(Q)
    assert every.shape == (2, 3, 14)
    close(ROBOT.pose(Q, links).parameters(), every[..., [9, 1, 9]].parameters())
    here = ROBOT.pose(Q[1, 2], "link9")
    close(here.as_matrix(), matrices(ROBOT, Q[1, 2])[9])
    autodiff = jax.jit(jax.jacfwd(lambda q: here.local(ROBOT.pose(q, "link9"))))(Q[1, 2])
    close(ROBOT.jacobian(Q, "link9")[1, 2], autodiff, atol=1e-12)


def test_precision_follows_q_with_strict_promotion():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        both = jax.jit(lambda q: (ROBOT.poses(q).parameters(), ROBOT.jacobian(q, "link3")))
        single, double = both(Q.astype("f4")), both(Q)
    for low, high in zip(single, double, strict=True):
        assert low.dtype == np.float32
        close(low, high, atol=1e-5)


def test_tracing_does_not_grow_with_the_joints():
    def size(links):
        robot = Robot(np.arange(links) - 1, sample(jg.SE3, links), [0, 0, 1])
        trace = jax.make_jaxpr(lambda q: (robot.poses(q), robot.jacobian(q, robot.links[-1])))
        return len(list(equations(trace(np.zeros(links)))))

    assert size(300) == size(4)


def test_the_gradient_reaches_the_geometry():
    def height(robot):
        return robot.poses(Q[0, 0]).translation()[:, 2].sum()

    slopes = jax.jit(jax.grad(height))(ROBOT)
    expected = differences(
        lambda a: matrices(ROBOT.replace(axes=a), Q[0, 0])[:, 2, 3].sum(), ROBOT.axes
    )
    close(slopes.axes, expected, atol=1e-7)


@needs_kernel
def test_origins_are_calibrated_on_the_tape():
    robot = arm()
    q = np.random.default_rng(0).uniform(robot.lower, robot.upper, (30, 7))
    truth = robot.replace(origins=robot.origins.retract(sample(jg.SE3, 9, spread=0.01).log()))

    def miss(origins, q, seen):
        return seen.local(robot.replace(origins=origins).pose(q, "tool0"))

    rows = jg.Factor(
        miss, [jg.Var("origins")[np.zeros(20, int)]], q[:20], truth.pose(q, "tool0")[:20]
    )
    solution = jg.solve(jg.Graph([rows]), {"origins": robot.origins[None]}, lm())
    assert "miss on the kernel" in solution.report()
    found = robot.replace(origins=solution.values["origins"][0])
    assert found.pose(q, "tool0").is_close(truth.pose(q, "tool0"), 1e-7).all()


def test_locking_joints_and_pickling():
    q = Q[0, 0]
    locked = pickle.loads(pickle.dumps(ROBOT.lock({"joint2": q[0], "joint5": q[2]})))
    assert locked.joints == (ROBOT.joints[1], *ROBOT.joints[3:]) and not locked.mimics
    close(locked.poses(np.delete(q, [0, 2])).as_matrix(), matrices(ROBOT, q))


def test_a_robot_with_no_joints():
    robot = Robot([-1, 0], origins := sample(jg.SE3, 2), [0, 0, 0], "fixed")
    assert robot.pose(np.zeros(0), "link1").is_close(origins[0] @ origins[1])
    assert robot.jacobian(np.zeros((5, 0)), "link1").shape == (5, 6, 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parents": [-1, 2, 1]}, "loop.*'link1', 'link2'"),
        ({"parents": [-1, 0, 3]}, "parents must be"),
        ({"kinds": "planar"}, "kinds must be"),
        ({"axes": np.eye(3) * [1, 0, 1]}, "'joint1' needs an axis"),
        ({"lower": [0, 2, 0], "upper": 1}, "'joint1' needs lower ≤ upper"),
        ({"upper": [1, 1]}, r"upper must have shape \(3,\)"),
        ({"links": ["a", "b", "a"]}, "2 links are called 'a'"),
        ({"mimics": {"joint0": ("joint7", 1, 0)}}, "no moving joint 'joint7'"),
        ({"mimics": {"joint0": ("joint1", 1, 0), "joint1": ("joint0", 1, 0)}}, "in a loop"),
        ({"origins": np.zeros((3, 7))}, "origins must be an SE3"),
        ({"shapes": jg.kinematics.Spheres([0, 0, 0], 1.0, "hand")}, "no link 'hand'"),
    ],
)
def test_bad_trees(change, message):
    sound = {"parents": [-1, 0, 1], "origins": jg.SE3.identity(3), "axes": [0, 0, 1]}
    with pytest.raises(ValueError, match=message):
        Robot(**sound | change)


def test_bad_calls():
    with pytest.raises(ValueError, match="no link 'tool'; it has 'tool0'"):
        arm().pose(np.zeros(7), "tool")
    with pytest.raises(ValueError, match=r"q must have shape \(\.\.\., 7\), got \(6,\)"):
        arm().poses(np.zeros(6))
    with pytest.raises(TypeError, match="not links"):
        arm().replace(links=())
    with pytest.raises(AttributeError, match="immutable"):
        arm().lower = 0


def test_the_precision_may_be_switched_after_a_first_call():
    robot = random_robot(9, 5)
    expected = robot.pose(q := np.ones(len(robot.joints)), "link2").as_matrix()
    with jax.enable_x64(False):
        found = jax.tree.map(lambda x: np.asarray(x, "f4"), robot).pose(q, "link2").as_matrix()
    close(found, expected, atol=1e-5)
