"""Matrix-free conjugate gradients, preconditioned with the diagonal blocks."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..arrays import PyTree, matvec
from ..batching import vary_like
from ._executor import Damping, Decomposition, Executor, damping_shift
from ._krylov import Conjugate
from ._matrix import BlockMatrix
from ._panels import after, inverse_factor, times_transposed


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

        def iterate(carry: tuple[Conjugate, Array]) -> tuple[Conjugate, Array]:
            old, count = carry
            image = matrix @ old.direction + shift * old.direction
            curvature = jnp.sum(old.direction * image)
            # A direction that does not curve upwards ends the solve at the last iterate.
            new = old.advanced(jnp.where(curvature > 0, old.norm / curvature, 0.0), image)
            new = new.turned(precondition(new.residual))
            return new._replace(norm=jnp.where(curvature > 0, new.norm, 0.0)), count + 1

        first = Conjugate.first(rhs).turned(precondition(rhs), restarts=True)
        goal = self.tolerance**2 * first.norm

        def going(carry: tuple[Conjugate, Array]) -> Array:
            return wanted & (carry[0].norm > goal) & (carry[1] < self.max_iterations)

        return lax.while_loop(going, iterate, vary_like((first, jnp.int32(0)), first))[0].x
