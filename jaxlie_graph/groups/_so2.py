"""Rotations of the plane."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ..arrays import ArrayLike, as_float
from ._base import LieGroup
from ._components import Parts, complex_product, conjugate, join, matrix, renormalized, unpack
from ._eager import one_dispatch


class SO2(LieGroup):
    """Rotations of the plane, stored as (cos θ, sin θ). The tangent is (θ,)."""

    tangent_dim, space_dim, matrix_dim = 1, 2, 2
    _IDENTITY = (1.0, 0.0)
    _ROTATION_SIZE = 2

    @classmethod
    @one_dispatch
    def from_radians(cls, theta: ArrayLike) -> Self:
        """From anticlockwise angles of the batch shape."""
        return cls.exp(as_float(theta)[..., None])

    @classmethod
    @one_dispatch
    def from_degrees(cls, theta: ArrayLike) -> Self:
        """From anticlockwise angles in degrees."""
        return cls.from_radians(jnp.deg2rad(as_float(theta)))

    @one_dispatch
    def as_radians(self) -> Array:
        """Angles in [−π, π], of the batch shape."""
        return self.log()[..., 0]

    @one_dispatch
    def as_degrees(self) -> Array:
        """Angles in [−180, 180], of the batch shape."""
        return jnp.rad2deg(self.as_radians())

    def rotation(self) -> Self:
        """The element itself."""
        return self

    @staticmethod
    def _exp(v: Parts) -> Parts:
        return [jnp.cos(v[0]), jnp.sin(v[0])]

    @staticmethod
    def _exp_first_order(v: Parts) -> Parts:
        return [1.0, v[0]]

    @staticmethod
    def _log(g: Parts) -> Parts:
        return [jnp.arctan2(g[1], g[0])]

    @staticmethod
    def _inverse(g: Parts) -> Parts:
        return conjugate(g)

    @staticmethod
    def _compose(g: Parts, h: Parts) -> Parts:
        return renormalized(complex_product(g, h))

    @staticmethod
    def _apply(g: Parts, p: Parts) -> Parts:
        return complex_product(g, p)

    @staticmethod
    def _as_matrix(g: Array) -> Array:
        cos, sin = unpack(g)
        return matrix([[cos, -sin], [sin, cos]])

    @staticmethod
    def _from_matrix(m: Array) -> Array:
        z = join([m[..., 0, 0] + m[..., 1, 1], m[..., 1, 0] - m[..., 0, 1]])
        return z / jnp.linalg.norm(z, axis=-1, keepdims=True)

    @staticmethod
    def _bracket(u: Parts, v: Parts) -> Parts:
        return [jnp.zeros_like(u[0] + v[0])]

    @staticmethod
    def _hat(v: Array) -> Array:
        return matrix([[0.0, -v[..., 0]], [v[..., 0], 0.0]])

    @staticmethod
    def _vee(m: Array) -> Array:
        return m[..., 1, :1]

    @staticmethod
    def _adjoint(g: Array) -> Array:
        return jnp.ones((*g.shape[:-1], 1, 1), g.dtype)

    # The group commutes, so all three are the 1×1 identity.
    _left_jacobian = _left_jacobian_inverse = _adjoint  # type: ignore[assignment]
