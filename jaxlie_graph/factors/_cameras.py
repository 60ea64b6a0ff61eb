"""Camera models. Each is a named tuple of arrays, so a batch of them is a variable as it is."""

import dataclasses
from collections import namedtuple
from typing import Any, NamedTuple, Self

import jax
from jax import Array

from ..arrays import STATIC, ArrayLike, as_float
from ..groups import SE3, join, unpack
from ._lens import CameraModel
from ._prisms import RadialThenPrism, ThinPrism
from ._wide_lenses import DivisionLens, FieldOfViewLens, Panorama, UnifiedLens


class SimplePinhole(CameraModel, namedtuple("Fields", "f cx cy")):
    """A `Pinhole` with one focal length."""

    __slots__ = ()


class Pinhole(CameraModel, namedtuple("Fields", "fx fy cx cy")):
    """Focal lengths and principal point, in pixels. The camera looks along +z, x right, y down."""

    __slots__ = ()


class SimpleRadial(CameraModel, namedtuple("Fields", "f cx cy k1")):
    """A `SimplePinhole` whose image plane is scaled by 1 + k1 r²."""

    __slots__ = ()


class Radial(CameraModel, namedtuple("Fields", "f cx cy k1 k2")):
    """A `SimplePinhole` whose image plane is scaled by 1 + k1 r² + k2 r⁴."""

    __slots__ = ()


class RadialTangential(CameraModel, namedtuple("Fields", "fx fy cx cy k1 k2 p1 p2 k3")):
    """A pinhole with OpenCV's distortion, in OpenCV's order."""

    __slots__ = ()


class Rational(CameraModel, namedtuple("Fields", "fx fy cx cy k1 k2 p1 p2 k3 k4 k5 k6")):
    """A `RadialTangential` whose radial gain is divided by 1 + k4 r² + k5 r⁴ + k6 r⁶."""

    __slots__ = ()


class Fisheye(CameraModel, namedtuple("Fields", "fx fy cx cy k1 k2 k3 k4")):
    """Kannala and Brandt's model: the angle θ from +z lands at θ (1 + k1 θ² + … + k4 θ⁸)."""

    __slots__ = ()
    _FISHEYE = True


class SimpleRadialFisheye(CameraModel, namedtuple("Fields", "f cx cy k1")):
    """A `Fisheye` with one focal length and one coefficient."""

    __slots__ = ()
    _FISHEYE = True


class RadialFisheye(CameraModel, namedtuple("Fields", "f cx cy k1 k2")):
    """A `Fisheye` with one focal length and two coefficients."""

    __slots__ = ()
    _FISHEYE = True


class SimpleEquidistant(CameraModel, namedtuple("Fields", "f cx cy")):
    """An `Equidistant` with one focal length."""

    __slots__ = ()
    _FISHEYE = True


class Equidistant(CameraModel, namedtuple("Fields", "fx fy cx cy")):
    """A `Fisheye` with no distortion: the angle θ from +z lands at θ."""

    __slots__ = ()
    _FISHEYE = True


class ThinPrismFisheye(ThinPrism, namedtuple("Fields", "fx fy cx cy k1 k2 p1 p2 k3 k4 sx1 sy1")):
    """A `Fisheye` plus OpenCV's tangential terms and (sx1, sy1) θ², as in ETH3D."""

    __slots__ = ()
    _FISHEYE = True


class RadTanThinPrismFisheye(
    RadialThenPrism, namedtuple("Fields", "fx fy cx cy k0 k1 k2 k3 k4 k5 p0 p1 s0 s1 s2 s3")
):
    """A fisheye with the gain 1 + k0 θ² + … + k5 θ¹², and after it tangential and prism terms.

    It is also known as Fisheye624. p0 is OpenCV's p2, and the prism adds s0 r² + s1 r⁴ to x and
    s2 r² + s3 r⁴ to y.
    """

    __slots__ = ()
    _FISHEYE = True


class FieldOfView(FieldOfViewLens, namedtuple("Fields", "fx fy cx cy omega")):
    """Devernay and Faugeras's model: the radius r lands at atan(2 r tan(ω/2))/ω."""

    __slots__ = ()


class SimpleDivision(DivisionLens, namedtuple("Fields", "f cx cy k1")):
    """A `Division` with one focal length."""

    __slots__ = ()


class Division(DivisionLens, namedtuple("Fields", "fx fy cx cy k1")):
    """Fitzgibbon's model: (x, y) on the image plane looks along (x, y, 1 + k1 (x² + y²))."""

    __slots__ = ()


class EnhancedUnified(UnifiedLens, namedtuple("Fields", "fx fy cx cy alpha beta")):
    """The EUCM: a pinhole that divides by α √(β (x² + y²) + z²) + (1 − α) z in place of z."""

    __slots__ = ()


class Equirectangular(Panorama, namedtuple("Fields", "width height")):
    """A panorama of the whole sphere, with its size in pixels. +z is at its centre, −y on top."""

    __slots__ = ()


class BalIntrinsics(CameraModel, namedtuple("Fields", "f k1 k2")):
    """The camera of BAL and Bundler. It looks along −z, x right, y up, from the image's centre."""

    __slots__ = ()
    _FORWARD = -1.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Calibration:
    """A camera model as a variable of which only the fields named in `free` move.

    Its tangent is those fields, in that order.

    >>> lens = Calibration(SimpleRadial(500.0, 320.0, 240.0, 0.0), ("f", "k1"))
    >>> lens.retract([5.0, 0.5]).model.cx
    320.0
    """

    model: Any
    free: tuple[str, ...] = dataclasses.field(metadata=STATIC)

    def __post_init__(self) -> None:
        free = (self.free,) if isinstance(self.free, str) else tuple(self.free)
        object.__setattr__(self, "free", free)
        # JAX also rebuilds pytrees around placeholders, which have no fields.
        fields = getattr(self.model, "_fields", free)
        if not free or len(set(free)) < len(free) or not set(free) <= set(fields):
            raise ValueError(f"free must name one or more of {fields}, each once, got {free}")

    def retract(self, tangent: ArrayLike) -> Self:
        """The model with the tangent (..., len(free)) added to its free fields."""
        steps = zip(self.free, unpack(as_float(tangent)), strict=True)
        moved = {name: getattr(self.model, name) + step for name, step in steps}
        return type(self)(self.model._replace(**moved), self.free)

    def local(self, other: Self) -> Array:
        """The tangent that leads to `other`'s free fields."""
        return join([getattr(other.model, k) - getattr(self.model, k) for k in self.free])

    def project(self, points: ArrayLike) -> Array:
        """The model's `project`."""
        return self.model.project(points)

    def project_jacobians(self, points: Array) -> tuple[Array, Array]:
        """The Jacobians of `project` over the free fields and over the points."""
        over_fields, over_points = self.model.project_jacobians(points)
        columns = dict(zip(self.model._fields, unpack(over_fields), strict=True))
        return join([columns[name] for name in self.free]), over_points

    def unproject(self, pixels: ArrayLike) -> Array:
        """The model's `unproject`."""
        return self.model.unproject(pixels)


Intrinsics = CameraModel | Calibration


class Camera(NamedTuple):
    """A camera-to-world pose and its own intrinsics, as one variable, in that order."""

    pose: SE3
    intrinsics: Intrinsics


def model_of(intrinsics: Any) -> Any:
    return intrinsics.model if isinstance(intrinsics, Calibration) else intrinsics
