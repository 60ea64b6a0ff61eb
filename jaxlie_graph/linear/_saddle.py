"""Saddle-point systems, through the positive definite H + ρAᵀA, which has the plan's pattern."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ..batching import vary_like
from ..rows import Jacobian, entry_sums, scaled_entries, times, transposed_times
from ._choice import on_platform
from ._executor import Executor
from ._matrix import BlockMatrix
from ._semidefinite import least_damped, symmetric_solve

_MOST_PASSES = 100
_SETTLED = {np.dtype(np.float32): 2e-6, np.dtype(np.float64): 1e-11}  # relative change in a pass
_ACCEPTED = {
    np.dtype(np.float32): 1e-4,
    np.dtype(np.float64): 1e-7,
}  # the same, if it goes no lower


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Saddle:
    """[H Aᵀ; A 0], with A's rows in the last terms of the layout. Rows of A may be redundant."""

    hessian: BlockMatrix  # those last terms have S only
    constraints: tuple[Jacobian, ...]  # A (rows, m, columns), zero where a row is not in force

    def rows(self, x: Array) -> list[Array]:
        """A x."""
        gathered = self.hessian.layout.gather(x)[len(self.hessian.terms) - len(self.constraints) :]
        return list(map(times, self.constraints, gathered))

    def columns(self, multipliers: Sequence[Array]) -> Array:
        """Aᵀ y."""
        layout, factors = self.hessian.layout, len(self.hessian.terms) - len(self.constraints)
        idle = layout.gather(jnp.zeros(layout.size, self.hessian.dtype))[:factors]
        pulls = list(map(transposed_times, self.constraints, multipliers))
        return self.hessian.layout.scatter(idle + pulls, self.hessian.dtype)

    def __matmul__(self, pair: tuple[Array, Sequence[Array]]) -> tuple[Array, list[Array]]:
        return self.hessian @ pair[0] + self.columns(pair[1]), self.rows(pair[0])

    def penalized(self, penalties: Sequence[Array]) -> BlockMatrix:
        """H + Aᵀ diag(penalties) A."""
        scaled = map(scaled_entries, self.constraints, map(jnp.sqrt, penalties))
        kept = self.hessian.terms[: len(self.hessian.terms) - len(self.constraints)]
        return dataclasses.replace(self.hessian, terms=(*kept, *scaled))


class _Refinement(NamedTuple):
    guess: Array  # x and y, flat
    correction: Array  # that the last pass found
    move: Array  # that it made
    change: Array  # its length, relative to `size`
    before: Array  # the change of the pass before
    size: Array  # of the longest move
    passes: Array


def solve_saddle(
    executors: tuple[Executor, ...],
    saddle: Saddle,
    weights: Sequence[Array],
    rhs: tuple[Array, list[Array]],
    least_penalty: Any = 0.0,
    usable: Any = True,
) -> tuple[Array, list[Array]]:
    """The differentiable solution (x, y); NaN if it does not settle, and zeros for zeros.

    `weights` make each row of A about as stiff as H. The penalty only preconditions: refinement
    on the system itself takes its effect out again.
    """
    frozen, weights, least_penalty = lax.stop_gradient((saddle, weights, least_penalty))
    dtype = saddle.hessian.dtype

    def run(b: tuple[Array, list[Array]], executor: Executor) -> tuple[Array, list[Array]]:
        # A larger one settles sooner, until the factor's rounding hides H.
        stiffness = jnp.maximum(
            least_penalty, max(executor.epsilon(dtype), 1e-3 * float(jnp.finfo(dtype).eps)) ** -0.4
        )
        penalties = [
            jnp.where(entry_sums(jax.tree.map(jnp.abs, a)) != 0, stiffness * w, 0.0)
            for a, w in zip(frozen.constraints, weights, strict=True)
        ]
        matrix = frozen.penalized(penalties)
        finite = (
            usable & jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(matrix.pairs)]).all()
        )
        factor = least_damped(executor, matrix, finite)
        scale, touched = jnp.sqrt(jnp.abs(factor.diagonal)), factor.diagonal != 0

        zeros, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, (b[0], list(b[1]))))
        softness = [jnp.where(p > 0, lax.rsqrt(jnp.where(p > 0, p, 1.0)), 0.0) for p in penalties]
        units = ravel_pytree((scale, softness))[0]

        def correction(guess: Array) -> Array:
            top, bottom = jax.tree.map(jnp.subtract, (b[0], list(b[1])), frozen @ unravel(guess))
            pull = top + frozen.columns(list(map(jnp.multiply, penalties, bottom)))
            step = factor.solve(jnp.where(touched, pull, 0.0))
            moved = zip(penalties, frozen.rows(step), bottom, strict=True)
            return ravel_pytree((step, [p * (a - r) for p, a, r in moved]))[0]

        def refine(old: _Refinement) -> _Refinement:
            # Nearly dependent rows leave a slow mode, which Anderson's secant step takes out.
            step = correction(old.guess)
            turn = units * (step - old.correction)
            squared = jnp.sum(turn * turn)
            is_known = (old.passes > 1) & (squared > 0)
            mix = jnp.sum(units * step * turn) / jnp.where(is_known, squared, 1.0)
            move = step - jnp.where(is_known, mix, 0.0) * (old.move + step - old.correction)
            length = jnp.maximum(jnp.linalg.norm(units * step), jnp.linalg.norm(units * move))
            size = jnp.maximum(old.size, length)
            change = length / jnp.where(size > 0, size, 1.0)
            return _Refinement(
                old.guess + move, step, move, change, old.change, size, old.passes + 1
            )

        def going(state: _Refinement) -> Array:
            stuck = (state.change >= state.before) & (state.change <= _ACCEPTED[dtype])
            unsettled = (state.change > _SETTLED[dtype]) & ~stuck
            return finite & factor.ok & unsettled & (state.passes < _MOST_PASSES)

        one = jnp.ones((), dtype)
        start = _Refinement(zeros, zeros, zeros, one, 2 * one, 0 * one, jnp.int32(0))
        end = lax.while_loop(going, refine, vary_like(start, (b, factor.ok)))
        found, change = unravel(end.guess), end.change
        is_zero = jnp.stack([jnp.all(x == 0) for x in jax.tree.leaves(b)]).all()
        return jax.tree.map(
            lambda x: jnp.where(is_zero, 0.0, jnp.where(change <= _ACCEPTED[dtype], x, jnp.nan)),
            found,
        )

    def solve(b: Any) -> Any:
        return on_platform(executors, functools.partial(run, b))

    return symmetric_solve(saddle.__matmul__, rhs, solve)
