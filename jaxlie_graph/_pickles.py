"""The names under which pickles find our classes."""

import importlib
import sys
import types
from collections.abc import Iterable
from typing import Any

_PACKAGE = __name__.partition(".")[0]

# Release a49a754 pickled everything by its private home. These are the names that have left
# theirs: the old module, the old name, and where that is today.
_MOVED = {
    "estimation._covariance": {"UnderconstrainedError": "UnderconstrainedError"},
    "estimation._diagnose": {"Diagnosis": "Diagnosis", "RowError": "RowError"},
    "estimation._robust": {"RobustSolution": "RobustSolution"},
    "graph._factor": {"_Structure": "graph.Structure", "Indices": "graph.Indices"},
    "graph._graph": {"Graph": "Graph"},
    "solver._check": {"JacobianCheck": "JacobianCheck"},
}
# Modules that have moved whole.
_MOVED_MODULES = {
    "io._bal": "io.bundles._bal",
    "io._records": "io.tagged._records",
    "io._tagged_read": "io.tagged._read",
    "io._trajectories": "io.logs._trajectories",
}
# Public functions, which a pickled `functools.partial` or a task names.
_MOVED_FUNCTIONS = {
    "estimation._covariance": ["covariance"],
    "estimation._diagnose": ["anchor", "diagnose"],
    "estimation._initialize": ["initialize"],
    "estimation._robust": ["solve_robust"],
    "groups._base": ["concatenate", "stack"],
    "solver._check": ["check_jacobians", "jacobians"],
}


def use_public_names(exported: Iterable[Any], home: str = _PACKAGE) -> None:
    """Pickle names a class or a function by its `__module__`, so make that the public one."""
    for item in exported:
        if isinstance(item, types.ModuleType):
            if item.__name__ == f"{home}.{item.__name__.rpartition('.')[2]}":
                use_public_names((getattr(item, name) for name in item.__all__), item.__name__)
        elif isinstance(item, type | types.FunctionType):
            item.__module__ = home


def _module(name: str) -> types.ModuleType:
    """The module of this name, or an empty one in its place."""
    parent, _, _ = name.rpartition(".")
    if name not in sys.modules:
        _module(parent)
        sys.modules[name] = types.ModuleType(name, "Names that released pickles use.")
    return sys.modules[name]


def _find(path: str) -> Any:
    package, _, name = f"{_PACKAGE}.{path}".rpartition(".")
    return getattr(importlib.import_module(package), name)


def keep_released_names() -> None:
    """Let each name that a released pickle may hold lead to where its object is today."""
    for old, new in _MOVED_MODULES.items():
        sys.modules[f"{_PACKAGE}.{old}"] = importlib.import_module(f"{_PACKAGE}.{new}")
    functions = {module: {n: n for n in names} for module, names in _MOVED_FUNCTIONS.items()}
    for module, names in [*_MOVED.items(), *functions.items()]:
        for old, new in names.items():
            setattr(_module(f"{_PACKAGE}.{module}"), old, _find(new))
