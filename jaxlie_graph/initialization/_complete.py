"""Values for the nodes that were given none, from the measurements and the nodes that were.

Priors and `between` factors come first. What they leave loose is then initialised in waves from
what it sees and what sees it: all that is well determined, and only when nothing is, a guess.
"""

import numpy as np

from ..arrays import is_staging, is_traced, to_jax
from ..graph import (
    Factor,
    Role,
    Values,
    count_rows,
    counted_rows,
    is_fixed,
    kind_of,
    label_components,
    role_of,
    with_factors,
)
from ..host import Matrices, Vectors, take_rows
from ..system import Graph, bind
from ._depth import least_depth, open_depth
from ._edges import families
from ._inertial import dead_reckon, inertial_variables
from ._inverse_depth import as_points
from ._loci import Loci, fit_bodies, locate
from ._points import initialize_points
from ._sketch import Layer, Sketch, is_range
from ._tree import spanning_tree
from ._views import WORLD, Views, views_of

# What a range counts for, in degrees of freedom. It takes one more than there are axes to tell a
# point from its reflection: three in the plane, and four in space.
_WORTH_OF_A_RANGE = 0.75
# A node that lands on a sensor moves off it by this fraction of a guessed depth.
_NUDGE = 0.001


def complete(graph: Graph, values: Values, known: dict[str, np.ndarray]) -> Values:
    """Initialise the rows that are neither known nor fixed, from the built-in factors on them.

    It works on the host, and only on the rows of factors that touch an unknown row, so calling it
    again on a larger graph compiles nothing. A row that no built-in factor reaches keeps its value,
    as does the first pose of a part that nothing ties to a known row. Under a JAX transform it only
    chains `between` factors and initialises landmarks.

    Args:
        graph: The problem.
        values: A value for every row; any finite one will do for those that are not known.
        known: Booleans (rows,) for each variable. One that is not listed is known.
    """
    used = bind(graph, values).values
    settled = {name: _settled(graph, name, count_rows(x), known) for name, x in used.items()}
    if all(rows.all() for rows in settled.values()):
        return dict(values)
    initializer = (
        _complete_traced if is_traced((graph, used)) or is_staging() else _complete_on_host
    )
    return {**values, **to_jax(as_points(initializer, graph, used, settled))}


def _complete_on_host(graph: Graph, values: Values, settled: dict[str, np.ndarray]) -> Values:
    if inertial := inertial_variables(graph, values):
        # The biases are chained first, since the states follow from them and the IMU.
        with_states = settled | {name: np.ones_like(settled[name]) for name in inertial}
        values, reckoned = dead_reckon(graph, Sketch(graph, values, with_states).result(), settled)
        settled = settled | reckoned
    sketch = Sketch(graph, values, settled)
    for views in views_of(sketch):
        scene = _Scene(sketch, views)
        while scene.initialize_a_wave():
            pass
        scene.clear_the_sensors()
        scene.store()
    return sketch.result()


def resect(graph: Graph, values: Values, keep: dict[str, np.ndarray]) -> Values:
    """Move each loose body of poses, as it stands, to where its views of kept nodes put it."""
    views = [f for f in graph.factors if len(f) and _sees_kept_nodes(f, keep)]
    if not views:
        return values
    links = [f for f in graph.factors if role_of(f) in (Role.PRIOR, Role.BETWEEN, Role.POSITION)]
    sketch = Sketch(with_factors(graph, [*links, *views]), values, keep, as_they_stand=True)
    for seen in views_of(sketch):
        scene = _Scene(sketch, seen)
        scene.resect()
        scene.store()
    return sketch.result()


def _sees_kept_nodes(factor: Factor, keep: dict[str, np.ndarray]) -> bool:
    if role_of(factor) is not Role.OBSERVATION and not is_range(factor):
        return False
    observer, target = (keep[v.name][v.index] for v in factor.variables[:2])
    return bool((target & ~observer).any())


def trilaterate(graph: Graph, values: Values, keep: dict[str, np.ndarray]) -> Values:
    """Initialise the points that only ranges measure, from the other nodes as they stand."""
    ranges = list(filter(is_range, graph.factors))
    targets = {factor.variables[1].name for factor in ranges}
    known = {name: np.ones_like(rows) for name, rows in keep.items()}
    known |= {name: keep[name].copy() for name in targets if hasattr(values[name], "ndim")}
    for factor in graph.factors:
        for rows in factor.variables if kind_of(factor) and not is_range(factor) else ():
            known[rows.name][rows.index[counted_rows(factor)]] = True
    if all(rows.all() for rows in known.values()):
        return values
    return _complete_on_host(with_factors(graph, ranges), values, known)


def _settled(graph: Graph, name: str, count: int, known: dict[str, np.ndarray]) -> np.ndarray:
    given = np.asarray(known[name], bool) if name in known else np.ones(count, bool)
    if given.shape != (count,):
        raise ValueError(f"known[{name!r}] must have shape ({count},), got {given.shape}")
    return given | is_fixed(graph, name, count)


def _complete_traced(graph: Graph, used: Values, settled: dict[str, np.ndarray]) -> Values:
    for family in families(graph, used):
        given = np.concatenate([settled[name] for name in family.nodes.spans])
        used = used | family.split(spanning_tree(family, given, odometry_first=True))
    return initialize_points(graph, used, settled)


def _scattered(nodes: np.ndarray, dimension: int) -> np.ndarray:
    """A unit vector for each node. Guesses along one line would be a saddle for their ranges."""
    vectors = np.sin((nodes[:, None] + 1.0) * np.sqrt([2.0, 3.0, 5.0])[:dimension] + 1.0)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


class _Scene:
    """The frames of a sketch's poses and points, in the plane or in space. `WORLD`'s is last."""

    def __init__(self, sketch: Sketch, views: Views) -> None:
        self.sketch, self.views = sketch, views
        self.dimension = d = views.point.shape[1]
        count = len(sketch.body) + 1
        self.initialized, self.body = (
            np.append(sketch.initialized, True),
            np.append(sketch.body, count - 1),
        )
        self.axes, self.position = np.tile(np.eye(d), (count, 1, 1)), np.zeros((count, d))
        self.is_pose = np.zeros(count, bool)
        self.layers = list(filter(self._is_here, sketch.layers.values()))
        for layer in self.layers:
            if isinstance(layer.algebra, Matrices):
                self.is_pose[layer.nodes] = True
                self.axes[layer.nodes] = layer.states[:, :d, :d]
                self.position[layer.nodes] = layer.states[:, :d, d]
            else:
                self.position[layer.nodes] = layer.states

    def _is_here(self, layer: Layer) -> bool:
        if isinstance(layer.algebra, Vectors):
            return layer.algebra.shape == (self.dimension,)
        return layer.algebra.group.matrix_dim > layer.algebra.group.space_dim == self.dimension

    def store(self) -> None:
        d = self.dimension
        for layer in self.layers:
            if isinstance(layer.algebra, Matrices):
                layer.states[:, :d, :d] = self.axes[layer.nodes]
                layer.states[:, :d, d] = self.position[layer.nodes]
            else:
                layer.states = self.position[layer.nodes]

    def initialize_a_wave(self) -> bool:
        """False once there is nothing left to initialise."""
        from_known, of_known = (
            self.initialized[self.views.observer],
            self.initialized[self.views.target],
        )
        ends = self.body[self.views.observer], self.body[self.views.target]
        if (from_known & of_known).all():
            return False
        loci = self._loci(take_rows(self.views, from_known != of_known))
        support = self._support(loci)
        chosen = support >= 1
        if not chosen.any():
            loose = ~from_known & ~of_known
            part = label_components(len(self.body), ends[0][loose], ends[1][loose])
            chosen = self._best_guesses(support, part)
            # A part that touches no initialised node follows from its first observer, as it stands.
            adrift = np.unique(ends[0][loose & ~np.isin(part[ends[0]], part[chosen])])
            first = adrift[np.unique(part[adrift], return_index=True)[1]]
            self.initialized |= np.isin(self.body, first)
        for turning in (False, True):
            rows = np.flatnonzero((chosen & (self.is_pose == turning))[loci.owner])
            if len(rows):
                self._fit(*loci.select(rows), turning)
        return True

    def resect(self) -> None:
        """Initialise only the bodies of poses that the initialised nodes determine."""
        views = self.views
        loci = self._loci(
            take_rows(views, self.initialized[views.observer] != self.initialized[views.target])
        )
        # Ranges may never fix a turn, so it is enough that they fix a position.
        ranges = np.bincount(loci.owner, loci.is_sphere, len(self.body))
        chosen = ((self._support(loci) >= 1) | (ranges > self.dimension)) & self.is_pose
        if len(rows := np.flatnonzero(chosen[loci.owner])):
            self._fit(*loci.select(rows), turning=True)

    def _in_the_world(self, views: Views) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each view's point and direction, and the point that it sees."""
        axes = self.axes[views.observer]
        point = self.position[views.observer] + np.einsum("nij,nj->ni", axes, views.point)
        seen = np.einsum("nij,nj->ni", self.axes[views.target], views.target_point)
        direction = np.einsum("nij,nj->ni", axes, views.direction)
        return point, direction, self.position[views.target] + seen

    def _loci(self, views: Views) -> Loci:
        """What views with one initialised end say of the body at the other."""
        point, direction, seen = self._in_the_world(views)
        looking = ~self.initialized[views.observer]
        return Loci(
            self.body[np.where(looking, views.observer, views.target)],
            np.where(looking[:, None], point, seen),
            np.where(looking[:, None], seen, point),
            np.where(looking[:, None], -direction, direction),
            looking,
            views.radius,
        )

    def _support(self, loci: Loci) -> np.ndarray:
        """For each body, the degrees of freedom that its loci take, over those that it has."""
        d = self.dimension
        worth = np.where(loci.is_sphere, _WORTH_OF_A_RANGE, d - loci.is_ray)
        # As many equations as unknowns can have several poses for answers, so ask for one more.
        needed = np.where(self.is_pose, d * (d + 1) // 2 + 1, d)
        return np.bincount(loci.owner, worth, len(self.body)) / needed

    def _best_guesses(self, support: np.ndarray, part: np.ndarray) -> np.ndarray:
        """One body in each loose part, since initialising it may determine the others."""
        bodies = np.flatnonzero(support)
        bodies = bodies[np.argsort(-support[bodies], kind="stable")]
        chosen = np.zeros(len(support), bool)
        chosen[bodies[np.unique(part[bodies], return_index=True)[1]]] = True
        # Landmarks do not see each other, so a part's can all go at once.
        guessing_points = np.isin(part, part[chosen & ~self.is_pose])
        return chosen | (guessing_points & ~self.is_pose & (support > 0))

    def _fit(self, loci: Loci, bodies: np.ndarray, turning: bool) -> None:
        hints, dtype = _scattered(self.sketch.origin[bodies], self.dimension), self.sketch.dtype
        nodes = np.flatnonzero(np.isin(self.body, bodies))
        owner = np.searchsorted(bodies, self.body[nodes])
        if turning:
            rotations, shifts = fit_bodies(loci, hints, dtype)
            self.axes[nodes] = rotations[owner] @ self.axes[nodes]
            self.position[nodes] = np.einsum("nij,nj->ni", rotations[owner], self.position[nodes])
        else:
            shifts = locate(loci, hints, dtype)
        self.position[nodes] += shifts[owner]
        self.initialized[nodes] = True

    def clear_the_sensors(self) -> None:
        """Part a new node from a sensor that it is on, as after odometry that stood still.

        Neither a bearing nor a range has a derivative there.
        """
        views = take_rows(self.views, self.views.observer != WORLD)
        point, direction, seen = self._in_the_world(views)
        moving = np.where(self.sketch.given[views.target], views.observer, views.target)
        # A view of a whole point says where its target should be, if not where its sensor is.
        is_whole = ~direction.any(axis=1) & np.isnan(views.radius)
        sensor = np.where(is_whole[:, None], self.position[views.observer], point)
        direction = np.where(is_whole[:, None], point - sensor, direction)
        scattered = _scattered(self.sketch.origin[moving], self.dimension)
        direction = np.where((views.radius > 0)[:, None], scattered, direction)
        length = np.linalg.norm(direction, axis=1)

        clearance = least_depth(0.0, np.linalg.norm(sensor, axis=1), self.sketch.dtype)
        on_top = (np.linalg.norm(seen - sensor, axis=1) <= clearance) & (length > clearance)
        rows = np.flatnonzero(on_top & ~self.sketch.given[moving])
        # Lengths differ, so that nodes that were all in one place do not move as one.
        distance = np.maximum(_NUDGE * open_depth(0.0, clearance[rows]), 2 * clearance[rows])
        distance *= 1.0 + np.arange(len(rows)) / max(len(rows), 1)
        distance *= np.where(moving[rows] == views.target[rows], 1, -1) / length[rows]
        self.position[moving[rows]] += distance[:, None] * direction[rows]
