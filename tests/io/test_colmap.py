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
from jaxlie_graph.io.colmap._model import LENSES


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
        total += 0.5 * np.sum((pixels - np.array([x.xy for x in seen]).reshape(-1, 2)) ** 2)
    return total


def synthetic(pycolmap, lens, cameras):
    pycolmap.set_random_seed(1)
    options = pycolmap.SyntheticDatasetOptions(
        num_rigs=2, num_cameras_per_rig=cameras, num_frames_per_rig=3, num_points3D=40
    )
    camera = pycolmap.Camera.create_from_model_name(1, lens, 900.0, 1024, 768)
    options.camera_model_id = camera.model
    options.camera_params = np.where(camera.params == 0, 0.01, camera.params)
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


def adjusted(pycolmap, model):
    options = pycolmap.BundleAdjustmentOptions(print_summary=False)
    options.ceres.solver_options.num_threads = 1
    options.ceres.solver_options.function_tolerance = 1e-9
    pycolmap.bundle_adjustment(model, options)
    return their_cost(model)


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
        (
            "cameras",
            "1 OPENCV",
            "1 THIN_PRISM_FISHEYE",
            "line 2: .*'THIN_PRISM_FISHEYE' is not sup",
        ),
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
        ("9 2 6 0", "9 1 6 0", "tracks disagree", 5),
    ],
)
def test_doubtful_points(old, new, message, rows, tmp_path):
    colmap_folder(tmp_path, COLMAP | {"points3D": COLMAP["points3D"].replace(old, new)})
    with pytest.warns(jg.FormatWarning, match=message):
        assert sum(map(len, jg.read(tmp_path).graph.factors)) == rows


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
            damaged["FOV is not supported"] = whole[:12] + b"\7" + whole[13:]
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
