"""The incremental solver: relinearise what moved, and factor again what that touches.

A node gets a new linearisation point when its step is long, or when one of its factors turns out
to differ from its linear model, which does not depend on the units.
"""

import dataclasses
import math
from collections.abc import Iterable

import numpy as np

from ..arrays import PyTree, default_float
from ..solver import Status
from ..store import Belief, FactorTables, NodeTable, NodeType
from . import _batch, _chart
from ._compiled import mover, reader
from ._initial import Initializer
from ._linearization import Linearization
from ._marginalize import marginalize
from ._model import Model, NotFiniteError
from ._tree import Limits

# Gauss-Newton needs a handful of rounds, and reweighting some more. Beyond this it is lost.
_MOST_ROUNDS = 30
# The share of the threshold above which a node is relinearised along with one that passed it.
_NEAR = 0.5
# Changes of fewer standard deviations than this are not passed down the tree.
_SPREAD = 0.01
# Up to this many nodes, refining to the optimum costs little more than the calls do.
_SMALL_GRAPH = 64
# Refinement ends when no step has an entry above this. Gauss-Newton's error is far smaller.
_REFINED = 1e-6
# The largest relative error of a covariance from rounding, as `jg.covariance` allows.
_ROUGHEST_COVARIANCE = 1e-3
_EPSILON = float(np.finfo(np.float64).eps)


class FreeNodeError(Exception):
    """Its argument is the id of a node that the factors do not determine."""


class UnsettledError(Exception):
    """Undamped steps found no minimum."""


@dataclasses.dataclass
class Work:
    rounds: int = 0
    linearized: int = 0  # rows of factors
    eliminated: int = 0  # nodes
    triangulated: set[int] = dataclasses.field(default_factory=set)  # slots; once is enough


class Engine:
    """Follows the tables, whose owner tells it of each change."""

    def __init__(self, nodes: NodeTable, factors: FactorTables) -> None:
        self.dtype, self._nodes = default_float(), nodes
        self._model = Model(nodes, factors, self.dtype)
        self._state = Linearization(self._model)
        self.initializer = Initializer(self._model, self._state.points)
        self._stale = set(factors.handles.values())  # to be linearised
        self._changed = True
        self._is_factored = False  # whether the tree's factor is of the graph as it stands
        self._charted_types = 0

    def precompile(self) -> None:
        """All that the tables' factors and types can need."""
        for table in self._model.factors.tables.values():
            self._model.linearizer(table)
            self.initializer.precompile(table)
        for kind in self._nodes.kinds:
            mover(kind, self.dtype)
            reader(kind)(np.r_[kind.blank_row, np.zeros(kind.tangent_size)].astype(self.dtype))
        self._prepare_charts()

    def _prepare_charts(self) -> None:
        if self._charted_types < len(self._nodes.kinds):
            _chart.precompile(self._nodes.kinds, self.dtype)
            self._charted_types = len(self._nodes.kinds)

    # Estimates.

    def estimates(self, kind: NodeType, slots: np.ndarray) -> np.ndarray:
        """The states' numbers (n, width)."""
        return self._state.estimates(kind, slots)

    def state(self, kind: NodeType, slot: int) -> PyTree:
        point = self._state.points(kind, np.array([slot], np.int64))[0]
        return reader(kind)(point.astype(self.dtype))

    def points_without_depth(self) -> tuple[int, ...]:
        """The ids of the points whose depth is held."""
        held = self._state.depths.held
        return tuple(sorted(self._nodes.ids[list(held)].tolist())) if held else ()

    # Changes.

    def added(self, handles: Iterable[int]) -> None:
        self._stale.update(handles)
        self._is_factored = False

    def dropped(self, handles: list[int], slots: Iterable[int]) -> None:
        """These factors, which were on those nodes, are gone."""
        self._stale.difference_update(handles)
        self._state.drop(handles)
        self._state.depths.changed(np.array(list(slots), np.int64))
        self._changed, self._is_factored = True, False

    def rewritten(self, slots: np.ndarray, fixed: bool | None = None) -> None:
        """The table now holds these nodes' states, or they are gone."""
        self._state.depths.release(slots)
        self._stale.update(self._state.reset(slots, fixed).tolist())
        self._changed, self._is_factored = True, False

    def absorb_steps(self, slots: np.ndarray) -> None:
        """Write these nodes' estimates into the table. `rewritten` must follow."""
        for kind, own in self._nodes.split(slots):
            self._nodes.numbers[own, : kind.width] = self.estimates(kind, own)

    # Updating.

    def update(self, threshold: float) -> Work:
        """After an error, every estimate is as it was, and every change still waits."""
        work, self._is_factored = Work(), False
        refine = len(self._nodes.slots) <= _SMALL_GRAPH or not (self._stale or self._changed)
        limits = Limits(threshold, _NEAR * threshold, 0.0 if refine else _SPREAD)
        self._state.commit()
        try:
            self._settle(self._stale_handles(), limits, work)
            if refine:
                self._refine(limits, work)
        except BaseException as error:
            self._stale.update(self._state.undo())
            if work.rounds and isinstance(error, FreeNodeError | NotFiniteError):
                raise UnsettledError from None  # it is our own steps that have gone astray
            raise
        self._stale.clear()
        self._changed, self._is_factored = False, True
        return work

    def _stale_handles(self) -> np.ndarray:
        return np.array(sorted(self._stale), np.int64)

    def _settle(self, handles: np.ndarray, limits: Limits, work: Work) -> None:
        """Linearise these factors and solve, until the linear model holds at its own solution."""
        state = self._state
        for _ in range(_MOST_ROUNDS):
            found = state.evaluate(handles, limits)
            work.linearized += found.factors
            if found.behind and (
                behind := set(np.concatenate(found.behind).tolist()) - work.triangulated
            ):
                work.triangulated |= behind
                moved = state.triangulate_again(np.array(sorted(behind), np.int64))
                work.linearized += state.evaluate(moved, limits).factors
            solved = state.solve(limits)
            if solved.free is not None:
                raise FreeNodeError(int(self._nodes.ids[solved.free]))
            work.rounds += 1
            work.eliminated += solved.eliminated
            handles = solved.review
            if found.nonlinear or len(solved.far):
                moved = state.recentre(np.unique(np.concatenate([solved.far, *found.nonlinear])))[0]
                handles = np.union1d(handles, moved)
            if not len(handles):
                return
        raise UnsettledError

    def _refine(self, limits: Limits, work: Work) -> None:
        """Relinearise everything that has a step, for as long as the steps shrink."""
        every, previous = self._nodes.slots_of(self._nodes.slots), np.inf
        for _ in range(_MOST_ROUNDS):
            handles, longest = self._state.recentre(every, _REFINED)
            if not len(handles):
                return
            self._settle(handles, limits, work)
            if longest >= previous:
                return
            previous = longest

    def minimize(self) -> _batch.Minimized:
        """A damped solve of the whole graph. If that is not usable, the estimates stay."""
        self._state.commit()
        self._changed, self._is_factored, result = True, False, None
        try:
            return (result := _batch.minimize(self._state))
        finally:
            self._stale.update(self._model.factors.handles.values())
            if result is None or result.status in (Status.NON_FINITE, Status.SINGULAR):
                self._state.undo()

    # Marginals.

    def marginalize(self, ids: list[int], kept: list[int]) -> Belief:
        """What these factors say of the nodes in the `kept` slots. No estimate is changed."""
        self._prepare_charts()
        leaving = sorted(self._model.factors.slots_of(ids).difference(kept))
        slots, self._is_factored = np.array([*kept, *leaving], np.int64), False
        # The belief is linearised for good, so its nodes' points must not lag behind the estimates.
        self._stale.update(self._state.move_to_estimates(slots).tolist())
        self._state.commit()
        return marginalize(self._state, ids, slots, len(kept))

    def covariances(self, slots: np.ndarray, sizes: np.ndarray) -> np.ndarray | None:
        """A joint one for each row of slots (n, k); None if the tree cannot vouch for them."""
        held = self._state.depths.held
        if not (self._is_factored or self._factor()):
            return None
        if held and not held.keys().isdisjoint(slots.ravel().tolist()):
            return None
        found, growth = self._state.tree.covariances(slots, sizes)
        error = _EPSILON * math.sqrt(len(self._nodes.slots)) * growth
        return found if error <= _ROUGHEST_COVARIANCE else None

    def _factor(self) -> bool:
        """Bring the factor up to date with the changes that wait, and leave the estimates."""
        limits = Limits(np.inf, np.inf, np.inf)
        self._state.commit()
        try:
            self._state.evaluate(self._stale_handles(), limits)
            self._is_factored = self._state.solve(limits).free is None
        except NotFiniteError:
            return False
        finally:
            self._state.undo()
        return self._is_factored
