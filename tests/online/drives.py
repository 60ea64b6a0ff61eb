"""A stereo rig that drives along its optical axis. Its pixels are worked out in NumPy."""

import numpy as np

import jaxlie_graph as jg

FOCAL, BASELINE, SIGMA, STRIDE = 719.0, 0.54, 0.5, 0.7
LENS = jg.Pinhole(FOCAL, FOCAL, 0.0, 0.0)
RIG = {"intrinsics": LENS, "baseline": BASELINE, "noise": jg.Noise.sigma(SIGMA)}
FIRST_POINT = 1_000_000


def pose_at(position):
    return jg.SE3(np.r_[1.0, 0.0, 0.0, 0.0, position].astype(jg.SE3.identity().dtype))


def stereo_pixels(rng, points, position):
    x, y, z = (points - position).T
    return rng.normal(FOCAL * np.c_[x, y, x - BASELINE] / z[:, None], SIGMA)


def frames(seed=0, tracks=(4, 9)):
    """For ever: each frame's position, and the ids and pixels of a varying number of points."""
    rng, alive, count, k = np.random.default_rng(seed), {}, 0, 0
    while True:
        position = np.array([0.0, 0.0, STRIDE * k])
        alive = {j: (point, end) for j, (point, end) in alive.items() if end > k}
        for _ in range(max(rng.integers(*tracks) - len(alive), 0)):
            point = position + rng.uniform([-8, -3, 8], [8, 3, 30])
            alive[FIRST_POINT + count], count = (point, k + rng.integers(1, 9)), count + 1
        points = np.array([point for point, _ in alive.values()])
        yield position, np.array(list(alive)), stereo_pixels(rng, points, position)
        k += 1


class Odometer:
    """A sliding window in the builder."""

    def __init__(self, lag, anchored=True, **options):
        self.graph, self.lag, self.options = jg.FactorGraph(), lag, options
        self.last_seen, self.k = {}, -1
        self.graph.set_state(0, pose_at(np.zeros(3)))
        if anchored:
            self.graph.add_prior(0, pose_at(np.zeros(3)), noise=jg.Noise.sigma(1e-3))

    def add(self, ids, pixels):
        self.k = k = self.k + 1
        if k:
            self.graph.add_between([k - 1, k], pose_at([0, 0, STRIDE]), noise=jg.Noise.sigma(0.05))
        self.graph.add_stereo(np.c_[np.full(len(ids), k), ids], pixels, **RIG, **self.options)
        self.last_seen.update(dict.fromkeys(ids.tolist(), k))

    def leaving(self):
        gone = [j for j, when in self.last_seen.items() if when <= self.k - self.lag]
        self.last_seen = {j: when for j, when in self.last_seen.items() if j not in gone}
        return [self.k - self.lag, *gone]

    def step(self, ids, pixels):
        self.add(ids, pixels)
        result = self.graph.update()
        if self.k >= self.lag:
            self.graph.marginalize(self.leaving())
        return result


def cost(graph):
    problem = graph.to_problem()
    return float(problem.graph.cost(problem.values))
