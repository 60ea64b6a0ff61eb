"""Tables with a row for each moment: trajectories, and IMU logs."""

from ._header import Columns
from ._imu import read_imu
from ._table import Top
from ._trajectories import TRAJECTORIES, read_named, read_unnamed, trajectory_of, write_trajectory

__all__ = [
    "TRAJECTORIES",
    "Columns",
    "Top",
    "read_imu",
    "read_named",
    "read_unnamed",
    "trajectory_of",
    "write_trajectory",
]
