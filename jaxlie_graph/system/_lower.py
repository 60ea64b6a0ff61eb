"""From a graph and values to a `System` with its plan, and from its values back."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import PyTree, is_on_host, is_traced, namespace, only_device, repeat_last
from ..graph import (
    Bounds,
    Equality,
    Fixed,
    Indices,
    Values,
    anchors,
    as_given,
    count_rows,
    fixed_mask,
    fixed_of,
    one_row,
    rows_of,
    with_constraints,
    with_factors,
)
from ..groups import tangent_size
from ..linear import (
    DenseCholesky,
    LinearSolver,
    Pattern,
    executors_for,
    may_use_kernel,
    size_class,
    take,
)
from ._bind import bind
from ._bounds import Limits
from ._constraints import Block, merged_constraints
from ._graph import Graph, require_graph
from ._system import System
from ._term import Term

# Rows with more numbers than this are too dear to pad generously.
_HEAVY_ROW = 256


@dataclasses.dataclass(frozen=True)
class Lowered:
    system: System
    values: Values
    pattern: Pattern
    dtype: np.dtype
    device: Any  # None if traced or spread over devices; then nothing is padded
    names: tuple[str, ...]  # of the terms
    blocks: tuple[Block | None, ...]  # for each of the graph's constraints, if it has rows
    constraint_names: tuple[str, ...]
    counts: dict[str, int]  # each variable's rows, before padding


def _padded_size(count: int, rows: PyTree) -> int:
    heavy = sum(leaf.size // len(leaf) for leaf in jax.tree.leaves(rows)) > _HEAVY_ROW
    return count if count == 1 else size_class(count, 2 if heavy else 256)


def lower(
    graph: Graph,
    values: Values,
    linear_solver: LinearSolver,
    *,
    analytic: bool = False,
    pad: bool = True,
    prune: bool = False,
) -> Lowered:
    """Check the problem and plan its linear algebra.

    Concrete problems are padded to size classes on the host, so that similar ones compile once.
    With `prune`, masked rows are left out of the pattern, so they cause no fill; the masks must
    then be concrete.
    """
    constraints, blocks = merged_constraints(require_graph(graph), values)
    everything = [*graph.factors, *map(rows_of, constraints)]
    if not any(graph.factors) and constraints and all(isinstance(c, Bounds) for c in constraints):
        # Bounds are no terms, and a system needs one.
        idle = rows_of(constraints[0])
        everything.insert(0, idle.replace(mask=np.zeros(len(idle), bool)))
    bare = with_factors(with_constraints(graph, ()), everything)
    used, terms, dtype, structures = bind(bare, values, analytic)
    if not terms:
        raise ValueError("the graph has no factor rows, so there is nothing to solve")
    for t, constraint in enumerate(constraints, len(terms) - len(constraints)):
        terms[t] = dataclasses.replace(terms[t], constraint=type(constraint))
    device = only_device((used, terms))
    pad = pad and device is not None and not isinstance(linear_solver, DenseCholesky)
    counts, sizes = [count_rows(x) for x in used.values()], [len(t.index) for t in terms]
    given = dict(zip(used, counts, strict=True))
    if pad:
        used, terms = jax.tree.map(np.asarray, (used, terms))
        counts = list(map(_padded_size, counts, used.values()))
        used = {
            name: jax.tree.map(functools.partial(repeat_last, size=n), x)
            for (name, x), n in zip(used.items(), counts, strict=True)
        }
        sizes = [_padded_size(n, term.row) for n, term in zip(sizes, terms, strict=True)]
        terms = [term.padded(n) for term, n in zip(terms, sizes, strict=True)]

    count = sum(term.constraint is not Bounds for term in terms)
    limits = tuple(_limits(term, used, fixed_of(graph)) for term in terms[count:])
    terms, structures, sizes = terms[:count], structures[:count], sizes[:count]
    shapes = tuple(zip(counts, (tangent_size(one_row(x)) for x in used.values()), strict=True))
    factors = tuple((s.variables, s.indices, s.traced) for s in structures)
    pattern = _pattern(
        tuple(used),
        shapes,
        factors,
        tuple(sizes),
        fixed_of(graph),
        pad,
        tuple(term.shared for term in terms),
    )
    if prune:
        pairs = zip(pattern.live, terms, strict=True)
        live = tuple(
            x if t.row.mask is None else x & np.asarray(t.row.mask)[:, None] for x, t in pairs
        )
        pattern = dataclasses.replace(pattern, live=live, cache={})
    executors = executors_for(linear_solver, pattern, dtype.itemsize, device and device.platform)
    kernel = may_use_kernel(linear_solver) and (device is None or device.platform == "cpu")
    free = _free_slots(pattern, terms, used, fixed_of(graph))
    held = [*graph.factors, *(rows_of(c) for c in constraints if isinstance(c, Equality))]
    anchored = bool(fixed_of(graph)) or any(map(anchors, held))
    system = System(tuple(used), shapes, kernel, tuple(terms), free, executors, anchored, limits)
    names, of_constraints = (tuple(x.name for x in xs) for xs in (structures, graph.constraints))
    return Lowered(system, used, pattern, dtype, device, names, blocks, of_constraints, given)


def _limits(term: Term, used: Values, fixed: Fixed) -> Limits:
    (name,), index, row = term.variables, term.index[:, 0], term.row
    xp = namespace((index, row))
    counts = np.ones(len(index), bool) if row.mask is None else row.mask

    def table(limit: Any, absent: float) -> Any:
        limit = xp.broadcast_to(xp.asarray(limit).reshape(len(limit), -1), (len(index), row.size))
        limit = limit if row.in_range is None else xp.where(row.in_range[:, None], limit, np.nan)
        return xp.where(counts[:, None], limit, absent)

    is_held = xp.asarray(fixed_mask(fixed, name, count_rows(used[name])))[index]
    lower, upper = table(row.arguments[0], -np.inf), table(row.arguments[1], np.inf)
    return Limits(name, index, counts & ~is_held, lower, upper)


@functools.lru_cache(maxsize=16)
def _pattern(
    names: tuple[str, ...],
    shapes: tuple[tuple[int, int], ...],
    factors: tuple[tuple[tuple[str, ...], Indices, tuple[int, ...]], ...],
    sizes: tuple[int, ...],
    fixed: Fixed,
    padded: bool,
    shared: tuple[tuple[int, ...], ...],
) -> Pattern:
    """Cached by content; the pattern in turn holds its plan."""
    free = [~fixed_mask(fixed, name, count) for name, (count, _) in zip(names, shapes, strict=True)]
    slots = tuple(tuple(map(names.index, variables)) for variables, _, _ in factors)
    indices, live = [], []
    for groups, (_, table, traced), size in zip(slots, factors, sizes, strict=True):
        indices.append(repeat_last(table.array, size))
        live.append(np.stack([free[g][i] for g, i in zip(groups, indices[-1].T, strict=True)], 1))
        live[-1][:, list(traced)] = [free[groups[slot]].any() for slot in traced]
        live[-1][len(table.array) :] = False
    return Pattern(
        shapes, slots, tuple(indices), tuple(live), padded, tuple(f[2] for f in factors), shared
    )


def _free_slots(pattern: Pattern, terms: list[Term], used: Values, fixed: Fixed) -> tuple[Any, ...]:
    """The pattern's live slots; where an index is traced, looked up row by row."""
    found: list[Any] = list(pattern.live)
    for t, term in enumerate(terms):
        for slot in pattern.traced[t]:
            name = term.variables[slot]
            if (held := fixed_mask(fixed, name, count_rows(used[name]))).any():
                found[t] = jnp.asarray(found[t]).at[:, slot].set(take(~held, term.index[:, slot]))
    return tuple(found)


def restore(lowered: Lowered, given: Values, solved: Values) -> Values:
    """The caller's dict, with the solved entries back in their own length and type."""

    def cut(name: str) -> PyTree:
        if lowered.device is None:
            return solved[name]
        count = lowered.counts[name]
        if is_traced(solved[name]):  # by a warm start alone
            return jax.tree.map(lambda x: x[:count], solved[name])
        return jax.tree.map(
            lambda x: jax.device_put(np.asarray(x)[:count], _placement(x)), solved[name]
        )

    return {**given, **as_given({name: cut(name) for name in given if name in solved}, given)}


def _placement(x: Any) -> Any:
    return None if is_on_host(x) and jax.default_backend() == "cpu" else x.device
