"""One suite of laws for all the groups, in both precisions."""

import functools
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import GROUPS, close, sample
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxlie_graph as jg

each_group = pytest.mark.parametrize("group", GROUPS)
each_precision = pytest.mark.parametrize("dtype", [np.float32, np.float64])
TANGENTS = arrays(float, (3, 9), elements=st.floats(-1.5, 1.5, allow_subnormal=False))
SCALES = st.sampled_from([1.0, 0.3, 1e-3, 1e-8])


@functools.partial(jax.jit, static_argnums=0)
def laws(group, tangents):
    """Pairs that must be equal."""
    (a, b, c), (u, v, _) = group.exp(tangents), tangents
    p = jnp.arange(1.0, 1 + group.space_dim, dtype=u.dtype)
    eye, m, mm = jnp.eye(group.tangent_dim, dtype=u.dtype), group.as_matrix, jnp.matmul
    lifted = jnp.append(p, jnp.array([1, 0], u.dtype))[: group.matrix_dim]
    return {
        "associative": (m((a @ b) @ c), m(a @ (b @ c))),
        "identity": (m(a @ group.identity(dtype=u.dtype)), m(a)),
        "inverse": (m(a.inverse() @ a), jnp.eye(group.matrix_dim, dtype=u.dtype)),
        "matrix product": (m(a @ b), mm(m(a), m(b))),
        "between": (m(a @ a.between(b)), m(b)),
        "log": (a.log(), u),
        "from_matrix": (m(group.from_matrix(m(a))), m(a)),
        "apply": (a @ p, mm(m(a), lifted)[: len(p)]),
        "apply_inverse": (a.apply_inverse(a @ p), p),
        "local": (a.local(a.retract(v)), v),
        "vee": (group.vee(group.hat(u)), u),
        "adjoint": (mm(group.hat(mm(a.adjoint(), v)), m(a)), mm(m(a), group.hat(v))),
        "left and right": (group.left_jacobian(u), mm(a.adjoint(), group.right_jacobian(u))),
        "jacobian inverse": (mm(group.right_jacobian(u), group.right_jacobian_inverse(u)), eye),
    }


@each_group
@each_precision
@settings(max_examples=40)
@given(tangents=TANGENTS, scale=SCALES)
def test_laws(group, dtype, tangents, scale):
    tangents = (scale * tangents[:, : group.tangent_dim]).astype(dtype)
    for name, (left, right) in laws(group, tangents).items():
        chex.assert_type([left, right], dtype)
        tolerance = 400 * np.finfo(dtype).eps * max(1, np.abs(np.asarray(right)).max())
        close(left, right, atol=tolerance, err_msg=name)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_leading_axes_broadcast(self):
        for group in GROUPS:
            a, b = sample(group, (4, 1)), sample(group, 3, seed=1)
            steps = self.variant(lambda a, b: a.local(b))(a, b)
            chex.assert_shape(steps, (4, 3, group.tangent_dim))
            matrices = np.linalg.solve(np.asarray(a.as_matrix()), np.asarray(b.as_matrix()))
            close(scipy.linalg.expm(np.asarray(group.hat(steps))), matrices)


@each_group
def test_exp_and_its_jacobian_match_a_matrix_exponential(group):
    """Small and large angle by small and large scale, and on both sides of where they meet."""
    n, rng = group.tangent_dim, np.random.default_rng(0)
    turns = {jg.SO2: [0], jg.SE2: [2], jg.SE3: [3, 4, 5], jg.Sim3: [3, 4, 5], jg.SE23: [6, 7, 8]}
    turns = turns.get(group, [0, 1, 2])
    tangents = []
    for angle in (0, 1e-9, 1e-3, 0.3, 0.4999, 0.5001, 0.9999, 1.0001, 3.0, 5.0):
        for scale in (0, -1e-9, 1e-3, -0.3999, 0.4001, -0.4999, 0.5001, -3.0, 2.0):
            v = rng.normal(size=n)
            v[turns] *= angle / np.linalg.norm(v[turns])
            tangents.append(np.r_[v[:-1], scale] if group in (jg.RxSO3, jg.Sim3) else v)
    tangents = np.array(tangents)
    close(
        group.exp(tangents).as_matrix(),
        scipy.linalg.expm(np.asarray(group.hat(tangents))),
        atol=1e-11,
    )
    # exp([[ad, I], [0, 0]]) has Σ adᵏ / (k + 1)! in its corner.
    block = np.zeros((len(tangents), 2 * n, 2 * n))
    block[:, :n, :n], block[:, :n, n:] = group.ad(tangents), np.eye(n)
    expected = scipy.linalg.expm(block)[:, :n, n:]
    close(group.left_jacobian(tangents), expected, atol=1e-11)
    close(group.left_jacobian_inverse(tangents), np.linalg.inv(expected), atol=1e-10)


@pytest.mark.slow_for("Sim3", "SE23")
@each_group
def test_closed_form_jacobians_match_autodiff(group):
    def over(function, *arguments):
        """Over right steps, by one jacfwd for all arguments."""
        base = function(*arguments)

        def moved(steps):
            pairs = zip(arguments, steps, strict=True)
            result = function(*(x.retract(d) if isinstance(x, group) else x + d for x, d in pairs))
            return base.local(result) if isinstance(base, group) else result

        zeros = [jnp.zeros(x.tangent_dim) if isinstance(x, group) else 0 * x for x in arguments]
        return tuple(jax.jacfwd(moved)(zeros))

    def both(a, b, p):
        v = a.log()
        return [
            (over(group.compose, a, b), a.compose_jacobians(b)),
            (over(group.between, a, b), a.between_jacobians(b)),
            (over(group.inverse, a), (a.inverse_jacobian(),)),
            (over(group.log, a), (a.log_jacobian(),)),
            (over(group.exp, v), (group.right_jacobian(v),)),
            (over(group.apply, a, p), a.apply_jacobians(p)),
            (over(group.apply_inverse, a, p), a.apply_inverse_jacobians(p)),
        ]

    points = np.random.default_rng(2).normal(size=(5, group.space_dim))
    for automatic, closed in jax.jit(jax.vmap(both))(sample(group, 5), sample(group, 5, 1), points):
        chex.assert_trees_all_close(automatic, closed, atol=1e-10)


@pytest.mark.slow_for("Sim3", "SE23")
@each_group
@each_precision
def test_derivatives_of_log_exp_at_zero(group, dtype):
    def function(v):
        return group.exp(v).log()

    def derivatives(v):
        return jax.jacfwd(lambda x: (jax.jacrev(function)(x), function(x)))(v), jax.jacrev(
            function
        )(v)

    (second, forward), reverse = jax.jit(derivatives)(np.zeros(group.tangent_dim, dtype))
    for found, expected in (
        (forward, np.eye(len(forward))),
        (reverse, np.eye(len(forward))),
        (second, 0),
    ):
        close(found, expected, atol=4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("group", [jg.SE2, jg.SE3])
@each_precision
def test_second_derivatives_with_large_translations_and_near_a_half_turn(group, dtype):
    axis = [1.0] if group is jg.SE2 else [2 / 7, 3 / 7, 6 / 7]
    angles = [1e-12, 1e-6, 1e-3, 0.19, 0.21, 0.49, 0.51, np.pi - 1e-3]
    tangents = np.array([[*[1e3] * group.space_dim, *np.multiply(axis, a)] for a in angles], dtype)
    second = jax.jit(jax.vmap(jax.jacfwd(jax.jacfwd(lambda v: group.exp(v).log()))))(tangents)
    close(second, 0, atol=1e3 * 2000 * np.finfo(dtype).eps)


@each_group
def test_batch_operations(group):
    g, h = sample(group, 6), sample(group, 6, 1)
    m, n = np.asarray(g.as_matrix()), np.asarray(h.as_matrix())
    close(jg.stack([g, h], axis=-1).reshape(12)[1::2].as_matrix(), n)
    close(jg.concatenate([g, h])[..., 6:].as_matrix(), n)
    close(g.at[[0, 2]].set(h[:2]).as_matrix(), [n[0], m[1], n[1], *m[3:]])
    close(g.cumulative_compose()[5].as_matrix(), np.linalg.multi_dot(m))
    assert [x.shape for x in g] == [()] * len(g)
    assert g.is_close(pickle.loads(pickle.dumps(g))).all()
    assert not g.is_close(g.retract(np.full(group.tangent_dim, 1e-6))).any()
    assert repr(g).startswith(f"{group.__name__}(shape=(6,)")


@pytest.mark.parametrize("group", [jg.SE2, jg.SO3, jg.Sim3, jg.SE23])
def test_interpolation_and_mean(group):
    g, weights = sample(group, 6, spread=0.3), np.arange(1.0, 7.0)
    a, b = np.asarray(g[:2].as_matrix())
    quarter = a @ scipy.linalg.fractional_matrix_power(np.linalg.solve(a, b), 0.25).real
    close(g[0].interpolate(g[1], [0.0, 0.25, 1.0]).as_matrix(), [a, quarter, b])
    centre = np.asarray(g.mean(weights).as_matrix())
    logs = [scipy.linalg.logm(np.linalg.solve(centre, m)) for m in np.asarray(g.as_matrix())]
    close(np.tensordot(weights, logs, 1), 0, atol=1e-8)


def test_random_rotations_are_uniform():
    matrices = np.asarray(jg.SE3.random(jax.random.key(0), 20_000).rotation().as_matrix())
    close(matrices @ matrices.mT - np.eye(3), 0)
    close(matrices.mean(axis=0), 0, atol=0.02)
    close((matrices**2).mean(axis=0), 1 / 3, atol=0.01)


@each_group
def test_bad_input(group):
    other = jg.SO3 if group is not jg.SO3 else jg.SE3
    with pytest.raises(ValueError, match=rf"\(\.\.\., {group.tangent_dim}\), got \(11,\)"):
        group.exp(np.zeros(11))
    with pytest.raises(ValueError, match=rf"\(\.\.\., {group.space_dim}\)"):
        group.identity() @ np.zeros(5)
    with pytest.raises(ValueError, match="matrix"):
        group.from_matrix(np.eye(6))
    with pytest.raises(TypeError, match=f"{group.__name__}, got {other.__name__}"):
        group.identity() @ other.identity()
    with pytest.raises(ValueError, match="do not broadcast"):
        group.identity(2) @ group.identity(3)
    with pytest.raises(AttributeError):
        group.identity().extra = 1
    assert group.exp([0] * group.tangent_dim).dtype == np.float64
