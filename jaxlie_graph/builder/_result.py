"""What `FactorGraph.optimize` returns."""

import dataclasses

import numpy as np

from ..solver import Status


@dataclasses.dataclass(frozen=True, eq=False)
class OptimizationResult:
    """A summary of one solve. The states themselves are in the graph."""

    initial_cost: float
    final_cost: float
    successful_steps: int
    unsuccessful_steps: int
    total_time: float
    """In seconds, with any compilation."""
    termination: Status
    is_usable: bool
    """Whether the states were updated: false only if the numbers were not finite, or singular."""
    optimized_ids: np.ndarray
    """The free nodes that some factor touches."""
    fixed_ids: np.ndarray
