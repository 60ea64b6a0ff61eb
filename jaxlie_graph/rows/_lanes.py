"""A program over many rows on XLA, with the rows on the last axes.

`vmap` puts the rows first, so the innermost loop runs over a row's few components or directions,
which fill no vector. With the rows last, every operation is one long loop over neighbours.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive, primitives

from ..arrays import short_sum
from ._jaxprs import Scan, bind, body_of, interpret, opened, primitives_in, reached_in_body, scan_of
from ._long_arrays import fills_vectors_alone
from ._rules import RULES
from ._scalarize import IDENTITIES

# The same equation serves with more axes at the end, if all its operands have them.
_ELEMENTWISE = frozenset(
    "abs add add_any and atan2 convert_element_type cos div eq exp ge gt integer_pow is_finite le "  # noqa: SIM905
    "log lt max min mul ne neg not or rsqrt select_n sin sqrt square sub".split()
)
_ON_EARLY_AXES = frozenset(["concatenate", "split", "squeeze", "stack", "unstack"])
# The operands whose elements are moved. The others are indices, or what is filled in.
_MOVED_OPERANDS = {
    **dict.fromkeys(["dynamic_slice", "gather", "pad", "reshape", "slice", "transpose"], (0,)),
    "dynamic_update_slice": (0, 1),
    **dict.fromkeys(["scatter", "scatter-add"], (0, 2)),
}
# The parameter that lists something for each axis, and what it lists for one of the rows' axes.
_PER_AXIS: dict[str, dict[str, Callable[[int, int], Any]]] = {
    "dynamic_slice": {"slice_sizes": lambda axis, size: size},
    "gather": {"slice_sizes": lambda axis, size: size},
    "pad": {"padding_config": lambda axis, size: (0, 0, 0)},
    "transpose": {"permutation": lambda axis, size: axis},
}
_JAX_OWN = frozenset(
    x.name
    for module in (primitives, lax, lax.linalg)
    for x in vars(module).values()
    if isinstance(x, Primitive)
).union(
    RULES,
    IDENTITIES,
    ["jit", "map_rows", "platform_index", "random_wrap", "random_unwrap"],
)

# On a TPU, from the first number of rows on, a loop takes at most the second on each trip.
_MANY_ROWS, _ROWS_A_TRIP, _TPU_LANES = 1024, 4096, 128


def suits_rows_last(jaxpr: Any) -> bool:
    """Another library's primitive may rely on `vmap` to know which of its values are batched."""
    return primitives_in(jaxpr) <= _JAX_OWN and not fills_vectors_alone(jaxpr)


def with_rows_last(jaxpr: Any, arguments: Sequence[Array], rank: int, platform: str) -> list[Array]:
    """A closed jaxpr of one row, mapped over the `rank` leading axes, which broadcast."""
    lanes = np.broadcast_shapes(*(x.shape[:rank] for x in arguments))
    first, last = range(rank), range(-rank, 0)

    def moved_in(x: Array) -> Array:
        if x.shape[:rank] == (1,) * rank:
            return x.reshape(x.shape[rank:])
        return jnp.moveaxis(x, first, last)

    def run(moved: Sequence[Array], lanes: tuple[int, ...]) -> list[Array]:
        results = zip(_evaluate(jaxpr, moved, platform == "cpu"), jaxpr.out_avals, strict=True)
        return [_spread(x, aval, aval.shape, lanes) for x, aval in results]

    moved = list(map(moved_in, arguments))
    if platform == "tpu" and rank == 1 and lanes[0] >= _MANY_ROWS:
        results = _in_blocks(run, moved, [len(x) > 1 for x in arguments], lanes[0])
    else:
        results = run(moved, lanes)
    return [jnp.moveaxis(x, last, first) for x in results]


def _in_blocks(
    run: Callable[..., list[Array]], xs: list[Array], is_own: list[bool], count: int
) -> list[Array]:
    """Rows fill a TPU's registers only on two axes, and its compiler unrolls over all of them."""
    trips = -(-count // _ROWS_A_TRIP)
    lanes = -(-count // (trips * _TPU_LANES)), _TPU_LANES
    padded = trips * math.prod(lanes)

    def by_trip(x: Array) -> Array:
        x = jnp.concatenate([x, jnp.repeat(x[..., -1:], padded - count, -1)], -1)
        return jnp.moveaxis(x.reshape(*x.shape[:-1], trips, *lanes), x.ndim - 1, 0)

    def joined(x: Array) -> Array:
        axis = x.ndim - 1 - len(lanes)
        return jnp.moveaxis(x, 0, axis).reshape(*x.shape[1 : axis + 1], padded)[..., :count]

    own = {k: by_trip(x) for k, x in enumerate(xs) if is_own[k]}
    found = lax.map(lambda block: run([block.get(k, x) for k, x in enumerate(xs)], lanes), own)
    return list(map(joined, found))


def _lanes_of(x: Any, aval: Any) -> tuple[int, ...]:
    """The sizes of its row axes: none if all rows share it, and 1 along an axis that does."""
    return np.shape(x)[aval.ndim :]


def _spread(x: Any, aval: Any, shape: tuple[int, ...], lanes: tuple[int, ...]) -> Array:
    """With this shape for each of these rows."""
    if np.shape(x) == (*shape, *lanes):
        return x
    row_axes = range(len(shape), len(shape) + len(_lanes_of(x, aval)))
    return lax.broadcast_in_dim(x, (*shape, *lanes), (*range(aval.ndim), *row_axes))


def _evaluate(closed: Any, arguments: Sequence[Any], on_cpu: bool) -> list[Any]:
    return interpret(closed, arguments, functools.partial(_equation, on_cpu), lambda x, _: x)


def _equation(on_cpu: bool, eqn: Any, xs: list[Any]) -> Sequence[Any]:
    if (body := body_of(eqn)) is not None:
        return _evaluate(body, xs, on_cpu)
    name, avals = eqn.primitive.name, [var.aval for var in eqn.invars]
    each = list(map(_lanes_of, xs, avals))
    if name == "optimization_barrier":  # which off a CPU only costs a launch
        return bind(eqn, *xs) if on_cpu else xs
    if not any(each):
        return bind(eqn, *xs)
    lanes = tuple(map(max, zip(*filter(None, each), strict=True)))
    if name in _ELEMENTWISE:
        shape = eqn.outvars[0].aval.shape
        takes_scalars = name not in ("add_any", "select_n")
        operands = (
            x if takes_scalars and not np.ndim(x) else _spread(x, aval, shape, lanes)
            for x, aval in zip(xs, avals, strict=True)
        )
        return bind(eqn, *operands)
    if name == "reduce_sum":  # which XLA would not fuse, and on a CPU runs slowly
        return [functools.reduce(short_sum, sorted(eqn.params["axes"], reverse=True), xs[0])]
    if name in _ON_EARLY_AXES:
        return bind(eqn, *(_spread(x, a, a.shape, lanes) for x, a in zip(xs, avals, strict=True)))
    if name == "broadcast_in_dim":
        shape, axes = eqn.params["shape"], eqn.params["broadcast_dimensions"]
        row_axes = range(len(shape), len(shape) + len(lanes))
        return [lax.broadcast_in_dim(xs[0], (*shape, *lanes), (*axes, *row_axes))]
    if (scan := scan_of(eqn)) is not None:
        return _scan(scan, eqn, xs, lanes, on_cpu)
    if (moved := _move(eqn, xs, each, lanes)) is not None:
        return [moved]
    return _by_vmap(eqn, xs, each, lanes)


def _scan(
    scan: Scan, eqn: Any, operands: list[Any], lanes: tuple[int, ...], on_cpu: bool
) -> list[Any]:
    """A carry has the rows' axes from the start if it would gain them on any trip."""
    flags = [bool(_lanes_of(x, var.aval)) for x, var in zip(operands, eqn.invars, strict=True)]
    varies = scan.operands(reached_in_body(scan, flags))[1]
    avals = [var.aval for var in scan.operands(opened(scan.body).invars)[1]]
    fixed, carry, xs = scan.operands(operands)

    def spread(carry: list[Any]) -> list[Any]:
        parts = zip(carry, avals, varies, strict=True)
        return [_spread(x, aval, aval.shape, lanes) if own else x for x, aval, own in parts]

    def trip(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
        carry, ys = scan.results(_evaluate(scan.body, fixed + carry + slices, on_cpu))
        return spread(carry), ys

    unroll = eqn.params["unroll"]
    carry, ys = lax.scan(trip, spread(carry), xs, scan.length, scan.reverse, unroll)
    return carry + ys


def _move(eqn: Any, xs: list[Any], each: list[tuple[int, ...]], lanes: tuple[int, ...]) -> Any:
    """Move whole vectors of rows, if the same elements move in every row. Otherwise None."""
    name, aval, params = eqn.primitive.name, eqn.invars[0].aval, dict(eqn.params)
    moved = _MOVED_OPERANDS.get(name, ())
    if not moved or any(own for k, own in enumerate(each) if k not in moved):
        return None
    xs = [
        _spread(x, var.aval, var.aval.shape, lanes) if k in moved else x
        for k, (x, var) in enumerate(zip(xs, eqn.invars, strict=True))
    ]
    for key, entry in _PER_AXIS.get(name, {}).items():
        params[key] = (*params[key], *itertools.starmap(entry, enumerate(lanes, aval.ndim)))
    if name == "reshape" and params["dimensions"] is None:
        return lax.reshape(xs[0], (*params["new_sizes"], *lanes))
    if name == "reshape":
        return None
    if name == "slice":
        steps = params["strides"] and (*params["strides"], *[1] * len(lanes))
        first, end = (
            (*params["start_indices"], *[0] * len(lanes)),
            (*params["limit_indices"], *lanes),
        )
        return lax.slice(xs[0], first, end, steps)
    if name.startswith("dynamic") and aval.ndim:
        xs += [np.zeros((), eqn.invars[-1].aval.dtype)] * len(lanes)
    elif name.startswith("dynamic"):
        return None
    if "dimension_numbers" in params:
        numbers = params["dimension_numbers"]
        key, windows = (
            ("offset_dims", eqn.outvars[0])
            if name == "gather"
            else ("update_window_dims", eqn.invars[2])
        )
        more = range(windows.aval.ndim, windows.aval.ndim + len(lanes))
        params["dimension_numbers"] = numbers._replace(**{key: (*getattr(numbers, key), *more)})
    return bind(eqn.replace(params=params), *xs)[0]


def _by_vmap(
    eqn: Any, xs: Sequence[Any], each: list[tuple[int, ...]], lanes: tuple[int, ...]
) -> Sequence[Array]:
    """Any equation at all. XLA cancels most of the transposes that this makes."""
    if not lanes:
        return bind(eqn, *xs)
    axes = [-1 if own[-1:] == lanes[-1:] else None for own in each]
    xs = [
        x[..., 0] if own and axis is None else x
        for x, own, axis in zip(xs, each, axes, strict=True)
    ]
    inner = functools.partial(_by_vmap, eqn, each=[own[:-1] for own in each], lanes=lanes[:-1])
    return jax.vmap(inner, (axes,), -1)(xs)
