"""All the rows of one residual function."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import ArrayLike, PyTree, add_row_axis, as_array, as_tree, is_traced, namespace
from ..groups import as_own, blank_of
from ..messages import type_name
from ..storage import from_plain, to_plain
from ._function import FunctionKey
from ._indices import Indices
from ._kind import FactorKind, Role, kind_named, kind_with
from ._loss import Loss, as_it_is_now
from ._noise import Noise, whitener_of
from ._var import Rows


@dataclasses.dataclass(frozen=True)
class Structure:
    """What is not a leaf of a factor."""

    residual: FunctionKey
    jacobian: FunctionKey
    name: str
    variables: tuple[str, ...]
    indices: Indices  # (rows, variables), with zeros in the traced slots
    traced: tuple[int, ...] = ()  # the slots whose index is a leaf
    # Slots that the user's functions take in a structure of their own, each with that structure.
    types: tuple[tuple[int, Any], ...] = ()


_REPLACEABLE = ("data", "shared", "noise", "loss", "mask")
_LEAVES = (*_REPLACEABLE, "_traced_indices")


class Factor:
    """Rows of errors `residual(*variables, *data, *shared)`, each costing ½ ρ(eᵀΩe).

    `residual` is written for one row and returns an array of any shape; it is vmapped and
    differentiated for you. It keeps the meaning that it has now, as do `jacobian` and the loss:
    later changes to the variables, attributes and arrays that they read do not reach this factor.

    Args:
        residual: The function of one row.
        variables: Such as `[pose[i], pose[j]]`. Index arrays have one length, and an int stands
            for the same variable in every row. With only ints the factor is a single row. Indices
            may be traced.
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

    _structure: Structure
    data: tuple[PyTree, ...]
    """Always with a leading axis of rows."""
    shared: tuple[PyTree, ...]
    noise: Noise | None
    loss: Loss | None
    mask: Any
    _traced_indices: Any  # (rows, traced slots), or None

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
        columns, single = _index_columns(variables, label)
        if not isinstance(shared, tuple | list):
            raise TypeError(f"factor {label!r}: shared must be a tuple, such as shared=(params,)")
        data = _as_data(kind_with(residual, len(variables)), data)
        rows = (data, None if mask is None else as_array(mask))
        rows = jax.tree.map(_owned, jax.tree.map(add_row_axis, rows) if single else rows)
        names = tuple(variable.name for variable in variables)
        keys = FunctionKey(residual), FunctionKey(jacobian)
        indices, slots, traced = _split_columns(columns)
        structure = Structure(*keys, label, names, indices, slots)
        shared = jax.tree.map(_owned, tuple(map(as_tree, shared)))
        _fill(self, structure, (rows[0], shared, noise, as_it_is_now(loss), rows[1], traced))
        self._check()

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
                raise TypeError(f"{where}: expected a jg.{kind.__name__}, got {type_name(value)}")
        noise = None if self.noise is None else whitener_of(self.noise)
        if noise is not None and noise.per_row and len(noise.value) != n:
            hint = "; Noise.sigmas takes one for each axis" if noise.rank == 0 else ""
            shape = noise.value.shape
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
        columns = list(self._structure.indices.array.T)
        for k, slot in enumerate(self._structure.traced):
            columns[slot] = namespace(self._traced_indices).asarray(self._traced_indices)[:, k]
        return tuple(map(Rows, self._structure.variables, columns))

    def __len__(self) -> int:
        return len(self._structure.indices.array)

    def __repr__(self) -> str:
        return f"Factor({self.name}, {len(self)} rows, on {', '.join(self._structure.variables)})"

    def replace(self, **changes: Any) -> Self:
        """A copy with other `data`, `shared`, `noise`, `loss` or `mask`."""
        if unknown := changes.keys() - set(_REPLACEABLE):
            raise TypeError(f"only {', '.join(_REPLACEABLE)} can be replaced, not {min(unknown)}")
        for key in changes.keys() & {"data", "shared"}:
            kind = kind_of(self) if key == "data" else None
            changes[key] = jax.tree.map(_owned, _as_data(kind, changes[key]))
        if "loss" in changes:
            changes["loss"] = as_it_is_now(changes["loss"])
        if changes.get("mask") is not None:
            changes["mask"] = _owned(as_array(changes["mask"]))
        factor: Self = _changed(self, self._structure, changes)
        factor._check()
        return factor

    def select(self, rows: ArrayLike) -> Self:
        """A factor of only these rows, given as concrete booleans (rows,) or indices."""
        chosen = np.atleast_1d(np.arange(len(self))[np.asarray(rows) if np.size(rows) else []])
        per_row = {"data": self.data, "mask": self.mask}
        if self.noise is not None and whitener_of(self.noise).per_row:
            per_row["noise"] = self.noise
        if self.loss is not None and self.loss.scale.ndim:
            per_row["loss"] = self.loss
        taken = jax.tree.map(lambda x: namespace(x).asarray(x)[chosen], per_row)
        return with_variables(
            self, [Rows(v.name, v.index[chosen]) for v in self.variables], **taken
        )

    def __getstate__(self) -> dict[str, Any]:
        """Public classes only: a built-in kind is stored by its name."""
        kind, s = kind_of(self), structure_of(settled(self))
        built_in = kind is not None and kind.jacobian is self.jacobian
        own = s.residual.for_pickle(), s.jacobian.for_pickle()
        functions = kind.name if kind and built_in else to_plain(own)
        described: dict[str, Any] = {"functions": functions, "name": s.name}
        described["variables"] = s.variables
        if s.types:
            described["types"] = [(slot, blank_of(given)) for slot, given in s.types]
        return (
            described | {"indices": s.indices.array} | {k: getattr(self, k) for k in _REPLACEABLE}
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        structure = state.get("_structure")  # as the first release stored it
        if structure is None:
            functions = from_plain(state["functions"])
            if isinstance(functions, str):
                functions = kind_named(functions).residual, kind_named(functions).jacobian
            keys = FunctionKey(functions[0]), FunctionKey(functions[1])
            indices = Indices(state["indices"])
            types = tuple((slot, jax.tree.structure(x)) for slot, x in state.get("types", ()))
            structure = Structure(*keys, state["name"], state["variables"], indices, (), types)
        state = state | {"loss": as_it_is_now(state.get("loss"))}
        _fill(self, structure, [state.get(key) for key in _LEAVES])


F = TypeVar("F", bound=Factor)


def _fill(factor: F, structure: Structure, leaves: Iterable[Any]) -> F:
    vars(factor).update(zip(_LEAVES, leaves, strict=True), _structure=structure)
    return factor


def _changed(factor: F, structure: Structure, changes: dict[str, Any]) -> F:
    leaves = [changes.get(key, getattr(factor, key)) for key in _LEAVES]
    return _fill(object.__new__(type(factor)), structure, leaves)


def structure_of(factor: Factor) -> Structure:
    return factor._structure  # noqa: SLF001


def with_variables(factor: F, variables: Sequence[Rows], **leaves: Any) -> F:
    """The factor on other variables, each with an index (rows,). Nothing is checked."""
    indices, slots, traced = _split_columns([variable.index for variable in variables])
    names = tuple(variable.name for variable in variables)
    structure = dataclasses.replace(
        structure_of(factor), variables=names, indices=indices, traced=slots
    )
    return _changed(factor, structure, leaves | {"_traced_indices": traced})


def rewired(factor: F, variables: Sequence[str], indices: np.ndarray, **leaves: Any) -> F:
    """`with_variables`, from their names and a table (rows, variables)."""
    return with_variables(factor, list(map(Rows, variables, indices.T)), **leaves)


def with_types(factor: F, types: Mapping[str, Any]) -> F:
    """The factor, whose functions take the named variables in these structures.

    Structures that it has already stay, and built-in kinds always take our own groups.
    """
    s = structure_of(factor)
    if types.keys().isdisjoint(s.variables) or kind_of(factor):
        return factor
    chosen = {k: types[name] for k, name in enumerate(s.variables) if name in types} | dict(s.types)
    return _changed(factor, dataclasses.replace(s, types=tuple(sorted(chosen.items()))), {})


def settled(factor: F) -> F:
    """The factor, with indices that were traced, and have since come out of `jit`, as structure."""
    if not structure_of(factor).traced or is_traced([v.index for v in factor.variables]):
        return factor
    return with_variables(factor, factor.variables)


def kind_of(factor: Factor) -> FactorKind | None:
    """None for a user's own residual."""
    return kind_with(factor.residual, len(structure_of(factor).variables))


def role_of(factor: Factor) -> Role:
    kind = kind_of(factor)
    return kind.role if kind else Role.OTHER


def parts_of(factor: Factor) -> SimpleNamespace:
    """A built-in factor's variables and data by their names. Data that it left out is None."""
    kind = kind_of(factor)
    if kind is None:
        raise TypeError(f"factor {factor.name!r} is not of a built-in kind")
    variables = zip(kind.variables, factor.variables, strict=False)
    return SimpleNamespace(**dict(variables), **dict(itertools.zip_longest(kind.data, factor.data)))


def factor_pytree(cls: type[F]) -> type[F]:
    jax.tree_util.register_pytree_with_keys(
        cls,
        lambda f: (
            [(jax.tree_util.GetAttrKey(k), getattr(f, k)) for k in _LEAVES],
            structure_of(f),
        ),
        lambda structure, leaves: _fill(object.__new__(cls), structure, leaves),
    )
    return cls


factor_pytree(Factor)


def _as_data(kind: FactorKind | None, data: Iterable[PyTree]) -> tuple[PyTree, ...]:
    """Built-in kinds hold our own groups. A camera model may be the user's, so it is left whole."""
    if kind is not None:
        data = [x if hasattr(x, "project") else as_own(x) for x in data]
    return tuple(map(as_tree, data))


def _owned(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _index_columns(variables: Sequence[Rows], name: str) -> tuple[list[Any], bool]:
    """An index (rows,) for each variable, and whether they were all given as single rows."""
    listed = isinstance(variables, list | tuple) and len(variables) > 0
    if not listed or not all(isinstance(variable, Rows) for variable in variables):
        raise TypeError(
            f"factor {name!r} needs a list of indexed variables, such as [pose[i], pose[j]], "
            f"got {variables!r}"
        )
    lengths = [len(variable.index) for variable in variables if variable.index.ndim]
    if len(set(lengths)) > 1:
        raise ValueError(f"factor {name!r} has indices of different lengths: {lengths}")
    rows = lengths[0] if lengths else 1
    return [namespace(v.index).broadcast_to(v.index, rows) for v in variables], not lengths


def _split_columns(columns: Sequence[Any]) -> tuple[Indices, tuple[int, ...], Any]:
    """The concrete table, the slots that are traced, and their table."""
    slots = tuple(k for k, column in enumerate(columns) if isinstance(column, jax.core.Tracer))
    table = np.zeros((len(columns[0]), len(columns)), np.int32)
    for k, column in enumerate(columns):
        if k not in slots:
            table[:, k] = column
    return Indices(table), slots, jnp.stack([columns[k] for k in slots], axis=1) if slots else None
