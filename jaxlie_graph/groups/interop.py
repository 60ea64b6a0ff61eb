"""Conversion to and from jaxlie's poses, SciPy's rotations and PyPose's storage order."""

from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import ArrayLike, with_trailing
from ..messages import type_name
from ._base import LieGroup
from ._jaxlie import FIELDS, group_for
from ._rxso3 import RxSO3
from ._se3 import SE3
from ._sim3 import Sim3
from ._so3 import SO3

__all__ = ["from_jaxlie", "from_pypose", "from_scipy", "to_jaxlie", "to_pypose", "to_scipy"]

G = TypeVar("G", bound=LieGroup)

# For each of PyPose's entries, where we store it.
_PYPOSE_ORDER: dict[type[LieGroup], list[int]] = {
    SO3: [1, 2, 3, 0],
    SE3: [4, 5, 6, 1, 2, 3, 0],
    RxSO3: [1, 2, 3, 0, 4],
    Sim3: [4, 5, 6, 1, 2, 3, 0, 7],
}


def from_jaxlie(pose: Any) -> Any:
    """jaxlie's SO2, SE2, SO3 or SE3, of any batch shape, as ours. The numbers do not change.

    Graphs take jaxlie's poses as they are; this is for our groups' own methods.
    """
    if (group := group_for(pose)) is None:
        raise TypeError(f"expected jaxlie's SO2, SE2, SO3 or SE3, got {type_name(pose)}")
    return group(getattr(pose, FIELDS[group]))


def to_jaxlie(pose: LieGroup) -> Any:
    """Our SO2, SE2, SO3 or SE3, of any batch shape, as jaxlie's. The numbers do not change."""
    group = next((group for group in FIELDS if isinstance(pose, group)), None)
    if group is None:
        raise TypeError(f"expected an element of SO2, SE2, SO3 or SE3, got {type_name(pose)}")
    try:
        import jaxlie
    except ImportError as error:
        raise ImportError("to_jaxlie needs jaxlie; run `pip install jaxlie`") from error
    return getattr(jaxlie, group.__name__)(jnp.asarray(pose.parameters()))


def to_scipy(element: SO3 | SE3) -> Any:
    """An SO3 as SciPy's `Rotation`, or an SE3 as its `RigidTransform`. Not for use under `jit`."""
    from scipy.spatial import transform

    if not isinstance(element, SO3 | SE3):
        raise TypeError(f"expected an element of SO3 or SE3, got {type_name(element)}")
    rotation = transform.Rotation.from_quat(np.array(element.rotation().as_quaternion_xyzw()))
    if isinstance(element, SO3):
        return rotation
    return transform.RigidTransform.from_components(np.array(element.translation()), rotation)


def from_scipy(value: Any) -> SO3 | SE3:
    """SciPy's `Rotation` as an SO3, or its `RigidTransform` as an SE3."""
    from scipy.spatial import transform

    if isinstance(value, transform.Rotation):
        return SO3.from_quaternion_xyzw(value.as_quat())
    if isinstance(value, transform.RigidTransform):
        rotation = SO3.from_quaternion_xyzw(value.rotation.as_quat())
        return SE3.from_rotation_and_translation(rotation, value.translation)
    raise TypeError(f"expected SciPy's Rotation or RigidTransform, got {type_name(value)}")


def _pypose_order(group: type[LieGroup]) -> np.ndarray:
    if group not in _PYPOSE_ORDER:
        raise TypeError(f"PyPose has SO3, SE3, RxSO3 and Sim3, not {group.__name__}")
    return np.array(_PYPOSE_ORDER[group])


def to_pypose(element: LieGroup) -> Array:
    """PyPose's layout: translation, xyzw quaternion, then the scale itself, where present."""
    order = _pypose_order(type(element))
    data = jnp.asarray(element.parameters())[..., order]
    return data.at[..., -1].set(element.scale()) if isinstance(element, RxSO3 | Sim3) else data


def from_pypose(group: type[G], data: ArrayLike) -> G:
    """The inverse of `to_pypose`. The quaternion is normalised."""
    order = _pypose_order(group)
    array = jnp.asarray(with_trailing(data, (len(order),), f"PyPose's {group.__name__} data"))
    if group in (RxSO3, Sim3):
        array = array.at[..., -1].set(jnp.log(array[..., -1]))
    return group(array[..., np.argsort(order)]).normalize()
