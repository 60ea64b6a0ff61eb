"""Coordinates for a belief that keep a free gauge free, however far the estimate moves.

Relative measurements do not change when all their variables move by one rigid motion. Steps from a
fixed linearisation point do, at second order, so a Gaussian in them would come to resist that
motion. So each pose, point and direction is instead expressed in the frame in which it is known
best: the world's, or an earlier pose's. The choice is an array, so a belief's shape never changes.

The variables come as batches, whose rows are taken in turn. Nothing here grows with their number.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import PyTree, einsum, namespace
from ..factors import InverseDepth, pose_of
from ..graph import count_rows, one_row
from ..groups import SE3, SE23, LieGroup, Stack, is_manifold, local, parts, retract, tangent_size

# For each family: one-hot weights (members, 1 + anchors) over the world and the anchors; and for
# vectors, (members, 1): one for a point, and zero for a direction, which a frame only turns.
Frames = tuple[tuple[Array, Array], ...]


class Pool(NamedTuple):
    """All the variables' parts of one type, in their order."""

    states: PyTree  # a batch
    entries: np.ndarray  # (parts, size): where their tangents lie among all

    def rows(self, chosen: slice) -> "Pool":
        return Pool(jax.tree.map(lambda x: x[chosen], self.states), self.entries[chosen])


class Family(NamedTuple):
    """A pool of parts, and that of the poses which may serve as their frames; both by number."""

    members: int
    anchors: int

    def of(self, pools: Sequence[Pool]) -> tuple[Pool, Pool]:
        """The first pose has no earlier one, and the last serves none."""
        members, anchors = pools[self.members], pools[self.anchors]
        if self.members != self.anchors:
            return members, anchors
        return members.rows(slice(1, None)), anchors.rows(slice(-1))


def row_type(batch: PyTree) -> Any:
    leaves, structure = jax.tree.flatten(batch)
    return structure, *(leaf.shape[1:] for leaf in leaves)


def joined(batches: Sequence[PyTree]) -> PyTree:
    if len(batches) == 1:
        return batches[0]
    return jax.tree.map(lambda *x: namespace(x).concatenate(x), *batches)


def pooled(batches: Sequence[PyTree]) -> list[Pool]:
    alike: dict[Any, list[Pool]] = {}
    first = 0
    for batch in batches:
        pieces = parts(batch)
        ends = np.cumsum([tangent_size(one_row(piece)) for piece in pieces])
        table = first + np.arange(count_rows(batch) * ends[-1]).reshape(-1, ends[-1])
        for piece, entries in zip(pieces, np.split(table, ends[:-1], axis=1), strict=True):
            if entries.size:
                alike.setdefault(row_type(piece), []).append(Pool(piece, entries))
        first += table.size

    def in_order(found: list[Pool]) -> Pool:
        pool = joined(found)
        order = np.argsort(pool.entries[:, 0])
        return pool if (np.diff(order) > 0).all() else jax.tree.map(lambda x: x[order], pool)

    return list(map(in_order, alike.values()))


def families(pools: Sequence[Pool]) -> list[Family]:
    rows = [one_row(pool.states) for pool in pools]
    poses = [k for k, x in enumerate(rows) if isinstance(x, LieGroup) and x.shape == ()]
    found = [Family(k, k) for k in poses if len(pools[k].entries) > 1]
    for dimension in (2, 3):
        vectors = [k for k, x in enumerate(rows) if not is_manifold(x) and x.shape == (dimension,)]
        if anchors := [k for k in poses if rows[k].space_dim == dimension]:
            found += [Family(k, max(anchors, key=lambda k: rows[k].matrix_dim)) for k in vectors]
    if rigid := [k for k in poses if isinstance(rows[k], SE3 | SE23)]:
        far = [
            k for k, x in enumerate(rows) if isinstance(x, InverseDepth) and x.anchor.shape == ()
        ]
        found += [Family(k, rigid[0]) for k in far]
    return found


def seen_from(frame: Any, member: Any, is_point: Any) -> Any:
    """One part in the frame of one pose."""
    if isinstance(member, LieGroup):
        return frame.between(member)
    if isinstance(member, InverseDepth):
        return InverseDepth(pose_of(frame).between(member.anchor), member.coordinates)
    return frame.apply_inverse(member + (1.0 - is_point) * frame.translation())


def _in_frames(pools: list[Pool], frames: Frames) -> list[PyTree]:
    seen = [pool.states for pool in pools]
    for family, (weights, is_point) in zip(families(pools), frames, strict=True):
        members, anchors = (pool.states for pool in family.of(pools))
        choices = joined([anchors.identity(1, anchors.dtype), anchors])
        frame = jax.tree.map(lambda x, w=weights: jnp.sum(w[:, :, None] * x[None], axis=1), choices)
        seen[family.members] = jax.vmap(seen_from)(frame, members, is_point)
        if family.members == family.anchors:
            seen[family.members] = joined([anchors[:1], seen[family.members]])
    return seen


def coordinates(origin: Sequence[PyTree], frames: Frames, variables: Sequence[PyTree]) -> Array:
    """The variables in the chart about `origin`, in the order of their tangents."""
    pools = pooled(origin)
    pairs = zip(_in_frames(pools, frames), _in_frames(pooled(variables), frames), strict=True)
    found = jnp.concatenate([jax.vmap(local)(*pair).ravel() for pair in pairs])
    order = np.argsort(np.concatenate([pool.entries.ravel() for pool in pools]))
    return found if (np.diff(order) > 0).all() else found[order]


def moved(batches: Sequence[PyTree], step: Array, first_order: bool = False) -> list[PyTree]:
    return [stack.rows for stack in retract(list(map(Stack, batches)), step, first_order)]


def chart_jacobian(origin: Sequence[PyTree], frames: Frames) -> Array:
    """Of the coordinates over right steps, at the origin."""
    zero = jnp.zeros(tangent_size(list(map(Stack, origin))), jax.tree.leaves(origin)[0].dtype)
    if not frames:
        return jnp.eye(len(zero), dtype=zero.dtype)
    return jax.jacfwd(lambda step: coordinates(origin, frames, moved(origin, step, True)))(zero)


def carried_motions(member: Any, anchor: Any) -> Array:
    """The member's step if a step of the anchor carries it along: (ways, size, anchor's size).

    A vector has two ways: as a point, and as a direction.
    """
    if isinstance(member, LieGroup):
        return member.between(anchor).adjoint()[None]
    if isinstance(member, InverseDepth):

        def seen(step: Array) -> Array:
            return member.local(seen_from(anchor @ retract(anchor, step).inverse(), member, 1.0))

        return jax.jacfwd(seen)(jnp.zeros(anchor.tangent_dim, anchor.dtype))[None]

    def of_point(point: Array) -> Array:
        return anchor.apply_jacobians(anchor.apply_inverse(point))[0]

    origin = anchor.translation()
    return jnp.stack([of_point(member), of_point(member + origin) - of_point(origin)])


def damped(information: Any) -> tuple[Any, Any]:
    """The matrix with a unit diagonal and a trace of damping; and the roots of its diagonal.

    A free direction then has a variance that dwarfs all others.
    """
    xp, n, dtype = namespace(information), len(information), information.dtype
    scale = xp.sqrt(xp.where(information.diagonal() > 0, information.diagonal(), 1.0))
    damping = max(1e-12, 16 * n * float(jnp.finfo(dtype).eps))
    return information / scale[:, None] / scale[None] + damping * xp.eye(n, dtype=dtype), scale


def best_frames(
    family: Family,
    pools: Sequence[Pool],
    motions: Any,
    information: Any,
    covariance: Any,
    left_out: Any = None,
) -> tuple[Any, Any]:
    """Each member's anchor of least variance, counted from 1 after the world; and if it is a point.

    Args:
        family: Of the pools.
        pools: Only their entries are read.
        motions: `carried_motions` (members, anchors, ways, size, anchor's size).
        information: (n, n), over right steps.
        covariance: Its inverse's columns for the anchors, (n, anchors, anchor's size).
        left_out: Booleans (n,) for parts that neither have an anchor nor are one.
    """
    xp = namespace((motions, information, covariance))
    contract: Any = np.einsum if xp is np else einsum
    own, theirs = (pool.entries for pool in family.of(pools))
    count = len(theirs)
    weighted = contract("mik,mawkj->mawij", information[own[:, :, None], own[:, None]], motions)
    # The variance of (member − motion × anchor), less the member's own, weighed by its information.
    carried = contract("mawik,akj->mawij", motions, covariance[theirs, np.arange(count)[:, None]])
    shared = xp.moveaxis(covariance[own], 1, 2)[:, :, None]
    gain = xp.sum(weighted * (carried - 2 * shared), axis=(3, 4)).mT.reshape(len(own), -1)
    if left_out is not None:
        is_barred = left_out[own[:, :1]] | xp.tile(left_out[theirs[:, 0]], motions.shape[2])[None]
        gain = xp.where(is_barred, np.inf, gain)
    gain = xp.pad(gain, [(0, 0), (1, 0)])
    if family.members == family.anchors:  # only earlier poses, so that there is no cycle
        gain = xp.where(np.tri(count, count + 1, 1, dtype=bool), gain, np.inf)
    best = xp.argmin(gain, axis=1)
    return xp.where(best > count, best - count, best), best <= count


def choose_frames(
    origin: Sequence[PyTree], find_information: Callable[[], Array], left_out: Array | None
) -> Frames:
    """For each part, the frame of its least variance. The information is over right steps."""
    if not families(pooled(origin)):
        return ()
    origin, information = lax.stop_gradient((origin, find_information()))
    pools, dtype = pooled(origin), information.dtype
    matrix, scale = damped(information)
    factor = jax.scipy.linalg.cho_factor(matrix, lower=True)

    def choose(family: Family) -> tuple[Array, Array]:
        members, anchors = family.of(pools)
        units = np.eye(len(matrix), dtype=dtype)[:, anchors.entries.ravel()]
        columns = jax.scipy.linalg.cho_solve(factor, units / scale[:, None]) / scale[:, None]
        for_all = jax.vmap(jax.vmap(carried_motions, (None, 0)), (0, None))
        motions = for_all(members.states, anchors.states)
        covariance = columns.reshape(-1, *anchors.entries.shape)
        anchor, is_point = best_frames(family, pools, motions, information, covariance, left_out)
        weights = jax.nn.one_hot(anchor, len(anchors.entries) + 1, dtype=dtype)
        return weights, jnp.asarray(is_point, dtype)[:, None]

    return tuple(map(choose, families(pools)))
