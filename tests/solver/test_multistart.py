"""Keeping the best of several starts."""

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np
import pytest
from helpers import BACKENDS, close, lm, needs_kernel
from scipy.optimize import minimize_scalar

import jaxlie_graph as jg

x = jg.Var("x")
STARTS = np.r_[np.nan, np.arange(-9.0, 10)][:, None] + 0.1  # more than XLA takes in one round


def wells(centre):
    """A minimum near each whole number, and the lowest nearest to the centre."""
    return jg.Factor(lambda x, c: jnp.stack([jnp.sin(np.pi * x), 0.1 * (x - c)]), [x[0]], centre)


def minimum(centre, near):
    def cost(x):
        return np.sin(np.pi * x) ** 2 + (0.1 * (x - centre)) ** 2

    return minimize_scalar(cost, (near - 0.1, near, near + 0.1), tol=1e-12).x


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_best_or_the_first_that_is_good_enough_with_its_gradient(backend):
    def best(centre, enough):
        starts = {"x": STARTS, "unused": STARTS}
        found = jg.solve_multistart(
            jg.Graph([wells(centre)]), starts, lm(backend), good_enough=enough
        )
        return found.values["x"][0], found

    centres, enough = np.array([-4.2, 8.3, 8.3, 8.3]), np.array([-1, -1, 0.03, np.inf])
    slopes, found = jax.jit(jax.vmap(jax.grad(best, has_aux=True)))(centres, enough)
    wells_found = [-4, 8, 6, -9]
    close(found.values["x"][:, 0], list(map(minimum, centres, wells_found)), atol=1e-6)
    close(found.values["unused"][:, 0], np.add(wells_found, 0.1))
    assert found.converged.all() and (found.iterations > 1).all()
    close(found.initial_cost, found.cost_history[:, 0])
    close(slopes[0], (minimum(-4.1, -4) - minimum(-4.3, -4)) / 0.2, atol=1e-5)


def test_feasible_beats_cheap():
    """From the left, the violation has a local minimum above zero."""
    curve = jg.Equality(lambda x: x**3 - 3 * x - 18, [x[0]])
    graph = jg.Graph([jg.prior(x[0], -1.0), curve])
    assert jg.solve(graph, {"x": [-1.0]}, lm()).status == jg.Status.INFEASIBLE
    found = jg.solve_multistart(graph, {"x": [[-1.0], [4.0]]}, lm()).check()
    close(found.values["x"], 3.0, atol=1e-8)
    close(found.multipliers[0], -4 / 24, atol=1e-8)


def test_unrolled_steps_of_jaxlie_poses_in_float32():
    starts = {"x": jaxlie.SO2.from_radians(np.array([[3.0], [0.2]], "f4"))}

    def angle(target):
        pull = jg.Factor(lambda x, a: jnp.sin(0.5 * (x.as_radians() - a)), [x[0]], target)
        found = jg.solve_multistart(jg.Graph([pull]), starts, lm(derivative=jg.Unrolled(2)))
        return found.values["x"].as_radians()[0]

    close(jax.value_and_grad(angle)(np.float32(0.3)), [0.3, 1.0], atol=1e-5)


@needs_kernel
def test_xla_gets_no_loop():
    solve = jax.vmap(lambda c: jg.solve_multistart(jg.Graph([wells(c)]), {"x": STARTS}, lm()).cost)
    assert "stablehlo.while" not in jax.jit(solve).lower(np.zeros(3)).as_text()


def test_bad_starts():
    graph = jg.Graph([wells(0.0)])
    for starts in ({"x": np.zeros(3)}, {"x": np.zeros((0, 1))}, {"x": STARTS, "y": STARTS[:2]}):
        with pytest.raises(ValueError, match=r"\(starts, rows, \.\.\.\)"):
            jg.solve_multistart(graph, starts)
    with pytest.raises(TypeError, match="got list"):
        jg.solve_multistart(graph, [{"x": [0.0]}])
