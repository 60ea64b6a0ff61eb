"""How large the numbers are that a step changes, which sets the scale of their rounding."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import PyTree
from ..groups import LieGroup, is_manifold, parts, tangent_shape


def magnitudes(x: PyTree) -> Array:
    """For each entry of a tangent of x."""

    def of(part: Any) -> Array:
        if isinstance(part, LieGroup) and part.matrix_dim > part.space_dim:
            # On a CPU, XLA's reduction of so short an axis is far slower.
            axes = jnp.split(jnp.abs(part.translation()), part.space_dim, axis=-1)
            reach = functools.reduce(jnp.maximum, axes)
            is_position = np.arange(part.tangent_dim) < part.space_dim
            return jnp.where(np.broadcast_to(is_position, tangent_shape(part)), reach, 1.0)
        if is_manifold(part):
            return jnp.ones(tangent_shape(part), jax.tree.leaves(part)[0].dtype)
        return jnp.abs(part)

    return jnp.concatenate([of(part).ravel() for part in parts(x)])
