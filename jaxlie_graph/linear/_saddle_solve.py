"""KKT systems, through a Cholesky factor of H + AᵀRA.

The penalties R make that matrix positive definite. They only precondition: iterating on the system
itself takes their effect out again (Golub and Greif, 2003).
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..batching import any_member, choose, vary_like
from ._choice import on_platform_lazily
from ._executor import Executor, Factorization
from ._saddle import Saddle
from ._semidefinite import least_damped, symmetric_solve

Pair = tuple[Array, Array]  # x and y, or the top and the bottom of a right-hand side

_FORCING = 1e-3  # the share of the residual that `Penalized.solve` may leave
_DIRECTIONS = 4  # that it keeps
_MOST_PASSES = 20
_DEPENDENT = 1e-5  # multipliers that change the residual by a smaller share are in Aᵀ's null space
# The relative change of an exact solution in its last round, as aimed for and as accepted.
_SETTLED = {np.dtype(np.float32): (2e-6, 1e-4), np.dtype(np.float64): (1e-11, 1e-7)}


def stiffness(executor: Executor, dtype: Any) -> float:
    """How much stiffer than H to make the penalties: as far as the factor and the vectors allow."""
    import os

    return float(
        min(
            executor.accuracy(dtype) ** -float(os.environ.get("PW", 2 / 3)),
            np.finfo(dtype).eps ** -0.75,
            1e8,
        )
    )


class Solved(NamedTuple):
    x: Array
    y: Array
    top: Array  # the residuals, of held unknowns and of rows with no penalty too
    bottom: Array
    is_consistent: Array  # whether they fell as far as was asked


class _Iterate(NamedTuple):
    solution: Array  # x and y
    residual: Array
    directions: Array  # the last few (directions, x and y)
    images: Array  # of those under the matrix, orthonormal
    passes: Array
    is_consistent: Array
    going: Array


class _Round(NamedTuple):
    x: Array
    y: Array
    size: Array  # of the longest correction
    change: Array  # the last one's share of that
    passes: Array
    going: Array


@dataclasses.dataclass(frozen=True)
class Penalized:
    """[H + shift, Aᵀ; A, −softness], over the `free` unknowns and the rows that have penalties."""

    saddle: Saddle
    penalties: Array
    free: Array
    factor: Factorization
    shift: Any = 0.0
    softness: Any = 0.0

    def __matmul__(self, pair: Pair) -> Pair:
        """Of all unknowns and rows."""
        (x, y), (top, bottom) = pair, self.saddle @ pair
        return top + self.shift * x, bottom - self.softness * y

    @property
    def _units(self) -> Array:
        """What makes the entries of a residual comparable."""
        diagonal = jnp.abs(self.factor.diagonal) + self.shift
        known = self.free & (diagonal > 0)
        top = jnp.where(known, lax.rsqrt(jnp.where(known, diagonal, 1.0)), 0.0)
        return jnp.concatenate([top, jnp.sqrt(self.penalties)])

    def _length(self, x: Array, y: Array) -> Array:
        """Of a solution, in the same units."""
        known = self._units > 0
        scaled = jnp.concatenate([x, y]) / jnp.where(known, self._units, 1.0)
        return jnp.linalg.norm(jnp.where(known, scaled, 0.0))

    def _parts(self, vector: Array) -> Pair:
        return vector[: len(self.free)], vector[len(self.free) :]

    def _preconditioned(self, residual: Array) -> Array:
        """One step of the method of multipliers."""
        top, bottom = self._parts(residual)
        pull = top + self.saddle.columns(self.penalties * bottom)
        x = jnp.where(self.free, self.factor.solve(jnp.where(self.free, pull, 0.0)), 0.0)
        return jnp.concatenate([x, self.penalties * (self.saddle.rows(x) - bottom)])

    def solve(self, top: Array, bottom: Array, rounding: Any, iterates: Any) -> Solved:
        """To a few digits, or to the `rounding` of the bottom rows.

        The first step is the preconditioner's, and if `iterates`, truncated GCR follows (Eisenstat,
        Elman and Schultz, 1983). It tolerates a coarse factor, and rows that cannot be met.
        """
        units, rhs = self._units, jnp.concatenate([top, bottom])
        goal = _FORCING * jnp.linalg.norm(units * rhs)
        noise = jnp.concatenate([jnp.zeros_like(top), rounding])

        def one_pass(old: _Iterate) -> _Iterate:
            direction = self._preconditioned(old.residual)
            image, is_first = jnp.concatenate(self @ self._parts(direction)), old.passes == 0
            overlaps = jnp.sum(old.images * (units * units * image)[None], 1, keepdims=True)
            direction -= jnp.sum(overlaps * old.directions, 0)
            image -= jnp.sum(overlaps * old.images, 0)
            norm = jnp.linalg.norm(units * image)
            is_sound = norm > _DEPENDENT * self._length(
                jnp.zeros_like(top), self._parts(direction)[1]
            )
            unit = jnp.where(is_sound & ~is_first, 1.0 / jnp.where(is_sound, norm, 1.0), 0.0)
            share = jnp.sum((unit * units * image) * (units * old.residual)) * unit
            share = jnp.where(is_first, 1.0, share)
            solution, residual = choose(
                old.going,
                (old.solution + share * direction, old.residual - share * image),
                (old.solution, old.residual),
            )
            left = units * jnp.maximum(jnp.abs(residual) - noise, 0.0)
            is_consistent = jnp.linalg.norm(left) <= goal
            may_go_on = iterates & (is_first | is_sound) & (old.passes + 1 < _MOST_PASSES)
            return _Iterate(
                solution,
                residual,
                jnp.concatenate([(unit * direction)[None], old.directions[:-1]]),
                jnp.concatenate([(unit * image)[None], old.images[:-1]]),
                old.passes + 1,
                is_consistent,
                old.going & may_go_on & ~is_consistent,
            )

        blank, no = jnp.zeros((_DIRECTIONS, len(rhs)), rhs.dtype), jnp.bool_(False)
        start = _Iterate(jnp.zeros_like(rhs), rhs, blank, blank, jnp.int32(0), no, self.factor.ok)
        end = lax.while_loop(lambda s: any_member(s.going), one_pass, vary_like(start, rhs))
        return Solved(*self._parts(end.solution), *self._parts(end.residual), end.is_consistent)

    def solve_exactly(self, rhs: Pair) -> Pair:
        """By iterative refinement; NaN if that does not settle, and zeros for zeros."""
        dtype = rhs[0].dtype
        aim, enough = _SETTLED[dtype]

        def refine(old: _Round) -> _Round:
            top, bottom = map(jnp.subtract, rhs, self @ (old.x, old.y))
            rounding = float(np.finfo(dtype).eps) * self.saddle.reaches(jnp.abs(old.x))
            x, y, *_ = self.solve(top, bottom, rounding, True)
            length = self._length(x, y)
            size = jnp.maximum(old.size, length)
            change = length / jnp.where(size > 0, size, 1.0)
            is_stuck = (change >= old.change) & (change <= enough)
            going = (change > aim) & ~is_stuck & (old.passes + 1 < _MOST_PASSES)
            return _Round(old.x + x, old.y + y, size, change, old.passes + 1, going)

        (x, y), one = map(jnp.zeros_like, rhs), jnp.ones((), dtype)
        start = _Round(x, y, 0 * one, one, jnp.int32(0), self.factor.ok)
        end = lax.while_loop(lambda s: s.going, refine, vary_like(start, (rhs, self.factor.ok)))
        is_zero, has_settled = jnp.all(jnp.concatenate(rhs) == 0), end.change <= enough
        x, y = (jnp.where(is_zero, 0.0, jnp.where(has_settled, v, jnp.nan)) for v in end[:2])
        return x, y


def _solved(executor: Executor, operands: Any) -> Pair:
    saddle, rhs, usable = operands
    penalties = stiffness(executor, saddle.matrix.dtype) * saddle.weights()
    matrix = saddle.penalized(penalties)
    usable &= jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(matrix.pairs)]).all()
    factor = least_damped(executor, matrix, usable)
    factor = factor._replace(ok=factor.ok & usable)
    return Penalized(saddle, penalties, factor.diagonal != 0, factor).solve_exactly(rhs)


def solve_saddle(
    executors: tuple[Executor, ...], saddle: Saddle, rhs: Pair, usable: Any = True
) -> Pair:
    """The differentiable solution (x, y); NaN if it does not settle, and zeros for zeros."""
    frozen = lax.stop_gradient(saddle)

    def solve(b: Any) -> Any:
        return on_platform_lazily(executors, _solved, (frozen, b, usable))

    return symmetric_solve(saddle.__matmul__, rhs, solve)
