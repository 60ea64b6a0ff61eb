"""The names for types of node, which `ids` and `show` share."""

import re
from typing import Any

from .. import factors
from ..groups import LieGroup
from ..io import variable_names
from ..store import NodeType
from ._problems import file_kind, names_of
from ._store import Store

# What `NodeType.like` calls arrays, and what files call poses and points.
_USUAL_NAME = re.compile(r"point[23]?|scalar|vector\d+(x\d+)*|pose(_se2|_se3|_sim3)?")


def _library_names() -> set[str]:
    classes: list[type] = [LieGroup]
    for cls in classes:
        classes += cls.__subclasses__()
    classes += [x for x in vars(factors).values() if isinstance(x, type)]
    return {name for cls in classes for name in (cls.__name__, cls.__name__.lower())}


def _names(kind: NodeType, variable: str | None) -> set[str]:
    found = file_kind(kind)
    role = variable_names([found])[found] if found else kind.name
    return {kind.name, kind.name.lower(), role, variable or kind.name}


def types_called(store: Store, name: Any) -> list[NodeType]:
    """The types in the graph that have this name or class. Raises if no type could have it."""
    if not isinstance(name, str | type):
        raise TypeError(f"a type of node is a name or a class, such as 'pose', got {name!r}")
    text, nodes = name if isinstance(name, str) else name.__name__, store.nodes
    variables = names_of(store, nodes.by_type())
    called = {kind: _names(kind, variables.get(kind)) for kind in nodes.kinds}
    found = [kind for kind, names in called.items() if text in names]
    if not (
        found or isinstance(name, type) or _USUAL_NAME.fullmatch(text) or text in _library_names()
    ):
        known = ", ".join(f"{kind.name!r} or {own!r}" for kind, own in variables.items())
        raise ValueError(f"{name!r} is no type of node; this graph has {known or 'no nodes'}")
    return [kind for kind in found if kind in variables]


def by_variable(store: Store, given: dict[Any, Any], what: str) -> dict[str, Any]:
    """The dict with the names of `to_problem`'s variables as its keys."""
    variables, renamed = names_of(store, store.nodes.by_type()), {}
    for name, value in given.items():
        kinds = types_called(store, name)
        exact = [kind for kind in kinds if variables[kind] == name]
        if len(exact or kinds) != 1:
            found = " and ".join(kind.name for kind in kinds) or "none"
            raise ValueError(f"{what} needs names of one type of node, but {name!r} names {found}")
        renamed[variables[(exact or kinds)[0]]] = value
    return renamed
