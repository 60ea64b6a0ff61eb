"""The solvers that a user chooses among."""

import dataclasses

import jax
import numpy as np

from ._options import Solver


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt(Solver):
    """Steps from (H + λ diag H) δ = −g, with λ adapted to how well the model predicts. The default.

    λ starts at `initial_damping`. Tiny is best: a bad step costs one factorisation, while needless
    damping costs many. A few steps in a row may go uphill before it damps, and the best point seen
    is returned. The other options are `Solver`'s.
    """

    initial_damping: float = 1e-14

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.initial_damping < np.inf:
            raise ValueError(
                f"initial_damping must be finite and not negative, got {self.initial_damping!r}"
            )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class GaussNewton(Solver):
    """Full undamped steps, even uphill. It needs a good initial guess and no free direction."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Dogleg(Solver):
    """Powell's dogleg, in the norm of the Hessian's diagonal. The region starts unbounded."""
