"""A factor checked against values, and ready to evaluate."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import native
from .._arrays import STATIC, PyTree, add_row_axis, as_float, as_tree, namespace
from ..linear import take
from ._factor import Factor
from ._function import Closure, trace
from ._manifold import describe, tangent_size
from ._noise import Noise
from ._var import Values


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Row:
    """What a factor knows besides its variables.

    Within a `Term` every leaf has a leading axis: of rows, or of one where all rows share it.
    """

    residual: Closure
    jacobian: Closure | None
    loss: Closure | None
    arguments: tuple[PyTree, ...]
    noise: Noise | None
    scale: Any
    mask: Any

    def error(self, variables: Sequence[PyTree]) -> Array:
        return self.residual(*variables, *self.arguments)

    def whiten(self, error: Array) -> Array:
        return error if self.noise is None else self.noise._whiten(error)

    def squared_error(self, variables: Sequence[PyTree]) -> Array:
        return jnp.sum(jnp.square(self.whiten(self.error(variables))))

    def cost(self, variables: Sequence[PyTree]) -> Array:
        row, variables = self.guard((self, variables))
        s = row.squared_error(variables)
        if row.loss is not None:  # a bounded loss must not hide an error that is not finite
            s = jnp.where(jnp.isfinite(s), row.loss(s, row.scale), s)
        return 0.5 * (s if self.mask is None else jnp.where(self.mask, s, 0.0))

    def guard(self, tree: PyTree) -> PyTree:
        """Stop a masked row's derivatives at its inputs: a NaN would survive a zero weight."""

        def stop(x: Array) -> Array:
            return jnp.where(self.mask, x, lax.stop_gradient(x)) if _is_float(x) else x

        return tree if self.mask is None else jax.tree.map(stop, tree)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Term:
    variables: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    index: Any  # (rows, variables)
    row: Row

    def map(
        self, function: Callable[..., PyTree], values: Values, *more: PyTree, kernel: bool
    ) -> PyTree:
        """`function(row, variables, *more)` for every row."""
        variables = [
            jax.tree.map(lambda leaf, k=k: take(leaf, self.index[:, k]), values[name])
            for k, name in enumerate(self.variables)
        ]
        return native.map_rows(function, self.row, variables, *more, native=kernel)

    def padded(self, size: int) -> Self:
        """With masked copies of the last row up to this size."""
        n = len(self.index)
        mask = np.ones(n, bool) if self.row.mask is None else self.row.mask
        mask = namespace(mask).concatenate([mask, np.zeros(size - n, bool)])
        row = jax.tree.map(lambda x: repeat_last(x, size) if len(x) > 1 else x, self.row)
        return type(self)(
            self.variables, repeat_last(self.index, size), dataclasses.replace(row, mask=mask)
        )


def repeat_last(x: Any, size: int) -> Any:
    """Pad the leading axis to this size with copies of its last entry."""
    if len(x) == size:
        return x
    xp = namespace(x)
    x = xp.asarray(x)
    return xp.concatenate([x, xp.broadcast_to(x[-1], (size - len(x), *x.shape[1:]))])


def _is_float(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def cast(tree: PyTree, dtype: Any) -> PyTree:
    """Floating-point leaves in one precision."""

    def convert(x: Any) -> Any:
        same = x.dtype == dtype and not getattr(x, "weak_type", False)
        return x if same or not _is_float(x) else namespace(x).asarray(x).astype(dtype)

    return jax.tree.map(convert, tree)


def count_rows(batch: PyTree) -> int:
    return len(jax.tree.leaves(batch)[0])


def one_row(batch: PyTree) -> PyTree:
    """The shapes of a single row."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), batch)


def checked_values(values: Values, factors: Sequence[Factor]) -> tuple[Values, np.dtype]:
    """The entries that the factors use, as arrays in their common precision."""
    if not isinstance(values, Mapping):
        raise TypeError(f"values must be a dict from names to batches, got {type(values).__name__}")
    used: Values = {}
    for k, factor in enumerate(factors):
        structure = factor._structure
        for slot, (name, largest) in enumerate(
            zip(structure.variables, structure.indices.largest, strict=True)
        ):
            if largest < 0:
                continue
            where = f"factor {k} ({factor.name})"
            if name not in values:
                raise ValueError(
                    f"{where} uses the unknown variable {name!r}; the values have {list(values)}"
                )
            if name not in used:
                used[name] = checked_batch(name, values[name])
            if largest >= (count := count_rows(used[name])):
                row = structure.indices.array[:, slot].argmax()
                raise IndexError(
                    f"{where}, row {row}: index {largest} is out of range for {name!r}, "
                    f"which has {count} rows"
                )
    dtypes = {leaf.dtype for leaf in jax.tree.leaves(used or jax.tree.map(as_float, dict(values)))}
    dtype = np.dtype(np.float64 if np.dtype(np.float64) in dtypes else np.float32)
    return cast(dict(sorted(used.items())), dtype), dtype


def checked_batch(name: str, batch: PyTree) -> PyTree:
    batch = jax.tree.map(as_float, as_tree(batch))
    counts = {leaf.shape[:1] for leaf in jax.tree.leaves(batch)}
    if len(counts) != 1 or counts == {()} or getattr(batch, "shape", None) == ():
        raise ValueError(
            f"values[{name!r}] must be a batch, with one leading axis of rows on every array; "
            f"got {describe(batch)} with shapes {[leaf.shape for leaf in jax.tree.leaves(batch)]}"
        )
    return batch


def _flat_error(residual: Callable[..., Any], *arguments: PyTree) -> Array:
    error = residual(*arguments)
    if hasattr(error, "retract") or error is None:
        raise TypeError(f"the residual must return an array, not {type(error).__name__}")
    dtype = jax.tree.leaves(arguments)[0].dtype
    return jnp.concatenate([jnp.ravel(jnp.asarray(x, dtype)) for x in jax.tree.leaves(error)])


def _whole_jacobian(jacobian: Callable[..., Any], *arguments: PyTree) -> Array:
    found = jacobian(*arguments)
    blocks = found if isinstance(found, tuple | list) else [found]
    dtype = jax.tree.leaves(arguments)[0].dtype
    return jnp.concatenate([jnp.atleast_2d(jnp.asarray(x, dtype)) for x in blocks], axis=1)


def _scalar_loss(loss: Callable[..., Any], s: Array, scale: Array) -> Array:
    return jnp.asarray(loss(s, scale), s.dtype).reshape(())


def bind(
    factor: Factor, number: int, values: Values, dtype: np.dtype, analytic: bool = False
) -> Term:
    """Trace the factor's functions for one row, so that mistakes are reported by its name."""
    names = factor._structure.variables
    data, shared, noise, loss = cast((factor.data, factor.shared, factor.noise, factor.loss), dtype)
    arguments = (*data, *jax.tree.map(add_row_axis, shared))
    variables = one_row([values[name] for name in names])
    try:
        residual = trace(factor.residual, _flat_error, *variables, *one_row(arguments))
        (size,) = residual.code.result.shape
        if noise is not None and noise._rank and noise._value.shape[-1] != size:
            raise ValueError(
                f"the error has {size} entries, but the noise has shape {noise._value.shape}"
            )
        jacobian = _closed_form(factor, size, variables, one_row(arguments)) if analytic else None
        scalar = jax.ShapeDtypeStruct((), dtype)
        rho = None if loss is None else trace(loss.function, _scalar_loss, scalar, scalar)
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        on = ", ".join(f"{n!r} ({_describe_row(x)})" for n, x in zip(names, variables, strict=True))
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"factor {number} ({factor.name}) on {on}: {error}") from error
    residual, jacobian, rho = jax.tree.map(add_row_axis, (residual, jacobian, rho))
    row = Row(
        residual,
        jacobian,
        rho,
        arguments=arguments,
        noise=noise if noise is None or noise._per_row else jax.tree.map(add_row_axis, noise),
        scale=None if loss is None else loss.scale if loss.scale.ndim else add_row_axis(loss.scale),
        mask=factor.mask,
    )
    return Term(names, factor._structure.indices.array, row)


def _describe_row(x: PyTree) -> str:
    return f"rows of shape {x.shape}" if hasattr(x, "ndim") else type(x).__name__


def _closed_form(factor: Factor, size: int, variables: PyTree, arguments: PyTree) -> Closure | None:
    if factor.jacobian is None:
        return None
    try:
        jacobian = trace(factor.jacobian, _whole_jacobian, *variables, *arguments)
    except NotImplementedError:  # ours, on a user's own manifold
        return None
    expected, found = (size, tangent_size(variables)), jacobian.code.result.shape
    if found != expected:
        raise ValueError(f"the closed-form Jacobian must have shape {expected}, got {found}")
    return jacobian
