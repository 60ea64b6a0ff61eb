"""One call at a time on a `FactorGraph`, whatever the thread."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)

_READERS = "__contains__", "__getstate__", "__repr__"


def locked(cls: Class) -> Class:
    """Each public method of the class then runs under its instance's `_lock`."""
    for name, method in list(vars(cls).items()):
        if inspect.isfunction(method) and (not name.startswith("_") or name in _READERS):
            setattr(cls, name, _under_lock(method))
    return cls


def _under_lock(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def call(self: Any, /, *arguments: Any, **options: Any) -> Any:
        with self._lock:
            return method(self, *arguments, **options)

    return call
