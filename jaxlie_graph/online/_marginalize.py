"""Marginalising nodes: their factors' Schur complement, in a tree of its own.

The factors are linearised at the estimates, which may lie a step from the main tree's points. The
complement is a difference, so a direction that is free, or nearly, is left with the rounding of the
terms. Such directions are axes of the chart. Their curvature is found again as ‖Jx‖², where x is
the whole motion along the axis, and that has the precision of a square-root method.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..graph import whitener_of
from ..posterior import NEGLIGIBLE
from ..store import FIRST_BELIEF_HANDLE, Belief, NodeType, parts_of_runs, runs_of
from ._beliefs import BeliefTerm
from ._chart import Chart, choose_frames, congruent, transposed_times
from ._compiled import COST, WEIGHT
from ._depths import put_hold
from ._linearization import Linearization
from ._model import Linearized, new_tree
from ._tree import Limits

_LIMITS = Limits(np.inf, np.inf, 0.0, pivot=1e-12)
# A curvature below this share of its terms has lost too many digits. Up to so many axes, finding
# all of them again costs no more.
_CANCELLED, _FEW_AXES = 1e-4, 48
_ROUNDING = 1e-14  # of the complement's diagonal, over the terms
_NUMBERS_AT_ONCE = 1 << 22


class _Blanket:
    """Some factors in a tree whose first variables are the nodes to keep."""

    def __init__(self, state: Linearization, ids: list[int], kept: list[int]) -> None:
        nodes, factors, dtype = state.nodes, state.model.factors, state.model.dtype
        self.slots = np.array([*kept, *sorted(factors.slots_of(ids).difference(kept))], np.int64)
        self._order, self.tree = np.argsort(self.slots), new_tree()
        self.states = np.zeros((len(self.slots), nodes.numbers.shape[1]))
        self.sizes = np.zeros(len(self.slots), np.int64)
        for kind, own in nodes.split(self.slots):
            variables = self.variables(own)
            self.states[variables, : kind.width] = state.estimates(kind, own)
            self.sizes[variables] = kind.tangent_size
        self.first_rows = np.cumsum(self.sizes) - self.sizes

        # A fixed node that stays is a variable of the belief, so that it can be freed or moved.
        others = list(enumerate(self.slots.tolist()))[len(kept) :]
        fixed = [k for k, slot in others if int(nodes.ids[slot]) in nodes.fixed]
        self.tree.reset(np.array(fixed, np.int64), fixed=True)
        self.rows = list(state.model.linearize(state.model.handles_of(ids), self._points))
        for found in self.rows:
            found.put(self.tree, self.variables(found.slots), _LIMITS)
        self.terms = [BeliefTerm(k, factors.beliefs[k], dtype) for k in ids if k in factors.beliefs]
        for term in self.terms:
            variables = self.variables(term.belief.slots)
            term.put(self.tree, FIRST_BELIEF_HANDLE + term.id, variables, self._points)
        self.held = [(slot, k) for k, slot in others if slot in state.depths.held]
        for slot, variable in self.held:
            put_hold(self.tree, slot, variable, state.depths.held[slot])

    def variables(self, slots: np.ndarray) -> np.ndarray:
        return self._order[self.slots.searchsorted(slots, sorter=self._order)]

    def _points(self, kind: NodeType, slots: np.ndarray) -> np.ndarray:
        no_steps = np.zeros((len(slots), kind.tangent_size))
        return np.concatenate([self.states[self.variables(slots), : kind.width], no_steps], axis=1)

    def cost(self) -> float:
        of_rows = sum(found.numbers[:, COST].sum() for found in self.rows)
        return float(of_rows + sum(term.cost for term in self.terms))

    def log_normalizer(self) -> float:
        """As `posterior`'s."""
        return sum(map(_log_normalizer, self.rows)) + sum(t.belief.log_scale for t in self.terms)

    def curvatures(self, kept_motions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """XᵀJᵀJX, with X the cheapest whole motions; and the squared size of Jx's terms."""
        count = kept_motions.shape[1]
        motions = np.zeros((self.sizes.sum(), count))
        motions[: len(kept_motions)] = kept_motions
        self.tree.carry(self.first_rows, motions)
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
        return np.repeat(self.first_rows[self.variables(slots)], sizes, axis=1) + within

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


def marginalize(state: Linearization, ids: list[int], kept: list[int]) -> Belief:
    """What these factors say of the nodes in the `kept` slots, whatever their others are."""
    blanket, nodes, dtype = _Blanket(state, ids, kept), state.nodes, state.model.dtype
    reduced = blanket.tree.reduce(blanket.sizes[: len(kept)], _LIMITS)
    kinds = [nodes.kinds[number] for number in nodes.kind_numbers[kept].tolist()]
    runs, widths = runs_of(kinds), np.array([kind.width for kind in kinds])
    origin = blanket.states[: len(kept)][np.arange(blanket.states.shape[1]) < widths[:, None]]

    parts, rounding = parts_of_runs(runs), _ROUNDING * reduced.diagonal
    known = reduced.information
    if parts.families and (others := state.model.factors.ids_within(kept)):
        # How the nodes may yet move depends on the factors that stay between them too.
        more = _Blanket(state, others, kept).tree.reduce(blanket.sizes[: len(kept)], _LIMITS)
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
    slots, cost = blanket.slots[: len(kept)], blanket.cost() - reduced.explained
    is_anchored = bool(reduced.is_anchored)
    return Belief(slots, runs, origin, *frames, information, gradient, cost, log_scale, is_anchored)
