"""First states for the nodes that were given none, for `update` and `optimize` alike."""

from typing import NamedTuple

import numpy as np

from .. import initialization
from ..store import FactorTable
from ._problems import Part
from ._store import Store

# So many nodes are initialised sooner all together than one by one.
_MANY = 256


class Waiting(NamedTuple):
    """The nodes that have a factor and no state."""

    ids: list[int]
    slots: list[int]  # of those that are free
    numbers: np.ndarray  # as they were

    @classmethod
    def of(cls, store: Store) -> "Waiting":
        nodes = store.nodes
        ids = sorted(id_ for id_ in nodes.unplaced if nodes.slots[id_] in store.factors.on)
        slots = [nodes.slots[id_] for id_ in ids if id_ not in nodes.fixed]
        return cls(ids, slots, nodes.numbers.take(slots, axis=0))

    def initialize(self, store: Store, jointly: bool = False) -> None:
        """By `initialization.complete`; unless `jointly`, the plainest cases take short cuts."""
        if not (left := self.slots):
            return
        initializer, jointly = store.initializer(), jointly or len(left) > _MANY
        if not jointly:
            left = initializer.run(left)
        elif initializer.may_guess():
            initializer.run(left)
        if left:
            unknown = set(store.nodes.ids[left].tolist())
            part, values = _completed(store, store.factors.ids_on(left), unknown)
            for kind, ids in part.ids.items():
                new = np.array([id_ in unknown for id_ in ids.tolist()])
                slots = store.nodes.slots_of(ids[new].tolist())
                store.nodes.numbers[slots, : kind.width] = kind.rows(values[part.names[kind]], ids)[
                    new
                ]

    def restore(self, store: Store) -> None:
        store.nodes.numbers[self.slots] = self.numbers


def _completed(store: Store, factor_ids: list[int], unknown: set[int]) -> tuple[Part, dict]:
    """The nodes of these factors, and their values with the unknown ones initialised."""
    factor_ids = [id_ for id_ in factor_ids if id_ not in store.factors.beliefs]
    neighbours = store.nodes.ids[list(store.factors.slots_of(factor_ids))].tolist()
    part = Part.of(store, unknown.union(neighbours))
    known = {name: ~chosen for name, chosen in part.among(unknown).items()}
    return part, initialization.complete(part.graph(set(), factor_ids), part.values(), known)


def precompile(store: Store, table: FactorTable) -> None:
    """What a joint fit needs for this kind of factor, by trying one of them."""
    for row in table.rows()[:1].tolist():
        for id_ in store.nodes.ids[table.slots[row, :2]].tolist():
            with np.errstate(all="ignore"):  # the states may be anything
                _completed(store, [int(table.ids[row])], {id_})
