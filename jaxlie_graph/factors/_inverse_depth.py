"""Points by a direction and an inverse depth, which stay well conditioned however far they are."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import ArrayLike, as_float, matmul, matvec, namespace, same_rank, with_trailing
from ..groups import SE3, LieGroup, as_own, join, skew, unpack
from ._common import over_state, pose_of


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class InverseDepth:
    """A point in space as (x/z, y/z, 1/z) in a frame near its cameras (Civera et al., 2008).

    Every observation takes it in place of a point. A projection is nearly linear in these
    coordinates, and passes smoothly through infinity, where the inverse depth is zero. Noise may
    take it below zero. The tangent is the change of the coordinates, and the anchor never moves.

    >>> far = InverseDepth.from_point([0.0, 0.0, 1000.0], viewpoint=[0.0, 0.0, 0.0])
    >>> far.retract([0.0, 0.0, 0.001]).point().round().tolist()
    [0.0, 0.0, 500.0]
    """

    anchor: SE3
    """From that frame to the world, with the batch shape (...)."""
    coordinates: Array
    """(..., 3); the last is in the inverse of the unit of length."""

    @classmethod
    def from_point(cls, point: ArrayLike, viewpoint: Any) -> Self:
        """World points (..., 3), anchored at the positions (..., 3) or poses that see them.

        The anchor's z axis points at the point, which must not be on the viewpoint.
        """
        if isinstance(viewpoint := as_own(viewpoint), LieGroup):
            viewpoint = viewpoint.translation()
        given = with_trailing(point, (3,), "a point"), with_trailing(viewpoint, (3,), "a viewpoint")
        xp = namespace(given)
        point, viewpoint = xp.broadcast_arrays(*same_rank(*map(xp.asarray, given)))
        depth = xp.linalg.norm(point - viewpoint, axis=-1, keepdims=True)
        x, y, z = xp.split((point - viewpoint) / depth, 3, axis=-1)
        # The shortest turn from +z, or for a point behind, from −z.
        turns = [1 + z, -y, x, 0 * z], [-y, 1 - z, 0 * z, x]
        turn = xp.where(z >= 0, *(xp.concatenate(q, axis=-1) for q in turns))
        turn /= xp.linalg.norm(turn, axis=-1, keepdims=True)
        anchor = SE3(xp.concatenate([turn, viewpoint], axis=-1))
        return cls(anchor, xp.concatenate([0 * z, 0 * z, 1 / depth], axis=-1))

    @property
    def inverse_depth(self) -> Array:
        """(...), along the anchor's z axis."""
        return self.coordinates[..., 2]

    def point(self) -> Array:
        """(..., 3) in the world. It means nothing unless the inverse depth is positive."""
        x, y, inverse = unpack(self.coordinates)
        return self.anchor @ join([x / inverse, y / inverse, 1 / inverse])

    def retract(self, tangent: ArrayLike) -> Self:
        """With the tangent (..., 3) added to the coordinates."""
        return type(self)(self.anchor, jnp.add(*same_rank(self.coordinates, as_float(tangent))))

    def local(self, other: Self) -> Array:
        """The tangent (..., 3) that leads to `other`'s point, whatever its anchor."""
        x, y, z = unpack(scaled_in_frame(self.anchor, other))
        reached = join([x / z, y / z, other.inverse_depth / z])
        return jnp.subtract(*same_rank(reached, self.coordinates))


def scaled_in_frame(pose: Any, target: InverseDepth, offset: SE3 | None = None) -> Array:
    """The point in the frame of the sensor at `offset` on `pose`, times its inverse depth."""
    sensor = pose_of(pose) if offset is None else pose_of(pose) @ offset
    relative, (x, y, inverse) = sensor.between(target.anchor), unpack(target.coordinates)
    ray, shift = same_rank(relative.rotation() @ join([x, y, 1.0]), relative.translation())
    return ray + jnp.multiply(*same_rank(inverse[..., None], shift))


def over_frame(slope: Array, scaled: Array, target: InverseDepth) -> Array:
    """From a Jacobian over `scaled_in_frame` to that over a step of the sensor."""
    return jnp.concatenate([-target.inverse_depth * slope, matmul(slope, skew(scaled))], axis=1)


def through_frames(
    slope: Array, pose: Any, target: InverseDepth, offset: SE3 | None
) -> tuple[Array, Array]:
    """From a Jacobian over `scaled_in_frame` to those over the pose and the coordinates."""
    sensor = pose_of(pose) if offset is None else pose_of(pose) @ offset
    relative = sensor.between(target.anchor)
    across = matmul(slope, relative.rotation().as_matrix()[:, :2])
    over_target = jnp.concatenate([across, matvec(slope, relative.translation())[:, None]], axis=1)
    over_pose = over_frame(slope, scaled_in_frame(pose, target, offset), target)
    if offset is not None:
        over_pose = matmul(over_pose, offset.inverse().adjoint())
    return over_state(over_pose, pose), over_target


def point_jacobian(target: InverseDepth) -> Array:
    """Of `point` over the coordinates."""
    x, y, inverse = unpack(target.coordinates)
    columns = join([1.0, 0.0, 0 * x]), join([0.0, 1.0, 0 * x]), -join([x, y, 1.0]) / inverse
    return matmul(target.anchor.rotation().as_matrix(), jnp.stack(columns, axis=1) / inverse)
