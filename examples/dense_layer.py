"""Train the weights of a dense bundle adjustment layer, as learned odometry does.

Every pixel has an inverse depth, and optical flow to its neighbouring frames. The layer takes two
Gauss-Newton steps over the poses and the depths. Some pixels lie on a moving object, whose flow is
wrong. A tiny network learns to distrust those, from nothing but the error of the solved poses.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib import pyplot

import jaxlie_graph as jg

FRAMES, HEIGHT, WIDTH, FOCAL = 5, 15, 20, 18.0  # the last in pixels
PIXELS = HEIGHT * WIDTH
pose, depth, rng = jg.Var("pose"), jg.Var("depth"), np.random.default_rng(0)

# One row for each pixel of each pair of frames that are near each other.
pairs = np.array([(i, j) for i, j in np.ndindex(FRAMES, FRAMES) if 0 < abs(i - j) <= 2])
source, target = np.repeat(pairs, PIXELS, axis=0).T
pixel = np.tile(np.arange(PIXELS), len(pairs))
own_depth = source * PIXELS + pixel
v, u = np.divmod(np.arange(PIXELS), WIDTH)
rays = np.column_stack([u - WIDTH / 2, v - HEIGHT / 2, np.full(PIXELS, FOCAL)]) / FOCAL


def warped(seen_from: jg.SE3, seen_in: jg.SE3, inverse_depth: Array, ray: Array) -> Array:
    """Where a pixel of one frame lands in another, in pixels from the centre."""
    relative = seen_in.between(seen_from)
    direction = relative.rotation().apply(ray) + inverse_depth * relative.translation()
    return FOCAL * direction[:2] / direction[2]


def miss(
    seen_from: jg.SE3, seen_in: jg.SE3, inverse_depth: Array, ray: Array, flow: Array
) -> Array:
    return warped(seen_from, seen_in, inverse_depth, ray) - flow


true_poses = jg.SE3.exp(np.outer(np.arange(FRAMES), [0.15, 0.03, 0.05, 0.0, 0.02, 0.0]))
true_depths = rng.uniform(0.2, 1.0, FRAMES * PIXELS)
moving = (abs(u - 13) < 4) & (abs(v - 6) < 4)
flows = jax.vmap(warped)(
    true_poses[source], true_poses[target], true_depths[own_depth], rays[pixel]
)
flows += rng.normal(0, 0.05, flows.shape) + np.outer(moving[pixel] * (target - source), [0.3, 1.0])
# What an image encoder might say of each pixel. Only the first tells the object from the scene.
features = rng.normal(0, 0.2, (PIXELS, 4)) + np.outer(moving, [1, 0, 0, 0])
start = {
    "pose": true_poses.retract(rng.normal(0, 0.01, (FRAMES, 6)) * (np.arange(FRAMES) > 1)[:, None]),
    "depth": true_depths * rng.uniform(0.9, 1.1, true_depths.shape),
}


def trust_in(weights: Array) -> Array:
    """For each pixel, the weight of its squared errors."""
    return jax.nn.sigmoid(features @ weights[1:] + weights[0])


def pose_error(weights: Array) -> Array:
    noise = jg.Noise.sigmas(jnp.outer(trust_in(weights)[pixel] ** -0.5, np.ones(2)))
    variables = [pose[source], pose[target], depth[own_depth]]
    factors = [
        jg.Factor(miss, variables, rays[pixel], flows, noise=noise),
        jg.prior(depth[: FRAMES * PIXELS], start["depth"], noise=jg.Noise.sigma(3.0)),
    ]
    # Two fixed poses hold the frame and the scale.
    graph, layer = jg.Graph(factors, fixed=[pose[:2]]), jg.GaussNewton(derivative=jg.Unrolled(2))
    return jnp.linalg.norm(true_poses.local(jg.solve(graph, start, layer).values["pose"])[2:])


optimizer, weights, losses = optax.adam(0.4), jnp.zeros(5), []
state, slope = optimizer.init(weights), jax.jit(jax.value_and_grad(pose_error))
for _ in range(30):
    loss, gradient = slope(weights)
    updates, state = optimizer.update(gradient, state)
    weights = optax.apply_updates(weights, updates)
    losses.append(float(loss))
trust = trust_in(weights)
print(f"The poses' error fell from {losses[0]:.4f} to {losses[-1]:.4f}.")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
left.semilogy(losses)
left.set(xlabel="training step", ylabel="error of the poses")
figure.colorbar(right.imshow(trust.reshape(HEIGHT, WIDTH)), label="learned weight")
figure.savefig("dense_layer.png")
