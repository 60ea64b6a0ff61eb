"""What every solver can be told."""

import dataclasses
import operator
from typing import Any, Literal

import jax

from ..linear import LinearSolver, SparseCholesky


def _require_count(name: str, value: Any, least: int) -> None:
    if not hasattr(value, "__index__") or operator.index(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Implicit:
    """Differentiate the optimum through its zero gradient, in memory independent of the steps.

    With `hessian="gauss_newton"`, JᵀJ stands in for the Hessian. That is cheaper, and exact only
    where the errors are zero or linear.
    """

    hessian: Literal["exact", "gauss_newton"] = "exact"

    def __post_init__(self) -> None:
        if self.hessian not in ("exact", "gauss_newton"):
            raise ValueError(f"hessian must be 'exact' or 'gauss_newton', got {self.hessian!r}")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Unrolled:
    """Take this many steps, in place of `max_iterations`, and differentiate through each.

    The damping and the verdict on each step count as constants.
    """

    steps: int

    def __post_init__(self) -> None:
        _require_count("steps", self.steps, 1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Solver:
    """The options that `LevenbergMarquardt`, `Dogleg` and `GaussNewton` share.

    Attributes:
        max_iterations: The most steps to try, rejected ones included.
        tolerance: Stop when a step near a stationary point lowers the cost by less than this
            fraction of it. At 1e-14 and below, go on until the values have every digit.
        constraint_tolerance: The largest violation that `Status.CONVERGED` allows, in the units of
            the constraints' functions. By default 1e-8 in float64 and 2e-5 in float32, or more for
            an entry whose own rounding is more.
        linear_solver: `SparseCholesky`, `DenseCholesky` or `ConjugateGradient`.
        jacobians: "analytic" uses the closed forms of the factors that have one.
        derivative: How JAX differentiates the solve: `Implicit` or `Unrolled`.
    """

    max_iterations: int = 100
    tolerance: float = 1e-6
    constraint_tolerance: float | None = None
    linear_solver: LinearSolver = dataclasses.field(default_factory=SparseCholesky)
    jacobians: Literal["autodiff", "analytic"] = "autodiff"
    derivative: Implicit | Unrolled = dataclasses.field(default_factory=Implicit)

    def __post_init__(self) -> None:
        _require_count("max_iterations", self.max_iterations, 0)
        if not self.tolerance >= 0:
            raise ValueError(f"tolerance must not be negative, got {self.tolerance!r}")
        if self.constraint_tolerance is not None and not self.constraint_tolerance >= 0:
            raise ValueError(
                f"constraint_tolerance must not be negative, got {self.constraint_tolerance!r}"
            )
        if not isinstance(self.linear_solver, LinearSolver):
            raise TypeError(
                f"linear_solver must be like jg.SparseCholesky(), got {self.linear_solver!r}"
            )
        if self.jacobians not in ("autodiff", "analytic"):
            raise ValueError(f"jacobians must be 'autodiff' or 'analytic', got {self.jacobians!r}")
        if not isinstance(self.derivative, Implicit | Unrolled):
            raise TypeError(
                f"derivative must be jg.Implicit() or jg.Unrolled(n), got {self.derivative!r}"
            )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Differentiated(Implicit):
    """`Implicit`, in a solve whose derivative is being taken."""


def step_limit(solver: Solver) -> int:
    rule = solver.derivative
    return rule.steps if isinstance(rule, Unrolled) else solver.max_iterations
