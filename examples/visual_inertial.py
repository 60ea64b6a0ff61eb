"""Stereo-inertial odometry, in the builder and in the smoother: visual_inertial.py [DATA].

DATA is a folder with euroc-v102/imu.csv and truth.csv. Without it, the flight is simulated. Either
way, the feature tracks are simulated along the true path.
"""

import itertools
import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot

import jaxlie_graph as jg

jax.config.update("jax_enable_x64", True)
# Five times the data sheet's white noise, since the rotors shake the sensor.
DENSITIES = jg.imu.Densities(accel=1e-2, gyro=8.5e-4, accel_walk=3e-3, gyro_walk=1.9393e-5)
SAMPLES_A_FRAME, FEATURES, LONGEST_TRACK, LAG, SLOTS = 40, 12, 15, 5, 48
FOCAL, BASELINE, HALF_IMAGE, PIXEL_SIGMA = 458.0, 0.11, np.array([376.0, 240.0]), 0.5
FIRST_SIGMA, BIAS_SIGMA = 1e-3, 0.1
MOUNT = jg.SE3.from_rotation_and_translation(
    jg.SO3.exp([0.0, 0.0, np.pi / 2]), [-0.022, -0.065, 0.01]
)
RIG = {
    "intrinsics": jg.Pinhole(FOCAL, FOCAL, 0.0, 0.0),
    "baseline": BASELINE,
    "offset": MOUNT,
    "noise": jg.Noise.sigma(PIXEL_SIGMA),
}

if len(sys.argv) > 1:
    folder = Path(sys.argv[1]) / "euroc-v102"
    stream = jg.read_imu(folder / "imu.csv")
    times = np.loadtxt(folder / "truth.csv", np.int64, delimiter=",", usecols=0)
    table = np.loadtxt(folder / "truth.csv", delimiter=",")
    truth = jg.SE23.from_pose_and_velocity(jg.SE3.from_xyz_wxyz(table[:, 1:8]), table[:, 8:11])
else:
    stream, truth, _ = jg.simulate.flight(30, DENSITIES, bias=[0.0, 0.1, 0.1, 0.0, 0.02, 0.07])
    times = stream.times
times, truth = times[::SAMPLES_A_FRAME], truth[::SAMPLES_A_FRAME]
intervals = stream.split(times)


def tracked(cameras: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's feature ids and stereo pixels. A feature that is lost gets a successor."""
    rng, new_ids, alive, frames = np.random.default_rng(0), itertools.count(), {}, []
    for k, camera in enumerate(cameras):
        turn, position = camera[:3, :3], camera[:3, 3]
        ahead = {j: (point - position) @ turn for j, (point, end) in alive.items() if end > k}
        ahead = {j: p for j, p in ahead.items() if (FOCAL * abs(p[:2]) < HALF_IMAGE * p[2]).all()}
        alive = {j: alive[j] for j in ahead}
        for j in itertools.islice(new_ids, FEATURES - len(ahead)):
            ahead[j] = rng.uniform(2, 8) * np.r_[rng.uniform(-HALF_IMAGE, HALF_IMAGE) / FOCAL, 1]
            alive[j] = position + turn @ ahead[j], k + rng.integers(3, LONGEST_TRACK)
        x, y, z = np.array(list(ahead.values())).T
        exact = FOCAL * np.c_[x, y, x - BASELINE] / z[:, None]
        frames.append((list(ahead), rng.normal(exact, PIXEL_SIGMA)))
    return tuple(map(np.array, zip(*frames, strict=True)))


ids, pixels = tracked(np.asarray((truth[1:].pose() @ MOUNT).as_matrix()))
motions = jg.imu.preintegrate(*intervals, DENSITIES)
first_noise, bias_noise = jg.Noise.sigma(FIRST_SIGMA), jg.Noise.sigma(BIAS_SIGMA)


def in_the_builder() -> jg.SE23:
    """A frame at a time from Python, as on a robot. New states and points initialise themselves."""
    nodes, bias, point, last_seen, found = jg.FactorGraph(), 10**6, 2 * 10**6, {}, []
    nodes.add_prior(0, truth[0], noise=first_noise)
    nodes.add_prior(bias, np.zeros(6), noise=bias_noise)
    on_host = jax.tree.map(np.asarray, motions)
    for k in range(1, len(times)):
        motion, seen = jax.tree.map(lambda x, k=k: x[k - 1], on_host), (point + ids[k - 1]).tolist()
        nodes.add_imu([k - 1, k, bias + k - 1], motion)
        nodes.add_bias_walk([bias + k - 1, bias + k], motion)
        nodes.add_stereo([(k, j) for j in seen], pixels[k - 1], **RIG)
        nodes.update()
        found.append(nodes.state(k))
        last_seen |= dict.fromkeys(seen, k)
        if (old := k - LAG) >= 0:
            lost = [j for j, when in last_seen.items() if when == old]
            nodes.marginalize(remove=[old, bias + old, *lost])
            last_seen = {j: when for j, when in last_seen.items() if when > old}
    return jg.stack(found)


def in_the_smoother() -> jg.SE23:
    """The whole flight as one JAX function, which `vmap` and `grad` can take."""
    state, bias = jg.Var("state"), jg.Var("bias")

    def factors(i: int, j: int, now: dict, seen: jg.Observations) -> list[jg.Factor]:
        return [
            jg.imu.factor(state[i], state[j], bias[i], now["motion"]),
            jg.imu.bias_walk(bias[i], bias[j], now["motion"]),
            jg.stereo(state[j], seen.landmarks, seen.measured, **RIG),
        ]

    def predict(last: dict, now: dict) -> dict:
        return last | {"state": now["motion"].predict(last["state"], last["bias"])}

    def triangulate(predicted: dict, pixel: jax.Array) -> jax.Array:
        depth = FOCAL * BASELINE / (pixel[0] - pixel[2])
        return predicted["state"].pose() @ MOUNT @ (depth * (pixel / FOCAL).at[2].set(1.0))

    slots = jg.LandmarkSlots("point", SLOTS, lambda now: (now["ids"], now["pixels"]), triangulate)
    smoother = jg.FixedLagSmoother(factors, predict, LAG, landmarks=slots)
    inputs = {"motion": motions, "ids": ids, "pixels": pixels}
    priors = [
        jg.prior(state[0], truth[0], noise=first_noise),
        jg.prior(bias[0], np.zeros(6), noise=bias_noise),
    ]
    first = {"state": truth[0], "bias": np.zeros(6)}
    window = smoother.init(first, priors, like=jax.tree.map(lambda x: x[0], inputs))
    window, found = jax.lax.scan(smoother.step, window, inputs)
    print(f"{window.dropped} observations found no slot")
    return found["state"]


estimates = {"builder": in_the_builder(), "smoother": in_the_smoother()}
gaps = {
    k: np.linalg.norm((x.translation() - truth[1:].translation()), axis=1)
    for k, x in estimates.items()
}
errors = {name: float(np.sqrt(np.mean(gap**2))) for name, gap in gaps.items()}
print("RMS of the newest position, in m:", ", ".join(f"{k} {x:.3f}" for k, x in errors.items()))

figure, (above, drift) = pyplot.subplots(1, 2, figsize=(12, 5), layout="constrained")
jg.plot.trajectory(truth, above, frames=0, color="k", linestyle="dashed", label="truth")
for (name, estimate), colour in zip(estimates.items(), ("tab:blue", "tab:orange"), strict=True):
    jg.plot.trajectory(estimate, above, frames=0, color=colour, label=name)
    drift.plot((times[1:] - times[0]) * 1e-9, gaps[name], color=colour)
above.set(xlabel="x, m", ylabel="y, m", aspect="equal")
drift.set(xlabel="seconds", ylabel="error of the newest position, m")
above.legend()
figure.savefig("visual_inertial.png")
