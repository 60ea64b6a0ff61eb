"""Plan a car's path round obstacles, and learn from demonstrations how much it dislikes turning."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib import pyplot

import jaxlie_graph as jg

STEPS, DT, RADIUS, TRUE_WEIGHT = 30, 0.3, 0.9, 3.0
OBSTACLES = np.array([[3.0, 0.5], [6.5, -0.7]])
pose, control, k = jg.Var("pose"), jg.Var("control"), np.arange(STEPS)


def dynamics(before: jg.SE2, command: Array, after: jg.SE2) -> Array:
    """A command is a speed and a rate of turn."""
    return before.local(after) - DT * jnp.array([command[0], 0.0, command[1]])


def intrusion(car: jg.SE2, centre: Array) -> Array:
    return RADIUS - jnp.linalg.norm(car.translation() - centre)


def effort(command: Array, weight: Array) -> Array:
    return command * jnp.array([1.0, weight])


def straight_to(goal: Array) -> dict:
    x, y = jnp.linspace(jnp.zeros(2), goal, STEPS + 1).T
    return {"pose": jg.SE2.from_xy_theta(x, y, 0 * x), "control": np.tile([1.0, 0.0], (STEPS, 1))}


def plan(log_weight: Array, start: dict) -> dict:
    """The first and last poses stay where `start` has them."""
    cars, centres = np.repeat(k, len(OBSTACLES)), np.tile(OBSTACLES, (STEPS, 1))
    graph = jg.Graph(
        [
            jg.Factor(effort, [control[k]], shared=[jnp.exp(log_weight)]),
            jg.Equality(dynamics, [pose[k], control[k], pose[k + 1]]),
            jg.Inequality(intrusion, [pose[cars]], centres),
            jg.bounds(control[k], lower=[0.0, -0.8], upper=[2.0, 0.8]),
        ],
        fixed=[pose[[0, STEPS]]],
    )
    return jg.solve(graph, start).values


plans = jax.jit(jax.vmap(plan, (None, 0)))
goals = jnp.array([[10.0, -0.5], [10.0, 0.0], [10.0, 0.7]])
straight = jax.vmap(straight_to)(goals)
demonstrations = plans(jnp.log(TRUE_WEIGHT), straight)
log_weights = jnp.log(jnp.array([0.5, 10.0]))


def misfit(log_weight: Array) -> Array:
    """Of plans from a straight line. It compares rates of turn, since positions jump whenever an
    obstacle comes to touch another step."""
    turns = plans(log_weight, straight)["control"][..., 1]
    return jnp.log(jnp.sum((turns - demonstrations["control"][..., 1]) ** 2) + 1e-4)


# Those jumps leave local minima, so it learns from two guesses, and keeps the best that it saw.
slopes = jax.jit(jax.vmap(jax.value_and_grad(misfit)))
optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 40), b1=0.5, b2=0.9)
state, seen = optimizer.init(log_weights), []
for _ in range(40):
    misfits, slope = slopes(log_weights)
    seen += zip(misfits, log_weights, strict=True)
    update, state = optimizer.update(slope, state)
    log_weights += update
log_weight = min(seen)[1]
weight = float(jnp.exp(log_weight))
print(f"learned a weight of {weight:.2f} on turning; the demonstrations had {TRUE_WEIGHT}")

figure, ax = pyplot.subplots()
for centre in OBSTACLES:
    ax.add_patch(pyplot.Circle(centre, RADIUS, color="0.8"))
ax.plot(*demonstrations["pose"].translation().T, "k.")
ax.plot(*plans(log_weight, straight)["pose"].translation().T)
ax.set_aspect("equal")
figure.savefig("car_path.png")
