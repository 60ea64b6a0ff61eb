"""Private classes and functions as plain data, so that a pickle names public classes only."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T", bound=Callable[..., Any])

_TAG = "stored as"
_NAMES: dict[Any, str] = {}


def stored_as(name: str) -> Callable[[T], T]:
    """Let `to_plain` take this class, or a `functools.partial` of this function.

    Pickles hold the name, and the fields' names or the arguments' order, so those stay.
    """

    def register(cls: T) -> T:
        _NAMES[cls] = name
        return cls

    return register


def _map_items(function: Callable[[Any], Any], value: Any) -> Any:
    if type(value) is dict:
        return {key: function(item) for key, item in value.items()}
    return type(value)(map(function, value)) if type(value) in (list, tuple) else value


def to_plain(value: Any) -> Any:
    """Registered objects become dicts, at any depth of lists, tuples and dicts."""
    if type(value) in _NAMES:
        return {_TAG: _NAMES[type(value)], **to_plain(value.__getstate__())}
    if type(value) is functools.partial and any(value.func is known for known in _NAMES):
        return {_TAG: _NAMES[value.func], "arguments": to_plain(value.args)}
    return _map_items(to_plain, value)


def from_plain(value: Any) -> Any:
    """The inverse of `to_plain`."""
    state = _map_items(from_plain, value)
    if type(state) is not dict or _TAG not in state:
        return state
    name = state.pop(_TAG)
    classes = [cls for cls, known in _NAMES.items() if known == name]
    if not classes:
        raise ValueError(f"this release cannot load a {name!r}; a later one wrote it")
    if not isinstance(classes[0], type):
        return functools.partial(classes[0], *state["arguments"])
    restored: Any = object.__new__(classes[0])
    getattr(restored, "__setstate__", vars(restored).update)(state)
    return restored
