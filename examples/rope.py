"""Drop an elastic rope on a drum, and recover its stiffness from a noisy recording.

A step of implicit Euler is the minimum of inertia, elastic energy and gravity, outside the drum.
Contact forces are the multipliers, which start the next step. The gradient passes through them all.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib import pyplot

import jaxlie_graph as jg

BEADS, FRAMES, DT = 24, 40, 0.02  # the last in s
MASS, GAP, GRAVITY = 0.02, 0.05, 9.81  # of a bead in kg, between two in m, and in m/s²
CENTRE, RADIUS = np.array([0.45, -0.35]), 0.2
TRUE_STIFFNESS, GUESS, SIGMA = 80.0, 400.0, 0.003  # of a link in N/m, and the noise in m
bead, k = jg.Var("bead"), np.arange(1, BEADS)


def inertia(position: Array, coasting: Array) -> Array:
    return MASS**0.5 / DT * (position - coasting)


def elastic(a: Array, b: Array, stiffness: Array) -> Array:
    """Under compression its Hessian is indefinite, and the rope buckles."""
    return 0.5 * stiffness * (jnp.linalg.norm(b - a) - GAP) ** 2


def depth(position: Array) -> Array:
    return RADIUS - jnp.linalg.norm(position - CENTRE)


def simulate(log_stiffness: Array) -> jg.Solution:
    """Every frame's solution. The first bead is nailed down."""

    def step(carry: tuple, _: None) -> tuple[tuple, jg.Solution]:
        before, now, contact = carry
        rows = [
            jg.Factor(inertia, [bead[k]], (2 * now - before)[1:]),
            jg.Energy(elastic, [bead[k - 1], bead[k]], shared=[jnp.exp(log_stiffness)]),
            jg.Energy(lambda position: MASS * GRAVITY * position[1], [bead[k]]),
            jg.Inequality(depth, [bead[k]]),
        ]
        solution = jg.solve(jg.Graph(rows, [bead[0]]), {"bead": now}, multipliers=contact)
        return (now, solution.values["bead"], solution.multipliers), solution

    level = GAP * jnp.arange(BEADS)[:, None] * jnp.array([1.0, 0.0])
    return jax.lax.scan(step, (level, level, [jnp.zeros((BEADS - 1, 1))]), length=FRAMES)[1]


def misfit(log_stiffness: Array, recording: Array) -> tuple[Array, jg.Solution]:
    frames = simulate(log_stiffness)
    return jnp.mean((frames.values["bead"] - recording) ** 2) / SIGMA**2, frames


run = jax.jit(jax.grad(misfit, has_aux=True))
truth = run(np.log(TRUE_STIFFNESS), np.zeros((FRAMES, BEADS, 2)))[1].check()
recording = np.random.default_rng(0).normal(truth.values["bead"], SIGMA)

log_stiffness = np.log(GUESS)
optimizer = optax.adam(optax.cosine_decay_schedule(0.3, 50), b1=0.5, b2=0.8)
moments = optimizer.init(log_stiffness)
for _ in range(50):
    slope, frames = run(log_stiffness, recording)
    update, moments = optimizer.update(slope, moments)
    log_stiffness += float(update)
stiffness, touching = np.exp(log_stiffness), np.count_nonzero(frames.check().multipliers[0])
print(f"found {stiffness:.1f} N/m, where it is {TRUE_STIFFNESS}, through {touching} contacts")

figure, ax = pyplot.subplots()
ax.add_patch(pyplot.Circle(CENTRE, RADIUS, color="0.8"))
ax.plot(*recording[::5].T, "k.", markersize=2)
ax.plot(*frames.values["bead"][::5].T)
ax.set_aspect("equal")
figure.savefig("rope.png")
