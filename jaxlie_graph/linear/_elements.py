"""The symmetric matrices of a term's rows, with what lies among its shared columns held once."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import STATIC, matvec, short_sum
from ._gram import Columns, as_index


class Sides(NamedTuple):
    """A term's columns: those of blocks that differ from row to row, and those that all share."""

    own: tuple[int, ...]
    shared: tuple[int, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bordered:
    """In a sum over rows the corner is their total, and in an inverse it is that of each."""

    strip: Array  # (rows, own columns, all columns)
    corner: Array  # (shared columns, shared columns)
    sides: Sides = dataclasses.field(metadata=STATIC)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of the dense form."""
        return len(self.strip), self.strip.shape[2], self.strip.shape[2]


# For each row, a symmetric matrix (rows, columns, columns).
Elements = Array | Bordered


def bordered(own: Array, between: Array, corner: Array, sides: Sides) -> Bordered:
    """From (rows, own, own), (rows, shared, own) and (shared, shared)."""
    return Bordered(_in_order(own, between.mT, sides), corner, sides)


def _in_order(own: Array, shared: Array, sides: Sides) -> Array:
    order = np.argsort(sides.own + sides.shared)
    joined = jnp.concatenate([own, shared], -1)
    return joined if (np.diff(order) > 0).all() else joined[..., order]


def _among(columns: Columns, side: tuple[int, ...], count: int) -> Any:
    """The places of some columns in a side; None if they are of the other."""
    chosen = np.arange(count)[as_index(columns)]
    if not np.isin(chosen, side).all():
        return None
    return as_index(tuple(np.searchsorted(side, chosen).tolist()))


def part(s: Elements, left: Columns, right: Columns) -> Array:
    """(rows, left, right). Of `Bordered` ones, one of the two must be own columns."""
    if not isinstance(s, Bordered):
        return s[:, as_index(left)][:, :, as_index(right)]
    if (own := _among(left, s.sides.own, s.shape[2])) is None:
        return part(s, right, left).mT
    return s.strip[:, own][:, :, as_index(right)]


def corner_of(s: Elements, columns: Columns) -> Array | None:
    """Among these columns, if it is held once."""
    shared = _among(columns, s.sides.shared, s.shape[2]) if isinstance(s, Bordered) else None
    return None if shared is None else s.corner[shared][:, shared]  # type: ignore[union-attr]


def product(s: Elements, x: Array) -> Array:
    """Each row's matrix times its vector. The first row gets what the corner gives."""
    if not isinstance(s, Bordered):
        return matvec(s, x)
    own, shared = map(as_index, s.sides)
    across = jnp.sum(s.strip[:, :, shared] * x[:, own, None], 1)
    return _in_order(matvec(s.strip, x), across.at[0].add(matvec(s.corner, x[0, shared])), s.sides)


def absolute_sums(s: Elements) -> Array:
    """(rows, columns): along each row of each matrix, in absolute values."""
    if not isinstance(s, Bordered):
        return short_sum(jnp.abs(s), -2)  # down the columns, which is the same, and reads in order
    ones = jnp.ones(s.shape[:2], jax.tree.leaves(s)[0].dtype)
    return product(jax.tree.map(jnp.abs, s), ones)


def diagonals(s: Elements) -> Array:
    """(rows, columns). The first row gets the corner's."""
    if not isinstance(s, Bordered):
        return jnp.diagonal(s, 0, 1, 2)
    shared = jnp.pad(jnp.diagonal(s.corner)[None], [(0, len(s.strip) - 1), (0, 0)])
    return _in_order(jnp.diagonal(part(s, s.sides.own, s.sides.own), 0, 1, 2), shared, s.sides)


def only_among(s: Elements, kept: Array) -> Elements:
    """With zeros but among the columns that the booleans (rows, columns) mark."""
    if not isinstance(s, Bordered):
        return jnp.where(kept[:, None] & kept[:, :, None], s, 0.0)
    own, shared = kept[:, as_index(s.sides.own)], kept[0, as_index(s.sides.shared)]
    strip = jnp.where(own[:, :, None] & kept[:, None], s.strip, 0.0)
    return Bordered(strip, jnp.where(shared[None] & shared[:, None], s.corner, 0.0), s.sides)


def symmetrized(s: Elements) -> Elements:
    if not isinstance(s, Bordered):
        return 0.5 * (s + s.mT)
    own, shared = s.sides
    inner = part(s, own, own)
    return bordered(
        0.5 * (inner + inner.mT), part(s, shared, own), 0.5 * (s.corner + s.corner.T), s.sides
    )


def weighed(s: Elements, power: float) -> Elements:
    """Times 2^power wherever one number stands for two, on both sides of the diagonal."""
    if not isinstance(s, Bordered):
        return s
    weights = np.where(np.isin(np.arange(s.shape[2]), s.sides.shared), 2.0**power, 1.0)
    return Bordered(s.strip * weights.astype(s.strip.dtype)[None, None], s.corner, s.sides)
