"""Thin-prism distortion: a shift along each axis that grows with the radius."""

# A model here is made of other models.
# ruff: noqa: SLF001

from collections import namedtuple
from typing import Any

from jax import Array

from ._lens import CameraModel, Slopes, polynomial, polynomial_slope


class ThinPrism(CameraModel):
    """Adds sx1 r² + sx2 r⁴ + … to x, and the like to y, for the fields that the model has."""

    __slots__ = ()

    def _prism_names(self) -> list[list[str]]:
        return [sorted(k for k in self._named() if k.startswith(axis)) for axis in ("sx", "sy")]

    def _prism(self) -> list[list[Any]]:
        return [[0.0, *(getattr(self, k) for k in names)] for names in self._prism_names()]

    def _distort(self, x: Array, y: Array) -> tuple[Array, Array]:
        u, v = super()._distort(x, y)
        du, dv = (polynomial(terms, x * x + y * y) for terms in self._prism())
        return u + du, v + dv

    def _over_plane(self, x: Array, y: Array) -> Slopes:
        xx, xy, yx, yy = super()._over_plane(x, y)
        du, dv = (2 * polynomial_slope(terms, x * x + y * y) for terms in self._prism())
        return Slopes(xx + du * x, xy + du * y, yx + dv * x, yy + dv * y)

    def _over_coefficients(self, x: Array, y: Array) -> dict[str, tuple[Any, Any]]:
        s, (along_x, along_y) = x * x + y * y, self._prism_names()
        slopes: dict[str, tuple[Any, Any]] = super()._over_coefficients(x, y)
        slopes |= {k: (s**n, 0.0) for n, k in enumerate(along_x, 1)}
        return slopes | {k: (0.0, s**n) for n, k in enumerate(along_y, 1)}


class _RadialStage(CameraModel, namedtuple("Fields", "k0 k1 k2 k3 k4 k5")):
    __slots__ = ()
    _FISHEYE = True


class _PrismStage(ThinPrism, namedtuple("Fields", "p2 p1 sx1 sx2 sy1 sy2")):
    __slots__ = ()


# Each field of the model that the second stage takes, and its name there.
_PRISM_FIELDS = dict(zip(("p0", "p1", "s0", "s1", "s2", "s3"), _PrismStage._fields, strict=True))


class RadialThenPrism(CameraModel):
    """The tangential and prism terms act on the point that the radial gain has already moved."""

    __slots__ = ()

    def _stages(self) -> tuple[CameraModel, CameraModel]:
        named = self._named()
        radial = _RadialStage(*(named[k] for k in _RadialStage._fields))
        return radial, _PrismStage(*(named[k] for k in _PRISM_FIELDS))

    def _distort(self, x: Array, y: Array) -> tuple[Array, Array]:
        radial, prism = self._stages()
        return prism._distort(*radial._distort(x, y))

    def _over_plane(self, x: Array, y: Array) -> Slopes:
        radial, prism = self._stages()
        a, b = prism._over_plane(*radial._distort(x, y)), radial._over_plane(x, y)
        (xx, yx), (xy, yy) = _times(a, b.xx, b.yx), _times(a, b.xy, b.yy)
        return Slopes(xx, xy, yx, yy)

    def _over_coefficients(self, x: Array, y: Array) -> dict[str, tuple[Array, Array]]:
        radial, prism = self._stages()
        moved, first = radial._distort(x, y), radial._over_coefficients(x, y)
        through, second = prism._over_plane(*moved), prism._over_coefficients(*moved)
        slopes = {k: _times(through, *first[k]) for k in _RadialStage._fields}
        return slopes | {k: second[there] for k, there in _PRISM_FIELDS.items()}


def _times(slopes: Slopes, x: Array, y: Array) -> tuple[Array, Array]:
    return slopes.xx * x + slopes.xy * y, slopes.yx * x + slopes.yy * y
