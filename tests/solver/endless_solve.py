"""A script whose second solve takes many seconds, and which says how Ctrl-C left it."""

import signal
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxlie_graph as jg

SOLVERS = {
    "kernel": jg.SparseCholesky(),
    "xla": jg.SparseCholesky("xla"),
    "dense": jg.DenseCholesky(),
}


def falls_for_ever(x, goal):
    """With a goal of zero, each step of Gauss-Newton takes the same share off the cost."""
    spin = jax.lax.fori_loop(0, 20_000, lambda _, y: jnp.sin(y) + 0.1, x)
    return x**-1e-3 + 1e-300 * spin - goal


def solve(goal):
    x = jg.Var("x")
    graph = jg.Graph([jg.Factor(falls_for_ever, [x[:200]], np.full(200, goal))])
    solver = jg.LevenbergMarquardt(
        linear_solver=SOLVERS[sys.argv[1]], max_iterations=1000, tolerance=0.0
    )
    return jg.solve(graph, {"x": np.ones(200)}, solver)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    before = solve(1.0)
    try:
        print("solving", flush=True)
        print("finished", solve(0.0).iterations, flush=True)
    except KeyboardInterrupt:
        print("stopped", flush=True)
    time.sleep(0.7)
    used = time.process_time()
    time.sleep(0.3)
    print("idle" if time.process_time() - used < 0.1 else "busy", solve(1.0).cost == before.cost)
