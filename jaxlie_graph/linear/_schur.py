"""Many small blocks round a few large ones, eliminated all at once: the dense Schur complement.

Call the small blocks *points*, and the rest *views*. With the points first, A = [[V, Wᵀ], [W, U]],
where V is block-diagonal. For V = LLᵀ and Z = WL⁻ᵀ, the views' reduced matrix is U − ZZᵀ (Triggs
et al., 2000, §6.1). Z is dense, so that this is one product, and each substitution two more.
"""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import rows
from ..arrays import STATIC, einsum, matmul, short_sum
from ..batching import reshaped
from ._elements import Elements, part
from ._executor import Damping, Decomposition, Executor, Factorization, damping_shift
from ._gram import as_index
from ._matrix import BlockMatrix, Layout, take
from ._ordering import group_of_points
from ._panels import inverse_factor, times, times_transposed, transposed_times
from ._pattern import Pattern, ranges, starts
from ._stores import NOWHERE, Moves, put, read

# Of Z, by the rows' own numbers, on a CPU and on a device. With less, a sparse plan is quicker.
_LEAST_FILL = {False: 1 / 4, True: 1 / 16}


class _Term(NamedTuple):
    """Where a term's rows go. A block that is not live is NOWHERE."""

    point: Any  # (rows,)
    views: Any  # (rows, slots): among the live blocks of each slot's group
    to_point: Moves | None
    to_views: tuple[Moves, ...]  # for each slot: to view × points + point
    # Rows that name the same views are stacked, so that one product sums their share of U.
    stacks: Any  # (stacks, height) rows


class _Factor(NamedTuple):
    roots: Array  # L⁻¹ (points, size, size)
    coupling: Array  # Z (size, reduced, points)
    reduced: Array  # the inverse of the reduced matrix's Cholesky factor (1, reduced, reduced)


def _stacks(views: np.ndarray) -> np.ndarray:
    chosen = np.flatnonzero((views != NOWHERE).any(axis=1))
    if not len(chosen):
        return np.zeros((0, 1), np.int32)
    chosen = chosen[np.lexsort(views[chosen].T)]
    first = np.flatnonzero(np.diff(views[chosen], axis=0, prepend=-1).any(axis=1))
    counts = np.diff(first, append=len(chosen))
    # If the counts differ, stacks of a quarter of their mean leave little padding.
    height = counts[0] if np.ptp(counts) == 0 else max(int(counts.mean()) // 4, 1)
    begins = starts(-(-counts // height)) * height
    stacks = np.full(begins[-1], NOWHERE)
    stacks[ranges(begins[:-1], counts)] = chosen
    return stacks.reshape(-1, height)


def _rows(array: Array, index: Array) -> Array:
    """These rows, each flat; zeros for NOWHERE."""
    flat = reshaped(array, len(array), -1)
    return flat.at[index].get(mode="fill", fill_value=0.0, wrap_negative_indices=False)


def _picked(array: Array, index: Array) -> Array:
    """These rows, with their axes last; zeros for NOWHERE."""
    count, *shape = array.shape
    within = np.arange(np.prod(shape), dtype=np.int32).reshape(*shape, *[1] * index.ndim)
    index = jnp.expand_dims(index, range(len(shape)))
    found = read(jnp.moveaxis(array, 0, -1).ravel(), within * count + jnp.minimum(index, count - 1))
    return jnp.where(index == NOWHERE, 0.0, found)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SchurExecutor(Executor):
    """Every large array has the points or the rows on its last axis, which a TPU does not pad."""

    name = "xla"

    group: int = dataclasses.field(metadata=STATIC)  # of the points
    counts: tuple[int, ...] = dataclasses.field(metadata=STATIC)  # of the views in each group
    terms: tuple[_Term, ...]
    # The reduced unknowns, as entries of a vector: group by group, and then axis by axis.
    sources: Any
    places: Any  # the other way, or NOWHERE, for all groups but the points'
    for_device: bool = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, pattern: Pattern, for_device: bool) -> Self | None:
        """None if the pattern has no points, or each of them meets too few of the views."""
        group = group_of_points(pattern)
        if group is None or any(pattern.shared) or any(s.count(group) > 1 for s in pattern.slots):
            return None
        is_view, (count, size) = pattern.active.copy(), pattern.shapes[group]
        is_view[slice(*pattern.group_starts[group : group + 2])] = False
        linked = sum(
            np.where(is_view[blocks], pattern.sizes[blocks], 0).sum(where=blocks >= 0)
            for blocks, slots in zip(pattern.blocks, pattern.slots, strict=True)
            if group in slots
        )
        whole = int(pattern.sizes[is_view].sum()) * count
        if linked < _LEAST_FILL[for_device] * whole or whole * size >= NOWHERE:
            return None

        by_group = np.split(is_view, pattern.group_starts[1:-1])
        number = np.append(np.concatenate([np.cumsum(x) - 1 for x in by_group]), NOWHERE)
        sources = np.concatenate(
            [
                (pattern.offsets[first + np.flatnonzero(x)] + np.arange(width)[:, None]).ravel()
                for x, first, (_, width) in zip(
                    by_group, pattern.group_starts, pattern.shapes, strict=False
                )
            ]
        )
        places = np.full(pattern.offsets[-1], NOWHERE)
        places[sources] = np.arange(len(sources))
        first = pattern.offsets[pattern.group_starts[group]]

        def term(t: int) -> _Term:
            is_point = np.array(pattern.slots[t]) == group
            views = number[pattern.blocks[t][:, ~is_point]].astype(np.int32)
            if not is_point.any():
                return _Term(None, views, None, (), _stacks(views))
            point = np.where(pattern.live[t], pattern.indices[t], NOWHERE)[:, is_point.argmax()]
            links = (np.minimum(view.astype(int) * count + point, NOWHERE) for view in views.T)
            to_views = tuple(map(Moves.of, links))
            return _Term(point.astype(np.int32), views, Moves.of(point), to_views, _stacks(views))

        return cls(
            group,
            tuple(int(x.sum()) for x in by_group),
            tuple(map(term, range(len(pattern.slots)))),
            sources.astype(np.int32),
            np.delete(places, slice(first, first + count * size)),
            for_device,
        )

    @property
    def avoids_waits(self) -> bool:
        return self.for_device

    def entries(self, shapes: tuple[tuple[int, int], ...]) -> int:
        """The numbers in a factor."""
        (count, size), reduced = shapes[self.group], len(self.sources)
        return count * size * (size + reduced) + reduced**2

    # Between a vector and its two parts.

    def _start(self, layout: Layout) -> int:
        return sum(count * size for count, size in layout.shapes[: self.group])

    def _parts(self, layout: Layout, x: Array) -> tuple[Array, Array]:
        """(points, size) and (reduced,)."""
        return layout.split(x)[self.group], take(x, self.sources)

    def _whole(self, layout: Layout, of_points: Array, reduced: Array) -> Array:
        before, after = jnp.split(_picked(reduced, self.places), [self._start(layout)])
        return jnp.concatenate([before, of_points.ravel(), after])

    # Between a term and the matrix.

    def _axes(self, layout: Layout, group: int) -> np.ndarray:
        """The reduced unknowns of a group's first view. Those of the next follow each of them."""
        sizes = [n * size for n, (_, size) in zip(self.counts, layout.shapes, strict=True)]
        axes = np.arange(layout.shapes[group][1], dtype=np.int32)
        return sum(sizes[:group]) + axes * self.counts[group]

    def _slots(self, layout: Layout, t: int) -> tuple[Any, list[tuple[int, slice]]]:
        """The point's columns, if it has one; and each view's group and columns."""
        slots = list(zip(layout.slots[t], layout.columns(t), strict=True))
        return dict(slots).get(self.group), [slot for slot in slots if slot[0] != self.group]

    def _unknowns(self, layout: Layout, t: int, views: Array) -> tuple[Any, Array]:
        """The views' columns in a row, and for these rows, the reduced unknown of each."""
        slots = self._slots(layout, t)[1]
        columns = tuple(k for _, own in slots for k in range(own.start, own.stop))
        slot = np.repeat(np.arange(len(slots)), [own.stop - own.start for _, own in slots])
        axes = np.concatenate([self._axes(layout, group) for group, _ in slots])
        return columns, jnp.minimum(views[:, slot] + axes[None], NOWHERE)

    def _among_points(self, matrix: BlockMatrix) -> Array:
        """V (points, size, size)."""
        count, size = matrix.layout.shapes[self.group]
        flat, within = jnp.zeros(size * size * count, matrix.dtype), np.arange(size * size)
        for t, term in enumerate(self.terms):
            if term.to_point is not None:
                columns = self._slots(matrix.layout, t)[0]
                each = jnp.moveaxis(matrix.between(t, columns, columns), 0, -1).ravel()
                flat = term.to_point.added(flat, within * count, each, within * len(term.point))
        return jnp.moveaxis(reshaped(flat, size, size, count), -1, 0)

    def _among_views(self, matrix: BlockMatrix) -> Array:
        """U."""
        dense = jnp.zeros((len(self.sources),) * 2, matrix.dtype)
        for t, (term, (jacobians, extra)) in enumerate(zip(self.terms, matrix.pairs, strict=True)):
            if not len(term.stacks):
                continue
            columns, at = self._unknowns(matrix.layout, t, read(term.views, term.stacks[:, 0]))
            count, width, sums = len(term.stacks), len(columns), []
            if jacobians is not None:
                stacked = _rows(rows.dense(jacobians, as_index(columns)), term.stacks)
                stacked = reshaped(stacked, count, -1, width).mT
                sums.append(times_transposed(stacked, stacked, self.for_device))
            if extra is not None:
                stacked = _rows(part(extra, columns, columns), term.stacks)
                sums.append(reshaped(stacked.sum(1), count, width, width))
            dense = put(dense, (at[:, :, None], at[:, None]), functools.reduce(jnp.add, sums), True)
        return dense

    def _coupling(self, matrix: BlockMatrix, roots: Array) -> Array:
        (count, size, _), reduced, layout = roots.shape, len(self.sources), matrix.layout
        flat = jnp.zeros(size * reduced * count, matrix.dtype)
        for t, term in enumerate(self.terms):
            if not term.to_views:
                continue
            point, slots = self._slots(layout, t)
            root = jnp.moveaxis(_picked(roots, term.point), -1, 0)
            for (group, columns), moves in zip(slots, term.to_views, strict=True):
                each = times_transposed(root, matrix.between(t, columns, point))
                unknowns = np.arange(size)[:, None] * reduced + self._axes(layout, group)
                flat = moves.added(
                    flat,
                    unknowns.ravel() * count,
                    jnp.moveaxis(each, 0, -1).ravel(),
                    np.arange(unknowns.size) * len(each),
                )
        return reshaped(flat, size, reduced, count)

    def decompose(self, matrix: BlockMatrix, damping: Damping, wanted: Any) -> Decomposition:
        layout, blocks = matrix.layout, (self._among_points(matrix), self._among_views(matrix))
        diagonals = [jnp.diagonal(x, 0, -2, -1) for x in blocks]

        def shift(k: int) -> Array:
            own = jax.tree.map(lambda x: self._parts(layout, x)[k] if x.ndim else x, damping)
            return damping_shift(diagonals[k], own)

        roots = inverse_factor(blocks[0], shift(0), self.for_device)
        coupling = self._coupling(matrix, roots)
        complement = blocks[1] - short_sum(times_transposed(coupling, coupling, self.for_device), 0)
        reduced = inverse_factor(complement[None], shift(1)[None], for_device=True)
        ok = jnp.isfinite(roots[:, -1, -1].sum() + reduced[0, -1, -1])
        return Decomposition(_Factor(roots, coupling, reduced), self._whole(layout, *diagonals), ok)

    def substitute(self, matrix: BlockMatrix, data: _Factor, rhs: Array) -> Array:
        of_points, of_views = self._parts(matrix.layout, rhs)
        half = times(data.roots, of_points)
        owed = short_sum(einsum("kip,pk->ki", data.coupling, half), 0)
        views = transposed_times(data.reduced, times(data.reduced, (of_views - owed)[None]))[0]
        half -= einsum("kip,i->kp", data.coupling, views).T
        return self._whole(matrix.layout, transposed_times(data.roots, half), views)

    def log_determinant(self, factor: Factorization) -> Array:
        inverses = factor.data.roots, factor.data.reduced
        return -2.0 * jnp.add(*(jnp.log(jnp.diagonal(x, 0, -2, -1)).sum() for x in inverses))

    def invert(self, factor: Factorization) -> list[Elements]:
        (roots, coupling, (reduced,)), layout = factor.data, factor.matrix.layout
        size, _, count = coupling.shape
        # How far each view pulls each point: V⁻¹Wᵀ, laid out like Z.
        gain = short_sum(roots.transpose(1, 2, 0)[:, :, None] * coupling[:, None], 0)
        views = matmul(reduced.T, reduced)
        between = -einsum("ij,kjp->kip", views, gain)
        pulled = jnp.sum(gain[:, None] * between[None], 2)
        points = times_transposed(roots.mT, roots.mT) - jnp.moveaxis(pulled, -1, 0)

        def elements(t: int, term: _Term) -> Array:
            own, slots = self._slots(layout, t)
            corner = None if own is None else _picked(points, term.point)
            if not slots:
                return jnp.moveaxis(corner, -1, 0)  # type: ignore[arg-type]
            at = self._unknowns(layout, t, jnp.asarray(term.views))[1].T
            is_live = (at < NOWHERE)[:, None] & (at < NOWHERE)[None]
            pairs = jnp.where(is_live, at[:, None] * len(views) + at[None], NOWHERE)
            found = _picked(views.ravel(), pairs)
            if corner is not None:
                is_live = (at < NOWHERE) & (term.point < NOWHERE)[None]
                links = jnp.where(is_live, at * count + term.point[None], NOWHERE)
                side = _picked(reshaped(between, size, -1).T, links)
                # The point's columns go back to their place among the views'.
                left, right = jnp.split(side, [own.start], 1)
                above, below = jnp.split(found, [own.start], 0)
                before, after = jnp.split(jnp.concatenate([above, side, below]), [own.start], 1)
                middle = jnp.concatenate([left, corner, right], 1).swapaxes(0, 1)
                found = jnp.concatenate([before, middle, after], 1)
            return jnp.moveaxis(found, -1, 0)

        return list(itertools.starmap(elements, enumerate(self.terms)))
