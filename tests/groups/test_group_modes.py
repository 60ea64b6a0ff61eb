"""Eager calls are one dispatch, and every call passes JAX's strict checking modes."""

import contextlib

import jax
import numpy as np
import pytest
from helpers import GROUPS, close, sample

import jaxlie_graph as jg
from jaxlie_graph import euler

UNARY = "log inverse adjoint as_matrix rotation normalize log_jacobian inverse_jacobian"
BINARY = "compose between local compose_jacobians between_jacobians is_close"
ON_POINTS = "apply apply_inverse apply_jacobians apply_inverse_jacobians"
ON_TANGENTS = "exp hat ad left_jacobian right_jacobian left_jacobian_inverse right_jacobian_inverse"
ACCESSORS = "as_radians as_degrees as_xy_theta as_quaternion_xyzw as_rpy_radians as_xyz_wxyz scale"
ACCESSORS += " as_matrix_columns as_matrix_3x4 as_se2 as_se3 pose velocity"


@contextlib.contextmanager
def strictly():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
    ):
        yield


def calls(g, h, p, v):
    """Functions and their arguments. `g` has more batch axes than the rest."""
    group = type(g)
    found = [(getattr(group, name), g) for name in UNARY.split()]
    found += [(getattr(group, name), g) for name in ACCESSORS.split() if hasattr(group, name)]
    found += [(getattr(group, name), g, h) for name in BINARY.split()]
    found += [(getattr(group, name), g, p) for name in ON_POINTS.split()]
    found += [(getattr(group, name), v) for name in ON_TANGENTS.split()]
    found += [(group.bracket, v, v), (group.transform_twist, g, v), (group.transform_wrench, g, v)]
    found += [(group.retract, g, v), (group.interpolate, g, h, v[..., 0])]
    found += [(getattr(group, n), g, p) for n in ("range_to", "bearing_to") if hasattr(group, n)]
    return found


def inputs(group, dtype):
    """With the identity and zeros among them, where formulas are singular."""
    v = np.linspace(0, 1, 2 * group.tangent_dim, dtype=dtype).reshape(2, -1)
    v[0] = 0
    h = group.exp(v)
    return h.broadcast_to((3, 2)), h, np.zeros(group.space_dim, dtype), v


@pytest.mark.parametrize("group", GROUPS)
def test_each_operation_is_one_dispatch(group):
    for function, *arguments in calls(*inputs(group, np.float64)):
        if function.__name__ not in ("rotation", "as_se3", "pose", "velocity"):  # plain slices
            assert len(jax.make_jaxpr(function)(*arguments).eqns) == 1, function


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("group", GROUPS)
def test_promotion_is_explicit(group, dtype):
    def everything(g, h, p, v):
        results = [function(*arguments) for function, *arguments in calls(g, h, p, v)]
        results += [group.from_matrix(g.as_matrix()), group.vee(group.hat(v)), g.translation()]
        results += [g.mean(), g.cumulative_compose(), h.interpolate(h, np.ones((4, 1), dtype))]
        if group is jg.SE3:
            results += [euler.distance_6d(g, h), euler.add_components(g, h), euler.is_horizontal(g)]
            results += [euler.scale_components(g, 2), euler.spherical_coordinates(g, p)]
            results += [euler.apply_jacobians(v, p), euler.apply_inverse_jacobians(v, p)]
            results += [euler.left_step_jacobians(g, p), euler.xyz_wxyz_jacobian(v)]
            results += [euler.xyz_rotation_vector_jacobian(v), jg.interop.to_pypose(g)]
            results += [jg.SE3.from_se2(g.as_se2()), jg.SE2.from_xy_degrees(1, p[0], v)]
            results += [jg.Sim3.from_rotation_translation_scale(g.rotation(), p, 2)]
        return [x for x in jax.tree.leaves(results) if x.dtype != bool]

    arguments = inputs(group, dtype)
    with strictly():
        assert {x.dtype for x in jax.eval_shape(everything, *arguments)} == {np.dtype(dtype)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("group", "dtype"), [(jg.SE2, np.float64), (jg.SE3, np.float32), (jg.Sim3, np.float32)]
)
def test_no_step_of_a_derivative_makes_a_nan(group, dtype):
    def total(v):
        g = group.exp(v)
        return group.from_matrix(g.as_matrix()).local(g @ g).sum() + g.log_jacobian().sum()

    # Without `jit`, the check sees every intermediate value.
    with strictly(), jax.disable_jit():
        assert np.isfinite(jax.grad(total)(np.zeros(group.tangent_dim, dtype))).all()


def test_plain_numbers_and_lists():
    close(euler.wrap_angle([4.0, -4.0]), [4 - 2 * np.pi, 2 * np.pi - 4])
    close(euler.wrap_angle(7), 7 - 2 * np.pi)
    assert jg.SE2.from_xy_theta(np.float32(1), 2, 0.5).dtype == np.float32
    for made in (jg.SE2.from_xy_theta(1, 2.0, 3), jg.SO3.from_x_radians(theta=1.0)):
        assert made.dtype == np.float64 and not made.parameters().weak_type
    with pytest.raises(TypeError, match="SE3, got list"):
        sample(jg.SE3, 2).local([1.0, 2.0])


def test_elements_do_not_share_the_callers_memory():
    given = np.tile([1.0, 0.0], (64, 1))
    elements = jg.SO2(given)
    given[:] = 7
    close(elements[3].parameters(), [1, 0])
