"""Far points, and points with little parallax, under `FactorGraph.update`."""

import jax
import numpy as np
import pytest
from drives import BASELINE, FIRST_POINT, FOCAL, LENS, RIG, SIGMA, STRIDE, pose_at, stereo_pixels
from helpers import close
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import jaxlie_graph as jg

FRAMES, COUNT = 10, 30
IDS = FIRST_POINT + np.arange(COUNT)
POSITIONS = STRIDE * np.arange(FRAMES)[:, None] * [0.0, 0.0, 1.0]


def far_drive(seed):
    rng = np.random.default_rng(seed)
    points = np.r_[rng.uniform([-8, -3, 12], [8, 3, 40], (COUNT - 1, 3)), [[30.0, -20.0, 1000.0]]]
    return points, np.array([stereo_pixels(rng, points, position) for position in POSITIONS])


def stereo_errors(poses, rays, inverse_depths, pixels):
    """Of points (x/z, y/z, 1)/inverse depth, from poses as rotation vectors and positions."""
    turns = Rotation.from_rotvec(poses[:, :3]).as_matrix()
    scaled = np.c_[rays, np.ones(COUNT)] - inverse_depths[:, None] * poses[:, None, 3:]
    x, y, z = np.moveaxis(scaled @ turns, 2, 0)
    return (
        FOCAL * np.stack([x, y, x - BASELINE * inverse_depths], 2) / z[..., None] - pixels
    ) / SIGMA


def least_cost(points, pixels, least_inverse_depth):
    def errors(x):
        poses, (rays, inverse) = np.r_[np.zeros(6), x[:54]].reshape(-1, 6), np.split(x[54:], [60])
        return stereo_errors(poses, rays.reshape(-1, 2), inverse, pixels).ravel()

    poses, rays = np.c_[0 * POSITIONS, POSITIONS][1:], points[:, :2] / points[:, 2:]
    start = np.r_[poses.ravel(), rays.ravel(), 1 / points[:, 2]]
    lower = np.r_[np.full(len(start) - COUNT, -np.inf), np.full(COUNT, least_inverse_depth)]
    free = least_squares(errors, start, method="lm", x_scale="jac", ftol=1e-12)
    if (free.x >= lower).all():
        return free.cost
    return least_squares(errors, start, bounds=(lower, np.inf), x_scale="jac", ftol=1e-12).cost


def cost_of(graph, pixels):
    poses = np.asarray(graph.state(np.arange(FRAMES)).parameters(), float)
    poses = np.c_[Rotation.from_quat(poses[:, :4], scalar_first=True).as_rotvec(), poses[:, 4:]]
    points = graph.state(IDS)
    points = np.asarray(points.point() if isinstance(points, jg.InverseDepth) else points, float)
    errors = stereo_errors(poses, points[:, :2] / points[:, 2:], 1 / points[:, 2], pixels)
    return 0.5 * np.sum(errors**2)


def updated(pixels, **options):
    graph, held = jg.FactorGraph(), []
    for k, seen in enumerate(pixels):
        graph.set_state(k, pose_at(POSITIONS[k]))
        graph.fix(0)
        graph.add_stereo(np.c_[np.full(COUNT, k), IDS], seen, **RIG, **options)
        result = graph.update()
        held.append(result.points_without_depth)
        assert result.batch is None
        if not options:
            assert np.asarray(graph.state(IDS))[:, 2].min() > POSITIONS[k, 2]
    return graph, held


@pytest.mark.slow
@pytest.mark.parametrize("is_double", [True, False])
def test_a_point_at_a_kilometre_stays_ahead_at_the_least_cost(is_double):
    at_infinity = []
    for seed in range(20):
        points, pixels = far_drive(seed)
        with jax.enable_x64(is_double):
            graph, held = updated(pixels)
            found = cost_of(graph, pixels)
        close(found, least_cost(points, pixels, 0.0), atol=5e-3 if is_double else 0.3)
        at_infinity += held
    assert set(at_infinity) == {(), (IDS[-1],)}


def test_without_the_kernel_too(tree):
    points, pixels = far_drive(0)
    pixels[:, -1, 2] += 1.0  # a disparity below zero
    graph, held = updated(pixels)
    assert held[-1] == (IDS[-1],)
    close(cost_of(graph, pixels), least_cost(points, pixels, 0.0), atol=2e-2)


def test_an_inverse_depth_passes_through_infinity():
    points, pixels = far_drive(0)
    pixels[:, -1, 2] += 1.0
    graph, held = updated(pixels, inverse_depth=True)
    assert graph.state(IDS[-1]).inverse_depth < 0 and not any(held)
    close(cost_of(graph, pixels), least_cost(points, pixels, -np.inf), atol=1e-6)


def test_a_point_comes_back_from_infinity():
    points, pixels = far_drive(1)
    points[-1] /= 5
    rng = np.random.default_rng(0)
    pixels[:, -1] = [stereo_pixels(rng, points[-1:], position)[0] for position in POSITIONS]
    pixels[0, -1, 2] += 4.0
    graph, held = updated(pixels)
    assert held[0] == (IDS[-1],) and not held[-1]
    close(cost_of(graph, pixels), least_cost(points, pixels, 0.0), atol=1e-6)


def one_camera(path, seed=0, is_known=True, **options):
    """A camera with one lens, and the last result."""
    rng, graph = np.random.default_rng(seed), jg.FactorGraph()
    points = rng.uniform([-8, -3, 12], [8, 3, 40], (COUNT, 3))
    for k, position in enumerate(path):
        if k and not is_known:
            moved = pose_at(rng.normal(position - path[k - 1], 1e-3))
            graph.add_between([k - 1, k], moved, noise=jg.Noise.sigma(1e-3))
        else:
            graph.set_state(k, pose_at(position))
            graph.fix(k)
        pixels, noise = stereo_pixels(rng, points, position)[:, :2], jg.Noise.sigma(SIGMA)
        ids = np.c_[np.full(COUNT, k), IDS]
        graph.add_reprojection(ids, pixels, intrinsics=LENS, noise=noise, **options)
        if k:
            result = graph.update()
            assert result.converged
    return graph, points, result


STILL = np.zeros((4, 3))
THEN_MOVING = np.r_[STILL, np.arange(1, 9)[:, None] * [0.4, 0.0, 0.3]]


@pytest.mark.parametrize("inverse_depth", [False, True])
def test_a_camera_that_stands_still_says_that_it_sees_no_depth(inverse_depth):
    graph, points, result = one_camera(STILL, inverse_depth=inverse_depth)
    assert result.points_without_depth == tuple(IDS)
    found = np.asarray(graph.state(IDS).point() if inverse_depth else graph.state(IDS))
    assert (found[:, 2] > 0).all()
    close(found[:, :2] / found[:, 2:], points[:, :2] / points[:, 2:], atol=2e-3)
    with pytest.raises(jg.UnderconstrainedError):
        graph.covariance(IDS[0])


@pytest.mark.parametrize("inverse_depth", [False, True])
@pytest.mark.parametrize("is_known", [True, False])
def test_it_finds_the_depths_once_it_moves(is_known, inverse_depth):
    for seed in range(5):
        graph, points, result = one_camera(THEN_MOVING, seed, is_known, inverse_depth=inverse_depth)
        assert not result.points_without_depth
        found = graph.state(IDS).point() if inverse_depth else graph.state(IDS)
        np.testing.assert_allclose(found[:, 2], points[:, 2], rtol=0.1)


def test_a_point_that_starts_behind_its_cameras_is_triangulated():
    graph, points, _ = one_camera(THEN_MOVING)
    graph.set_state(IDS, -points)
    graph.update()
    np.testing.assert_allclose(graph.state(IDS)[:, 2], points[:, 2], rtol=0.1)


def test_one_ray_alone_still_leaves_a_point_free():
    graph, _, _ = one_camera(THEN_MOVING)
    graph.add_reprojection([5, 77], [1.0, 2.0], intrinsics=LENS)
    with pytest.raises(jg.UnderconstrainedError, match="77"):
        graph.update()
