"""Summing nodes out of a `Store`, so that a long run has bounded memory."""

import jax
import numpy as np

from .. import posterior
from ..graph import Rows, Var
from ._constraints import constrained_nodes
from ._estimation import update
from ._nodes import IdTable
from ._problems import Part
from ._store import Store


def _size_class(count: int) -> int:
    """A belief compiles once for each number of nodes of each type, so few numbers are used."""
    return 1 << (count - 1).bit_length()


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
        added = _add_belief(store, Part.of(store, involved), absorbed, kept)
    store.remove_nodes(doomed)
    return added


def _add_belief(store: Store, part: Part, absorbed: list[int], kept: set[int]) -> np.ndarray:
    # A fixed node that stays is a variable of the belief, so that it can still be freed or moved.
    graph, values = part.graph(store.nodes.fixed - kept, absorbed), part.values()
    keep: list[Rows] = []
    ids: list[int] = []
    for kind, own in sorted(store.nodes.by_type(kept).items(), key=lambda item: item[0].name):
        # Pad with copies of the last node. No factor touches them, so nothing is known of them.
        rows, name, count = part.rows(own).index, part.names[kind], len(part.ids[kind])
        spare = _size_class(len(own)) - len(own)
        copied = np.r_[:count, np.repeat(rows[-1], spare)]
        values[name] = jax.tree.map(lambda x, copied=copied: np.asarray(x)[copied], values[name])
        keep.append(Var(name)[np.r_[rows, count : count + spare]])
        ids += [*own.tolist(), *[int(own[-1])] * spare]
    belief = jax.tree.map(np.asarray, posterior.marginalize(graph, values, keep))
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(belief)):
        raise ValueError(
            f"the factors on these nodes, with ids {absorbed}, do not give a finite belief; "
            "update() names a factor that is not finite"
        )
    types = [store.nodes.types[id_] for id_ in ids]
    return store.add(lambda *rows: belief.factor(rows), IdTable([ids], True), types)
