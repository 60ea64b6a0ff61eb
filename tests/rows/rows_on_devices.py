"""Run by test_rows_on_devices.py, in a process with four CPU devices."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxlie_graph.graph import trace
from jaxlie_graph.graph._function_key import FunctionKey
from jaxlie_graph.native import call
from jaxlie_graph.rows import map_rows
from jaxlie_graph.rows._program import Program

rng = np.random.default_rng(0)
X, W = rng.normal(size=(8, 5, 3)).astype("f4"), rng.normal(size=(1, 3)).astype("f4")
K = rng.integers(0, 3, 5).astype("i4")


def taped(x, w, k):
    return jnp.sin(x * w) * 2 + jax.nn.relu(w)[k]


def untaped(x, w, k):
    return jax.lax.erf(x * w) * 2 + jax.nn.relu(w)


def members(function, native):
    def loss(x, w):
        return (map_rows(function, x, w, K, native=native) ** 2).sum()

    return jax.vmap(jax.value_and_grad(loss, (0, 1)), (0, None))


def total(function, native):
    """Its gradient over `w` is a sum over the devices."""
    return lambda x, w: jax.vmap(lambda x: map_rows(function, x, w, K, native=native).sum())(x)


def agree(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-4)


def compiled(function, on_tape, *arguments):
    executable = jax.jit(function).lower(*arguments).compile()
    text = executable.as_text()
    assert "jaxlie_graph_rows" in text or not on_tape
    assert "all-gather" not in text
    return executable(*arguments)


def check_shard_map(function, native, kind):
    mesh = jax.make_mesh((4,), ("b",), axis_types=(kind,))
    x = jax.device_put(X, NamedSharding(mesh, P("b")))

    def slopes(inner):
        return jax.value_and_grad(lambda x, w: (inner(x, w) ** 2).sum(), (0, 1))

    inner = jax.shard_map(
        total(function, native), mesh=mesh, in_specs=(P("b"), P()), out_specs=P("b")
    )
    with jax.set_mesh(mesh):
        found = compiled(slopes(inner), native and function is taped, x, W)
    agree(found, jax.jit(slopes(total(function, False)))(X, W))


def check_sharded_batch(function, kind, shape=(4,), spec="b"):
    mesh = jax.make_mesh(shape, ("b", "c")[: len(shape)], axis_types=(kind,) * len(shape))
    x = jax.device_put(X, NamedSharding(mesh, P(spec)))
    expected = jax.jit(members(function, False))(X, W)
    agree(compiled(members(function, True), function is taped, x, W), expected)
    with jax.set_mesh(mesh):
        agree(compiled(members(function, True), function is taped, x, W), expected)


def check_traced_residual(native):
    """A residual is traced without the types of `shard_map`, and then meets varying rows."""
    mesh = jax.make_mesh((4,), ("b",))
    x = jax.device_put(X, NamedSharding(mesh, P("b")))

    def cost(x, w):
        residual = trace(
            FunctionKey(lambda p: taped(p, w[0], 1)),
            lambda f, p: f(p),
            jax.ShapeDtypeStruct((3,), "f4"),
        )
        shared = jax.tree.map(lambda leaf: leaf[None], residual)
        return map_rows(lambda f, p: jax.jacfwd(f)(p) ** 2, shared, x, native=native).sum()

    def slopes(inner):
        return jax.value_and_grad(lambda x, w: inner(x, w).sum(), (0, 1))

    costs = jax.vmap(cost, (0, None))
    inside = jax.shard_map(costs, mesh=mesh, in_specs=(P("b"), P()), out_specs=P("b"))
    with jax.set_mesh(mesh):
        found = compiled(slopes(inside), native, x, W)
    agree(found, jax.jit(slopes(costs))(X, W))


def check_call(kind):
    """`vmap` of a handler, beside a table that every member shares."""
    mesh = jax.make_mesh((4,), ("b",), axis_types=(kind,))
    x = jax.device_put(X, NamedSharding(mesh, P("b")))
    row = jax.ShapeDtypeStruct((3,), "f4")
    table = Program.of(jax.make_jaxpr(jnp.sin)(row)).tape().table
    sines = jax.vmap(jax.vmap(lambda x: call("rows", [row], table, x, option=2)[0]))
    agree(compiled(sines, True, x), np.sin(X))
    inside = jax.shard_map(sines, mesh=mesh, in_specs=P("b"), out_specs=P("b"))
    agree(compiled(inside, True, x), np.sin(X))
    agree(inside(x), np.sin(X))


if __name__ == "__main__":
    for kind in (AxisType.Auto, AxisType.Explicit):
        for function in (taped, untaped):
            check_shard_map(function, True, kind)
            check_sharded_batch(function, kind)
        check_shard_map(taped, False, kind)
        check_sharded_batch(taped, kind, (2, 2), "c")
        check_call(kind)
    check_traced_residual(True)
    check_traced_residual(False)
