"""`InverseDepth` variables are initialised as plain points, and then anchored at an observer."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..arrays import is_staging, is_traced, namespace
from ..factors import Camera, InverseDepth
from ..graph import (
    Factor,
    Role,
    Values,
    counted_rows,
    factors_in_role,
    kind_of,
    parts_of,
    with_factors,
)
from ..host import in_batches
from ..system import Graph
from ._edges import where_rows

# A point at infinity, or beyond it, stands in as one at the inverse of this.
_LEAST_INVERSE_DEPTH = 1e-6

Initializer = Callable[[Graph, Values, dict[str, np.ndarray]], Values]


@jax.jit
def _positions(batch: InverseDepth) -> jax.Array:
    ahead = batch.coordinates.at[:, 2].max(_LEAST_INVERSE_DEPTH)
    return InverseDepth(batch.anchor, ahead).point()


def _is_observation(factor: Factor) -> bool:
    return (kind := kind_of(factor)) is not None and "target" in kind.variables


def _last_rows(factor: Factor, index: np.ndarray, count: int) -> np.ndarray:
    """For each row of the variable, the last row of the factor that names it, or −1."""
    found, rows = np.full(count, -1), np.flatnonzero(counted_rows(factor))
    found[index[rows]] = rows
    return found


def _rows(batch: Any, index: np.ndarray | slice) -> Any:
    return jax.tree.map(lambda x: (x if is_traced(x) else np.asarray(x))[index], batch)


def as_points(
    initializer: Initializer, graph: Graph, values: Values, keep: dict[str, np.ndarray]
) -> Values:
    """`initializer(graph, values, keep)`, which knows only plain points."""
    far = {name: batch for name, batch in values.items() if isinstance(batch, InverseDepth)}
    if not far:
        return initializer(graph, values, keep)
    keep, on_host = dict(keep), not (is_traced((graph, values)) or is_staging())
    for factor in factors_in_role(graph, Role.PRIOR):
        if (name := factor.variables[0].name) in far:
            rows = _last_rows(factor, factor.variables[0].index, len(keep[name]))
            given = (rows >= 0) & ~keep[name]
            far[name] = where_rows(given, _rows(parts_of(factor).measured, rows), far[name])
            keep[name] = keep[name] | given

    usable = [
        factor
        for factor in graph.factors
        if _is_observation(factor) or far.keys().isdisjoint(v.name for v in factor.variables)
    ]
    points = {k: in_batches(_positions, x) if on_host else _positions(x) for k, x in far.items()}
    found = initializer(with_factors(graph, usable), values | points, keep)
    for factor in filter(_is_observation, filter(len, usable)):
        observer, target = factor.variables[:2]
        if target.name in far:
            rows = _last_rows(factor, target.index, len(keep[target.name]))
            poses = found[observer.name]
            poses = _rows(poses.pose if isinstance(poses, Camera) else poses, observer.index[rows])
            point, viewpoint = _rows(found[target.name], slice(None)), poses.translation()
            is_apart = (point != viewpoint).any(axis=1)
            point = namespace(point).where(is_apart[:, None], point, viewpoint + 1)
            anchored = InverseDepth.from_point(point, viewpoint)
            is_found = is_apart & (rows >= 0) & ~keep[target.name]
            far[target.name] = where_rows(is_found, anchored, _rows(far[target.name], slice(None)))
    return found | far
