"""Identify a pendulum's length and damping from noisy angles, through a diffrax simulation.

Each second of the record is simulated from a state of its own, and must end where the next begins.
This is multiple shooting, which converges from a poor guess where one long simulation would not.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib import pyplot

import jaxlie_graph as jg

jax.config.update("jax_enable_x64", True)
GRAVITY, SIGMA = 9.81, 0.02  # m/s², and the angles' noise in radians
TRUTH, GUESS = np.array([0.7, 0.25]), np.array([1.5, 1.0])  # length in m, and damping in 1/s
SECONDS, SAMPLES = 12, 20  # the latter in each second


def rate(_: Array, state: Array, parameters: Array) -> Array:
    (angle, speed), (length, damping) = state, parameters
    return jnp.stack([speed, -GRAVITY / length * jnp.sin(angle) - damping * speed])


def swing(state: Array, parameters: Array, seconds: int = 1) -> Array:
    """The angle and the speed at each sample, the first and the last included."""
    return diffrax.diffeqsolve(
        diffrax.ODETerm(rate),
        diffrax.Tsit5(),
        t0=0.0,
        t1=seconds,
        dt0=0.5 / SAMPLES,
        y0=state,
        args=parameters,
        saveat=diffrax.SaveAt(ts=jnp.linspace(0, seconds, seconds * SAMPLES + 1)),
        adjoint=diffrax.ForwardMode(),  # a row has few unknowns and many errors
    ).ys


def misfit(first: Array, last: Array, log_parameters: Array, angles: Array) -> Array:
    path = swing(first, jnp.exp(log_parameters))
    return jnp.concatenate([(path[:-1, 0] - angles) / SIGMA, (path[-1] - last) / 1e-3])


true_angles = swing(jnp.array([2.0, 0.0]), TRUTH, SECONDS)[:, 0]
angles = true_angles + np.random.default_rng(0).normal(0, SIGMA, true_angles.shape)

state, parameters, k = jg.Var("state"), jg.Var("parameters"), np.arange(SECONDS)
each_second = angles[:-1].reshape(SECONDS, SAMPLES)
graph = jg.Graph([jg.Factor(misfit, [state[k], state[k + 1], parameters[0]], each_second)])
start = {
    "state": np.c_[angles, np.gradient(angles) * SAMPLES][::SAMPLES],
    "parameters": np.log(GUESS)[None],
}
solution = jg.solve(graph, start, jg.LevenbergMarquardt(initial_damping=1e-2))

found = np.exp(solution.values["parameters"][0])
sigmas = found * np.sqrt(np.diag(jg.covariance(graph, solution.values, parameters[0])))
print(f"length and damping {found.round(4)} ± {sigmas.round(4)}; the truth is {TRUTH}")

times = np.arange(len(angles)) / SAMPLES
figure, ax = pyplot.subplots()
ax.plot(times, angles, "k.", label="measured")
ax.plot(times, swing(solution.values["state"][0], found, SECONDS)[:, 0], label="identified")
ax.set(xlabel="s", ylabel="angle in radians")
ax.legend()
figure.savefig("pendulum.png")
