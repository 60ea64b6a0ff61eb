"""Every built-in factor places a new node of every type that it takes, by every route.

The measurements are exact, and come from matrices. So a start that is right has no cost.
"""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from helpers import close, sample

import jaxlie_graph as jg
from jaxlie_graph import initialization

LENS = jg.Pinhole(700.0, 710.0, 320.0, 240.0)
BASELINE = 0.5
NEW, KNOWN = 0, np.arange(1, 9)


class Case(NamedTuple):
    constructor: Any
    states: list  # for each column, of the new node or of the known ones
    new_column: int
    data: tuple
    options: dict


def pose_of(body):
    body = body.pose if isinstance(body, jg.Camera) else body
    return body.pose() if isinstance(body, jg.SE23) else body


def matrices(body, offset):
    return np.asarray(pose_of(body).as_matrix()) @ (
        np.eye(pose_of(body).matrix_dim) if offset is None else np.asarray(offset.as_matrix())
    )


def pixels(seen):
    return seen[:, :2] / seen[:, 2:] * [LENS.fx, LENS.fy] + [LENS.cx, LENS.cy]


def direction(seen):
    if seen.shape[1] == 2:
        return np.arctan2(seen[:, 1], seen[:, 0])
    return seen / np.linalg.norm(seen, axis=1, keepdims=True)


def distance(seen):
    return np.linalg.norm(seen, axis=1)


def disparate(seen):
    return np.c_[pixels(seen), pixels(seen - [BASELINE, 0, 0])[:, 0]]


OBSERVATIONS = {
    "pose_point": (jg.pose_point, lambda seen: seen, {}),
    "bearing": (jg.bearing, direction, {}),
    "bearing_range": (jg.bearing_range, lambda seen: np.c_[direction(seen), distance(seen)], {}),
    "range": (jg.range_factor, distance, {}),
    "reprojection": (jg.reprojection, pixels, {"intrinsics": LENS}),
    "stereo": (jg.stereo, disparate, {"intrinsics": LENS, "baseline": BASELINE}),
}


def mount(group, mounted):
    return sample(jg.SE2 if group is jg.SE2 else jg.SE3, (), 5, 0.15) if mounted else None


def with_offset(options, offset):
    return options if offset is None else options | {"offset": offset}


def observation(name, observer, target, mounted, new_column):
    constructor, measure, options = OBSERVATIONS[name]
    group, rng = jg.SE3 if observer is jg.Camera else observer, np.random.default_rng(3)
    d, offset, count = group.space_dim, mount(group, mounted), len(KNOWN)
    world = sample(group, (), 1, 0.7)
    bodies = world @ sample(group, (count if new_column else 1), 2, 0.25)
    ahead = rng.normal(0, 1.5, (1 if new_column else count, d)) + 7 * np.eye(d)[-1]
    points = np.asarray(pose_of(world).apply(ahead))
    seen = np.linalg.inv(matrices(bodies, offset)) @ np.c_[points, np.ones(len(points))][..., None]
    if observer is jg.Camera:
        lenses = jax.tree.map(lambda x: np.broadcast_to(x, len(bodies)), LENS)
        bodies, options = jg.Camera(bodies, lenses), {}
    if target is jg.InverseDepth:
        points = jg.InverseDepth.from_point(points, pose_of(world))
    data = (measure(seen[:, :d, 0]),)
    return Case(constructor, [bodies, points], new_column, data, with_offset(options, offset))


def measured_pose(kind, state, measured_group, mounted):
    first, second = sample(state, 1, 1), sample(state, 1, 2)
    a, b = (x if measured_group is state else x.pose() for x in (first, second))
    a, b = np.asarray(a.as_matrix()), np.asarray(b.as_matrix())
    if kind == "prior":
        offset = sample(measured_group, (), 5, 0.3) if mounted else None
        z = a if offset is None else a @ np.asarray(offset.as_matrix())
        return Case(jg.prior, [first], 0, (measured_group.from_matrix(z),), with_offset({}, offset))
    z = measured_group.from_matrix(np.linalg.inv(a) @ b)
    return Case(jg.between, [first, second], int(kind == "forwards"), (z,), {})


def position(group, mounted):
    body, offset = sample(group, 1, 1), mount(group, mounted)
    z = matrices(body, offset)[:, : group.space_dim, -1]
    return Case(jg.position_prior, [body], 0, (z,), with_offset({}, offset))


def vectors(kind):
    a, b = np.array([[1.0, -2.0, 4.0, 0.5]]), np.array([[3.0, 0.5, -1.0, 2.0]])
    if kind == "prior":
        return Case(jg.prior, [a], 0, (a,), {})
    return Case(jg.between, [a, b], int(kind == "forwards"), (b - a,), {})


def cases():
    both, links = (False, True), ("prior", "forwards", "backwards")
    for name, observer, mounted, column in itertools.product(
        OBSERVATIONS, (jg.SE2, jg.SE3, jg.SE23, jg.Camera), both, (0, 1)
    ):
        is_camera = name in ("reprojection", "stereo")
        if (is_camera and observer is jg.SE2) or (
            observer is jg.Camera and (name != "reprojection" or mounted)
        ):
            continue
        for target in (np.ndarray, jg.InverseDepth)[: 1 + (observer is not jg.SE2)]:
            yield observation, name, observer, target, mounted, column
    groups = [(g, g) for g in (jg.SO2, jg.SE2, jg.SO3, jg.SE3, jg.RxSO3, jg.Sim3, jg.SE23)]
    for kind, pair, mounted in itertools.product(links, [*groups, (jg.SE23, jg.SE3)], both):
        if kind == "prior" or not mounted:
            yield measured_pose, kind, *pair, mounted
    yield from ((position, *x) for x in itertools.product((jg.SE2, jg.SE3, jg.SE23), both))
    yield from ((vectors, kind) for kind in links)


def label(case):
    return "-".join(getattr(part, "__name__", str(part)) for part in case[1:])


def blank(batch):
    first = jax.tree.map(lambda x: np.asarray(x)[0], batch)
    if isinstance(first, jg.Camera):
        return first._replace(pose=jg.SE3.identity())
    if isinstance(first, jg.InverseDepth):
        return jg.InverseDepth(jg.SE3.identity(), np.array([0.0, 0.0, 1.0]))
    return first.identity() if isinstance(first, jg.LieGroup) else np.zeros_like(first)


def built(case):
    graph, count = jg.FactorGraph(), len(jax.tree.leaves(case.data)[0])
    columns = [np.full(count, NEW)] * len(case.states)
    for k, states in enumerate(case.states):
        if k != case.new_column:
            columns[k] = KNOWN[:count]
            graph.set_state(columns[k], states)
            graph.fix(columns[k])
    ids = np.stack(columns, axis=1) if len(columns) > 1 else columns[0]
    graph.add(case.constructor, ids, *case.data, like=list(map(blank, case.states)), **case.options)
    return graph


def cost(graph):
    problem = graph.to_problem()
    return float(problem.graph.cost(problem.values))


def by_update(graph):
    """A weak prior of no cost holds what the factor leaves free, and leads nowhere."""
    like = [graph.state(NEW)]
    graph.add_factor(_held, NEW, like=like, noise=jg.Noise.sigma(1.0))
    steps = graph.update()
    assert steps.batch is None
    assert steps.steps <= 3  # so it did not search its way there
    return cost(graph)


def _held(x):
    parts = jax.tree.leaves(x, is_leaf=lambda part: hasattr(part, "local"))
    steps = [
        jax.lax.stop_gradient(p).local(p) if hasattr(p, "local") else p - jax.lax.stop_gradient(p)
        for p in parts
    ]
    return jax.numpy.concatenate([jax.numpy.ravel(step) for step in steps])


def by_optimize(graph):
    return graph.optimize(jg.LevenbergMarquardt(max_iterations=1)).initial_cost


def by_initialize(graph):
    graph.initialize()
    return cost(graph)


def as_the_readers_do(graph):
    problem = graph.to_problem()
    known = {name: ids != NEW for name, ids in problem.ids.items()}
    return float(problem.graph.cost(initialization.complete(problem.graph, problem.values, known)))


def marked(case):
    is_quick = case[1:4] == ("stereo", jg.SE23, np.ndarray) and case[4]
    return pytest.param(case, id=label(case), marks=() if is_quick else pytest.mark.slow)


@pytest.mark.parametrize("case", list(map(marked, cases())))
def test_a_new_node_starts_where_its_measurements_put_it(case):
    make, *arguments = case
    case = make(*arguments)
    assert cost(built(case)) > 1e-2
    routes = by_update, by_optimize, by_initialize, as_the_readers_do
    found = {route.__name__: route(built(case)) for route in routes}
    assert max(found.values()) < 1e-6, found


def test_a_pose_is_found_from_five_bearings_whatever_its_heading():
    for seed in range(40):
        rng, graph = np.random.default_rng(seed), jg.FactorGraph()
        points, (x, y, heading) = rng.uniform(-10, 10, (5, 2)), rng.uniform(-np.pi, np.pi, 3)
        graph.set_state(KNOWN[:5], points)
        graph.fix(KNOWN[:5])
        angles = np.arctan2(points[:, 1] - y, points[:, 0] - x) - heading
        graph.add_bearing(np.c_[np.full(5, NEW), KNOWN[:5]], angles)
        graph.initialize()
        assert graph.optimize().converged
        close(graph.state(NEW).translation(), [x, y], atol=1e-6)
