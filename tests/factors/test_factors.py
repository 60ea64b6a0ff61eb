"""The factors that ship: known values, and closed-form Jacobians against autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import GROUPS, close, sample

import jaxlie_graph as jg

pose, point, lens = jg.Var("pose"), jg.Var("point"), jg.Var("lens")
ROWS, NEXT = np.arange(6), np.roll(np.arange(6), 1)
MODELS = [
    jg.Pinhole(500.0, 480.0, 320.0, 240.0),
    jg.RadialTangential(500.0, 480.0, 320.0, 240.0, -0.2, 0.05, 0.01, -0.02, 0.003),
    jg.BalIntrinsics(500.0, -0.2, 0.05),
]


def normal(*shape):
    return np.random.default_rng(len(shape)).normal(size=shape)


def error(factor, **values):
    return jg.Graph([factor]).errors(values)[0][0]


def agree(factors, **values):
    check = jg.check_jacobians(jg.Graph(factors), values, tolerance=1e-11)
    assert check, str(check)


@pytest.mark.parametrize("method", ["autodiff", "analytic"])
def test_known_jacobians(method):
    values = {"pose": jg.SE2.from_xy_theta([0, 0.95], [0, 0.05], [0, 0.12])}
    edge = jg.between(pose[0], pose[1], jg.SE2.from_xy_theta(1, 0, 0.1))
    close(error(edge, **values), [-0.044209627, 0.05518764, 0.02])
    first = [-0.993972664, -0.10978013, -0.082112627, 0.999966666, -0.01, 0.027520137]
    close(jg.jacobians(edge, values, method)[0, 0], first)
    a, turned = np.pi / 4, {"pose": jg.SO3.from_z_radians([np.pi / 2])}
    found = jg.jacobians(jg.prior(pose[0], jg.SO3.identity()), turned, method)
    close(found[0], [[a, -a, 0], [a, a, 0], [0, 0, 1]])


@pytest.mark.parametrize("group", GROUPS)
def test_prior_and_between(group):
    measured = sample(group, 6, 1)
    agree(
        [jg.prior(pose[ROWS], measured), jg.between(pose[ROWS], pose[NEXT], measured)],
        pose=sample(group, 6),
    )


def test_prior_and_between_on_vectors_and_products():
    close(error(jg.between(point[0], point[1], [1, 1]), point=np.array([[1, 2], [4, 8]])), [2, 5])
    both, measured = (sample(jg.SO2, 6), normal(6, 2)), (sample(jg.SO2, 6, 1), normal(6, 2))
    agree([jg.prior(pose[ROWS], measured), jg.between(pose[ROWS], pose[NEXT], measured)], pose=both)


@pytest.mark.parametrize("group", [jg.SE2, jg.SE3])
def test_observations_offsets_and_g2o_errors(group):
    n, offset, measured = group.space_dim, sample(group, 1, 3)[0], sample(group, 6, 1)
    p, q, directions = pose[ROWS], point[NEXT], normal(6, 3 if n == 3 else 1)
    factors = [
        jg.pose_point(p, q, normal(6, n), offset=offset),
        jg.bearing(p, q, directions),
        jg.range_factor(p, pose[NEXT], np.ones(6)),
        jg.bearing_range(p, q, np.c_[directions, np.ones(6)], offset=offset),
        jg.position_prior(p, normal(6, n), offset=offset),
        jg.prior(p, measured, offset=offset),
        jg.prior(p, measured, offset=offset, error="g2o"),
        jg.between(p, pose[NEXT], measured, error="g2o"),
    ]
    agree(factors, pose=sample(group, 6), point=3 * normal(6, n))


def test_observation_values():
    body, mount = jg.SE2.from_xy_degrees([1], [1], [90]), jg.SE2.from_xy_degrees(1, 0, -90)
    values = {"pose": body, "point": np.array([[4.0, 6.0]])}
    close(error(jg.pose_point(pose[0], point[0], [1, 1], offset=mount), **values), [2, 3])
    close(
        error(jg.bearing_range(pose[0], point[0], [0, 1], offset=mount), **values),
        [np.arctan2(4, 3), 4],
    )
    close(error(jg.position_prior(pose[0], [0, 0], offset=mount), pose=body), [1, 2])
    behind = np.array([[np.cos(-3.1), np.sin(-3.1)]])
    close(
        error(jg.bearing(pose[0], point[0], 3.1), pose=jg.SE2.identity(1), point=behind),
        [0.0831853072],
    )
    tilted = error(
        jg.bearing(pose[0], point[0], [0, 0, -2]), pose=jg.SE3.identity(1), point=[[1, 0, -1]]
    )
    close(np.linalg.norm(tilted), 2 * np.tan(np.pi / 8))


def test_projections():
    close(MODELS[0].project([1, 2, 4]), [445, 480])
    close(
        MODELS[2].project([1, 2, -4]),
        500 * (1 - 0.2 * 5 / 16 + 0.05 * 25 / 256) * np.array([0.25, 0.5]),
    )
    gtsam = pytest.importorskip("gtsam")
    theirs = gtsam.Cal3DS2(500, 480, 0, 320, 240, -0.2, 0.05, 0.01, -0.02).uncalibrate([0.25, 0.5])
    close(MODELS[1]._replace(k3=0.0).project([1, 2, 4]), theirs)


@pytest.mark.parametrize("model", MODELS)
def test_reprojection_with_a_point_on_the_axis(model):
    poses = sample(jg.SE3, 6, spread=0.1).at[0].set(jg.SE3.identity())
    points, pixels = np.vstack([[0, 0, 5], normal(5, 3) + np.array([0, 0, 6])]), normal(6, 2)
    many = type(model)(*(np.full(6, x) for x in model))
    factors = [
        jg.reprojection(pose[ROWS], point[ROWS], pixels, intrinsics=model),
        jg.reprojection(pose[ROWS], point[ROWS], pixels, intrinsics=lens[0]),
        jg.reprojection(jg.Var("camera")[ROWS], point[ROWS], pixels),
    ]
    agree(factors, pose=poses, point=points, lens=many, camera=jg.Camera(poses, many))


def test_the_check_finds_a_wrong_row_of_a_users_jacobian():
    def square(jacobian):
        return jg.Factor(lambda x: x * x, [point[:3]], jacobian=jacobian)

    values = {"point": np.array([[1.0, 2.0], [3.0, -4.0], [5.0, 6.0]])}
    assert jg.check_jacobians(square(lambda x: jnp.diag(2 * x)), values)
    wrong = jg.check_jacobians(square(lambda x: jnp.diag(2 * abs(x))), values)
    assert not wrong
    assert wrong.row == 1
    with pytest.raises(ValueError, match=r"shape \(2, 2\)"):
        jg.check_jacobians(square(lambda x: x), values)
    with pytest.raises(ValueError, match="no factor"):
        jg.check_jacobians(square(None), values)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("group", [jg.SE2, jg.SE3])
def test_errors_and_derivatives_pass_jax_strict_modes(group, dtype):
    """At the identity, with the target on the sensor, where the formulas are singular."""
    n, one = group.space_dim, group.identity(dtype=dtype)
    p, q, ahead = pose[0], point[0], np.ones(3 if n == 3 else 1, dtype)
    factors = [
        jg.pose_point(p, q, np.ones(n, dtype), offset=one),
        jg.bearing_range(p, q, np.r_[ahead, ahead[:1]], offset=one),
        jg.position_prior(p, np.ones(n, dtype), offset=one),
        jg.prior(p, one, offset=one, error="g2o"),
        jg.between(p, p, one),
    ]

    def everything(values):
        found = []
        for factor in factors:
            row = [values[v.name] for v in factor.variables]
            row += jax.tree.map(lambda x: jnp.asarray(x)[0], factor.data)
            slope = jax.grad(lambda row, f=factor: f.residual(*row).sum())(row)
            found.append((slope, factor.jacobian(*row)))
        return found

    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
    ):
        found = jax.jit(everything)({"pose": one, "point": np.zeros(n, dtype)})
    assert {x.dtype for x in jax.tree.leaves(found)} == {np.dtype(dtype)}
