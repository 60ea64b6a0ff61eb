"""The gradient of a dense bundle adjustment layer, against a Schur complement written by hand."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from timing import ms, once, table, warm

import jaxlie_graph as jg

_STEPS, _FIXED, _DEPTH_SIGMA = 2, 2, 3.0
Way = Callable[[Array], tuple[jg.SE3, Array]]  # from the weights to the poses and inverse depths


class Layer:
    """Each pixel of each frame has an inverse depth, and flow to the frames within reach."""

    def __init__(self, frames: int = 8, height: int = 30, width: int = 40, reach: int = 4) -> None:
        rng, apart = np.random.default_rng(0), np.subtract.outer(*[np.arange(frames)] * 2)
        self.source, self.target = np.nonzero((apart != 0) & (abs(apart) <= reach))
        down, across = np.indices((height, width)).reshape(2, -1) - [[height / 2], [width / 2]]
        self.rays = jnp.asarray(np.stack([across / width, down / width, 1 + 0 * down], 1))
        self.truth = jg.SE3.exp(np.outer(np.arange(frames), [0.1, 0.03, 0.02, 0, 0.01, 0]))
        self.true_depths = jnp.asarray(rng.uniform(0.2, 1, (frames, height * width)))
        seen = self._seen(self.truth, self.true_depths)[1]
        self.flow = seen[..., :2] / seen[..., 2:] + rng.normal(0, 0.003, (*seen.shape[:2], 2))
        self.weights = jnp.asarray(width * rng.uniform(0.3, 1, self.flow.shape))
        is_free = np.arange(frames)[:, None] >= _FIXED
        self.poses = self.truth.retract(is_free * rng.normal(0, 0.01, (frames, 6)))
        self.depths = self.true_depths * rng.uniform(0.9, 1.1, self.true_depths.shape)

    def _seen(self, poses: jg.SE3, depths: Array) -> tuple[jg.SE3, Array]:
        """Each pair's motion, and its pixels' directions (pairs, pixels, 3) in the target."""
        motion = poses[self.target].between(poses[self.source])
        turned = self.rays[None] @ motion.rotation().as_matrix().mT
        return motion, turned + depths[self.source, :, None] * motion.translation()[:, None]

    def _step_by_hand(self, weights: Array, poses: jg.SE3, depths: Array) -> tuple[jg.SE3, Array]:
        (frames, pixels), (motion, seen) = depths.shape, self._seen(poses, depths)
        image, gain = seen[..., :2] / seen[..., 2:], weights / seen[..., 2:]
        error = weights * (image - self.flow)
        # Each error's slope over the direction, and from that over each pose and the depth.
        axes = jnp.broadcast_to(jnp.eye(2), (*image.shape, 2))
        slope = gain[..., None] * jnp.concatenate([axes, -image[..., None]], -1)
        moved = -slope * depths[self.source, :, None, None]
        of_target = jnp.concatenate([moved, jnp.cross(slope, seen[:, :, None])], -1)
        of_source = -jnp.einsum("epka,eab->epkb", of_target, motion.adjoint())
        both = jnp.stack([of_source, of_target], 3)
        of_depth = (slope * motion.translation()[:, None, None]).sum(-1)

        def by_frame(x: Array) -> Array:
            return jax.ops.segment_sum(x, self.source, frames)

        ends, n = np.stack([self.source, self.target], 1), 6 * (frames - _FIXED)
        stiffness = (by_frame((of_depth**2).sum(-1)) + _DEPTH_SIGMA**-2).ravel()
        force = by_frame((of_depth * error).sum(-1)) + (depths - self.depths) / _DEPTH_SIGMA**2
        blocks = jnp.einsum("epksa,epktb->estab", both, both)
        square = jnp.zeros((frames, frames, 6, 6)).at[ends[..., None], ends[:, None]].add(blocks)
        pull = jnp.zeros((frames, 6)).at[ends].add(jnp.einsum("epksa,epk->esa", both, error))
        links = (both * of_depth[..., None, None]).sum(2).swapaxes(1, 2)
        coupling = jnp.zeros((frames, frames, pixels, 6)).at[ends, self.source[:, None]].add(links)
        coupling = jnp.moveaxis(coupling[_FIXED:], -1, 1).reshape(n, -1)
        scaled = coupling / stiffness
        reduced = square[_FIXED:, _FIXED:].swapaxes(1, 2).reshape(n, n) - scaled @ coupling.T
        wanted = scaled @ force.ravel() - pull[_FIXED:].ravel()
        step = jax.scipy.linalg.solve(reduced, wanted, assume_a="pos")
        deeper = -(force.ravel() + step @ coupling) / stiffness
        step = jnp.pad(step.reshape(-1, 6), [(_FIXED, 0), (0, 0)])
        return poses.retract(step), depths + deeper.reshape(depths.shape)

    def by_hand(self, weights: Array) -> tuple[jg.SE3, Array]:
        state = self.poses, self.depths
        for _ in range(_STEPS):
            state = self._step_by_hand(weights, *state)
        return state

    def _by_us(self, backend: str, weights: Array) -> tuple[jg.SE3, Array]:
        def miss(source: jg.SE3, target: jg.SE3, depth: Array, ray: Array, flow: Array) -> Array:
            motion = target.between(source)
            seen = motion.rotation().apply(ray) + depth * motion.translation()
            return seen[:2] / seen[2] - flow

        pose, depth, start = jg.Var("pose"), jg.Var("depth"), self.depths.ravel()
        pair, pixel = np.indices(self.flow.shape[:2]).reshape(2, -1)
        i, j = self.source[pair], self.target[pair]
        flows = jg.Factor(
            miss,
            [pose[i], pose[j], depth[i * len(self.rays) + pixel]],
            *(self.rays[pixel], self.flow.reshape(-1, 2)),
            noise=jg.Noise.sigmas(1 / weights.reshape(-1, 2)),
        )
        priors = jg.prior(depth[: len(start)], start, noise=jg.Noise.sigma(_DEPTH_SIGMA))
        solver = jg.GaussNewton(
            linear_solver=jg.SparseCholesky(backend), derivative=jg.Unrolled(_STEPS)
        )
        graph = jg.Graph([flows, priors], [pose[:_FIXED]])
        found = jg.solve(graph, {"pose": self.poses, "depth": start}, solver).values
        return found["pose"], found["depth"].reshape(self.depths.shape)

    def by_us(self, backend: str) -> Way:
        return functools.partial(self._by_us, backend)

    def gradient(self, way: Way) -> Callable[[Array], Array]:
        def loss(weights: Array) -> Array:
            poses, depths = way(weights)
            of_poses = jnp.sum(self.truth.local(poses) ** 2)
            return 1e3 * of_poses + jnp.mean((depths - self.true_depths) ** 2)

        return jax.grad(loss)


def _rows(shape: tuple[int, ...]) -> Iterator[list[Any]]:
    made, size = Layer(*shape), "{} of {} × {}".format(*shape)
    ways = {"by hand": made.by_hand, "the kernel": made.by_us("auto"), '`"xla"`': made.by_us("xla")}
    calls = [functools.partial(jax.jit(made.gradient(way)), made.weights) for way in ways.values()]
    firsts = list(map(once, calls))
    times = np.median([[warm(call, 3) for call in calls] for _ in range(9)], axis=0)  # in turns
    with jax.enable_x64(True):
        exact = Layer(*shape)
        right = np.asarray(jax.jit(exact.gradient(exact.by_hand))(exact.weights))
    for name, (first, found), seconds in zip(ways, firsts, times, strict=True):
        off = np.linalg.norm(np.asarray(found) - right) / np.linalg.norm(right)
        yield [size, name, ms(seconds), f"{seconds / times[0]:.2f}×", f"{first:.1f}", f"{off:.0e}"]


def layer() -> None:
    header = ["Frames", "", "ms", "ratio", "first call s", "error"]
    with jax.enable_x64(False):
        rows = (row for shape in [(8, 30, 40, 4), (14, 24, 32, 2)] for row in _rows(shape))
        table("The gradient of a dense layer of two steps, in float32", header, rows)
