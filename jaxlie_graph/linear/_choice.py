"""Which executors carry out the linear solver that a user chose."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax

from .. import native
from ..bytecode import as_bytecode
from ..rows import deferred
from ._conjugate_gradient import ConjugateGradientExecutor
from ._dense import DenseExecutor
from ._executor import Executor
from ._native import NativeExecutor
from ._pattern import Pattern
from ._plan import FactorTooLargeError, Plan, analyse
from ._regroup import RegroupingExecutor, regrouped_pattern
from ._schur import SchurExecutor
from ._solvers import ConjugateGradient, DenseCholesky, LinearSolver, SparseCholesky
from ._tiles import MOST_FRONTS_ON_TPU, Tiling
from ._xla import XlaExecutor

# Above this many table entries, a trace on a machine with only CPUs leaves a device's branch out.
_SPARE_BRANCH_TILES = 20_000_000
# Up to this many unknowns, a device factors the whole matrix sooner than it follows a plan.
_TINY = 36
# Up to this many, a pattern that is not known is factored as dense.
_SMALL = 1024
_KERNEL_ITEMSIZE = 8  # its factor is float64 in either precision


def is_kernel(executor: Executor) -> bool:
    return executor.name == NativeExecutor.name


def on_platform(executors: tuple[Executor, ...], function: Callable[[Executor], Any]) -> Any:
    """`function` of the executor that suits the platform being compiled for."""
    if len(executors) == 1:
        return function(executors[0])
    cpu, rest = executors
    return jax.lax.platform_dependent(cpu=lambda: function(cpu), default=lambda: function(rest))


def on_platform_lazily(
    executors: tuple[Executor, ...], function: Callable[[Executor, Any], Any], operands: Any
) -> Any:
    """`on_platform` for `function(executor, operands)`, which closes over no tracer.

    On a machine with only CPUs, the other executor is traced only if it is lowered. That spares
    two fifths of the tracing of a batched solve. With the kernel, the function runs as bytecode.
    """
    if not jax.sharding.get_abstract_mesh().empty:  # whose types the calls below would lose
        return on_platform(executors, lambda executor: function(executor, operands))

    def run(executor: Executor) -> Any:
        call = functools.partial(function, executor, operands)
        return as_bytecode(call) if is_kernel(executor) else call()

    if len(executors) == 1 or jax.default_backend() != "cpu":
        return on_platform(executors, run)
    cpu, rest = executors
    on_cpu = jax.jit(lambda: run(cpu), inline=True)
    shapes = jax.eval_shape(on_cpu)

    def later(chosen: Callable[[Executor], Executor]) -> Callable[[], Any]:
        return lambda: deferred(lambda x: function(chosen(x[0]), x[1]), (rest, operands), shapes)

    return jax.lax.platform_dependent(
        cpu=on_cpu, tpu=later(lambda executor: executor.for_tpu()), default=later(lambda x: x)
    )


@functools.cache
def _memory() -> int:
    """Of JAX's default device. A CPU does not report the host's."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return int(limit)
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return 2**35


def may_use_kernel(solver: LinearSolver) -> bool:
    return native.is_available() and getattr(solver, "backend", None) != "xla"


def executors_for(
    solver: LinearSolver, pattern: Pattern, itemsize: int, platform: str | None
) -> tuple[Executor, ...]:
    """One executor, or if the platform is not yet known, one for CPUs and one for the rest."""
    if isinstance(solver, ConjugateGradient):
        return (ConjugateGradientExecutor(solver.tolerance, solver.max_iterations),)
    if not isinstance(solver, SparseCholesky):
        n = int(pattern.offsets[-1])
        if n * n * itemsize > _memory() // 4:
            raise ValueError(f"a dense matrix of {n:,} unknowns does not fit; use SparseCholesky")
        return (DenseExecutor(),)
    if not any(pattern.traced):
        return _sparse_executors(solver, pattern, itemsize, platform)
    if known := pattern.remember("regrouped", lambda: regrouped_pattern(pattern)):
        inner = _sparse_executors(solver, known[0], itemsize, platform)
        return tuple(RegroupingExecutor(executor, known[1]) for executor in inner)
    if solver.backend != "auto":
        raise ValueError(
            f"SparseCholesky({solver.backend!r}) plans from the indices, but a traced index here "
            "joins two free variables; leave the backend as 'auto', or choose DenseCholesky or "
            "ConjugateGradient"
        )
    chosen = DenseCholesky() if pattern.offsets[-1] <= _SMALL else ConjugateGradient()
    return executors_for(chosen, pattern, itemsize, platform)


def _byte_limit(solver: SparseCholesky) -> int:
    return int(solver.max_bytes or _memory() // 2)


def _plan(solver: SparseCholesky, pattern: Pattern, itemsize: int, shallow: bool) -> Plan:
    limit = _byte_limit(solver) // itemsize
    find = functools.partial(analyse, pattern, limit, shallow)
    plan: Plan = pattern.remember("shallow plan" if shallow else "plan", find)
    return plan if plan.entries <= limit else find()  # it was planned under a higher limit


def _schur(
    solver: SparseCholesky, pattern: Pattern, itemsize: int, for_device: bool
) -> SchurExecutor | None:
    """If it suits the pattern, and fits."""
    if pattern.offsets[-1] <= _TINY:
        return None
    key = "device's schur" if for_device else "schur"
    found = pattern.remember(key, lambda: SchurExecutor.of(pattern, for_device))
    fits = found and found.entries(pattern.shapes) * itemsize <= _byte_limit(solver)
    return found if fits else None


def _tiled(pattern: Pattern, plan: Plan, platform: str) -> Executor:
    def build() -> Executor:
        tables = Tiling(pattern, plan, platform).tables()
        differs = platform not in ("cpu", "tpu") and len(tables.stages) > MOST_FRONTS_ON_TPU
        return XlaExecutor(
            tables, functools.partial(_tiled, pattern, plan, "tpu") if differs else None
        )

    return pattern.remember(f"tiles for a {platform}", build)


def _sparse_executors(
    solver: SparseCholesky, pattern: Pattern, itemsize: int, platform: str | None
) -> tuple[Executor, ...]:
    def kernel() -> Executor:
        plan = _plan(solver, pattern, _KERNEL_ITEMSIZE, shallow=False)
        return pattern.remember("native", lambda: NativeExecutor.build(pattern, plan))

    def portable(target: str) -> Executor:
        if schur := _schur(solver, pattern, itemsize, target != "cpu"):
            return schur
        plan = _plan(solver, pattern, itemsize, shallow=True)
        return (
            DenseExecutor("xla") if pattern.offsets[-1] <= _TINY else _tiled(pattern, plan, target)
        )

    if solver.backend == "native":
        if not native.is_available():
            raise RuntimeError(
                "the native backend is not installed: reinstall with a C++17 compiler present"
            )
        if platform not in (None, "cpu"):
            raise ValueError(f"the native backend runs on CPUs only, not on {platform}")
        return (kernel(),)
    if platform not in (None, "cpu"):
        return (portable(platform),)
    has_kernel = may_use_kernel(solver)
    on_cpu = kernel() if has_kernel else portable("cpu")
    if platform == "cpu" or isinstance(on_cpu, DenseExecutor):
        return (on_cpu,)
    if jax.default_backend() == "cpu" and not _schur(solver, pattern, itemsize, True):
        plan = _plan(solver, pattern, itemsize, shallow=not has_kernel)
        if Tiling(pattern, plan).update_tiles > _SPARE_BRANCH_TILES:
            return (on_cpu,)
    return on_cpu, portable("tpu" if jax.default_backend() == "tpu" else "gpu")


def batch_check(solver: LinearSolver, pattern: Pattern, itemsize: int) -> Callable[[int], None]:
    """Refuses a batch of this size if its factors together are over the solver's `max_bytes`."""
    planned = (pattern.cache.get("regrouped") or [pattern])[0]

    def check(members: int) -> None:
        if not isinstance(solver, SparseCholesky) or any(planned.traced):
            return
        on_cpu = jax.default_backend() == "cpu"
        if on_cpu and may_use_kernel(solver):
            each = (
                _plan(solver, planned, _KERNEL_ITEMSIZE, shallow=False).entries * _KERNEL_ITEMSIZE
            )
        elif schur := _schur(solver, planned, itemsize, not on_cpu):
            each = schur.entries(planned.shapes) * itemsize
        else:
            each = _plan(solver, planned, itemsize, shallow=True).entries * itemsize
        needed = members * each
        if needed > _byte_limit(solver):
            raise FactorTooLargeError(
                f"the Cholesky factors of this batch of {members:,} need {needed:,} bytes, over "
                f"the limit of {_byte_limit(solver):,}; solve it in parts, as with jax.lax.map's "
                "batch_size, or raise SparseCholesky's max_bytes"
            )

    return check
