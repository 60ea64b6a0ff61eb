"""One batch of poses, points or cameras, and its uncertainty."""

from typing import Any

import jax
import numpy as np

from ..arrays import ArrayLike
from ..factors import BalIntrinsics, Camera, InverseDepth, model_of, point_jacobian
from ..groups import SE2, SE3, SE23, Sim3, as_own
from ..messages import type_name
from ._axes import add_lines, axes_or_new, on_axes

Poses = SE2 | SE3 | SE23 | Sim3
_AXIS_COLOURS = ("tab:red", "tab:green", "tab:blue")


def poses_or_points(batch: Any) -> Any:
    """The poses or the points of whatever has them, and anything else as it is."""
    if isinstance(batch, InverseDepth):
        return np.where(np.asarray(batch.inverse_depth)[..., None] > 0, batch.point(), np.nan)
    return as_own(batch.pose if isinstance(batch, Camera) else batch)


def positions_of(batch: Any) -> Any:
    """An array (n, 2 or 3), or None for a variable that has no place."""
    batch = poses_or_points(batch)
    if isinstance(batch, Poses):
        return jax.tree.map(np.asarray, batch).translation()
    batch = np.asarray(batch) if type(batch) is list else batch
    is_points = hasattr(batch, "ndim") and batch.shape[1:] in ((2,), (3,))
    return np.asarray(batch) if is_points else None


def required_positions(batch: Any, what: str) -> Any:
    points = positions_of(list(batch) if type(batch) is tuple else batch)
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
    poses, points = poses_or_points(poses), required_positions(poses, "a trajectory")
    ax = axes_or_new(ax, points.shape[1])
    ax.plot(
        *on_axes(ax, points).T,
        **{"color": "tab:blue", "linewidth": 0.9, "label": "trajectory"} | style,
    )
    if frames and isinstance(poses, Poses) and len(poses):
        rows = np.unique(np.linspace(0, len(poses) - 1, frames).astype(int))
        size = _extent(points) * (0.08 if len(poses) < 10 else 0.03)
        for axis, colour in zip(
            np.asarray(poses[rows].rotation().as_matrix()).T, _AXIS_COLOURS, strict=False
        ):
            lines = np.stack([points[rows], points[rows] + size * axis.T], axis=1)
            add_lines(ax, lines, colors=colour, linewidths=1.2, zorder=3)
    return ax


def landmarks(points: ArrayLike, ax: Any = None, **style: Any) -> Any:
    """Points (n, 2) or (n, 3)."""
    points = required_positions(points, "a plot of landmarks")
    ax, few = axes_or_new(ax, points.shape[1]), len(points) < 300
    usual = {"marker": "*" if few else ".", "markersize": 7 if few else 1.2, "color": "tab:orange"}
    ax.plot(*on_axes(ax, points).T, **usual | {"linestyle": "none", "label": "landmarks"} | style)
    return ax


def cameras(batch: Camera | SE3, ax: Any = None, *, size: float | None = None, **style: Any) -> Any:
    """A small pyramid for each camera, opening the way that it looks."""
    poses = poses_or_points(batch)
    if not isinstance(poses, SE3) or len(poses.shape) != 1:
        raise TypeError(f"expected a batch of jg.Camera or SE3, got {type_name(batch)}")
    ax, centres = axes_or_new(ax, 3), positions_of(poses)
    ahead = -1.0 if isinstance(model_of(getattr(batch, "intrinsics", None)), BalIntrinsics) else 1.0
    a, b, c, d = ([0.6 * x, 0.45 * y, ahead] for x, y in ((1, 1), (1, -1), (-1, -1), (-1, 1)))
    outline = (size or 0.06 * _extent(centres)) * np.array(
        [[0] * 3, a, b, [0] * 3, c, d, [0] * 3, b, c, d, a]
    )
    lines = centres[:, None] + outline @ np.asarray(poses.rotation().as_matrix()).mT
    add_lines(ax, lines, **{"colors": "tab:blue", "linewidths": 0.8, "label": "cameras"} | style)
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
    batch = poses_or_points(batch)
    centres = positions_of(batch if isinstance(batch, Poses) else np.asarray(batch))
    if centres is None or np.ndim(covariances) != 3 or len(covariances) != len(centres):
        raise ValueError(
            "expected poses or points (n,) and covariances (n, dof, dof), got "
            f"{np.shape(covariances)}"
        )
    n = centres.shape[1]
    ax, spread = axes_or_new(ax, n), np.asarray(covariances, float)[:, :n, :n]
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
    add_lines(
        ax, lines, **{"colors": "tab:purple", "linewidths": 0.7, "label": f"{sigmas:g}σ"} | style
    )
    return ax
