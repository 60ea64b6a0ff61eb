"""Joining factors that differ only in their rows, so that each compiles once."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

from ..arrays import is_traced, namespace
from ._energy import Energy
from ._factor import Factor, structure_of, with_variables
from ._noise import whitener_of
from ._var import Rows


def _leaf_key(leaf: Any) -> Hashable:
    if is_traced(leaf) or not isinstance(leaf.dtype, np.dtype) or namespace(leaf) is not np:
        return id(leaf)
    return leaf.shape, leaf.dtype, np.asarray(leaf).tobytes()


def likeness(factor: Factor) -> Hashable:
    s, noise = structure_of(factor), None if factor.noise is None else whitener_of(factor.noise)
    return (
        (
            isinstance(factor, Energy),
            s.residual,
            s.jacobian,
            s.name,
            s.variables,
            s.traced,
            s.types,
        ),
        jax.tree.structure((factor.data, factor.shared, noise, factor.loss)),
        tuple((leaf.shape[1:], leaf.dtype == bool) for leaf in jax.tree.leaves(factor.data)),
        None if noise is None else noise.value.shape[noise.per_row :],
        tuple(map(_leaf_key, jax.tree.leaves(factor.shared))),
    )


def _concatenate(*leaves: Any) -> Any:
    return namespace(leaves).concatenate(leaves)


def _merge(factors: Sequence[Factor]) -> Factor:
    first = factors[0]
    if len(factors) == 1:
        return first

    def spread(rank: int, *leaves: Any) -> Any:
        # Keep one traced value as one, so that the trace does not grow with the factors.
        if leaves[0].ndim == rank and all(leaf is leaves[0] for leaf in leaves):
            return leaves[0]
        row = leaves[0].shape[leaves[0].ndim - rank :]
        pairs = zip(factors, leaves, strict=True)
        return _concatenate(*(namespace(x).broadcast_to(x, (len(f), *row)) for f, x in pairs))

    rank = 0 if first.noise is None else whitener_of(first.noise).rank
    masks = [np.ones(len(f), bool) if f.mask is None else f.mask for f in factors]
    slots = zip(*(f.variables for f in factors), strict=True)
    return with_variables(
        first,
        [Rows(rows[0].name, _concatenate(*(v.index for v in rows))) for rows in slots],
        data=jax.tree.map(_concatenate, *(f.data for f in factors)),
        noise=jax.tree.map(functools.partial(spread, rank), *(f.noise for f in factors)),
        loss=jax.tree.map(functools.partial(spread, 0), *(f.loss for f in factors)),
        mask=_concatenate(*masks) if any(f.mask is not None for f in factors) else None,
    )


def merge_alike(factors: Sequence[Factor]) -> list[Factor]:
    """One factor of each kind, with rows and kinds in the order of their first appearance."""
    kinds: dict[Hashable, list[Factor]] = {}
    for factor in factors:
        kinds.setdefault(likeness(factor), []).append(factor)
    return [_merge(alike) for alike in kinds.values()]
