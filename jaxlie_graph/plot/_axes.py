"""Lines and points on 2D or 3D axes alike."""

from typing import Any

import numpy as np

from ..arrays import ArrayLike

try:
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure as Figure
    from mpl_toolkits.mplot3d.art3d import Line3DCollection
except ImportError as error:
    raise ImportError("pictures need matplotlib: install jaxlie-graph's `plot` extra") from error


def axes_or_new(ax: Any, dimension: int) -> Any:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.figure().add_subplot(projection="3d" if dimension == 3 else None)


def on_axes(ax: Any, points: ArrayLike) -> np.ndarray:
    """Coordinates for these axes."""
    points, size = np.asarray(points, float), 3 if ax.name == "3d" else 2
    return np.concatenate([points, np.zeros_like(points[..., :1])], axis=-1)[..., :size]


def add_lines(ax: Any, lines: ArrayLike, **style: Any) -> None:
    lines = on_axes(ax, lines)
    lines = lines[np.isfinite(lines).all(axis=(1, 2))]
    if len(lines) and ax.name == "3d":
        ax.add_collection3d(Line3DCollection(lines, **style))
    elif len(lines):
        ax.add_collection(LineCollection(list(lines), **style))
        ax.autoscale_view()
