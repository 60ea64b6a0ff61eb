"""What a problem is: variables, factors, noise and losses."""

from ._factor import Factor
from ._graph import Graph
from ._loss import DCS, Cauchy, GemanMcClure, Huber, Loss, Tukey
from ._noise import Noise
from ._var import Rows, Values, Var

__all__ = [
    "DCS",
    "Cauchy",
    "Factor",
    "GemanMcClure",
    "Graph",
    "Huber",
    "Loss",
    "Noise",
    "Rows",
    "Tukey",
    "Values",
    "Var",
]
