"""Initialising points and rigid bodies on the points, rays and spheres that measurements give."""

import functools
import itertools
from typing import Any, NamedTuple, Self

import numpy as np

from ..host import rotations_of, turning_velocities
from ._depth import PARALLEL, least_depth, open_depth

# Gauss-Newton from the nearest of the starting turns needs about half of these.
_POLISH_STEPS = 20
_FIRST_DAMPING, _DAMPING_FACTOR = 1e-4, 10.0
# Misfits that differ by less than this, relative to the squared size of the scene, are equal.
_EQUAL_MISFIT = 1e-12
# Ranges pull nowhere across the line of their sensors, so stay this fraction of them off it.
_OFF_THE_LINE = 0.01
# Bodies are fitted this many at a time, which bounds the memory that their guesses take.
_BODIES_AT_ONCE = 256


class Loci(NamedTuple):
    """Each row says that a point of its owner lies at a point, on a ray or on a sphere.

    An owner moves by x ↦ Rx + t. A row's gap is R·inner + t − outer. It should be zero, unless it
    has a direction to follow or a radius for its length.
    """

    owner: np.ndarray  # sorted; every number up to the largest is there
    inner: np.ndarray  # (rows, d), moving with the owner
    outer: np.ndarray  # (rows, d), in the world
    direction: np.ndarray  # unit vectors, or zeros
    turns: np.ndarray  # whether the direction turns with the owner
    radius: np.ndarray  # or NaN

    @property
    def is_ray(self) -> np.ndarray:
        return np.asarray(self.direction.any(axis=1))

    @property
    def is_sphere(self) -> np.ndarray:
        return ~np.isnan(self.radius)

    @property
    def first(self) -> np.ndarray:
        """Each owner's first row."""
        return np.flatnonzero(np.diff(self.owner, prepend=-1))

    def total(self, x: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.asarray(x, np.float64), self.first)

    def mean(self, x: np.ndarray, among: np.ndarray) -> np.ndarray:
        """For each owner; zero if it has none of these rows."""
        return (self.total((x.T * among).T).T / np.maximum(self.total(among), 1)).T

    def select(self, rows: np.ndarray) -> tuple[Self, np.ndarray]:
        """These rows, sorted and with their owners numbered afresh; and the owners' old numbers."""
        rows = rows[np.argsort(self.owner[rows], kind="stable")]
        owners, owner = np.unique(self.owner[rows], return_inverse=True)
        return type(self)(owner, *(column[rows] for column in self[1:])), owners

    def turned(self, rotations: np.ndarray) -> Self:
        turn = rotations[self.owner]
        direction = np.where(self.turns[:, None], _times(turn, self.direction), self.direction)
        return self._replace(inner=_times(turn, self.inner), direction=direction)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def _outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[:, :, None] * b[:, None, :]


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def _unit(vectors: np.ndarray) -> np.ndarray:
    """Zero stays zero."""
    length = _length(vectors)[..., None]
    return vectors / np.where(length > 0, length, 1.0)


class _Scales(NamedTuple):
    """Lengths, for each owner."""

    size: np.ndarray  # what a radian of error in a ray counts as
    clearance: np.ndarray  # see `least_depth`

    @classmethod
    def of(cls, loci: Loci, dtype: Any) -> Self:
        every = np.ones(len(loci.owner), bool)
        baseline = sum(
            loci.mean(_length(x - loci.mean(x, every)[loci.owner]), every)
            for x in (loci.inner, loci.outer)
        )
        clearance = least_depth(baseline, loci.mean(_length(loci.outer), every), dtype)
        return cls(np.maximum(baseline, 1.0), clearance)


def _errors(loci: Loci, shifts: np.ndarray, scales: _Scales) -> tuple[np.ndarray, np.ndarray]:
    """Each row's gap and its error, both (rows, d), for loci that are already turned."""
    gap = loci.inner + shifts[loci.owner] - loci.outer
    # On top of its sensor, a point is as wrong as straight behind it.
    on_top = _length(gap) <= scales.clearance[loci.owner]
    seen = np.where(on_top[:, None], -loci.direction, _unit(gap))
    of_ray = scales.size[loci.owner, None] * (seen - loci.direction)
    of_sphere = _unit(gap + on_top[:, None] * scales.clearance[loci.owner, None])
    of_sphere = of_sphere * (_length(gap) - np.nan_to_num(loci.radius))[:, None]
    error = np.where(loci.is_sphere[:, None], of_sphere, gap)
    return gap, np.where(loci.is_ray[:, None], of_ray, error)


def _misfit(loci: Loci, shifts: np.ndarray, scales: _Scales) -> np.ndarray:
    return loci.total(_length(_errors(loci, shifts, scales)[1]) ** 2) / scales.size**2


def _first_of_the_best(misfits: np.ndarray) -> np.ndarray:
    """Of candidates (choices, owners), listed in order of preference."""
    return np.argmax(misfits <= misfits.min(axis=0) + _EQUAL_MISFIT, axis=0)


def locate(loci: Loci, hints: np.ndarray, dtype: Any) -> np.ndarray:
    """The shifts t (owners, d) that fit best with no turn. Ranges alone lean towards `hints`."""
    owner, is_ray, is_sphere = loci.owner, loci.is_ray, loci.is_sphere
    every, anchors = np.ones(len(owner), bool), loci.outer - loci.inner
    centre = loci.mean(anchors, every)
    if not (is_ray | is_sphere).any():
        return centre
    scales, anchors = _Scales.of(loci, dtype), anchors - centre[owner]

    # Points and rays are linear in t. So are spheres, once their mean equation is taken from each.
    across = np.eye(anchors.shape[1]) - _outer(loci.direction, loci.direction)
    across *= ~is_sphere[:, None, None]
    radius, hub = np.nan_to_num(loci.radius), loci.mean(anchors, is_sphere)
    power = _length(anchors) ** 2 - radius**2
    typical = (loci.mean(radius, is_sphere) + scales.clearance)[owner]
    slope = (anchors - hub[owner]) * (is_sphere / typical)[:, None]
    level = (power - loci.mean(power, is_sphere)[owner]) / (2 * typical)
    normal = loci.mean(across + _outer(slope, slope), every)
    pull = loci.mean(_times(across, anchors) + slope * level[:, None], every)
    strengths, axes = np.linalg.eigh(normal)
    decided = strengths > PARALLEL / 4
    along = np.where(decided, _times(axes.mT, pull) / np.where(decided, strengths, 1.0), 0.0)
    meeting = _times(axes, along)

    # What is open, or else the weakest direction, is settled by the ranges, up to a reflection.
    weak = ~decided | (np.arange(decided.shape[1]) == 0)
    side = _unit(_times(axes, weak * _times(axes.mT, hints)))
    foot = _times(axes, np.where(weak, _times(axes.mT, hub), along))
    height = loci.mean(radius**2 - _length(foot[owner] - anchors) ** 2, is_sphere)
    height = np.sqrt(np.maximum(height, (_OFF_THE_LINE * loci.mean(radius, is_sphere)) ** 2))
    mirrored = [foot + sign * height[:, None] * side for sign in (1, -1)]

    # Rays that do not meet ahead of their sensors leave the depth open.
    depth = open_depth(loci.mean(_length(anchors), every), scales.clearance)[:, None]
    a_ray = np.maximum.reduceat(np.where(is_ray, np.arange(len(owner)), 0), loci.first)
    ahead = depth * loci.mean(loci.direction, is_ray)
    on_a_ray = anchors[a_ray] + depth * loci.direction[a_ray]

    has_ray, has_sphere = loci.total(is_ray) > 0, loci.total(is_sphere) > 0
    has_point = loci.total(~is_ray & ~is_sphere) > 0
    only_rays = has_ray & ~has_point & ~has_sphere
    candidates = centre + np.stack([meeting, *mirrored, ahead, on_a_ray])
    allowed = [decided.all(axis=1), *[has_sphere & ~has_point] * 2, only_rays, only_rays]
    misfits = np.where(allowed, [_misfit(loci, x, scales) for x in candidates], np.inf)
    return candidates[_first_of_the_best(misfits), np.arange(len(centre))]


def triangulate(owner: np.ndarray, points: np.ndarray, rays: np.ndarray, dtype: Any) -> np.ndarray:
    """Where each owner's lines meet, (owners, d). A row with a ray of zeros is of a whole point."""
    count = len(owner)
    loci = Loci(owner, 0 * points, points, rays, np.zeros(count, bool), np.full(count, np.nan))
    loci, owners = loci.select(np.arange(count))
    return locate(loci, np.zeros((len(owners), points.shape[1])), dtype)


@functools.cache
def _initial_turns(dimension: int) -> np.ndarray:
    """The identity first. No rotation is more than 23° from one in the plane, or 63° in space."""
    if dimension == 2:
        return rotations_of(np.arange(8)[:, None] * np.pi / 4)
    orders = itertools.permutations(np.eye(3))
    signs = list(itertools.product([1, -1], repeat=3))
    of_a_cube = np.array([np.array(rows) * sign for rows in orders for sign in signs])
    return of_a_cube[np.linalg.det(of_a_cube) > 0]


def _step(loci: Loci, shifts: np.ndarray, scales: _Scales, damping: np.ndarray) -> np.ndarray:
    """Levenberg's step in (t, turn), for loci that are already turned."""
    gap, error = _errors(loci, shifts, scales)
    identity, size = np.eye(gap.shape[1]), scales.size[loci.owner, None, None]
    radial = _outer(_unit(gap), _unit(gap))
    distance = np.maximum(_length(gap), scales.clearance[loci.owner])[:, None, None]
    slope = np.where(loci.is_sphere[:, None, None], radial, identity)
    slope = np.where(loci.is_ray[:, None, None], size * (identity - radial) / distance, slope)
    swing = size * turning_velocities(loci.direction * loci.turns[:, None])
    # A turn is measured by the arc that it sweeps, so that one damping suits both parts.
    jacobian = np.concatenate(
        [slope, (slope @ turning_velocities(loci.inner) - swing) / size], axis=2
    )
    normal = loci.total(jacobian.mT @ jacobian)
    weight = damping * (1.0 + np.trace(normal, axis1=1, axis2=2))
    normal += weight[:, None, None] * np.eye(normal.shape[1])
    step = -np.linalg.solve(normal, loci.total(jacobian.mT @ error[..., None]))[..., 0]
    step[:, len(identity) :] /= scales.size[:, None]
    return step


def _fit_some(loci: Loci, hints: np.ndarray, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of a starting turn and a body is an owner of its own, until the best is chosen."""
    (count, d), turns = hints.shape, _initial_turns(hints.shape[1])
    owner = (np.arange(len(turns))[:, None] * count + loci.owner).ravel()
    loci = Loci(owner, *(np.concatenate([column] * len(turns)) for column in loci[1:]))
    rotations, scales = np.repeat(turns, count, axis=0), _Scales.of(loci, dtype)
    shifts = locate(loci.turned(rotations), np.tile(hints, (len(turns), 1)), dtype)
    misfit = _misfit(loci.turned(rotations), shifts, scales)
    damping = np.full(len(shifts), _FIRST_DAMPING)
    for _ in range(_POLISH_STEPS):
        if misfit.max() <= _EQUAL_MISFIT:
            break
        step = _step(loci.turned(rotations), shifts, scales, damping)
        turned, shifted = rotations_of(step[:, d:]) @ rotations, shifts + step[:, :d]
        tried = _misfit(loci.turned(turned), shifted, scales)
        better = tried < misfit
        rotations[better], shifts[better] = turned[better], shifted[better]
        misfit[better] = tried[better]
        damping *= np.where(better, 1 / _DAMPING_FACTOR, _DAMPING_FACTOR)
        damping = np.maximum(damping, _EQUAL_MISFIT)
    best = _first_of_the_best(misfit.reshape(len(turns), count)) * count + np.arange(count)
    return rotations[best], shifts[best]


def fit_bodies(loci: Loci, hints: np.ndarray, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """The R (owners, d, d) and t (owners, d) that fit best. If no turn is needed, there is none."""
    middle = loci.mean(loci.inner, np.ones(len(loci.owner), bool))
    loci = loci._replace(inner=loci.inner - middle[loci.owner])  # turn each about its middle
    bounds = [*loci.first[::_BODIES_AT_ONCE], len(loci.owner)]
    batches = (loci.select(np.arange(*span)) for span in itertools.pairwise(bounds))
    found = [_fit_some(some, hints[owners], dtype) for some, owners in batches]
    rotations, shifts = map(np.concatenate, zip(*found, strict=True))
    return rotations, shifts - _times(rotations, middle)
