"""The recurrence of preconditioned conjugate gradients (Nocedal and Wright, 2006, algorithm 5.3).

Its users differ in their preconditioner, in which curvature they trust, and in when they stop.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array


class Conjugate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    norm: Array  # of the residual, squared, in the preconditioner's metric

    @classmethod
    def first(cls, rhs: Array) -> Self:
        zeros = jnp.zeros_like(rhs)
        return cls(zeros, rhs, zeros, jnp.ones((), rhs.dtype))

    def turned(self, preconditioned: Array, restarts: Any = None) -> Self:
        """With the next direction, from the preconditioned residual."""
        norm = jnp.sum(self.residual * preconditioned)
        share = norm / self.norm if restarts is None else jnp.where(restarts, 0.0, norm / self.norm)
        return self._replace(direction=preconditioned + share * self.direction, norm=norm)

    def advanced(self, length: Array, image: Array) -> Self:
        """`image` is the matrix times the direction. The best length is norm over curvature."""
        return self._replace(
            x=self.x + length * self.direction, residual=self.residual - length * image
        )
