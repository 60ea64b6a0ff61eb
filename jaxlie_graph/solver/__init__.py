"""Linearisation, the trust-region loop, its derivative rule, the report, and devices."""

from ._check import JacobianCheck, check_jacobians, jacobians
from ._devices import map_sharded, solve_sharded
from ._optax import on_manifold
from ._options import Implicit, Solver, Unrolled
from ._solution import Solution, Status
from ._solve import solve
from ._steps import Dogleg, GaussNewton, LevenbergMarquardt

__all__ = [
    "Dogleg",
    "GaussNewton",
    "Implicit",
    "JacobianCheck",
    "LevenbergMarquardt",
    "Solution",
    "Solver",
    "Status",
    "Unrolled",
    "check_jacobians",
    "jacobians",
    "map_sharded",
    "on_manifold",
    "solve",
    "solve_sharded",
]
