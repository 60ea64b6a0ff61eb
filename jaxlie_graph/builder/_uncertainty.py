"""The covariances of a `Store`'s nodes."""

from typing import Any

import jax
import numpy as np
from jax import Array

from .. import posterior
from ..io import as_ids
from ._problems import Part
from ._store import Store

# For more nodes, one pass over the whole factor is quicker than a path to the root for each.
_MOST_FROM_THE_TREE = 256


def covariance(store: Store, ids: np.ndarray, joint: bool) -> Array:
    if not joint:
        store.nodes.common_type(ids)
    if (found := _from_the_tree(store, ids, joint)) is not None:
        return jax.device_put(found)
    part = Part.of(store)
    asked = [part.rows(id_) for id_ in ids.reshape(-1, 1)] if joint else part.rows(ids)
    return of_the_whole(part, asked)


def _from_the_tree(store: Store, ids: np.ndarray, joint: bool) -> np.ndarray | None:
    nodes, engine, listed = store.nodes, store.running_engine(), ids.ravel().tolist()
    if engine is None or store.constraints or not 0 < len(listed) <= _MOST_FROM_THE_TREE:
        return None
    sizes = [nodes.types[id_].tangent_size for id_ in (listed if joint else listed[:1])]
    slots = nodes.slots_of(listed).reshape(-1, len(sizes))
    found = engine.covariances(slots, np.array(sizes, np.int64))
    if found is None:
        return None
    return (found[0] if joint or not ids.ndim else found).astype(engine.dtype, copy=False)


def of_the_whole(part: Part, asked: Any) -> Array:
    """By `jg.covariance`, which factors the graph at its states."""
    graph = part.graph(part.store.nodes.fixed, padded=True)
    try:
        return posterior.covariance(graph, part.values(), asked)
    except posterior.UnderconstrainedError as error:
        ids = {name: part.ids[kind] for kind, name in part.names.items()}
        free = [id_ for name, rows in error.free.items() for id_ in ids[name][rows].tolist()]
        raise posterior.UnderconstrainedError({"ids": as_ids(sorted(free))}) from None
