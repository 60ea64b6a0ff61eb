"""Drawing robots and shapes."""

import numpy as np
import pytest
from helpers import close, sample
from matplotlib.figure import Figure
from trees import arm

import jaxlie_graph as jg
from jaxlie_graph.kinematics import Boxes, Capsules, HalfSpaces, Spheres


def drawn(ax):
    """Seen from above."""
    return [np.array(lines.get_segments()) for lines in ax.collections]


def test_a_robot_on_a_moving_base_and_its_path():
    robot, path, base = arm(), np.linspace(0, np.ones(7), 9), sample(jg.SE3, 9)
    ax = jg.plot.robot(robot, path, Figure().subplots(), base=base, link="tool0", frames=3)
    places = np.asarray((base[:, None] @ robot.poses(path)).translation())[..., :2]
    close(ax.lines[0].get_xydata(), places[:, -1])
    close([bones[:, 1] for bones in drawn(ax)[:3]], places[::4])
    hand = (base[-1] @ robot.pose(path[-1], "hand")).apply([0, 0, 0.09])[:2]
    close(np.linalg.norm(drawn(ax)[3] - np.asarray(hand), axis=-1).max(), 0.05, atol=1e-3)
    with pytest.raises(ValueError, match=r"\(n, joints\)"):
        jg.plot.robot(robot, path[None])


def test_outlines_span_their_shapes():
    solids = [
        Spheres([1, 2, 3], 0.5),
        Capsules([3, 0, 0], [1, 0, 0], 0.5),
        Boxes(jg.SE3.from_rotation(jg.SO3.from_z_radians(np.pi / 2)), [2, 4, 6]),
        HalfSpaces([1, 0, 0], [7, 0, 0]),
    ]
    outlines = drawn(jg.plot.shapes(solids, Figure().subplots()))
    spans = [np.r_[x.min((0, 1)), x.max((0, 1))] for x in outlines]
    close(spans, [[0.5, 1.5, 1.5, 2.5], [0.5, -0.5, 3.5, 0.5], [-2, -1, 2, 1], [7, -0.5, 7, 0.5]])
