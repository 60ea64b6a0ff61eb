"""Poses as files hold them: rows of x y z qx qy qz qw, with quaternions of any length."""

import numpy as np

from ..groups import components


def _turns(poses: np.ndarray) -> list[np.ndarray]:
    """Unit, and as the groups' formulas take them: w first."""
    return list(poses[:, [6, 3, 4, 5]].T / np.linalg.norm(poses[:, 3:], axis=1))


def _rows(shifts: components.Parts, turns: components.Parts) -> np.ndarray:
    return np.column_stack([*shifts, *turns[1:], turns[0]])


def apply_poses(poses: np.ndarray, points: np.ndarray) -> np.ndarray:
    return poses[:, :3] + np.column_stack(components.rotate(_turns(poses), list(points.T)))


def inverse_poses(poses: np.ndarray) -> np.ndarray:
    back = components.conjugate(_turns(poses))
    return _rows(components.rotate(back, list(-poses[:, :3].T)), back)


def compose_poses(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    turns = components.quaternion_product(_turns(first), _turns(second))
    return _rows(list(apply_poses(first, second[:, :3]).T), turns)
