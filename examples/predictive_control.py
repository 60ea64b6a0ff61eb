"""Balance a cart-pole by predictive control in a `scan`, and learn its weights through the loop.

The controller looks only 0.6 s ahead, so the weights that describe the task make it short-sighted:
it catches the pole and lets the cart run away. The gradient of the closed loop's cost finds better.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib import pyplot

import jaxlie_graph as jg

HORIZON, TICKS, DT, MOST_FORCE = 12, 60, 0.05, 10.0  # in s and N
CART, TIP, LENGTH, GRAVITY = 1.0, 0.3, 0.5, 9.81  # in kg, m and m/s²
TASK = jnp.array([1.0, 1.0, 0.3, 0.1])  # weights of position, angle from upright, and their rates
EFFORT, FIRST = 0.1, jnp.array([0.0, 0.5, 0.0, 0.0])
state, force, k = jg.Var("state"), jg.Var("force"), np.arange(HORIZON)


def rates(s: Array, push: Array) -> Array:
    sin, cos = jnp.sin(s[1]), jnp.cos(s[1])
    along = (push + TIP * sin * (LENGTH * s[3] ** 2 - GRAVITY * cos)) / (CART + TIP * sin**2)
    return jnp.stack([s[2], s[3], along, (GRAVITY * sin - along * cos) / LENGTH])


def after(s: Array, push: Array) -> Array:
    return s + DT * rates(s + DT / 2 * rates(s, push), push)


def shifted(rows: Array) -> Array:
    return jnp.concatenate([rows[1:], rows[-1:]])


def closed_loop(log_weights: Array) -> tuple[Array, tuple[Array, jg.Solution]]:
    """The task's cost, and at each tick the state and the plan."""
    graph = jg.Graph(
        [
            jg.Factor(lambda s, w: w * s, [state[k + 1]], shared=[jnp.exp(log_weights)]),
            jg.Factor(lambda push: EFFORT * push, [force[k]]),
            jg.Equality(lambda s, push, t: t - after(s, push), [state[k], force[k], state[k + 1]]),
            jg.bounds(force[k], -MOST_FORCE, MOST_FORCE),
        ],
        fixed=[state[0]],
    )

    def tick(carry: tuple, _: None) -> tuple[tuple, tuple[Array, jg.Solution]]:
        now, guess, multipliers, damping = carry
        guess = guess | {"state": guess["state"].at[0].set(now)}
        plan = jg.solve(graph, guess, multipliers=multipliers, damping=damping)
        warm = jax.tree.map(shifted, (plan.values, plan.multipliers))
        return (after(now, plan.values["force"][0]), *warm, plan.damping), (now, plan)

    guess = {"state": jnp.zeros((HORIZON + 1, 4)), "force": jnp.zeros(HORIZON)}
    unknown = [jnp.zeros((HORIZON, 4)), jnp.zeros((HORIZON, 1))]  # zeros are estimated
    states, plans = jax.lax.scan(tick, (FIRST, guess, unknown, 0.0), length=TICKS)[1]
    cost = jnp.sum((TASK * states) ** 2) + jnp.sum((EFFORT * plans.values["force"][:, 0]) ** 2)
    return cost / 2, (states, plans)


run = jax.jit(jax.value_and_grad(closed_loop, has_aux=True))
log_weights, optimizer = jnp.log(TASK), optax.adam(0.1)
moments, ((first_cost, (first_states, _)), _) = optimizer.init(log_weights), run(log_weights)
for _ in range(60):
    (cost, (states, plans)), slope = run(log_weights)
    update, moments = optimizer.update(slope, moments)
    log_weights += update
plans.check()
print(f"the closed loop's cost fell from {first_cost:.1f} to {cost:.1f}")
print(
    f"weights {np.exp(log_weights).round(2)}; {np.median(plans.iterations):.0f} iterations a tick"
)

figure, axes = pyplot.subplots(2, sharex=True)
for ax, before, learned, label in zip(axes, first_states.T, states.T, ("m", "rad"), strict=False):
    ax.plot(DT * np.arange(TICKS), np.c_[before, learned], label=["the task's weights", "learned"])
    ax.set_ylabel(label)
axes[0].legend()
figure.savefig("predictive_control.png")
