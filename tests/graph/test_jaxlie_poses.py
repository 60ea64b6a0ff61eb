"""jaxlie's poses as variables and measurements: the answers of our groups, in the types given."""

import dataclasses
import io
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import BACKENDS, close, lm, ring, sample
from scipy.spatial.transform import Rotation

import jaxlie_graph as jg

# jaxlie reads JAX's private names, and does not import on its newest release.
jaxlie = pytest.importorskip("jaxlie", exc_type=ImportError)
jdc = pytest.importorskip("jax_dataclasses")
x, point = jg.Var("x"), jg.Var("point")


@jdc.pytree_dataclass
class Framed(jaxlie.SE2):
    frame: jdc.Static[str] = "map"


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Robot:
    pose: object
    speed: object


def theirs(pose):
    return getattr(jaxlie, type(pose).__name__)(pose.parameters())


def same(found, expected, cls, atol=1e-7):
    assert type(found) is cls
    close(found.as_matrix(), expected.as_matrix(), atol=atol)


def gap(a, b, z):
    assert [type(pose) for pose in (a, b, z)] == [jaxlie.SE2] * 3
    return (z.inverse() @ a.inverse() @ b).log()


I, J, MEASURED, TRUTH = ring(jg.SE2)  # noqa: E741
OURS = jg.Graph([jg.between(x[I], x[J], MEASURED)], [x[0]])
BUILT_IN = jg.Graph([jg.between(x[I], x[J], theirs(MEASURED))], [x[0]])
OWN = jg.Graph([jg.Factor(gap, [x[I], x[J]], theirs(MEASURED))], [x[0]])
START = {"x": theirs(TRUTH)}


@pytest.fixture(scope="module")
def optimum():
    return jg.solve(OURS, {"x": TRUTH}, lm()).values["x"]


@pytest.mark.parametrize(("backend", "dtype"), [("native", "f8"), ("xla", "f4")])
def test_a_pose_fitted_to_larger_points_stays_rigid(backend, dtype):
    source = np.random.default_rng(0).normal(size=(10, 3))
    source -= source.mean(axis=0)
    turn = Rotation.from_rotvec([0.3, -0.2, 0.5])
    target = 1.2 * turn.apply(source) + [1, 2, 3]
    fit = jg.Factor(lambda pose, p, q: pose.apply(p) - q, [x[[0] * 10]], source, target)
    start = jaxlie.SE3(np.eye(1, 7, dtype=dtype))
    found = jg.solve(jg.Graph([fit]), {"x": start}, lm(backend)).values["x"]
    assert (type(found), found.wxyz_xyz.dtype) == (jaxlie.SE3, dtype)
    close(np.linalg.norm(found.wxyz_xyz[0, :4]), 1, atol=1e-6)
    close(found.wxyz_xyz[0], [*turn.as_quat(scalar_first=True), 1, 2, 3], atol=1e-3)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_ring_of_30_in_any_mix_of_libraries(backend):
    i, j, measured, truth = ring(jg.SE3, 30)

    def solve(measured, start):
        graph = jg.Graph([jg.between(x[i], x[j], measured)], [x[0]])
        return jg.solve(graph, {"x": start}, lm(backend))

    expected = solve(measured, truth)
    for z in (measured, theirs(measured)):
        for start in (truth, theirs(truth)):
            found = solve(z, start)
            close(found.cost, expected.cost)
            same(found.values["x"], expected.values["x"], type(start))


@pytest.mark.parametrize("group", [jg.SO2, jg.SE2, jg.SO3, jg.SE3])
def test_a_priors_measurement(group):
    z, at = theirs(sample(group, 1, 1)), theirs(sample(group, 1, 2))
    factor = jg.prior(x[[0]], z)
    replaced = jg.prior(x[[0]], group.identity(1)).replace(data=(z,))
    for prior, batch in ((factor, at), (replaced, sample(group, 1, 2))):
        close(jg.Graph([prior]).errors({"x": batch})[0], jaxlie.manifold.rminus(z, at))


def test_every_built_in_factor_and_its_offset():
    poses, mount = sample(jg.SE3, 2, spread=0.2), sample(jg.SE3, 1, 3, 0.1)[0]
    lens, seen = jg.Pinhole(500.0, 500.0, 0.0, 0.0), [x[0], point[0]]
    state, bias = jg.Var("state"), jg.Var("bias")
    densities = jg.imu.Densities(0.1, 0.1, 0.1, 0.1)
    motion = jg.imu.preintegrate(np.ones((4, 3)), np.ones((4, 3)), 0.01, densities)

    def errors(cast):
        s = cast(mount)
        factors = [
            jg.prior(x[0], s, offset=s, error="g2o"),
            jg.prior(state[0], s),
            jg.position_prior(x[0], np.ones(3), offset=s),
            jg.pose_point(*seen, np.ones(3), offset=s),
            jg.bearing_range(x[0], x[1], [1.0, 0, 0, 2], offset=s),
            jg.bearing(*seen, [1.0, 0, 0], offset=s),
            jg.range_factor(*seen, 1.0, offset=s),
            jg.reprojection(*seen, np.ones(2), intrinsics=lens, offset=s),
            jg.reprojection(jg.Var("camera")[0], point[0], np.ones(2)),
            jg.stereo(*seen, np.ones(3), intrinsics=lens, baseline=0.1, offset=s),
            jg.imu.factor(state[0], state[1], bias[0], motion, offset=s),
        ]
        values = {
            "x": cast(poses),
            "point": np.array([[0.1, 0.2, 5.0]]),
            "camera": jg.Camera(cast(poses), jg.Pinhole(*np.full((4, 2), 100.0))),
            "state": sample(jg.SE23, 2),
            "bias": np.zeros((1, 6)),
        }
        return np.hstack(jg.Graph(factors).errors(values))

    close(errors(theirs), errors(lambda pose: pose))


def test_a_users_functions_get_the_types_given(optimum):
    same(jg.solve(OWN, START, lm()).values["x"], optimum, jaxlie.SE2, atol=1e-6)

    def error(a, b, mount):
        assert (type(a), type(b), type(mount)) == (jaxlie.SE2, jg.SE2, jaxlie.SE2)
        return (a @ mount).translation() - b.translation()

    def closed_form(a, b, mount):
        blocks = a.rotation().as_matrix(), -b.rotation().as_matrix()
        return [jnp.pad(block, [(0, 0), (0, 1)]) for block in blocks]

    shared = (jaxlie.SE2.identity(),)
    factor = jg.Factor(error, [x[1], point[2]], shared=shared, jacobian=closed_form)
    assert jg.check_jacobians(factor, START | {"point": TRUTH})
    with pytest.raises(TypeError, match=r"must return an array, not jaxlie\.SE2"):
        jg.Graph([jg.Factor(lambda a: a, [x[0]])]).cost(START)


def test_entries_that_no_factor_uses_come_back_as_they_are():
    notes = {"name": "lab", "origin": jaxlie.SE2.identity()}
    assert jg.solve(BUILT_IN, START | {"notes": notes}, lm()).values["notes"] is notes


def test_subclasses_and_nested_poses():
    def state(pose, speed):
        framed = Framed(pose.parameters(), "odom")
        return {"robot": Robot(theirs(pose), speed), "pair": (framed, pose)}

    def speed(s):
        assert (s["pair"][0].frame, type(s["robot"].pose)) == ("odom", jaxlie.SE2)
        return s["robot"].speed

    goal = TRUTH[3:4]
    measured = {"robot": Robot(goal, np.ones(1)), "pair": (theirs(goal), theirs(goal))}
    graph = jg.Graph([jg.prior(x[[0]], measured), jg.Factor(speed, [x[0]])])
    found = jg.solve(graph, {"x": state(jg.SE2.identity(1), np.zeros(1))}, lm()).values["x"]
    expected = state(goal, np.full(1, 0.5))
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    close(
        *(np.hstack(list(map(np.ravel, jax.tree.leaves(s)))) for s in (found, expected)), atol=1e-6
    )


def test_a_manifold_around_a_pose_keeps_its_own_steps():
    @jdc.pytree_dataclass
    class Left:
        pose: jaxlie.SE2

        def retract(self, step):
            return Left(jaxlie.SE2.exp(step).multiply(self.pose))

        def local(self, other):
            return other.pose.multiply(self.pose.inverse()).log()

    factor = jg.Factor(lambda s: s.pose.translation(), [x[1]])
    found = jg.jacobians(factor, {"x": Left(START["x"])})[0]
    close(found, [[1, 0, -TRUTH.y[1]], [0, 1, TRUTH.x[1]]])


def test_constraints_and_losses():
    goal = jaxlie.SE2.from_xy_theta(3.0, 4.0, 0.5)
    circle = jg.Equality(lambda pose: jnp.sum(pose.unit_complex_xy[2:] ** 2) - 1, [x[0]])
    start = jg.SE2.from_xy_theta([1.0], 0.0, 0.0)
    near = jg.Factor(
        lambda pose, z: pose.parameters() - z.parameters(), [x[0]], goal, loss=jg.Huber(2.0)
    )
    found = jg.solve(jg.Graph([near, circle]), {"x": theirs(start)}, lm()).values["x"]
    same(found, jg.SE2.from_xy_theta([0.6], 0.8, 0.5), jaxlie.SE2, atol=1e-4)
    with pytest.raises(TypeError, match="bounds are for array variables"):
        jg.solve(jg.Graph([near, jg.bounds(x[0], 0.0)]), {"x": theirs(start)})


def test_jit_vmap_grad_and_scan():
    def heading(angle):
        def step(pose, _):
            turned = jaxlie.SO2(pose.unit_complex[0]) @ jaxlie.SO2.from_radians(angle)
            return jg.solve(jg.Graph([jg.prior(x[0], turned)]), {"x": pose}, lm()).values["x"], None

        return jax.lax.scan(step, jaxlie.SO2.identity((1,)), length=3)[0].as_radians()[0]

    angles = np.array([0.1, 0.4])
    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(heading)))(angles)
    close(found, 3 * angles, atol=1e-6)
    close(slopes, 3, atol=1e-5)


def test_uncertainty():
    close(jg.covariance(OWN, START, x[5]), jg.covariance(OURS, {"x": TRUTH}, x[5]), atol=1e-7)
    belief = jg.marginalize(BUILT_IN, START, [x[[3, 5]]])
    expected = jg.marginalize(OURS, {"x": TRUTH}, [x[[3, 5]]])
    belief = pickle.loads(pickle.dumps(belief))
    close(belief.information(), expected.information())
    same(belief.mean()[1], expected.mean()[1], jaxlie.SE2)
    costs = [
        jg.Graph([b.factor([x[[1, 2]]])]).cost({"x": batch})
        for b in (belief, expected)
        for batch in (TRUTH, START["x"])
    ]
    close(costs, costs[2])
    assert jg.anchor(jg.Graph(OWN.factors), START).fixed[0].index == [0]
    assert jg.diagnose(OWN, START).degrees_of_freedom == 3 * (len(I) - 11)


@pytest.mark.parametrize("method", ["chordal", "odometry", "incremental"])
def test_initial_guesses(method):
    def start(graph, batch, residual):
        graph = jg.Graph([*graph.factors, jg.Factor(residual, [x[0]])], graph.fixed)
        return jg.initialize(graph, {"x": batch}, method)["x"]

    expected = start(OURS, TRUTH, lambda pose: pose.x)
    same(start(BUILT_IN, START["x"], lambda pose: pose.unit_complex_xy[2]), expected, jaxlie.SE2)


def test_rejecting_outliers():
    def solve(graph, batch, residual):
        graph = jg.Graph([*graph.factors, jg.Factor(residual, [x[0]])], graph.fixed)
        return jg.solve_robust(graph, {"x": batch}, lm()).solution.values["x"]

    expected = solve(OURS, TRUTH, lambda pose: pose.x)
    same(solve(BUILT_IN, START["x"], lambda pose: pose.unit_complex_xy[2]), expected, jaxlie.SE2)


@pytest.mark.slow
def test_a_smoother():
    def factors(i, j, z):
        return [jg.Factor(gap, [x[i], x[j]], z)]

    def predict(state, z):
        return {"x": jg.interop.from_jaxlie(state["x"].multiply(z))}

    smoother, origin = jg.FixedLagSmoother(factors, predict, 1, solver=lm()), jaxlie.SE2.identity()
    priors = [jg.prior(x[0], origin), jg.prior(point[0], origin)]
    window = smoother.init({"x": origin}, priors, origin, constants={"point": theirs(TRUTH[:1])})
    window, states = jax.lax.scan(smoother.step, window, theirs(MEASURED[:3]))
    same(states["x"], MEASURED[:3].cumulative_compose(), jaxlie.SE2, atol=1e-5)
    same(window.constants["point"], jg.SE2.identity(1), jaxlie.SE2, atol=1e-5)


def test_the_builder(optimum):
    nodes = jg.FactorGraph()
    nodes.set_state(0, theirs(TRUTH[0]))
    nodes.fix(0)
    for k in range(len(I)):
        pair, z = [I[k], J[k]], MEASURED[k]
        if k < 12:
            nodes.add_between(pair, theirs(z) if k % 2 else z)
        else:
            nodes.add_factor(gap, pair, theirs(z))
        nodes.update()
    same(nodes.state(4), optimum[4], jaxlie.SE2, atol=1e-2)
    nodes.set_state(5, optimum[5])
    for graph in (nodes, pickle.loads(pickle.dumps(nodes))):
        graph.initialize()
        graph.optimize(lm())
        same(graph.state([3, 4]), optimum[3:5], jaxlie.SE2, atol=1e-4)
        same(graph.state(5), optimum[5], jg.SE2, atol=1e-4)
    problem = nodes.to_problem()
    same(problem.values["pose"], optimum, jaxlie.SE2, atol=1e-4)
    assert nodes.ids(jaxlie.SE2).tolist() == list(range(12))
    covariance = nodes.covariance(4)
    nodes.marginalize([1, 2])
    close(nodes.covariance(4), covariance, atol=1e-6)


def test_the_builder_takes_types_from_like_measurements_and_problems(optimum):
    nodes, origin = jg.FactorGraph(), jaxlie.SE2.identity()
    nodes.add_prior(0, origin)
    nodes.add_factor(lambda pose: pose.x, [1], like=[jg.SE2.identity()])
    nodes.add_equality(lambda pose: pose.unit_complex_xy[2], [0])
    assert [type(nodes.state(k)) for k in (0, 1)] == [jaxlie.SE2, jg.SE2]
    problem = nodes.to_problem()
    assert problem.graph.cost(problem.values) == 0

    nodes = jg.FactorGraph.from_problem(jg.Problem(OWN, START))
    nodes.optimize(lm())
    same(nodes.state(4), optimum[4], jaxlie.SE2, atol=1e-6)


@pytest.mark.parametrize("inner", [optax.adam(0.1), optax.lbfgs()])
def test_optax(inner):
    def run(pose):
        def loss(params):
            assert type(params["a"]) is type(pose)
            return jnp.sum((params["a"].apply(jnp.ones(2)) - 3) ** 2)

        @jax.jit
        def step(params, state):
            value, grad = jax.value_and_grad(loss)(params)
            updates, state = optimizer.update(
                grad, state, params, value=value, grad=grad, value_fn=loss
            )
            return optax.apply_updates(params, updates), state

        optimizer = jg.on_manifold(inner)
        return step(*step({"a": pose}, optimizer.init({"a": pose})))[0]["a"]

    same(run(theirs(TRUTH[1])), run(TRUTH[1]), jaxlie.SE2)


@pytest.mark.parametrize("format", ["g2o", "tum"])
def test_files(format):
    def text(graph, values, *more):
        jg.write(stream := io.StringIO(), jg.Problem(graph, values), *more, format=format)
        return stream.getvalue()

    expected = text(OURS, {"x": TRUTH})
    assert text(BUILT_IN, START) == text(OURS, {"x": MEASURED[:12]}, START) == expected


def test_metrics_and_pictures():
    moved = theirs(jg.SE2.from_xy_theta(1.0, 2.0, 0.3) @ TRUTH)
    same(jg.metrics.align(moved, TRUTH), TRUTH, jaxlie.SE2)
    close(jg.metrics.relative_error(moved, START["x"]).translation_rmse, 0, atol=1e-7)
    pytest.importorskip("matplotlib")
    spread = {"x": np.tile(np.eye(3), (12, 1, 1))}
    ax = jg.plot.draw(BUILT_IN, START, truth=moved, covariances=spread)
    (path,) = (line for line in ax.lines if line.get_label() == "trajectory")
    close(path.get_xydata(), TRUTH.translation())
