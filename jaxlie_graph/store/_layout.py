"""Pytrees as flat rows of numbers, in tables that grow."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import PyTree, is_float


@dataclasses.dataclass(frozen=True)
class RowLayout:
    """Where each leaf of one row lies: among the row's floats, or among its integers."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @functools.cached_property
    def spans(self) -> list[tuple[bool, slice]]:
        """For each leaf, whether it is among the integers, and its columns there."""
        ends, spans = [0, 0], []
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            whole = not is_float(np.empty(0, dtype))
            spans.append((whole, slice(ends[whole], ends[whole] + math.prod(shape))))
            ends[whole] += math.prod(shape)
        return spans

    def width(self, integers: bool) -> int:
        return max((span.stop for whole, span in self.spans if whole == integers), default=0)

    def write(self, leaves: Sequence[Any], tables: Sequence[np.ndarray], rows: Any) -> None:
        """Into rows of the floats and of the integers. A leaf of one row is repeated."""
        for leaf, (whole, span) in zip(leaves, self.spans, strict=True):
            if span.stop > span.start:
                tables[whole][rows, span] = np.asarray(leaf).reshape(-1, span.stop - span.start)

    def read(self, floats: Any, integers: Any = None, dtype: Any = None) -> PyTree:
        """From arrays (..., width), with floats in `dtype` if it is given."""
        leaves = []
        for (whole, span), shape, own in zip(self.spans, self.shapes, self.dtypes, strict=True):
            leaf = (integers if whole else floats)[..., span].reshape(floats.shape[:-1] + shape)
            leaves.append(leaf.astype(own if whole or dtype is None else dtype))
        return self.structure.unflatten(leaves)


def with_room(table: np.ndarray, rows: int) -> np.ndarray:
    """The table, or a copy with at least this many rows. Doubling keeps additions cheap."""
    if rows <= len(table):
        return table
    larger = np.zeros((max(rows, 2 * len(table)), *table.shape[1:]), table.dtype)
    larger[: len(table)] = table
    return larger


class Places:
    """Row numbers. Those given back are used again, so a table is as long as its fullest moment."""

    def __init__(self) -> None:
        self.end = 0
        self.spare: list[int] = []

    def __len__(self) -> int:
        return self.end - len(self.spare)

    def take(self, count: int) -> list[int]:
        rows = [self.spare.pop() for _ in range(min(count, len(self.spare)))]
        first, self.end = self.end, self.end + count - len(rows)
        return [*rows, *range(first, self.end)]
