"""Calibrate a camera's time offset and mounting against an IMU, through a spline of the motion.

The rig is waved in front of a known board, as in Furgale, Rehder and Siegwart (2013). Every IMU
sample and every image is a factor at its own time. The data is simulated.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib import pyplot

import jaxlie_graph as jg

jax.config.update("jax_enable_x64", True)
SECONDS, SPACING, GRAVITY = 15, 0.05, np.array([0.0, 0.0, -9.81])
PIXEL_SIGMA, IMU_SIGMAS = 0.5, np.repeat([0.03, 0.003], 3)  # m/s², and rad/s
LENS = jg.Pinhole(450.0, 450.0, 376.0, 240.0)
BOARD = np.mgrid[-0.3:0.3:5j, -0.2:0.2:4j, 1:1:1j].reshape(3, -1).T  # a metre overhead
TRUE_OFFSET = 0.007  # an image stamped t was taken at t + 7 ms, by the IMU's clock
TRUE_MOUNTING = jg.SE3.exp([0.05, -0.02, 0.01, 0.03, -0.05, 0.1])  # the camera in the IMU's frame
TRUE_BIAS = np.array([0.05, -0.1, 0.08, 0.01, -0.005, 0.02])


def true_pose(t: Array) -> jg.SE3:
    waves = jnp.sin(t * np.array([2.1, 2.9, 1.7, 3.3, 2.5, 1.9]) + np.arange(6))
    turn = jg.SO3.exp(waves[3:] * np.array([0.25, 0.25, 0.8]))
    return jg.SE3.from_rotation_and_translation(turn, 0.2 * waves[:3])


def true_imu(t: Array) -> Array:
    acceleration = jax.hessian(lambda t: true_pose(t).translation())(t)
    turn = true_pose(t).rotation()
    rate = jax.jacfwd(lambda later: turn.local(true_pose(later).rotation()))(t)
    return jnp.concatenate([turn.apply_inverse(acceleration - GRAVITY), rate]) + TRUE_BIAS


def image(camera: jg.SE3) -> Array:
    return LENS.project(camera.apply_inverse(BOARD))


rng = np.random.default_rng(0)
imu_times, stamps = np.arange(0, SECONDS, 0.005), np.arange(0.05, SECONDS - 0.05, 0.05)
samples = jax.jit(jax.vmap(true_imu))(imu_times) + rng.normal(0, IMU_SIGMAS, (len(imu_times), 6))
pixels = jax.jit(jax.vmap(lambda t: image(true_pose(t) @ TRUE_MOUNTING)))(stamps + TRUE_OFFSET)
pixels += rng.normal(0, PIXEL_SIGMA, pixels.shape)


def imu_error(at: jg.SplineSample, bias: Array, measured: Array) -> Array:
    speed, rate = jnp.split(at.velocity, 2)
    acceleration = at.acceleration[:3] + jnp.cross(rate, speed)
    force = acceleration - at.value.rotation().apply_inverse(GRAVITY)
    return jnp.concatenate([force, rate]) + bias - measured


def image_error(at: jg.SplineSample, mounting: jg.SE3, seen: Array) -> Array:
    return image(at.value @ mounting) - seen


# Each image alone gives the camera's pose, and the knots start at the nearest of those.
alone = jg.Factor(
    lambda camera, seen: image(camera) - seen, [jg.Var("camera")[: len(stamps)]], pixels
)
cameras = jg.solve(jg.Graph([alone]), {"camera": jg.SE3.identity(len(stamps))}).values["camera"]
spline = jg.Spline(jg.SE3.identity(round(SECONDS / SPACING) + 3), start=0.0, spacing=SPACING)
nearest = np.abs(spline.knot_times[:, None] - stamps).argmin(axis=1)
start = {
    "knot": cameras[nearest],
    "bias": np.zeros((1, 6)),
    "mounting": jg.SE3.identity(1),
    "offset": np.zeros(1),
}

knot, bias, mounting, offset = map(jg.Var, start)
inertial = spline.factor(
    imu_error, knot, imu_times, samples, variables=[bias[0]], noise=jg.Noise.sigmas(IMU_SIGMAS)
)
visual = spline.factor(
    image_error,
    knot,
    stamps,
    pixels,
    variables=[mounting[0]],
    time_offset=offset[0],
    max_offset=0.025,
    noise=jg.Noise.sigma(PIXEL_SIGMA),
)
graph = jg.Graph([inertial, visual])
solution = jg.solve(graph, start)

found = solution.values
found_offset, sigma = found["offset"][0], np.sqrt(jg.covariance(graph, found, offset[0]).item())
print(f"{solution.status}: the offset is {1e3 * found_offset:.3f} ± {1e3 * sigma:.3f} ms")
print(f"the mounting is {found['mounting'][0]}\nand in truth    {TRUE_MOUNTING}")

rates = spline.replace(knots=found["knot"]).velocity(imu_times)[:, 3:] + found["bias"][:, 3:]
figure, ax = pyplot.subplots()
ax.plot(imu_times, samples[:, 3:], "k,")
ax.plot(imu_times, rates, linewidth=0.8)
ax.set(xlabel="s", ylabel="rad/s: the gyroscope, and the spline")
figure.savefig("camera_imu.png")
