"""Matrix-free conjugate gradients, preconditioned with the diagonal blocks."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..arrays import PyTree, matvec
from ..batching import vary_like
from ._executor import Damping, Decomposition, Executor, damping_shift
from ._matrix import BlockMatrix
from ._panels import after, inverse_factor, times_transposed


class _State(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    norm: Array  # of the residual, squared, in the preconditioner's metric
    iteration: Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ConjugateGradientExecutor(Executor):
    name = "cg"

    tolerance: float
    max_iterations: int

    def accuracy(self, dtype: Any) -> float:
        return max(self.tolerance, self.epsilon(dtype))

    def decompose(self, matrix: BlockMatrix, damping: Damping, wanted: Any) -> Decomposition:
        layout, dtype = matrix.layout, matrix.dtype
        zeros = [jnp.zeros((count, size, size), dtype) for count, size in layout.shapes]
        blocks = layout.accumulate(zeros, matrix.block_elements)
        diagonal = layout.join([jnp.diagonal(block, axis1=1, axis2=2) for block in blocks])
        shift = damping_shift(diagonal, damping)
        inverses: list[Array] = []
        for block, extra in zip(blocks, layout.split(shift), strict=True):
            extra = after(inverses[-1], extra) if inverses else extra
            root = inverse_factor(block, extra, for_device=False)
            inverses.append(times_transposed(root.mT, root.mT))
        ok = jnp.isfinite(sum(x.sum() for x in inverses))
        return Decomposition((inverses, shift, ok & wanted), diagonal, ok)

    def substitute(self, matrix: BlockMatrix, data: PyTree, rhs: Array) -> Array:
        layout, (inverses, shift, wanted) = matrix.layout, data

        def precondition(x: Array) -> Array:
            return layout.join(list(map(matvec, inverses, layout.split(x))))

        def iterate(s: _State) -> _State:
            image = matrix @ s.direction + shift * s.direction
            curvature = jnp.sum(s.direction * image)
            # A direction that does not curve upwards ends the solve at the last iterate.
            length = jnp.where(curvature > 0, s.norm / curvature, 0.0)
            residual = s.residual - length * image
            z = precondition(residual)
            norm = jnp.where(curvature > 0, jnp.sum(residual * z), 0.0)
            direction = z + norm / s.norm * s.direction
            return _State(s.x + length * s.direction, residual, direction, norm, s.iteration + 1)

        z = precondition(rhs)
        start = _State(jnp.zeros_like(z), rhs, z, jnp.sum(rhs * z), jnp.int32(0))
        goal = self.tolerance**2 * start.norm

        def going(s: _State) -> Array:
            return wanted & (s.norm > goal) & (s.iteration < self.max_iterations)

        return lax.while_loop(going, iterate, vary_like(start, z)).x
