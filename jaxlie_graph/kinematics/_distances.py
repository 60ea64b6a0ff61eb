"""Signed distances between solids: the gap, or less the depth by which they overlap.

A sphere or a capsule is a *core*, a point or a segment, with a radius. Vectors are lists of
components, each an array with one entry for each pair.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..groups import components, safe_norm

Parts = components.Parts
add, cross, dot = components.add, components.cross, components.dot
scaled, subtract = components.scaled, components.subtract


class Core(NamedTuple):
    start: Parts
    along: Parts | None  # to its end; None for a point

    def at(self, fraction: Any) -> Parts:
        return self.start if self.along is None else add(self.start, scaled(fraction, self.along))


def _least(distance: Callable[..., Array], nearest: Callable[..., Any]) -> Callable[..., Array]:
    """`distance(nearest(*solids), *solids)`, differentiated with the nearest points held.

    At a minimum their motion changes nothing (Danskin, 1967), and where it is ill defined, as
    between parallel segments, its rounding would. Second derivatives do follow it.
    """
    least = jax.custom_jvp(lambda *solids: distance(nearest(*solids), *solids))
    least.defjvp(lambda x, dx: jax.jvp(functools.partial(distance, nearest(*x)), x, dx))
    return least


def _ratio(above: Array, below: Array, is_sound: Array, otherwise: Any = 0.0) -> Array:
    return jnp.where(is_sound, above / jnp.where(is_sound, below, 1.0), otherwise)


def _clipped(x: Array, low: Any = 0.0, high: Any = 1.0) -> Array:
    return jnp.where(x <= low, low, jnp.where(x >= high, high, x))


def _is_usable(square: Array) -> Array:
    """Whether it can be a divisor, in derivatives too."""
    return square > float(jnp.finfo(square.dtype).tiny) ** 0.25


def _nearest_on(core: Core, point: Parts) -> Any:
    if core.along is None:
        return 0.0
    squared = dot(core.along, core.along)
    return _clipped(
        _ratio(dot(subtract(point, core.start), core.along), squared, _is_usable(squared))
    )


def _nearest_between(a: Core, b: Core) -> tuple[Any, Any]:
    """From the nearest points of the two lines, projecting twice (Ericson, 2005, §5.1.9)."""
    if a.along is None or b.along is None:
        return _nearest_on(a, b.start), _nearest_on(b, a.start)
    normal = cross(a.along, b.along)
    squared, eps = dot(normal, normal), float(jnp.finfo(normal[0].dtype).eps)
    is_skew = squared > (16 * eps) ** 2 * dot(a.along, a.along) * dot(b.along, b.along)
    ahead = dot(cross(subtract(b.start, a.start), b.along), normal)
    on_b = _nearest_on(b, a.at(_clipped(_ratio(ahead, squared, is_skew & (squared * squared > 0)))))
    return _nearest_on(a, b.at(on_b)), on_b


def _gap(fractions: tuple[Any, Any], a: Core, b: Core) -> Array:
    return safe_norm(subtract(a.at(fractions[0]), b.at(fractions[1])))


between_cores = _least(_gap, _nearest_between)


def to_half_space(core: Core, normal: Parts, point: Parts) -> Array:
    height = dot(subtract(core.start, point), normal)
    if core.along is not None:
        rise = dot(core.along, normal)
        height += jnp.where(rise < 0, rise, 0.0)
    return height * lax.rsqrt(dot(normal, normal))


def _beyond(point: Parts, half: Parts) -> Parts:
    """From the nearest point of a box about the origin."""
    return [x - _clipped(x, -h, h) for x, h in zip(point, half, strict=True)]


def _nearest_to_box(core: Core, half: Parts) -> Any:
    """Along a segment the squared distance is convex, and quadratic between the faces' planes."""
    if (slopes := core.along) is None:
        return 0.0
    start, along, sizes = lax.stop_gradient((core.start, slopes, half))
    crossings = [
        _clipped(_ratio(side * h - x, d, d != 0))
        for x, d, h in zip(start, along, sizes, strict=True)
        for side in (-1.0, 1.0)
    ]
    breaks = jnp.stack([*crossings, jnp.zeros_like(crossings[0]), jnp.ones_like(crossings[0])])
    (at, by), wide = jax.tree.map(lambda x: x[None], ((start, along), sizes))
    rises = dot(_beyond(Core(at, by).at(breaks), wide), by) > 0
    low, high = jnp.where(rises, 0.0, breaks).max(0), jnp.where(rises, breaks, 1.0).min(0)

    middle = 0.5 * (low + high)
    sides = [jnp.sign(x) for x in _beyond(Core(start, along).at(middle), sizes)]
    slope = [jnp.abs(side) * d for side, d in zip(sides, slopes, strict=True)]
    room = [side * h - x for side, h, x in zip(sides, half, core.start, strict=True)]
    squared = dot(slope, slope)
    return _clipped(_ratio(dot(slope, room), squared, squared * squared > 0, middle), low, high)


def _gap_to_box(fraction: Any, core: Core, half: Parts) -> Array:
    return safe_norm(_beyond(core.at(fraction), half))


_outside_box = _least(_gap_to_box, _nearest_to_box)


def _separation(core: Core, half: Parts) -> Array:
    """The widest gap along any axis that can part the two (Gottschalk, Lin and Manocha, 1996)."""
    middle = core.at(0.5)
    gaps = subtract(list(map(jnp.abs, middle)), half)
    if core.along is not None:
        reach = scaled(0.5, core.along)
        gaps = subtract(gaps, list(map(jnp.abs, reach)))
        for i, (j, k) in enumerate([(1, 2), (2, 0), (0, 1)]):
            in_plane = ([x[j], x[k]] for x in (middle, reach, half))
            gaps.append(_gap_across_edge(gaps[i], *in_plane))
    return functools.reduce(lambda a, b: jnp.where(a >= b, a, b), gaps)


def _gap_across_edge(otherwise: Array, middle: Parts, reach: Parts, half: Parts) -> Array:
    """Seen along an edge, in the plane: from the segment middle ± reach to the nearest corner."""
    squared, normal = dot(reach, reach), [reach[1], -reach[0]]
    side = jnp.where(dot(middle, normal) < 0, -1.0, jnp.ones_like(squared))
    corner = [jnp.where(side * n < 0, -h, h) for n, h in zip(normal, half, strict=True)]
    offset = subtract(middle, corner)
    # Past the segment's ends a face's gap is as wide, and this one's slope has no bound.
    counts = _is_usable(squared) & (jnp.abs(dot(offset, reach)) <= squared)
    gap = side * dot(offset, normal) * lax.rsqrt(jnp.where(counts, squared, 1.0))
    return jnp.where(counts, gap, otherwise)


def to_box(core: Core, turn: Parts, center: Parts, sizes: Parts) -> Array:
    """`turn` is the box's quaternion."""
    back, half = components.conjugate(turn), scaled(0.5, sizes)
    along = None if core.along is None else components.rotate(back, core.along)
    core = Core(components.rotate(back, subtract(core.start, center)), along)
    separation = _separation(core, half)
    return jnp.where(separation > 0, _outside_box(core, half), separation)
