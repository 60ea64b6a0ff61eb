"""The error of what is measured of some links, and its closed form.

Names are the keys of dicts here, which makes them static in a pytree and plain data in a pickle.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import matmul
from ..factors import over_state, pose_of
from ..graph import FactorKind, Role
from ..groups import SE3, describe, skew

if TYPE_CHECKING:
    from ._robot import Robot

# A joint is idle if it moves what is measured by less than this share of what the others do. That
# is above float32's rounding, and above the error of a file that writes π/2 as 1.57079.
_IDLE = 2e-5
_PROBES = 2  # configurations that tell, drawn at random so that they are singular for no robot


class _Quantity(NamedTuple):
    """Functions of the links' poses (links,), what is measured, and a constant of each link."""

    error: Callable[[SE3, Any, Any], Array]  # (links, size)
    slope: Callable[[SE3, Any, Any], Array]  # (links, size, 6), over right steps of the poses


def _pose_error(poses: SE3, target: SE3, offset: SE3 | None) -> Array:
    return target.local(poses if offset is None else poses @ offset)


def _pose_slope(poses: SE3, target: SE3, offset: SE3 | None) -> Array:
    slope = SE3.right_jacobian_inverse(_pose_error(poses, target, offset))
    return slope if offset is None else matmul(slope, offset.inverse().adjoint())


def _position_error(poses: SE3, position: Array, point: Array | None) -> Array:
    return (poses.translation() if point is None else poses.apply(point)) - position


def _position_slope(poses: SE3, position: Any, point: Array | None) -> Array:
    return poses.apply_jacobians(np.zeros(3, poses.dtype) if point is None else point)[0]


def _direction_error(poses: SE3, direction: Array, axis: Array) -> Array:
    return poses.rotation().apply(axis) - direction


def _direction_slope(poses: SE3, direction: Any, axis: Array) -> Array:
    over_turn = -matmul(poses.rotation().as_matrix(), skew(axis))
    return jnp.concatenate([jnp.zeros_like(over_turn), over_turn], -1)


_QUANTITIES = {
    "pose": _Quantity(_pose_error, _pose_slope),
    "position": _Quantity(_position_error, _position_slope),
    "direction": _Quantity(_direction_error, _direction_slope),
}


class _Row(NamedTuple):
    """A row's data, and what all rows share."""

    measured: Any
    weights: Array | None
    robot: Robot
    names: tuple[dict[str, None], ...]
    on_link: dict[str, Any]  # the name of the quantity, and its constant

    @property
    def links(self) -> list[str]:
        return [next(iter(name)) for name in self.names]

    def of_poses(self, part: str, poses: SE3, base: Any) -> Array:
        """The weighted "error" or "slope"."""
        if base is not None and not isinstance(pose_of(base), SE3):
            raise TypeError(f"a base must be an SE3 or an SE23, got {describe(base)}")
        ((name, constant),) = self.on_link.items()
        in_world = poses if base is None else pose_of(base) @ poses
        found = getattr(_QUANTITIES[name], part)(in_world, self.measured, constant)
        weights = self.weights
        return found if weights is None else weights.reshape(-1, *[1] * (found.ndim - 1)) * found

    def moving_joints(self, q: Array) -> Array | None:
        """Which joints can change the error; None if that is all those above the links.

        A wrist's last joint does not move a point on its axis. Its column would be all rounding,
        and a solver that scales each column would spin it by hundreds of turns.
        """
        ((name, constant),) = lax.stop_gradient(self.on_link).items()
        if name == "pose":
            return None
        robot = lax.stop_gradient(self.robot)
        probes = np.random.default_rng(0).uniform(-1, 1, (_PROBES, len(q))).astype(q.dtype)
        # Lengths are the same in every frame, so the links' own will do.
        slope = _QUANTITIES[name].slope(SE3.identity(len(self.links), q.dtype), None, constant)
        twists = robot.jacobian(probes, self.links)
        columns = jnp.sum(jnp.square(matmul(slope[None], twists)), (0, 2))
        reach = jnp.maximum(columns.max(axis=1), jnp.sum(jnp.square(slope[..., 3:]), (1, 2)))
        moves = columns > _IDLE**2 * reach[:, None]
        return (moves if self.weights is None else moves & (self.weights != 0)[:, None]).any(axis=0)


def _floating_error(q: Array, base: Any, *rest: Any) -> Array:
    row = _Row(*rest)
    if q.shape != (len(row.robot.joints),):
        raise ValueError(f"each q must have shape ({len(row.robot.joints)},), got {q.shape}")
    moves = row.moving_joints(q)
    q = q if moves is None else jnp.where(moves, q, lax.stop_gradient(q))
    return row.of_poses("error", row.robot.pose(q, row.links), base)


def _floating_jacobian(q: Array, base: Any, *rest: Any) -> list[Array]:
    row = _Row(*rest)
    poses, moves = row.robot.pose(q, row.links), row.moving_joints(q)
    slope = row.of_poses("slope", poses, base)
    over_q = matmul(slope, row.robot.jacobian(q, row.links)).reshape(-1, len(q))
    over_q = over_q if moves is None else jnp.where(moves[None], over_q, 0.0)
    if base is None:
        return [over_q]
    return [over_q, over_state(matmul(slope, poses.inverse().adjoint()).reshape(-1, 6), base)]


def _error(q: Array, *rest: Any) -> Array:
    return _floating_error(q, None, *rest)


def _jacobian(q: Array, *rest: Any) -> list[Array]:
    return _floating_jacobian(q, None, *rest)


_DATA = "measured", "weights"
ON_LINKS = FactorKind("links", Role.OTHER, ("q",), _DATA, _error, _jacobian)
ON_FLOATING_LINKS = FactorKind(
    "floating links", Role.OTHER, ("q", "base"), _DATA, _floating_error, _floating_jacobian
)
