"""Run by test_devices.py, with four devices: `mesh_checks.py BACKEND [CHECK ...]`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType

import jaxlie_graph as jg

pose, SPLIT, WHOLE = jg.Var("pose"), jax.P("b"), jax.P()
SOLVER = jg.LevenbergMarquardt(linear_solver=jg.SparseCholesky(sys.argv[1]))
# XLA factors a few unknowns as dense, and follows a plan for more. The default traces both.
SIDES = 14 if sys.argv[1] == "xla" else 4
LENGTHS = np.random.default_rng(0).uniform(0.9, 1.1, (8, SIDES)).astype("f4")
GAINS = np.array([1.1, 0.9], "f4")


def reach(lengths, gains):
    """Once round a polygon. One gain is `shared`, and the residual closes over the other."""

    def side(a, b, measured, gain):
        return measured.local(a.between(b)) * jnp.stack([gain, gains[1], 1.0])

    i, odometry = np.arange(SIDES), jg.SE2.from_xy_degrees(lengths, 0.0, 360 / SIDES)
    sides = jg.Factor(side, [pose[i], pose[(i + 1) % SIDES]], odometry, shared=(gains[0],))
    start = {"pose": odometry.cumulative_compose()}
    return jg.solve(jg.Graph([sides], fixed=[pose[0]]), start, SOLVER).values["pose"][2].x


members = jax.vmap(jax.value_and_grad(reach, (0, 1)), (0, None))


def placed(kind):
    """A mesh, and the arguments on it. JAX gives a gradient for each member only of such arrays."""
    mesh = jax.make_mesh((4,), ("b",), axis_types=(kind,))
    shardings = jax.NamedSharding(mesh, SPLIT), jax.NamedSharding(mesh, WHOLE)
    return mesh, jax.device_put((LENGTHS, GAINS), shardings)


def agree(function, arguments, expected):
    compiled = jax.jit(function).lower(*arguments).compile()
    assert "all-gather" not in compiled.as_text()
    found = jax.tree.leaves(compiled(*arguments))
    assert found[0].sharding.shard_shape(found[0].shape) == (2,)
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-4)


def shard_map(values, over_lengths, over_gains):
    """The gradient of what the devices share is the sum over all of them."""
    mesh, arguments = placed(AxisType.Explicit)

    def local(lengths, gains):
        reaches, pull = jax.vjp(jax.vmap(reach, (0, None)), lengths, gains)
        return reaches, *pull(jnp.ones_like(reaches))

    mapped = jax.shard_map(
        local, mesh=mesh, in_specs=(SPLIT, WHOLE), out_specs=(SPLIT, SPLIT, WHOLE)
    )
    agree(mapped, arguments, (values, over_lengths, over_gains.sum(0)))


def vmap_of_grad_in_shard_map(values, over_lengths, _):
    mesh, arguments = placed(AxisType.Explicit)
    local = jax.vmap(jax.value_and_grad(reach), (0, None))
    mapped = jax.shard_map(local, mesh=mesh, in_specs=(SPLIT, WHOLE), out_specs=SPLIT)
    agree(mapped, arguments, (values, over_lengths))


def explicit_axes(*expected):
    agree(members, placed(AxisType.Explicit)[1], expected)


def automatic_axes(*expected):
    agree(members, placed(AxisType.Auto)[1], expected)


def beside_the_solve(*_):
    def estimates(lengths):
        i, odometry = np.arange(SIDES), jg.SE2.from_xy_degrees(lengths, 0.0, 360 / SIDES)
        graph = jg.Graph([jg.between(pose[i], pose[(i + 1) % SIDES], odometry)], fixed=[pose[0]])
        start = jg.initialize(graph, {"pose": odometry.cumulative_compose()})
        return jg.log_evidence(graph, start), jg.covariance(graph, start, pose[2])

    each = jax.vmap(estimates)
    agree(each, placed(AxisType.Explicit)[1][:1], jax.jit(each)(LENGTHS))


def wide_rows(*_):
    def total(lengths):
        def error(own, shared):
            return own * jnp.cos(shared) + jnp.sin(own[::-1]) / 9 - lengths[0] * shared - 1

        x, shared = jg.Var("x")[np.arange(16)], jg.Var("shared")[0]
        factors = [jg.Factor(error, [x, shared]), jg.prior(x, jnp.full((16, 16), lengths[1]))]
        start = {"x": jnp.zeros((16, 16)), "shared": jnp.zeros((1, 16))}
        return jg.solve(jg.Graph(factors), start, SOLVER).values["shared"].mean()

    each = jax.vmap(jax.value_and_grad(total))
    agree(each, placed(AxisType.Explicit)[1][:1], jax.jit(each)(LENGTHS))


one_device = jax.tree.leaves(jax.jit(members)(LENGTHS, GAINS))
assert all(np.abs(x).max() > 1e-3 for x in one_device)
checks = explicit_axes, shard_map, automatic_axes, vmap_of_grad_in_shard_map, beside_the_solve
for check in (*checks, wide_rows):
    if check.__name__ in sys.argv[2:] or not sys.argv[2:]:
        check(*one_device)
        print(check.__name__, "agrees", flush=True)
