"""Forward kinematics, and its Jacobian in closed form.

Every link is one column of the same few arrays, so the trace does not grow with the robot. All
indices are constants, so a tape records only what a result needs.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import same_rank, short_sum
from ..groups import SE3, components, join, unpack
from ._tree import NONE, Plan, Tree, plan_for

Parts = components.Parts


class Geometry(NamedTuple):
    origins: Array  # (links, 7), as SE3 stores them
    axes: Array  # (links, 3)


def _at(array: Array, index: np.ndarray | Array, axis: int) -> Array:
    if isinstance(index, np.ndarray) and np.array_equal(index, np.arange(array.shape[axis])):
        return array
    return jnp.take(array, index, axis, mode="clip")


def _accumulated(poses: Array, rounds: np.ndarray) -> Array:
    """Poses (..., nodes, 7) in their parents' frames, as poses in the roots'."""

    def one_round(poses: Array, partners: Any) -> tuple[Array, None]:
        above, own = unpack(_at(poses, partners, -2)), unpack(poses)
        # So few products in a row leave a quaternion at unit length.
        turn = components.quaternion_product(above[:4], own[:4])
        shift = components.add(components.rotate(above[:4], own[4:]), above[4:])
        takes = jnp.broadcast_to(partners != NONE, own[0].shape)
        pairs = zip([*turn, *shift], own, strict=True)
        return components.pack([jnp.where(takes, new, old) for new, old in pairs]), None

    return lax.scan(one_round, poses, rounds, unroll=True)[0] if len(rounds) else poses


def _unit_axes(tree: Tree, links: np.ndarray, axes: Array) -> Parts:
    """Those of fixed joints mean nothing, and may be zero."""
    axis = unpack(_at(axes, links, 0))
    squared = jnp.where(np.take(tree.sources, links) != NONE, components.dot(axis, axis), 1.0)
    return components.scaled(lax.rsqrt(squared), axis)


def _positions(tree: Tree, links: np.ndarray, q: Array) -> Array:
    """Of these links' joints, (..., links). Those of fixed joints mean nothing."""
    if not q.shape[-1]:
        return jnp.zeros((*q.shape[:-1], len(links)), q.dtype)
    found = _at(q, np.maximum(np.take(tree.sources, links), 0), -1)
    multipliers, offsets = (
        np.take(x, links).astype(q.dtype) for x in (tree.multipliers, tree.offsets)
    )
    if (multipliers == 1).all() and not offsets.any():
        return found
    found, multipliers, offsets = same_rank(found, multipliers, offsets)
    return multipliers * found + offsets


def joint_poses(tree: Tree, links: np.ndarray, origins: Array, axes: Array, q: Array) -> Array:
    """The origins (links, 7) of these links' joints, each moved by its joint: (..., links, 7)."""
    position, origin = _positions(tree, links, q), unpack(origins)
    axis, slides = _unit_axes(tree, links, axes), np.take(tree.slides, links)
    turns = (np.take(tree.sources, links) != NONE) & ~slides

    def where(mask: np.ndarray, moved: Parts, still: Parts) -> Parts:
        full = np.broadcast_to(mask, position.shape[-1:]).reshape([1] * (position.ndim - 1) + [-1])
        return [jnp.where(full, *same_rank(a, b)) for a, b in zip(moved, still, strict=True)]

    def along(first: Array, second: Parts) -> Parts:
        return [jnp.multiply(*same_rank(first, x)) for x in second]

    # The origin times (cos, sin · axis), with the product that q does not change taken first.
    half_turned = components.quaternion_product(origin[:4], [0.0, *axis])
    cos, sin = components.once(jnp.cos(0.5 * position), jnp.sin(0.5 * position))
    turn = where(turns, components.add(along(cos, origin[:4]), along(sin, half_turned)), origin[:4])
    shift: Parts = origin[4:]
    if slides.any():
        travel = along(position, components.rotate(origin[:4], axis))
        shift = where(
            slides, [jnp.add(*same_rank(*x)) for x in zip(travel, shift, strict=True)], shift
        )
    return components.pack([*turn, *shift])


def _node_poses(tree: Tree, plan: Plan, geometry: Geometry, q: Array) -> Array:
    origins, axes = (jnp.asarray(x, q.dtype) for x in geometry)
    origins = _at(_accumulated(_at(origins, plan.kept, 0), plan.rigid_rounds), plan.nodes, 0)
    return _accumulated(joint_poses(tree, plan.node_links, origins, axes, q), plan.rounds)


@functools.partial(jax.jit, static_argnums=(0, 1))
def link_poses(tree: Tree, links: tuple[int, ...], geometry: Geometry, q: Array) -> SE3:
    """(..., links), in the root's frame."""
    plan = plan_for(tree, links)
    return SE3(_at(_node_poses(tree, plan, geometry, q), plan.wanted, -2))


@functools.partial(jax.jit, static_argnums=(0, 1))
def link_jacobians(tree: Tree, links: tuple[int, ...], geometry: Geometry, q: Array) -> Array:
    """(..., links, 6, joints): the joints' twists in each link's frame (Lynch and Park, 2017)."""
    plan = plan_for(tree, links)
    poses, nodes = _node_poses(tree, plan, geometry, q), plan.node_links
    joint, link = unpack(poses[..., None, :, :]), unpack(_at(poses, plan.wanted, -2)[..., None, :])

    def per_node(x: np.ndarray | Array) -> Array:
        return same_rank(x, joint[0])[0]

    own_axis = _unit_axes(tree, nodes, jnp.asarray(geometry.axes, q.dtype))
    rate = np.take(tree.multipliers, nodes).astype(q.dtype)
    axis = components.rotate(joint[:4], [per_node(rate * x) for x in own_axis])
    swept = components.cross(axis, components.subtract(link[4:], joint[4:]))
    slides = per_node(np.take(tree.slides, nodes))
    linear = [jnp.where(slides, a, b) for a, b in zip(axis, swept, strict=True)]
    angular = [jnp.where(slides, 0.0, a) for a in axis]
    back = components.conjugate(link[:4])
    twists = join([*components.rotate(back, linear), *components.rotate(back, angular)])

    # A column is the sum over the joints that its entry of q moves, of those above the link.
    table = _nodes_by_source(np.take(tree.sources, nodes), q.shape[-1])
    counts = plan.is_above()[:, table] & (table != NONE)
    columns, counts = same_rank(_at(twists, np.maximum(table, 0), -2), counts[..., None])
    return short_sum(jnp.where(counts, columns, 0.0), -2).mT


def _nodes_by_source(sources: np.ndarray, joints: int) -> np.ndarray:
    """(joints, the most that any moves), filled up with NONE."""
    moved = [np.flatnonzero(sources == k) for k in range(joints)]
    table = np.full((joints, max([1, *map(len, moved)])), NONE, np.int32)
    for row, nodes in zip(table, moved, strict=True):
        row[: len(nodes)] = nodes
    return table
