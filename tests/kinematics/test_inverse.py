"""Inverse kinematics."""

import jax
import numpy as np
import pytest
from helpers import ROOT, close, differences, lm, sample
from scipy.optimize import least_squares
from trees import arm

import jaxlie_graph as jg
from jaxlie_graph.kinematics import Robot

ARM = arm()
Q = np.random.default_rng(0).uniform(ARM.lower, ARM.upper, (4, 25, 7))
PLANAR = Robot(
    [-1, 0, 1], jg.SE3.from_translation([[0, 0, 0], [1, 0, 0], [1, 0, 0]]), [0, 0, 1],
    ["continuous", "revolute", "fixed"], lower=[-np.inf, 0.3], upper=[np.inf, 2.5],
)  # fmt: skip


def test_a_batch_is_reached_within_the_limits_and_the_rest_say_so():
    targets = ARM.pose(Q, "tool0").at[0, 0].set(jg.SE3.from_translation([0, 0, 2.0]))
    targets = jg.SE3(targets.parameters().at[0, 1].set(np.nan).astype("f4"))
    found = ARM.inverse(targets, "tool0")
    assert found.q.dtype == np.float32 and np.all(np.abs(found.q) <= ARM.upper.astype("f4"))
    assert np.argwhere(~found.reached).tolist() == [[0, 0], [0, 1]]
    assert ARM.pose(found.q, "tool0").is_close(targets, 1e-4)[found.reached].all()
    close(found.position_error[0, 0], 2 - 1.28, atol=1e-3)


@pytest.mark.slow
def test_a_redundant_arm_moves_least():
    target = ARM.pose(Q[0, 0], "tool0")

    def follow(step):
        return (ARM.inverse(target.retract(step), "tool0", guess=Q[0, 0]).q,) * 2

    slopes, q = jax.jit(jax.jacrev(follow, has_aux=True))(np.zeros(6))
    close(q, Q[0, 0])
    close(slopes, np.linalg.pinv(ARM.jacobian(q, "tool0")), atol=1e-7)


@pytest.mark.slow
def test_derivatives_in_reach_out_of_it_and_on_a_limit():
    def angles(x):
        robot = PLANAR.replace(lower=x[:2], origins=PLANAR.origins.retract(x[2] * np.eye(3, 6, 0)))
        targets = np.array([[1.2, 0.5, 0], [3, 1, 0], [0.5, 1.2, 0.4]]) + x[3:]
        return robot.inverse(targets, "link2", solver=lm(tolerance=1e-15)).q

    x = np.array([-7, 0.3, 0.1, 0, 0, 0])
    both = jax.jit(lambda x: (angles(x), jax.jacfwd(angles)(x)))
    q, slopes = both(x)
    assert q[1, 1] == 0.3 and np.abs(q[:, 0]).max() <= np.pi
    close(slopes, differences(lambda x: both(x)[0], x, 1e-5), atol=1e-5)


@pytest.mark.slow
def test_out_of_reach_the_default_solver_gives_the_derivative_of_the_nearest_point():
    robot, rng = ARM.lock({ARM.joints[2]: 0.0}), np.random.default_rng(0)
    places, turns, motions = rng.normal(size=(3, 12, 3))
    places *= 2 / np.linalg.norm(places, axis=1, keepdims=True)

    def targets(t):
        return jg.SE3.from_rotation_and_translation(jg.SO3.exp(turns), places + t * motions)

    def follow(t):
        return robot.inverse(targets(t), "tool0").q

    q, slopes = jax.jit(lambda: jax.jvp(follow, (0.0,), (1.0,)))()
    error = jax.jit(lambda q, t, k: targets(t)[k].local(robot.pose(q, "tool0")))

    def nearest(t, k):
        limits, ends = (robot.lower, robot.upper), dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
        return least_squares(error, q[k], "3-point", limits, args=(t, k), **ends).x

    for k in range(len(q)):
        close(slopes[k], (nearest(1e-3, k) - nearest(-1e-3, k)) / 2e-3, atol=2e-3)


@pytest.mark.slow
def test_two_hands_with_the_legs_left_alone_on_xla():
    robot, hands = (
        jg.kinematics.read_urdf(ROOT / "examples/humanoid.urdf"),
        ["left_hand", "right_hand"],
    )
    truth, guess = np.random.default_rng(0).uniform(robot.lower, robot.upper, (2, 16))
    targets = robot.pose(truth, hands).translation()
    found = robot.inverse(
        targets, hands, guess=guess, starts=20, solver=lm("xla", initial_damping=0.1)
    )
    close(robot.pose(found.q, hands).translation(), targets, atol=1e-6)
    legs = np.array(["hip" in name or "knee" in name for name in robot.joints])
    assert found.reached and np.array_equal(found.q[legs], guess[legs])


def test_tolerances_weigh_position_against_angle():
    """The planar arm's tip cannot be at (1.2, 0.5) and also point along x."""
    target = jg.SE3.from_translation([1.2, 0.5, 0.0])
    found = PLANAR.inverse(target, "link2", position_tolerance=1e-3, angle_tolerance=3.0, starts=4)
    heading = PLANAR.pose(found.q, "link2").rotation().log()[2]
    assert found.reached and found.position_error < 1e-5
    close(found.angle_error, abs(heading))


def test_a_link_that_nothing_moves():
    found = ARM.inverse([[0, 0, 0], [0, 0, 1]], "base")
    assert found.reached.tolist() == [True, False] and found.q.shape == (2, 7)


def test_bad_calls():
    with pytest.raises(ValueError, match="a first start is a `guess`"):
        ARM.inverse(jg.SE3.identity(), "tool0", starts=Q[0])
    with pytest.raises(TypeError, match="got an element of SO3"):
        ARM.inverse(sample(jg.SO3, 2), "tool0")
    with pytest.raises(ValueError, match="2 links need targets"):
        ARM.inverse(sample(jg.SE3, 3), ["tool0", "elbow"])


@pytest.mark.slow
def test_a_good_guess_is_kept_and_nan_spoils_nothing_else():
    guesses = Q[0].copy()
    targets = np.array(ARM.pose(0.9 * guesses, "tool0").translation()) + 1e-3
    targets[0], guesses[1] = np.nan, np.nan

    def total(robot):
        found = robot.inverse(targets, "tool0", guess=0.9 * guesses)
        return found.q[1:].sum(), found

    slopes, found = jax.jit(jax.grad(total, has_aux=True))(ARM)
    assert found.reached.tolist() == [False] + [True] * 24 and np.isnan(found.position_error[0])
    assert np.abs(found.q - 0.9 * guesses)[2:].max() < 0.1
    assert np.isfinite(slopes.origins.parameters()).all() and np.isfinite(slopes.axes).all()
