"""Observations, ranges and position priors in one form, whatever their sensor."""

import functools
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from ..factors import Camera
from ..graph import Factor, FactorKind, Line, Role, Rows, kind_of, parts_of
from ..host import Matrices, algebra_of, in_batches, take_rows
from ..reuse import reusable_jit
from ._sketch import Sketch, is_range

WORLD = -1  # in place of a node: the frame of the world, which is always known


class Views(NamedTuple):
    """Each row's target is at `point`, or on a ray or a sphere from it, in the observer's frame."""

    observer: np.ndarray
    target: np.ndarray
    point: np.ndarray  # (rows, d)
    direction: np.ndarray  # unit vectors, or zeros
    radius: np.ndarray  # or NaN
    target_point: np.ndarray  # what is seen, in the target's own frame


def views_of(sketch: Sketch) -> list[Views]:
    """One set for the plane and one for space, where the graph has them."""
    by_dimension: dict[int, list[Views]] = {}
    for factor in sketch.factors:
        if (views := _views(sketch, factor)) is not None:
            by_dimension.setdefault(views.point.shape[1], []).append(views)
    return [Views(*map(np.concatenate, zip(*x, strict=True))) for x in by_dimension.values()]


def _views(sketch: Sketch, factor: Factor) -> Views | None:
    kind: Any = kind_of(factor)
    parts, no_radius = parts_of(factor), np.full(len(factor), np.nan)
    if kind.role is Role.POSITION:
        position = np.asarray(parts.measured, np.float64)
        nodes, no_direction = sketch.nodes_of(parts.variable), np.zeros_like(position)
        antenna = _sensor_position(parts.offset, no_direction)
        return Views(np.full(len(nodes), WORLD), nodes, position, no_direction, no_radius, antenna)

    if kind.role is not Role.OBSERVATION and not is_range(factor):
        return None
    algebra = sketch.algebra_of(parts.observer.name)
    if not isinstance(algebra, Matrices) or sketch.algebra_of(parts.target.name) is None:
        return None
    ends = sketch.nodes_of(parts.observer), sketch.nodes_of(parts.target)
    zeros = np.zeros((len(factor), algebra.group.space_dim))
    if is_range(factor):
        radius = np.abs(np.asarray(parts.measured, np.float64)).reshape(-1)
        return Views(*ends, _sensor_position(parts.offset, zeros), zeros, radius, zeros)

    at_values = {
        key: take_rows(sketch.values[x.name], x.index) if isinstance(x, Rows) else x
        for key, x in vars(parts).items()
    }
    line = in_batches(functools.partial(_line_in_the_body, kind), at_values)
    if line is None:  # a camera model of the user's own
        return None
    direction = zeros if line.direction is None else line.direction.astype(np.float64)
    views = Views(*ends, line.point.astype(np.float64), direction, no_radius, zeros)
    return take_rows(views, np.isfinite(views.point + direction).all(axis=1))


def _sensor_position(offset: Any, zeros: np.ndarray) -> np.ndarray:
    algebra, d = algebra_of(offset), zeros.shape[1]
    if not isinstance(algebra, Matrices) or algebra.group.matrix_dim == d:
        return zeros
    return algebra.encode(offset)[:, :d, d]


@reusable_jit(static=1)
def _line_in_the_body(kind: FactorKind, parts: dict[str, Any]) -> Line | None:
    """The line in the world, were the observer at the identity."""
    observer = parts["observer"]
    pose = observer.pose if isinstance(observer, Camera) else observer
    identity = pose.identity(len(pose), pose.dtype)
    observer = observer._replace(pose=identity) if isinstance(observer, Camera) else identity
    return kind.locate and kind.locate(SimpleNamespace(**parts | {"observer": observer}))
