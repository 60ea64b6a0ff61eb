"""Block-sparse positive-definite systems. This layer knows nothing of poses or factors."""

from ._choice import batch_check, executors_for, may_use_kernel, on_platform, on_platform_lazily
from ._elements import Bordered, Elements, Sides, only_among
from ._executor import Executor, Factorization, damping_shift, diagonal_blocks
from ._inverse import inverse_elements, log_determinant, probe
from ._matrix import BlockMatrix, Layout, add_at, take
from ._pattern import Pattern, shared_slots, size_class
from ._plan import FactorTooLargeError
from ._refined import refined
from ._saddle import Saddle, solve_saddle
from ._semidefinite import TRUSTED_ERROR, solve_semidefinite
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
    "Saddle",
    "Sides",
    "SparseCholesky",
    "Tiling",
    "add_at",
    "batch_check",
    "damping_shift",
    "diagonal_blocks",
    "executors_for",
    "inverse_elements",
    "log_determinant",
    "may_use_kernel",
    "on_platform",
    "on_platform_lazily",
    "only_among",
    "probe",
    "refined",
    "shared_slots",
    "size_class",
    "solve_saddle",
    "solve_semidefinite",
    "take",
]
