"""Bounds, which are limits on the unknowns, and add nothing to the matrix."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import STATIC
from ..batching import reshaped
from ..graph import Values
from ..linear import Layout, add_at, take


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Limits:
    """The bounds on some rows of one variable. Those of a masked row are infinite."""

    name: str = dataclasses.field(metadata=STATIC)
    index: Any  # (rows,)
    free: Any  # (rows,): neither masked nor fixed
    lower: Any  # (rows, size)
    upper: Any

    def entries(self, values: Values) -> Array:
        return reshaped(take(values[self.name], self.index), *self.lower.shape)

    def violations(self, values: Values) -> Array:
        x = self.entries(values)
        return jnp.maximum(jnp.maximum(self.lower - x, x - self.upper), 0.0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Box:
    """The tightest limits on each unknown. Those of a fixed variable are infinite."""

    lower: Array
    upper: Array
    # each variable's name, its shape among the unknowns, and whether it has bounds
    groups: tuple[tuple[str, tuple[int, int], bool], ...] = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(
        cls,
        all_limits: Sequence[Limits],
        names: Sequence[str],
        shapes: Sequence[tuple[int, int]],
        dtype: Any,
    ) -> Self:
        lower, upper = (
            {name: jnp.full(shape, x, dtype) for name, shape in zip(names, shapes, strict=True)}
            for x in (-np.inf, np.inf)
        )
        for limits in all_limits:
            name, free = limits.name, limits.free[:, None]
            lower[name] = lower[name].at[limits.index].max(jnp.where(free, limits.lower, -np.inf))
            upper[name] = upper[name].at[limits.index].min(jnp.where(free, limits.upper, np.inf))
        bounded = [any(limits.name == name for limits in all_limits) for name in names]
        groups = tuple(zip(names, shapes, bounded, strict=True))
        return cls(Layout.join(list(lower.values())), Layout.join(list(upper.values())), groups)

    def _split(self, vector: Array) -> dict[str, Array]:
        """The part of each variable that has bounds."""
        parts = Layout(tuple(shape for _, shape, _ in self.groups), (), ()).split(vector)
        pairs = zip(self.groups, parts, strict=True)
        return {name: part for (name, _, is_bounded), part in pairs if is_bounded}

    def position(self, values: Values) -> Array:
        """The entries of the variables that have bounds, as a vector; zero for all others."""
        dtype = self.lower.dtype
        return Layout.join(
            [values[n] if bounded else jnp.zeros(shape, dtype) for n, shape, bounded in self.groups]
        )

    def placed(self, values: Values, position: Array) -> Values:
        """The inverse of `position`."""
        return values | {n: x.reshape(values[n].shape) for n, x in self._split(position).items()}

    def clipped(self, values: Values) -> Values:
        return self.placed(values, jnp.clip(self.position(values), self.lower, self.upper))

    def room(self, values: Values) -> tuple[Array, Array]:
        """How far each unknown may step down, as a negative number, and up."""
        x = self.position(values)
        return self.lower - x, self.upper - x

    def after_step(self, before: Values, step: Array, after: Values) -> Values:
        """`after`, but exactly on the bounds that the step reaches, which a sum may round off."""
        (down, up), x = self.room(before), self.position(after)
        inside = jnp.clip(x, self.lower, self.upper)
        exact = jnp.where(step <= down, self.lower, jnp.where(step >= up, self.upper, inside))
        return self.placed(after, x - lax.stop_gradient(x) + lax.stop_gradient(exact))

    def is_inside(self, values: Values) -> Array:
        """Which unknowns are neither on a bound nor beyond one."""
        x = self.position(values)
        return (self.lower < x) & (x < self.upper)

    def holds(self, values: Values, gradient: Array) -> Array:
        """Which unknowns lie on a bound that the gradient presses them against."""
        x = self.position(values)
        return ((x == self.lower) & (gradient > 0)) | ((x == self.upper) & (gradient < 0))

    def just_inside(self, values: Values) -> Values:
        """Where to take derivatives: a hair within the bounds, on which √x has no finite slope."""
        x = self.position(values)
        at, lower, upper = lax.stop_gradient((x, self.lower, self.upper))
        eps = float(jnp.finfo(x.dtype).eps)
        hair = jnp.clip(0.5 * (upper - lower), 0.0, eps * jnp.maximum(jnp.abs(at), eps))
        inwards = jnp.where(at == lower, hair, jnp.where(at == upper, -hair, 0.0))
        return self.placed(values, x + inwards)

    def multipliers(
        self, all_limits: Sequence[Limits], values: Values, gradient: Array
    ) -> list[Array]:
        """Those that take up the rest of the Lagrangian's gradient. Equal limits share theirs."""
        forces = self._split(-gradient)
        counts, touching = jax.tree.map(jnp.zeros_like, forces), []
        for limits in all_limits:
            x = limits.entries(values)
            touching.append((x == limits.lower) | (x == limits.upper))
            ones = touching[-1].astype(x.dtype)
            counts[limits.name] = add_at(counts[limits.name], limits.index, ones)
        shares = {name: forces[name] / jnp.maximum(counts[name], 1.0) for name in forces}
        return [
            jnp.where(on, take(shares[limits.name], limits.index), 0.0)
            for limits, on in zip(all_limits, touching, strict=True)
        ]
