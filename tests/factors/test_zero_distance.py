"""A target exactly on top of its sensor is a peak of the cost, and a solve must leave it."""

import jax
import numpy as np
import pytest
from helpers import close, lm, needs_kernel, sample

import jaxlie_graph as jg

pose, point = jg.Var("pose"), jg.Var("point")
PATHS = [("xla", np.float32), pytest.param("native", np.float64, marks=needs_kernel)]
COUNT = 100


def observations(group):
    """Poses, the first few at the origin; points in their frames; and the bearings of those."""
    rng = np.random.default_rng(0)
    poses = group.exp(
        rng.normal(size=(COUNT, group.tangent_dim)) * (np.arange(COUNT) >= 20)[:, None]
    )
    seen = rng.normal(size=(COUNT, group.space_dim)) * 10 ** rng.uniform(-1, 1.5, (COUNT, 1))
    seen[: group.space_dim] = -4 * np.eye(group.space_dim)
    return poses, seen, np.arctan2(seen[:, 1:], seen[:, :1]) if group is jg.SE2 else seen


@pytest.mark.slow_for("xla")
@pytest.mark.parametrize(("backend", "dtype"), PATHS)
@pytest.mark.parametrize("group", [jg.SE2, jg.SE3])
def test_a_solve_moves_the_target_to_where_it_was_seen(group, backend, dtype):
    poses, seen, bearings = observations(group)
    ranges = np.linalg.norm(seen, axis=1)

    def solve(factor, sensor, measured):
        graph = jg.Graph([factor(pose[0], point[0], measured)], fixed=[pose])
        values = {"pose": sensor[None], "point": sensor.translation()[None]}
        return jg.solve(graph, jax.tree.map(lambda x: x.astype(dtype), values), lm(backend))

    def located(factor, measured):
        found = jax.jit(jax.vmap(lambda *member: solve(factor, *member)))(poses, measured)
        assert found.converged.mean() > 0.9  # float32 may stall at a cost that is all rounding
        return poses.apply_inverse(found.values["point"][:, 0])

    close(np.linalg.norm(located(jg.range_factor, ranges), axis=1), ranges, atol=1e-3)
    close(located(jg.bearing_range, np.c_[bearings, ranges]), seen, atol=1e-3)


def test_ranges_from_poses_along_an_axis_do_not_end_on_that_axis():
    poses = jg.SE2.from_xy_theta([0.0, 3.0], 0.0, 0.0)
    graph = jg.Graph([jg.range_factor(pose[:2], point[0], [4.0, 5.0])], fixed=[pose])
    found = jg.solve(graph, {"pose": poses, "point": np.zeros((1, 2))}, lm())
    close(np.abs(found.values["point"]), [[0, 4]], atol=1e-5)


@pytest.mark.parametrize("group", [jg.SE2, jg.SE3])
def test_the_range_is_zero_with_a_unit_slope_in_closed_form_too(group):
    n, poses = group.space_dim, sample(group, 1)
    values = {"pose": poses, "point": poses.translation()}
    factors = [
        jg.range_factor(pose[0], point[0], 4.0),
        jg.bearing_range(pose[0], point[0], [2.5, 4.0] if n == 2 else [1.0, -2.0, 2.0, 4.0]),
    ]
    close(np.concatenate(jg.Graph(factors).errors(values), axis=1), [[-4, *[0] * (n - 1), -4]])
    for factor in factors:
        slopes = jg.jacobians(factor, values, "analytic")
        close(np.linalg.norm(slopes[0, -1, -n:]), 1)
        close(slopes, jg.jacobians(factor, values, "autodiff"))
