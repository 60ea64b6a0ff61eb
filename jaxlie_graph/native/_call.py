"""Calling a handler of the kernel, under `vmap` and over several devices.

`jax.ffi.ffi_call` does not know that the members of a batch are independent, so it gathers a
sharded batch onto every device. This primitive keeps count of its batch axes, and splits them.
"""

import contextlib
import contextvars
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.custom_partitioning import SdyShardingRule, custom_partitioning
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from ._library import is_available

_is_exported = contextvars.ContextVar("the kernel's calls are exported", default=False)


@contextlib.contextmanager
def exporting_kernel() -> Iterator[None]:
    """Inside, `jax.export` keeps calls to the kernel. Only this package can run such an export."""
    token = _is_exported.set(True)
    try:
        yield
    finally:
        _is_exported.reset(token)


def must_be_portable(ctx: Any) -> bool:
    """Whether this lowering is for an export that may not call the kernel."""
    return ctx.module_context.lowering_parameters.for_export and not _is_exported.get()


@dataclasses.dataclass(frozen=True)
class _Handler:
    name: str
    results: tuple[jax.ShapeDtypeStruct, ...]  # of one member
    option: int  # whose meaning is the handler's own

    @property
    def target(self) -> str:
        return f"jaxlie_graph_{self.name}"


def call(
    handler: str, results: Sequence[Any], *arguments: Any, batch_axes: int = 0, option: int = 0
) -> list[Array]:
    """Run a handler, whose `results` have these shapes and dtypes for one member of a batch.

    Every argument has `batch_axes` axes in front, of size 1 where it is shared; `vmap` adds more.
    Inside `shard_map`, the results vary over every mesh axis that an argument varies over.
    """
    if not is_available():
        raise RuntimeError(f"{handler!r} needs the CPU kernel, which is not built")
    shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in results)
    return _call_p.bind(*arguments, handler=_Handler(handler, shapes, option), rank=batch_axes)


def batched_types(arguments: Sequence[Any], results: Sequence[Any], rank: int) -> list[Any]:
    """One member's `results` as types, under the `rank` leading axes of these abstract values."""
    leading = np.broadcast_shapes(*(x.shape[:rank] for x in arguments))
    mesh = _mesh_of(arguments)
    specs = [x.sharding.spec for x in arguments]
    split = [next((s[k] for s in specs if len(s) > k and s[k]), None) for k in range(rank)]
    varying = frozenset().union(*(x.manual_axis_type.varying for x in arguments))
    return [
        jax.core.ShapedArray(
            (*leading, *x.shape),
            x.dtype,
            sharding=NamedSharding(mesh, PartitionSpec(*split)),
            manual_axis_type=jax.sharding.ManualAxisType(varying=varying),
        )
        for x in results
    ]


def batch_in_front(arguments: Sequence[Any], axes: Sequence[int | None]) -> list[Array]:
    """Each argument's mapped axis first, or a new axis of size 1 if it has none."""
    return [
        jax.lax.expand_dims(x, [0]) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(arguments, axes, strict=True)
    ]


def _mesh_of(types: Sequence[Any]) -> Any:
    meshes = (x.sharding.mesh for x in types if not x.sharding.mesh.empty)
    return next(meshes, jax.sharding.get_abstract_mesh())


def _batch(_axis: Any, arguments: Any, axes: Any, *, handler: _Handler, rank: int) -> Any:
    if all(axis is None for axis in axes):
        return _call_p.bind(*arguments, handler=handler, rank=rank), [None] * len(handler.results)
    outputs = _call_p.bind(*batch_in_front(arguments, axes), handler=handler, rank=rank + 1)
    return outputs, [0] * len(outputs)


def _on_one_device(*arguments: Array, handler: _Handler, rank: int) -> list[Array]:
    leading = np.broadcast_shapes(*(x.shape[:rank] for x in arguments))
    shapes = [jax.ShapeDtypeStruct((*leading, *x.shape), x.dtype) for x in handler.results]
    return list(
        jax.ffi.ffi_call(handler.target, shapes)(*arguments, option=np.int64(handler.option))
    )


def _partitioned(ctx: Any, handler: _Handler, rank: int) -> Any:
    """The call as a function that XLA may split along its batch axes, and along no other."""
    leading = ctx.avals_out[0].shape[:rank]
    local = functools.partial(_on_one_device, handler=handler, rank=rank)

    def in_batch(x: Any, axis: int) -> bool:
        return axis < rank and x.shape[axis] == leading[axis] > 1

    def factors(x: Any, name: str) -> Any:
        return tuple(f"batch{k}" if in_batch(x, k) else f"{name}_{k}" for k in range(x.ndim))

    def partition(mesh: Any, arguments: Any, results: Any) -> Any:
        first = results[0].sharding

        def divides(axis: int) -> bool:
            names = jax.tree.leaves(first.spec[axis])
            return leading[axis] % math.prod(mesh.shape[name] for name in names) == 0

        def sharding(x: Any) -> NamedSharding:
            spec = (first.spec[k] if in_batch(x, k) and divides(k) else None for k in range(rank))
            return NamedSharding(mesh, PartitionSpec(*spec))

        return mesh, local, [*map(sharding, results)], tuple(map(sharding, arguments))

    rule = SdyShardingRule(
        tuple(factors(x, f"in{k}") for k, x in enumerate(ctx.avals_in)),
        tuple(factors(x, f"out{k}") for k, x in enumerate(ctx.avals_out)),
    )
    function = custom_partitioning(lambda *arguments: local(*arguments))
    function.def_partition(partition, sharding_rule=rule)
    return function


def _lower(ctx: Any, *values: Any, handler: _Handler, rank: int) -> Any:
    if must_be_portable(ctx):
        raise ValueError(
            "jax.export cannot store calls to jaxlie_graph's CPU kernel; choose "
            "linear_solver=jg.SparseCholesky('xla'), which runs wherever JAX does, or use "
            "jg.save_function"
        )
    context, mesh = ctx.module_context.axis_context, _mesh_of(ctx.avals_in)
    count = getattr(context, "num_devices", 1)  # absent inside `shard_map`
    splits = 1 < count == mesh.size <= jax.device_count("cpu")
    if not (splits and rank and jax.config.jax_use_shardy_partitioner):  # type: ignore[attr-defined]
        return jax.ffi.ffi_lowering(handler.target)(ctx, *values, option=np.int64(handler.option))
    # JAX tells only its own primitives which devices run. Shardings are by position, so any serve.
    devices = context.device_assignment or tuple(jax.devices("cpu")[:count])
    context = dataclasses.replace(context, device_assignment=devices, abstract_mesh=mesh)
    ctx = ctx.replace(module_context=ctx.module_context.replace(axis_context=context))
    return mlir.lower_fun(_partitioned(ctx, handler, rank))(ctx, *values)


@functools.partial(jax.jit, static_argnames=("handler", "rank"))
def _compiled(*arguments: Array, handler: _Handler, rank: int) -> list[Array]:
    return _call_p.bind(*arguments, handler=handler, rank=rank)


def _eager(*arguments: Array, handler: _Handler, rank: int) -> list[Array]:
    with jax.disable_jit(False):
        return _compiled(*arguments, handler=handler, rank=rank)


_call_p = Primitive("kernel_call")
_call_p.multiple_results = True
_call_p.def_impl(_eager)
_call_p.def_abstract_eval(lambda *xs, handler, rank: batched_types(xs, handler.results, rank))
mlir.register_lowering(_call_p, _lower)
batching.fancy_primitive_batchers[_call_p] = _batch
