"""Extended poses: an orientation, a position and a velocity."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ..arrays import ArrayLike, matmul, with_trailing
from ._base import LieGroup
from ._components import Parts, add, blocks, join, rotate, skew, subtract, unpack
from ._eager import columns, one_dispatch
from ._se3 import SE3, rigid_coupling, rigid_exp, rigid_log
from ._so3 import SO3


def _couplings(tangent: Array) -> Array:
    """The left Jacobian's 6×3 block from rotation to position and velocity: SE3's, twice."""
    shifts = jnp.stack([tangent[..., :3], tangent[..., 3:6]], axis=-2)
    turns = jnp.broadcast_to(tangent[..., None, 6:], shifts.shape)
    return rigid_coupling(shifts, turns).reshape(*tangent.shape[:-1], 6, 3)


def _twice(block: Array) -> Array:
    return blocks([[block, 0], [0, block]])


class SE23(LieGroup):
    """The state of inertial navigation, stored as a wxyz quaternion, a position and a velocity.

    The matrix is [R p v; 0 I], 5×5, and the tangent is (p, v, ω). It moves points as its pose does.

    >>> state = SE23.from_pose_and_velocity(SE3.identity(), [1.0, 0.0, 0.0])
    >>> state.velocity().tolist()
    [1.0, 0.0, 0.0]
    """

    tangent_dim, space_dim, matrix_dim = 9, 3, 5
    _IDENTITY = (1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    _ROTATION_SIZE = 4

    @classmethod
    @one_dispatch
    def from_pose_and_velocity(cls, pose: SE3, velocity: ArrayLike) -> Self:
        """From the body's pose and the velocity (..., 3) of its origin, both in the world."""
        speed = unpack(with_trailing(velocity, (3,), "a velocity"))
        return cls._wrap(join([*unpack(SE3._parameters_of(pose)), *speed]))

    def pose(self) -> SE3:
        """The body's orientation and position in the world."""
        return SE3._wrap(columns(self._parameters, 0, 7))

    def velocity(self) -> Array:
        """The velocity of the body's origin in the world, (..., 3)."""
        return columns(self._parameters, 7, 10)

    def rotation(self) -> SO3:
        """The body's orientation in the world."""
        return SO3._wrap(columns(self._parameters, 0, 4))

    @staticmethod
    def _exp(v: Parts) -> Parts:
        return rigid_exp(v[6:], v[:3], v[3:6])

    @staticmethod
    def _exp_first_order(v: Parts) -> Parts:
        return [*SO3._exp_first_order(v[6:]), *v[:6]]

    @staticmethod
    def _log(g: Parts) -> Parts:
        return rigid_log(g[:4], g[4:7], g[7:])

    @staticmethod
    def _inverse(g: Parts) -> Parts:
        return [*SE3._inverse(g[:7]), *(-x for x in SO3._apply_inverse(g[:4], g[7:]))]

    @staticmethod
    def _compose(g: Parts, h: Parts) -> Parts:
        return [*SE3._compose(g[:7], h[:7]), *add(rotate(g[:4], h[7:]), g[7:])]

    @classmethod
    def _between(cls, g: Parts, h: Parts) -> Parts:
        return [*SE3._between(g[:7], h[:7]), *SO3._apply_inverse(g[:4], subtract(h[7:], g[7:]))]

    @staticmethod
    def _apply(g: Parts, p: Parts) -> Parts:
        return SE3._apply(g[:7], p)

    @classmethod
    def _apply_inverse(cls, g: Parts, p: Parts) -> Parts:
        return SE3._apply_inverse(g[:7], p)

    @staticmethod
    def _as_matrix(g: Array) -> Array:
        top = [SO3._as_matrix(g[..., :4]), g[..., 4:7, None], g[..., 7:, None]]
        return blocks([top, [0, 1, 0], [0, 0, 1]])

    @staticmethod
    def _from_matrix(m: Array) -> Array:
        return jnp.concatenate([SE3._from_matrix(m), m[..., :3, 4]], axis=-1)

    @staticmethod
    def _bracket(u: Parts, v: Parts) -> Parts:
        of_position = SE3._bracket([*u[:3], *u[6:]], [*v[:3], *v[6:]])
        return [*of_position[:3], *SE3._bracket(u[3:], v[3:])]

    @staticmethod
    def _hat(v: Array) -> Array:
        top = [skew(v[..., 6:]), v[..., :3, None], v[..., 3:6, None]]
        return blocks([top, [0, 0, 0], [0, 0, 0]])

    @staticmethod
    def _vee(m: Array) -> Array:
        return jnp.concatenate([m[..., :3, 3], m[..., :3, 4], SO3._vee(m[..., :3, :3])], axis=-1)

    @staticmethod
    def _adjoint(g: Array) -> Array:
        turn = SO3._as_matrix(g[..., :4])
        levers = jnp.concatenate([skew(g[..., 4:7]), skew(g[..., 7:])], axis=-2)
        return blocks([[_twice(turn), matmul(levers, turn)], [0, turn]])

    @staticmethod
    def _left_jacobian(v: Array) -> Array:
        turn = SO3._left_jacobian(v[..., 6:])
        return blocks([[_twice(turn), _couplings(v)], [0, turn]])

    @staticmethod
    def _left_jacobian_inverse(v: Array) -> Array:
        turn = SO3._left_jacobian_inverse(v[..., 6:])
        corner = -matmul(_twice(turn), matmul(_couplings(v), turn))
        return blocks([[_twice(turn), corner], [0, turn]])
