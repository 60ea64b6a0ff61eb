"""Pictures, on the caller's matplotlib axes. Needs the `plot` extra.

Each function makes new axes if given none, 3D where the data is, and returns the axes. 3D data on
2D axes is seen from above.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from .arrays import ArrayLike
from .factors import (
    REPROJECTIONS,
    STEREO,
    BalIntrinsics,
    Camera,
    InverseDepth,
    model_of,
    point_jacobian,
    pose_of,
)
from .graph import Role, Rows, Values, kind_of, parts_of, role_of
from .groups import SE2, SE3, SE23, Sim3, as_own
from .kinematics import Boxes, HalfSpaces, Robot, Shapes, Spheres, listed
from .messages import type_name
from .system import Graph

try:
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure
    from mpl_toolkits.mplot3d.art3d import Line3DCollection
except ImportError as error:
    raise ImportError("pictures need matplotlib: install jaxlie-graph's `plot` extra") from error

__all__ = [
    "before_and_after",
    "cameras",
    "draw",
    "ellipses",
    "landmarks",
    "robot",
    "shapes",
    "trajectory",
]

Poses = SE2 | SE3 | SE23 | Sim3
_AXIS_COLOURS = ("tab:red", "tab:green", "tab:blue")
_MOST_OBSERVATIONS = 500  # more lines than this hide the map


def _axes(ax: Any, dimension: int) -> Any:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.figure().add_subplot(projection="3d" if dimension == 3 else None)


def _fit(ax: Any, points: ArrayLike) -> np.ndarray:
    """Coordinates for these axes."""
    points, size = np.asarray(points, float), 3 if ax.name == "3d" else 2
    return np.concatenate([points, np.zeros_like(points[..., :1])], axis=-1)[..., :size]


def _segments(ax: Any, lines: ArrayLike, **style: Any) -> None:
    lines = _fit(ax, lines)
    lines = lines[np.isfinite(lines).all(axis=(1, 2))]
    if len(lines) and ax.name == "3d":
        ax.add_collection3d(Line3DCollection(lines, **style))
    elif len(lines):
        ax.add_collection(LineCollection(list(lines), **style))
        ax.autoscale_view()


def _placed(batch: Any) -> Any:
    """The poses or the points of whatever has them, and anything else as it is."""
    if isinstance(batch, InverseDepth):
        return np.where(np.asarray(batch.inverse_depth)[..., None] > 0, batch.point(), np.nan)
    return as_own(batch.pose if isinstance(batch, Camera) else batch)


def _positions(batch: Any) -> Any:
    """An array (n, 2 or 3), or None for a variable that has no place."""
    batch = _placed(batch)
    if isinstance(batch, Poses):
        return jax.tree.map(np.asarray, batch).translation()
    batch = np.asarray(batch) if type(batch) is list else batch
    is_points = hasattr(batch, "ndim") and batch.shape[1:] in ((2,), (3,))
    return np.asarray(batch) if is_points else None


def _required_positions(batch: Any, what: str) -> Any:
    points = _positions(list(batch) if type(batch) is tuple else batch)
    if points is None or points.ndim != 2:
        shape = f" of shape {batch.shape}" if hasattr(batch, "shape") else ""
        raise ValueError(
            f"{what} takes poses (n,) or positions (n, 2) or (n, 3), got {type_name(batch)}{shape}"
        )
    return points


def _extent(points: np.ndarray) -> float:
    points = points[np.isfinite(points).all(axis=1)]
    return (float(np.ptp(points, axis=0).max()) if len(points) else 0.0) or 1.0


def trajectory(poses: Poses | ArrayLike, ax: Any = None, *, frames: int = 30, **style: Any) -> Any:
    """A line through poses (n,), with body axes (x red, y green, z blue) on `frames` of them.

    An array (n, 2) or (n, 3) holds positions; for rows of x, y, θ use `SE2.from_xy_theta`.
    """
    poses, points = _placed(poses), _required_positions(poses, "a trajectory")
    ax = _axes(ax, points.shape[1])
    ax.plot(
        *_fit(ax, points).T,
        **{"color": "tab:blue", "linewidth": 0.9, "label": "trajectory"} | style,
    )
    if frames and isinstance(poses, Poses) and len(poses):
        rows = np.unique(np.linspace(0, len(poses) - 1, frames).astype(int))
        size = _extent(points) * (0.08 if len(poses) < 10 else 0.03)
        for axis, colour in zip(
            np.asarray(poses[rows].rotation().as_matrix()).T, _AXIS_COLOURS, strict=False
        ):
            lines = np.stack([points[rows], points[rows] + size * axis.T], axis=1)
            _segments(ax, lines, colors=colour, linewidths=1.2, zorder=3)
    return ax


def landmarks(points: ArrayLike, ax: Any = None, **style: Any) -> Any:
    """Points (n, 2) or (n, 3)."""
    points = _required_positions(points, "a plot of landmarks")
    ax, few = _axes(ax, points.shape[1]), len(points) < 300
    usual = {"marker": "*" if few else ".", "markersize": 7 if few else 1.2, "color": "tab:orange"}
    ax.plot(*_fit(ax, points).T, **usual | {"linestyle": "none", "label": "landmarks"} | style)
    return ax


def cameras(batch: Camera | SE3, ax: Any = None, *, size: float | None = None, **style: Any) -> Any:
    """A small pyramid for each camera, opening the way that it looks."""
    poses = _placed(batch)
    if not isinstance(poses, SE3) or len(poses.shape) != 1:
        raise TypeError(f"expected a batch of jg.Camera or SE3, got {type_name(batch)}")
    ax, centres = _axes(ax, 3), _positions(poses)
    ahead = -1.0 if isinstance(model_of(getattr(batch, "intrinsics", None)), BalIntrinsics) else 1.0
    a, b, c, d = ([0.6 * x, 0.45 * y, ahead] for x, y in ((1, 1), (1, -1), (-1, -1), (-1, 1)))
    outline = (size or 0.06 * _extent(centres)) * np.array(
        [[0] * 3, a, b, [0] * 3, c, d, [0] * 3, b, c, d, a]
    )
    lines = centres[:, None] + outline @ np.asarray(poses.rotation().as_matrix()).mT
    _segments(ax, lines, **{"colors": "tab:blue", "linewidths": 0.8, "label": "cameras"} | style)
    return ax


def ellipses(
    batch: Poses | ArrayLike,
    covariances: ArrayLike,
    ax: Any = None,
    *,
    sigmas: float = 3.0,
    **style: Any,
) -> Any:
    """The position's ellipse for each pose or point, from the marginals that `covariance` gives.

    On 3D axes, each ellipsoid is drawn as its three principal ellipses.
    """
    if isinstance(batch, InverseDepth):
        slopes = np.asarray(jax.vmap(point_jacobian)(batch))
        covariances = slopes @ np.asarray(covariances) @ slopes.mT
    batch = _placed(batch)
    centres = _positions(batch if isinstance(batch, Poses) else np.asarray(batch))
    if centres is None or np.ndim(covariances) != 3 or len(covariances) != len(centres):
        raise ValueError(
            "expected poses or points (n,) and covariances (n, dof, dof), got "
            f"{np.shape(covariances)}"
        )
    n = centres.shape[1]
    ax, spread = _axes(ax, n), np.asarray(covariances, float)[:, :n, :n]
    if isinstance(batch, Poses):  # from the body frame to the world's
        linear = np.asarray(batch.as_matrix())[:, :n, :n]
        spread = linear @ spread @ linear.mT
    n = n if ax.name == "3d" else 2
    variances, directions = np.linalg.eigh(np.nan_to_num(spread[:, :n, :n]))
    radii = sigmas * np.sqrt(np.maximum(variances, 0))[:, None] * directions
    if n == 2:  # the symmetric root, so that rounding cannot change where an ellipse begins
        radii = radii @ directions.mT
    turn = np.linspace(0, 2 * np.pi, 49)
    circle = np.stack([np.cos(turn), np.sin(turn)], axis=1)
    planes = [[0, 1], [0, 2], [1, 2]][: 3 if n == 3 else 1]
    lines = np.concatenate(
        [centres[:, None, :n] + circle @ radii[:, :, plane].mT for plane in planes]
    )
    _segments(
        ax, lines, **{"colors": "tab:purple", "linewidths": 0.7, "label": f"{sigmas:g}σ"} | style
    )
    return ax


def robot(
    model: Robot,
    q: ArrayLike,
    ax: Any = None,
    *,
    base: SE3 | SE23 | None = None,
    link: str | Sequence[str] = (),
    frames: int = 5,
    solids: bool = True,
    **style: Any,
) -> Any:
    """A robot's skeleton at positions (joints,), or at `frames` of a path (n, joints).

    `base` is the root's pose, one or (n,). Each `link` that is named draws its whole path. With
    `solids`, the last frame shows the robot's shapes.
    """
    if np.ndim(q) not in (1, 2) or not len(np.atleast_2d(q)):
        raise ValueError(
            f"expected q of shape (joints,) or (n, joints) with n ≥ 1, got {np.shape(q)}"
        )
    ax, path = _axes(ax, 3), np.atleast_2d(q)
    root = SE3.identity(1) if base is None else pose_of(as_own(base)).reshape(-1)
    poses = root[:, None] @ model.poses(path)
    points, parents = np.asarray(poses.translation()), np.array(model.parents)
    # Number −1 is then the root's frame.
    points = np.hstack([points, np.broadcast_to(root.translation()[:, None], points[:, :1].shape)])
    shown = np.unique(np.linspace(len(points) - 1, 0, max(frames, 1)).round().astype(int))
    for row, alpha in zip(shown, np.linspace(1, 0.25, len(shown))[::-1], strict=True):
        bones = np.stack([points[row, parents], points[row, :-1]], axis=1)
        _segments(ax, bones, **{"colors": "tab:blue", "linewidths": 2.0, "alpha": alpha} | style)
    for name in [link] if isinstance(link, str) else link:
        trajectory(root @ model.pose(path, name), ax, frames=0, color="tab:orange", label=name)
    for batch in model.shapes * bool(solids):
        carriers = poses[-1, np.array([model.links.index(name) for name in batch.links or ()])]
        outlines = np.asarray(carriers[:, None, None].apply(_outlines(batch)))
        _segments(ax, np.concatenate(outlines), colors="tab:blue", linewidths=0.4, alpha=0.5)
    ax.set_aspect("equal", adjustable="datalim")
    return ax


def shapes(solids: Shapes | Sequence[Shapes], ax: Any = None, **style: Any) -> Any:
    """The outlines of `jg.kinematics`' shapes. A half-space is a square metre of its plane."""
    ax = _axes(ax, 3)
    for batch in filter(len, listed(solids)):
        lines = np.concatenate(_outlines(batch))
        _segments(ax, lines, **{"colors": "tab:red", "linewidths": 0.7} | style)
    ax.set_aspect("equal", adjustable="datalim")
    return ax


def _outlines(batch: Shapes) -> np.ndarray:
    """(shapes, lines, points, 3)."""
    if isinstance(batch, Boxes):
        corners = np.stack(np.meshgrid(*[[-0.5, 0.5]] * 3, indexing="ij"), -1)
        edges = np.concatenate([np.moveaxis(corners, k, 2).reshape(4, 2, 3) for k in range(3)])
        sizes = np.asarray(batch.sizes)[:, None, None]
        return np.asarray(batch.poses[:, None, None].apply(sizes * edges))
    if isinstance(batch, HalfSpaces):
        grid = np.stack(np.meshgrid([-0.5, 0.5], np.linspace(-0.5, 0.5, 5), [0.0]), -1)[:, :, 0]
        lines = np.concatenate([grid, grid[..., [1, 0, 2]]])
        return np.asarray(batch.points)[:, None, None] + lines @ _frames_along(batch.normals)
    ends = [batch.centers] * 2 if isinstance(batch, Spheres) else [batch.starts, batch.ends]
    start, end = (np.asarray(x)[:, None, None] for x in ends)
    # Meridians, whose halves go round either end, and a ring at each end.
    turn = np.pi * np.r_[np.linspace(-1, 0, 9), np.linspace(0, 1, 9), -1]
    is_far = np.r_[np.zeros(9), np.ones(9), 0]
    cos, sin, zero = np.cos(turn), np.sin(turn), 0 * turn
    circles = np.array([[cos, zero, sin], [zero, cos, sin], [cos, sin, zero], [cos, sin, zero]]).mT
    centres = start + np.array([is_far, is_far, zero, zero + 1])[..., None] * (end - start)
    radii = np.asarray(batch.radii)[:, None, None, None]
    return centres + radii * circles @ _frames_along((end - start)[:, 0, 0])


def _frames_along(directions: ArrayLike) -> np.ndarray:
    """(n, 1, 3, 3), whose rows are unit axes, the last along each direction."""
    directions = np.asarray(directions, float)
    axes = np.linalg.svd(directions[:, None])[2][:, ::-1]
    return np.where(np.sum(axes[:, 2] * directions, 1)[:, None, None] < 0, -axes, axes)[:, None]


def _edges(ax: Any, graph: Graph, values: Values, inliers: Sequence[ArrayLike] | None) -> None:
    groups: dict[str, list[np.ndarray]] = {"rejected": [], "observations": [], "loop closures": []}
    for k, factor in enumerate(graph.factors):
        ends = factor.variables[:2]
        points = [_positions(values[v.name]) for v in ends if len(factor)]
        if len(points) < 2 or any(p is None for p in points):
            continue
        lines = np.stack([_fit(ax, p[v.index]) for p, v in zip(points, ends, strict=True)], axis=1)
        counted = np.ones(len(factor), bool) if factor.mask is None else np.asarray(factor.mask)
        kept = counted if inliers is None else np.asarray(inliers[k])
        groups["rejected"].append(lines[counted & ~kept])
        if all(isinstance(_placed(values[v.name]), Poses) for v in ends):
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
            _segments(
                ax, lines, colors=colour, label=label, zorder=1, **{"linewidths": 0.8} | faint
            )


def _dimension(values: Values) -> int:
    sizes = [p.shape[1] for p in map(_positions, values.values()) if p is not None]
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
        _required_positions(truth, "truth, unless it is a dict of values,")
        truth = {"truth": truth}
    for batch in (truth or {}).values():
        if (points := _positions(batch)) is not None:
            is_path = isinstance(_placed(batch), Poses) and not isinstance(batch, Camera)
            style = "k--" if is_path else "k+" if len(points) < 300 else "k,"
            ax.plot(*_fit(ax, points).T, style, linewidth=0.7, label="ground truth", zorder=1.5)


def _frame_the_bulk(ax: Any, values: Values) -> None:
    """Bundle adjustment leaves some points very far away, so show the cameras and most points."""
    corners = []
    for batch in values.values():
        if (points := _positions(batch)) is not None and len(points):
            margin = 0 if isinstance(_placed(batch), Poses) else 3
            corners += list(np.nanpercentile(_fit(ax, points), [margin, 100 - margin], axis=0))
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
    ax = _axes(ax, _dimension(values))
    _edges(ax, graph, values, inliers)
    _truth(ax, truth)
    values = {name: batch for name, batch in values.items() if name not in mounts}
    for name, batch in values.items():
        if name in camera_names:
            cameras(batch, ax, zorder=3)
        elif isinstance(_placed(batch), Poses):
            trajectory(batch, ax, frames=frames)
        elif _positions(batch) is not None:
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
