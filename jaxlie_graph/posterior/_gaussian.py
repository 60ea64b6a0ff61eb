"""A Gaussian belief about a few variables, which can go back into a graph as a factor."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import PyTree, matmul, matvec
from ..graph import Factor, FactorKind, Role, Rows
from ..groups import as_own, as_type, describe, given_type, require_alike, retract
from ._chart import Frames, chart_jacobian, coordinates


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Gaussian:
    """What `marginalize` keeps of a graph. A pytree whose shape follows from the kept types alone.

    Its cost is ½‖Rδ + d‖² plus a constant, where δ leads from the linearisation point to the
    variables. It may be singular. Matrices are over right steps at the linearisation point, with
    the variables in the order in which they were kept.
    """

    _origin: tuple[PyTree, ...]  # the linearisation point, for each kept row, in its given type
    _frames: Frames
    _root: Array  # R (n, n), with a row of zeros for each free direction
    _offset: Array  # d (n,), then the error that no value of the variables removes
    _log_scale: Array  # the density is exp(−cost) times exp of this

    def factor(self, variables: Sequence[Rows], *, name: str = "belief") -> Factor:
        """The belief as a factor of one row, on any rows of the kept types, in their order."""
        if not isinstance(variables, list | tuple) or not all(
            isinstance(v, Rows) for v in variables
        ):
            raise TypeError(
                f"expected a list of rows, such as [pose[0], bias[0]], got {variables!r}"
            )
        singles = [row for rows in variables for row in single_rows(rows)]
        if len(singles) != len(self._origin):
            raise ValueError(
                f"this belief is about {len(self._origin)} variables, got {len(singles)}"
            )
        return Factor(BELIEF.residual, singles, self, name=name)

    def _error(self, variables: Sequence[PyTree]) -> Array:
        origin = as_own(self._origin)
        for expected, given in zip(origin, variables, strict=True):
            require_alike(expected, given)
        moved = matvec(self._root, coordinates(origin, self._frames, variables))
        return self._offset + jnp.pad(moved, (0, 1))

    def _root_over_steps(self) -> tuple[Array, Array]:
        """R with unit columns, so that small units do not look free; and their lengths."""
        root = matmul(self._root, chart_jacobian(as_own(self._origin), self._frames))
        squares = jnp.sum(root * root, axis=0)
        lengths = jnp.sqrt(jnp.where(squares > 0, squares, 1.0))
        return root / lengths[None], lengths

    def information(self) -> Array:
        """RᵀR, (n, n)."""
        root, lengths = self._root_over_steps()
        return matmul(root.T, root) * lengths[:, None] * lengths[None]

    def covariance(self) -> Array:
        """The inverse of `information`, (n, n); NaN if the belief is singular."""
        root, lengths = self._root_over_steps()
        regular = jnp.any(self._root != 0, axis=1).all()
        spread = jnp.linalg.inv(jnp.where(regular, root, jnp.eye(len(root), dtype=root.dtype)))
        spread = spread / lengths[:, None]
        return jnp.where(regular, matmul(spread, spread.T), jnp.nan)

    def mean(self) -> list[PyTree]:
        """The likeliest value of each kept row, one Gauss-Newton step from the linearisation point.

        Along a free direction, it stays there.
        """
        root, lengths = self._root_over_steps()
        inverse = jnp.linalg.pinv(root, rtol=float(jnp.finfo(root.dtype).eps))
        origin, step = list(self._origin), -matvec(inverse, self._offset[:-1]) / lengths
        return as_type(retract(as_own(origin), step), given_type(origin))

    def __repr__(self) -> str:
        return f"Gaussian(over {', '.join(map(describe, self._origin))})"


def with_origin_as(belief: Gaussian, types: Sequence[Any]) -> Gaussian:
    """The belief, whose mean has these structures."""
    return dataclasses.replace(belief, _origin=tuple(map(as_type, belief._origin, types)))  # noqa: SLF001


def single_rows(rows: Rows) -> list[Rows]:
    return [Rows(rows.name, rows.index.reshape(-1)[k, ...]) for k in range(rows.index.size)]


def _belief_error(*arguments: Any) -> Array:
    *variables, belief = arguments
    return belief._error(variables)  # noqa: SLF001


BELIEF = FactorKind("belief", Role.BELIEF, (), ("belief",), _belief_error, None)


def log_scale_of(belief: Gaussian) -> Array:
    return belief._log_scale  # noqa: SLF001
