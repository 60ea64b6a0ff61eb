"""A whole problem: its variables, and its factors as lines between them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import ArrayLike
from ..factors import REPROJECTIONS, STEREO, Camera
from ..graph import Role, Rows, Values, kind_of, parts_of, role_of
from ..groups import as_own
from ..system import Graph
from ._axes import Figure, add_lines, axes_or_new, on_axes
from ._batches import (
    Poses,
    cameras,
    ellipses,
    landmarks,
    poses_or_points,
    positions_of,
    required_positions,
    trajectory,
)

_MOST_OBSERVATIONS = 500  # more lines than this hide the map


def _edges(ax: Any, graph: Graph, values: Values, inliers: Sequence[ArrayLike] | None) -> None:
    groups: dict[str, list[np.ndarray]] = {"rejected": [], "observations": [], "loop closures": []}
    for k, factor in enumerate(graph.factors):
        ends = factor.variables[:2]
        points = [positions_of(values[v.name]) for v in ends if len(factor)]
        if len(points) < 2 or any(p is None for p in points):
            continue
        lines = np.stack(
            [on_axes(ax, p[v.index]) for p, v in zip(points, ends, strict=True)], axis=1
        )
        counted = np.ones(len(factor), bool) if factor.mask is None else np.asarray(factor.mask)
        kept = counted if inliers is None else np.asarray(inliers[k])
        groups["rejected"].append(lines[counted & ~kept])
        if all(isinstance(poses_or_points(values[v.name]), Poses) for v in ends):
            odometry = (np.abs(ends[0].index - ends[1].index) == 1) & (ends[0].name == ends[1].name)
            groups["loop closures"].append(lines[kept & ~odometry])
        elif len(factor) <= _MOST_OBSERVATIONS:
            groups["observations"].append(lines[kept])
    for (label, parts), colour in zip(groups.items(), ("tab:red", "0.6", "tab:olive"), strict=True):
        if parts:
            lines = np.concatenate(parts)
            faint = (
                {"linewidths": 0.4, "alpha": 0.2 if label == "rejected" else 0.7}
                if len(lines) > 200
                else {}
            )
            add_lines(
                ax, lines, colors=colour, label=label, zorder=1, **{"linewidths": 0.8} | faint
            )


def _dimension(values: Values) -> int:
    sizes = [p.shape[1] for p in map(positions_of, values.values()) if p is not None]
    if not sizes:
        raise ValueError("there is nothing to draw: no poses, cameras or 2D or 3D points")
    return max(sizes)


def _camera_names(graph: Graph, values: Values) -> tuple[set[str], set[str]]:
    """The variables to draw as cameras, and those that are poses on a rig, not in the world."""
    cameras_, mounts = {name for name, x in values.items() if isinstance(x, Camera)}, set()
    moving = {v.name for f in graph.factors if role_of(f) is Role.BETWEEN for v in f.variables}
    for factor in graph.factors:
        if kind_of(factor) in (*REPROJECTIONS, STEREO):
            parts = parts_of(factor)
            cameras_ |= {parts.observer.name} - moving
            if isinstance(getattr(parts, "offset", None), Rows):
                mounts.add(parts.offset.name)
    return cameras_, mounts


def _checked_covariances(covariances: Any, values: Values) -> Mapping[str, ArrayLike]:
    if covariances is None or covariances is False:
        return {}
    if not isinstance(covariances, Mapping):
        raise TypeError(
            "covariances must be a dict from names to marginals, such as "
            f'{{"pose": jg.covariance(graph, values, pose[:n])}}, got {type(covariances).__name__}'
        )
    for name in covariances.keys() - values.keys():
        raise ValueError(
            f"covariances has the unknown name {name!r}; the values have {list(values)}"
        )
    return covariances


def _truth(ax: Any, truth: Any) -> None:
    if truth is not None and not isinstance(truth, Mapping):
        required_positions(truth, "truth, unless it is a dict of values,")
        truth = {"truth": truth}
    for batch in (truth or {}).values():
        if (points := positions_of(batch)) is not None:
            is_path = isinstance(poses_or_points(batch), Poses) and not isinstance(batch, Camera)
            style = "k--" if is_path else "k+" if len(points) < 300 else "k,"
            ax.plot(*on_axes(ax, points).T, style, linewidth=0.7, label="ground truth", zorder=1.5)


def _frame_the_bulk(ax: Any, values: Values) -> None:
    """Bundle adjustment leaves some points very far away, so show the cameras and most points."""
    corners = []
    for batch in values.values():
        if (points := positions_of(batch)) is not None and len(points):
            margin = 0 if isinstance(poses_or_points(batch), Poses) else 3
            corners += list(np.nanpercentile(on_axes(ax, points), [margin, 100 - margin], axis=0))
    low, high = np.min(corners, axis=0), np.max(corners, axis=0)
    margin = 0.05 * (high - low).max()
    ax.set(
        **{
            f"{axis}lim": (a - margin, b + margin)
            for axis, a, b in zip("xyz", low, high, strict=False)
        }
    )


def draw(
    graph: Graph,
    values: Values,
    ax: Any = None,
    *,
    truth: Values | Poses | ArrayLike | None = None,
    covariances: dict[str, ArrayLike] | None = None,
    inliers: Sequence[ArrayLike] | None = None,
    frames: int = 30,
    legend: bool = True,
) -> Any:
    """A whole problem: trajectories, landmarks, cameras, loop closures and observations.

    Args:
        graph: The factors to draw as lines.
        values: Where everything is.
        ax: 2D or 3D axes.
        truth: Values, or one batch of poses or points, to draw in black behind the others.
        covariances: For some names, the marginals of all their rows, to draw as 3σ ellipses.
        inliers: `solve_robust`'s verdicts; rejected rows are red.
        frames: How many poses of each trajectory show their axes.
        legend: Whether to add one.
    """
    values = {name: as_own(batch) for name, batch in values.items()}
    marginals = _checked_covariances(covariances, values)
    camera_names, mounts = _camera_names(graph, values)
    ax = axes_or_new(ax, _dimension(values))
    _edges(ax, graph, values, inliers)
    _truth(ax, truth)
    values = {name: batch for name, batch in values.items() if name not in mounts}
    for name, batch in values.items():
        if name in camera_names:
            cameras(batch, ax, zorder=3)
        elif isinstance(poses_or_points(batch), Poses):
            trajectory(batch, ax, frames=frames)
        elif positions_of(batch) is not None:
            landmarks(batch, ax)
        if name in marginals:
            ellipses(batch, marginals[name], ax)
    if camera_names:
        _frame_the_bulk(ax, values)
    ax.set(xlabel="x", ylabel="y", **({"zlabel": "z"} if ax.name == "3d" else {}))
    ax.set_aspect("equal", adjustable="datalim")
    if legend:
        entries = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
        ax.legend(entries.values(), entries.keys(), fontsize="small", loc="upper right")
    return ax


def before_and_after(
    graph: Graph,
    before: Values,
    after: Values,
    *,
    titles: Sequence[str] = ("before", "after"),
    **options: Any,
) -> Figure:
    """A new figure with two `draw`s side by side. `options` go to the second."""
    spatial = _dimension(after) == 3
    # The constrained layout crops the titles and labels of 3D axes.
    figure = Figure(figsize=(12, 6), layout=None if spatial else "constrained")
    if spatial:
        figure.subplots_adjust(left=0.01, right=0.94, bottom=0.04, top=0.94, wspace=0.12)
    panels = figure.subplots(1, 2, subplot_kw={"projection": "3d" if spatial else None})
    draw(graph, before, panels[0], legend=False, frames=options.get("frames", 30))
    draw(graph, after, panels[1], **options)
    for panel, title in zip(panels, titles, strict=True):
        panel.set_title(title)
    return figure
