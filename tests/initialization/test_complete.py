"""Nodes with no value are placed from their measurements, and never in a trap."""

import jax
import numpy as np
import pytest
from helpers import close, compilations, ring, sample

import jaxlie_graph as jg
from jaxlie_graph.initialization import complete, solve_from_best_guess

pose, point = jg.Var("pose"), jg.Var("point")
PINHOLE = jg.Pinhole(500.0, 480.0, 320.0, 240.0)
SENSORS = ["pose_point", "bearing", "range_factor", "bearing_range"]


def matrices(poses):
    return np.asarray(poses.as_matrix(), float)


def in_frames(frames, points):
    d = points.shape[1]
    return np.einsum("nji,nj->ni", frames[:, :d, :d], points - frames[:, :d, d])


def reading(sensor, local):
    """What a sensor reads of points in its own frame."""
    distance = np.linalg.norm(local, axis=1, keepdims=True)
    bearing = np.arctan2(local[:, 1:], local[:, :1]) if local.shape[1] == 2 else local / distance
    readings = [local, bearing, distance, np.hstack([bearing, distance])]
    return readings[SENSORS.index(sensor)]


def observations(sensor, poses, points, i, j, offset=None, target=point):
    frames = matrices(poses)[i] if offset is None else matrices(poses)[i] @ matrices(offset)
    measured = reading(sensor, in_frames(frames, points[j]))
    return getattr(jg, sensor)(pose[i], target[j], measured, offset=offset)


def world(group, seed=0):
    points = 5 * np.random.default_rng(seed).normal(size=(8, group.space_dim))
    return sample(group, 8, seed, 2.0), points


def flags(poses, points):
    return {"pose": np.isin(np.arange(8), poses), "point": np.isin(np.arange(8), points)}


ALL = np.arange(8)
EVERY_PAIR = np.divmod(np.arange(64), 8)


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize("group", [jg.SE2, jg.SE3])
class TestEverySensor:
    def test_points_from_known_poses(self, group, sensor):
        poses, points = world(group)
        graph = jg.Graph([observations(sensor, poses, points, *EVERY_PAIR, sample(group, 8, 3)[0])])
        found = complete(graph, {"pose": poses, "point": 0 * points}, flags(ALL, []))
        close(found["point"], points, atol=1e-7)
        np.testing.assert_array_equal(found["pose"].parameters(), poses.parameters())

    def test_poses_from_known_points(self, group, sensor):
        for seed in range(3):
            poses, points = world(group, seed)
            graph = jg.Graph([observations(sensor, poses, points, *EVERY_PAIR)])
            found = complete(graph, {"pose": group.identity(8), "point": points}, flags([], ALL))
            d = group.space_dim
            told = np.s_[:, :d, d] if sensor == "range_factor" else np.s_[:]
            close(matrices(found["pose"])[told], matrices(poses)[told], atol=1e-5)

    @pytest.mark.parametrize("unknown", ["point", "seen pose", "observer"])
    def test_a_single_observation_is_met_and_is_not_singular(self, group, sensor, unknown):
        """Everything starts at the origin, which for a bearing or a range is the singularity."""
        d, i, j = group.space_dim, np.array([0]), np.array([1])
        measured = reading(sensor, np.array([[-3.0, 2.0, 1.0][:d]]))
        target = pose if unknown == "seen pose" else point
        graph = jg.Graph([getattr(jg, sensor)(pose[i], target[j], measured)])
        known = flags([], [1]) if unknown == "observer" else flags([0], [])
        found = complete(graph, {"pose": group.identity(8), "point": np.zeros((8, d))}, known)
        frames = matrices(found["pose"])
        seen = frames[j, :d, d] if target is pose else np.asarray(found["point"])[j]
        assert np.linalg.norm(in_frames(frames[i], seen)) > 0.5
        close(reading(sensor, in_frames(frames[i], seen)), measured, atol=1e-7)


@pytest.mark.parametrize("group", [jg.SE2, jg.SE3, jg.SO3, jg.Sim3])
def test_chains_start_from_known_fixed_and_prior_rows(group):
    i, j, _, _ = ring(group)
    i, j = (np.concatenate([k, k + 12, k + 24, k + 36]) for k in (i, j))
    truth, junk, offset = sample(group, 49), sample(group, 49, seed=1), sample(group, 49, 2)[0]
    factors = [
        jg.between(pose[i], pose[j], truth[i].between(truth[j])),
        jg.prior(pose[17], truth[17] @ offset, offset=offset),
    ]
    start = junk.at[[5, 30, 36]].set(truth[[5, 30, 36]])
    found = complete(jg.Graph(factors, [pose[5]]), {"pose": start}, {"pose": np.arange(49) == 30})
    close(matrices(found["pose"])[:48], matrices(truth)[:48], atol=1e-8)
    kept = [5, 30, 48]
    np.testing.assert_array_equal(found["pose"][kept].parameters(), start[kept].parameters())


def test_vectors_and_products():
    x, pair = jg.Var("x"), jg.Var("pair")
    factors = [
        jg.prior(x[1], 3.0),
        jg.between(x[[0, 1, 0]], x[[1, 2, 2]], [1.0, 2.0, np.nan], mask=[True, True, False]),
        jg.prior(pair[0], (jg.SO2.exp([0.3]), np.array([1.0, 2.0]))),
    ]
    blank = {"x": np.zeros(3), "pair": (jg.SO2.identity(1), np.zeros((1, 2)))}
    found = complete(jg.Graph(factors), blank, {"x": np.zeros(3, bool), "pair": [False]})
    close(found["x"], [2, 3, 5])
    close(found["pair"][1], [[1, 2]])
    with pytest.raises(ValueError, match=r"known\['x'\] must have shape \(3,\)"):
        complete(jg.Graph(factors), blank, {"x": [False]})


@pytest.mark.parametrize("group", [jg.SE2, jg.SE3])
def test_a_loose_chain_is_laid_onto_its_position_priors_and_then_places_its_landmarks(group):
    (poses, points), d, antenna = world(group), group.space_dim, sample(group, 8, 3)[0]
    fixes = (matrices(poses) @ matrices(antenna))[[0, 3, 7], :d, d]
    factors = [
        jg.between(pose[:7], pose[1:8], poses[:7].between(poses[1:])),
        jg.position_prior(pose[[0, 3, 7]], fixes, offset=antenna),
        observations("bearing", poses, points, *EVERY_PAIR),
    ]
    blank = {"pose": group.identity(8), "point": 0 * points}
    found = complete(jg.Graph(factors), blank, flags([], []))
    close(matrices(found["pose"]), matrices(poses), atol=1e-6)
    close(found["point"], points, atol=1e-5)


def test_poses_and_points_place_each_other_with_no_odometry():
    poses, points = world(jg.SE2)
    i = np.repeat(ALL[:6], 3)
    graph = jg.Graph([observations("bearing_range", poses, points, i, i + np.tile([0, 1, 2], 6))])
    start = {"pose": poses[np.zeros(8, int)], "point": 0 * points}
    close(complete(graph, start, flags([], []))["point"], points, atol=1e-6)


@pytest.mark.parametrize("form", ["given", "in the camera"])
def test_cameras_are_resected_and_then_triangulate(form):
    rng = np.random.default_rng(0)
    points, turns = rng.uniform(-2, 2, (12, 3)), sample(jg.SO3, 8, spread=2.0)
    poses = jg.SE3.from_rotation_and_translation(turns, turns @ np.array([0.0, 0.0, -8.0]))
    i, j = np.divmod(np.arange(96), 12)
    local = in_frames(matrices(poses)[i], points[j])
    pixels = local[:, :2] / local[:, 2:] * PINHOLE[:2] + PINHOLE[2:]
    blank, given = jg.SE3.identity(8), PINHOLE if form == "given" else None
    blank = blank if given else jg.Camera(blank, jg.Pinhole(*(np.full(8, x) for x in PINHOLE)))
    graph = jg.Graph([jg.reprojection(pose[i], point[j], pixels, intrinsics=given)])
    known = {"pose": np.zeros(8, bool), "point": np.arange(12) < 6}
    found = complete(graph, {"pose": blank, "point": points * known["point"][:, None]}, known)
    close(found["point"], points, atol=1e-5)
    close(matrices(found["pose"] if given else found["pose"].pose), matrices(poses), atol=1e-5)


def test_two_ranges_leave_the_line_of_their_sensors_and_a_range_joins_a_bearing():
    poses = jg.SE2.from_xy_theta(np.array([0.0, 6.0]), 0.0, 0.0)
    factors = [
        jg.range_factor(pose[[0, 1, 0]], point[[0, 0, 1]], [5.0, 5.0, 2.0]),
        jg.bearing(pose[0], point[1], np.pi),
    ]
    values = {"pose": poses, "point": np.zeros((2, 2))}
    found = complete(jg.Graph(factors), values, {"point": [False, False]})["point"]
    close(np.abs(found[0]), [3, 4])
    close(found[1], [-2, 0])


@pytest.mark.parametrize("sensor", SENSORS[1:])
def test_odometry_that_stands_still_does_not_put_a_pose_on_its_sensor(sensor):
    measured = reading(sensor, np.array([[0.0, 2.0]] * 2))
    factors = [
        jg.between(pose[:2], pose[1:3], jg.SE2.identity(2)),
        getattr(jg, sensor)(pose[:2], pose[1:3], measured),
    ]
    graph = jg.Graph(factors, [pose[0]])
    found = complete(graph, {"pose": jg.SE2.identity(3)}, {"pose": np.zeros(3, bool)})["pose"]
    assert np.linalg.norm(np.diff(matrices(found)[:, :2, 2], axis=0), axis=1).min() > 1e-3


RAYS = {  # the sensors' x and y, and their bearings
    "one": ([2.0, 0.0], [1.0, 0.0], [0.4]),
    "from one place": ([2.0, 2.0], [1.0, 1.0], [0.4, 0.42]),
    "opposed, from one place": ([2.0, 2.0], [1.0, 1.0], [0.0, np.pi]),
    "diverging": ([0.0, 0.0], [0.0, 1.0], [-0.01, 0.01]),
    "along the path": ([0.0, 30.0], [0.0, 0.0], [0.0, 0.0]),
    "through the other sensor": ([0.0, 3.0], [0.0, 0.0], [0.0, 0.3]),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("how", ["complete", "initialize"])
@pytest.mark.parametrize("case", RAYS)
def test_a_landmark_of_open_depth_goes_ahead_of_its_sensors(case, how, dtype):
    x, y, bearings = map(np.array, RAYS[case])
    i, sensors = np.arange(len(bearings)), np.column_stack([x, y])
    graph = jg.Graph([jg.bearing(pose[i], point[0 * i], bearings)], [pose])
    poses = jg.SE2(np.column_stack([[1, 1], [0, 0], x, y]).astype(dtype))
    values = {"pose": poses, "point": sensors[:1].astype(dtype)}
    if how == "complete":
        found = complete(graph, values, {"point": [False]})["point"]
    else:
        found = jax.jit(jg.initialize)(graph, values)["point"]
    assert found.dtype == dtype
    gaps = np.asarray(found) - sensors[i]
    assert np.linalg.norm(gaps, axis=1).min() > 0.5
    errors = np.abs(np.angle((gaps @ [1, 1j]) * np.exp(-1j * bearings)))
    assert errors.min() < 1e-5 if case.startswith("opposed") else errors.max() < 0.31


def test_a_growing_graph_compiles_nothing():
    def grown(n):
        steps = jg.SE2(np.tile([1.0, 0.0, 1.0, 0.0], (n - 1, 1)))
        factors = [
            jg.between(pose[: n - 1], pose[1:n], steps),
            jg.bearing_range(pose[:n], point[:n], np.tile([np.pi / 2, 2.0], (n, 1))),
        ]
        known = np.arange(n) < n // 2
        x = np.arange(n) * known
        values = {"pose": jg.SE2(np.column_stack([1 + 0 * x, 0 * x, x, 0 * x]))}
        values["point"] = np.column_stack([x, 2.0 * known])
        found = complete(jg.Graph(factors), values, {"pose": known, "point": known})
        close(np.asarray(found["point"])[-1], [n - 1, 2])

    grown(4)
    with compilations() as seen:
        for n in (5, 17, 300, 3000):
            grown(n)
    assert not seen


@pytest.mark.parametrize(
    "bearing",
    [
        -0.7,
        1.2,
        2.5,
        0.4,
    ],
)
def test_a_file_whose_landmark_has_one_bearing_and_no_vertex(bearing, tmp_path):
    (path := tmp_path / "ray.g2o").write_text(
        "VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 0.4 0 0.2\nVERTEX_SE2 2 1 -0.8 -0.4\n"
        "EDGE_SE2 0 1 1 0 0 400 0 0 400 0 2500\nEDGE_SE2 1 2 1 0 0 400 0 0 400 0 2500\n"
        f"EDGE_BEARING_SE2_XY 2 9 {bearing} 40000\n"
    )
    problem = jg.read(path)
    assert jg.solve(problem.graph, problem.values).cost < 1e-10


@pytest.mark.slow
def test_the_default_start_is_never_worse_than_the_given_one():
    """Bearings only, with good poses, and ten landmarks that are seen once."""
    for seed in range(3):
        (problem, truth), rng = jg.simulate.city(60, seed=seed), np.random.default_rng(seed)
        j = np.r_[np.repeat(np.arange(10), 5), np.arange(10, 20)]
        i, points = np.arange(60), rng.uniform(-5, 15, (20, 2))
        measured = reading("bearing", in_frames(matrices(truth["pose"]), points[j]))
        measured += 0.01 * rng.normal(size=measured.shape)
        rays = jg.bearing(pose[i], point[j], measured, noise=jg.Noise.sigma(0.01))
        graph = jg.Graph([*problem.graph.factors, rays], [pose[0]])
        values = complete(graph, truth | {"point": 0 * points}, {"point": np.zeros(20, bool)})
        best, _ = solve_from_best_guess(graph, values)
        assert best.cost <= jg.solve(graph, values).cost
        start = jg.initialize(graph, values)
        gaps = start["point"][j] - start["pose"].translation()
        assert np.linalg.norm(gaps[50:], axis=1).min() > 0.5
