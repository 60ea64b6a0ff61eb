"""Gathers, scatters and dynamic slices, where the indices move a window along one axis."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from jax import lax

from ._code import INDEX, Builder, Operation, UnsupportedError
from ._views import Shape, View

_Mode = lax.GatherScatterMode


def _move(
    code: Builder, operation: Operation, array: View, windows: View, index: View, skips: bool
) -> None:
    """Between an `array` (outer, length, inner) and its `windows` (outer, indices, span, inner).

    Both have their last two axes in order.
    """
    (outer, length, inner), (_, count, span, _), size = (
        array.shape,
        windows.shape,
        array.dtype.itemsize,
    )
    if not windows.size:
        return
    if index.dtype != INDEX:  # what is out of bounds must stay so
        for limit, value in ((Operation.LARGER, -1), (Operation.SMALLER, length)):
            index = code.each(limit, index.dtype, index, code.constant(value, index.dtype))
        index = code.each(Operation.CONVERT, INDEX, index)
    index = code.reshaped(index, (count,))
    index = index if index.strides[0] else code.dense(index)
    pair = [array.with_axes([0]).broadcast((outer, count), [0]), windows.with_axes([0, 1])]
    target, source = pair[::-1] if operation == Operation.GATHER else pair
    words = span * inner * size, inner * size, length - span, skips
    code.write(operation, target, source, index, words=words)


def _around(shape: Shape, axis: int) -> Shape:
    return math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])


def _in_order(code: Builder, x: View, shape: Shape) -> View:
    """Reshaped, with its last two axes in order."""
    x = code.reshaped(x, shape)
    last = x.with_axes([len(shape) - 2, len(shape) - 1])
    return x if last.strides == x.buffer.whole(last.shape).strides else code.copied(x)


def _taken(code: Builder, x: View, axis: int, span: int, index: View, fill: Any = None) -> View:
    """Of the shape (outer, indices, span, inner). Indices out of bounds give `fill`, or clamp."""
    array = _in_order(code, x, _around(x.shape, axis))

    def make(new: Callable[..., View]) -> View:
        windows = new(x.dtype, (array.shape[0], index.size, span, array.shape[2]))
        if fill is not None:
            code.write(Operation.COPY, windows, code.constant(fill, x.dtype))
        _move(code, Operation.GATHER, array, windows, index, skips=fill is not None)
        return windows

    return code.once(("take", span, repr(fill)), [array, index], make)


def _put(
    code: Builder, operation: Operation, x: View, axis: int, windows: View, index: View, skips: bool
) -> View:
    outer, length, inner = _around(x.shape, axis)
    if not windows.size:
        return x
    shape = outer, index.size, windows.size // (outer * index.size * inner), inner
    windows = _in_order(code, windows, shape)

    def make(new: Callable[..., View]) -> View:
        found = new(x.dtype, x.shape)
        code.write(Operation.COPY, found, x)
        _move(code, operation, found.buffer.whole((outer, length, inner)), windows, index, skips)
        return found

    return code.once((operation, axis, skips), [x, windows, index], make)


def _only_axis(axes: Sequence[int], batching: Sequence[int], index: View) -> int:
    if len(axes) != 1 or batching or index.dtype.kind != "i":
        raise UnsupportedError("along several axes")
    return axes[0]


def _order(
    rank: int, dropped: Sequence[int], axis: int, window_axes: Sequence[int], all_axes: int
) -> list[int]:
    """The axes of XLA's windows in our order: outer ones, those of the indices, and the rest."""
    before = sum(k < axis and k not in dropped for k in range(rank))
    of_indices = [k for k in range(all_axes) if k not in window_axes]
    return [*window_axes[:before], *of_indices, *window_axes[before:]]


def _gather(code: Builder, result: Any, x: View, index: View, **params: Any) -> View:
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    axis = _only_axis(numbers.start_index_map, numbers.operand_batching_dims, index)
    for k, size in enumerate(sizes):
        x = x if k == axis else x.sliced(k, 0, size)
    fill = params["fill_value"] if params["mode"] == _Mode.FILL_OR_DROP else None
    order = _order(
        len(sizes), numbers.collapsed_slice_dims, axis, numbers.offset_dims, len(result.shape)
    )
    found = _taken(code, x, axis, sizes[axis], index, fill)
    return found.buffer.whole(tuple(result.shape[k] for k in order)).broadcast(result.shape, order)


def _scatter(
    operation: Operation, code: Builder, result: Any, x: View, index: View, new: View, **params: Any
) -> View:
    numbers, rank = params["dimension_numbers"], len(x.shape)
    axis = _only_axis(numbers.scatter_dims_to_operand_dims, numbers.operand_batching_dims, index)
    dropped, window_axes = numbers.inserted_window_dims, numbers.update_window_dims
    lengths = iter(new.shape[k] for k in window_axes)
    window = [1 if k in dropped else next(lengths) for k in range(rank)]
    if any(window[k] != x.shape[k] for k in range(rank) if k != axis):
        raise UnsupportedError("of part of a row")
    if operation != Operation.SCATTER and x.dtype.kind != "f":
        raise UnsupportedError(f"of {x.dtype}")
    windows = new.with_axes(_order(rank, dropped, axis, window_axes, len(new.shape)))
    return _put(code, operation, x, axis, windows, index, skips=params["mode"] != _Mode.CLIP)


def _moving_axis(x: View, window: Shape, starts: Sequence[View]) -> int:
    """A window that spans an axis starts at zero there."""
    shorter = [k for k, length in enumerate(x.shape) if window[k] < length] or [0]
    return _only_axis(shorter, (), starts[0])


def _dynamic_slice(code: Builder, result: Any, x: View, *starts: View, **_: Any) -> View:
    if result.shape == x.shape:
        return x
    axis = _moving_axis(x, result.shape, starts)
    return _taken(code, x, axis, result.shape[axis], starts[axis]).buffer.whole(result.shape)


def _dynamic_update(code: Builder, result: Any, x: View, new: View, *starts: View) -> View:
    if new.shape == x.shape:
        return new
    axis = _moving_axis(x, new.shape, starts)
    return _put(code, Operation.SCATTER, x, axis, new, starts[axis], skips=False)


WINDOW_RULES: dict[str, Callable[..., View]] = {
    "gather": _gather,
    "scatter": functools.partial(_scatter, Operation.SCATTER),
    "scatter-add": functools.partial(_scatter, Operation.SCATTER_ADD),
    "scatter-max": functools.partial(_scatter, Operation.SCATTER_LARGER),
    "scatter-min": functools.partial(_scatter, Operation.SCATTER_SMALLER),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
}
