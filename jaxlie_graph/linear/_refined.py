"""Steps that are better than a float32 factor: it only preconditions conjugate gradients on J."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import PyTree
from ..batching import any_member, vary_like
from ._executor import Damping, Decomposition, Executor, Shift, damping_shift
from ._krylov import Conjugate
from ._matrix import BlockMatrix, Layout
from ._schur import SchurExecutor
from ._xla import XlaExecutor

_FEWEST_UNKNOWNS = 500  # in a smaller graph no chain is long enough to need it
_GAIN = 1e3  # how much less damping the steps have than the factor
_MOST_EXTRA_DAMPING = 1e-4
_MOST_PASSES = 12
# The share of the decrease so far that a pass must add, for there to be another.
_WORTH_A_PASS = 0.01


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

        def one_pass(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            old, gained, passes, going = carry
            old = old.turned(self.inner.substitute(matrix, factor, old.residual))
            direction = old.direction
            curvature = matrix.energy(direction) + jnp.sum(shift * direction * direction)
            length, is_sound = old.norm / curvature, going & (old.norm > 0) & (curvature > 0)
            new, gain = (
                old.advanced(length, matrix @ direction + shift * direction),
                length * old.norm,
            )
            going = is_sound & (gain > _WORTH_A_PASS * gained) & (passes + 1 < _MOST_PASSES)
            return (
                new._replace(x=jnp.where(is_sound, new.x, old.x)),
                gained + gain,
                passes + 1,
                going,
            )

        first = Conjugate.first(rhs), jnp.zeros((), rhs.dtype), jnp.int32(0), wanted
        return lax.while_loop(lambda c: any_member(c[-1]), one_pass, vary_like(first, rhs))[0].x


def refined(executor: Executor, layout: Layout, dtype: Any) -> Executor:
    """The executor for a solve's steps: itself, unless its factor is too coarse."""
    is_coarse = isinstance(executor, XlaExecutor | SchurExecutor) and dtype == np.float32
    return _Refined(executor) if is_coarse and layout.size >= _FEWEST_UNKNOWNS else executor
