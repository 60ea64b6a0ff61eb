"""A solve outside JAX's transforms, which reports its progress and stops for Ctrl-C.

The kernel hears Ctrl-C by itself. XLA's loop cannot, so it pauses about twice a second. A pause
hands on all that the loop carries, and so changes nothing in the answer. It also serves `progress`,
since a callback inside the loop would defeat JAX's disk cache. A solve that is sure to be brief has
no pauses, as handing on the carry would take a fifth of its time.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..arrays import default_float
from ..graph import Values
from ..linear import is_kernel
from ..native import interruptibly
from ..reuse import reusable_jit
from ..system import Lowered, System, where_rows_run
from ._loop import AtHand, nothing_at_hand, resume, search
from ._multipliers import ByTerm, by_term
from ._options import Solver, step_limit
from ._state import RUNNING, Outcome, State, WarmStart, first_state

Progress = Callable[[int, float], None]

_SECONDS_BETWEEN_PAUSES = 0.5
_MOST_BYTES_KEPT = 1 << 20
# In scalar operations: about a second's, and an iteration's fixed cost.
_BRIEF, _AN_ITERATION = 3e9, 1e6
_FLOPS_AN_OPERATION = 16  # in a dense factorisation


def _rows(system: System, outcome: Outcome) -> ByTerm:
    return by_term(system, outcome.values, outcome.multipliers, outcome)


@reusable_jit(static=1)
def _in_one_go(
    solver: Solver, system: System, start: Values, warm: WarmStart, until: Any
) -> tuple[Outcome, Any, ByTerm]:
    outcome = search(solver, system, start, warm, until)
    return outcome, outcome.history[0], _rows(system, outcome)


@reusable_jit(static=1)
def _until_pause(
    solver: Solver, system: System, state: State, at_hand: AtHand, until: Any
) -> tuple[State, AtHand, Any, ByTerm]:
    state, at_hand = resume(solver, system, state, at_hand, until)
    return state, at_hand, state.outcome.history[0], _rows(system, state.outcome)


@reusable_jit()
def _types_at_hand(system: System, state: State) -> AtHand:
    """With an empty axis in front, so that there is nothing to compile."""
    at_hand = nothing_at_hand(system, state)
    return jax.tree.map(lambda x: np.zeros((0, *x.shape), x.dtype), at_hand)


class _PausingLoop:
    """What solves that share a compiled loop hand on to each other."""

    def __init__(self) -> None:
        self.iterations_between_pauses = 1
        self._blank: tuple[State, AtHand] | None = None

    def first_carry(
        self, solver: Solver, system: System, start: Values, warm: WarmStart
    ) -> tuple[State, AtHand]:
        if (blank := self._blank) is None:
            state = first_state(solver, system, start, WarmStart())
            types = _types_at_hand(system, state)
            blank = state, jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), types)
            # Sending these dozens of arrays would take a fifth of a small solve.
            if sum(x.nbytes for x in jax.tree.leaves(blank)) <= _MOST_BYTES_KEPT:
                self._blank = blank = jax.device_put(blank)
        state, at_hand = blank
        if jax.tree.leaves(warm):
            return jax.tree.map(np.asarray, first_state(solver, system, start, warm)), at_hand
        return state._replace(values=start, outcome=state.outcome._replace(values=start)), at_hand


@functools.lru_cache(maxsize=64)
def _pausing_loop(*what_jit_tells_apart: Any) -> _PausingLoop:
    return _PausingLoop()


def _calls_the_kernel(lowered: Lowered) -> bool:
    """On every pass."""
    is_taped = (obstacle is None for _, obstacle in where_rows_run(lowered) or ())
    return is_kernel(lowered.system.executors[0]) or any(is_taped)


def _is_brief(solver: Solver, system: System) -> bool:
    """Even with a dense matrix, and all the iterations that the solver allows."""
    if not system.is_least_squares:
        return False  # the changes of the active set have no useful bound
    operations = _AN_ITERATION + system.layout.size**3 / 3 / _FLOPS_AN_OPERATION
    widths = {name: width for name, (_, width) in zip(system.names, system.shapes, strict=True)}
    for term in system.terms:
        row, passes = term.row, 1 + sum(map(widths.__getitem__, term.variables))
        functions = filter(None, (row.residual, row.jacobian, row.loss))
        one_pass = sum(function.code.operations for function in functions)
        operations += len(term.index) * passes * (one_pass + passes * row.size)
    return operations * step_limit(solver) <= _BRIEF


def solve_eagerly(
    solver: Solver, lowered: Lowered, warm: WarmStart, limit: int, progress: Progress | None
) -> tuple[Outcome, Any, ByTerm]:
    """The outcome of at most `limit` iterations, the initial cost, and the constraints' rows."""
    system, start = lowered.system, lowered.values
    if progress is None and (_calls_the_kernel(lowered) or _is_brief(solver, system)):
        return interruptibly(lambda: _in_one_go(solver, system, start, warm, np.int32(limit)))

    leaves, structure = jax.tree.flatten((system, start))
    types, has_x64 = tuple((x.shape, x.dtype) for x in leaves), default_float() == np.float64
    loop = _pausing_loop(solver, structure, types, lowered.device, has_x64)
    state, at_hand = loop.first_carry(solver, system, jax.tree.map(np.asarray, start), warm)
    done = 0
    while True:
        until = np.int32(min(done + (1 if progress else loop.iterations_between_pauses), limit))
        call = functools.partial(_until_pause, solver, system, state, at_hand, until)
        began = time.perf_counter()
        state, at_hand, initial_cost, rows = interruptibly(call)
        outcome = state.outcome
        iteration, status = np.asarray(outcome.iteration), np.asarray(outcome.status)
        pace, done = (iteration - done) / (time.perf_counter() - began), int(iteration)
        loop.iterations_between_pauses = max(int(pace * _SECONDS_BETWEEN_PAUSES), 1)
        if progress:
            progress(done, float(outcome.cost))
        if until == limit or not (status == RUNNING or np.asarray(state.polishes)):
            return outcome, initial_cost, rows
        # Like the first state, these must be bound to no device, so that
        # nothing is traced or compiled again.
        state, at_hand = jax.tree.map(np.asarray, (state, at_hand))
