"""`FactorGraph.marginalize`."""

import itertools
import pickle

import jax
import numpy as np
import pytest
from drives import FIRST_POINT, Odometer, cost, frames
from helpers import ROOT, close, compilations, needs_kernel, sample

import jaxlie_graph as jg


def test_a_window_on_a_random_walk_is_a_kalman_filter():
    rng, graph, mean, variance, total = np.random.default_rng(0), jg.FactorGraph(), 0.0, 1.0, 0.0
    graph.add_prior(0, 0.0)

    def run(steps):
        nonlocal mean, variance, total
        for k in steps:
            z = k + rng.normal()
            graph.add_between([k - 1, k], 1.0)
            graph.add_prior(k, z)
            graph.update()
            if k >= 3:
                graph.marginalize(k - 3)
            surprise, spread = z - mean - 1, variance + 2
            mean, variance = mean + 1 + surprise * (1 - 1 / spread), 1 - 1 / spread
            total += 0.5 * surprise**2 / spread
            close(graph.state(k), mean)

    run(range(1, 8))
    size = len(pickle.dumps(graph))
    with compilations() as seen:
        run(range(8, 60))
    assert not seen
    assert graph.ids().tolist() == [57, 58, 59]
    assert len(pickle.dumps(graph)) < size + 64
    assert len(graph._nodes.ids) <= 8  # slots are used again
    graph = pickle.loads(pickle.dumps(graph))
    run(range(60, 63))
    close(graph.covariance(62), [[variance]])
    close(graph.optimize().final_cost, total)


@pytest.mark.slow
def test_poses_and_landmarks_keep_their_estimates_and_covariances():
    rng, graph = np.random.default_rng(1), jg.FactorGraph()
    step, trees = jg.SE2.from_xy_theta(1.0, 0.0, 0.2), rng.normal(0, 4, (3, 2))
    pose, noise = jg.SE2.identity(), jg.Noise.sigma(0.02)
    for k in range(4):
        graph.add_between([k, k + 1], step.retract(rng.normal(0, 0.02, 3)), noise=noise)
        seen = rng.normal(pose.apply_inverse(trees), 0.02)
        graph.add_pose_point([[k, 10], [k, 11], [k, 12]], seen, noise=noise)
        pose = pose @ step
    graph.fix(0)
    graph.update()
    before = graph.state(4).parameters(), graph.covariance([4, 12], joint=True)
    (belief,) = graph.marginalize([0, 1])
    assert belief in graph.factor_ids(12)
    graph.update()
    close(graph.state(4).parameters(), before[0], atol=1e-6)
    close(graph.covariance([4, 12], joint=True), before[1], atol=1e-8)


def test_a_fixed_neighbour_can_still_move():
    graph = jg.FactorGraph()
    graph.add_between([[0, 1], [1, 2]], [1.0, 2.0])
    graph.fix(0)
    graph.marginalize(1)
    graph.set_state(0, 10.0)
    graph.update()
    close(graph.state(2), 13)
    assert graph.marginalize([0, 2]).size == graph.ids().size == 0


def test_an_error_forgets_nothing():
    graph = jg.FactorGraph()
    graph.set_state([0, 1, 2], [0.0, 1.0, 2.0])
    graph.add_between([[0, 1], [1, 2]], [1.0, np.nan])
    with pytest.raises(KeyError, match="id 7"):
        graph.marginalize([1, 7])
    with pytest.raises(ValueError, match="finite"):
        graph.marginalize(1)
    assert (graph.ids().tolist(), graph.factor_ids().tolist()) == ([0, 1, 2], [0, 1])


def test_the_nodes_may_be_named_by_those_that_stay():
    def chain():
        graph = jg.FactorGraph()
        graph.add_prior(0, 0.0)
        graph.add_between([[0, 1], [1, 2], [2, 3]], [1.0, 1.0, 1.0])
        return graph

    for named in ({"ids": [0, 1]}, {"remove": [0, 1]}, {"keep": [2, 3]}):
        (graph := chain()).marginalize(**named)
        assert graph.ids().tolist() == [2, 3]
        close(graph.covariance([2, 3], joint=True), [[3, 3], [3, 4]])
    for named in ({}, {"remove": [0], "keep": [1]}):
        with pytest.raises(TypeError, match="keep="):
            chain().marginalize(**named)


def driven(count, tracks=(4, 9), **options):
    odometer = Odometer(lag=count, **options)
    for _, ids, pixels in itertools.islice(frames(1, tracks), count):
        odometer.add(ids, pixels)
    return odometer.graph


def belief_in(graph):
    (factor,) = (f for f in graph.to_problem().graph.factors if f.name == "belief")
    return jax.tree.map(lambda x: x[0], factor.data[0])


def information_left(graph, doomed):
    """The Schur complement of the doomed nodes' factors, by NumPy's pseudo-inverse."""
    problem = graph.to_problem()
    first, size = {}, 0
    for name in sorted(problem.ids, key=lambda name: graph.node_type(problem.ids[name][0])):
        for id_ in problem.ids[name].tolist():
            first[id_], size = size, size + 3 + 3 * (id_ < FIRST_POINT)
    hessian, used = np.zeros((size, size)), set()
    for factor in problem.graph.factors:
        jacobians = jg.jacobians(factor, problem.values)
        nodes = np.stack([problem.ids[v.name][v.index] for v in factor.variables], axis=1).tolist()
        sigmas = np.broadcast_to(jax.tree.leaves(factor.noise)[0], len(factor))
        for row, jacobian, sigma in zip(nodes, np.asarray(jacobians), sigmas, strict=True):
            if not set(row).isdisjoint(doomed):
                at = np.concatenate([first[j] + np.arange(3 + 3 * (j < FIRST_POINT)) for j in row])
                hessian[np.ix_(at, at)] += jacobian.T @ jacobian / sigma**2
                used.update(row)

    def entries(ids):
        return [first[j] + k for j in first if j in ids for k in range(3 + 3 * (j < FIRST_POINT))]

    a, b = entries(used - set(doomed)), entries(set(doomed))
    across = hessian[np.ix_(a, b)]
    return hessian[np.ix_(a, a)] - across @ np.linalg.pinv(hessian[np.ix_(b, b)]) @ across.T


@pytest.mark.parametrize("tracks", [(4, 9), (35, 40)])
@pytest.mark.parametrize("inverse_depth", [False, True])
def test_the_belief_is_the_schur_complement(tree, tracks, inverse_depth):
    graph = driven(4, tracks, inverse_depth=inverse_depth)
    graph.update()
    doomed = [0, 1, FIRST_POINT, FIRST_POINT + 1]
    expected, before = information_left(graph, doomed), cost(graph)
    with compilations() as seen:
        graph.marginalize(doomed)
    assert not seen or not jg.native.is_available()
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    close(belief_in(graph).information() / scale, expected / scale, atol=1e-7)
    np.testing.assert_allclose(cost(graph), before, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("inverse_depth", [False, True])
def test_every_use_of_a_belief_agrees_with_the_whole_graph(inverse_depth):
    whole, graph = (driven(5, inverse_depth=inverse_depth) for _ in range(2))
    exact = jg.LevenbergMarquardt(tolerance=1e-14)
    best = whole.optimize(exact)
    graph.optimize(exact)
    graph.marginalize([0, FIRST_POINT])
    graph.marginalize(1)
    problem, loaded = graph.to_problem(), pickle.loads(pickle.dumps(graph))
    evidence = (jg.log_evidence(p.graph, p.values) for p in (problem, whole.to_problem()))
    close(*evidence, atol=1e-6)
    spread = np.asarray(whole.covariance(4))
    for nodes, solve in [
        (graph, jg.FactorGraph.update),
        (loaded, jg.FactorGraph.update),
        (loaded, lambda nodes: nodes.optimize(exact)),
        (jg.FactorGraph.from_problem(problem), jg.FactorGraph.update),
    ]:
        nodes.set_state(2, nodes.state(2).retract(np.full(6, 0.01)))
        solve(nodes)
        close(nodes.state(4).parameters(), whole.state(4).parameters(), atol=1e-6)
        close(nodes.covariance(4), spread, atol=1e-5 * spread.max())
        close(cost(nodes), best.cost, atol=1e-6)


@pytest.mark.parametrize(("tracks", "rounding"), [((4, 9), 1e-3), ((35, 40), 3.4e-3)])
@pytest.mark.parametrize("is_double", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_free_gauge_stays_free_however_far_it_moves(tree, tracks, rounding, is_double):
    """In float32 the rounding of Jᵀr pulls against the prior, with or without marginalising.

    It grows as the root of the cost, which is 11 times as large with the larger tracks.
    """
    with jax.enable_x64(is_double):
        graph = driven(5, tracks, anchored=False)
        graph.fix(4)
        graph.update()
        graph.free(4)
        for k in range(3):
            graph.marginalize(k)
        with pytest.raises(jg.UnderconstrainedError):
            graph.update()
        assert np.isnan(belief_in(graph).covariance()).all()
        before, motion = cost(graph), sample(jg.SE3, (), spread=2.0)
        for kind in ("pose", "point"):
            graph.set_state(graph.ids(kind), motion @ graph.state(graph.ids(kind)))
        np.testing.assert_allclose(cost(graph), before, rtol=1e-8 if is_double else 1e-2)
        graph.add_prior(4, target := graph.state(4).retract(np.full(6, 0.05)))
        graph.update()
        close(graph.state(4).local(target), 0, atol=1e-6 if is_double else rounding)


def test_a_point_with_one_bearing_has_no_depth_in_the_belief_either(tree):
    graph = jg.FactorGraph()
    graph.set_state(0, jg.SE2.identity())
    graph.set_state(9, [3.0, 4.0])
    graph.add_prior(0, jg.SE2.identity())
    graph.add_bearing([0, 9], np.arctan2(4, 3))
    graph.marginalize(0)
    close(belief_in(graph).information() @ np.array([3.0, 4.0]), 0, atol=1e-15)
    with pytest.raises(jg.UnderconstrainedError, match="9"):
        graph.update()


@needs_kernel
@pytest.mark.parametrize("count", [100, pytest.param(1500, marks=pytest.mark.slow)])
def test_landmarks_that_come_and_go_compile_nothing_and_take_no_more_room(count):
    odometer, drive, sizes, work = Odometer(lag=4), frames(), [], []

    def run(steps):
        for _, ids, pixels in itertools.islice(drive, steps):
            work.append(odometer.step(ids, pixels).eliminated_nodes)
            odometer.graph.covariance(odometer.k), odometer.graph.state(odometer.k)
        store = odometer.graph._store
        sizes.append(len(store.nodes.ids) + sum(len(t.ids) for t in store.factors.tables.values()))

    run(20)
    with compilations() as seen:
        run(count // 2)
        run(count // 2)
    assert not seen
    assert sizes[2] <= 1.5 * sizes[1] < 300
    assert np.mean(work[-count // 2 :]) < 1.2 * np.mean(work[20 : count // 2])


@needs_kernel
@pytest.mark.parametrize("inverse_depth", [False, True])
def test_a_window_gains_no_information_that_the_whole_graph_lacks(inverse_depth):
    """Its odometry is far weaker than its cameras, which tempts a belief into the world's frame."""
    window, whole = Odometer(4, inverse_depth=inverse_depth), Odometer(1000)
    for _, ids, pixels in itertools.islice(frames(), 120):
        window.step(ids, pixels), whole.step(ids, pixels)
    spread = np.asarray(whole.graph.covariance(119))
    close(np.linalg.eigvals(np.linalg.solve(spread, window.graph.covariance(119))), 1, atol=0.1)
    apart = np.asarray(whole.graph.state(119).local(window.graph.state(119)))
    assert apart @ np.linalg.solve(spread, apart) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("lag", [3, 10])
def test_a_real_stereo_drive_stays_beside_gtsams_smoother(lag, monkeypatch):
    pytest.importorskip("gtsam")
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from window import Drive

    drive = Drive(lag)
    ours = drive.by_us()
    found = list(itertools.islice(ours, lag + 2))
    with compilations() as seen:
        found += ours
    assert not seen or not jg.native.is_available()
    close(np.array(found)[:, :3, 3], np.array(list(drive.by_gtsam()))[:, :3, 3], atol=0.025)
