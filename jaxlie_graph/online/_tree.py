"""What the engine asks of a linear solver that follows changes."""

from typing import NamedTuple, Protocol

import numpy as np


class Limits(NamedTuple):
    """The kernel reads these in this order."""

    far: float
    """A step with a larger entry calls for new linearisation points."""
    near: float
    """Those with an entry above this are then moved too, so that it happens less often."""
    spread: float
    """A change in a step, in standard deviations, that is too small to pass on to other nodes."""
    damping: float = 0.0
    """Marquardt's: this share of its diagonal is added to the part that is factored again."""
    review: float = 0.5
    """A factor is evaluated again once its error has changed by so many standard deviations."""
    robust_review: float = 0.05
    """The same where a loss's weight hangs on the error."""
    reweight: float = 0.01
    """A relative change of weight that is too small to factor again for."""
    pivot: float = 1e-14
    """A pivot below this share of its diagonal entry is rounding, and its direction is free."""
    loose_pivot: float = 1e-9
    """The same in a component with no prior or fixed node, where rounding has added up."""


class Solved(NamedTuple):
    free: int | None  # a variable that the factors do not determine; then nothing was solved
    eliminated: int  # how many variables
    far: np.ndarray  # variables that should get new linearisation points
    review: np.ndarray  # ascending handles of factors that should be evaluated again


class Reduced(NamedTuple):
    """The cost as a quadratic in the kept variables' steps, at the best steps of the others."""

    information: np.ndarray  # the Schur complement
    gradient: np.ndarray
    diagonal: np.ndarray  # of JᵀJ, before anything was taken from it
    explained: float  # the cost that the others' steps remove
    log_determinant: float  # of their part of JᵀJ; −∞ if a direction is free
    unknowns: float  # how many scalars they have
    is_anchored: float  # whether the kept variables are tied to a prior or a fixed variable
    eliminated: float  # how many variables had to be eliminated anew


class Tree(Protocol):
    """Minimises Σ weight ‖error + Jacobian · steps‖² over the steps of the free variables.

    Variables are small integers, and factors have handles. Both come as contiguous int64 arrays.
    """

    def put(
        self,
        handles: np.ndarray,
        variables: np.ndarray,
        sizes: np.ndarray,
        height: int,
        robust: bool,
        rows: np.ndarray,
        limits: Limits,
    ) -> None:
        """Add or replace factors on variables (n, k) of these sizes, from linearised rows."""

    def put_dense(
        self,
        handle: int,
        variables: np.ndarray,
        sizes: np.ndarray,
        hessian: np.ndarray | None,
        gradient: np.ndarray,
        anchors: bool = False,
        is_linear: bool = True,
    ) -> None:
        """Add or replace the cost gᵀx + ½ xᵀHx of these steps. With no H, it keeps its last one.

        It `anchors` if it stands for a prior. One that `is_linear` is never up for review.
        """

    def drop(self, handles: np.ndarray) -> None:
        """Remove factors. Handles that were never put are passed over."""

    def reset(self, variables: np.ndarray, fixed: bool | None = None) -> np.ndarray:
        """Zero these steps, and fix or free them if told. Returns their factors, ascending."""

    def steps(self, variables: np.ndarray, size: int) -> np.ndarray:
        """(n, size), valid until the next call; zero for a variable never solved for."""

    def solve(self, limits: Limits) -> Solved:
        """Bring the steps up to date."""

    def commit(self) -> None:
        """Make the present steps those that `rollback` returns to."""

    def rollback(self) -> None:
        """Restore the steps. The factors stay as they were last put."""

    def diagonal_blocks(self, variables: np.ndarray, size: int) -> np.ndarray:
        """(n, size, size) of JᵀJ, from the factors as they were last put."""

    def covariances(self, variables: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, float]:
        """A joint covariance for each row of variables (n, k), as of the last solve.

        Also the largest variance times its entry of JᵀJ, which is the factor by which rounding
        grows. It is infinite if a variable was not solved for.
        """

    def reduce(
        self, handles: np.ndarray, kept: np.ndarray, sizes: np.ndarray, limits: Limits
    ) -> Reduced:
        """Eliminate from these factors, as they were last put, all variables but the kept ones.

        Those others must have no further factors. A kept variable counts as free, even if fixed.
        What the last solve has already eliminated is not done again, and the tree is not changed.
        """

    def carry(self, variables: np.ndarray, first_rows: np.ndarray, motions: np.ndarray) -> None:
        """Straight after `reduce`, fill in the others' cheapest motions, given the kept ones'.

        Each column is one motion. The rows of all those factors' variables start at `first_rows`.
        """
