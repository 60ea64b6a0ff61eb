"""Block-sparse positive-definite systems. This layer knows nothing of poses or factors."""

from ._choice import (
    batch_check,
    executors_for,
    is_kernel,
    may_use_kernel,
    on_platform,
    on_platform_lazily,
)
from ._elements import Bordered, Elements, Sides
from ._executor import Executor, Factorization, Shift, damping_shift, diagonal_blocks
from ._gram import as_index
from ._inverse import inverse_elements, log_determinant, probe
from ._matrix import BlockMatrix, Layout, add_at, take
from ._pattern import Pattern, shared_slots, size_class
from ._plan import FactorTooLargeError
from ._refined import refined
from ._saddle import Saddle, filled, join_entries, split_entries
from ._saddle_solve import Penalized, Solved, solve_saddle, stiffness
from ._semidefinite import TRUSTED_ERROR, solve_semidefinite, symmetric_solve
from ._solvers import ConjugateGradient, DenseCholesky, LinearSolver, SparseCholesky
from ._tiles import Tiling

__all__ = [
    "TRUSTED_ERROR",
    "BlockMatrix",
    "Bordered",
    "ConjugateGradient",
    "DenseCholesky",
    "Elements",
    "Executor",
    "FactorTooLargeError",
    "Factorization",
    "Layout",
    "LinearSolver",
    "Pattern",
    "Penalized",
    "Saddle",
    "Shift",
    "Sides",
    "Solved",
    "SparseCholesky",
    "Tiling",
    "add_at",
    "as_index",
    "batch_check",
    "damping_shift",
    "diagonal_blocks",
    "executors_for",
    "filled",
    "inverse_elements",
    "is_kernel",
    "join_entries",
    "log_determinant",
    "may_use_kernel",
    "on_platform",
    "on_platform_lazily",
    "probe",
    "refined",
    "shared_slots",
    "size_class",
    "solve_saddle",
    "solve_semidefinite",
    "split_entries",
    "stiffness",
    "symmetric_solve",
    "take",
]
