"""What the loop carries from one pass to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..arrays import namespace
from ..graph import Values
from ..system import System, dtype_of
from ._options import Solver, Unrolled, step_limit
from ._point import Model, Point
from ._region import Region, first_region
from ._solution import Status

# The status of a solve that is still running is the one that it will keep if its steps run out.
RUNNING = int(Status.MAX_ITERATIONS)


class WarmStart(NamedTuple):
    """What an earlier solve left. Each may be None."""

    multipliers: Any = None  # over the entries of the equalities and inequalities
    damping: Any = None
    outcome: Any = None  # of this very problem, where a multistart has found it already


class Outcome(NamedTuple):
    """The solve so far, as its caller sees it."""

    values: Values  # the best that were seen
    multipliers: Any
    cost: Any
    gradient_norm: Any
    damping: Any  # after the last step that was kept
    iteration: Any
    accepted: Any
    status: Any
    is_rounded: Any  # whether the precision ended the solve, before the tolerances did
    history: Any  # zero after the last step


class Origin(NamedTuple):
    """What the initial guess was like: the only scale that a problem comes with."""

    level: Any
    diagonal: Any
    sizes: Any


class Watchdog(NamedTuple):
    """Steps that went uphill from the best point, in the hope of coming down lower."""

    length: Any
    region: Region  # to go on with if they fail
    pause: Any  # rejections to sit out before going uphill again
    failures: Any


class Chord(NamedTuple):
    """A step from the previous factor, which promises to be the last."""

    step: Any
    decrease: Any
    exists: Any


class Duals(NamedTuple):
    """What a problem adds that is not plain least squares."""

    multipliers: Any
    are_known: Any  # or else they are estimated before the first step
    active: Any  # the active set: of lower bounds, upper bounds, and the constraints' entries
    compliances: Any  # of those entries, or more where they lately were more
    penalty: Any  # in the merit function
    is_restoring: Any  # whether the steps ignore the cost, and only lower the violation
    with_curvature: Any  # as in `Model`
    to_beat: Any  # the least violation at which restoration has begun

    @property
    def model(self) -> Model:
        return Model(self.multipliers, self.is_restoring, self.with_curvature)


class State(NamedTuple):
    outcome: Outcome
    values: Values  # where the next step starts
    origin: Origin
    region: Region
    scale: Any  # the diagonal, or more where it lately was more
    watchdog: Watchdog
    chord: Chord
    duals: Any  # `Duals`, or None for plain least squares
    predicted: Any  # the decrease that the model promised for the last step
    after_rejection: Any
    release: Any  # whether the next step is undamped, to see what damping may be hiding
    was_released: Any  # since the cost last fell by more than the tolerance
    started: Any  # whether the origin is known
    polishes: Any  # whether to go on, though it has converged

    def scale_at(self, point: Point) -> Any:
        return jnp.maximum(self.scale, point.diagonal)

    @property
    def goes_on(self) -> Any:
        return (self.outcome.status == RUNNING) | self.polishes


def first_state(solver: Solver, system: System, values: Values, warm: WarmStart) -> State:
    """The first pass fills in the cost and the origin."""
    dtype, size = dtype_of(values), system.layout.size
    count, no, zero, vector = (
        np.int32(0),
        np.bool_(False),
        np.zeros((), dtype),
        np.zeros(size, dtype),
    )
    largest, region = np.asarray(np.finfo(dtype).max), first_region(solver, dtype, system.anchored)
    if warm.damping is not None:
        is_sound = (warm.damping >= 0) & (warm.damping <= largest)
        region = region._replace(damping=jnp.where(is_sound, warm.damping, region.damping))
    entries = np.zeros(len(system.is_equality), dtype)
    multipliers = entries if warm.multipliers is None else _usable(system, warm.multipliers)
    # An estimate would use up one of the unrolled steps.
    are_known = (multipliers != 0).any() | isinstance(solver.derivative, Unrolled)
    active = namespace(multipliers).concatenate([np.zeros(2 * size, bool), multipliers != 0])
    duals = Duals(
        multipliers, are_known, active, entries, zero, no, np.bool_(system.has_energy), largest
    )
    history, status = np.zeros(step_limit(solver) + 1, dtype), np.int32(RUNNING)
    return State(
        Outcome(values, multipliers, zero, zero, region.damping, count, count, status, no, history),
        values,
        Origin(zero, vector, vector),
        region,
        vector,
        Watchdog(count, region, count, count),
        Chord(vector, zero, no),
        None if system.is_least_squares else duals,
        predicted=largest,
        after_rejection=no,
        release=no,
        was_released=no,
        started=no,
        polishes=no,
    )


def _usable(system: System, multipliers: Any) -> Any:
    """Those of a solve that failed must not spoil the next."""
    is_sound = jnp.isfinite(multipliers) & (system.is_equality | (multipliers > 0))
    return jnp.where(is_sound, multipliers, 0.0)
