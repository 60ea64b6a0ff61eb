"""Inertial factors, and graphs of them."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, lm, sample

import jaxlie_graph as jg
from jaxlie_graph import imu, initialization

x, b, g, point, pose = map(jg.Var, ["x", "b", "g", "point", "pose"])
NOISE = imu.Densities(2e-3, 1.7e-4, 3e-3, 2e-5)
BIAS = np.array([0.05, -0.1, 0.08, 0.02, -0.03, 0.07])
MOUNT = jg.SE3.exp([0.3, -0.2, 0.1, 0.5, 1.0, -2.0])


@functools.cache
def flown(densities=None, bias=(0.0,) * 6):
    """The motions between 41 keyframes half a second apart, and the states there."""
    stream, states, _ = jg.simulate.flight(20, densities, bias=bias)
    return imu.preintegrate(*stream.split(stream.times[::100]), NOISE), states[::100]


def chain(motion, *more, **options):
    n = len(motion)
    factors = [
        imu.factor(x[:n], x[1 : n + 1], b[:n], motion, **options),
        imu.bias_walk(b[:n], b[1 : n + 1], motion),
        jg.prior(b[0], np.zeros(6), noise=jg.Noise.sigma(0.1)),
    ]
    return jg.Graph([*factors, *more])


def errors(factor, **values):
    return jg.Graph([factor]).errors(values)[0]


def test_the_error_is_zero_at_the_prediction():
    motion, first, tilted = flown()[0][3], sample(jg.SE23, 1), [1.0, 0.0, -9.0]
    states = jg.concatenate([first, motion.predict(first, BIAS, tilted)])
    factor = pickle.loads(pickle.dumps(imu.factor(x[0], x[1], b[0], motion, tilted)))
    close(errors(factor, x=states, b=BIAS[None]), 0)
    step = np.linspace(-0.01, 0.01, 9)
    moved = states.at[1].set(motion.predict(first[0], None, tilted).retract(step))
    cost = jg.Graph([factor]).cost({"x": moved, "b": np.zeros((1, 6))})
    close(cost / (0.5 * step @ np.linalg.solve(motion.covariance, step)), 1)


def test_closed_form_jacobians():
    motion, rng = flown()[0][:4], np.random.default_rng(0)
    values = {"x": sample(jg.SE23, 5), "b": rng.normal(size=(4, 6)), "g": rng.normal(size=(1, 3))}
    factors = [
        imu.factor(x[:4], x[1:5], b[:4], motion),
        imu.factor(x[:4], x[1:5], b[:4], motion, g[0], offset=MOUNT),
        imu.bias_walk(b[:3], b[1:4], motion[:3]),
        jg.velocity_prior(x[:4], rng.normal(size=(4, 3))),
        jg.velocity_prior(x[:4], rng.normal(size=(4, 3)), frame="body"),
    ]
    check = jg.check_jacobians(jg.Graph(factors), values, tolerance=1e-11)
    assert check, str(check)


def test_other_factors_see_the_pose_of_a_state():
    states, z, seen = sample(jg.SE23, 2), sample(jg.SE3, 1, 1)[0], np.array([1.0, 2.0, 3.0])

    def factors(v):
        return [
            jg.prior(v[0], z, offset=MOUNT),
            jg.between(v[0], v[1], z),
            jg.between(v[0], v[1], z, error="g2o"),
            jg.position_prior(v[0], seen, offset=MOUNT),
            jg.pose_point(v[0], point[0], seen, offset=MOUNT),
            jg.bearing_range(v[0], v[1], [*seen, 2.0]),
            jg.reprojection(v[0], point[0], seen[:2], intrinsics=jg.Pinhole(5.0, 4.0, 3.0, 2.0)),
        ]

    values = {"x": states, "pose": states.pose(), "point": 2 * seen[None]}
    found, expected = (jg.Graph(factors(v)).errors(values) for v in (x, pose))
    close(np.hstack(found), np.hstack(expected))
    assert jg.check_jacobians(jg.Graph(factors(x)), values, tolerance=1e-11)
    turned = jg.SE23.from_pose_and_velocity(jg.SE3.exp([[0, 0, 0, 0, 0, np.pi / 2]]), [1, 0, 0])
    close(errors(jg.velocity_prior(x[0], [0, 0, 1]), x=turned), [[1, 0, -1]])
    close(errors(jg.velocity_prior(x[0], [0, 0, 1], frame="body"), x=turned), [[0, -1, -1]])


@pytest.mark.slow
def test_a_mounted_sensor_has_errors_of_the_size_that_its_noise_says():
    def body(time):
        return jg.SE3.exp(jnp.sin(time * np.array([0.5, 0.9, 1.3, 1.1, 1.7, 0.3])))

    white = NOISE._replace(accel_walk=0, gyro_walk=0)
    stream = jg.simulate.flight(20, white, path=lambda t: body(t) @ MOUNT, bias=BIAS).stream
    states = jg.simulate.flight(20, path=body).states[::20]
    motion = imu.preintegrate(*stream.split(stream.times[::20]), white)
    factor = imu.factor(x[:200], x[1:201], b[0], motion, offset=MOUNT)
    assert 0.85 < 2 * jg.Graph([factor]).cost({"x": states, "b": BIAS[None]}) / (9 * 200) < 1.15


def test_a_single_sample_can_be_solved():
    dtype = np.float32
    readings = np.array([[[1, 2, 9]], [[0.1, 0.2, 0.3]]], dtype)
    motion, start = imu.preintegrate(*readings, [0.005], NOISE), jg.SE23.identity(2, dtype)
    graph = jg.Graph([imu.factor(x[0], x[1], b[0], motion)], fixed=[x[0], b])
    solution = jg.solve(graph, {"x": start, "b": np.zeros((1, 6), dtype)}, lm())
    assert solution.converged
    close(solution.values["x"][1].local(motion.predict(start[0])), 0, atol=1e-7)


def test_bad_factors():
    motion = flown()[0][:2]
    empty = imu.preintegrate(np.ones((2, 4, 3)), np.ones((4, 3)), [[0.1] * 4, [0] * 4], NOISE)
    silent = imu.preintegrate(np.ones((2, 4, 3)), np.ones((4, 3)), 0.1, imu.Densities(0.1, 0))
    with pytest.raises(ValueError, match="batch shape"):
        imu.factor(x[:3], x[1:4], b[0], motion)
    with pytest.raises(ValueError, match="row 1 has no samples"):
        imu.factor(x[:2], x[1:3], b[0], empty)
    assert len(imu.factor(x[:2], x[1:3], b[0], empty, mask=[True, False])) == 2
    with pytest.raises(ValueError, match="accel and gyro"):
        imu.factor(x[:2], x[1:3], b[0], silent)
    with pytest.raises(ValueError, match="accel_walk"):
        imu.bias_walk(b[:2], b[1:3], silent)
    with pytest.raises(TypeError, match="SE23"):
        errors(imu.factor(x[:2], x[1:3], b[0], motion), x=sample(jg.SE3, 3), b=BIAS[None])


@pytest.mark.slow
@pytest.mark.parametrize("measured", ["positions", "poses"])
def test_a_start_with_no_heading(measured):
    motion, states = flown(NOISE, tuple(BIAS))
    truth = jg.SE23.exp([5, -3, 2, 0, 0, 0, 0, 0, 3.0]) @ states
    noise, rng = jg.Noise.sigma(0.05), np.random.default_rng(0)
    fixes = truth.translation()[::2] + rng.normal(0, 0.05, (21, 3))
    seen = [jg.position_prior(x[0:41:2], fixes, noise=noise)]
    if measured == "poses":
        steps = truth[:-1].pose().between(truth[1:].pose())
        seen = [jg.prior(x[7], truth[7].pose()), jg.between(x[:40], x[1:41], steps, noise=noise)]
    graph, blank = chain(motion, *seen), {"x": jg.SE23.identity(41), "b": np.zeros((41, 6))}
    start = jg.initialize(graph, blank, solver=lm())
    best = jg.solve(graph, blank | {"x": truth}, lm())
    close(graph.cost(start), best.cost, atol=1e-3)
    close(truth.local(start["x"]), 0, atol=0.2)


@pytest.mark.slow
def test_new_states_are_dead_reckoned_both_ways():
    motion, truth = flown()
    known = {"x": np.arange(41) == 20, "b": np.arange(41) == 0}
    blank = {"x": jg.SE23.identity(41).at[20].set(truth[20]), "b": np.zeros((41, 6))}
    close(truth.local(initialization.complete(chain(motion), blank, known)["x"]), 0, atol=1e-4)


@pytest.mark.slow
def test_the_builder_metrics_covariance_and_pictures():
    motion, truth = flown()
    nodes, ids = jg.FactorGraph(), np.arange(41)
    nodes.add_imu(np.c_[ids[:-1], ids[1:], 100 + ids[:-1]], motion)
    nodes.add_bias_walk(np.c_[100 + ids[:-1], 101 + ids[:-1]], motion)
    nodes.add_prior(ids, truth.pose(), 1e4 * np.eye(6))
    nodes.add_velocity_prior(0, truth[0].velocity())
    nodes.add_pose_point([3, 200], [1.0, 0.0, 0.0])
    nodes.set_state(ids, truth.retract(np.full(9, 0.05)))
    assert nodes.optimize(lm()).is_usable
    assert jg.metrics.absolute_error(nodes.state(ids), truth, None).translation_rmse < 1e-4
    variances = np.diag(nodes.covariance(20))
    assert variances.shape == (9,) and 0 < variances[:3].max() < 1e-4
    close(nodes.show().lines[0].get_data_3d(), truth.translation().T, atol=1e-4)


def gtsam_estimate(intervals, start, fixes, densities):
    gtsam = pytest.importorskip("gtsam")
    X, V, B = (getattr(gtsam.symbol_shorthand, name) for name in "XVB")
    params, zero = gtsam.PreintegrationParams.MakeSharedU(9.81), gtsam.imuBias.ConstantBias()
    params.setAccelerometerCovariance(densities.accel**2 * np.eye(3))
    params.setGyroscopeCovariance(densities.gyro**2 * np.eye(3))
    params.setIntegrationCovariance(1e-12 * np.eye(3))
    graph, values, models = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.noiseModel
    for k, samples in enumerate(zip(*intervals, strict=True)):
        motion = gtsam.PreintegratedImuMeasurements(params, zero)
        for accel, gyro, dt in zip(*samples, strict=True):
            if dt:
                motion.integrateMeasurement(accel, gyro, dt)
        graph.add(gtsam.ImuFactor(X(k), V(k), X(k + 1), V(k + 1), B(k), motion))
        walk = models.Diagonal.Sigmas(np.repeat(densities[2:], 3) * motion.deltaTij() ** 0.5)
        graph.add(gtsam.BetweenFactorConstantBias(B(k), B(k + 1), zero, walk))
    graph.add(gtsam.PriorFactorConstantBias(B(0), zero, models.Isotropic.Sigma(6, 0.1)))
    for k, fix in enumerate(fixes):
        graph.add(gtsam.GPSFactor(X(10 * k), fix, models.Isotropic.Sigma(3, 0.1)))
    for k, m in enumerate(np.array(start.as_matrix())):
        values.insert(X(k), gtsam.Pose3(gtsam.Rot3(m[:3, :3]), m[:3, 3]))
        values.insert(V(k), m[:3, 4])
        values.insert(B(k), zero)
    found = gtsam.LevenbergMarquardtOptimizer(graph, values).optimize()
    rows = [
        np.c_[found.atPose3(X(k)).matrix()[:3], found.atVector(V(k))] for k in range(len(start))
    ]
    return jg.SE23.from_matrix(np.array(rows))


@pytest.mark.slow
def test_the_euroc_flight_is_as_accurate_as_gtsam(data):
    path, densities = data("euroc-v102/truth.csv"), imu.Densities(2e-3, 1.6968e-4, 3e-3, 1.9393e-5)
    times = np.loadtxt(path, np.int64, delimiter=",", usecols=0)[::20]
    table = np.loadtxt(path, delimiter=",")[::20]
    truth = jg.SE23.from_pose_and_velocity(jg.SE3.from_xyz_wxyz(table[:, 1:8]), table[:, 8:11])
    intervals, n = jg.read_imu(data("euroc-v102/imu.csv")).split(times), len(times)
    fixes = table[::10, 1:4] + np.random.default_rng(0).normal(0, 0.1, (84, 3))
    gps = jg.position_prior(x[0:n:10], fixes, noise=jg.Noise.sigma(0.1))
    graph = chain(imu.preintegrate(*intervals, densities), gps)
    ours = jg.initialize(graph, {"x": jg.SE23.identity(n), "b": np.zeros((n, 6))}, solver=lm())

    def rms(states):
        steps = np.asarray(truth.local(states)).reshape(n, 3, 3)
        return np.sqrt((steps**2).sum(axis=2).mean(axis=0))

    ratios = rms(ours["x"]) / rms(gtsam_estimate(intervals, truth, fixes, densities))
    print(ratios)
    assert (ratios < 1.05).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_factors_promote_explicitly(dtype):
    def everything(readings, states, bias, offset):
        motion = imu.preintegrate(readings, readings, 0.1, NOISE)
        factor = imu.factor(x[0], x[1], b[0], motion, offset=offset, mask=True)
        row = [states[0], states[1], bias, *jax.tree.map(lambda x: x[0], factor.data)]
        slope = jax.grad(lambda row: factor.residual(*row).sum())(row)
        return slope, factor.jacobian(*row), imu.bias_walk(b[0], b[1], motion).noise

    given = (
        np.ones((4, 3), dtype),
        jg.SE23.identity(2, dtype),
        BIAS.astype(dtype),
        MOUNT.astype(dtype),
    )
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = jax.eval_shape(everything, *given)
    assert {leaf.dtype for leaf in jax.tree.leaves(found)} == {np.dtype(dtype)}
