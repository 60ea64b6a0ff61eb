"""Constraints against answers worked by hand, SciPy's SLSQP, and central differences."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, differences, lm, needs_kernel
from scipy import optimize

import jaxlie_graph as jg

x = jg.Var("x")
ZERO = {"x": np.zeros((1, 2))}


@pytest.fixture(
    params=[pytest.param(("native", True), marks=[needs_kernel, pytest.mark.slow]), ("xla", False)],
    ids=["native64", "xla32"],
)
def setting(request):
    """A solver, and a comparison as tight as the precision allows."""
    backend, is_double = request.param
    with jax.enable_x64(is_double):
        yield lm(backend), functools.partial(close, atol=1e-7 if is_double else 2e-4)


def line(v, b, scale):
    return scale * (v[0] + v[1] - b)


def disc(v):
    return v @ v - 1


def on_line(b, scale=1.0, copies=1):
    return jg.Graph([jg.prior(x[0], [2.0, 2.0]), *[jg.Equality(line, [x[0]], b, scale)] * copies])


def with_slope(solve):
    """The derivative of the first row of x over the first argument, and the solution."""

    def first_row(*arguments):
        solution = solve(*arguments)
        return solution.values["x"][0], solution

    return jax.jit(jax.jacrev(first_row, has_aux=True))


@pytest.mark.slow_for("xla32")
@pytest.mark.parametrize("copies", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_an_equality_however_it_is_scaled_or_repeated(setting, copies):
    solver, near = setting
    run, steps = with_slope(lambda b, s: jg.solve(on_line(b, s, copies), ZERO, solver)), []
    for scale in (1.0, 1e4, 1e-4):
        slope, solution = run(1.0, scale)
        assert solution.converged
        near(solution.values["x"], [[0.5, 0.5]])
        near(slope, [0.5, 0.5])
        near(scale * sum(solution.multipliers), [[1.5]])
        near(solution.violation / scale, 0)
        steps.append(int(solution.iterations))
    assert max(steps) <= min(steps) + 2


def test_the_covariance_has_no_variance_across_an_equality(setting):
    solver, near = setting
    found = jg.covariance(
        on_line(1.0), {"x": [[0.5, 0.5]]}, x[0], linear_solver=solver.linear_solver
    )
    near(found, [[0.5, -0.5], [-0.5, 0.5]])


def test_an_inequality_active_and_idle(setting):
    solver, near = setting

    def nearest(a):
        return jg.solve(jg.Graph([jg.prior(x[0], a), jg.Inequality(disc, [x[0]])]), ZERO, solver)

    slope, solution = jax.vmap(with_slope(nearest))(jnp.array([[3.0, 4.0], [0.3, 0.4]]))
    assert solution.converged.all()
    near(solution.values["x"][:, 0], [[0.6, 0.8], [0.3, 0.4]])
    near(solution.multipliers[0].ravel(), [2, 0])
    near(slope, [[[0.128, -0.096], [-0.096, 0.072]], np.eye(2)])


@pytest.mark.parametrize(
    ("residual", "lower"),
    [
        (lambda v: jnp.log(v) + 5, 0.1),
        pytest.param(lambda v: jnp.sqrt(v) + 1, 0.0, marks=pytest.mark.slow),
    ],
)
def test_a_bound_holds_exactly_from_an_infeasible_start(setting, residual, lower):
    solver, near = setting

    def solve(lower):
        graph = jg.Graph([jg.Factor(residual, [x[0]]), jg.bounds(x[0], lower=lower)])
        return jg.solve(graph, {"x": [[-1.0]]}, solver)

    slope, solution = with_slope(solve)(lower)
    assert solution.converged and solution.values["x"][0, 0] == jnp.asarray(lower)
    near(slope, [1])


def test_rosenbrock_with_a_bound(setting):
    solver, near = setting
    valley = jg.Factor(lambda v: jnp.array([10 * (v[1] - v[0] ** 2), 1 - v[0]]), [x[0]])
    solution = jg.solve(
        jg.Graph([valley, jg.bounds(x[0], upper=[0.5, np.inf])]), {"x": [[-1.2, 1]]}, solver
    )
    assert solution.converged
    near(solution.values["x"], [[0.5, 0.25]])
    near(solution.cost, 0.125)
    near(solution.multipliers[0], [[0.5, 0]])


@pytest.mark.slow_for("xla32")
def test_three_equations_of_rank_two_on_a_rotation(setting):
    solver, near = setting
    aimed = jg.Equality(lambda r: r.apply(jnp.eye(3)[2]) - jnp.eye(3)[0], [x[0]])
    solution = jg.solve(
        jg.Graph([jg.prior(x[0], jg.SO3.identity()), aimed]), {"x": jg.SO3.identity(1)}, solver
    )
    assert solution.converged
    near(solution.values["x"].log(), [[0, np.pi / 2, 0]])


@pytest.mark.slow_for("xla32")
def test_an_infeasible_member_is_named_and_spoils_nothing(setting):
    solver, near = setting

    def solve(b):
        both = [
            jg.Equality(lambda v, c: v - c, [x[0]], c, name=n)
            for n, c in (("one", 1.0), ("other", b))
        ]
        return jg.solve(jg.Graph([jg.prior(x[0], [0.0]), *both]), {"x": [[0.0]]}, solver)

    solutions = jax.vmap(solve)(jnp.array([1.0, 2.0]))
    assert solutions.status.tolist() == [jg.Status.CONVERGED, jg.Status.INFEASIBLE]
    near(solutions.values["x"][0], [[1]])
    assert "other row 0" in solutions.report() and "member 1" in solutions.report()


def test_masked_rows_do_not_count():
    rows = jg.Equality(
        line, [x[[0, 0]]], np.array([1.0, np.nan]), np.ones(2), mask=np.array([True, False])
    )
    close(
        jg.solve(jg.Graph([jg.prior(x[0], [2.0, 2.0]), rows]), ZERO, lm()).values["x"],
        [[0.5, 0.5]],
        atol=1e-7,
    )


def test_what_cannot_respect_constraints_refuses(tmp_path):
    graph = on_line(1.0)
    for call in (
        lambda: jg.solve_robust(graph, ZERO),
        lambda: jg.solve_sharded(graph, ZERO),
        lambda: jg.marginalize(graph, ZERO, [x[0]]),
        lambda: jg.log_evidence(graph, ZERO),
        lambda: jg.initialize(graph, ZERO),
        lambda: jg.solve(graph, ZERO, lm(derivative=jg.Unrolled(3))),
        lambda: jg.write(tmp_path / "a.g2o", jg.Problem(graph, ZERO)),
    ):
        with pytest.raises(ValueError, match="constraints"):
            call()
    with pytest.raises(ValueError, match="lower ≤ upper"):
        jg.bounds(x[0], 1.0, 0.0)
    (worst,) = jg.diagnose(graph, ZERO).violated
    assert (worst.name, worst.squared_error) == ("line", 1.0)


def test_the_builder_keeps_solves_and_removes_constraints():
    graph = jg.FactorGraph()
    graph.add_prior([4, 9], np.full((2, 2), 2.0))
    equal, limits = (
        graph.add_equality(line, [4], 1.0, 1.0),
        graph.add_bounds([4, 9], upper=[[5, 5], [1, 3]]),
    )
    graph = pickle.loads(pickle.dumps(jg.FactorGraph.from_problem(graph.to_problem())))
    assert graph.factor_ids(4).tolist() == [0, equal[0], limits[0]]
    assert graph.update().converged
    close(graph.state([4, 9]), [[0.5, 0.5], [1, 2]], atol=1e-7)
    with pytest.raises(ValueError, match="has a constraint"):
        graph.marginalize([4])
    assert graph.remove_nodes(4).tolist() == [0, equal[0], limits[0]]
    graph.remove_factors(limits[1])
    assert not graph.to_problem().graph.constraints


def random_functions(xp):
    """A residual, equalities and inequalities, each linear with a bend."""

    def bent(v, matrix, offset):
        return matrix @ v + 0.3 * xp.sin(matrix[::-1] @ v) - offset

    return bent, bent, lambda v, matrix, offset: matrix @ v + 0.1 * v @ v - offset


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "n", "equalities"), [("native", 7, 3), ("xla", 4, 1)])
def test_random_problems_against_slsqp_and_differences(backend, n, equalities):
    rng, sizes, plain, traced = (
        np.random.default_rng(n),
        (n + 2, equalities, 3),
        random_functions(np),
        random_functions(jnp),
    )

    def solve(shift, parts, limits):
        kinds = zip((jg.Factor, jg.Equality, jg.Inequality), traced, parts, shift, strict=False)
        rows = [kind(f, [x[0]], matrix, offset + s) for kind, f, (matrix, offset), s in kinds]
        graph = jg.Graph([*rows, jg.bounds(x[0], *(limits + shift[3]))])
        return jg.solve(graph, {"x": np.zeros((1, n))}, lm(backend, tolerance=1e-12))

    run, as_good, agree, converged = with_slope(solve), 0, 0, 0
    for _ in range(100):
        feasible, matrices = rng.normal(size=n), [rng.normal(size=(m, n)) for m in sizes]
        slack = 2 * rng.normal(size=sizes[0]), 0.0, rng.uniform(0, 1, 3)
        parts = [
            (a, f(feasible, a, 0.0) + s) for f, a, s in zip(plain, matrices, slack, strict=True)
        ]
        limits = feasible + rng.uniform(0.1, 1.5, (2, n)) * [[-1], [1]]
        error, equal, below = (
            functools.partial(f, matrix=a, offset=b) for f, (a, b) in zip(plain, parts, strict=True)
        )
        theirs = optimize.minimize(
            lambda v, error=error: 0.5 * np.sum(error(v) ** 2),
            np.clip(0, *limits),
            method="SLSQP",
            bounds=limits.T,
            constraints=[
                {"type": "eq", "fun": equal},
                {"type": "ineq", "fun": lambda v, below=below: -below(v)},
            ],
            options={"ftol": 1e-12, "maxiter": 500},
        )
        slope, ours = run(np.zeros(4), parts, limits)
        if ours.converged:
            found = np.asarray(ours.values["x"][0])
            assert max(np.abs(equal(found)).max(), below(found).max()) < 1e-8
            assert np.all((limits[0] <= found) & (found <= limits[1]))
            expected = differences(
                lambda s, a=(parts, limits): run(s, *a)[1].values["x"][0], np.zeros(4), 1e-5
            )
            agree += np.abs(slope - expected).max() <= 1e-4 * max(1, np.abs(expected).max())
        converged += bool(ours.converged)
        as_good += not theirs.success or bool(
            ours.converged and ours.cost <= theirs.fun + 1e-6 * (1 + theirs.fun)
        )
    assert as_good >= 98 and agree == converged >= 98


def test_limits_may_be_jax_arrays_that_a_jitted_function_closes_over():
    v, upper = jg.Var("v"), jnp.array([1.0, 5.0])

    def nearest(target):
        graph = jg.Graph([jg.prior(v[0], target), jg.bounds(v[0], upper=upper)])
        return jg.solve(graph, {"v": np.zeros((1, 2))}, lm()).values["v"][0]

    close(jax.jit(nearest)(np.array([3.0, 3.0])), [1.0, 3.0], atol=1e-7)
