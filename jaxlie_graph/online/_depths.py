"""Points that are seen only as directions: by cameras and bearings.

Their errors are nearly linear in the inverse depth (Civera et al., 2008), and far from linear in
the position. So a step is solved for in the position, and taken in the inverse depth about a
sensor. No step then crosses the sensor, or passes through infinity to come back behind it.

Noise can put the optimum at infinity, and sensors that stand still leave the depth open. Either
way the parallax vanishes. The depth is then held, as a bound is in an active-set method, until the
parallax is back or the cost pulls the point in.
"""

from typing import NamedTuple

import numpy as np

from ..factors import InverseDepth
from ..store import FIRST_BELIEF_HANDLE, NodeType, with_room
from ._model import Linearized, Model, Points
from ._tree import Tree

# In radians. Its square is the depth's pivot, which must clear rounding; in float32 so must the
# Jacobians' angles.
_LEAST_PARALLAX = {np.dtype(np.float64): 3e-7, np.dtype(np.float32): 3e-5}
# A point on its way out stops at this share of that, and goes at most so many times as far at once.
_STOP, _MOST_GROWTH = 0.8, 16
# What holds a depth, as a share of the information across the ray.
_HOLDING_WEIGHT = 1e-4
# A held point is let go if that saves this much cost, and brings it in by a third or more.
_LEAST_SAVING, _LEAST_PULL = 1e-4, 0.5
# The threshold for a point is in units of this share of its range, if that is above one.
_SHARE_OF_RANGE = 0.1
_ROUNDING = 1e-15  # of a block's smallest eigenvalue, over its trace

FIRST_HOLD_HANDLE = FIRST_BELIEF_HANDLE // 2  # plus the slot
_NONE = np.zeros(0, np.int64)
_RECORD = np.dtype(
    [
        ("is_seen", bool),  # as a direction
        ("is_measured", bool),  # in some other way too, so that its position is the better guide
        ("has_enough", bool),  # as many errors as unknowns; one ray alone leaves it free
        ("observation", np.int64),  # the newest one's factor id
        ("ray", float, 3),  # from that sensor, as a unit vector; or the inverse depth's axis
        ("range", float),  # zero for an `InverseDepth`
        ("parallax", float),
    ],
    align=True,
)


class Hold(NamedTuple):
    hessian: np.ndarray
    weight: float
    curvature: float  # what the factors alone have along the ray


def is_point(kind: NodeType) -> bool:
    return isinstance(kind.blank, np.ndarray) and kind.blank.shape in ((2,), (3,))


class Depths:
    def __init__(self, model: Model, tree: Tree) -> None:
        self._model, self._tree, self._least = model, tree, _LEAST_PARALLAX[model.dtype]
        self._records = np.zeros(0, _RECORD)  # by slot; empty until there is a point
        self._changed: list[np.ndarray] = []  # the slots whose parallax may have
        self.held: dict[int, Hold] = {}
        self.sees_any = False

    def _room(self) -> np.ndarray:
        self._records = with_room(self._records, len(self._model.nodes.ids))
        return self._records

    def release(self, slots: np.ndarray) -> None:
        """These nodes are gone, or all their factors will be linearised again."""
        if len(self._records):
            self._room()[slots] = 0
            self._release([slot for slot in slots.tolist() if slot in self.held])

    def _release(self, slots: list[int]) -> None:
        for slot in slots:
            del self.held[slot]
        self._tree.drop(FIRST_HOLD_HANDLE + np.array(slots, np.int64))

    def changed(self, slots: np.ndarray) -> None:
        """These nodes have lost a factor, or have a new belief."""
        if self.sees_any:
            self._changed.append(slots)

    def note(self, found: Linearized) -> None:
        """Take in what these rows say of their points."""
        table, linearizer = found.table, found.linearizer
        if "points" not in table.compiled:
            far = [k for k, kind in enumerate(table.types) if isinstance(kind.blank, InverseDepth)]
            table.compiled["points"] = [k for k, x in enumerate(table.types) if is_point(x)], far
        plain, by_inverse_depth = table.compiled["points"]
        if not (plain or by_inverse_depth):
            return
        records, sees = self._room(), linearizer.sees_directions(found.numbers)
        for column in plain:
            if column != 1 or not sees:
                records["is_measured"][found.slots[:, column]] = True
        for column in [*by_inverse_depth, 1] if sees else by_inverse_depth:
            self._changed.append(slots := found.slots[:, column])
            self.sees_any = records["is_seen"][slots] = True
            if linearizer.height >= table.types[column].tangent_size:
                records["has_enough"][slots] = True
            if column in by_inverse_depth:
                records["ray"][slots] = 0, 0, 1
        if sees:
            slots, ids, size = found.slots[:, 1], table.ids[found.rows], table.types[1].width
            np.maximum.at(records["observation"], slots, ids)
            rows = np.flatnonzero((ids == records["observation"][slots]) | self._is_orphan(slots))
            slots, sensors = slots[rows], linearizer.sensors(found.numbers)[0][rows]
            rays = self._model.nodes.numbers[slots, :size] - sensors
            records["observation"][slots] = ids[rows]
            records["range"][slots] = lengths = np.sqrt(np.einsum("ni,ni->n", rays, rays))
            records["ray"][slots, :size] = rays / np.where(lengths > 0, lengths, 1.0)[:, None]

    def _is_orphan(self, slots: np.ndarray) -> np.ndarray:
        """Whether the observation on record has been removed."""
        there = self._model.factors.handles
        return np.array(
            [id_ not in there for id_ in self._records["observation"][slots].tolist()], bool
        )

    def only_seen(self, slots: np.ndarray) -> np.ndarray:
        """Which of these nodes are points that only directions determine."""
        records = self._room()
        return records["is_seen"][slots] & ~records["is_measured"][slots]

    def review(self) -> None:
        """Hold the depths that have no parallax, and only those."""
        if not self._changed:
            return
        nodes, on, records = self._model.nodes, self._model.factors.on, self._room()
        slots, self._changed = np.unique(np.concatenate(self._changed)), []
        seen = slots[self.only_seen(slots)]
        seen = seen[np.array([slot in on for slot in seen.tolist()], bool)]
        held: set[int] = set()
        for kind, own in nodes.split(seen):
            size = kind.tangent_size
            blocks, rays = self._tree.diagonal_blocks(own, size), records["ray"][own, :size]
            for k, slot in enumerate(own.tolist() if self.held else ()):
                blocks[k] -= self.held[slot].hessian if slot in self.held else 0
            across = np.trace(blocks, axis1=1, axis2=2)
            along = np.maximum(np.einsum("ni,nij,nj->n", rays, blocks, rays), _ROUNDING * across)
            records["parallax"][own] = np.sqrt(along / np.where(across > 0, across, np.nan))
            for k in np.flatnonzero(records["parallax"][own] < self._least).tolist():
                if self._hold(int(own[k]), rays[k], across[k], along[k]):
                    held.add(int(own[k]))
        self._release(sorted((self.held.keys() - held) & set(slots.tolist())) if self.held else [])

    def _hold(self, slot: int, ray: np.ndarray, across: float, along: float) -> bool:
        records, nodes = self._records, self._model.nodes
        records["has_enough"][slot] |= len(self._model.factors.on[slot]) > 1
        if not records["has_enough"][slot] or int(nodes.ids[slot]) in nodes.fixed:
            return False
        weight = _HOLDING_WEIGHT * across
        hold = Hold(weight * np.outer(ray, ray), weight, along)
        old = self.held.get(slot)
        if old is None or not np.allclose(old.hessian, hold.hessian, 0, 1e-9 * weight):
            variable, size = np.array([slot], np.int64), np.array([len(ray)], np.int64)
            self._tree.put_dense(FIRST_HOLD_HANDLE + slot, variable, size, hold.hessian, 0 * ray)
            self.held[slot] = hold
        return True

    def hold_if_nearly_free(self, slot: int) -> bool:
        """After this node's pivot failed: other unknowns may have taken what little it had."""
        if slot in self.held or not self.only_seen(np.array([slot]))[0]:
            return False
        size = self._model.nodes.kinds[self._model.nodes.kind_numbers[slot]].tangent_size
        across = np.trace(self._tree.diagonal_blocks(np.array([slot]), size)[0])
        parallax, ray = self._records["parallax"][slot], self._records["ray"][slot, :size]
        return parallax < np.sqrt(self._least) and self._hold(
            slot, ray, across, across * parallax**2
        )

    def _pull(self, slot: int, step: np.ndarray) -> float:
        """How far in a held point would go, in ranges, if that is worth letting it go; else 0."""
        record, (_, weight, curvature) = self._records[slot], self.held[slot]
        force = -float(step @ record["ray"][: len(step)]) * (weight + curvature)
        if not record["range"] or force <= 0 or force**2 < 2 * _LEAST_SAVING * curvature:
            return 0.0
        pull = force / curvature / record["range"]
        return pull if pull > _LEAST_PULL else 0.0

    def pulled_in(self) -> np.ndarray:
        """The held points that are to be let go."""
        if not self.held:
            return _NONE
        slots = np.array(list(self.held), np.int64)
        slots, found = slots[~self._is_orphan(slots)], []
        for kind, own in self._model.nodes.split(slots):
            pairs = zip(own.tolist(), self._tree.steps(own, kind.tangent_size), strict=True)
            found += [slot for slot, step in pairs if self._pull(slot, step)]
        return np.array(found, np.int64)

    def lengths(self, slots: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Of the steps of points, in the units of the threshold."""
        records, size = self._room(), steps.shape[1]
        if self.held:
            rays = records["ray"][slots, :size] * np.isin(slots, list(self.held))[:, None]
            steps = steps - rays * np.sum(steps * rays, axis=1, keepdims=True)
        ranges = np.where(self.only_seen(slots), records["range"][slots], 0.0)
        return np.abs(steps).max(axis=1) / np.maximum(_SHARE_OF_RANGE * ranges, 1.0)

    def moved(self, kind: NodeType, slots: np.ndarray, points: Points) -> np.ndarray:
        """Where the steps take these plain points."""
        origins, steps = np.split(points(kind, slots), 2, axis=1)
        found, records = origins + steps, self._room()
        rows = np.flatnonzero(self.only_seen(slots) & ~self._is_orphan(slots))
        handles = self._model.handles_of(records["observation"][slots[rows]].tolist())
        order = np.argsort(slots)
        for seen in self._model.linearize(handles, points):
            own = seen.slots[:, 1]
            rows = order[slots.searchsorted(own, sorter=order)]
            before, after = seen.linearizer.sensors(seen.numbers)
            rays, relative = origins[rows] - before, steps[rows] - (after - before)
            outwards = np.sum(relative * rays, axis=1) / np.sum(rays * rays, axis=1)
            # The new inverse range, over the old one.
            floor = np.clip(_STOP * self._least / records["parallax"][own], 1 / _MOST_GROWTH, 1.0)
            nearer = np.fmax(1.0 - outwards, floor)
            for k, slot in enumerate(own.tolist() if self.held else ()):
                if slot in self.held:
                    nearer[k] = 1.0 + self._pull(slot, steps[rows[k]])
            across = relative - outwards[:, None] * rays
            found[rows] = after + (rays + across) / nearer[:, None]
        return found
