"""The tape's scalar operations, applied to whole arrays: recorded as nodes, or done on the spot.

Recording leaves out structural zeros and simplifies nothing else, so it costs a few NumPy calls an
array. The kernel's compiler folds constants and shares common terms afterwards.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

# In the order of `Op` in native/src/tape_code.h.
OPS = (  # noqa: SIM905
    "constant input neg abs sqrt floor rint sin cos tan asin acos sinh cosh tanh exp expm1 log "
    "log2 log1p add sub mul div lt le eq max min copysign atan2 pow rem neg_add select "
    "loop end read write result keep look_up"
).split()
_CODES = {name: code for code, name in enumerate(OPS)}

# Bounds on the memory of a recording. A row of this size has long arrays, which XLA runs well.
MAX_ELEMENTS = 1 << 22
_MAX_NODES = 1 << 23
_MAX_CELLS = 1 << 23  # which also keeps every address exact in float32

# The node of a structural zero: a tangent that is zero whatever it is multiplied by.
ZERO = 0


class UnsupportedError(Exception):
    """The function uses something that a tape cannot express. The message names it."""


class Algebra(Protocol):
    """Arrays of scalars, which broadcast. Truth values are 0 and 1."""

    def __call__(self, op: str, *operands: np.ndarray) -> np.ndarray: ...

    def constant(self, value: Any) -> np.ndarray: ...


class NodeAlgebra:
    """An algebra whose arrays hold the numbers of nodes."""

    def __init__(self) -> None:
        self._table = np.zeros((4096, 4), np.int32)  # an operation and three fields
        self._count = 0
        self._constants: dict[bytes, np.ndarray] = {}
        self._pool: list[float] = [0.0]
        self._tables: dict[bytes, tuple[int, np.ndarray]] = {}
        self._open_loops: list[np.ndarray] = []
        self.cells = 0  # how many are reserved
        self("constant", 0)  # ZERO

    def __len__(self) -> int:
        return self._count

    @property
    def table(self) -> np.ndarray:
        return self._table[: self._count]

    @property
    def constants(self) -> np.ndarray:
        return np.array(self._pool, np.float64)

    def __call__(self, op: str, *operands: Any) -> np.ndarray:
        together = np.broadcast(*operands)
        first, end = self._count, self._count + together.size
        if end > len(self._table):
            self._grow(end)
        self._count = end
        if not together.ndim:  # the groups' formulas are mostly on scalars
            self._table[first, : 1 + len(operands)] = (_CODES[op], *operands)
            return np.array(first, np.int32)
        block = self._table[first:end].reshape(*together.shape, 4)
        block[..., 0] = _CODES[op]
        for k, operand in enumerate(operands, 1):
            block[..., k] = operand
        return np.arange(first, end, dtype=np.int32).reshape(together.shape)

    def _grow(self, needed: int) -> None:
        if needed > _MAX_NODES:
            raise UnsupportedError("too many operations for one row")
        table = np.zeros((min(4 * needed, _MAX_NODES), 4), np.int32)
        table[: self._count] = self.table
        self._table = table

    def constant(self, value: Any) -> np.ndarray:
        array = np.asarray(value, np.float64)
        key = array.tobytes()
        if key not in self._constants:
            self._constants[key] = self("constant", len(self._pool) + np.arange(array.size))
            self._pool += array.ravel().tolist()
        return self._constants[key].reshape(array.shape)

    def input(self, number: int, shape: tuple[int, ...]) -> np.ndarray:
        return self("input", number, np.arange(math.prod(shape)).reshape(shape))

    def reserve(self, count: int) -> int:
        """The number of the first of these new cells."""
        if self.cells + count > _MAX_CELLS:
            raise UnsupportedError("too many stored numbers for one row")
        self.cells += count
        return self.cells - count

    def table_of(self, nodes: np.ndarray) -> tuple[int, np.ndarray]:
        """Cells that always hold these values: the first, and the node that fills the last."""
        key = nodes.tobytes()
        if key not in self._tables:
            first, places = self.reserve(nodes.size), np.arange(nodes.size)
            previous = np.where(places > 0, self._count + places - 1, ZERO)
            filled = self("keep", nodes.ravel(), previous, first + places)
            self._tables[key] = first, np.array(filled.max(initial=ZERO))
        return self._tables[key]

    @property
    def loop(self) -> object:
        """What stands for the innermost loop that is being recorded; None outside any."""
        return self._open_loops[-1] if self._open_loops else None

    def begin_loop(self) -> np.ndarray:
        """The node that counts the finished trips."""
        self._open_loops.append(self("loop", 0))
        return self._open_loops[-1]

    def end_loop(self, trips: int) -> np.ndarray:
        if trips > _MAX_CELLS:
            raise UnsupportedError("too many trips")
        return self("end", self._open_loops.pop(), self.constant(trips))

    @contextlib.contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """If the block is declined, no loop or write that it recorded takes effect."""
        first, depth = self._count, len(self._open_loops)
        try:
            yield
        except UnsupportedError:
            recorded = self.table[first:]
            recorded[(_CODES["loop"] <= recorded[:, 0]) & (recorded[:, 0] <= _CODES["write"])] = 0
            del self._open_loops[depth:]
            raise


class Tangents:
    """The algebra of `nodes` for arrays with structural zeros, on which it records no work."""

    def __init__(self, nodes: NodeAlgebra) -> None:
        self._nodes = nodes

    def __call__(self, op: str, *operands: np.ndarray) -> np.ndarray:
        a, b, rest = operands[0], operands[-1], None
        if op == "mul":
            live = np.logical_and(a, b)
        elif op == "add":
            live, rest = np.logical_and(a, b), a + b
        elif op == "sub":
            live, rest = b != ZERO, a
        elif op in ("neg", "div"):
            live = a != ZERO
        elif op == "select":
            live = np.logical_or(operands[1], b)
        else:
            return self._nodes(op, *operands)
        count = np.count_nonzero(live)
        if count == live.size:
            return self._nodes(op, *operands)
        shape = np.broadcast(*operands).shape
        result = np.zeros(shape, np.int32)
        if rest is not None:
            result[...] = rest
        if count:
            at = np.nonzero(_spread(live, shape))
            taken = (_spread(x, shape)[at] if x.size > 1 else x.item() for x in operands)
            result[at] = self._nodes(op, *taken)
        return result

    def constant(self, value: Any) -> np.ndarray:
        array = np.asarray(value)
        nodes, live = np.zeros(array.shape, np.int32), array != 0
        if live.any():
            nodes[live] = self._nodes.constant(array[live])
        return nodes


def _spread(x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return x if x.shape == shape else np.broadcast_to(x, shape)


def _maximum(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """NumPy leaves open which of two zeros wins."""
    return np.where((a == 0) & (b == 0), a + b, np.maximum(a, b))


def _minimum(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return -_maximum(-a, -b) if a.dtype.kind == "f" else np.minimum(a, b)


_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "neg": np.negative,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "max": _maximum,
    "min": _minimum,
    "rem": np.fmod,
    "select": np.where,
}


class Numbers:
    """An algebra of constants, which rounds and wraps around as their dtype does."""

    def __init__(self, dtype: np.dtype) -> None:
        self._dtype = np.dtype(np.uint8) if dtype.kind == "b" else dtype

    def __call__(self, op: str, *operands: np.ndarray) -> np.ndarray:
        return self.constant((_IN_NUMPY.get(op) or getattr(np, op))(*operands))

    def constant(self, value: Any) -> np.ndarray:
        return np.asarray(value).astype(self._dtype, copy=False)
