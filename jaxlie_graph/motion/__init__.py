"""Motion on groups: integrating a rate, and splines through time."""

from ._integrate import integrate
from ._spline import Spline, SplineSample

__all__ = ["Spline", "SplineSample", "integrate"]
