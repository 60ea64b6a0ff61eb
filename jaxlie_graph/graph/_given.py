"""A problem in our own groups, whose user's functions still get the types that the user gave."""

from collections.abc import Mapping
from typing import Any, TypeVar

from ..groups import as_own, as_type, given_type
from ._base import GraphBase, with_constraints, with_factors
from ._constraint import rows_of, with_rows
from ._factor import with_types
from ._values import Values

G = TypeVar("G", bound=GraphBase)


def given_types(values: Values) -> dict[str, Any]:
    """The structures of the entries that hold another library's poses."""
    if not isinstance(values, Mapping):
        return {}  # lowering says what is wrong
    return {name: found for name, x in values.items() if (found := given_type(x)) is not None}


def in_own_groups(graph: G, values: Values) -> tuple[G, Values]:
    """The same problem, for code that reads poses, or that solves again from values of its own."""
    if not (types := given_types(values)):
        return graph, values
    graph = with_factors(graph, [with_types(factor, types) for factor in graph.factors])
    held = [with_rows(c, with_types(rows_of(c), types)) for c in graph.constraints]
    return with_constraints(graph, held), {name: as_own(x) for name, x in values.items()}


def as_given(found: Values, given: Values) -> Values:
    """The values that were found, in the types of those that were given."""
    types = given_types(given)
    return {name: as_type(batch, types.get(name)) for name, batch in found.items()}
