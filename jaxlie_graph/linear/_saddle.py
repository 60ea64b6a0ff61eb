"""The matrix of a KKT system."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import STATIC
from ..rows import (
    Jacobian,
    column_sums,
    only_entries,
    scaled_entries,
    squared,
    times,
    transposed_times,
)
from ._elements import product
from ._matrix import BlockMatrix, Layout

# An unknown this much softer than is typical would set the weight of every constraint on it.
_SOFTEST = 1e-5


def join_entries(terms: Sequence[Array], dtype: Any) -> Array:
    """One vector from arrays (rows, size), of which there may be none."""
    return Layout.join(terms) if terms else np.zeros(0, dtype)  # type: ignore[return-value]


def split_entries(vector: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    ends = itertools.pairwise([0, *itertools.accumulate(map(math.prod, shapes))])
    return [vector[a:b].reshape(shape) for (a, b), shape in zip(ends, shapes, strict=True)]


def filled(metric: Array, least_share: float = 0.0) -> Array:
    """With the geometric mean in place of zeros, and nothing below this share of that mean."""
    known = metric > 0
    logs = jnp.log(jnp.where(known, metric, 1.0))
    typical = jnp.exp(logs.sum() / jnp.maximum(known.astype(logs.dtype).sum(), 1.0))
    return jnp.where(known, jnp.maximum(metric, least_share * typical), typical)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Saddle:
    """[H Aᵀ; A 0]. Rows of A may be redundant, and a vector y has an entry for each."""

    matrix: BlockMatrix  # H, but from `split` on, the terms' J are A and no part of it
    split: int = dataclasses.field(metadata=STATIC)

    @property
    def slopes(self) -> tuple[Jacobian, ...]:
        return self.matrix.terms[self.split :]

    def _by_term(self, y: Array) -> list[Array]:
        return split_entries(y, [a.shape[:2] for a in self.slopes])

    def _with_slopes(
        self, function: Callable[[Jacobian, Array], Jacobian], y: Array
    ) -> BlockMatrix:
        slopes = map(function, self.slopes, self._by_term(y))
        return dataclasses.replace(self.matrix, terms=(*self.matrix.terms[: self.split], *slopes))

    def _rows_of(self, slopes: Sequence[Jacobian], x: Array) -> Array:
        gathered = self.matrix.layout.gather(x)[self.split :] if slopes else []
        return join_entries(list(map(times, slopes, gathered)), x.dtype)

    def rows(self, x: Array) -> Array:
        """A x."""
        return self._rows_of(self.slopes, x)

    def columns(self, y: Array) -> Array:
        """Aᵀ y."""
        pulls = map(transposed_times, self.slopes, self._by_term(y))
        return self.matrix.layout.scatter([*[None] * self.split, *pulls], self.matrix.dtype)

    def squared_columns(self, chosen: Array) -> Array:
        """The diagonal of AᵀA, over the rows of A that the booleans mark."""
        slopes = self._with_slopes(only_entries, chosen).terms[self.split :]
        sums = (column_sums(squared(a)) for a in slopes)
        return self.matrix.layout.scatter([*[None] * self.split, *sums], self.matrix.dtype)

    def __matmul__(self, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        x, y = pair
        forces = [None] * self.split + self._by_term(y)
        pulls, images = [], []
        for (j, s), own, force in zip(
            self.matrix.pairs, self.matrix.layout.gather(x), forces, strict=True
        ):
            parts = [] if s is None else [product(s, own)]
            if j is not None:
                image = times(j, own)
                images += [] if force is None else [image]
                parts.append(transposed_times(j, image if force is None else force))
            pulls.append(functools.reduce(jnp.add, parts))
        return self.matrix.layout.scatter(pulls, x.dtype), join_entries(images, x.dtype)

    def reaches(self, sizes: Array) -> Array:
        """|A| sizes: how much each entry may change if each unknown does by its size."""
        return self._rows_of(jax.tree.map(jnp.abs, self.slopes), sizes)

    def curvature_of_cost(self) -> Array:
        """For each unknown, the `row_sums` of the terms that are no constraints."""
        return self.matrix.row_sums(range(self.split))

    def with_curvature_of_constraints(self, metric: Array) -> Array:
        """An unknown that has only a trace of theirs, and no cost, is as stiff as is typical."""
        sums = self.matrix.row_sums(range(self.split, len(self.matrix.terms)))
        return jnp.where((sums > 0) & (metric.sum() > 0), filled(metric), metric) + sums

    def compliances(self, metric: Array) -> Array:
        """The diagonal of A metric⁻¹ Aᵀ.

        Its reciprocal is a penalty that is as stiff as the metric, in any units of the constraint.
        """
        return self._rows_of(list(map(squared, self.slopes)), 1.0 / filled(metric, _SOFTEST))

    def weights(self) -> Array:
        """Such penalties for H itself; zero for a row of zeros."""
        squares = (None if j is None else column_sums(squared(j)) for j in self.matrix.terms)
        rows = [*itertools.islice(squares, self.split), *[None] * len(self.slopes)]
        of_cost = self.matrix.layout.scatter(rows, self.matrix.dtype) + self.curvature_of_cost()
        compliances = self.compliances(self.with_curvature_of_constraints(of_cost))
        return jnp.where(compliances > 0, 1.0 / jnp.where(compliances > 0, compliances, 1.0), 0.0)

    def penalized(self, penalties: Array) -> BlockMatrix:
        """H + Aᵀ diag(penalties) A, which has the pattern of the plan."""
        return self._with_slopes(scaled_entries, jnp.sqrt(penalties))

    def restricted(self, free: Array | None, active: Any) -> Self:
        """With zeros but for these unknowns, if they are given, and these rows of A."""
        matrix = self._with_slopes(only_entries, active)
        return dataclasses.replace(self, matrix=matrix if free is None else matrix.among(free))
