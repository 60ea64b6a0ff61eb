"""The arithmetic of the camera models that have a closed form in both directions."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..arrays import ArrayLike
from ..groups import join, matrix, unpack
from ._lens import (
    CameraModel,
    Slopes,
    angle_gain,
    coordinates,
    polynomial,
    polynomial_slope,
    radial_jacobian,
    sinc_and_cosine,
)

# Below this h², tan h/h is a series, whose first missing term is then under 1e-19.
_SMALL_ANGLE = 0.01
_TAN_SERIES = [1, 1 / 3, 2 / 15, 17 / 315, 62 / 2835, 1382 / 155925, 21844 / 6081075]
_TAN_SERIES += [929569 / 638512875]


class _Gain(NamedTuple):
    """What takes a point's x and y to the image plane, and its slopes."""

    value: Array
    over_square: Array  # x² + y²
    over_z: Array
    over_fields: dict[str, Array]


class _Symmetric(CameraModel):
    """A lens that is the same all round its axis."""

    __slots__ = ()

    def _gain_at(self, x: Array, y: Array, z: Array) -> _Gain:
        raise NotImplementedError

    def _lift(self, square: Array) -> tuple[Any, Array, Array]:
        """At this x² + y² on the plane: (a, z) of the ray (a x, a y, z), and whether it holds."""
        raise NotImplementedError

    def project(self, points: ArrayLike) -> Array:
        """Pixels (..., 2) of points (..., 3) in the camera's frame."""
        (x, y, z), (fx, fy, cx, cy) = coordinates(points), self._pinhole()
        gain = self._gain_at(x, y, z).value
        return join([fx * gain * x + cx, fy * gain * y + cy])

    def project_jacobians(self, points: Array) -> tuple[Array, Array]:
        """The Jacobians of `project` over the fields (..., 2, n) and the points (..., 2, 3)."""
        x, y, z = coordinates(points)
        gain, over_square, over_z, over_fields = self._gain_at(x, y, z)
        return self._in_pixels(
            (gain * x, gain * y),
            {name: (slope * x, slope * y) for name, slope in over_fields.items()},
            Slopes(1.0, 0.0, 0.0, 1.0),
            radial_jacobian(x, y, gain, over_square, over_z),
        )

    def _rays(self, pixels: Array) -> tuple[Array, Array]:
        (u, v), (fx, fy, cx, cy) = unpack(pixels), self._pinhole()
        x, y = (u - cx) / fx, (v - cy) / fy
        across, z, found = self._lift(square := x * x + y * y)
        across, z = jnp.where(found, across, 1.0), jnp.where(found, z, 1.0)
        scale = lax.rsqrt(across * across * square + z * z)
        return join([scale * across * x, scale * across * y, scale * z]), found

    def _depth(self, point: Array) -> Array:
        return 1 / self._gain_at(*unpack(point)).value


class FieldOfViewLens(_Symmetric):
    """An equidistant fisheye that sees the point's x and y times 2 tan(ω/2)."""

    __slots__ = ()
    omega: Any

    def _stretch(self) -> tuple[Array, Array]:
        """2 tan(ω/2)/ω, and its slope over ω."""
        half = self.omega / 2
        small = half * half < _SMALL_ANGLE
        square, safe = jnp.where(small, half * half, 0.0), jnp.where(small, 1.0, half)
        tangent = jnp.sin(safe) / jnp.cos(safe)
        slope = (1 + tangent * tangent - tangent / safe) / (2 * safe)
        return (
            jnp.where(small, polynomial(_TAN_SERIES, square), tangent / safe),
            jnp.where(small, polynomial_slope(_TAN_SERIES, square) * half, slope),
        )

    def _gain_at(self, x: Array, y: Array, z: Array) -> _Gain:
        (stretch, over_omega), square = self._stretch(), x * x + y * y
        t = stretch * self.omega
        gain, slope = angle_gain(t * x, t * y, z)
        over_omega = over_omega * gain + stretch * slope * square * 2 * t * (1 + t * t / 4)
        over_z = -stretch / (t * t * square + z * z)
        return _Gain(stretch * gain, stretch * slope * t * t, over_z, {"omega": over_omega})

    def _lift(self, square: Array) -> tuple[Any, Array, Array]:
        sinc, cosine, found = sinc_and_cosine(square * self.omega * self.omega)
        return sinc / self._stretch()[0], cosine, found


class DivisionLens(_Symmetric):
    """The gain g is a root of k1 (x² + y²) g² − z g + 1."""

    __slots__ = ()
    k1: Any

    def _gain_at(self, x: Array, y: Array, z: Array) -> _Gain:
        square = x * x + y * y
        bend = -4 * self.k1 * square
        # Past the rim of a lens with k1 > 0 there is no root. The gain goes on as 2/z, so that
        # one such point does not make a whole cost NaN.
        real = z * z + bend > 0
        root = jnp.sqrt(jnp.where(real, z * z + bend, 1.0))
        # Only a lens with k1 < 0 sees behind itself. Any other gives a pinhole's mirror image.
        behind = (z < 0) & (bend > 0)
        root = jnp.where((z < 0) & ~behind, -root, root)
        total = jnp.where(behind, bend / jnp.where(behind, root - z, 1.0), z + root)
        gain = 2 / jnp.where(real, total, z)
        share = jnp.where(real, gain * gain / root, 0.0)
        return _Gain(
            gain, self.k1 * share, -gain / jnp.where(real, root, z), {"k1": square * share}
        )

    def _lift(self, square: Array) -> tuple[Any, Array, Array]:
        return 1.0, 1 + self.k1 * square, self.k1 * square <= 1


class UnifiedLens(_Symmetric):
    """The depth is a blend of z and the distance, as measured on an ellipsoid."""

    __slots__ = ()
    alpha: Any
    beta: Any

    def _gain_at(self, x: Array, y: Array, z: Array) -> _Gain:
        alpha, beta, square = self.alpha, self.beta, x * x + y * y
        distance = jnp.sqrt(beta * square + z * z)
        gain = 1 / (alpha * distance + (1 - alpha) * z)
        slope = -gain * gain
        share = slope * alpha / distance
        over_fields = {"alpha": slope * (distance - z), "beta": share * square / 2}
        return _Gain(gain, share * beta / 2, share * z + slope * (1 - alpha), over_fields)

    def _lift(self, square: Array) -> tuple[Any, Array, Array]:
        alpha, scaled = self.alpha, self.beta * square
        inside = 1 - (2 * alpha - 1) * scaled
        root = jnp.sqrt(jnp.where(inside > 0, inside, 1.0))
        return 1.0, (1 - alpha * alpha * scaled) / (alpha * root + 1 - alpha), inside > 0


class Panorama(CameraModel):
    """Longitude across the image and latitude down it."""

    __slots__ = ()
    width: Any
    height: Any

    def project(self, points: ArrayLike) -> Array:
        """Pixels (..., 2) of points (..., 3) in the camera's frame."""
        across, down = _shares(*coordinates(points))
        return join([self.width * across, self.height * down])

    def project_jacobians(self, points: Array) -> tuple[Array, Array]:
        """The Jacobians of `project` over the fields (..., 2, 2) and the points (..., 2, 3)."""
        x, y, z = coordinates(points)
        (across, down), (_, radius) = _shares(x, y, z), _from_pole(x, z)
        square = x * x + z * z
        turn = self.width / (2 * math.pi * radius * radius)
        tilt = self.height / (math.pi * radius * (square + y * y))
        over_points = matrix(
            [[turn * z, 0.0, -turn * x], [-tilt * x * y, tilt * square, -tilt * z * y]]
        )
        over_fields = matrix([[across, 0.0], [0.0, down]]).astype(over_points.dtype)
        return jnp.broadcast_to(over_fields, (*over_points.shape[:-1], 2)), over_points

    def _rays(self, pixels: Array) -> tuple[Array, Array]:
        u, v = unpack(pixels)
        turn, tilt = 2 * math.pi * (u / self.width - 0.5), math.pi * (v / self.height - 0.5)
        level = jnp.cos(tilt)
        rays = join([level * jnp.sin(turn), jnp.sin(tilt), level * jnp.cos(turn)])
        found = jnp.abs(tilt) <= math.pi / 2 + 8 * jnp.finfo(tilt.dtype).eps  # a pole may round up
        return rays, jnp.broadcast_to(found, rays.shape[:-1])

    def _depth(self, point: Array) -> Array:
        return jnp.linalg.norm(point)


def _from_pole(x: Array, z: Array) -> tuple[Array, Array]:
    """Whether a point is on the polar axis, and its distance from it, or there 1."""
    square = x * x + z * z
    return square == 0, jnp.sqrt(jnp.where(square == 0, 1.0, square))


def _shares(x: Array, y: Array, z: Array) -> tuple[Array, Array]:
    """Of a panorama's width and height. A pole has no longitude, and is given the middle one."""
    polar, radius = _from_pole(x, z)
    turn = jnp.arctan2(jnp.where(polar, 0.0, x), jnp.where(polar, 1.0, z))
    tilt = jnp.arctan2(y, jnp.where(polar, 0.0, radius))
    return turn / (2 * math.pi) + 0.5, tilt / math.pi + 0.5
