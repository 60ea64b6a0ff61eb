"""What each command does."""

import contextlib
import dataclasses
import io
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from .. import linear, metrics, native, simulate, solver
from ..checks import anchor
from ..graph import with_factors
from ..initialization import initialize, solve_from_best_guess
from ..io import TRAJECTORIES, Limits, Problem, output_format, read, render, replacing, write
from ..robust import solve_robust
from ..solver import Progress
from . import _report
from ._usage import UsageError, checked_picture_format, require_writable


def _read(arguments: Namespace) -> Problem:
    options = (
        "format",
        "columns",
        "error",
        "skip_unknown",
        "default_information",
        "edge2_order",
        "equiv",
        "separate_point_ids",
        "refine",
    )
    limits = Limits(
        **{field.name: getattr(arguments, field.name) for field in dataclasses.fields(Limits)}
    )
    return read(
        arguments.file, limits=limits, **{name: getattr(arguments, name) for name in options}
    )


def _solver(arguments: Namespace) -> solver.Solver:
    name = arguments.linear_solver
    if name == "native" and not native.is_available():
        raise UsageError(
            "the native backend is not installed: reinstall with a C++17 compiler present"
        )
    others = {"dense": linear.DenseCholesky(), "cg": linear.ConjugateGradient()}
    method = {"lm": solver.LevenbergMarquardt, "dogleg": solver.Dogleg, "gn": solver.GaussNewton}
    return method[arguments.method](
        max_iterations=arguments.max_iterations,
        tolerance=arguments.tolerance,
        linear_solver=others.get(name)
        or linear.SparseCholesky(name, max_bytes=arguments.max_factor_bytes),
    )


@contextlib.contextmanager
def _progress() -> Iterator[Progress | None]:
    """One line that rewrites itself, on a terminal only."""
    if not sys.stderr.isatty():
        yield None
        return

    def show(text: str) -> None:
        print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)

    show("preparing")
    try:
        yield lambda iteration, cost: show(f"iteration {iteration:<4} cost {cost:.9g}")
    finally:
        show("")


def _picture(
    format: str, problem: Problem, solution: solver.Solution, initial: float, **options: Any
) -> bytes:
    from .. import plot

    titles = f"before: cost {initial:.6g}", f"after: cost {float(solution.cost):.6g}"
    figure = plot.before_and_after(
        problem.graph, problem.values, solution.values, titles=titles, **options
    )
    figure.savefig(picture := io.BytesIO(), format=format, dpi=110)
    return picture.getvalue()


def solve(arguments: Namespace) -> int:
    picture_format = arguments.plot and checked_picture_format(arguments.plot)
    if arguments.output == "-" and arguments.json:
        raise UsageError("--json and -o - cannot share standard output")
    if arguments.drop_rejected and not (arguments.robust and arguments.output):
        raise UsageError("--drop-rejected needs --robust and -o")
    problem = _read(arguments)
    if not problem.graph.factors:
        raise UsageError(f"{arguments.file}: there are no measurements to solve, only values")
    format = arguments.output and output_format(arguments.output, problem, arguments.output_format)
    require_writable(arguments.output, folder=bool(format) and format.startswith("colmap"))
    if format and format != problem.format:  # if it cannot hold the problem, fail before the work
        with warnings.catch_warnings(action="ignore"):
            render(problem, None, format)

    began, chosen = time.perf_counter(), _solver(arguments)
    # These formats hold nothing fixed, and damping takes care of their gauge.
    is_free = problem.format in ("bal", "bundler")
    graph = problem.graph if is_free else anchor(problem.graph, problem.values)
    start, inliers = arguments.init, None
    values = problem.values
    if start not in ("auto", "file"):
        if start == "incremental" and problem.format in _report.IN_PIXELS:
            raise UsageError(f"--init incremental needs a trajectory, which {problem.format} lacks")
        values = initialize(graph, values, start, solver=chosen)
    with _progress() as progress:
        if arguments.robust:
            verdict = solve_robust(graph, values, chosen, progress=progress)
            solution, inliers, start = verdict.solution, verdict.inliers, "trusted edges"
        elif start == "auto":
            solution, start = solve_from_best_guess(graph, values, chosen, progress)
        else:
            solution = solver.solve(graph, values, chosen, progress=progress)
    facts = _report.solved(
        problem, graph, solution, inliers, start, arguments.error, time.perf_counter() - began
    )

    with contextlib.ExitStack() as outputs:
        if solution.status == solver.Status.NON_FINITE and (format or picture_format):
            warnings.warn("the solve is not finite, so nothing was written", stacklevel=1)
            format = picture_format = None
        if picture_format:  # it takes its place only if the other output succeeds too
            picture = _picture(
                picture_format, problem, solution, facts.numbers["initial_cost"], inliers=inliers
            )
            outputs.enter_context(replacing(arguments.plot)).write(picture)
        if arguments.drop_rejected:
            kept = with_factors(problem.graph, verdict.graph.factors)
            problem = dataclasses.replace(problem, graph=kept)
        if format:
            write(arguments.output, problem, solution.values, format=format)
    print(
        facts.json() if arguments.json else facts.text,
        file=sys.stderr if arguments.output == "-" else sys.stdout,
    )
    return 0 if _report.converged(solution) else 1


def info(arguments: Namespace) -> int:
    facts = _report.described(_read(arguments), arguments.error)
    print(facts.json() if arguments.json else facts.text)
    return 0


def convert(arguments: Namespace) -> int:
    problem = _read(arguments)
    format = output_format(arguments.output, problem, arguments.output_format)
    if problem.graph.factors and format in TRAJECTORIES:
        warnings.warn(
            f"{format} is a trajectory format, so only the poses were written", stacklevel=1
        )
    write(arguments.output, problem, format=format)
    return 0


def demo(arguments: Namespace) -> int:
    path, format = arguments.plot or "demo.png", None
    try:
        format = checked_picture_format(path)
    except UsageError as error:
        if arguments.plot:
            raise
        warnings.warn(f"no picture was saved: {error}", stacklevel=1)
    problem, truth = simulate.city(2000, sigmas=(0.03, 0.03, 0.015), seed=1)
    began = time.perf_counter()
    with _progress() as progress:
        solution, start = solve_from_best_guess(problem.graph, problem.values, progress=progress)
    facts = _report.solved(
        problem, problem.graph, solution, None, start, "log", time.perf_counter() - began
    )
    errors = [
        metrics.absolute_error(v["pose"], truth["pose"]).translation_rmse
        for v in (problem.values, solution.values)
    ]
    print(facts.text)
    print(
        _report.line(
            "truth", f"position error {errors[0]:.3g} -> {errors[1]:.3g} (root mean square)"
        )
    )
    if format:
        aligned = {"pose": metrics.align(truth["pose"], solution.values["pose"])}
        with replacing(path) as file:
            file.write(
                _picture(format, problem, solution, facts.numbers["initial_cost"], truth=aligned)
            )
        print(_report.line("picture", path))
    return 0 if _report.converged(solution) else 1
