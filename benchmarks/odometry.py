"""The visual-inertial example against GTSAM's fixed-lag smoother: odometry.py [DATA]."""

import contextlib
import runpy
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import gtsam
import numpy as np
from gtsam.symbol_shorthand import B, L, V, X
from timing import table

EXAMPLE = Path(__file__).resolve().parents[1] / "examples" / "visual_inertial.py"


def run_example(data: Path | None) -> SimpleNamespace:
    """Its globals: the measurements, the settings and the errors."""
    arguments = [str(EXAMPLE), *([str(data.resolve())] if data else [])]
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        mock.patch.object(sys, "argv", arguments),
    ):
        return SimpleNamespace(**runpy.run_path(str(EXAMPLE)))


def error_of_gtsam(given: SimpleNamespace) -> float:
    """The RMS of its newest position, from the same measurements and priors."""
    sigma, zero = gtsam.noiseModel.Isotropic.Sigma, gtsam.imuBias.ConstantBias()
    sensor = gtsam.PreintegrationParams.MakeSharedU(9.81)
    sensor.setAccelerometerCovariance(given.DENSITIES.accel**2 * np.eye(3))
    sensor.setGyroscopeCovariance(given.DENSITIES.gyro**2 * np.eye(3))
    sensor.setIntegrationCovariance(1e-12 * np.eye(3))
    rig = gtsam.Cal3_S2Stereo(given.FOCAL, given.FOCAL, 0, 0, 0, given.BASELINE)
    mount, first = gtsam.Pose3(np.array(given.MOUNT.as_matrix())), given.truth[0]
    settings = gtsam.ISAM2Params()
    settings.relinearizeSkip = 1
    smoother = gtsam.IncrementalFixedLagSmoother(given.LAG - 0.5, settings)

    state = gtsam.NavState(
        gtsam.Pose3(np.array(first.pose().as_matrix())), np.array(first.velocity())
    )
    factors, starts, bias = gtsam.NonlinearFactorGraph(), gtsam.Values(), zero
    factors.addPriorPose3(X(0), state.pose(), sigma(6, given.FIRST_SIGMA))
    factors.addPriorVector(V(0), state.velocity(), sigma(3, given.FIRST_SIGMA))
    factors.add(gtsam.PriorFactorConstantBias(B(0), zero, sigma(6, given.BIAS_SIGMA)))
    (
        starts.insert(X(0), state.pose()),
        starts.insert(V(0), state.velocity()),
        starts.insert(B(0), bias),
    )
    smoother.update(factors, starts, dict.fromkeys([X(0), V(0), B(0)], 0))

    positions, seen = [], set()
    for k, interval in enumerate(zip(*given.intervals, strict=True), 1):
        motion = gtsam.PreintegratedImuMeasurements(sensor, zero)
        for accel, gyro, duration in zip(*interval, strict=True):
            if duration:
                motion.integrateMeasurement(accel, gyro, float(duration))
        factors, starts = gtsam.NonlinearFactorGraph(), gtsam.Values()
        factors.add(gtsam.ImuFactor(X(k - 1), V(k - 1), X(k), V(k), B(k - 1), motion))
        walk = np.repeat(given.DENSITIES[2:], 3) * motion.deltaTij() ** 0.5
        factors.add(
            gtsam.BetweenFactorConstantBias(
                B(k - 1), B(k), zero, gtsam.noiseModel.Diagonal.Sigmas(walk)
            )
        )
        state = motion.predict(state, bias)
        (
            starts.insert(X(k), state.pose()),
            starts.insert(V(k), state.velocity()),
            starts.insert(B(k), bias),
        )
        keys, camera = list(map(L, given.ids[k - 1])), gtsam.StereoCamera(state.pose() * mount, rig)
        for key, (left, down, right) in zip(keys, given.pixels[k - 1], strict=True):
            pixel, noise = gtsam.StereoPoint2(left, right, down), sigma(3, given.PIXEL_SIGMA)
            factors.add(gtsam.GenericStereoFactor3D(pixel, noise, X(k), key, rig, mount))
            if key not in seen:
                starts.insert(key, camera.backproject(pixel))
        seen.update(keys)
        smoother.update(factors, starts, dict.fromkeys([X(k), V(k), B(k), *keys], k))
        found = smoother.calculateEstimate()
        state = gtsam.NavState(found.atPose3(X(k)), found.atVector(V(k)))
        bias = found.atConstantBias(B(k))
        positions.append(state.position())
    gaps = np.array(positions) - np.asarray(given.truth[1:].translation())
    return float(np.sqrt(np.mean(np.sum(gaps**2, axis=1))))


def odometry(data: Path | None) -> None:
    example = run_example(data)
    theirs = error_of_gtsam(example)
    errors = {"GTSAM": theirs} | example.errors
    rows = ([name, f"{error:.3f}", f"{error / theirs:.2f}"] for name, error in errors.items())
    table("Stereo-inertial odometry", ["", "RMS, m", "Ratio"], rows)


if __name__ == "__main__":
    odometry(Path(sys.argv[1]) if len(sys.argv) > 1 else None)
