"""From the columns of J and the errors to a belief, by modified Gram-Schmidt (Björck, 1967).

The columns are triangularised as they stand. Squaring them first would halve their digits, and
turn the exact zeros of a free gauge into noise. Each array of columns has the errors last.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import PyTree, einsum, matmul, matvec
from ._chart import chart_jacobian, choose_frames
from ._gaussian import Gaussian

# A column that has shrunk to this share of the numbers that it was summed from is only rounding.
NEGLIGIBLE = {np.dtype(np.float32): 4e-6, np.dtype(np.float64): 1e-10}
_HALF_LOG_TAU = 0.5 * math.log(math.tau)
_FEW_COLUMNS = 32
_STEPS_KEPT = 16  # at a time, by a gradient


class Columns(NamedTuple):
    """What is left of them."""

    rest: Array  # (unknowns + 1, errors)
    sizes: Array  # (unknowns,): the length of what each was summed from
    log_volume: Array  # log ∫ exp(−cost) over the unknowns that were integrated out, less its peak
    integrated: Array  # how many those are


def _at_largest(scores: Array, tables: tuple[Array, ...]) -> list[Array]:
    if len(scores) > _FEW_COLUMNS:
        return [table[jnp.argmax(scores)] for table in tables]
    # A tape has no `argmax`.
    places = np.arange(len(scores), dtype=scores.dtype)
    is_chosen = places == jnp.where(scores == scores.max(), places, 0.0).max()
    flags = (is_chosen.reshape(-1, *[1] * (table.ndim - 1)) for table in tables)
    return [jnp.where(f, x[: len(f)], 0.0).sum(axis=0) for f, x in zip(flags, tables, strict=True)]


def _eliminate(columns: Columns, doomed: Any, then_others: bool) -> tuple[Columns, Array]:
    """Take the clearest doomed column out of all. Failing that, another, which gives a row of R."""
    rest, sizes = columns[:2]
    still = lax.stop_gradient(rest)
    lengths = jnp.sqrt(einsum("ij,ij->i", still, still)[:-1])
    clear = lengths / (NEGLIGIBLE[rest.dtype] * jnp.where(sizes > 0, sizes, 1.0))
    is_doomed = np.False_ if doomed is None else jnp.any(doomed & (clear > 1))
    if doomed is not None:
        clear = jnp.where(doomed | (then_others & ~is_doomed), clear, 0.0)
    usable, (pivot, size) = clear.max() > 1, _at_largest(clear, (rest, sizes))
    square = jnp.where(usable, jnp.sum(pivot * pivot), 1.0)
    unit = jnp.where(usable, pivot * lax.rsqrt(square), 0.0)
    row = einsum("ij,j->i", rest, unit)
    rest = rest - row[:, None] * unit[None]
    if doomed is None:
        return columns._replace(rest=rest), row
    share = jnp.where(is_doomed, size * lax.rsqrt(square), 0.0)
    sizes = lax.stop_gradient(sizes + share * jnp.abs(row[:-1]))
    volume = jnp.where(is_doomed, _HALF_LOG_TAU - 0.5 * jnp.log(square), 0.0)
    counted = columns.log_volume + volume, columns.integrated + is_doomed.astype(rest.dtype)
    return Columns(rest, sizes, *counted), jnp.where(is_doomed, 0.0, row)


def _eliminated(
    columns: Columns, doomed: Any, then_others: bool, steps: int
) -> tuple[Columns, Array]:
    def some(columns: Columns, count: int) -> tuple[Columns, Array]:
        return lax.scan(lambda x, _: _eliminate(x, doomed, then_others), columns, length=count)

    if steps <= 2 * _STEPS_KEPT:
        return some(columns, steps)
    # The steps too many find no pivot.
    chunk = jax.checkpoint(lambda x, _: some(x, _STEPS_KEPT), prevent_cse=False)
    columns, rows = lax.scan(chunk, columns, length=-(-steps // _STEPS_KEPT))
    return columns, rows.reshape(-1, rows.shape[-1])[:steps]


def without_first(rest: Array, count: int, in_use: Any = None) -> Columns:
    """With the first `count` unknowns integrated out. Of those, `in_use` must be determined."""
    zero = jnp.zeros_like(rest[0, 0])
    columns = Columns(rest, jnp.linalg.norm(lax.stop_gradient(rest[:-1]), axis=1), zero, zero)
    if not count:
        return columns
    rest, sizes, volume, done = _eliminated(
        columns, np.arange(len(rest) - 1) < count, False, count
    )[0]
    is_regular = done == (count if in_use is None else in_use)
    return Columns(rest[count:], sizes[count:], jnp.where(is_regular, volume, jnp.inf), zero)


def belief_of(
    columns: Columns, origin: tuple[PyTree, ...], extra_cost: Any, retired: Array | None = None
) -> Gaussian:
    """Its scale starts from the columns' volume. `retired` entries are integrated out too.

    They stay as variables of the belief, which knows nothing of them.
    """
    rest, sizes = columns[:2]
    is_finite = jnp.isfinite(rest).all()
    if frames := choose_frames(origin, lambda: matmul(rest[:-1], rest[:-1].T), retired):
        to_steps = jnp.linalg.inv(chart_jacobian(origin, frames))
        rest = jnp.concatenate([matmul(to_steps.T, rest[:-1]), rest[-1:]])
        sizes = matvec(jnp.abs(lax.stop_gradient(to_steps.T)), sizes)
    lengths = jnp.linalg.norm(lax.stop_gradient(rest[:-1]), axis=1)
    is_noise = jnp.append(lengths <= NEGLIGIBLE[rest.dtype] * sizes, False)
    columns = columns._replace(rest=jnp.where(is_noise[:, None], 0.0, rest), sizes=sizes)
    (rest, _, log_scale, done), rows = _eliminated(columns, retired, True, len(sizes))
    root = rows[:, :-1]
    if retired is not None:
        root = jnp.where(retired[None], 0.0, root)
        log_scale = jnp.where(done == jnp.sum(retired), log_scale, jnp.inf)

    unexplained = jnp.sum(rest[-1] * rest[-1]) + 2.0 * extra_cost
    floor = jnp.where(
        unexplained <= 0, 0.0, jnp.sqrt(jnp.where(unexplained <= 0, 1.0, unexplained))
    )
    # A projection that failed must not pass for a direction that is free.
    offset = jnp.where(is_finite, jnp.append(rows[:, -1], floor), jnp.nan)
    return Gaussian(origin, frames, root, offset, log_scale)
