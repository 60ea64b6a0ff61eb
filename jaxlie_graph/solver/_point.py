"""The problem linearised at some values."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..batching import if_any
from ..graph import Values
from ..linear import BlockMatrix, Saddle
from ..rows import Jacobian
from ..system import Box, System, lagrangian


class Point(NamedTuple):
    values: Values
    cost: Array
    gradient: Array  # of the cost
    diagonal: Array  # how stiff each unknown is; for least squares, the diagonal of JᵀJ
    sizes: Array  # for each unknown, of the numbers that a step in it changes
    jacobians: tuple[Jacobian | None, ...]  # of each term
    errors: tuple[Array | None, ...]  # as in `Expansion`
    steepness: tuple[Array | None, ...]
    # The rest is None without energies, equalities and inequalities.
    curvatures: tuple[Any, ...] | None = None  # S of each term
    functions: Any = None  # the constraints' entries
    pull: Any = None  # Aᵀλ. It is kept apart, since adding it could round the gradient away.
    scale_of_cost: Any = None
    size_of_cost: Any = None  # the sum of its rows' absolute values

    @property
    def level(self) -> Array:
        """What tolerances are relative to; for least squares, the cost."""
        return self.cost if self.scale_of_cost is None else self.scale_of_cost

    @property
    def lagrangian_gradient(self) -> Array:
        return self.gradient if self.pull is None else self.gradient + self.pull

    def saddle(self, system: System) -> Saddle:
        matrix = BlockMatrix(system.layout, self.jacobians, self.curvatures)
        return Saddle(matrix, len(system.terms) - len(system.constraints))


def gain_alone(gradient: Array, diagonal: Array) -> Array:
    """What each unknown could take off the cost if it alone moved."""
    return 0.5 * gradient * (gradient / jnp.where(diagonal > 0, diagonal, 1.0))


def excess(system: System, functions: Array) -> Array:
    """The part of each entry that violates its constraint, with its sign."""
    return jnp.where(system.is_equality, functions, jnp.maximum(functions, 0.0))


def moved(system: System, box: Box | None, values: Values, step: Array) -> Values:
    after = system.retract(values, step)
    return after if box is None else box.after_step(values, step, after)


@jax.jit
def linearized(
    system: System, box: Box | None, values: Values, multipliers: Any, is_restoring: Any
) -> Point:
    """In restoration, the cost has no slope. Under `jit`, so that executors share one trace."""
    inside = values if box is None else box.just_inside(values)
    at = lagrangian(system, inside, multipliers, ~is_restoring if system.constraints else True)
    squares, sizes, saddle = at.squares, system.magnitudes(values), at.saddle(system.layout)
    diagonal = system.weights(lax.stop_gradient(squares.diagonal))
    rows = saddle.matrix.terms, squares.errors, squares.steepness
    point = Point(values, at.cost, at.gradient, diagonal, sizes, *rows)
    if at.curvatures is None:
        return point

    diagonal, level, size = diagonal + saddle.matrix.row_sums(), squares.cost, squares.cost
    if at.energies is not None:
        # An energy may be linear, and its value means nothing. What its rows' forces would gain if
        # they did not cancel is to it what the cost is to least squares.
        diagonal += at.energies.forces / jnp.maximum(sizes, 1.0)
        level += gain_alone(at.energies.forces, diagonal).sum()
        size += at.energies.size
    if system.constraints:
        is_violated = is_restoring & (system.is_equality | (at.functions > 0))
        diagonal += if_any(is_restoring, lambda: saddle.squared_columns(is_violated), diagonal)
        level = jnp.where(is_restoring, 0.5 * jnp.sum(excess(system, at.functions) ** 2), level)
    return point._replace(
        diagonal=lax.stop_gradient(diagonal),
        curvatures=at.curvatures,
        functions=at.functions,
        pull=saddle.columns(multipliers) if system.constraints else None,
        scale_of_cost=level,
        size_of_cost=size,
    )
