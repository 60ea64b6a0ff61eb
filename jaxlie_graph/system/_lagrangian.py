"""A constrained problem near some values: what the solve, its derivative and covariances share."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..graph import Bounds, Values
from ..linear import BlockMatrix, Elements, Layout, Saddle, only_among
from ..rows import (
    Jacobian,
    column_sums,
    only_columns,
    only_entries,
    squared,
    times,
    transposed_times,
)
from ._constraints import Constrained

# An entry of a constraint whose slope is below this share of its row's steepest is not scaled up
# further, since it may be only the rounding of a redundant equation.
_FAINTEST_ENTRY = 1e-5


class Lagrangian(NamedTuple):
    cost: Array
    gradient: Array  # of the cost
    diagonal: Array  # of its JᵀJ
    jacobians: tuple[Jacobian, ...]  # of the factors
    seconds: tuple[Elements, ...]  # S of the factors, then of the constraints
    functions: tuple[Array, ...]  # for each constraint's term (rows, m)
    slopes: tuple[Jacobian, ...]  # their Jacobians; zero for bounds, which are not penalised


@jax.jit
def lagrangian(problem: Constrained, values: Values, multipliers: Sequence[Array]) -> Lagrangian:
    """The multipliers weigh the constraints' second derivatives."""
    terms, layout = (
        problem.second_order(problem.just_inside(values), multipliers),
        problem.system.layout,
    )
    factors, dtype = terms[: problem.split], terms[0].cost.dtype
    constraints = [
        jax.tree.map(jnp.zeros_like, term) if kind is Bounds else term
        for term, kind in zip(terms[problem.split :], problem.kinds, strict=True)
    ]
    idle = layout.gather(jnp.zeros(layout.size, dtype))[problem.split :]
    return Lagrangian(
        sum((term.cost.sum() for term in factors), jnp.zeros((), dtype)),
        layout.scatter([transposed_times(t.jacobian, t.error) for t in factors] + idle, dtype),
        layout.scatter([column_sums(squared(t.jacobian)) for t in factors] + idle, dtype),
        tuple(term.jacobian for term in factors),
        tuple(term.second for term in factors + constraints),
        tuple(term.error for term in constraints),
        tuple(term.jacobian for term in constraints),
    )


def saddle_of(
    layout: Layout, at: Lagrangian, free: Array, in_force: Sequence[Array], curved: Any = True
) -> Saddle:
    """The KKT matrix over the `free` unknowns. `curved` says for each term whether its S counts."""
    columns = layout.gather(free)
    counts = jnp.broadcast_to(jnp.asarray(curved), len(columns))
    jacobians = list(map(only_columns, at.jacobians, columns))
    seconds = [only_among(at.seconds[t], counts[t] & c) for t, c in enumerate(columns)]
    slopes = tuple(
        map(only_columns, map(only_entries, at.slopes, in_force), columns[len(jacobians) :])
    )
    return Saddle(BlockMatrix(layout, (*jacobians, *[None] * len(slopes)), tuple(seconds)), slopes)


def metric_of(at: Lagrangian) -> Array:
    """The cost's weight on each unknown; one that only constraints touch gets a typical one."""
    weighed = at.diagonal > 0
    logs = jnp.log(jnp.where(weighed, at.diagonal, 1.0))
    typical = jnp.exp(logs.sum() / jnp.maximum(weighed.astype(logs.dtype).sum(), 1.0))
    return jnp.where(weighed, jnp.maximum(at.diagonal, _FAINTEST_ENTRY * typical), typical)


def compliances(layout: Layout, at: Lagrangian) -> list[Array]:
    """For each entry of each constraint, its variance if the cost's diagonal were all that held it.

    Its reciprocal is a penalty that is as stiff as the cost, however the constraint is scaled.
    """
    spreads = layout.gather(1.0 / metric_of(at))[len(at.jacobians) :]
    each = (times(squared(a), spread) for a, spread in zip(at.slopes, spreads, strict=True))
    return list(map(_not_too_stiff, each, at.functions))


def _not_too_stiff(compliance: Array, function: Array) -> Array:
    """An entry with a faint slope but a large value is at a turning point, not in small units."""
    softest, size = compliance.max(axis=1, keepdims=True), function * function
    largest = jnp.maximum(size.max(axis=1, keepdims=True), softest)
    share = size / jnp.where(largest > 0, largest, 1.0)
    return jnp.maximum(compliance, softest * jnp.maximum(share, _FAINTEST_ENTRY**2))


def weights_of(compliance: Sequence[Array]) -> list[Array]:
    return [1.0 / jnp.where(x > 0, x, 1.0) for x in compliance]


def reaches(layout: Layout, at: Lagrangian, sizes: Array) -> list[Array]:
    """For each entry of each constraint, how much it changes if each value does by its own size."""
    return list(
        map(times, jax.tree.map(jnp.abs, at.slopes), layout.gather(sizes)[len(at.jacobians) :])
    )
