"""Rotations of space."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ..arrays import ArrayLike, as_float, matvec, with_trailing
from ._base import LieGroup
from ._components import (
    Parts,
    conjugate,
    cross,
    dot,
    join,
    matrix,
    once,
    quaternion_product,
    renormalized,
    rotate,
    scaled,
    skew,
    skew_polynomial,
    unpack,
    unskew,
)
from ._eager import one_dispatch
from ._series import horner, safe_arctan2, safe_norm, terms, trig, wrap_angle


class RollPitchYaw(NamedTuple):
    """Radians, with R = Rz(yaw) Ry(pitch) Rx(roll)."""

    roll: Array
    pitch: Array
    yaw: Array


def log_coefficients(q: Parts) -> tuple[Array, Array]:
    """(k, e): the rotation vector w is k q.xyz, and Jₗ⁻¹ = I − hat(w)/2 + e hat(w)²."""
    real, sine_squared = jnp.abs(q[0]), dot(q[1:], q[1:])
    small = sine_squared < 0.01

    near_real = jnp.where(small, real, 1.0)
    tangent_squared = jnp.where(small, sine_squared, 0.0) / (near_real * near_real)
    series = horner([(-1) ** n / (2 * n + 3) for n in terms(real, 5, 9)], tangent_squared)
    ratio = 1.0 - tangent_squared * series  # atan(t) / t

    # q and −q are one rotation. Unlike `abs`, this has the right slope at a half turn.
    sign = jnp.where(q[0] < 0, -1.0, jnp.ones_like(real))
    sine = jnp.sqrt(jnp.where(small, 1.0, sine_squared))
    half = jnp.arctan2(sine, sign * q[0])
    k = 2.0 * sign * jnp.where(small, ratio / near_real, half / sine)
    far = (1.0 - half * sign * q[0] / sine) / (half * half)
    return k, 0.25 * jnp.where(small, series / (ratio * ratio), far)


class SO3(LieGroup):
    """Rotations of space, stored as a unit wxyz quaternion. The tangent is the rotation vector.

    >>> turn = SO3.from_quaternion_xyzw([0.0, 0.0, 0.6, 0.8])
    >>> [round(x, 3) for x in (turn @ [1.0, 0.0, 0.0]).tolist()]
    [0.28, 0.96, 0.0]
    """

    tangent_dim, space_dim, matrix_dim = 3, 3, 3
    _IDENTITY = (1.0, 0.0, 0.0, 0.0)
    _ROTATION_SIZE = 4

    @classmethod
    @one_dispatch
    def from_quaternion_wxyz(cls, wxyz: ArrayLike) -> Self:
        """From Hamilton quaternions (..., 4), real part first. They are normalised."""
        return cls(with_trailing(wxyz, (4,), "a quaternion")).normalize()

    @classmethod
    @one_dispatch
    def from_quaternion_xyzw(cls, xyzw: ArrayLike) -> Self:
        """From Hamilton quaternions (..., 4), real part last. They are normalised."""
        return cls.from_quaternion_wxyz(jnp.roll(with_trailing(xyzw, (4,), "a quaternion"), 1, -1))

    def as_quaternion_wxyz(self) -> Array:
        """Unit quaternions (..., 4), real part first, of either sign."""
        return self._parameters

    @one_dispatch
    def as_quaternion_xyzw(self) -> Array:
        """Unit quaternions (..., 4), real part last, of either sign."""
        return jnp.roll(self._parameters, -1, axis=-1)

    @classmethod
    @one_dispatch
    def from_x_radians(cls, theta: ArrayLike) -> Self:
        """Turns about the x axis."""
        return cls.exp(join([as_float(theta), 0.0, 0.0]))

    @classmethod
    @one_dispatch
    def from_y_radians(cls, theta: ArrayLike) -> Self:
        """Turns about the y axis."""
        return cls.exp(join([0.0, as_float(theta), 0.0]))

    @classmethod
    @one_dispatch
    def from_z_radians(cls, theta: ArrayLike) -> Self:
        """Turns about the z axis."""
        return cls.exp(join([0.0, 0.0, as_float(theta)]))

    @classmethod
    @one_dispatch
    def from_rpy_radians(cls, roll: ArrayLike, pitch: ArrayLike, yaw: ArrayLike) -> Self:
        """Rz(yaw) Ry(pitch) Rx(roll); the three broadcast."""
        return cls.from_z_radians(yaw) @ cls.from_y_radians(pitch) @ cls.from_x_radians(roll)

    @one_dispatch
    def as_rpy_radians(self) -> RollPitchYaw:
        """The inverse of `from_rpy_radians`. At gimbal lock roll is 0 and yaw takes the rest."""
        w, x, y, z = unpack(self._parameters)
        # Yaw minus roll stays well defined when pitched up, and yaw plus roll when pitched down.
        up, down = safe_norm([w + y, z - x]), safe_norm([w - y, z + x])
        minus, plus = safe_arctan2(z - x, w + y), safe_arctan2(z + x, w - y)
        lock = 16 * jnp.finfo(self.dtype).eps
        minus, plus = jnp.where(up < lock, plus, minus), jnp.where(down < lock, minus, plus)
        pitch = jnp.arctan2(2.0 * (w * y - x * z), up * down)
        return RollPitchYaw(wrap_angle(plus - minus), pitch, wrap_angle(plus + minus))

    def rotation(self) -> Self:
        """The element itself."""
        return self

    @staticmethod
    def _exp(v: Parts) -> Parts:
        cos, sinc = once(*trig(0.25 * dot(v, v), 0, 1))
        return [cos, *scaled(0.5 * sinc, v)]

    @staticmethod
    def _exp_first_order(v: Parts) -> Parts:
        return [1.0, *scaled(0.5, v)]

    @staticmethod
    def _log(g: Parts) -> Parts:
        return scaled(once(*log_coefficients(g))[0], g[1:])

    @staticmethod
    def _inverse(g: Parts) -> Parts:
        return conjugate(g)

    @staticmethod
    def _compose(g: Parts, h: Parts) -> Parts:
        return renormalized(quaternion_product(g, h))

    @staticmethod
    def _apply(g: Parts, p: Parts) -> Parts:
        return rotate(g, p)

    @staticmethod
    def _as_matrix(g: Array) -> Array:
        return skew_polynomial(1.0, 2.0 * g[..., 0], jnp.full_like(g[..., 0], 2.0), g[..., 1:])

    _adjoint = _as_matrix

    @staticmethod
    def _from_matrix(m: Array) -> Array:
        (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = map(unpack, jnp.unstack(m, axis=-2))
        # This is 4qqᵀ for a rotation. Otherwise its top eigenvector is the nearest rotation.
        outer = matrix(
            [
                [1 + xx + yy + zz, zy - yz, xz - zx, yx - xy],
                [zy - yz, 1 + xx - yy - zz, xy + yx, xz + zx],
                [xz - zx, xy + yx, 1 - xx + yy - zz, yz + zy],
                [yx - xy, xz + zx, yz + zy, 1 - xx - yy + zz],
            ]
        )
        largest = jnp.argmax(jnp.diagonal(outer, axis1=-2, axis2=-1), axis=-1)
        q = join([(largest == k).astype(m.dtype) for k in range(4)])
        for _ in range(5):
            q = matvec(outer, q)
        return q / jnp.linalg.norm(q, axis=-1, keepdims=True)

    @staticmethod
    def _bracket(u: Parts, v: Parts) -> Parts:
        return cross(u, v)

    @staticmethod
    def _hat(v: Array) -> Array:
        return skew(v)

    @staticmethod
    def _vee(m: Array) -> Array:
        return unskew(m)

    @staticmethod
    def _left_jacobian(v: Array) -> Array:
        c2, c3 = trig(jnp.sum(v * v, axis=-1), 2, 3)
        return skew_polynomial(1.0, c2, c3, v)

    @staticmethod
    def _left_jacobian_inverse(v: Array) -> Array:
        c1, c2, c3 = trig(0.25 * jnp.sum(v * v, axis=-1), 1, 2, 3)
        return skew_polynomial(1.0, -0.5, 0.25 * (c2 - c3) / c1, v)
