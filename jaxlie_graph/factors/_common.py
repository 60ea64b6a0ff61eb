"""What the factor constructors share."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, TypedDict

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import ArrayLike, PyTree, as_float, as_tree, namespace
from ..graph import Factor, FactorKind, Loss, Noise, Rows
from ..groups import SE2, SE3, SE23, LieGroup, as_own, describe
from ..messages import type_name


class Options(TypedDict, total=False):
    """The keyword arguments that every constructor hands on to `Factor`."""

    noise: Noise | None
    loss: Loss | None
    mask: ArrayLike
    name: str


def factor_of_kind(
    kind: FactorKind, label: str, variables: list[Rows], *data: PyTree, **options: Any
) -> Factor:
    """A factor of this kind, called `label` unless the options name it."""
    options = {"name": label, **options}
    return Factor(kind.residual, variables, *data, jacobian=kind.jacobian, **options)


def measurement(value: PyTree) -> PyTree:
    """Arrays of floats. A plain tuple of numbers is a vector here, not a pytree."""
    if type(value) is tuple and all(isinstance(x, int | float) for x in value):
        value = list(value)
    return jax.tree.map(as_float, as_tree(value))


def for_each_row(value: PyTree, rank: int, variables: Sequence[Rows]) -> PyTree:
    """Repeat leaves that have only their own `rank` axes, one for each row of the factor."""
    rows = max((getattr(getattr(v, "index", None), "shape", ()) for v in variables), default=())

    def repeat(x: Any) -> Any:
        return namespace(x).broadcast_to(x, (*rows, *x.shape)) if x.ndim == rank else x

    return jax.tree.map(repeat, measurement(value))


def offset_data(offset: LieGroup | None, variables: Sequence[Rows]) -> list[PyTree]:
    offset = as_own(offset)
    if offset is not None and not isinstance(offset, LieGroup):
        raise TypeError(f"a sensor offset must be a pose, got {type_name(offset)}")
    return [] if offset is None else [for_each_row(offset, 1, variables)]


def pose_of(x: Any) -> Any:
    """An inertial state's pose. Anything else is returned as it is."""
    return x.pose() if isinstance(x, SE23) else x


def sensor_of(parts: SimpleNamespace) -> Any:
    """The pose in the world of an observation's sensor."""
    body = pose_of(parts.observer)
    return body if parts.offset is None else body @ parts.offset


def over_state(jacobian: Array, x: Any) -> Array:
    """A Jacobian over `pose_of(x)` as one over x, whose velocity changes nothing."""
    if not isinstance(x, SE23):
        return jacobian
    shift, turn = jacobian[:, :3], jacobian[:, 3:]
    return jnp.concatenate([shift, jnp.zeros_like(shift), turn], axis=1)


def require_pose(x: Any) -> None:
    if not isinstance(x, SE2 | SE3):
        raise TypeError(f"expected SE2 or SE3, got {describe(x)}")


def require_vector(x: Any, size: int, what: str) -> Any:
    """As a vector. A single number may come with or without its axis."""
    if not hasattr(x, "ndim") or x.shape not in ([(size,), ()] if size == 1 else [(size,)]):
        raise ValueError(f"each {what} must have shape ({size},), got {describe(x)}")
    return x.reshape(size)


def require_same_group(like: LieGroup, other: Any) -> Any:
    if not isinstance(other, type(like)):
        raise TypeError(f"expected an element of {type(like).__name__}, got {type_name(other)}")
    return other


def unit_vectors(vectors: Array) -> Array:
    return vectors / jnp.linalg.norm(vectors, axis=-1, keepdims=True)
