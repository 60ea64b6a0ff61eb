"""Your own factor on your own manifold: a plane's unit normal, from points with outliers."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxlie_graph as jg


class Direction(NamedTuple):
    """A unit vector. Any pytree with `retract` and `local`, written for one row, is a manifold."""

    vector: Array

    def basis(self) -> Array:
        helper = jnp.where(abs(self.vector[0]) < 0.9, jnp.eye(3)[0], jnp.eye(3)[1])
        first = jnp.cross(self.vector, helper)
        first = first / jnp.linalg.norm(first)
        return jnp.stack([first, jnp.cross(self.vector, first)])

    def retract(self, step: Array) -> "Direction":
        moved = self.vector + step @ self.basis()
        return Direction(moved / jnp.linalg.norm(moved))

    def local(self, other: "Direction") -> Array:
        return self.basis() @ other.vector / (self.vector @ other.vector)


def distance_to_plane(normal: Direction, offset: Array, point: Array) -> Array:
    return normal.vector @ point - offset


rng = np.random.default_rng(0)
points = rng.uniform(-5, 5, (200, 3))
points[20:, 2] = (2.0 - 0.6 * points[20:, 1]) / 0.8 + rng.normal(0, 0.02, 180)

normal, offset = jg.Var("normal"), jg.Var("offset")
every = np.zeros(len(points), int)  # each row uses the one plane
factor = jg.Factor(
    distance_to_plane,
    [normal[every], offset[every]],
    points,
    noise=jg.Noise.sigma(0.02),
    loss=jg.Cauchy(2.0),
)
start = {"normal": Direction(jnp.array([[0.0, 0.0, 1.0]])), "offset": jnp.zeros(1)}
solution = jg.solve(jg.Graph([factor]), start)
plane = np.append(solution.values["normal"].vector[0], solution.values["offset"])
print(f"{solution.status}: normal and offset {plane.round(3)}; the truth is [0, 0.6, 0.8, 2]")
