"""Solids, a batch of each kind, in metres. They are pytrees, so their numbers may be traced."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..arrays import ArrayLike, as_float, checked_pytree, is_traced, namespace, with_trailing
from ..groups import SE3, as_own, describe


def _fill(shapes: Any, **fields: tuple[ArrayLike, tuple[int, ...]]) -> int:
    """Give each field, with the shape of one row, the same leading axis. Returns its length."""
    kind = type(shapes).__name__
    arrays = {
        name: with_trailing(x, row, f"the {name} of {kind}") if row else as_float(x)
        for name, (x, row) in fields.items()
    }
    leading = {name: x.shape[: x.ndim - len(fields[name][1])] for name, x in arrays.items()}
    counts = set(leading.values()) - {()}
    if len(counts) > 1 or any(len(shape) > 1 for shape in counts):
        raise ValueError(f"{kind} takes one of each argument, or n of it; got shapes {leading}")
    (count,) = counts.pop() if counts else (1,)
    for name, x in arrays.items():
        if not is_traced(x) and not np.isfinite(np.asarray(x)).all():
            raise ValueError(f"the {name} of {kind} must be finite")
        if not is_traced(x) and name in ("radii", "sizes") and (np.asarray(x) < 0).any():
            raise ValueError(f"the {name} of {kind} must not be negative")
        xp = namespace(x)
        vars(shapes)[name] = xp.array(xp.broadcast_to(x, (count, *fields[name][1])))
    return count


def _on_links(shapes: Any, count: int) -> None:
    links = [shapes.links] * count if isinstance(shapes.links, str) else shapes.links
    if links is not None and len(links) != count:
        raise ValueError(f"{count} {type(shapes).__name__} need as many links, got {len(links)}")
    vars(shapes)["links"] = None if links is None else tuple(map(str, links))


class _Batch:
    def __len__(self) -> int:
        return len(jax.tree.leaves(self)[0])


@checked_pytree("centers", "radii")
@dataclasses.dataclass(frozen=True, eq=False)
class Spheres(_Batch):
    """Centres (n, 3) and radii (n,). Any argument may be one for all.

    With `links`, their names, each sphere is in its link's frame. Otherwise it is in the world's.
    """

    centers: ArrayLike
    radii: ArrayLike
    links: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        _on_links(self, _fill(self, centers=(self.centers, (3,)), radii=(self.radii, ())))


@checked_pytree("starts", "ends", "radii")
@dataclasses.dataclass(frozen=True, eq=False)
class Capsules(_Batch):
    """All within a radius (n,) of a segment between two points (n, 3). The rest is as `Spheres`."""

    starts: ArrayLike
    ends: ArrayLike
    radii: ArrayLike
    links: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        points = {"starts": (self.starts, (3,)), "ends": (self.ends, (3,))}
        _on_links(self, _fill(self, **points, radii=(self.radii, ())))


@checked_pytree("poses", "sizes")
@dataclasses.dataclass(frozen=True, eq=False)
class Boxes(_Batch):
    """The poses (n,) of their centres in the world, and the whole lengths of their sides (n, 3)."""

    poses: SE3
    sizes: ArrayLike

    def __post_init__(self) -> None:
        if not isinstance(poses := as_own(self.poses), SE3):
            raise TypeError(f"the poses of Boxes must be an SE3, got {describe(poses)}")
        _fill(self, poses=(poses.parameters(), (7,)), sizes=(self.sizes, (3,)))
        vars(self)["poses"] = SE3(self.poses)


@checked_pytree("normals", "points")
@dataclasses.dataclass(frozen=True, eq=False)
class HalfSpaces(_Batch):
    """All that is behind a plane: its normal (n, 3), towards free space, and a point (n, 3) on it.

    A floor is `HalfSpaces([0, 0, 1], [0, 0, 0])`.
    """

    normals: ArrayLike
    points: ArrayLike

    def __post_init__(self) -> None:
        _fill(self, normals=(self.normals, (3,)), points=(self.points, (3,)))
        if not is_traced(self.normals) and not np.asarray(self.normals).any(axis=1).all():
            raise ValueError("the normals of HalfSpaces must not be zero")


Rounded = Spheres | Capsules
Shapes = Spheres | Capsules | Boxes | HalfSpaces


def listed(shapes: Shapes | Sequence[Shapes]) -> tuple[Any, ...]:
    found = tuple(shapes) if isinstance(shapes, list | tuple) else (shapes,)
    for batch in found:
        if not isinstance(batch, Shapes):
            raise TypeError(
                f"expected Spheres, Capsules, Boxes or HalfSpaces, got {describe(batch)}"
            )
    return found
