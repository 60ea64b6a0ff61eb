"""`jaxlie-graph compare`: a trajectory's error against the truth."""

import functools
import io
import re
from argparse import Namespace
from typing import Any

import jax
import numpy as np

from .. import metrics
from ..groups import SE3
from ..io import FormatError, Problem, read, replacing
from ._pairing import pair
from ._report import Report, line
from ._usage import UsageError, checked_picture_format


@functools.partial(jax.jit, static_argnums=(2, 3))
def _errors(estimate: SE3, truth: SE3, alignment: Any, delta: int) -> tuple[Any, ...]:
    aligned = metrics.align(estimate, truth, alignment)
    relative = metrics.relative_error(aligned, truth, delta=delta)
    return aligned, metrics.absolute_error(aligned, truth, None), relative


def _statistics(errors: np.ndarray) -> dict[str, float]:
    rmse = np.sqrt(np.mean(errors**2))
    return {"rmse": rmse, "mean": errors.mean(), "median": np.median(errors), "max": errors.max()}


def _report(head: str, numbers: dict[str, Any], errors: dict[str, Any]) -> Report:
    lines = [line("pairs", head), line("alignment", numbers["alignment"])]
    lines.append(line("", f"{'':<20}" + "".join(f"{k:>12}" for k in _statistics(np.zeros(1)))))
    for title, error in errors.items():
        found = {name: _statistics(x) for name, x in error._asdict().items()}
        numbers[title] = {f"{name}_{k}": x for name, row in found.items() for k, x in row.items()}
        for name, label, unit in (
            ("translation", "translation", 1.0),
            ("rotation", "rotation (degrees)", np.degrees(1.0)),
        ):
            cells = "".join(f"{unit * x:>12.5g}" for x in found[name].values())
            lines.append(line(title, f"{label:<20}{cells}"))
    return Report("\n".join(lines), numbers)


def _picture(format: str, aligned: SE3, truth: SE3, error: Any, times: Any) -> bytes:
    from .. import plot

    figure = plot.Figure(figsize=(12, 6), layout="constrained")
    panels = figure.subplot_mosaic([["map", "translation"], ["map", "rotation"]])
    # Seen along the axis that it moves least on: z for most robots, and y for KITTI's camera.
    paths = [np.asarray(x.translation()) for x in (truth, aligned)]
    plane = np.delete(np.arange(3), 2 - np.ptp(paths[0], axis=0)[::-1].argmin())
    plot.trajectory(paths[0][:, plane], panels["map"], color="k", linestyle="--", label="truth")
    plot.trajectory(paths[1][:, plane], panels["map"], label="estimate")
    panels["map"].set(xlabel="xyz"[plane[0]], ylabel="xyz"[plane[1]])
    panels["map"].set_aspect("equal", adjustable="datalim")
    panels["map"].legend()
    along = np.arange(len(truth)) if times is None else times - times.min()
    for name, sizes, unit in (
        ("translation", error.translation, ""),
        ("rotation", np.degrees(error.rotation), " (degrees)"),
    ):
        panels[name].plot(along, sizes, linewidth=0.9)
        panels[name].set(
            xlabel="pose" if times is None else "seconds", ylabel=f"{name} error{unit}"
        )
    figure.savefig(picture := io.BytesIO(), format=format, dpi=110)
    return picture.getvalue()


def _read_truth(arguments: Namespace) -> Problem:
    try:
        return read(arguments.truth, format=arguments.truth_format, columns=arguments.truth_columns)
    except FormatError as error:  # whose advice must name this file's flags
        raise FormatError(re.sub("--(columns|format)", r"--truth-\1", str(error))) from None


def compare(arguments: Namespace) -> int:
    picture_format = arguments.plot and checked_picture_format(arguments.plot)
    problems = (
        read(arguments.estimate, format=arguments.format, columns=arguments.columns),
        _read_truth(arguments),
    )
    estimate, truth, by, seconds, totals = pair(*problems, arguments.max_gap)
    if len(truth) <= arguments.delta:
        raise UsageError(f"{len(truth)} poses pair by {by}, too few for --delta {arguments.delta}")
    alignment = None if arguments.alignment == "none" else arguments.alignment
    aligned, *errors = _errors(estimate, truth, alignment, arguments.delta)
    absolute, relative = jax.device_get(errors)

    head = f"{len(truth):,} by {by}, of {totals[0]:,} estimated and {totals[1]:,} true poses"
    numbers = {
        "pairs": len(truth),
        "paired_by": by,
        "alignment": arguments.alignment,
        "delta": arguments.delta,
    }
    facts = _report(head, numbers, {"absolute": absolute, "relative": relative})
    if picture_format:
        with replacing(arguments.plot) as file:
            file.write(_picture(picture_format, aligned, truth, absolute, seconds))
    print(facts.json() if arguments.json else facts.text)
    return 0
