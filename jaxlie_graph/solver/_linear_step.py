"""The derivative of one step of least squares, from the equation that it solves.

The step s makes Jᵀ(e + Js) + shift·s zero. That is a sum over rows, so its derivative is taken row
by row, and no tangent or cotangent of J is ever stored.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..autodiff import lasting_jvp
from ..graph import Values
from ..linear import Factorization, damping_shift
from ..system import System, model_gradient, model_product
from ._tangents import push


@lasting_jvp
def with_derivatives(system: System, values: Values, factor: Factorization, step: Array) -> Array:
    """The step, which this factor gave at these values. The damping counts as a constant."""
    return step


@functools.partial(with_derivatives.defjvp, symbolic_zeros=True)
def _with_derivatives_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (system, values, factor, _), step = primals, with_derivatives(*primals)
    shift = damping_shift(factor.diagonal, factor.damping)
    change = push(functools.partial(model_gradient, step=step), (system, values), tangents[:2])
    return step, lax.custom_linear_solve(
        lambda x: model_product(system, values, x) + shift * x,
        -change,
        lambda _, b: jnp.where(factor.ok, factor.solve(b), 0.0),
        symmetric=True,
    )
