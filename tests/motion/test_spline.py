"""Splines, and factors along them."""

import pickle

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np
import pytest
from helpers import BACKENDS, GROUPS, close, lm, sample
from scipy.interpolate import BSpline, make_lsq_spline

import jaxlie_graph as jg

RNG, knot = np.random.default_rng(0), jg.Var("knot")


def breaks(spline):
    return spline.start + spline.spacing * np.arange(-spline.degree, len(spline.knots) + 1)


@pytest.mark.parametrize(("degree", "count"), [(1, 5), (2, 6), (3, 4), (3, 90), (5, 9)])
def test_arrays_agree_with_scipy(degree, count):
    spline = jg.Spline(RNG.normal(size=(count, 2)), -0.3, 0.7, degree)
    theirs = BSpline(breaks(spline), spline.knots, degree)
    t = np.r_[spline.start, RNG.uniform(spline.start, spline.end, 10), spline.end].reshape(3, 4)

    def three(spline, t):
        return spline(t), spline.velocity(t), spline.acceleration(t)

    for found in (three(spline, t), jax.jit(three)(spline, t)):
        close(found, [theirs(t, k) for k in range(3)])
    close(spline.replace(knots=spline.knot_times)(t), t)


def test_one_axis_of_a_group_agrees_with_scipy_in_any_pytree():
    angles, t = np.cumsum(RNG.uniform(0, 2, 9)), np.linspace(0, 0.6, 20)
    axis = np.array([0.6, 0, 0.8])
    knots = {"angle": angles, "turn": jaxlie.SO3(jg.SO3.exp(angles[:, None] * axis).parameters())}
    spline, theirs = jg.Spline(knots), BSpline(breaks(jg.Spline(angles)), angles, 3)
    close(spline(t)["turn"].as_matrix(), jg.SO3.exp(theirs(t)[:, None] * axis).as_matrix())
    close(spline.velocity(t)["turn"], theirs(t, 1)[:, None] * axis)
    close(spline.acceleration(t)["turn"], theirs(t, 2)[:, None] * axis)
    close(spline(t)["angle"], theirs(t))


@pytest.mark.slow_for("Sim3", "SE23")
@pytest.mark.parametrize("group", GROUPS)
def test_derivatives_agree_with_autodiff(group):
    spline = jg.Spline(sample(group, (6, 2), spread=0.4), 1.0, 0.5)

    def pairs(t):
        here = spline(t)
        velocity = jax.jvp(lambda later: here.local(spline(later)), (t,), (1.0,))[1]
        own, acceleration = jax.jvp(spline.velocity, (t,), (1.0,))
        return (own, spline.acceleration(t)), (velocity, acceleration)

    found, expected = np.array(jax.jit(jax.vmap(pairs))(np.array([1, 1.3, 1.5 - 1e-12, 1.5, 2.5])))
    close(found, expected)
    close(found[:, 2], found[:, 3])


def test_times_outside_and_long_stamps():
    spline = jg.Spline(np.arange(6, dtype="f4"), 1.7e9, 0.25)
    assert spline(1.7e9 + 0.125).dtype == np.float32
    close(spline(1.7e9 + np.array([0.125, 0.75])), [1.5, 4.0], atol=1e-6)
    with pytest.raises(ValueError, match=r"1700000001 is not within.*1700000000\.75"):
        spline(1.7e9 + 1)
    with pytest.raises(ValueError, match="too coarse"):
        spline(np.float32(1.7e9))
    assert np.isnan(jax.jit(lambda s, t: s(t))(spline, np.float32(1.7e9)))
    assert np.isnan(jax.jit(spline.velocity)(1.7e9 - 0.1))
    close(spline.replace(extrapolate=True)(1.7e9 + 1), 5.0, atol=1e-6)


def test_a_list_holds_a_knot_an_item():
    close(jg.Spline([k * np.arange(7.0) for k in range(5)], 0.0, 1.0)(1.0), 2 * np.arange(7))
    close(jg.Spline([jg.SO2.exp([0.1 * k]) for k in range(5)], 0.0, 1.0)(1.0).log(), 0.2)


def misfit(at, seen):
    return at.value - seen


def test_a_fit_agrees_with_scipy_pickled_and_with_traced_times():
    spline, t = jg.Spline(np.zeros(30), 0.0, 0.1), np.linspace(0, 2.7, 100)
    seen, start = RNG.normal(size=100), {"knot": np.zeros(30)}
    expected = make_lsq_spline(t, seen, breaks(spline)).c
    stored = pickle.dumps(spline.factor(misfit, knot, t, seen))
    assert b"motion" not in stored
    close(
        jg.solve(jg.Graph([pickle.loads(stored)]), start, lm()).values["knot"], expected, atol=1e-7
    )
    fit = jax.jit(lambda t: jg.solve(jg.Graph([spline.factor(misfit, knot, t, seen)]), start))
    close(fit(t).values["knot"], expected, atol=1e-7)
    assert fit(t + 0.01).status == jg.Status.NON_FINITE


def test_a_residual_keeps_its_meaning_and_alike_ones_merge():
    spline, made = jg.Spline(np.zeros(4)), []
    for level in (1.0, 2.0, 2.0):
        made.append(spline.factor(lambda at: at.value - level, knot, 0.05))  # noqa: B023
    errors = jg.Graph(made).errors({"knot": spline.knots})
    assert [error.ravel().tolist() for error in errors] == [[-1], [-2, -2]]


def test_constraints_at_times():
    spline, t = jg.Spline(np.zeros(8), 0.0, 1.0), np.linspace(0, 5, 21)
    parts = [
        spline.factor(misfit, knot, t, np.full(21, 9.0)),
        spline.equality(misfit, knot, 0.0, 0.0),
        spline.inequality(lambda at, most: at.velocity - most, knot, t, shared=(0.5,)),
    ]
    found = jg.solve(jg.Graph(parts), {"knot": spline.knots}, lm()).check()
    close(spline.replace(knots=found.values["knot"])(t), 0.5 * t, atol=1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_time_offset_crosses_knots_in_float32(backend):
    truth, offset = jg.Spline(sample(jg.SE2, 14, spread=0.4), 1.7e9, 0.1), jg.Var("offset")
    t = 1.7e9 + np.linspace(0.15, 0.95, 60)
    options = {"time_offset": offset[0], "max_offset": 0.15}
    late = truth.factor(lambda at, seen: seen.local(at.value), knot, t, truth(t + 0.04), **options)
    graph = jg.Graph([jg.prior(knot[:14], truth.knots), late])
    start = {"knot": truth.knots.astype("f4"), "offset": np.zeros(1, "f4")}
    solution = jg.solve(graph, start, lm(backend)).check()
    close(solution.values["offset"], 0.04, atol=1e-6)
    assert backend != "native" or "on XLA" not in solution.report()
    assert np.isnan(graph.cost(start | {"offset": jnp.full(1, 0.4, "f4")}))


def test_bad_input():
    spline = jg.Spline(np.zeros(8))
    with pytest.raises(ValueError, match="at least 4 knots"):
        jg.Spline(jg.SO3.identity(3))
    with pytest.raises(ValueError, match="spacing must be"):
        jg.Spline(np.zeros(8), 0.0, 0.0)
    with pytest.raises(TypeError, match="whole variable"):
        spline.factor(misfit, knot[:8], 0.1, 0.0)
    with pytest.raises(ValueError, match="given together"):
        spline.factor(misfit, knot, 0.1, 0.0, time_offset=jg.Var("offset")[0])
    with pytest.raises(ValueError, match=r"by at least 0\.2"):
        spline.factor(misfit, knot, 0.1, 0.0, time_offset=jg.Var("offset")[0], max_offset=0.2)
