"""What the commands print, for people and as JSON."""

import dataclasses
import json
import math
from typing import Any, NamedTuple

import numpy as np

from ..checks import Diagnosis, diagnose
from ..graph import is_fixed, name_rows, with_factors
from ..io import Problem, count_merged_poses
from ..solver import Solution, Status
from ..system import Graph

IN_PIXELS = ("bal", "bundler", "colmap")
_ERRORS = {"log": "log(Z^-1 Xi^-1 Xj)", "g2o": "g2o's own"}


class Report(NamedTuple):
    text: str
    numbers: dict[str, Any]

    def json(self) -> str:
        return json.dumps(_plain(self.numbers), allow_nan=False)


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so those become null."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def converged(solution: Solution) -> bool:
    """On the host, where `solution.converged` would compile a program."""
    return solution.status == Status.CONVERGED


def line(title: str, text: object) -> str:
    return f"{title:<12}{text}"


def _sizes(problem: Problem) -> tuple[list[str], dict[str, Any]]:
    variables = {name: len(ids) for name, ids in problem.ids.items()}
    factors: dict[str, int] = {}
    for factor in problem.graph.factors:
        factors[factor.name] = factors.get(factor.name, 0) + len(factor)
    numbers = {"variables": variables, "factors": factors}
    lines = [
        line(k, ", ".join(f"{n:,} {name}" for name, n in v.items()) or "none")
        for k, v in numbers.items()
    ]
    if merged := count_merged_poses(problem):
        lines.append(line("merged", f"{merged:,} poses by EQUIV; --equiv ignore keeps them apart"))
    return lines, numbers


def _fixed_ids(
    problem: Problem, graph: Graph, besides: Graph | None = None
) -> dict[str, np.ndarray]:
    found: dict[str, np.ndarray] = {}
    for name, ids in problem.ids.items():
        rows = is_fixed(graph, name, len(ids)) & ~is_fixed(besides or Graph([]), name, len(ids))
        found |= {name: ids[rows]} if rows.any() else {}
    return found


def _diagnosis(problem: Problem, diagnosis: Diagnosis) -> dict[str, Any]:
    def rows(errors: list[Any]) -> list[dict[str, Any]]:
        return [
            {
                "factor": e.name,
                "row": e.row,
                "ids": [problem.ids[n][k] for n, k in e.variables],
                "chi2": e.squared_error,
            }
            for e in errors
        ]

    return {
        "chi2_per_dof": diagnosis.chi_squared_per_dof,
        "components": len(diagnosis.components),
        "untouched": {
            name: problem.ids[name][index] for name, index in diagnosis.untouched.items()
        },
        "non_finite": rows(diagnosis.non_finite),
        "largest_errors": rows(diagnosis.largest),
    }


def _convention(problem: Problem, error: str) -> str:
    return line(
        "error",
        f"{'pixels' if problem.format in IN_PIXELS else _ERRORS[error]}; the cost is half of chi2",
    )


def described(problem: Problem, error: str) -> Report:
    lines, numbers = _sizes(problem)
    lines, numbers = [line("format", problem.format), *lines], {"format": problem.format, **numbers}
    if problem.timestamps is not None:
        unit = 1.0 if problem.timestamps.dtype.kind == "f" else 1e-9
        numbers["duration"] = float(np.ptp(problem.timestamps)) * unit
        lines.append(line("duration", f"{numbers['duration']:.6g} s"))
    if problem.graph.factors:
        diagnosis, fixed = (
            diagnose(problem.graph, problem.values, largest=3),
            _fixed_ids(problem, problem.graph),
        )
        numbers |= {"fixed": fixed, "cost": diagnosis.chi_squared / 2, "error": error} | _diagnosis(
            problem, diagnosis
        )
        lines += [
            line("fixed", name_rows(fixed) or "nothing"),
            line("cost", f"{numbers['cost']:.9g}"),
        ]
        lines += [_convention(problem, error), diagnosis.report(problem.ids)]
    return Report("\n".join(lines), numbers)


def solved(
    problem: Problem,
    graph: Graph,
    solution: Solution,
    inliers: list[np.ndarray] | None,
    start: str,
    error: str,
    seconds: float,
) -> Report:
    """`graph` is the problem's, anchored. The initial cost is always at the file's values."""
    lines, numbers = _sizes(problem)
    anchored = _fixed_ids(problem, graph, besides=problem.graph)
    if anchored:
        lines.append(
            line(
                "anchored", f"{name_rows(anchored)}, the first of each component that nothing held"
            )
        )
    if inliers is not None:
        pairs = list(zip(graph.factors, inliers, strict=True))
        numbers["rejected"] = [
            {
                "factor": factor.name,
                "row": row,
                "ids": [problem.ids[v.name][v.index[row]] for v in factor.variables],
            }
            for factor, kept in pairs
            for row in np.flatnonzero(~kept)
        ]
        total = sum(map(len, inliers))
        lines.append(
            line(
                "rejected",
                f"{len(numbers['rejected']):,} of {total:,} edges; the costs leave them out",
            )
        )
        graph = with_factors(graph, [factor.replace(mask=kept) for factor, kept in pairs])

    initial = diagnose(graph, problem.values, largest=0).chi_squared / 2
    diagnosis = diagnose(graph, solution.values, largest=3)
    own = (
        "the given values"
        if start == "file"
        else f"{start}, at cost {float(solution.initial_cost):.9g}"
    )
    lines += [line("guess", start if inliers is not None else own)]
    lines += [dataclasses.replace(solution, initial_cost=np.float64(initial)).report()]  # type: ignore[arg-type]
    lines += [
        _convention(problem, error),
        diagnosis.report(problem.ids),
        line("time", f"{seconds:.2f} s"),
    ]
    iterations, accepted = int(solution.iterations), int(solution.accepted_steps)
    numbers |= {
        "initial_cost": initial,
        "cost": float(solution.cost),
        "iterations": iterations,
        "accepted_steps": accepted,
        "rejected_steps": iterations - accepted,
        "converged": converged(solution),
        "status": str(solution.status),
        "backend": solution.backend,
        "init": start,
        "start_cost": float(solution.initial_cost),
        "error": error,
        "anchored": anchored,
        "seconds": seconds,
    }
    return Report("\n".join(lines), numbers | _diagnosis(problem, diagnosis))
