"""A tree of links and joints."""

import collections
import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import (
    ArrayLike,
    as_float,
    checked_pytree,
    is_traced,
    namespace,
    to_jax,
    with_trailing,
)
from ..groups import SE3, as_own, describe
from ..solver import Solver
from ._forward import Geometry, joint_poses, link_jacobians, link_poses
from ._inverse import InverseResult, inverse
from ._shapes import Rounded, listed
from ._tree import (
    KINDS,
    NONE,
    Links,
    Mimic,
    depths,
    find,
    find_links,
    loop_above,
    resolved_mimics,
    tree_of,
)

_LEAVES = "origins", "axes", "lower", "upper", "max_speed", "shapes"


@checked_pytree(*_LEAVES)
class Robot:
    """Links, each carried by one joint. A pytree, whose leaves are its geometry and its limits.

    A link's pose is its parent's, times its joint's origin, times the joint's motion. Positions of
    joints are radians or metres. `read_urdf` makes one from a file.

    Args:
        parents: For each link, its parent's number, or −1 for the root's frame.
        origins: SE3 (links,): each joint's frame, in its parent link's.
        axes: (links, 3), or one for all, each in its joint's frame. Their lengths do not matter.
        kinds: For each link or for all: "revolute", "continuous", "prismatic" or "fixed".
        links: Their names; by default "link0" and so on.
        parent_joints: The name of each link's joint; by default "joint0" and so on.
        mimics: `{joint: (source, multiplier, offset)}`: these follow others, and are not in q.
        lower: For each entry of q, or for all.
        upper: Likewise.
        max_speed: Likewise, per second.
        shapes: `Spheres` and `Capsules` on links, for `Clearance`.

    >>> import jaxlie_graph as jg
    >>> origins = jg.SE3.from_translation([[0.0, 0.0, 0.0], [1.0, 0.0, 0.0], [1.0, 0.0, 0.0]])
    >>> arm = Robot([-1, 0, 1], origins, [0, 0, 1], ["revolute", "revolute", "fixed"])
    >>> [round(x, 3) for x in arm.pose([0.0, 1.5708], "link2").translation().tolist()]
    [1.0, 1.0, 0.0]
    """

    links: tuple[str, ...]
    joints: tuple[str, ...]
    """The names of the actuated joints, in the order of q."""
    parents: tuple[int, ...]
    parent_joints: tuple[str, ...]
    kinds: tuple[str, ...]
    mimics: tuple[Mimic, ...]
    """(joint, actuated joint, multiplier, offset)."""
    meshed_links: tuple[str, ...]
    """Those whose URDF has a mesh for collisions, which `shapes` does not cover."""
    origins: SE3
    axes: Array
    lower: Array
    upper: Array
    max_speed: Array
    shapes: tuple[Rounded, ...]

    def __init__(
        self,
        parents: Sequence[int],
        origins: SE3,
        axes: ArrayLike,
        kinds: str | Sequence[str] = "revolute",
        *,
        links: Sequence[str] | None = None,
        parent_joints: Sequence[str] | None = None,
        mimics: Mapping[str, tuple[str, float, float]] | None = None,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        max_speed: ArrayLike = np.inf,
        shapes: Rounded | Sequence[Rounded] = (),
    ) -> None:
        count, mimics = len(parents), mimics or {}
        links, parent_joints = _names(links, "link", count), _names(parent_joints, "joint", count)
        kinds = (kinds,) * count if isinstance(kinds, str) else tuple(map(str, kinds))
        if len(kinds) != count or not set(kinds) <= set(KINDS):
            raise ValueError(f"kinds must be {count} of {KINDS}, got {kinds}")
        moving = [name for name, kind in zip(parent_joints, kinds, strict=True) if kind != "fixed"]
        for name in {*mimics, *(source for source, _, _ in mimics.values())} - {*moving}:
            find(name, moving, "moving joint")
        vars(self).update(
            links=links,
            joints=tuple(name for name in moving if name not in mimics),
            parents=_checked_parents(parents, links),
            parent_joints=parent_joints,
            kinds=kinds,
            mimics=resolved_mimics(mimics),
            meshed_links=(),
        )
        _set(
            self,
            origins=origins,
            axes=axes,
            lower=lower,
            upper=upper,
            max_speed=max_speed,
            shapes=shapes,
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError("a Robot is immutable; use `replace`")

    def __repr__(self) -> str:
        return f"Robot({len(self.links)} links, {len(self.joints)} actuated joints)"

    def replace(self, **changes: Any) -> Self:
        """A copy with other `origins`, `axes`, `lower`, `upper`, `max_speed` or `shapes`.

        They may be traced, or be variables of a solve. Links that get shapes leave `meshed_links`,
        which can be replaced too.
        """
        meshed = changes.pop("meshed_links", None)
        if unknown := changes.keys() - set(_LEAVES):
            raise TypeError(f"only {', '.join(_LEAVES)} can be replaced, not {min(unknown)}")
        other = _set(copy.copy(self), **changes)
        if meshed is None:
            given = other.shapes if "shapes" in changes else ()
            covered = {link for shapes in given for link in shapes.links}
            meshed = [link for link in self.meshed_links if link not in covered]
        vars(other)["meshed_links"] = tuple(self.links[find(x, self.links, "link")] for x in meshed)
        return other

    def lock(self, positions: Mapping[str, ArrayLike]) -> Self:
        """A copy in which these joints, and their mimics, are fixed. They leave q."""
        locked = np.array([find(name, self.joints, "actuated joint") for name in positions], int)
        given = jnp.asarray(list(positions.values()), self.axes.dtype)
        if given.shape != locked.shape:
            raise ValueError(f"each joint is locked at one number, got shape {given.shape[1:]}")
        if (
            not is_traced(list(positions.values()))
            and not np.isfinite(list(positions.values())).all()
        ):
            raise ValueError(f"joints are locked at finite positions, got {positions}")
        tree, q = tree_of(self), jnp.zeros_like(self.lower).at[locked].set(given)
        is_locked, free = np.isin(tree.sources, locked), np.delete(np.arange(len(q)), locked)
        origins = self.origins.parameters()
        moved = joint_poses(tree, np.arange(len(origins)), origins, self.axes, q)
        other = copy.copy(self)
        vars(other).update(
            joints=tuple(self.joints[k] for k in free),
            kinds=tuple(np.where(is_locked, "fixed", self.kinds).tolist()),
            mimics=tuple(mimic for mimic in self.mimics if mimic[1] not in positions),
            origins=SE3(jnp.where(is_locked[:, None], moved, origins)),
            **{name: getattr(self, name)[free] for name in ("lower", "upper", "max_speed")},
        )
        return other

    def poses(self, q: ArrayLike) -> SE3:
        """Every link's pose (..., links) in the root's frame, at positions (..., joints)."""
        return link_poses(tree_of(self), tuple(range(len(self.links))), *self._arguments(q))

    def pose(self, q: ArrayLike, link: Links) -> SE3:
        """One link's pose (...) in the root's frame; or for a list of names, (..., names)."""
        found = link_poses(tree_of(self), find_links(self, link), *self._arguments(q))
        return found[..., 0] if isinstance(link, str) else found

    def jacobian(self, q: ArrayLike, link: Links) -> Array:
        """J (..., 6, joints) in closed form, with pose(q + d) ≈ pose(q) exp(J d).

        So J q̇ is the link's twist in its own frame, the linear part first. For a list of names it
        is (..., names, 6, joints).
        """
        found = link_jacobians(tree_of(self), find_links(self, link), *self._arguments(q))
        return found[..., 0, :, :] if isinstance(link, str) else found

    def _arguments(self, q: ArrayLike) -> tuple[Geometry, Array]:
        q = with_trailing(q, (len(self.joints),), "q")
        return Geometry(self.origins.parameters(), self.axes), q

    def inverse(
        self,
        target: SE3 | ArrayLike,
        link: Links,
        *,
        guess: ArrayLike = None,
        starts: int = 64,
        position_tolerance: float = 1e-3,
        angle_tolerance: float = 1e-3,
        seed: int = 0,
        solver: Solver | None = None,
    ) -> InverseResult:
        """Joint positions within the limits that bring a link to its target, or else nearest.

        Starts are tried until one reaches the target. Where many q do, the derivative is the least
        motion that follows the target.

        Args:
            target: In the root's frame: poses SE3 (...), or positions (..., 3). Any batch is solved
                in one call. For a list of links, the last batch axis runs over them.
            link: A name, or a list of names.
            guess: The first start (..., joints), such as the last answer; by default the middle of
                the limits. Joints that do not move the link stay there.
            starts: The most to try. The others are drawn from within the limits.
            position_tolerance: In metres, for `reached`.
            angle_tolerance: In radians. The two also weigh position against angle.
            seed: Of the starts.
            solver: For each start; by default a short Levenberg-Marquardt.
        """
        tolerances = position_tolerance, angle_tolerance
        return inverse(self, target, link, guess, starts, tolerances, seed, solver)


def _names(given: Sequence[str] | None, what: str, count: int) -> tuple[str, ...]:
    names = tuple(f"{what}{k}" for k in range(count)) if given is None else tuple(map(str, given))
    if len(names) != count:
        raise ValueError(f"{count} links need {count} names of {what}s, got {len(names)}")
    for name, times in collections.Counter(names).items():
        if times > 1:
            raise ValueError(f"{times} {what}s are called {name!r}")
    return names


def _checked_parents(parents: Sequence[int], links: Sequence[str]) -> tuple[int, ...]:
    array = np.asarray(parents)
    if (
        array.ndim != 1
        or array.dtype.kind not in "iu"
        or not ((array >= NONE) & (array < len(array))).all()
    ):
        raise ValueError(f"parents must be a list of links' numbers, or −1; got {parents}")
    if (depth := depths(array)).min() == NONE:
        loop = ", ".join(repr(links[k]) for k in loop_above(array.tolist(), int(depth.argmin())))
        raise ValueError(f"links form a loop, which a tree cannot hold: {loop}")
    return tuple(array.tolist())


def _set(robot: Any, **leaves: Any) -> Any:
    """Check these leaves, and write them into a robot that nobody else has yet."""
    count, sizes = len(robot.links), {"axes": (len(robot.links), 3)}
    for name, value in leaves.items():
        if name == "origins":
            value = as_own(value)
            if not isinstance(value, SE3) or value.shape != (count,):
                found = f"shape {value.shape}" if isinstance(value, SE3) else describe(value)
                raise ValueError(f"origins must be an SE3 of shape ({count},), got {found}")
        elif name == "shapes":
            value = _checked_shapes(robot, value)
        else:
            value, shape = as_float(value), sizes.get(name, (len(robot.joints),))
            if value.shape not in (shape, shape[1:]):
                raise ValueError(f"{name} must have shape {shape}, got {value.shape}")
            value = to_jax(namespace(value).broadcast_to(value, shape))
        vars(robot)[name] = value
    _check_numbers(robot)
    return robot


def _checked_shapes(robot: Robot, shapes: Any) -> tuple[Rounded, ...]:
    for batch in (found := listed(shapes)):
        if not isinstance(batch, Rounded) or batch.links is None:
            raise TypeError("a robot's shapes are Spheres and Capsules that name their links")
        for link in set(batch.links) - set(robot.links):
            find(link, robot.links, "link")
    return tuple(filter(len, found))


def _check_numbers(robot: Robot) -> None:
    def require(holds: Any, names: Sequence[str], what: str, *leaves: Any) -> None:
        if not is_traced(leaves):
            is_sound = holds(*map(np.asarray, jax.tree.leaves(leaves)))
            if not is_sound.all():
                raise ValueError(f"joint {names[is_sound.argmin()]!r} needs {what}")

    every, is_fixed = robot.parent_joints, np.array(robot.kinds) == "fixed"
    require(lambda x: np.isfinite(x).all(-1), every, "a finite origin", robot.origins)
    require(
        lambda x: np.isfinite(x).all(-1) & (x.any(-1) | is_fixed),
        *(every, "an axis that is finite, and not zero", robot.axes),
    )
    require(
        lambda low, high: (low <= high) & (low < np.inf) & (high > -np.inf),
        *(robot.joints, "lower ≤ upper, with a number between", robot.lower, robot.upper),
    )
    require(lambda x: x >= 0, robot.joints, "a max_speed of zero or more", robot.max_speed)
