"""What is known at a solution: covariances, beliefs, the evidence, and what may be wrong."""

from . import _chart as chart
from ._covariance import covariance
from ._diagnose import Diagnosis, RowError, anchor, diagnose
from ._evidence import log_evidence
from ._freedom import UnderconstrainedError
from ._gaussian import BELIEF, Fields, Gaussian, fields_of
from ._marginalize import marginalize
from ._slots import LandmarkSlots, Observations
from ._smoother import FixedLagSmoother
from ._square_root import NEGLIGIBLE
from ._window import Window

__all__ = [
    "BELIEF",
    "NEGLIGIBLE",
    "Diagnosis",
    "Fields",
    "FixedLagSmoother",
    "Gaussian",
    "LandmarkSlots",
    "Observations",
    "RowError",
    "UnderconstrainedError",
    "Window",
    "anchor",
    "chart",
    "covariance",
    "diagnose",
    "fields_of",
    "log_evidence",
    "marginalize",
]
