"""How much the cost would change if one row joined the problem, or left it.

That change is eᵀC⁻¹e, where C is the covariance that the row's whitened error has if the row is
sound: I + JΣJᵀ for a row outside the problem and I − JΣJᵀ for one inside. Σ's entries between
distant poses are not in the sparse factor, so C is estimated for all rows at once, by solving for
a few dozen draws of simulated noise. With C estimated, the change of a sound row is not χ², but has
the longer tail of Hotelling's (1931) T².
"""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import einsum, repeat_last
from ..graph import Values, count_rows, is_fixed
from ..linear import BlockMatrix, solve_semidefinite
from ..reuse import reusable_jit
from ..rows import only_columns, times, transposed_times
from ..system import Graph, Lowered, Row, System

_LEAST_DRAWS = 32


def _count_draws(sizes: Iterable[int]) -> int:
    """A covariance needs more draws than it has entries a side."""
    return max(_LEAST_DRAWS, 2 * max(sizes) + 8)


def change_exceeded(sizes: list[int], chance: float) -> np.ndarray:
    """For errors of each of these sizes, the change that a sound row exceeds by this chance."""
    from scipy.special import fdtri

    draws, size = _count_draws(sizes), np.array(sizes)
    spare = draws - size + 1
    return draws * size / spare * fdtri(size, spare, 1 - chance)


@reusable_jit()
def _simulate(
    system: System, values: Values, free: Any, noise: list[Any]
) -> list[tuple[Array, Array]]:
    """For each term, the whitened errors and their covariances."""
    everything = dataclasses.replace(
        system,
        terms=tuple(
            dataclasses.replace(t, row=dataclasses.replace(t.row, mask=None)) for t in system.terms
        ),
        free=free,
    )
    jacobians, layout = everything.linearize(values)[0].terms, system.layout
    inside = [
        only_columns(j, jnp.broadcast_to(t.row.mask[:, None], (len(t.index), j.shape[2])))
        for t, j in zip(system.terms, jacobians, strict=True)
    ]
    hessian = BlockMatrix(layout, tuple(inside))

    def leftover(draw: list[Array]) -> list[Array]:
        pull = layout.scatter(list(map(transposed_times, inside, draw)), draw[0].dtype)
        moves = layout.gather(solve_semidefinite(system.executors, hessian, pull, refine=False))
        return [e - times(j, x) for e, j, x in zip(draw, jacobians, moves, strict=True)]

    return [
        (
            term.map(Row.whitened_error, values, kernel=system.kernel),
            einsum("kni,knj->nij", e, e) / len(e),
        )
        for term, e in zip(system.terms, jax.vmap(leftover)(noise), strict=True)
    ]


@functools.lru_cache(maxsize=4)
def _draws(shapes: tuple[tuple[int, int], ...], dtype: np.dtype) -> list[np.ndarray]:
    rng, count = np.random.default_rng(0), _count_draws(size for _, size in shapes)
    return [rng.standard_normal((count, *shape), dtype) for shape in shapes]


def surprises(
    lowered: Lowered, graph: Graph, values: Values
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each term's rows, padding included, eᵀC⁻¹e and log det C."""
    terms, counts = (
        lowered.system.terms,
        {name: count_rows(x) for name, x in lowered.values.items()},
    )
    values = {
        name: jax.tree.map(functools.partial(repeat_last, size=n), values[name])
        for name, n in counts.items()
    }
    fixed = {name: is_fixed(graph, name, n) for name, n in counts.items()}
    free = tuple(
        np.stack([~fixed[name][i] for name, i in zip(t.variables, t.index.T, strict=True)], 1)
        for t in terms
    )
    shapes = tuple((len(term.index), term.error_size) for term in terms)
    found = []
    for pair in _simulate(lowered.system, values, free, _draws(shapes, lowered.dtype)):
        errors, covariances = (np.asarray(x, np.float64) for x in pair)
        size = errors.shape[1]
        finite: Any = np.isfinite(errors).all(axis=1) & np.isfinite(covariances).all(axis=(1, 2))
        # A row that alone decides some direction has no error there, and no variance either.
        floor = 1e-4 + np.finfo(lowered.dtype).eps * size * np.trace(covariances, axis1=1, axis2=2)
        covariances = np.where(
            finite[:, None, None], covariances + floor[:, None, None] * np.eye(size), np.eye(size)
        )
        scaled = np.linalg.solve(covariances, errors[..., None])[..., 0]
        change = np.sum(errors * scaled, axis=1)
        found.append((np.where(finite, change, np.inf), np.linalg.slogdet(covariances)[1]))
    return found
