"""Where the gate stands. Files often misstate their noise, so it follows the noise that is seen."""

import numpy as np

from ._trial import Evidence, Trial

# A median over fewer loops than this says little about the noise.
_ENOUGH_LOOPS = 10
# In log variance. A row that the map follows this closely, such as the only one between two chains,
# has no error whatever its noise.
_UNTESTED = np.log(1e-3)
# The least fraction of the stated gate. Exact measurements would otherwise close it altogether.
_TIGHTEST = 0.01
# Real errors have long tails, so the gate stays this many times above the tail of what is inside.
_TAIL_CLEARANCE = 4
# The tail starts at the worst row in a hundred, and leaves room for two false rows to be worse.
_TAIL_ONE_IN, _TAIL_ROWS = 100, 3


def gate_scale(trial: Trial, evidence: Evidence, inside: np.ndarray) -> float:
    """The gate, as a multiple of the one that the stated noise gives."""
    change, tested = evidence.change, trial.suspect & (evidence.log_innovation_variance > _UNTESTED)
    admitted = tested & inside
    if trial.count_loops(admitted) >= _ENOUGH_LOOPS:
        # Only the bulk of the rows may widen the gate beyond the stated one; a tail may be false.
        clear_of_tail = min(_TAIL_CLEARANCE * _tail(trial, change, admitted), 1.0)
        return max(_variance(trial, change, admitted), clear_of_tail)
    plausible = tested & (change < trial.change_gate)
    if trial.count_loops(plausible) >= _ENOUGH_LOOPS:
        # No map has tested these rows yet, so they may only narrow it.
        return min(_variance(trial, change, plausible), 1.0)
    return 1.0


def _variance(trial: Trial, change: np.ndarray, sample: np.ndarray) -> float:
    """That of the sample's noise over the stated one, by a median, which false rows barely move."""
    return max(float(np.median(change[sample] / trial.change_median[sample])), _TIGHTEST)


def _tail(trial: Trial, change: np.ndarray, sample: np.ndarray) -> float:
    """Where the sample's worst rows begin, as a fraction of the stated gate."""
    ratios = np.sort(change[sample] / trial.change_gate[sample])
    return float(ratios[-max(_TAIL_ROWS, len(ratios) // _TAIL_ONE_IN)])
