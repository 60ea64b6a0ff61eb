"""Fit a humanoid to a clip of markers, some of them hidden: humanoid_markers.py [URDF].

The unknowns are the floating base and the joints in every frame. The clip is simulated.
"""

import sys
from pathlib import Path

import numpy as np

import jaxlie_graph as jg
from jaxlie_graph import kinematics

FRAMES, SIGMA, HIDDEN = 240, 0.003, 0.1  # the markers' noise in metres, and the share not seen
default = Path(__file__).with_name("humanoid.urdf")
robot = kinematics.read_urdf(sys.argv[1] if sys.argv[1:] else default)
rng, t = np.random.default_rng(0), np.arange(FRAMES)

# Three markers on the root, and one on every other link.
links = [*robot.links[:1] * 3, *robot.links[1:]]
points = rng.normal(0, 0.06, (len(links), 3))


def markers(base: jg.SE3, q: np.ndarray) -> np.ndarray:
    return np.asarray((base[:, None] @ robot.pose(q, links)).apply(points))


low, high = np.nan_to_num([robot.lower, robot.upper], neginf=-np.pi, posinf=np.pi)
rest = np.clip(0.0, low, high)
waves = np.sin(t[:, None] / 12 + rng.uniform(0, 2 * np.pi, len(rest)))
true_q = rest + 0.5 * np.where(waves > 0, high - rest, rest - low) * np.abs(waves) * waves
true_base = jg.SE3.exp(np.outer(t, [0.015, 0, 0, 0, 0, 0.006]))
exact = markers(true_base, true_q)
is_seen = rng.random(exact.shape[:2]) > HIDDEN
seen = np.where(is_seen[..., None], exact + rng.normal(0, SIGMA, exact.shape), np.nan)

base, q = jg.Var("base"), jg.Var("q")
fit = kinematics.position_factor(
    robot,
    q[t],
    links,
    seen,
    base=base[t],
    point=points,
    weights=is_seen,
    noise=jg.Noise.sigma(SIGMA),
)
smooth = jg.Factor(
    lambda a, b, c: a - 2 * b + c, [q[t[:-2]], q[t[1:-1]], q[t[2:]]], noise=jg.Noise.sigma(0.01)
)
graph = jg.Graph([fit, smooth, kinematics.joint_limits(robot, q[t])])

# Each frame starts as the figure at rest, moved rigidly on to the markers that it sees.
at_rest = np.broadcast_to(markers(jg.SE3.identity(1), rest[None]), seen.shape)
start = {
    "base": jg.align_points(jg.SE3, at_rest, np.nan_to_num(seen), is_seen.astype(float)),
    "q": np.tile(rest, (FRAMES, 1)),
}
solution = jg.solve(graph, start, jg.LevenbergMarquardt(initial_damping=1e-2))

found = solution.values
marker_error = np.sqrt(np.mean((markers(found["base"], found["q"]) - exact) ** 2))
joint_error = np.sqrt(np.mean((found["q"] - true_q) ** 2))
print(f"{solution.status}: markers to {1e3 * marker_error:.1f} mm, joints to {joint_error:.3f} rad")

ax = jg.plot.robot(robot, found["q"], base=found["base"], link=robot.links[-1], solids=False)
jg.plot.landmarks(seen[-1], ax, marker=".", label="markers")
ax.figure.savefig("humanoid_markers.png")
