"""Sliding windows: a real stereo drive against GTSAM, and a long run.

The drive is the part of KITTI (Geiger et al., 2012) whose tracks come with GTSAM's wheel.
"""

import itertools
import resource
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gtsam
import jax
import numpy as np
from timing import table

import jaxlie_graph as jg

POINT_IDS = 1 << 20  # and up


class Drive:
    """Each way to follow it gives the newest pose's matrix, frame by frame."""

    def __init__(self, lag: int) -> None:
        folder = Path(gtsam.__file__).parent / "Data"
        self.lag, self.calibration = lag, np.loadtxt(folder / "VO_calibration.txt")
        cameras = np.loadtxt(folder / "VO_camera_poses_large.txt")
        tracks = np.loadtxt(folder / "VO_stereo_factors_large.txt")
        rough = np.asarray(jg.SE3.from_matrix(cameras[:, 1:].reshape(-1, 4, 4)).as_matrix())
        self.moves = np.concatenate([rough[:1], np.linalg.inv(rough[:-1]) @ rough[1:]])
        frames = [tracks[tracks[:, 0] == number] for number in cameras[:, 0]]
        self.ids = [(POINT_IDS + rows[:, 1].astype(int)).tolist() for rows in frames]
        self.pixels = [rows[:, 2:5] for rows in frames]  # left u, right u, v
        self.points = [rows[:, 5:] for rows in frames]  # in the camera

    def by_us(self) -> Iterator[np.ndarray]:
        fx, fy, _, cx, cy, baseline = self.calibration
        rig = {"intrinsics": jg.Pinhole(fx, fy, cx, cy), "baseline": baseline}
        graph, pose, last_seen = jg.FactorGraph(), np.eye(4), {}
        for k, (move, ids) in enumerate(zip(self.moves, self.ids, strict=True)):
            graph.set_state(k, start := jg.SE3.from_matrix(pose @ move))
            if k == 0:
                graph.add_prior(0, start, noise=jg.Noise.sigma(1e-4))
            graph.add_stereo([(k, j) for j in ids], self.pixels[k][:, [0, 2, 1]], **rig)
            graph.update()
            pose, last_seen = (
                np.asarray(graph.state(k).as_matrix()),
                last_seen | dict.fromkeys(ids, k),
            )
            if (oldest := k - self.lag) >= 0:
                graph.marginalize([oldest, *(j for j, at in last_seen.items() if at == oldest)])
                last_seen = {j: at for j, at in last_seen.items() if at > oldest}
            yield pose

    def by_gtsam(self) -> Iterator[np.ndarray]:
        settings = gtsam.ISAM2Params()
        settings.relinearizeSkip = 1
        smoother = gtsam.IncrementalFixedLagSmoother(self.lag - 0.5, settings)
        rig, noise = gtsam.Cal3_S2Stereo(*self.calibration), gtsam.noiseModel.Unit.Create(3)
        pose, seen = np.eye(4), set()
        for k, (move, ids) in enumerate(zip(self.moves, self.ids, strict=True)):
            factors, starts, start = (
                gtsam.NonlinearFactorGraph(),
                gtsam.Values(),
                gtsam.Pose3(pose @ move),
            )
            starts.insert(k, start)
            if k == 0:
                factors.addPriorPose3(0, start, gtsam.noiseModel.Isotropic.Sigma(6, 1e-4))
            for j, pixel, point in zip(ids, self.pixels[k], self.points[k], strict=True):
                factors.add(
                    gtsam.GenericStereoFactor3D(gtsam.StereoPoint2(*pixel), noise, k, j, rig)
                )
                if j not in seen:
                    starts.insert(j, start.transformFrom(point))
            seen.update(ids)
            smoother.update(factors, starts, dict.fromkeys([k, *ids], k))
            pose = smoother.calculateEstimate().atPose3(k).matrix()
            yield pose


def timed(frames: Iterator[Any]) -> tuple[np.ndarray, list[Any]]:
    ends, found = [time.perf_counter()], []
    for frame in frames:
        ends.append(time.perf_counter())
        found.append(frame)
    return np.diff(ends), found


def against_gtsam(lag: int) -> list[str]:
    """From the frame after the first that marginalises."""
    drive = Drive(lag)
    (theirs, path), (ours, found) = timed(drive.by_gtsam()), timed(drive.by_us())
    theirs, ours = theirs[lag + 2 :], ours[lag + 2 :]
    apart = np.linalg.norm((np.array(found) - path)[:, :3, 3], axis=1).max()
    means = [f"{1e3 * x.mean():.0f}" for x in (ours, theirs)]
    ratios = [f"{x:.2f}" for x in (ours.sum() / theirs.sum(), ours.max() / theirs.max())]
    return [str(lag), *means, *ratios, f"{1e3 * apart:.1f}"]


def endless_run(lag: int = 5, in_view: int = 12) -> Iterator[None]:
    """A robot on a circle, whose landmarks each stay in view for up to eight steps."""
    rng, graph, noise = np.random.default_rng(0), jg.FactorGraph(), jg.Noise.sigma(0.05)
    graph.add_prior(0, jg.SE2.identity())
    move = jg.SE2.from_xy_theta(1.0, 0.0, 0.1)
    back, new_ids = np.linalg.inv(move.as_matrix()), itertools.count(POINT_IDS)
    ahead, last_seen = {}, {}
    for k in itertools.count(1):
        ahead = {j: (back @ point, end) for j, (point, end) in ahead.items() if end > k}
        for j in itertools.islice(new_ids, max(rng.integers(3, in_view) - len(ahead), 0)):
            ahead[j] = np.r_[rng.uniform(-10, 10, 2), 1.0], k + rng.integers(1, 9)
        seen = rng.normal([point[:2] for point, _ in ahead.values()], 0.05)
        graph.add_between([k - 1, k], move, noise=noise)
        graph.add_pose_point([(k, j) for j in ahead], seen, noise=noise)
        graph.update()
        last_seen |= dict.fromkeys(ahead, k)
        if (oldest := k - lag) >= 0:
            graph.marginalize([oldest, *(j for j, at in last_seen.items() if at == oldest)])
            last_seen = {j: at for j, at in last_seen.items() if at > oldest}
        yield


def long_run(updates: int = 20_000, parts: int = 4) -> Iterator[list[str]]:
    run, compiled = endless_run(), []
    timed(itertools.islice(run, 20))
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event)
    )
    for part in range(1, parts + 1):
        seconds, _ = timed(itertools.islice(run, updates // parts))
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        times = [f"{1e3 * x:.1f}" for x in (seconds.mean(), seconds.max())]
        yield [str(part * updates // parts), *times, f"{memory:.0f}", str(len(compiled))]


def windows() -> None:
    header = ["Lag", "Ours, ms", "GTSAM, ms", "Ratio", "Slowest frames' ratio", "Apart, mm"]
    table("A stereo window", header, map(against_gtsam, (3, 5, 7, 10)))
    header = ["Updates", "Mean, ms", "Slowest, ms", "Peak memory, MB", "Traces and compilations"]
    table("A long run", header, long_run())


if __name__ == "__main__":
    windows()
