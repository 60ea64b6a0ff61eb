"""The loop that all solvers share.

Each pass factors, steps, and linearises where the step led. That one linearisation gives the cost
that judges the step, and the model for the next. A pass with nothing to start from takes no step,
so that the linearisation is compiled only once.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..arrays import PyTree
from ..batching import any_member, choose, if_any, vary_like
from ..graph import Values, one_row
from ..groups import is_manifold, parts
from ..linear import BlockMatrix, Executor, damping_shift, on_platform, on_platform_lazily, refined
from ..rows import SparseJacobian
from ..system import System
from ._advance import Decision, begun, decide, next_state, wants_every_digit
from ._judge import Point, Trial
from ._options import Solver, step_limit
from ._rules import NEGLIGIBLE_DAMPING, Model, Proposal, rule_of
from ._solution import Status
from ._state import RUNNING, State

_MOST_STRETCH = 1e30  # which keeps the damping finite in float32


@jax.jit
def _point_after(system: System, values: Values, step: Array) -> Point:
    """Under `jit`, so that each executor's loop shares one trace."""
    moved = system.retract(values, step)
    cost, gradient, diagonal, jacobians, errors, steepness = system.expand(moved)
    weights = system.weights(lax.stop_gradient(diagonal))
    stretch = jnp.where(
        weights > diagonal, jnp.minimum(weights / lax.stop_gradient(diagonal), _MOST_STRETCH), 1.0
    )
    return Point(
        moved,
        cost,
        gradient,
        weights,
        stretch,
        jacobians,
        errors,
        steepness,
        system.magnitudes(moved),
    )


def _is_mostly_sparse(point: Point) -> bool:
    sizes = [math.prod(j.shape) for j in point.jacobians]
    sparse = [math.prod(j.shape) for j in point.jacobians if isinstance(j, SparseJacobian)]
    return 2 * sum(sparse) > sum(sizes)


@dataclasses.dataclass(frozen=True)
class _Loop:
    solver: Solver
    system: System
    executor: Executor

    def _model(
        self, state: State, here: Point, newton: Callable[[Array], tuple[Array, Array]]
    ) -> Model:
        diagonal = here.diagonal
        hessian = BlockMatrix(self.system.layout, here.jacobians)
        return Model(hessian, here.gradient, diagonal, jnp.maximum(state.scale, diagonal), newton)

    def _propose(self, state: State, here: Point, wanted: Array) -> tuple[Proposal, PyTree]:
        """A step, and the factor that it came from."""
        made: list[Any] = []
        # A skipped branch fills its results with zeros, so keep the factor out of it if possible.
        by_part = self.executor.skips_unwanted

        def unless_skipped(function: Callable[[], PyTree], may_skip: bool) -> PyTree:
            return if_any(wanted, function, here) if may_skip else function()

        def newton(damping: Array) -> tuple[Array, Array]:
            factor = self.executor.factor(model.hessian, damping * here.stretch, wanted)
            made.append(factor)
            step = unless_skipped(lambda: factor.solve(-here.gradient), by_part)
            return jnp.where(factor.ok & wanted, step, 0.0), factor.ok

        def propose() -> tuple[Proposal, PyTree]:
            return rule_of(self.solver).propose(state.region, model, state.release), made[0].data

        model = self._model(state, here, newton)
        return unless_skipped(propose, not by_part)

    def _judged(
        self, state: State, here: Point, proposal: Proposal, there: Point
    ) -> tuple[Trial, Decision, State]:
        epsilon = self.executor.epsilon(here.cost.dtype)
        # The verdict only decides, so no derivative passes through it.
        trial = Trial(
            self.solver.tolerance,
            state.origin,
            *lax.stop_gradient((here, there, proposal)),
            scale=state.scale,
            least_damping=jnp.maximum(state.region.floor, max(NEGLIGIBLE_DAMPING, 4 * epsilon)),
            is_array=self.system.array_unknowns(here.values),
            has_arrays=not all(map(is_manifold, parts(one_row(here.values)))),
            has_points=bool(self.system.points),
            after_rejection=state.after_rejection,
            total=self.system.layout.total,
        )
        decision = decide(self.solver, state, trial)
        return trial, decision, next_state(self.solver, state, trial, decision, there, epsilon)

    def _shortcut(self, trial: Trial, factor: PyTree, wanted: Array) -> Proposal:
        """The old factor's step from the new point, which is `ok` if it promises to be the last."""
        hessian, gradient = (
            BlockMatrix(self.system.layout, trial.here.jacobians),
            trial.there.gradient,
        )
        wanted &= trial.may_be_the_last & jnp.isfinite(trial.proposal.full_decrease)
        step = if_any(
            wanted, lambda: self.executor.substitute(hessian, factor, -gradient), gradient
        )
        decrease = -0.5 * jnp.sum(gradient * step)
        ok = wanted & (decrease <= trial.goal_there)
        return trial.proposal._replace(step=step, decrease=decrease, full_decrease=decrease, ok=ok)

    def one_pass(
        self, state: State, here: Point, known: Array, running: Array
    ) -> tuple[State, Point, Array]:
        """`known` says whether `here` is the linearisation at the state's values."""
        steps, factors = running & known, running & known & ~state.shortcut.ok
        proposal, factor = self._propose(state, here, factors)
        proposal = choose(state.shortcut.ok, state.shortcut, proposal)
        there = _point_after(self.system, state.values, jnp.where(steps, proposal.step, 0.0))

        trial, decision, stepped = self._judged(state, here, proposal, there)
        # Elsewhere than on the kernel, compiling a second substitution through sparse Jacobians
        # takes longer than many of the factorisations that it would save.
        is_sparse, on_kernel = _is_mostly_sparse(here), self.executor.skips_unwanted
        if not wants_every_digit(self.solver) and (on_kernel or not is_sparse):
            goes_on = factors & decision.improved & (stepped.outcome.status == RUNNING)
            stepped = stepped._replace(shortcut=self._shortcut(trial, factor, goes_on))
        waiting = choose(state.started, state, begun(state, there))
        stays = steps & ~decision.improved & ~decision.climbs
        # This only shows XLA that all reads of `here` come first, so that it makes no copy.
        stays &= (stepped.outcome.status == RUNNING) & ~stepped.shortcut.ok
        state, known = choose(steps, stepped, waiting), ~(steps & decision.retreats)
        if on_kernel and is_sparse:
            # Wide rows' Jacobians are most of the memory, and quick to find again. So the new ones
            # overwrite the old, and a rejected step is followed by a pass that takes none.
            return state, there, known & ~stays
        return state, choose(stays, here, there), known

    def unrolled_pass(self, state: State) -> State:
        """It linearises afresh, so that a backward pass keeps only the values of each step."""
        zeros = jnp.zeros(self.system.layout.size, state.outcome.cost.dtype)
        here = _point_after(self.system, state.values, zeros)._replace(values=state.values)
        state = choose(state.started, state, begun(state, here))

        def newton(damping: Array) -> tuple[Array, Array]:
            factor = self.executor.factor(lax.stop_gradient(model.hessian), damping * here.stretch)
            shift = damping_shift(model.diagonal, damping)
            step = lax.custom_linear_solve(
                lambda x: model.hessian @ x + shift * x,
                -here.gradient,
                lambda _, b: jnp.where(factor.ok, factor.solve(b), 0.0),
                symmetric=True,
            )
            return step, factor.ok

        model = self._model(state, here, newton)
        proposal = rule_of(self.solver).propose(state.region, model, state.release)
        there = _point_after(*lax.stop_gradient((self.system, state.values, proposal.step)))
        there = there._replace(values=self.system.retract(state.values, proposal.step))
        going = (state.outcome.status == RUNNING) | (state.outcome.status == int(Status.CONVERGED))
        return choose(going, self._judged(state, here, proposal, there)[2], state)


def _without_executors(system: System) -> System:
    return dataclasses.replace(system, executors=())


def _advance_on(solver: Solver, executor: Executor, operands: tuple[System, State, Any]) -> State:
    system, state, until = operands
    loop = _Loop(solver, system, refined(executor, system.layout, state.scale.dtype))

    def is_running(state: State) -> Array:
        return ~state.started | (
            (state.outcome.status == RUNNING) & (state.outcome.iteration < until)
        )

    shapes = jax.eval_shape(_point_after, system, state.values, state.scale)
    nowhere = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    return lax.while_loop(
        lambda carry: any_member(is_running(carry[0])),
        lambda carry: loop.one_pass(carry[0], carry[1], carry[2], is_running(carry[0])),
        vary_like((state, nowhere, jnp.bool_(False)), state),
    )[0]


def advance(solver: Solver, system: System, state: State, until: Any) -> State:
    """Step until the solve ends, or its iteration count reaches `until`."""
    operands = _without_executors(system), vary_like(state, state.values), until
    return on_platform_lazily(system.executors, functools.partial(_advance_on, solver), operands)


def unroll(solver: Solver, system: System, state: State) -> State:
    """Take every step, in a form that JAX can differentiate."""

    def run(executor: Executor) -> State:
        loop = _Loop(solver, bare, executor)
        body = jax.checkpoint(lambda old, _: (loop.unrolled_pass(old), None))
        return lax.scan(body, vary_like(state, state.values), length=step_limit(solver))[0]

    bare = _without_executors(system)
    return on_platform(system.executors, run)
