"""One row of a variable as a manifold: a product of groups, arrays and users' own types."""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import PyTree
from ..messages import full_name, type_name
from ._base import LieGroup


def is_manifold(x: Any) -> bool:
    return hasattr(x, "retract") and hasattr(x, "local")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stack:
    """The rows of a batch as one variable, whose tangent is theirs in turn. It is traced once."""

    rows: PyTree

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.rows)[0])

    def retract(self, steps: Array, first_order: bool = False) -> "Stack":
        step = functools.partial(retract, first_order=first_order)
        return Stack(jax.vmap(step)(self.rows, steps))

    def local(self, other: "Stack") -> Array:
        return jax.vmap(local)(self.rows, other.rows)


def parts(x: PyTree) -> list[Any]:
    """The factors of the product, in the order of their tangents."""
    return jax.tree.leaves(x, is_leaf=is_manifold)


def tangent_shape(part: Any) -> tuple[int, ...]:
    if isinstance(part, LieGroup):
        return (*part.shape, part.tangent_dim)
    if isinstance(part, Stack):
        row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), part.rows)
        return len(part), tangent_size(row)
    if is_manifold(part):
        return jax.eval_shape(lambda x: jnp.asarray(x.local(x)), part).shape
    return part.shape


def tangent_size(x: PyTree) -> int:
    return sum(math.prod(tangent_shape(part)) for part in parts(x))


def same_type(a: PyTree, b: PyTree) -> bool:
    return len({jax.tree.structure(a), jax.tree.structure(b)}) == 1


def describe(x: PyTree) -> str:
    """For messages: the type, or an array's shape."""
    return f"an array of shape {x.shape}" if hasattr(x, "ndim") else type_name(x)


def tell_apart(a: PyTree, b: PyTree) -> tuple[str, str]:
    """For messages: descriptions of two trees of different types, which are never the same."""
    for say in (describe, lambda x: full_name(type(x))):
        if say(a) != say(b):
            return say(a), say(b)
    if type(a) is not type(b):
        return describe(a), f"another class called {describe(b)}, as when one is defined twice"
    (mine, outer), (theirs, other) = _children(a), _children(b)
    for x, y in zip(mine, theirs, strict=False):
        if outer == other and not same_type(x, y):
            first, second = tell_apart(x, y)
            return f"{describe(a)} with {first}", f"{describe(b)} with {second}"
    return f"{describe(a)} {jax.tree.structure(a)}", f"{describe(b)} {jax.tree.structure(b)}"


def _children(x: PyTree) -> tuple[list[Any], Any]:
    return jax.tree.flatten(x, is_leaf=lambda node: node is not x)


def retract(x: PyTree, step: Array, first_order: bool = False) -> PyTree:
    """Take a flat step. `first_order` is enough for Jacobians at zero, but not for Hessians."""
    pieces, structure = jax.tree.flatten(x, is_leaf=is_manifold)
    shapes = list(map(tangent_shape, pieces))
    ends = [0, *itertools.accumulate(map(math.prod, shapes))]

    def move(part: Any, shape: tuple[int, ...], span: tuple[int, int]) -> Any:
        tangent = step[slice(*span)].reshape(shape)
        if first_order and isinstance(part, LieGroup):
            return part._retract_first_order(tangent)
        if isinstance(part, Stack):
            return part.retract(tangent, first_order)
        return part.retract(tangent) if is_manifold(part) else part + tangent

    return jax.tree.unflatten(structure, map(move, pieces, shapes, itertools.pairwise(ends)))


def require_alike(a: PyTree, b: PyTree) -> None:
    """Refuse what would otherwise broadcast, or fail deep inside a formula."""
    shapes = [[leaf.shape for leaf in jax.tree.leaves(x)] for x in (a, b)]
    if not same_type(a, b):
        raise TypeError("expected {}, got {}".format(*tell_apart(a, b)))
    if shapes[0] != shapes[1]:
        raise ValueError(f"expected rows of shape {shapes[0][0]}, got {shapes[1][0]}")


def local(a: PyTree, b: PyTree) -> Array:
    """The flat step from `a` to `b`."""
    require_alike(a, b)
    steps = [
        x.local(y) if is_manifold(x) else y - x for x, y in zip(parts(a), parts(b), strict=True)
    ]
    return jnp.concatenate([jnp.ravel(step) for step in steps])
