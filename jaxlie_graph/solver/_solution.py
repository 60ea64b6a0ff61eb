"""What a solve returns."""

import copy
import dataclasses
import enum
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import is_traced, namespace
from ..graph import Values
from ..storage import stored_as
from ..system import too_coarse


class Status(enum.IntEnum):
    """Why a solve stopped."""

    CONVERGED = 0
    """A feasible and stationary point, to the tolerances or to the precision of the numbers."""
    MAX_ITERATIONS = 1
    """The steps ran out first."""
    NON_FINITE = 2
    """The cost or its gradient was NaN or infinite."""
    STALLED = 3
    """No step lowered the cost, though the gradient is not small: a kink, a singularity, or a wrong
    Jacobian. Or the precision cannot meet `constraint_tolerance`."""
    SINGULAR = 4
    """Gauss-Newton met a direction that nothing constrains."""
    INFEASIBLE = 5
    """The violation of the constraints is stationary, and is not zero."""

    def __str__(self) -> str:
        return self.name.lower()

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)


_WORST_ROWS = 3  # that a report names
_REASONS = {
    Status.CONVERGED: "the cost stopped falling, at a stationary point",
    Status.MAX_ITERATIONS: "the steps ran out while the cost was still falling",
    Status.NON_FINITE: "the cost or its gradient is NaN or infinite",
    Status.STALLED: "no step helps, though the gradient or the violation is not small",
    Status.SINGULAR: "some direction is not constrained",
    Status.INFEASIBLE: "the constraints cannot be met from here",
}


class _History:
    """Pads the costs with NaN only when they are read, so that `jax_debug_nans` sees none."""

    def __set__(self, solution: "Solution", costs: Any) -> None:
        vars(solution)["cost_history"] = costs

    def __get__(self, solution: "Solution | None", _: type) -> Any:
        if solution is None:
            raise AttributeError("cost_history")  # tells the dataclass that there is no default
        costs, steps = vars(solution)["cost_history"], solution.iterations
        arrays = Array | np.ndarray | np.generic
        if (
            not (isinstance(costs, arrays) and isinstance(steps, arrays))
            or costs.shape[:-1] != steps.shape
            or not costs.ndim
            or steps.dtype.kind != "i"
        ):
            return costs  # a tree of something else, such as shapes or gradients
        xp = namespace((costs, steps))
        taken = (
            xp.broadcast_to(np.arange(costs.shape[-1], dtype=steps.dtype), costs.shape)
            <= xp.asarray(steps)[..., None]
        )
        padded = xp.where(taken, costs, np.nan)
        return jax.device_put(padded) if xp is np and isinstance(costs, Array) else padded


@dataclasses.dataclass(frozen=True, repr=False)
class Solution:
    """A pytree. Under `vmap` every array gains the batch's axis."""

    values: Values
    cost: Array
    initial_cost: Array
    iterations: Array
    """Steps tried: accepted and rejected."""
    accepted_steps: Array
    cost_history: Array = _History()  # type: ignore[assignment]
    """(max_iterations + 1,): the initial cost, the cost after each step tried, then NaN.

    A rejected step leaves the cost as it was.
    """
    # mypy takes the descriptor above for a default.
    _status: Array  # type: ignore[misc]
    _backend: Array  # type: ignore[misc]  # into `_backends`; a trace may not know the platform
    _backends: tuple[str, ...]  # type: ignore[misc]
    _constraint_rows: Any = None  # each constraint's multipliers, and its rows' violations
    _notes: Any = None  # for the report
    _ending: Any = None  # the gradient's norm, the damping, and whether rounding ended the solve

    @property
    def gradient_norm(self) -> Array:
        """The Euclidean norm of the gradient at `values`, over right steps of the free variables.

        With constraints it is the Lagrangian's, at `multipliers`. It is NaN in a solution that an
        earlier release stored.
        """
        return self._ending[0] if self._ending else jnp.full_like(self.cost, np.nan)

    @property
    def damping(self) -> Array:
        """λ after the last step that was kept, to pass to a similar solve as `damping=`."""
        return self._ending[1] if self._ending else jnp.zeros_like(self.cost)

    @property
    def multipliers(self) -> list[Array]:
        """λ in L = cost + λᵀ function: for each constraint, in the order given, (rows, size).

        An inequality's are at least zero. Those of bounds are positive at the upper limit, and
        negative at the lower.
        """
        return list(self._constraint_rows[0]) if self._constraint_rows else []

    @property
    def violation(self) -> Array:
        """The largest of any constraint's, in its function's units; zero if there are none."""
        each = self._constraint_rows[1] if self._constraint_rows else []
        worst = (jnp.max(rows, axis=-1, initial=0.0) for rows in each)
        return functools.reduce(jnp.maximum, worst, jnp.zeros_like(self.cost))

    @property
    def rejected_steps(self) -> Array:
        """Steps that did not lower the best cost, or whose factorisation failed."""
        return self.iterations - self.accepted_steps

    @property
    def converged(self) -> Array:
        """Whether the status is `Status.CONVERGED`."""
        return self._status == int(Status.CONVERGED)

    @property
    def status(self) -> Any:
        """A `Status`; or, when traced or batched, an array of its integer codes."""
        if is_traced(self._status) or np.ndim(self._status):
            return self._status
        return Status(int(self._status))

    @property
    def backend(self) -> str:
        """The linear solver that ran: "native", "xla", "dense" or "cg"."""
        if len(self._backends) == 1:
            return self._backends[0]
        return (
            "auto"
            if is_traced(self._backend)
            else self._backends[np.asarray(self._backend).flat[0]]
        )

    def check(self) -> Self:
        """The solution itself if it converged, in every member of a batch.

        Under a transform, it checks when the compiled code runs, and JAX wraps the error.

        Raises:
            SolveError: If not, with the report.
        """
        if is_traced(self._status):
            jax.debug.callback(Solution.check, lax.stop_gradient(self))
        elif not np.all(self.converged):
            raise SolveError(self)
        return self

    def report(self) -> str:
        """A few lines for a person. Call it outside `jit`."""
        if not isinstance(self.cost, Array | np.ndarray | np.generic) or is_traced(self):
            return "Solution(traced)"
        codes, steps = np.asarray(self._status), np.asarray(self.iterations)
        before, after = np.asarray(self.initial_cost), np.asarray(self.cost)
        if codes.ndim:
            tally = zip(*np.unique(codes, return_counts=True), strict=True)
            lines = {
                "status": ", ".join(f"{n} {Status(code)}" for code, n in tally),
                "cost": f"{np.median(before):.9g} -> {np.median(after):.9g} (medians)",
                "iterations": f"{steps.min()} to {steps.max()}",
            }
        else:
            accepted = int(self.accepted_steps)
            lines = {
                "status": f"{self.status}: {_REASONS[self.status]}",
                "cost": f"{before:.9g} -> {after:.9g}",
                "iterations": f"{steps} ({accepted} accepted, {steps - accepted} rejected)",
            }
        notes = self._notes or {}
        if self._constraint_rows:
            lines["violation"] = _violation_line(
                notes["constraints"], self._constraint_rows[1], codes
            )
        if self._ending:
            lines["gradient"] = f"{np.asarray(self._ending[0]).max():.3g}" + " at most" * bool(
                codes.ndim
            )
            if rounded := np.count_nonzero(self._ending[2]):
                lines["precision"] = (
                    f"{after.dtype}'s rounding ended the solve before the tolerances were met"
                    + f", in {rounded} of {codes.size}" * bool(codes.ndim)
                )
        if "sigmas" in notes and (coarse := too_coarse(self.values, notes["sigmas"])):
            lines["precision"] = coarse
        lines["backend"] = f"{self.backend}, {after.dtype}"
        if "rows" in notes:
            on_cpu = all(d.platform == "cpu" for d in getattr(self.cost, "devices", tuple)())
            lines["rows"] = _rows_line(notes["rows"] if on_cpu else None)
        return "\n".join(f"{key:<12}{text}" for key, text in lines.items())

    __repr__ = report


def with_note(solution: Solution, **notes: Any) -> Solution:
    """A copy that has more for its report."""
    other = copy.copy(solution)
    vars(other)["_notes"] = vars(solution)["_notes"] | notes
    return other


class SolveError(RuntimeError):
    """A solve did not converge. `Solution.check` raises it."""

    solution: Solution

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution)
        self.solution = solution

    def __str__(self) -> str:
        return f"the solve did not converge\n{self.solution.report()}"


def _violation_line(names: list[str], violations: list[Array], codes: np.ndarray) -> str:
    """The largest violation, and unless all is well, the worst rows of the worst member."""
    rows = [
        np.nan_to_num(np.asarray(each), nan=np.inf).reshape(codes.size, -1) for each in violations
    ]
    table = np.hstack(rows)
    text = f"{table.max(initial=0):.3g}"
    if np.all(codes == Status.CONVERGED) or not table.size:
        return text
    member = table.max(axis=1).argmax()
    labels = [
        (name, row) for name, each in zip(names, rows, strict=True) for row in range(each.shape[1])
    ]
    worst = [
        k for k in np.argsort(-table[member], kind="stable")[:_WORST_ROWS] if table[member, k] > 0
    ]
    named = ", ".join(f"{labels[k][0]} row {labels[k][1]} ({table[member, k]:.3g})" for k in worst)
    return (
        text
        + (f": {named}" if named else "")
        + (f", in member {member}" if codes.ndim and named else "")
    )


def _rows_line(places: list[tuple[str, str | None]] | None) -> str:
    if places is None:
        return "all on XLA"
    taped = ", ".join(dict.fromkeys(name for name, obstacle in places if obstacle is None))
    others = [f"{name} on XLA, because of {obstacle}" for name, obstacle in places if obstacle]
    return "; ".join([f"{taped} on the kernel"] * bool(taped) + others)


@stored_as("solution's structure")
@dataclasses.dataclass(frozen=True)
class _Structure:
    """Notes are not compared, so that any two solves can be the branches of a `cond`."""

    backends: tuple[str, ...]
    notes: Any = dataclasses.field(compare=False)


_LEAVES = [f.name for f in dataclasses.fields(Solution) if f.name not in ("_backends", "_notes")]


def _flatten(solution: Solution) -> tuple[list[Any], _Structure]:
    fields = vars(solution)  # a pickle of an earlier release lacks the last few
    leaves = [(jax.tree_util.GetAttrKey(name), fields.get(name)) for name in _LEAVES]
    return leaves, _Structure(fields["_backends"], fields.get("_notes"))


def _unflatten(structure: _Structure, leaves: Any) -> Solution:
    fields = dict(zip(_LEAVES, leaves, strict=True))
    return Solution(**fields, _backends=structure.backends, _notes=structure.notes)


jax.tree_util.register_pytree_with_keys(Solution, _flatten, _unflatten)
