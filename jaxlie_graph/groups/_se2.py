"""Rigid motions of the plane."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import ArrayLike
from ._components import Parts, complex_product, join, matrix, once, unpack
from ._eager import columns, number_or_array, one_dispatch
from ._rigid import RigidMotion
from ._series import horner, safe_arctan2, trig
from ._so2 import SO2

# (θ/2) cot(θ/2) in powers of θ².
_HALF_COTANGENT = (
    1,
    -1 / 12,
    -1 / 720,
    -1 / 30240,
    -1 / 1209600,
    -1 / 47900160,
    -691 / 1307674368e3,
)


@jax.jit
def _from_xy_theta(x: Array, y: Array, theta: Array) -> Array:
    dtype = jnp.result_type(x, y, theta)
    x, y, theta = (part.astype(dtype) for part in map(jnp.asarray, (x, y, theta)))
    return join([jnp.cos(theta), jnp.sin(theta), x, y])


@jax.jit
def _from_xy_degrees(x: Array, y: Array, degrees: Array) -> Array:
    return _from_xy_theta(x, y, jnp.deg2rad(degrees))


class SE2(RigidMotion[SO2]):
    """Planar poses, stored as (cos θ, sin θ, x, y). The tangent is (vx, vy, ω).

    >>> pose = SE2.from_xy_degrees(1.0, 1.0, 90.0)
    >>> (pose @ [2.0, 0.0]).round(3).tolist()
    [1.0, 3.0]
    """

    tangent_dim, space_dim, matrix_dim = 3, 2, 3
    _IDENTITY = (1.0, 0.0, 0.0, 0.0)
    _ROTATION, _ROTATION_SIZE = SO2, 2

    @classmethod
    def from_xy_theta(cls, x: ArrayLike, y: ArrayLike, theta: ArrayLike) -> Self:
        """From a position and a heading in radians; the three broadcast."""
        return cls._wrap(_from_xy_theta(*map(number_or_array, (x, y, theta))))

    @classmethod
    def from_xy_degrees(cls, x: ArrayLike, y: ArrayLike, degrees: ArrayLike) -> Self:
        """From a position and a heading in degrees."""
        return cls._wrap(_from_xy_degrees(*map(number_or_array, (x, y, degrees))))

    @property
    def x(self) -> Array:
        """The first coordinate of the position, of the batch shape."""
        return columns(self._parameters, 2)

    @property
    def y(self) -> Array:
        """The second coordinate of the position, of the batch shape."""
        return columns(self._parameters, 3)

    @property
    @one_dispatch
    def theta(self) -> Array:
        """The heading in [−π, π], of the batch shape."""
        return self.rotation().as_radians()

    @one_dispatch
    def as_xy_theta(self) -> Array:
        """(x, y, θ), shape (..., 3)."""
        return join([self.x, self.y, self.theta])

    @one_dispatch
    def bearing_to(self, target: Self | ArrayLike) -> Array:
        """The angle from the heading to world points (..., 2) or to other poses, in [−π, π]."""
        x, y = unpack(self.apply_inverse(self._position_of(target)))
        return safe_arctan2(y, x)

    @one_dispatch
    def retract_split(self, step: ArrayLike) -> Self:
        """`retract` in the split chart, where a step (..., 3) is itself the pose (x, y, θ)."""
        return self.compose(self.from_xy_theta(*unpack(self._tangent(step))))

    @one_dispatch
    def local_split(self, other: Self) -> Array:
        """The inverse of `retract_split`: (x, y, θ) of self⁻¹ · other."""
        return self.between(other).as_xy_theta()

    # In complex numbers, exp's translation is (c₁ + iθc₂) v, and log divides by the same factor.

    @staticmethod
    def _exp(v: Parts) -> Parts:
        theta = v[2]
        c1, c2 = once(*trig(theta * theta, 1, 2))
        return [jnp.cos(theta), theta * c1, *complex_product([c1, theta * c2], v[:2])]

    @staticmethod
    def _bracket(u: Parts, v: Parts) -> Parts:
        return [v[2] * u[1] - u[2] * v[1], u[2] * v[0] - v[2] * u[0], 0.0]

    @staticmethod
    def _log(g: Parts) -> Parts:
        cos, sin = g[:2]
        theta = jnp.arctan2(sin, cos)
        squared = theta * theta
        small, ahead = squared < 0.04, cos > 0
        # Of the two half-angle formulas, each cancels where the other does not.
        below = jnp.where(small, 1.0, jnp.where(ahead, sin, 1.0 - cos))
        closed = 0.5 * theta * jnp.where(ahead, 1.0 + cos, sin) / below
        theta, k = once(theta, jnp.where(small, horner(_HALF_COTANGENT, squared), closed))
        return [*complex_product([k, -0.5 * theta], g[2:]), theta]

    @staticmethod
    def _adjoint(g: Array) -> Array:
        cos, sin, x, y = unpack(g)
        return matrix([[cos, -sin, y], [sin, cos, -x], [0.0, 0.0, 1.0]])

    @staticmethod
    def _left_jacobian(v: Array) -> Array:
        *t, theta = unpack(v)
        c1, c2, c3 = trig(theta * theta, 1, 2, 3)
        x, y = complex_product([theta * c3, -c2], t)
        return matrix([[c1, -theta * c2, x], [theta * c2, c1, y], [0.0, 0.0, 1.0]])

    @staticmethod
    def _left_jacobian_inverse(v: Array) -> Array:
        *t, theta = unpack(v)
        half = 0.5 * theta
        c0, c1, c2, c3 = trig(half * half, 0, 1, 2, 3)
        x, y = complex_product([0.5 * half * (c2 - c3) / c1, 0.5], t)
        return matrix([[c0 / c1, half, x], [-half, c0 / c1, y], [0.0, 0.0, 1.0]])
