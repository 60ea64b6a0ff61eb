"""False loop closures on generated graphs."""

import functools

import jax
import numpy as np
import pytest

import jaxlie_graph as jg

pose, point = jg.Var("pose"), jg.Var("point")


@functools.cache
def clean(name):
    problem = (jg.simulate.city(800) if name == "city" else jg.simulate.sphere(12, 30)).problem
    return problem, jg.solve(problem.graph, jg.initialize(problem.graph, problem.values))


@pytest.mark.parametrize("kind", ["random", "local", "grouped"])
@pytest.mark.parametrize("name", ["city", pytest.param("sphere", marks=pytest.mark.slow)])
def test_false_closures_are_rejected(name, kind):
    problem, best = clean(name)
    spoiled = jg.simulate.add_false_closures(problem, 60, kind)
    result = jg.solve_robust(spoiled.graph, spoiled.values)
    (kept,) = result.inliers
    # A claim that two poses coincide may happen to be true.
    false = np.asarray(spoiled.graph.squared_errors(best.values)[0]) > 60
    assert false[-60:].sum() > 50
    assert not kept[false].any()
    assert kept[:-60].mean() > 0.99
    assert problem.graph.cost(result.solution.values) < 1.02 * best.cost
    np.testing.assert_allclose(result.graph.cost(result.solution.values), result.solution.cost)


def test_a_clean_graph_keeps_everything_and_trusted_rows_stay():
    problem, _ = clean("city")
    assert jg.solve_robust(problem.graph, problem.values).inliers[0].all()
    spoiled = jg.simulate.add_false_closures(problem, 1)
    assert jg.solve_robust(spoiled.graph, spoiled.values, trusted=[True]).inliers[0].all()
    with pytest.raises(ValueError, match="trusted"):
        jg.solve_robust(spoiled.graph, spoiled.values, trusted=[[True]])
    with pytest.raises(TypeError, match="transform"):
        jax.jit(jg.solve_robust)(problem.graph, problem.values)


def test_two_trajectories_joined_only_by_closures():
    problem, _ = clean("city")
    (edges,) = jg.simulate.add_false_closures(problem, 30).graph.factors
    cut = jg.Graph([edges.select(np.arange(len(edges)) != 400)], [pose[0]])
    (kept,) = jg.solve_robust(cut, problem.values).inliers
    assert kept[:-30].mean() > 0.99
    assert kept[-30:].sum() <= 1


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "every"), [("grouped", 150), ("random", 15)])
def test_many_chains_with_loops_of_their_own(kind, every):
    problem, best = clean("city")
    (edges,) = jg.simulate.add_false_closures(problem, 150, kind).graph.factors
    cuts = cuts_that_closures_span(problem, every)
    cut = jg.Graph([edges.select(~np.isin(np.arange(len(edges)), cuts))], [pose[0]])
    (kept,) = jg.solve_robust(cut, problem.values).inliers
    assert not kept[np.asarray(cut.squared_errors(best.values)[0]) > 60].any()
    assert kept[:-150].mean() > 0.99


def cuts_that_closures_span(problem, closures):
    """Each chain gets this many ends of true closures, so that the data can place it."""
    ends = np.sort(np.concatenate([v.index[799:] for v in problem.graph.factors[0].variables]))
    return ends[closures:-closures:closures]


def test_wrong_observations():
    problem, truth = jg.simulate.city(200)
    rng = np.random.default_rng(0)
    points, seer, seen = rng.uniform(0, 15, (20, 2)), np.arange(200), np.arange(200) % 20
    measured = np.asarray(truth["pose"].apply_inverse(points[seen])) + 0.1 * rng.normal(
        size=(200, 2)
    )
    wrong = seer % 23 == 5
    measured[wrong] += 6
    observations = jg.pose_point(pose[seer], point[seen], measured, noise=jg.Noise.sigma(0.1))
    graph = jg.Graph([*problem.graph.factors, observations], [pose[0]])
    result = jg.solve_robust(graph, problem.values | {"point": np.zeros((20, 2))})
    np.testing.assert_array_equal(result.inliers[1], ~wrong)


@pytest.mark.parametrize(
    ("size", "rows"), [(15, 20_000), pytest.param(40, 20_000, marks=pytest.mark.slow)]
)
def test_wide_rows_that_are_sound_are_kept(size, rows):
    """One in 100,000 should be lost, so more than two has a chance of one in a thousand."""
    rng, x = np.random.default_rng(0), jg.Var("x")
    errors = rng.normal(size=(rows, size))
    errors[:3] += 3
    graph = jg.Graph([jg.prior(x[rng.integers(0, 200, rows)], errors)])
    (kept,) = jg.solve_robust(
        graph, {"x": np.zeros((200, size))}, trusted=[np.zeros(rows, bool)]
    ).inliers
    assert not kept[:3].any() and (~kept[3:]).sum() <= 2
