"""The unknown rows of a graph and their neighbours, on the host, chained by `between` factors."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ..arrays import PyTree, cast
from ..factors import Camera
from ..graph import (
    Factor,
    Numbering,
    Role,
    Rows,
    Values,
    counted_rows,
    kind_of,
    label_components,
    parts_of,
    role_of,
)
from ..groups import LieGroup
from ..host import Algebra, Matrices, algebra_of, along_paths, take_rows
from ..system import Graph
from ._tree import shortest_paths

_INITIALIZING_ROLES = Role.PRIOR, Role.BETWEEN, Role.POSITION, Role.OBSERVATION


def is_range(factor: Factor) -> bool:
    kind = kind_of(factor)
    return kind is not None and kind.name == "range"


def _geometry(batch: PyTree) -> PyTree:
    """The part of a variable that has a position."""
    return batch.pose if isinstance(batch, Camera) else batch


def _with_rows(batch: PyTree, rows: np.ndarray, new: PyTree) -> PyTree:
    def write(old: Any, part: Any) -> np.ndarray:
        copy = np.array(old)
        copy[rows] = part
        return copy

    leaves, structure = jax.tree.flatten(batch)
    return jax.tree.unflatten(structure, map(write, leaves, jax.tree.leaves(new)))


@dataclasses.dataclass
class Layer:
    """The nodes of one type."""

    algebra: Algebra
    nodes: np.ndarray  # ascending
    states: np.ndarray


class Sketch:
    """Its nodes are those of the built-in rows that touch an unknown one, numbered from 0.

    Unknown nodes that `between` factors join to nothing known form a loose body: their states are
    right relative to each other, and the whole has yet to be moved into place. Values that
    are `as_they_stand` have been chained already, and keep their shape.
    """

    def __init__(
        self,
        graph: Graph,
        values: Values,
        known: dict[str, np.ndarray],
        as_they_stand: bool = False,
    ) -> None:
        self.values, self.numbering = dict(values), Numbering.of(values)
        self.dtype = jax.tree.leaves(values)[0].dtype
        self.factors = list(_touching_unknown(graph, known, self.dtype))
        tables = [self.numbering.table(factor).ravel() for factor in self.factors]
        self.origin = np.unique(np.concatenate([np.zeros(0, int), *tables]))  # in `numbering`
        self.rows = self.numbering.rows(self.origin)
        given = [known[name][rows] for name, rows in self.rows.items()]
        self.given = np.concatenate([np.zeros(0, bool), *given])
        self.initialized = self.given.copy()
        self.body = np.arange(len(self.origin))  # the lowest node of each node's body
        for factor in self._in_role(Role.PRIOR):
            self.initialized[self.nodes_of(factor.variables[0])] = True
            if not as_they_stand:
                self._take_prior(factor)
        self.layers = self._layers()
        for layer in self.layers.values():
            self._chain(layer, as_they_stand)

    def nodes_of(self, rows: Rows) -> np.ndarray:
        return np.searchsorted(self.origin, self.numbering.spans[rows.name].start + rows.index)

    def algebra_of(self, name: str) -> Any:
        return algebra_of(_geometry(self.values[name]))

    def result(self) -> Values:
        """The values, with the states of the nodes that were not given."""
        values = dict(self.values)
        for name, rows in self.rows.items():
            nodes, layer = self.nodes_of(Rows(name, rows)), self.layers.get(self.algebra_of(name))
            new = ~self.given[nodes]
            if layer is None or not new.any():
                continue
            found = layer.algebra.decode(layer.states[np.searchsorted(layer.nodes, nodes[new])])
            batch = _with_rows(_geometry(values[name]), rows[new], found)
            is_camera = isinstance(values[name], Camera)
            values[name] = values[name]._replace(pose=batch) if is_camera else batch
        return values

    def _in_role(self, role: Role) -> list[Factor]:
        return [factor for factor in self.factors if role_of(factor) is role]

    def _take_prior(self, factor: Factor) -> None:
        parts = parts_of(factor)
        (name, rows), measured = (parts.variable.name, parts.variable.index), parts.measured
        algebra = self.algebra_of(name)
        if isinstance(algebra, Matrices) and isinstance(measured, LieGroup):
            body = algebra.encode(measured)
            if parts.offset is not None:
                body = body @ algebra.inverse(algebra.encode(parts.offset))
            if parts.offset is not None or not isinstance(measured, algebra.group):
                measured = algebra.decode(body)
        self.values[name] = _with_rows(self.values[name], rows, measured)

    def _layers(self) -> dict[Algebra, Layer]:
        pieces: dict[Algebra, list[tuple[np.ndarray, np.ndarray]]] = {}
        for name, rows in self.rows.items():
            if (algebra := self.algebra_of(name)) is not None:
                states = algebra.encode(take_rows(_geometry(self.values[name]), rows))
                pieces.setdefault(algebra, []).append((self.nodes_of(Rows(name, rows)), states))
        return {
            algebra: Layer(algebra, *map(np.concatenate, zip(*found, strict=True)))
            for algebra, found in pieces.items()
        }

    def _chain(self, layer: Layer, as_they_stand: bool) -> None:
        """Outwards from initialised nodes, or in a loose body from its first; odometry first."""
        algebra, columns = layer.algebra, []
        for parts in map(parts_of, self._in_role(Role.BETWEEN)):
            a, b = parts.first, parts.second
            if self.algebra_of(a.name) == algebra:
                pairs = np.stack([self.nodes_of(a), self.nodes_of(b)], axis=1)
                is_closure = (np.abs(a.index - b.index) > 1) | (a.name != b.name)
                columns.append((pairs, algebra.encode(_geometry(parts.measured)), is_closure))
        if not columns:
            return
        pairs, measured, is_closure = map(np.concatenate, zip(*columns, strict=True))
        pairs, initialized = np.searchsorted(layer.nodes, pairs), self.initialized[layer.nodes]
        label = label_components(len(initialized), *pairs.T)
        reached = np.isin(label, label[initialized])
        self.initialized[layer.nodes], self.body[layer.nodes] = reached, layer.nodes[label]
        if as_they_stand:
            return
        roots = initialized | (~reached & (label == np.arange(len(label))))
        forest = shortest_paths(pairs, roots, is_closure)
        steps = measured[forest.row]
        steps[forest.upwards] = algebra.inverse(steps[forest.upwards])
        steps[roots] = layer.states[roots]
        layer.states = along_paths(forest.parent, steps, algebra.compose)


def _touching_unknown(graph: Graph, known: dict[str, np.ndarray], dtype: Any) -> Iterator[Factor]:
    """The rows of built-in factors that count, have finite data, and can initialise a node."""
    for factor in graph.factors:
        if not len(factor) or not (role_of(factor) in _INITIALIZING_ROLES or is_range(factor)):
            continue
        settled = np.logical_and.reduce([known[v.name][v.index] for v in factor.variables])
        rows = np.flatnonzero(counted_rows(factor) & ~settled)
        for leaf in jax.tree.leaves(factor.data):
            rows = rows[np.isfinite(np.asarray(leaf)[rows]).all(axis=tuple(range(1, leaf.ndim)))]
        if len(rows):
            yield cast(factor.select(rows), dtype)
