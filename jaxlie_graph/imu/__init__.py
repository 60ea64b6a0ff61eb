"""Inertial navigation: preintegration, and the factors that use it.

`__all__` is what users get. The other names are for the packages above.
"""

from ._factors import IMU_KINDS as IMU_KINDS
from ._factors import bias_walk, factor
from ._factors import body_delta as body_delta
from ._factors import implied_state as implied_state
from ._motion import GRAVITY as GRAVITY
from ._motion import Motion
from ._motion import advance as advance
from ._motion import advance_back as advance_back
from ._preintegrate import Densities, preintegrate
from ._preintegrate import checked_densities as checked_densities
from ._stream import Intervals, Stream
from ._stream import warn_of_units as warn_of_units

__all__ = ["Densities", "Intervals", "Motion", "Stream", "bias_walk", "factor", "preintegrate"]
