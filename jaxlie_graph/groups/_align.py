"""Closed-form alignment of corresponding points."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import ArrayLike, as_float, einsum, matmul
from ..autodiff import lasting_jvp
from ._components import skew, unskew
from ._se2 import SE2
from ._se3 import SE3
from ._sim3 import Sim3
from ._so2 import SO2
from ._so3 import SO3

G = TypeVar("G", SE2, SE3, Sim3)

# Points are on a line if their correlation across it is below this share of that along it: a width
# of 1e-5 of the length, which covers a file's rounding. In float32 it is this many roundings.
_FLATNESS, _ROUNDINGS = 1e-10, 16


@lasting_jvp
def _polar(m: Array) -> Array:
    u, _, vt = jnp.linalg.svd(m)
    flip = jnp.sign(jnp.linalg.det(matmul(u, vt)))
    return matmul(u.at[..., 2].multiply(flip[..., None]), vt)


@_polar.defjvp
def _polar_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The SVD's own derivative is NaN at equal singular values, as for any symmetric point set.
    # RᵀM stays symmetric, and differentiating that condition has no such trouble.
    rotation = _polar(*primals)
    stretch, change = matmul(rotation.mT, primals[0]), matmul(rotation.mT, tangents[0])
    trace = jnp.trace(stretch, axis1=-2, axis2=-1)[..., None, None]
    system = trace * jnp.eye(3, dtype=stretch.dtype) - stretch
    step = jnp.linalg.solve(system, unskew(change - change.mT)[..., None])[..., 0]
    return rotation, matmul(rotation, skew(step))


def nearest_rotation(m: Array) -> SO2 | SO3:
    """The rotations nearest to any matrices (..., 2, 2) or (..., 3, 3), in Frobenius norm."""
    return SO2.from_matrix(m) if m.shape[-1] == 2 else SO3.from_matrix(_polar(m))


def _centred(points: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The centroid, the points about it, and whether they differ by more than rounding."""
    centre = (weights * points).sum(axis=-2, keepdims=True)
    centre += (weights * (points - centre)).sum(axis=-2, keepdims=True)  # what the sum rounded off
    spread = jnp.sum(weights * (points - centre) ** 2, axis=(-2, -1))
    still = spread <= jnp.finfo(points.dtype).eps ** 2 * jnp.sum(centre**2, axis=(-2, -1))
    return centre[..., 0, :], points - centre, ~still


def _same_rank(*arrays: Array) -> list[Array]:
    rank = max(x.ndim for x in arrays)
    return [x[(None,) * (rank - x.ndim)] for x in arrays]


def _settled(correlation: Array, moving: Array, near: Array) -> Array:
    """A matrix whose nearest rotation is the correlation's, and `near` where that is open."""
    correlation, near = jnp.broadcast_arrays(*_same_rank(correlation, near))
    largest = jax.lax.stop_gradient(jnp.abs(correlation).max(axis=(-2, -1), keepdims=True))
    known = jnp.broadcast_to(moving[..., None, None], largest.shape) & (largest != 0)
    unit = jnp.where(known, correlation / jnp.where(known, largest, 1.0), near)
    if unit.shape[-1] == 2:
        return unit
    unit /= jnp.sqrt(jnp.sum(unit**2, axis=(-2, -1), keepdims=True))
    # For points on a line `unit` is uvᵀ, and these project onto u and onto v.
    onto_u, onto_v = matmul(unit, unit.mT), matmul(unit.mT, unit)
    width = jnp.abs(unit - matmul(onto_u, unit)).max(axis=(-2, -1), keepdims=True)
    straight = width < max(_FLATNESS, _ROUNDINGS * float(jnp.finfo(unit.dtype).eps))
    across = near - matmul(onto_u, near)
    across -= matmul(across, onto_v)
    # The line must outweigh what is across it, so that it is never the axis that gets mirrored.
    return jnp.where(straight, 2 * unit + across, unit)


def align_points(
    group: type[G],
    source: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike = None,
    *,
    near: SO2 | SO3 | None = None,
) -> G:
    """The g in SE2, SE3 or Sim3 that minimises Σ wᵢ ‖g · sourceᵢ − targetᵢ‖² (Umeyama's method).

    `source` and `target` have shape (..., n, space_dim) and `weights` (..., n). The result is never
    a reflection. Points on one line or in one place leave the rotation open: it is then the
    minimiser nearest to `near`, by default the identity. A source in one place keeps its scale.
    """
    if group not in (SE2, SE3, Sim3):
        raise TypeError(f"expected the group SE2, SE3 or Sim3, got {group!r}")
    turns = SO2 if group.space_dim == 2 else SO3
    if near is not None and not isinstance(near, turns):
        raise TypeError(f"near must be an {turns.__name__}, got {type(near).__name__}")
    a, b = jnp.asarray(group._point(source)), jnp.asarray(group._point(target))
    if min(a.ndim, b.ndim) < 2 or a.shape[-2] != b.shape[-2] or not a.shape[-2]:
        raise ValueError(f"expected equally many points, got shapes {a.shape} and {b.shape}")
    w = jnp.ones(a.shape[-2], a.dtype) if weights is None else jnp.asarray(as_float(weights))
    if w.shape[-1:] != a.shape[-2:-1]:
        raise ValueError(f"weights must have shape (..., {a.shape[-2]}), got {w.shape}")
    w, a, b = _same_rank((w / w.sum(axis=-1, keepdims=True))[..., None], a, b)
    (centre_a, a, a_moves), (centre_b, b, b_moves) = _centred(a, w), _centred(b, w)
    correlation = einsum("...ni,...nj->...ij", w * b, a)
    usual = jnp.eye(group.space_dim, dtype=correlation.dtype) if near is None else near.as_matrix()
    rotation: Any = nearest_rotation(_settled(correlation, a_moves & b_moves, usual))
    if issubclass(group, Sim3):
        spread = jnp.where(a_moves, jnp.sum(w * a * a, axis=(-2, -1)), 1.0)
        scale = jnp.sum(rotation.as_matrix() * correlation, axis=(-2, -1)) / spread
        scale = jnp.where(a_moves, scale, 1.0)
        shift = centre_b - scale[..., None] * rotation.apply(centre_a)
        return group.from_rotation_translation_scale(rotation, shift, scale)
    return group.from_rotation_and_translation(rotation, centre_b - rotation.apply(centre_a))
