"""Estimating a `Store`'s states: all at once, or by following what changed."""

import time
from typing import Any

import numpy as np

from .. import posterior
from ..io import as_ids
from ..messages import warn
from ..online import Engine, FreeNodeError, Minimized, NotFiniteError, UnsettledError, Work
from ..solver import Solver, Status, solve
from ..system import FLOAT32_REACH, too_coarse
from ._initial import Waiting
from ._problems import Part
from ._result import OptimizationResult, UpdateResult
from ._store import Store

_UNUSABLE = Status.NON_FINITE, Status.SINGULAR, Status.INFEASIBLE


def optimize(store: Store, solver: Solver | None) -> OptimizationResult:
    began, waiting, part = time.perf_counter(), Waiting.of(store), Part.of(store)
    try:
        waiting.initialize(store, jointly=True)
        values = part.values()
    finally:
        waiting.restore(store)
    solution = solve(part.graph(store.nodes.fixed, padded=True), values, solver)
    if solution.status not in _UNUSABLE:
        keep_all(part, solution.values)
    costs, accepted = (
        map(float, (solution.initial_cost, solution.cost)),
        int(solution.accepted_steps),
    )
    outcome: Any = *costs, accepted, int(solution.iterations) - accepted, solution.status
    return _summary(store, Minimized(*outcome), began)


def _summary(store: Store, outcome: Minimized, began: float) -> OptimizationResult:
    return OptimizationResult(
        initial_cost=outcome.initial_cost,
        final_cost=outcome.cost,
        successful_steps=outcome.accepted,
        unsuccessful_steps=outcome.rejected,
        total_time=time.perf_counter() - began,
        termination=outcome.status,
        is_usable=outcome.status not in _UNUSABLE,
        optimized_ids=as_ids(sorted(store.touched() - store.nodes.fixed)),
        fixed_ids=as_ids(sorted(store.nodes.fixed)),
    )


def keep_all(part: Part, values: dict[str, object]) -> None:
    """New states for every node. One with no factor yet still waits to be initialised."""
    store = part.store
    waiting = store.nodes.unplaced - store.touched()
    store.engine = None
    part.keep(values)
    store.nodes.unplaced = waiting


def update(store: Store, threshold: float) -> UpdateResult:
    if not 0 < threshold < np.inf:
        raise ValueError(f"threshold must be positive and finite, got {threshold}")
    if store.constraints:
        return UpdateResult(0, 0, 0, _usable(optimize(store, None)))
    engine, waiting, batch = store.started_engine(), Waiting.of(store), None
    try:
        try:
            work = _follow(store, engine, waiting, threshold)
        except UnsettledError:
            work, began = Work(), time.perf_counter()
            batch = _usable(_summary(store, engine.minimize(), began))
    except BaseException as error:
        waiting.restore(store)
        if isinstance(error, FreeNodeError):
            raise posterior.UnderconstrainedError({"ids": as_ids(error.args)}) from None
        if isinstance(error, NotFiniteError):
            raise ValueError(
                f"{error}; remove it with remove_factors, or set its nodes' states, and update "
                "again"
            ) from None
        if isinstance(error, MemoryError):
            store.stop_engine()  # its factor may be half built
        raise
    store.nodes.unplaced.difference_update(waiting.ids)
    if engine.dtype == np.float32:
        _warn_if_too_far(store)
    counts = work.rounds, work.linearized, work.eliminated
    return UpdateResult(*counts, batch, engine.points_without_depth())


def _warn_if_too_far(store: Store) -> None:
    """By the newest node alone, so that it costs a live run next to nothing."""
    nodes = store.nodes
    if (newest := next(reversed(nodes.slots), None)) is None:
        return
    kind = nodes.types[newest]
    if np.abs(nodes.numbers[nodes.slots[newest], : kind.width]).max(initial=0) >= FLOAT32_REACH:
        state = store.states(kind, as_ids([newest]))
        if message := too_coarse({"the newest node": state}, {}):
            warn(message)


def _follow(store: Store, engine: Engine, waiting: Waiting, threshold: float) -> Work:
    waiting.initialize(store)
    try:
        return engine.update(threshold)
    except NotFiniteError:
        if not waiting.slots:
            raise
    # Odometry may have put a sensor on what it sees, and a joint fit parts them.
    waiting.initialize(store, jointly=True)
    return engine.update(threshold)


def _usable(batch: OptimizationResult) -> OptimizationResult:
    if not batch.is_usable:
        raise ValueError(
            f"the update found no minimum, and a batch solve ended {batch.termination}"
        )
    return batch
