"""Factors on a link's pose, position or direction, and constraints from the joints' limits.

Each factor has two kinds: on q alone, and on q and a floating base.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import ArrayLike, as_float, is_traced, matmul, namespace, with_trailing
from ..factors import Options, factor_of_kind, for_each_row, over_state, pose_of
from ..graph import Constraint, Factor, FactorKind, Inequality, Role, Rows, bounds
from ..groups import SE3, as_own, describe, skew
from ._tree import Links, find_links

if TYPE_CHECKING:
    from ._robot import Robot

# Names as the keys of empty dicts: static in a pytree, and plain data in a pickle.
Names = tuple[dict[str, None], ...]


class _Model(NamedTuple):
    """Of the links' poses in the world (links,), what is measured, and a constant of each link."""

    error: Callable[[SE3, Any, Any], Array]  # (links, size)
    slope: Callable[[SE3, Any, Any], Array]  # (links, size, 6), over right steps of the poses


def _pose_error(poses: SE3, target: SE3, offset: SE3 | None) -> Array:
    return target.local(poses if offset is None else poses @ offset)


def _pose_slope(poses: SE3, target: SE3, offset: SE3 | None) -> Array:
    slope = SE3.right_jacobian_inverse(_pose_error(poses, target, offset))
    return slope if offset is None else matmul(slope, offset.inverse().adjoint())


def _position_error(poses: SE3, position: Array, point: Array | None) -> Array:
    return (poses.translation() if point is None else poses.apply(point)) - position


def _position_slope(poses: SE3, position: Array, point: Array | None) -> Array:
    return poses.apply_jacobians(np.zeros(3, poses.dtype) if point is None else point)[0]


def _direction_error(poses: SE3, direction: Array, axis: Array) -> Array:
    return poses.rotation().apply(axis) - direction


def _direction_slope(poses: SE3, direction: Array, axis: Array) -> Array:
    over_turn = -matmul(poses.rotation().as_matrix(), skew(axis))
    return jnp.concatenate([jnp.zeros_like(over_turn), over_turn], -1)


def _kinds(name: str, model: _Model) -> tuple[FactorKind, FactorKind]:
    def in_world(poses: SE3, base: Any) -> SE3:
        if base is not None and not isinstance(pose_of(base), SE3):
            raise TypeError(f"a base must be an SE3 or an SE23, got {describe(base)}")
        return poses if base is None else pose_of(base) @ poses

    def floating_error(
        q: Array, base: Any, measured: Any, weights: Any, robot: Robot, names: Names, constant: Any
    ) -> Array:
        poses = in_world(robot.pose(q, [next(iter(name)) for name in names]), base)
        error = model.error(poses, measured, constant)
        return error if weights is None else weights[:, None] * error

    def floating_jacobian(
        q: Array, base: Any, measured: Any, weights: Any, robot: Robot, names: Names, constant: Any
    ) -> list[Array]:
        links = [next(iter(name)) for name in names]
        poses = robot.pose(q, links)
        slope = model.slope(in_world(poses, base), measured, constant)
        slope = slope if weights is None else weights[:, None, None] * slope
        over_q = matmul(slope, robot.jacobian(q, links)).reshape(-1, len(q))
        if base is None:
            return [over_q]
        return [over_q, over_state(matmul(slope, poses.inverse().adjoint()).reshape(-1, 6), base)]

    def error(q: Array, *rest: Any) -> Array:
        return floating_error(q, None, *rest)

    def jacobian(q: Array, *rest: Any) -> list[Array]:
        return floating_jacobian(q, None, *rest)

    data = "measured", "weights"
    return (
        FactorKind(name, Role.OTHER, ("q",), data, error, jacobian),
        FactorKind(
            f"floating {name}", Role.OTHER, ("q", "base"), data, floating_error, floating_jacobian
        ),
    )


_POSE = _kinds("link pose", _Model(_pose_error, _pose_slope))
_POSITION = _kinds("link position", _Model(_position_error, _position_slope))
_DIRECTION = _kinds("link direction", _Model(_direction_error, _direction_slope))


def _on_links(
    kinds: tuple[FactorKind, FactorKind],
    robot: Robot,
    q: Rows,
    base: Rows | None,
    link: Links,
    measured: Any,
    constant: Any,
    weights: ArrayLike,
    options: Options,
) -> Factor:
    """`measured` and `constant` are arrays whose last axis holds one link's numbers."""
    names = tuple({robot.links[k]: None} for k in find_links(robot, link))
    variables, is_pose = [q] if base is None else [q, base], kinds is _POSE
    if isinstance(link, str):
        measured, weights = (
            measured[..., None, :],
            weights if weights is None else as_float(weights)[..., None],
        )
    if measured.ndim not in (2, 3) or measured.shape[-2] != len(names):
        raise ValueError(
            f"expected a measurement of each of {len(names)} links, for each row or for all; got "
            f"batch shape {measured.shape[: -1 - isinstance(link, str)]}"
        )
    measured = for_each_row(measured, 2, variables)
    if weights is not None:
        weights = _spread(as_float(weights), measured.shape[:-1], "weights")
        xp = namespace((measured, weights))
        # What has no weight may be NaN. This stand-in is a pose, a position and a direction.
        stand_in = np.eye(measured.shape[-1], dtype=measured.dtype)[0]
        measured = xp.where(
            weights[..., None] != 0, measured, xp.broadcast_to(stand_in, measured.shape)
        )
    if constant is not None:
        constant = _spread(constant, (len(names), constant.shape[-1]), "what is given on the link")
        constant = SE3(constant) if is_pose else constant
    data = SE3(measured) if is_pose else measured, weights
    kind, shared = kinds[base is not None], (robot, names, constant)
    return factor_of_kind(kind, kinds[0].name, variables, *data, shared=shared, **options)


def _spread(x: Any, shape: tuple[int, ...], what: str) -> Any:
    try:
        return namespace(x).broadcast_to(x, shape)
    except ValueError:
        raise ValueError(f"{what} must broadcast to shape {shape}, got {x.shape}") from None


def _numbers_of(pose: Any, what: str) -> Any:
    if not isinstance(pose := as_own(pose), SE3):
        raise TypeError(f"{what} must be an SE3, got {describe(pose)}")
    return namespace(pose).asarray(pose.parameters())


def _unit(vectors: ArrayLike, what: str) -> Any:
    vectors = with_trailing(vectors, (3,), what)
    xp = namespace(vectors)
    lengths = xp.linalg.norm(xp.asarray(vectors), axis=-1, keepdims=True)
    if xp is np and (lengths == 0).any():
        raise ValueError(f"{what} must not be zero")
    return xp.asarray(vectors) / lengths


def pose_factor(
    robot: Robot,
    q: Rows,
    link: Links,
    target: SE3,
    *,
    base: Rows | None = None,
    offset: SE3 | None = None,
    weights: ArrayLike = None,
    **options: Unpack[Options],
) -> Factor:
    """The error log(Z⁻¹ B X(q) S): metres, then radians, for each link in turn.

    Args:
        robot: It gives the link's pose X(q).
        q: Rows of a variable (n, joints).
        link: A name, or a list of names.
        target: Z, in the world: one, or (rows,). For a list of links it has a last axis of them.
        base: Rows of an SE3 or SE23 variable: B, the root's pose. By default the root is the world.
        offset: S, a tool's pose in the link's frame: one, or one for each link.
        weights: With the batch shape of `target`. They multiply the errors, and where one is zero
            the target may be NaN, as for a marker that was hidden.
        **options: `noise`, `loss`, `mask` and `name`, as for `Factor`.
    """
    measured = _numbers_of(target, "the target")
    tool = None if offset is None else _numbers_of(offset, "the offset")
    return _on_links(_POSE, robot, q, base, link, measured, tool, weights, options)


def position_factor(
    robot: Robot,
    q: Rows,
    link: Links,
    position: ArrayLike,
    *,
    base: Rows | None = None,
    point: ArrayLike = None,
    weights: ArrayLike = None,
    **options: Unpack[Options],
) -> Factor:
    """The error B X(q) p − z in metres, where z is a `position` (..., 3) in the world.

    p is the `point` in the link's frame, (3,) or (links, 3), and by default its origin. A link may
    be listed once for each of its markers. The rest is as for `pose_factor`.
    """
    measured = with_trailing(position, (3,), "a position")
    point = None if point is None else with_trailing(point, (3,), "a point")
    return _on_links(_POSITION, robot, q, base, link, measured, point, weights, options)


def direction_factor(
    robot: Robot,
    q: Rows,
    link: Links,
    direction: ArrayLike,
    *,
    base: Rows | None = None,
    axis: ArrayLike = (0.0, 0.0, 1.0),
    weights: ArrayLike = None,
    **options: Unpack[Options],
) -> Factor:
    """The link's `axis` as seen in the world, less the `direction` (..., 3). Both are made unit.

    The error's length is about the angle between them, in radians. The link may still turn about
    the axis. The rest is as for `pose_factor`.
    """
    measured, axis = _unit(direction, "a direction"), _unit(axis, "an axis")
    return _on_links(_DIRECTION, robot, q, base, link, measured, axis, weights, options)


def joint_limits(
    robot: Robot, q: Rows, *, mask: ArrayLike = None, name: str = "joint limits"
) -> Constraint:
    """`robot.lower` ≤ q ≤ `robot.upper`, as bounds."""
    return bounds(q, robot.lower, robot.upper, mask=mask, name=name)


def _excess_travel(before: Array, after: Array, dt: Array, max_speed: Array) -> Array:
    if before.shape != max_speed.shape:
        raise ValueError(f"q must have shape {max_speed.shape}, got {before.shape}")
    has_limit = max_speed < np.inf
    most = dt * jnp.where(has_limit, max_speed, 0.0)
    each_way = [jnp.where(has_limit, x - most, -1.0) for x in (after - before, before - after)]
    return jnp.concatenate(each_way)


FactorKind("speed limits", Role.OTHER, ("before", "after"), ("dt",), _excess_travel, None)


def speed_limits(
    robot: Robot,
    before: Rows,
    after: Rows,
    dt: ArrayLike,
    *,
    mask: ArrayLike = None,
    name: str = "speed limits",
) -> Inequality:
    """|after − before| ≤ `robot.max_speed` × dt, with dt in seconds: one, or one for each row.

    A row's entries are each joint forwards, and then each backwards. For a variable that is itself
    a speed, use `jg.bounds(speed[i], -robot.max_speed, robot.max_speed)`.
    """
    if not is_traced(dt) and not np.all((np.asarray(dt) > 0) & np.isfinite(np.asarray(dt))):
        raise ValueError(f"dt must be positive and finite, got {dt}")
    steps = for_each_row(as_float(dt), 0, [before, after])
    return Inequality(
        _excess_travel, [before, after], steps, shared=(robot.max_speed,), mask=mask, name=name
    )
