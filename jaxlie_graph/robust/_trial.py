"""The rows on trial, and the solves that test them."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from ..graph import (
    Factor,
    Numbering,
    Role,
    Values,
    counted_rows,
    label_components,
    role_of,
    with_factors,
)
from ..solver import Progress, Solution, Solver, solve_lowered
from ..system import Graph, Lowered, bind, lower
from ._surprise import change_exceeded, surprises

# The chance that a sound row is over the gate: a graph of 10,000 closures seldom loses one.
FALSE_ALARM = 1e-5
# A round starts from the last one's map, and needs a map to judge by, not its last digits.
_ROUND_ITERATIONS = 8


class Evidence(NamedTuple):
    """What the map of some rows says of every row."""

    solution: Solution
    change: np.ndarray  # of χ², if the row joined the map or left it
    log_innovation_variance: (
        np.ndarray
    )  # the log variance of the map's prediction of it, over the row's own


def _has_finite_data(factor: Factor) -> np.ndarray:
    finite = np.ones(len(factor), bool)
    for leaf in jax.tree.leaves(factor.data):
        finite &= np.isfinite(np.asarray(leaf)).all(axis=tuple(range(1, leaf.ndim)))
    return finite


class Trial:
    """Every array has an entry for each row, numbered through all factors.

    A set of rows is an array of booleans. The set called `inside` is the one that makes the map.
    """

    def __init__(
        self,
        graph: Graph,
        values: Values,
        solver: Solver,
        trusted: list[np.ndarray],
        progress: Progress | None,
    ) -> None:
        from scipy.special import chdtri

        self.graph, self.values, self.solver, self.progress = graph, values, solver, progress
        self.lengths = [len(factor) for factor in graph.factors]
        self.counted = np.concatenate(list(map(counted_rows, graph.factors)))
        self.trusted = np.concatenate(trusted) & self.counted
        self.suspect = self.counted & ~self.trusted
        self.is_between = np.repeat(
            [role_of(factor) is Role.BETWEEN for factor in graph.factors], self.lengths
        )
        sizes = [term.error_size for term in bind(graph, values).terms]
        self.nodes = Numbering.of(values)
        tables = map(self.nodes.table, filter(None, graph.factors))
        # The first two nodes of each row; a prior's one node twice.
        self.ends = np.concatenate([table[:, [0, min(1, table.shape[1] - 1)]] for table in tables])
        self.is_finite = np.concatenate(list(map(_has_finite_data, graph.factors)))
        # For each node, the lowest one that trusted `between` rows join it to.
        self.chain = label_components(
            self.nodes.count, *self.ends[self.trusted & self.is_between].T
        )
        # The length of each row's error, and two quantiles of its χ² if it is sound.
        for_rows = functools.partial(np.repeat, repeats=[n for n in self.lengths if n])
        self.size = for_rows(sizes)
        self.gate, self.median = (for_rows(chdtri(sizes, x)) for x in (FALSE_ALARM, 0.5))
        # The same two of its `Evidence.change`.
        self.change_gate, self.change_median = (
            for_rows(change_exceeded(sizes, x)) for x in (FALSE_ALARM, 0.5)
        )

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        """One array for each factor."""
        return np.split(rows, np.cumsum(self.lengths)[:-1])

    def masked(self, inside: np.ndarray) -> Graph:
        pairs = zip(self.graph.factors, self.split(inside), strict=True)
        return with_factors(self.graph, [factor.replace(mask=mask) for factor, mask in pairs])

    def count_loops(self, rows: np.ndarray) -> int:
        """How many of these suspect rows are left when the chains are joined by the fewest."""
        chains, ends = np.unique(self.chain[self.ends[rows & self.is_between]], return_inverse=True)
        joined = label_components(len(chains), *ends.reshape(-1, 2).T)
        return int(rows.sum()) - (len(chains) - len(np.unique(joined)))

    def fits(self, values: Values) -> np.ndarray:
        """The rows whose own errors are under the gate."""
        return np.concatenate(self.graph.squared_errors(values)) < self.gate

    def solve(self, inside: np.ndarray, values: Values) -> Solution:
        return solve_lowered(self._lower(inside, values), values, self.solver, self.progress)

    def judge(self, inside: np.ndarray, values: Values) -> Evidence:
        lowered = self._lower(inside, values)
        solution = solve_lowered(lowered, values, self.solver, self.progress, _ROUND_ITERATIONS)
        padded = surprises(lowered, self.graph, solution.values)
        lengths = [n for n in self.lengths if n]
        change, log_determinant = (
            np.concatenate([x[:n] for x, n in zip(column, lengths, strict=True)])
            for column in zip(*padded, strict=True)
        )
        return Evidence(solution, change, log_determinant / self.size)

    def _lower(self, inside: np.ndarray, values: Values) -> Lowered:
        """Rows that are outside never enter the sparse factor, which false ones would fill in."""
        analytic = self.solver.jacobians == "analytic"
        return lower(
            self.masked(inside), values, self.solver.linear_solver, analytic=analytic, prune=True
        )
