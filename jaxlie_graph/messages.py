"""What errors and warnings share: the names of types, and the user's line to point at."""

import sys
import warnings
from typing import Any

_PACKAGE = __name__.partition(".")[0]


def is_our_module(name: Any) -> bool:
    return isinstance(name, str) and name.partition(".")[0] == _PACKAGE


def full_name(cls: type) -> str:
    """By its package where that exports it, as in jaxlie.SE3, and else by its module."""
    package = cls.__module__.partition(".")[0]
    exported = getattr(sys.modules.get(package), cls.__name__, None) is cls
    return f"{package if exported else cls.__module__}.{cls.__qualname__}"


def type_name(x: Any) -> str:
    """The name of its class; in full, if one of our public classes has that name too."""
    cls = type(x)
    ours = vars(sys.modules[_PACKAGE]).get(cls.__name__, cls)
    return full_name(cls) if isinstance(ours, type) and ours is not cls else cls.__name__


def warn(message: str) -> None:
    """A `UserWarning` at the first line outside this package, however deep the call."""
    frame, level = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back and is_our_module(frame.f_globals.get("__name__")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
