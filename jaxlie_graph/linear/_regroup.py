"""A sparse plan for terms whose index is traced, where each row touches a single block.

Wherever such rows land, they add only to diagonal blocks. Summed by block, they are a term with one
row for every block of their group, and that pattern is known.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import STATIC, PyTree
from ._executor import Damping, Decomposition, Executor, Factorization
from ._matrix import BlockMatrix, Layout, Run, add_at, take
from ._pattern import Pattern


def regrouped_pattern(pattern: Pattern) -> tuple[Pattern, tuple[int | None, ...]] | None:
    """That known pattern, and the slot by which each term is summed. None if there is none."""
    terms = list(zip(pattern.slots, pattern.indices, pattern.live, strict=True))
    summed: list[int | None] = []
    for t, traced in enumerate(pattern.traced):
        live = np.flatnonzero(pattern.live[t].any(axis=0)).tolist()
        if not set(live) & set(traced):
            summed.append(None)
            continue
        if len(live) > 1:
            return None
        group = pattern.slots[t][live[0]]
        blocks = np.arange(pattern.shapes[group][0], dtype=np.int32)[:, None]
        terms[t] = (group,), blocks, np.ones(blocks.shape, bool)
        summed.append(live[0])
    slots, indices, lives = zip(*terms, strict=True)
    return Pattern(pattern.shapes, slots, indices, lives, shared=pattern.shared), tuple(summed)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RegroupingExecutor(Executor):
    inner: Executor
    summed: tuple[int | None, ...] = dataclasses.field(metadata=STATIC)

    @property
    def name(self) -> str:
        return self.inner.name

    @property
    def avoids_waits(self) -> bool:
        return self.inner.avoids_waits

    def for_tpu(self) -> Executor:
        return dataclasses.replace(self, inner=self.inner.for_tpu())

    def epsilon(self, dtype: Any) -> float:
        return (
            super().epsilon(dtype)
            if any(k is not None for k in self.summed)
            else self.inner.epsilon(dtype)
        )

    def _regrouped(self, matrix: BlockMatrix) -> BlockMatrix:
        layout = matrix.layout
        slots, indices, pairs = list(layout.slots), list(layout.indices), matrix.pairs
        for t, slot in enumerate(self.summed):
            if slot is not None:
                count, size = layout.shapes[group := slots[t][slot]]
                columns = layout.columns(t)[slot]
                rows = matrix.block_elements(Run(t, slot, group, range(slot, slot + 1), columns))
                pairs[t] = (
                    None,
                    add_at(jnp.zeros((count, size, size), rows.dtype), indices[t][:, slot], rows),
                )
                slots[t], indices[t] = (group,), jnp.arange(count, dtype=np.int32)[:, None]
        runs = tuple(own * (k is None) for own, k in zip(layout.runs, self.summed, strict=False))
        return BlockMatrix(
            Layout(layout.shapes, tuple(slots), tuple(indices), None, layout.shared, runs),
            *zip(*pairs, strict=True),
        )

    def _inner_factor(self, factor: Factorization) -> Factorization:
        return factor._replace(executor=self.inner, matrix=self._regrouped(factor.matrix))

    def _by_row(self, layout: Layout, elements: list[Any]) -> list[Any]:
        """Give each row of a summed term its block's element."""
        for t, slot in enumerate(self.summed):
            if slot is not None:
                columns = layout.columns(t)
                margin = columns[slot].start, columns[-1].stop - columns[slot].stop
                elements[t] = jnp.pad(
                    take(elements[t], layout.indices[t][:, slot]), [(0, 0), margin, margin]
                )
        return elements

    def decompose(self, matrix: BlockMatrix, damping: Damping, wanted: Any) -> Decomposition:
        return self.inner.decompose(self._regrouped(matrix), damping, wanted)

    def substitute(self, matrix: BlockMatrix, data: PyTree, rhs: Array) -> Array:
        return self.inner.substitute(matrix, data, rhs)

    def log_determinant(self, factor: Factorization) -> Array:
        return self.inner.log_determinant(factor)

    def invert(self, factor: Factorization) -> list[Any]:
        return self._by_row(factor.matrix.layout, self.inner.invert(self._inner_factor(factor)))

    def invert_along(self, factor: Factorization, change: Sequence[Any]) -> list[Any]:
        layout = factor.matrix.layout
        moved = [
            extra for _, extra in self._regrouped(BlockMatrix.of_elements(layout, change)).pairs
        ]
        return self._by_row(layout, self.inner.invert_along(self._inner_factor(factor), moved))
