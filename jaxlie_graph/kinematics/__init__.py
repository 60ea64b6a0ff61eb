"""Jointed robots and bodies: their poses, Jacobians, factors, clearance and inverse kinematics.

`__all__` is what users get. The other names are for the packages above.
"""

from ._clearance import Clearance
from ._factors import direction_factor, joint_limits, pose_factor, position_factor, speed_limits
from ._inverse import InverseResult
from ._robot import Robot
from ._shapes import Boxes, Capsules, HalfSpaces, Spheres
from ._shapes import Shapes as Shapes
from ._shapes import listed as listed
from ._urdf import read_urdf

__all__ = [
    "Boxes",
    "Capsules",
    "Clearance",
    "HalfSpaces",
    "InverseResult",
    "Robot",
    "Spheres",
    "direction_factor",
    "joint_limits",
    "pose_factor",
    "position_factor",
    "read_urdf",
    "speed_limits",
]
