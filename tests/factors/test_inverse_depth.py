"""Points by inverse depth: the same errors as plain points, and closed forms against autodiff."""

import jax
import numpy as np
import pytest
from helpers import close, sample

import jaxlie_graph as jg

pose, point, lens, sensor = map(jg.Var, ("pose", "point", "lens", "sensor"))
ROWS = np.arange(6)
PINHOLE = jg.Pinhole(500.0, 480.0, 320.0, 240.0)
LENS = jg.RadialTangential(500.0, 480.0, 320.0, 240.0, -0.2, 0.05, 0.01, -0.02, 0.003)
RNG = np.random.default_rng(0)
POINTS, VIEWPOINTS = RNG.normal([0, 0, 6], size=(6, 3)), RNG.normal(size=(6, 3))
MEASURED = RNG.normal(size=(6, 4))


def directions(offset):
    p, q = pose[ROWS], point[ROWS]
    return [
        jg.reprojection(p, q, MEASURED[:, :2], intrinsics=LENS, offset=offset),
        jg.stereo(p, q, MEASURED[:, :3], intrinsics=PINHOLE, baseline=0.3, offset=offset),
        jg.bearing(p, q, MEASURED[:, :3], offset=offset),
    ]


def observations(offset):
    p, q = pose[ROWS], point[ROWS]
    return [
        *directions(offset),
        jg.pose_point(p, q, MEASURED[:, :3], offset=offset),
        jg.range_factor(p, q, np.ones(6), offset=offset),
        jg.bearing_range(p, q, np.abs(MEASURED), offset=offset),
    ]


def off_the_axis():
    """The same points, with no coordinate that is zero."""
    anchors = jg.InverseDepth.from_point(POINTS + 0.5, VIEWPOINTS)
    return anchors.retract(anchors.local(jg.InverseDepth.from_point(POINTS, 0.1 * VIEWPOINTS)))


def test_it_is_the_point_that_it_was_made_from():
    close(off_the_axis().point(), POINTS)
    around = np.vstack([np.eye(3), -np.eye(3)]) * 7
    found = jg.InverseDepth.from_point(around + 1, jg.SE3.from_translation(np.ones(3)))
    close(found.point(), around + 1)
    close(found.inverse_depth, np.full(6, 1 / 7))


@pytest.mark.parametrize("group", [jg.SE3, jg.SE23])
@pytest.mark.parametrize("has_offset", [False, True])
def test_errors_and_closed_forms(group, has_offset):
    graph = jg.Graph(observations(sample(jg.SE3, 1, 3, spread=0.1)[0] if has_offset else None))
    values = {"pose": sample(group, 6, spread=0.1), "point": off_the_axis()}
    plain = graph.errors(values | {"point": POINTS})
    for found, expected in zip(graph.errors(values), plain, strict=True):
        close(found, expected)
    check = jg.check_jacobians(graph, values, tolerance=1e-11)
    assert check, str(check)


def test_closed_forms_where_the_lens_and_the_mount_move():
    first = 0 * ROWS
    factor = jg.reprojection(
        pose[ROWS], point[ROWS], MEASURED[:, :2], intrinsics=lens[first], offset=sensor[first]
    )
    values = {
        "pose": sample(jg.SE3, 6, spread=0.1),
        "point": off_the_axis(),
        "lens": jax.tree.map(lambda x: np.array([x]), LENS),
        "sensor": sample(jg.SE3, 1, 3, spread=0.1),
    }
    check = jg.check_jacobians(jg.Graph([factor]), values, tolerance=1e-11)
    assert check, str(check)


def test_directions_are_smooth_at_infinity():
    near = jg.InverseDepth.from_point(POINTS, VIEWPOINTS)
    graph, poses = jg.Graph(directions(None)), sample(jg.SE3, 6, spread=0.1)
    values = {"pose": poses, "point": jg.InverseDepth(near.anchor, np.zeros((6, 3)))}
    remote = graph.errors({"pose": poses, "point": 1e14 * (POINTS - VIEWPOINTS)})
    for found, expected in zip(graph.errors(values), remote, strict=True):
        close(found, expected)
    check = jg.check_jacobians(graph, values, tolerance=1e-11)
    assert check, str(check)
