"""Where the XLA executor keeps a matrix's tiles and a vector's, and how it moves them.

A table names tiles: (..., rows, columns) of a matrix, or (..., rows) of a vector. What goes in and
comes out are whole matrices and vectors. A place that is NOWHERE reads zeros, and drops writes.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..batching import reshaped


def read(array: Array, index: Array) -> Array:
    """NOWHERE reads the array's last entry, which is spare."""
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def put(array: Array, index: Array, rows: Array, adds: bool) -> Array:
    at = array.at[index]
    return (at.add if adds else at.set)(rows, mode="drop", wrap_negative_indices=False)


@dataclasses.dataclass(frozen=True)
class TileStore:
    """An array of tiles, each of which a CPU moves as one piece."""

    tile: int

    def zeros(self, count: int, dtype: Any) -> Array:
        return jnp.zeros((count, self.tile, self.tile), dtype)

    def matrices(self, tiles: Array, index: Array) -> Array:
        *batch, rows, columns = index.shape
        found = read(tiles, index).swapaxes(-3, -2)
        return reshaped(found, *batch, rows * self.tile, columns * self.tile)

    def split_matrices(self, tiles: Array, index: Array, rows: int) -> list[Array]:
        """The first so many rows of tiles, and the others."""
        return jnp.split(self.matrices(tiles, index), [rows * self.tile], -2)

    def with_matrices(self, tiles: Array, index: Array, new: Array, adds: bool = True) -> Array:
        *batch, rows, columns = index.shape
        new = reshaped(new, *batch, rows, self.tile, columns, self.tile).swapaxes(-3, -2)
        return put(tiles, index, new, adds)

    def diagonal(self, tiles: Array, index: Array) -> Array:
        """The vector on the diagonals of these tiles."""
        return jnp.diagonal(read(tiles, index), 0, 1, 2)

    def vector_shape(self, count: int) -> tuple[int, ...]:
        return count, self.tile

    def vectors(self, x: Array, index: Array) -> Array:
        return reshaped(read(x, index), *index.shape[:-1], index.shape[-1] * self.tile)

    def with_vectors(self, x: Array, index: Array, new: Array, adds: bool = True) -> Array:
        return put(x, index, reshaped(new, *index.shape, self.tile), adds)


@dataclasses.dataclass(frozen=True)
class FlatStore:
    """One long vector, since a TPU would pad every tile to 4 × 128. A GPU finds each number's
    place inside the kernel that moves it."""

    tile: int

    def zeros(self, count: int, dtype: Any) -> Array:
        return jnp.zeros(count * self.tile**2, dtype)

    def _places(self, flat: Array, index: Array, rank: int) -> tuple[Array, np.ndarray]:
        """Of each number in these tiles, with the longest axis last; and that order of the axes."""
        places = jnp.minimum(index, len(flat) // self.tile**rank)
        for axis in range(-rank, 0):
            within = np.arange(index.shape[axis] * self.tile, dtype=np.int32) % self.tile
            within = np.expand_dims(within, [k for k in range(-index.ndim, 0) if k != axis])
            places = jnp.repeat(places, self.tile, axis) * self.tile + within
        order = np.argsort(places.shape, kind="stable")
        return places.transpose(order), order

    def _read(self, flat: Array, index: Array, rank: int) -> Array:
        places, order = self._places(flat, index, rank)
        return read(flat, places).transpose(np.argsort(order))

    def _put(self, flat: Array, index: Array, rank: int, new: Array, adds: bool) -> Array:
        places, order = self._places(flat, index, rank)
        return put(flat, places, new.transpose(order), adds)

    def matrices(self, tiles: Array, index: Array) -> Array:
        return self._read(tiles, index, 2)

    def split_matrices(self, tiles: Array, index: Array, rows: int) -> list[Array]:
        """Each is read apart, so that it joins the kernel that uses it."""
        return [self.matrices(tiles, part) for part in jnp.split(index, [rows], -2)]

    def with_matrices(self, tiles: Array, index: Array, new: Array, adds: bool = True) -> Array:
        return self._put(tiles, index, 2, new, adds)

    def diagonal(self, tiles: Array, index: Array) -> Array:
        first = jnp.repeat(jnp.minimum(index, len(tiles) // self.tile**2), self.tile)
        within = np.arange(len(first), dtype=np.int32) % self.tile * (self.tile + 1)
        return read(tiles, first * self.tile**2 + within)

    def vector_shape(self, count: int) -> tuple[int, ...]:
        return (count * self.tile,)

    def vectors(self, x: Array, index: Array) -> Array:
        return self._read(x, index, 1)

    def with_vectors(self, x: Array, index: Array, new: Array, adds: bool = True) -> Array:
        return self._put(x, index, 1, new, adds)


Store = TileStore | FlatStore
