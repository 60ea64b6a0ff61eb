"""What is known at a solution: covariances, beliefs and the evidence."""

from . import _chart as chart
from ._covariance import covariance
from ._evidence import log_evidence
from ._freedom import UnderconstrainedError
from ._gaussian import BELIEF, Fields, Gaussian, fields_of
from ._information import without_idle_rows
from ._marginalize import marginalize
from ._slots import LandmarkSlots, Observations
from ._smoother import FixedLagSmoother
from ._square_root import NEGLIGIBLE
from ._window import Window

__all__ = [
    "BELIEF",
    "NEGLIGIBLE",
    "Fields",
    "FixedLagSmoother",
    "Gaussian",
    "LandmarkSlots",
    "Observations",
    "UnderconstrainedError",
    "Window",
    "chart",
    "covariance",
    "fields_of",
    "log_evidence",
    "marginalize",
    "without_idle_rows",
]
