"""Factors on a link's pose, position or direction, and constraints from the joints' limits."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import ArrayLike, as_float, is_traced, namespace, with_trailing
from ..factors import Options, factor_of_kind, for_each_row
from ..graph import Constraint, Factor, FactorKind, Inequality, Role, Rows, bounds
from ..groups import SE3, as_own, describe
from ._residuals import ON_FLOATING_LINKS, ON_LINKS
from ._tree import Links, find_links

if TYPE_CHECKING:
    from ._robot import Robot


def _on_links(
    quantity: str,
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
    variables = [q] if base is None else [q, base]
    if isinstance(link, str):
        measured = measured[..., None, :]
        weights = None if weights is None else as_float(weights)[..., None]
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
    if quantity == "pose":
        measured, constant = SE3(measured), None if constant is None else SE3(constant)
    if quantity == "direction":
        measured, constant = _unit(measured, "a direction"), _unit(constant, "an axis")
    kind, shared = (
        ON_LINKS if base is None else ON_FLOATING_LINKS,
        (robot, names, {quantity: constant}),
    )
    return factor_of_kind(
        kind, f"link {quantity}", variables, measured, weights, shared=shared, **options
    )


def _spread(x: Any, shape: tuple[int, ...], what: str) -> Any:
    try:
        return namespace(x).broadcast_to(x, shape)
    except ValueError:
        raise ValueError(f"{what} must broadcast to shape {shape}, got {x.shape}") from None


def _numbers_of(pose: Any, what: str) -> Any:
    if not isinstance(pose := as_own(pose), SE3):
        raise TypeError(f"{what} must be an SE3, got {describe(pose)}")
    return namespace(pose).asarray(pose.parameters())


def _unit(vectors: Any, what: str) -> Any:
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
    return _on_links("pose", robot, q, base, link, measured, tool, weights, options)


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
    return _on_links("position", robot, q, base, link, measured, point, weights, options)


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
    measured, axis = (
        with_trailing(direction, (3,), "a direction"),
        with_trailing(axis, (3,), "an axis"),
    )
    return _on_links("direction", robot, q, base, link, measured, axis, weights, options)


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
