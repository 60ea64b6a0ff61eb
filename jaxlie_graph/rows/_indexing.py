"""Gathers, scatters and dynamic slices, as the flat positions that they read or write."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode as Mode

from ._nodes import Algebra
from ._rules import parameters

OUTSIDE = -1  # the position of what is dropped or filled in


class Start(NamedTuple):
    """Where the windows start along one axis of the operand."""

    at: tuple[Any, ...]  # picks each window's entry from the table of indices
    stride: int
    last: int  # the largest start at which a window fits


@dataclasses.dataclass(frozen=True)
class Access:
    """Windows into the first operand, which make up an array of `shape`."""

    shape: tuple[int, ...]
    window_axes: tuple[int, ...]  # of `shape`; the others run over the indices
    collapsed: tuple[int, ...]  # the operand's axes along which a window is one element
    indexed: tuple[int, ...]  # the operand's axis for each entry of an index
    paired: dict[int, int]  # the operand's batch axes, with those of the indices
    clips: bool
    index_operands: slice
    update_operand: int | None = None  # None for a read
    adds: bool = False
    fill: Any = None

    def windows(self, operand: tuple[int, ...]) -> tuple[np.ndarray, list[Start]]:
        """Each element's place in the flattened operand if all indices are zero, and the rest."""
        grid = np.indices(self.shape, np.int32, sparse=True)
        batch = [grid[k] for k in range(len(self.shape)) if k not in self.window_axes]
        spanned = [k for k in range(len(operand)) if k not in (*self.collapsed, *self.paired)]
        window = dict(zip(spanned, self.window_axes, strict=True))
        offsets, starts = np.zeros(self.shape, np.int32), []
        for axis, size in enumerate(operand):
            stride = math.prod(operand[axis + 1 :])
            if axis in self.paired or axis in window:
                offsets += stride * (
                    grid[window[axis]] if axis in window else batch[self.paired[axis]]
                )
            if axis in self.indexed:
                last = size - (self.shape[window[axis]] if axis in window else 1)
                starts.append(Start((*batch, self.indexed.index(axis)), stride, last))
        return offsets, starts

    def table(self, xp: ModuleType, indices: Sequence[Any]) -> Any:
        """The index operands as one array, whose last axis runs over the entries of an index."""
        if self.index_operands.stop is not None:
            return indices[0]
        return xp.stack(indices) if indices else np.zeros(0, int)

    def positions(self, xp: ModuleType, operand: tuple[int, ...], *indices: Any) -> Any:
        """For each element of `shape`, its place in the flattened operand."""
        table = self.table(xp, indices)
        table = table.astype(np.int32) if table.dtype.itemsize < 4 else table
        (flat, starts), inside = self.windows(operand), np.ones(self.shape, bool)
        for start in starts:
            given = table[start.at]
            clipped = xp.clip(given, 0, start.last)
            flat, inside = (
                flat + start.stride * clipped.astype(np.int32),
                inside & (clipped == given),
            )
        return flat if self.clips else xp.where(inside, flat, OUTSIDE)

    def at_known(self, e: Algebra, positions: Any, x: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The result, where `other` is the updates of a write, or what a read fills in."""
        if self.update_operand is None:
            return np.append(x, other)[positions]
        result, positions, updates = x.flatten(), np.ravel(positions), other.ravel()
        order = np.flatnonzero(positions != OUTSIDE)
        order = order[np.argsort(positions[order], kind="stable")]
        at, new = positions[order], updates[order]
        # Neighbours with one position are added in pairs, or the later wins, until none are left.
        while (repeats := at[1:] == at[:-1]).any():
            first = np.flatnonzero(
                repeats & ((np.arange(len(at)) - at.searchsorted(at)) % 2 == 0)[:-1]
            )
            new[first] = e("add", new[first], new[first + 1]) if self.adds else new[first + 1]
            at, new = np.delete(at, first + 1), np.delete(new, first + 1)
        result[at] = e("add", result[at], new) if self.adds else new
        return result.reshape(x.shape)

    def at_unknown(self, e: Algebra, positions: Any, x: np.ndarray, other: np.ndarray) -> Any:
        """The same where the positions are nodes too."""
        places = e.constant(np.arange(x.size))
        if self.update_operand is None:
            for place, element in zip(places, x.flat, strict=True):
                other = e("select", e("eq", positions, place), element, other)
            return other
        for position, update in zip(positions.flat, other.flat, strict=True):
            here = e("eq", position, places.reshape(x.shape))
            x = e("select", here, e("add", x, update) if self.adds else update, x)
        return x


def _gather(
    eqn: Any, *, dimension_numbers: Any, slice_sizes: Any, mode: Mode, fill_value: Any
) -> Access | None:
    n = dimension_numbers
    if mode not in (Mode.CLIP, Mode.PROMISE_IN_BOUNDS, Mode.FILL_OR_DROP):
        return None
    return Access(
        eqn.outvars[0].aval.shape,
        n.offset_dims,
        n.collapsed_slice_dims,
        n.start_index_map,
        dict(zip(n.operand_batching_dims, n.start_indices_batching_dims, strict=True)),
        clips=mode != Mode.FILL_OR_DROP,
        index_operands=slice(1, 2),
        fill=fill_value,
    )


def _scatter(
    eqn: Any, *, dimension_numbers: Any, mode: Mode, update_jaxpr: Any, update_consts: Any
) -> Access | None:
    n, adds = dimension_numbers, eqn.primitive.name == "scatter-add"
    applies_a_function = update_jaxpr is not None and not adds  # as `.at[].apply` does
    if applies_a_function or mode not in (Mode.CLIP, Mode.PROMISE_IN_BOUNDS, Mode.FILL_OR_DROP):
        return None
    return Access(
        eqn.invars[2].aval.shape,
        n.update_window_dims,
        n.inserted_window_dims,
        n.scatter_dims_to_operand_dims,
        dict(zip(n.operand_batching_dims, n.scatter_indices_batching_dims, strict=True)),
        clips=mode == Mode.CLIP,
        index_operands=slice(1, 2),
        update_operand=2,
        adds=adds,
    )


def _dynamic_slice(eqn: Any, *, slice_sizes: Any) -> Access:
    axes = tuple(range(len(slice_sizes)))
    return Access(tuple(slice_sizes), axes, (), axes, {}, True, slice(1, None))


def _dynamic_update_slice(eqn: Any) -> Access:
    shape = eqn.invars[1].aval.shape
    axes = tuple(range(len(shape)))
    return Access(shape, axes, (), axes, {}, True, slice(2, None), update_operand=1)


ACCESSES: dict[str, Callable[..., Access | None]] = {
    "gather": _gather,
    "scatter": _scatter,
    "scatter-add": _scatter,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
}


def access_of(eqn: Any) -> Access | None:
    """None where a parameter is not understood."""
    describe = ACCESSES[eqn.primitive.name]
    found = parameters(describe, eqn)
    return None if found is None or not eqn.invars[0].aval.size else describe(eqn, **found)
