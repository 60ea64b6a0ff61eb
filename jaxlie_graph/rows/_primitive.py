"""The primitive that maps a program over `rank` leading axes, which broadcast, and its rules.

Only with `native` may it run as a tape. With a rank of zero it is a plain call.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from .. import native as kernel
from ..batching import varying_axes
from ._lanes import suits_rows_last, with_rows_last
from ._modes import first_result
from ._program import Program
from ._values import Ahead, compute

# Row by row, each has its own copy of the shared inputs' cotangents. This bounds a copy's size.
_MOST_COPIED = 1024


def vary_alike(arrays: Sequence[Any]) -> list[Any]:
    """So that a replicated array's cotangent is summed over the devices."""
    varying = frozenset[str]().union(*map(varying_axes, arrays))
    missing = [tuple(sorted(varying - varying_axes(x))) if varying else () for x in arrays]
    return [
        lax.pcast(x, axes, to="varying") if axes else x
        for x, axes in zip(arrays, missing, strict=True)
    ]


def vmapped(*arguments: Array, function: Callable[..., Any], rank: int) -> Any:
    if not rank:
        return function(*arguments)
    (size,) = np.broadcast_shapes(*(x.shape[:1] for x in arguments))
    axes = [0 if x.shape[0] == size else None for x in arguments]
    inner = functools.partial(vmapped, function=function, rank=rank - 1)
    return jax.vmap(inner, axes)(*(x if x.shape[0] == size else x[0] for x in arguments))


def _anywhere(
    *arguments: Array, program: Program, rank: int, native: bool, platform: str = "cpu"
) -> Sequence[Array]:
    # Only `vmap` knows how to type a batch that is sharded over explicit axes.
    is_explicit = any(jax.typeof(x).sharding.mesh.explicit_axes for x in arguments)
    if not rank or is_explicit or not suits_rows_last(program.jaxpr):
        return vmapped(*arguments, function=program.function, rank=rank)
    return with_rows_last(program.jaxpr, arguments, rank, platform)


def _feeds(feeds: list[Ahead], arguments: Sequence[Array], rank: int) -> list[Array]:
    """The arrays that a tape reads: arguments, and what XLA computes from the integer ones."""
    groups: dict[frozenset[int], list[Ahead]] = {}
    for feed in feeds:
        if feed.step is not None:
            groups.setdefault(feed.inputs, []).append(feed)
    found: dict[Ahead, Array] = {}
    for inputs, group in groups.items():

        def function(*row: Array, inputs: Any = inputs, group: Any = group) -> list[Array]:
            return compute(group, dict(zip(inputs, row, strict=True)))

        if inputs:
            arrays = vmapped(*(arguments[k] for k in inputs), function=function, rank=rank)
        else:
            arrays = [lax.expand_dims(x, range(rank)) for x in function()]
        found.update(zip(group, arrays, strict=True))
    return [arguments[feed.index] if feed.step is None else found[feed] for feed in feeds]


def shared_by_rows(arguments: Sequence[Any], rank: int) -> frozenset[int]:
    """The arguments that are the same all along the last axis of rows that has several."""
    sizes = np.broadcast_shapes(*(x.shape[:rank] for x in arguments))
    several = [axis for axis, size in enumerate(sizes) if size > 1]
    return frozenset(k for k, x in enumerate(arguments) if several and x.shape[several[-1]] == 1)


def count_rows(arguments: Sequence[Any], rank: int) -> int:
    return math.prod(np.broadcast_shapes(*(x.shape[:rank] for x in arguments)))


def _on_cpu(*arguments: Array, program: Program, rank: int, native: bool) -> Sequence[Array]:
    shared = shared_by_rows(arguments, rank)
    if not (rank and native) or program.obstacle(count_rows(arguments, rank), shared):
        return _anywhere(*arguments, program=program, rank=rank, native=native)
    return _on_tape(*arguments, program=program, rank=rank, shared=shared)


def tape_call(eqn: Any, varying: Sequence[bool], members: int) -> Any:
    """The jaxpr of a `map_rows` on its tape, for one member of a batch; or what prevents that.

    `varying` marks the operands that differ among the members.
    """
    program, rank, own = eqn.params["program"], eqn.params["rank"], [x.aval for x in eqn.invars]
    if not (rank and eqn.params["native"]):
        return "rows that may not use the kernel"
    whole = [
        jax.ShapeDtypeStruct((members if varies else 1, *x.shape), x.dtype)
        for x, varies in zip(own, varying, strict=True)
    ]
    shared = shared_by_rows(whole, rank + 1)
    run = functools.partial(_on_tape, program=program, rank=rank, shared=shared)
    return program.obstacle(count_rows(whole, rank + 1), shared) or jax.make_jaxpr(run)(*own)


def _on_tape(*arguments: Array, program: Program, rank: int, shared: frozenset[int]) -> list[Array]:
    tape = program.tape(shared)
    inputs = [x.astype(program.outputs[0].dtype) for x in _feeds(tape.feeds, arguments, rank)]
    table = tape.table.reshape(*[1] * rank, -1)
    outputs = kernel.call("rows", program.outputs, table, *inputs, batch_axes=rank, option=rank)
    # Along an axis that only unread arguments have, one row stands for all.
    types = kernel.batched_types([*map(jax.typeof, arguments)], program.outputs, rank)
    return [
        x if x.shape == t.shape else jax.numpy.broadcast_to(x, t.shape, out_sharding=_explicit(t))
        for x, t in zip(outputs, types, strict=True)
    ]


def _lowering(function: Callable[..., Any]) -> Callable[..., Any]:
    """A program was traced for one device, so it is lowered without the types of `shard_map`."""

    def lower(ctx: Any, *values: Any, **params: Any) -> Any:
        plain = [x.update(manual_axis_type=jax.sharding.ManualAxisType()) for x in ctx.avals_in]
        chosen = _anywhere if kernel.must_be_portable(ctx) else function
        return mlir.lower_fun(chosen)(ctx.replace(avals_in=plain), *values, **params)

    return lower


def _explicit(aval: Any) -> Any:
    return aval.sharding if any(aval.sharding.spec) else None


def _types(*arguments: Any, program: Program, rank: int, native: bool) -> list[Any]:
    return kernel.batched_types(arguments, program.outputs, rank)


def _batch(
    _axis: Any, arguments: Any, axes: Any, *, program: Program, rank: int, native: bool
) -> Any:
    if all(axis is None for axis in axes):
        return rows_p.bind(*arguments, program=program, rank=rank, native=native), [None] * len(
            program.outputs
        )
    if rank:
        arguments, rank = kernel.batch_in_front(arguments, axes), rank + 1
    else:
        size = next(x.shape[k] for x, k in zip(arguments, axes, strict=True) if k is not None)
        program = program.batched(tuple(axes), size)
    outputs = rows_p.bind(*vary_alike(arguments), program=program, rank=rank, native=native)
    return outputs, [0] * len(outputs)


def _jvp(
    primals: Any, tangents: Any, *, program: Program, rank: int, native: bool
) -> tuple[Any, Any]:
    outputs = rows_p.bind(*primals, program=program, rank=rank, native=native)
    moving = tuple(
        k
        for k, tangent in enumerate(tangents)
        if not isinstance(tangent, ad.Zero) and tangent.dtype != jax.dtypes.float0
    )
    if not moving:
        return outputs, [ad.Zero(jax.typeof(x)) for x in outputs]
    push = program.pushforward(moving, tuple(range(len(outputs))))
    return outputs, rows_p.bind(
        *primals, *(tangents[k] for k in moving), program=push, rank=rank, native=native
    )


def _transpose(
    cotangents: Any, *arguments: Any, program: Program, rank: int, native: bool
) -> list[Any]:
    linear = tuple(k for k, x in enumerate(arguments) if ad.is_undefined_primal(x))
    given = tuple(k for k, x in enumerate(cotangents) if not isinstance(x, ad.Zero))
    results: list[Any] = [None] * len(arguments)
    if not given:
        return results
    pull, known = program.transpose(linear, given)
    operands = [*(arguments[k] for k in known), *(cotangents[k] for k in given)]
    types = [x.aval if k in linear else jax.typeof(x) for k, x in enumerate(arguments)]
    copied = sum(program.inputs[k].size for k in shared_by_rows(types, rank).intersection(linear))

    def row_by_row() -> Sequence[Array]:
        return rows_p.bind(*operands, program=pull, rank=rank, native=native)

    if copied > _MOST_COPIED and pull.pulls is not None:
        pulled = first_result(functools.partial(_pulled_as_one, pull, operands, rank), row_by_row)
    else:
        pulled = row_by_row()
    for k, x in zip(linear, pulled, strict=True):
        shared = [axis for axis in range(rank) if arguments[k].aval.shape[axis] != x.shape[axis]]
        results[k] = x.sum(shared, keepdims=True) if shared else x
    return results


def _pulled_as_one(pull: Program, operands: Sequence[Array], rank: int) -> Sequence[Array]:
    """On XLA, which sums a shared matrix's cotangent over the rows in one product."""
    base, moving, given = pull.pulls  # type: ignore[misc]
    inputs, cotangents = operands[: len(base.inputs)], operands[len(base.inputs) :]

    def of_row(*row: Array) -> list[Array]:
        results = call(base, *row)
        return [results[k] for k in given]

    def of_moving(*values: Array) -> list[Array]:
        replaced = dict(enumerate(inputs)) | dict(zip(moving, values, strict=True))
        return vmapped(*replaced.values(), function=of_row, rank=rank)

    return jax.vjp(of_moving, *(inputs[k] for k in moving))[1](list(cotangents))


def call(program: Program, *arguments: Any) -> Sequence[Array]:
    """Also on values that vary inside `shard_map`, where JAX's own evaluation would refuse."""
    if not any(map(varying_axes, arguments)):
        return program.function(*arguments)
    return rows_p.bind(*vary_alike(arguments), program=program, rank=0, native=False)


def _prune(used: list[bool], *context: Any) -> tuple[list[bool], Any]:
    """Drop unused outputs. XLA drops the inputs that the tape then leaves unread."""
    (eqn,) = (x for x in context if isinstance(x, JaxprEqn))  # newer JAX passes more beside it
    kept = tuple(k for k, use in enumerate(used) if use)
    if not kept:
        return [False] * len(eqn.invars), None
    params = eqn.params | {"program": eqn.params["program"].only(kept)}
    pruned = eqn.replace(outvars=[eqn.outvars[k] for k in kept], params=params)
    return [True] * len(eqn.invars), pruned


@functools.partial(jax.jit, static_argnames=("program", "rank", "native"))
def _compiled(*arguments: Array, program: Program, rank: int, native: bool) -> list[Array]:
    return rows_p.bind(*arguments, program=program, rank=rank, native=native)


def _eager(*arguments: Array, program: Program, rank: int, native: bool) -> list[Array]:
    with jax.disable_jit(False):
        return _compiled(*arguments, program=program, rank=rank, native=native)


rows_p = Primitive("map_rows")
rows_p.multiple_results = True
rows_p.def_impl(_eager)
rows_p.def_effectful_abstract_eval(
    lambda *xs, **params: (_types(*xs, **params), params["program"].effects)
)
mlir.register_lowering(rows_p, _lowering(functools.partial(_anywhere, platform="gpu")))
mlir.register_lowering(rows_p, _lowering(functools.partial(_anywhere, platform="tpu")), "tpu")
mlir.register_lowering(rows_p, _lowering(_on_cpu), platform="cpu")
batching.fancy_primitive_batchers[rows_p] = _batch
ad.primitive_jvps[rows_p] = _jvp
ad.primitive_transposes[rows_p] = _transpose
partial_eval.dce_rules[rows_p] = _prune
