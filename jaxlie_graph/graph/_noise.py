"""Measurement noise, as the map that whitens an error."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import (
    STATIC,
    ArrayLike,
    as_float,
    checked_cholesky,
    is_traced,
    matmul,
    matvec,
    namespace,
)

_ROUNDING = 8 * np.finfo(np.float64).eps  # of an eigenvalue or a pivot, relative to its scale


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Noise:
    """Gaussian noise on a factor's error, one for all rows or, with a leading axis, one a row.

    Make it with `sigma`, `sigmas`, `information` or `covariance`. Concrete arguments are checked
    at once. Traced ones cannot be, and give a non-finite solve if they are invalid.
    """

    _value: Any  # standard deviations, or R with RᵀR = Ω
    _rank: int = dataclasses.field(metadata=STATIC)  # axes of one row's value

    @classmethod
    def sigma(cls, sigma: ArrayLike) -> Self:
        """One standard deviation for every axis, shape () or (rows,), in the error's units."""
        return cls(_deviations(sigma, 0, "sigma", "() or (rows,)"), 0)

    @classmethod
    def sigmas(cls, sigmas: ArrayLike) -> Self:
        """A standard deviation for each axis, (d,) or (rows, d). Infinity leaves an axis free."""
        return cls(_deviations(sigmas, 1, "sigmas", "(d,) or (rows, d)"), 1)

    @classmethod
    def information(cls, information: ArrayLike) -> Self:
        """Ω, symmetric and positive semi-definite, (d, d) or (rows, d, d)."""
        matrix = _symmetric(information, "information")
        if is_traced(matrix):
            return cls(_pivoted_root(matrix), 2)
        root, indefinite = _information_root(matrix, _rounding(information))
        _refuse(indefinite, "information must be positive semi-definite")
        return cls(as_float(root), 2)

    @classmethod
    def covariance(cls, covariance: ArrayLike) -> Self:
        """Σ = Ω⁻¹, symmetric and positive definite, (d, d) or (rows, d, d)."""
        matrix = _symmetric(covariance, "covariance")
        if is_traced(matrix):
            return cls(jnp.linalg.inv(jnp.linalg.cholesky(matrix)), 2)
        lower, definite = checked_cholesky(matrix)
        _refuse(~definite, "covariance must be positive definite")
        return cls(as_float(np.linalg.inv(lower)), 2)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Whitener:
    """What a `Noise` does to errors."""

    value: Any  # standard deviations, or R with RᵀR = Ω
    rank: int = dataclasses.field(metadata=STATIC)  # axes of one row's value

    @property
    def per_row(self) -> bool:
        return self.value.ndim > self.rank

    def __call__(self, error: Array) -> Array:
        """One row's error, in standard deviations."""
        return matvec(self.value, error) if self.rank == 2 else error * (1.0 / self.value)

    def log_density_at_zero(self, size: int) -> Array:
        """Of one row, or of each. An axis that is left free has no part in it."""
        xp = namespace(self.value)
        value, per_axis = xp.asarray(self.value), -0.5 * math.log(math.tau)
        if self.rank < 2:
            measured = xp.isfinite(value)
            each = xp.where(measured, per_axis - xp.log(xp.where(measured, value, 1.0)), 0.0)
            return each.sum(-1) if self.rank else size * each
        # A semi-definite matrix has a root with rows of zeros; the others span what is measured.
        measured, identity = (
            (value != 0).any(-1),
            xp.broadcast_to(np.eye(size, dtype=value.dtype), value.shape),
        )
        whole = measured.all(-1)
        gram = xp.where(
            measured[..., None], (np.matmul if xp is np else matmul)(value, value.mT), identity
        )
        volume = xp.linalg.slogdet(xp.where(whole[..., None, None], value, gram))[1]
        return per_axis * measured.astype(value.dtype).sum(-1) + xp.where(
            whole, volume, 0.5 * volume
        )

    def information(self, size: int) -> Any:
        """Ω (..., size, size); in float64 where it is on the host."""
        xp = namespace(self.value)
        value = xp.asarray(self.value, np.float64 if xp is np else None)
        if self.rank == 2:
            return (value[..., :, :, None] * value[..., :, None, :]).sum(-3)
        return (
            xp.eye(size) * (1.0 / (value[..., None] if self.rank == 0 else value))[..., None] ** 2
        )


def whitener_of(noise: Noise) -> Whitener:
    return Whitener(noise._value, noise._rank)  # noqa: SLF001


def nearest_noise(information: np.ndarray, rounding: float) -> tuple[Noise, np.ndarray]:
    """The noise of the nearest semi-definite matrices, and which were indefinite."""
    root, indefinite = _information_root(information, rounding)
    with np.errstate(over="ignore"):
        return Noise(as_float(root), 2), indefinite


def _refuse(bad: Any, message: str) -> None:
    if bad.any():
        rows = (
            f": {bad.sum()} of {bad.size} rows fail, first row {bad.argmax()}" if bad.ndim else ""
        )
        raise ValueError(message + rows)


def _deviations(given: ArrayLike, rank: int, name: str, shapes: str) -> Any:
    value = as_float(given)
    if value.ndim not in (rank, rank + 1):
        raise ValueError(f"{name} must have shape {shapes}, got {value.shape}")
    if not is_traced(value):
        value = np.array(value)
        _refuse(~(value > 0).all(axis=(-1,)[:rank]), f"{name} must be positive")
    return value


def _rounding(given: ArrayLike) -> float:
    """How far below zero rounding can push an eigenvalue of a matrix with a unit diagonal."""
    return 1e-5 if getattr(given, "dtype", None) == np.float32 else 1e-9


def _symmetric(given: ArrayLike, name: str) -> Any:
    matrix = as_float(given) if is_traced(given) else np.asarray(given, np.float64)
    if matrix.ndim not in (2, 3) or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{name} must have shape (d, d) or (rows, d, d), got {matrix.shape}")
    if not is_traced(matrix):
        _refuse(~np.isfinite(matrix).all(axis=(-2, -1)), f"{name} must be finite")
        gap = np.abs(matrix - matrix.mT).max(axis=(-2, -1), initial=0)
        _refuse(
            gap > 1e-4 * np.abs(matrix).max(axis=(-2, -1), initial=0), f"{name} must be symmetric"
        )
    return 0.5 * (matrix + matrix.mT)


def _information_root(matrices: np.ndarray, rounding: float) -> tuple[np.ndarray, np.ndarray]:
    """R with RᵀR the nearest semi-definite matrix, and which were indefinite beyond rounding."""
    lower, definite = checked_cholesky(matrices)
    with np.errstate(invalid="ignore"):  # a singular matrix can pass on a pivot of rounding
        pivots, diagonal = np.diagonal(lower, 0, -2, -1) ** 2, np.diagonal(matrices, 0, -2, -1)
        definite = definite & np.all(pivots > _ROUNDING * diagonal, axis=-1)
    root, indefinite = np.array(lower.mT, order="C"), np.zeros(definite.shape, bool)
    if not definite.all():
        rest = matrices[~definite]
        values, vectors = np.linalg.eigh(rest)
        is_real = values > _ROUNDING * np.abs(values).max(-1, keepdims=True)
        root[~definite] = np.sqrt(np.where(is_real, values, 0))[..., None] * vectors.mT
        # Judge on a unit diagonal, since the axes have different units.
        size = np.abs(rest).max(axis=(-2, -1), keepdims=True)[..., 0]
        scale = np.sqrt(np.maximum(np.abs(np.diagonal(rest, 0, -2, -1)), 1e-6 * size + 1e-150))
        smallest = np.linalg.eigvalsh(rest / scale[..., None] / scale[..., None, :])[..., 0]
        indefinite[~definite] = smallest < -rounding
    return root, indefinite


@jax.jit
def _pivoted_root(matrix: Array) -> Array:
    """Cholesky with diagonal pivoting, which unlike the plain kind is safe when semi-definite."""
    size, eps = matrix.shape[-1], jnp.finfo(matrix.dtype).eps
    scale = jnp.abs(jnp.diagonal(jax.lax.stop_gradient(matrix), 0, -2, -1))
    scale = jnp.where(scale > 0, scale, 1.0)

    def eliminate(rest: Array, _: None) -> tuple[Array, Array]:
        relative = jnp.diagonal(rest, 0, -2, -1) / scale
        chosen = relative.argmax(axis=-1)[..., None] == jnp.arange(size)
        usable = relative.max(axis=-1, keepdims=True) > 8 * size * eps
        row = jnp.sum(rest * chosen[..., None], axis=-2)
        pivot = jnp.where(usable, jnp.sum(row * chosen, axis=-1, keepdims=True), 1.0)
        row = jnp.where(usable, row / jnp.sqrt(pivot), 0.0)
        return rest - row[..., :, None] * row[..., None, :], row

    rest, rows = jax.lax.scan(eliminate, matrix, length=size)
    left = jnp.abs(rest) / jnp.sqrt(scale[..., :, None] * scale[..., None, :])
    semi_definite = jnp.all(left < eps**0.5, axis=(-2, -1), keepdims=True)
    return jnp.where(semi_definite, jnp.moveaxis(rows, 0, -2), jnp.nan)
