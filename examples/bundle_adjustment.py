"""Refine cameras, their intrinsics and a cloud of points from noisy pixels."""

import jaxlie_graph as jg

# `jg.read("problem.txt.bz2")` gives the same from a BAL file.
problem, truth = jg.simulate.bundle_adjustment(cameras=12, points=400)
solution = jg.solve(problem.graph, problem.values)
print(solution)

(observations,) = problem.graph.factors
pixel_error = float(solution.cost / len(observations)) ** 0.5
print(f"root mean square error: {pixel_error:.2f} pixels")

figure = jg.plot.before_and_after(problem.graph, problem.values, solution.values)
figure.savefig("bundle_adjustment.png")
