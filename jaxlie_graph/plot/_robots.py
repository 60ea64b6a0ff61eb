"""A robot along its path, and the shapes that it must keep clear of."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import ArrayLike
from ..factors import pose_of
from ..groups import SE3, SE23, as_own
from ..kinematics import Boxes, HalfSpaces, Robot, Shapes, Spheres, listed
from ._axes import add_lines, axes_or_new
from ._batches import trajectory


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
    ax, path = axes_or_new(ax, 3), np.atleast_2d(q)
    root = SE3.identity(1) if base is None else pose_of(as_own(base)).reshape(-1)
    poses = root[:, None] @ model.poses(path)
    points, parents = np.asarray(poses.translation()), np.array(model.parents)
    # Number −1 is then the root's frame.
    points = np.hstack([points, np.broadcast_to(root.translation()[:, None], points[:, :1].shape)])
    shown = np.unique(np.linspace(len(points) - 1, 0, max(frames, 1)).round().astype(int))
    for row, alpha in zip(shown, np.linspace(1, 0.25, len(shown))[::-1], strict=True):
        bones = np.stack([points[row, parents], points[row, :-1]], axis=1)
        add_lines(ax, bones, **{"colors": "tab:blue", "linewidths": 2.0, "alpha": alpha} | style)
    for name in [link] if isinstance(link, str) else link:
        trajectory(root @ model.pose(path, name), ax, frames=0, color="tab:orange", label=name)
    for batch in model.shapes * bool(solids):
        carriers = poses[-1, np.array([model.links.index(name) for name in batch.links or ()])]
        outlines = np.asarray(carriers[:, None, None].apply(_outlines(batch)))
        add_lines(ax, np.concatenate(outlines), colors="tab:blue", linewidths=0.4, alpha=0.5)
    ax.set_aspect("equal", adjustable="datalim")
    return ax


def shapes(solids: Shapes | Sequence[Shapes], ax: Any = None, **style: Any) -> Any:
    """The outlines of `jg.kinematics`' shapes. A half-space is a square metre of its plane."""
    ax = axes_or_new(ax, 3)
    for batch in filter(len, listed(solids)):
        lines = np.concatenate(_outlines(batch))
        add_lines(ax, lines, **{"colors": "tab:red", "linewidths": 0.7} | style)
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
