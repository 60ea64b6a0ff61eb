"""`vmap` over rows, run on CPUs as one pass of the kernel.

XLA's CPU backend compiles a small function with many outputs, such as a Jacobian, slowly, and into
loops that recompute shared terms. `map_rows` has the meaning of `vmap`. JAX still traces and
differentiates the function, for one row. The result runs as a tape on a CPU, and elsewhere on XLA.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import native as kernel
from ..arrays import PyTree, is_traced
from ..batching import type_to_trace, varying_axes
from ._jaxprs import primitives_in
from ._primitive import call, count_rows, rows_p, shared_by_rows, vary_alike, vmapped
from ._program import Program

HostFunction = Callable[[np.ndarray], np.ndarray]

_PRECISIONS = (np.dtype("float32"), np.dtype("float64"))


def map_rows(function: Callable[..., PyTree], *rows: PyTree, native: bool) -> PyTree:
    """`function` of each row, stacked. Leaves with one row are shared by all.

    As under `jit`, the trace of one function object is kept. Without `native`, the kernel is not
    used. If the function closes over a tracer, this is plain `vmap`.
    """
    leaves, structure = jax.tree.flatten(rows)
    leaves = vary_alike(leaves)
    program, result, obstacle = _traced(function, structure, leaves)
    # Transforms such as `checkify` must see an effect, unless only the primitive can differentiate.
    if obstacle is None or (program.effects and _may_lack_a_mode(program.jaxpr)):
        return result.unflatten(rows_p.bind(*leaves, program=program, rank=1, native=native))

    def flat(*row: Array) -> PyTree:
        return function(*jax.tree.unflatten(structure, row))

    return vmapped(*leaves, function=flat, rank=1)


def _may_lack_a_mode(jaxpr: Any) -> bool:
    is_closed = not is_traced(jaxpr.consts)
    return is_closed and not primitives_in(jaxpr).isdisjoint(["while", "custom_vjp_call"])


def why_not_taped(function: Callable[..., PyTree], *rows: PyTree) -> str | None:
    """The operation that keeps `map_rows(function, *rows)` off the tape on a CPU, or None.

    Only shapes and dtypes are read. The trace and the tape are shared with that call.
    """
    if not kernel.is_available():
        return "the kernel is not built"
    leaves, structure = jax.tree.flatten(rows)
    program, _, obstacle = _traced(function, structure, leaves)
    return obstacle or program.obstacle(count_rows(leaves, 1), shared_by_rows(leaves, 1))


def on_host(function: Callable[[Array], Array], width: int, dtype: np.dtype) -> HostFunction | None:
    """A function from vector to vector as one of NumPy rows, or None if it has no tape.

    It compiles nothing with XLA, and a call costs a tenth of a dispatch.
    """
    if not kernel.is_available():
        return None
    leaves, structure = jax.tree.flatten([jax.ShapeDtypeStruct((1, width), dtype)])
    program, _, obstacle = _traced(function, structure, leaves)
    if obstacle or program.obstacle(rows=1):
        return None
    tape = program.tape()
    (result,), reads_only_its_row = program.outputs, [x.step for x in tape.feeds] == [None]
    if not reads_only_its_row or result.dtype != dtype:
        return None
    return kernel.tape_runner(tape.table, result.size, result.dtype)


def call_jaxpr(jaxpr: Any, *arguments: Any) -> list[Array]:
    """Evaluate a closed jaxpr with float results, also on values that vary inside `shard_map`.

    JAX's own evaluation refuses those, since the jaxpr's constants do not vary.
    """
    if jaxpr.effects or not any(map(varying_axes, arguments)):
        return jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, *arguments)
    return list(call(_program_of(_Trace(jaxpr)), *arguments))


def deferred(function: Callable[[PyTree], PyTree], operands: PyTree, result: PyTree) -> PyTree:
    """`function(operands)`, which is traced only if it is lowered. `result` gives its shapes.

    The function must close over no tracer.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, operands))

    def flat(*arrays: Array) -> list[Array]:
        return jax.tree.leaves(function(jax.tree.unflatten(structure, arrays)))

    program = Program(flat, leaves, jax.tree.leaves(result))
    outputs = rows_p.bind(*leaves, program=program, rank=0, native=False)
    return jax.tree.unflatten(jax.tree.structure(result), outputs)


def _traced(function: Any, structure: Any, leaves: Any) -> tuple[Program, Any, str | None]:
    """The function of one row, the structure of its result, and what plainly rules out a tape."""
    row = [type_to_trace(x.shape[1:], x.dtype) for x in leaves]
    jaxpr, result = jax.make_jaxpr(function, return_shape=True)(*structure.unflatten(row))
    dtypes = {aval.dtype for aval in jaxpr.out_avals}
    obstacle = None
    if jaxpr.effects:
        obstacle = next((e.primitive.name for e in jaxpr.eqns if e.effects), "a side effect")
    elif is_traced(jaxpr.consts):
        obstacle = "a closed-over tracer"
    elif len(dtypes) != 1 or next(iter(dtypes)) not in _PRECISIONS:
        obstacle = "results that are not all float32 or all float64"
    program = Program.of(jaxpr) if obstacle else _program_of(_Trace(jaxpr))
    return program, jax.tree.structure(result), obstacle


class _Trace:
    """Equal for the jaxprs that JAX's cache gives for one function and one set of shapes."""

    def __init__(self, closed: Any) -> None:
        self.closed = closed
        self._key = (id(closed.eqns), *map(id, closed.consts))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Trace) and self._key == other._key


@functools.lru_cache(maxsize=128)
def _program_of(trace: _Trace) -> Program:
    return Program.of(trace.closed)
