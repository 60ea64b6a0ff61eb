"""Reading: what each record means, ordinary variations, and broken files."""

import bz2
import gzip
import io
import re
import warnings

import jax
import numpy as np
import pytest
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import SAMPLES, U6
from scipy.spatial.transform import Rotation

import jaxlie_graph as jg

EDGE = "EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\n"


def read(content, **options):
    return jg.read(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def cost(content, **options):
    problem = read(content, **options)
    return problem.graph.cost(problem.values)


def test_information_couples_the_right_axes():
    second = "VERTEX_SE3:QUAT 1 {} {} {} {} {} {} {}".format(
        *jg.interop.to_pypose(jg.SE3.exp([0.3, 0, 0, 0, 0.2, 0]))
    )
    text = f"VERTEX_SE3:QUAT 0 0 0 0 0 0 0 1\n{second}\nEDGE_SE3:QUAT 0 1 0 0 0 0 0 0 1 {U6}"
    close(cost(text), 0.5 * (9 + 4 + 2 * 5 * 0.06))


def test_the_two_meanings_of_the_information():
    turned = "VERTEX_SE3:QUAT 0 0 0 0 0 0 0 1\n"
    turned += f"VERTEX_SE3:QUAT 1 0 0 0 0 0 {np.sin(0.1)} {np.cos(0.1)}\n"
    text = turned + "EDGE_SE3:QUAT 0 1 0 0 0 0 0 0 1"
    close(
        [cost(text, default_information=1, error=e) for e in ("log", "g2o")],
        [0.02, 0.00498336],
        atol=1e-8,
    )


def test_toro_records():
    same = "VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 1 0.5 0.2\nEDGE_SE2 0 1 1 0 0 30 1 2 40 3 50"
    close(cost(SAMPLES["planar.graph"]), cost(same))
    close(cost(same.replace("_SE2", "2")), cost(same))  # positive definite only in g2o's order
    close(cost(SAMPLES["planar.graph"].replace("2 0", " 0").replace("X2", "X")), cost(same))
    with pytest.warns(jg.FormatWarning, match="indefinite"):
        read(same.replace("_SE2", "2"), edge2_order="toro")
    turn = read(SAMPLES["spatial.graph"]).values["pose"][1].rotation()
    close(turn.as_matrix(), Rotation.from_euler("ZYX", [0.3, 0.2, 0.1]).as_matrix())


def test_covariances_deviations_and_point_ids_of_their_own():
    close(2 * cost(SAMPLES["park.graph"]), 1 + 4 + (np.pi / 2 - 1.5) ** 2 * 100 + 4)


def test_sim3_has_rotation_first():
    close(2 * cost(SAMPLES["scaled.g2o"]), 3 * 0.1**2 + 7 * 0.2**2)


def test_equiv():
    text = EDGE + EDGE.replace("0 1", "1 2", 1) + "EQUIV 2 0\n"
    assert read(text).ids["pose"].tolist() == [0, 1]
    assert read(text, equiv="ignore").ids["pose"].tolist() == [0, 1, 2]
    close(cost(text), 2)


def test_bal():
    p = Rotation.from_rotvec([0.1, 0.2, 0.3]).apply([0.3, -0.2, 1.0]) + np.array([0.5, 0.1, -5.0])
    p = -p[:2] / p[2]
    pixel = 400 * (1 - 0.1 * (p @ p) + 0.01 * (p @ p) ** 2) * p
    close(cost(SAMPLES["small.bal"]), 0.5 * np.sum((pixel - [[10.5, -3], [0.25, 7]]) ** 2))


@pytest.mark.parametrize("name", ["walk.tum", "walk.kitti", "walk.csv"])
def test_trajectories(name):
    close(read(SAMPLES[name]).values["pose"][0] @ [1, 0, 0], [1.28, 2.96, 3], atol=1e-6)


def test_exact_ids_and_stamps_and_what_is_fixed():
    assert read(SAMPLES["walk.csv"]).timestamps[0] == 1403715524907143169
    problem = read(SAMPLES["planar.g2o"])
    assert problem.ids["pose"].tolist() == [10, 20, 2**64 - 1]
    assert repr(problem.graph.fixed) == "(point[[0]], pose[[0]])"
    assert read(SAMPLES["spatial.g2o"]).graph.fixed == ()  # it has a prior
    assert repr(read(EDGE.replace("0 1", "9 4", 1)).graph.fixed) == "(pose[[0]],)"


def test_missing_vertices_are_chained_from_those_given():
    text = "VERTEX_SE2 1 5 5 1.5707963267948966\n" + EDGE + EDGE.replace("0 1", "1 2", 1)
    values = read(text + "EDGE_SE2_XY 2 7 1 0 1 0 1").values
    close(values["pose"].translation(), [[5, 4], [5, 5], [5, 6]])
    close(values["point"], [[5, 7]])


VARIATIONS = {
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16 with no mark": lambda t: t.encode("utf-16-be"),
    "code page": lambda t: ("# Müller’s café…\n" + t).encode("cp1252"),
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "tabs": lambda t: t.replace(" ", "\t").replace("\n", "  \n\n "),
    "comments": lambda t: t.replace("\n", " # a\n// b\n% c, d.\n"),
    "spaces after commas": lambda t: t.replace(",", ", "),
    "spaces round semicolons": lambda t: t.replace(",", " ; "),
    "lower case": str.lower,
    "decimal commas": lambda t: t.replace(",", ";").replace(".", ","),
    "no last line end": str.rstrip,
    "gzip": lambda t: gzip.compress(t.encode()),
    "bzip2": lambda t: bz2.compress(t.encode("utf-16")),
}


def assert_same(a, b):
    for found, expected in zip(
        *(jax.tree.leaves((p.graph, p.values, p.ids, p.timestamps)) for p in (a, b)), strict=True
    ):
        np.testing.assert_array_equal(found, expected)
    assert jax.tree.structure(a.graph) == jax.tree.structure(b.graph)


@pytest.mark.parametrize("name", SAMPLES)
def test_ordinary_variations(name):
    clean = read(SAMPLES[name])
    with warnings.catch_warnings(action="error"):
        for vary in VARIATIONS.values():
            assert_same(read(vary(SAMPLES[name])), clean)
    for title in ("Edge list of run 3", "Survey, 2 May", "Results"):
        with pytest.warns(jg.FormatWarning, match="title line"):
            assert_same(read(f"{title}\n{SAMPLES[name]}"), clean)


def test_edges_before_vertices():
    lines = SAMPLES["planar.g2o"].splitlines()
    assert_same(read("\n".join(lines[4:] + lines[3::-1])), read(SAMPLES["planar.g2o"]))


def test_doubtful_content_warns_once():
    indefinite = "EDGE_SE2 0 1 0 0 0 1 2 0 1 0 1\n"
    with pytest.warns(
        jg.FormatWarning, match=r"indefinite.*\(2 in all, first on line 3\)"
    ) as caught:
        found = cost("VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 1 0 0\n" + 2 * indefinite)
    assert len(caught) == 1
    close(found, 1.5)  # the eigenvalue 3 stays, and −1 goes
    with jax.enable_x64(False), pytest.warns(jg.FormatWarning, match="jax_enable_x64.*line 3"):
        read(SAMPLES["planar.g2o"])
    with pytest.warns(jg.FormatWarning, match="'ROBOT_LASER'.*line 1"):
        read("ROBOT_LASER 1 2.5, 3\n" + EDGE, skip_unknown=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("EDGE_SE2 0 1 1 0 0\n", "line 1: .*no information.*--default-information"),
        (EDGE + "\nVERTEX_SE2 0 1 2\n", "line 3: too few fields"),
        (EDGE + "VERTEX_SE2 0 1 2 3 4\n", "line 2: too many fields"),
        (EDGE + EDGE[:-6], "line 2: .*cut off"),
        (EDGE + "EDGE_S", "line 2: .*cut off"),
        (EDGE + "VERTEX_SE2 0 nan 0 0\n", "line 2: .*NaN"),
        (EDGE + "VERTEX_SE2 0 1e999 0 0\n", "line 2: .*infinite"),
        (EDGE + "VERTEX_SE2 0 1x 0 0\n", "line 2: expected a number, found '1x'"),
        (EDGE + "VERTEX_SE2 0 1,000 0.5 0\n", "line 2: a comma"),
        (EDGE + "VERTEX_SE2 -1 0 0 0\n", "line 2: expected a whole number"),
        ("VERTEX_SE3:QUAT 0 0 0 0 0 0 0 0\n", "line 1: a zero quaternion"),
        ("VERTEX_XY 0 0 0\nVERTEX_XY 0 0 1\n", "line 2: id 0 was defined differently on line 1"),
        (EDGE + "VERTEX_XY 1 0 0\n", "line 2: id 1 is used as two types"),
        (EDGE + EDGE.replace("0 1", "1 1", 1), "line 2: .*itself"),
        (EDGE + "FIX 7\n", "line 2: FIX names id 7"),
        ("EDGE_MINE 1 2 3\n" + EDGE, "line 1: unknown tag 'EDGE_MINE'.*--skip-unknown"),
        ("EDGE_SE3_TRACKXYZ 0 1 9 0 0 0 1 0 0 1 0 1\n", "line 1: .*parameter 9"),
        ("LANDMARK 0 1 0 0 1 2 1\n", "line 1: .*not positive"),
        ("# nothing\n\n", "empty"),
        ('"",;\n', "line 1: too few or too many fields"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        (gzip.compress(EDGE.encode(), mtime=0)[:-9], "cut off"),
        (SAMPLES["small.bal"].replace("2 1 2", "2 2 2"), "line 24: the counts on line 1"),
        (SAMPLES["small.bal"].replace("1 0 0.25", "2 0 0.25"), "line 3: the camera index 2"),
        ("1 1 99999999999\n0 0 1 1\n", "line 1: .*--max-count"),
        (SAMPLES["walk.kitti"].replace("0.28", "9", 1), "line 1: .*not a rotation"),
        (SAMPLES["walk.csv"].replace("1.5,", ","), "line 3: a field is empty"),
        ('"1,403,715",1.0,2.0,3.0,0.8,0.0,0.0,0.6\n', "line 1: a field has a space or ','"),
        ("1 403 715;1,0;2,0;3,0;0,8;0,0;0,0;0,6\n", "line 1: a field has a space"),
        (SAMPLES["walk.csv"].replace(",1.0,2", ",about 1.0,2"), "line 2: a field has a space"),
    ],
)
def test_broken_content(content, message, tmp_path):
    path = tmp_path / "broken"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(jg.FormatError, match=f"{re.escape(str(path))}.*{message}"):
        jg.read(path)


def test_limits():
    with pytest.raises(jg.FormatError, match="--max-bytes"):
        read(gzip.compress(b"\n" * 10**6), limits=jg.Limits(max_bytes=10**5))
    with pytest.raises(jg.FormatError, match=r"line 2.*--max-line-bytes"):
        read(bz2.compress(b"\n" + b"7" * 2**21))
    assert read(EDGE * 9, limits=jg.Limits(max_bytes=9 * len(EDGE), max_line_bytes=len(EDGE) - 1))


PIECES = [
    b"",
    b" ",
    b"\n",
    b"-",
    b",",
    b"0",
    b"9e99",
    b"1e-200",
    b"nan",
    b"\xff",
    b"#",
    b"FIX",
    b"EQUIV ",
    b"99999999999999999999",
]


@settings(max_examples=600)
@given(
    st.sampled_from(list(SAMPLES)),
    st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 12), st.sampled_from(PIECES)),
        min_size=1,
        max_size=3,
    ),
)
def test_damaged_files_give_a_result_or_our_error(name, edits):
    content = SAMPLES[name].encode()
    for where, length, piece in edits:
        at = int(where * len(content))
        content = content[:at] + piece + content[at + length :]
    with warnings.catch_warnings(action="ignore", category=jg.FormatWarning):
        try:
            problem = read(content)
        except jg.FormatError as error:
            assert str(error).startswith("<stream>")
        else:
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(problem.graph))


@pytest.mark.parametrize(
    ("text", "format"),
    [
        ("1403636579763555584 1 2 3 0 0 0.6 0.8", "tum"),
        ("#timestamp,x,y,z,qx,qy,qz,qw\n1403636579763555584,1,2,3,0,0,0.6,0.8", "tum"),
        ("# t, x, y, z, q_x, q_y, q_z, q_w\n1.5, 1, 2, 3, 0, 0, 0.6, 0.8", "tum"),
        ("#t\tq_RS_w []\tq_RS_x []\tq_RS_y []\tq_RS_z []\n15\t1\t2\t3\t0.8\t0\t0\t0.6", "euroc"),
        ("1.5,1,2,3,0,0,0.6,0.8", "tum"),
        ("15, 1, 2, 3, 0.8, 0, 0, 0.6", "euroc"),
    ],
)
def test_where_w_stands(text, format):
    problem = read(text)
    assert problem.format == format
    close(problem.values["pose"].parameters(), [[0.8, 0, 0, 0.6, 1, 2, 3]])


def test_trajectories_that_could_be_misread():
    close(read("1.5,1,2,3,0,0,0,1", format="tum").timestamps, [1.5])
    with pytest.raises(jg.FormatError, match=r"line 2: too many fields.*--columns"):
        read("%t,seq,orientation.x,orientation.y,orientation.z,orientation.w\n7,5,1,2,3,0,0,0,1")
    with pytest.warns(jg.FormatWarning, match=r"pose is NaN.*line 1"):
        close(read("1.0" + " -nan(ind)" * 7 + "\n2.0 1 2 3 0 0 0 1\n").timestamps, [2.0])
    with pytest.warns(jg.FormatWarning, match="far from unit length"):
        read("1 2 3 4 5 6 7 8")


def test_long_quaternions_in_several_records_warn_once():
    text = SAMPLES["spatial.g2o"].replace("0.975", "9.75").replace("-0.995", "-9.95")
    with pytest.warns(jg.FormatWarning, match="2 in all, first on line 3") as warned:
        read(text)
    assert len(warned) == 1
