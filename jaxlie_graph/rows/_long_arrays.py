"""The work that XLA does better than a tape: products of large matrices, and very long arrays.

The tape fills its vectors with rows, and spends an instruction on each scalar. XLA fills them along
an array, and blocks a product for its registers. The thresholds are where the two were measured to
cross, so the time changes little from one side to the other.
"""

import math
from typing import Any

from ._jaxprs import equations

_LARGE_MATRIX, _LONG_SIDE = 512, 8  # numbers in all, and along each side
_LONG_AXIS = 256
# In the tape's nodes. Products that take fewer than the first cost nothing that counts.
_LITTLE_DENSE_WORK, MOST_DENSE_WORK = 4096, 1 << 19
# Compiling a tape takes time by the node, and XLA by the equation.
_FREE_NODES, _NODES_PER_EQUATION = 1 << 19, 100
_FEW_ROWS = 4


def product_depth(eqn: Any) -> int:
    """How many products each result of a `dot_general` sums."""
    (summed, _), _ = eqn.params["dimension_numbers"]
    return math.prod(eqn.invars[0].aval.shape[k] for k in summed)


def is_large_product(eqn: Any) -> bool:
    """Many small products in one equation do not count."""
    if eqn.primitive.name != "dot_general":
        return False
    depth, (_, (batch, _)) = max(product_depth(eqn), 1), eqn.params["dimension_numbers"]
    members = max(math.prod(eqn.invars[0].aval.shape[k] for k in batch), 1)
    largest = max(var.aval.size for var in eqn.invars) // members
    return largest > _LARGE_MATRIX and min(depth, largest // depth) >= _LONG_SIDE


def most_nodes(equations: int) -> int:
    """That a tape of so many recorded equations may have."""
    return _FREE_NODES + _NODES_PER_EQUATION * equations


def why_xla_is_quicker(nodes: int, dense_work: int, equations: int, rows: int) -> str | None:
    """For a tape of these nodes, of which large products took `dense_work`; None if it is not."""
    if dense_work > max(nodes // 2, _LITTLE_DENSE_WORK):
        return "dot_general (of a large matrix, which is quicker there)"
    if rows <= _FEW_ROWS and nodes > _NODES_PER_EQUATION * equations + _LITTLE_DENSE_WORK:
        return "long arrays in few rows, which are quicker there"
    return None


def fills_vectors_alone(jaxpr: Any) -> bool:
    """Whether most of one row's work is along long last axes, or in large products."""
    balance = 0
    for eqn in equations(jaxpr):
        shape = getattr(eqn.outvars[0].aval, "shape", ()) if eqn.outvars else ()
        if is_large_product(eqn):
            balance += math.prod(shape) * product_depth(eqn)
        else:
            balance += math.prod(shape) * (1 if shape and shape[-1] >= _LONG_AXIS else -1)
    return balance > 0
