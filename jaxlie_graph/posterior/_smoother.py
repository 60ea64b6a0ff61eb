"""A fixed-lag smoother made of pure functions."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import PyTree, as_tree, cast, to_jax
from ..batching import choose
from ..factors import measurement
from ..graph import (
    Constraint,
    Energy,
    Factor,
    Rows,
    Values,
    Var,
    as_given,
    checked_batch,
    count_rows,
)
from ..groups import as_own, as_type, same_type
from ..linear import SparseCholesky
from ..solver import Solver, checked_solver, solve
from ..system import Graph
from ._covariance import covariance
from ._evidence import log_evidence
from ._gaussian import Gaussian
from ._marginalize import marginalize

State = dict[str, PyTree]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Window:
    """What a `FixedLagSmoother` carries from step to step: a pytree of fixed shape."""

    states: Values
    """For each name, `lag + 1` rows, the oldest first. Those after `newest_row` are unused."""
    constants: Values
    """The estimates of the variables that do not change with time."""
    belief: Gaussian
    """All that is no longer in the window, about its oldest state and the constants."""
    steps: Array
    """How many have been taken."""
    converged: Array
    """Whether the last step's solve did."""
    _inputs: PyTree  # of the `lag` steps between the rows

    @property
    def newest_row(self) -> Array:
        """The row of `states` that the last step added."""
        return jnp.minimum(self.steps, count_rows(self.states) - 1)

    @property
    def newest(self) -> State:
        """The filtered state."""
        return _row(self.states, self.newest_row)

    @property
    def oldest(self) -> State:
        """The state `lag` steps back, smoothed by all that came after it."""
        return _row(self.states, 0)


def _row(tree: PyTree, k: Any) -> PyTree:
    return jax.tree.map(lambda x: jnp.asarray(x)[k], tree)


def _from_row_on(first: Any, row: PyTree, batch: PyTree) -> PyTree:
    """The batch with this row in place of all from `first` on, so that unused rows are finite."""

    def fill(new: Array, old: Array) -> Array:
        later = (jnp.arange(len(old), dtype=np.int32) >= first).reshape(-1, *[1] * (old.ndim - 1))
        return jnp.where(later, jnp.asarray(new, old.dtype)[None], old)

    return jax.tree.map(fill, row, batch)


def _repeated(row: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)).astype(x.dtype), row)


@dataclasses.dataclass(frozen=True, eq=False)
class FixedLagSmoother:
    """Solves for the last `lag + 1` states at each step, and keeps all earlier ones as a belief.

    Its methods are pure, for `lax.scan`, `vmap` and `grad`, and the functions may close over traced
    parameters. With a lag of one it is an iterated Kalman filter.

    Attributes:
        factors: `factors(i, j, inputs)` lists one step's factors, where i and j are the rows of the
            states before and after it, as in `between(pose[i], pose[j], inputs["odometry"])`.
        predict: `predict(state, inputs)` is the start for the next state. A state is a dict with
            one value for each variable that changes with time.
        lag: How many steps stay in the window.
        solver: For each step's solve; by default `LevenbergMarquardt()`.
    """

    factors: Callable[[int, int, PyTree], Sequence[Factor]]
    predict: Callable[[State, PyTree], State]
    lag: int
    _: dataclasses.KW_ONLY
    solver: Solver | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.lag, int | np.integer) or self.lag < 1:
            raise ValueError(f"lag must be an integer of at least 1, got {self.lag!r}")
        checked_solver(self.solver)

    @property
    def _linear_solver(self) -> SparseCholesky | None:
        chosen = checked_solver(self.solver).linear_solver
        return chosen if isinstance(chosen, SparseCholesky) else None

    def init(
        self,
        state: State,
        prior: Sequence[Factor],
        like: PyTree,
        *,
        constants: Values | None = None,
    ) -> Window:
        """The window before any step.

        Args:
            state: The start for the first state.
            prior: Factors on row 0 of the states, and on the constants.
            like: One step's inputs; only their shapes and dtypes count.
            constants: Batches of variables that all steps share, such as a calibration or a few
                landmarks, at their starts. The belief is dense in them.
        """
        given = {name: checked_batch(name, batch) for name, batch in (constants or {}).items()}
        given = as_given(given, constants or {})
        if both := given.keys() & state.keys():
            raise ValueError(f"{min(both)!r} cannot be both a state and a constant")
        states = _repeated({name: measurement(x) for name, x in state.items()}, self.lag + 1)
        states, given = cast((states, given), jnp.result_type(*jax.tree.leaves((states, given))))
        belief = self._belief(Graph(prior), states, given, 0)
        inputs = _repeated(as_tree(like), self.lag)
        return Window(states, to_jax(given), belief, jnp.int32(0), jnp.bool_(True), inputs)

    def step(self, window: Window, inputs: PyTree) -> tuple[Window, State]:
        """Take in one step's inputs. It returns the new window and its newest state, for `scan`."""
        inputs = as_tree(inputs)
        predicted = self.predict(window.newest, inputs)
        if not isinstance(predicted, dict) or predicted.keys() != window.states.keys():
            raise TypeError(f"predict must return a dict with the entries {list(window.states)}")
        for name, batch in window.states.items():
            if same_type(as_own(predicted[name]), as_own(batch)):
                predicted = predicted | {name: as_type(predicted[name], jax.tree.structure(batch))}
        states = _from_row_on(window.steps + 1, predicted, window.states)
        held = _from_row_on(window.steps, inputs, _inputs_of(window))

        oldest = Graph([self._prior(window), *self._factors_of(0, _row(held, 0))])
        forgotten = self._belief(oldest, states, window.constants, 1)
        shifted = jax.tree.map(lambda x: jnp.roll(x, -1, axis=0), (states, held))
        moved_on = (
            _from_row_on(self.lag, predicted, shifted[0]),
            _from_row_on(self.lag - 1, inputs, shifted[1]),
        )
        belief, (states, held) = choose(
            window.steps >= self.lag, (forgotten, moved_on), (window.belief, (states, held))
        )

        window = Window(states, window.constants, belief, window.steps + 1, window.converged, held)
        solution = solve(self.graph(window), states | window.constants, self.solver)
        states, constants = (
            {name: solution.values[name] for name in part} for part in (states, window.constants)
        )
        window = Window(states, constants, belief, window.steps, solution.converged, held)
        return window, window.newest

    def graph(self, window: Window) -> Graph:
        """The problem over `window.states | window.constants`. Its cost is the whole run's."""

        def while_in_use(factor: Factor, k: int) -> Factor:
            in_use = jnp.broadcast_to(k < window.steps, len(factor))
            return factor.replace(mask=in_use if factor.mask is None else in_use & factor.mask)

        steps = ((k, self._factors_of(k, _row(_inputs_of(window), k))) for k in range(self.lag))
        return Graph([self._prior(window), *(while_in_use(f, k) for k, own in steps for f in own)])

    def _factors_of(self, step: int, inputs: PyTree) -> list[Factor]:
        found = list(self.factors(step, step + 1, inputs))
        if any(isinstance(factor, Constraint) for factor in found):
            raise ValueError(
                "a smoother cannot respect constraints, since its belief cannot keep them"
            )
        if any(isinstance(factor, Energy) for factor in found):
            raise ValueError("a smoother's belief is of squared errors, and cannot keep an energy")
        return found

    def covariance(self, window: Window) -> Array:
        """Of the newest state and then the constants, as one matrix, each sorted by name."""
        values = window.states | window.constants
        asked = _kept(window.states, window.constants, window.newest_row)
        return covariance(self.graph(window), values, asked, linear_solver=self._linear_solver)

    def log_evidence(self, window: Window) -> Array:
        """log p(all measurements so far); see `log_evidence`."""
        values = window.states | window.constants
        return log_evidence(self.graph(window), values, linear_solver=self._linear_solver)

    def _belief(self, graph: Graph, states: Values, constants: Values, row: int) -> Gaussian:
        values = jax.tree.map(lambda x: x[:2], states) | constants
        return marginalize(
            graph, values, _kept(states, constants, row), linear_solver=self._linear_solver
        )

    @staticmethod
    def _prior(window: Window) -> Factor:
        return window.belief.factor(_kept(window.states, window.constants, 0))


def _inputs_of(window: Window) -> PyTree:
    return window._inputs  # noqa: SLF001


def _kept(states: Values, constants: Values, row: Any) -> list[Rows]:
    whole = [Var(name)[: count_rows(constants[name])] for name in sorted(constants)]
    return [*(Var(name)[row] for name in sorted(states)), *whole]
