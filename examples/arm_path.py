"""An arm's path round obstacles, within its limits: arm_path.py [URDF [LINK]].

The URDF needs collision primitives, and a reach of about 0.7 m.
"""

import sys
from pathlib import Path

import numpy as np

import jaxlie_graph as jg
from jaxlie_graph import kinematics

STEPS, DT, MARGIN = 50, 0.1, 0.02  # seconds, and metres
robot = kinematics.read_urdf(sys.argv[1] if sys.argv[1:] else Path(__file__).with_name("arm.urdf"))


def depth(link: int) -> int:
    return 0 if link < 0 else 1 + depth(robot.parents[link])


hand = sys.argv[2] if sys.argv[2:] else robot.links[max(range(len(robot.links)), key=depth)]

obstacles = [
    kinematics.Boxes(jg.SE3.from_translation([0.6, 0.0, 0.17]), [0.4, 0.06, 0.34]),
    kinematics.Spheres([0.5, 0.15, 0.55], 0.08),
    kinematics.HalfSpaces([0.0, 0.0, 1.0], [0.0, 0.0, -0.15]),
]
middle = np.nan_to_num((robot.lower + robot.upper) / 2)
clearance = kinematics.Clearance(robot, obstacles).without_contacts(middle, 2 * MARGIN)

# The hand points down at both ends, and the wall is between them. Of many ways to reach each end,
# take the two that are clear and nearest to each other.
down = jg.SO3.from_y_radians(np.pi)
places = jg.SE3.from_rotation_and_translation(down, [[0.35, -0.45, 0.2], [0.35, 0.45, 0.2]])
guesses = middle + np.random.default_rng(0).normal(size=(100, 1, len(middle)))
reach = robot.inverse(places, hand, guess=guesses)
is_clear = reach.reached & (clearance.distances(reach.q).min(axis=-1) > MARGIN)
firsts, lasts = (np.asarray(reach.q)[is_clear[:, end], end] for end in (0, 1))
if not len(firsts) or not len(lasts):
    sys.exit(f"{hand} cannot reach both ends of the path and be clear there")
apart = np.linalg.norm(firsts[:, None] - lasts, axis=-1)
first, last = np.unravel_index(apart.argmin(), apart.shape)

q, t = jg.Var("q"), np.arange(STEPS)
before, after, inner, ends = q[t[:-1]], q[t[1:]], q[t[1:-1]], [q[t[[0, -1]]]]
short = jg.Factor(lambda a, b: b - a, [before, after], noise=jg.Noise.sigma(0.1))
always = [short, kinematics.joint_limits(robot, inner)]

# A penalty is the surer way out of an obstacle. Inequalities then make the margin exact.
line = np.linspace(firsts[first], lasts[last], STEPS)
penalty = clearance.factor(inner, 2 * MARGIN, noise=jg.Noise.sigma(0.01))
rough = jg.solve(jg.Graph([*always, penalty], fixed=ends), {"q": line})
hard = [clearance.inequality(inner, MARGIN), kinematics.speed_limits(robot, before, after, DT)]
solution = jg.solve(jg.Graph([*always, *hard], fixed=ends), rough.values)

path = solution.values["q"]
blocked, gaps = clearance.distances(line).min(), clearance.distances(path)
print(f"{solution.status}; the least gap went from {blocked:.3f} m to {gaps.min():.3f} m")

ax = jg.plot.robot(robot, path, link=hand, frames=7)
jg.plot.shapes(obstacles, ax)
ax.figure.savefig("arm_path.png")
