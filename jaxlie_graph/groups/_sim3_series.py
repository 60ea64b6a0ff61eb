"""Sim3's W = φ(σI + hat(w)), where φ(z) = (eᶻ − 1) / z.

With u = θ² and hat(w)³ = −u hat(w), W is a I + b hat(w) + c hat(w)². The eigenvalues σ and σ ± iθ
give a = φ(σ), b = Im φ(σ + iθ) / θ and c = (a − Re φ(σ + iθ)) / u. Written with the cₙ of `trig`,
these divide only by r = σ² + u. So two cases cover all four regimes: a series where r is small,
and the closed form elsewhere.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from ._series import SERIES_BELOW, horner, terms, trig, trig_slopes

Triple = tuple[Array, Array, Array]


def _taylor(x: Array) -> list[float]:
    return [1 / math.factorial(k + 1) for k in terms(x, 11, 18)]


def _slope(coefficients: list[float]) -> list[float]:
    return [k * coefficient for k, coefficient in enumerate(coefficients)][1:]


def _phi(sigma: Array) -> tuple[Array, Array]:
    """φ and its derivative."""
    small = sigma * sigma < SERIES_BELOW
    near, far = jnp.where(small, sigma, 0.0), jnp.where(small, 1.0, sigma)
    closed = jnp.expm1(far) / far
    return (
        jnp.where(small, horner(_taylor(sigma), near), closed),
        jnp.where(small, horner(_slope(_taylor(sigma)), near), (jnp.exp(far) - closed) / far),
    )


def _series(coefficients: list[float], sigma: Array, u: Array) -> tuple[Array, ...]:
    """(b, c, ∂b/∂u, ∂c/∂u) of a polynomial in σI + hat(w), by Horner's rule."""
    a: Any = coefficients[-1]
    b = c = db = dc = jnp.zeros_like(u)
    for coefficient in coefficients[-2::-1]:
        db, dc = sigma * db - c - u * dc, sigma * dc + db
        a, b, c = sigma * a + coefficient, sigma * b + a - u * c, sigma * c + b
    return b, c, db, dc


def _regime(sigma: Array, u: Array) -> tuple[Array, Array, Array, Array]:
    """Where the series applies, its two inputs, and a safe r for the closed form."""
    r = sigma * sigma + u
    small = r < SERIES_BELOW
    return small, jnp.where(small, sigma, 0.0), jnp.where(small, u, 0.0), jnp.where(small, 1.0, r)


def w_coefficients(sigma: Array, u: Array) -> Triple:
    """(a, b, c) of W."""
    small, near_sigma, near_u, r = _regime(sigma, u)
    b, c, _, _ = _series(_taylor(u), near_sigma, near_u)
    a, scale = _phi(sigma)[0], jnp.exp(sigma)
    c0, c1, c2 = trig(u, 0, 1, 2)
    return (
        a,
        jnp.where(small, b, (1.0 + scale * (sigma * c1 - c0)) / r),
        jnp.where(small, c, (a + scale * (sigma * c2 - c1)) / r),
    )


def w_inverse_coefficients(sigma: Array, u: Array) -> Triple:
    """(a, b, c) of W⁻¹, from the reciprocals of W's eigenvalues."""
    a, b, c = w_coefficients(sigma, u)
    b, c = b / a, c / a  # keeps the squares below in range at large scales
    real = 1.0 - u * c
    below = a * (real * real + u * b * b)
    return 1.0 / a, -b / below, (b * b - c * real) / below


def w_slopes(sigma: Array, u: Array) -> tuple[Triple, tuple[Array, Array]]:
    """The derivatives of (a, b, c) over σ, and of (b, c) over u."""
    small, near_sigma, near_u, r = _regime(sigma, u)
    _, _, b_u, c_u = _series(_taylor(u), near_sigma, near_u)
    b_s, c_s, _, _ = _series(_slope(_taylor(u)), near_sigma, near_u)
    _, b, c = w_coefficients(sigma, u)
    a_s, scale = _phi(sigma)[1], jnp.exp(sigma)
    c0, c1, c2 = trig(u, 0, 1, 2)
    d0, d1, d2 = trig_slopes(u, 0, 1, 2)
    b_s = jnp.where(small, b_s, (scale * (sigma * c1 - c0 + c1) - 2.0 * sigma * b) / r)
    c_s = jnp.where(small, c_s, (a_s + scale * (sigma * c2 - c1 + c2) - 2.0 * sigma * c) / r)
    b_u = jnp.where(small, b_u, (scale * (sigma * d1 - d0) - b) / r)
    c_u = jnp.where(small, c_u, (scale * (sigma * d2 - d1) - c) / r)
    return (a_s, b_s, c_s), (b_u, c_u)
