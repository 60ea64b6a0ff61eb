"""The constraints and energies of a `FactorGraph`. Only a batch solve sees them: a plain list."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..graph import Constraint, Energy, rows_of, with_rows


class Held(NamedTuple):
    constraint: Constraint | Energy  # its own variables mean nothing
    nodes: np.ndarray  # (rows, slots) node ids, as uint64
    ids: np.ndarray  # (rows,) from the same count as the factors'


def without(held: list[Held], doomed: Callable[[Held], Any]) -> tuple[list[Held], list[int]]:
    """The rest, and the ids of the rows that `doomed` chose."""
    rest, removed = [], []
    for entry in held:
        keep = ~doomed(entry)
        removed += entry.ids[~keep].tolist()
        if keep.any():
            rows = with_rows(entry.constraint, rows_of(entry.constraint).select(keep))
            rest.append(Held(rows, entry.nodes[keep], entry.ids[keep]))
    return rest, removed


def constrained_nodes(held: list[Held]) -> set[int]:
    return {id_ for entry in held for id_ in entry.nodes.ravel().tolist()}


def constraint_ids(held: list[Held], node: int | None = None) -> list[int]:
    """Of all rows, or of those on one node."""
    chosen = (e.ids if node is None else e.ids[(e.nodes == node).any(axis=1)] for e in held)
    return [id_ for ids in chosen for id_ in ids.tolist()]
