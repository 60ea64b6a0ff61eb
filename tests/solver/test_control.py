"""Optimal control against IPOPT and the Riccati recursion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, differences, lm, needs_kernel
from plants import PLANTS, command, state

import jaxlie_graph as jg

CART = PLANTS["cart-pole"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "backend", "is_double"),
    [
        ("cart-pole", "native", True),
        ("cart-pole", "native", False),
        ("cart-pole", "xla", False),
        ("weak pendulum", "native", False),
        ("acrobot", "native", False),
        ("rotor's flip", "native", True),
    ],
)
def test_swing_ups_from_rest_and_from_ipopts_optimum(name, backend, is_double):
    plant = PLANTS[name]
    optima, costs, iterations = plant.all_by_ipopt()
    with jax.enable_x64(is_double):
        run = jax.jit(jax.vmap(lambda start: jg.solve(plant.graph(), start, lm(backend))))
        cold, warm = jax.device_get((run(plant.starts), run(optima)))
    for solution in (cold, warm):
        assert solution.converged.all()
        assert solution.violation.max() < (1e-8 if is_double else 1e-4)
    assert cold.iterations.sum() <= 2 * iterations.sum()
    assert np.median(cold.cost / costs) < 1.01
    np.testing.assert_allclose(warm.cost, costs, rtol=1e-4)
    assert np.median(warm.iterations) <= 2


def shifted(rows):
    return jnp.concatenate([rows[1:], rows[-1:]])


@pytest.mark.slow
def test_predictive_control_in_a_scan_follows_ipopts_closed_loop():
    def after(plan):
        now = CART.after(plan["state"][0], plan["command"][0])
        plan = jax.tree.map(shifted, plan)
        return plan | {"state": plan["state"].at[0].set(now)}

    def tick(carry, _):
        plan, multipliers, damping = carry
        found = jg.solve(CART.graph(), plan, lm(), multipliers=multipliers, damping=damping)
        carry = after(found.values), list(map(shifted, found.multipliers)), found.damping
        return carry, (plan["state"][0], found.converged, found.iterations)

    plan, theirs = CART.by_ipopt(jax.tree.map(lambda x: x[0], CART.starts))[0], []
    first = plan, [jnp.zeros((40, 4)), jnp.zeros((40, 1))], 0.0
    ours, converged, iterations = jax.lax.scan(tick, first, length=50)[1]
    for _ in range(50):
        theirs.append(plan["state"][0])
        plan = jax.jit(after)(CART.by_ipopt(plan)[0])
    assert converged.all()
    assert np.median(iterations) <= 5
    close(ours, theirs, atol=1e-2)


@pytest.mark.slow
def test_the_gradient_of_a_swing_up_at_the_default_tolerance():
    start = jax.tree.map(lambda x: x[0], CART.starts)

    def plan(effort, start):
        values = jg.solve(CART.graph(effort), start, lm()).values
        return values["command"], values

    slope, optimum = jax.jit(jax.jacfwd(plan, has_aux=True))(0.1, start)
    exactly = jax.jit(
        lambda e: jg.solve(CART.graph(e), optimum, lm(tolerance=1e-14)).values["command"]
    )
    expected = differences(exactly, 0.1)
    close(slope, expected, atol=1e-3 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("backend", "is_double"),
    [
        pytest.param("native", True, marks=[needs_kernel, pytest.mark.slow]),
        ("native", False),
        pytest.param("xla", False, marks=pytest.mark.slow),
    ],
)
def test_an_unstable_linear_system_takes_a_step_or_two(backend, is_double):
    a, b, k = np.array([[1, 0.01], [0.1, 1]]), np.array([[0], [0.01]]), np.arange(200)
    value, gains = np.eye(2), []
    for _ in k:
        gains.append(np.linalg.solve(1e4 + b.T @ value @ b, b.T @ value @ a))
        value = np.eye(2) + a.T @ value @ (a - b @ gains[-1])
    now, expected = np.array([1.0, 0.0]), []
    for gain in gains[::-1]:
        expected.append(-gain @ now)
        now = a @ now + b @ expected[-1]

    rows = [
        jg.Factor(lambda s: s, [state[k + 1]]),
        jg.Factor(lambda u: 100 * u, [command[k]]),
        jg.Equality(lambda s, u, t: t - a @ s - b @ u, [state[k], command[k], state[k + 1]]),
    ]
    start = {"state": np.tile([1.0, 0.0], (201, 1)), "command": np.zeros((200, 1))}
    with jax.enable_x64(is_double):
        solution = jg.solve(jg.Graph(rows, [state[0]]), start, lm(backend))
    assert solution.converged
    assert solution.iterations <= 2
    close(
        solution.values["command"],
        expected,
        atol=np.abs(expected).max() * (1e-7 if is_double else 1e-3),
    )


@pytest.mark.slow
def test_a_long_path_that_touches_hundreds_of_obstacles():
    """Pinned between its ends, it buckles, and a long step's active set does not settle."""
    pose, control, steps = jg.Var("pose"), jg.Var("control"), 5000
    k, cruise = np.arange(steps), np.tile([1.0, 0.0], (steps, 1))
    centres = np.column_stack([6.0 * (k // 20) + 3, 0.6 * (-1.0) ** (k // 20)])
    rows = [
        jg.prior(control[k], cruise),
        jg.Equality(
            lambda a, u, b: a.local(b) - 0.3 * jnp.array([u[0], 0.0, u[1]]),
            [pose[k], control[k], pose[k + 1]],
        ),
        jg.Inequality(lambda a, c: 0.9 - jnp.linalg.norm(a.translation() - c), [pose[k]], centres),
        jg.bounds(control[k], [0.0, -0.8], [2.0, 0.8]),
    ]
    start = {"pose": jg.SE2.from_xy_theta(0.3 * np.arange(steps + 1), 0.0, 0.0), "control": cruise}
    solution = jg.solve(jg.Graph(rows, [pose[[0, steps]]]), start).check()
    assert solution.iterations <= 50
