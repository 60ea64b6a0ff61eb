"""Holding each component that is free to drift."""

import itertools

import numpy as np

from ..arrays import is_traced
from ..graph import (
    Connectivity,
    Equality,
    Values,
    Var,
    checked_batch,
    name_rows,
    one_row,
    rows_of,
    with_constraints,
    with_fixed,
)
from ..groups import LieGroup, parts, tangent_size
from ..messages import warn
from ..posterior import without_idle_rows
from ..system import Graph, bind


def anchor(graph: Graph, values: Values) -> Graph:
    """The graph with one row fixed in each component that has no fixed variable or prior.

    That is its first pose. With none, it is the first row of its longest variable, such as a point:
    holding a `Camera` would hold its intrinsics, and change the optimum. Turns about a point, and
    scale, may still be free.

    A row of an inequality or a bound counts only if it is active at these values. If they are
    traced, that is not known: no such row counts, and if that may matter, there is a warning.
    """
    bind(graph, values)
    counted = without_idle_rows(graph, values)
    firsts = _first_free(counted, values)
    unknown = [
        is_traced(rows_of(c).mask) and not isinstance(c, Equality) for c in counted.constraints
    ]
    if any(unknown):
        sure = itertools.compress(counted.constraints, np.logical_not(unknown))
        if_active, firsts = firsts, _first_free(with_constraints(graph, list(sure)), values)
        if name_rows(firsts) != name_rows(if_active):
            warn(
                "under a transform, anchor cannot know which inequalities and bounds are active. "
                f"It takes them as idle, and fixes {name_rows(firsts)}; if they should hold the "
                "graph in place, name the fixed variables yourself"
            )
    return with_fixed(graph, [Var(name)[rows] for name, rows in firsts.items()])


def _first_free(graph: Graph, values: Values) -> dict[str, np.ndarray]:
    links = Connectivity.of(graph, values)
    spans = links.nodes.spans

    def rank(name: str) -> tuple[bool, bool, bool, int]:
        """A short variable, such as a calibration, is seldom the one that drifts."""
        row = one_row(checked_batch(name, values[name]))
        poses = [part for part in parts(row) if isinstance(part, LieGroup)]
        is_pose = bool(poses) and tangent_size(poses) == tangent_size(row)
        shortness = 0 if is_pose else spans[name].start - spans[name].stop
        # Rows that are a pose and more come last.
        return not isinstance(row, LieGroup), not is_pose, bool(poses), shortness

    every = np.arange(links.nodes.count)
    order = np.concatenate([every[:0], *(every[spans[name]] for name in sorted(spans, key=rank))])
    free = order[(links.touched & ~links.anchored)[order]]
    return links.nodes.rows(np.sort(free[np.unique(links.label[free], return_index=True)[1]]))
