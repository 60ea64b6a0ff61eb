"""Growing the map from the rows that are already believed.

Each round admits the closures that the map predicts best, where it predicts most sharply, and
evicts those that it no longer supports. A false closure can pass only where the map is uncertain,
so by its turn the true ones have mostly ruled it out.
"""

from typing import NamedTuple

import numpy as np

from ..graph import Values
from ._gate import gate_scale
from ._trial import Evidence, Trial

# A bound on the time. The horizon and the strikes end most searches in a third of this.
_MAX_ROUNDS = 60
# In log variance: each admission accepts twice the innovation variance that the last one did.
_HORIZON_STEP = 0.7
# It also takes at least this share of the rows that pass, so that no round is spent on a few.
_LEAST_SHARE = 0.25
# One false row strains its neighbours, but they stay below this fraction of its own strain.
_NEIGHBOURS_STRAIN = 0.1
# Each eviction narrows a row's gate for coming back by this factor, so that the search ends.
_GATE_AFTER_STRIKE = 0.3
# Strikes are cleared once the gate is this many times as wide: the noise had been underrated.
_AMNESTY = 2


class Outcome(NamedTuple):
    values: Values
    inside: np.ndarray
    cost: float  # with each rejected row charged as if it were at the gate


def grow(trial: Trial, inside: np.ndarray, values: Values) -> Outcome:
    """Evict and admit in turn, until the map supports all that is inside and nothing else."""
    strikes, scale_when_struck, horizon = np.zeros(len(inside), int), np.zeros(len(inside)), 0.0
    for _ in range(_MAX_ROUNDS):
        evidence = trial.judge(inside, values)
        values, outcome = evidence.solution.values, _outcome(trial, evidence, inside)
        scale = gate_scale(trial, evidence, inside)
        strain = evidence.change / (trial.change_gate * scale)
        strikes[scale > _AMNESTY * scale_when_struck] = 0

        evicted = _worst_over_the_gate(strain, trial.suspect & inside)
        passing = trial.suspect & ~inside & (strain < _GATE_AFTER_STRIKE**strikes)
        if not evicted.any() and not passing.any():
            return outcome._replace(inside=trial.counted) if _is_clean(trial, evidence) else outcome
        inside, strikes, scale_when_struck[evicted] = inside & ~evicted, strikes + evicted, scale
        if passing.any() and not _distorts_the_map(strain[evicted]):
            horizon = _next_horizon(horizon, evidence.log_innovation_variance[passing])
            inside = inside | (passing & (evidence.log_innovation_variance <= horizon))
    return outcome


def _outcome(trial: Trial, evidence: Evidence, inside: np.ndarray) -> Outcome:
    charge = 0.5 * trial.gate[trial.suspect & ~inside].sum()
    return Outcome(evidence.solution.values, inside, float(evidence.solution.cost) + charge)


def _worst_over_the_gate(strain: np.ndarray, admitted: np.ndarray) -> np.ndarray:
    """The others may be over it only because of these, so they get another look."""
    worst = strain[admitted].max(initial=0)
    return admitted & (strain > max(1, _NEIGHBOURS_STRAIN * worst))


def _distorts_the_map(strain: np.ndarray) -> bool:
    """Whether these rows may push others over the gate. Such a map is not fit to admit any."""
    return bool(_NEIGHBOURS_STRAIN * strain.max(initial=0) > 1)


def _next_horizon(horizon: float, log_innovation_variance: np.ndarray) -> float:
    """The largest log innovation variance at which a row may now be admitted."""
    return max(horizon + _HORIZON_STEP, float(np.quantile(log_innovation_variance, _LEAST_SHARE)))


def _is_clean(trial: Trial, evidence: Evidence) -> bool:
    """With no gross error anywhere, what a narrowed gate left out is the tail of sound noise."""
    return bool(np.all(evidence.change[trial.suspect] < trial.change_gate[trial.suspect]))
