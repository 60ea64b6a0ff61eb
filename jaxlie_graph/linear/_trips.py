"""Work on a batch of matrices, in the form that a TPU compiles soonest.

Its compiler unrolls a product in full precision, or a change of layout, over the whole batch, which
takes up to ten seconds each. A loop over a few matrices at a time takes one, and no launches.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ..batching import reshaped

_REGISTER = 8, 128
_REGISTERS_A_TRIP = 64


def in_trips(function: Callable[..., Array], *batches: Array) -> Array:
    """A function of arrays (n, rows, columns) that treats each of the n apart."""
    n, shapes = len(batches[0]), (zip(x.shape[1:], _REGISTER, strict=True) for x in batches)
    registers = max(math.prod(-(-size // side) for size, side in shape) for shape in shapes)
    trips = -(-n // max(_REGISTERS_A_TRIP // max(registers, 1), 1))
    if trips == 1 or not all(x.size for x in batches):
        return function(*batches)

    def by_trip(x: Array) -> Array:
        return reshaped(jnp.pad(x, [(0, -n % trips), (0, 0), (0, 0)]), trips, -1, *x.shape[1:])

    found = lax.map(lambda xs: function(*xs), list(map(by_trip, batches)))
    return reshaped(found, -1, *found.shape[2:])[:n]


def in_trips_on_tpu(function: Callable[..., Array], *batches: Array) -> Array:
    on_tpu = functools.partial(in_trips, function)
    return lax.platform_dependent(*batches, tpu=on_tpu, default=function)
