"""All the rows of one residual function."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self

import jax
import numpy as np

from .._arrays import ArrayLike, PyTree, add_row_axis, as_array, as_tree, is_traced, namespace
from ._function import FunctionKey
from ._loss import Loss
from ._noise import Noise
from ._var import Rows


class Indices:
    """A read-only integer array that is equal to another when their contents are."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = np.ascontiguousarray(array, np.int32)
        self.array.flags.writeable = False

    @functools.cached_property
    def _digest(self) -> Hashable:
        return self.array.shape, hashlib.sha256(self.array.tobytes()).digest()

    @functools.cached_property
    def largest(self) -> list[int]:
        """Of each column."""
        return [int(column.max(initial=-1)) for column in self.array.T]

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Indices) and self._digest == other._digest


@dataclasses.dataclass(frozen=True)
class _Structure:
    residual: FunctionKey
    jacobian: FunctionKey
    name: str
    variables: tuple[str, ...]
    indices: Indices  # (rows, variables)


_LEAVES = ("data", "shared", "noise", "loss", "mask")


class Factor:
    """Rows of errors `residual(*variables, *data, *shared)`, each costing ½ ρ(eᵀΩe).

    `residual` is written for one row and returns an array of any shape; it is vmapped and
    differentiated for you.

    Args:
        residual: The function of one row.
        variables: Such as `[pose[i], pose[j]]`. Index arrays have one length, and an int stands
            for the same variable in every row. With only ints the factor is a single row.
        *data: Pytrees with a leading axis of rows, or with none for a single row.
        shared: Pytrees that every row gets whole.
        noise: Unit by default.
        loss: Squared error by default.
        mask: Booleans (rows,), which may be traced. False rows count for nothing, even if NaN.
        jacobian: Optional closed form, with the arguments of `residual`. It returns the
            (error size, total tangent size) matrix over right steps, or one block per variable.
        name: For messages; by default the function's.

    >>> from jaxlie_graph import Var
    >>> x = Var("x")
    >>> Factor(lambda a, b, gap: b - a - gap, [x[[0, 1]], x[[1, 2]]], [1.0, 2.0], name="gap")
    Factor(gap, 2 rows, on x, x)
    """

    _structure: _Structure
    data: tuple[PyTree, ...]
    """Always with a leading axis of rows."""
    shared: tuple[PyTree, ...]
    noise: Noise | None
    loss: Loss | None
    mask: Any

    def __init__(
        self,
        residual: Callable[..., ArrayLike],
        variables: Sequence[Rows],
        *data: PyTree,
        shared: Sequence[PyTree] = (),
        noise: Noise | None = None,
        loss: Loss | None = None,
        mask: ArrayLike = None,
        jacobian: Callable[..., Any] | None = None,
        name: str | None = None,
    ) -> None:
        if not callable(residual):
            raise TypeError(f"a factor's residual must be a function, got {residual!r}")
        label: str = name or getattr(residual, "__name__", type(residual).__name__)
        indices, single = _index_table(variables, label)
        if not isinstance(shared, tuple | list):
            raise TypeError(f"factor {label!r}: shared must be a tuple, such as shared=(params,)")
        rows = (tuple(map(as_tree, data)), None if mask is None else as_array(mask))
        rows = jax.tree.map(_owned, jax.tree.map(add_row_axis, rows) if single else rows)
        names = tuple(variable.name for variable in variables)
        keys = FunctionKey(residual), FunctionKey(jacobian)
        structure = _Structure(*keys, label, names, Indices(indices))
        shared = jax.tree.map(_owned, tuple(map(as_tree, shared)))
        self._fill(structure, (rows[0], shared, noise, loss, rows[1]))
        self._check()

    def _fill(self, structure: _Structure, leaves: Sequence[Any]) -> Self:
        self.__dict__.update(zip(_LEAVES, leaves, strict=True), _structure=structure)
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError("a Factor is immutable; use `replace`")

    def _check(self) -> None:
        where, n = f"factor {self.name!r}", len(self)
        for k, tree in enumerate(self.data):
            for leaf in jax.tree.leaves(tree):
                if leaf.shape[:1] != (n,):
                    shape = getattr(tree, "shape", leaf.shape)
                    raise ValueError(
                        f"{where} has {n} rows, but its data argument {k} has shape {shape}"
                    )
        for value, kind in ((self.noise, Noise), (self.loss, Loss)):
            if value is not None and not isinstance(value, kind):
                raise TypeError(
                    f"{where}: expected a jg.{kind.__name__}, got {type(value).__name__}"
                )
        if self.noise is not None and self.noise._per_row and len(self.noise._value) != n:
            hint = "; Noise.sigmas takes one for each axis" if self.noise._rank == 0 else ""
            shape = self.noise._value.shape
            raise ValueError(f"{where} has {n} rows, but its noise has shape {shape}{hint}")
        if self.loss is not None and self.loss.scale.shape not in ((), (n,)):
            raise ValueError(
                f"{where} has {n} rows, but its loss has {len(self.loss.scale)} scales"
            )
        if self.mask is not None and (self.mask.shape != (n,) or self.mask.dtype != bool):
            found = f"{self.mask.dtype} of shape {self.mask.shape}"
            raise ValueError(f"{where} needs a mask of {n} booleans, got {found}")

    @property
    def residual(self) -> Callable[..., ArrayLike]:
        """The function of one row."""
        return self._structure.residual.function

    @property
    def jacobian(self) -> Callable[..., Any] | None:
        """Its closed-form Jacobian, if any."""
        return self._structure.jacobian.function

    @property
    def name(self) -> str:
        """What messages call the factor."""
        return self._structure.name

    @property
    def variables(self) -> tuple[Rows, ...]:
        """The variables, each with an index of shape (rows,)."""
        return tuple(map(Rows, self._structure.variables, self._structure.indices.array.T))

    def __len__(self) -> int:
        return len(self._structure.indices.array)

    def __repr__(self) -> str:
        return f"Factor({self.name}, {len(self)} rows, on {', '.join(self._structure.variables)})"

    def replace(self, **changes: Any) -> Self:
        """A copy with other `data`, `shared`, `noise`, `loss` or `mask`."""
        if unknown := changes.keys() - set(_LEAVES):
            raise TypeError(f"only {', '.join(_LEAVES)} can be replaced, not {min(unknown)}")
        for key in changes.keys() & {"data", "shared"}:
            changes[key] = tuple(map(as_tree, changes[key]))
        if changes.get("mask") is not None:
            changes["mask"] = as_array(changes["mask"])
        factor = self._with(self._structure, **changes)
        factor._check()
        return factor

    def _with(self, structure: _Structure, **changes: Any) -> Self:
        leaves = [changes.get(key, getattr(self, key)) for key in _LEAVES]
        return object.__new__(type(self))._fill(structure, leaves)

    def _reindexed(self, variables: Sequence[str], indices: np.ndarray, **changes: Any) -> Self:
        new: dict[str, Any] = {"variables": tuple(variables), "indices": Indices(indices)}
        return self._with(dataclasses.replace(self._structure, **new), **changes)

    def select(self, rows: ArrayLike) -> Self:
        """A factor of only these rows, given as concrete booleans (rows,) or indices."""
        chosen = np.atleast_1d(np.arange(len(self))[np.asarray(rows) if np.size(rows) else []])
        per_row = {"data": self.data, "mask": self.mask}
        if self.noise is not None and self.noise._per_row:
            per_row["noise"] = self.noise
        if self.loss is not None and self.loss.scale.ndim:
            per_row["loss"] = self.loss
        taken = jax.tree.map(lambda x: namespace(x).asarray(x)[chosen], per_row)
        return self._reindexed(
            self._structure.variables, self._structure.indices.array[chosen], **taken
        )


jax.tree_util.register_pytree_with_keys(
    Factor,
    lambda f: ([(jax.tree_util.GetAttrKey(k), getattr(f, k)) for k in _LEAVES], f._structure),
    lambda structure, leaves: object.__new__(Factor)._fill(structure, tuple(leaves)),
)


def _owned(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _index_table(variables: Sequence[Rows], name: str) -> tuple[np.ndarray, bool]:
    listed = isinstance(variables, list | tuple) and len(variables) > 0
    if not listed or not all(isinstance(variable, Rows) for variable in variables):
        raise TypeError(
            f"factor {name!r} needs a list of indexed variables, such as [pose[i], pose[j]], "
            f"got {variables!r}"
        )
    lengths = [len(variable.index) for variable in variables if variable.index.ndim]
    if len(set(lengths)) > 1:
        raise ValueError(f"factor {name!r} has indices of different lengths: {lengths}")
    table = np.empty((lengths[0] if lengths else 1, len(variables)), np.int32)
    for k, variable in enumerate(variables):
        table[:, k] = variable.index
    return table, not lengths


def _leaf_key(leaf: Any) -> Hashable:
    if is_traced(leaf) or not isinstance(leaf.dtype, np.dtype) or namespace(leaf) is not np:
        return id(leaf)
    return leaf.shape, leaf.dtype, np.asarray(leaf).tobytes()


def _kind(factor: Factor) -> Hashable:
    s, noise = factor._structure, factor.noise
    return (
        (s.residual, s.jacobian, s.name, s.variables),
        jax.tree.structure((factor.data, factor.shared, noise, factor.loss)),
        tuple((leaf.shape[1:], leaf.dtype == bool) for leaf in jax.tree.leaves(factor.data)),
        None if noise is None else noise._value.shape[noise._per_row :],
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

    rank = 0 if first.noise is None else first.noise._rank
    masks = [np.ones(len(f), bool) if f.mask is None else f.mask for f in factors]
    return first._reindexed(
        first._structure.variables,
        np.concatenate([f._structure.indices.array for f in factors]),
        data=jax.tree.map(_concatenate, *(f.data for f in factors)),
        noise=jax.tree.map(functools.partial(spread, rank), *(f.noise for f in factors)),
        loss=jax.tree.map(functools.partial(spread, 0), *(f.loss for f in factors)),
        mask=_concatenate(*masks) if any(f.mask is not None for f in factors) else None,
    )


def merge_alike(factors: Sequence[Factor]) -> list[Factor]:
    """One factor of each kind, with rows and kinds in the order of their first appearance."""
    kinds: dict[Hashable, list[Factor]] = {}
    for factor in factors:
        kinds.setdefault(_kind(factor), []).append(factor)
    return [_merge(alike) for alike in kinds.values()]
