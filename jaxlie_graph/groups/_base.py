"""The interface of every group, derived once from a few primitives."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import (
    ArrayLike,
    as_float,
    default_float,
    einsum,
    matmul,
    matvec,
    same_rank,
    with_trailing,
)
from ._batch import Batch, Shape, as_shape
from ._components import Parts, pack, unpack
from ._eager import columns, one_dispatch
from ._formulas import Formulas

G = TypeVar("G", bound="LieGroup")


# Each primitive runs under `jit`: one dispatch when called eagerly, and one cached trace otherwise.
@functools.partial(jax.jit, static_argnums=0)
def _on_components(primitive: Callable[..., Parts], *arrays: Array) -> Array:
    return pack(primitive(*map(unpack, same_rank(*arrays))))


@functools.partial(jax.jit, static_argnums=0)
def _on_arrays(primitive: Callable[..., Array], *arrays: Array) -> Array:
    return primitive(*arrays)


@functools.partial(jax.jit, static_argnums=(0, 1), inline=True)
def _constant(numbers: tuple[float, ...], dtype: np.dtype) -> Array:
    """A dispatch is several times as quick as a transfer from the host."""
    return jnp.asarray(as_float(np.asarray(numbers, dtype)))


class LieGroup(Batch, Formulas):
    """A batch of group elements: a frozen pytree whose one leaf has shape (*shape, parameter_dim).

    An element maps body coordinates to world coordinates. Tangents are ordered translation,
    velocity, rotation (radians), log-scale, and steps are taken on the right. Leading axes
    broadcast. Every Jacobian is over right steps of its group arguments, and into right steps of a
    group result.
    """

    __array_ufunc__ = None  # makes `ndarray @ g` an error instead of an array of objects

    # Checks of arguments.

    @classmethod
    def _tangent(cls, v: ArrayLike) -> Array:
        return with_trailing(v, (cls.tangent_dim,), f"a tangent of {cls.__name__}")

    @classmethod
    def _point(cls, p: ArrayLike) -> Array:
        return with_trailing(p, (cls.space_dim,), f"a point for {cls.__name__}")

    def _binary(self, primitive: Callable[..., Parts], other: Array) -> Array:
        mine, theirs = self.shape, other.shape[:-1]
        sizes = zip(reversed(mine), reversed(theirs), strict=False)
        if mine != theirs and any(a != b and 1 not in (a, b) for a, b in sizes):
            raise ValueError(f"batch shapes {mine} and {theirs} do not broadcast")
        return _on_components(primitive, self._parameters, other)

    # Construction.

    @classmethod
    def identity(cls, shape: Shape = (), dtype: Any = None) -> Self:
        """A batch of identities."""
        if shape == ():
            return cls._wrap(_constant(cls._IDENTITY, np.dtype(dtype or default_float())))
        one = np.asarray(cls._IDENTITY, dtype or default_float())
        return cls(np.broadcast_to(one, (*as_shape(shape), len(one))))

    @classmethod
    def random(cls, key: Array, shape: Shape = (), dtype: Any = None) -> Self:
        """Uniform rotations, with standard normal translations and log-scales."""
        full = (*as_shape(shape), cls.parameter_dim)
        return cls(jax.random.normal(key, full, dtype or default_float())).normalize()

    @classmethod
    def exp(cls, tangent: ArrayLike) -> Self:
        """The exponential of tangents (..., tangent_dim)."""
        return cls._wrap(_on_components(cls._exp, cls._tangent(tangent)))

    @classmethod
    def from_matrix(cls, matrix: ArrayLike) -> Self:
        """From matrices (..., matrix_dim, matrix_dim), or without their constant last rows.

        A slightly non-orthogonal rotation block gives the nearest rotation.
        """
        array = as_float(matrix)
        rows = cls.space_dim if array.shape[-2:-1] == (cls.space_dim,) else cls.matrix_dim
        array = with_trailing(array, (rows, cls.matrix_dim), f"a matrix of {cls.__name__}")
        return cls._wrap(_on_arrays(cls._from_matrix, array))

    # The algebra.

    @classmethod
    def hat(cls, tangent: ArrayLike) -> Array:
        """Tangents as matrices of the Lie algebra, (..., matrix_dim, matrix_dim)."""
        return _on_arrays(cls._hat, cls._tangent(tangent))

    @classmethod
    def vee(cls, matrix: ArrayLike) -> Array:
        """The inverse of `hat`."""
        what = f"an algebra matrix of {cls.__name__}"
        return _on_arrays(cls._vee, with_trailing(matrix, (cls.matrix_dim,) * 2, what))

    @classmethod
    def bracket(cls, first: ArrayLike, second: ArrayLike) -> Array:
        """The Lie bracket [first, second] of tangents (..., tangent_dim)."""
        return _on_components(cls._bracket, cls._tangent(first), cls._tangent(second))

    @classmethod
    @one_dispatch
    def ad(cls, tangent: ArrayLike) -> Array:
        """The matrix (..., tangent_dim, tangent_dim) of u ↦ [tangent, u]."""
        hat = cls.hat(tangent)[..., None, :, :]
        basis = cls.hat(jnp.eye(cls.tangent_dim, dtype=hat.dtype))
        return cls.vee(matmul(hat, basis) - matmul(basis, hat)).mT

    @classmethod
    def left_jacobian(cls, tangent: ArrayLike) -> Array:
        """J (..., tangent_dim, tangent_dim) with exp(v + d) ≈ exp(J d) exp(v)."""
        return _on_arrays(cls._left_jacobian, cls._tangent(tangent))

    @classmethod
    def left_jacobian_inverse(cls, tangent: ArrayLike) -> Array:
        """The inverse of `left_jacobian`, for angles below 2π."""
        return _on_arrays(cls._left_jacobian_inverse, cls._tangent(tangent))

    @classmethod
    @one_dispatch
    def right_jacobian(cls, tangent: ArrayLike) -> Array:
        """J with exp(v + d) ≈ exp(v) exp(J d): the Jacobian of `exp`."""
        return cls.left_jacobian(-cls._tangent(tangent))

    @classmethod
    @one_dispatch
    def right_jacobian_inverse(cls, tangent: ArrayLike) -> Array:
        """The inverse of `right_jacobian`, for angles below 2π."""
        return cls.left_jacobian_inverse(-cls._tangent(tangent))

    # Group operations.

    def log(self) -> Array:
        """Tangents (..., tangent_dim), with a rotation angle of at most π."""
        return _on_components(self._log, self._parameters)

    def inverse(self) -> Self:
        """The map from world to body."""
        return self._wrap(_on_components(self._inverse, self._parameters))

    def compose(self, other: Self) -> Self:
        """self · other, also written `self @ other`."""
        return self._wrap(self._binary(self._compose, self._parameters_of(other)))

    def between(self, other: Self) -> Self:
        """self⁻¹ · other: `other` as seen from `self`."""
        return self._wrap(self._binary(self._between, self._parameters_of(other)))

    def apply(self, points: ArrayLike) -> Array:
        """Points (..., space_dim) from body to world, also written `self @ points`."""
        return self._binary(self._apply, self._point(points))

    def apply_inverse(self, points: ArrayLike) -> Array:
        """Points (..., space_dim) from world to body."""
        return self._binary(self._apply_inverse, self._point(points))

    @overload
    def __matmul__(self, other: Self) -> Self: ...
    @overload
    def __matmul__(self, other: Array | np.ndarray | Sequence[Any]) -> Array: ...
    def __matmul__(self, other: Any) -> Any:
        is_group = isinstance(other, LieGroup)
        return self.compose(other) if is_group else self.apply(other)

    @one_dispatch
    def retract(self, tangent: ArrayLike) -> Self:
        """self · exp(tangent): a step in the body frame."""
        return self.compose(self.exp(tangent))

    def _retract_first_order(self, tangent: Array) -> Self:
        """Agrees with `retract` in value and Jacobian at zero, and is far cheaper to compile."""
        return self.compose(self._wrap(_on_components(self._exp_first_order, tangent)))

    @one_dispatch
    def local(self, other: Self) -> Array:
        """log(self⁻¹ · other): the step that `retract` needs to reach `other`."""
        return self.between(other).log()

    def adjoint(self) -> Array:
        """Ad (..., tangent_dim, tangent_dim), with g exp(v) = exp(Ad v) g."""
        return _on_arrays(self._adjoint, self._parameters)

    @one_dispatch
    def transform_twist(self, twist: ArrayLike) -> Array:
        """Twists (..., tangent_dim) from the body's frame to the world's: Ad v.

        The linear part of the result is the velocity of the body's point at the world's origin.
        """
        return matvec(self.adjoint(), self._tangent(twist))

    @one_dispatch
    def transform_wrench(self, wrench: ArrayLike) -> Array:
        """Wrenches (..., tangent_dim) from the body's frame to the world's: Ad⁻ᵀ f.

        A wrench is force, then torque about its frame's origin, so f · v is power in any frame.
        """
        return matvec(self.inverse().adjoint().mT, self._tangent(wrench))

    def as_matrix(self) -> Array:
        """Matrices (..., matrix_dim, matrix_dim), homogeneous where there is a translation."""
        return _on_arrays(self._as_matrix, self._parameters)

    @abc.abstractmethod
    def rotation(self) -> LieGroup:
        """The rotation, as SO2 or SO3."""

    def translation(self) -> Array:
        """The body's origin in the world, (..., space_dim); zero for the linear groups."""
        if self.matrix_dim == self.space_dim:
            return jnp.zeros((*self.shape, self.space_dim), self.dtype)
        return columns(self._parameters, self._ROTATION_SIZE, self._ROTATION_SIZE + self.space_dim)

    # Closed-form Jacobians of the operations.

    @one_dispatch
    def log_jacobian(self) -> Array:
        """The Jacobian of `log`, (..., tangent_dim, tangent_dim)."""
        return self.right_jacobian_inverse(self.log())

    @one_dispatch
    def inverse_jacobian(self) -> Array:
        """The Jacobian of `inverse`, (..., tangent_dim, tangent_dim)."""
        return -self.adjoint()

    @one_dispatch
    def compose_jacobians(self, other: Self) -> tuple[Array, Array]:
        """The Jacobians of `compose` over self and over other."""
        shape = self.compose(other).shape
        return _with_identity(other.inverse().broadcast_to(shape).adjoint())

    @one_dispatch
    def between_jacobians(self, other: Self) -> tuple[Array, Array]:
        """The Jacobians of `between` over self and over other."""
        return _with_identity(-self.between(other).inverse().adjoint())

    @one_dispatch
    def apply_jacobians(self, points: ArrayLike) -> tuple[Array, Array]:
        """The Jacobians of `apply` over self (..., space_dim, tangent_dim) and over the points."""
        velocities = self._velocities(self._point(points))
        linear = self._linear_part(velocities.shape[:-2])
        return matmul(linear, velocities), linear

    @one_dispatch
    def apply_inverse_jacobians(self, points: ArrayLike) -> tuple[Array, Array]:
        """The Jacobians of `apply_inverse` over self and over the points."""
        velocities = self._velocities(self.apply_inverse(points))
        return -velocities, self.inverse()._linear_part(velocities.shape[:-2])

    def _linear_part(self, shape: tuple[int, ...]) -> Array:
        n = self.space_dim
        return self.broadcast_to(jnp.broadcast_shapes(self.shape, shape)).as_matrix()[..., :n, :n]

    @classmethod
    def _velocities(cls, points: Array) -> Array:
        """The Jacobian of exp(v) · points at v = 0."""
        n = cls.space_dim
        basis = cls.hat(jnp.eye(cls.tangent_dim, dtype=points.dtype))
        linear = einsum("kij,...j->...ik", basis[:, :n, :n], points)
        return jnp.add(*same_rank(linear, basis[:, :n, n : n + 1].sum(axis=-1).T))

    # Curves and averages.

    @one_dispatch
    def interpolate(self, other: Self, fraction: ArrayLike) -> Self:
        """The geodesic from self (fraction 0) to other (fraction 1). `fraction` has batch shape."""
        step = self.local(other)
        along = jnp.asarray(fraction, step.dtype)[..., None]
        return self.retract(jnp.multiply(*same_rank(along, step)))

    def mean(self, weights: ArrayLike = None, axis: int = 0, iterations: int = 16) -> Self:
        """The weighted bi-invariant mean m along a batch axis, where Σ wᵢ m.local(gᵢ) = 0.

        `weights` has the batch shape, or one entry per element along `axis`. The mean is unique
        when the rotations lie within a quarter turn of it.
        """
        axis = self._axis(axis)
        w = jnp.ones(self.shape[axis], self.dtype) if weights is None else as_float(weights)
        if w.shape == (self.shape[axis],):
            w = w.reshape([-1 if k == axis else 1 for k in range(len(self.shape))])
        elif w.shape != self.shape:
            expected = f"{(self.shape[axis],)} or {self.shape}"
            raise ValueError(f"weights must have shape {expected}, got {w.shape}")
        w = jnp.broadcast_to(w, self.shape).astype(self.dtype)[..., None]
        w = w / w.sum(axis, keepdims=True)

        def improve(_: Any, mean: Self) -> Self:
            return mean.retract((w * mean.local(self)).sum(axis, keepdims=True))

        heaviest = jnp.take_along_axis(self._parameters, w.argmax(axis, keepdims=True), axis)
        mean = lax.fori_loop(0, iterations, improve, self._wrap(heaviest))
        return self._wrap(mean._parameters.squeeze(axis))

    def cumulative_compose(self, axis: int = 0) -> Self:
        """g₀, g₀g₁, g₀g₁g₂, … along a batch axis: odometry to a trajectory, in parallel."""
        return _cumulative_compose(self, self._axis(axis))

    def is_close(self, other: Self, tolerance: float | None = None) -> Array:
        """Where every entry of `local(other)` is within the tolerance; √eps by default."""
        self._parameters_of(other)
        return _is_close(self, other, tolerance)


@jax.jit
def _is_close(a: G, b: G, tolerance: float | None) -> Array:
    step = a.local(b)
    limit = float(jnp.finfo(step.dtype).eps) ** 0.5 if tolerance is None else tolerance
    return jnp.all(jnp.abs(step) <= limit, axis=-1)


@functools.partial(jax.jit, static_argnums=1)
def _cumulative_compose(elements: G, axis: int) -> G:
    return lax.associative_scan(type(elements).compose, elements, axis=axis)


def _with_identity(jacobian: Array) -> tuple[Array, Array]:
    identity = jnp.eye(jacobian.shape[-1], dtype=jacobian.dtype)
    return jacobian, jnp.broadcast_to(identity, jacobian.shape)
