"""A drive among trees, estimated as it happens: victoria_park.py [victoria_park.txt].

The file is the one in GTSAM's examples. Without it, a generated drive stands in.
"""

import sys
from collections.abc import Iterator

import numpy as np
from matplotlib import pyplot

import jaxlie_graph as jg

# A record is a tag, two ids, the measurement and its covariance.
Record = tuple[str, list[int], np.ndarray, np.ndarray]


def recorded(path: str) -> Iterator[Record]:
    with open(path) as lines:
        for tag, first, second, *fields in filter(None, map(str.split, lines)):
            size, numbers = 3 if tag == "ODOMETRY" else 2, np.array(fields, float)
            upper = np.zeros((size, size))
            upper[np.triu_indices(size)] = numbers[size:]
            yield tag, [int(first), int(second)], numbers[:size], upper + np.triu(upper, 1).T


def generated(steps: int = 900) -> Iterator[Record]:
    rng, sigmas = np.random.default_rng(0), np.array([0.05, 0.02, 0.01])
    trees, position, heading = rng.uniform([-45, -15], [45, 75], (80, 2)), np.zeros(2), 0.0
    for k in range(1, steps):
        motion = np.array([0.6, 0.0, 0.02 + 0.015 * np.sin(k / 23)])
        position = position + motion[0] * np.array([np.cos(heading), np.sin(heading)])
        heading += motion[2]
        yield "ODOMETRY", [k - 1, k], rng.normal(motion, sigmas), np.diag(sigmas**2)
        cos, sin = np.cos(heading), np.sin(heading)
        seen = (trees - position) @ np.array([[cos, -sin], [sin, cos]])
        for tree in np.flatnonzero((np.hypot(*seen.T) < 12) & (k % 3 == 0)):
            yield "LANDMARK", [k, steps + tree], rng.normal(seen[tree], 0.3), 0.09 * np.eye(2)


graph, live = jg.FactorGraph(), []
graph.set_state(0, jg.SE2.identity())
graph.fix(0)
for tag, ids, measured, covariance in recorded(sys.argv[1]) if sys.argv[1:] else generated():
    if tag == "ODOMETRY":
        graph.update()  # the last pose has all its observations now
        live.append(graph.state(ids[0]))
        graph.add_between(ids, measured, np.linalg.inv(covariance), node_type="SE2")
    else:
        graph.add_pose_point(ids, measured, np.linalg.inv(covariance))
graph.update()

problem = graph.to_problem()
cost = float(problem.graph.cost(problem.values))
print(f"{graph}\ncost {cost:.1f}")

figure, ax = pyplot.subplots(figsize=(9, 8))
jg.plot.trajectory(jg.stack(live), ax, frames=0, color="0.7", label="as estimated at the time")
graph.show(ax, frames=0)
figure.savefig("victoria_park.png")
