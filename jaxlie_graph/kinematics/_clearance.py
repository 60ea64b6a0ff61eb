"""Keeping a robot's shapes off obstacles, and off each other."""

import copy
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import ArrayLike, as_float, cast, checked_pytree, is_traced, same_rank
from ..factors import Options, factor_of_kind, pose_of
from ..graph import Factor, FactorKind, Inequality, Role, Rows
from ..groups import SE3, as_own, unpack
from ..messages import warn
from ._distances import Core, between_cores, to_box, to_half_space
from ._robot import Robot
from ._shapes import Boxes, Capsules, HalfSpaces, Rounded, Shapes, listed
from ._tree import NONE, carriers, find, tree_of

# Two batches, numbered through the robot's shapes and then the obstacles, and their rows that meet.
Pairs = tuple[int, int, tuple[tuple[int, int], ...]]
_JOINTS_IN_ONE = 3  # that make up a ball joint


@checked_pytree("robot", "obstacles")
class Clearance:
    """The distances from `robot.shapes` to obstacles, and among themselves. A pytree.

    Args:
        robot: One that has shapes.
        obstacles: `Spheres`, `Capsules`, `Boxes` or `HalfSpaces` in the world, or a list of them.
        self_collision: Whether to pair the robot's shapes too. Links that are fixed to each other,
            or that one joint connects, are never paired. Up to three joints count as one, if the
            links between them are bare.
        ignore: Pairs to leave out: two links' names, or a link's name and a place in `obstacles`.
        floating_base: Whether a base pose will be given. If not, links that no joint moves are not
            paired with obstacles.
    """

    robot: Robot
    obstacles: tuple[Shapes, ...]
    floating_base: bool
    _pairs: tuple[Pairs, ...]

    def __init__(
        self,
        robot: Robot,
        obstacles: Shapes | Sequence[Shapes] = (),
        *,
        self_collision: bool = True,
        ignore: Iterable[tuple[str, str | int]] = (),
        floating_base: bool = False,
    ) -> None:
        self.robot, self.obstacles, self.floating_base = (
            robot,
            listed(obstacles),
            bool(floating_base),
        )
        if any(getattr(batch, "links", None) for batch in self.obstacles):
            raise ValueError(
                "obstacles are in the world; shapes on links go in robot.replace(shapes=…)"
            )
        if not any(map(len, robot.shapes)):
            raise ValueError(
                "the robot has no shapes, and meshes are not read; give it spheres or capsules "
                "with robot.replace(shapes=…)"
            )
        if robot.meshed_links:
            warn(
                f"clearance does not see the meshes of {', '.join(robot.meshed_links)}; cover them "
                "with robot.replace(shapes=…), or accept that with meshed_links=()"
            )
        self._pairs = _pairs_to_check(self, self_collision, _ignored(self, ignore))

    def __len__(self) -> int:
        return sum(len(rows) for _, _, rows in self._pairs)

    def __repr__(self) -> str:
        return f"Clearance({len(self)} pairs)"

    @property
    def pairs(self) -> list[tuple[str, str | tuple[int, int]]]:
        """For each distance: a link, and another link or (place in `obstacles`, row)."""
        own = self.robot.shapes

        def name(batch: int, row: int) -> Any:
            return _links(own[batch])[row] if batch < len(own) else (batch - len(own), row)

        return [(name(a, i), name(b, j)) for a, b, rows in self._pairs for i, j in rows]

    def distances(self, q: ArrayLike, base: SE3 | None = None) -> Array:
        """Metres (..., pairs), less than zero by the depth of an overlap.

        `q` is (..., joints), and `base` (...) is the root's pose in the world.
        """
        self._check_base(base)
        return _distances(self._pairs, self.robot, self.obstacles, as_float(q), as_own(base))

    def without_contacts(self, q: ArrayLike, margin: float = 0.0) -> Self:
        """A copy without the pairs of the robot's own shapes that are within the margin at q.

        Rough shapes often overlap where the real links cannot. Give a pose (joints,) that is free.
        """
        if np.ndim(q) != 1 or np.ndim(margin):
            shapes = f"{np.shape(q)} and {np.shape(margin)}"
            raise ValueError(f"expected one q (joints,) and one margin, got shapes {shapes}")
        if is_traced((self.robot, q)):
            raise TypeError(
                "which pairs are in contact depends on q and the robot, which are traced"
            )
        own = tuple(pairs for pairs in self._pairs if pairs[1] < len(self.robot.shapes))
        with jax.ensure_compile_time_eval():
            is_clear = iter(np.asarray(_distances(own, self.robot, (), as_float(q), None)) > margin)
        kept = [(a, b, tuple(row for row in rows if next(is_clear))) for a, b, rows in own]
        other, to_obstacles = copy.copy(self), self._pairs[: len(self._pairs) - len(own)]
        vars(other)["_pairs"] = (*to_obstacles, *(pairs for pairs in kept if pairs[2]))
        return other

    def factor(
        self, q: Rows, margin: ArrayLike, *, base: Rows | None = None, **options: Unpack[Options]
    ) -> Factor:
        """For each pair, the error max(0, margin − distance), in metres.

        `margin` is one number, or (pairs,). `base` is rows of an SE3 or SE23 variable.
        """
        variables, shared = self._rows(q, base, margin)
        kind = _PENALTY if base is None else _FLOATING_PENALTY
        return factor_of_kind(kind, "clearance", variables, shared=shared, **options)

    def inequality(
        self,
        q: Rows,
        margin: ArrayLike = 0.0,
        *,
        base: Rows | None = None,
        mask: ArrayLike = None,
        name: str = "clearance",
    ) -> Inequality:
        """Each pair's distance must be at least the margin. The arguments are as for `factor`."""
        variables, shared = self._rows(q, base, margin)
        kind = _SHORTFALL if base is None else _FLOATING_SHORTFALL
        return Inequality(kind.residual, variables, shared=shared, mask=mask, name=name)

    def _check_base(self, base: Any) -> None:
        if (base is not None) != self.floating_base:
            raise TypeError(
                "give a base if the Clearance was made with floating_base=True, and only then"
            )

    def _rows(self, q: Rows, base: Rows | None, margin: ArrayLike) -> tuple[list[Rows], Any]:
        self._check_base(base)
        if not len(self):
            raise ValueError(
                "there are no pairs to keep clear: no obstacles, and no links that may meet"
            )
        if (margin := as_float(margin)).shape not in ((), (len(self),)):
            raise ValueError(f"margin must be one number or {len(self)}, got shape {margin.shape}")
        return [q] if base is None else [q, base], (self, margin)


def _links(shapes: Rounded) -> Sequence[str]:
    return shapes.links or ()


def _ignored(clearance: Clearance, pairs: Iterable[tuple[str, str | int]]) -> set[frozenset[Any]]:
    found = set()
    for pair in pairs:
        if isinstance(pair, str) or len(pair) != 2:
            raise TypeError(f"ignore takes a list of pairs, got {pair!r} in it")
        for k, name in enumerate(pair):
            if isinstance(name, str) or not k:
                find(name, clearance.robot.links, "link")  # type: ignore[arg-type]
            elif not 0 <= name < len(clearance.obstacles):
                raise IndexError(f"ignore names obstacle {name}, of {len(clearance.obstacles)}")
        found.add(frozenset(pair))
    return found


def _pairs_to_check(
    clearance: Clearance, self_collision: bool, ignored: set[frozenset[Any]]
) -> tuple[Pairs, ...]:
    """A *body* is a moving link with all that is fixed to it. NONE is the root's."""
    robot, own = clearance.robot, list(map(_links, clearance.robot.shapes))
    carrier = np.append(carriers(tree_of(robot)), NONE)
    body = dict(zip(robot.links, carrier.tolist(), strict=False))
    shaped = {body[link] for links in own for link in links}

    meshed = {body[link] for link in robot.meshed_links}

    def shaped_above(at: int) -> int:
        """Past the bare links inside a wrist or a hip, but no further."""
        for _ in range(_JOINTS_IN_ONE):
            if at == NONE or (at := carrier[robot.parents[at]]) in shaped | meshed:
                break
        return at

    above = {at: shaped_above(at) for at in shaped}

    def may_meet(link: str, other: str) -> bool:
        a, b = body[link], body[other]
        return a not in (b, above[b]) and b != above[a] and {link, other} not in ignored

    found = []
    for (a, links), (k, obstacles) in itertools.product(
        enumerate(own), enumerate(clearance.obstacles)
    ):
        rows = [
            (i, j)
            for (i, link), j in itertools.product(enumerate(links), range(len(obstacles)))
            if (clearance.floating_base or body[link] != NONE) and {link, k} not in ignored
        ]
        found.append((a, len(own) + k, tuple(rows)))
    for a, b in itertools.combinations_with_replacement(range(len(own) * bool(self_collision)), 2):
        candidates = itertools.product(enumerate(own[a]), enumerate(own[b]))
        rows = [(i, j) for (i, x), (j, y) in candidates if (a < b or i < j) and may_meet(x, y)]
        found.append((a, b, tuple(rows)))
    return tuple(pairs for pairs in found if pairs[2])


def _points(shapes: Shapes) -> list[Array]:
    """All its arrays with a last axis of components, the radii as one of length one."""
    if isinstance(shapes, Boxes):
        return [shapes.poses.parameters(), shapes.sizes]
    if isinstance(shapes, HalfSpaces):
        return [shapes.normals, shapes.points]
    ends = [shapes.starts, shapes.ends] if isinstance(shapes, Capsules) else [shapes.centers]
    return [*ends, shapes.radii[:, None]]


def _core(arrays: list[Array]) -> tuple[Core, Array]:
    start, *end, radius = arrays
    return Core(unpack(start), unpack(end[0] - start) if end else None), radius[..., 0]


def _distances_of(
    pairs: tuple[Pairs, ...], robot: Robot, obstacles: tuple[Shapes, ...], q: Array, base: Any
) -> Array:
    links = list(dict.fromkeys(link for shapes in robot.shapes for link in _links(shapes)))
    poses = robot.pose(q, links)
    poses = poses if base is None else pose_of(base)[..., None] @ poses
    batches = cast((*robot.shapes, *obstacles), poses.dtype)
    arrays = list(map(_points, batches))
    for own, shapes in zip(arrays, robot.shapes, strict=False):
        frames = poses[..., np.array([links.index(link) for link in _links(shapes)], int)]
        own[:-1] = map(frames.apply, own[:-1])

    def rows_of(batch: int, rows: np.ndarray) -> list[Array]:
        taken = (jnp.take(x, rows, -2, mode="clip") for x in arrays[batch])
        return [jnp.broadcast_to(x, (*poses.shape[:-1], *x.shape[-2:])) for x in taken]

    found = [jnp.zeros((*poses.shape[:-1], 0), poses.dtype)]
    for a, b, rows in pairs:
        mine, theirs = map(rows_of, (a, b), np.array(rows, np.int32).T)
        core, radius = _core(mine)
        if isinstance(batches[b], Boxes):
            pose = unpack(theirs[0])
            found.append(to_box(core, pose[:4], pose[4:], unpack(theirs[1])) - radius)
        elif isinstance(batches[b], HalfSpaces):
            found.append(to_half_space(core, *map(unpack, theirs)) - radius)
        else:
            other, other_radius = _core(theirs)
            found.append(between_cores(core, other) - radius - other_radius)
    return jnp.concatenate(found, -1)


_distances: Callable[..., Array] = jax.jit(_distances_of, static_argnums=0)


def _floating_shortfall(q: Array, base: Any, clearance: Clearance, margin: Array) -> Array:
    return jnp.subtract(*same_rank(margin, clearance.distances(q, base)))


def _shortfall(q: Array, *shared: Any) -> Array:
    return _floating_shortfall(q, None, *shared)


def _floating_penalty(*arguments: Any) -> Array:
    shortfall = _floating_shortfall(*arguments)
    return jnp.where(shortfall <= 0, 0.0, shortfall)


def _penalty(q: Array, *shared: Any) -> Array:
    return _floating_penalty(q, None, *shared)


_FIXED, _FLOATING = (Role.OTHER, ("q",), ()), (Role.OTHER, ("q", "base"), ())
_SHORTFALL = FactorKind("clearance", *_FIXED, _shortfall, None)
_FLOATING_SHORTFALL = FactorKind("floating clearance", *_FLOATING, _floating_shortfall, None)
_PENALTY = FactorKind("clearance penalty", *_FIXED, _penalty, None)
_FLOATING_PENALTY = FactorKind("floating clearance penalty", *_FLOATING, _floating_penalty, None)
