"""The structure of a saved function's arguments and results, as JSON."""

import dataclasses
import functools
import hashlib
import json
import sys
from typing import Any

import jax

from ...arrays import PyTree
from ...graph import Code, FactorKind, FunctionKey, Indices, is_ours
from ...storage import from_plain, to_plain

Json = Any


def _name(thing: Any) -> list[str]:
    return [thing.__module__, thing.__qualname__]


def _encoded(x: Any) -> Json:
    """Plain data. JSON alone would turn tuples into lists, and keys into strings."""
    if x is None or type(x) in (bool, int, float, str):
        return x
    if type(x) is dict:
        return {"dict": [list(map(_encoded, item)) for item in x.items()]}
    if type(x) in (list, tuple):
        return list(map(_encoded, x)) if type(x) is list else {"tuple": list(map(_encoded, x))}
    raise TypeError(f"a {type(x).__name__} is no array and no plain data")


def _decoded(x: Json) -> Any:
    if type(x) is not dict:
        return list(map(_decoded, x)) if type(x) is list else x
    ((kind, items),) = x.items()
    return {"dict": dict, "tuple": tuple}[kind](map(_decoded, items))


def _is_named_tuple(cls: type) -> bool:
    return issubclass(cls, tuple) and hasattr(cls, "_fields")


def _described(structure: Any, static: Any) -> Json:
    """None for a leaf; else its class, `static` of what it holds besides, and its children."""
    if (node := structure.node_data()) is None:
        return None
    children = [_described(child, static) for child in structure.children()]
    try:
        return [_name(node[0]), None if _is_named_tuple(node[0]) else static(node[1]), children]
    except TypeError as error:
        raise TypeError(f"in a {node[0].__name__}, {error}") from None


def describe_results(results: PyTree) -> Json:
    try:
        return _described(jax.tree.structure(results), lambda x: _encoded(to_plain(x)))
    except TypeError as error:
        raise TypeError(
            f"this function's result cannot be saved: {error}; return its arrays"
        ) from None


def structure_of_results(description: Json) -> Any:
    """Raises ImportError for a class that this process has not imported. Nothing is imported."""
    if description is None:
        return jax.tree.structure(0)
    (module, name), static, children = description
    try:
        cls = (
            type(None)
            if name == "NoneType"
            else functools.reduce(getattr, name.split("."), sys.modules[module])
        )
    except (KeyError, AttributeError):
        raise ImportError(f"it returns a {module}.{name}, so import that class first") from None
    registry, kind = jax.tree_util.default_registry, jax.tree_util.PyTreeDef
    node = cls, from_plain(_decoded(static))
    return kind.from_node_data_and_children(
        registry, node, list(map(structure_of_results, children))
    )


def _summarised(x: Any) -> Json:
    """What must be the same at each call, since it is part of the program."""
    if isinstance(x, Indices):
        return [x.array.shape, hashlib.sha256(x.array.tobytes()).hexdigest()]
    if isinstance(x, FunctionKey):
        if x.function is not None and not is_ours(x.function):
            raise TypeError("a function of your own could differ from call to call unseen")
        return x.function and x.function.__qualname__
    if isinstance(x, Code):
        if x.origin is None:
            raise TypeError("a function of your own could differ from call to call unseen")
        return _summarised(x.origin)
    if isinstance(x, FactorKind):
        return x.name
    is_our_class = isinstance(x, type) and x.__module__.partition(".")[0] == "jaxlie_graph"
    if (is_ours(x) or is_our_class) and "<" not in x.__qualname__:  # a lambda's name is not unique
        return _name(x)
    if isinstance(x, jax.ShapeDtypeStruct):
        return [x.shape, str(x.dtype), x.weak_type]
    if isinstance(x, jax.tree_util.PyTreeDef):
        return _described(x, _summarised)
    if dataclasses.is_dataclass(x):
        return [type(x).__name__, *(_summarised(getattr(x, f.name)) for f in dataclasses.fields(x))]
    return list(map(_summarised, x)) if isinstance(x, list | tuple) else _encoded(x)


def _digest(description: Json) -> str:
    return hashlib.sha256(json.dumps(description).encode()).hexdigest()


def digest_of_static(value: Any) -> str:
    """Equal in every process for equal options. Raises TypeError if that cannot be known."""
    return _digest(_summarised(value))


def digest_of_argument(argument: PyTree) -> str:
    """Equal for arguments that differ only in their arrays."""
    try:
        description = _described(jax.tree.structure(argument), _summarised)
    except TypeError as error:
        raise TypeError(
            f"a saved function cannot take this argument: {error}; close over it, or build it "
            "inside the function"
        ) from None
    return _digest(description)
