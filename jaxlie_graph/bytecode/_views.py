"""Arrays as strided views of buffers, so that slices, broadcasts and transposes cost nothing."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

Shape = tuple[int, ...]


@dataclasses.dataclass(eq=False, slots=True)
class Buffer:
    """The elements of one member of a batch."""

    dtype: np.dtype
    size: int
    varies: bool = False  # among the members
    depth: int = 0  # of the loop or branch that it is made in
    is_outside: bool = False  # whether it is an argument, a constant or a result of the call
    is_in_strips: bool = False  # whether only one strip of it exists at a time
    constant: Any = None
    carried_by: Any = None  # the test of the loop that writes it anew at the end of each trip

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    def whole(self, shape: Shape) -> "View":
        return View(self, 0, shape, _row_major(shape))


def _row_major(shape: Shape) -> Shape:
    strides, stride = [], 1
    for length in reversed(shape):
        strides.append(stride if length > 1 else 0)
        stride *= length
    return tuple(reversed(strides))


class View(NamedTuple):
    """An axis of length one has a stride of zero, so that equal views compare equal."""

    buffer: Buffer
    offset: int  # in elements, like the strides
    shape: Shape
    strides: Shape

    @property
    def dtype(self) -> np.dtype:
        return self.buffer.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_whole(self) -> bool:
        """Whether it is all of its buffer, in order."""
        return self.size == self.buffer.size and self.strides == _row_major(self.shape)

    @property
    def scalar(self) -> Any:
        """The constant that fills it, or None."""
        return self.buffer.constant if self.buffer.size == 1 else None

    def broadcast(self, shape: Shape, axes: Iterable[int] | None = None) -> "View":
        """Its own axes become these, by default the last."""
        if axes is None and shape == self.shape:
            return self
        own = range(len(shape) - len(self.shape), len(shape)) if axes is None else axes
        strides = dict(zip(own, self.strides, strict=True))
        return self._replace(
            shape=shape, strides=tuple(strides.get(k, 0) for k in range(len(shape)))
        )

    def with_axes(self, axes: Sequence[int]) -> "View":
        """Transposed. An axis that is left out is held at its first entry."""
        shape, strides = (tuple(x[k] for k in axes) for x in (self.shape, self.strides))
        return self._replace(shape=shape, strides=strides)

    def sliced(self, axis: int, start: int, length: int, step: int = 1) -> "View":
        shape, strides = list(self.shape), list(self.strides)
        shape[axis], strides[axis] = length, strides[axis] * step if length > 1 else 0
        offset = self.offset + start * self.strides[axis]
        return View(self.buffer, offset, tuple(shape), tuple(strides))

    def reshaped(self, shape: Shape) -> "View | None":
        """None if that takes a copy."""
        if not self.size:
            return View(self.buffer, 0, shape, (0,) * len(shape))
        runs = [(length, stride) for length, (stride,) in merged_axes(self.shape, [self.strides])]
        strides, (left, stride) = [], (1, 0)
        for length in reversed(shape):
            if length > 1 and left == 1:
                left, stride = runs.pop()
            if left % length:
                return None
            strides.append(stride if length > 1 else 0)
            left, stride = left // length, stride * length
        return self._replace(shape=shape, strides=tuple(reversed(strides)))


def merged_axes(shape: Shape, strides: Sequence[Shape]) -> list[tuple[int, Shape]]:
    """The fewest axes that walk several views alike: each one's length, and each view's stride."""
    axes: list[tuple[int, Shape]] = []
    for length, steps in zip(shape, zip(*strides, strict=True), strict=True):
        if length == 1:
            continue
        if axes and axes[-1][1] == tuple(length * step for step in steps):
            length *= axes.pop()[0]
        axes.append((length, steps))
    return axes
