"""Checking a graph against values, and tracing its functions: the first half of lowering."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import PyTree, add_row_axis, as_float, cast
from ..graph import (
    Closure,
    Energy,
    Factor,
    GraphBase,
    Role,
    Structure,
    Values,
    checked_batch,
    count_rows,
    fixed_of,
    in_own_groups,
    key_of,
    kind_of,
    one_row,
    role_of,
    settled,
    structure_of,
    trace,
    whitener_of,
)
from ..groups import Stack, as_own, as_type, is_curved, same_type, tangent_size, warn_of_flat_groups
from ..linear import shared_slots
from ..messages import type_name
from ._term import Row, Term, runs_of, shapes_of_variables


class Bound(NamedTuple):
    values: Values  # those in use, in the working precision and our own groups
    terms: list[Term]  # one for each factor that has rows
    dtype: np.dtype
    structures: list[Structure]  # of the terms


def bind(graph: GraphBase, values: Values, analytic: bool = False) -> Bound:
    """Raises for any mistake in the problem. With `analytic`, terms hold their closed forms."""
    graph, values = in_own_groups(graph, values)
    factors = list(map(settled, graph.factors))
    used, dtype = _used_values(values, factors)
    for name, batch in used.items():
        if (name, None) not in fixed_of(graph):
            warn_of_flat_groups(batch, f"the variable {name!r}")
    for name, rows in fixed_of(graph):
        if name not in values:
            raise ValueError(
                f"the fixed variable {name!r} is unknown; the values have {list(values)}"
            )
        count = count_rows(used[name] if name in used else checked_batch(name, values[name]))
        if rows is not None and rows.array.max(initial=-1) >= count:
            raise IndexError(
                f"fixed index {rows.array.max()} is out of range for {name!r}, which "
                f"has {count} rows"
            )
    held = {name for name, _ in fixed_of(graph)}
    terms = [_term(f, k, used, dtype, analytic, held) for k, f in enumerate(factors) if len(f)]
    return Bound(used, terms, dtype, [structure_of(f) for f in factors if len(f)])


def _used_values(values: Values, factors: Sequence[Factor]) -> tuple[Values, np.dtype]:
    """The entries that the factors use, as arrays in their common precision."""
    if not isinstance(values, Mapping):
        raise TypeError(f"values must be a dict from names to batches, got {type(values).__name__}")
    used: Values = {}
    for k, factor in enumerate(factors):
        structure = structure_of(factor)
        for slot, (name, largest) in enumerate(
            zip(structure.variables, structure.indices.largest, strict=True)
        ):
            if not len(factor):
                continue
            where = f"factor {k} ({factor.name})"
            if structure.indices.smallest < 0:  # it was traced when it was given
                raise IndexError(f"{where} has a negative index; rows count up from 0")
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


def _flat_error(residual: Callable[..., Any], *arguments: PyTree) -> Array:
    error = residual(*arguments)
    if hasattr(error, "retract") or is_curved(error) or error is None:
        raise TypeError(f"the residual must return an array, not {type_name(error)}")
    dtype = jax.tree.leaves(arguments)[0].dtype
    return jnp.concatenate([jnp.ravel(jnp.asarray(x, dtype)) for x in jax.tree.leaves(error)])


def _whole_jacobian(jacobian: Callable[..., Any], *arguments: PyTree) -> Array:
    found = jacobian(*arguments)
    blocks = found if isinstance(found, tuple | list) else [found]
    dtype = jax.tree.leaves(arguments)[0].dtype
    return jnp.concatenate([jnp.atleast_2d(jnp.asarray(x, dtype)) for x in blocks], axis=1)


def _scalar_loss(loss: Callable[..., Any], s: Array, scale: Array) -> Array:
    return jnp.asarray(loss(s, scale), s.dtype).reshape(())


def _term(
    factor: Factor, number: int, values: Values, dtype: np.dtype, analytic: bool, held: set[str]
) -> Term:
    """Trace the factor's functions for one row, so that mistakes are reported by its name."""
    names = structure_of(factor).variables
    whitener = None if factor.noise is None else whitener_of(factor.noise)
    data, shared, noise, loss = cast((factor.data, factor.shared, whitener, factor.loss), dtype)
    arguments = (*data, *jax.tree.map(add_row_axis, shared))
    is_belief = role_of(factor) is Role.BELIEF and factor.jacobian is None
    runs = runs_of(names) if is_belief else [range(k, k + 1) for k in range(len(names))]
    variables = shapes_of_variables(names, runs, values)
    taken = _as_taken(factor, variables)
    try:
        residual = trace(structure_of(factor).residual, _flat_error, *taken, *one_row(arguments))
        (size,) = residual.code.result.shape
        if isinstance(factor, Energy) and size != 1:
            raise ValueError(f"an energy is one number for each row, but this has {size}")
        if noise is not None and noise.rank and noise.value.shape[-1] != size:
            raise ValueError(
                f"the error has {size} entries, but the noise has shape {noise.value.shape}"
            )
        jacobian = _closed_form(factor, size, taken, one_row(arguments)) if analytic else None
        scalar = jax.ShapeDtypeStruct((), dtype)
        rho = None if loss is None else trace(key_of(loss), _scalar_loss, scalar, scalar)
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        pairs = zip((names[slots[0]] for slots in runs), taken, strict=True)
        on = ", ".join(f"{name!r} ({_describe_row(x)})" for name, x in pairs)
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(
            f"factor {number} ({factor.name}) on {on}: {error}{_hint(factor, error)}"
        ) from error
    residual, jacobian, rho = jax.tree.map(add_row_axis, (residual, jacobian, rho))
    index, in_range = _checked_index(factor, values)
    row = Row(
        residual,
        jacobian,
        rho,
        arguments=arguments,
        noise=noise if noise is None or noise.per_row else jax.tree.map(add_row_axis, noise),
        scale=None if loss is None else loss.scale if loss.scale.ndim else add_row_axis(loss.scale),
        mask=factor.mask,
        in_range=in_range,
        # Our own residuals have finite derivatives everywhere.
        by_variable=kind_of(factor) is None and len(names) > 1 and not held.isdisjoint(names),
        # A user's may hold a loop, which reverse mode cannot pass.
        in_reverse=kind_of(factor) is not None and 3 * size <= tangent_size(variables),
        is_energy=isinstance(factor, Energy),
    )
    if is_belief:
        return Term(names, index, row, kind_of(factor), runs=tuple(runs))
    sizes = list(map(tangent_size, variables))
    shared_by_rows = () if structure_of(factor).traced else shared_slots(index, sizes)
    return Term(names, index, row, kind_of(factor), shared_by_rows)


def _as_taken(factor: Factor, variables: list[PyTree]) -> list[PyTree]:
    """The variables in the user's types. A traced function reads only leaves, so it takes ours."""

    def taken(own: PyTree, given: Any) -> PyTree:
        if given is None or given.num_leaves != len(jax.tree.leaves(own)):
            return own
        theirs = as_type(own, given)
        return theirs if same_type(as_own(theirs), own) else own

    types = dict(structure_of(factor).types)
    return [taken(own, types.get(slot)) for slot, own in enumerate(variables)]


def _checked_index(factor: Factor, values: Values) -> tuple[Any, Any]:
    """A table (rows, variables) that is safe to gather by; and if traced, which rows were."""
    if not structure_of(factor).traced:
        return structure_of(factor).indices.array, None
    index = jnp.stack([variable.index for variable in factor.variables], axis=1)
    counts = np.array([[count_rows(values[v.name]) for v in factor.variables]], np.int32)
    valid = (index >= 0) & (index < counts)
    return jnp.where(valid, index, 0), valid.all(axis=1)


def _describe_row(x: PyTree) -> str:
    x = one_row(x.rows) if isinstance(x, Stack) else x
    return f"rows of shape {x.shape}" if hasattr(x, "ndim") else type_name(x)


def _hint(factor: Factor, error: Exception) -> str:
    """A list of layers given as `shared` turns into one argument a layer."""
    if len(factor.shared) < 2 or "positional argument" not in str(error):
        return ""
    return (
        f"; each of the {len(factor.shared)} entries of `shared` is an argument of its own, so to "
        "pass a list whole, write shared=(layers,)"
    )


def _closed_form(factor: Factor, size: int, variables: PyTree, arguments: PyTree) -> Closure | None:
    if factor.jacobian is None:
        return None
    try:
        jacobian = trace(structure_of(factor).jacobian, _whole_jacobian, *variables, *arguments)
    except NotImplementedError:  # ours, on a user's own manifold
        return None
    expected, found = (size, tangent_size(as_own(variables))), jacobian.code.result.shape
    if found != expected:
        raise ValueError(f"the closed-form Jacobian must have shape {expected}, got {found}")
    return jacobian
