"""Lie groups as pytrees. This layer knows nothing of graphs."""

from . import _components as components
from . import euler, interop
from ._align import align_points, nearest_rotation
from ._base import LieGroup
from ._batch import concatenate, stack
from ._components import blocks, join, matrix, skew, unpack
from ._jaxlie import as_own, as_type, blank_of, given_type, is_curved, warn_of_flat_groups
from ._manifold import (
    Stack,
    describe,
    is_manifold,
    local,
    parts,
    require_alike,
    retract,
    same_type,
    tangent_shape,
    tangent_size,
    tell_apart,
)
from ._rxso3 import RxSO3
from ._se2 import SE2
from ._se3 import SE3
from ._se23 import SE23
from ._series import horner, safe_arctan2, safe_norm, trig, wrap_angle
from ._sim3 import Sim3
from ._so2 import SO2
from ._so3 import SO3, RollPitchYaw

RollPitchYaw.__module__ = __name__  # for pickles

__all__ = [
    "SE2",
    "SE3",
    "SE23",
    "SO2",
    "SO3",
    "LieGroup",
    "RollPitchYaw",
    "RxSO3",
    "Sim3",
    "Stack",
    "align_points",
    "as_own",
    "as_type",
    "blank_of",
    "blocks",
    "components",
    "concatenate",
    "describe",
    "euler",
    "given_type",
    "horner",
    "interop",
    "is_curved",
    "is_manifold",
    "join",
    "local",
    "matrix",
    "nearest_rotation",
    "parts",
    "require_alike",
    "retract",
    "safe_arctan2",
    "safe_norm",
    "same_type",
    "skew",
    "stack",
    "tangent_shape",
    "tangent_size",
    "tell_apart",
    "trig",
    "unpack",
    "warn_of_flat_groups",
    "wrap_angle",
]
