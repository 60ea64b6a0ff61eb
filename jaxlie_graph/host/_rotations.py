"""Rotation matrices of the plane and of space."""

import numpy as np


def turning_velocities(points: np.ndarray) -> np.ndarray:
    """Of points (rows, d) under a unit turn about each axis, (rows, d, axes)."""
    if points.shape[1] == 2:
        return (points[:, ::-1] * [-1, 1])[:, :, None]
    return np.cross(np.eye(3), points[:, None]).mT


def rotations_of(angles: np.ndarray) -> np.ndarray:
    """From rotation vectors, (rows, 1) or (rows, 3)."""
    identity = np.eye(2 if angles.shape[1] == 1 else 3)
    skew = np.einsum("jik,nk->nij", turning_velocities(identity), angles)
    turns = np.linalg.norm(angles, axis=1)[:, None, None] / np.pi
    return identity + np.sinc(turns) * skew + 0.5 * np.sinc(turns / 2) ** 2 * skew @ skew


def are_rotations(matrices: np.ndarray) -> np.ndarray:
    """Which of (n, 3, 3) are, but for the few digits that a file may give them."""
    turn = np.clip(matrices, -2, 2)
    skewed = np.abs(turn @ turn.mT - np.eye(3)).max(axis=(1, 2)) > 0.05
    return ~skewed & (np.linalg.det(turn) > 0)
