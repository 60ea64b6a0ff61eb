"""Placing landmarks from their observations, and poses from known points."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import matvec
from ..factors import BalIntrinsics, Camera, Pinhole, RadialTangential
from ..factors._landmarks import (
    bearing_error,
    bearing_range_error,
    pose_point_error,
    position_error,
)
from ..factors._poses import prior_error
from ..factors._reprojection import camera_error, given_error
from ..graph import Factor, Graph, Values
from ..graph._term import cast
from ..groups import SE2, SE3, LieGroup
from ..groups._align import nearest_rotation
from ._edges import Family, where_rows
from ._topology import counted_rows

_SIGHTINGS = (pose_point_error, bearing_range_error, bearing_error, camera_error, given_error)


def _take(batch: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: jnp.asarray(x)[index], batch)


def _direction(measured: Array, dimension: int) -> Array:
    if dimension == 2:
        return jnp.stack([jnp.cos(measured[:, 0]), jnp.sin(measured[:, 0])], axis=1)
    return measured[:, :3] / jnp.linalg.norm(measured[:, :3], axis=1, keepdims=True)


def _ray(intrinsics: Any, pixels: Array) -> Array:
    """Distortion is left to the solver."""
    u, v = pixels.T
    if isinstance(intrinsics, BalIntrinsics):
        return jnp.stack([u, v, -intrinsics.f], axis=1)
    x, y = (u - intrinsics.cx) / intrinsics.fx, (v - intrinsics.cy) / intrinsics.fy
    return jnp.stack([x, y, jnp.ones_like(x)], axis=1)


def _sighting(factor: Factor, values: Values) -> tuple[Array, Array | None]:
    """A world point on each row's line of sight, and its direction if the range is unknown."""
    pose, *rest = (_take(values[v.name], v.index) for v in factor.variables)
    if factor.residual is prior_error:
        return factor.data[0], None
    if factor.residual in (camera_error, given_error):
        pose, intrinsics = (
            pose if isinstance(pose, Camera) else (pose, [*rest[1:], *factor.data][0])
        )
        return pose.translation(), pose.rotation() @ _direction(
            _ray(intrinsics, factor.data[-1]), 3
        )
    measured, *offset = factor.data
    measured, sensor = measured.reshape(len(factor), -1), pose @ offset[0] if offset else pose
    if factor.residual is pose_point_error:
        return sensor @ measured, None
    direction = _direction(measured, pose.space_dim)
    if factor.residual is bearing_range_error:
        return sensor @ (direction * measured[:, -1:]), None
    return sensor.translation(), sensor.rotation() @ direction


def _is_known_camera(factor: Factor, values: Values) -> bool:
    models = [getattr(values[v.name], "intrinsics", values[v.name]) for v in factor.variables]
    return any(
        isinstance(x, Pinhole | RadialTangential | BalIntrinsics) for x in (*models, *factor.data)
    )


def sightings_of(graph: Graph, values: Values, name: str) -> list[Factor]:
    """The factors that say where the points `name` are."""
    if isinstance(values[name], LieGroup) or not hasattr(values[name], "ndim"):
        return []
    found = [
        f
        for f in graph.factors
        if len(f)
        and f.residual in _SIGHTINGS
        and f.variables[1].name == name
        and (f.residual not in (camera_error, given_error) or _is_known_camera(f, values))
    ]
    priors = [
        f
        for f in graph.factors
        if len(f) and f.residual is prior_error and f.variables[0].name == name
    ]
    return found + priors if found else []


def _target(factor: Factor) -> np.ndarray:
    return factor.variables[min(1, len(factor.variables) - 1)].index


@functools.partial(jax.jit, static_argnums=0)
def _intersect(
    name: str, factors: list[Factor], values: Values, keep: Array, guess: Array
) -> Array:
    points = values[name]
    identity = jnp.eye(points.shape[1], dtype=points.dtype)
    normal, pull = jnp.zeros((len(points), *identity.shape), points.dtype), jnp.zeros_like(points)
    ahead, seen = jnp.zeros_like(points), jnp.zeros_like(points[:, :1])
    for factor in cast(factors, points.dtype):
        anchor, direction = _sighting(factor, values)
        line = jnp.zeros_like(anchor) if direction is None else direction
        counts = jnp.ones(len(factor), bool) if factor.mask is None else factor.mask
        anchor, line = where_rows(counts, (anchor, line), (jnp.zeros_like(anchor),) * 2)
        across = (identity - line[:, :, None] * line[:, None, :]) * counts[:, None, None]
        index = _target(factor)
        normal, pull = normal.at[index].add(across), pull.at[index].add(matvec(across, anchor))
        ahead, seen = ahead.at[index].add(anchor + line), seen.at[index].add(counts[:, None] * 1.0)
    # Parallel lines of sight leave the depth open.
    placed = jnp.linalg.det(normal / jnp.maximum(seen, 1.0)[..., None]) > 1e-6
    found = jnp.linalg.solve(jnp.where(placed[:, None, None], normal, identity), pull[..., None])[
        ..., 0
    ]
    fallback = where_rows(guess & (seen[:, 0] > 0), ahead / jnp.maximum(seen, 1.0), points)
    return where_rows(keep, points, where_rows(placed, found, fallback))


def place_points(
    graph: Graph, values: Values, keep: dict[str, np.ndarray], guess: bool = False
) -> Values:
    """Each point not kept moves to where its sightings best agree.

    One whose depth is open stays as it is, or with `guess`, goes a unit ahead along its bearing.
    """
    placed = dict(values)
    for name in values:
        factors = sightings_of(graph, values, name)
        if factors and not keep[name].all():
            placed[name] = _intersect(name, factors, values, keep[name], np.bool_(guess))
    return placed


def align_to_world(graph: Graph, values: Values, family: Family) -> Values:
    """Move each component with no fixed pose or prior onto its position priors and fixed points."""
    if not isinstance(family.values, SE2 | SE3):
        return values
    label, _ = family.components(family.fixed)
    loose = ~np.isin(label, label[family.fixed | family.with_prior])
    columns = []
    for factor in graph.factors:
        if not len(factor) or factor.residual not in (position_error, pose_point_error):
            continue
        pose, *point = factor.variables
        if pose.name not in family.nodes.spans or (
            point and isinstance(values[point[0].name], LieGroup)
        ):
            continue
        nodes = family.nodes.spans[pose.name].start + pose.index
        useful = loose[nodes] & counted_rows(factor)
        if point:
            useful &= graph._is_fixed(point[0].name, len(values[point[0].name]))[point[0].index]
        if not useful.any():
            continue
        factor = cast(factor, family.values.dtype)
        if point:
            pair = _sighting(factor, values)[0], _take(values[point[0].name], point[0].index)
        else:
            at, (measured, *offset) = _take(values[pose.name], pose.index), factor.data
            pair = (at @ offset[0] if offset else at).translation(), measured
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
