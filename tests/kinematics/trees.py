"""Random robots, and their poses by matrix exponentials."""

import functools

import numpy as np
from helpers import ROOT, sample
from scipy.linalg import expm

import jaxlie_graph as jg

KINDS = ["revolute", "fixed", "prismatic", "continuous", "revolute"]


def arm():
    return jg.kinematics.read_urdf(ROOT / "examples/arm.urdf")


def random_robot(links=14, seed=0, mimics=True):
    """Of every kind of joint, with deep branches, and with parents in any order."""
    rng = np.random.default_rng(seed)
    order, parents = rng.permutation(links), np.full(links, -1)
    for k in range(1, links):
        parents[order[k]] = order[rng.integers(max(k - 2, 0), k)]
    follow = {"joint0": ("joint2", -1.5, 0.2), "joint4": ("joint0", 0.5, 0.1)} if mimics else None
    kinds, axes = np.resize(KINDS, links), rng.normal(size=(links, 3))
    return jg.kinematics.Robot(
        parents, sample(jg.SE3, links, seed, 0.4), axes, kinds, mimics=follow
    )


def matrices(robot, q):
    """Of a `random_robot`: (links, 4, 4)."""
    position = dict(zip(robot.joints, q, strict=True))
    if robot.mimics:
        position["joint0"] = -1.5 * position["joint2"] + 0.2
        position["joint4"] = 0.5 * position["joint0"] + 0.1
    origins, axes = np.asarray(robot.origins.as_matrix()), np.asarray(robot.axes)

    @functools.cache
    def of(link):
        if link < 0:
            return np.eye(4)
        generator, axis = np.zeros((4, 4)), axes[link] / np.linalg.norm(axes[link])
        if robot.kinds[link] == "prismatic":
            generator[:3, 3] = axis
        else:
            generator[:3, :3] = np.cross(np.eye(3), axis)
        moved = expm(position.get(f"joint{link}", 0.0) * generator)
        return of(robot.parents[link]) @ origins[link] @ moved

    return np.array([of(link) for link in range(len(robot.links))])
