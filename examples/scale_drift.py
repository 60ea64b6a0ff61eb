"""A single camera loses track of scale as it drives a circle. One Sim3 loop closure mends it."""

import numpy as np
from matplotlib import pyplot

import jaxlie_graph as jg

n, pose = 120, jg.Var("pose")
step = jg.Sim3.exp([0.5, 0, 0, 0, 0, 2 * np.pi / n, 0])
truth = step.broadcast_to(n).cumulative_compose()

# Each step overstates the scale by 0.6%, and the error compounds.
drift = np.random.default_rng(0).normal(0, 1e-3, (n - 1, 7)) + 0.006 * np.eye(7)[6]
odometry = step.retract(drift)
start = jg.concatenate([truth[:1], odometry]).cumulative_compose()

noise = jg.Noise.sigmas([1e-3] * 6 + [1e-2])
graph = jg.Graph(
    [
        jg.between(pose[: n - 1], pose[1:n], odometry, noise=noise),
        jg.between(pose[n - 1], pose[0], step, noise=noise),
    ],
    fixed=[pose[0]],
)
solution = jg.solve(graph, {"pose": start})

before, after = (
    jg.metrics.absolute_error(poses, truth, "sim").translation_rmse
    for poses in (start, solution.values["pose"])
)
print(f"position error: {before:.3f} m -> {after:.3f} m")

figure, panels = pyplot.subplots(1, 2, figsize=(11, 5))
for ax, values in zip(panels, ({"pose": start}, solution.values), strict=True):
    jg.plot.draw(graph, values, ax, truth={"pose": truth}, frames=0)
figure.savefig("scale_drift.png")
