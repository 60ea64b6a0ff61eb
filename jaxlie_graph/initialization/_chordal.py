"""Chordal relaxation: rotations as unconstrained matrices, then translations, both linear."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import matmul, matvec, only_device
from ..groups import SE2, SE3, SO2, SO3
from ..linear import (
    BlockMatrix,
    Executor,
    Layout,
    Pattern,
    SparseCholesky,
    executors_for,
    solve_semidefinite,
)
from ..reuse import reusable_jit
from ._edges import Edges, Family, where_rows

CHORDAL_GROUPS = (SO2, SE2, SO3, SE3)
# Each pass at least doubles a small second singular value, and the last few square the error.
_POLAR_PASSES = 16
_NEXT = np.array([1, 2, 0])  # each axis's successor


def chordal(family: Family, linear_solver: SparseCholesky) -> Any:
    """Fixed nodes stay, as does the first node of a component with no fixed node or prior."""
    held = family.fixed | family.components(family.fixed | family.with_prior)[1]
    sets = [
        edges._replace(nodes=edges.nodes.astype(np.int32))
        for edges in family.betweens + family.priors
    ]
    pattern = Pattern(
        shapes=((family.nodes.count, family.values.space_dim),),
        slots=tuple((0,) * edges.nodes.shape[1] for edges in sets),
        indices=tuple(edges.nodes for edges in sets),
        live=tuple(~held[edges.nodes] for edges in sets),
    )
    device = only_device((family.values, sets))
    executors = executors_for(
        linear_solver, pattern, family.values.dtype.itemsize, device and device.platform
    )
    return _relax(executors, family.values, held, sets)


def _root(edges: Edges) -> Array:
    """R (rows or 1, dof, dof) with RᵀR the information."""
    identity = jnp.eye(edges.measured.tangent_dim, dtype=edges.measured.dtype)
    if edges.noise is None:
        return identity[None]
    noise = edges.noise if edges.noise.per_row else jax.tree.map(lambda x: x[None], edges.noise)
    return jax.vmap(lambda one: jax.vmap(one, 1, 1)(identity))(noise)


@jax.jit
def _least_squares(
    executors: tuple[Executor, ...],
    sets: list[Edges],
    held: Array,
    jacobians: list[Array],
    given: Array,
    targets: list[Array],
) -> Array:
    """Minimise Σ ‖J x − b‖² over x (nodes, d), for J (rows, m, slots·d) and b (rows, m).

    Rotations and translations have the same shapes here, so this is traced once for both.
    """
    slots = tuple((0,) * edges.nodes.shape[1] for edges in sets)
    layout = Layout((given.shape,), slots, tuple(edges.nodes for edges in sets))  # type: ignore[arg-type]

    def masked(edges: Edges, x: Array) -> Array:
        return x if edges.mask is None else where_rows(edges.mask, x, jnp.zeros_like(x))

    full = list(map(masked, sets, jacobians))
    free = layout.gather(jnp.repeat(~held, given.shape[1]))
    matrix = BlockMatrix(
        layout, tuple(j * live[:, None] for j, live in zip(full, free, strict=True))
    )
    known = layout.gather(jnp.where(held[:, None], given, 0.0).ravel())
    pulls = [
        matvec(live.mT, masked(edges, b - matvec(j, x)))
        for edges, live, j, b, x in zip(sets, matrix.terms, full, targets, known, strict=True)
    ]
    found = solve_semidefinite(executors, matrix, layout.scatter(pulls, given.dtype))
    decided = (matrix.diagonal(given.dtype).reshape(given.shape) > 0).any(axis=1, keepdims=True)
    return jnp.where(decided, found.reshape(given.shape), given)


def _rotation_rows(edges: Edges, count: int) -> tuple[Array, Array]:
    """Each row x of a rotation matrix obeys xⱼ = Zᵀxᵢ, and for a prior is that row of Z.

    Zeros bring the equations up to the number that the translations have.
    """
    turn = edges.measured.rotation()
    z, root = turn.as_matrix(), _root(edges)[:, :, -turn.tangent_dim :]
    weight = jnp.sqrt(jnp.sum(root * root, axis=(1, 2), keepdims=True) / turn.tangent_dim)
    z = jnp.pad(z, ((0, 0), (0, 0), (0, max(edges.measured.tangent_dim - turn.space_dim, 0))))
    identity = jnp.broadcast_to(jnp.eye(z.shape[2], z.shape[1], dtype=z.dtype), z.mT.shape)
    targets = jnp.moveaxis(weight * z, 1, 0)[:count]
    if edges.nodes.shape[1] == 1:
        return weight * identity, targets
    return weight * jnp.concatenate([-z.mT, identity], axis=2), jnp.zeros_like(targets)


def _translation_rows(edges: Edges, rotations: Array) -> tuple[Array, Array]:
    z, t = edges.measured.rotation().as_matrix(), edges.measured.translation()
    whiten = matmul(_root(edges)[:, :, : t.shape[1]], z.mT)
    if edges.nodes.shape[1] == 1:
        return whiten, matvec(whiten, t)
    jacobian = matmul(whiten, rotations[edges.nodes[:, 0]].mT)
    return jnp.concatenate([-jacobian, jacobian], axis=2), matvec(whiten, t)


def _nearest_rotations(matrices: Array) -> SO3:
    """Adding its cofactors keeps a matrix's singular vectors, and evens out its singular values.

    An SVD would do, but on a CPU it imports SciPy, which takes longer than a typical solve.
    """

    def scaled(m: Array) -> Array:
        return m * lax.rsqrt(jnp.sum(m * m, axis=(1, 2), keepdims=True) / 3)

    def improve(_: Any, m: Array) -> Array:
        return scaled(m + jnp.cross(m[:, _NEXT], m[:, _NEXT[_NEXT]]))

    return SO3.from_matrix(lax.fori_loop(0, _POLAR_PASSES, improve, scaled(matrices)))


@reusable_jit()
def _relax(executors: tuple[Executor, ...], values: Any, held: Array, sets: list[Edges]) -> Any:
    solve = functools.partial(_least_squares, executors, sets, held)
    count = 3 if values.space_dim == 3 else 1  # in the plane, one row gives the other
    given = jnp.moveaxis(values.rotation().as_matrix(), 1, 0)[:count]
    jacobians, targets = map(list, zip(*(_rotation_rows(e, count) for e in sets), strict=True))
    rows = lax.map(lambda row: solve(jacobians, *row), (given, targets))
    # The relaxed matrices shrink with distance from an anchor, until their squares underflow.
    rows = rows / jnp.abs(rows).max(axis=(0, 2), keepdims=True)
    if count == 3:
        rotations: Any = _nearest_rotations(jnp.moveaxis(rows, 0, 1))
    else:
        rotations = SO2(rows[0] * np.array([1, -1], rows.dtype)).normalize()
    rotations = where_rows(held, values.rotation(), rotations)
    if not isinstance(values, SE2 | SE3):
        return rotations
    turns = rotations.as_matrix()
    jacobians, targets = map(list, zip(*(_translation_rows(e, turns) for e in sets), strict=True))
    positions = solve(jacobians, values.translation(), targets)
    return values.from_rotation_and_translation(rotations, positions)
