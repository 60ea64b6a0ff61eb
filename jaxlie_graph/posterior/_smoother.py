"""A fixed-lag smoother made of pure functions."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import PyTree, as_tree, cast, is_traced, to_jax
from ..batching import choose
from ..factors import measurement, prior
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
    one_row,
)
from ..groups import as_own, as_type, same_type, tangent_size
from ..linear import SparseCholesky
from ..solver import OPTIMUM, Solver, checked_solver, solve
from ..system import Graph
from ._covariance import covariance
from ._dense import marginalize_densely, tiny_log_evidence
from ._evidence import log_evidence
from ._gaussian import Gaussian, fields_of
from ._slots import LandmarkSlots, followed, no_tracks, where_slot
from ._steps import factors_of_steps
from ._window import State, Window, held_by, row_of


def _appended(batch: PyTree, row: PyTree, count: Any) -> PyTree:
    """After the first `count` rows; or if those are all, in place of the first.

    It also fills the rows that are not in use yet, so that they are finite.
    """

    def append(old: Array, new: Array) -> Array:
        new = jnp.asarray(new, old.dtype)[None]
        if len(old) == 1:
            return jnp.broadcast_to(new, old.shape)
        places = np.arange(len(old), dtype=np.int32).reshape(-1, *[1] * (old.ndim - 1))
        kept = jnp.where(count >= len(old), jnp.roll(old, -1, axis=0), old)
        return jnp.where(places >= jnp.minimum(count, len(old) - 1), new, kept)

    return jax.tree.map(append, batch, row)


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
            With `landmarks`, a fourth argument has the step's `Observations`.
        predict: `predict(state, inputs)` is the initial guess for the next state. A state is a
            dict with one value for each variable that changes with time.
        lag: How many steps stay in the window.
        solver: For each step's solve; by default `LevenbergMarquardt()`.
        landmarks: Slots for landmarks that come and go.
    """

    factors: Callable[..., Sequence[Factor]]
    predict: Callable[[State, PyTree], State]
    lag: int
    solver: Solver | None = None
    _: dataclasses.KW_ONLY
    landmarks: LandmarkSlots | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.lag, int | np.integer) or self.lag < 1:
            raise ValueError(f"lag must be an integer of at least 1, got {self.lag!r}")
        checked_solver(self.solver)
        if not isinstance(self.landmarks, LandmarkSlots | None):
            raise TypeError(f"landmarks must be jg.LandmarkSlots, got {self.landmarks!r}")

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
            state: The initial guess for the first state.
            prior: Factors on row 0 of the states, and on the constants.
            like: One step's inputs; only their shapes and dtypes count.
            constants: Batches of variables that all steps share, such as a calibration or a few
                landmarks, at their initial guesses. The belief is dense in them.
        """
        given = {name: checked_batch(name, batch) for name, batch in (constants or {}).items()}
        given = as_given(given, constants or {})
        if both := given.keys() & state.keys():
            raise ValueError(f"{min(both)!r} cannot be both a state and a constant")
        states = _repeated({name: measurement(x) for name, x in state.items()}, self.lag + 1)
        states, given = cast((states, given), jnp.result_type(*jax.tree.leaves((states, given))))
        held, tracks = as_tree(like), None
        if self.landmarks is not None:
            if self.landmarks.name in states | given:
                raise ValueError(f"{self.landmarks.name!r} names the slots, and something else")
            tracks, nothing = no_tracks(self.landmarks, row_of(states, 0), held)
            held = held, nothing
        shared = given | ({} if tracks is None else tracks.values)
        belief = self._belief(Graph(prior), states, shared, 0)
        start = jnp.int32(0), jnp.bool_(True), _repeated(held, self.lag), tracks
        return Window(states, to_jax(given), belief, *start)

    def step(self, window: Window, inputs: PyTree) -> tuple[Window, State]:
        """Take in one step's inputs. It returns the new window and its newest state, for `scan`."""
        inputs = as_tree(inputs)
        if not is_traced(inputs):
            return self._step(window, inputs)
        # A gradient keeps each step's window and optimum, and linearises again on its way back.
        policy = jax.checkpoint_policies.save_only_these_names(OPTIMUM)
        step = functools.partial(self._step)  # a new function, since JAX would reuse a stale trace
        return jax.checkpoint(step, policy=policy, prevent_cse=False)(window, inputs)

    def _step(self, window: Window, inputs: PyTree) -> tuple[Window, State]:
        (held, tracks), inputs, retired = held_by(window), as_tree(inputs), None
        _require_like(inputs, held if tracks is None else held[0])
        predicted = self._predicted(window, inputs)
        if self.landmarks is not None:
            now = predicted, inputs, window.steps, self.lag
            tracks, seen, retired = followed(self.landmarks, tracks, *now)
            inputs = inputs, seen

        # Once the window is full, its oldest step goes into the belief, and the others move up.
        is_full, first = window.steps >= self.lag, jax.tree.map(lambda x: x[:1], held)
        oldest = factors_of_steps(self._factors_of, first, jnp.reshape(is_full, 1), window.states)
        if retired is not None:
            retired &= self._is_measured(window, oldest)
        graph, shared = Graph([self._prior(window), *oldest]), window.constants | window.landmarks
        later = self._belief(graph, window.states, shared, 1, retired)
        belief = choose(is_full, later, window.belief)
        states = _appended(window.states, predicted, window.steps + 1)
        held = _appended(held, inputs, window.steps)
        if self.landmarks is not None:
            belief = _with_new_origins(belief, seen.is_new, tracks.values[self.landmarks.name])

        steps = window.steps + 1
        window = Window(states, window.constants, belief, steps, window.converged, held, tracks)
        solution = solve(self.graph(window), window.values, self.solver)
        states, constants, landmarks = (
            {name: solution.values[name] for name in part}
            for part in (states, window.constants, window.landmarks)
        )
        tracks = tracks and tracks._replace(values=landmarks)
        window = Window(states, constants, belief, steps, solution.converged, held, tracks)
        return window, window.newest

    def _predicted(self, window: Window, inputs: PyTree) -> State:
        predicted = self.predict(window.newest, inputs)
        if not isinstance(predicted, dict) or predicted.keys() != window.states.keys():
            raise TypeError(f"predict must return a dict with the entries {list(window.states)}")
        for name, batch in window.states.items():
            if same_type(as_own(predicted[name]), as_own(batch)):
                predicted = predicted | {name: as_type(predicted[name], jax.tree.structure(batch))}
        return predicted

    def graph(self, window: Window) -> Graph:
        """The problem over `window.values`. Its cost is the whole run's."""
        is_in_use = np.arange(self.lag, dtype=np.int32) < window.steps
        factors = factors_of_steps(self._factors_of, held_by(window)[0], is_in_use, window.states)
        for name, batch in window.landmarks.items():
            # A density that integrates to one holds each idle slot, and so changes no result.
            slots, is_idle = Var(name)[: count_rows(batch)], ~self._is_measured(window, factors)
            factors.append(prior(slots, lax.stop_gradient(batch), mask=is_idle, name="empty slot"))
        return Graph([self._prior(window), *factors])

    def _factors_of(self, step: int, held: PyTree) -> list[Factor]:
        slots = self.landmarks
        found = list(self.factors(step, step + 1, *([held] if slots is None else held)))
        if any(isinstance(factor, Constraint) for factor in found):
            raise ValueError(
                "a smoother cannot respect constraints, since its belief cannot keep them"
            )
        if any(isinstance(factor, Energy) for factor in found):
            raise ValueError("a smoother's belief is of squared errors, and cannot keep an energy")
        for k, factor in enumerate(found):
            for rows in (v for v in factor.variables if slots and v.name == slots.name):
                is_seen, mask = held[1].is_seen[rows.index], found[k].mask
                found[k] = factor.replace(mask=is_seen if mask is None else is_seen & mask)
        return found

    @staticmethod
    def _is_measured(window: Window, factors: Sequence[Factor]) -> Array:
        """For each slot, whether the belief or one of these factors says anything of it."""
        ((name, batch),) = window.landmarks.items()
        count, root = count_rows(batch), fields_of(window.belief).root
        columns = root[:, -count * tangent_size(one_row(as_own(batch))) :]
        found = jnp.any(columns != 0, axis=0).reshape(count, -1).any(axis=1)
        for factor in factors:
            for rows in (v for v in factor.variables if v.name == name):
                found = found.at[rows.index].max(factor.mask)
        return found

    def covariance(self, window: Window) -> Array:
        """Of the newest state and then the constants, as one matrix, each sorted by name."""
        asked = _kept(window.states, dict(sorted(window.constants.items())), window.newest_row)
        return covariance(
            self.graph(window), window.values, asked, linear_solver=self._linear_solver
        )

    def log_evidence(self, window: Window) -> Array:
        """log p(all measurements so far); see `log_evidence`."""
        graph, solver = self.graph(window), self._linear_solver
        found = tiny_log_evidence(graph, window.values, solver) if is_traced(window) else None
        return log_evidence(graph, window.values, linear_solver=solver) if found is None else found

    def _belief(
        self, graph: Graph, states: Values, shared: Values, row: int, retired: Array | None = None
    ) -> Gaussian:
        """About this row of the states, and the constants and the slots."""
        values = jax.tree.map(lambda x: x[: row + 1], states) | shared
        keep = _kept(states, self._in_order(shared), row)
        if retired is not None:
            sizes = [v.index.size * tangent_size(one_row(as_own(values[v.name]))) for v in keep]
            retired = jnp.pad(jnp.repeat(retired, sizes[-1] // len(retired)), (sum(sizes[:-1]), 0))
        return marginalize_densely(graph, values, keep, self._linear_solver, retired)

    def _in_order(self, shared: Values) -> Values:
        """The constants by name, and then the slots."""
        last = self.landmarks and self.landmarks.name
        return {
            name: shared[name] for name in sorted(shared, key=lambda name: (name == last, name))
        }

    def _prior(self, window: Window) -> Factor:
        shared = self._in_order(window.constants | window.landmarks)
        return window.belief.factor(_kept(window.states, shared, 0))


def _kept(states: Values, shared: Values, row: Any) -> list[Rows]:
    whole = [Var(name)[: count_rows(batch)] for name, batch in shared.items()]
    return [*(Var(name)[row] for name in sorted(states)), *whole]


def _with_new_origins(belief: Gaussian, is_new: Array, landmarks: PyTree) -> Gaussian:
    """The belief knows nothing of a new landmark, but its coordinates must stay finite."""
    fields, count = fields_of(belief), len(is_new)
    last = fields.origin[-1]
    slots = where_slot(is_new, landmarks, jax.tree.map(lambda x: x[-count:], last))
    last = jax.tree.map(lambda x, new: jnp.concatenate([x[:-count], new]), last, slots)
    return Gaussian(*fields._replace(origin=(*fields.origin[:-1], last)))


def _require_like(inputs: PyTree, held: PyTree) -> None:
    """The window keeps inputs in the dtypes of `like`, which must not round them."""
    for (path, given), kept in zip(
        jax.tree.leaves_with_path(inputs), jax.tree.leaves(held), strict=False
    ):
        ranks = ["biuf".find(getattr(jnp.result_type(x), "kind", "V")) for x in (given, kept)]
        if 0 <= ranks[1] < ranks[0] and not {*ranks} == {1, 2}:
            raise TypeError(
                f"inputs{jax.tree_util.keystr(path)} is {jnp.result_type(given)}, but `like` had "
                f"{kept.dtype} there, which would round it; give `init` a `like` of the same dtype"
            )
