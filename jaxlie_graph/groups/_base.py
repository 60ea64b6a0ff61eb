"""The interface of every group, derived once from a few primitives."""

from __future__ import annotations

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Generic, Self, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.lib.array_utils import normalize_axis_index

from .._arrays import (
    ArrayLike,
    as_float,
    default_float,
    einsum,
    is_on_host,
    is_traced,
    matmul,
    to_jax,
    with_trailing,
)
from ._components import Parts, pack, unpack

G = TypeVar("G", bound="LieGroup")
Shape = int | Sequence[int]


def _as_shape(shape: Shape) -> tuple[int, ...]:
    return tuple(shape) if isinstance(shape, Sequence) else (int(shape),)


# Each primitive runs under `jit`: one dispatch when called eagerly, and one cached trace otherwise.
@functools.partial(jax.jit, static_argnums=0)
def _on_components(primitive: Callable[..., Parts], *arrays: Array) -> Array:
    return pack(primitive(*map(unpack, arrays)))


@functools.partial(jax.jit, static_argnums=0)
def _on_arrays(primitive: Callable[..., Array], *arrays: Array) -> Array:
    return primitive(*arrays)


class LieGroup(abc.ABC):
    """A batch of group elements: a frozen pytree whose one leaf has shape (*shape, parameter_dim).

    An element maps body coordinates to world coordinates. Tangents are ordered translation,
    rotation (radians), log-scale, and steps are taken on the right. Leading axes broadcast.
    Every Jacobian is over right steps of its group arguments, and into right steps of a group
    result.
    """

    tangent_dim: ClassVar[int]
    """Length of a tangent vector."""
    space_dim: ClassVar[int]
    """Length of the points that the group acts on."""
    matrix_dim: ClassVar[int]
    """Side of `as_matrix`."""
    parameter_dim: ClassVar[int]
    """Length of `parameters`."""

    _IDENTITY: ClassVar[tuple[float, ...]]
    _ROTATION_SIZE: ClassVar[int]  # leading parameters that hold the unit complex or quaternion
    _parameters: Array

    __array_ufunc__ = None  # makes `ndarray @ g` an error instead of an array of objects

    def __init__(self, parameters: ArrayLike) -> None:
        """Wrap stored parameters (..., parameter_dim) as they are; see `parameters`."""
        name = f"{type(self).__name__} parameters"
        array = to_jax(with_trailing(parameters, (self.parameter_dim,), name))
        object.__setattr__(self, "_parameters", array)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if hasattr(cls, "_IDENTITY"):
            cls.parameter_dim = len(cls._IDENTITY)
            key = jax.tree_util.GetAttrKey("_parameters")
            jax.tree_util.register_pytree_with_keys(
                cls,
                lambda g: ([(key, g._parameters)], None),
                lambda _, leaves: cls._wrap(*leaves),
                lambda g: ([g._parameters], None),
            )

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(f"{type(self).__name__} is immutable")

    @classmethod
    def _wrap(cls, parameters: Any) -> Self:
        # JAX rebuilds pytrees around placeholders, so this path checks nothing.
        element = object.__new__(cls)
        object.__setattr__(element, "_parameters", parameters)
        return element

    # Primitives on lists of components.

    @staticmethod
    @abc.abstractmethod
    def _exp(v: Parts) -> Parts: ...

    @staticmethod
    @abc.abstractmethod
    def _log(g: Parts) -> Parts: ...

    @staticmethod
    @abc.abstractmethod
    def _inverse(g: Parts) -> Parts: ...

    @staticmethod
    @abc.abstractmethod
    def _compose(g: Parts, h: Parts) -> Parts: ...

    @staticmethod
    @abc.abstractmethod
    def _apply(g: Parts, p: Parts) -> Parts: ...

    @staticmethod
    @abc.abstractmethod
    def _exp_first_order(v: Parts) -> Parts: ...

    # Groups with a translation override these two to subtract positions before rotating them,
    # which keeps the digits of nearby poses far from the origin.

    @classmethod
    def _between(cls, g: Parts, h: Parts) -> Parts:
        return cls._compose(cls._inverse(g), h)

    @classmethod
    def _apply_inverse(cls, g: Parts, p: Parts) -> Parts:
        return cls._apply(cls._inverse(g), p)

    # Primitives on arrays.

    @staticmethod
    @abc.abstractmethod
    def _as_matrix(g: Array) -> Array: ...

    @staticmethod
    @abc.abstractmethod
    def _from_matrix(m: Array) -> Array: ...

    @staticmethod
    @abc.abstractmethod
    def _hat(v: Array) -> Array: ...

    @staticmethod
    @abc.abstractmethod
    def _vee(m: Array) -> Array: ...

    @staticmethod
    @abc.abstractmethod
    def _adjoint(g: Array) -> Array: ...

    @staticmethod
    @abc.abstractmethod
    def _left_jacobian(v: Array) -> Array: ...

    @staticmethod
    @abc.abstractmethod
    def _left_jacobian_inverse(v: Array) -> Array: ...

    # Checks of arguments.

    @classmethod
    def _tangent(cls, v: ArrayLike) -> Array:
        return with_trailing(v, (cls.tangent_dim,), f"a tangent of {cls.__name__}")

    @classmethod
    def _point(cls, p: ArrayLike) -> Array:
        return with_trailing(p, (cls.space_dim,), f"a point for {cls.__name__}")

    @classmethod
    def _parameters_of(cls, other: Any) -> Array:
        if not isinstance(other, cls):
            raise TypeError(f"expected an element of {cls.__name__}, got {type(other).__name__}")
        return other._parameters

    def _binary(self, primitive: Callable[..., Parts], other: Array) -> Array:
        try:
            jnp.broadcast_shapes(self.shape, other.shape[:-1])
        except ValueError:
            shapes = f"{self.shape} and {other.shape[:-1]}"
            raise ValueError(f"batch shapes {shapes} do not broadcast") from None
        return _on_components(primitive, self._parameters, other)

    # Construction.

    @classmethod
    def identity(cls, shape: Shape = (), dtype: Any = None) -> Self:
        """A batch of identities."""
        one = np.asarray(cls._IDENTITY, dtype or default_float())
        return cls(np.broadcast_to(one, (*_as_shape(shape), len(one))))

    @classmethod
    def random(cls, key: Array, shape: Shape = (), dtype: Any = None) -> Self:
        """Uniform rotations, with standard normal translations and log-scales."""
        full = (*_as_shape(shape), cls.parameter_dim)
        return cls(jax.random.normal(key, full, dtype or default_float())).normalize()

    @classmethod
    def exp(cls, tangent: ArrayLike) -> Self:
        """The exponential of tangents (..., tangent_dim)."""
        return cls._wrap(_on_components(cls._exp, cls._tangent(tangent)))

    @classmethod
    def from_matrix(cls, matrix: ArrayLike) -> Self:
        """From matrices (..., matrix_dim, matrix_dim), or without their constant last row.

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
    def right_jacobian(cls, tangent: ArrayLike) -> Array:
        """J with exp(v + d) ≈ exp(v) exp(J d): the Jacobian of `exp`."""
        return cls.left_jacobian(-cls._tangent(tangent))

    @classmethod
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

    def retract(self, tangent: ArrayLike) -> Self:
        """self · exp(tangent): a step in the body frame."""
        return self.compose(self.exp(tangent))

    def _retract_first_order(self, tangent: Array) -> Self:
        """Agrees with `retract` in value and Jacobian at zero, and is far cheaper to compile."""
        return self.compose(self._wrap(_on_components(self._exp_first_order, tangent)))

    def local(self, other: Self) -> Array:
        """log(self⁻¹ · other): the step that `retract` needs to reach `other`."""
        return self.between(other).log()

    def adjoint(self) -> Array:
        """Ad (..., tangent_dim, tangent_dim), with g exp(v) = exp(Ad v) g."""
        return _on_arrays(self._adjoint, self._parameters)

    def as_matrix(self) -> Array:
        """Matrices (..., matrix_dim, matrix_dim), homogeneous where there is a translation."""
        return _on_arrays(self._as_matrix, self._parameters)

    def parameters(self) -> Array:
        """The stored numbers: (cos, sin) or a wxyz quaternion, then translation, then log-scale."""
        return self._parameters

    @abc.abstractmethod
    def rotation(self) -> LieGroup:
        """The rotation, as SO2 or SO3."""

    def translation(self) -> Array:
        """The body's origin in the world, (..., space_dim); zero for the linear groups."""
        if self.matrix_dim == self.space_dim:
            return jnp.zeros((*self.shape, self.space_dim), self.dtype)
        return self._parameters[..., self._ROTATION_SIZE : self._ROTATION_SIZE + self.space_dim]

    def normalize(self) -> Self:
        """Rescale the stored rotation to unit length, after arithmetic on the parameters."""
        rotation, rest = jnp.split(self._parameters, [self._ROTATION_SIZE], axis=-1)
        unit = rotation / jnp.linalg.norm(rotation, axis=-1, keepdims=True)
        return self._wrap(jnp.concatenate([unit, rest], axis=-1))

    # Closed-form Jacobians of the operations.

    def log_jacobian(self) -> Array:
        """The Jacobian of `log`, (..., tangent_dim, tangent_dim)."""
        return self.right_jacobian_inverse(self.log())

    def inverse_jacobian(self) -> Array:
        """The Jacobian of `inverse`, (..., tangent_dim, tangent_dim)."""
        return -self.adjoint()

    def compose_jacobians(self, other: Self) -> tuple[Array, Array]:
        """The Jacobians of `compose` over self and over other."""
        shape = self.compose(other).shape
        return _with_identity(other.inverse().broadcast_to(shape).adjoint())

    def between_jacobians(self, other: Self) -> tuple[Array, Array]:
        """The Jacobians of `between` over self and over other."""
        return _with_identity(-self.between(other).inverse().adjoint())

    def apply_jacobians(self, points: ArrayLike) -> tuple[Array, Array]:
        """The Jacobians of `apply` over self (..., space_dim, tangent_dim) and over the points."""
        velocities = self._velocities(self._point(points))
        linear = self._linear_part(velocities.shape[:-2])
        return matmul(linear, velocities), linear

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
        return linear + basis[:, :n, n:].sum(axis=-1).T

    # Curves and averages.

    def interpolate(self, other: Self, fraction: ArrayLike) -> Self:
        """The geodesic from self (fraction 0) to other (fraction 1). `fraction` has batch shape."""
        step = self.local(other)
        return self.retract(jnp.asarray(fraction, step.dtype)[..., None] * step)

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
        step = self.local(other)
        limit = jnp.finfo(step.dtype).eps ** 0.5 if tolerance is None else tolerance
        return jnp.all(jnp.abs(step) <= limit, axis=-1)

    # The batch.

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return self._parameters.shape[:-1]

    @property
    def dtype(self) -> np.dtype:
        """The precision of the parameters."""
        return self._parameters.dtype

    def astype(self, dtype: Any) -> Self:
        """The same elements in another precision."""
        return self._wrap(self._parameters.astype(dtype)).normalize()

    def reshape(self, *shape: Shape) -> Self:
        """The same elements with another batch shape, given as for an array."""
        sizes = [size for part in shape for size in _as_shape(part)]
        return self._wrap(self._parameters.reshape(*sizes, self.parameter_dim))

    def broadcast_to(self, shape: Shape) -> Self:
        """The elements repeated to a batch shape."""
        full = (*_as_shape(shape), self.parameter_dim)
        return self._wrap(jnp.broadcast_to(self._parameters, full))

    @property
    def at(self) -> _At[Self]:
        """Indexed update: `g.at[index].set(h)` is a copy of g with those elements replaced."""
        return _At(self, ())

    def __getitem__(self, index: Any) -> Self:
        if is_on_host(self._parameters) and not _is_traced_index(index):
            return type(self)(np.asarray(self._parameters)[_batch_index(index)])
        return self._wrap(jnp.asarray(self._parameters)[_batch_index(index)])

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError(f"a single {type(self).__name__} has no length")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Self]:
        return (self[k] for k in range(len(self)))

    def _axis(self, axis: int) -> int:
        return normalize_axis_index(axis, len(self.shape), "batch axis")

    def __repr__(self) -> str:
        name, stored = type(self).__name__, self._parameters
        if not isinstance(stored, Array | np.ndarray) or stored.shape[-1:] != (self.parameter_dim,):
            return f"{name}({stored!r})"
        if is_traced(stored):
            return f"{name}(traced, shape={self.shape})"
        p, n = np.asarray(stored), self._ROTATION_SIZE
        end = n + self.space_dim * (self.matrix_dim > self.space_dim)
        fields = {"xy" if n == 2 else "xyz": p[..., n:end]} if end > n else {}
        fields |= {"theta": np.arctan2(p[..., 1], p[..., 0])} if n == 2 else {"wxyz": p[..., :4]}
        fields |= {"scale": np.exp(p[..., -1])} if self.parameter_dim > end else {}
        with np.printoptions(precision=5, suppress=True, threshold=24, edgeitems=2):
            parts = [
                f"{key}=" + np.array2string(np.asarray(value), separator=", ", prefix=f"  {key}=")
                for key, value in fields.items()
            ]
        if not self.shape:
            return f"{name}({', '.join(parts)})"
        return f"{name}(shape={self.shape},\n  " + ",\n  ".join(parts) + ")"


@functools.partial(jax.jit, static_argnums=1)
def _cumulative_compose(elements: G, axis: int) -> G:
    return lax.associative_scan(type(elements).compose, elements, axis=axis)


def _with_identity(jacobian: Array) -> tuple[Array, Array]:
    identity = jnp.eye(jacobian.shape[-1], dtype=jacobian.dtype)
    return jacobian, jnp.broadcast_to(identity, jacobian.shape)


def _batch_index(index: Any) -> tuple[Any, ...]:
    parts = index if isinstance(index, tuple) else (index,)
    return (*(np.asarray(p) if isinstance(p, list) else p for p in parts), slice(None))


def _is_traced_index(index: Any) -> bool:
    parts = index if isinstance(index, tuple) else (index,)
    return is_traced([(p.start, p.stop, p.step) if isinstance(p, slice) else p for p in parts])


@dataclasses.dataclass(frozen=True)
class _At(Generic[G]):
    elements: G
    index: Any

    def __getitem__(self, index: Any) -> _At[G]:
        return _At(self.elements, index)

    def set(self, value: G) -> G:
        stored = jnp.asarray(self.elements._parameters)
        new = self.elements._parameters_of(value)
        return self.elements._wrap(stored.at[_batch_index(self.index)].set(new))


def _join(elements: Sequence[G], axis: int, new_axis: bool) -> G:
    if not len(elements) or not isinstance(elements[0], LieGroup):
        raise TypeError("expected a non-empty sequence of group elements")
    first = elements[0]
    arrays = [first._parameters_of(element) for element in elements]
    axis = normalize_axis_index(axis, len(first.shape) + new_axis, "batch axis")
    xp: Any = np if all(map(is_on_host, arrays)) else jnp
    return type(first)((xp.stack if new_axis else xp.concatenate)(arrays, axis))


def stack(elements: Sequence[G], axis: int = 0) -> G:
    """Join batches of one group and one shape along a new batch axis."""
    return _join(elements, axis, new_axis=True)


def concatenate(elements: Sequence[G], axis: int = 0) -> G:
    """Join batches of one group along an existing batch axis."""
    return _join(elements, axis, new_axis=False)
