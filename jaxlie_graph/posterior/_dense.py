"""Marginals of a graph with few unknowns to spare, by Gram-Schmidt on its whole dense Jacobian.

It needs no plan and no padding. A tiny graph is one row of a tape, so a batch fills the vectors.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import PyTree, add_row_axis, namespace
from ..graph import Indices, Rows, Values, require_least_squares
from ..groups import as_own
from ..linear import ConjugateGradient, may_use_kernel
from ..rows import dense, map_rows
from ..system import Graph, Lowered, System, Term, lower
from ._evidence import log_normalizer
from ._gaussian import Gaussian
from ._marginalize import Kept, extra_cost
from ._request import entries_of
from ._square_root import belief_of, without_first

_MOST_TAPED = 40_000  # operations


class _Placing(NamedTuple):
    """Where the terms' columns go, in a dense matrix whose first unknowns are the doomed ones."""

    doomed: int
    size: int
    height: int
    known: tuple[Indices | None, ...]  # for each term (rows, columns); None if that is traced

    @property
    def is_tiny(self) -> bool:
        return self.size**2 * self.height <= _MOST_TAPED


class _Given(NamedTuple):
    jacobians: Any
    errors: Any
    traced: Any  # the columns that `_Placing` does not know
    log_scale: Array
    extra_cost: Array
    count: Any  # of the doomed unknowns that count, if not all do
    origin: Any
    retired: Any


def _lowered(graph: Graph, values: Values, solver: Any) -> Lowered:
    found = lower(graph, values, ConjugateGradient(), pad=False)  # which makes no plan
    system = dataclasses.replace(found.system, kernel=may_use_kernel(solver))
    return dataclasses.replace(found, system=system)


def _placed(lowered: Lowered, kept: np.ndarray) -> tuple[_Placing, list[Any]]:
    system, count = lowered.system, int(lowered.pattern.offsets[-1])
    doomed, column = np.setdiff1d(np.arange(count), kept), np.zeros(count + 1, np.int32)
    column[np.r_[doomed, kept]] = np.arange(size := len(doomed) + len(kept))
    sizes = {name: shape[1] for name, shape in zip(system.names, system.shapes, strict=True)}

    def columns_of(term: Term) -> Any:
        slots = zip(term.variables, term.index.T, strict=True)
        entries = [entries_of(lowered, Rows(name, index), sizes[name]) for name, index in slots]
        xp = namespace(entries)
        return xp.asarray(column)[xp.concatenate(entries, axis=1)]

    columns = list(map(columns_of, system.terms))
    height = sum(len(term.index) * term.error_size for term in system.terms)
    known = tuple(Indices(x) if isinstance(x, np.ndarray) else None for x in columns)
    traced = [None if isinstance(x, np.ndarray) else x for x in columns]
    return _Placing(len(doomed), size, height, known), traced


@functools.lru_cache(maxsize=64)
def _elimination(placing: _Placing) -> Callable[[_Given], PyTree]:
    """It gives a belief; or if nothing is kept, the evidence."""

    def block(jacobian: Any, error: Array, known: Indices | None, traced: Any) -> Array:
        columns, rows = traced if known is None else known.array, np.arange(len(error))[:, None]
        found = jnp.zeros((placing.size, *error.shape), error.dtype)
        found = found.at[columns, rows].add(dense(jacobian).mT)
        return jnp.concatenate([found, error[None]]).reshape(placing.size + 1, -1)

    def eliminate(given: _Given) -> PyTree:
        blocks = list(map(block, given.jacobians, given.errors, placing.known, given.traced))
        left = without_first(jnp.concatenate(blocks, axis=1), placing.doomed, given.count)
        left = left._replace(log_volume=left.log_volume + given.log_scale)
        if given.origin is None:
            return left.log_volume - 0.5 * jnp.sum(left.rest * left.rest) - given.extra_cost
        return belief_of(left, given.origin, given.extra_cost, given.retired)

    return eliminate


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _eliminated(
    placing: _Placing, system: System, values: Values, traced: Any, origin: Any, retired: Any
) -> PyTree:
    found, eliminate = system.expand(values), _elimination(placing)
    dtype = found.cost.dtype
    count = jnp.sum(system.unknowns().astype(dtype)) if origin is None else None
    scalars = log_normalizer(system).astype(dtype), extra_cost(system, found), count
    given = _Given(found.jacobians, found.errors, traced, *scalars, origin, retired)
    if not placing.is_tiny:
        return jax.checkpoint(eliminate, prevent_cse=False)(given)
    one = map_rows(eliminate, jax.tree.map(add_row_axis, given), native=system.kernel)
    return jax.tree.map(lambda x: x[0], one)


def marginalize_densely(
    graph: Graph, values: Values, keep: list[Rows], solver: Any, retired: Array | None = None
) -> Gaussian:
    """As `marginalize`. `retired` marks entries of the kept variables, as for `belief_of`."""
    require_least_squares(graph, "marginalize")
    lowered = _lowered(graph, values, solver)
    kept = Kept.of(graph, values, keep, lowered)
    placing, traced = _placed(lowered, kept.entries)
    given = lowered.system, lowered.values, traced, as_own(kept.origin), retired
    return kept.in_given_types(_eliminated(placing, *given))


def tiny_log_evidence(graph: Graph, values: Values, solver: Any) -> Array | None:
    """As `log_evidence` is under a transform; None unless the graph is tiny."""
    lowered = _lowered(graph, values, solver)
    placing, traced = _placed(lowered, np.zeros(0, int))
    if not placing.is_tiny:
        return None
    found = _eliminated(placing, lowered.system, lowered.values, traced, None, None)
    return jnp.where(jnp.isfinite(found), found, jnp.nan)
