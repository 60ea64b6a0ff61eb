"""Right-looking supernodal Cholesky in pure JAX, for any device."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import matmul, matvec
from ._matrix import BlockMatrix, Factorization, add_at, damping_shift
from ._tiles import NOWHERE, Shape, Tables

# Slices one of a shape's tables for the current step; `start` is the step's first supernode.
Window = Callable[[Array], Array]


def _read(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def _write(array: Array, index: Array, rows: Array) -> Array:
    return array.at[index].set(rows, mode="drop", wrap_negative_indices=False)


def _untile(tiles: Array) -> Array:
    """(n, rows, columns, tile, tile) to (n, rows·tile, columns·tile)."""
    n, rows, columns, tile, _ = tiles.shape
    return tiles.swapaxes(2, 3).reshape(n, rows * tile, columns * tile)


def _tile(matrices: Array, tile: int) -> Array:
    n, rows, columns = matrices.shape
    return matrices.reshape(n, rows // tile, tile, columns // tile, tile).swapaxes(2, 3)


def _mirror(lower: Array) -> Array:
    return jnp.tril(lower) + jnp.tril(lower, -1).mT


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class XlaExecutor:
    """Each supernode is kept as [L₁₁⁻¹; L₂₁], so that solving takes only products."""

    name: ClassVar[str] = "xla"

    tables: Tables

    def factor(self, matrix: BlockMatrix, damping: Array) -> Factorization:
        tables, tile = self.tables, self.tables.tile
        diagonal = matrix.diagonal(damping.dtype)
        shift = damping_shift(_read(diagonal, tables.sources), damping)
        tiles = jnp.zeros((tables.matrix_tiles, tile, tile), damping.dtype)
        tiles = add_at(tiles, tables.diagonal, shift[:, :, None] * jnp.eye(tile, dtype=shift.dtype))
        for t, targets in enumerate(tables.terms):
            tiles = add_at(tiles, targets, _tile(self._padded_term(matrix, t).elements(0), tile))
        panels, ok = self._eliminate(tiles)
        solve = functools.partial(self._solve, panels)
        return Factorization(solve, diagonal, ok, lambda: self._inverse_blocks(panels, matrix))

    def _padded_term(self, matrix: BlockMatrix, t: int) -> BlockMatrix:
        """One term, with zero columns that make each slot a whole number of tiles."""

        def pad(a: Array) -> Array:
            parts = [a[..., columns] for columns in matrix.layout.columns(t)]
            gaps = [(0, -part.shape[-1] % self.tables.tile) for part in parts]
            return jnp.concatenate(
                [
                    jnp.pad(part, [(0, 0), (0, 0), gap])
                    for part, gap in zip(parts, gaps, strict=True)
                ],
                -1,
            )

        term = pad(matrix.terms[t])
        return dataclasses.replace(matrix, terms=(term if matrix.squared else pad(term.mT),))

    def _sweep(self, step: Callable[[int, Array, Window, Any], Any], state: Any, up: bool) -> Any:
        """Run `step(shape number, start, window, state)` on all supernodes, level by level."""

        def run_shape(k: int, shape: Shape, level: Array, state: Any) -> Any:
            begin, end = lax.dynamic_slice_in_dim(shape.level_start, level, 2)

            def run_step(i: Array, state: Any) -> Any:
                start = begin + i * shape.batch
                inside = start + np.arange(shape.batch, dtype=np.int32) < end

                def window(table: Array) -> Array:
                    rows = lax.dynamic_slice_in_dim(table, start, shape.batch)
                    return jnp.where(inside.reshape(-1, *[1] * (rows.ndim - 1)), rows, NOWHERE)

                return step(k, start, window, state)

            steps = lax.div(end - begin + shape.batch - 1, np.int32(shape.batch))
            return lax.fori_loop(np.int32(0), steps, run_step, state)

        def run_level(i: Array, state: Any) -> Any:
            for k, shape in enumerate(self.tables.shapes):
                state = run_shape(k, shape, i if up else self.tables.levels - 1 - i, state)
            return state

        return lax.fori_loop(np.int32(0), self.tables.levels, run_level, state)

    def _eliminate(self, tiles: Array) -> tuple[list[Array], Array]:
        tile, shapes = self.tables.tile, self.tables.shapes

        def step(k: int, start: Array, window: Window, state: Any) -> Any:
            (tiles, panels), shape = state, shapes[k]
            width = shape.width * tile
            panel = _untile(_read(tiles, window(shape.panel)))
            padding = jnp.repeat(window(shape.rows)[:, : shape.width] == NOWHERE, tile, axis=1)
            identity = jnp.eye(width, dtype=tiles.dtype)
            top = panel[:, :width] + padding[:, None, :] * identity
            top = lax.linalg.cholesky(top, symmetrize_input=False)
            inverse = lax.linalg.triangular_solve(
                top, jnp.broadcast_to(identity, top.shape), left_side=True, lower=True
            )
            below = matmul(panel[:, width:], inverse.mT)
            i, j = np.tril_indices(shape.below)
            update = _tile(matmul(below, below.mT), tile)[:, i, j]
            # Rows past this level's end are rewritten when their own level comes.
            stored = jnp.concatenate([inverse, below], axis=1)
            stored = lax.dynamic_update_slice_in_dim(panels[k], stored, start, 0)
            return add_at(tiles, window(shape.update), -update), [
                *panels[:k],
                stored,
                *panels[k + 1 :],
            ]

        empty = [
            jnp.zeros_like(tiles, shape=(len(s.rows), (s.width + s.below) * tile, s.width * tile))
            for s in shapes
        ]
        _, panels = self._sweep(step, (tiles, empty), up=True)
        # A failed pivot makes the whole of its L₁₁ NaN.
        ok = jnp.isfinite(sum((p[:, 0, 0].sum() for p in panels), jnp.zeros((), tiles.dtype)))
        return panels, ok

    def _parts(self, panels: list[Array], k: int, start: Array) -> tuple[Array, Array]:
        panel = lax.dynamic_slice_in_dim(panels[k], start, self.tables.shapes[k].batch)
        return panel[:, : panel.shape[2]], panel[:, panel.shape[2] :]

    def _solve(self, panels: list[Array], rhs: Array) -> Array:
        shapes, tile = self.tables.shapes, self.tables.tile

        def forward(k: int, start: Array, window: Window, x: Array) -> Array:
            shape, (inverse, below) = shapes[k], self._parts(panels, k, start)
            rows = window(shape.rows)
            old = _read(x, rows).reshape(shape.batch, -1)
            own = matvec(inverse, old[:, : inverse.shape[1]])
            # The own rows go to `y`, so that both updates are sums.
            change = jnp.concatenate([own, -matvec(below, own)], axis=1)
            moved = rows + np.where(np.arange(rows.shape[1]) < shape.width, n, 0).astype(np.int32)
            return add_at(x, moved, change.reshape(shape.batch, -1, tile))

        def backward(k: int, start: Array, window: Window, x: Array) -> Array:
            shape, (inverse, below) = shapes[k], self._parts(panels, k, start)
            rows = window(shape.rows)
            own, rest = jnp.split(
                _read(x, rows).reshape(shape.batch, -1), [inverse.shape[1]], axis=1
            )
            own = matvec(inverse.mT, own - matvec(below.mT, rest))
            return _write(x, rows[:, : shape.width], own.reshape(shape.batch, -1, tile))

        x, n = _read(rhs, self.tables.sources), len(self.tables.sources)
        y = self._sweep(forward, jnp.concatenate([x, jnp.zeros_like(x)]), up=True)[n:]
        return _write(jnp.zeros_like(rhs), self.tables.sources, self._sweep(backward, y, up=False))

    def _inverse_blocks(self, panels: list[Array], matrix: BlockMatrix) -> list[Array]:
        """Takahashi's recurrence, from the root down."""
        shapes, tile = self.tables.shapes, self.tables.tile

        def step(k: int, start: Array, window: Window, tiles: Array) -> Array:
            shape, (inverse, below) = shapes[k], self._parts(panels, k, start)
            i, j = np.indices((shape.below, shape.below))
            pairs = np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j)
            known = _mirror(_untile(_read(tiles, window(shape.update)[:, pairs])))
            gain = matmul(below, inverse)
            side = -matmul(known, gain)
            top = matmul(inverse.mT, inverse) - matmul(gain.mT, side)
            return _write(tiles, window(shape.panel), _tile(jnp.concatenate([top, side], 1), tile))

        tiles = jnp.zeros((self.tables.matrix_tiles, tile, tile), matrix.terms[0].dtype)
        tiles = self._sweep(step, tiles, up=False)
        return [
            _mirror(_untile(_read(tiles, index)))[:, :size, :size]
            for index, (_, size) in zip(self.tables.blocks, matrix.layout.shapes, strict=True)
        ]
