"""Learn a position sensor's noise and bias by gradient descent through the solver."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib import pyplot

import jaxlie_graph as jg

jax.config.update("jax_enable_x64", True)
TRUE_SIGMA, TRUE_BIAS = 0.4, np.array([0.5, -0.3])
n, pose, rng = 3000, jg.Var("pose"), np.random.default_rng(0)

odometry_sigmas = np.array([0.2, 0.2, 0.02])
steps = jg.SE2.exp(np.c_[np.ones(n), np.zeros(n), rng.normal(0, 0.2, n)])
truth = steps.cumulative_compose()
odometry = steps[1:].retract(rng.normal(size=(n - 1, 3)) * odometry_sigmas)
fixes = truth.translation() + TRUE_BIAS + rng.normal(0, TRUE_SIGMA, (n, 2))


def position_error(params: dict[str, Array]) -> Array:
    """A smoother is most accurate when its sensor model is the true one."""
    noise = jg.Noise.sigma(jnp.exp(params["log_sigma"]))
    graph = jg.Graph(
        [
            jg.between(pose[: n - 1], pose[1:n], odometry, noise=jg.Noise.sigmas(odometry_sigmas)),
            jg.position_prior(pose[:n], fixes - params["bias"], noise=noise),
        ]
    )
    smoothed = jg.solve(graph, {"pose": truth}).values["pose"]
    return jnp.log(jnp.mean((smoothed.translation() - truth.translation()) ** 2))


optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 120))


@jax.jit
def train(params: dict[str, Array], state: optax.OptState) -> tuple[dict, optax.OptState]:
    updates, state = optimizer.update(jax.grad(position_error)(params), state)
    return optax.apply_updates(params, updates), state


params = {"log_sigma": np.log(np.float64(1.5)), "bias": np.zeros(2)}
state, history = optimizer.init(params), []
for _ in range(120):
    params, state = train(params, state)
    history.append([np.exp(params["log_sigma"]), *params["bias"]])

learned = np.array(history[-1])
print(f"sigma and bias {learned.round(3)}; the truth is {np.r_[TRUE_SIGMA, TRUE_BIAS]}")
figure, ax = pyplot.subplots()
ax.plot(history, label=["sigma", "bias x", "bias y"])
ax.hlines([TRUE_SIGMA, *TRUE_BIAS], 0, len(history), "k", "dashed", label="truth")
ax.set(xlabel="step", ylabel="metres")
ax.legend()
figure.savefig("learn_sensor.png")
