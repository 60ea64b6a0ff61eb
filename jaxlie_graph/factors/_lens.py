"""The arithmetic of most camera models: from a point to a plane, distortion there, then pixels.

A model takes part through the names of its fields, so it pays only for the terms that it has.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..arrays import ArrayLike, matmul, with_trailing
from ..groups import join, matrix, unpack

# Below this tan²θ, a fisheye's θ/r is a series, whose first missing term is then under 1e-18.
_NEAR_AXIS = 0.01
_ARCTAN_SERIES = [(-1) ** n / (2 * n + 1) for n in range(9)]
# Newton's method undoes a real lens in under ten steps; the rest are for the rim of a wide one.
_NEWTON_STEPS = 30
_LONGEST_STEP = 0.25  # as a share of 1 + the radius, so that a step does not jump over a fold


def polynomial(coefficients: Sequence[Any], s: Array) -> Any:
    """The lowest power comes first."""
    total = coefficients[-1] if coefficients else 0.0
    for coefficient in coefficients[-2::-1]:
        total = coefficient + s * total
    return total


def polynomial_slope(coefficients: Sequence[Any], s: Array) -> Any:
    return polynomial([n * c for n, c in enumerate(coefficients) if n], s)


def angle_gain(x: Array, y: Array, z: Array) -> tuple[Array, Array]:
    """θ/ρ, for a point at ρ from the axis and at the angle θ from it, and its slope over ρ²."""
    across = x * x + y * y
    near = (across < _NEAR_AXIS * z * z) & (z > 0)
    depth = jnp.where(near, z, 1.0)
    tangent = jnp.where(near, across, 0.0) / (depth * depth)
    across = jnp.where(near | (across == 0), 1.0, across)
    gain = jnp.arctan2(jnp.sqrt(across), z) / jnp.sqrt(across)
    slope = 0.5 * (z / (across + z * z) - gain) / across
    return (
        jnp.where(near, polynomial(_ARCTAN_SERIES, tangent) / depth, gain),
        jnp.where(near, polynomial_slope(_ARCTAN_SERIES, tangent) / depth**3, slope),
    )


def sinc_and_cosine(square: Array) -> tuple[Array, Array, Array]:
    """sin θ/θ and cos θ from θ², and whether θ is at most a half turn."""
    near = square < jnp.finfo(square.dtype).eps ** 0.5  # where the series are exact to rounding
    angle = jnp.sqrt(jnp.where(near, 1.0, square))
    sinc = jnp.where(near, 1 - square / 6, jnp.sin(angle) / angle)
    return sinc, jnp.where(near, 1 - square / 2, jnp.cos(angle)), angle <= math.pi


def coordinates(points: ArrayLike) -> Sequence[Array]:
    return unpack(with_trailing(points, (3,), "a point for a camera"))


def radial_jacobian(x: Array, y: Array, gain: Array, slope: Array, over_z: Array) -> Array:
    """Of gain · (x, y) over the point, from the gain's slopes over x² + y² and over z."""
    xy = 2 * slope * x * y
    return matrix(
        [[gain + 2 * slope * x * x, xy, x * over_z], [xy, gain + 2 * slope * y * y, y * over_z]]
    )


class Slopes(NamedTuple):
    """The Jacobian of a distortion over the plane, row by row."""

    xx: Any
    xy: Any
    yx: Any
    yy: Any


class CameraModel:
    """What the camera models share. Each is a named tuple of arrays, so it can be a variable."""

    __slots__ = ()
    _FISHEYE: ClassVar[bool] = False
    _FORWARD: ClassVar[float] = 1.0  # the sign of z in front of the camera

    def project(self, points: ArrayLike) -> Array:
        """Pixels (..., 2) of points (..., 3) in the camera's frame."""
        u, v = self._distort(*self._to_plane(points))
        fx, fy, cx, cy = self._pinhole()
        return join([fx * u + cx, fy * v + cy])

    def project_jacobians(self, points: Array) -> tuple[Array, Array]:
        """The Jacobians of `project` over the fields (..., 2, n) and the points (..., 2, 3)."""
        x, y = self._to_plane(points)
        plane = self._distort(x, y), self._over_coefficients(x, y), self._over_plane(x, y)
        return self._in_pixels(*plane, self._plane_jacobian(points))

    def unproject(self, pixels: ArrayLike) -> Array:
        """Unit vectors (..., 3) in the camera's frame, along which pixels (..., 2) look.

        It is NaN for a pixel that no direction reaches, as beyond the fold of a strong distortion.
        """
        return _unproject(self, with_trailing(pixels, (2,), "a pixel"))

    def _in_pixels(
        self, distorted: Sequence[Array], over: dict[str, Any], slopes: Slopes, over_points: Array
    ) -> tuple[Array, Array]:
        """`project_jacobians`, from those of the steps before the focal lengths."""
        (u, v), (fx, fy, _, _) = distorted, self._pinhole()
        columns = {"f": (u, v), "fx": (u, 0.0), "fy": (0.0, v), "cx": (1.0, 0.0), "cy": (0.0, 1.0)}
        columns |= {k: (fx * du, fy * dv) for k, (du, dv) in over.items()}
        xx, xy, yx, yy = slopes
        over_plane = matrix([[fx * xx, fx * xy], [fy * yx, fy * yy]])
        batch = jnp.broadcast_shapes(
            over_points.shape[:-2], *map(jnp.shape, self._named().values())
        )
        over_fields = matrix([[columns[name][row] for name in self._named()] for row in (0, 1)])
        over_plane, over_points, over_fields = (
            jnp.broadcast_to(m.astype(u.dtype), (*batch, *m.shape[-2:]))
            for m in (over_plane, over_points, over_fields)
        )
        return over_fields, matmul(over_plane, over_points)

    def _named(self) -> dict[str, Any]:
        return self._asdict()  # type: ignore[attr-defined]

    def _pinhole(self) -> tuple[Any, Any, Any, Any]:
        named = self._named()
        fx, fy = (named.get(name, named.get("f")) for name in ("fx", "fy"))
        return fx, fy, named.get("cx", 0.0), named.get("cy", 0.0)

    def _radial_names(self) -> tuple[list[str], list[str]]:
        """The coefficients of the radial gain's numerator and denominator."""
        names = sorted(name for name in self._named() if name.startswith("k"))
        return (names, []) if self._FISHEYE else (names[:3], names[3:])

    def _radial(self) -> list[list[Any]]:
        return [[1.0, *(getattr(self, k) for k in names)] for names in self._radial_names()]

    def _to_plane(self, points: ArrayLike) -> tuple[Array, Array]:
        x, y, z = coordinates(points)
        gain = angle_gain(x, y, z)[0] if self._FISHEYE else self._FORWARD / z
        return gain * x, gain * y

    def _plane_jacobian(self, points: ArrayLike) -> Array:
        x, y, z = coordinates(points)
        if not self._FISHEYE:
            gain = self._FORWARD / z
            return matrix([[gain, 0.0, -gain * x / z], [0.0, gain, -gain * y / z]])
        return radial_jacobian(x, y, *angle_gain(x, y, z), -1 / (x * x + y * y + z * z))

    def _gain(self, s: Array) -> Any:
        above, below = self._radial()
        return polynomial(above, s) / polynomial(below, s)

    def _distort(self, x: Array, y: Array) -> tuple[Array, Array]:
        s, named = x * x + y * y, self._named()
        gain = self._gain(s)
        if "p1" not in named:
            return gain * x, gain * y
        p1, p2 = named["p1"], named["p2"]
        return (
            gain * x + 2 * p1 * x * y + p2 * (s + 2 * x * x),
            gain * y + 2 * p2 * x * y + p1 * (s + 2 * y * y),
        )

    def _over_plane(self, x: Array, y: Array) -> Slopes:
        s, (above, below) = x * x + y * y, self._radial()
        gain, p1, p2 = self._gain(s), getattr(self, "p1", 0.0), getattr(self, "p2", 0.0)
        slope = (
            2
            * (polynomial_slope(above, s) - gain * polynomial_slope(below, s))
            / polynomial(below, s)
        )
        across = slope * x * y + 2 * p1 * x + 2 * p2 * y
        return Slopes(
            gain + slope * x * x + 2 * p1 * y + 6 * p2 * x,
            across,
            across,
            gain + slope * y * y + 2 * p2 * x + 6 * p1 * y,
        )

    def _over_coefficients(self, x: Array, y: Array) -> dict[str, tuple[Array, Array]]:
        s = x * x + y * y
        share = 1 / polynomial(self._radial()[1], s)
        slopes = {"p1": (2 * x * y, s + 2 * y * y), "p2": (s + 2 * x * x, 2 * x * y)}
        for names, scale in zip(self._radial_names(), (share, -share * self._gain(s)), strict=True):
            slopes |= {k: (scale * s**n * x, scale * s**n * y) for n, k in enumerate(names, 1)}
        return slopes

    def _newton_step(self, plane: Sequence[Array], goal: Sequence[Array]) -> tuple[Array, Array]:
        x, y = plane
        (u, v), (xx, xy, yx, yy) = self._distort(x, y), self._over_plane(x, y)
        du, dv, determinant = goal[0] - u, goal[1] - v, xx * yy - xy * yx
        determinant = jnp.where(determinant > 0, determinant, 1.0)
        longest = lax.stop_gradient(_LONGEST_STEP * (1 + jnp.abs(x) + jnp.abs(y)))
        return (
            x + jnp.clip((yy * du - xy * dv) / determinant, -longest, longest),
            y + jnp.clip((xx * dv - yx * du) / determinant, -longest, longest),
        )

    def _undistort(self, goal: Sequence[Array]) -> tuple[Array, Array, Array]:
        """The point of the plane that is distorted to `goal`, and whether there is one."""
        if not self._radial_names()[0]:
            return goal[0], goal[1], jnp.ones(goal[0].shape, bool)
        model, target = lax.stop_gradient((self, goal))
        # From the centre, which lies on the near side of every fold.
        start = model._newton_step([jnp.zeros_like(x) for x in target], target)  # noqa: SLF001
        step = type(self)._newton_step  # noqa: SLF001
        plane = lax.fori_loop(0, _NEWTON_STEPS, lambda _, p: step(model, p, target), start)
        # At the root, two more steps carry the exact first and second derivatives.
        x, y = self._newton_step(self._newton_step(plane, goal), goal)
        (u, v), (xx, xy, yx, yy) = self._distort(x, y), self._over_plane(x, y)
        miss = jnp.abs(u - goal[0]) + jnp.abs(v - goal[1])
        found = (miss < jnp.finfo(x.dtype).eps ** 0.5) & (xx > 0) & (xx * yy > xy * yx)
        return jnp.where(found, x, goal[0]), jnp.where(found, y, goal[1]), found

    def _rays(self, pixels: Array) -> tuple[Array, Array]:
        (u, v), (fx, fy, cx, cy) = unpack(pixels), self._pinhole()
        x, y, found = self._undistort([(u - cx) / fx, (v - cy) / fy])
        s = x * x + y * y
        if not self._FISHEYE:
            gain = lax.rsqrt(1 + s)
            return join([gain * x, gain * y, gain * self._FORWARD]), found
        gain, ahead, reached = sinc_and_cosine(s)
        return join([gain * x, gain * y, ahead]), found & reached

    def _depth(self, point: Array) -> Array:
        return jnp.linalg.norm(point) if self._FISHEYE else self._FORWARD * point[2]


def depth_of(model: CameraModel, point: Array) -> Array:
    """Of a point in the camera's frame. It is negative where the lens sees a mirror image."""
    return model._depth(point)  # noqa: SLF001


def rays(model: CameraModel, pixels: Array) -> tuple[Array, Array]:
    """`unproject`, and where it holds. Elsewhere the direction leaves the distortion out."""
    return model._rays(pixels)  # noqa: SLF001


@jax.jit
def _unproject(model: CameraModel, pixels: Array) -> Array:
    directions, found = rays(model, pixels)
    return jnp.where(found[..., None], directions, jnp.nan)
