"""The forms that rows take on devices, run on the CPU."""

import jax
import numpy as np
import pytest
from helpers import close

import jaxlie_graph as jg
from jaxlie_graph.rows import primitives_in
from jaxlie_graph.rows._lanes import with_rows_last


@pytest.mark.parametrize(("platform", "count"), [("gpu", 9), ("tpu", 1024), ("tpu", 9001)])
def test_a_devices_rows_are_those_of_vmap(platform, count):
    def row(angle, point, shared):
        return [jg.SO2.exp(angle).apply(point) * shared, (point**2).sum(), shared[0]]

    rng = np.random.default_rng(0)
    arguments = [rng.normal(size=shape) for shape in [(count, 1), (count, 2), (1, 2)]]
    jaxpr = jax.make_jaxpr(row)(*(x[0] for x in arguments))
    run = jax.jit(lambda *xs: with_rows_last(jaxpr, xs, 1, platform))
    expected = jax.jit(jax.vmap(row, (0, 0, None)))(*arguments[:2], arguments[2][0])
    for found, wanted in zip(run(*arguments), expected, strict=True):
        close(found, wanted, atol=1e-13)
    used = primitives_in(run.trace(*arguments).jaxpr)
    assert ("scan" in used) == (platform == "tpu")
    assert not used & {"optimization_barrier", "reduce_sum"}
