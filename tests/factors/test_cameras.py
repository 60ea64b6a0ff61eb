"""Camera models and their factors, against pycolmap, GTSAM and differences."""

import contextlib
import pickle

import jax
import numpy as np
import pytest
from helpers import close, differences, sample

import jaxlie_graph as jg
from jaxlie_graph import factors

MODELS = {
    "SIMPLE_PINHOLE": jg.SimplePinhole(500.0, 320.0, 240.0),
    "PINHOLE": jg.Pinhole(500.0, 510.0, 320.0, 240.0),
    "SIMPLE_RADIAL": jg.SimpleRadial(500.0, 320.0, 240.0, -0.1),
    "RADIAL": jg.Radial(500.0, 320.0, 240.0, -0.2, 0.05),
    "OPENCV": jg.RadialTangential(500.0, 510.0, 320.0, 240.0, -0.28, 0.07, 2e-3, -1e-3, 0.0),
    "FULL_OPENCV": jg.Rational(
        500.0, 510.0, 320.0, 240.0, 0.5, -0.2, 2e-3, -1e-3, 0.03, 0.8, -0.1, 0.02
    ),
    "OPENCV_FISHEYE": jg.Fisheye(190.0, 191.0, 255.0, 257.0, 0.02, -0.01, 2e-3, -2e-4),
    "SIMPLE_RADIAL_FISHEYE": jg.SimpleRadialFisheye(190.0, 255.0, 257.0, 0.02),
    "RADIAL_FISHEYE": jg.RadialFisheye(190.0, 255.0, 257.0, 0.02, -0.01),
    "SIMPLE_FISHEYE": jg.SimpleEquidistant(190.0, 255.0, 257.0),
    "FISHEYE": jg.Equidistant(190.0, 191.0, 255.0, 257.0),
    "THIN_PRISM_FISHEYE": jg.ThinPrismFisheye(
        340.0, 341.0, 310.0, 205.0, 0.21, 0.2, 2e-3, -1e-3, -0.16, 0.4, 0.01, -0.02
    ),
    "RAD_TAN_THIN_PRISM_FISHEYE": jg.RadTanThinPrismFisheye(
        *(240.0, 241.0, 320.0, 238.0, -0.03, 0.1, -0.07, 0.01, 2e-3, -5e-4),
        *(4e-3, -3e-3, 0.01, -2e-3, -0.02, 5e-3),
    ),
    "FOV": jg.FieldOfView(270.0, 275.0, 320.0, 240.0, 0.93),
    "SIMPLE_DIVISION": jg.SimpleDivision(500.0, 320.0, 240.0, 0.1),
    "DIVISION": jg.Division(500.0, 510.0, 320.0, 240.0, -0.3),
    "EUCM": jg.EnhancedUnified(190.0, 191.0, 255.0, 257.0, 0.63, 1.04),
    "EQUIRECTANGULAR": jg.Equirectangular(1000.0, 500.0),
}
EVERY = [*MODELS.values(), jg.BalIntrinsics(400.0, -0.1, 0.01)]
POINTS = np.random.default_rng(0).uniform([-1.5, -1.5, 2], [1.5, 1.5, 5], (40, 3))
# On the axis, and on each side of where a fisheye changes to its series.
POINTS[:4] = [[0, 0, 2], [1e-9, 0, 2], [0.1999, 0, 2], [0.2001, 0, 2]]
pose, point, lens, mount = map(jg.Var, ("pose", "point", "lens", "mount"))


@contextlib.contextmanager
def strictly():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.debug_nans():
        yield


@jax.jit
def everything(model, points):
    pixels = model.project(points)
    return pixels, model.unproject(pixels), model.project_jacobians(points)


@pytest.mark.parametrize("name", MODELS)
def test_pixels_match_pycolmap(name):
    pycolmap, model = pytest.importorskip("pycolmap"), MODELS[name]
    numbers = model[:8] if name == "OPENCV" else model
    camera = pycolmap.Camera(model=name, width=640, height=480, params=list(numbers))
    pixels, rays, _ = map(jax.device_get, everything(model, POINTS))
    close(pixels, camera.img_from_cam(POINTS), atol=1e-9)
    close(rays[:, :2] / rays[:, 2:], camera.cam_from_img(pixels), atol=1e-8)


@pytest.mark.parametrize("model", EVERY, ids=lambda m: type(m).__name__)
def test_unproject_and_the_closed_forms(model):
    points = POINTS * [1, 1, -1] if isinstance(model, jg.BalIntrinsics) else POINTS
    _, rays, (over_fields, over_points) = everything(model, points)
    close(rays, points / np.linalg.norm(points, axis=1, keepdims=True), atol=1e-12)
    numeric = differences(lambda x: everything(type(model)(*x.tolist()), points)[0], model)
    close(over_fields, numeric, atol=1e-6)
    close(over_points, differences(lambda d: everything(model, points + d)[0], [0] * 3), atol=1e-6)


@pytest.mark.parametrize(
    "name", [pytest.param("FULL_OPENCV", marks=pytest.mark.slow), "OPENCV_FISHEYE"]
)
def test_unproject_under_vmap_and_grad_in_float32(name):
    model = MODELS[name]
    pixels, rays, _ = map(jax.device_get, everything(model, POINTS))

    def there_and_back(model, pixel):
        return model.project(model.unproject(pixel)), model.unproject(pixel)

    slopes = jax.jit(jax.vmap(jax.jacrev(there_and_back, (0, 1), has_aux=True), (None, 0)))
    with jax.enable_x64(False), strictly():
        (over_model, over_pixel), found = slopes(model, pixels.astype(np.float32))
    close(found, rays, atol=1e-6)
    close(over_pixel, np.broadcast_to(np.eye(2), (40, 2, 2)), atol=1e-5)
    close(np.array(over_model), 0, atol=1e-3)


def test_a_fisheye_sees_behind_itself_and_a_folded_lens_says_where_it_cannot():
    wide = jg.SimpleRadialFisheye(100.0, 0.0, 0.0, 0.0)
    close(wide.project([1.0, 0, -1]), [75 * np.pi, 0])
    close(wide.unproject([75 * np.pi, 0]), [0.5**0.5, 0, -(0.5**0.5)])
    # r − r³/3 is at most 2/3.
    rays = jg.SimpleRadial(100.0, 0.0, 0.0, -1 / 3).unproject([[66.0, 0], [67, 0], [300, 0]])
    assert np.isnan(rays).all(axis=1).tolist() == [False, True, True]


@jax.jit
def automatic(model, points):
    def one(point):
        over_fields, over_point = jax.jacrev(type(model).project, (0, 1))(model, point)
        back = jax.jacrev(lambda m, x: m.project(m.unproject(x)), (0, 1))(model, pixel(point))
        return jax.numpy.stack(over_fields, -1), over_point, back

    pixel = model.project
    return model.project_jacobians(points), jax.vmap(one)(points)


# Each with lenses of its class that have no distortion, or that take another branch.
UNDISTORTED = {
    "RAD_TAN_THIN_PRISM_FISHEYE": [[0.0] * 12],
    "THIN_PRISM_FISHEYE": [[0.0] * 8],
    "FOV": [[0.0], [1e-4], [0.199], [0.201]],
    "DIVISION": [[0.0], [0.1]],
    "EUCM": [[0.0, 1.0], [1.0, 1.0]],
    "EQUIRECTANGULAR": [],
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(k, marks=[pytest.mark.slow] * ("PRISM" in k)) for k in UNDISTORTED],
)
def test_derivatives_in_float32_on_the_axis_and_without_distortion(name):
    given = MODELS[name]
    for model in [given, *(type(given)(*given[:4], *x) for x in UNDISTORTED[name])]:
        with jax.enable_x64(False), strictly():
            closed, (*found, (over_model, over_pixel)) = automatic(model, np.float32(POINTS))
        for ours, theirs in zip(closed, found, strict=True):
            assert ours.dtype == np.float32
            np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=2e-3, equal_nan=False)
        close(over_pixel, np.broadcast_to(np.eye(2), (40, 2, 2)), atol=1e-4)
        close(np.array(over_model), 0, atol=2e-3)


@pytest.mark.parametrize("omega", [0.0, 1e-3, 0.199, 0.201])
def test_a_small_field_of_view_follows_the_formula(omega):
    radius = np.hypot(*POINTS[4:, :2].T) / POINTS[4:, 2]
    gain = np.arctan(2 * radius * np.tan(omega / 2)) / (omega * radius) if omega else radius**0
    pixels = everything(jg.FieldOfView(1.0, 1.0, 0.0, 0.0, omega), POINTS)[0]
    close(pixels[4:], gain[:, None] * POINTS[4:, :2] / POINTS[4:, 2:], atol=1e-14)


@pytest.mark.parametrize("name", ["FOV", "DIVISION", "EUCM", "EQUIRECTANGULAR"])
def test_wide_lenses_see_behind_themselves(name):
    model, turn = MODELS[name], np.linspace(0.1, 6.2, 40)
    points = np.column_stack([np.cos(turn), np.sin(turn), np.full(40, -0.3)])
    pixels, rays, (_, over_points) = everything(model, points)
    close(rays, points / np.linalg.norm(points, axis=1, keepdims=True), atol=1e-12)
    close(over_points, differences(lambda d: everything(model, points + d)[0], [0] * 3), atol=1e-3)
    if name in ("DIVISION", "EQUIRECTANGULAR"):  # COLMAP's others stop at 90°
        pycolmap = pytest.importorskip("pycolmap")
        camera = pycolmap.Camera(model=name, width=1000, height=500, params=list(model))
        close(pixels, camera.img_from_cam(points), atol=1e-9)


def test_wide_lenses_stay_finite_where_they_see_nothing_and_say_so_in_reverse():
    points = POINTS.copy()
    points[:4] = [[0, 2, 0.1], [0, 0, -1], [9, 0, 1], [1, 0, -2]]
    for k1 in (0.1, 0.0, -0.1):
        pixels, _, slopes = everything(jg.Division(1.0, 1.0, 0.0, 0.0, k1), points)
        assert all(np.isfinite(x).all() for x in (pixels, *slopes))
    points[:2] = [[0, -2, 0], [0, 3, 0]]
    pixels, rays, slopes = everything(MODELS["EQUIRECTANGULAR"], points)
    close(pixels[:2], [[500, 0], [500, 500]])
    close(rays[:2], [[0, -1, 0], [0, 1, 0]])
    assert all(np.isfinite(x).all() for x in slopes)
    # Each rim is at a radius of 2.
    for model in (
        jg.Division(1.0, 1.0, 0.0, 0.0, 0.25),
        jg.EnhancedUnified(1.0, 1.0, 0.0, 0.0, 0.625, 1.0),
        jg.FieldOfView(1.0, 1.0, 0.0, 0.0, np.pi / 2),
        jg.Equirectangular(4.0, 2.0),
    ):
        assert np.isnan(model.unproject([[0, 1.99], [0, 2.01]])).all(1).tolist() == [False, True]


def test_a_panoramas_error_goes_the_shorter_way_round():
    # 1° from the seam on each side, and seen 2° from it on the other.
    side, back = np.sin(np.radians(1)), -np.cos(np.radians(1))
    model, pixels = jg.Equirectangular(360, 180), [[2.0, 90], [358, 91]]
    seen, each = (pose[0], point[[0, 1]], pixels), batch_of(jg.Equirectangular(360.0, 180.0))
    values = {"pose": jg.SE3.identity(1), "point": np.array([[side, 0, back], [-side, 0, back]])}
    values |= {"lens": each, "mount": jg.SE3.identity(1)}
    values["part"] = jg.Calibration(each, ("height", "width"))
    graph = jg.Graph(
        [
            jg.reprojection(*seen, intrinsics=model),
            jg.reprojection(*seen, intrinsics=lens[0]),
            jg.reprojection(*seen, intrinsics=jg.Var("part")[0], offset=mount[0]),
        ]
    )
    close(np.array(graph.errors(values)), [[[-3, 0], [3, -1]]] * 3)
    assert jg.check_jacobians(graph, values)


def batch_of(model):
    return jax.tree.map(lambda x: np.array([x]), model)


def scene():
    poses, offset = sample(jg.SE3, 3, spread=0.15), sample(jg.SE3, 1, 1, 0.1)
    return poses, offset, *np.divmod(np.arange(3 * 40), 40)


def test_the_factors_closed_forms_under_strict_rules():
    poses, offset, i, j = scene()
    pixels, seen = np.zeros((len(i), 3)), (pose[i], point[j])
    pair, steps = (pose[[0, 1]], pose[[1, 2]]), sample(jg.SE3, 2, 3, 0.3)
    graph = jg.Graph(
        [
            jg.reprojection(*seen, pixels[:, :2], intrinsics=lens[0], offset=mount[0]),
            jg.reprojection(
                *seen, pixels[:, :2], intrinsics=MODELS["FULL_OPENCV"], offset=offset[0]
            ),
            jg.stereo(*seen, pixels, intrinsics=MODELS["PINHOLE"], baseline=0.2, offset=offset[0]),
            factors.world_between(*pair, steps),
            factors.sensor_between(*pair, steps, (poses[:2], poses[1:]), error="g2o"),
        ]
    )
    calibration = jg.Calibration(batch_of(MODELS["OPENCV_FISHEYE"]), ("k2", "fx"))
    values = {"pose": poses, "point": POINTS, "lens": calibration, "mount": offset}
    graph, values = pickle.loads(pickle.dumps((graph, values)))
    with strictly():
        assert jg.check_jacobians(graph, values)


def test_stereo_matches_gtsam():
    gtsam, (poses, _, i, j) = pytest.importorskip("gtsam"), scene()
    rig = gtsam.Cal3_S2Stereo(500, 510, 0, 320, 240, 0.2)
    cameras = [gtsam.StereoCamera(gtsam.Pose3(m), rig) for m in np.array(poses.as_matrix())]
    pixels = np.array([cameras[a].project(POINTS[b]).vector() for a, b in zip(i, j, strict=True)])
    factor = jg.stereo(
        pose[i], point[j], pixels[:, [0, 2, 1]], intrinsics=MODELS["PINHOLE"], baseline=0.2
    )
    close(jg.Graph([factor]).errors({"pose": poses, "point": POINTS})[0], 0)


def test_one_stereo_row_places_a_point_and_one_without_disparity_starts_far_ahead():
    pixels = [[50.0, 0, 40], [0, 25, 0.5]]
    model = jg.SimplePinhole(100.0, 0.0, 0.0)
    factor = jg.stereo(pose[0], point[[0, 1]], pixels, intrinsics=model, baseline=0.2)
    values = {"pose": jg.SE3.identity(1), "point": np.zeros((2, 3))}
    found = jg.initialize(jg.Graph([factor], [pose]), values)
    close(found["point"], [[1, 0, 2], [0, 20, 80]])


@pytest.mark.slow
def test_a_calibration_moves_only_its_free_fields_inside_jit_vmap_and_grad():
    poses, _, i, j = scene()
    true = MODELS["SIMPLE_RADIAL_FISHEYE"]
    pixels = np.array(jax.jit(lambda x: true.project(x[i].apply_inverse(POINTS[j])))(poses))
    start = jg.Calibration(batch_of(true._replace(f=170.0, k1=0.0)), ("f", "k1"))
    values = jax.tree.map(np.float32, {"pose": poses, "point": POINTS, "lens": start})
    centre = np.float32([[255, 257]])

    def focal(zoom):
        seen = centre + zoom * (np.float32(pixels) - centre)
        factor = jg.reprojection(pose[i], point[j], seen, intrinsics=lens[0])
        solver = jg.LevenbergMarquardt(linear_solver=jg.SparseCholesky("xla"))
        model = jg.solve(jg.Graph([factor], [pose, point]), values, solver).values["lens"].model
        return model.f[0], model

    with jax.enable_x64(False):
        slopes, found = jax.jit(jax.vmap(jax.grad(focal, has_aux=True)))(np.float32([1, 1.1]))
    close(np.hstack(found), [[190, 255, 257, 0.02], [209, 255, 257, 0.02]], atol=2e-3)
    close(slopes, 190, atol=0.1)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"free must name one or more of .*'fx'"):
        jg.Calibration(MODELS["PINHOLE"], ("f",))
    with pytest.raises(TypeError, match=r"rectified pair.*Radial"):
        jg.stereo(pose[0], point[0], [0.0] * 3, intrinsics=MODELS["RADIAL"], baseline=0.1)
    with pytest.raises(TypeError, match="intrinsics must be a variable too"):
        jg.reprojection(pose[0], point[0], [0.0] * 2, intrinsics=MODELS["RADIAL"], offset=mount[0])
