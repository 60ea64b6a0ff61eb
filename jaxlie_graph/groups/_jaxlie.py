"""jaxlie's poses as ours, and back.

Its four groups have our parameters, in one leaf, and our tangents and right steps. So a conversion
changes a pytree's structure and none of its leaves. Everything inside the package works on our
groups, and the structure that the user gave is put back for results and for their own functions.
"""

import sys
from typing import Any

import jax

from ..arrays import PyTree, is_numbers
from ..messages import full_name, warn
from ._base import LieGroup
from ._manifold import is_manifold
from ._se2 import SE2
from ._se3 import SE3
from ._so2 import SO2
from ._so3 import SO3

# jaxlie's classes have the same names. Each keeps its parameters in this field.
FIELDS: dict[type[LieGroup], str] = {
    SO2: "unit_complex",
    SE2: "unit_complex_xy",
    SO3: "wxyz",
    SE3: "wxyz_xyz",
}


def group_for(pose: Any) -> type[LieGroup] | None:
    """Ours, for a pose of jaxlie's. There can be none unless the user has imported it."""
    jaxlie = sys.modules.get("jaxlie")
    if not isinstance(pose, getattr(jaxlie, "MatrixLieGroup", ())):
        return None
    return next((g for g in FIELDS if isinstance(pose, getattr(jaxlie, g.__name__))), None)


def is_curved(x: Any) -> bool:
    """Whether it is a manifold, or becomes one in `as_own`."""
    return is_manifold(x) or group_for(x) is not None


def _holds_jaxlie(tree: PyTree) -> bool:
    """What has its own `retract` and `local` is the user's manifold, and is left whole."""
    if "jaxlie" not in sys.modules:
        return False
    pieces = jax.tree.leaves(tree, is_leaf=is_curved)
    return any(group_for(x) and not is_manifold(x) for x in pieces)


def _own(part: Any) -> Any:
    if is_manifold(part) or (group := group_for(part)) is None:
        return part
    leaves = jax.tree.leaves(part)
    if len(leaves) != 1:
        raise TypeError(
            f"{full_name(type(part))} holds arrays besides its pose; give it `retract` and "
            "`local`, or make the pose a field of another pytree"
        )
    if leaves[0] is part:
        raise TypeError(
            f"{full_name(type(part))} is not a pytree; decorate a subclass of jaxlie's with "
            "jax_dataclasses.pytree_dataclass"
        )
    if (shape := getattr(leaves[0], "shape", None)) and shape[-1] != group.parameter_dim:
        raise ValueError(
            f"{full_name(type(part))} must hold (..., {group.parameter_dim}) numbers, got {shape}"
        )
    return group._wrap(leaves[0])


def as_own(tree: PyTree) -> PyTree:
    """The tree with our groups in place of jaxlie's; the same object if it has none."""
    return jax.tree.map(_own, tree, is_leaf=is_curved) if _holds_jaxlie(tree) else tree


def given_type(tree: PyTree) -> Any:
    """The structure that `as_type` needs to undo `as_own`; None if that changes nothing."""
    return None if as_own(tree) is tree else jax.tree.structure(tree, is_leaf=is_numbers)


def as_type(tree: PyTree, structure: Any) -> PyTree:
    """The same leaves in a structure from `given_type`."""
    return tree if structure is None else structure.unflatten(jax.tree.leaves(tree))


def blank_of(structure: Any) -> PyTree:
    """A tree that stands for a structure, as in a pickle."""
    return None if structure is None else structure.unflatten([0] * structure.num_leaves)


def warn_of_flat_groups(tree: PyTree, what: str) -> None:
    """Adding to a group's parameters takes it off the group, and the solve still converges."""

    def is_group_like(x: Any) -> bool:
        return callable(getattr(x, "exp", None)) and callable(getattr(x, "log", None))

    pieces = jax.tree.leaves(tree, is_leaf=lambda x: is_curved(x) or is_group_like(x))
    for cls in dict.fromkeys(type(x) for x in pieces if is_group_like(x) and not is_curved(x)):
        warn(
            f"{what} holds a {full_name(cls)}, which has `exp` and `log` like a group, but will be "
            "stepped as plain arrays; give it `retract` and `local`, or use one of our groups"
        )
