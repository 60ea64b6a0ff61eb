"""Tracing a user's function, so that two which compute the same share compiled code."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from ..arrays import STATIC, PyTree, is_float, is_traced
from ..batching import type_to_trace
from ..rows import call_jaxpr, most_operations
from ._fingerprint import fingerprint, is_key
from ._function_key import FunctionKey
from ._holdings import is_ours

# Pickles of the first release look for `FunctionKey` here.
__all__ = ["Closure", "Code", "FunctionKey", "trace"]


@dataclasses.dataclass(frozen=True)
class Code:
    fingerprint: Hashable = dataclasses.field(repr=False)
    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    result: Any = dataclasses.field(compare=False)
    reverse_only: bool = dataclasses.field(compare=False)  # it calls a `custom_vjp` function
    # For a function of ours, what was traced. Unlike the fingerprint, it can be stored.
    origin: Any = dataclasses.field(default=None, compare=False, repr=False)

    @functools.cached_property
    def operations(self) -> float:
        return most_operations(self.jaxpr)

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.fingerprint)

    def __hash__(self) -> int:
        return self._hash


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Closure:
    """A traced function whose captured arrays are leaves, so that gradients reach them."""

    code: Code = dataclasses.field(metadata=STATIC)
    captured: tuple[Any, ...]

    def __call__(self, *arguments: PyTree) -> PyTree:
        outputs = call_jaxpr(self.code.jaxpr, *jax.tree.leaves((self.captured, arguments)))
        return jax.tree.unflatten(jax.tree.structure(self.code.result), outputs)


def trace(key: FunctionKey, wrapper: Callable[..., Any], *shapes: PyTree) -> Closure:
    """Trace `wrapper(function, *arguments)`, with the function as it was when its key was made.

    On our own types, the trace is kept: for our functions, and with the key of a user's.
    """
    leaves, structure = jax.tree.flatten(shapes)
    how = wrapper, structure, tuple(leaves)
    if not _holds_our_types(structure):
        return key.use(lambda function: _trace(function, *how))
    if is_ours(key.function):
        return _trace_cached(key.function, *how, _settings())
    return key.use(lambda function: _trace(function, *how), purpose=(how, _settings()))


def _settings() -> Hashable:
    """What a trace depends on, besides the function and the shapes."""
    config: Any = jax.config
    mesh = jax.sharding.get_abstract_mesh()
    return config.jax_enable_x64, config.jax_default_matmul_precision, mesh


def _holds_our_types(structure: Any) -> bool:
    """The methods of a user's own manifold are the user's functions too."""
    node = structure.node_data()
    is_known = node is None or node[0].__module__.partition(".")[0] in ("builtins", "jaxlie_graph")
    return is_known and all(map(_holds_our_types, structure.children()))


@functools.lru_cache(maxsize=256)
def _trace_cached(function: Any, wrapper: Any, structure: Any, leaves: Any, _: Hashable) -> Closure:
    origin = function, wrapper, structure, leaves
    found = _trace(*origin)
    return Closure(dataclasses.replace(found.code, origin=origin), found.captured)


def _is_data(constant: Any) -> bool:
    """Other concrete integers stay inside the code, since they are mostly indices that fold."""
    is_raw_key = constant.dtype == np.uint32 and constant.shape[-1:] == (2,)
    return is_traced(constant) or is_key(constant) or is_raw_key or is_float(constant)


def _as_leaf(constant: Any) -> Any:
    if is_key(constant):
        return jax.random.key_data(constant)
    return constant if isinstance(constant, jax.Array) else np.asarray(constant)


def _trace(function: Any, wrapper: Any, structure: Any, leaves: tuple[Any, ...]) -> Closure:
    def flat(*arguments: Any) -> Any:
        return wrapper(function, *structure.unflatten(arguments))

    if jax.sharding.get_abstract_mesh().explicit_axes:
        leaves = tuple(type_to_trace(x.shape, x.dtype) for x in leaves)
    jaxpr, result = jax.make_jaxpr(flat, return_shape=True)(*leaves)
    moved = {k: c for k, c in enumerate(jaxpr.consts) if _is_data(c)}
    captured = tuple(map(_as_leaf, moved.values()))
    if captured:
        inner = jaxpr

        def lifted(given: tuple[Any, ...], *arguments: Any) -> Any:
            constants = list(inner.consts)
            for (k, old), new in zip(moved.items(), given, strict=True):
                impl = jax.random.key_impl(old) if is_key(old) else None
                constants[k] = new if impl is None else jax.random.wrap_key_data(new, impl=impl)
            return jax.core.eval_jaxpr(inner.jaxpr, constants, *arguments)

        like = tuple(jax.ShapeDtypeStruct(c.shape, c.dtype) for c in captured)
        jaxpr = jax.make_jaxpr(lifted)(like, *leaves)
    found = fingerprint(jaxpr)
    return Closure(Code((found.value, structure), jaxpr, result, found.reverse_only), captured)
