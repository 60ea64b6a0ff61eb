"""A solve outside JAX's transforms, which reports its progress and stops for Ctrl-C.

The kernel hears Ctrl-C by itself. XLA's loop cannot, so it pauses about twice a second. A pause
hands on all that the loop carries, and so changes nothing in the answer. It also serves `progress`,
since a callback inside the loop would defeat JAX's disk cache.
"""

import dataclasses
import functools
import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..graph import Values
from ..linear import is_kernel
from ..native import interruptibly
from ..reuse import reusable_jit
from ..system import System
from ._loop import AtHand, nothing_at_hand, resume, search
from ._multipliers import ByTerm, by_term
from ._options import Solver
from ._state import Outcome, State, WarmStart, first_state

Progress = Callable[[int, float], None]

_SECONDS_BETWEEN_PAUSES = 0.5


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


@dataclasses.dataclass
class _Loop:
    """What is known of one compiled loop."""

    at_hand: AtHand  # its shapes
    iterations_between_pauses: int = 1


@functools.lru_cache(maxsize=64)
def _loop_of(structure: Any, types: tuple[Any, ...], _x64: bool) -> _Loop:
    given = structure.unflatten(itertools.starmap(jax.ShapeDtypeStruct, types))
    return _Loop(jax.eval_shape(nothing_at_hand, *given))


def solve_eagerly(
    solver: Solver,
    system: System,
    start: Values,
    warm: WarmStart,
    limit: int,
    progress: Progress | None,
) -> tuple[Outcome, Any, ByTerm]:
    """The outcome of at most `limit` iterations, the initial cost, and the constraints' rows."""
    if progress is None and is_kernel(system.executors[0]):
        return interruptibly(lambda: _in_one_go(solver, system, start, warm, np.int32(limit)))

    state, done = first_state(solver, system, start, warm), 0
    leaves, structure = jax.tree.flatten((system, state))
    types = tuple((x.shape, x.dtype) for x in leaves)
    loop = _loop_of(structure, types, jax.config.jax_enable_x64)  # type: ignore[attr-defined]
    at_hand = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), loop.at_hand)
    while True:
        until = np.int32(min(done + (1 if progress else loop.iterations_between_pauses), limit))
        # Always from the host, so that nothing is traced or compiled again.
        (state, at_hand), began = jax.tree.map(np.asarray, (state, at_hand)), time.perf_counter()
        call = functools.partial(_until_pause, solver, system, state, at_hand, until)
        state, at_hand, initial_cost, rows = interruptibly(call)
        before, done = done, int(state.outcome.iteration)
        pace = (done - before) / (time.perf_counter() - began)
        loop.iterations_between_pauses = max(int(pace * _SECONDS_BETWEEN_PAUSES), 1)
        if progress:
            progress(done, float(state.outcome.cost))
        if until == limit or not jax.tree.map(np.asarray, state).goes_on:
            return state.outcome, initial_cost, rows
