"""Solve 4,001 noisy copies of one loop in a single call, over eight simulated devices."""

import jax
import numpy as np
from jax import Array
from matplotlib import pyplot

import jaxlie_graph as jg

jax.config.update("jax_num_cpu_devices", 8)  # with real accelerators, leave this out
n, pose, sigmas = 16, jg.Var("pose"), np.array([0.05, 0.05, 0.02])
step = jg.SE2.exp([1.0, 0.0, 2 * np.pi / n])
truth = step.broadcast_to(n).cumulative_compose()


def loop(errors: Array) -> jg.Graph:
    i, measured = np.arange(n), step.retract(errors * sigmas)
    edges = jg.between(pose[i], pose[(i + 1) % n], measured, noise=jg.Noise.sigmas(sigmas))
    return jg.Graph([edges], fixed=[pose[0]])


errors = np.random.default_rng(0).normal(size=(4001, n, 3))
solutions = jg.map_sharded(lambda e: jg.solve(loop(e), {"pose": truth}))(errors)
print(solutions)

# The scatter of the far pose should match the covariance that one linearisation predicts.
far = solutions.values["pose"][:, n // 2]
predicted = jg.covariance(loop(0 * errors[0]), {"pose": truth}, pose[[n // 2]])
spread = np.var(np.asarray(truth[n // 2].local(far)), axis=0) / np.diagonal(predicted[0])
print("sampled over predicted variance:", spread.round(2))

figure, ax = pyplot.subplots()
jg.plot.trajectory(truth, ax)
jg.plot.landmarks(far.translation(), ax, label="solutions")
jg.plot.ellipses(truth[[n // 2]], predicted, ax)
ax.set_aspect("equal")
ax.legend()
figure.savefig("many_problems.png")
