"""Gauss-Newton's model away from its centre, in a form that is cheap to differentiate."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .. import rows
from ..arrays import PyTree, short_sum
from ..graph import Values
from ..groups import retract
from ._derivatives import Variables, expand, loss_weight
from ._system import System
from ._term import Row, Term


def model_product(system: System, values: Values, step: Array) -> Array:
    """JᵀJ step, of least squares."""
    return system.linearize(values)[0] @ step


def model_gradient(system: System, values: Values, step: Array) -> Array:
    """Jᵀ(e + J step), of least squares."""
    layout, live = system.layout, system.live()
    steps, is_direct = layout.gather(step), list(map(_needs_no_jacobian, system.terms))
    by_row = [
        None if direct else term.map(_by_jacobian, values, *more, kernel=system.kernel)
        for term, direct, *more in zip(system.terms, is_direct, live, steps, strict=True)
    ]
    direct = [t for t, own in enumerate(is_direct) if own]
    frames = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0.0), values)

    # Each variable is retracted once, and its rows work on the numbers that it stores.
    def gathered(step: Array) -> list[Variables]:
        moved = system.map_variables(_retracted, step, frames)
        return [system.terms[t].gather(moved) for t in direct]

    def force(t: int, variables: Variables, velocities: Variables) -> Variables:
        arguments = system.terms[t].row, variables, velocities, live[t]
        each = rows.map_rows(_by_two_passes, *arguments, native=system.kernel)
        return jax.tree.map(
            lambda x, v: x.sum(0, keepdims=True) if len(v) == 1 else x, each, variables
        )

    total = layout.scatter(by_row, step.dtype)
    if not direct:
        return total
    variables, velocities = jax.jvp(gathered, (jnp.zeros_like(step),), (step,))
    pull = jax.vjp(gathered, jnp.zeros_like(step))[1]
    return total + pull(list(map(force, direct, variables, velocities)))[0]


def _needs_no_jacobian(term: Term) -> bool:
    """In one pass for all columns, an infinite slope that J leaves out would meet a zero."""
    return term.row.jacobian is None and rows.has_tame_slopes(term.row.residual.code.jaxpr)


def _retracted(step: Array, x: PyTree) -> PyTree:
    return retract(x, step, first_order=True)


def _by_jacobian(row: Row, variables: Variables, live: Array, step: Array) -> Array:
    at = expand(row, variables, live)
    return rows.transposed_times(at.jacobian, at.error + rows.times(at.jacobian, step))


def _by_two_passes(row: Row, variables: Variables, velocities: Variables, live: Array) -> Any:
    def if_live(tangents: Variables) -> Variables:
        return [
            jax.tree.map(functools.partial(jnp.where, ~live[k], 0.0), own)
            for k, own in enumerate(tangents)
        ]

    row, variables = row.guard((row, variables))
    error, change = jax.jvp(row.whitened_error, (variables,), (if_live(velocities),))
    weight = 1.0 if row.loss is None else loss_weight(row, short_sum(error * error, 0)) ** 2
    return if_live(jax.vjp(row.whitened_error, variables)[1](weight * (error + change))[0])
