"""The sparsity of a block matrix, on the host."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

# A border of fewer scalars, or with fewer rows or supernodes to share it, is not worth its steps.
LEAST_BORDER = 16


def size_class(n: int, smallest: int = 256) -> int:
    """The padded size that stands for `n`, so that similar problems share compiled code.

    Small sizes double, since compiling costs more than the padding. Large ones waste under a fifth.
    """
    step = 1 << max(n - 1, 1).bit_length()
    if step > 8 * smallest:
        step //= 8
    return max(smallest, -(-n // step) * step)


def shared_slots(indices: np.ndarray, sizes: Sequence[int]) -> tuple[int, ...]:
    """The slots in which all rows name one block, if that saves enough to treat them apart."""
    if min(len(indices), sum(sizes)) < LEAST_BORDER:
        return ()
    slots = tuple(k for k, column in enumerate(indices.T) if (column == column[0]).all())
    return slots if sum(sizes[slot] for slot in slots) >= LEAST_BORDER else ()


def starts(counts: Any) -> np.ndarray:
    """Offsets of consecutive runs with these lengths, and their total."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def ranges(first: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`arange(first[k], first[k] + counts[k])` for all k, end to end."""
    offsets = starts(counts)
    return np.repeat(first - offsets[:-1], counts) + np.arange(offsets[-1])


def distinct(keys: np.ndarray) -> np.ndarray:
    """`np.unique` by sorting, which for integers beats its hash table."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=keys[:1] - 1) != 0]


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """A `Layout` in NumPy, and which slots of which rows may be non-zero."""

    shapes: tuple[tuple[int, int], ...]
    slots: tuple[tuple[int, ...], ...]
    indices: tuple[np.ndarray, ...]
    live: tuple[np.ndarray, ...]
    padded: bool = False  # whether executors should pad their tables to size classes too
    # For each term, the slots whose index is traced. `indices` holds anything there, and `live`
    # whether the slot may be non-zero.
    traced: tuple[tuple[int, ...], ...] = ()
    shared: tuple[tuple[int, ...], ...] = ()  # as in the layout
    cache: dict[Any, Any] = dataclasses.field(default_factory=dict, repr=False)

    def remember(self, key: str, build: Callable[[], Any]) -> Any:
        """Something worked out from the pattern, once."""
        if key not in self.cache:
            self.cache[key] = build()
        return self.cache[key]

    def is_shared(self, term: int) -> list[bool]:
        """For each slot."""
        return [bool(self.shared) and k in self.shared[term] for k in range(len(self.slots[term]))]

    @functools.cached_property
    def group_starts(self) -> np.ndarray:
        """Blocks are numbered through all groups."""
        return starts([count for count, _ in self.shapes])

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        counts, sizes = zip(*self.shapes, strict=True)
        return np.repeat(sizes, counts)

    @functools.cached_property
    def offsets(self) -> np.ndarray:
        """Where each block starts in a vector, and the vector's length."""
        return starts(self.sizes)

    @functools.cached_property
    def blocks(self) -> tuple[np.ndarray, ...]:
        """For each term, (rows, slots) block numbers, or −1 where not live."""
        return tuple(
            np.where(live, index + self.group_starts[list(slots)], -1)
            for slots, index, live in zip(self.slots, self.indices, self.live, strict=True)
        )

    @functools.cached_property
    def for_kernel(self) -> list[np.ndarray]:
        """`Terms` in native/src/plan.cc."""
        slots = np.concatenate([np.zeros(0, int), *(blocks.ravel() for blocks in self.blocks)])
        return [
            self.sizes,
            slots,
            starts([b.size for b in self.blocks]),
            starts(list(map(len, self.slots))),
        ]

    @functools.cached_property
    def active(self) -> np.ndarray:
        """Whether any row touches each block."""
        touched = np.zeros(len(self.sizes) + 1, bool)
        for blocks in self.blocks:
            touched[blocks] = True
        return touched[:-1]
