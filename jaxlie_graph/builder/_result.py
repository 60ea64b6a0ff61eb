"""What `FactorGraph.optimize` and `FactorGraph.update` return."""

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
    """Whether the states were updated: not if the solve was non-finite, singular or infeasible."""
    optimized_ids: np.ndarray
    """The free nodes that some factor touches."""
    fixed_ids: np.ndarray

    @property
    def cost(self) -> float:
        """`final_cost`, by the name that `Solution` has for it."""
        return self.final_cost

    @property
    def status(self) -> Status:
        """`termination`, likewise."""
        return self.termination

    @property
    def converged(self) -> bool:
        """Whether the status is `CONVERGED`."""
        return self.termination == Status.CONVERGED


@dataclasses.dataclass(frozen=True, eq=False)
class UpdateResult:
    """The work of one update. The states themselves are in the graph."""

    steps: int
    """Incremental Gauss-Newton steps."""
    linearized_factors: int
    """Summed over the steps."""
    eliminated_nodes: int
    """How many nodes' part of the sparse factor was computed again, summed over the steps."""
    batch: OptimizationResult | None = None
    """Where those steps did not settle, the result of the batch solve that took their place."""
    points_without_depth: tuple[int, ...] = ()
    """The ids of the points that their observations put at infinity, or see with no parallax. Each
    is held at some depth in front of its sensors, and only its direction means anything."""

    @property
    def converged(self) -> bool:
        """False only if that batch solve did not converge either."""
        return self.batch is None or self.batch.converged
