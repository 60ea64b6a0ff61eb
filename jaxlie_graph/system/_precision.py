"""Coordinates so far from the origin that float32 cannot hold them to their own noise.

This runs on the host, on a sample of the rows, and compiles nothing.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..arrays import is_traced
from ..graph import Factor, GraphBase, Role, Values, kind_of, structure_of, whitener_of
from ..groups import LieGroup, as_own, parts

# Nearer than this, float32 holds a tenth of a millimetre, and moving the origin gains little.
_NEAR = 2.0**10
# From here on, it cannot tell positions four millimetres apart.
FLOAT32_REACH = 2.0**15
_COARSE = 0.5  # the spacing, in standard deviations, whose rounding adds 2% to the variance
_SAMPLE = 64
_LENGTHS = "pose_point", "range"  # kinds whose errors are lengths, besides those of these roles:
_ROLES = Role.PRIOR, Role.BETWEEN, Role.POSITION
_FEW = 0.1  # a factor with under this share of the rows, such as a tight prior, sets no scale


def _sample(array: Any) -> np.ndarray:
    return np.asarray(array)[:: max(1, len(array) // _SAMPLE)]


def _sigma(factor: Factor) -> float | None:
    """Of its first two entries, which are lengths; None if that is not known."""
    kind = kind_of(factor)
    is_in_lengths = (
        kind.role in _ROLES or kind.name in _LENGTHS if kind else factor.noise is not None
    )
    if not is_in_lengths or not len(factor) or is_traced(factor.noise):
        return None
    if factor.noise is None:
        return 1.0
    noise = whitener_of(factor.noise)
    rows = _sample(noise.value if noise.per_row else np.asarray(noise.value)[None]).astype(float)
    if noise.rank == 2:
        rows = 1 / np.maximum(np.linalg.norm(rows, axis=1), np.finfo(np.float32).tiny)
    return float(np.median(rows.reshape(len(rows), -1)[:, :2].max(axis=1)))


def usual_sigmas(graph: GraphBase) -> dict[str, float]:
    """For each variable, the finest noise that many of its rows have, where that is known."""
    found: dict[str, list[tuple[float, int]]] = {}
    for factor in graph.factors:
        if (sigma := _sigma(factor)) is not None and np.isfinite(sigma):
            for name in structure_of(factor).variables:
                found.setdefault(name, []).append((sigma, len(factor)))
    return {
        name: min(sigma for sigma, rows in own if rows >= _FEW * max(n for _, n in own))
        for name, own in found.items()
    }


def _reach(part: Any) -> float:
    """The usual size of its positions, or of its first three numbers."""
    numbers = np.asarray(part.parameters() if isinstance(part, LieGroup) else part)
    if isinstance(part, LieGroup):
        first = 2 * (part.space_dim - 1) if part.matrix_dim > part.space_dim else numbers.shape[-1]
        numbers = numbers[..., first : first + part.space_dim]
    elif numbers.ndim > 1:
        numbers = numbers[..., :3]
    if not numbers.size or not numbers.ndim:
        return 0.0
    rows = numbers.reshape(-1, numbers.shape[-1] if numbers.ndim > 1 else 1)
    return float(np.median(np.abs(np.nan_to_num(_sample(rows))).max(axis=1)))


def may_be_too_far(values: Values) -> bool:
    """A quick test, which most problems fail."""
    leaves = [x for x in jax.tree.leaves(values) if getattr(x, "dtype", None) == np.float32]
    if is_traced(leaves) or not all(getattr(x, "is_fully_addressable", True) for x in leaves):
        return False
    return any(np.abs(np.asarray(x)).max(initial=0) >= _NEAR for x in leaves)


def too_coarse(values: Values, sigmas: Mapping[str, float]) -> str | None:
    """What to tell the user of the worst variable, if float32 is too coarse for any."""
    found = []
    for name, batch in values.items() if may_be_too_far(values) else ():
        for part in parts(as_own(batch)):
            if getattr(part, "dtype", None) != np.float32 or (reach := _reach(part)) < _NEAR:
                continue
            spacing, sigma = float(np.spacing(np.float32(reach))), sigmas.get(name)
            is_pose = isinstance(part, LieGroup)
            if spacing >= _COARSE * sigma if sigma else is_pose and reach >= FLOAT32_REACH:
                found.append(
                    (spacing, name, reach, f", against a noise of {sigma:.3g}" if sigma else "")
                )
    if not found:
        return None
    spacing, name, reach, against = max(found)
    return (
        f"float32 lacks the precision for {name!r}: near {reach:.3g} its numbers are {spacing:.3g} "
        f"apart{against}; subtract an origin, or use float64"
    )
