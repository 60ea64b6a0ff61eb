"""The covariances of a `Store`'s nodes."""

from typing import Any

import jax
import numpy as np
from jax import Array

from .. import posterior
from ..arrays import default_float
from ..io import as_ids
from ._nodes import is_id
from ._problems import Part
from ._store import Store

# For more nodes, one pass over the whole factor is quicker than a path to the root for each.
_MOST_FROM_THE_TREE = 256


@jax.jit
def _as_array(matrix: np.ndarray) -> Array:
    """It takes a fifth of the time of `jax.device_put`, but compiles for each shape."""
    return matrix  # type: ignore[return-value]


def precompile(store: Store) -> None:
    for kind in store.nodes.kinds:
        _as_array(np.zeros((kind.tangent_size,) * 2, default_float()))


def covariance(store: Store, asked: Any, joint: bool) -> Array:
    nodes = store.nodes
    if is_id(asked) and asked in nodes.types:
        if (found := _from_the_tree(store, [asked], joint)) is not None:
            return _as_array(found[0])
        ids = nodes.known(asked)
    else:
        ids = nodes.known(asked)
        if not joint:
            nodes.common_type(ids)
        if (found := _from_the_tree(store, ids.ravel().tolist(), joint)) is not None:
            return jax.device_put(found[0] if joint or not ids.ndim else found)
    part = Part.of(store)
    rows = [part.rows(id_) for id_ in ids.reshape(-1, 1)] if joint else part.rows(ids)
    return of_the_whole(part, rows)


def _from_the_tree(store: Store, ids: list[int], joint: bool) -> np.ndarray | None:
    """(1, n, n) if it is joint, and else one for each id."""
    nodes, engine = store.nodes, store.running_engine()
    if engine is None or store.constraints or not 0 < len(ids) <= _MOST_FROM_THE_TREE:
        return None
    sizes = [nodes.types[id_].tangent_size for id_ in (ids if joint else ids[:1])]
    slots = nodes.slots_of(ids).reshape(-1, len(sizes))
    found = engine.covariances(slots, np.array(sizes, np.int64))
    return None if found is None else found.astype(engine.dtype, copy=False)


def of_the_whole(part: Part, asked: Any) -> Array:
    """By `jg.covariance`, which factors the graph at its states."""
    graph = part.graph(part.store.nodes.fixed, padded=True)
    try:
        return posterior.covariance(graph, part.values(), asked)
    except posterior.UnderconstrainedError as error:
        ids = {name: part.ids[kind] for kind, name in part.names.items()}
        free = [id_ for name, rows in error.free.items() for id_ in ids[name][rows].tolist()]
        raise posterior.UnderconstrainedError({"ids": as_ids(sorted(free))}) from None
