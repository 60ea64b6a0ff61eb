"""A user's function with the meaning that it had when it was given."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from ..arrays import is_traced
from ..messages import warn
from ._holdings import is_ours
from ._snapshot import Snapshot

T = TypeVar("T")

_ADVICE = "pass what changes as data or in `shared`"


class FunctionKey:
    """Equal for one lambda evaluated twice, as in a loop, over the same unchanged objects."""

    def __init__(self, function: Any) -> None:
        self.function = function
        self._snapshot = None if function is None or is_ours(function) else Snapshot(function)
        self._hash = hash(self._identity)
        self._last: tuple[Hashable, Any] = None, None

    @property
    def _identity(self) -> Any:
        return id(self.function) if self._snapshot is None else self._snapshot.identity

    @property
    def _name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def use(self, run: Callable[[Any], T], purpose: Hashable = None) -> T:
        """`run` of the function as it was. If it runs only as it is now, that, with a warning.

        While nothing that it reads has changed, the last result serves again for the same purpose.
        """
        then = self.function if self._snapshot is None else self._snapshot.restored()[0]
        if then is self.function:
            last_purpose, found = self._last
            if purpose is None or purpose != last_purpose:
                found = run(then)
                if self._snapshot and self._snapshot.is_complete and not is_traced(found):
                    self._last = purpose, found
            return found
        try:
            return run(then)
        except Exception as error:  # if the mistake is the user's, it comes again below
            reason = f"{type(error).__name__}: {error}".splitlines()[0]
        found = run(self.function)
        warn(
            f"something that {self._name!r} reads has changed since its factor was made, and it "
            f"cannot run as it was then ({reason}). It runs as it is now; {_ADVICE}"
        )
        return found

    def for_pickle(self) -> Any:
        """The function as it was, as far as a pickle can hold that."""
        if self._snapshot is None:
            return self.function
        function, whole = self._snapshot.restored(for_pickle=True)
        if not whole:
            warn(
                f"something that {self._name!r} can read has changed since its factor was made, "
                f"and a pickle or a copy cannot hold what it was; {_ADVICE}"
            )
        return function

    def __getstate__(self) -> dict[str, Any]:
        return {"function": self.for_pickle()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The ids of another process mean nothing here."""
        FunctionKey.__init__(self, state["function"])

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FunctionKey) and self._identity == other._identity
