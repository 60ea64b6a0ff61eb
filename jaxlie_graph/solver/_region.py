"""The trust region: how it shapes a step, and how it learns from the outcome."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..batching import choose
from ..linear import BlockMatrix
from ._constants import NEGLIGIBLE_DAMPING, ORDER, TINY_DAMPING, WELL_PREDICTED
from ._options import Solver
from ._steps import Dogleg, LevenbergMarquardt

# The least damping in float32. With less, the gradient's rounding would drive a free direction: a
# whole gauge if nothing anchors the graph, and otherwise at most a local one.
_LEAST_SINGLE_DAMPING = {True: 1e-10, False: 2e-7}
# The most that a region grows after a good step (Madsen, Nielsen and Tingleff, 2004).
_RELAXATION = 3.0


class Region(NamedTuple):
    damping: Any  # λ, relative to the scale of each unknown
    growth: Any  # how hard the next rejection raises it
    floor: Any  # the least λ that keeps the pivots positive
    radius: Any  # squared, of a dogleg; None for the other solvers


class Proposal(NamedTuple):
    step: Array
    decrease: Array  # that the model predicts
    full_decrease: Array  # what it predicts with no restraint; infinite if that is not known
    ok: Array  # whether the linear solver succeeded
    restrained: Array  # whether the trust region, not the model, set the step's length
    length: Array  # squared, in the norm of the scale
    curvature: Array  # of the damped model along the step, over `length`


def first_region(solver: Solver, dtype: Any, is_anchored: bool) -> Region:
    floor = 0.0 if dtype == np.float64 else _LEAST_SINGLE_DAMPING[is_anchored]
    if isinstance(solver, LevenbergMarquardt):
        region = Region(solver.initial_damping, 2.0, floor, None)
    elif isinstance(solver, Dogleg):
        region = Region(0.0, 2.0, max(floor, TINY_DAMPING), np.inf)
    else:
        region = Region(0.0, 2.0, 0.0, None)
    return Region(*(None if x is None else np.asarray(x, dtype) for x in region))


def divide(a: Array, b: Array) -> Array:
    return a / jnp.where(b == 0, 1.0, b)


def _root(x: Array) -> Array:
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1.0)), 0.0)


def damping_and_floor(region: Region, release: Array) -> tuple[Array, Array]:
    """For the next step. One that is released has next to none."""
    least = jnp.where(release, jnp.maximum(region.floor, TINY_DAMPING), region.floor)
    return jnp.where(release, 0.0, region.damping), least


def shift_of(damping: Array, floor: Array, scale: Array, diagonal: Array) -> Array:
    """An unknown whose column fades keeps its damping, so it cannot run away (Moré, 1978, §6)."""
    return jnp.maximum(damping * scale, floor * diagonal)


def is_undamped(damping: Array, floor: Array, scale: Array, diagonal: Array) -> Array:
    faded = jnp.where(diagonal > 0, divide(scale, diagonal), 1.0).max()
    return damping * faded <= jnp.maximum(floor, NEGLIGIBLE_DAMPING)


def damped_proposal(
    step: Array, ok: Array, descent: Array, shift: Array, scale: Array, undamped: Array
) -> Proposal:
    """For the minimum of the damped model, where `descent` is twice its decrease."""
    held, length = jnp.sum(shift * step * step), jnp.sum(scale * step * step)
    decrease, restrained = 0.5 * (descent + held), ~undamped & (held > 0.5 * descent)
    full_decrease, curvature = jnp.where(undamped, decrease, jnp.inf), divide(descent, length)
    return Proposal(step, decrease, full_decrease, ok, restrained, length, jnp.abs(curvature))


def dogleg(
    newton: Proposal,
    radius: Array,
    hessian: BlockMatrix,
    gradient: Array,
    scale: Array,
    room: tuple[Array, Array] | None,
) -> Proposal:
    """Powell's (Nocedal and Wright, 2006, §4.1), cut off at the bounds."""

    def inner(a: Array, b: Array) -> Array:
        return jnp.sum(scale * a * b)

    restrained = newton.length > radius
    limit, steepest = jnp.where(restrained, radius, 0.0), -divide(gradient, scale)
    if room is not None:
        steepest = jnp.where(jnp.where(steepest < 0, *room) == 0, 0.0, steepest)
    slope = inner(steepest, steepest)
    cauchy = steepest * jnp.minimum(
        divide(slope, hessian.energy(steepest)), _root(divide(limit, slope))
    )
    # Go on from the Cauchy point towards the Newton step, as far as the boundary.
    leg = newton.step - cauchy
    a, b, c = inner(leg, leg), inner(cauchy, leg), limit - inner(cauchy, cauchy)
    step = jnp.where(restrained, cauchy + divide(c, b + _root(b * b + a * c)) * leg, newton.step)
    step = step if room is None else jnp.clip(step, *room)
    decrease = -jnp.sum(gradient * step) - 0.5 * hessian.energy(step)
    return newton._replace(
        step=step, decrease=decrease, restrained=restrained, length=inner(step, step)
    )


def adapted(
    old: Region, proposal: Proposal, gain: Array, accepted: Array, damps: Any, has_points: bool
) -> Region:
    """`gain` is the actual over the predicted decrease. Unless it `damps`, λ can only fall."""
    if has_points:
        # A point that recedes for ever has a gain of one half even with no damping, so λ must
        # still fall there. Under Nielsen's rule it does not, and bundle adjustments crawl.
        change = 1.0 - 1.5 * (gain - 0.3)
    else:  # Madsen, Nielsen and Tingleff (2004), algorithm 3.16
        change = 1.0 - (2.0 * jnp.minimum(gain, 1.0) - 1.0) ** 3
    relaxed = old.damping * jnp.clip(change, 1 / _RELAXATION, 2.0)
    # Adding the curvature as much again halves the step, so even a tiny λ at once has an effect.
    tightened = old.damping + jnp.where(proposal.ok, (old.growth - 1.0) * proposal.curvature, 0.0)
    damping = choose(damps, jnp.where(accepted, relaxed, tightened), old.damping / _RELAXATION)
    growth = jnp.where(accepted | ~proposal.ok, 2.0, 2.0 * old.growth)
    if old.radius is None:
        return old._replace(damping=damping, growth=growth)
    # Madsen, Nielsen and Tingleff (2004), algorithm 3.21
    wider = jnp.maximum(
        old.radius, jnp.where(gain > WELL_PREDICTED, _RELAXATION**2 * proposal.length, 0.0)
    )
    radius = jnp.where(accepted & (gain > 1 - WELL_PREDICTED), wider, 0.25 * proposal.length)
    return Region(damping, growth, old.floor, jnp.where(proposal.ok, radius, old.radius))


def floor_after(region: Region, ok: Array, epsilon: float) -> Array:
    """Where a pivot failed, a direction is free to rounding, and would fail again with less."""
    used = jnp.maximum(region.floor, jnp.minimum(region.damping, TINY_DAMPING))
    return jnp.where(ok, region.floor, jnp.maximum(ORDER * used, 2.0 * epsilon))
