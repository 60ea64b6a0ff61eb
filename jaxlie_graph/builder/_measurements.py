"""Reading what the `add_` methods are given: its type of node, its shape and its noise."""

import functools
import math
from typing import Any

import jax
import numpy as np

from ..arrays import ArrayLike, PyTree, default_float, is_traced
from ..factors import InverseDepth, measurement
from ..graph import Noise
from ..groups import SE2, SE3, SE23, LieGroup, as_own
from ..messages import type_name
from ..store import NodeType, on_host
from ._nodes import IdTable

_ROW_SIZES = {SE2: 3, SE3: 7}
_LARGEST_REMEMBERED = 32  # rows of an information matrix


@functools.lru_cache(maxsize=64)
def _group_type(group: type[LieGroup], _precision: np.dtype) -> NodeType:
    return NodeType.like(group.identity())


@functools.lru_cache(maxsize=64)
def array_type(*shape: int) -> NodeType:
    return NodeType.like(np.zeros(shape))


def pose_type(dimension: int) -> NodeType:
    return _group_type(SE2 if dimension == 2 else SE3, default_float())


def state_type() -> NodeType:
    return _group_type(SE23, default_float())


def inverse_depth_type() -> NodeType:
    return _inverse_depth_type(default_float())


@functools.cache
def _inverse_depth_type(_precision: np.dtype) -> NodeType:
    ahead: Any = np.array([0.0, 0.0, 1.0])
    return NodeType.like(InverseDepth(SE3.identity(), ahead))


def as_measured(value: PyTree) -> PyTree:
    """As `measurement`, with a short cut for what is already in that form."""
    is_ready = isinstance(value, np.ndarray) and value.dtype == default_float()
    return value if is_ready or isinstance(value, LieGroup) else measurement(as_own(value))


def require_row_axis(table: IdTable, shape: tuple[int, ...], one: tuple[int, ...]) -> None:
    """Refuse a single measurement, whose shape is `one`, where the ids are a table."""
    if not table.single and shape == one:
        n = len(table.rows)
        raise ValueError(
            f"the ids have {n} row{'s' * (n > 1)}, but there is one measurement, of shape {shape}; "
            f"give one for each row, with shape {(n, *one)}"
        )


def dimension_of(measured: ArrayLike, table: IdTable, sizes: tuple[int, int] = (2, 3)) -> int:
    """2 or 3, from the size of each measurement."""
    shape = np.shape(measured)
    if shape[-1:] not in [(size,) for size in sizes]:
        raise ValueError(
            f"measurements must have shape (N, {sizes[0]}) or (N, {sizes[1]}), got {shape}"
        )
    require_row_axis(table, shape, shape[-1:])
    return 2 + sizes.index(shape[-1])


def _poses_from_rows(group: Any, rows: ArrayLike) -> LieGroup:
    """From (x, y, θ), or (x, y, z, qw, qx, qy, qz)."""
    rows = on_host(rows)
    if group is SE2:
        parts = [np.cos(rows[..., 2:]), np.sin(rows[..., 2:]), rows[..., :2]]
    else:
        length = np.linalg.norm(rows[..., 3:], axis=-1, keepdims=True)
        if (length == 0).any():
            raise ValueError("a row of x, y, z, qw, qx, qy, qz has a quaternion of length zero")
        parts = [rows[..., 3:] / length, rows[..., :3]]
    structure = _group_type(group, default_float()).structure
    return structure.unflatten([np.concatenate(parts, axis=-1)])


def as_states(value: PyTree, held: NodeType | None, node_type: str | type | None) -> PyTree:
    """Plain rows are poses where `node_type` says so, or the nodes already are."""
    value, name = as_measured(value), getattr(node_type, "__name__", node_type)
    groups = {group.__name__: group for group in _ROW_SIZES}
    if name is not None and name not in groups:
        raise ValueError(
            f"node_type says which poses plain rows are, 'SE2' or 'SE3'; got {node_type!r}"
        )
    group = groups.get(name or (held.name if held else ""))
    if group is None or isinstance(value, group):
        return value
    if hasattr(value, "ndim") and value.shape[-1:] == (_ROW_SIZES[group],):
        return _poses_from_rows(group, value)
    if name is not None:
        found = f"shape {value.shape}" if hasattr(value, "ndim") else type_name(value)
        raise ValueError(f"{name} nodes need rows of {_ROW_SIZES[group]} numbers, got {found}")
    return value


def type_measured(measured: PyTree, table: IdTable, held: NodeType | None) -> NodeType:
    """The type of the nodes that a prior or a relative measurement is about."""
    if isinstance(measured, LieGroup):
        require_row_axis(table, measured.shape, ())
        of_states = isinstance(measured, SE3) and held == state_type()
        return state_type() if of_states else _group_type(type(measured), default_float())
    shapes = [leaf.shape for leaf in jax.tree.leaves(measured)]
    if held is not None and hasattr(measured, "ndim") and hasattr(held.blank, "ndim"):
        require_row_axis(table, shapes[0], held.shapes[0])
    if not table.single and any(shape[:1] != (len(table.rows),) for shape in shapes):
        raise ValueError(
            f"ids of shape {np.shape(table.rows)} need {len(table.rows)} measurements, got shapes "
            f"{shapes}"
        )
    if hasattr(measured, "ndim"):
        return array_type(*shapes[0][not table.single :])
    host = on_host(measured)
    return NodeType.like(host if table.single else jax.tree.map(lambda x: x[0], host))


def noise_of(information: ArrayLike) -> Noise:
    """As `Noise.information`, with a short cut for a symmetric, positive definite matrix."""
    if not isinstance(information, np.ndarray) and is_traced(information):
        return Noise.information(information)
    matrix = np.asarray(information, np.float64)
    is_small = matrix.ndim == 2 and 0 < len(matrix) == matrix.shape[1] <= _LARGEST_REMEMBERED
    noise = _definite_noise(matrix.tobytes(), len(matrix), default_float()) if is_small else None
    return noise or Noise.information(information)


@functools.lru_cache(maxsize=32)
def _definite_noise(numbers: bytes, size: int, dtype: np.dtype) -> Noise | None:
    """A sensor mostly gives one matrix again and again."""
    matrix = np.ndarray((size, size), np.float64, numbers)
    if numbers != matrix.T.tobytes() or not math.isfinite(sum(matrix.flat)):
        return None
    try:
        return Noise(np.linalg.cholesky(matrix).T.astype(dtype, order="C"), 2)
    except np.linalg.LinAlgError:
        return None
