"""GTSAM, g2o and Ceres at their faster settings. Times include ordering, and never reading."""

import functools
import os
import statistics
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import g2opy
import gtsam
import numpy as np
from timing import once, repeated

import jaxlie_graph as jg

TOLERANCE, RUNS = 1e-6, 3


class Result(NamedTuple):
    seconds: float
    iterations: int
    cost: float


def _median(results: list[Result]) -> Result:
    return results[0]._replace(seconds=statistics.median(result.seconds for result in results))


def is_spatial(path: Path) -> bool:
    return "EDGE_SE3" in path.read_text()


def gtsam_problem(path: Path) -> tuple[Any, Any]:
    spatial = is_spatial(path)
    graph, values = gtsam.readG2o(str(path), spatial)
    held = gtsam.noiseModel.Isotropic.Sigma(6 if spatial else 3, 1e-3)
    prior, first = (
        (gtsam.PriorFactorPose3, values.atPose3)
        if spatial
        else (gtsam.PriorFactorPose2, values.atPose2)
    )
    graph.add(prior(0, first(0), held))
    return graph, values


def gtsam_solve(graph: Any, values: Any) -> tuple[Any, int]:
    options = gtsam.LevenbergMarquardtParams()
    options.setlambdaInitial(1e-12)
    options.setRelativeErrorTol(TOLERANCE)
    optimizer = gtsam.LevenbergMarquardtOptimizer(graph, values, options)
    return optimizer.optimize(), optimizer.iterations()


def time_gtsam(path: Path) -> Result:
    graph, values = gtsam_problem(path)
    runs = repeated(lambda: once(lambda: gtsam_solve(graph, values)), RUNS)
    return _median([Result(seconds, steps, graph.error(found)) for seconds, (found, steps) in runs])


def time_g2o(path: Path) -> Result:
    """Gauss-Newton on g2o's own error, for as many steps as it needs to reach the tolerance."""

    def loaded() -> Any:
        group, optimizer = "SE3" if is_spatial(path) else "SE2", g2opy.SparseOptimizer()
        linear = getattr(g2opy, f"BlockSolver{group}")(
            getattr(g2opy, f"LinearSolverEigen{group}")()
        )
        optimizer.set_algorithm(g2opy.OptimizationAlgorithmGaussNewton(linear))
        optimizer.load(str(path))
        optimizer.vertex(0).set_fixed(True)
        optimizer.initialize_optimization()
        return optimizer

    probe, steps, before, after = loaded(), 0, np.inf, np.inf
    while steps < 2 or (steps < 100 and abs(before - after) > TOLERANCE * after):
        probe.optimize(1)
        probe.compute_active_errors()
        steps, before, after = steps + 1, after, probe.active_chi2()
    times = repeated(lambda: once(functools.partial(loaded().optimize, steps))[0], RUNS)
    return Result(statistics.median(times), steps, after / 2)


@functools.cache
def _ceres_program() -> Path:
    source = Path(__file__).with_name("ceres.cc")
    program = source.parents[1] / "build/ceres"
    if not program.exists() or program.stat().st_mtime < source.stat().st_mtime:
        program.parent.mkdir(exist_ok=True)
        flags = ["-std=c++17", "-O3", "-DNDEBUG", "-isystem", "/usr/include/eigen3"]
        subprocess.check_call(["c++", *flags, source, "-o", program, "-lceres", "-lglog"])
    return program


def _ceres_arrays(path: Path) -> tuple[str, np.ndarray, np.ndarray]:
    problem = jg.read(path)
    (factor,) = problem.graph.factors
    i, j = (variable.index for variable in factor.variables)
    if problem.format == "bal":
        cameras, back = problem.values["camera"], problem.values["camera"].pose.inverse()
        table = np.column_stack([back.rotation().log(), back.translation(), *cameras.intrinsics])
        rows = np.column_stack([9 * i, table.size + 3 * j, factor.data[0]])
        return "bal", np.append(table, problem.values["point"]), rows
    poses, (z,) = problem.values["pose"], factor.data
    root = np.broadcast_to(factor.noise._value, (len(z), z.tangent_dim, z.tangent_dim)).reshape(
        len(z), -1
    )
    if isinstance(poses, jg.SE2):
        rows = np.column_stack([3 * i, 3 * j, z.as_xy_theta(), z.rotation().parameters(), root])
        return "se2", np.asarray(poses.as_xy_theta()), rows
    rows = np.column_stack([7 * i, 7 * j, jg.interop.to_pypose(z), root])
    return "se3", np.asarray(jg.interop.to_pypose(poses)), rows


def time_ceres(path: Path) -> Result:
    kind, *arrays = _ceres_arrays(path)
    # The thread pools of CHOLMOD and OpenBLAS only get in the way of Ceres's own.
    environment = os.environ | {"OMP_THREAD_LIMIT": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/variables", f"{folder}/factors"]
        for array, file in zip(arrays, files, strict=True):
            array.tofile(file)
        command = [_ceres_program(), kind, *files]
        runs = repeated(lambda: subprocess.check_output(command, env=environment).split(), RUNS)
    return _median([Result(float(run[0]), int(run[1]), float(run[2])) for run in runs])


PEERS = {"GTSAM": time_gtsam, "g2o": time_g2o, "Ceres": time_ceres}
