"""Functions of one row: their Jacobians, and their `vmap`, which a CPU runs as a tape."""

from ._jacobian import Slice, forward, is_wide, jacobian, reverse
from ._jaxprs import body_of, interpret, most_operations, primitives_in, pruned
from ._map import call_jaxpr, deferred, map_rows, on_host, why_not_taped
from ._modes import NoDerivativeError, first_result, has_tame_slopes, is_opaque
from ._primitive import tape_call, vmapped
from ._sparse import (
    Jacobian,
    SparseJacobian,
    Sparsity,
    column_sums,
    dense,
    entry_sums,
    only_columns,
    only_entries,
    picked,
    scaled_entries,
    squared,
    stored_like,
    summed_into,
    times,
    transposed_times,
)

__all__ = [
    "Jacobian",
    "NoDerivativeError",
    "Slice",
    "SparseJacobian",
    "Sparsity",
    "body_of",
    "call_jaxpr",
    "column_sums",
    "deferred",
    "dense",
    "entry_sums",
    "first_result",
    "forward",
    "has_tame_slopes",
    "interpret",
    "is_opaque",
    "is_wide",
    "jacobian",
    "map_rows",
    "most_operations",
    "on_host",
    "only_columns",
    "only_entries",
    "picked",
    "primitives_in",
    "pruned",
    "reverse",
    "scaled_entries",
    "squared",
    "stored_like",
    "summed_into",
    "tape_call",
    "times",
    "transposed_times",
    "vmapped",
    "why_not_taped",
]
