"""First calls and warm calls against earlier releases, which are built from this repository.

Each release runs in a process of its own. They start one after another, and then take turns.
"""

import functools
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from timing import ms, once, peak_megabytes, table

import jaxlie_graph as jg

_ROOT = Path(__file__).resolve().parents[1]
_RELEASES = ("a49a754", "41dcded")
_TURNS, _SECONDS_OF_TURNS = 25, 6.0
Call = Callable[[], Any]


def _file(path: str, constraint: str = "") -> Call:
    problem = jg.read(path)
    graph, fifth = problem.graph, jg.Var(next(iter(problem.values)))[5]
    if constraint:
        limit = {"Equality": 0.5, "Inequality": 1e4}[constraint]
        row = getattr(jg, constraint)(lambda pose: pose.x - limit, [fifth])
        graph = jg.Graph([*graph.factors, row], graph.fixed)
    return functools.partial(jg.solve, graph, problem.values)


def _square() -> Call:
    """The README's."""
    jax.config.update("jax_enable_x64", False)
    pose, lengths = jg.Var("pose"), jnp.array([1.0, 1.1, 0.9, 1.0])

    def solve() -> jg.Solution:
        odometry = jg.SE2.from_xy_theta(lengths, 0 * lengths, 0 * lengths + jnp.pi / 2)
        noise, ends = jg.Noise.sigma(0.1), (pose[[0, 1, 2, 3]], pose[[1, 2, 3, 0]])
        start = {"pose": odometry.cumulative_compose()}
        return jg.solve(jg.Graph([jg.between(*ends, odometry, noise=noise)], [pose[0]]), start)

    return solve


def _rings(backend: str, what: str) -> Call:
    import device

    jax.config.update("jax_enable_x64", False)
    function = jax.grad(device.ring_reach, 1) if what == "gradient" else device.solve_ring
    batch = jax.jit(jax.vmap(functools.partial(function, backend)))
    return functools.partial(batch, *jax.block_until_ready(device.rings()))


def _slalom(steps: str) -> Call:
    import constraints

    return constraints.slalom(int(steps))


def _serve(name: str, *arguments: str) -> None:
    """Time one call for each line of input."""
    call = globals()[name](*arguments)
    for _ in sys.stdin:
        print(json.dumps([once(call)[0], peak_megabytes()]), flush=True)


def _installed(release: str, folder: Path) -> Path:
    if not (target := folder / release).exists():
        archive = subprocess.check_output(["git", "archive", release], cwd=_ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(target, filter="data")
        kernel = "jaxlie_graph/native/libkernel.so"
        subprocess.check_call([sys.executable, "hatch_build.py", kernel], cwd=target)
    return target


def _row(label: str, case: Sequence[Any], trees: Sequence[Path | None]) -> list[str]:
    def timed(server: Any) -> list[float]:
        print(file=server.stdin, flush=True)
        return json.loads(server.stdout.readline())

    servers, firsts, pipes = [], [], dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    for tree in filter(None, trees):
        command, variables = [sys.executable, __file__, *map(str, case)], {"PYTHONPATH": str(tree)}
        servers.append(subprocess.Popen(command, env=os.environ | variables, text=True, **pipes))
        firsts.append(timed(servers[-1]))
    turns: list[list[float]] = []
    while len(turns) < 3 or (len(turns) < _TURNS and sum(map(sum, turns)) < _SECONDS_OF_TURNS):
        turns.append([timed(server)[0] for server in servers])
    for server in servers:
        server.communicate()
    columns = (
        [f"{seconds:.2f}" for seconds, _ in firsts],
        [ms(statistics.median(times)) for times in zip(*turns, strict=True)],
        [f"{megabytes:.0f}" for _, megabytes in firsts],
    )
    return [label, *(" / ".join(["none"] * trees.count(None) + column) for column in columns)]


def releases(file: Callable[[str], Path], folder: Path, chosen: str = "") -> None:
    trees, intel = [*(_installed(name, folder) for name in _RELEASES), _ROOT], file("intel.g2o")
    graphs = "intel.g2o", "M3500.g2o", "city10000.g2o", "sphere2500.g2o", "parking-garage.g2o"
    cases: dict[str, list[Any]] = {
        "the README's solve": ["_square"],
        **{Path(name).stem: ["_file", file(name)] for name in (*graphs, "ladybug-49.bal")},
        "256 rings": ["_rings", "auto", "solve"],
        "their gradient": ["_rings", "auto", "gradient"],
        'the rings on `"xla"`': ["_rings", "xla", "solve"],
        'their gradient on `"xla"`': ["_rings", "xla", "gradient"],
    }
    constrained: dict[str, list[Any]] = {
        "intel with an idle inequality": ["_file", intel, "Inequality"],
        "intel with an equality": ["_file", intel, "Equality"],
        **{f"a path of {steps:,} steps": ["_slalom", steps] for steps in (100, 1000, 10_000)},
    }
    rows = (
        _row(label, case, [None, *trees[1:]] if label in constrained else trees)
        for label, case in (cases | constrained).items()
        if any(word in label for word in chosen.split(";"))
    )
    table(" / ".join([*_RELEASES, "this tree"]), ["", "first call s", "warm ms", "peak MB"], rows)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
