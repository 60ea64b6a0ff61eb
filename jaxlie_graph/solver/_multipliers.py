"""Multipliers as the user has them, one array a constraint, and as the loop does."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import ArrayLike, as_float, is_traced, namespace, to_jax
from ..graph import Constraint, Values
from ..system import Block, Lowered, System, dtype_of, gradient_only_if, violations
from ._implicit import is_sound, within_bounds
from ._state import Outcome, WarmStart

# For each of a system's `constraints` and `limits`: multipliers (rows, size), violations (rows,).
ByTerm = tuple[list[Array], list[Array]]


def warm_start(
    lowered: Lowered,
    constraints: Sequence[Constraint],
    multipliers: Sequence[ArrayLike] | None,
    damping: ArrayLike,
) -> WarmStart:
    """Raises for any mistake. Those of bounds are only checked, since the values imply them."""
    if damping is not None:
        damping = as_float(damping).astype(lowered.dtype)
        if damping.shape or not (is_traced(damping) or 0 <= damping < np.inf):
            raise ValueError(f"damping must be one number, finite and not negative, got {damping}")
    if multipliers is None:
        return WarmStart(None, damping)
    if not isinstance(multipliers, list | tuple) or len(multipliers) != len(constraints):
        raise ValueError(
            f"multipliers must be a list like solution.multipliers, with one array for each of the "
            f"graph's {len(constraints)} constraints"
        )
    system = lowered.system
    sizes = [t.error_size for t in system.constraints] + [x.lower.shape[1] for x in system.limits]
    parts: list[list[Any]] = [[] for _ in sizes]
    for constraint, block, given in zip(constraints, lowered.blocks, multipliers, strict=True):
        if block is not None:
            rows, shape = as_float(given), (len(constraint), sizes[block.term])
            if rows.shape != shape:
                raise ValueError(
                    f"multipliers of {constraint.name} must have shape {shape}, got {rows.shape}"
                )
            parts[block.term].append(rows.astype(lowered.dtype).reshape(-1))
    entries = [np.zeros(0, lowered.dtype)]
    for term, own in zip(system.constraints, parts, strict=False):
        padding = len(term.index) * term.error_size - sum(map(len, own))
        entries += [*own, np.zeros(padding, lowered.dtype)]
    return WarmStart(namespace(entries).concatenate(entries), damping)


def by_term(system: System, values: Values, multipliers: Array, outcome: Outcome) -> ByTerm:
    if not system.constraints and not system.limits:
        return [], []
    worst = [rows.max(axis=1) for rows in violations(*lax.stop_gradient((system, values)))]
    system, values, multipliers = gradient_only_if(is_sound(outcome), (system, values, multipliers))
    found = system.by_term(multipliers)
    if system.limits:
        gradient = system.gradient(within_bounds(system, values), multipliers)
        found += system.box(dtype_of(values)).multipliers(system.limits, values, gradient)
    return found, worst


def by_constraint(blocks: Sequence[Block | None], found: ByTerm, dtype: Any) -> ByTerm:
    """The same for each of the graph's constraints."""

    def own(terms: list[Array], block: Block | None, empty: tuple[int, ...]) -> Array:
        if block is None:
            return jnp.zeros(empty, dtype)
        rows = terms[block.term]
        return to_jax(namespace(rows).asarray(rows)[block.rows])

    return [own(found[0], b, (0, 0)) for b in blocks], [own(found[1], b, (0,)) for b in blocks]
