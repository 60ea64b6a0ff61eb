"""Four poses and two landmarks, built by node id and drawn with their uncertainty."""

import numpy as np

import jaxlie_graph as jg

graph = jg.FactorGraph()
odometry = jg.SE2.from_xy_degrees([2, 2, 2], [0, 0, 0], [90, 90, 0])
graph.add_between([[0, 1], [1, 2], [2, 3]], odometry, information=np.diag([200, 200, 800]))

a, b = graph.generate_ids(2)
observations = [[0, -1], [-1, 2], [2, -1], [0, -1]]
graph.add_pose_point([[1, a], [2, a], [2, b], [3, b]], observations, information=100 * np.eye(2))
graph.fix(0)

result = graph.optimize()
landmarks = graph.state([a, b])
print(graph)
print(f"{result.termination}: cost {result.initial_cost:.4g} -> {result.final_cost:.2g}")
print("landmarks:", np.round(landmarks, 6).tolist())

covariances = {"pose": graph.covariance(graph.ids("SE2")), "point": graph.covariance([a, b])}
graph.show(covariances=covariances).figure.savefig("landmarks_by_id.png")
