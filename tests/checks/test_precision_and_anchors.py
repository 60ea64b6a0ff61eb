"""Coordinates that float32 cannot hold, and anchors on every kind of variable."""

import warnings

import jax
import numpy as np
import pytest
from helpers import lm

import jaxlie_graph as jg

x, t = jg.Var("x"), np.arange(20)
MESSAGE = r"precision for 'x': near 5e\+06 .* 0\.5 apart.*0\.02; subtract an origin, or use float64"


def survey(origin, sigma=0.02, poses=True, dtype="f4"):
    places = (np.outer(t, [0.33, 0.21]) + origin).astype(dtype)
    steps, noise = np.tile([0.33, 0.21], (19, 1)), jg.Noise.sigma(sigma)
    lift = jg.SE2.from_translation if poses else np.asarray
    fixes = (
        jg.position_prior(x[t], places, noise=noise)
        if poses
        else jg.prior(x[t], places, noise=noise)
    )
    return jg.Graph([fixes, jg.between(x[t[:-1]], x[t[1:]], lift(steps), noise=noise)]), {
        "x": lift(places)
    }


@pytest.mark.parametrize("poses", [True, False])
def test_far_coordinates_get_a_warning_and_a_line_in_both_reports(poses):
    graph, values = survey([5e5, 5e6], poses=poses)
    with pytest.warns(UserWarning, match=MESSAGE):
        solution = jg.solve(graph, values, lm())
    for report in (solution.report(), jg.diagnose(graph, solution.values).report()):
        assert "precision   float32 lacks the precision" in report


def test_the_report_tells_after_a_traced_solve_that_began_at_the_origin():
    graph, values = survey([5e5, 5e6], poses=False)
    solution = jax.jit(lambda start: jg.solve(graph, {"x": start}, lm()))(0 * values["x"])
    assert "subtract an origin" in solution.report()


@pytest.mark.parametrize(
    "problem", [([5e5, 5e6], 0.02, True, "f8"), ([5e5, 5e6], 5.0), ([50, 5e3], 0.02)]
)
def test_no_word_where_the_precision_is_enough(problem):
    graph, values = survey(*problem)
    with warnings.catch_warnings(action="error"):
        assert "origin" not in jg.solve(graph, values, lm()).report()
    assert jg.diagnose(graph, values).precision is None


def test_a_live_run_is_warned_too():
    with jax.enable_x64(False):
        graph = jg.FactorGraph()
        graph.add_prior(0, jg.SE2.from_xy_theta(5e5, 5e6, 0.0))
        with pytest.warns(UserWarning, match="precision.*subtract an origin"):
            graph.update()


def test_anchor_holds_cameras_and_arrays():
    problem = jg.simulate.bundle_adjustment(6, 100).problem
    bare = jg.Graph(problem.graph.factors)
    values = dict(sorted(problem.values.items(), reverse=True))
    held = jg.anchor(bare, values)
    assert repr(held.fixed) == "(point[[0]],)" and not jg.diagnose(held, values).unanchored
    costs = [jg.solve(graph, values, lm(tolerance=1e-12)).cost for graph in (held, bare)]
    np.testing.assert_allclose(*costs, rtol=1e-6)
    gain, values = jg.Var("gain"), {"gain": np.ones(1), "x": np.zeros((5, 2))}
    scaled = jg.Factor(lambda k, a, b: k * (b - a), [gain[0], x[[0]], x[[1]]])
    graph = jg.anchor(jg.Graph([scaled, jg.between(x[[3]], x[[4]], np.ones((1, 2)))]), values)
    assert repr(graph.fixed) == "(x[[0, 3]],)" and not jg.diagnose(graph, values).unanchored
