"""Trajectory error against a ground truth."""

import warnings
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .groups import (
    SE2,
    SE3,
    SE23,
    Sim3,
    align_points,
    as_own,
    as_type,
    given_type,
    nearest_rotation,
    safe_norm,
    unpack,
)
from .messages import type_name

__all__ = ["TrajectoryError", "absolute_error", "align", "associate", "relative_error"]

Alignment = Literal["se", "sim"] | None
Poses = SE2 | SE3 | SE23 | Sim3

_NANOSECONDS = 10**9
_EPOCH_NANOSECONDS = 10**17  # the year 1973, and as seconds, three billion years


class TrajectoryError(NamedTuple):
    """The error of each pose, or of each pair of poses."""

    translation: Array
    """(n,), in the units of the truth."""
    rotation: Array
    """(n,), in radians."""

    @property
    def translation_rmse(self) -> Array:
        """The root mean square of `translation`."""
        return jnp.sqrt(jnp.mean(self.translation**2, axis=-1))

    @property
    def rotation_rmse(self) -> Array:
        """The root mean square of `rotation`."""
        return jnp.sqrt(jnp.mean(self.rotation**2, axis=-1))


def _rigid(poses: Any) -> Any:
    """The one place that says what counts as a trajectory."""
    poses = as_own(poses)
    if not isinstance(poses, Poses) or len(poses.shape) != 1:
        raise TypeError(
            f"expected SE2, SE3, SE23 or Sim3 poses of shape (n,), got {type_name(poses)}"
        )
    if isinstance(poses, SE23):
        return poses.pose()
    return poses.as_se3() if isinstance(poses, Sim3) else poses


def align(estimate: Poses, truth: Poses, alignment: Alignment = "se") -> Any:
    """The estimate, moved so that its positions best match the truth's; "sim" also rescales it.

    Row k of both is the same moment; see `associate`. Sim3 poses count without their scales.
    What a straight or a stationary trajectory leaves open of the rotation, its orientations settle.
    """
    return as_type(_aligned(estimate, truth, alignment), given_type(estimate))


def _aligned(estimate: Poses, truth: Poses, alignment: Alignment) -> Any:
    if alignment not in ("se", "sim", None):
        raise ValueError(f"alignment must be 'se', 'sim' or None, got {alignment!r}")
    poses, target = _rigid(estimate), _rigid(truth)
    if type(poses) is not type(target) or poses.shape != target.shape:
        found = " and ".join(f"{len(x)} {type_name(x)}" for x in (poses, target))
        raise ValueError(f"the trajectories must have one type and length, got {found}")
    if alignment is None:
        return poses
    turns = (target.rotation() @ poses.rotation().inverse()).as_matrix()
    near = nearest_rotation(turns.sum(axis=0))
    poses = align_points(type(poses), poses.translation(), target.translation(), near=near) @ poses
    if alignment == "se":
        return poses
    # The best rotation does not depend on the scale, and the centroids now coincide.
    centre = target.translation().mean(axis=0, keepdims=True)
    a, b = poses.translation() - centre, target.translation() - centre
    moves = jnp.any(a != a[:1])
    scale = jnp.where(moves, jnp.sum(a * b) / jnp.where(moves, jnp.sum(a * a), 1.0), 1.0)
    return poses.from_rotation_and_translation(poses.rotation(), centre + a * scale)


def _size(difference: Any) -> TrajectoryError:
    turn = difference.rotation()
    return TrajectoryError(
        safe_norm(unpack(difference.translation())), safe_norm(unpack(turn.log()))
    )


def absolute_error(estimate: Poses, truth: Poses, alignment: Alignment = "se") -> TrajectoryError:
    """The size of truthₖ⁻¹ · estimateₖ, after `align`."""
    poses = _aligned(estimate, truth, alignment)
    return _size(_rigid(truth).between(poses))


def relative_error(
    estimate: Poses, truth: Poses, alignment: Alignment = None, *, delta: int = 1
) -> TrajectoryError:
    """How each motion from row k to k + delta differs from the truth's. Only "sim" changes it."""
    poses, target = _aligned(estimate, truth, alignment), _rigid(truth)
    if not 0 < delta < len(poses):
        raise ValueError(f"delta must be from 1 to {len(poses) - 1}, got {delta}")
    return _size(
        target[:-delta].between(target[delta:]).between(poses[:-delta].between(poses[delta:]))
    )


def _nearest(
    times: np.ndarray, reference: np.ndarray, max_gap: float
) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(reference, kind="stable")
    after = np.searchsorted(reference[order], times)
    sides = order[np.clip([after - 1, after], 0, len(order) - 1)]
    gaps = np.maximum(reference[sides], times) - np.minimum(reference[sides], times)
    rows = np.flatnonzero(gaps.min(axis=0) <= max_gap)
    return rows, sides[gaps.argmin(axis=0)[rows], rows]


def associate(times: Any, reference: Any, max_gap: float = 0.01) -> tuple[np.ndarray, np.ndarray]:
    """Rows (i, j) that pair each of `times` with the nearest of `reference`, if within the gap.

    It takes any two `Problem.timestamps`. Where one is in nanoseconds and the other in seconds,
    `max_gap` is in seconds. Otherwise all three have one unit, except that between nanoseconds
    since 1970 a gap below 1 is in seconds. It warns if nothing pairs.
    """
    both = times, reference = np.asarray(times), np.asarray(reference)
    if times.ndim != 1 or reference.ndim != 1 or not len(reference):
        raise ValueError(
            f"expected two 1-D arrays of times, got shapes {times.shape} and {reference.shape}"
        )
    if not len(times):
        return np.zeros(0, int), np.zeros(0, int)
    whole = [x.dtype.kind in "iu" for x in both]
    dated = [bool(x.min() >= _EPOCH_NANOSECONDS) for x in both]
    if all(whole) and min(x.min() for x in both) >= 0:  # NumPy would mix the two kinds as floats
        times, reference = (x.astype(np.uint64) for x in both)
    gap = max_gap * _NANOSECONDS if all(dated) and max_gap < 1 else max_gap
    pairs = _nearest(times, reference, gap)

    # Small whole numbers may be seconds too, so the unit that pairs more moments is taken.
    finer = dated if any(dated) else whole
    if finer[0] != finer[1]:
        a, b = (x / _NANOSECONDS if ns else x for x, ns in zip(both, finer, strict=True))
        pairs = max(pairs, _nearest(a, b, max_gap), key=lambda rows: len(np.unique(rows[1])))
    if not len(pairs[0]):
        ranges = [f"{x.min()} to {x.max()}" for x in both]
        warnings.warn(
            f"no times pair within {max_gap:g}: they run from {ranges[0]}, "
            f"and the reference's from {ranges[1]}",
            stacklevel=2,
        )
    return pairs
