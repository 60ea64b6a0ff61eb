"""Built on a solve: initial values, outlier rejection, covariances and diagnosis."""

from ._covariance import UnderconstrainedError, covariance
from ._diagnose import Diagnosis, RowError, anchor, diagnose
from ._initialize import initialize
from ._robust import RobustSolution, solve_robust

__all__ = [
    "Diagnosis",
    "RobustSolution",
    "RowError",
    "UnderconstrainedError",
    "anchor",
    "covariance",
    "diagnose",
    "initialize",
    "solve_robust",
]
