"""The kernel's `Tree`, which factors again only the cliques that a change touches."""

import ctypes
import functools
import weakref
from types import SimpleNamespace

import numpy as np

from ._tree import Limits, Reduced, Solved

_POINTER, _INT = ctypes.c_void_p, ctypes.c_int64
_SIGNATURES = {
    "new": (_POINTER, []),
    "delete": (None, [_POINTER]),
    "put": (_INT, [_POINTER, _INT, *[_POINTER] * 3, *[_INT] * 3, _POINTER, _INT, ctypes.c_double]),
    "put_dense": (_INT, [_POINTER, _INT, _POINTER, _POINTER, _INT, _POINTER, _POINTER, _INT, _INT]),
    "drop": (_INT, [_POINTER, _INT, _POINTER]),
    "reset": (_INT, [_POINTER, _INT, _POINTER, _INT]),
    "read": (None, [_POINTER, _INT, _POINTER, _INT, _POINTER]),
    "solve": (_INT, [_POINTER] * 3),
    "found": (None, [_POINTER] * 2),
    "commit": (None, [_POINTER]),
    "rollback": (_INT, [_POINTER]),
    "diagonal_blocks": (None, [_POINTER, _INT, _POINTER, _INT, _POINTER]),
    "covariances": (_INT, [_POINTER, _INT, _POINTER, _POINTER, _INT, _POINTER]),
    "reduce": (_INT, [_POINTER, _POINTER, _INT, _POINTER, _POINTER, _INT, *[_POINTER] * 5]),
    "carry": (_INT, [*[_POINTER] * 3, _INT, _INT, _POINTER]),
}
_OUT_OF_MEMORY = -2
_NONE = np.zeros(0, np.int64)


@functools.cache
def _functions(library: ctypes.CDLL) -> SimpleNamespace:
    found = {name: getattr(library, f"jaxlie_graph_tree_{name}") for name in _SIGNATURES}
    for name, function in found.items():
        function.restype, function.argtypes = _SIGNATURES[name]
    return SimpleNamespace(**found)


@functools.lru_cache(maxsize=8)
def _packed(limits: Limits) -> bytes:
    return np.array(limits, np.float64).tobytes()


def _checked(status: int) -> int:
    if status == _OUT_OF_MEMORY:
        raise MemoryError("the incremental solver's factor does not fit in memory")
    return status


class NativeTree:
    """Inputs go as bytes, which ctypes passes faster than an array, and which are contiguous."""

    def __init__(self, library: ctypes.CDLL) -> None:
        self._call = _functions(library)
        self._tree = self._call.new()
        _checked(0 if self._tree else _OUT_OF_MEMORY)
        self._counts = (_INT * 3)()
        self._steps, self._steps_address = np.empty(0), 0  # kept, since taking an address is slow
        weakref.finalize(self, self._call.delete, self._tree)

    def put(
        self,
        handles: np.ndarray,
        variables: np.ndarray,
        sizes: np.ndarray,
        height: int,
        robust: bool,
        rows: np.ndarray,
        limits: Limits,
    ) -> None:
        names = len(handles), handles.tobytes(), variables.tobytes(), sizes.tobytes(), len(sizes)
        numbers = height, robust, rows.tobytes(), rows.shape[1], limits.reweight
        _checked(self._call.put(self._tree, *names, *numbers))

    def put_dense(
        self,
        handle: int,
        variables: np.ndarray,
        sizes: np.ndarray,
        hessian: np.ndarray | None,
        gradient: np.ndarray,
        anchors: bool = False,
        is_linear: bool = True,
    ) -> None:
        hessian = None if hessian is None else np.ascontiguousarray(hessian, np.float64)
        names = handle, variables.tobytes(), sizes.tobytes(), len(sizes)
        numbers = None if hessian is None else hessian.ctypes.data, gradient.tobytes()
        _checked(self._call.put_dense(self._tree, *names, *numbers, anchors, is_linear))

    def drop(self, handles: np.ndarray) -> None:
        _checked(self._call.drop(self._tree, len(handles), handles.tobytes()))

    def reset(self, variables: np.ndarray, fixed: bool | None = None) -> np.ndarray:
        flag = -1 if fixed is None else fixed
        count = self._call.reset(self._tree, len(variables), variables.tobytes(), flag)
        return self._found(_checked(count))

    def steps(self, variables: np.ndarray, size: int) -> np.ndarray:
        if (count := len(variables) * size) > len(self._steps):
            self._steps = np.empty(2 * count)
            self._steps_address = self._steps.ctypes.data
        self._call.read(self._tree, len(variables), variables.tobytes(), size, self._steps_address)
        return self._steps[:count].reshape(-1, size)

    def solve(self, limits: Limits) -> Solved:
        free = _checked(self._call.solve(self._tree, _packed(limits), self._counts))
        eliminated, far, review = self._counts
        found = self._found(far + review)
        return Solved(free if free >= 0 else None, eliminated, found[:far], found[far:])

    def commit(self) -> None:
        self._call.commit(self._tree)

    def rollback(self) -> None:
        _checked(self._call.rollback(self._tree))

    def diagonal_blocks(self, variables: np.ndarray, size: int) -> np.ndarray:
        blocks = np.empty((len(variables), size, size))
        asked = len(variables), variables.tobytes(), size
        self._call.diagonal_blocks(self._tree, *asked, blocks.ctypes.data)
        return blocks

    def covariances(self, variables: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, float]:
        side = sum(sizes.tolist())
        found = np.empty(len(variables) * side * side + 1)
        asked = len(variables), variables.tobytes(), sizes.tobytes(), len(sizes)
        _checked(self._call.covariances(self._tree, *asked, found.ctypes.data))
        return found[:-1].reshape(-1, side, side), float(found[-1])

    def reduce(
        self, handles: np.ndarray, kept: np.ndarray, sizes: np.ndarray, limits: Limits
    ) -> Reduced:
        n = int(sizes.sum())
        *arrays, scalars = found = np.empty((n, n)), np.empty(n), np.empty(n), np.empty(5)
        asked = handles.tobytes(), len(handles), kept.tobytes(), sizes.tobytes(), len(sizes)
        addresses = (x.ctypes.data for x in found)
        _checked(self._call.reduce(self._tree, *asked, _packed(limits), *addresses))
        return Reduced._make([*arrays, *scalars.tolist()])

    def carry(self, variables: np.ndarray, first_rows: np.ndarray, motions: np.ndarray) -> None:
        places = variables.tobytes(), first_rows.tobytes(), len(variables)
        _checked(self._call.carry(self._tree, *places, motions.shape[1], motions.ctypes.data))

    def _found(self, count: int) -> np.ndarray:
        if not count:
            return _NONE
        found = np.empty(count, np.int64)
        self._call.found(self._tree, found.ctypes.data)
        return found
