"""The cases of `initialization.complete` that every live step meets, without its fixed cost.

They are a node that one measurement leads to, and a point whose observers all have states. What is
left needs a joint fit, and is `complete`'s. The work does not grow with the graph.
"""

import enum
import functools
import heapq
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import initialization
from ..factors import Camera, InverseDepth, pose_of
from ..graph import FactorKind, Role, kind_of
from ..groups import SE3, SE23, LieGroup
from ..imu import IMU_KINDS, implied_state
from ..store import FactorTable, NodeType, RowLayout
from ._compiled import estimate, flat, named_parts, normalized, of_rows
from ._model import Model, Points

_BUCKET = 16  # observations in a call, where there is no kernel


class Way(enum.IntEnum):
    """What one factor does for one of its nodes, best first."""

    MEASURES = enum.auto()  # a prior, or a relative measurement
    MEASURES_POSE = enum.auto()  # of an inertial state, which takes its neighbour's velocity
    GUESSES = enum.auto()  # we cannot invert it, but it joins the node to another of its type
    SEES = enum.auto()  # the point is on a line
    BOUNDS = enum.auto()  # it takes part in a joint fit


class Offer(NamedTuple):
    way: Way
    gap: int  # between the ids: odometry is a safer guide than a loop closure
    factor: int
    column: int


def _measured(kind: FactorKind, parts: SimpleNamespace, column: int, blank: object) -> Array:
    if kind in IMU_KINDS:
        return flat(normalized(implied_state(parts, column)))
    measured = parts.measured
    if kind.role is Role.PRIOR:
        found = measured if parts.offset is None else measured @ parts.offset.inverse()
        if isinstance(found, SE3) and isinstance(blank, SE23):
            found = SE23.from_pose_and_velocity(found, jnp.zeros(3, found.dtype))
        return flat(found)
    other = parts.first if column else parts.second
    if not isinstance(measured, LieGroup):
        return jnp.ravel(other + measured if column else other - measured)
    step: Any = measured if column else measured.inverse()
    if isinstance(step, SE23) or not isinstance(other, SE23):
        return flat(normalized(other @ step))
    return flat(normalized(SE23.from_pose_and_velocity(other.pose() @ step, other.velocity())))


def _line(kind: FactorKind, parts: SimpleNamespace) -> Array:
    """A point of it, its direction or zeros, and the observer's position; NaN if there is none."""
    observer = parts.observer.pose if isinstance(parts.observer, Camera) else parts.observer
    position = pose_of(observer).translation()
    batch = SimpleNamespace(**jax.tree.map(lambda x: x[None], vars(parts)))
    if (line := kind.locate and kind.locate(batch)) is None:  # a camera model of the user's own
        return jnp.tile(position * jnp.nan, 3)
    direction = jnp.zeros_like(position) if line.direction is None else line.direction[0]
    return jnp.concatenate([line.point[0], direction, position])


@functools.lru_cache(maxsize=256)
def _inverter(
    kind: FactorKind, layout: RowLayout, types: tuple[NodeType, ...], column: int, dtype: np.dtype
) -> Callable[[np.ndarray], np.ndarray]:
    """From a factor's floats and the points of its other nodes, to the state or its line."""

    def of_row(numbers: Array) -> Array:
        variables, start = [], layout.width(False)
        for k, node in enumerate(types):
            end = start + (node.width + node.tangent_size) * (k != column)
            variables.append(estimate(node, numbers[start:end]) if k != column else None)
            start = end
        parts = named_parts(kind, variables, layout.read(numbers, dtype=numbers.dtype)[0])
        if kind.locate is not None:
            return _line(kind, parts)
        return _measured(kind, parts, column, types[column].blank)

    others = sum(node.width + node.tangent_size for k, node in enumerate(types) if k != column)
    return of_rows(of_row, layout.width(False) + others, dtype, _BUCKET if kind.locate else 1)


def _way(table: FactorTable, column: int) -> Way | None:
    kind, blank = kind_of(table.example), table.types[column].blank
    is_array, is_group = isinstance(blank, np.ndarray), isinstance(blank, LieGroup)
    if kind is not None and not table.integers.shape[1]:
        if kind in IMU_KINDS:
            return Way.MEASURES if column < 2 else None
        if kind.role is Role.BETWEEN and len(set(table.types)) > 1:
            return Way.BOUNDS
        if kind.role in (Role.PRIOR, Role.BETWEEN) and isinstance(blank, SE23):
            return Way.MEASURES_POSE if isinstance(table.example.data[0], SE3) else Way.MEASURES
        if kind.role is Role.PRIOR or (kind.role is Role.BETWEEN and (is_array or is_group)):
            return Way.MEASURES
        if kind.role is Role.POSITION or "target" in kind.variables:
            is_point = column == 1 and (is_array or isinstance(blank, InverseDepth))
            return Way.SEES if is_point and kind.locate else Way.BOUNDS if column < 2 else None
    return Way.GUESSES if is_group and table.types.count(table.types[column]) > 1 else None


def _ways(table: FactorTable) -> list[Way | None]:
    if "ways" not in table.compiled:
        table.compiled["ways"] = [_way(table, k) for k in range(len(table.types))]
    return table.compiled["ways"]


class Initializer:
    """Writes states for nodes that have none, each from nodes that have theirs."""

    def __init__(self, model: Model, points: Points) -> None:
        self._nodes, self._factors, self._dtype = model.nodes, model.factors, model.dtype
        self._points = points
        self._waiting: set[int] = set()

    def precompile(self, table: FactorTable) -> None:
        for column, way in enumerate(_ways(table)):
            if way in (Way.MEASURES, Way.MEASURES_POSE, Way.SEES):
                self._inverter(table, column)

    def may_guess(self) -> bool:
        """Whether any factor is one that `complete` can make nothing of, and this can."""
        return any(Way.GUESSES in _ways(table) for table in self._factors.tables.values())

    def run(self, slots: list[int]) -> list[int]:
        """Returns those that are left for a joint fit."""
        self._waiting = set(slots)
        on = self._factors.on[slots[0]] if len(slots) == 1 else self._factors.ids_on(slots)
        offers = sorted([offer for id_ in on for offer in self._offers(id_)])
        guesses, after_a_guess = 0, []
        while self._waiting:
            if offers:
                offer = heapq.heappop(offers)
                found = self._take(offer)
                guesses += bool(found) and offer.way is Way.GUESSES
            elif not (found := self._triangulate() or self._out_of_reach()):
                break
            self._waiting.difference_update(found)
            after_a_guess += found if guesses else []
            for id_ in self._factors.ids_on(found) if self._waiting else ():
                for offer in self._offers(id_):
                    heapq.heappush(offers, offer)
        # One step from a neighbour is near enough. Several may not be.
        doubtful = list(filter(self._can_be_fitted, after_a_guess)) if guesses > 1 else []
        return sorted([*self._waiting, *doubtful])

    def _rows_on(self, slot: int) -> Iterator[tuple[FactorTable, int, Way | None]]:
        for id_ in self._factors.on[slot]:
            if id_ not in self._factors.beliefs:
                table, row = self._factors.find(id_)
                if not table.masked[row]:
                    yield table, row, _ways(table)[table.slots[row].tolist().index(slot)]

    def _can_be_fitted(self, slot: int) -> bool:
        return any(way not in (None, Way.GUESSES) for _, _, way in self._rows_on(slot))

    def _out_of_reach(self) -> list[int]:
        """The first node that nothing can initialise, which therefore keeps its state."""
        return next(([s] for s in sorted(self._waiting) if not self._can_be_fitted(s)), [])

    # From one measurement.

    def _offers(self, id_: int) -> Iterator[Offer]:
        if id_ in self._factors.beliefs:
            return
        table, row = self._factors.find(id_)
        slots = table.slots[row].tolist()
        missing = [k for k, slot in enumerate(slots) if slot in self._waiting]
        for column in () if table.masked[row] else missing:
            way = _ways(table)[column]
            if way is Way.GUESSES or (way is not None and way < Way.SEES and len(missing) == 1):
                gap = abs(int(self._nodes.ids[slots[0]]) - int(self._nodes.ids[slots[-1]]))
                yield Offer(way, gap, id_, column)

    def _inverter(self, table: FactorTable, column: int) -> Callable[[np.ndarray], np.ndarray]:
        if (key := ("inverter", column, self._dtype)) not in table.compiled:
            shapes = table.layout, table.types, column, self._dtype
            table.compiled[key] = _inverter(kind_of(table.example), *shapes)
        return table.compiled[key]

    def _inverted(self, table: FactorTable, rows: np.ndarray | slice, column: int) -> np.ndarray:
        slots, types = table.slots[rows], enumerate(table.types)
        points = [self._points(kind, slots[:, k]) for k, kind in types if k != column]
        return self._inverter(table, column)(np.concatenate([table.floats[rows], *points], axis=1))

    def _take(self, offer: Offer) -> list[int]:
        table, row = self._factors.find(offer.factor)
        slot, kind = int(table.slots[row, offer.column]), table.types[offer.column]
        if slot not in self._waiting:
            return []
        if offer.way is Way.GUESSES:
            pairs = zip(table.types, table.slots[row].tolist(), strict=True)
            known = [other for own, other in pairs if own == kind and other not in self._waiting]
            # An initial guess that the user gave is not overruled by ours.
            if not known or not np.array_equal(
                self._nodes.numbers[slot, : kind.width], kind.identity_row
            ):
                return []
            state = self._nodes.numbers[known[0], : kind.width]
        else:
            state = self._inverted(table, slice(row, row + 1), offer.column)[0]
        # A measurement that is not finite must not spread, or the wrong factors would be blamed.
        if not np.isfinite(state).all():
            return []
        self._nodes.numbers[slot, : kind.width] = state
        return [slot]

    # From lines of sight.

    def _has_only_rays(self, slot: int) -> bool:
        """Whether it has lines of sight, all from nodes with states, and nothing else to fit."""
        lines = 0
        for table, row, way in self._rows_on(slot):
            if way is Way.SEES and self._waiting.intersection(table.slots[row].tolist()) == {slot}:
                lines += 1
            elif way in (Way.SEES, Way.BOUNDS):
                return False
        return lines > 0

    def _triangulate(self) -> list[int]:
        slots, found = np.array(sorted(filter(self._has_only_rays, self._waiting)), np.int64), []
        for kind, own in self._nodes.split(slots):
            self._nodes.numbers[own, : kind.width] = self.triangulated(kind, own)
            found += own.tolist()
        return found

    def triangulated(self, kind: NodeType, slots: np.ndarray) -> np.ndarray:
        """The numbers of these ascending points, where their lines meet; or else as they are."""
        owners, lines = [np.zeros(0, int)], [np.zeros((0, 3 * kind.tangent_size))]
        for table, rows in self._factors.grouped(self._factors.ids_on(slots.tolist())):
            if _ways(table)[1:2] == [Way.SEES] and len(rows := rows[~table.masked[rows]]):
                owners.append(slots.searchsorted(table.slots[rows, 1]))
                lines.append(self._inverted(table, rows, 1))
        owner, line, numbers = np.concatenate(owners), np.vstack(lines), self._nodes.numbers[slots]
        usable, numbers = np.isfinite(line).all(axis=1), numbers[:, : kind.width]
        if usable.any():
            seen, first, owner = np.unique(owner[usable], return_index=True, return_inverse=True)
            anchors, directions, observers = np.split(line[usable], 3, axis=1)
            found = initialization.triangulate(owner, anchors, directions, self._dtype)
            if isinstance(kind.blank, InverseDepth):
                found = np.hstack(jax.tree.leaves(InverseDepth.from_point(found, observers[first])))
            numbers[seen] = found.astype(self._dtype)
        return numbers
