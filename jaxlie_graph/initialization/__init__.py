"""Initial values from the measurements alone."""

from ._best import solve_from_best_guess
from ._complete import complete
from ._initialize import METHODS, initialize
from ._loci import triangulate
from ._points import initialize_points
from ._tree import Forest, shortest_paths

__all__ = [
    "METHODS",
    "Forest",
    "complete",
    "initialize",
    "initialize_points",
    "shortest_paths",
    "solve_from_best_guess",
    "triangulate",
]
