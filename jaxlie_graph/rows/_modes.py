"""Differentiating in whichever mode a function has.

A `while_loop` has no reverse mode, a `custom_vjp` has no forward mode, and either may hide inside a
rule. The only sure test is to try.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ..arrays import PyTree, matmul
from ._indexing import ACCESSES
from ._jaxprs import (
    bind,
    body_of,
    calls_out,
    interpret,
    primitives_in,
    reached_by,
    reached_in_body,
    scan_of,
)
from ._rules import RULES

# These can be infinitely steep where they are finite. A `select_n` can hide what is not finite.
_STEEP = {"acos", "asin", "atan2", "pow", "sqrt"}
_TAME = RULES.keys() - _STEEP | {
    "convert_element_type",
    "iota",
    "jit",
    "optimization_barrier",
    "scan",
    "stop_gradient",
    *ACCESSES,
}


class NoDerivativeError(TypeError):
    """JAX can take this derivative in neither mode."""


def is_opaque(jaxpr: Any) -> bool:
    """Whether it calls what JAX cannot see into, so that its derivatives may end at the first."""
    return any(name == "custom_vjp_call" or calls_out(name) for name in primitives_in(jaxpr))


def has_tame_slopes(jaxpr: Any) -> bool:
    """Whether it has both modes, and its operations have finite slopes wherever they are finite."""
    return primitives_in(jaxpr) <= _TAME


def first_traced(ways: Sequence[Callable[..., Any]], *arguments: Any) -> tuple[Any, Any]:
    """The first of these equal functions that JAX can trace and run, and its jaxpr."""

    def attempt(way: Callable[..., Any]) -> tuple[Any, Any]:
        jaxpr = jax.make_jaxpr(way)(*arguments)
        return jaxpr, (way, jaxpr)

    return _first(ways, attempt)


def first_result(*ways: Callable[[], PyTree]) -> PyTree:
    """The result of the first of these that JAX can trace and run. The others leave no trace."""

    def attempt(way: Callable[[], PyTree]) -> tuple[Any, Any]:
        traced = jax.jit(way, inline=True)
        return traced.trace().jaxpr, traced

    return _first(ways, attempt)()


def _first(ways: Sequence[Any], attempt: Callable[[Any], tuple[Any, Any]]) -> Any:
    errors: list[Exception] = []
    for way in ways:
        try:
            jaxpr, found = attempt(way)
        except Exception as error:  # libraries refuse with errors of every type
            errors.append(error)
            continue
        # Forward mode through a `custom_vjp` leaves this behind, and fails only when it is run.
        if "custom_lin" not in primitives_in(jaxpr):
            return found
        errors.append(TypeError("a custom_vjp function has no forward mode"))
    reasons = dict.fromkeys(str(error).strip().partition("\n")[0] for error in errors)
    raise NoDerivativeError(
        f"JAX can differentiate this in neither mode: {'; '.join(reasons)}"
    ) from errors[0]


def pushed_in_reverse(function: Callable[..., PyTree], primals: Any, tangents: Any) -> PyTree:
    """The tangent that `jax.jvp` gives, from a pass in reverse for each number of the result."""
    results, pull = jax.vjp(function, *primals)
    flat, unravel = ravel_pytree(results)
    slopes = jax.vmap(lambda y: ravel_pytree(pull(unravel(y)))[0])(
        jnp.eye(len(flat), dtype=flat.dtype)
    )
    return unravel(matmul(slopes, ravel_pytree(tangents)[0]).astype(flat.dtype))


def pulled_forward(function: Callable[..., PyTree], primals: Any, cotangents: PyTree) -> Any:
    """The cotangents that `jax.vjp` gives, from a pass forward for each number of the primals."""
    flat, unravel = ravel_pytree(primals)
    slopes = jax.jacfwd(lambda x: ravel_pytree(function(*unravel(x)))[0])(flat)
    return unravel(matmul(ravel_pytree(cotangents)[0], slopes).astype(flat.dtype))


def with_hard_zeros(pull: Callable[[Array], Array], like: Array) -> Callable[[Array], Array]:
    """A pullback in which a cotangent of zero stays zero, whatever it is multiplied by.

    Forward mode drops an infinite slope along with its value, in `where(x > 0, sqrt(x), 0)` or in a
    slice. Plain reverse mode multiplies it by zero instead, and gives NaN.
    """
    jaxpr = jax.make_jaxpr(pull)(like)
    return lambda cotangent: _guarded(jaxpr, [(cotangent, True)])[0][0]


# A value, and whether it is a cotangent.
_Marked = tuple[Any, bool]


def _guarded(closed: Any, arguments: Sequence[_Marked]) -> list[_Marked]:
    return interpret(closed, arguments, _guarded_equation, lambda value, _: (value, False))


def _guarded_equation(eqn: Any, operands: list[_Marked]) -> Sequence[_Marked]:
    name, xs, marks = eqn.primitive.name, [x for x, _ in operands], [m for _, m in operands]
    if not any(marks):
        return [(y, False) for y in bind(eqn, *xs)]
    if (body := body_of(eqn)) is not None and not name.startswith("custom"):
        return _guarded(body, operands)
    if name in ("mul", "div", "dot_general") and not all(marks):
        results = [_guarded_product(eqn, xs, marks.index(False))]
    elif (scan := scan_of(eqn)) is not None:
        inside, (fixed, carry, sliced) = reached_in_body(scan, marks), scan.operands(xs)

        def trip(carry: list[Any], slices: list[Any]) -> Any:
            return scan.results(_unmarked(scan.body, inside, *fixed, *carry, *slices))

        carry, ys = lax.scan(trip, carry, sliced, scan.length, scan.reverse)
        results = carry + ys
    elif name == "cond" and set(eqn.params) == {"branches"}:
        branches = [functools.partial(_unmarked, b, marks[1:]) for b in eqn.params["branches"]]
        results = lax.switch(xs[0], branches, *xs[1:])
    else:
        results = list(bind(eqn, *xs))
    return list(zip(results, reached_by(eqn, marks), strict=True))


def _unmarked(jaxpr: Any, marks: Sequence[bool], *xs: Any) -> list[Any]:
    return [y for y, _ in _guarded(jaxpr, list(zip(xs, marks, strict=True)))]


def _guarded_product(eqn: Any, xs: list[Any], k: int) -> Array:
    """Operand k is the slope, and the other the cotangent."""
    slope, cotangent = xs[k], xs[1 - k]
    if isinstance(slope, float | np.ndarray) and np.all(np.isfinite(slope) & (slope != 0)):
        return bind(eqn, *xs)[0]

    def product(slope: Any, cotangent: Any) -> Array:
        return bind(eqn, *((cotangent, slope) if k else (slope, cotangent)))[0]

    is_sound = jnp.abs(slope) > 0 if eqn.primitive.name == "div" else jnp.isfinite(slope)
    tame = jnp.where(is_sound, slope, 1)
    if eqn.primitive.name != "dot_general":
        return product(jnp.where(cotangent == 0, tame, slope), cotangent)
    hits = product((~is_sound).astype(tame.dtype), (cotangent != 0).astype(cotangent.dtype))
    return jnp.where(hits > 0, jnp.nan, product(tame, cotangent))
