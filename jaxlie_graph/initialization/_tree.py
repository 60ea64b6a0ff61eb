"""Chaining measurements along a spanning forest, for any group and for vectors."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays import PyTree, is_traced
from ..groups import LieGroup
from ..reuse import reusable_jit
from ._edges import Family, join_batches, where_rows


class Forest(NamedTuple):
    """One entry a node."""

    parent: np.ndarray  # itself for a root
    row: np.ndarray  # of the pair that joins the two
    upwards: np.ndarray  # whether that pair runs from the node to its parent


def shortest_paths(pairs: np.ndarray, roots: np.ndarray, avoided: np.ndarray) -> Forest:
    """From the `roots` (nodes,) along `pairs` (rows, 2), using the fewest `avoided` (rows,)."""
    from scipy.sparse import csgraph, csr_array

    n, (tails, heads) = len(roots), pairs.astype(np.int64).T
    keys, first = np.unique(
        np.minimum(tails, heads) * n + np.maximum(tails, heads), return_index=True
    )
    low, high = (x.astype(np.int32) for x in np.divmod(keys, n))
    _, parent, _ = csgraph.dijkstra(
        csr_array((np.where(avoided[first], float(n), 1.0), (low, high)), shape=(n, n)),
        directed=False,
        indices=np.flatnonzero(roots),
        min_only=True,
        return_predecessors=True,
    )
    node = np.arange(n)
    parent = np.where(parent < 0, node, parent)
    found = np.searchsorted(keys, np.minimum(node, parent) * n + np.maximum(node, parent))
    row = first[np.where(parent == node, 0, found)]
    return Forest(parent, row, tails[row] == node)


@reusable_jit()
def _chain(values: PyTree, measured: PyTree, parent: Any, row: Any, upwards: Any) -> PyTree:
    """Compose each node's path to its root, doubling the length covered in each pass."""
    is_group = isinstance(values, LieGroup)
    step = where_rows(
        upwards, measured[row].inverse() if is_group else -measured[row], measured[row]
    )
    rooted = parent == jnp.arange(len(parent))

    def double(carry: Any) -> Any:
        path, parent, rooted = carry
        longer = path[parent] @ path if is_group else path[parent] + path
        return where_rows(rooted, path, longer), parent[parent], rooted[parent]

    start = where_rows(rooted, values, step), parent, rooted
    return lax.fori_loop(0, len(parent).bit_length(), lambda _, carry: double(carry), start)[0]


def spanning_tree(family: Family, known: np.ndarray, odometry_first: bool) -> PyTree:
    """Chain outwards from the known nodes and those with priors; failing both, from the first node.

    Paths are the shortest, or with `odometry_first`, those with the fewest loop closures.
    """
    if is_traced([edges.mask for edges in family.betweens + family.priors]):
        raise ValueError(
            "a spanning tree needs concrete masks; chordal relaxation takes traced ones"
        )
    values = family.values
    for edges in family.priors:
        source = np.full(len(known), -1)
        rows = np.arange(len(edges.nodes)) if edges.mask is None else np.flatnonzero(edges.mask)
        source[edges.nodes[rows, 0]] = rows
        values = where_rows((source >= 0) & ~known, edges.measured[source], values)
    if not family.counted.any():
        return values
    held = known | family.with_prior
    rows = np.flatnonzero(family.counted)
    pairs = family.pairs[rows]
    closures = np.abs(pairs[:, 0] - pairs[:, 1]) > 1
    forest = shortest_paths(pairs, held | family.components(held)[1], closures & odometry_first)
    measured = join_batches([edges.measured for edges in family.betweens])
    return _chain(values, measured, forest.parent, rows[forest.row], forest.upwards)
