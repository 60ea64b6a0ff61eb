"""Unrolled steps round many points, over a batch that is split among four devices."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType

import jaxlie_graph as jg

view, point, (i, j) = jg.Var("view"), jg.Var("point"), np.indices((3, 20)).reshape(2, -1)
SOLVER = jg.GaussNewton(linear_solver=jg.SparseCholesky("xla"), derivative=jg.Unrolled(2))
SEEN = np.random.default_rng(0).normal(1, 0.1, (4, 60, 2))


@jax.grad
def slope(seen):
    graph = jg.Graph([jg.Factor(lambda v, p, z: v * p - z, [view[i], point[j]], seen)], [view[0]])
    start = {"view": np.ones((3, 2)), "point": np.ones((20, 2))}
    return jnp.sum(jg.solve(graph, start, SOLVER).values["point"] ** 2)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    expected = jax.jit(jax.vmap(slope))(SEEN)
    for kind in (AxisType.Explicit, AxisType.Auto):
        mesh = jax.make_mesh((4,), ("b",), (kind,))
        whole = jax.vmap(slope) if kind == AxisType.Explicit else jg.map_sharded(slope, mesh)
        found = jax.jit(whole)(jax.device_put(SEEN, jax.NamedSharding(mesh, jax.P("b"))))
        np.testing.assert_allclose(found, expected, atol=1e-12)
        print("agrees")
