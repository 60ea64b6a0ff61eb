"""Pictures, on the caller's matplotlib axes. Needs the `plot` extra.

Each function makes new axes if given none, 3D where the data is, and returns the axes. 3D data on
2D axes is seen from above.
"""

from ._axes import Figure as Figure
from ._batches import cameras, ellipses, landmarks, trajectory
from ._problems import before_and_after, draw
from ._robots import robot, shapes

__all__ = [
    "before_and_after",
    "cameras",
    "draw",
    "ellipses",
    "landmarks",
    "robot",
    "shapes",
    "trajectory",
]
