"""A pose at a time from Python, against GTSAM's ISAM2: online.py [--poses N] FILE.g2o ...

Each update adds the edges that end at a new pose, updates, and reads that pose. Both sides get
their measurements ready made, and ISAM2 its noise models too. Compiling is not counted.
"""

import argparse
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import gtsam
import numpy as np
from timing import table

import jaxlie_graph as jg
from jaxlie_graph.graph import whitener_of

WARM_UP_POSES = 10


class Edge(NamedTuple):
    first: int
    second: int
    measured: Any
    information: np.ndarray


def arrivals(path: Path, poses: int | None) -> list[list[Edge]]:
    """For each pose but the first, its edges to earlier ones, with odometry first."""
    problem = jg.read(path)
    found: list[list[Edge]] = [[] for _ in problem.values["pose"]]
    for factor in problem.graph.factors:
        measured = factor.data[0]
        size = measured.tangent_dim
        information = whitener_of(factor.noise).information(size)
        information = np.broadcast_to(information, (len(factor), size, size))
        for row in zip(
            *(v.index.tolist() for v in factor.variables), measured, information, strict=True
        ):
            found[max(row[:2])].append(Edge(*row))
    return [sorted(edges, key=lambda e: abs(e.first - e.second)) for edges in found[1:poses]]


def each_time(step: Callable[[int, Any], Any], stream: Iterable[Any]) -> np.ndarray:
    seconds = []
    for pose, edges in enumerate(stream, 1):
        began = time.perf_counter()
        step(pose, edges)
        seconds.append(time.perf_counter() - began)
    return np.array(seconds)


def ours(
    stream: list[list[Edge]], spreads: list[float] | None = None
) -> tuple[np.ndarray, jg.Problem]:
    graph = jg.FactorGraph()
    graph.set_state(0, stream[0][0].measured.identity())
    graph.fix(0)

    def step(pose: int, edges: list[Edge]) -> None:
        for first, second, measured, information in edges:
            graph.add_between([first, second], measured, information)
        graph.update()
        graph.state(pose).parameters().block_until_ready()
        if spreads is not None:
            began = time.perf_counter()
            graph.covariance(pose).block_until_ready()
            spreads.append(time.perf_counter() - began)

    return each_time(step, stream), graph.to_problem()


def isam2(stream: list[list[Edge]], spreads: list[float] | None = None) -> tuple[np.ndarray, Any]:
    group = type(stream[0][0].measured)
    planar = group is jg.SE2
    pose_type = gtsam.Pose2 if planar else gtsam.Pose3
    between = gtsam.BetweenFactorPose2 if planar else gtsam.BetweenFactorPose3
    prior = gtsam.PriorFactorPose2 if planar else gtsam.PriorFactorPose3
    order = [0, 1, 2] if planar else [3, 4, 5, 0, 1, 2]  # its 3D tangents have the rotation first

    def converted(edge: Edge) -> Edge:
        noise = gtsam.noiseModel.Gaussian.Information(edge.information[np.ix_(order, order)])
        z = edge.measured
        pose = (
            pose_type(*z.as_xy_theta().tolist()) if planar else pose_type(np.array(z.as_matrix()))
        )
        return Edge(*edge[:2], pose, noise)

    solver, factors, values = gtsam.ISAM2(), gtsam.NonlinearFactorGraph(), gtsam.Values()
    read = solver.calculateEstimatePose2 if planar else solver.calculateEstimatePose3
    factors.add(prior(0, pose_type(), gtsam.noiseModel.Isotropic.Sigma(len(order), 1e-3)))
    values.insert(0, pose_type())
    solver.update(factors, values)
    newest = pose_type()

    def step(pose: int, edges: list[Edge]) -> None:
        nonlocal newest
        factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        for edge in edges:
            factors.add(between(*edge))
        motion = edges[0].measured
        values.insert(pose, newest.compose(motion if edges[0].second == pose else motion.inverse()))
        solver.update(factors, values)
        newest = read(pose)
        if spreads is not None:
            began = time.perf_counter()
            solver.marginalCovariance(pose)
            spreads.append(time.perf_counter() - began)

    seconds = each_time(step, [list(map(converted, edges)) for edges in stream])
    values = solver.calculateEstimate()
    at = values.atPose2 if planar else values.atPose3
    return seconds, group.from_matrix(np.array([at(k).matrix() for k in range(len(stream) + 1)]))


def compare(path: Path, poses: int | None) -> Iterator[list[str]]:
    stream = arrivals(path, poses)
    ours(stream[:WARM_UP_POSES])
    (seconds, problem), (their_seconds, their_poses) = ours(stream), isam2(stream)
    runs = ("ours", seconds, problem.values), ("ISAM2", their_seconds, {"pose": their_poses})
    for name, times, values in runs:
        yield [
            path.stem,
            name,
            f"{times.sum():.2f}",
            f"{times.sum() / their_seconds.sum():.2f}",
            f"{1e3 * np.median(times):.2f}",
            f"{1e3 * times.max():.1f}",
            f"{problem.graph.cost(values):.3f}",
        ]


def newest_covariances(path: Path, poses: int | None) -> list[str]:
    stream, (mine, theirs) = arrivals(path, poses), ([], [])
    ours(stream[:WARM_UP_POSES], [])
    ours(stream, mine), isam2(stream, theirs)
    means = [f"{1e6 * np.mean(x):.0f}" for x in (mine, theirs)]
    return [path.stem, *means, f"{sum(mine) / sum(theirs):.2f}"]


def online(paths: list[Path], poses: int | None = None) -> None:
    header = ["Graph", "Solver", "Total, s", "Ratio", "Median, ms", "Slowest, ms", "Final cost"]
    table("A pose at a time", header, (row for path in paths for row in compare(path, poses)))
    header = ["Graph", "Ours, µs", "ISAM2, µs", "Ratio"]
    table("The newest pose's covariance", header, (newest_covariances(p, poses) for p in paths))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--poses", type=int, help="stop after so many")
    parser.add_argument("files", nargs="+", type=Path)
    arguments = parser.parse_args()
    online(arguments.files, arguments.poses)
