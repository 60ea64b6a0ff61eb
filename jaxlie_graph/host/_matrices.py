"""Any group as its matrices, and arrays as a group under addition."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..arrays import PyTree, repeat_last
from ..graph import count_rows
from ..groups import LieGroup
from ..reuse import reusable_jit

# JAX sees rows in batches of these two sizes only, so that no count of rows compiles anew.
_FEW_ROWS, _MANY_ROWS = 256, 16384


def take_rows(batch: PyTree, rows: Any) -> PyTree:
    return jax.tree.map(lambda x: np.asarray(x)[rows], batch)


def in_batches(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """A jitted function of one or more rows, with the result in NumPy."""
    count = count_rows(rows)
    size = _FEW_ROWS if count <= _MANY_ROWS else _MANY_ROWS
    pad = functools.partial(repeat_last, size=size)
    pieces = [
        function(jax.tree.map(pad, take_rows(rows, slice(first, first + size))))
        for first in range(0, count, size)
    ]
    return jax.tree.map(lambda *x: np.concatenate(x)[:count], *pieces)


def along_paths(
    parent: np.ndarray, steps: np.ndarray, compose: Callable[[Any, Any], Any]
) -> np.ndarray:
    """For each node of a forest, the composition of the steps from its root's down to its own."""
    paths, parent = steps.copy(), parent.copy()
    rooted = parent == np.arange(len(parent))
    while len(going := np.flatnonzero(~rooted)):  # each pass doubles the length covered
        above = parent[going]
        paths[going] = compose(paths[above], paths[going])
        parent[going], rooted[going] = parent[above], rooted[above]
    return paths


@reusable_jit()
def _as_matrix(elements: LieGroup) -> jax.Array:
    return elements.as_matrix()


@reusable_jit(static=1)
def _from_matrix(group: type[LieGroup], matrices: jax.Array) -> LieGroup:
    return group.from_matrix(matrices)


@reusable_jit(static=1)
def _log(group: type[LieGroup], matrices: jax.Array) -> jax.Array:
    return group.from_matrix(matrices).log()


@functools.cache
def _generators(group: type[LieGroup]) -> tuple[np.ndarray, np.ndarray]:
    """The matrices of the unit tangents, and the map from a flat matrix back to its tangent."""
    basis = np.asarray(group.hat(np.eye(group.tangent_dim)), np.float64)
    return basis, np.linalg.pinv(basis.reshape(len(basis), -1))


@dataclasses.dataclass(frozen=True)
class Matrices:
    """A group, whose states are its matrices."""

    group: type[LieGroup]
    dtype: np.dtype  # of the values

    def identity(self) -> np.ndarray:
        return np.eye(self.group.matrix_dim)

    def encode(self, batch: LieGroup) -> np.ndarray:
        """An SE3 stands for the SE23 with no velocity, whose matrix begins with its own."""
        found = in_batches(_as_matrix, batch).astype(np.float64)
        states, size = np.tile(self.identity(), (len(found), 1, 1)), found.shape[1]
        states[:, :size, :size] = found
        return states

    def decode(self, states: np.ndarray) -> LieGroup:
        return in_batches(functools.partial(_from_matrix, self.group), states.astype(self.dtype))

    def compose(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a @ b

    def inverse(self, states: np.ndarray) -> np.ndarray:
        return np.linalg.inv(states)

    def log(self, states: np.ndarray) -> np.ndarray:
        return in_batches(functools.partial(_log, self.group), states.astype(self.dtype))

    def adjoint(self, states: np.ndarray) -> np.ndarray:
        basis, vee = _generators(self.group)
        moved = states[:, None] @ basis @ self.inverse(states)[:, None]
        return (moved.reshape(len(states), len(basis), -1) @ vee).mT


@dataclasses.dataclass(frozen=True)
class Vectors:
    """Arrays under addition, whose states are flat."""

    shape: tuple[int, ...]  # of one row
    dtype: np.dtype

    def identity(self) -> np.ndarray:
        return np.zeros(self.shape).ravel()

    def encode(self, batch: Any) -> np.ndarray:
        return np.array(batch, np.float64).reshape(len(batch), -1)

    def decode(self, states: np.ndarray) -> np.ndarray:
        return states.reshape(len(states), *self.shape).astype(self.dtype)

    def compose(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a + b

    def inverse(self, states: np.ndarray) -> np.ndarray:
        return -states

    def log(self, states: np.ndarray) -> np.ndarray:
        return states

    def adjoint(self, states: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.eye(states.shape[1]), (*states.shape, states.shape[1]))


Algebra = Matrices | Vectors


def algebra_of(batch: PyTree) -> Algebra | None:
    """Equal for batches of one type. None for products and for a user's own manifolds."""
    if isinstance(batch, LieGroup):
        return Matrices(type(batch), batch.dtype) if len(batch.shape) == 1 else None
    return Vectors(batch.shape[1:], batch.dtype) if hasattr(batch, "ndim") else None
