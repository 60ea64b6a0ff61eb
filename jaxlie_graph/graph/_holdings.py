"""What each kind of Python object holds, and how to make another that holds something else."""

import builtins
import collections
import contextlib
import copy
import dis
import functools
import itertools
import sys
import types
from collections.abc import Callable, Iterable
from typing import Any

import jax

from ..messages import is_our_module

# By place: a kind of place, then its name or number.
Held = dict[tuple[str, Any], Any]

UNBOUND: Any = object()  # in the place of a name that has no value yet

# Their objects hold nothing of the user's that is not also an argument.
_OPAQUE = {"jax", "jaxlib", "numpy", "builtins", "logging", "threading"}
# Their globals and classes are not the user's, though their objects and closures may hold some.
_LIBRARIES = {
    *_OPAQUE,
    *sys.stdlib_module_names,
    *("chex", "diffrax", "equinox", "flax", "haiku", "jax_dataclasses", "jaxlie", "jaxtyping"),
    *("lineax", "mujoco", "optax", "optimistix", "scipy"),
} - {"__main__"}

_JITTED = type(jax.jit(abs))
_CONTAINERS = (tuple, list, set, dict, collections.deque)
# Made from these attributes, in this order.
_WRAPPERS = {
    types.MethodType: ("__func__", "__self__"),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    property: ("fget", "fset", "fdel"),
}


def _is_among(module: Any, packages: set[str]) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in packages


def is_library(module: Any) -> bool:
    return _is_among(module, _LIBRARIES) or is_our_module(module)


def is_ours(function: Any) -> bool:
    """Our own plain functions capture nothing, and never change."""
    plain = isinstance(function, types.FunctionType) and not function.__closure__
    return plain and (function.__module__ or "").startswith("jaxlie_graph.")


def is_users_function(x: Any) -> bool:
    return isinstance(x, types.FunctionType) and not is_library(x.__globals__.get("__name__"))


@functools.lru_cache(maxsize=1024)
def names_read(code: types.CodeType, *operations: str) -> tuple[str, ...]:
    names = [op.argval for op in dis.get_instructions(code) if op.opname in operations]
    inner = (c for c in code.co_consts if isinstance(c, types.CodeType))
    return tuple(dict.fromkeys([*names, *(n for c in inner for n in names_read(c, *operations))]))


def spaces_of(x: Any) -> list[Any]:
    """Where the attributes of a user's module or class are looked up, in order."""
    if isinstance(x, types.ModuleType):
        return [] if is_library(vars(x).get("__name__")) else [vars(x)]
    bases = x.__mro__ if isinstance(x, type) else ()
    return [vars(cls) for cls in bases if not is_library(cls.__module__)]


def held_under(x: Any, names: Iterable[str]) -> Held:
    """These attributes of a module or class, which holds too much to take all of it."""
    held: Held = {}
    for depth, space in enumerate(spaces_of(x)):
        for name in filter(space.__contains__, names):
            place = ("hidden", (depth, name)) if ("member", name) in held else ("member", name)
            held[place] = space[name]
    return held


def items_of(x: Any) -> tuple[Any, ...] | None:
    """A container's contents; for a dict, each key and then its value."""
    if not isinstance(x, _CONTAINERS):
        return None
    return tuple(itertools.chain.from_iterable(x.items()) if isinstance(x, dict) else x)


def _cell_value(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return UNBOUND


def _held_by_function(x: types.FunctionType) -> Held:
    cells = zip(x.__code__.co_freevars, x.__closure__ or (), strict=True)
    held: Held = {("cell", name): _cell_value(c) for name, c in cells if name != "__class__"}
    held |= {("default", k): value for k, value in enumerate(x.__defaults__ or ())}
    held |= {("keyword", name): value for name, value in (x.__kwdefaults__ or {}).items()}
    if is_users_function(x):
        for name in names_read(x.__code__, "LOAD_GLOBAL"):
            held["global", name] = x.__globals__.get(name, vars(builtins).get(name, UNBOUND))
    return held


def _attributes(x: Any) -> Held:
    """Read without running any of the object's own code."""
    held: Held = {}
    with contextlib.suppress(AttributeError):
        own = object.__getattribute__(x, "__dict__")
        held = {("attribute", name): value for name, value in list(own.items())}
    for cls in type(x).__mro__:
        for name, slot in vars(cls).items() if "__slots__" in vars(cls) else ():
            if isinstance(slot, types.MemberDescriptorType):
                with contextlib.suppress(AttributeError):
                    held["attribute", name] = slot.__get__(x)
    return held


def held_by(x: Any) -> Held:
    """All that an object holds, but for a container's items, and a module's or class's members."""
    cls = type(x)
    if cls is types.FunctionType:
        return {} if is_ours(x) else _held_by_function(x) | _attributes(x)
    if cls in _WRAPPERS:
        return {("part", name): getattr(x, name) for name in _WRAPPERS[cls]}
    if cls is _JITTED:
        inner: Any = getattr(x, "__wrapped__", None)
        is_theirs = isinstance(inner, types.FunctionType) and not is_users_function(inner)
        return {} if is_theirs and not inner.__closure__ else {("part", "function"): inner}
    if isinstance(x, functools.partial):
        # Each has its own dict, which tells two apart. Our wrappers of a user's function need none.
        keywords = () if is_ours(x.func) and not x.keywords else x.keywords
        parts = {"func": x.func, "args": x.args, "keywords": keywords}
        return {("part", name): part for name, part in parts.items()}
    if isinstance(x, type | types.ModuleType):
        return {}
    if _is_among(cls.__module__, _OPAQUE) and not isinstance(x, jax.custom_jvp | jax.custom_vjp):
        return {}
    return _attributes(x) | ({} if is_library(cls.__module__) else {("class", ""): cls})


def label_of(x: Any) -> Any:
    """With what it holds, this tells an object from one that means something else."""
    if type(x) is types.FunctionType and not is_ours(x):
        return x.__code__
    return type(x) if type(x) in _WRAPPERS or isinstance(x, functools.partial | tuple) else id(x)


def can_copy(x: Any) -> bool:
    """Not what owns a resource, nor a `FactorGraph`, whose tables go with the kernel's."""
    cls = type(x)
    is_our_state = is_our_module(cls.__module__) and not jax.tree_util.is_tree_node(cls)
    return not is_our_state and not hasattr(cls, "__del__")


class Copier:
    """Makes objects like others. A copy is known before it is filled, as it may hold itself."""

    def __init__(self, convert: Callable[[tuple[str, Any], Any], Any]) -> None:
        self.copies: dict[int, Any] = {}  # by the id of the original
        self._convert = convert  # from a place and what was held there, to what the copy holds
        self._cells: dict[int, types.CellType] = {}
        self._globals: dict[int, dict[str, Any]] = {}

    def copy(self, x: Any, held: Held, items: tuple[Any, ...] | None) -> Any:
        """Another `x`, from what it once held. It raises if Python cannot make one."""
        if isinstance(x, types.FunctionType):
            return self._function(x, held)
        if isinstance(x, type | types.ModuleType):
            return self._space(x, held)
        if parts := list(self._all(held, "part").values()):
            if isinstance(x, functools.partial):
                return type(x)(parts[0], *parts[1], **dict(parts[2]))
            return parts[0] if type(x) is _JITTED else type(x)(*parts)
        cls = self._all(held, "class").get("", type(x))
        if isinstance(x, tuple):
            new = tuple.__new__(cls, self._items(items))
        elif items is not None:
            new = self.copies[id(x)] = copy.copy(x)
            self._refill(new, self._items(items))
            if cls is not type(x):
                new.__class__ = cls
        else:
            new = (cls.__new__ if cls is types.SimpleNamespace else object.__new__)(cls)
        return self._with_attributes(new, x, held)

    def _all(self, held: Held, kind: str) -> dict[Any, Any]:
        chosen = ((p, x) for p, x in held.items() if p[0] == kind and x is not UNBOUND)
        return {place[1]: self._convert(place, x) for place, x in chosen}

    def _items(self, items: tuple[Any, ...] | None) -> list[Any]:
        return [self._convert(("item", k), item) for k, item in enumerate(items or ())]

    @staticmethod
    def _refill(container: Any, items: list[Any]) -> None:
        container.clear()
        if isinstance(container, dict):
            for key, value in zip(items[::2], items[1::2], strict=True):
                container[key] = value
        else:
            (container.update if isinstance(container, set) else container.extend)(items)

    def _with_attributes(self, new: Any, x: Any, held: Held) -> Any:
        """Those that `x` has gained since are taken as they are."""
        self.copies[id(x)] = new
        now = {name: value for (_, name), value in _attributes(x).items()}
        for name, value in (now | self._all(held, "attribute")).items():
            object.__setattr__(new, name, value)
        return new

    def _function(self, x: types.FunctionType, held: Held) -> Any:
        """Functions that shared a cell or their globals still do."""
        cells = dict(zip(x.__code__.co_freevars, x.__closure__ or (), strict=True))
        for name, cell in cells.items():
            if held.get(("cell", name), UNBOUND) is not UNBOUND:
                cells[name] = self._cells.setdefault(id(cell), types.CellType())
        space = x.__globals__
        if is_users_function(x):
            space = self._globals.setdefault(id(space), dict(space))
        new = types.FunctionType(x.__code__, space, x.__name__, None, tuple(cells.values()))
        new.__qualname__, self.copies[id(x)] = x.__qualname__, new
        for name, value in self._all(held, "cell").items():
            cells[name].cell_contents = value
        space.update(self._all(held, "global"))
        new.__defaults__ = tuple(self._all(held, "default").values()) or None
        new.__kwdefaults__ = self._all(held, "keyword") or None
        return self._with_attributes(new, x, held)

    def _space(self, x: Any, held: Held) -> Any:
        new: Any
        if isinstance(x, types.ModuleType):
            vars(new := types.ModuleType(x.__name__)).update(vars(x))
        else:
            new = types.new_class(x.__name__, (x,))
        self.copies[id(x)] = new
        if self._misleads_super(x, held):
            raise TypeError("in a subclass, `super` would find the methods of today")
        for name, value in self._all(held, "member").items():
            if value is not held_under(x, [name]).get(("member", name), UNBOUND):
                setattr(new, name, value)
        return new

    def _misleads_super(self, cls: Any, held: Held) -> bool:
        """Whether an overridden member has changed, or what overrides it names its own class."""
        for place in (place for place in held if place[0] == "hidden"):
            name = place[1][1]
            named = held_by(held["member", name]).values()
            now = held_under(cls, [name]).get(place)
            if any(x is cls for x in named) or self._convert(place, held[place]) is not now:
                return True
        return False
