"""The list of what a tape admits: each primitive, with its dtypes and its parameters.

A rule takes an algebra `e`, the operands, and by keyword the parameters that it understands. An
equation with any other parameter has no rule, since a newer JAX may mean anything by it.
"""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ._nodes import Algebra

Array = np.ndarray

# Parameters that never change a value, and those that change none while they are None.
_HINTS = {"sharding", "out_sharding", "weak_type", "unique_indices", "indices_are_sorted", "unroll"}
_UNSET = {"accuracy", "out_dtype"}
_LONGEST_CHAIN, _BRANCHES = 32, 8  # of a reduction


class Rule(NamedTuple):
    function: Callable[..., Any]
    kinds: str | None = "f"
    """The kinds of dtype that its operands may have; None if it only moves them."""
    growth: Callable[..., float] | None = None
    """Bounds an integer result, from the first operand's size and a bound on each operand."""


def parameters(function: Callable[..., Any], eqn: Any) -> dict[str, Any] | None:
    """The equation's parameters that the function takes; None if one that it does not matters."""
    taken, found = _keywords(function), {}
    for name, value in eqn.params.items():
        if name in taken:
            found[name] = value
        elif name not in _HINTS and not (name in _UNSET and value is None):
            return None
    precisions = jax.tree.leaves(found["precision"]) if found.get("precision") else ()
    is_plain = all(isinstance(p, jax.lax.Precision) for p in precisions)  # others round the inputs
    return found if is_plain and len(found) == len(taken) else None


@functools.cache
def _keywords(function: Callable[..., Any]) -> frozenset[str]:
    listed = inspect.signature(function).parameters.values()
    return frozenset(p.name for p in listed if p.kind is p.KEYWORD_ONLY)


def _broadcast(_: Algebra, x: Array, *, shape: Any, broadcast_dimensions: Any) -> Array:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    if sorted(sizes) != list(sizes):
        x = x.transpose(np.argsort(broadcast_dimensions))
    result = np.empty(shape, x.dtype)
    result[...] = x.reshape([sizes.get(k, 1) for k in range(len(shape))])
    return result


def _pad(_: Algebra, x: Array, fill: Array, *, padding_config: Any) -> Array:
    """A negative width cuts."""
    shape, spread, cut = [], [], []
    for n, (low, high, gap) in zip(x.shape, padding_config, strict=True):
        span, before = max(n + (n - 1) * gap, 0), max(low, 0)
        shape.append(before + span + max(high, 0))
        spread.append(slice(before, before + span, gap + 1))
        cut.append(slice(before - low, before + span + high))
    padded = np.full(shape, fill, x.dtype)
    padded[tuple(spread)] = x
    return padded[tuple(cut)]


def _slice(_: Algebra, x: Array, *, start_indices: Any, limit_indices: Any, strides: Any) -> Array:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _reshape(_: Algebra, x: Array, *, new_sizes: Any, dimensions: Any) -> Array:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _partial_results(e: Algebra, op: str, parts: Any) -> list[Array]:
    results = [np.asarray(parts[0])]
    for part in parts[1:]:
        results.append(e(op, results[-1], np.asarray(part)))
    return results


def _reduce(e: Algebra, op: str, x: Array, axes: Any, empty: float | None) -> Array:
    kept = [k for k in range(x.ndim) if k not in axes]
    count = math.prod(x.shape[k] for k in axes)
    parts = x.transpose((*axes, *kept)).reshape((count, *(x.shape[k] for k in kept)))
    if not count:
        return e.constant(np.full(parts.shape[1:], empty))
    # A long reduction goes as a tree: that rounds less, and takes few calls to record.
    while len(parts) > _LONGEST_CHAIN:
        whole = len(parts) - len(parts) % _BRANCHES
        chains = (
            parts[:whole].reshape(whole // _BRANCHES, _BRANCHES, *parts.shape[1:]).swapaxes(0, 1)
        )
        parts = np.concatenate([_partial_results(e, op, chains)[-1], parts[whole:]])
    result = _partial_results(e, op, parts)[-1]
    # XLA starts a sum from +0, so that a sum of several -0 is +0.
    return e("add", result, e.constant(0)) if op == "add" and count > 1 else result


def _reduction(op: str, empty: float | None = None) -> Callable[..., Array]:
    return lambda e, x, *, axes: _reduce(e, op, x, axes, empty)


def _cumsum(e: Algebra, x: Array, *, axis: int, reverse: bool) -> Array:
    order = slice(None, None, -1 if reverse else 1)
    if not x.size:
        return x
    sums = np.stack(_partial_results(e, "add", np.moveaxis(x, axis, 0)[order])[order], axis)
    return e("add", sums, e.constant(0)) if x.shape[axis] > 1 else sums


def _dot(
    e: Algebra,
    a: Array,
    b: Array,
    *,
    dimension_numbers: Any,
    precision: Any,
    preferred_element_type: Any,
) -> Array:
    summed, batch = dimension_numbers

    def arrange(x: Array, side: int) -> tuple[Array, int]:
        rest = [k for k in range(x.ndim) if k not in (*summed[side], *batch[side])]
        return x.transpose((*summed[side], *batch[side], *rest)), len(rest)

    (a, rest_a), (b, rest_b) = arrange(a, 0), arrange(b, 1)
    shared = a.ndim - rest_a
    a = a.reshape((*a.shape, *[1] * rest_b))
    b = b.reshape((*b.shape[:shared], *[1] * rest_a, *b.shape[shared:]))
    return _reduce(e, "add", e("mul", a, b), range(len(summed[0])), 0)


def _integer_pow(e: Algebra, a: Array, *, y: int) -> Array:
    if y < 0:
        return e("div", e.constant(1), _integer_pow(e, a, y=-y))
    if y < 2:
        return a if y else e.constant(np.ones(a.shape))
    half = _integer_pow(e, a, y=y // 2)
    square = e("mul", half, half)
    return e("mul", square, a) if y % 2 else square


def _round(e: Algebra, a: Array, *, rounding_method: Any) -> Array:
    if rounding_method == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
        return e("rint", a)
    size = e("abs", a)
    whole = e("floor", size)
    return e("copysign", e("add", whole, e("le", e.constant(0.5), e("sub", size, whole))), a)


def _sign(e: Algebra, a: Array) -> Array:
    zero, one = e.constant(0), e.constant(1)
    return e("select", e("lt", a, zero), e("neg", one), e("select", e("lt", zero, a), one, a))


def _polynomial(e: Algebra, x: Array, *coefficients: Array) -> Array:
    result = np.broadcast_arrays(coefficients[-1], x)[0]
    for coefficient in coefficients[-2::-1]:
        result = e("add", e("mul", result, x), coefficient)
    return result


def _logistic(e: Algebra, a: Array) -> Array:
    return e("div", e.constant(1), e("add", e.constant(1), e("exp", e("neg", a))))


def _one_minus_square(e: Algebra, a: Array) -> Array:
    return e("mul", e("add", e.constant(1), a), e("sub", e.constant(1), a))


def _not(e: Algebra, a: Array) -> Array:
    return e("eq", a, e.constant(0))


def _op(name: str) -> Callable[..., Array]:
    return lambda e, *operands: e(name, *operands)


def _largest(_size: int, *bounds: float) -> float:
    return max(bounds)


def _sum(_size: int, *bounds: float) -> float:
    return sum(bounds)


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda _, *xs, dimension: np.concatenate(xs, dimension),
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda _, x, *, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda _, x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda _, x, *, dimensions: x.squeeze(dimensions),
    "stack": lambda _, *xs, axis: np.stack(xs, axis),
    "tile": lambda _, x, *, reps: np.tile(x, reps),
    "transpose": lambda _, x, *, permutation: x.transpose(permutation),
    "unstack": lambda _, x, *, axis: list(np.moveaxis(x, axis, 0)),
}
_FUNCTIONS = (  # noqa: SIM905
    "sqrt floor sin cos tan asin acos sinh cosh tanh exp expm1 log log2 log1p div atan2 pow rem"
).split()

RULES: dict[str, Rule] = {
    **{name: Rule(function, None) for name, function in _MOVES.items()},
    **{name: Rule(_op(name)) for name in _FUNCTIONS},
    **{name: Rule(_op(name), "fib", _largest) for name in ("max", "min")},
    **{name: Rule(_op(name), "fi", _largest) for name in ("neg", "abs")},
    **{name: Rule(_op(name), "fi", _sum) for name in ("add", "sub")},
    **{name: Rule(_op(name), "fib") for name in ("lt", "le", "eq")},
    "add_any": Rule(_op("add")),
    "mul": Rule(_op("mul"), "fi", lambda _, a, b: a * b),
    "gt": Rule(lambda e, a, b: e("lt", b, a), "fib"),
    "ge": Rule(lambda e, a, b: e("le", b, a), "fib"),
    "ne": Rule(lambda e, a, b: _not(e, e("eq", a, b)), "fib"),
    "is_finite": Rule(lambda e, a: e("lt", e("abs", a), e.constant(math.inf))),
    "and": Rule(_op("mul"), "b"),
    "or": Rule(lambda e, a, b: e("select", a, e.constant(1), b), "b"),
    "xor": Rule(lambda e, a, b: _not(e, e("eq", a, b)), "b"),
    "not": Rule(_not, "b"),
    "atan": Rule(lambda e, a: e("atan2", a, e.constant(1))),
    "ceil": Rule(lambda e, a: e("neg", e("floor", e("neg", a)))),
    "clamp": Rule(lambda e, low, a, high: e("min", e("max", a, low), high), "fi", _largest),
    "integer_pow": Rule(_integer_pow),
    "logistic": Rule(_logistic),
    "one_minus_square": Rule(_one_minus_square),
    "polynomial": Rule(_polynomial),
    "round": Rule(_round),
    "rsqrt": Rule(lambda e, a: e("div", e.constant(1), e("sqrt", a))),
    "sign": Rule(_sign, "fi", _largest),
    "square": Rule(lambda e, a: e("mul", a, a), "fi", lambda _, a: a * a),
    "cumsum": Rule(_cumsum, "fi", lambda size, a: size * a),
    "dot_general": Rule(_dot),
    "reduce_sum": Rule(_reduction("add", 0), "fi", lambda size, a: size * a),
    "reduce_prod": Rule(_reduction("mul", 1)),
    "reduce_max": Rule(_reduction("max", -math.inf)),
    "reduce_min": Rule(_reduction("min", math.inf)),
    "reduce_and": Rule(_reduction("mul", 1), "b"),
    "reduce_or": Rule(_reduction("max", 0), "b"),
}


def select(e: Algebra, which: Array, *cases: Array) -> Array:
    """`lax.select_n`, where an index out of range takes the nearest case."""
    result = cases[0]
    for k, case in enumerate(cases[1:]):
        result = e("select", e("lt", e.constant(k), which), case, result)
    return result
