"""Rigid motions of space."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ..arrays import ArrayLike, matmul, matvec, times_identity, with_trailing
from ._components import (
    Parts,
    add_skew_terms,
    blocks,
    cross,
    dot,
    join,
    once,
    scaled,
    skew,
    skew_polynomial,
    subtract,
    unpack,
)
from ._eager import one_dispatch
from ._rigid import RigidMotion
from ._se2 import SE2
from ._series import trig, trig_slopes
from ._so3 import SO3, log_coefficients


def coupling(v: Array, w: Array, t: Array, b: Array, c: Array, db: Array, dc: Array) -> Array:
    """The block of the left Jacobian that takes rotation to translation.

    exp's translation is t = a v + b w×v + c w×(w×v); `db` and `dc` are derivatives over θ².
    A left step turns t as well, hence the block is ∂t/∂w + hat(t) Jₗ(w).
    """

    def outer(x: Array, y: Array) -> Array:
        return x[..., :, None] * y[..., None, :]

    along = times_identity(jnp.sum(w * v, axis=-1), 3)
    slope = (
        c[..., None, None] * (along + outer(w, v) - 2.0 * outer(v, w))
        - b[..., None, None] * skew(v)
        + 2.0 * outer(matvec(skew_polynomial(0.0, db, dc, w), v), w)
    )
    return slope + matmul(skew(t), SO3._left_jacobian(w))


def rigid_coupling(v: Array, w: Array) -> Array:
    squared = jnp.sum(w * w, axis=-1)
    t = matvec(SO3._left_jacobian(w), v)
    return coupling(v, w, t, *trig(squared, 2, 3), *trig_slopes(squared, 2, 3))


def rigid_exp(w: Parts, *shifts: Parts) -> Parts:
    """The quaternion of the rotation vector w, then Jₗ(w) times each of the shifts."""
    cos, sinc, c3 = trig(0.25 * dot(w, w), 0, 1, 3)
    # c₂ and c₃ of the whole angle follow from the half angle's, with no more trigonometry.
    c2 = sinc * sinc / jnp.where(cos > 0, 1.0 + cos, 1.0)
    c2 = jnp.where(cos > 0, c2, 4.0 * (1.0 - cos) / jnp.where(cos > 0, 1.0, dot(w, w)))
    cos, sinc, c = once(cos, sinc, 0.25 * (c3 + sinc * c2))
    moved = [x for v in shifts for x in add_skew_terms(v, 0.5 * sinc * sinc, c, w, v)]
    return [cos, *scaled(0.5 * sinc, w), *moved]


def rigid_log(q: Parts, *shifts: Parts) -> Parts:
    """The inverse of `rigid_exp`, with the rotation vector last."""
    k, e = once(*log_coefficients(q))
    w = scaled(k, q[1:])
    return [*(x for t in shifts for x in add_skew_terms(t, -0.5, e, w, t)), *w]


class SE3(RigidMotion[SO3]):
    """Spatial poses, stored as a wxyz quaternion and xyz. The tangent is (v, ω).

    Yaw, pitch and roll are in `jaxlie_graph.euler`.

    >>> pose = SE3.exp([1.0, 0.0, 0.0, 0.0, 0.0, 0.5])
    >>> bool(pose.between(pose).is_close(SE3.identity()))
    True
    """

    tangent_dim, space_dim, matrix_dim = 6, 3, 4
    _IDENTITY = (1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    _ROTATION, _ROTATION_SIZE = SO3, 4

    @classmethod
    @one_dispatch
    def from_xyz_wxyz(cls, vector: ArrayLike) -> Self:
        """From 7-vectors (..., 7): x y z qw qx qy qz. The quaternion is normalised."""
        return cls(jnp.roll(with_trailing(vector, (7,), "a pose 7-vector"), 4, -1)).normalize()

    @one_dispatch
    def as_xyz_wxyz(self) -> Array:
        """7-vectors (..., 7): x y z qw qx qy qz."""
        return jnp.roll(self._parameters, 3, axis=-1)

    @classmethod
    @one_dispatch
    def from_matrix_columns(cls, vector: ArrayLike) -> Self:
        """From 12-vectors (..., 12): R column by column, then t."""
        flat = with_trailing(vector, (12,), "a pose 12-vector")
        return cls.from_matrix(flat.reshape(*flat.shape[:-1], 4, 3).swapaxes(-1, -2))

    @one_dispatch
    def as_matrix_columns(self) -> Array:
        """12-vectors (..., 12): R column by column, then t."""
        return self.as_matrix_3x4().mT.reshape(*self.shape, 12)

    @one_dispatch
    def as_matrix_3x4(self) -> Array:
        """[R | t], shape (..., 3, 4). `from_matrix` takes it back."""
        return self.as_matrix()[..., :3, :]

    @classmethod
    @one_dispatch
    def from_se2(cls, pose: SE2) -> Self:
        """A planar pose lifted into the plane z = 0."""
        *_, x, y = unpack(SE2._parameters_of(pose))
        return cls.from_rotation_and_translation(SO3.from_z_radians(pose.theta), join([x, y, 0.0]))

    @one_dispatch
    def as_se2(self) -> SE2:
        """The projection (x, y, yaw) onto the plane z = 0."""
        x, y, _ = unpack(self.translation())
        return SE2.from_xy_theta(x, y, self.rotation().as_rpy_radians().yaw)

    @staticmethod
    def _exp(v: Parts) -> Parts:
        return rigid_exp(v[3:], v[:3])

    @staticmethod
    def _bracket(u: Parts, v: Parts) -> Parts:
        return [*subtract(cross(u[3:], v[:3]), cross(v[3:], u[:3])), *cross(u[3:], v[3:])]

    @staticmethod
    def _log(g: Parts) -> Parts:
        return rigid_log(g[:4], g[4:])

    @staticmethod
    def _adjoint(g: Array) -> Array:
        turn = SO3._as_matrix(g[..., :4])
        return blocks([[turn, matmul(skew(g[..., 4:]), turn)], [0, turn]])

    @staticmethod
    def _left_jacobian(v: Array) -> Array:
        turn = SO3._left_jacobian(v[..., 3:])
        return blocks([[turn, rigid_coupling(v[..., :3], v[..., 3:])], [0, turn]])

    @staticmethod
    def _left_jacobian_inverse(v: Array) -> Array:
        turn = SO3._left_jacobian_inverse(v[..., 3:])
        return blocks(
            [[turn, -matmul(turn, matmul(rigid_coupling(v[..., :3], v[..., 3:]), turn))], [0, turn]]
        )
