"""Measurements of SE23 states as linear equations.

A state is relaxed to the 5×3 matrix x = [R p v]ᵀ, with R any matrix. Then an IMU's motion, a
relative pose, a position, a pose and a velocity are each linear: Σ A x = target, with A 5×5.
"""

from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import matmul
from ..factors import BODY_VELOCITY, POSE_POINT, WORLD_VELOCITY
from ..graph import (
    Factor,
    Numbering,
    Role,
    Rows,
    Values,
    count_rows,
    is_fixed,
    kind_of,
    parts_of,
    role_of,
    whitener_of,
)
from ..groups import SE3, SE23, LieGroup
from ..imu import IMU_KINDS, body_delta
from ..system import Graph

_POSITION, _VELOCITY = 3, 4  # rows of x
# Weights stay within a range that float32 can solve, and an initial guess needs no more.
_LEAST_SIGMA = 0.01
_LEAST_DURATION = 0.1


class Trust(NamedTuple):
    """Noise densities that are large enough to stand for an unknown bias."""

    gyro: Any
    accel: Any


class Equations(NamedTuple):
    terms: tuple[Array, ...]  # A (rows, 5, 5), for each state of a row
    target: Array  # (rows, 5, 3)


class Relaxable(NamedTuple):
    factor: Factor
    nodes: np.ndarray  # (rows, 1 or 2), its states
    anchors_or_joins: bool  # false for a velocity


def lifted(states: SE23) -> Array:
    return states.as_matrix()[..., :3, :].mT


def relaxable(graph: Graph, factor: Factor, values: Values, nodes: Numbering) -> Relaxable | None:
    """The rows of the factor that are linear in the states, if any are."""
    kind = kind_of(factor)
    if not len(factor) or kind is None or factor.variables[0].name not in nodes.spans:
        return None
    is_velocity = kind in (WORLD_VELOCITY, BODY_VELOCITY)
    count = 2 if kind in IMU_KINDS or kind.role is Role.BETWEEN else 1
    if kind is POSE_POINT:
        point = factor.variables[1]
        known = is_fixed(graph, point.name, count_rows(values[point.name]))[point.index]
        if isinstance(values[point.name], LieGroup) or not known.any():
            return None
        factor = factor.select(known)
    elif count == 1 and not is_velocity and kind.role not in (Role.PRIOR, Role.POSITION):
        return None
    states = factor.variables[:count]
    if any(v.name not in nodes.spans for v in states):
        return None
    table = np.stack([nodes.spans[v.name].start + v.index for v in states], axis=1)
    return Relaxable(factor, table, not is_velocity)


def _rows_at(factor: Factor, values: Values) -> dict[str, Any]:
    """The factor's parts, with each variable's values in its place."""

    def take(rows: Rows) -> Any:
        return jax.tree.map(lambda x: jnp.asarray(x)[rows.index], values[rows.name])

    return {k: take(x) if isinstance(x, Rows) else x for k, x in vars(parts_of(factor)).items()}


def _as_state(pose: SE3 | SE23) -> SE23:
    if isinstance(pose, SE23):
        return pose
    return SE23.from_pose_and_velocity(pose, jnp.zeros(3, pose.dtype))


def _weights(information: Array, measured: SE3 | SE23) -> Array:
    """For the five rows of x, from the information (dof,) on each axis of the tangent."""
    blocks = jnp.sqrt(information.reshape(-1, 3).mean(axis=1))
    speed = blocks[1] if isinstance(measured, SE23) else jnp.zeros_like(blocks[0])
    return jnp.stack([*[blocks[-1]] * 3, blocks[0], speed])


def _weighted(weights: Array, terms: list[Array], target: Array) -> Equations:
    return Equations(tuple(weights[:, None] * a for a in terms), weights[:, None] * target)


def _of_imu(row: SimpleNamespace, trust: Trust) -> Equations:
    """Rⱼ = RᵢΔR and vⱼ = vᵢ + gT + RᵢΔv; and pⱼ by the mean velocity, whose noise is its own."""
    time, one = row.duration, jnp.eye(5, dtype=row.duration.dtype)
    first = matmul(one.at[_POSITION, _VELOCITY].set(-0.5 * time), body_delta(row).as_matrix().T)
    first = first.at[_POSITION, _VELOCITY].set(0.5 * time)
    second = one.at[_POSITION, _VELOCITY].set(-0.5 * time)
    target = one[:, _VELOCITY, None] * (time * row.gravity)[None]
    long = jnp.maximum(time, _LEAST_DURATION)
    sigmas = [*[trust.gyro] * 3, trust.accel * jnp.maximum(long, 1.0) / 12**0.5, trust.accel]
    return _weighted(1.0 / (jnp.stack(sigmas) * jnp.sqrt(long)), [-first, second], target)


def _of_vector(column: Array, target: Array, information: Array) -> Equations:
    """[R p v] · column = target."""
    weights = jnp.eye(5, dtype=target.dtype)[0] * jnp.sqrt(information.mean())
    return _weighted(weights, [column[None]], target[None])


def _of_row(factor: Factor, row: SimpleNamespace, information: Array, trust: Trust) -> Equations:
    kind, role, one = kind_of(factor), role_of(factor), jnp.eye(5, dtype=information.dtype)
    if kind in IMU_KINDS:
        return _of_imu(row, trust)
    z, offset = row.measured, getattr(row, "offset", None)
    if role is Role.BETWEEN:
        terms = [-_as_state(z).as_matrix().T, one]
        return _weighted(_weights(information, z), terms, jnp.zeros_like(one[:, :3]))
    if role is Role.PRIOR:
        body = z if offset is None else z @ offset.inverse()
        return _weighted(_weights(information, z), [one], lifted(_as_state(body)))
    if kind is WORLD_VELOCITY:
        return _of_vector(one[_VELOCITY], z, information)
    if kind is BODY_VELOCITY:
        return _of_vector(one[_VELOCITY].at[:3].set(-z), jnp.zeros_like(z), information)
    lever, target = (z, row.target) if kind is POSE_POINT else (jnp.zeros_like(z), z)
    lever = lever if offset is None else offset.apply(lever)
    return _of_vector(one[_POSITION].at[:3].set(lever), target, information)


@jax.jit
def equations_of(factor: Factor, values: Values, trust: Trust) -> Equations:
    """Of a factor that `relaxable` gave. Masked rows are zero."""
    size = 9 if kind_of(factor) in IMU_KINDS else getattr(factor.data[0], "tangent_dim", 3)
    information = jnp.ones(size, trust.gyro.dtype)
    if factor.noise is not None:
        information = jnp.diagonal(whitener_of(factor.noise).information(size), 0, -2, -1)
    information = jnp.minimum(information, _LEAST_SIGMA**-2).astype(trust.gyro.dtype)

    def of_row(parts: dict[str, Any], information: Array) -> Equations:
        return _of_row(factor, SimpleNamespace(**parts), information, trust)

    each = jnp.broadcast_to(information, (len(factor), size))
    found = jax.vmap(of_row)(_rows_at(factor, values), each)
    if factor.mask is None:
        return found
    return jax.tree.map(lambda x: jnp.where(factor.mask[:, None, None], x, 0.0), found)


@jax.jit
def _imu_motions(parts: dict[str, Any]) -> SE23:
    return jax.vmap(lambda row: body_delta(SimpleNamespace(**row)))(parts)


def motions_of(factor: Factor, values: Values) -> tuple[SE23, Any, Any]:
    """For each row of an IMU factor or a `between`: the body's delta, its duration, and gravity."""
    if kind_of(factor) not in IMU_KINDS:
        delta = _as_state(factor.data[0])
        return delta, np.zeros(len(factor), delta.dtype), np.zeros((len(factor), 3), delta.dtype)
    parts = {
        key: np.asarray(values[x.name])[x.index] if isinstance(x, Rows) else x
        for key, x in vars(parts_of(factor)).items()
        if key not in ("first", "second")
    }
    return _imu_motions(parts), parts["duration"], parts["gravity"]
