"""Similarities of space."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import ArrayLike, matmul, matvec
from ._base import LieGroup
from ._components import (
    Parts,
    add,
    add_skew_terms,
    blocks,
    dot,
    join,
    once,
    scaled,
    skew,
    skew_polynomial,
    subtract,
    unpack,
)
from ._eager import columns, number_or_array, one_dispatch
from ._rxso3 import RxSO3
from ._se3 import SE3, coupling
from ._sim3_series import w_coefficients, w_inverse_coefficients, w_slopes
from ._so3 import SO3


def _linear(g: Parts) -> Parts:
    return [*g[:4], g[7]]


def _assemble(linear: Parts, translation: Parts) -> Parts:
    return [*linear[:4], *translation, linear[4]]


@jax.jit
def _from_parts(quaternion: Array, translation: Array, scale: Array) -> Array:
    linear = RxSO3.from_rotation_and_scale(SO3._wrap(quaternion), scale)
    return join(_assemble(unpack(linear.parameters()), unpack(translation)))


def _jacobian_top(tangent: Array) -> tuple[Array, Array]:
    """The translation rows of the left Jacobian: W, and the 3×4 block beside it."""
    v, w, sigma = tangent[..., :3], tangent[..., 3:6], tangent[..., 6]
    u = jnp.sum(w * w, axis=-1)
    a, b, c = w_coefficients(sigma, u)
    over_sigma, over_u = w_slopes(sigma, u)
    integral = skew_polynomial(a, b, c, w)
    t = matvec(integral, v)
    growth = matvec(skew_polynomial(*over_sigma, w), v) - t
    return integral, blocks([[coupling(v, w, t, b, c, *over_u), growth[..., None]]])


class Sim3(LieGroup):
    """p ↦ s R p + t, stored as a wxyz quaternion, t and log s. The tangent is (v, ω, log s)."""

    tangent_dim, space_dim, matrix_dim = 7, 3, 4
    _IDENTITY = (1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    _ROTATION_SIZE = 4

    @classmethod
    def from_rotation_translation_scale(
        cls, rotation: SO3, translation: ArrayLike, scale: ArrayLike = 1.0
    ) -> Self:
        """From R, t (..., 3) and positive scales of the batch shape."""
        turn, shift = SO3._parameters_of(rotation), cls._point(translation)
        return cls._wrap(_from_parts(turn, shift, number_or_array(scale)))

    @classmethod
    @one_dispatch
    def from_se3(cls, pose: SE3) -> Self:
        """The same motion, with scale 1."""
        return cls._wrap(join([*unpack(SE3._parameters_of(pose)), 0.0]))

    def as_se3(self) -> SE3:
        """R and t, without the scale."""
        return SE3._wrap(columns(self._parameters, 0, 7))

    def rotation(self) -> SO3:
        """R."""
        return SO3._wrap(columns(self._parameters, 0, 4))

    @one_dispatch
    def scale(self) -> Array:
        """s, of the batch shape."""
        return jnp.exp(self._parameters[..., 7])

    @staticmethod
    def _exp(v: Parts) -> Parts:
        w = v[3:6]
        a, b, c = once(*w_coefficients(v[6], dot(w, w)))
        return _assemble(RxSO3._exp(v[3:]), add_skew_terms(scaled(a, v[:3]), b, c, w, v[:3]))

    @staticmethod
    def _exp_first_order(v: Parts) -> Parts:
        return _assemble(RxSO3._exp_first_order(v[3:]), v[:3])

    @staticmethod
    def _log(g: Parts) -> Parts:
        w, t = SO3._log(g[:4]), g[4:7]
        a, b, c = once(*w_inverse_coefficients(g[7], dot(w, w)))
        return [*add_skew_terms(scaled(a, t), b, c, w, t), *w, g[7]]

    @staticmethod
    def _inverse(g: Parts) -> Parts:
        back = RxSO3._inverse(_linear(g))
        return _assemble(back, [-x for x in RxSO3._apply(back, g[4:7])])

    @staticmethod
    def _compose(g: Parts, h: Parts) -> Parts:
        return _assemble(RxSO3._compose(_linear(g), _linear(h)), Sim3._apply(g, h[4:7]))

    @classmethod
    def _between(cls, g: Parts, h: Parts) -> Parts:
        return _assemble(RxSO3._between(_linear(g), _linear(h)), cls._apply_inverse(g, h[4:7]))

    @staticmethod
    def _apply(g: Parts, p: Parts) -> Parts:
        return add(RxSO3._apply(_linear(g), p), g[4:7])

    @classmethod
    def _apply_inverse(cls, g: Parts, p: Parts) -> Parts:
        return RxSO3._apply_inverse(_linear(g), subtract(p, g[4:7]))

    @staticmethod
    def _as_matrix(g: Array) -> Array:
        return blocks([[RxSO3._as_matrix(join(_linear(unpack(g)))), g[..., 4:7, None]], [0, 1]])

    @staticmethod
    def _from_matrix(m: Array) -> Array:
        return join(_assemble(unpack(RxSO3._from_matrix(m[..., :3, :3])), unpack(m[..., :3, 3])))

    @staticmethod
    def _bracket(u: Parts, v: Parts) -> Parts:
        turned = SE3._bracket(u[:6], v[:6])
        stretched = subtract(scaled(u[6], v[:3]), scaled(v[6], u[:3]))
        return [*add(turned[:3], stretched), *turned[3:], 0.0]

    @staticmethod
    def _hat(v: Array) -> Array:
        return blocks([[RxSO3._hat(v[..., 3:]), v[..., :3, None]], [0, 0]])

    @staticmethod
    def _vee(m: Array) -> Array:
        return jnp.concatenate([m[..., :3, 3], RxSO3._vee(m[..., :3, :3])], axis=-1)

    @staticmethod
    def _adjoint(g: Array) -> Array:
        turn, t = SO3._as_matrix(g[..., :4]), g[..., 4:7]
        top = [jnp.exp(g[..., 7:, None]) * turn, matmul(skew(t), turn), -t[..., None]]
        return blocks([top, [0, turn, 0], [0, 0, 1]])

    @staticmethod
    def _left_jacobian(v: Array) -> Array:
        return blocks([_jacobian_top(v), [0, RxSO3._left_jacobian(v[..., 3:])]])

    @staticmethod
    def _left_jacobian_inverse(v: Array) -> Array:
        w = v[..., 3:6]
        first = skew_polynomial(*w_inverse_coefficients(v[..., 6], jnp.sum(w * w, axis=-1)), w)
        last = RxSO3._left_jacobian_inverse(v[..., 3:])
        return blocks([[first, -matmul(first, matmul(_jacobian_top(v)[1], last))], [0, last]])
