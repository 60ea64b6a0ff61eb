"""The smoother's landmark slots, and how it traces its steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, lm
from scipy.stats import multivariate_normal

import jaxlie_graph as jg
from jaxlie_graph.rows._jaxprs import equations

x = jg.Var("x")
SIGMAS = np.array([0.3, 0.2, 4.0])  # of a move, of an observation, and of a landmark at first
# Nine landmarks go through five slots.
TRACKS = np.array([[0, 1], [1, 2], [-1, 2], [3, 1], [3, 4], [5, -1], [5, 6], [6, 7], [8, 6]])


def walk(seed):
    rng = np.random.default_rng(seed)
    measured = np.where(TRACKS[..., None] >= 0, rng.normal(size=(*TRACKS.shape, 2)), np.nan)
    return {"move": rng.normal(size=(len(TRACKS), 2)), "ids": TRACKS, "seen": measured}


def exactly(sigmas, inputs):
    """The last position, its covariance and the evidence, from one dense Gaussian."""
    steps, count = len(TRACKS), TRACKS.max() + 1
    # The sources: the first position, each move's error, and each landmark.
    path = np.tri(steps + 1, steps + 1 + count)[1:]
    rows, columns = np.nonzero(TRACKS >= 0)
    sensing = np.eye(steps + 1 + count)[steps + 1 + TRACKS[rows, columns]] - path[rows]
    prior = np.diag(np.r_[1.0, np.full(steps, sigmas[0]), np.full(count, sigmas[2])] ** 2)
    reckoned = inputs["move"].cumsum(axis=0)
    surprise = inputs["seen"][rows, columns] + reckoned[rows]
    spread = sensing @ prior @ sensing.T + sigmas[1] ** 2 * np.eye(len(rows))
    gain = np.linalg.solve(spread, sensing @ prior @ path[-1])
    variance = path[-1] @ prior @ path[-1] - gain @ spread @ gain
    evidence = multivariate_normal(cov=spread).logpdf(surprise.T).sum()
    return reckoned[-1] + gain @ surprise, variance * np.eye(2), evidence


def smoothed(sigmas, inputs, count=5, backend="native"):
    def factors(i, j, now, seen):
        noises = [jg.Noise.sigma(sigma) for sigma in sigmas]
        return [
            jg.between(x[i], x[j], now["move"], noise=noises[0]),
            jg.between(x[j], seen.landmarks, seen.measured, noise=noises[1]),
            jg.prior(seen.landmarks, np.zeros((count, 2)), noise=noises[2], mask=seen.is_new),
        ]

    slots = jg.LandmarkSlots(
        "point", count, lambda now: (now["ids"], now["seen"]), lambda state, z: state["x"] + z
    )
    smoother = jg.FixedLagSmoother(factors, lambda state, _: state, 2, lm(backend), landmarks=slots)
    like = jax.tree.map(lambda a: a[0], inputs)
    window = smoother.init({"x": np.zeros(2)}, [jg.prior(x[0], np.zeros(2))], like)
    window, _ = jax.lax.scan(smoother.step, window, inputs)
    return smoother.log_evidence(window), (window, smoother.covariance(window))


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "xla"])
def test_on_a_linear_system_nothing_is_lost_under_vmap_and_grad(backend):
    runs = [walk(0), walk(1)]
    find = jax.value_and_grad(lambda *given: smoothed(*given, backend=backend), has_aux=True)
    batch = jax.tree.map(lambda *a: np.stack(a), *runs)
    (evidence, (window, covariance)), slope = jax.jit(jax.vmap(find, (None, 0)))(SIGMAS, batch)
    assert not window.dropped.any() and window.converged.all()
    assert sorted(window.track_ids[0].tolist()) == [-1, -1, 6, 7, 8]
    for k, inputs in enumerate(runs):
        expected = exactly(SIGMAS, inputs)
        jax.tree.map(close, (window.states["x"][k, -1], covariance[k], evidence[k]), expected)
        ahead, behind = (
            np.array([exactly(SIGMAS + d, inputs)[2] for d in sign * np.eye(3)])
            for sign in (1e-6, -1e-6)
        )
        close(slope[k], (ahead - behind) / 2e-6, atol=1e-5)


@pytest.mark.slow
def test_what_finds_no_slot_is_counted():
    _, (window, _) = jax.jit(lambda inputs: smoothed(SIGMAS, inputs, count=1))(walk(0))
    # The one slot holds 0, 2, 3, 5 and 8, each seen once before it leaves two steps later.
    assert window.dropped == (TRACKS >= 0).sum() - 5 and window.converged
    assert window.track_ids.tolist() == [8]


def test_mistakes_are_named():
    def first_window(observe, name="point"):
        slots = jg.LandmarkSlots(name, 3, observe, lambda state, z: z)
        smoother = jg.FixedLagSmoother(lambda *_: [], lambda s, _: s, 1, landmarks=slots)
        return smoother.init({"x": 0.0}, [jg.prior(x[0], 0.0)], np.zeros(2))

    with pytest.raises(TypeError, match="signed integer ids"):
        first_window(lambda z: (z, z))
    with pytest.raises(ValueError, match="2 ids, but measurements"):
        first_window(lambda z: (np.arange(2), z[:1]))
    with pytest.raises(ValueError, match="'x' names the slots"):
        first_window(lambda z: (np.arange(2), z), "x")
    with pytest.raises(ValueError, match="count"):
        jg.LandmarkSlots("point", 0, len, len)


def test_integers_in_like_do_not_round_the_inputs():
    smoother = jg.FixedLagSmoother(
        lambda i, j, move: [jg.between(x[i], x[j], move)], lambda state, move: state, 2
    )
    window = smoother.init({"x": np.zeros(2)}, [jg.prior(x[0], np.zeros(2))], np.array([0, 0]))
    with pytest.raises(TypeError, match="`like` had int"):
        smoother.step(window, np.full(2, 0.7))
    with pytest.raises(TypeError, match="`like` had int"):
        jax.lax.scan(smoother.step, window, np.full((4, 2), 0.7))


def one_step(factors, lag, inputs):
    smoother = jg.FixedLagSmoother(factors, lambda state, _: state, lag, lm())
    window = smoother.init({"x": 0.0}, [jg.prior(x[0], 0.0)], inputs)
    return smoother, window


def test_tracing_does_not_grow_with_the_lag():
    def size(lag):
        calls = []

        def factors(i, j, z):
            calls.append(i)
            return [
                jg.Factor(lambda a, b: b - jnp.sin(a), [x[i], x[j]]),
                jg.prior(x[j], z[0], noise=jg.Noise.sigma(z[1]), loss=jg.Huber(z[1])),
            ]

        smoother, window = one_step(factors, lag, np.ones(2))
        return len(list(equations(jax.make_jaxpr(smoother.step)(window, np.ones(2))))), len(calls)

    assert size(40) == size(4)


@pytest.mark.parametrize(
    "factors",
    [
        lambda i, j, z: [jg.between(x[i], x[j], z[0], noise=jg.Noise.sigma(z[1]), mask=z[1] < 3)],
        lambda i, j, z: [jg.Factor(lambda a, b: b - a - z[0], [x[i], x[j]])],
        lambda i, j, z: [jg.Factor(lambda a, b, z: b - a - z[0], [x[i], x[j]], shared=(z,))],
        lambda i, j, z: [jg.between(x[i], x[j], z[0], noise=jg.Noise.sigma(1.0 + i))],
        lambda i, j, z: [jg.prior(x[jnp.where(z[1] > 1, i, j)], z[0], loss=jg.Cauchy(z[1]))],
        lambda i, j, z: [jg.prior(x[[i, j]], z, noise=jg.Noise.sigma(z[1]))],
    ],
    ids=["noise and mask", "closure", "shared", "row", "traced index", "two rows"],
)
def test_all_steps_at_once_cost_what_they_do_one_by_one(factors):
    smoother, window = one_step(factors, 3, np.ones(2))
    inputs, states = (
        np.array([[0.5, 1.0], [2.0, 4.0], [-1.0, 2.0]]),
        {"x": np.array([0.0, 1, 3, 7])},
    )

    def cost(inputs):
        return smoother.graph(jg.Window(states, {}, window.belief, 3, True, inputs)).cost(states)

    steps = [f for k, z in enumerate(inputs) for f in factors(k, k + 1, z)]
    close(jax.jit(cost)(inputs), jg.Graph(steps).cost(states))
