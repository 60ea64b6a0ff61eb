"""Tables with a row for each moment: trajectories, and IMU logs."""

from ._columns import named_columns
from ._imu import read_imu
from ._trajectories import (
    TRAJECTORIES,
    read_trajectory,
    recognise_trajectory,
    trajectory_of,
    write_trajectory,
)

__all__ = [
    "TRAJECTORIES",
    "named_columns",
    "read_imu",
    "read_trajectory",
    "recognise_trajectory",
    "trajectory_of",
    "write_trajectory",
]
