"""Inverse kinematics within the limits, for 1,000 targets in one call: arm_ik.py [URDF [LINK]]."""

import sys
from pathlib import Path

import numpy as np

import jaxlie_graph as jg

robot = jg.kinematics.read_urdf(
    sys.argv[1] if sys.argv[1:] else Path(__file__).with_name("arm.urdf")
)


def depth(link: int) -> int:
    return 0 if link < 0 else 1 + depth(robot.parents[link])


hand = sys.argv[2] if sys.argv[2:] else robot.links[max(range(len(robot.links)), key=depth)]

low, high = np.nan_to_num([robot.lower, robot.upper], neginf=-np.pi, posinf=np.pi)
targets = robot.pose(np.random.default_rng(0).uniform(low, high, (1000, len(low))), hand)
found = robot.inverse(targets, hand)
print(f"{hand} reached {found.reached.sum()} of 1000, to {1e3 * found.position_error.max():.2g} mm")

far = robot.inverse([3.0, 0.0, 1.0], hand)  # a position alone, and out of reach
print(f"(3, 0, 1) reached: {far.reached}; the nearest is {far.position_error:.3f} m away")

ax = jg.plot.robot(robot, far.q)
jg.plot.landmarks(targets.translation(), ax, label="targets")
ax.figure.savefig("arm_ik.png")
