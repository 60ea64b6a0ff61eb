"""A differentiable solve that tolerates free directions."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._matrix import BlockMatrix, Executor
from ._solvers import on_platform

_MOST_DAMPING = 1e6


def solve_semidefinite(
    executors: tuple[Executor, ...], matrix: BlockMatrix, rhs: Array, refine: bool = True
) -> Array:
    """A⁻¹ rhs, also where A is singular along directions that the right-hand side avoids.

    A is factored with the least damping that keeps its pivots positive, and refinement takes the
    damping's bias out again. The result is NaN if no damping helps.
    """
    eps = np.finfo(rhs.dtype).eps
    passes = 1 if not refine else 2 if rhs.dtype == np.float64 else 4
    frozen = lax.stop_gradient(matrix)

    def run(b: Array, executor: Executor) -> Array:
        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            factor = executor.factor(frozen, carry[0])

            def improve(k: Array, x: Array) -> Array:
                return x + factor.solve(lax.cond(k == 0, lambda: b, lambda: b - frozen @ x))

            return 16 * carry[0], factor.ok, lax.fori_loop(0, passes, improve, jnp.zeros_like(b))

        first = (
            4 * eps + jnp.zeros_like(b, shape=()),
            jnp.zeros_like(b, bool, ()),
            jnp.zeros_like(b),
        )
        _, ok, x = lax.while_loop(lambda c: ~c[1] & (c[0] < _MOST_DAMPING), attempt, first)
        return jnp.where(ok, x, jnp.nan)

    def solve(_: Any, b: Array) -> Array:
        return on_platform(executors, functools.partial(run, b))

    return lax.custom_linear_solve(lambda x: matrix @ x, rhs, solve, symmetric=True)
