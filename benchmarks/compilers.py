"""What the real GPU and TPU compilers make of our programs, on a machine with neither device.

compilers.py [--check | --robots] [--data FOLDER]. Nothing is run, so these are counts, not times.
`make test-devices` makes the venv for it, and checks the small cases against their budgets.
"""

# ruff: noqa: E402
import argparse
import importlib.util
import os
import re
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

# libtpu asks a cloud's metadata service about its host. It is told not to, and is given no link.
_IS_CUT_OFF = [name for _, name in socket.if_nameindex()] == ["lo"]
_CUT_OFF = ["unshare", "--net", *["--map-root-user"] * (os.geteuid() != 0)]
if not _IS_CUT_OFF and subprocess.call([*_CUT_OFF, "true"]) == 0:
    os.execvp("unshare", [*_CUT_OFF, sys.executable, *sys.argv])
os.environ.update(
    JAX_PLATFORMS="cpu",
    TPU_SKIP_MDS_QUERY="1",
    TPU_WORKER_HOSTNAMES="localhost",
    TPU_ACCELERATOR_TYPE="v5litepod-4",
    XLA_FLAGS="--xla_gpu_enable_triton_gemm=false",  # which needs a device to be tuned on
)
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import device
import jax
import layer
import numpy as np
import robots
from jax.experimental.topologies import get_topology_desc
from timing import table

import jaxlie_graph as jg

jax.config.update("jax_enable_x64", False)

_A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_LAUNCHES_NOTHING = re.compile(
    "parameter|constant|tuple|get-tuple-element|bitcast|after-all|opt-barrier|(copy|async)-done"
)
Case = tuple[Callable[..., Any], tuple[Any, ...]]


class Counts(NamedTuple):
    launches: int  # on the GPU, in one pass of every loop whose trips are not known
    waits: int  # for the host: at such a loop's test, and at each branch
    gpu_megabytes: float  # of scratch
    tpu_megabytes: float
    tpu_seconds: float  # of CPU, to compile


def _launches_and_waits(module: str) -> np.ndarray:
    computations: dict[str, list[str]] = {}
    for line in module.splitlines():
        if header := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
            lines = computations["" if header[1] else header[2]] = []
        elif line.startswith("  ") and computations:
            lines.append(line)

    def of(name: str) -> np.ndarray:
        return sum(map(of_line, computations[name]), np.zeros(2, int))

    def of_line(line: str) -> Any:
        (operation,) = re.findall(r"[\])}] ([a-z][a-z-]*)\(", line)[:1] or ["parameter"]
        if operation == "conditional":
            (listed,) = re.findall(r"branch_computations=\{[^}]*|true_computation=\S+ \S+", line)
            return np.max([*map(of, re.findall(r"%([\w.-]+)", listed))], axis=0) + np.array([0, 1])
        if operation not in ("while", "call"):
            return np.array([not _LAUNCHES_NOTHING.fullmatch(operation), 0], int)
        inner = of(re.findall(r"(?:body|to_apply)=%([\w.-]+)", line)[0])
        trips = re.findall(r'known_trip_count":\{"n":"(\d+)', line)
        return inner * int(trips[0]) if trips else inner + np.array([0, operation == "while"])

    return of("")


def _compiled(case: Case, topology: Any) -> tuple[Any, float]:
    """And its scratch in MB."""
    (function, arguments), there = case, jax.sharding.SingleDeviceSharding(topology.devices[0])
    types = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there),
        jax.eval_shape(lambda: arguments),
    )
    program = jax.jit(function).lower(*types).compile()
    return program, program.memory_analysis().temp_size_in_bytes / 1e6


def _why_no_tpu() -> str | None:
    if importlib.util.find_spec("libtpu") is None:
        return "libtpu is not installed"
    return None if _IS_CUT_OFF else "it needs the right to make a network namespace"


def counted(case: Case) -> Counts:
    figures = " ".join(f"{name}: {value}" for name, value in _A100.items())
    description = (
        'platform_name: "CUDA" device_description_str: "A100" runtime_version { major: 13 } '
        f"gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {figures} }}"
    )
    gpu = get_topology_desc(platform="cuda", target_config=description, topology="1x1x1")
    program, on_gpu = _compiled(case, gpu)
    launches, waits = _launches_and_waits(program.as_text()).tolist()
    if _why_no_tpu():
        return Counts(launches, waits, on_gpu, np.nan, np.nan)
    began = time.process_time()
    on_tpu = _compiled(case, get_topology_desc("v5e:2x2", "tpu"))[1]
    return Counts(launches, waits, on_gpu, on_tpu, time.process_time() - began)


def _solve(problem: jg.Problem) -> Case:
    return lambda graph, values: jg.solve(graph, values).values, (problem.graph, problem.values)


def _rings() -> Case:
    return jax.vmap(lambda *given: device.solve_ring("auto", *given).values), device.rings()


def _layer(by_hand: bool = False, **shape: int) -> Case:
    made = layer.Layer(**shape)
    return made.gradient(made.by_hand if by_hand else made.by_us("auto")), (made.weights,)


def _gradient(derivative: Any) -> Case:
    solver = jg.LevenbergMarquardt(derivative=derivative)
    problem, pose = jg.simulate.city(600).problem, jg.Var("pose")

    def reach(pull: jax.Array) -> jax.Array:
        graph = jg.Graph([*problem.graph.factors, jg.position_prior(pose[599], pull)], [pose[0]])
        return jg.solve(graph, problem.values, solver).values["pose"].x.sum()

    return jax.grad(reach), (np.zeros(2, np.float32),)


def _constrained() -> Case:
    problem, pose = jg.simulate.city(600).problem, jg.Var("pose")
    held = jg.Equality(lambda p: p.y, [pose[599]]), jg.Inequality(lambda p: p.x - 5, [pose[1:600]])
    graph = jg.Graph([*problem.graph.factors, *held], [pose[0]])
    return lambda graph, values: jg.solve(graph, values).values, (graph, problem.values)


def _covariances(problem: jg.Problem, name: str) -> Case:
    return lambda *given: jg.covariance(*given, jg.Var(name)), (problem.graph, problem.values)


def _smoother() -> Case:
    pose, origin, moves = jg.Var("pose"), jg.SE2.identity(), jg.SE2.identity((64, 100))

    def track(moves: jg.SE2) -> jax.Array:
        smoother = jg.FixedLagSmoother(
            lambda i, j, move: [jg.between(pose[i], pose[j], move), jg.prior(pose[j], move)],
            lambda state, move: {"pose": state["pose"] @ move},
            10,
        )
        window = smoother.init({"pose": origin}, [jg.prior(pose[0], origin)], like=origin)
        return smoother.log_evidence(jax.lax.scan(smoother.step, window, moves)[0])

    return jax.vmap(track), (moves,)


def _preintegration() -> Case:
    samples, noise = np.zeros((1000, 20, 3), np.float32), jg.imu.Densities(2e-3, 2e-4, 3e-3, 2e-5)
    return lambda accel, gyro: jg.imu.preintegrate(accel, gyro, 0.005, noise), (samples, samples)


def _reaching() -> Case:
    robot = jg.kinematics.read_urdf(robots.urdf("panda"))
    return lambda targets: robot.inverse(targets, "panda_hand"), (jg.SE3.identity(1000),)


def _marker_fit() -> Case:
    fit = robots.MarkerFit()
    return lambda seen: fit.solve("auto", seen), (fit.seen,)


def _path() -> Case:
    paths = robots.Paths()
    scene = np.zeros((2, 7), np.float32), np.zeros((5, 3), np.float32), jg.SO3.identity(2)
    return lambda *scene: paths.plan(*scene).values, scene


def _forward_kinematics() -> Case:
    robot = jg.kinematics.read_urdf(robots.urdf("g1_29dof_rev_1_0"))
    return robot.poses, (np.zeros((1000, len(robot.joints)), np.float32),)


# Each with the most launches, waits, and MB of scratch on the GPU and on the TPU.
_SMALL: dict[str, tuple[Callable[[], Case], tuple[float, ...]]] = {
    "a city of 600 poses": (lambda: _solve(jg.simulate.city(600).problem), (150, 2, 8, 10)),
    "12 cameras, 1,000 points": (
        lambda: _solve(jg.simulate.bundle_adjustment(12, 1000).problem),
        (150, 2, 8, 10),
    ),
    "a small layer's gradient": (lambda: _layer(frames=5, height=12, width=16), (150, 0, 7, 13)),
}
_OTHERS: dict[str, Callable[[], Case]] = {
    "the layer's gradient": _layer,
    "the same, by hand": lambda: _layer(by_hand=True),
    "256 rings": _rings,
    "the city's implicit gradient": lambda: _gradient(jg.Implicit()),
    "the gradient of 8 unrolled steps": lambda: _gradient(jg.Unrolled(8)),
    "the city under constraints": _constrained,
    "the city's covariances": lambda: _covariances(jg.simulate.city(600).problem, "pose"),
    "the 1,000 points' covariances": lambda: _covariances(
        jg.simulate.bundle_adjustment(12, 1000).problem, "point"
    ),
    "64 smoothers at lag 10": _smoother,
    "1,000 preintegrations": _preintegration,
}

_ROBOTS: dict[str, Callable[[], Case]] = {
    "a humanoid's poses, 1,000 times": _forward_kinematics,
    "a Panda reaching 1,000 targets": _reaching,
    "the humanoid's 450 frames": _marker_fit,
    "the Panda's path, from 4 starts": _path,
}


def _rows(cases: dict[str, Callable[[], Case]], over: list[str]) -> Iterator[list[Any]]:
    for name, make in cases.items():
        found = counted(make())
        budgets = _SMALL[name][1] if name in _SMALL else ()
        for what, count, most in zip(Counts._fields, found, budgets, strict=False):
            over += [f"{name}: {what} is {count:.4g}, over {most}"] * (count > most)
        yield [name, *(f"{x:.0f}" for x in found)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="only the small cases")
    parser.add_argument("--data", type=Path, help="the folder of the public files")
    parser.add_argument("--robots", action="store_true", help="only example-robot-data's robots")
    arguments, over = parser.parse_args(), []
    if reason := _why_no_tpu():
        print(f"The TPU's compiler is skipped, and its budgets are NOT checked: {reason}.")
    cases = {name: make for name, (make, _) in _SMALL.items()}
    cases |= {} if arguments.check else _OTHERS
    for name in ("intel.g2o", "sphere2500.g2o", "ladybug-49.bal") * bool(arguments.data):
        cases[Path(name).stem] = lambda name=name: _solve(jg.read(arguments.data / name))
    cases = _ROBOTS if arguments.robots else cases
    header = ["", "A100: launches", "waits", "scratch MB", "TPU v5e: scratch MB", "compiling CPU s"]
    table("One pass of a solve in float32, compiled but not run", header, _rows(cases, over))
    sys.exit("\n".join(over) or None)


if __name__ == "__main__":
    main()
