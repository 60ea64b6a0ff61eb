"""COLMAP models, against pycolmap, and damaged files of each newer format."""

import dataclasses
import pickle
import struct
import tracemalloc
import warnings

import jax
import numpy as np
import pytest
from helpers import close
from samples import COLMAP, SAMPLES, colmap_folder
from test_read import PIECES, VARIATIONS, assert_same, read
from test_records import MIXTURES
from test_time import TABLE, csv, with_text

import jaxlie_graph as jg

LENSES = """SIMPLE_PINHOLE PINHOLE SIMPLE_RADIAL RADIAL OPENCV OPENCV_FISHEYE FULL_OPENCV FOV
    SIMPLE_RADIAL_FISHEYE RADIAL_FISHEYE THIN_PRISM_FISHEYE RAD_TAN_THIN_PRISM_FISHEYE
    SIMPLE_DIVISION DIVISION SIMPLE_FISHEYE FISHEYE EUCM EQUIRECTANGULAR""".split()  # noqa: SIM905


@pytest.fixture
def folder(tmp_path):
    return colmap_folder(tmp_path / "in")


@pytest.fixture
def pycolmap():
    return pytest.importorskip("pycolmap")


def texts(folder):
    lines = {path.stem: path.read_text().splitlines(True) for path in folder.glob("*.txt")}
    return {name: "".join(x for x in found if x[0] != "#") for name, found in lines.items()}


def their_cost(model):
    total = 0.0
    for image in model.images.values():
        seen = [x for x in image.points2D if x.has_point3D()]
        points = np.array([model.points3D[x.point3D_id].xyz for x in seen]).reshape(-1, 3)
        pixels = image.camera.img_from_cam(image.cam_from_world() * points)
        errors = pixels - np.array([x.xy for x in seen]).reshape(-1, 2)
        if image.camera.is_spherical():
            width = image.camera.width
            errors[:, 0] = (errors[:, 0] + width / 2) % width - width / 2
        total += 0.5 * np.sum(errors**2)
    return total


def synthetic(pycolmap, lens, cameras):
    pycolmap.set_random_seed(1)
    options = pycolmap.SyntheticDatasetOptions(
        num_rigs=2, num_cameras_per_rig=cameras, num_frames_per_rig=3, num_points3D=40
    )
    camera = pycolmap.Camera.create_from_model_name(1, lens, 900.0, 1024, 768)
    options.camera_model_id = camera.model
    spread = np.linspace(0.01, 0.02, len(camera.params))
    options.camera_params = np.where(np.abs(camera.params) <= 0.01, spread, camera.params)
    # Near no distortion, these two hardly depend on their parameters.
    if wide := {"FOV": [0.9], "EUCM": [0.6, 1.1]}.get(lens):
        options.camera_params = [*camera.params[:4], *wide]
    model, rng = pycolmap.synthesize_dataset(options), np.random.default_rng(0)
    for image in model.images.values():
        for keypoint in image.points2D:
            keypoint.xy = keypoint.xy + rng.normal(size=2)
    return model


@pytest.mark.parametrize("x64", [True, False])
def test_everything_survives_text_binary_and_a_pickle(folder, tmp_path, x64):
    with jax.enable_x64(x64):
        jg.write(tmp_path / "a" / "0", jg.read(folder), format="colmap-binary")
        stored = pickle.dumps(jg.read(tmp_path / "a" / "0"))
        assert b"jaxlie_graph.io" not in stored
        jg.write(tmp_path / "b", pickle.loads(stored), format="colmap-text")
    assert texts(tmp_path / "b") == COLMAP


@pytest.mark.parametrize("lens", LENSES)
def test_pycolmaps_files_have_its_cost_and_come_back_byte_for_byte(pycolmap, lens, tmp_path):
    model = synthetic(pycolmap, lens, 1)
    model.write_binary(tmp_path)
    problem = jg.read(tmp_path)
    np.testing.assert_allclose(problem.graph.cost(problem.values), their_cost(model), rtol=1e-10)
    jg.write(tmp_path / "out", problem)
    for path in tmp_path.glob("*.bin"):
        assert (tmp_path / "out" / path.name).read_bytes() == path.read_bytes()
    (text := tmp_path / "text").mkdir()
    model.write_text(text)
    problem = pickle.loads(pickle.dumps(jg.read(text)))
    np.testing.assert_allclose(problem.graph.cost(problem.values), their_cost(model), rtol=1e-10)
    jg.write(text, problem)
    assert their_cost(pycolmap.Reconstruction(text)) == pytest.approx(their_cost(model), rel=1e-12)


def test_pycolmap_has_no_other_lens(pycolmap):
    assert set(pycolmap.CameraModelId.__members__) == {"INVALID", *LENSES}


def adjusted(pycolmap, model):
    options = pycolmap.BundleAdjustmentOptions(print_summary=False)
    options.ceres.solver_options.num_threads = 1
    options.ceres.solver_options.function_tolerance = 1e-9
    pycolmap.bundle_adjustment(model, options)
    return their_cost(model)


@pytest.mark.parametrize(
    "lens",
    ["EQUIRECTANGULAR", "THIN_PRISM_FISHEYE"]
    + [pytest.param(k, marks=pytest.mark.slow) for k in ("FOV", "DIVISION", "EUCM")],
)
def test_other_lenses_are_adjusted_as_by_pycolmap(pycolmap, lens, tmp_path):
    model = synthetic(pycolmap, lens, 1)
    if lens == "EQUIRECTANGULAR":
        # Turned round, every point is behind its camera, and near the seam.
        half_turn = pycolmap.Rigid3d(pycolmap.Rotation3d([0.0, 1, 0, 0]), np.zeros(3))
        for frame in model.frames.values():
            frame.rig_from_world = half_turn * frame.rig_from_world
        for keypoint in (x for image in model.images.values() for x in image.points2D):
            keypoint.xy = [(keypoint.xy[0] + 512 + 3) % 1024, keypoint.xy[1]]
    model.write_binary(tmp_path)
    problem = jg.read(tmp_path)
    assert sum(map(len, problem.graph.factors)) == model.compute_num_observations()
    solver = jg.LevenbergMarquardt(tolerance=1e-10)
    solution = jg.solve(problem.graph, problem.values, solver)
    np.testing.assert_allclose(solution.cost, adjusted(pycolmap, model), rtol=1e-4)
    jg.write(tmp_path, problem, solution.values)
    theirs = pycolmap.Reconstruction(tmp_path)
    np.testing.assert_allclose(their_cost(theirs), solution.cost, rtol=1e-9)


@pytest.mark.parametrize(
    ("lens", "model", "refined"),
    [
        ("EUCM", jg.EnhancedUnified(200.0, 201.0, 320.0, 240.0, 0.6, 1.1), ("alpha", "beta")),
        ("EQUIRECTANGULAR", jg.Equirectangular(640.0, 480.0), None),
    ],
)
def test_a_problem_from_elsewhere_keeps_its_lens(pycolmap, lens, model, refined, tmp_path):
    seen = jg.Var("pose")[0], jg.Var("point")[[0, 1]], [[300.0, 200], [350, 260]]
    values = {"pose": jg.SE3.identity(1), "point": np.array([[0.0, 0, 2], [1, 1, 3]])}
    graph = jg.Graph([jg.reprojection(*seen, intrinsics=model)])
    jg.write(tmp_path, jg.Problem(graph, values))
    (camera,) = pycolmap.Reconstruction(tmp_path).cameras.values()
    assert (camera.model.name, camera.width, camera.height) == (lens, 640, 480)
    assert camera.params.tolist() == list(model)
    problem = jg.read(tmp_path, refine=["distortion"])
    held = any(isinstance(x, jg.Var) for x in problem.graph.fixed)
    assert (None if held else problem.values["intrinsics"].free) == refined


def test_a_rig_is_adjusted_as_by_pycolmap_which_reads_the_result(pycolmap, tmp_path):
    model = synthetic(pycolmap, "SIMPLE_RADIAL", 2)
    model.write_text(tmp_path)
    problem = jg.read(tmp_path)
    solution = jg.solve(problem.graph, problem.values, jg.LevenbergMarquardt(tolerance=1e-10))
    np.testing.assert_allclose(solution.cost, adjusted(pycolmap, model), rtol=1e-6)
    for format in ("colmap-text", "colmap-binary"):
        jg.write(tmp_path / format, problem, solution.values, format=format)
        theirs = pycolmap.Reconstruction(tmp_path / format)
        np.testing.assert_allclose(their_cost(theirs), solution.cost, rtol=1e-9)
        assert theirs.cameras[1].params[1:3].tolist() == [512, 384]
        stated = [point.error for point in theirs.points3D.values()]
        theirs.update_point_3d_errors()
        close(stated, [point.error for point in theirs.points3D.values()])
    # Older programs take each image's own pose.
    for part in ("rigs", "frames"):
        (tmp_path / "colmap-text" / f"{part}.txt").unlink()
    plain = pycolmap.Reconstruction(tmp_path / "colmap-text")
    np.testing.assert_allclose(their_cost(plain), solution.cost, rtol=1e-9)


@pytest.mark.slow
def test_the_door_reaches_pycolmaps_cost(pycolmap, data, tmp_path):
    problem = jg.read(data("colmap-door"))
    points = problem.values["point"]
    moved = points + 0.02 * np.random.default_rng(0).normal(size=points.shape)
    jg.write(tmp_path, problem, problem.values | {"point": moved}, format="colmap-binary")
    problem = jg.read(tmp_path)
    solution = jg.solve(problem.graph, problem.values)
    assert solution.converged
    theirs = adjusted(pycolmap, pycolmap.Reconstruction(tmp_path))
    np.testing.assert_allclose(solution.cost, theirs, rtol=1e-5)


def test_what_is_refined(folder):
    def free(**options):
        problem = jg.read(folder, **options)
        fixed = {x.name for x in problem.graph.fixed if isinstance(x, jg.Var)}
        return problem.values["intrinsics_opencv"].free, fixed

    assert free() == (("fx", "fy", "k1", "k2", "p1", "p2"), set())
    assert free(refine=["principal_point"]) == (("cx", "cy"), {"sensor"})
    assert free(refine=[])[1] == {"sensor", "intrinsics_opencv", "intrinsics_simple_radial"}
    with pytest.raises(ValueError, match="each of refine"):
        free(refine=["focus"])


def test_rows_that_are_dropped_leave_unmatched_keypoints(folder, tmp_path):
    problem = jg.read(folder)
    *rest, first = problem.graph.factors
    graph = jg.Graph([first.select([1, 2, 3]), *rest])
    jg.write(tmp_path / "out", dataclasses.replace(problem, graph=graph))
    found = texts(tmp_path / "out")
    assert found["images"] == COLMAP["images"].replace("250.25 70", "250.25 -1")
    assert found["points3D"].splitlines()[0].split()[8:] == ["2", "0", "6", "1"]


def test_a_builder_gives_the_model_back(tmp_path):
    plain = {part: COLMAP[part] for part in ("cameras", "images", "points3D")}
    plain["points3D"] = plain["points3D"].replace("\n5 ", "\n6 ")  # an image's id too
    plain["images"] = plain["images"].replace(".0 5", ".0 6")
    nodes = jg.FactorGraph.from_problem(jg.read(colmap_folder(tmp_path / "in", plain)))
    jg.write(tmp_path / "out", nodes.to_problem())
    assert texts(tmp_path / "out")["images"] == plain["images"]


@pytest.mark.parametrize("name", ["small.bal", "small.out"])
def test_another_format_becomes_a_model_and_leaves_nothing_stale(pycolmap, name, folder):
    problem = read(SAMPLES[name])
    jg.write(folder, problem)
    assert len(list(folder.iterdir())) == 6
    for model in (pycolmap.Reconstruction(folder), pycolmap.Reconstruction()):
        if not model.images:
            model.read_text(folder)
        np.testing.assert_allclose(their_cost(model), problem.graph.cost(problem.values), rtol=1e-9)


def test_variations_of_the_text(folder, tmp_path):
    clean = jg.read(folder)
    more = {"commas": lambda t: t.replace(" ", ", "), "semicolons": lambda t: t.replace(" ", ";")}
    more["tabs"] = lambda t: t.replace(" ", "\t")
    # Blank lines and comments are not free between an image's two lines.
    for name, vary in (VARIATIONS | more).items():
        parts = {part: vary(text) for part, text in COLMAP.items()}
        if name in ("comments", "no last line end"):
            parts["images"] = COLMAP["images"]
        with warnings.catch_warnings(action="error"):
            assert_same(jg.read(colmap_folder(tmp_path / "varied", parts)), clean)
    assert_same(jg.read(folder / "images.txt"), clean)


@pytest.mark.parametrize(
    ("part", "old", "new", "message"),
    [
        ("cameras", "1 OPENCV", "1", "line 2: expected the name of a camera model"),
        ("cameras", " -0.1", "", "line 1: too few fields"),
        ("cameras", "1 OPENCV", "3 OPENCV", "two cameras have the id 3"),
        ("cameras", "1 OPENCV", "4 OPENCV", "image 2 names camera 1"),
        ("images", "2.jpg\n\n", "2.jpg", "line 7: the file is cut off"),
        ("images", "250.0 70", "250.0", "line 4: too few or too many"),
        ("images", "270.0", "nan", "line 4: .*NaN"),
        ("points3D", "255", "256", "line 1: .*up to 255"),
        ("frames", "8 1 1.0", "8 1 0.0", "frame 8 has a zero quaternion"),
        ("frames", "CAMERA 1 7", "CAMERA 1 17", "no frame holds image 7"),
        ("rigs", "1 1.0 0.0 0.0 0.0 -0.5 0.0 0.0", "0", "needs the pose of camera 1"),
    ],
)
def test_broken_text(part, old, new, message, tmp_path):
    colmap_folder(tmp_path, COLMAP | {part: COLMAP[part].replace(old, new)})
    with pytest.raises(jg.FormatError, match=message):
        jg.read(tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "message", "rows"),
    [
        ("0.5 0.0 1 2 3", "0.5 -9.0 1 2 3", "2 observations of points behind", 3),
        ("\n5 -1.0", "\n#", "2 keypoints name points that the model lacks", 3),
        ("9 2 6 0", "9 1 6 0", "tracks disagree", 6),
    ],
)
def test_doubtful_points(old, new, message, rows, tmp_path):
    colmap_folder(tmp_path, COLMAP | {"points3D": COLMAP["points3D"].replace(old, new)})
    with pytest.warns(jg.FormatWarning, match=message):
        assert sum(map(len, jg.read(tmp_path).graph.factors)) == rows


def changed(folder, part, old, new):
    assert old in COLMAP[part]
    return colmap_folder(folder, COLMAP | {part: COLMAP[part].replace(old, new)})


def opened(pycolmap, folder):
    """Each observation as (image, keypoint, point), if the keypoints and tracks agree on them."""
    model = pycolmap.Reconstruction(folder)
    assert model.is_valid()
    tracks = sorted(
        (x.image_id, x.point2D_idx, id_)
        for id_, point in model.points3D.items()
        for x in point.track.elements
    )
    assert tracks == sorted(
        (id_, k, x.point3D_id)
        for id_, image in model.images.items()
        for k, x in enumerate(image.points2D)
        if x.has_point3D()
    )
    return tracks


OBSERVATIONS = [(2, 0, 70), (6, 0, 5), (6, 1, 70), (9, 0, 70), (9, 2, 5)]


def test_tracks_count_where_the_keypoints_name_no_points(pycolmap, tmp_path):
    images = COLMAP["images"].replace(" 70", " -1").replace(".0 5", ".0 -1")
    colmap_folder(tmp_path, COLMAP | {"images": images})
    with pytest.warns(jg.FormatWarning, match="5 observations that only the tracks have"):
        problem = jg.read(tmp_path)
    theirs = their_cost(pycolmap.Reconstruction(tmp_path))
    assert theirs > 0
    np.testing.assert_allclose(problem.graph.cost(problem.values), theirs, rtol=1e-10)
    jg.write(tmp_path, problem)
    assert texts(tmp_path)["images"] == COLMAP["images"]


@pytest.mark.parametrize(
    ("part", "old", "new", "message", "more"),
    [
        ("points3D", "9 2 6 0", "6 0", "1 observations that only the keypoints", []),
        ("points3D", "9 2 6 0", "9 1 6 0", "1 .* only the tracks", [(9, 1, 5)]),
        ("points3D", "9 2 6 0", "9 2 6 0 2 0", "1 .* another point's keypoint", []),
        ("points3D", "9 2 6 0", "9 2 6 0 9 3 7 0 99 0", "3 track entries name no keypoint", []),
        ("points3D", "9 2 6 0", "9 2 6 0 9 2", "1 track entries are repeats", []),
        ("points3D", "6 1\n5", "6 1 9 1\n8 0 0 0 0 0 0 0 9 1\n5", "another", [(9, 1, 70)]),
        ("images", "12.0 -1", "12.0 44", "1 keypoints name points that the model lacks", []),
    ],
)
def test_tracks_that_disagree_are_mended(pycolmap, part, old, new, message, more, tmp_path):
    with pytest.warns(jg.FormatWarning, match=message):
        problem = jg.read(changed(tmp_path, part, old, new))
    assert sum(map(len, problem.graph.factors)) == len(OBSERVATIONS + more)
    jg.write(tmp_path, problem)
    assert opened(pycolmap, tmp_path) == sorted(OBSERVATIONS + more)


def test_a_model_with_stale_tracks_opens_once_solved(pycolmap, tmp_path):
    model = synthetic(pycolmap, "SIMPLE_PINHOLE", 1)
    model.write_text(tmp_path)
    expected = opened(pycolmap, tmp_path)
    rows = [line.split() for line in texts(tmp_path)["points3D"].splitlines()]
    shifted = [a[:8] + b[8:] for a, b in zip(rows, rows[1:] + rows[:1], strict=True)]
    (tmp_path / "points3D.txt").write_text("".join(" ".join(row) + "\n" for row in shifted))
    with pytest.warns(jg.FormatWarning, match="tracks disagree"):
        problem = jg.read(tmp_path)
    solution = jg.solve(problem.graph, problem.values)
    for format in ("colmap-text", "colmap-binary"):
        jg.write(tmp_path / format, problem, solution.values, format=format)
        assert opened(pycolmap, tmp_path / format) == expected
        theirs = pycolmap.Reconstruction(tmp_path / format)
        np.testing.assert_allclose(their_cost(theirs), solution.cost, rtol=1e-9)


@pytest.mark.parametrize(
    ("part", "old", "new"),
    [
        ("images", "7 0.96 0.0 0.28 0.0 0.0 0.0 4.0 1 right/2.jpg\n\n", ""),
        ("rigs", "IMU 1 0", "CAMERA 12 0"),
        ("frames", "\n4 1", "\n14 9 1 0 0 0 0 0 0 0\n4 1"),
        ("frames", "\n4 1", "\n14 1 1 0 0 0 0 0 0 1 CAMERA 3 77\n4 1"),
        ("frames", "CAMERA 3 6 CAMERA 1 7", "CAMERA 1 6 CAMERA 3 7"),
        ("frames", "2 CAMERA 3 6", "3 IMU 8 4 CAMERA 3 6"),
    ],
)
def test_rigs_and_frames_that_colmap_would_refuse_are_mended(pycolmap, part, old, new, tmp_path):
    problem = jg.read(changed(tmp_path, part, old, new))
    with pytest.warns(jg.FormatWarning, match="mended"):
        jg.write(tmp_path, problem)
    assert opened(pycolmap, tmp_path) == OBSERVATIONS


def test_numbers_that_colmaps_text_cannot_hold(pycolmap, tmp_path):
    jg.write(tmp_path, jg.read(changed(tmp_path, "points3D", "3 -1.0", "3 nan")))
    assert opened(pycolmap, tmp_path) == OBSERVATIONS
    problem = jg.read(changed(tmp_path, "points3D", "\n5 ", f"\n{2**63} 0 0 0 0 0 0 0\n5 "))
    with pytest.raises(jg.FormatError, match=r"point id.*write binary"):
        jg.write(tmp_path, problem)
    spare = f"{2**32 - 1} PINHOLE 1 1 1 1 1 1\n1 OPENCV"
    with pytest.raises(jg.FormatError, match="COLMAP takes as none"):
        jg.write(tmp_path, jg.read(changed(tmp_path, "cameras", "1 OPENCV", spare)))


def test_what_a_division_lens_cannot_see_is_left_out(tmp_path):
    old = "SIMPLE_RADIAL 640 480 500.0 320.0 240.0 -0.1"
    with pytest.warns(jg.FormatWarning, match="2 observations .* outside"):
        problem = jg.read(changed(tmp_path, "cameras", old, "SIMPLE_DIVISION 9 9 500 320 240 5"))
    assert sum(map(len, problem.graph.factors)) == 3


@pytest.mark.parametrize(("names", "rows"), [(["OPENCV"], 4), (["OPENCV", "SIMPLE_RADIAL"], 0)])
def test_an_unknown_lens_gives_its_poses_and_is_written_back(names, rows, folder, tmp_path):
    parts, out = dict(COLMAP), tmp_path / "out"
    for name in names:
        parts["cameras"] = parts["cameras"].replace(name, "Double_Sphere")
    with pytest.warns(jg.FormatWarning, match="Double_Sphere is unknown.*poses but no factors"):
        problem = jg.read(colmap_folder(tmp_path / "odd", parts))
    close(problem.values["pose"].as_matrix(), jg.read(folder).values["pose"].as_matrix())
    assert sum(map(len, problem.graph.factors)) == rows
    jg.write(out, problem)
    assert texts(out) == parts
    jg.write(out, problem, problem.values | {"point": problem.values["point"] + 0.1})
    assert all(texts(out)[part] == parts[part] for part in ("cameras", "images"))
    with pytest.raises(jg.FormatError, match=r"Double_Sphere has no known number.*write text"):
        jg.write(tmp_path / "binary", problem, format="colmap-binary")
    assert not (tmp_path / "binary").exists()


def test_broken_binary_and_missing_files(folder, tmp_path):
    jg.write(tmp_path / "0", jg.read(folder), format="colmap-binary")
    with pytest.raises(jg.FormatError, match=r"no COLMAP model.*try .*0"):
        jg.read(tmp_path)
    for path in (tmp_path / "0").iterdir():
        whole = path.read_bytes()
        damaged = {
            "the count .* needs": struct.pack("<Q", 2**40) + whole[8:],
            "cut off": whole[:-1],
        }
        damaged["more after"] = whole + b"\0"
        if path.stem == "cameras":
            damaged["unknown camera model number 99"] = whole[:12] + b"\x63" + whole[13:]
        for message, content in damaged.items():
            path.write_bytes(content)
            with pytest.raises(jg.FormatError, match=f"{path.name}: .*{message}"):
                jg.read(path.parent)
        path.write_bytes(whole)


def damage(content, rng):
    pieces = [*PIECES, b";", b'"', b"1", b"-1", b"\0" * 8, b"\xff" * 8, b"\x7f\xf0", b"4294967296"]
    for _ in range(rng.integers(1, 4)):
        at, piece = rng.integers(len(content) + 1), pieces[rng.integers(len(pieces))]
        content = (
            content[:at] + piece + content[at + rng.choice([0, len(piece), rng.integers(12)]) :]
        )
    return content


@pytest.mark.filterwarnings("ignore::jaxlie_graph.FormatWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("rounds", [100, pytest.param(500, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ["colmap-text", "colmap-binary", "files"])
def test_damage_gives_a_result_or_our_error_in_little_memory(kind, rounds, folder, tmp_path):
    rng, out, refused = np.random.default_rng(rounds), tmp_path / "out", 0
    if kind == "files":
        ends = "VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 1 0 0\nVERTEX_XY 7 1 0\n"
        found = [SAMPLES[k] for k in ("small.out", "switches.g2o")]
        found += [ends + "".join(MIXTURES), csv(TABLE), csv(with_text(4, '"a, b"'))]
        colmap_folder(out, dict(enumerate(found)))
    else:
        jg.write(out, jg.read(folder), format=kind)
    paths = sorted(out.iterdir())
    tracemalloc.start()
    try:
        for k in range(rounds):
            path = paths[k % len(paths)]
            path.write_bytes(damage(whole := path.read_bytes(), rng))
            try:
                problem = jg.read(path if kind == "files" else out)
            except jg.FormatError:
                refused += 1
            else:
                assert all(
                    np.isfinite(x).all() for x in jax.tree.leaves((problem.graph, problem.values))
                )
            path.write_bytes(whole)
        assert tracemalloc.get_traced_memory()[1] < 100 * 2**20
    finally:
        tracemalloc.stop()
    assert rounds / 4 < refused < rounds
