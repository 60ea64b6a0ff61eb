"""Groups in NumPy and float64, for work whose sizes change from call to call."""

from ._matrices import Algebra, Matrices, Vectors, algebra_of, along_paths, in_batches, take_rows
from ._poses import apply_poses, compose_poses, inverse_poses
from ._rotations import are_rotations, rotations_of, turning_velocities

__all__ = [
    "Algebra",
    "Matrices",
    "Vectors",
    "algebra_of",
    "along_paths",
    "apply_poses",
    "are_rotations",
    "compose_poses",
    "in_batches",
    "inverse_poses",
    "rotations_of",
    "take_rows",
    "turning_velocities",
]
