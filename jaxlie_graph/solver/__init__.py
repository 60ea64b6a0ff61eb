"""The trust-region loop, its derivative rule, the report, and devices."""

from ._devices import map_sharded, solve_sharded
from ._eager import Progress
from ._implicit import OPTIMUM
from ._multistart import solve_multistart
from ._optax import on_manifold
from ._options import Implicit, Solver, Unrolled
from ._solution import Solution, SolveError, Status
from ._solve import checked_solver, solve, solve_lowered
from ._steps import Dogleg, GaussNewton, LevenbergMarquardt

__all__ = [
    "OPTIMUM",
    "Dogleg",
    "GaussNewton",
    "Implicit",
    "LevenbergMarquardt",
    "Progress",
    "Solution",
    "SolveError",
    "Solver",
    "Status",
    "Unrolled",
    "checked_solver",
    "map_sharded",
    "on_manifold",
    "solve",
    "solve_lowered",
    "solve_multistart",
    "solve_sharded",
]
