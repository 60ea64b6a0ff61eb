"""Values: a dict of batches, one for each variable."""

import functools
from typing import Any

import jax

from ..arrays import PyTree, as_float, as_tree
from ..groups import as_own, describe

# Each entry is a batch: a group, an array or a pytree of them, with one leading axis of rows.
Values = dict[str, Any]


def count_rows(batch: PyTree) -> int:
    return len(jax.tree.leaves(batch)[0])


_type_of = functools.lru_cache(maxsize=1024)(jax.ShapeDtypeStruct)  # which is slow to make


def one_row(batch: PyTree) -> PyTree:
    """The shapes of a single row."""
    return jax.tree.map(lambda x: _type_of(x.shape[1:], x.dtype), batch)


def checked_batch(name: str, batch: PyTree) -> PyTree:
    """As arrays of floats, in our own groups."""
    batch = jax.tree.map(as_float, as_tree(as_own(batch)))
    counts = {leaf.shape[:1] for leaf in jax.tree.leaves(batch)}
    if len(counts) != 1 or counts == {()} or getattr(batch, "shape", None) == ():
        raise ValueError(
            f"values[{name!r}] must be a batch, with one leading axis of rows on every array; "
            f"got {describe(batch)} with shapes {[leaf.shape for leaf in jax.tree.leaves(batch)]}"
        )
    return batch
