"""Landmarks that come and go, in arrays of a fixed size."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import STATIC, ArrayLike, PyTree, as_tree, cast
from ..factors import InverseDepth, measurement
from ..graph import Rows, Values, Var
from ..groups import SE3, LieGroup, as_own, as_type, given_type, is_manifold


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """One step's observations, sorted into the slots."""

    measured: PyTree
    """With a leading axis of slots. That of a slot which was not seen means nothing."""
    is_seen: Array
    """(slots,). The smoother masks every factor's rows on the other slots."""
    is_new: Array
    """(slots,): whether this is the landmark's first observation, as a mask for its prior."""
    _name: str = dataclasses.field(metadata=STATIC)

    @property
    def landmarks(self) -> Rows:
        """All the slots, as the variable of a factor."""
        return Var(self._name)[: self.is_seen.shape[-1]]


@dataclasses.dataclass(frozen=True, eq=False)
class LandmarkSlots:
    """Room in a `FixedLagSmoother` for `count` landmarks at a time.

    An id that the window does not hold takes a free slot. Once the last step that saw a landmark
    has left the window, the landmark is marginalised, and its slot is free again. If its id comes
    back after that, it is a new landmark.

    Attributes:
        name: Of the variable.
        count: How many slots. The belief is dense in them.
        observe: `observe(inputs)` gives one step's ids (K,), as signed integers, and their
            measurements, with a leading axis of K. A negative id is padding.
        initialize: `initialize(state, measured)` is the initial guess for one new landmark, from
            the predicted state and its first measurement. It may be of any type. If it is not
            finite, the observation is dropped.
    """

    name: str
    count: int
    observe: Callable[[PyTree], tuple[ArrayLike, PyTree]]
    initialize: Callable[[dict[str, PyTree], PyTree], PyTree]

    def __post_init__(self) -> None:
        Var(self.name)
        if not isinstance(self.count, int | np.integer) or self.count < 1:
            raise ValueError(f"count must be an integer of at least 1, got {self.count!r}")


class Tracks(NamedTuple):
    """What is in the slots."""

    values: Values
    ids: Array  # (slots,), or −1
    last_seen: Array  # (slots,): at which step
    dropped: Array


def where_slot(chosen: Array, yes: PyTree, no: PyTree) -> PyTree:
    def choose(a: Any, b: Any) -> Array:
        return jnp.where(chosen.reshape(-1, *[1] * (b.ndim - 1)), jnp.asarray(a, b.dtype), b)

    return jax.tree.map(choose, yes, no)


def _observed(slots: LandmarkSlots, state: Any, inputs: PyTree) -> tuple[Array, PyTree, PyTree]:
    """The ids, the measurements, and an initial guess from each."""
    ids, measured = slots.observe(inputs)
    ids, measured = jnp.asarray(ids), jax.tree.map(jnp.asarray, as_tree(measured))
    if ids.ndim != 1 or not len(ids) or ids.dtype.kind != "i":
        raise TypeError(
            f"observe must give signed integer ids of shape (K,), got {ids.dtype} {ids.shape}"
        )
    if any(leaf.shape[:1] != ids.shape for leaf in jax.tree.leaves(measured)):
        shapes = [leaf.shape for leaf in jax.tree.leaves(measured)]
        raise ValueError(f"observe gave {len(ids)} ids, but measurements of shapes {shapes}")
    start = jax.vmap(lambda x, z: measurement(slots.initialize(x, z)), (None, 0))
    return ids, measured, start(*lax.stop_gradient((state, measured)))


def _blank(part: Any) -> Any:
    """Something finite, for each row."""
    if isinstance(part, InverseDepth):
        ahead = jnp.broadcast_to(jnp.array([0.0, 0.0, 1.0]), part.coordinates.shape)
        return InverseDepth(SE3.identity(part.anchor.shape), ahead)
    return (
        part.identity(part.shape)
        if isinstance(part, LieGroup)
        else jax.tree.map(jnp.ones_like, part)
    )


def no_tracks(slots: LandmarkSlots, state: Any, like: PyTree) -> tuple[Tracks, Observations]:
    """Empty slots, and a step that sees nothing."""
    dtype = jax.tree.leaves(state)[0].dtype
    shapes = jax.eval_shape(lambda *given: _observed(slots, *given), state, like)
    ids, measured, starts = jax.tree.map(
        lambda x: jnp.zeros((slots.count, *x.shape[1:]), x.dtype), shapes
    )
    blank = as_type(jax.tree.map(_blank, as_own(starts), is_leaf=is_manifold), given_type(starts))
    never, no = jnp.zeros(slots.count, np.int32), jnp.zeros(slots.count, bool)
    tracks = Tracks({slots.name: cast(blank, dtype)}, ids - 1, never, jnp.int32(0))
    return tracks, Observations(measured, no, no, slots.name)


def followed(
    slots: LandmarkSlots, tracks: Tracks, state: Any, inputs: PyTree, step: Array, lag: int
) -> tuple[Tracks, Observations, Array]:
    """The slots after this step's observations; those; and which slots' landmarks have left."""
    ids, measured, starts = _observed(slots, state, inputs)
    is_repeated = ((ids[:, None] == ids[None]) & np.tri(len(ids), k=-1, dtype=bool)).any(axis=1)
    is_usable = (ids >= 0) & ~is_repeated
    matches = (tracks.ids[:, None] == ids[None]) & is_usable[None]
    retired = (tracks.ids >= 0) & ~matches.any(axis=1) & (tracks.last_seen <= step - lag)

    # The k-th new id takes the k-th free slot.
    is_free, is_first = (tracks.ids < 0) | retired, is_usable & ~matches.any(axis=0)
    for leaf in jax.tree.leaves(starts):
        is_first &= jnp.isfinite(leaf).reshape(len(ids), -1).all(axis=1)
    in_turn = jnp.cumsum(is_free)[:, None] == jnp.cumsum(is_first)[None]
    fills = is_free[:, None] & is_first[None] & in_turn
    is_new, is_seen = fills.any(axis=1), (matches | fills).any(axis=1)
    source = jnp.argmax(matches | fills, axis=1)
    ids_there, measured, starts = jax.tree.map(lambda x: x[source], (ids, measured, starts))
    after = Tracks(
        {slots.name: where_slot(is_new, starts, tracks.values[slots.name])},
        jnp.where(is_seen, ids_there, jnp.where(retired, -1, tracks.ids)).astype(tracks.ids.dtype),
        jnp.where(is_seen, step, tracks.last_seen),
        tracks.dropped + (jnp.sum(ids >= 0) - jnp.sum(is_seen)).astype(np.int32),
    )
    return after, Observations(measured, is_seen, is_new, slots.name), retired
