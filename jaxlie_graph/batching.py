"""Seeing the batch from inside `vmap` and `shard_map`."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arrays import PyTree, is_traced

_P = ParamSpec("_P")
_R = TypeVar("_R")


@jax.custom_batching.custom_vmap
def any_member(flag: Array) -> Array:
    """Whether the flag is set in any member of the enclosing `vmap`s.

    Under `vmap`, a `cond` on a member's own flag runs both branches, and a `while_loop` copies its
    whole state on every pass. This flag is the same for all members, so they stay real branches.
    """
    return flag


@any_member.def_vmap
def _any_member_of_batch(_size: int, _batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_member(jnp.any(flags)), False


def counting_members(flag: Array, check: Callable[[int], None], members: int = 1) -> Array:
    """The flag as it is. Each `vmap` over it calls `check` with the size of the whole batch."""
    passed = jax.custom_batching.custom_vmap(lambda x: x)

    @passed.def_vmap
    def of_batch(size: int, _batched: Any, flags: Array) -> tuple[Array, bool]:
        check(members * size)
        return counting_members(flags, check, members * size), True

    return passed(flag)


def on_mesh_of(tree: PyTree) -> contextlib.AbstractContextManager[Any]:
    """A context in which new arrays belong to the traced leaves' mesh, if they have one.

    `vmap` shards a constant like the batch only if it has a mesh, and a scatter needs them alike.
    The kernel's calls need it too, to split their batch.
    """
    if jax.sharding.get_abstract_mesh().empty:
        for leaf in filter(is_traced, jax.tree.leaves(tree)):
            mesh = jax.typeof(leaf).sharding.mesh
            if not mesh.empty:
                return jax.sharding.use_abstract_mesh(mesh)
    return contextlib.nullcontext()


def on_mesh_of_arguments(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """The function, run in `on_mesh_of` its arguments."""

    @functools.wraps(function)
    def call(*arguments: _P.args, **named: _P.kwargs) -> _R:
        with on_mesh_of((arguments, named)):
            return function(*arguments, **named)

    return call


def type_to_trace(shape: tuple[int, ...], dtype: Any) -> jax.ShapeDtypeStruct:
    """On the current explicit mesh, without which `vmap` cannot shard the `jit`s in a trace."""
    mesh = jax.sharding.get_abstract_mesh()
    whole = jax.NamedSharding(mesh, jax.P()) if mesh.explicit_axes else None
    return jax.ShapeDtypeStruct(shape, dtype, sharding=whole)


def _with_mesh(tree: PyTree) -> PyTree:
    """Put host arrays on the current explicit mesh, so that `vmap` can shard a loop's state."""
    mesh = jax.sharding.get_abstract_mesh()

    def place(x: Array) -> Array:
        return jax.sharding.reshard(x, jax.P()) if jax.typeof(x).sharding.mesh.empty else x

    return jax.tree.map(place, tree) if mesh.explicit_axes else tree


def reshaped(x: Array, *shape: int) -> Array:
    """Under a `vmap` over an explicit mesh axis, one reshape may merge or split only one axis."""
    if not x.size and -1 not in shape:  # which it may not reshape at all
        return jnp.zeros(shape, x.dtype)
    return x.ravel().reshape(shape)


def varying_axes(x: Any) -> frozenset[str]:
    """The mesh axes over which a value inside a checked `shard_map` differs."""
    return jax.typeof(x).manual_axis_type.varying


def vary_like(tree: PyTree, like: PyTree) -> PyTree:
    """Inside a checked `shard_map`, mark the leaves as differing wherever any of `like` does.

    A loop's state must have that type from the start, and on explicit axes it must have the mesh.
    """
    return _varying_like(_with_mesh(tree), like)


def vary_together(tree: PyTree) -> PyTree:
    """Inside a checked `shard_map`, mark all leaves as differing wherever any of them does."""
    return _varying_like(tree, tree)


def _varying_like(tree: PyTree, like: PyTree) -> PyTree:
    axes = frozenset().union(*map(varying_axes, jax.tree.leaves(like)))

    def vary(x: Array) -> Array:
        missing = tuple(sorted(axes - varying_axes(x)))
        return lax.pcast(x, missing, to="varying") if missing else x

    return jax.tree.map(vary, tree) if axes else tree


def _zeros_like_result(function: Callable[[], PyTree], like: PyTree) -> PyTree:
    """What a branch that is skipped gives in place of `function()`."""
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function))
    return vary_like(zeros, like)


def if_any(flag: Array, function: Callable[[], PyTree], like: PyTree) -> PyTree:
    """`function()`, or zeros at no cost if no member has the flag set. It is traced once."""
    traced = jax.jit(lambda: vary_like(function(), like), inline=True)
    return lax.cond(any_member(flag), traced, lambda: _zeros_like_result(traced, like))


def holds_for_all(flags: Array) -> Array:
    """`flags.all()` as a sum, which XLA compiles into half as many kernels on a CPU."""
    return jnp.sum(~flags, dtype=np.float32) == 0


def choose(flag: Any, yes: PyTree, no: PyTree) -> PyTree:
    """One tree or the other, by each member's own flag, which may be known already."""
    if isinstance(flag, np.bool_):
        return yes if flag else no
    return jax.tree.map(functools.partial(jnp.where, flag), yes, no)
