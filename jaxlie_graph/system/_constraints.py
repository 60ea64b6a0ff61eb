"""A graph's constraints, merged for lowering."""

from typing import Any, NamedTuple

from ..arrays import namespace
from ..graph import (
    Bounds,
    Constraint,
    Factor,
    Values,
    checked_batch,
    constraint_of,
    likeness,
    limit_for,
    merge_alike,
    rows_of,
)
from ._bind import bind
from ._graph import Graph


class Block(NamedTuple):
    """Where the rows of one of the graph's constraints lie."""

    term: int  # among a system's `constraints`, and then its `limits`
    rows: slice


def with_limits_as_data(rows: Factor, values: Values) -> Factor:
    """Bounds with one pair of limits a row, so that those of one variable can merge."""
    if rows.data:
        return rows
    name = rows.variables[0].name
    batch = checked_batch(name, values[name])
    shape = (len(rows), *batch.shape[1:])

    def spread(limit: Any) -> Any:
        xp = namespace(limit)  # under `jit`, a concrete JAX array's own methods give tracers
        fitted = xp.asarray(limit).reshape(limit_for(limit.shape, shape[1:]))
        if len(fitted) not in (1, len(rows)):
            raise ValueError(
                f"{rows.name} has {len(rows)} rows, but a limit has shape {limit.shape}"
            )
        return xp.broadcast_to(fitted, shape)

    return rows.replace(data=tuple(map(spread, rows.shared)), shared=())


def merged_constraints(
    graph: Graph, values: Values
) -> tuple[list[Constraint], tuple[Block | None, ...]]:
    """One of each kind, with bounds last; and where each of the graph's went, if it has rows."""
    alike: dict[Any, list[tuple[int, Factor]]] = {}
    numbered = sorted(enumerate(graph.constraints), key=lambda pair: isinstance(pair[1], Bounds))
    for k, constraint in numbered:
        rows = rows_of(constraint)
        if len(rows) and isinstance(constraint, Bounds):
            bind(Graph([rows]), values)
            rows = with_limits_as_data(rows, values)
        if len(rows):
            alike.setdefault((type(constraint), likeness(rows)), []).append((k, rows))
    blocks: list[Block | None] = [None] * len(graph.constraints)
    merged = []
    for term, ((kind, _), members) in enumerate(alike.items()):
        first = 0
        for k, rows in members:
            blocks[k], first = Block(term, slice(first, first + len(rows))), first + len(rows)
        merged.append(constraint_of(kind, merge_alike([rows for _, rows in members])[0]))
    return merged, tuple(blocks)
