"""How group elements are stored: an immutable pytree that is indexed and shaped like an array."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.lib.array_utils import normalize_axis_index

from ..arrays import ArrayLike, is_on_host, is_traced, with_trailing
from ..messages import type_name
from ._eager import one_dispatch

G = TypeVar("G", bound="Batch")
Shape = int | Sequence[int]


def as_shape(shape: Shape) -> tuple[int, ...]:
    return tuple(shape) if isinstance(shape, Sequence) else (int(shape),)


class Batch:
    """One leaf of shape (*shape, parameter_dim), with the rotation first."""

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

    def __init__(self, parameters: ArrayLike) -> None:
        """Wrap stored parameters (..., parameter_dim) as they are; see `parameters`."""
        name = f"{type(self).__name__} parameters"
        array = with_trailing(parameters, (self.parameter_dim,), name)
        if not isinstance(array, Array):  # a copy, so that later writes to the original do not show
            array = jax.device_put(np.array(array))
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

    @classmethod
    def _parameters_of(cls, other: Any) -> Array:
        if not isinstance(other, cls):
            raise TypeError(f"expected an element of {cls.__name__}, got {type_name(other)}")
        return other._parameters

    def parameters(self) -> Array:
        """The stored numbers: (cos, sin) or wxyz, then translation, then velocity or log-scale."""
        return self._parameters

    @one_dispatch
    def normalize(self) -> Self:
        """Rescale the stored rotation to unit length, after arithmetic on the parameters."""
        rotation, rest = jnp.split(self._parameters, [self._ROTATION_SIZE], axis=-1)
        unit = rotation / jnp.linalg.norm(rotation, axis=-1, keepdims=True)
        return self._wrap(jnp.concatenate([unit, rest], axis=-1))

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
        sizes = [size for part in shape for size in as_shape(part)]
        return self._wrap(self._parameters.reshape(*sizes, self.parameter_dim))

    def broadcast_to(self, shape: Shape) -> Self:
        """The elements repeated to a batch shape."""
        full = (*as_shape(shape), self.parameter_dim)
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
        fields |= {"scale": np.exp(p[..., -1])} if self.parameter_dim == end + 1 else {}
        fields |= {"velocity": p[..., end:]} if self.parameter_dim > end + 1 else {}
        with np.printoptions(precision=5, suppress=True, threshold=24, edgeitems=2):
            parts = [
                f"{key}=" + np.array2string(np.asarray(value), separator=", ", prefix=f"  {key}=")
                for key, value in fields.items()
            ]
        if not self.shape:
            return f"{name}({', '.join(parts)})"
        return f"{name}(shape={self.shape},\n  " + ",\n  ".join(parts) + ")"


def _batch_index(index: Any) -> tuple[Any, ...]:
    parts = index if isinstance(index, tuple) else (index,)
    return (*(np.asarray(p) if isinstance(p, list) else p for p in parts), slice(None))


def _is_traced_index(index: Any) -> bool:
    if isinstance(index, int | np.integer | np.ndarray):
        return False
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
    if not len(elements) or not isinstance(elements[0], Batch):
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
