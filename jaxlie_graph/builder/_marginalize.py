"""Marginalising nodes of a `Store`, so that a long run has bounded memory."""

import numpy as np

from ..online import NotFiniteError
from ._constraints import constrained_nodes
from ._estimation import update
from ._store import Store


def marginalize(store: Store, doomed: list[int], threshold: float) -> np.ndarray:
    """Returns the id of the factor that takes their place, if any node is left to hold it."""
    if held := constrained_nodes(store.constraints).intersection(doomed):
        raise ValueError(
            f"node {min(held)} has a constraint or an energy, which a belief cannot keep; remove "
            "that first"
        )
    nodes, added = store.nodes, np.zeros(0, int)
    absorbed = store.factors.ids_on(nodes.slots_of(doomed).tolist())
    involved = set(nodes.ids[list(store.factors.slots_of(absorbed))].tolist())
    if kept := involved.difference(doomed):
        if (involved & nodes.unplaced) - nodes.fixed:
            update(store, threshold)
        by_type = sorted(nodes.by_type(kept).items(), key=lambda item: item[0].name)
        slots = [nodes.slots[id_] for _, ids in by_type for id_ in ids.tolist()]
        try:
            belief = store.started_engine().marginalize(absorbed, slots)
        except NotFiniteError as error:
            raise ValueError(f"these nodes do not give a finite belief: {error}") from None
        added = store.add_beliefs([belief])
    store.remove_nodes(doomed)
    return added
