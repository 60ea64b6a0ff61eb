"""The primitive that holds a jaxpr, and maps it over `rank` leading axes, which broadcast."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval

from .. import native
from ..arrays import PyTree
from ..rows import pruned, vmapped
from ._code import UnsupportedError
from ._table import compiled


def as_bytecode(function: Callable[[], PyTree]) -> PyTree:
    """`function()`, which the kernel interprets on a CPU, so that XLA compiles none of it.

    Under `vmap`, each member leaves a loop when it is done, and takes only its own branches. If the
    function does anything that bytecode cannot, XLA runs all of it, as on any other device.
    """
    closed, result = jax.make_jaxpr(function, return_shape=True)()
    if closed.effects:
        outputs = jaxpr_as_fun(closed)()
    else:
        jaxpr = closed.jaxpr.replace(constvars=[], invars=closed.jaxpr.constvars)
        outputs = _bytecode_p.bind(*closed.consts, jaxpr=ClosedJaxpr(jaxpr, ()), rank=0)
    return jax.tree.unflatten(jax.tree.structure(result), outputs)


def _anywhere(*arguments: Array, jaxpr: Any, rank: int) -> Sequence[Array]:
    return vmapped(*arguments, function=jaxpr_as_fun(jaxpr), rank=rank)


def _on_cpu(*arguments: Array, jaxpr: Any, rank: int) -> Sequence[Array]:
    leading = np.broadcast_shapes(*(x.shape[:rank] for x in arguments))
    varying = [math.prod(x.shape[:rank]) > 1 for x in arguments]
    try:
        if not math.prod(leading):
            raise UnsupportedError("an empty batch")
        code = compiled(jaxpr, varying, math.prod(leading))
    except UnsupportedError:
        return _anywhere(*arguments, jaxpr=jaxpr, rank=rank)
    given = [
        jnp.broadcast_to(arguments[k], leading + arguments[k].shape[rank:])
        if varying[k]
        else arguments[k]
        for k in code.taken
    ]
    results = [jax.ShapeDtypeStruct(leading + x.shape, x.dtype) for x in jaxpr.out_avals]
    scratch = jax.ShapeDtypeStruct((code.scratch_bytes // 4,), np.int32)
    return native.call("bytecode", [*results, scratch], code.table, *given, *code.constants)[:-1]


def _lower_for_cpu(ctx: Any, *values: Any, **params: Any) -> Any:
    """Only XLA can split a batch over devices."""
    is_alone = getattr(ctx.module_context.axis_context, "num_devices", None) == 1
    chosen = _on_cpu if is_alone and not native.must_be_portable(ctx) else _anywhere
    return mlir.lower_fun(chosen)(ctx, *values, **params)


def _batch(_axis: Any, arguments: Any, axes: Any, *, jaxpr: Any, rank: int) -> Any:
    if all(axis is None for axis in axes):
        return _bytecode_p.bind(*arguments, jaxpr=jaxpr, rank=rank), [None] * len(jaxpr.out_avals)
    outputs = _bytecode_p.bind(*native.batch_in_front(arguments, axes), jaxpr=jaxpr, rank=rank + 1)
    return outputs, [0] * len(outputs)


def _jvp(primals: Any, tangents: Any, **params: Any) -> Any:
    tangents = [ad.instantiate_zeros(x) for x in tangents]
    return jax.jvp(functools.partial(_anywhere, **params), list(primals), tangents)


def _prune(used: list[bool], *context: Any) -> tuple[list[bool], Any]:
    (eqn,) = (x for x in context if isinstance(x, JaxprEqn))  # newer JAX passes more beside it
    kept = [k for k, use in enumerate(used) if use]
    if not kept:
        return [False] * len(eqn.invars), None
    if len(kept) < len(used):
        params = eqn.params | {"jaxpr": pruned(eqn.params["jaxpr"], kept)}
        eqn = eqn.replace(outvars=[eqn.outvars[k] for k in kept], params=params)
    return [True] * len(eqn.invars), eqn


def _eager(*arguments: Array, **params: Any) -> Sequence[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_bytecode_p.bind, **params))(*arguments)


_bytecode_p = Primitive("bytecode")
_bytecode_p.multiple_results = True
_bytecode_p.def_impl(_eager)
_bytecode_p.def_abstract_eval(
    lambda *xs, jaxpr, rank: native.batched_types(xs, jaxpr.out_avals, rank)
)
mlir.register_lowering(_bytecode_p, mlir.lower_fun(_anywhere))
mlir.register_lowering(_bytecode_p, _lower_for_cpu, platform="cpu")
batching.fancy_primitive_batchers[_bytecode_p] = _batch
ad.primitive_jvps[_bytecode_p] = _jvp
partial_eval.dce_rules[_bytecode_p] = _prune
