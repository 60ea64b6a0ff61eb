"""What a built-in factor is, for the code that needs more than its residual."""

import dataclasses
import enum
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

from jax import Array


class Role(enum.Enum):
    """What a kind of factor measures. Each role promises the parts named here."""

    PRIOR = enum.auto()
    """`variable` is `measured`, as seen from the sensor at `offset`."""
    BETWEEN = enum.auto()
    """`measured` is `second` in the frame of `first`."""
    POSITION = enum.auto()
    """The sensor at `offset` on `variable` is at `measured`, in the world."""
    OBSERVATION = enum.auto()
    """`observer` sees `target`, somewhere along the line that the kind's `locate` gives."""
    BELIEF = enum.auto()
    """`belief` is a Gaussian over any number of variables, which have no names."""
    OTHER = enum.auto()


class Line(NamedTuple):
    """Where each row's target lies, in the world."""

    point: Array
    direction: Array | None = None  # unit vectors; None if the target is at `point`


@dataclasses.dataclass(frozen=True, eq=False)
class FactorKind:
    """One residual that ships. Initialisation, rejection and pickles know it once declared."""

    name: str
    """Pickles hold this in place of the functions, so it never changes."""
    role: Role
    variables: tuple[str, ...]
    """The names of the parts that are variables, in the residual's order."""
    data: tuple[str, ...]
    """Those of the parts that are data. A factor may leave the last ones out."""
    residual: Callable[..., Any]
    jacobian: Callable[..., Any] | None
    locate: Callable[[SimpleNamespace], Line | None] | None = None
    """Of parts whose variables are replaced by their values; None for a sensor it cannot invert."""
    perspective: Callable[[SimpleNamespace], tuple[Array, Array] | None] | None = None
    """For a sensor that measures directions: its position, and how far ahead of it the point is."""

    def __post_init__(self) -> None:
        if _BY_NAME.setdefault(self.name, self) is not self:
            raise ValueError(f"two kinds of factor are called {self.name!r}")
        _BY_RESIDUAL[id(self.residual), len(self.variables)] = self


_BY_NAME: dict[str, FactorKind] = {}
# By id, since a user's residual need not be hashable.
_BY_RESIDUAL: dict[tuple[int, int], FactorKind] = {}


def kind_named(name: str) -> FactorKind:
    if name not in _BY_NAME:
        raise ValueError(f"this release has no factor of the kind {name!r}; a later one wrote it")
    return _BY_NAME[name]


def kind_with(residual: Callable[..., Any], variables: int) -> FactorKind | None:
    return _BY_RESIDUAL.get((id(residual), variables)) or _BY_RESIDUAL.get((id(residual), 0))
