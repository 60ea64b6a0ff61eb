"""Sharded solves equal the single device's."""

import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
from helpers import ROOT, close, needs_kernel, run_python

import jaxlie_graph as jg

SCRIPT = ROOT / "tests/solver/sharded_checks.py"

# The namespaces have only a loopback device, and the host name "localhost", which is what the
# collectives resolve to find their own address.
PAIR = """
ip link set lo up && "$0" -c 'import socket; socket.sethostname("localhost")' || exit 1
"$0" "$1" 0 & first=$!
"$0" "$1" 1 && wait $first
"""


# Unoptimised, the two programs round differently, and one member stops an iteration later.
@pytest.mark.slow
@pytest.mark.optimized
def test_eight_devices():
    assert "equal on 8 devices" in run_python(SCRIPT, JAX_NUM_CPU_DEVICES="8").stdout


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["auto", "xla"])
def test_a_users_own_mesh(backend):
    done = run_python(SCRIPT.with_name("mesh_checks.py"), backend, JAX_NUM_CPU_DEVICES="4")
    assert done.stdout.count("agrees") == 6


@pytest.mark.slow
def test_a_dense_layer_on_a_mesh():
    done = run_python(SCRIPT.with_name("mesh_layer.py"), JAX_NUM_CPU_DEVICES="4")
    assert done.stdout.count("agrees") == 2


@pytest.mark.slow
def test_two_processes_over_loopback():
    isolate = [
        "unshare",
        "--net",
        "--uts",
        "--pid",
        "--kill-child",
        *["--map-root-user"] * (os.getuid() != 0),
    ]
    if not (shutil.which("unshare") and shutil.which("ip")) or subprocess.call([*isolate, "true"]):
        pytest.skip("needs `ip`, `unshare` and the right to make a network namespace")
    environment = {
        k: v for k, v in os.environ.items() if "proxy" not in k.lower() and "CACHE" not in k
    }
    done = subprocess.run(
        [*isolate, "sh", "-c", PAIR, sys.executable, SCRIPT],
        env=environment | {"JAX_NUM_CPU_DEVICES": "2"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.stdout.count("equal on 4 devices in 2 processes") == 2, done.stderr[-3000:]


def mean_of(readings, solver=None):
    graph = jg.Graph([jg.prior(jg.Var("x")[[0, 0]], readings)])
    return jg.solve(graph, {"x": np.zeros(1, "f4")}, solver).values["x"][0]


@needs_kernel
def test_exporting_a_default_solve_says_what_to_choose():
    with pytest.raises(ValueError, match=r"choose linear_solver=jg.SparseCholesky\('xla'\)"):
        jax.export.export(jax.jit(mean_of))(np.ones(2, "f4"))


@pytest.mark.parametrize("linear_solver", [jg.SparseCholesky("xla"), jg.ConjugateGradient()])
def test_an_exported_solve_and_its_gradient(linear_solver):
    solver, readings = jg.LevenbergMarquardt(linear_solver=linear_solver), np.float32([1, 4])
    exported = jax.export.export(jax.jit(jax.value_and_grad(lambda z: mean_of(z, solver))))
    close(np.hstack(exported(readings).call(readings)), [2.5, 0.5, 0.5], atol=1e-4)


def test_what_cannot_be_sharded_is_refused():
    with pytest.raises(ValueError, match="ConjugateGradient"):
        jg.solve_sharded(jg.Graph([]), {}, jg.LevenbergMarquardt())
    with pytest.raises(ValueError, match="leading axis"):
        jg.map_sharded(lambda a, b: a + b)([1.0], [1.0, 2.0])
