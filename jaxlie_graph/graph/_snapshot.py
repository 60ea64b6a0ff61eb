"""All that a user's function can read, as it was at one moment.

Taking a snapshot keeps references, and copies only NumPy arrays. If nothing has changed when the
function is needed, it is used as it is. Otherwise each object on a path to a change is copied, with
what it held then. The user's own objects are never written to.
"""

import array
import collections
import dataclasses
import sys
import types
import weakref
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax
import numpy as np

from ._fingerprint import content
from ._holdings import (
    UNBOUND,
    Copier,
    Held,
    can_copy,
    held_by,
    held_under,
    is_users_function,
    items_of,
    label_of,
    names_read,
    spaces_of,
)

# Objects looked into, the nearest first. Past that, as under `jit`, one stands for its contents.
_MOST_OBJECTS = 2000
_SMALL = 4096  # bytes of an array that is copied even if no code seems to read it
# Methods that run without being named.
_IMPLIED = ("__call__", "__init__", "__post_init__", "__getattr__", "__getitem__", "__matmul__")
_SCALARS = (int, str, bytes, type(None), float, complex, np.number, np.bool_)

# Snapshots of the same numbers share one copy.
_arrays: weakref.WeakValueDictionary[Hashable, np.ndarray] = weakref.WeakValueDictionary()
# What each helper function held when it was first traced.
_first_traced: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()


class Lost:
    """In place of what has changed and has no copy. That matters only if it is used."""

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise TypeError("this object has changed since the factor was made")

    __getattribute__ = __call__ = __getitem__ = __iter__ = __len__ = __bool__ = __eq__ = _refuse


@dataclasses.dataclass(slots=True)
class _Record:
    """One object, as it was."""

    object: Any  # kept alive, so that its id stays its own
    held: Held = dataclasses.field(default_factory=dict)
    items: tuple[Any, ...] | None = None
    numbers: Hashable = None  # an array's `content`
    copy: np.ndarray | None = None
    opened: bool = False

    def inside(self) -> list[Any]:
        """What to look into. The items of a long container stand for their contents."""
        items = self.items if self.items and len(self.items) <= _MOST_OBJECTS else ()
        return [*self.held.values(), *items]


def _scalar(x: Any) -> Any:
    """Equal for the same value, bit for bit; None for anything but a number or a text."""
    if not issubclass(type(x), _SCALARS):
        return None
    if isinstance(x, np.generic):
        return type(x), x.tobytes()
    return type(x), repr(x) if isinstance(x, float | complex) else x


def _same(a: Any, b: Any) -> bool:
    return a is b or ((value := _scalar(a)) is not None and value == _scalar(b))


def _numbers(x: Any) -> Hashable:
    is_array = isinstance(x, np.ndarray) and not x.dtype.hasobject
    return content(x) if is_array or isinstance(x, bytearray | array.array) else None


def _is_read_only(x: Any) -> bool:
    return not x.flags.writeable and (not isinstance(x.base, np.ndarray) or _is_read_only(x.base))


def _is_pickled_by_name(x: Any) -> bool:
    if isinstance(x, types.FunctionType):
        return "<" not in x.__qualname__ and x.__module__ in sys.modules
    return isinstance(x, type | types.ModuleType)


class Snapshot:
    def __init__(self, function: Any) -> None:
        self._function = function
        self._records: dict[int, _Record] = {}  # by id, in the order found
        self._names = dict.fromkeys(_IMPLIED)  # the attributes that any of the code reads
        self._take([function])
        # Equal for one lambda evaluated twice, as in a loop, over the same unchanged objects.
        self.identity = self._describe(self._records)

    @property
    def is_complete(self) -> bool:
        """Whether it looked into every object that it found."""
        return len(self._records) <= _MOST_OBJECTS

    # Taking it.

    def _take(self, objects: list[Any]) -> None:
        waiting, known = collections.deque(objects), len(self._records)
        spaces = [record for record in self._records.values() if spaces_of(record.object)]
        while waiting:
            for x in [waiting.popleft() for _ in range(len(waiting))]:
                if id(x) in self._records or x is UNBOUND or issubclass(type(x), _SCALARS):
                    continue
                record = self._records[id(x)] = _Record(x)
                if len(self._records) <= _MOST_OBJECTS and type(x) is not Snapshot:
                    self._open(record)
                    waiting += record.inside()
                    spaces += [record] if spaces_of(x) else []
            for record in spaces:
                found = held_under(record.object, self._names)
                new = {place: x for place, x in found.items() if place not in record.held}
                record.held |= new
                waiting += new.values()
        self._copy_arrays(list(self._records.values())[known:])

    def _open(self, record: _Record) -> None:
        x, record.opened = record.object, True
        record.held, record.items, record.numbers = held_by(x), items_of(x), _numbers(x)
        if is_users_function(x):
            self._names |= dict.fromkeys(names_read(x.__code__, "LOAD_ATTR", "LOAD_METHOD"))

    def _copy_arrays(self, records: list[_Record]) -> None:
        """Not a large one that hangs only from attributes that no code names, such as a log."""
        arrays = [r for r in records if r.numbers and isinstance(r.object, np.ndarray)]

        def named(record: _Record) -> list[Any]:
            unread = {p for p in record.held if p[0] == "attribute" and p[1] not in self._names}
            held = [x for place, x in record.held.items() if place not in unread]
            return [*held, *record.inside()[len(record.held) :]]

        large = {id(r.object) for r in arrays if r.object.nbytes > _SMALL}
        read = self._reached(self._function, named) if large else {}
        for record in arrays:
            x = record.object
            if id(x) in large and (id(x) not in read or _is_read_only(x)):
                continue
            key = object() if hasattr(x, "mask") else (type(x), record.numbers)
            if (kept := _arrays.get(key)) is None:
                kept = _arrays[key] = x.copy()
            record.copy = kept

    def _reached(self, x: Any, inside: Callable[[_Record], list[Any]]) -> dict[int, _Record]:
        found, waiting = {}, [x]
        while waiting:
            if (key := id(waiting.pop())) in self._records and key not in found:
                found[key] = self._records[key]
                waiting += inside(found[key])
        return found

    @staticmethod
    def _describe(records: dict[int, _Record]) -> Hashable:
        number = {key: k for k, key in enumerate(records)}

        def of(record: _Record) -> Hashable:
            x, inside = record.object, record.inside()
            if not record.opened:
                return id(x)
            is_long = record.items is not None and len(record.items) > _MOST_OBJECTS
            rest = hash(tuple(map(id, record.items or ()))) if is_long else record.numbers
            # A name with no value yet may get another one for each function.
            late = any(item is UNBOUND for item in record.held.values())
            homes = (id(x.__globals__), *map(id, x.__closure__ or ())) if late else None
            values = tuple(number.get(id(item), _scalar(item)) for item in inside)
            return label_of(x), tuple(record.held), values, rest, homes

        return tuple(map(of, records.values()))

    # Going back to it.

    def restored(self, for_pickle: bool = False) -> tuple[Any, bool]:
        """The function as it was, and whether all of it could be restored.

        What could not is `Lost`; or for a pickle, left as it is now.
        """
        self._take_late_names()
        changed = self._holders(k for k, r in self._records.items() if self._has_changed(r))
        renewed = set() if for_pickle else self._holders(self._cached_otherwise(changed), type)
        whole = True

        def convert(place: tuple[str, Any], x: Any) -> Any:
            nonlocal whole
            if id(x) not in changed and id(x) not in renewed:
                return x
            # A subclass can serve an instance, but not `isinstance` of a variable.
            is_node = isinstance(x, type) and place[0] != "class" and jax.tree_util.is_tree_node(x)
            if not is_node and not (for_pickle and _is_pickled_by_name(x)):
                record = self._records[id(x)]
                if id(x) in copier.copies:
                    return copier.copies[id(x)]
                if record.copy is not None:
                    return copier.copies.setdefault(id(x), record.copy.copy())
                if record.numbers is None and can_copy(x):
                    try:
                        return copier.copy(x, record.held, record.items)
                    except (TypeError, AttributeError, RecursionError):
                        copier.copies[id(x)] = x if for_pickle or id(x) not in changed else Lost()
            whole &= id(x) not in changed
            return x if for_pickle or id(x) not in changed else Lost()

        copier = Copier(convert)
        return convert(("function", ""), self._function), whole

    def _take_late_names(self) -> None:
        """A name that had no value keeps the first that it is found with."""
        late = []
        for record in self._records.values():
            if places := [place for place, x in record.held.items() if x is UNBOUND]:
                now = held_by(record.object)
                record.held |= {place: now[place] for place in places}
                late += [now[place] for place in places]
        if late:
            self._take(late)

    def _has_changed(self, record: _Record) -> bool:
        if not record.opened:
            return False
        x, items = record.object, record.items or ()
        now, items_now = held_by(x) | held_under(x, self._names), items_of(x) or ()
        return (
            not all(_same(old, now.get(place, UNBOUND)) for place, old in record.held.items())
            or len(items) != len(items_now)
            or not all(map(_same, items, items_now))
            or record.numbers != _numbers(x)
        )

    def _cached_otherwise(self, changed: set[int]) -> Iterable[int]:
        """`jit`, `scan` and `cond` keep a function's first trace, so give them another function."""
        for key, record in self._records.items():
            x = record.object
            if key not in changed and x is not self._function and is_users_function(x):
                state = hash(self._describe(self._reached(x, _Record.inside)))
                if _first_traced.setdefault(x, state) != state:
                    yield key

    def _holders(self, keys: Iterable[int], but: Any = ()) -> set[int]:
        """These objects, and all that lead to them, except through instances of `but`."""
        found = set(keys)
        if not found:
            return found
        holders = collections.defaultdict(list)
        for key, record in self._records.items():
            for x in () if isinstance(record.object, but) else record.inside():
                holders[id(x)].append(key)
        waiting = list(found)
        while waiting:
            new = set(holders[waiting.pop()]) - found
            found |= new
            waiting += new
        return found
