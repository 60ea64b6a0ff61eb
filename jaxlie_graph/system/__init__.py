"""A graph and its values, lowered to arrays: checks, padding, cost and linearisation."""

from ._bind import bind
from ._bounds import Box
from ._constraints import Block, with_limits_as_data
from ._derivatives import whitened_error_and_jacobian
from ._graph import Graph, require_graph
from ._jacobians import JacobianCheck, check_jacobians, jacobians
from ._lagrangian import Lagrangian, exact_saddle, lagrangian, violations
from ._lower import Lowered, lower, restore
from ._model import model_gradient, model_product
from ._precision import FLOAT32_REACH, may_be_too_far, too_coarse, usual_sigmas
from ._system import Expansion, System, dtype_of
from ._taping import where_rows_run
from ._term import Row, Term, gradient_only_if

__all__ = [
    "FLOAT32_REACH",
    "Block",
    "Box",
    "Expansion",
    "Graph",
    "JacobianCheck",
    "Lagrangian",
    "Lowered",
    "Row",
    "System",
    "Term",
    "bind",
    "check_jacobians",
    "dtype_of",
    "exact_saddle",
    "gradient_only_if",
    "jacobians",
    "lagrangian",
    "lower",
    "may_be_too_far",
    "model_gradient",
    "model_product",
    "require_graph",
    "restore",
    "too_coarse",
    "usual_sigmas",
    "violations",
    "where_rows_run",
    "whitened_error_and_jacobian",
    "with_limits_as_data",
]
