"""Where the XLA executor keeps a matrix's tiles and a vector's, and how it moves them.

A table names tiles: (..., rows, columns) of a matrix, or (..., rows) of a vector. What goes in and
comes out are whole matrices and vectors. A place that is NOWHERE reads zeros, and drops writes.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..batching import reshaped
from ._trips import in_trips_on_tpu

# An index past the end of any array. Scatters drop it, and gathers clamp it to a spare zero tile.
NOWHERE = np.int32(2**30)
_NARROW = 32  # A TPU holds a batch of matrices this narrow with the batch on its last axis.


def read(array: Array, index: Any) -> Array:
    """NOWHERE reads the array's last entry, which is spare."""
    return jnp.asarray(array).at[index].get(mode="clip", wrap_negative_indices=False)


def put(array: Array, index: Any, rows: Array, adds: bool, is_sorted: bool = False) -> Array:
    write = array.at[index].add if adds else array.at[index].set
    return write(rows, mode="drop", wrap_negative_indices=False, indices_are_sorted=is_sorted)


class Moves(NamedTuple):
    """A segment sum whose targets are sorted. A TPU takes ten seconds to compile its own sort."""

    sources: Any
    targets: Any

    @classmethod
    def of(cls, targets: np.ndarray) -> Self:
        """From the target of each source in turn, which may be NOWHERE."""
        order = np.argsort(targets, kind="stable")[: np.sum(targets < NOWHERE)]
        return cls(order.astype(np.int32), targets[order].astype(np.int32))

    def added(self, flat: Array, at: np.ndarray, new: Array, taken_at: np.ndarray) -> Array:
        """flat[at[k] + targets] += new[taken_at[k] + sources], where the k-th runs follow on."""
        targets, sources = (
            jnp.add(first.astype(np.int32)[:, None], index[None]).ravel()
            for first, index in ((at, self.targets), (taken_at, self.sources))
        )
        known: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        return flat.at[targets].add(new.at[sources].get(**known), indices_are_sorted=True, **known)


def ascending(index: np.ndarray) -> np.ndarray:
    """For each of several tables, its flat places in the order of their tiles, but for NOWHERE."""
    flat = index.reshape(len(index), -1)
    count = np.sum(flat < NOWHERE, axis=1).max(initial=0)
    return np.argsort(flat, axis=1, kind="stable")[:, :count].astype(np.int32)


@dataclasses.dataclass(frozen=True)
class Store:
    """Each tile is one row of an array. As a small matrix, a TPU would pad it to 4 × 128."""

    tile: int
    for_device: bool

    def zeros(self, count: int, dtype: Any) -> Array:
        return jnp.zeros((count, self.tile**2), dtype)

    def _is_wide(self, index: Array) -> bool:
        return self.for_device and index.shape[-1] * self.tile > _NARROW

    def _swapped(self, strips: Array) -> Array:
        """(n, a, b × tile) as (n, b, a × tile): from a row of tiles to its numbers, or back."""
        n, a, b = len(strips), strips.shape[1], strips.shape[2] // self.tile
        return reshaped(reshaped(strips, n, a, b, self.tile).swapaxes(1, 2), n, b, a * self.tile)

    def matrices(self, tiles: Array, index: Array) -> Array:
        (n, rows, columns), t = index.shape, self.tile
        if self._is_wide(index):
            found = in_trips_on_tpu(self._swapped, read(tiles, reshaped(index, n * rows, columns)))
        else:
            found = reshaped(read(tiles, index), n, rows, columns, t, t).swapaxes(2, 3)
        return reshaped(found, n, rows * t, columns * t)

    def with_matrices(
        self, tiles: Array, index: Array, new: Array, order: Any = None, adds: bool = True
    ) -> Array:
        """With an `ascending` order, the scatter is sorted, and spared what it would drop."""
        (n, rows, columns), t, taken = index.shape, self.tile, order
        if self._is_wide(index):
            new = in_trips_on_tpu(self._swapped, reshaped(new, n * rows, t, columns * t))
        elif order is None:
            new = reshaped(new, n, rows, t, columns, t).swapaxes(2, 3)
        else:
            new = reshaped(new, n, rows, t, columns, t).transpose(1, 3, 0, 2, 4)
            taken = order % (rows * columns) * n + order // (rows * columns)
        new = reshaped(new, index.size, t * t)
        if order is None:
            return put(tiles, index.ravel(), new, adds)
        return put(tiles, read(index.ravel(), order), read(new, taken), adds, is_sorted=True)

    def diagonal(self, tiles: Array, index: Array) -> Array:
        """The vector on the diagonals of these tiles."""
        return read(tiles, index)[:, :: self.tile + 1]

    def vectors(self, x: Array, index: Array) -> Array:
        return reshaped(read(x, index), *index.shape[:-1], index.shape[-1] * self.tile)

    def with_vectors(self, x: Array, index: Array, new: Array, adds: bool = True) -> Array:
        return put(x, index, reshaped(new, *index.shape, self.tile), adds)
