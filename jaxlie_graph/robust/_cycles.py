"""How well the closures between chains agree, around the cycles that they form with odometry.

Each chain lies in a frame of its own, and a closure says that one place, as two chains see it, is
the same. Uncertainty is carried as draws of simulated noise, so that the drift which two closures
share cancels without any book-keeping. Draws are left steps: x stands for exp(draw) x.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..factors import G2O_BETWEEN
from ..graph import Factor, Role, kind_of, parts_of, role_of, whitener_of
from ..groups import SE3
from ..host import Algebra, along_paths, take_rows
from ..initialization import shortest_paths
from ._trial import Trial

# Enough to know a variance to an eighth; made a few at a time, since every pose gets each.
_DRAWS, _DRAWS_AT_ONCE = 128, 16
# A direction with no information gets this fraction of the row's best, to keep its draws finite.
_LEAST_INFORMATION = 1e-8


class Place(NamedTuple):
    """States with their uncertainty."""

    state: np.ndarray
    draws: np.ndarray  # (rows, tangent size, draws)


class Closures(NamedTuple):
    """Closures between chains, each with the lower chain first."""

    row: np.ndarray
    chains: np.ndarray  # (rows, 2)
    first: Place  # in the first chain's frame
    second: Place  # the same place, in the second's
    spread: np.ndarray  # the log determinant of the closure's own covariance


class Agreement(NamedTuple):
    chi_squared: np.ndarray
    log_innovation_variance: np.ndarray  # the log variance around the cycle, over the closure's own


def compose(algebra: Algebra, a: Place, b: Place) -> Place:
    return Place(algebra.compose(a.state, b.state), a.draws + algebra.adjoint(a.state) @ b.draws)


def inverse(algebra: Algebra, a: Place) -> Place:
    state = algebra.inverse(a.state)
    return Place(state, -algebra.adjoint(state) @ a.draws)


def end_to_end(a: Place, b: Place) -> Place:
    return Place(np.concatenate([a.state, b.state]), np.concatenate([a.draws, b.draws]))


def frames(algebra: Algebra, closures: Closures) -> Place:
    """The frame of each closure's second chain in that of its first, if the closure is true."""
    return compose(algebra, closures.first, inverse(algebra, closures.second))


def agreement(algebra: Algebra, closures: Closures, frame: Place) -> Agreement:
    """Of each closure with a `frame` of its second chain in its first."""
    back, there = algebra.inverse(closures.first.state), compose(algebra, frame, closures.second)
    error = algebra.log(algebra.compose(back, there.state))
    draws = algebra.adjoint(back) @ (there.draws - closures.first.draws)
    variances, axes = np.linalg.eigh(draws @ draws.mT / _DRAWS)
    # A closure held against its own frame has neither error nor variance, but for rounding.
    size = error.shape[1]
    floor = np.exp(closures.spread / size)[:, None] * _LEAST_INFORMATION
    variances = np.maximum(variances, floor)
    # The inverse of a sample covariance is too large by a known factor.
    unbiased = max(_DRAWS - size - 1, 1) / _DRAWS
    chi_squared = unbiased * np.sum((error[:, None] @ axes)[:, 0] ** 2 / variances, axis=1)
    return Agreement(chi_squared, (np.log(variances).sum(axis=1) - closures.spread) / size)


def _betweens(trial: Trial, rows: np.ndarray) -> Iterator[Factor]:
    """These rows of each `between` factor."""
    for factor, chosen in zip(trial.graph.factors, trial.split(rows), strict=True):
        if chosen.any() and role_of(factor) is Role.BETWEEN:
            yield factor.select(chosen)


def _noise_roots(factor: Factor, size: int) -> np.ndarray:
    """L (rows, size, size), with LLᵀ the covariance of a right step of the measurement."""
    noise = factor.noise
    information: Any = np.eye(size) if noise is None else whitener_of(noise).information(size)
    strengths, axes = np.linalg.eigh(np.asarray(information, np.float64))
    best = strengths[..., -1:]
    strengths = np.maximum(strengths, _LEAST_INFORMATION * np.where(best > 0, best, 1.0))
    roots = axes / np.sqrt(strengths)[..., None, :]
    if kind_of(factor) is G2O_BETWEEN and isinstance(parts_of(factor).measured, SE3):
        roots = roots * np.repeat([1.0, 2.0], 3)[:, None]  # a quaternion holds half the angle
    return np.broadcast_to(roots, (len(factor), size, size))


def _measurements(trial: Trial, algebra: Algebra, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """The states that these rows measure, and the roots of their covariances."""
    factors = list(_betweens(trial, rows))
    states = np.concatenate([algebra.encode(parts_of(factor).measured) for factor in factors])
    size = algebra.adjoint(states[:1]).shape[-1]
    return states, np.concatenate([_noise_roots(factor, size) for factor in factors])


def _along_odometry(
    trial: Trial, algebra: Algebra, odometry: np.ndarray, nodes: np.ndarray, identity: Place
) -> Place:
    """These nodes, each in the frame of its chain's first."""
    if not odometry.any():
        return take_rows(identity, np.zeros(len(nodes), int))
    measured, roots = _measurements(trial, algebra, odometry)
    pairs, is_first = trial.ends[odometry], trial.chain == np.arange(len(trial.chain))
    parent, row, upwards = shortest_paths(pairs, is_first, np.zeros(len(pairs), bool))
    is_root, steps = parent == np.arange(len(parent)), measured[row]
    steps[upwards] = algebra.inverse(steps[upwards])
    steps[is_root] = identity.state
    states = along_paths(parent, steps, algebra.compose)

    # A row's noise acts at its second node, and moves all that lies beyond the row.
    effect = algebra.adjoint(states[pairs[row, 1]]) @ roots[row] * ~is_root[:, None, None]
    rng, shape = np.random.default_rng(0), (*effect.shape[:2], _DRAWS_AT_ONCE)
    draws = [
        along_paths(parent, effect @ rng.standard_normal(shape), np.add)[nodes]
        for _ in range(_DRAWS // _DRAWS_AT_ONCE)
    ]
    return Place(states[nodes], np.concatenate(draws, axis=2))


def closures_of(
    trial: Trial, algebra: Algebra, odometry: np.ndarray, crossing: np.ndarray
) -> Closures:
    """The `crossing` rows. Both sets of rows are on variables of this algebra."""
    measured, roots = _measurements(trial, algebra, crossing)
    rows, (count, size, _) = np.flatnonzero(crossing), roots.shape
    identity = Place(algebra.identity()[None], np.zeros((1, size, _DRAWS)))
    ends = _along_odometry(trial, algebra, odometry, trial.ends[rows].T.ravel(), identity)
    tails, heads = take_rows(ends, slice(count)), take_rows(ends, slice(count, None))
    noise = roots @ np.random.default_rng(1).standard_normal((count, size, _DRAWS))
    claimed = compose(algebra, tails, Place(measured, algebra.adjoint(measured) @ noise))

    chains = trial.chain[trial.ends[rows]]
    both = end_to_end(claimed, heads)
    first = np.arange(count) + count * (chains[:, 0] > chains[:, 1])
    places = take_rows(both, first), take_rows(both, (first + count) % (2 * count))
    return Closures(rows, np.sort(chains, axis=1), *places, 2 * np.linalg.slogdet(roots)[1])
