"""Whatever JAX can differentiate, in either mode, serves as a factor and as a constraint."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from helpers import BACKENDS, close, lm
from jax import lax

import jaxlie_graph as jg

r = jg.Var("r")
LOG_2 = np.log(2)
GAUSS_NEWTON = jg.Implicit("gauss_newton")


def in_a_while_loop(x):
    """exp(−x), from its series. It has no reverse mode."""

    def add_a_term(state):
        k, term, total = state
        return k + 1, -term * x / (k + 1), total + term

    return lax.while_loop(lambda s: jnp.abs(s[1]) > 1e-18, add_a_term, (0 * x, 1 + 0 * x, 0 * x))[2]


def printing_in_a_while_loop(x):
    jax.debug.callback(lambda _: None, x)
    return in_a_while_loop(x)


@jax.custom_vjp
def with_a_reverse_rule(x):
    """exp(−x), with no forward mode to any order."""
    return jnp.exp(-x)


with_a_reverse_rule.defvjp(lambda x: (with_a_reverse_rule(x),) * 2, lambda y, g: (-y * g,))


def outside_jax(function, x):
    like = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(function, like, x, vmap_method="expand_dims")


@jax.custom_jvp
def by_a_callback(x):
    """exp(−x), with first derivatives only."""
    return outside_jax(lambda x: np.exp(-np.asarray(x)), x)


by_a_callback.defjvps(lambda t, _, x: outside_jax(lambda x: -np.exp(-np.asarray(x)), x) * t)


@jax.custom_vjp
def by_a_callback_in_reverse(x):
    return outside_jax(lambda x: np.exp(-np.asarray(x)), x)


by_a_callback_in_reverse.defvjp(
    lambda x: (by_a_callback_in_reverse(x), x),
    lambda x, g: (outside_jax(lambda x: -np.exp(-np.asarray(x)), x) * g,),
)


def checked(x):
    equinox = pytest.importorskip("equinox")
    return jnp.exp(-equinox.error_if(x, x > 99, "the rate is too high"))


def by_diffrax(x, forward=False):
    diffrax = pytest.importorskip("diffrax")
    options = {"adjoint": diffrax.ForwardMode()} if forward else {}
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, 0.1, 1.0, x, **options).ys[0]


def by_diffrax_forward(x):
    return by_diffrax(x, forward=True)


slow = pytest.mark.slow
TWICE = [
    in_a_while_loop,
    with_a_reverse_rule,
    checked,
    pytest.param(printing_in_a_while_loop, marks=slow),
    pytest.param(by_diffrax_forward, marks=slow),
]
ONCE = [by_a_callback, by_a_callback_in_reverse, pytest.param(by_diffrax, marks=slow)]


def root(decay, z, solver, kind=jg.Factor, rows=3):
    """Where decay(r) is z, for each of several rows. A constraint has a cost that pulls at it."""
    k = np.arange(rows)
    parts = [kind(lambda x, z: decay(x) - z, [r[k]], z * jnp.ones(rows))]
    if kind is not jg.Factor:
        parts.append(jg.prior(r[k], np.zeros(rows)))
    return jg.solve(jg.Graph(parts), {"r": jnp.linspace(0.2, 1.0, rows)}, solver).values["r"]


@pytest.mark.slow_for("by_diffrax", "xla")
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("decay", [checked, by_diffrax, by_diffrax_forward])
def test_twenty_rows_of_another_library(decay, backend):
    close(root(decay, 0.5, lm(backend), rows=20), np.full(20, LOG_2), atol=1e-7)


@pytest.mark.parametrize("checks_the_row", [False, True])
def test_a_check_of_what_all_rows_share_does_not_fire(checks_the_row):
    equinox = pytest.importorskip("equinox")

    def error(x, gain):
        product = equinox.error_if(x if checks_the_row else gain, gain > 99, "the gain is too high")
        return jnp.exp(-product * (gain if checks_the_row else x)) - 0.5

    graph = jg.Graph([jg.Factor(error, [r[np.arange(5)]], shared=(1.0,))])
    close(jg.solve(graph, {"r": np.ones(5)}, lm()).values["r"], LOG_2, atol=1e-7)


def test_a_check_that_fails_still_fires():
    with pytest.raises(Exception, match="the rate is too high"):
        root(lambda x: checked(x + 99), 0.5, lm()).block_until_ready()


@pytest.mark.slow_for("by_a_callback", "by_a_callback_in_reverse", "checked")
@pytest.mark.parametrize("decay", TWICE + ONCE)
def test_as_an_equality(decay):
    close(root(decay, 0.5, lm(), jg.Equality), np.full(3, LOG_2), atol=1e-7)


@slow
@pytest.mark.parametrize("decay", [in_a_while_loop, by_a_callback_in_reverse])
def test_as_an_inequality(decay):
    close(root(decay, 0.5, lm(), jg.Inequality), np.full(3, LOG_2), atol=1e-7)


@pytest.mark.parametrize("decay", TWICE)
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_the_gradient_of_the_optimum(decay, mode):
    close(jax.jit(mode(lambda z: root(decay, z, lm())[1]))(0.5), -2.0, atol=1e-6)


@slow
@pytest.mark.parametrize(
    ("decay", "mode"), [(in_a_while_loop, jax.grad), (with_a_reverse_rule, jax.jacfwd)]
)
def test_the_gradient_through_an_equality_in_the_mode_that_it_lacks(decay, mode):
    close(jax.jit(mode(lambda z: root(decay, z, lm(), jg.Equality)[1]))(0.5), -2.0, atol=1e-6)


def rate_of_a_poor_fit(decay, k, solver):
    """It minimises (decay(k r) − ½)² + r², so that second derivatives count."""
    parts = [jg.Factor(lambda x: decay(k * x) - 0.5, [r[0]]), jg.prior(r[0], 0.0)]
    return jg.solve(jg.Graph(parts), {"r": jnp.ones(1)}, solver).values["r"][0]


def poor_fit_by_hand(k):
    return mpmath.findroot(lambda x: x - k * mpmath.exp(-k * x) * (mpmath.exp(-k * x) - 0.5), 0.2)


@pytest.mark.slow_for("xla")
@pytest.mark.parametrize("decay", TWICE[:2])
@pytest.mark.parametrize("backend", BACKENDS)
def test_two_derivatives_where_the_errors_are_not_zero(decay, backend):
    def rate(k):
        return rate_of_a_poor_fit(decay, k, lm(backend, tolerance=1e-15))

    expected = [float(mpmath.diff(poor_fit_by_hand, 1.5, n)) for n in (1, 2)]
    close(jax.jit(jax.value_and_grad(jax.grad(rate)))(1.5), expected, atol=1e-7)


@pytest.mark.slow_for("Equality")
@pytest.mark.parametrize("decay", ONCE)
@pytest.mark.parametrize("kind", [jg.Factor, jg.Equality])
def test_without_second_derivatives_the_error_names_the_way_out(decay, kind):
    with pytest.raises(TypeError, match=r"first derivatives only.*gauss_newton"):
        jax.grad(lambda z: root(decay, z, lm(), kind)[1])(0.5)
    slope = jax.jit(jax.grad(lambda z: root(decay, z, lm(derivative=GAUSS_NEWTON), kind)[1]))
    close(slope(0.5), -2.0, atol=1e-6)


@pytest.mark.parametrize("decay", ONCE[:2])
def test_the_way_out_reaches_parameters_inside_a_callback(decay):
    def slope(decay):
        return jax.jit(
            jax.grad(lambda k: rate_of_a_poor_fit(decay, k, lm(derivative=GAUSS_NEWTON)))
        )

    close(slope(decay)(1.5), slope(lambda x: jnp.exp(-x))(1.5), atol=1e-8)


def test_a_function_with_neither_mode():
    with pytest.raises(TypeError, match="neither mode"):
        root(lambda x: outside_jax(np.exp, x), 0.5, lm())


def after_two_solves(k, solver, bounded=False, p=1.0):
    """Each takes p to p / (1 + k²)."""

    def step(p, _):
        parts = [jg.prior(r[0], p), jg.Factor(lambda x: k * x, [r[0]])]
        parts += [jg.bounds(r[0], -5.0, 5.0)] if bounded else []
        return jg.solve(jg.Graph(parts), {"r": jnp.zeros(1)}, solver).values["r"][0], None

    return lax.scan(step, p, length=2)[0]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("bounded", [False, pytest.param(True, marks=slow)])
@pytest.mark.parametrize(
    "twice", [jax.hessian, pytest.param(lambda f: jax.grad(jax.grad(f)), marks=slow)]
)
def test_second_derivatives_of_solves_in_a_scan(backend, bounded, twice):
    close(jax.jit(twice(lambda k: after_two_solves(k, lm(backend), bounded)))(1.0), 1.0, atol=1e-7)


def test_a_solve_in_a_scan_that_only_the_outer_derivative_reaches():
    def total(weight, k):
        def step(carry, _):
            p = after_two_solves(k, lm(), p=carry[0])
            return (p, carry[1] + weight * p), None

        return lax.scan(step, (1.0, 0.0), length=1)[0][1]

    close(jax.jit(jax.grad(jax.grad(total), 1))(3.0, 1.0), -0.5, atol=1e-7)


@slow
def test_second_derivatives_of_the_evidence_in_a_scan():
    def evidence(sigma):
        graph = jg.Graph([jg.prior(r[0], 0.0, noise=jg.Noise.sigma(sigma)), jg.prior(r[0], 0.0)])
        return jg.log_evidence(graph, {"r": jnp.zeros(1)})

    def total(sigma):  # the evidence is −½ log(1 + σ²) and a constant
        return lax.scan(lambda s, _: (s, evidence(s)), sigma, length=2)[1].sum()

    close(jax.jit(jax.hessian(total))(2.0), 2 * 3 / 25, atol=1e-9)


@slow
@pytest.mark.parametrize("backend", BACKENDS)
def test_a_step_of_mjx(backend):
    mujoco, mjx = pytest.importorskip("mujoco"), pytest.importorskip("mujoco.mjx")
    model = mujoco.MjModel.from_xml_string("""
        <mujoco><option timestep="0.01"/><worldbody><body>
          <joint name="hinge" axis="0 1 0" range="-170 170"/>
          <geom type="capsule" fromto="0 0 0 0 0 -0.5" size="0.02" contype="0" conaffinity="0"/>
        </body></worldbody><actuator><motor joint="hinge"/></actuator></mujoco>""")
    angles, torques = np.linspace(-1, 1, 4)[:, None], np.linspace(0.5, 2, 4)[:, None]

    def by_mujoco(angle, torque):
        data = mujoco.MjData(model)
        data.qpos, data.ctrl = angle, torque
        mujoco.mj_step(model, data)
        return data.qvel.copy()

    on_device = mjx.put_model(model)

    def mismatch(torque, angle, speed):
        data = mjx.make_data(on_device).replace(qpos=angle, ctrl=torque)
        return mjx.step(on_device, data).qvel - speed

    def fitted(speeds):
        graph = jg.Graph([jg.Factor(mismatch, [r[np.arange(4)]], angles, speeds)])
        return jg.solve(graph, {"r": jnp.zeros((4, 1))}, lm(backend)).values["r"]

    speeds = np.array(list(map(by_mujoco, angles, torques)))
    found, pull = jax.vjp(jax.jit(fitted), speeds)
    close(found, torques, atol=1e-7)
    gain = by_mujoco(angles[0], torques[0] + 1) - speeds[0]
    close(pull(np.ones((4, 1)))[0], np.full((4, 1), 1 / gain), rtol=1e-6)
