"""One segment of a uniform, cumulative B-spline, and its derivatives over time.

The recurrences are those of Sommer, Usenko, Schubert, Demmel and Cremers (2020), section 4.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..groups import LieGroup, horner


@functools.cache
def _cumulative_basis(degree: int) -> np.ndarray:
    """Row j has the coefficients of the weight of the step to knot j + 1, the constant first."""

    def coefficient(knot: int, power: int) -> float:  # of the plain basis (Qin, 2000)
        terms = (
            (-1) ** (k - knot) * math.comb(degree + 1, k - knot) * (degree - k) ** (degree - power)
            for k in range(knot, degree + 1)
        )
        return math.comb(degree, power) * sum(terms) / math.factorial(degree)

    plain = np.array([[coefficient(k, n) for n in range(degree + 1)] for k in range(degree + 1)])
    return np.cumsum(plain[::-1], axis=0)[::-1][1:]


def _weights(degree: int, derivative: int, fraction: Array, like: Array) -> list[Array]:
    """Of each step between knots, with as many axes as `like`."""
    fraction = fraction.reshape(fraction.shape + (1,) * (like.ndim - fraction.ndim))
    rows = np.polynomial.polynomial.polyder(_cumulative_basis(degree), derivative, axis=1)
    fraction = fraction.astype(like.dtype)
    return [horner(row.tolist(), fraction) + jnp.zeros_like(fraction) for row in rows]


def blend(knots: Sequence[Any], fraction: Array, derivative: int) -> Any:
    """The value, or a derivative over the fraction, from a segment's degree + 1 knots.

    Each knot is an array or a group, with the axes of `fraction` first.
    """
    is_group, degree = isinstance(knots[0], LieGroup), len(knots) - 1
    steps = [a.local(b) if is_group else b - a for a, b in itertools.pairwise(knots)]

    def weighted(derivative: int) -> list[Array]:
        weights = _weights(degree, derivative, fraction, steps[0])
        return [weight * step for weight, step in zip(weights, steps, strict=True)]

    if not is_group:
        first, *rest = weighted(derivative)
        return sum(rest, first) if derivative else knots[0] + sum(rest, first)
    group = type(knots[0])
    if not derivative:
        return functools.reduce(group.retract, weighted(0), knots[0])
    each = zip(weighted(0), weighted(1), weighted(2), strict=True)
    _, velocity, acceleration = next(each)
    for step, step_rate, step_acceleration in each:
        back = group.exp(-step)
        velocity = back.transform_twist(velocity) + step_rate
        if derivative == 2:
            turning = group.bracket(velocity, step_rate)
            acceleration = back.transform_twist(acceleration) + turning + step_acceleration
    return velocity if derivative == 1 else acceleration
