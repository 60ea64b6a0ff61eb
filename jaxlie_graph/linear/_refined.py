"""Steps that are better than a float32 factor: it only preconditions conjugate gradients on J."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import PyTree
from ..batching import any_member, vary_like
from ._executor import Damping, Decomposition, Executor, Shift, damping_shift
from ._matrix import BlockMatrix, Layout
from ._schur import SchurExecutor
from ._xla import XlaExecutor

_FEWEST_UNKNOWNS = 500  # in a smaller graph no chain is long enough to need it
_GAIN = 1e3  # how much less damping the steps have than the factor
_MOST_EXTRA_DAMPING = 1e-4
_MOST_PASSES = 12
_WORTH_A_PASS = (
    0.01  # the share of the decrease so far that a pass must add, for there to be another
)


@dataclasses.dataclass(frozen=True)
class _Refined(Executor):
    inner: Executor

    @property
    def name(self) -> str:
        return self.inner.name

    @property
    def avoids_waits(self) -> bool:
        return self.inner.avoids_waits

    def epsilon(self, dtype: Any) -> float:
        return self.inner.epsilon(dtype) / _GAIN

    def accuracy(self, dtype: Any) -> float:
        return self.inner.accuracy(dtype)

    def decompose(self, matrix: BlockMatrix, damping: Damping, wanted: Any) -> Decomposition:
        scale = jnp.abs(matrix.diagonal(matrix.dtype))
        shift = damping_shift(scale, damping)
        heavier = jnp.maximum(shift, jnp.minimum(_GAIN * shift, _MOST_EXTRA_DAMPING * scale))
        data, diagonal, ok = self.inner.decompose(matrix, Shift(heavier), wanted)
        return Decomposition((data, shift, ok & wanted), diagonal, ok)

    def substitute(self, matrix: BlockMatrix, data: PyTree, rhs: Array) -> Array:
        factor, shift, wanted = data

        def one_pass(old: tuple[Array, ...]) -> tuple[Array, ...]:
            x, residual, direction, last_promise, gained, passes, going = old
            guess = self.inner.substitute(matrix, factor, residual)
            promise = jnp.sum(residual * guess)
            direction = guess + promise / last_promise * direction
            curvature = matrix.energy(direction) + jnp.sum(shift * direction * direction)
            length = promise / curvature
            is_sound = going & (promise > 0) & (curvature > 0)
            residual -= length * (matrix @ direction + shift * direction)
            gain = length * promise
            going = is_sound & (gain > _WORTH_A_PASS * gained) & (passes + 1 < _MOST_PASSES)
            x = jnp.where(is_sound, x + length * direction, x)
            return x, residual, direction, promise, gained + gain, passes + 1, going

        zeros, one = jnp.zeros_like(rhs), jnp.ones((), rhs.dtype)
        start = vary_like((zeros, rhs, zeros, one, 0 * one, jnp.int32(0), wanted), rhs)
        return lax.while_loop(lambda state: any_member(state[-1]), one_pass, start)[0]


def refined(executor: Executor, layout: Layout, dtype: Any) -> Executor:
    """The executor for a solve's steps: itself, unless its factor is too coarse."""
    is_coarse = isinstance(executor, XlaExecutor | SchurExecutor) and dtype == np.float32
    return _Refined(executor) if is_coarse and layout.size >= _FEWEST_UNKNOWNS else executor
