"""`CONVERGED` against an independent gradient, and the step rule against MINPACK."""

import functools

import jax
import jax.numpy as jnp
import nist
import numpy as np
import pytest
import scipy.optimize
from helpers import close, differences, lm

import jaxlie_graph as jg

x, pose, point = jg.Var("x"), jg.Var("pose"), jg.Var("point")
SIGMAS = np.array([0.05, 0.05, 0.02])


def idle(variable, is_bounded):
    """A bound that is never met, which must change nothing."""
    return [jg.bounds(variable, -np.inf, np.inf)] * is_bounded


def minpacks_rate(errors, starts, data, is_stationary):
    """The share of its solves that end at a stationary point, in as many steps as ours may take."""

    def succeeds(start, y):
        def padded(v):  # It refuses fewer errors than unknowns.
            return np.append(errors(v, y), 0.0)

        slope = functools.partial(differences, padded, step=1e-7)
        with np.errstate(all="ignore"):
            fit = scipy.optimize.least_squares(
                padded, start, slope, method="lm", x_scale="jac", max_nfev=101
            )
        return fit.success and is_stationary(fit.x, y)

    return np.mean(list(map(succeeds, starts, data)))


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def bearing_errors(flat, bearings):
    """In NumPy alone: two poses after a fixed one, as x y θ, and a point seen from the last two."""
    poses, target = np.vstack([np.zeros(3), flat[:6].reshape(2, 3)]), flat[6:]
    places = poses[:, 0] + 1j * poses[:, 1]
    ahead = np.diff(places) * np.exp(-1j * poses[:-1, 2]) - 1
    odometry = np.column_stack([ahead.real, ahead.imag, wrapped(np.diff(poses[:, 2]))]) / SIGMAS
    seen = np.angle(target[0] + 1j * target[1] - places) - poses[:, 2]
    return np.append(odometry, wrapped(seen[1:] - bearings)[~np.isnan(bearings)] / 0.005)


def is_flat_for_the_last_pose(flat, seen):
    """Moving the last pose and the point together does not stir the singularity."""

    def cost(flat):
        return 0.5 * np.sum(bearing_errors(flat, seen) ** 2)

    moves = np.eye(8)[[3, 4, 5]] + np.eye(8)[[6, 7, 6]] * [[1], [1], [0]]
    slopes = [(cost(flat + 1e-7 * d) - cost(flat - 1e-7 * d)) / 2e-7 for d in moves]
    return np.sum((slopes * SIGMAS) ** 2) < 1e-3 * cost(flat) + 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("backend", "dtype"),
    [
        ("native", np.float64),
        ("native", np.float32),
        pytest.param("xla", np.float32, marks=pytest.mark.optimized),  # it mostly runs
    ],
)
def test_a_landmark_on_top_of_its_pose_is_not_convergence(backend, dtype):
    rng, count = np.random.default_rng(0), 9000
    starts = np.array([1, 0, 0, 2, 0, 0, 0, 0]) + rng.normal(size=(count, 8)) * 0.6
    starts[::3, 6:] = starts[::3, 3:5] + 10 ** rng.uniform(-5, -1, (count // 3, 1))
    bearings = rng.uniform(-1.5, 1.5, (count, 2))
    bearings[::2, 0] = np.nan

    def solve(flat, seen, is_bounded):
        poses = jg.SE2.from_xy_theta(*jnp.pad(flat[:6].reshape(2, 3), ((1, 0), (0, 0))).T)
        step = jg.SE2.from_xy_theta(np.ones(2), 0.0, 0.0)
        factors = [
            jg.between(pose[:2], pose[1:3], step, error="g2o", noise=jg.Noise.sigmas(SIGMAS)),
            jg.bearing(
                pose[1:3], point[0], seen, noise=jg.Noise.sigma(0.005), mask=~jnp.isnan(seen)
            ),
            *idle(point[0], is_bounded),
        ]
        found = jg.solve(
            jg.Graph(factors, [pose[0]]), {"pose": poses, "point": flat[None, 6:]}, lm(backend)
        )
        return found.converged, jnp.append(
            found.values["pose"][1:].as_xy_theta(), found.values["point"]
        )

    with jax.enable_x64(dtype == np.float64):
        run = jax.jit(jax.vmap(solve, (0, 0, None)), static_argnums=2)
        (converged, ends), bounded = jax.device_get(
            [run(starts.astype(dtype), bearings.astype(dtype), flag) for flag in (False, True)]
        )
    # XLA may round two programs differently, which near a singularity decides a few members.
    assert abs(int(converged.sum()) - int(bounded[0].sum())) <= (0 if backend == "native" else 18)
    theirs = minpacks_rate(bearing_errors, starts[:150], bearings[:150], is_flat_for_the_last_pose)
    assert min(converged.mean(), converged[:150].mean()) >= theirs > 0.7
    assert all(map(is_flat_for_the_last_pose, ends[converged].astype(float), bearings[converged]))
    differs = bounded[0] & np.any(bounded[1] != ends, axis=1)
    assert all(map(is_flat_for_the_last_pose, bounded[1][differs].astype(float), bearings[differs]))


@pytest.mark.slow_for("solver1", "solver2")
@pytest.mark.parametrize("solver", [lm(), lm("xla"), jg.Dogleg(linear_solver=jg.DenseCholesky())])
def test_random_curves_end_at_stationary_points_and_never_above_their_best(solver):
    rng, times = np.random.default_rng(1), np.linspace(0, 3, 12)

    def errors(b, y, xp=jnp):
        return b[0] * xp.exp(-b[1] * times) + xp.sin(b[2] * times + b[3]) - y

    def solve(start, y, is_bounded=False):
        graph = jg.Graph([jg.Factor(errors, [x[0]], y), *idle(x[0], is_bounded)])
        return jg.solve(graph, {"x": start[None]}, solver)

    def has_gentle_slopes(b, y):
        cost = functools.partial(lambda b, y: np.sum(errors(b, y, np) ** 2, keepdims=True), y=y)
        return np.abs(differences(cost, b) * b).max() < 0.1 * cost(b).item()

    starts, ys = 2 * rng.normal(size=(200, 4)), rng.normal(size=(200, 12))
    found = jax.jit(jax.vmap(solve))(starts, ys)
    ends = found.values["x"][:, 0]
    costs, slopes = jax.vmap(jax.value_and_grad(lambda b, y: 0.5 * jnp.sum(errors(b, y) ** 2)))(
        ends, ys
    )
    np.testing.assert_allclose(found.cost, costs, rtol=1e-12)
    np.testing.assert_allclose(found.cost, np.nanmin(found.cost_history, axis=1), rtol=1e-14)
    falls = np.diff(found.cost_history) / np.asarray(costs)[:, None]
    assert np.all((falls < -1e-14).sum(1) <= found.accepted_steps)
    assert not np.any(falls > 1e-14)
    theirs = minpacks_rate(functools.partial(errors, xp=np), starts, ys, has_gentle_slopes)
    bounded = jax.jit(jax.vmap(functools.partial(solve, is_bounded=True)))(starts, ys)
    # Rounding decides a few of these starts, for either solver.
    assert theirs > 0.75 and found.converged.sum() >= theirs * len(starts) - 4
    assert bounded.converged.sum() == found.converged.sum()
    assert np.abs(slopes * ends / costs[:, None])[found.converged].max() < 0.1


def test_a_leap_that_the_model_did_not_foresee_is_rejected():
    """Near the top of the cosine, the Gauss-Newton step is a hundred radians, and lands lower."""

    def end(level):
        factor = jg.Factor(lambda v, level: jnp.cos(v) - level, [x[0]], level)
        return jg.solve(jg.Graph([factor]), {"x": [[0.01]]}, lm()).values["x"][0, 0]

    levels = np.linspace(-0.9, 0.5, 200)
    errors = np.cos(0.01) - levels
    leaps = 0.01 + errors / np.sin(0.01)
    gains = 1 - ((np.cos(leaps) - levels) / errors) ** 2
    levels, leaps = (a[(gains > 0) & (gains < 0.7)] for a in (levels, leaps))
    assert len(levels) > 30
    ends = jax.jit(jax.vmap(end))(levels)
    close(np.cos(ends), levels, atol=1e-8)
    assert np.all(np.abs(ends - leaps) > np.pi)


def test_a_minimum_where_the_jacobian_vanishes_is_convergence():
    graph = jg.Graph([jg.Factor(lambda v: [v[0] ** 2 + 1, 1e3 * (v[1] - 5)], [x[0]])])
    solution = jg.solve(graph, {"x": [[3.0, 0.0]]})
    assert solution.converged
    close(solution.values["x"], [[0, 5]], atol=2e-3)


def fit(problem, start, *bounds):
    def error(b, predictors, y):
        return problem.model(jnp, b, predictors) - y

    factor = jg.Factor(error, [x[np.zeros(len(problem.y), int)]], problem.x, problem.y)
    solution = jg.solve(
        jg.Graph([factor, *bounds]), {"x": start[None]}, lm(tolerance=1e-15, max_iterations=1000)
    )
    return np.asarray(solution.values["x"][0]), solution


@pytest.mark.parametrize("name", ["BoxBOD", "MGH17"])
def test_no_parameter_is_thrown_onto_a_plateau(name, data):
    problem = nist.read(data(f"nist/{name}.dat"))
    assert problem.has_four_digits(fit(problem, problem.starts[0])[0])


def test_bounds_throw_no_parameter_onto_a_plateau(data):
    problem = nist.read(data("nist/BoxBOD.dat"))
    for lower in (-np.inf, 0.0):
        solution = fit(problem, problem.starts[0], jg.bounds(x[0], lower, np.inf))[1]
        assert solution.converged
        close(solution.cost, 584.004, atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("is_bounded", [False, True])
def test_nists_regressions_against_minpack(data, is_bounded):
    ours = theirs = 0
    for problem in map(nist.read, sorted(data("nist").glob("*.dat"))):

        def errors(b, problem=problem):
            return problem.model(np, b, problem.x.T) - problem.y

        for start in problem.starts:
            tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
            peer = scipy.optimize.least_squares(
                errors, start, method="lm", x_scale="jac", max_nfev=1000, **tight
            )
            found, solution = fit(problem, start, *idle(x[0], is_bounded))
            ours, theirs = (
                ours + problem.has_four_digits(found),
                theirs + problem.has_four_digits(peer.x),
            )
            if solution.converged and not problem.has_four_digits(found):
                again = scipy.optimize.least_squares(errors, found, method="lm", x_scale="jac")
                assert again.cost > (1 - 1e-6) * solution.cost, problem.name
    assert ours >= max(theirs, 53)


@pytest.mark.slow
def test_hard_pose_graphs_take_few_steps(data):
    mit = jg.read(data("MIT.g2o"))
    solution = jg.solve(mit.graph, mit.values)
    assert solution.converged
    assert solution.cost < 385.2
    with pytest.warns(jg.FormatWarning):
        cubicle = jg.read(data("cubicle.g2o"))
    solution = jg.solve(cubicle.graph, cubicle.values)
    assert solution.converged
    assert solution.iterations <= 10
