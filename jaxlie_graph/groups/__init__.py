"""Lie groups as pytrees. This layer knows nothing of graphs."""

from ._align import align_points
from ._base import LieGroup, concatenate, stack
from ._rxso3 import RxSO3
from ._se2 import SE2
from ._se3 import SE3
from ._sim3 import Sim3
from ._so2 import SO2
from ._so3 import SO3

__all__ = [
    "SE2",
    "SE3",
    "SO2",
    "SO3",
    "LieGroup",
    "RxSO3",
    "Sim3",
    "align_points",
    "concatenate",
    "stack",
]
