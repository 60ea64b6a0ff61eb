"""Runge-Kutta-Munthe-Kaas steps, against SciPy on matrices."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np
import pytest
from helpers import BACKENDS, GROUPS, close, differences, lm, needs_kernel, sample
from scipy.integrate import solve_ivp

import jaxlie_graph as jg
from jaxlie_graph.rows._jaxprs import equations

INERTIA, SPIN, UP = np.array([1.0, 2.0, 3.0]), np.array([0.3, 2.0, 0.4]), np.array([0.0, 0.0, 1.0])


def exact(rate, start, t0, t1):
    return solve_ivp(rate, (t0, t1), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]


def tumble(t, state):
    """A heavy top, near its unstable axis, and pushed by a torque that varies."""
    spin = state["spin"]
    torque = jnp.cross(state["turn"].inverse() @ UP, UP) + jnp.sin(3 * t)
    return {"turn": spin, "spin": (jnp.cross(INERTIA * spin, spin) + torque) / INERTIA}


@functools.cache
def tumbled():
    def rate(t, y):
        turn, spin = y[:9].reshape(3, 3), y[9:]
        torque = np.cross(turn.T @ UP, UP) + np.sin(3 * t)
        slope = turn @ np.cross(np.eye(3), spin)
        return np.r_[slope.ravel(), (np.cross(INERTIA * spin, spin) + torque) / INERTIA]

    return exact(rate, np.r_[np.eye(3).ravel(), SPIN], 0.5, 2.5)


def miss_of(start, steps, order=4):
    end = jg.integrate(tumble, {"turn": start, "spin": SPIN}, 0.5, 2.5, steps, order=order)
    assert type(end["turn"]) is type(start)
    return np.linalg.norm(np.r_[end["turn"].as_matrix().ravel(), end["spin"]] - tumbled())


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_order_on_a_tumbling_body(order):
    coarse, fine = (miss_of(jg.SO3.identity(), steps, order) for steps in (100, 200))
    close(np.log2(coarse / fine), order, atol=0.1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Own:
    turn: jg.SO3

    def retract(self, step):
        return Own(self.turn.retract(step))

    def local(self, other):
        return self.turn.local(other.turn)

    def __getattr__(self, name):
        return getattr(vars(self)["turn"], name)


@pytest.mark.parametrize("start", [jaxlie.SO3.identity(), Own(jg.SO3.identity())], ids=type)
def test_other_types_of_rotation(start):
    assert miss_of(start, 100) < 2 * miss_of(jg.SO3.identity(), 100) < 1e-6


@pytest.mark.parametrize("group", GROUPS)
def test_every_group_backwards_in_a_batch(group):
    start, (a, b) = sample(group, 2), np.array(sample(group, 2, 1).log())
    u, v = np.array(group.hat(np.array([a, b])))
    close(group.hat(group.bracket(a, b)), u @ v - v @ u)
    end = jg.integrate(lambda t, _: a + jnp.sin(2 * t) * b, start, 1.0, -0.5, 60)
    moved = exact(
        lambda t, y: (y.reshape(u.shape) @ (u + np.sin(2 * t) * v)).ravel(),
        np.eye(len(u)).ravel(),
        1,
        -0.5,
    )
    close(end.as_matrix(), start.as_matrix() @ moved.reshape(u.shape), atol=1e-7)


def landing(spin):
    state = {"turn": jg.SO3.identity(), "spin": spin}
    return jg.integrate(tumble, state, 0, 0.5, 20, order=3)["turn"].log()


@pytest.mark.slow
@pytest.mark.parametrize("backend", BACKENDS)
def test_inside_an_equality(backend):
    hits = jg.Equality(lambda spin: landing(spin) - 0.4, [jg.Var("spin")[0]])
    solution = jg.solve(jg.Graph([hits]), {"spin": np.zeros((1, 3))}, lm(backend)).check()
    close(landing(solution.values["spin"][0]), 0.4, atol=1e-7)


@needs_kernel
def test_a_factor_runs_on_the_tape_and_reverse_mode_is_right():
    slopes, found = jax.jit(jax.jacrev(lambda spin: (landing(spin),) * 2, has_aux=True))(SPIN)
    close(slopes, differences(jax.jit(landing), SPIN), atol=1e-7)
    miss = jg.Factor(lambda spin: landing(spin) - found, [jg.Var("spin")[0]], name="miss")
    solution = jg.solve(jg.Graph([miss]), {"spin": np.zeros((1, 3))}, lm())
    assert "miss on the kernel" in solution.report()
    close(solution.values["spin"][0], SPIN, atol=1e-7)


def test_float32_stays_on_the_group_and_tracing_does_not_grow():
    state = {"turn": jg.SO3.identity((), "f4"), "spin": SPIN.astype("f4")}
    end = jg.integrate(tumble, state, 0.5, 2.5, 5000)
    assert end["turn"].dtype == end["spin"].dtype == np.float32
    close(np.r_[end["turn"].as_matrix().ravel(), end["spin"]], tumbled(), atol=2e-4)
    traces = (
        jax.make_jaxpr(lambda s, n=n: jg.integrate(tumble, s, 0, 1, n))(state) for n in (2, 999)
    )
    assert len({len(list(equations(trace))) for trace in traces}) == 1


def test_whole_times():
    close(jg.integrate(lambda t, x: 1.0, 0, np.uint64(5), np.uint64(3)), -2, atol=1e-14)
    thirds = jax.jit(lambda t: jg.integrate(lambda t, x: t, 0.0, 0, t, 3))
    close(thirds(np.int32(1)), 0.5, atol=1e-14)
    with pytest.raises(TypeError, match="real numbers"):
        jg.integrate(lambda t, x: 1j * x, 1.0, 0, 1)


def test_twists_and_wrenches():
    pose, twist, wrench = sample(jg.SE3, 4), np.arange(6.0), np.array([1.0, -2, 3, 0.5, 0, 2])
    turn, place = np.array(pose.rotation().as_matrix()), np.array(pose.translation())
    rate, force = turn @ twist[3:], turn @ wrench[:3]
    close(pose.transform_twist(twist), np.c_[turn @ twist[:3] + np.cross(place, rate), rate])
    close(pose.transform_wrench(wrench), np.c_[force, turn @ wrench[3:] + np.cross(place, force)])


def test_bad_input():
    turn = jg.SO3.identity()
    with pytest.raises(
        ValueError, match=r"rate of SO3 must be an array of shape \(3,\), got \(4,\)"
    ):
        jg.integrate(lambda t, g: g.parameters(), turn, 0, 1)
    with pytest.raises(TypeError, match="got SO3"):
        jg.integrate(lambda t, g: g, turn, 0, 1)
    with pytest.raises(TypeError, match="the state's structure"):
        jg.integrate(lambda t, s: SPIN, (turn, SPIN), 0, 1)
    with pytest.raises(ValueError, match="order must be"):
        jg.integrate(tumble, turn, 0, 1, order=5)
    with pytest.raises(ValueError, match="steps must be"):
        jg.integrate(tumble, turn, 0, 1, 0)
