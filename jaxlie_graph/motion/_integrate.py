"""Runge-Kutta steps that stay on a group (Munthe-Kaas, 1999).

Each step writes the state as y = y₀ exp(u), and takes an ordinary Runge-Kutta step of u from zero.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import ArrayLike, PyTree, as_float, as_tree, is_traced
from ..batching import vary_like
from ..groups import LieGroup, as_own, as_type, describe, given_type, is_manifold, tangent_shape


class _Tableau(NamedTuple):
    stages: tuple[tuple[float, ...], ...]  # each one's weights of the slopes before it
    weights: tuple[float, ...]


_TABLEAUS = {
    1: _Tableau(((),), (1.0,)),  # Euler's
    2: _Tableau(((), (0.5,)), (0.0, 1.0)),  # the midpoint rule
    3: _Tableau(((), (0.5,), (-1.0, 2.0)), (1 / 6, 2 / 3, 1 / 6)),  # Kutta's
    4: _Tableau(((), (0.5,), (0.0, 0.5), (0.0, 0.0, 1.0)), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
}


def integrate(
    rate: Callable[[Array, Any], PyTree],
    state: PyTree,
    t0: ArrayLike,
    t1: ArrayLike,
    steps: int = 40,
    *,
    order: int = 4,
) -> Any:
    """The state at t1, by equal Runge-Kutta-Munthe-Kaas steps. Nothing controls their error.

    Args:
        rate: `rate(t, state)` has the state's structure. In place of each group it has a right
            (body) tangent (..., tangent_dim), so that ġ = g hat(tangent), and in place of each
            array, its derivative.
        state: At t0: any pytree of groups, arrays and manifolds of your own, of any batch shape.
        t0: One time, which may be traced.
        t1: Likewise. It may be before t0.
        steps: How many. Tracing takes the same time for any number.
        order: From 1 to 4, which is also the calls of `rate` in a step.

    >>> from jaxlie_graph import SO2
    >>> turned = integrate(lambda t, _: [2 * t], SO2.identity(), 0.0, 1.0, steps=4)
    >>> round(float(turned.log()[0]), 4)
    1.0
    """
    if order not in _TABLEAUS:
        raise ValueError(f"order must be 1, 2, 3 or 4, got {order!r}")
    if not hasattr(steps, "__index__") or isinstance(steps, jax.core.Tracer) or steps < 1:
        raise ValueError(f"steps must be a positive integer, and not traced; got {steps!r}")
    if jnp.shape(t0) or jnp.shape(t1):
        raise ValueError("t0 and t1 must each be one time; for several, use jax.vmap")
    given, own = given_type(state), jax.tree.map(as_float, as_tree(as_own(state)))
    first, structure = jax.tree.flatten(own, is_leaf=is_manifold)
    if not first:
        raise ValueError("the state holds no group and no array")
    dtype = jnp.result_type(*jax.tree.leaves(own))
    # Concrete times keep all their digits until they are subtracted.
    t0, t1 = (
        jnp.asarray(t, jnp.result_type(t, dtype)) if is_traced(t) else np.asarray(t).item()
        for t in (t0, t1)
    )
    h = jnp.asarray((t1 - t0) / operator.index(steps), dtype)

    def tangents_at(t: Array, parts: list[Any]) -> list[Array]:
        found = rate(t, as_type(jax.tree.unflatten(structure, parts), given))
        return _checked_tangents(found, structure, parts)

    def step(k: Array, parts: list[Any]) -> list[Any]:
        slopes: list[list[Array]] = []
        for weights in _TABLEAUS[order].stages:
            t = 1.0 * t0 + (jnp.asarray(k, h.dtype) + sum(weights)) * h
            if not weights:
                slopes.append(tangents_at(t, parts))
                continue
            offsets = _combined(h, weights, slopes)
            moved = list(map(_moved, parts, offsets))
            each = zip(parts, offsets, moved, tangents_at(t, moved), strict=True)
            slopes.append([_slope_in_chart(*part, order) for part in each])
        return list(map(_moved, parts, _combined(h, _TABLEAUS[order].weights, slopes)))

    last = lax.fori_loop(0, operator.index(steps), step, vary_like(first, (first, h)))
    return as_type(jax.tree.unflatten(structure, last), given)


def _checked_tangents(found: PyTree, structure: Any, parts: list[Any]) -> list[Array]:
    try:
        entries = structure.flatten_up_to(found)
    except ValueError as error:
        raise TypeError(f"the rate must have the state's structure, {structure}: {error}") from None
    tangents = []
    for part, entry in zip(parts, entries, strict=True):
        shape, is_curved = tangent_shape(part), is_manifold(part)
        needs = f"the rate of {describe(part)} must be an array of shape {shape}"
        if is_manifold(as_own(entry)):
            raise TypeError(f"{needs}, got {describe(entry)}")
        if getattr(entry, "dtype", np.dtype(float)).kind == "c":
            raise TypeError(f"{needs}, of real numbers")
        tangent = jnp.asarray(as_float(entry), jax.tree.leaves(part)[0].dtype)
        sizes = zip(tangent.shape[::-1], shape[::-1], strict=False)
        broadcasts = tangent.ndim <= len(shape) and all(n in (1, m) for n, m in sizes)
        if not broadcasts or (is_curved and tangent.shape[-1:] != shape[-1:]):
            raise ValueError(f"{needs}, got {tangent.shape}")
        tangents.append(jnp.broadcast_to(tangent, shape))
    return tangents


def _combined(h: Array, weights: Sequence[float], slopes: list[list[Array]]) -> list[Array]:
    """For each part of the state, h times the weighted sum of its slopes."""

    def total(*own: Array) -> Array:
        first, *rest = (w * slope for w, slope in zip(weights, own, strict=True) if w)
        return h.astype(first.dtype) * sum(rest, first)

    return list(map(total, *slopes))


def _moved(part: Any, offset: Array) -> Any:
    return part.retract(offset) if is_manifold(part) else part + offset


def _slope_in_chart(origin: Any, offset: Array, moved: Any, tangent: Array, order: int) -> Array:
    """How fast the offset from `origin` changes, when `moved` goes along the tangent."""
    if not is_manifold(origin):
        return tangent
    if not isinstance(origin, LieGroup):
        zero = jnp.zeros_like(tangent)
        return jax.jvp(lambda d: origin.local(moved.retract(d)), (zero,), (tangent,))[1]
    # The series of the inverse right Jacobian. Order p needs its terms of degree p − 2 and less.
    if order <= 2:
        return tangent
    once = origin.bracket(offset, tangent)
    return tangent + once / 2 + (origin.bracket(offset, once) / 12 if order == 4 else 0.0)
