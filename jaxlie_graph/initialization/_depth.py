"""How far from its sensors a landmark is initialised. These take NumPy's arrays or JAX's."""

from typing import Any

import numpy as np

# Lines whose angle has a squared sine below about this are parallel: a thousandth of a radian.
PARALLEL = 1e-6
# A bearing has no derivative at its sensor, and a huge one nearby. Nearer than this fraction of the
# sensors' spread, or than this length, or than this many roundings, a point is on top of one.
_ON_TOP_FRACTION, _ON_TOP_LENGTH, _ON_TOP_ROUNDINGS = 1e-3, 1e-4, 16
# An open depth is this many units, spreads or clearances, whichever is most. Poses move in the
# first steps of a solve, and a bearing traps one that runs into its landmark.
_WELL_AHEAD = 10


def least_depth(baseline: Any, reach: Any, dtype: Any) -> Any:
    """For sensors spread over `baseline`, at a distance `reach` from the origin."""
    rounding = _ON_TOP_ROUNDINGS * float(np.finfo(dtype).eps) * reach
    return _ON_TOP_LENGTH + _ON_TOP_FRACTION * baseline + rounding


def open_depth(baseline: Any, clearance: Any) -> Any:
    """The depth to give a point whose observations do not decide it."""
    return _WELL_AHEAD * (baseline + clearance).clip(min=1.0)
