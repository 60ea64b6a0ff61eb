"""What a live run needs besides estimates: covariances, no stalls, and threads."""

import itertools
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from drives import FIRST_POINT, Odometer, frames
from helpers import ROOT, close, compilations, needs_kernel, run_python

import jaxlie_graph as jg


def driven(count, lag=100):
    odometer = Odometer(lag)
    for _, ids, pixels in itertools.islice(frames(), count):
        odometer.step(ids, pixels)
    return odometer.graph


def test_covariances_from_the_tree_are_blocks_of_the_dense_inverse(tree):
    rng, graph, count = np.random.default_rng(0), jg.FactorGraph(), 80
    pairs = np.r_[np.c_[: count - 1, 1:count], np.sort(rng.choice(count, (20, 2), replace=False))]
    roots = rng.normal(size=(len(pairs), 2, 2)) + 3 * np.eye(2)
    graph.set_state(0, np.zeros(2))
    graph.fix(0)
    hessian = np.zeros((count, 2, count, 2))
    for k, ((i, j), root) in enumerate(zip(pairs, roots, strict=True)):
        graph.add_between([i, j], rng.normal(size=2), root.T @ root)
        for a, b in itertools.product((i, j), repeat=2):
            hessian[a, :, b] += (1 if a == b else -1) * root.T @ root
        if k < len(pairs) - 3:  # the last ones still wait
            graph.update()
    expected = np.pad(np.linalg.inv(hessian.reshape(160, 160)[2:, 2:]), (2, 0))
    before = np.asarray(graph.state(graph.ids()))
    graph.precompile()
    with compilations() as seen:
        found = (
            graph.covariance(79),
            graph.covariance([3, 0, 40]),
            graph.covariance([70, 0, 5], joint=True),
        )
    assert not seen
    close(found[0], expected[158:, 158:])
    close(found[1], [expected[k : k + 2, k : k + 2] for k in (6, 0, 80)])
    close(found[2], expected[np.ix_(*[[140, 141, 0, 1, 10, 11]] * 2)])
    np.testing.assert_array_equal(graph.state(graph.ids()), before)
    graph.update()
    updated = np.asarray(graph.state(graph.ids()))
    graph.optimize()
    close(updated, graph.state(graph.ids()), atol=0.02)


def test_a_covariance_that_the_tree_cannot_give_is_refused():
    graph = driven(3)
    graph.set_state(50, np.zeros(3))
    with pytest.raises(jg.UnderconstrainedError, match="50"):
        graph.covariance(50)


@pytest.mark.slow
def test_the_newest_poses_covariance_on_parking_garage(data):
    problem, graph = jg.read(data("parking-garage.g2o")), jg.FactorGraph()
    (factor,) = problem.graph.factors
    pairs = np.stack([v.index for v in factor.variables], axis=1)
    graph.set_state(0, problem.values["pose"][0])
    graph.fix(0)
    edges = [(pairs[rows], factor.select(rows)) for rows in pairs.max(axis=1) == np.c_[1:800]]

    def run(poses):
        for k in poses:
            ids, own = edges[k - 1]
            graph.add_between(ids, own.data[0], noise=own.noise, error="g2o")
            graph.update()
            found = graph.covariance(k)
        return np.asarray(found)

    run(range(1, 20))
    with compilations() as seen:
        found = run(range(20, 800))
    assert not seen
    problem = graph.to_problem()
    exact = jg.covariance(problem.graph, problem.values, jg.Var("pose")[799])
    close(np.linalg.eigvals(np.linalg.solve(exact, found)), 1, atol=0.05)


PRECOMPILED = """
import itertools, jax, numpy as np, jaxlie_graph as jg
from drives import Odometer, frames
from helpers import compilations
from jaxlie_graph import native
jax.config.update("jax_enable_x64", True)
rehearsal, live, drive = Odometer(3), Odometer(3), list(itertools.islice(frames(), 12))
for _, ids, pixels in drive[:2]:
    rehearsal.add(ids, pixels)
rehearsal.graph.precompile()
native.tape_runner = None  # so that a new tape would fail
with compilations() as seen:
    for k, (_, ids, pixels) in enumerate(drive):
        live.step(ids, pixels)
        live.graph.state(k), live.graph.state(ids), live.graph.state(int(ids[0]))
        live.graph.covariance(k), live.graph.covariance([k, ids[0]], joint=True)
assert not seen, seen
"""


@needs_kernel
def test_after_precompile_a_new_graph_compiles_nothing():
    run_python("-c", PRECOMPILED, PYTHONPATH=f"{ROOT / 'tests'}:{ROOT / 'tests' / 'online'}")


def test_threads_read_what_one_thread_reads():
    graph = driven(20)
    asked = [*range(20), np.arange(20), np.arange(FIRST_POINT, FIRST_POINT + 9)]

    def read(k):
        ids = asked[k % len(asked)]
        state = graph.state(ids)
        return np.asarray(getattr(state, "parameters", lambda: state)()), graph.covariance(ids)

    expected, interval = list(map(read, range(1200))), sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(read, range(1200)))
    finally:
        sys.setswitchinterval(interval)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours[0], theirs[0])
        np.testing.assert_array_equal(ours[1], theirs[1])


def test_graphs_in_several_threads_do_not_meet():
    def run(_):
        return np.asarray(pickle.loads(pickle.dumps(driven(30, lag=3))).state(29).parameters())

    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(list(pool.map(run, range(3))), [run(None)] * 3)


def test_a_result_answers_to_the_names_of_a_solution():
    graph = jg.FactorGraph()
    graph.add_prior([0, 0], [0.0, 2.0])
    result = graph.optimize()
    assert (result.status, result.converged) == (jg.Status.CONVERGED, True)
    close(result.cost, 1.0)
    graph.add_prior(0, np.nan)
    assert not graph.optimize().converged
