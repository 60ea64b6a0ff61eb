"""Distances between solids, and keeping them."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BACKENDS, close, differences, lm, sample
from scipy.optimize import lsq_linear
from scipy.spatial import ConvexHull
from trees import arm

import jaxlie_graph as jg
from jaxlie_graph.kinematics import Boxes, Capsules, Clearance, HalfSpaces, Robot, Spheres

RNG = np.random.default_rng(0)
HALF, SIZES = np.array([0.0, 0.0, 0.5]), np.array([1.0, 1.4, 0.6])
BODY = Robot([-1], jg.SE3.identity(1), [0, 0, 1], "fixed").replace(
    shapes=[Spheres([0, 0, 0], 0.1, "link0"), Capsules(-HALF, HALF, 0.2, "link0")]
)
OBSTACLES = [
    Spheres([0, 0, 0], 0.3),
    Capsules(-HALF, HALF, 0.05),
    Boxes(jg.SE3.identity(), SIZES),
    HalfSpaces([0, 0, 2], [5, 5, 0]),
]
FREE = Clearance(BODY, OBSTACLES, floating_base=True)
CORNERS = np.stack(np.meshgrid(*[[-0.5, 0.5]] * 3), -1).reshape(8, 3) * SIZES


def at(pose, step):
    return FREE.distances(jnp.zeros(0, step.dtype), pose.retract(step))


def apart(ends, corner, edges):
    """From a segment to corner + edges × [0, 1]ⁿ, as bounded least squares."""
    columns = np.c_[ends[1] - ends[0], -np.reshape(edges, (-1, 3)).T]
    return np.linalg.norm(lsq_linear(columns, corner - ends[0], (0, 1), "bvls", 1e-14).fun)


def expected(ends, radius):
    # The depth of an overlap is that of the origin in the Minkowski difference.
    depth = ConvexHull((CORNERS[:, None] - ends).reshape(-1, 3)).equations[:, 3].max()
    to_box = depth if depth < 0 else apart(ends, -SIZES / 2, np.diag(SIZES))
    rounded = [apart(ends, 0, []) - 0.3, apart(ends, -HALF, 2 * HALF) - 0.05]
    return np.array([*rounded, to_box, ends[:, 2].min()]) - radius


def awkward_poses():
    """Parallel, nearly so, crossing, touching, and at the very centre."""
    places = np.stack(np.meshgrid([0, 0.5, 0.7], [0, 0.7, 1.0], [0, 0.3, 1.0]), -1).reshape(
        -1, 1, 3
    )
    turns = jg.SO3.exp(
        [[0, 0, 0], [1e-9, 0, 0], [0, 1e-5, 0], [np.pi / 2, 0, 0], [0, np.pi / 2, 0]]
    )
    return jg.SE3.from_rotation_and_translation(turns, places).reshape(-1)


POSES = jg.concatenate([sample(jg.SE3, 150, spread=0.7), awkward_poses()])


@pytest.mark.slow_for("f4")
@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-8), ("f4", 2e-5)])
def test_distances_are_exact_and_their_slopes_are_finite(dtype, tolerance):
    slopes, found = jax.jit(
        jax.vmap(jax.jacrev(lambda *x: (at(*x),) * 2, 1, has_aux=True), (0, None))
    )(POSES.astype(dtype), np.zeros(6, dtype))
    ends = np.asarray(POSES[:, None].apply(np.array([0 * HALF, 0 * HALF, -HALF, HALF])))
    close(found, [np.r_[expected(x[:2], 0.1), expected(x[2:], 0.2)] for x in ends], atol=tolerance)
    assert found.dtype == dtype and np.linalg.norm(slopes[..., :3], axis=-1).max() <= 1 + 1e-4
    assert np.abs(slopes[..., 3:]).max() < 1.5


@pytest.mark.slow
def test_first_and_second_derivatives_match_differences():
    def slopes(step):
        return jax.vmap(jax.jacfwd(at, 1), (0, None))(POSES[:40], step)

    zero, values = np.zeros(6), jax.jit(jax.vmap(at, (0, None)))
    along = jax.jit(lambda step: jax.jvp(slopes, (step,), (np.arange(6.0),)))
    first, second = along(zero)
    close(first, differences(lambda step: values(POSES[:40], step), zero), atol=1e-7)
    close(second, differences(lambda h: along(h * np.arange(6.0))[0], 0.0), atol=1e-5, rtol=1e-5)


def test_which_pairs_are_checked():
    robot, ball = arm(), Spheres([[1, 0, 0], [2, 0, 0]], 0.1)
    own = {("hand", "base"), ("hand", "upper_arm"), ("base", "forearm")}
    assert set(Clearance(robot).pairs) == own
    others = Clearance(robot, ball, ignore=[("forearm", 0), ("base", "hand")]).pairs
    to_ball = {(link, (0, k)) for link in ("hand", "upper_arm") for k in (0, 1)}
    assert set(others) == to_ball | own - {("hand", "base")}
    floating = Clearance(robot, ball, self_collision=False, floating_base=True)
    assert ("base", (0, 1)) in floating.pairs and len(floating) == 8
    ends = Spheres(np.zeros((2, 3)), 0.1, ["base", "hand"])
    assert Clearance(robot.replace(shapes=ends)).pairs == [("base", "hand")]
    assert robot.replace(meshed_links=["hand", "elbow"]).replace(shapes=ends).meshed_links == (
        "elbow",
    )
    folded = np.array([0, 0, 0, 3.1, 0, 0, 0])
    gaps = dict(zip(Clearance(robot).pairs, Clearance(robot).distances(folded), strict=True))
    kept = Clearance(robot, ball).without_contacts(folded).pairs
    assert own & set(kept) == {pair for pair in own if gaps[pair] > 0} != own


@pytest.mark.parametrize("backend", [BACKENDS[0], pytest.param("xla", marks=pytest.mark.slow)])
def test_a_slider_stops_at_the_margin_and_follows_the_obstacle(backend):
    shapes = Capsules(-HALF, HALF, 0.1, "link0")
    robot, q = Robot([-1], jg.SE3.identity(1), [1, 0, 0], "prismatic", shapes=shapes), jg.Var("q")

    def stops(x):
        wall = Clearance(robot, Boxes(jg.SE3.from_translation(jnp.stack([x, 0, 0])), SIZES))
        parts = [
            jg.prior(q[:2], np.full((2, 1), 1.6)),
            wall.inequality(q[0], 0.05),
            wall.factor(q[1], 0.05),
        ]
        return jg.solve(jg.Graph(parts), {"q": np.zeros((2, 1))}, lm(backend)).values["q"][:, 0]

    found, slope = jax.jit(lambda x: jax.jvp(stops, (x,), (1.0,)))(2.0)
    close(found, [1.35, (1.35 + 1.6) / 2], atol=1e-7)
    close(slope, [1.0, 0.5], atol=1e-7)


def test_a_floating_body_rests_on_a_floor_after_pickling():
    q, base = jg.Var("q"), jg.Var("base")
    robot = Robot([-1], jg.SE3.identity(1), [0, 0, 1], shapes=BODY.shapes[0])
    floor = Clearance(robot, OBSTACLES[3], floating_base=True)
    sinks = jg.prior(base[0], jg.SE3.from_translation([1, 2, -3]))
    stored = pickle.dumps(jg.Graph([sinks, floor.inequality(q[0], base=base[0])], [q]))
    assert b"kinematics._" not in stored
    found = jg.solve(pickle.loads(stored), {"q": [[0.0]], "base": jg.SE3.identity(1)}, lm())
    close(found.values["base"].translation(), [[1, 2, 0.1]], atol=1e-7)


def test_bad_shapes():
    with pytest.raises(ValueError, match="must not be negative"):
        Spheres([0, 0, 0], -1.0)
    with pytest.raises(ValueError, match="one of each argument, or n"):
        Capsules(np.zeros((2, 3)), np.zeros((3, 3)), 1.0)
    with pytest.raises(ValueError, match="must not be zero"):
        HalfSpaces([0, 0, 0], [0, 0, 0])
    with pytest.raises(ValueError, match="no shapes"):
        Clearance(arm().replace(shapes=()), OBSTACLES)
    with pytest.raises(ValueError, match="obstacles are in the world"):
        Clearance(arm(), BODY.shapes)
    with pytest.raises(TypeError, match="floating_base=True"):
        Clearance(arm()).distances(np.zeros(7), jg.SE3.identity())
    with pytest.raises(ValueError, match="no pairs"):
        Clearance(arm(), self_collision=False).factor(jg.Var("q")[0], 0.1)
