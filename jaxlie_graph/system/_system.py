"""A graph lowered to arrays: what the compiled solver is a function of."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import STATIC, PyTree, repeat_last
from ..graph import Values, one_row
from ..groups import is_manifold, parts, retract, tangent_size
from ..linear import BlockMatrix, Executor, Layout, add_at
from ..rows import Jacobian, map_rows
from . import _derivatives
from ._derivatives import SecondOrder
from ._hessian import second_order
from ._magnitudes import magnitudes
from ._term import Row, Term

_LIGHTEST_AXIS = 0.1  # of a point, relative to its heaviest


class Expansion(NamedTuple):
    """The cost near some values, as Gauss-Newton sees it."""

    cost: Array
    gradient: Array
    diagonal: Array  # of JᵀJ
    jacobians: tuple[Jacobian, ...]  # for each term (rows, m, columns)
    errors: tuple[Array, ...]  # for each term (rows, m); whitened and reweighted, as J is
    steepness: tuple[Array | None, ...]  # for each term (rows, m), as in `RowExpansion`


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    """The unknowns are the tangents of all rows of the named variables, fixed rows included."""

    names: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    # rows and tangent size of each
    shapes: tuple[tuple[int, int], ...] = dataclasses.field(metadata=STATIC)
    kernel: bool = dataclasses.field(metadata=STATIC)  # whether rows may run on the CPU kernel
    terms: tuple[Term, ...]
    free: tuple[Any, ...]  # for each term (rows, variables): neither fixed nor padding
    executors: tuple[Executor, ...]
    # whether anything is fixed or has a factor of its own, so that there may be no free gauge
    anchored: bool = dataclasses.field(default=True, metadata=STATIC)
    axis_name: Any = dataclasses.field(default=None, metadata=STATIC)

    @property
    def layout(self) -> Layout:
        slots = tuple(tuple(map(self.names.index, term.variables)) for term in self.terms)
        indices, shared = zip(*((term.index, term.shared) for term in self.terms), strict=True)
        return Layout(self.shapes, slots, indices, self.axis_name, shared)

    def live(self) -> list[Array]:
        pairs = zip(self.terms, self.free, strict=True)
        return [free if t.row.mask is None else free & t.row.mask[:, None] for t, free in pairs]

    def _map_live(self, function: Callable[..., PyTree], values: Values) -> list[PyTree]:
        pairs = zip(self.terms, self.live(), strict=True)
        return [term.map(function, values, live, kernel=self.kernel) for term, live in pairs]

    def _total(self, costs: Sequence[Array]) -> Array:
        return self.layout.total(functools.reduce(jnp.add, map(jnp.sum, costs)))

    def cost(self, values: Values) -> Array:
        return self._total([term.map(Row.cost, values, kernel=self.kernel) for term in self.terms])

    def expand(self, values: Values) -> Expansion:
        costs, errors, jacobians, sums, steepness = zip(
            *self._map_live(_derivatives.expand, values), strict=True
        )
        layout, zeros = (
            self.layout,
            [jnp.zeros((*shape, 2), costs[0].dtype) for shape in self.shapes],
        )
        groups = layout.accumulate(zeros, lambda t, slot, _: sums[t][slot])
        gradient, diagonal = (layout.join([x[..., k] for x in groups]) for k in (0, 1))
        return Expansion(self._total(costs), gradient, diagonal, jacobians, errors, steepness)

    def linearize(self, values: Values) -> tuple[BlockMatrix, Array]:
        """The Gauss-Newton Hessian and the gradient."""
        expansion = self.expand(values)
        return BlockMatrix(self.layout, expansion.jacobians), expansion.gradient

    def gradient(self, values: Values) -> Array:
        gradients = self._map_live(_derivatives.gradient, values)
        return self.layout.scatter(gradients, gradients[0].dtype)

    def second_order(self, values: Values, weights: Sequence[Array | None]) -> list[SecondOrder]:
        """Of each term. Where it has `weights` (rows, m), S is the Hessian of weightsᵀ error."""
        parts = enumerate(zip(self.terms, self.live(), weights, strict=True))
        return [
            second_order(term, self.layout.sides(t), values, live, own, self.kernel)
            for t, (term, live, own) in parts
        ]

    def hessian(self, values: Values) -> BlockMatrix:
        found = self.second_order(values, [None] * len(self.terms))
        _, _, jacobians, seconds = zip(*found, strict=True)
        return BlockMatrix(self.layout, jacobians, seconds)

    def require_second_derivatives(self, values: Values) -> None:
        """Raises unless the exact Hessian can be had."""
        for term in self.terms:
            shapes = one_row((term.row, [values[name] for name in term.variables]))
            if reason := _derivatives.why_no_second_derivatives(*shapes):
                on = ", ".join(map(repr, term.variables))
                raise TypeError(
                    f"the gradient of a solve needs the exact Hessian, but the function on {on} "
                    "has first derivatives only. Give it a rule that can be differentiated, or "
                    "choose derivative=jg.Implicit(hessian='gauss_newton'), which is exact where "
                    f"the errors are zero or linear. ({reason})"
                )

    def moving(self) -> dict[str, Array]:
        """Which rows of each variable the solve decides."""
        counts = {
            n: jnp.zeros(rows, np.int32)
            for n, (rows, _) in zip(self.names, self.shapes, strict=True)
        }
        for term, live in zip(self.terms, self.live(), strict=True):
            for k, name in enumerate(term.variables):
                counts[name] = add_at(counts[name], term.index[:, k], live[:, k].astype(np.int32))
        return {name: count > 0 for name, count in counts.items()}

    def map_variables(
        self, function: Callable[..., PyTree], vector: Array, *values: Values
    ) -> Values:
        """`function(a row's part of the vector, that row of each values)` for all rows."""
        return {
            name: map_rows(function, part, *(v[name] for v in values), native=self.kernel)
            for name, part in zip(self.names, self.layout.split(vector), strict=True)
        }

    def retract(self, values: Values, step: Array) -> Values:
        return self.map_variables(_moved, step, values)

    def magnitudes(self, values: Values) -> Array:
        """For each unknown, the size of the numbers that a step in it changes."""
        return self.layout.join([jax.vmap(magnitudes)(values[name]) for name in self.names])

    def array_unknowns(self, values: Values) -> Array:
        """Which entries of a vector belong to plain arrays, and not to manifolds."""

        def of(name: str, count: int) -> Array:
            row = [
                np.full(tangent_size(x), not is_manifold(x)) for x in parts(one_row(values[name]))
            ]
            return jnp.broadcast_to(np.concatenate(row), (count, sum(map(len, row))))

        return self.layout.join(
            [of(name, n) for name, (n, _) in zip(self.names, self.shapes, strict=True)]
        )

    @property
    def points(self) -> set[str]:
        """The variables that some built-in factor observes."""
        return {
            term.variables[term.kind.variables.index("target")]
            for term in self.terms
            if term.kind is not None and "target" in term.kind.variables
        }

    def weights(self, diagonal: Array) -> Array:
        """Each unknown's diagonal entry, but for a point, not far below its other axes'.

        A point's axes have one unit and mean nothing alone. On a ray that happens to lie along one
        of them, that entry would be zero, and nothing would damp it.
        """
        points = self.points

        def of(name: str, block: Array) -> Array:
            if name not in points or block.shape[1] > 3:
                return block
            return jnp.maximum(block, _LIGHTEST_AXIS * block.max(axis=1, keepdims=True))

        return (
            self.layout.join(list(map(of, self.names, self.layout.split(diagonal))))
            if points
            else diagonal
        )

    def unknowns(self) -> Array:
        """Which entries of a vector the solve decides."""
        pairs = zip(self.moving().values(), self.shapes, strict=True)
        return self.layout.join([jnp.repeat(moving, size) for moving, (_, size) in pairs])

    def padded(self, sizes: list[int]) -> Self:
        """With masked rows that bring each term to its size."""
        terms = tuple(term.padded(n) for term, n in zip(self.terms, sizes, strict=True))
        free = tuple(map(repeat_last, self.free, sizes))
        return dataclasses.replace(self, terms=terms, free=free)


def _moved(step: Array, x: PyTree) -> PyTree:
    # A row that takes no step keeps its every bit.
    still = jnp.all(step == 0)
    return jax.tree.map(lambda old, new: jnp.where(still, old, new), x, retract(x, step))
