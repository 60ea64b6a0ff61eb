"""Energies against answers worked by hand, SciPy, and differences."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, differences, lm
from scipy import optimize

import jaxlie_graph as jg

x, k = jg.Var("x"), np.arange(20)
# 21 joints on an arch that sags, between two ends 1.5 m apart.
SAGGING = {
    "x": np.column_stack([np.linspace(0, 1.5, 21), -0.3 * np.sin(np.linspace(0, np.pi, 21))])
}


def weight(joint, constant):
    return 0.1 * 9.81 * joint[1] + constant


def stretch(a, b):
    return jnp.linalg.norm(b - a) - 0.1


def chain(compliance, constant=0.0):
    """Of rods, or with a compliance, of springs."""
    ends = [x[k], x[k + 1]]
    if compliance is None:
        links = jg.Equality(stretch, ends)
    else:
        links = jg.Factor(stretch, ends, noise=jg.Noise.sigma(compliance**0.5))
    return jg.Graph([jg.Energy(weight, [x[k[1:]]], shared=[constant]), links], [x[[0, 20]]])


def hanging(compliance):
    """By statics: all links share one horizontal force, and each joint adds its weight."""
    lifts = 0.981 * (k - 9.5)

    def links(pull):
        tensions = np.hypot(pull, lifts)
        return (0.1 / tensions + compliance)[:, None] * np.column_stack([pull + 0 * lifts, lifts])

    pull = optimize.brentq(lambda h: links(h)[:, 0].sum() - 1.5, 0.1, 100, xtol=1e-14)
    return np.vstack([[0, 0], links(pull).cumsum(0)]), np.hypot(pull, lifts)


@pytest.mark.parametrize(
    ("backend", "is_double"), [("native", True), pytest.param("xla", False, marks=pytest.mark.slow)]
)
def test_a_chain_of_rods_hangs(backend, is_double):
    joints, tensions = hanging(0.0)
    straight = {"x": SAGGING["x"] * [1, 0]}
    with jax.enable_x64(is_double):
        solution, from_straight = (
            jg.solve(chain(None), x0, lm(backend)) for x0 in (SAGGING, straight)
        )
    assert solution.converged
    close(solution.values["x"], joints, atol=1e-8 if is_double else 1e-4)
    close(solution.multipliers[0].ravel(), tensions, atol=1e-6 if is_double else 1e-2)
    assert from_straight.converged
    close(from_straight.values["x"], joints, atol=1e-4)


@pytest.mark.parametrize("is_double", [True, False])
def test_a_constant_changes_only_the_cost(is_double):
    with jax.enable_x64(is_double):
        plain, raised = (jg.solve(chain(1e-3, c), SAGGING, lm()) for c in (0.0, 1e4))
        close(plain.cost, chain(1e-3).cost(plain.values), atol=1e-5)
    assert plain.converged and raised.converged and plain.cost < 0
    close(plain.values["x"], hanging(1e-3)[0], atol=1e-6 if is_double else 1e-4)
    close(raised.values["x"], plain.values["x"], atol=1e-6 if is_double else 1e-4)
    np.testing.assert_allclose(raised.cost, plain.cost + 19e4, rtol=1e-6)


def test_the_gradient_through_a_chain_of_springs():
    def middle(compliance):
        return jg.solve(chain(compliance), SAGGING, lm()).values["x"][10, 1]

    expected = differences(lambda c: hanging(c[0])[0][10, 1:], [1e-3], 1e-7).item()
    np.testing.assert_allclose(jax.grad(middle)(1e-3), expected, rtol=1e-4)


def double_well(v, tilt):
    return jnp.sum((v * v - 1) ** 2) + tilt * v[0] + 0.5 * v[0] * v[1]


@pytest.mark.parametrize(
    "method",
    [
        jg.LevenbergMarquardt,
        pytest.param(jg.Dogleg, marks=pytest.mark.slow),
        pytest.param(jg.GaussNewton, marks=pytest.mark.slow),
    ],
)
def test_from_an_indefinite_hessian_it_ends_at_minima(method):
    def solve(start):
        graph = jg.Graph([jg.Energy(double_well, [x[0]], 0.3)])
        return jg.solve(graph, {"x": start[None]}, method())

    starts = np.random.default_rng(0).normal(size=(200, 2)) * np.logspace(-3, 2, 200)[:, None]
    found = jax.jit(jax.vmap(solve))(starts)
    ends = found.values["x"][:, 0]
    assert found.converged.all()
    close(jax.vmap(jax.grad(double_well), (0, None))(ends, 0.3), 0, atol=1e-6)
    assert np.linalg.eigvalsh(jax.vmap(jax.hessian(double_well), (0, None))(ends, 0.3)).min() > 0


def test_an_energy_with_no_minimum_does_not_converge():
    with jax.enable_x64(False):
        assert not jg.solve(
            jg.Graph([jg.Energy(lambda v: v, [x[0]])]), {"x": [0.0]}, lm()
        ).converged


def test_on_a_group_with_a_mask_and_its_covariance():
    """−κ tr(MᵀR) is least at M, where its Hessian is 2κ."""
    modes = jg.SO3.exp(np.array([[0.3, -1.0, 2.0], [np.nan, 0, 0]]))
    energy = jg.Energy(
        lambda r, m: -5 * jnp.sum(r.as_matrix() * m.as_matrix()),
        [x[[0, 0]]],
        modes,
        mask=np.array([True, False]),
    )
    solution = jg.solve(jg.Graph([energy]), {"x": jg.SO3.identity(1)}, lm()).check()
    close(solution.values["x"].log(), [[0.3, -1.0, 2.0]], atol=1e-7)
    close(solution.cost, -15)
    close(jg.covariance(jg.Graph([energy]), solution.values, x[0]), np.eye(3) / 10, atol=1e-7)
    assert not jg.diagnose(jg.Graph([energy]), solution.values).largest


def test_the_builder_keeps_energies():
    graph = jg.FactorGraph()
    graph.add_prior([4], np.zeros((1, 2)))
    (id_,) = graph.add_energy(weight, [4], 0.0)
    graph = pickle.loads(pickle.dumps(jg.FactorGraph.from_problem(graph.to_problem())))
    assert graph.update().converged
    close(graph.state(4), [0, -0.981])
    graph.remove_factors(id_)
    assert len(graph.to_problem().graph.factors) == 1


def test_what_needs_squared_errors_refuses(tmp_path):
    graph = chain(1e-3)
    for call in (
        lambda: jg.solve_robust(graph, SAGGING),
        lambda: jg.marginalize(graph, SAGGING, [x[1]]),
        lambda: jg.log_evidence(graph, SAGGING),
        lambda: jg.initialize(graph, SAGGING),
        lambda: jg.write(tmp_path / "a.g2o", jg.Problem(graph, SAGGING)),
    ):
        with pytest.raises(ValueError, match="weight"):
            call()
    with pytest.raises(ValueError, match="one number for each row"):
        jg.Graph([jg.Energy(lambda v: v, [x[0]])]).cost(SAGGING)
    with pytest.raises(TypeError, match="no noise"):
        graph.factors[0].replace(loss=jg.Huber())
