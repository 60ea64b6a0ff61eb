"""Indexing at positions that are known only when the tape runs, such as a loop's counter.

The array is put into the tape's cells, which have addresses. A write changes them in place where it
can, so a trip of a loop costs what it touches, and not the size of the array.
"""

import math
from typing import Any

import numpy as np

from ._indexing import Access
from ._nodes import NodeAlgebra
from ._values import Cells, Taped

_NOWHERE = -1  # an address at which the kernel writes nothing


def new_cells(e: NodeAlgebra, size: int) -> Cells:
    return Cells(e.reserve(size), e.loop)


def write_whole(e: NodeAlgebra, cells: Cells, x: Taped) -> None:
    e("write", e.constant(0), x.nodes, cells.numbers(x.nodes.shape))
    cells.version += 1


def read_whole(e: NodeAlgebra, cells: Cells, shape: tuple[int, ...], bound: float) -> Taped:
    """The array as it is now. The kernel's compiler drops the reads that nothing uses."""
    nodes = e("read", e.constant(0), cells.numbers(shape))
    return Taped(nodes, bound, stored=(cells, cells.version))


def read_at(e: NodeAlgebra, x: Taped, address: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The elements of x at the flat positions `address + offsets`, the former being nodes."""
    if x.cells is not None:
        return e("read", address, x.cells.first + offsets)
    first, last_node = e.table_of(x.nodes)
    return e("look_up", address, last_node, first + offsets)


def indexed(e: NodeAlgebra, access: Access, x: Taped, other: Taped, table: np.ndarray) -> Taped:
    """`Access.at_known` for a table of indices that are nodes."""
    offsets, starts = access.windows(x.nodes.shape)
    address, inside = e.constant(0), e.constant(1)
    for start in starts:
        given = np.asarray(table[start.at])
        clipped = e("min", e("max", given, e.constant(0)), e.constant(start.last))
        address = e("add", address, e("mul", clipped, e.constant(start.stride)))
        inside = e("mul", inside, e("eq", clipped, given))
    bound = max(x.bound, other.bound)
    if access.update_operand is None:
        found = read_at(e, x, address, offsets)
        return Taped(found if access.clips else e("select", inside, found, other.nodes), bound)

    # An array from outside the loop must be the same on every trip.
    cells = x.cells
    if cells is None or cells.loop is not e.loop:
        write_whole(e, cells := new_cells(e, x.nodes.size), x)
    target = address if access.clips else e("select", inside, address, e.constant(_NOWHERE))
    parts = np.broadcast_arrays(address, target, cells.first + offsets, other.nodes)
    for source, target, numbers, updates in _by_window(access, parts):
        added = e("add", e("read", source, numbers), updates) if access.adds else updates
        e("write", target, added, numbers)
    cells.version += 1
    return read_whole(e, cells, x.nodes.shape, bound)


def _by_window(access: Access, parts: Any) -> Any:
    """The arrays' pieces for one window after another, since windows may overlap."""
    batch = [k for k in range(len(access.shape)) if k not in access.window_axes]
    count = math.prod(access.shape[k] for k in batch)
    size = math.prod(access.shape[k] for k in access.window_axes)
    moved = (x.transpose(*batch, *access.window_axes).reshape(count, size) for x in parts)
    return zip(*moved, strict=True)
