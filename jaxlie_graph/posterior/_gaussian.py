"""A Gaussian belief about a few variables, which can go back into a graph as a factor."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import PyTree, add_row_axis, matmul, matvec, namespace
from ..graph import Factor, FactorKind, Role, Rows, count_rows, one_row
from ..groups import Stack, as_own, as_type, describe, given_type, require_alike
from ._chart import Frames, chart_jacobian, coordinates, joined, moved, row_type


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Gaussian:
    """What `marginalize` keeps of a graph. A pytree whose shape follows from the kept types alone.

    Its cost is ½‖Rδ + d‖² plus a constant, where δ leads from the linearisation point to the
    variables. It may be singular. Matrices are over right steps at the linearisation point, with
    the variables in the order in which they were kept.
    """

    _origin: tuple[PyTree, ...]  # the linearisation point in its given types, by `in_runs`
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
        if len(singles) != (count := sum(map(count_rows, self._origin))):
            raise ValueError(f"this belief is about {count} variables, got {len(singles)}")
        return Factor(BELIEF.residual, singles, self, name=name)

    def _error(self, variables: Sequence[PyTree]) -> Array:
        origin = as_own(self._origin)
        batches = [
            x.rows if isinstance(x, Stack) else jax.tree.map(add_row_axis, x) for x in variables
        ]
        for mine, theirs in sorted({*zip(*map(_batch_of_each, (origin, batches)), strict=True)}):
            require_alike(one_row(origin[mine]), one_row(batches[theirs]))
        change = matvec(self._root, coordinates(origin, self._frames, batches))
        return self._offset + jnp.pad(change, (0, 1))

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
        found = as_type(moved(as_own(origin), step), given_type(origin))
        return [row for batch in found for row in _unstacked(batch)]

    def __repr__(self) -> str:
        rank = np.ndim(self._log_scale)
        rows = (describe(row) for batch in self._origin for row in _unstacked(batch, rank))
        return f"Gaussian(over {', '.join(rows)})"

    def __getstate__(self) -> dict[str, Any]:
        """With the linearisation point row by row."""
        rank = np.ndim(self._log_scale)
        rows = (row for batch in self._origin for row in _unstacked(batch, rank))
        return vars(self) | {"_origin": tuple(rows)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        def stacked(*leaves: Any) -> Any:
            return namespace(leaves).stack(leaves, np.ndim(state["_log_scale"]))

        def kind(row: PyTree) -> Any:
            return jax.tree.structure(row), list(map(np.shape, jax.tree.leaves(row)))

        runs = (
            jax.tree.map(stacked, *rows) for _, rows in itertools.groupby(state["_origin"], kind)
        )
        vars(self).update(state, _origin=tuple(runs))


def in_runs(batches: Iterable[PyTree]) -> tuple[PyTree, ...]:
    """The same rows, with one batch for each run of one type."""
    runs = itertools.groupby(filter(count_rows, batches), row_type)
    return tuple(joined(list(run)) for _, run in runs)


def _batch_of_each(batches: Sequence[PyTree]) -> list[int]:
    return [k for k, batch in enumerate(batches) for _ in range(count_rows(batch))]


def _unstacked(batch: PyTree, axis: int = 0) -> list[PyTree]:
    leaves, structure = jax.tree.flatten(batch)
    columns = [_slices(x, axis) for x in leaves]
    return [jax.tree.unflatten(structure, row) for row in zip(*columns, strict=True)]


def _slices(x: Any, axis: int) -> Sequence[Any]:
    if isinstance(x, jax.Array):
        return jnp.unstack(x, axis=axis)
    return list(map(np.asarray, np.moveaxis(x, axis, 0)))


class Fields(NamedTuple):
    """A `Gaussian`'s, for the code that makes or reads one."""

    origin: tuple[PyTree, ...]
    frames: Frames
    root: Any
    offset: Any
    log_scale: Any


def fields_of(belief: Gaussian) -> Fields:
    return Fields(*(getattr(belief, f"_{name}") for name in Fields._fields))


def single_rows(rows: Rows) -> list[Rows]:
    return [Rows(rows.name, rows.index.reshape(-1)[k, ...]) for k in range(rows.index.size)]


def _belief_error(*arguments: Any) -> Array:
    *variables, belief = arguments
    return belief._error(variables)  # noqa: SLF001


BELIEF = FactorKind("belief", Role.BELIEF, (), ("belief",), _belief_error, None)
