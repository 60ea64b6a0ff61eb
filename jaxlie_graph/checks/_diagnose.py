"""Why a solve failed, or why its answer looks wrong."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from ..graph import (
    Connectivity,
    Equality,
    Values,
    all_rows,
    counted_rows,
    name_rows,
    one_row,
    rows_of,
    with_factors,
)
from ..groups import tangent_size
from ..linear import ConjugateGradient
from ..posterior import without_idle_rows
from ..system import Graph, bind, lower, too_coarse, usual_sigmas, violations

RowSets = dict[str, np.ndarray]


class RowError(NamedTuple):
    """One row of `graph.factors[factor]`."""

    factor: int
    name: str
    row: int
    variables: tuple[tuple[str, int], ...]
    squared_error: float


@dataclasses.dataclass(frozen=True, eq=False)
class Diagnosis:
    """What `diagnose` found. Sets of variables map each name to its rows."""

    components: list[RowSets]
    """The connected sets of variables that factors touch."""
    unanchored: list[int]
    """The components with neither a fixed variable nor a prior, which are free to drift."""
    untouched: RowSets
    non_finite: list[RowError]
    largest: list[RowError]
    """By eᵀΩe, the worst first."""
    chi_squared: float
    """Σ eᵀΩe, with no loss applied."""
    degrees_of_freedom: int
    """Entries of errors and equalities, less the tangent entries of their free variables."""
    violated: list[RowError] = dataclasses.field(default_factory=list)
    """Unmet rows of `graph.constraints`, the worst first, with their violations squared."""
    precision: str | None = None
    """A message, if float32 cannot hold the coordinates to their noise."""

    @property
    def chi_squared_per_dof(self) -> float:
        """Near 1 at the optimum if the noise is as stated; NaN without degrees of freedom."""
        return self.chi_squared / self.degrees_of_freedom if self.degrees_of_freedom > 0 else np.nan

    def report(self, ids: Mapping[str, np.ndarray] | None = None) -> str:
        """Text for a person. With a problem's `ids`, variables go by id instead of by row."""

        def sets(rows: RowSets) -> str:
            return name_rows({n: ids[n][index] for n, index in rows.items()} if ids else rows)

        def one(error: RowError) -> str:
            on = ", ".join(sets({name: np.array([row])}) for name, row in error.variables)
            return f"{error.squared_error:.4g} in {error.name} row {error.row} on {on}"

        def first(items: list, describe: object) -> list[str]:
            more = [f"and {len(items) - 5} more"] if len(items) > 5 else []
            return [*map(describe, items[:5]), *more]  # type: ignore[call-overload]

        sections = {
            "precision": [self.precision] if self.precision else [],
            "chi2/dof": [
                f"{self.chi_squared_per_dof:.4g} ({self.degrees_of_freedom} degrees of freedom)"
            ],
            "components": [str(len(self.components))] if len(self.components) > 1 else [],
            "no anchor": first([self.components[k] for k in self.unanchored], sets),
            "untouched": [sets(self.untouched)] if self.untouched else [],
            "not finite": first(self.non_finite, one),
            "violated": [
                one(row._replace(squared_error=row.squared_error**0.5))
                for row in getattr(self, "violated", [])
            ],
            "largest": list(map(one, self.largest)),
        }
        return "\n".join(
            f"{'' if k else title:<12}{line}"
            for title, lines in sections.items()
            for k, line in enumerate(lines)
        )

    __str__ = report


def _violated(graph: Graph, values: Values) -> tuple[list[RowError], int]:
    """The rows that are further from being met than rounding, and how many equations there are."""
    if not any(graph.constraints):
        return [], 0
    lowered = lower(graph, values, ConjugateGradient())
    by_term, found, equations = jax.jit(violations)(lowered.system, lowered.values), [], 0
    for k, (constraint, block) in enumerate(zip(graph.constraints, lowered.blocks, strict=True)):
        if block is None:
            continue
        own = np.asarray(by_term[block.term])[block.rows]
        equations += own[counted_rows(rows_of(constraint))].size * isinstance(constraint, Equality)
        worst = np.nan_to_num(own.max(axis=1).astype(np.float64), nan=np.inf, posinf=np.inf)
        for row in np.flatnonzero(worst > np.finfo(lowered.dtype).eps ** 0.5).tolist():
            on = tuple((v.name, int(v.index[row])) for v in constraint.variables)
            found.append(RowError(k, constraint.name, row, on, float(worst[row] ** 2)))
    return sorted(found, key=lambda error: -error.squared_error), equations


def diagnose(graph: Graph, values: Values, *, largest: int = 5) -> Diagnosis:
    """Examine a graph at these values, an initial guess or a solution. Not under `jit`."""
    used, terms, _, _ = bind(with_factors(graph, all_rows(graph)), values)
    links = Connectivity.of(without_idle_rows(graph, values), values)
    touched = np.flatnonzero(links.touched)
    touched = touched[np.argsort(links.label[touched], kind="stable")]
    groups = (
        np.split(touched, np.flatnonzero(np.diff(links.label[touched])) + 1) if len(touched) else []
    )

    numbered = [(k, factor) for k, factor in enumerate(graph.factors) if len(factor)]
    squares = graph.squared_errors(values)
    broken: list[RowError] = []
    worst: list[RowError] = []
    total, freedom = 0.0, 0
    for (k, factor), term in zip(numbered, terms, strict=False):
        s, rows = np.asarray(squares[k], np.float64), np.flatnonzero(counted_rows(factor))
        finite = rows[np.isfinite(s[rows])]
        chosen = finite[np.argsort(-s[finite], kind="stable")[: largest * term.is_squared]]
        for found, picked in ((broken, np.setdiff1d(rows, finite)), (worst, chosen)):
            for row in picked.tolist():
                on = tuple((v.name, int(v.index[row])) for v in factor.variables)
                found.append(RowError(k, factor.name, row, on, float(s[row])))
        total += float(s[rows].sum())
        freedom += len(rows) * term.error_size * term.is_squared
    violated, equations = _violated(graph, values)
    freedom += equations
    free = links.nodes.rows(np.flatnonzero(links.touched & ~links.nodes.fixed(graph)))
    freedom -= sum(len(rows) * tangent_size(one_row(used[name])) for name, rows in free.items())
    return Diagnosis(
        components=[links.nodes.rows(group) for group in groups],
        unanchored=[k for k, group in enumerate(groups) if not links.anchored[group[0]]],
        untouched=links.nodes.rows(np.flatnonzero(~links.touched)),
        non_finite=broken,
        largest=sorted(worst, key=lambda error: -error.squared_error)[:largest],
        chi_squared=total,
        degrees_of_freedom=freedom,
        violated=violated[:largest],
        precision=too_coarse(used, usual_sigmas(graph)),
    )
