"""The linear solvers that a user chooses among."""

import abc
import dataclasses
import os
from collections.abc import Callable
from typing import Any, Literal

import jax

from .. import native
from ._conjugate_gradient import ConjugateGradientExecutor
from ._dense import DenseExecutor
from ._matrix import Executor
from ._native import NativeExecutor
from ._pattern import Pattern
from ._plan import Plan, analyse
from ._tiles import Tiling
from ._xla import XlaExecutor

# Above this many table entries, a trace on a machine with only CPUs leaves the XLA branch out.
_SPARE_BRANCH_TILES = 20_000_000


class LinearSolver(abc.ABC):
    """How each step's normal equations are solved."""

    @abc.abstractmethod
    def _executors(
        self, pattern: Pattern, itemsize: int, platform: str | None
    ) -> tuple[Executor, ...]:
        """One executor, or if the platform is not yet known, one for CPUs and one for the rest."""

    def _may_use_kernel(self) -> bool:
        return native.is_available()


def on_platform(executors: tuple[Executor, ...], function: Callable[[Executor], Any]) -> Any:
    """`function` of the executor that suits the platform being compiled for."""
    if len(executors) == 1:
        return function(executors[0])
    cpu, rest = executors
    return jax.lax.platform_dependent(cpu=lambda: function(cpu), default=lambda: function(rest))


def _memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return 2**35


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class SparseCholesky(LinearSolver):
    """Supernodal sparse Cholesky, with a nested dissection order. The default.

    `backend` is "native" (the C++ kernel, CPUs only), "xla" (pure JAX, any device, and no call to
    the kernel anywhere in the solve) or "auto". A factor larger than `max_bytes`, by default half
    of the host's memory, is refused with `FactorTooLargeError` before it is allocated.
    """

    backend: Literal["auto", "native", "xla"] = "auto"
    _: dataclasses.KW_ONLY
    max_bytes: int | None = None

    def __post_init__(self) -> None:
        if self.backend not in ("auto", "native", "xla"):
            raise ValueError(f"backend must be 'auto', 'native' or 'xla', got {self.backend!r}")
        if self.max_bytes is not None and not self.max_bytes > 0:
            raise ValueError(f"max_bytes must be positive, got {self.max_bytes!r}")

    def _may_use_kernel(self) -> bool:
        return self.backend != "xla" and native.is_available()

    def _executors(
        self, pattern: Pattern, itemsize: int, platform: str | None
    ) -> tuple[Executor, ...]:
        def cached(key: Any, build: Callable[[], Any]) -> Any:
            if key not in pattern.cache:
                pattern.cache[key] = build()
            return pattern.cache[key]

        limit = int(self.max_bytes or _memory() // 2) // itemsize
        plan: Plan = cached("plan", lambda: analyse(pattern, limit))
        if plan.entries > limit:  # cached under a higher limit
            plan = analyse(pattern, limit)

        def kernel() -> Executor:
            return cached("native", lambda: NativeExecutor.build(pattern, plan))

        def portable() -> Executor:
            return cached("xla", lambda: XlaExecutor(Tiling(pattern, plan).tables()))

        if self.backend == "native":
            if not native.is_available():
                raise RuntimeError(
                    "the native backend is not installed: reinstall with a C++17 compiler present"
                )
            if platform not in (None, "cpu"):
                raise ValueError(f"the native backend runs on CPUs only, not on {platform}")
            return (kernel(),)
        if not self._may_use_kernel() or platform not in (None, "cpu"):
            return (portable(),)
        if platform == "cpu" or (
            Tiling(pattern, plan).update_tiles > _SPARE_BRANCH_TILES
            and jax.default_backend() == "cpu"
        ):
            return (kernel(),)
        return kernel(), portable()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class DenseCholesky(LinearSolver):
    """Forms and factors the whole matrix. For up to about a hundred unknowns."""

    def _executors(
        self, pattern: Pattern, itemsize: int, platform: str | None
    ) -> tuple[Executor, ...]:
        n = int(pattern.offsets[-1])
        if n * n * itemsize > _memory() // 4:
            raise ValueError(f"a dense matrix of {n:,} unknowns does not fit; use SparseCholesky")
        return (DenseExecutor(),)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class ConjugateGradient(LinearSolver):
    """Matrix-free conjugate gradients with a block Jacobi preconditioner.

    It needs no plan and little memory, for problems too large to factor. Each solve ends when the
    residual has shrunk by `tolerance`, or after `max_iterations`.
    """

    tolerance: float = 1e-6
    max_iterations: int = 10_000

    def __post_init__(self) -> None:
        if not 0 <= self.tolerance < 1:
            raise ValueError(f"tolerance must be in [0, 1), got {self.tolerance!r}")
        if not self.max_iterations >= 1:
            raise ValueError(f"max_iterations must be at least 1, got {self.max_iterations!r}")

    def _executors(
        self, pattern: Pattern, itemsize: int, platform: str | None
    ) -> tuple[Executor, ...]:
        return (ConjugateGradientExecutor(self.tolerance, self.max_iterations),)
