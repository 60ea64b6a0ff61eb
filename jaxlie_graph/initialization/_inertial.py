"""Starting values for SE23 states, with no heading or attitude given.

The states are relaxed to unconstrained matrices and found linearly; see `_inertial_rows`. How far
to trust a gyroscope of unknown bias cannot be told beforehand. So there are several candidates,
and the one with the lowest cost after a solve is kept.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import cast, is_staging, is_traced, matmul, to_jax
from ..graph import (
    Factor,
    Numbering,
    Role,
    Values,
    Var,
    counted_rows,
    factors_in_role,
    is_fixed,
    kind_of,
    label_components,
    parts_of,
    role_of,
    with_factors,
)
from ..groups import SE3, SE23, nearest_rotation
from ..imu import IMU_KINDS, advance, advance_back
from ..solver import LevenbergMarquardt, Solver, solve
from ..system import Graph
from ._edges import join_batches, where_rows
from ._inertial_rows import Equations, Trust, equations_of, lifted, motions_of, relaxable
from ._sketch import Sketch

# A gyroscope with a bias of about 0.1 rad/s, one of 0.02, and a calibrated one.
_TRUSTS = Trust(np.array([0.1, 0.02, 0.002, 0.05, 0.05]), np.array([0.1, 0.05, 0.02, 0.1, 0.1]))
# A local minimum has whole turns of heading too many, and a bias about the vertical to match. So
# the last two candidates begin this far, in rad/s, to each side of the best bias so far.
_TURNS = np.array([0.0, 0.0, 0.0, 0.08, -0.08])
_HELD = 1e4  # the weight that holds an entry; well above any measurement's
_SLOW = 1e-3  # the weight of a velocity of zero, for when nothing else decides it
_HINT = 0.3  # the weight of a given rotation, likewise
_TRACE = 1e-5  # of the given rotation, which settles what the relaxed one leaves open
_LINEAR_STEPS = 10  # damped ones, since some entries may be left open

_forwards, _backwards = jax.jit(advance), jax.jit(advance_back)


def inertial_variables(graph: Graph, values: Values) -> list[str]:
    """The SE23 variables, unless all that measures them is SE23's own `between` and `prior`."""
    names = [name for name, batch in values.items() if isinstance(batch, SE23)]

    def is_plain(factor: Factor) -> bool:
        return role_of(factor) in (Role.PRIOR, Role.BETWEEN) and isinstance(factor.data[0], SE23)

    on_states = [f for f in graph.factors if any(v.name in names for v in f.variables)]
    return [] if all(is_plain(f) or not kind_of(f) for f in on_states if len(f)) else names


def _unary_error(x: Array, a: Array, target: Array) -> Array:
    return matmul(a, x) - target


def _binary_error(x: Array, y: Array, a: Array, b: Array, target: Array) -> Array:
    return matmul(a, x) + matmul(b, y) - target


def _least_squares(
    tables: list[np.ndarray], equations: list[Equations], start: Array, solver: Solver
) -> Array:
    x, factors = Var("relaxed"), []
    for table, rows in zip(tables, equations, strict=True):
        error = _unary_error if table.shape[1] == 1 else _binary_error
        factors.append(Factor(error, [x[index] for index in table.T], *rows.terms, rows.target))
    linear = LevenbergMarquardt(linear_solver=solver.linear_solver, max_iterations=_LINEAR_STEPS)
    return solve(Graph(factors), {x.name: start}, linear).values[x.name]


class _Anchors(NamedTuple):
    """For each state."""

    fixed: Any
    leads: Any  # the first of its component, whose given rotation settles an open heading
    origin: Any  # the first of a component that nothing anchors
    share: Any  # one over the size of its component

    @classmethod
    def of(cls, graph: Graph, nodes: Numbering, tables: list[np.ndarray]) -> "_Anchors":
        """`tables` holds the counted rows of the factors that join states or that anchor them."""
        pairs = np.concatenate([np.zeros((0, 2), int), *(t for t in tables if t.shape[1] == 2)])
        label, fixed = label_components(nodes.count, *pairs.T), nodes.fixed(graph)
        anchored = [np.flatnonzero(fixed), *(t[:, 0] for t in tables if t.shape[1] == 1)]
        leads, size = label == np.arange(nodes.count), np.bincount(label)[label]
        origin = leads & ~np.isin(label, label[np.concatenate(anchored)])
        return cls(fixed | (origin & (size == 1)), leads, origin, 1.0 / size)

    def equations(self, turn_weight: Array, turn: Array, states: SE23) -> Equations:
        """Draw each Rᵀ to `turn` (n, 3, 3), and hold what must keep its value in `states`."""
        still = jnp.zeros_like(turn_weight)
        weights = jnp.stack(
            [*[turn_weight] * 3, jnp.where(self.origin, _HELD, still), still + _SLOW]
        )
        weights = jnp.where(self.fixed[:, None], _HELD, weights.T)[:, :, None]
        given = lifted(states)
        target = where_rows(self.fixed, given, given.at[:, :3].set(turn).at[:, 4].set(0.0))
        return Equations((weights * jnp.eye(5, dtype=states.dtype)[None],), weights * target)


@jax.jit
def _loose_rotations(states: SE23, anchors: _Anchors) -> tuple[Array, Equations]:
    """A guess, and a prior: a rotation's entries have variance 1/3, counted once a component."""
    given = lifted(states)
    weight = jnp.where(anchors.leads, _HINT, jnp.sqrt(3.0 * anchors.share))
    turn = where_rows(anchors.leads, given[:, :3], jnp.zeros_like(given[:, :3]))
    return given.at[:, :3].set(turn), anchors.equations(weight, turn, states)


def _unit_size(x: Array) -> Array:
    size = jnp.abs(x).max(axis=(1, 2), keepdims=True)
    return x / jnp.where(size > 0, size, 1.0)


@jax.jit
def _held_rotations(
    states: SE23, anchors: _Anchors, relaxed: Array
) -> tuple[Any, Array, Equations]:
    """The nearest rotations; and an initial guess, and a prior, for the rest of the states."""
    matrices = _unit_size(relaxed[:, :3].mT)
    # The horizontal rows shrink where the heading is weakly measured, but keep their direction.
    matrices = matrices.at[:, :2].set(_unit_size(matrices[:, :2]))
    rotations = nearest_rotation(matrices + _TRACE * states.rotation().as_matrix())
    turn = rotations.as_matrix().mT
    prior = anchors.equations(jnp.full(len(turn), _HELD, turn.dtype), turn, states)
    return rotations, relaxed.at[:, :3].set(turn), prior


@jax.jit
def _assembled(states: SE23, fixed: Array, rotations: Any, relaxed: Array) -> SE23:
    pose = SE3.from_rotation_and_translation(rotations, relaxed[:, 3])
    return where_rows(fixed, states, SE23.from_pose_and_velocity(pose, relaxed[:, 4]))


def _vertical_biases(graph: Graph, factors: list[Factor], values: Values) -> dict[str, Array]:
    """For each bias variable (n, 6), a unit rate about the mean specific force; zero if fixed."""
    forces: dict[str, Any] = {}
    for factor in (f for f in factors if kind_of(f) in IMU_KINDS):
        parts = parts_of(factor)
        gained = jnp.nansum(parts.delta.velocity(), axis=0)
        forces[parts.bias.name] = forces.get(parts.bias.name, 0.0) + gained
    found = {}
    for name, force in forces.items():
        up = force / jnp.maximum(jnp.linalg.norm(force), jnp.finfo(force.dtype).tiny)
        fixed = is_fixed(graph, name, len(values[name]))
        found[name] = jnp.where(fixed[:, None], 0.0, jnp.pad(up, (3, 0))[None])
    return found


def inertial_guess(graph: Graph, values: Values, solver: Solver) -> Values:
    """The values, with the states, and the free biases and gravity of their IMUs, estimated.

    A component with no fixed state and no measured position starts from its first position.
    """
    names = inertial_variables(graph, values)
    if not names:
        return values
    nodes = Numbering.of({name: values[name] for name in names})
    states = join_batches([values[name] for name in names])
    usable = [found for f in graph.factors if (found := relaxable(graph, f, values, nodes))]
    linking = [u.nodes[counted_rows(u.factor)] for u in usable if u.anchors_or_joins]
    anchors = cast(_Anchors.of(graph, nodes, linking), states.dtype)
    tables = [*(u.nodes for u in usable), np.arange(nodes.count)[:, None]]
    factors = cast([u.factor for u in usable], states.dtype)
    blank, loose = _loose_rotations(states, anchors)

    # Landmarks are not initialised yet, so the candidates are judged without them.
    inertial = {v.name for f in factors if kind_of(f) in IMU_KINDS for v in f.variables} | {*names}
    on_states = [u.factor for u in usable if not {v.name for v in u.factor.variables} <= inertial]
    judged = [f for f in graph.factors if {v.name for v in f.variables} <= inertial] + on_states

    def candidate(trust: Trust, values: Values) -> tuple[Array, Values]:
        rows = [equations_of(factor, values, trust) for factor in factors]
        relaxed = _least_squares(tables, [*rows, loose], blank, solver)
        rotations, start, tight = _held_rotations(states, anchors, relaxed)
        relaxed = _least_squares(tables, [*rows, tight], start, solver)
        found = _assembled(states, anchors.fixed, rotations, relaxed)
        given = values | {name: found[span] for name, span in nodes.spans.items()}
        solution = solve(with_factors(graph, judged), given, solver)
        cost = jnp.nan_to_num(solution.cost, nan=jnp.inf)
        return cost, {name: solution.values[name] for name in inertial}

    def attempt(best: tuple[Array, Values], plan: Any) -> tuple[tuple[Array, Values], None]:
        trust, turn = plan
        biases = {
            name: jnp.where(turn == 0, values[name], best[1][name] + turn * direction)
            for name, direction in verticals.items()
        }
        cost, found = candidate(trust, values | biases)
        return jax.tree.map(functools.partial(jnp.where, cost < best[0]), (cost, found), best), None

    verticals = _vertical_biases(graph, factors, values)
    best = jnp.array(jnp.inf, states.dtype), to_jax({k: values[k] for k in inertial})
    plans = cast((_TRUSTS, _TURNS), states.dtype)
    if is_traced((graph, values)) or is_staging():
        return values | lax.scan(attempt, best, plans)[0][1]
    for k in range(len(_TURNS)):
        best, _ = attempt(best, jax.tree.map(operator.itemgetter(k), plans))
    return values | best[1]


def dead_reckon(
    graph: Graph, values: Values, known: dict[str, np.ndarray]
) -> tuple[Values, dict[str, np.ndarray]]:
    """States that are not known follow from known ones, by the IMU or else by relative poses.

    It also says which states are now known. The biases must have their values already. This runs
    on the host.
    """
    names = inertial_variables(graph, values)
    priors = Sketch(with_factors(graph, factors_in_role(graph, Role.PRIOR)), values, known)
    values = values | {name: x for name, x in priors.result().items() if name in names}
    nodes = Numbering.of({name: values[name] for name in names})
    reached = np.concatenate([known[name] for name in names])
    for name in names:
        reached[nodes.spans[name].start + priors.rows.get(name, np.zeros(0, int))] = True
    stored = np.concatenate([np.asarray(values[name].parameters()) for name in names])
    usable = [found for f in graph.factors if (found := relaxable(graph, f, values, nodes))]
    links: dict[int, list[tuple[int, Any, Any]]] = {}
    for u in sorted(usable, key=lambda u: kind_of(u.factor) not in IMU_KINDS):
        wanted = np.flatnonzero(counted_rows(u.factor) & ~reached[u.nodes].all(axis=1))
        if u.nodes.shape[1] == 2 and len(wanted):
            motions = jax.tree.map(np.asarray, motions_of(u.factor.select(wanted), values))
            for k, (i, j) in enumerate(u.nodes[wanted].tolist()):
                motion = jax.tree.map(lambda x, k=k: x[k], motions)
                links.setdefault(i, []).append((j, _forwards, motion))
                links.setdefault(j, []).append((i, _backwards, motion))
    # Known states first; then the lowest of each part that none of them reaches.
    for root in sorted(links, key=lambda node: (not reached[node], node)):
        reached[root], queue = True, [root]
        for node in queue:
            for other, step, motion in links[node]:
                if not reached[other]:
                    stored[other] = step(SE23(stored[node]), *motion).parameters()
                    reached[other] = True
                    queue.append(other)
    spans = nodes.spans.items()
    return values | {k: SE23(stored[span]) for k, span in spans}, {k: reached[x] for k, x in spans}
