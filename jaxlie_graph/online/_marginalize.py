"""Marginalising nodes: their factors' Schur complement, from the tree that updates keep.

The complement is a difference, so a direction that is free, or nearly, is left with the rounding of
the terms. Such directions are axes of the chart. Their curvature is found again as ‖Jx‖², where x
is the whole motion along the axis, and that has the precision of a square-root method.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..graph import whitener_of
from ..posterior import NEGLIGIBLE
from ..store import FIRST_BELIEF_HANDLE, Belief, parts_of_runs, runs_of
from ._chart import Chart, choose_frames, congruent, transposed_times
from ._compiled import COST, WEIGHT
from ._depths import FIRST_HOLD_HANDLE
from ._linearization import Linearization
from ._model import Linearized
from ._tree import Limits, Reduced

_LIMITS = Limits(np.inf, np.inf, 0.0, reweight=0.0, pivot=1e-12)
# A curvature below this share of its terms has lost too many digits. Up to so many axes, finding
# all of them again costs no more.
_CANCELLED, _FEW_AXES = 1e-4, 48
_ROUNDING = 1e-14  # of the complement's diagonal, over the terms
_NUMBERS_AT_ONCE = 1 << 22


class _Blanket:
    """Some factors, brought up to date in the tree, and their nodes, the kept ones first."""

    def __init__(self, state: Linearization, ids: list[int], slots: np.ndarray, kept: int) -> None:
        nodes, beliefs = state.nodes, state.model.factors.beliefs
        self._tree, self._slots, self._kept = state.tree, slots, kept
        self._order = np.argsort(slots)
        self._sizes = np.array([x.tangent_size for x in nodes.kinds])[nodes.kind_numbers[slots]]
        self._first_rows = np.cumsum(self._sizes) - self._sizes

        self.rows = list(state.model.linearize(state.model.handles_of(ids), state.points))
        for found in self.rows:
            found.put(state.tree, found.slots, _LIMITS)
        dense = [FIRST_BELIEF_HANDLE + id_ for id_ in ids if id_ in beliefs]
        self.terms = [state.term(handle) for handle in dense]
        for handle, term in zip(dense, self.terms, strict=True):
            term.put(state.tree, handle, term.belief.slots, state.points)
        self.held = sorted(state.depths.held.keys() & slots[kept:].tolist())
        dense += [FIRST_HOLD_HANDLE + slot for slot in self.held]
        self._handles = np.concatenate([*(x.handles for x in self.rows), np.array(dense, np.int64)])

    def reduce(self) -> Reduced:
        """A fixed node that stays is a variable of the belief, so that it can be freed or moved."""
        kept = slice(self._kept)
        return self._tree.reduce(self._handles, self._slots[kept], self._sizes[kept], _LIMITS)

    def cost(self) -> float:
        of_rows = sum(found.numbers[:, COST].sum() for found in self.rows)
        return float(of_rows + sum(term.cost for term in self.terms))

    def log_normalizer(self) -> float:
        """As `posterior`'s."""
        return sum(map(_log_normalizer, self.rows)) + sum(t.belief.log_scale for t in self.terms)

    def curvatures(self, kept_motions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """XᵀJᵀJX, with X the cheapest whole motions; and the squared size of Jx's terms."""
        count = kept_motions.shape[1]
        motions = np.zeros((self._sizes.sum(), count))
        motions[: len(kept_motions)] = kept_motions
        self._tree.carry(self._slots, self._first_rows, motions)
        gram, terms = np.zeros((count, count)), np.zeros(count)
        for jacobians, entries in self._jacobians(max(_NUMBERS_AT_ONCE // count, 1)):
            changes = (jacobians @ (own := motions[entries])).reshape(-1, count)
            gram += changes.T @ changes
            terms += np.square(np.abs(jacobians) @ np.abs(own)).sum(axis=(0, 1))
        for term in self.terms:
            own = motions[self._entries(term.belief.slots[None], term.belief.sizes)[0]]
            changes = own if term.jacobian is None else term.jacobian @ own
            gram += changes.T @ (term.belief.information @ changes)
            sizes = np.abs(own) if term.jacobian is None else abs(term.jacobian) @ np.abs(own)
            terms += np.abs(term.belief.information.diagonal()) @ np.square(sizes)
        return gram, terms

    def _entries(self, slots: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """For factors on nodes (rows, k), the row of the motions for each of their columns."""
        within = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        places = self._order[self._slots.searchsorted(slots, sorter=self._order)]
        return np.repeat(self._first_rows[places], sizes, axis=1) + within

    def _jacobians(self, most_entries: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for found in self.rows:
            roots = np.sqrt(found.numbers[:, WEIGHT, None, None])
            jacobians = roots * found.linearizer.jacobians(found.numbers)
            entries = self._entries(found.slots, found.linearizer.sizes)
            step = max(most_entries // max(jacobians.shape[1:]), 1)
            for k in range(0, len(entries), step):
                yield jacobians[k : k + step], entries[k : k + step]


def _log_normalizer(found: Linearized) -> float:
    table, rows, size = found.table, found.rows, found.linearizer.height
    if table.example.noise is None:
        return -0.5 * math.log(math.tau) * size * len(rows)
    noise = table.layout.read(table.floats[rows], table.integers[rows])[1]
    return float(whitener_of(noise).log_density_at_zero(size).sum())


def _columns(matrix: Any, size: int, chosen: np.ndarray) -> np.ndarray:
    units = (np.arange(size)[:, None] == chosen).astype(float)
    return units if matrix is None else matrix @ units


def marginalize(state: Linearization, ids: list[int], slots: np.ndarray, kept: int) -> Belief:
    """What these factors say of the first `kept` of their nodes, at the linearisation points."""
    nodes, dtype, staying = state.nodes, state.model.dtype, slots[:kept]
    kinds = [nodes.kinds[number] for number in nodes.kind_numbers[staying].tolist()]
    runs, widths = runs_of(kinds), np.array([kind.width for kind in kinds])
    origin = nodes.numbers[staying][np.arange(nodes.numbers.shape[1]) < widths[:, None]]
    parts, more = parts_of_runs(runs), None
    if parts.families and (others := state.model.factors.ids_within(staying.tolist())):
        # How the nodes may yet move depends on the factors that stay between them too.
        more = _Blanket(state, others, staying, kept).reduce()

    blanket = _Blanket(state, ids, slots, kept)
    reduced = blanket.reduce()
    known, rounding = reduced.information, _ROUNDING * reduced.diagonal
    if more:
        known, rounding = known + more.information, rounding + _ROUNDING * more.diagonal
    frames = choose_frames(parts, origin, reduced.information, known, rounding, dtype)
    to_steps = Chart(parts, origin, *frames, dtype).steps_of_coordinates()
    information = congruent(reduced.information, to_steps)
    gradient = transposed_times(to_steps, reduced.gradient)

    size, roots = len(gradient), np.sqrt(reduced.diagonal)
    terms = np.square(roots if to_steps is None else abs(to_steps).T @ roots)
    lost = np.flatnonzero((information.diagonal() <= _CANCELLED * terms) | (size <= _FEW_AXES))
    if len(lost):
        gram, terms = blanket.curvatures(_columns(to_steps, size, lost))
        information[lost[:, None], lost] = gram
        free = lost[gram.diagonal() <= NEGLIGIBLE[dtype] ** 2 * terms]
        information[free] = information[:, free] = gradient[free] = 0.0

    volume = 0.5 * (math.log(math.tau) * reduced.unknowns - reduced.log_determinant)
    log_scale = math.inf if blanket.held else blanket.log_normalizer() + volume
    cost, anchors = blanket.cost() - reduced.explained, bool(reduced.is_anchored)
    return Belief(staying, runs, origin, *frames, information, gradient, cost, log_scale, anchors)
