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

from ..arrays import STATIC, PyTree, einsum, matmul
from ..batching import vary_like
from ._elements import Elements, bordered
from ._executor import Damping, Decomposition, Executor, Factorization, damping_shift
from ._gram import as_index
from ._matrix import BlockMatrix, Layout
from ._panels import (
    after,
    inverse_factor,
    mirrored,
    times,
    times_transposed,
    transposed_times,
    with_summed_squares,
)
from ._pattern import ranges, starts
from ._stores import NOWHERE, Store, put, read
from ._tiles import Steps, Tables, Targets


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


Panels = tuple[Array, Array]  # L₁₁⁻¹ and L₂₁, whose last rows may be the border's


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class XlaExecutor(Executor):
    """Each piece is kept as L₁₁⁻¹ and L₂₁, so that substitution needs only products."""

    name = "xla"

    tables: Tables
    build_for_tpu: Callable[[], Executor] | None = dataclasses.field(default=None, metadata=STATIC)

    def for_tpu(self) -> Executor:
        return self.build_for_tpu() if self.build_for_tpu else self

    @property
    def avoids_waits(self) -> bool:
        return self.tables.for_device

    @property
    def _store(self) -> Store:
        return Store(self.tables.tile, self.tables.for_device)

    def _product(self, a: Array, b: Array) -> Array:
        """A Bᵀ."""
        return times_transposed(a, b, self.tables.for_device)

    def _eliminate(self, shift: Array, tiles: Array, steps: Steps) -> tuple[Array, Panels]:
        """Factor pieces with `shift` on their diagonal, and take their share off later tiles."""
        store, inner = self._store, steps.rest.shape[-1] * self.tables.tile
        width = steps.own.shape[-1] * store.tile
        top, lower = jnp.split(store.matrices(tiles, steps.panel), [width], -2)
        inverse = inverse_factor(top, store.vectors(shift, steps.own), self.tables.for_device)
        below = self._product(lower, inverse)
        if inner:
            update = self._product(below, below[:, :inner])
            tiles = store.with_matrices(tiles, steps.update, -update, steps.update_order)
        if below.shape[1] > inner:
            below, summed = with_summed_squares(below, inner)
            tiles = store.with_matrices(tiles, self.tables.corner[None], -summed[None])
        if not below.shape[1]:  # a root, which the next component would not have to wait for
            tiles = tiles.at[-1].set(after(inverse, tiles[-1]))
        return tiles, (inverse, below)

    def _forward(self, x: Array, stage: tuple[Steps, Panels]) -> tuple[Array, Array]:
        (steps, (inverse, below)), store = stage, self._store
        inner, y = steps.rest.shape[-1] * store.tile, times(inverse, store.vectors(x, steps.own))
        owed = times(below, y)
        if inner:
            x = store.with_vectors(x, steps.rest, -owed[:, :inner])
        if below.shape[1] > inner:
            x = store.with_vectors(x, self.tables.border, -owed[:, inner:].sum(0))
        return x, y

    def _backward(self, x: Array, stage: tuple[Steps, Panels, Array]) -> tuple[Array, None]:
        (steps, (inverse, below), y), store = stage, self._store
        known = store.vectors(x, steps.rest)
        if below.shape[1] > known.shape[1]:
            border = store.vectors(x, self.tables.border)
            known = jnp.concatenate([known, jnp.broadcast_to(border, (len(y), len(border)))], 1)
        found = transposed_times(inverse, y - transposed_times(below, known))
        return store.with_vectors(x, steps.own, found, adds=False), None

    def _select_inverse(self, tiles: Array, stage: tuple[Steps, Panels]) -> tuple[Array, None]:
        """One step of Takahashi's recurrence, which goes from the roots down."""
        (steps, (inverse, below)), store = stage, self._store
        gain, known = -self._product(below, inverse.mT), store.matrices(tiles, steps.update)
        inner = known.shape[2]
        side = (
            self._product(mirrored(known[:, :inner]), gain[:, :inner].mT) if inner else gain[:, :0]
        )
        if below.shape[1] > inner:
            between, last = (
                known[:, inner:],
                mirrored(store.matrices(tiles, self.tables.corner[None])),
            )
            border = matmul(between, gain[:, :inner]) + einsum(
                "ij,njk->nik", last[0], gain[:, inner:]
            )
            side = jnp.concatenate([side + matmul(between.mT, gain[:, inner:]), border], 1)
        top = self._product(*(jnp.concatenate([inverse, x], 1).mT for x in (gain, side)))
        panel = jnp.concatenate([top, side], 1)
        return store.with_matrices(tiles, steps.panel, panel, steps.panel_order, False), None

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

        def spread(elements: Array, *places: tuple[np.ndarray, int]) -> Array:
            for axis, (columns, count) in enumerate(places, 1):
                if count > len(columns):
                    source = np.full(count, len(columns))
                    source[columns] = np.arange(len(columns))
                    padded = jnp.pad(elements, [(0, int(k == axis)) for k in range(3)])
                    elements = padded[(slice(None),) * axis + (source,)]
            return elements

        if own:
            elements = spread(matrix.between(term, own, own), mine, mine)
            tiles = self._store.with_matrices(tiles, targets.own, elements, targets.order)
        if own and shared:
            between = spread(matrix.between(term, shared, own), common, mine)
            tiles = self._store.with_matrices(tiles, targets.between[0], between)
            tiles = self._store.with_matrices(tiles, targets.between[1].mT, between.mT)
        if shared:
            summed = spread(matrix.corner(term, shared)[None], common, common)
            tiles = self._store.with_matrices(tiles, targets.shared[None], summed)
        return tiles

    @property
    def _sources(self) -> Array:
        return self.tables.sources.reshape(-1, self.tables.tile)

    def _tiled(self, vector: Array) -> Array:
        return read(jnp.pad(vector, (0, 1)), self._sources)

    def _untiled(self, x: Array, size: int) -> Array:
        return put(jnp.zeros(size, x.dtype), self._sources, x, adds=False)

    def decompose(self, matrix: BlockMatrix, damping: Damping, wanted: Any) -> Decomposition:
        tables = self.tables
        tiles = self._store.zeros(tables.matrix_tiles, matrix.dtype)
        for t in range(len(tables.terms)):
            tiles = self._with_term(tiles, matrix, t)
        # Padding has a diagonal of zero, so it gets a unit pivot, like what nothing touches.
        diagonal = self._store.diagonal(tiles, tables.diagonal)
        tiled_damping = jax.tree.map(lambda x: self._tiled(x) if x.ndim else x, damping)
        shift = damping_shift(diagonal, tiled_damping)
        _, panels = _sweep(functools.partial(self._eliminate, shift), tiles, tables.stages)
        corners = [jnp.zeros(1, tiles.dtype), *(x[..., -1, -1].ravel() for x, _ in panels)]
        ok = jnp.isfinite(jnp.concatenate(corners)).all()
        return Decomposition(panels, self._untiled(diagonal, matrix.layout.size), ok)

    def substitute(self, matrix: BlockMatrix, data: PyTree, rhs: Array) -> Array:
        stages = list(zip(self.tables.stages, data, strict=True))
        x, halves = _sweep(self._forward, self._tiled(rhs), stages)
        halfway = [(*stage, y) for stage, y in zip(stages, halves, strict=True)]
        return self._untiled(_sweep(self._backward, x, halfway, down=True)[0], len(rhs))

    def log_determinant(self, factor: Factorization) -> Array:
        logs = (jnp.log(jnp.diagonal(inverse, 0, -2, -1)).sum() for inverse, _ in factor.data)
        return -2.0 * sum(logs, jnp.zeros((), factor.diagonal.dtype))

    def invert(self, factor: Factorization) -> list[Elements]:
        tables, store = self.tables, self._store
        tiles = store.zeros(tables.matrix_tiles, factor.diagonal.dtype)
        stages = list(zip(tables.stages, factor.data, strict=True))
        tiles, _ = _sweep(self._select_inverse, tiles, stages, down=True)

        def either(below: Array, above: Array) -> Array:
            """Each tile is in one of these places, and transposed if in the second."""
            in_lower = jnp.repeat(jnp.repeat(below != NOWHERE, store.tile, -1), store.tile, -2)
            return jnp.where(
                in_lower, store.matrices(tiles, below), store.matrices(tiles, above.mT).mT
            )

        def elements(term: int, targets: Targets) -> Elements:
            layout = factor.matrix.layout
            mine, common = (
                as_index(tuple(x.tolist())) for x, _ in self._tiled_columns(layout, term)
            )
            own = either(targets.own, targets.own.mT)[:, mine][:, :, mine]
            if targets.shared is None:
                return own
            between = either(*targets.between)[:, common][:, :, mine]
            corner = either(targets.shared[None], targets.shared.T[None])[0, common][:, common]
            return bordered(own, between, corner, layout.sides(term))

        return list(itertools.starmap(elements, enumerate(tables.terms)))
