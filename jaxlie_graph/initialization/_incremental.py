"""Solving a growing prefix of a trajectory, so that each loop closes while its drift is small."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays import is_staging, is_traced
from ..graph import Connectivity, Values, counted_rows, is_fixed, with_factors
from ..groups import SE2, SE3, Sim3
from ..reuse import reusable_jit
from ..solver import Solver, solve
from ..system import Graph
from ._edges import where_rows
from ._points import initialize_points

_POSES_A_STAGE, _MOST_STAGES = 100, 128


@dataclasses.dataclass(frozen=True)
class Timeline:
    """Time is the row of the trajectory variable. Everything else appears when first seen."""

    name: str
    ends: np.ndarray  # of the stages
    factor_times: list[np.ndarray]
    times: dict[
        str, np.ndarray
    ]  # of the poses and points that move with the trajectory; −1 if fixed
    labels: dict[str, np.ndarray]  # their components

    @classmethod
    def of(cls, graph: Graph, used: Values) -> Self:
        poses = [name for name, batch in used.items() if isinstance(batch, SE2 | SE3 | Sim3)]
        if not poses:
            raise ValueError("an incremental guess needs a trajectory of SE2, SE3 or Sim3 poses")
        name = max(poses, key=lambda key: len(used[key]))
        n, links = len(used[name]), Connectivity.of(graph, used)
        appears, factor_times = np.full(links.nodes.count, n), []
        for factor in graph.factors:
            own = [v.index for v in factor.variables if v.name == name]
            factor_times.append(np.max(own, axis=0) if own else np.full(len(factor), -1))
            if len(factor) and own:
                rows = counted_rows(factor)
                np.minimum.at(
                    appears, links.nodes.table(factor)[rows], factor_times[-1][rows, None]
                )
        # A row that sees no pose waits for its variables.
        for k, factor in enumerate(graph.factors):
            if len(factor) and factor_times[k][0] < 0:
                factor_times[k] = np.minimum(appears[links.nodes.table(factor)].max(axis=1), n - 1)
        appears[links.nodes.fixed(graph) | ~links.touched] = -1
        carried = [key for key, x in used.items() if _moves_with(used[name], x)]
        stages = min(-(-n // _POSES_A_STAGE), _MOST_STAGES)
        return cls(
            name,
            np.linspace(0, n, max(stages, min(n, 8)) + 1).astype(np.int32)[1:],
            factor_times,
            {key: appears[links.nodes.spans[key]] for key in carried},
            {key: links.label[links.nodes.spans[key]] for key in carried},
        )

    def prefix(self, graph: Graph, end: Any) -> Graph:
        """Masks keep the pattern, and so the compiled code, the same in every stage."""
        pairs = zip(graph.factors, self.factor_times, strict=True)
        return with_factors(
            graph,
            [
                f.replace(mask=(time < end) if f.mask is None else (time < end) & f.mask)
                for f, time in pairs
            ],
        )

    def grow(self, values: Values, stage: Callable[[Any, Values], Values]) -> Values:
        """Run `stage(end, values)` on each prefix, carrying what is still to come along rigidly."""

        def advance(values: Values, end: Any) -> tuple[Values, None]:
            solved = stage(end, values)
            return solved | _carry(
                self.name, values[self.name], solved, self.times, self.labels, end
            ), None

        if is_traced(values) or is_staging():
            return lax.scan(advance, values, self.ends)[0]
        for end in self.ends:
            values, _ = advance(values, end)
        return values


def _moves_with(poses: Any, batch: Any) -> bool:
    is_points = hasattr(batch, "ndim") and batch.shape[1:] == (poses.space_dim,)
    return is_points or type(batch) is type(poses)


@reusable_jit(static=1)
def _carry(name: str, before: Any, values: Values, times: Any, labels: Any, end: Any) -> Values:
    motion = values[name][end - 1] @ before[end - 1].inverse()
    return {
        key: where_rows(
            (time >= end) & (labels[key] == labels[name][end - 1]),
            motion @ values[key],
            values[key],
        )
        for key, time in times.items()
    }


def incremental(graph: Graph, start: Values, solver: Solver) -> Values:
    """`start` must be locally consistent, as chained odometry is."""
    timeline = Timeline.of(graph, start)
    # Drift spoils a landmark's mean position, so begin from the observations in its first stage.
    early = []
    for factor, time in zip(graph.factors, timeline.factor_times, strict=True):
        target = factor.variables[-1]
        if len(factor) and target.name in timeline.times:
            stage_of = timeline.ends.searchsorted(
                [time, timeline.times[target.name][target.index]], "right"
            )
            first = stage_of[0] == stage_of[1]
            factor = factor.replace(mask=first if factor.mask is None else first & factor.mask)
        early.append(factor)
    keep = {name: is_fixed(graph, name, len(jax.tree.leaves(x)[0])) for name, x in start.items()}
    start = jax.tree.map(jnp.asarray, initialize_points(with_factors(graph, early), start, keep))
    return timeline.grow(
        start, lambda end, values: solve(timeline.prefix(graph, end), values, solver).values
    )
