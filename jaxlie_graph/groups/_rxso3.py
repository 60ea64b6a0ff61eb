"""Rotations of space with a uniform scaling."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import ArrayLike, times_identity
from ._base import LieGroup
from ._components import Parts, blocks, conjugate, cross, join, rotate, scaled, skew, unpack
from ._eager import columns, number_or_array, one_dispatch
from ._so3 import SO3


@jax.jit
def _with_scale(quaternion: Array, scale: Array) -> Array:
    return join([*unpack(quaternion), jnp.log(scale)])


class RxSO3(LieGroup):
    """p ↦ s R p, stored as a wxyz quaternion and log s. The tangent is (ω, log s)."""

    tangent_dim, space_dim, matrix_dim = 4, 3, 3
    _IDENTITY = (1.0, 0.0, 0.0, 0.0, 0.0)
    _ROTATION_SIZE = 4

    @classmethod
    def from_rotation_and_scale(cls, rotation: SO3, scale: ArrayLike) -> Self:
        """From a rotation and positive scales of the batch shape."""
        return cls._wrap(_with_scale(SO3._parameters_of(rotation), number_or_array(scale)))

    def rotation(self) -> SO3:
        """R."""
        return SO3._wrap(columns(self._parameters, 0, 4))

    @one_dispatch
    def scale(self) -> Array:
        """s, of the batch shape."""
        return jnp.exp(self._parameters[..., 4])

    @staticmethod
    def _exp(v: Parts) -> Parts:
        return [*SO3._exp(v[:3]), v[3]]

    @staticmethod
    def _exp_first_order(v: Parts) -> Parts:
        return [*SO3._exp_first_order(v[:3]), v[3]]

    @staticmethod
    def _log(g: Parts) -> Parts:
        return [*SO3._log(g[:4]), g[4]]

    @staticmethod
    def _inverse(g: Parts) -> Parts:
        return [*conjugate(g[:4]), -g[4]]

    @staticmethod
    def _compose(g: Parts, h: Parts) -> Parts:
        return [*SO3._compose(g[:4], h[:4]), g[4] + h[4]]

    @staticmethod
    def _apply(g: Parts, p: Parts) -> Parts:
        return scaled(jnp.exp(g[4]), rotate(g[:4], p))

    @staticmethod
    def _as_matrix(g: Array) -> Array:
        return jnp.exp(g[..., 4:, None]) * SO3._as_matrix(g[..., :4])

    @staticmethod
    def _from_matrix(m: Array) -> Array:
        largest = jnp.max(jnp.abs(m), axis=(-2, -1), keepdims=True)  # squares could underflow
        scale = largest * jnp.sqrt(jnp.sum((m / largest) ** 2, (-2, -1), keepdims=True) / 3)
        return jnp.concatenate([SO3._from_matrix(m / scale), jnp.log(scale[..., 0])], axis=-1)

    @staticmethod
    def _bracket(u: Parts, v: Parts) -> Parts:
        return [*cross(u[:3], v[:3]), 0.0]

    @staticmethod
    def _hat(v: Array) -> Array:
        return skew(v[..., :3]) + times_identity(v[..., 3], 3)

    @staticmethod
    def _vee(m: Array) -> Array:
        return jnp.concatenate([SO3._vee(m), m[..., 0, :1]], axis=-1)

    @staticmethod
    def _adjoint(g: Array) -> Array:
        return blocks([[SO3._as_matrix(g[..., :4]), 0], [0, 1]])

    @staticmethod
    def _left_jacobian(v: Array) -> Array:
        return blocks([[SO3._left_jacobian(v[..., :3]), 0], [0, 1]])

    @staticmethod
    def _left_jacobian_inverse(v: Array) -> Array:
        return blocks([[SO3._left_jacobian_inverse(v[..., :3]), 0], [0, 1]])
