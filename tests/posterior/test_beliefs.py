"""Marginalising, the evidence, and derivatives of uncertainty: known answers and dense algebra."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BACKENDS, close, differences, lm, ring, sample
from scipy.stats import multivariate_normal

import jaxlie_graph as jg

x, pose, point, bias = map(jg.Var, ("x", "pose", "point", "bias"))


def test_a_prior_and_an_edge():
    graph = jg.Graph([jg.prior(x[0], 0.0), jg.between(x[0], x[1], 1.0)])
    belief = pickle.loads(pickle.dumps(jg.marginalize(graph, {"x": [0.4, -2.0]}, keep=[x[1]])))
    close([belief.mean()[0], belief.covariance()[0, 0]], [1, 2])
    close(jg.Graph([belief.factor([x[0]])]).cost({"x": [3.0]}), 1)


def test_edges_alone_say_nothing_of_the_sum():
    graph = jg.Graph([jg.between(x[[0, 1]], x[[1, 2]], [1.0, 1.0])])
    belief = jg.marginalize(graph, {"x": [0.0, 3.0, 1.0]}, keep=[x[[0, 2]]])
    close(belief.information(), [[0.5, -0.5], [-0.5, 0.5]])
    close(belief.mean()[1] - belief.mean()[0], 2)
    assert np.isnan(belief.covariance()).all()


def test_a_pose_after_a_prior_and_a_step():
    noise, step = jg.Noise.sigma(0.1), jg.SE2.from_xy_theta(1, 0, 0)
    factors = [
        jg.prior(pose[0], jg.SE2.identity(), noise=noise),
        jg.between(pose[0], pose[1], step, noise=noise),
    ]
    belief = jg.marginalize(
        jg.Graph(factors), {"pose": jg.stack([jg.SE2.identity(), step])}, [pose[1]]
    )
    close(belief.covariance(), [[0.02, 0, 0], [0, 0.03, 0.01], [0, 0.01, 0.02]])


@pytest.mark.slow
def test_a_rigid_motion_does_not_change_a_relative_belief():
    poses = sample(jg.SE3, 3)
    measured = poses[:2].between(poses[1:]) @ sample(jg.SE3, 2, 1, 0.1)
    graph = jg.Graph([jg.between(pose[:2], pose[1:3], measured)])
    belief = jg.marginalize(graph, {"pose": poses}, [pose[0], pose[2]])
    kept = jg.Graph([belief.factor([pose[0], pose[2]])])
    motion = jg.SE3.from_rotation_and_translation(jg.SO3.exp([0, 1.2, 1.6]), [60.0, 0, 80])
    before, after = (kept.cost({"pose": p}) for p in (poses, motion @ poses))
    close(after, before)
    assert before > 1e-3


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 2e-3)])
@pytest.mark.slow
def test_each_robots_gauge_stays_free_with_points_directions_and_biases(dtype, tolerance):
    """Robot one has poses 0 to 2, a point, a world direction and a bias; robot two has 3 to 5."""
    wind, rng = jg.Var("wind"), np.random.default_rng(0)
    first, second = np.array([0, 1, 3, 4]), np.array([1, 2, 4, 5])
    with jax.enable_x64(dtype == np.float64):
        values = {"pose": sample(jg.SE2, 6)} | {
            n: rng.normal(size=(1, 2)) for n in ("point", "wind", "bias")
        }

        def gust(at, w, b, z):
            return at.rotation().apply_inverse(w) + b - z

        graph = jg.Graph(
            [
                jg.between(pose[first], pose[second], sample(jg.SE2, 4, 1)),
                jg.pose_point(pose[:2], point[0], rng.normal(size=(2, 2))),
                jg.Factor(gust, [pose[:3], wind[0], bias[0]], rng.normal(size=(3, 2))),
            ]
        )
        keep = [point[0], pose[[0, 2, 3, 5]], wind[0], bias[0]]
        cost = jax.jit(
            lambda at: jg.Graph(
                [jg.marginalize(graph, values, keep, linear_solver=lm().linear_solver).factor(keep)]
            ).cost(at)
        )
        one, two = jg.SE2.from_xy_theta(30.0, -5.0, 2.0), jg.SE2.from_xy_theta(-9.0, 4.0, -1.0)
        moved = {
            "pose": jg.stack([one] * 3 + [two] * 3) @ values["pose"],
            "point": one @ values["point"],
            "wind": one.rotation() @ values["wind"],
            "bias": values["bias"],
        }
        np.testing.assert_allclose(cost(moved), cost(values), rtol=tolerance)
        assert abs(cost(moved | {"wind": values["wind"]}) - cost(values)) > 0.1


def two_priors(s):
    return jg.Graph([jg.prior(x[0], 0.0), jg.prior(x[0], 2.0, noise=jg.Noise.sigma(s))])


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_evidence_and_the_variance_of_two_priors_with_their_derivatives(backend):
    solver = lm(backend)

    @jax.jit
    @jax.jacrev
    def slopes(s):
        graph = two_priors(s)
        values = jg.solve(graph, {"x": jnp.zeros(1)}, solver).values
        variance = jg.covariance(graph, values, x[0], linear_solver=solver.linear_solver)[0, 0]
        return jg.log_evidence(graph, values, linear_solver=solver.linear_solver), variance

    close([slopes(1.0)[0], slopes(2.0)[1]], [0.5, 0.16])
    close(jg.log_evidence(two_priors(1.0), {"x": [1.0]}), -2.2655121235)
    close(jg.covariance(two_priors(2.0), {"x": [0.4]}, x[0]), [[0.8]])


def test_the_evidence_counts_only_what_is_measured():
    values, spread = {"x": np.array([[0.5, 0.0]])}, np.array([[2.0, 0.6], [0.6, 1.0]])
    factors = [
        jg.prior(x[0], [0.0, 0.0], noise=jg.Noise.covariance(spread)),
        jg.prior(x[0], [1.0, 9.0], noise=jg.Noise.sigmas([0.5, np.inf])),
        jg.prior(
            x[0], [2.0, 0.0], noise=jg.Noise.information([[2.0, 2.0], [2.0, 2.0]]), name="sum"
        ),
        jg.prior(x[[0]], [[np.nan, 0.0]], mask=[False], name="masked"),
    ]
    graph = jg.Graph(factors)
    seen = np.array([[1, 0], [0.5**0.5, 0.5**0.5]])
    expected = multivariate_normal(cov=seen @ spread @ seen.T + 0.25 * np.eye(2)).logpdf(
        [1, 2**0.5]
    )
    close(jg.log_evidence(graph, jg.solve(graph, values).values), expected)


def test_a_belief_stands_for_its_part_of_a_linear_graph():
    rng, i = np.random.default_rng(0), np.array([0, 1, 2, 0, 1, 3, 4, 5, 2])
    j = np.array([1, 2, 3, 2, 4, 4, 5, 3, 5])
    edges = jg.between(
        x[i], x[j], rng.normal(size=(9, 2)), noise=jg.Noise.sigmas(rng.uniform(0.2, 2, (9, 2)))
    )
    prior, start = jg.prior(x[0], [1.0, 2.0]), {"x": rng.normal(size=(6, 2))}
    belief = jg.marginalize(jg.Graph([prior, edges.select(i < 2)]), start, [x[2], x[4]])

    def answers(graph):
        solution = jg.solve(graph, start)
        at = solution.values
        return (
            at["x"][2:],
            solution.cost,
            jg.covariance(graph, at, x[2:6]),
            jg.log_evidence(graph, at),
        )

    shorter = jg.Graph([belief.factor([x[2], x[4]]), edges.select(i >= 2)])
    jax.tree.map(close, answers(shorter), answers(jg.Graph([prior, edges])))


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "xla"])
def test_derivatives_of_uncertainty_match_differences(backend):
    i, j, measured, truth = ring(jg.SE2, 15)
    weights, linear = np.random.default_rng(0).normal(size=(15, 3, 3)), lm(backend).linear_solver

    def outputs(p):
        noise = jg.Noise.sigmas(jnp.array([1.0, 2.0, 0.5]) + p[0])
        edges = jg.between(
            pose[i], pose[j], measured.retract(p[1] * jnp.ones(3)), noise=noise, loss=jg.Cauchy(0.3)
        )
        graph, values = jg.Graph([edges], [pose[0]]), {"pose": truth.retract(p[2] * weights[:, 0])}
        marginals = jg.covariance(graph, values, pose, linear_solver=linear)
        joint = jg.covariance(graph, values, [pose[3], pose[9]], linear_solver=linear)
        return jnp.stack(
            [
                jnp.sum(weights * marginals),
                joint[0, 4],
                jg.log_evidence(graph, values, linear_solver=linear),
            ]
        )

    expected = differences(jax.jit(outputs), np.zeros(3))
    np.testing.assert_allclose(jax.jit(jax.jacrev(outputs))(np.zeros(3)), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("action", "error", "message"),
    [
        (lambda g, v: jg.marginalize(g, v, x[1]), TypeError, "list of rows"),
        (lambda g, v: jg.marginalize(g, v, []), ValueError, "no variable"),
        (lambda g, v: jg.marginalize(g, v, [x[1], x[[1]]]), ValueError, "kept 2 times"),
        (
            lambda g, v: jg.marginalize(jg.Graph(g.factors, [x[1]]), v, [x[1]]),
            ValueError,
            "is fixed",
        ),
        (
            lambda g, v: jg.marginalize(g, v, [x[1]]).factor([x[:2]]),
            ValueError,
            "1 variables, got 2",
        ),
        (jg.log_evidence, jg.UnderconstrainedError, r"x\[0, 1\]"),
    ],
)
def test_mistakes_are_named(action, error, message):
    with pytest.raises(error, match=message):
        action(jg.Graph([jg.between(x[0], x[1], 1.0)]), {"x": [0.0, 1.0]})
