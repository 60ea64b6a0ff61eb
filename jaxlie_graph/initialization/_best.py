"""The command's default: solve from the given values and from our own, and keep the better."""

import numpy as np

from ..graph import Role, Values, factors_in_role
from ..groups import SE2, SE3, Sim3
from ..linear import SparseCholesky
from ..solver import Progress, Solution, Solver, checked_solver, solve
from ..system import Graph
from ._chordal import CHORDAL_GROUPS
from ._initialize import Method, initialize
from ._points import observations_of


def solve_from_best_guess(
    graph: Graph, values: Values, solver: Solver | None = None, progress: Progress | None = None
) -> tuple[Solution, str]:
    """The solution, never dearer than `solve`'s from `values`, and the name of its guess.

    An initial guess's cost does not tell which local minimum it leads to, so the given values
    always get a solve.
    """
    solver = checked_solver(solver)
    given = solve(graph, values, solver, progress=progress)
    guesses = {
        method: initialize(graph, values, method, solver=solver)
        for method in _methods_for(graph, values, solver)
    }
    if not guesses:
        return given, "file"
    # Costing a guess compiles a program, which a single candidate can do without.
    method, *others = guesses
    if others:
        method = min(guesses, key=lambda name: _comparable(graph.cost(guesses[name])))
    ours = solve(graph, guesses[method], solver, progress=progress)
    return (ours, method) if _comparable(ours.cost) < _comparable(given.cost) else (given, "file")


def _methods_for(graph: Graph, values: Values, solver: Solver) -> list[Method]:
    if not factors_in_role(graph, Role.BETWEEN):
        return []
    posed = any(isinstance(batch, SE2 | SE3 | Sim3) for batch in values.values())
    relaxed = any(isinstance(batch, CHORDAL_GROUPS) for batch in values.values())
    # What is too large to factor cannot be relaxed either.
    direct = isinstance(solver.linear_solver, SparseCholesky)
    methods: list[Method] = ["chordal" if relaxed and direct else "tree"]
    if posed and any(observations_of(graph, values, name) for name in values):
        methods.append("incremental")
    return methods


def _comparable(cost: object) -> float:
    """NaN loses to everything."""
    number = float(np.asarray(cost))
    return np.inf if np.isnan(number) else number
