"""Right-looking supernodal Cholesky in pure JAX, for any device."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import PyTree, einsum, matmul
from ..batching import reshaped, vary_like
from ._elements import Elements, bordered
from ._executor import Damping, Decomposition, Executor, Factorization, damping_shift
from ._gram import as_index
from ._matrix import BlockMatrix, Layout
from ._pattern import ranges, starts
from ._tiles import NOWHERE, Steps, Tables, Targets


def _read(array: Array, index: Array) -> Array:
    """NOWHERE reads the array's last entry, which is spare."""
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def _add(array: Array, index: Array, rows: Array) -> Array:
    return array.at[index].add(rows, mode="drop", wrap_negative_indices=False)


def _write(array: Array, index: Array, rows: Array) -> Array:
    return array.at[index].set(rows, mode="drop", wrap_negative_indices=False)


def _untile(tiles: Array) -> Array:
    """(n, rows, columns, tile, tile) to (n, rows·tile, columns·tile)."""
    n, rows, columns, tile, _ = tiles.shape
    return reshaped(tiles.swapaxes(2, 3), n, rows * tile, columns * tile)


def _tile(matrices: Array, tile: int) -> Array:
    n, rows, columns = matrices.shape
    return reshaped(matrices, n, rows // tile, tile, columns // tile, tile).swapaxes(2, 3)


def _mirror(lower: Array) -> Array:
    return jnp.where(np.tri(lower.shape[-1], dtype=bool)[None], lower, lower.mT)


def _invert_lower(lower: Array) -> Array:
    """In strips of columns, each too small for OpenBLAS to start threads that would fight XLA's."""
    n, width, _ = lower.shape
    strips = -(-width // max(1023 // width, 1))
    columns = -(-width // strips)
    identity = np.eye(width, strips * columns, dtype=lower.dtype).reshape(width, strips, columns)
    inverse = lax.linalg.triangular_solve(
        jnp.broadcast_to(lower[:, None], (n, strips, width, width)),
        jnp.broadcast_to(identity.swapaxes(0, 1), (n, strips, width, columns)),
        left_side=True,
        lower=True,
    )
    return reshaped(inverse.swapaxes(1, 2), n, width, -1)[..., :width]


def _sweep(
    step: Callable[..., Any], state: Array, stages: Sequence[PyTree], down: bool = False
) -> tuple[Array, list[Any]]:
    """`lax.scan` over the steps of each stage in turn: from the leaves up, or else down."""
    outputs = []
    for stage in reversed(stages) if down else stages:
        state = vary_like(state, stage)
        if len(jax.tree.leaves(stage)[0]) > 1:
            state, output = lax.scan(step, state, stage, reverse=down)
        else:
            state, output = step(state, jax.tree.map(lambda x: x[0], stage))
            output = jax.tree.map(lambda x: x[None], output)
        outputs.append(output)
    return state, outputs[::-1] if down else outputs


def _eliminate(
    shift: Array, corner: Array | None, tiles: Array, steps: Steps
) -> tuple[Array, tuple[Array, Array]]:
    """Factor pieces with `shift` on their diagonal, and subtract their share from later tiles."""
    tile, panel = tiles.shape[-1], _untile(_read(tiles, steps.panel))
    width = panel.shape[2]
    own_shift = reshaped(_read(shift, steps.own), len(panel), 1, width)
    top = _mirror(panel[:, :width]) + jnp.where(np.eye(width, dtype=bool)[None], own_shift, 0.0)
    inverse = _invert_lower(lax.linalg.cholesky(top, symmetrize_input=False))
    below = matmul(panel[:, width:], inverse.mT)
    inner = steps.update.shape[-1] * tile
    tiles = _add(tiles, steps.update, -_tile(matmul(below, below[:, :inner].mT), tile))
    if corner is not None:
        summed = einsum("nik,njk->ij", below[:, inner:], below[:, inner:])
        tiles = _add(tiles, corner[None], -_tile(summed[None], tile))
    return tiles, (inverse, below)


def _times(matrices: Array, vectors: Array) -> Array:
    return einsum("nij,nj->ni", matrices, reshaped(vectors, len(matrices), -1))


def _transposed_times(matrices: Array, vectors: Array) -> Array:
    return einsum("ni,nij->nj", reshaped(vectors, len(matrices), -1), matrices)


def _forward(x: Array, stage: tuple[Steps, tuple[Array, Array]]) -> tuple[Array, Array]:
    steps, (inverse, below) = stage
    y = _times(inverse, _read(x, steps.own))
    return _add(x, steps.rest, -reshaped(_times(below, y), *steps.rest.shape, x.shape[1])), y


def _backward(x: Array, stage: tuple[Steps, tuple[Array, Array], Array]) -> tuple[Array, None]:
    steps, (inverse, below), y = stage
    found = _transposed_times(inverse, y - _transposed_times(below, _read(x, steps.rest)))
    return _write(x, steps.own, reshaped(found, *steps.own.shape, x.shape[1])), None


def _select_inverse(
    corner: Array | None, tiles: Array, stage: tuple[Steps, tuple[Array, Array]]
) -> tuple[Array, None]:
    """One step of Takahashi's recurrence, which goes from the roots down."""
    steps, (inverse, below) = stage
    gain, known = -matmul(below, inverse), _untile(_read(tiles, steps.update))
    inner = known.shape[2]
    side = matmul(_mirror(known[:, :inner]), gain[:, :inner])
    if corner is not None:
        between, last = known[:, inner:], _mirror(_untile(_read(tiles, corner[None])))[0]
        border = matmul(between, gain[:, :inner]) + einsum("ij,njk->nik", last, gain[:, inner:])
        side = jnp.concatenate([side + matmul(between.mT, gain[:, inner:]), border], 1)
    top = matmul(inverse.mT, inverse) + matmul(gain.mT, side)
    return _write(tiles, steps.panel, _tile(jnp.concatenate([top, side], 1), tiles.shape[-1])), None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class XlaExecutor(Executor):
    """Each piece is kept as L₁₁⁻¹ and L₂₁, so that substitution needs only products."""

    name = "xla"

    tables: Tables

    def _tiled_columns(self, layout: Layout, term: int) -> list[tuple[np.ndarray, int]]:
        """Where a term's columns lie when each slot is a whole number of tiles, and how many.

        First for the slots that each row has its own block in, and then for the shared ones.
        """
        sizes = np.array([layout.shapes[group][1] for group in layout.slots[term]])
        is_shared, found = np.array([layout.is_shared(term, k) for k in range(len(sizes))]), []
        for chosen in (sizes[~is_shared], sizes[is_shared]):
            first = starts(chosen + -chosen % self.tables.tile)
            found.append((ranges(first[:-1], chosen), int(first[-1])))
        return found

    def _with_term(self, tiles: Array, matrix: BlockMatrix, term: int) -> Array:
        targets, (mine, common) = self.tables.terms[term], self._tiled_columns(matrix.layout, term)
        own, shared = matrix.layout.sides(term)

        def as_tiles(elements: Array, *places: tuple[np.ndarray, int]) -> Array:
            for axis, (columns, count) in enumerate(places, 1):
                if count > len(columns):
                    source = np.full(count, len(columns))
                    source[columns] = np.arange(len(columns))
                    padded = jnp.pad(elements, [(0, int(k == axis)) for k in range(3)])
                    elements = padded[(slice(None),) * axis + (source,)]
            return _tile(elements, self.tables.tile)

        if own:
            tiles = _add(tiles, targets.own, as_tiles(matrix.between(term, own, own), mine, mine))
        if own and shared:
            between = as_tiles(matrix.between(term, shared, own), common, mine)
            tiles = _add(tiles, targets.between, jnp.stack([between, between.mT]))
        if shared:
            summed = as_tiles(matrix.corner(term, shared)[None], common, common)
            tiles = _add(tiles, targets.shared[None], summed)
        return tiles

    def _tiled(self, vector: Array) -> Array:
        return _read(jnp.pad(vector, (0, 1)), self.tables.sources)

    def decompose(self, matrix: BlockMatrix, damping: Damping, wanted: Any) -> Decomposition:
        tables, tile = self.tables, self.tables.tile
        tiles = jnp.zeros((tables.matrix_tiles, tile, tile), matrix.dtype)
        for t in range(len(tables.terms)):
            tiles = self._with_term(tiles, matrix, t)
        # Padding has a diagonal of zero, so it gets a unit pivot, like what nothing touches.
        tiled_diagonal = jnp.diagonal(_read(tiles, tables.diagonal), 0, 1, 2)
        tiled_damping = jax.tree.map(lambda x: self._tiled(x) if x.ndim else x, damping)
        shift = damping_shift(tiled_diagonal, tiled_damping)
        diagonal = _write(
            jnp.zeros(matrix.layout.size, tiles.dtype), tables.sources, tiled_diagonal
        )
        _, panels = _sweep(
            functools.partial(_eliminate, shift, tables.corner), tiles, tables.stages
        )
        # A failed pivot makes the last entry of its L₁₁⁻¹ NaN.
        corners = [
            jnp.zeros(1, tiles.dtype),
            *(inverse[..., -1, -1].ravel() for inverse, _ in panels),
        ]
        return Decomposition(panels, diagonal, jnp.isfinite(jnp.concatenate(corners)).all())

    def substitute(self, matrix: BlockMatrix, data: PyTree, rhs: Array) -> Array:
        stages = list(zip(self.tables.stages, data, strict=True))
        x, halves = _sweep(_forward, self._tiled(rhs), stages)
        halfway = [(*stage, y) for stage, y in zip(stages, halves, strict=True)]
        x, _ = _sweep(_backward, x, halfway, down=True)
        return _write(jnp.zeros_like(rhs), self.tables.sources, x)

    def log_determinant(self, factor: Factorization) -> Array:
        logs = (jnp.log(jnp.diagonal(inverse, 0, -2, -1)).sum() for inverse, _ in factor.data)
        return -2.0 * sum(logs, jnp.zeros((), factor.diagonal.dtype))

    def invert(self, factor: Factorization) -> list[Elements]:
        tables, tile = self.tables, self.tables.tile
        tiles = jnp.zeros((tables.matrix_tiles, tile, tile), factor.diagonal.dtype)
        stages = list(zip(tables.stages, factor.data, strict=True))
        tiles, _ = _sweep(
            functools.partial(_select_inverse, tables.corner), tiles, stages, down=True
        )

        def read(below: Array, above: Array) -> Array:
            """Each tile is in one of these places, and transposed if in the second."""
            in_lower = (below != NOWHERE)[..., None, None]
            return _untile(jnp.where(in_lower, _read(tiles, below), _read(tiles, above).mT))

        def elements(term: int, targets: Targets) -> Elements:
            layout = factor.matrix.layout
            mine, common = (
                as_index(tuple(x.tolist())) for x, _ in self._tiled_columns(layout, term)
            )
            own = read(targets.own, targets.own.mT)[:, mine][:, :, mine]
            if targets.shared is None:
                return own
            between = read(*targets.between)[:, common][:, :, mine]
            corner = read(targets.shared[None], targets.shared.T[None])[0, common][:, common]
            return bordered(own, between, corner, layout.sides(term))

        return list(itertools.starmap(elements, enumerate(tables.terms)))
