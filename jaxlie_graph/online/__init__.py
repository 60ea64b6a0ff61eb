"""The incremental solver, which follows the tables of `store`. It compiles nothing for a graph's
size or shape: its functions are tapes of one row, and its factorisation is the kernel's."""

from ._batch import Minimized
from ._engine import Engine, FreeNodeError, UnsettledError, Work
from ._initial import Initializer
from ._model import Model, NotFiniteError, at_rest

__all__ = [
    "Engine",
    "FreeNodeError",
    "Initializer",
    "Minimized",
    "Model",
    "NotFiniteError",
    "UnsettledError",
    "Work",
    "at_rest",
]
