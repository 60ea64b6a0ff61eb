"""The residual functions that ship, each with its closed-form Jacobian."""

from ._cameras import BalIntrinsics, Camera, Pinhole, RadialTangential
from ._landmarks import bearing, bearing_range, pose_point, position_prior, range_factor
from ._poses import between, prior
from ._reprojection import reprojection

__all__ = [
    "BalIntrinsics",
    "Camera",
    "Pinhole",
    "RadialTangential",
    "bearing",
    "bearing_range",
    "between",
    "pose_point",
    "position_prior",
    "prior",
    "range_factor",
    "reprojection",
]
