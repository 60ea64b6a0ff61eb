"""Starting values from the measurements alone."""

import functools
from typing import Literal

import numpy as np

from ..arrays import is_staging, is_traced, to_jax
from ..batching import on_mesh_of_arguments
from ..graph import Values, as_given, count_rows, in_own_groups, is_fixed, require_least_squares
from ..linear import SparseCholesky
from ..solver import Solver, checked_solver
from ..system import Graph, bind
from ._chordal import CHORDAL_GROUPS, chordal
from ._complete import resect, trilaterate
from ._edges import families
from ._incremental import incremental
from ._inertial import inertial_guess, inertial_variables
from ._inverse_depth import as_points
from ._points import align_to_world, initialize_points
from ._tree import spanning_tree

Method = Literal["chordal", "tree", "odometry", "incremental"]
METHODS = ("chordal", "tree", "odometry", "incremental")


@on_mesh_of_arguments
def initialize(
    graph: Graph, values: Values, method: Method = "chordal", *, solver: Solver | None = None
) -> Values:
    """Values from the measurements alone. It works under `jit` and `vmap`.

    Poses and vectors follow from `between` and `prior` factors, then landmarks from their
    observations; one whose rays leave its depth open goes out along them, clear of the sensors.
    Fixed variables keep their values, as do those that none of these factors reach.
    A component with no fixed variable or prior is laid onto its position priors and fixed
    landmarks, or failing those, keeps its first pose. Outside a JAX transform, bearings, pixels
    and ranges of fixed nodes serve for that too, and points are also initialised from ranges alone.

    Args:
        graph: The problem.
        values: They give the types and sizes, and the values that are kept.
        method: "chordal" relaxes SO2, SE2, SO3 and SE3 to linear problems, and uses "tree" for the
            rest. "tree" chains along shortest paths, and "odometry" along consecutive rows.
            "incremental" solves a growing prefix of the trajectory, for loops that close only
            through landmarks after long drift.
        solver: For the incremental solves; its sparse backend serves "chordal" too.
    """
    require_least_squares(graph, "initialize")
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, got {method!r}")
    graph, own = in_own_groups(graph, values)
    found = bind(graph, own).values
    keep = {name: is_fixed(graph, name, count_rows(batch)) for name, batch in found.items()}
    initializer = functools.partial(_from_measurements, method, checked_solver(solver))
    return {**values, **as_given(to_jax(as_points(initializer, graph, found, keep)), values)}


def _from_measurements(
    method: Method, solver: Solver, graph: Graph, found: Values, keep: dict[str, np.ndarray]
) -> Values:
    chosen = solver.linear_solver
    linear = chosen if isinstance(chosen, SparseCholesky) else SparseCholesky()
    on_host, inertial = (
        not (is_traced((graph, found)) or is_staging()),
        inertial_variables(graph, found),
    )
    for family in families(graph, {k: x for k, x in found.items() if k not in inertial}):
        if method == "chordal" and family.betweens and isinstance(family.values, CHORDAL_GROUPS):
            found = found | family.split(chordal(family, linear))
        else:
            found = found | family.split(spanning_tree(family, family.fixed, method in METHODS[2:]))
        found = align_to_world(graph, found, family)
    found = inertial_guess(graph, found, solver)
    if on_host:
        found = trilaterate(graph, resect(graph, found, keep), keep)
    found = initialize_points(graph, found, keep)
    return incremental(graph, found, solver) if method == "incremental" else found
