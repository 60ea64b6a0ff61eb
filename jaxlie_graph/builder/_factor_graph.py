"""A mutable graph for people who think in node ids."""

import collections
import threading
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from .. import initialization
from ..arrays import PyTree
from ..factors import Camera, InverseDepth
from ..graph import Var, label_components, with_constraints
from ..groups import SE2, SE3, Sim3, as_own, as_type
from ..io import Problem, as_ids
from ..solver import Solver
from . import _estimation, _initial, _marginalize, _problems, _uncertainty
from ._adding import AddsFactors
from ._constraints import constrained_nodes, constraint_ids, without
from ._locking import locked
from ._measurements import as_states, type_measured
from ._names import by_variable, types_called
from ._nodes import id_table, is_id
from ._problems import Part
from ._result import OptimizationResult, UpdateResult
from ._store import Store

_THRESHOLD = 0.1  # as in iSAM2: a turn of 0.1 rad is linear to half a percent


@locked
class FactorGraph(AddsFactors):
    """Add factors by node id; an unknown id creates a node, initialised from its measurements.

    Each `add_` method takes ids (N, k) and N measurements, or one row of each with no leading axis.
    `information` is one (d, d) matrix or N of them. Other keywords, such as `noise`, `loss` and
    `offset`, go to the factor of the same name. It returns the N new factor ids. After an error,
    nothing has changed. Calls from several threads take turns.

    >>> import jaxlie_graph as jg
    >>> graph = jg.FactorGraph()
    >>> _ = graph.add_between([10, 20], jg.SE2.from_xy_theta(2.0, 0.0, 0.0))
    >>> _ = graph.add_pose_point([20, 7], [0.0, 1.0])
    >>> graph.fix(10)
    >>> graph.optimize().is_usable
    True
    >>> graph.state(7).round(3).tolist()
    [2.0, 1.0]
    """

    def __init__(self) -> None:
        self._store, self._lock = Store(), threading.RLock()
        self._nodes = self._store.nodes
        self._next_id = 0

    def __getstate__(self) -> dict[str, Any]:
        return _problems.to_plain(self._store) | {"next_id": self._next_id}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_store" in state:  # as the first release stored it
            state = _problems.released_as_plain(state["_store"]) | {"next_id": state["_next_id"]}
        self._store, self._lock = _problems.from_plain(state), threading.RLock()
        self._nodes, self._next_id = self._store.nodes, state["next_id"]

    @classmethod
    def from_problem(cls, problem: Problem) -> Self:
        """Edit a problem from `read`. Factor ids count through the rows of its factors.

        Where ids are a space of their own, as for BAL's points, they are moved past the others.
        """
        graph = cls()
        _problems.load(graph._store, problem)
        return graph

    def to_problem(self) -> Problem:
        """The `Graph`, values and ids, with rows sorted by id: for `solve`, `write` and plots."""
        return _problems.to_problem(self._store)

    # Factors.

    def factor_ids(self, node: int | None = None) -> np.ndarray:
        """Ascending, of all factors and constraints, or of those on one node."""
        factors, held = self._store.factors, self._store.constraints
        if node is None:
            return np.array(sorted([*factors.handles, *constraint_ids(held)]), int)
        node = int(self._nodes.known(node))
        own = factors.ids_on([self._nodes.slots[node]])
        return np.array(sorted([*own, *constraint_ids(held, node)]), int)

    def remove_factors(self, factor_ids: Any) -> np.ndarray:
        """Remove factors or constraints, and nodes left with none. Returns those nodes' ids."""
        doomed, factors = np.unique(as_ids(factor_ids)).tolist(), self._store.factors
        before = constrained_nodes(self._store.constraints)
        rest, rows = without(self._store.constraints, lambda held: np.isin(held.ids, doomed))
        doomed = sorted(set(doomed).difference(rows))
        for id_ in doomed:
            if id_ not in factors.handles:
                raise KeyError(f"there is no factor with id {id_}")
        slots = {*factors.slots_of(doomed), *self._nodes.slots_of(before).tolist()}
        self._store.remove_factors(doomed)
        self._store.constraints = rest
        bare = {int(self._nodes.ids[slot]) for slot in slots if slot not in factors.on}
        orphans = sorted(bare - constrained_nodes(rest))
        self._store.remove_nodes(orphans)
        return as_ids(orphans)

    # Nodes.

    def generate_ids(self, shape: int | tuple[int, ...] = ()) -> np.ndarray:
        """Ids that no node has and that were not generated before."""
        first = max(self._next_id, self._nodes.largest_id() + 1)
        ids = as_ids(list(range(first, first + int(np.prod(shape))))).reshape(shape)
        self._next_id = first + ids.size
        return ids

    def ids(self, node_type: str | type | None = None) -> np.ndarray:
        """Ascending, of all nodes or of one type, such as "pose", "point2", "SE2" or `jg.SE2`."""
        kinds = self._nodes.kinds if node_type is None else types_called(self._store, node_type)
        return as_ids(sorted(id_ for id_, kind in self._nodes.types.items() if kind in kinds))

    def node_type(self, id: int) -> str:
        """A class's name, such as "SE3" or "Camera"; for arrays "point2", "point3", "vector6", …"""
        return self._nodes.common_type(self._nodes.known(id)).name

    def __contains__(self, id: int) -> bool:
        return int(id) in self._nodes.types

    def state(self, ids: Any) -> PyTree:
        """Of one node, or as a batch, of several of one type."""
        if is_id(ids) and ids in self and (engine := self._store.running_engine()):
            first, kind = int(ids), self._nodes.types[int(ids)]
            states = engine.state(kind, self._nodes.slots[first])
        else:
            kind = self._nodes.common_type(ids := self._nodes.known(ids))
            first, states = int(ids.flat[0]), self._store.states(kind, ids)
        return as_type(states, self._nodes.given_type(first, kind))

    def set_state(self, ids: Any, states: PyTree, *, node_type: str | type | None = None) -> None:
        """Set one node's state, or several from a batch. Unknown ids become nodes.

        Plain rows are read as in `add_between`.
        """
        ids = as_ids(ids)
        if ids.ndim > 1 or not ids.size:
            raise ValueError(f"expected an id or a non-empty list of them, got shape {ids.shape}")
        table = id_table(ids, 1)
        given, states = states, as_states(states, self._nodes.first_type(table.rows), node_type)
        kind = self._nodes.types.get(table.rows[0][0]) or type_measured(states, table, None)
        self._nodes.missing(table.rows, [kind])
        self._store.set_numbers(kind, ids.ravel().tolist(), kind.rows(states, ids))
        self._nodes.note_type(kind, given, ids.ravel().tolist())

    def fix(self, ids: Any) -> None:
        """Hold these nodes at their states."""
        self._store.set_fixed(self._nodes.known(ids).ravel().tolist(), True)

    def free(self, ids: Any) -> None:
        """Let these nodes move again."""
        self._store.set_fixed(self._nodes.known(ids).ravel().tolist(), False)

    def is_fixed(self, ids: Any) -> np.ndarray:
        """Booleans with the shape of `ids`."""
        ids = self._nodes.known(ids)
        found = [id_ in self._nodes.fixed for id_ in ids.ravel().tolist()]
        return np.array(found, bool).reshape(ids.shape)

    def remove_nodes(self, ids: Any) -> np.ndarray:
        """Remove nodes, and every factor on them. Returns those factors' ids."""
        return np.array(self._store.remove_nodes(np.unique(self._nodes.known(ids)).tolist()), int)

    def is_connected(self, ids: Any = None) -> bool:
        """Whether factors join all nodes, or these nodes, into one component."""
        tables = [table.slots[rows] for table, rows in self._store.factors.grouped()]
        tables += [belief.slots[None] for belief in self._store.factors.beliefs.values()]
        for held in self._store.constraints:
            tables.append(
                self._nodes.slots_of(held.nodes.ravel().tolist()).reshape(held.nodes.shape)
            )
        pairs = [np.stack([table[:, 0], other]) for table in tables for other in table.T[1:]]
        label = label_components(len(self._nodes.ids), *np.hstack([np.zeros((2, 0), int), *pairs]))
        asked = self._nodes.slots if ids is None else self._nodes.known(ids).ravel().tolist()
        return len(np.unique(label[self._nodes.slots_of(asked)])) <= 1

    # Estimation.

    def initialize(self, method: Any = "chordal") -> None:
        """Set the free states from the measurements alone; see `jg.initialize`."""
        part = Part.of(self._store)
        graph = with_constraints(part.graph(self._nodes.fixed, padded=True), ())
        _estimation.keep_all(part, initialization.initialize(graph, part.values(), method))

    def optimize(self, solver: Solver | None = None) -> OptimizationResult:
        """Solve the whole graph from its states, and keep the result if it is usable.

        Free nodes that were never given a state are first initialised from their measurements.
        """
        return _estimation.optimize(self._store, solver)

    def update(self, *, threshold: float = _THRESHOLD) -> UpdateResult:
        """Bring every estimate up to date with what was added, removed, set, fixed or freed.

        The work follows what changed, as in iSAM2. A node is linearised again once it has moved
        by `threshold` along any axis of its tangent (in its own units, or radians), or sooner if
        one of its factors has left its linear model. For a point that only cameras and bearings
        see, the unit is a tenth of its range if that is more. A small graph is refined to its
        optimum, and so is any graph by an update with nothing new. With constraints, it is an
        `optimize`.

        It raises `UnderconstrainedError` for a node that the factors do not determine, and
        `ValueError` for a factor that is not finite. The states are then as they were, and what
        was added still waits: add what is missing, or remove what is wrong, and update again.
        """
        return _estimation.update(self._store, threshold)

    def precompile(self) -> None:
        """Compile now all that a live run can need for the kinds of factor and node in this graph.

        That is for `update`, `marginalize`, `covariance` and `state`. All graphs in the process
        share it, so add one factor of each kind to a graph of your own, and call this before the
        run. That graph need not be solvable. No state changes.
        """
        was_running = self._store.running_engine()
        self._store.started_engine().precompile()
        self._store.engine = was_running
        _uncertainty.precompile(self._store)
        for table in self._store.factors.tables.values():
            _initial.precompile(self._store, table)

    def marginalize(self, ids: Any = None, *, remove: Any = None, keep: Any = None) -> np.ndarray:
        """Remove some nodes, and keep what their factors said about the others.

        Name them by `ids` or `remove`, or name all that stay by `keep`, as in `jg.marginalize`.
        One factor, a `jg.Gaussian` linearised at the present states, replaces those factors. So
        `update` or `optimize` first; if one of their nodes has no state yet, this calls `update`.
        Returns that factor's id, shape (1,), or no id if the nodes had no neighbours.
        """
        if len(given := [x for x in (ids, remove, keep) if x is not None]) != 1:
            raise TypeError("give either the nodes to remove, or with keep= those that stay")
        named = np.unique(self._nodes.known(given[0])).tolist()
        doomed = named if keep is None else sorted(self._nodes.types.keys() - named)
        return _marginalize.marginalize(self._store, doomed, _THRESHOLD)

    def covariance(self, ids: Any, *, joint: bool = False) -> Array:
        """The marginal of one node, or (N, dof, dof) of several of one type; see `jg.covariance`.

        With `joint`, one matrix over nodes of any types, in the order given. After `update`, that
        of up to 256 nodes comes from its factorisation, and so from its linearisation points.
        """
        return _uncertainty.covariance(self._store, ids, joint)

    def show(self, ax: Any = None, **options: Any) -> Any:
        """Draw the graph at its current states, and return the axes; see `plot.draw`.

        `covariances` and `truth` are dicts by the names that `ids` takes. `covariances=True` draws
        those of all poses and points, and `truth` may be a bare batch.
        """
        from .. import plot

        part, asked, truth = Part.of(self._store), options.get("covariances"), options.get("truth")
        if isinstance(asked, bool):
            drawn = [
                name for kind, name in part.names.items() if asked and _has_position(kind.blank)
            ]
            options["covariances"] = {
                name: _uncertainty.of_the_whole(part, Var(name)) for name in drawn
            }
        elif isinstance(asked, dict):
            options["covariances"] = by_variable(self._store, asked, "covariances")
        if isinstance(truth, dict):
            options["truth"] = by_variable(self._store, truth, "truth")
        elif truth is not None:
            truth = as_own(truth)
            alike = (n for k, n in part.names.items() if k.structure == jax.tree.structure(truth))
            options["truth"] = {name: truth} if (name := next(alike, None)) else truth
        return plot.draw(part.graph(self._nodes.fixed), part.values(), ax, **options)

    def __repr__(self) -> str:
        nodes = collections.Counter(kind.name for kind in self._nodes.types.values())
        rows: collections.Counter[str] = collections.Counter()
        for table, own in self._store.factors.grouped():
            rows[table.example.name] += len(own)
        rows.update(belief.name for belief in self._store.factors.beliefs.values())
        for held in self._store.constraints:
            rows[held.constraint.name] += len(held.ids)
        parts = [
            ", ".join(f"{n} {name}" for name, n in counts.items()) or "none"
            for counts in (nodes, rows)
        ]
        return (
            f"FactorGraph(nodes: {parts[0]}; factors: {parts[1]}; {len(self._nodes.fixed)} fixed)"
        )


def _has_position(state: PyTree) -> bool:
    is_point = isinstance(state, np.ndarray) and state.shape in ((2,), (3,))
    return is_point or isinstance(state, SE2 | SE3 | Sim3 | Camera | InverseDepth)
