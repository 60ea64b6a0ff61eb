"""Initialising landmarks from their observations, and poses from known points."""

from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import cast, matvec
from ..factors import (
    POSE_POINT,
    POSITION_PRIOR,
)
from ..graph import (
    Factor,
    Line,
    Role,
    Rows,
    Values,
    counted_rows,
    factors_in_role,
    is_fixed,
    kind_of,
    parts_of,
    role_of,
)
from ..groups import SE2, SE3, LieGroup, nearest_rotation, safe_norm, unpack
from ..reuse import reusable_jit
from ..system import Graph
from ._depth import PARALLEL, least_depth, open_depth
from ._edges import Family, where_rows


def _take(batch: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: jnp.asarray(x)[index], batch)


def _parts_at(factor: Factor, values: Values) -> SimpleNamespace:
    """The factor's parts, with each variable's values in its place."""
    named = vars(parts_of(factor)).items()
    return SimpleNamespace(
        **{key: _take(values[x.name], x.index) if isinstance(x, Rows) else x for key, x in named}
    )


def _line_of(factor: Factor, values: Values) -> Any:
    """The `Line` of an observation or of a prior on points; None if the sensor is a user's own."""
    kind, parts = kind_of(factor), _parts_at(factor, values)
    return kind.locate(parts) if kind and kind.locate else Line(parts.measured)


def observations_of(graph: Graph, values: Values, name: str) -> list[Factor]:
    """The factors that say where the points `name` are."""
    if isinstance(values[name], LieGroup) or not hasattr(values[name], "ndim"):
        return []
    found = [
        factor
        for factor in factors_in_role(graph, Role.OBSERVATION)
        if _target(factor).name == name and _shape_of_line(factor, values) is not None
    ]
    priors = [f for f in factors_in_role(graph, Role.PRIOR) if _target(f).name == name]
    return found + priors if found else []


def _shape_of_line(factor: Factor, values: Values) -> Line | None:
    return jax.eval_shape(_line_of, factor, {v.name: values[v.name] for v in factor.variables})


def _target(factor: Factor) -> Rows:
    parts = parts_of(factor)
    return parts.target if role_of(factor) is Role.OBSERVATION else parts.variable


@reusable_jit(static=1)
def _intersect(name: str, factors: list[Factor], values: Values, keep: np.ndarray) -> Array:
    given, columns = values[name], []
    for factor in cast(factors, given.dtype):
        anchor, direction = _line_of(factor, values)
        line = jnp.zeros_like(anchor) if direction is None else direction
        counts = jnp.ones(len(factor), bool) if factor.mask is None else factor.mask
        anchor, line = where_rows(counts, (anchor, line), (jnp.zeros_like(anchor),) * 2)
        is_ray = counts & (direction is not None)
        columns.append((_target(factor).index, anchor, line, counts, is_ray))
    owner, anchor, line, counts, is_ray = map(jnp.concatenate, zip(*columns, strict=True))

    def total(x: Array) -> Array:
        x = x.astype(given.dtype)
        return jax.ops.segment_sum(where_rows(counts, x, jnp.zeros_like(x)), owner, len(given))

    seen = total(counts)

    def mean(x: Array) -> Array:
        return (total(x).T / jnp.maximum(seen, 1.0)).T

    centre = mean(anchor)
    baseline = _length(mean(jnp.abs(anchor - centre[owner])))
    clearance = least_depth(baseline, _length(centre), given.dtype)

    def is_in_view(points: Array) -> Array:
        """Clear of every sensor, and ahead of most: a wrong observation may point anywhere."""
        gap = points[owner] - anchor
        on_top = is_ray & (_length(gap) <= clearance[owner])
        behind = is_ray & (jnp.sum(gap * line, axis=1) <= 0)
        return (total(on_top) == 0) & (2 * total(behind) < seen)

    identity = jnp.eye(given.shape[1], dtype=given.dtype)
    across = identity - line[:, :, None] * line[:, None, :]
    normal, pull = mean(across), mean(matvec(across, anchor - centre[owner]))
    lines_meet = jnp.linalg.det(normal) > PARALLEL
    normal = jnp.where(lines_meet[:, None, None], normal, identity)
    meeting = centre + jnp.linalg.solve(normal, pull[..., None])[..., 0]

    # Where the observations leave the depth open, the given value's is as good as any.
    depth = jnp.fmax(_length(given - centre), open_depth(baseline, clearance))[:, None]
    ahead = centre + depth * mean(line)
    last = jax.ops.segment_max(jnp.where(counts, jnp.arange(len(owner)), 0), owner, len(given))
    last = jnp.maximum(last, 0)
    guess = where_rows(is_in_view(ahead), ahead, anchor[last] + depth * line[last])

    measured_whole = total(~is_ray) > 0
    found = where_rows(measured_whole | (lines_meet & is_in_view(meeting)), meeting, guess)
    return where_rows(keep | (seen == 0), given, found)


def _length(vectors: Array) -> Array:
    return safe_norm(unpack(vectors))


def initialize_points(graph: Graph, values: Values, keep: dict[str, np.ndarray]) -> Values:
    """Each point not kept moves to where its observations best agree.

    If its rays do not meet in front of their sensors, it goes out along them.
    """
    initialized = dict(values)
    for name in values:
        factors = observations_of(graph, values, name)
        if factors and not keep[name].all():
            initialized[name] = _intersect(name, factors, values, keep[name])
    return initialized


def align_to_world(graph: Graph, values: Values, family: Family) -> Values:
    """Move each component with no fixed pose or prior onto its position priors and fixed points."""
    if not isinstance(family.values, SE2 | SE3):
        return values
    label, _ = family.components(family.fixed)
    loose = ~np.isin(label, label[family.fixed | family.with_prior])
    columns = []
    for factor in graph.factors:
        if not len(factor) or kind_of(factor) not in (POSITION_PRIOR, POSE_POINT):
            continue
        pose, *point = factor.variables
        if pose.name not in family.nodes.spans or (
            point and isinstance(values[point[0].name], LieGroup)
        ):
            continue
        nodes = family.nodes.spans[pose.name].start + pose.index
        useful = loose[nodes] & counted_rows(factor)
        if point:
            useful &= is_fixed(graph, point[0].name, len(values[point[0].name]))[point[0].index]
        if not useful.any():
            continue
        factor = cast(factor, family.values.dtype)
        parts = _parts_at(factor, values)
        if point:
            pair = _line_of(factor, values).point, parts.target
        else:
            sensor = parts.variable if parts.offset is None else parts.variable @ parts.offset
            pair = sensor.translation(), parts.measured
        columns.append(
            (label[nodes], useful if factor.mask is None else useful & factor.mask, *pair)
        )
    if not columns:
        return values
    poses = jax.tree.map(
        lambda *x: jnp.concatenate(x), *(values[name] for name in family.nodes.spans)
    )
    return values | family.split(
        _move(poses, label, *map(jnp.concatenate, zip(*columns, strict=True)))
    )


@jax.jit
def _move(
    poses: Any, label: Array, owner: Array, useful: Array, source: Array, target: Array
) -> Any:
    def total(x: Array) -> Array:
        return jax.ops.segment_sum(where_rows(useful, x, jnp.zeros_like(x)), owner, len(label))

    count = total(jnp.ones_like(source[:, :1]))
    a, b = total(source) / jnp.maximum(count, 1.0), total(target) / jnp.maximum(count, 1.0)
    correlation = total((target - b[owner])[:, :, None] * (source - a[owner])[:, None, :])
    # A trace of the identity settles the turn that too few points leave open.
    trace = 1e-6 * jnp.abs(correlation).max(axis=(1, 2), keepdims=True) + 1e-15
    rotation = nearest_rotation(correlation + trace * jnp.eye(a.shape[1], dtype=a.dtype))
    motion = poses.from_rotation_and_translation(rotation, b - rotation @ a)
    return where_rows(count[label, 0] > 0, motion[label] @ poses, poses)
