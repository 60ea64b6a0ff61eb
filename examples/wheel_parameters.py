"""Identify a robot's wheel radii and track through a simulation and a smoother."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib import pyplot

import jaxlie_graph as jg

jax.config.update("jax_enable_x64", True)
TRUE_WHEELS = np.array([0.105, 0.098, 0.52])  # left radius, right radius and track, in metres
NOMINAL_WHEELS = np.array([0.1, 0.1, 0.5])
n, pose, rng = 400, jg.Var("pose"), np.random.default_rng(0)
commands = 2 + np.repeat(rng.normal(0, 0.3, (n // 20, 2)), 20, axis=0)  # wheel radians a step


def drive(wheels: Array) -> jg.SE2:
    """The poses of a differential drive whose motors lag behind their commands."""

    def tick(state: tuple[jg.SE2, Array], command: Array) -> tuple[tuple[jg.SE2, Array], jg.SE2]:
        at, spin = state
        spin = spin + 0.5 * (command - spin)
        left, right = spin * wheels[:2]
        return (at.retract([(left + right) / 2, 0, (right - left) / wheels[2]]), spin), at

    return jax.lax.scan(tick, (jg.SE2.identity(), jnp.zeros(2)), commands)[1]


truth = drive(TRUE_WHEELS)
surveyed = truth.translation() + rng.normal(0, 0.01, (n, 2))
fixes = np.arange(0, n, 20)
held_out = np.setdiff1d(np.arange(n), fixes)


def smooth(wheels: Array) -> jg.SE2:
    model = drive(wheels)
    odometry = model[:-1].between(model[1:])
    graph = jg.Graph(
        [
            jg.between(pose[: n - 1], pose[1:n], odometry, noise=jg.Noise.sigma(0.002)),
            jg.position_prior(pose[fixes], surveyed[fixes], noise=jg.Noise.sigma(0.01)),
        ],
        fixed=[pose[0]],
    )
    return jg.solve(graph, {"pose": truth}).values["pose"]


def loss(log_ratios: Array) -> Array:
    """How far the smoother is from the positions that it was not given."""
    poses = smooth(NOMINAL_WHEELS * jnp.exp(log_ratios))
    return jnp.log(jnp.mean((poses.translation()[held_out] - surveyed[held_out]) ** 2))


optimizer = optax.adam(optax.cosine_decay_schedule(0.01, 300))


@jax.jit
def train(log_ratios: Array, state: optax.OptState) -> tuple[Array, optax.OptState]:
    updates, state = optimizer.update(jax.grad(loss)(log_ratios), state)
    return optax.apply_updates(log_ratios, updates), state


log_ratios = jnp.zeros(3)
state = optimizer.init(log_ratios)
for _ in range(300):
    log_ratios, state = train(log_ratios, state)
wheels = NOMINAL_WHEELS * np.exp(log_ratios)
print(f"radii and track {wheels.round(4)}; the truth is {TRUE_WHEELS}")

figure, ax = pyplot.subplots()
jg.plot.trajectory(truth, ax, frames=0, color="k", linestyle="--", label="truth")
jg.plot.trajectory(drive(NOMINAL_WHEELS), ax, frames=0, color="tab:red", label="nominal wheels")
jg.plot.trajectory(drive(wheels), ax, frames=0, label="identified wheels")
ax.set(aspect="equal", title="dead reckoning")
ax.legend()
figure.savefig("wheel_parameters.png")
