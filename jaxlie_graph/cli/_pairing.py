"""Which pose of one file is which of another."""

import dataclasses
import re
import warnings
from pathlib import PurePosixPath
from typing import NamedTuple

import numpy as np

from .. import metrics
from ..factors import BalIntrinsics, model_of
from ..groups import SE3
from ..io import TRAJECTORIES, FormatWarning, Problem, images_of, trajectory_of
from ._usage import UsageError

_HALF_TURN_ABOUT_X = np.array([0.0, 1, 0, 0, 0, 0, 0])


@dataclasses.dataclass(frozen=True)
class Poses:
    """A file's poses, in the order of their ids."""

    parameters: np.ndarray  # (n, 7), as SE3 stores them
    ids: np.ndarray | None  # None for a trajectory, whose rows have none
    seconds: np.ndarray | None = None
    names: list[str] | None = None  # of images
    looks_back: bool = False  # whether they are cameras that look along −z, as BAL's do

    def __len__(self) -> int:
        return len(self.parameters)


class Pairs(NamedTuple):
    estimate: SE3
    truth: SE3
    by: str  # "time", "name", "id" or "row"
    seconds: np.ndarray | None
    totals: tuple[int, int]


def _doubt(message: str) -> None:
    warnings.warn(message, FormatWarning, stacklevel=2)


def _poses_of(problem: Problem, other: Problem) -> Poses:
    """A COLMAP model gives its cameras' poses, but its rigs' to a file that goes by their ids."""
    name, poses = trajectory_of(problem, problem.values, "a trajectory")
    ids, times = problem.ids[name].astype(np.uint64), problem.timestamps
    if problem.format == "colmap":
        if other.timestamps is not None and np.array_equal(other.timestamps, ids):
            return Poses(np.asarray(poses.parameters()), ids, ids.astype(float))
        if other.format in ("colmap", "bal", "bundler", *TRAJECTORIES):
            ids, names, poses = images_of(problem)
            return Poses(np.asarray(poses.parameters()), ids, names=names)
    seconds = times / 1e9 if times is not None and times.dtype.kind in "iu" else times
    lens = model_of(getattr(problem.values[name], "intrinsics", None))
    own_ids = None if problem.format in TRAJECTORIES else ids
    return Poses(
        np.asarray(poses.parameters()), own_ids, seconds, None, isinstance(lens, BalIntrinsics)
    )


def _by_time(times: np.ndarray, truth: np.ndarray, max_gap: float) -> np.ndarray:
    """Rows (2, pairs) whose times are each other's nearest. Equal stamps pair in their order."""
    orders = [np.argsort(x, kind="stable") for x in (times, truth)]
    (a, first_a, count_a), (b, first_b, count_b) = (
        np.unique(x[order], return_index=True, return_counts=True)
        for x, order in zip((times, truth), orders, strict=True)
    )
    with warnings.catch_warnings(action="ignore"):
        (i, j), (back, nearest) = metrics.associate(a, b, max_gap), metrics.associate(b, a, max_gap)
    is_mutual = nearest[np.searchsorted(back, j)] == i
    i, j = i[is_mutual], j[is_mutual]
    if repeated := np.count_nonzero(np.maximum(count_a[i], count_b[j]) > 1):
        _doubt(f"{repeated:,} stamps belong to several poses, which were paired in their order")
    counts = np.minimum(count_a[i], count_b[j])
    turns = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    firsts = first_a[i], first_b[j]
    return np.array(
        [order[np.repeat(x, counts) + turns] for order, x in zip(orders, firsts, strict=True)]
    )


def _name_order(names: list[str]) -> np.ndarray:
    """With numbers by their size, so that 9.png is before 10.png."""
    keys = [re.sub(r"\d+", lambda digits: digits[0].zfill(24), name) for name in names]
    return np.argsort(keys, kind="stable")


def _by_name(names: list[str], truth: list[str]) -> np.ndarray:
    for own in (names, truth):
        if len(set(own)) < len(own):
            raise UsageError("two images of one model have the same name, so they cannot be paired")
    row = {name: k for k, name in enumerate(truth)}
    found = [(k, row[names[k]]) for k in _name_order(names) if names[k] in row]
    return np.array(found, int).reshape(-1, 2).T


def _seconds_in_names(names: list[str]) -> np.ndarray | None:
    """Data sets name each image by its stamp, in seconds with a point or in nanoseconds."""
    stems = [PurePosixPath(name).stem for name in names]
    if all(re.fullmatch(r"\d{1,11}\.\d+", stem) for stem in stems):
        return np.array(stems, float)
    return (
        np.array(stems, float) / 1e9 if all(re.fullmatch(r"\d{18,20}", x) for x in stems) else None
    )


def _rows(estimate: Poses, truth: Poses, max_gap: float) -> tuple[np.ndarray, str]:
    both = estimate, truth
    if estimate.names and truth.names:
        if (rows := _by_name(estimate.names, truth.names)).size:
            return rows, "name"
        _doubt(f"the models share no image name, as {estimate.names[0]!r} and {truth.names[0]!r}")
    a, b = (_seconds_in_names(x.names) if x.names else x.seconds for x in both)
    if a is not None and b is not None:
        if not (rows := _by_time(a, b, max_gap)).size:
            raise UsageError(
                f"no times pair within {max_gap:g} s: the estimate's run from {a.min():.3f} to "
                f"{a.max():.3f} s, and the truth's from {b.min():.3f} to {b.max():.3f} s"
            )
        return rows, "time"

    has_images, is_as_long = bool(estimate.names or truth.names), len(estimate) == len(truth)
    if estimate.ids is not None and truth.ids is not None:
        if has_images and is_as_long and not np.array_equal(estimate.ids, truth.ids):
            _doubt("the files' ids differ, so poses were paired in the order of their ids, a guess")
            return np.tile(np.arange(len(truth)), (2, 1)), "row"
        if has_images:
            _doubt(
                "poses were paired by id, a guess, since the files do not both name their images"
            )
        return np.array(np.intersect1d(estimate.ids, truth.ids, return_indices=True)[1:]), "id"
    if not is_as_long:
        raise UsageError(
            f"without times in both, poses pair by row, but the estimate has {len(estimate):,} "
            f"and the truth {len(truth):,}"
        )
    if has_images:
        _doubt("the images were paired with the rows in the order of their names, which is a guess")
    elif any(x.ids is not None or x.seconds is not None for x in both):
        _doubt("the files share no times or ids, so poses were paired by row, which is a guess")
    return np.array([_name_order(x.names) if x.names else np.arange(len(x)) for x in both]), "row"


def _likeness(poses: np.ndarray, others: np.ndarray) -> float:
    """How nearly one turn, as to another world frame, takes each pose to the other."""
    from scipy.spatial.transform import Rotation

    a, b = (Rotation.from_quat(x[:, :4], scalar_first=True) for x in (poses, others))
    turns = (b * a.inv()).as_quat()
    # Of two that are equally alike, the one that needs no other world frame is the likelier.
    return float(np.linalg.eigvalsh(turns.T @ turns)[-1] + 1e-6 * np.sum(turns[:, 3] ** 2))


def pair(estimate: Problem, truth: Problem, max_gap: float) -> Pairs:
    """Each pose at most once, and cameras in one convention."""
    both = _poses_of(estimate, truth), _poses_of(truth, estimate)
    rows, by = _rows(*both, max_gap)
    poses = [x.parameters[k] for x, k in zip(both, rows, strict=True)]
    if both[0].looks_back != both[1].looks_back and rows.size:
        back = int(both[1].looks_back)
        turned, other = (
            np.asarray((SE3(poses[back]) @ SE3(_HALF_TURN_ABOUT_X)).parameters()),
            poses[1 - back],
        )
        turns = bool(both[1 - back].names) or _likeness(turned, other) >= _likeness(
            poses[back], other
        )
        if not both[1 - back].names:
            _doubt(
                "BAL's and Bundler's cameras look along −z, and the other file does not say; its "
                f"poses were taken to look along {'+' if turns else '−'}z, which fits better"
            )
        poses[back] = turned if turns else poses[back]
    seconds = None if both[0].seconds is None else both[0].seconds[rows[0]]
    return Pairs(SE3(poses[0]), SE3(poses[1]), by, seconds, (len(both[0]), len(both[1])))
