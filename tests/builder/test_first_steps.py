"""New nodes' states, plain rows as poses, the names of types, and ready constructors."""

import numpy as np
import pytest
from helpers import close

import jaxlie_graph as jg

SQUARE = [[1, 0, np.pi / 2]] * 3
CHAIN = [[0, 1], [1, 2], [2, 3]]


@pytest.fixture
def graph():
    graph = jg.FactorGraph()
    graph.add_between(CHAIN, SQUARE, node_type="SE2")
    graph.add_pose_point([3, 9], [1.0, 2.0])
    graph.fix(0)
    return graph


@pytest.mark.parametrize("solve", ["optimize", "update"])
def test_a_new_landmark_is_placed_from_its_observation(solve):
    graph = jg.FactorGraph()
    graph.add_bearing_range([0, 1], [2.5, 4.0])
    graph.fix(0)
    getattr(graph, solve)()
    close(graph.state(1), [-3.204574, 2.393889], atol=1e-6)


@pytest.mark.parametrize("solve", ["optimize", "update"])
def test_a_fixed_node_is_not_placed(solve):
    graph = jg.FactorGraph()
    graph.add_between(CHAIN, SQUARE, node_type=jg.SE2)
    graph.fix(2)
    getattr(graph, solve)()
    close(graph.state([1, 2, 3]).as_xy_theta(), [[0, 1, -np.pi / 2], [0, 0, 0], SQUARE[0]])


def test_a_given_state_is_the_start(graph):
    graph.set_state(9, [2.0, 3.0])  # it belongs at (2, 0)
    close(graph.optimize().initial_cost, 4.5)


@pytest.mark.slow
def test_m3500_with_a_batch_solve_as_it_grows(data):
    problem = jg.read(data("M3500.g2o"))
    (factor,) = problem.graph.factors
    pairs = np.stack([v.index for v in factor.variables], axis=1)
    graph = jg.FactorGraph()
    for end in range(250, 1001, 250):
        rows = (pairs.max(axis=1) >= end - 250) & (pairs.max(axis=1) < end)
        part = factor.select(rows)
        graph.add_between(pairs[rows], part.data[0], noise=part.noise)
        graph.fix(0)
        result = graph.optimize()
    assert result.final_cost <= 14.905


def test_plain_rows_are_poses_where_the_nodes_are(graph):
    graph.add_between([3, 4], SQUARE[0])
    graph.add_prior([4], [[0, 0, 0]])
    graph.set_state([2, 5], [[1, 2, 0.5], [3, 4, -0.5]])
    assert graph.ids("SE2").tolist() == [0, 1, 2, 3, 4, 5]
    close(graph.state([2, 5]).as_xy_theta(), [[1, 2, 0.5], [3, 4, -0.5]])
    graph.set_state(6, [1, 2, 3, 1, 0, 0, 1], node_type="SE3")
    close(graph.state(6) @ np.array([1.0, 0, 0]), [1, 3, 3])
    with pytest.raises(ValueError, match="rows of 7 numbers"):
        graph.add_between([7, 8], [1, 2, 3], node_type="SE3")
    with pytest.raises(ValueError, match="'SE2' or 'SE3'"):
        graph.add_between([7, 8], [1, 2, 3], node_type="pose")


def test_plain_rows_make_points_and_the_later_error_says_so():
    graph = jg.FactorGraph()
    graph.add_between(CHAIN, SQUARE)
    assert graph.node_type(0) == "point3"
    with pytest.raises(ValueError, match='node_type="SE2"'):
        graph.add_pose_point([3, 9], [1.0, 2.0])


def test_names_of_types(graph):
    for name in ("pose", "SE2", jg.SE2):
        assert graph.ids(name).tolist() == [0, 1, 2, 3]
    assert graph.ids("point").tolist() == graph.ids("point2").tolist() == [9]
    assert graph.ids("SE3").size == graph.ids("camera").size == 0
    with pytest.raises(ValueError, match=r"'poses' is no type of node.*'SE2' or 'pose'"):
        graph.ids("poses")


def test_show(graph):
    from matplotlib.figure import Figure

    def drawn(label, **options):
        ax = graph.show(Figure().add_subplot(), **options)
        return [x for x in (*ax.collections, *ax.lines) if x.get_label() == label]

    graph.update()
    poses, marginals = graph.state(graph.ids("pose")), graph.covariance(graph.ids("pose"))
    every = drawn("3σ", covariances=True)
    assert [len(x.get_segments()) for x in every] == [4, 1]
    for name in ("pose", "SE2", jg.SE2):
        (ellipses,) = drawn("3σ", covariances={name: marginals})
        close(ellipses.get_segments(), every[0].get_segments())
    for truth in (poses, {"SE2": poses}):
        close(drawn("ground truth", truth=truth)[0].get_xydata(), poses.translation())
    for name, message in (("poses", "no type of node"), ("SE3", "names none")):
        with pytest.raises(ValueError, match=message):
            drawn("3σ", covariances={name: marginals})


@pytest.mark.parametrize(
    "add",
    [
        lambda g: g.add_pose_point([[0, 9], [1, 9]], [1.0, 2.0]),
        lambda g: g.add_bearing_range([[0, 9], [1, 9]], [1.0, 2.0]),
        lambda g: g.add_position_prior([0, 1], [1.0, 2.0]),
        lambda g: g.add_between([[9, 10], [10, 11]], [1.0, 2.0]),
        lambda g: g.add_between([[3, 4], [4, 5]], SQUARE[0]),
        lambda g: g.add_prior([9, 10], [1.0, 2.0]),
        lambda g: g.add_bearing([[0, 9], [1, 9]], 1.0),
        lambda g: g.add_range([[0, 9], [1, 9]], 1.0),
        lambda g: g.add_reprojection([[20, 21], [20, 22]], [1.0, 2.0]),
    ],
)
def test_one_measurement_for_two_rows(graph, add):
    with pytest.raises(ValueError, match="2 rows, but there is one measurement"):
        add(graph)


def test_a_repeated_call_is_still_checked(graph):
    graph.add_pose_point([2, 9], [1.0, 2.0], np.eye(2))
    before = repr(graph)
    with pytest.raises(ValueError, match="two types"):
        graph.add_pose_point([9, 30], [1.0, 2.0], np.eye(2))
    for information in (-np.eye(2), np.eye(3), np.full((2, 2), np.nan), [[1, 1], [0, 1]]):
        with pytest.raises(ValueError, match=r"information must|noise has shape"):
            graph.add_pose_point([2, 30], [1.0, 2.0], information)
    assert repr(graph) == before


def test_any_ready_constructor():
    def backwards(later, earlier, measured, **options):
        return jg.between(earlier, later, measured, **options)

    graph, step = jg.FactorGraph(), jg.SE2.from_xy_theta(1.0, 0.0, 0.0)
    with pytest.raises(ValueError, match="give like="):
        graph.add(backwards, [1, 0], step)
    graph.add(backwards, [1, 0], step, like=[step.identity()] * 2, information=4 * np.eye(3))
    graph.add(jg.prior, 0, step)
    graph.update()
    close(graph.state(1).as_xy_theta(), [2, 0, 0])
