"""Known answers on the tape, what stays on it, and the kernel's own functions and transfers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import GROUPS, needs_kernel, sample

import jaxlie_graph as jg
from jaxlie_graph.rows import map_rows, why_not_taped
from jaxlie_graph.rows._program import Program
from jaxlie_graph.rows._tape import Recording

pytestmark = needs_kernel
STAMPS = np.array([1403715524907143168, 1403715524907144168])


def due_west(p):
    turned = jnp.arctan2(p[1] - p[3], p[2] - p[0])
    return jnp.stack([jnp.arctan2(p[3] - p[1], p[2] - p[0]), turned])


@pytest.mark.parametrize(
    ("residual", "point", "expected"),
    [
        (due_west, [1, 2, 0, 2], [np.pi, np.pi]),
        (lambda p: p.at[0].apply(jnp.sin), [1, 2], [0.841471, 2]),
        (lambda p: p * jnp.bitwise_or.reduce(jnp.array([1, 2, 4])), [1], [7]),
        (lambda p: p * (jnp.asarray(STAMPS)[1] - jnp.asarray(STAMPS)[0]), [1], [1000]),
        (lambda p: p * ((jnp.float32(1e8) + 1) - 1e8), [0.5], [0]),
        (lambda p: p * np.array([0, 1], "f4"), [np.nan, 1], [np.nan, 1]),
    ],
)
def test_known_errors(residual, point, expected):
    graph = jg.Graph([jg.Factor(residual, [jg.Var("p")[0]])])
    found = graph.errors({"p": np.array([point], "f4")})[0][0]
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_jacobians_where_xla_gives_nan():
    def residual(p):
        return jnp.sqrt(p) * p[::-1] + jnp.arctan2(p[0] * p[1], p[2]) / p[3]

    special = [0.0, -0.0, 1.5, -2.0, np.inf, np.nan]
    points = np.stack(np.meshgrid(*[special] * 4), -1).reshape(-1, 4)
    factor = jg.Factor(residual, [jg.Var("p")[np.arange(len(points))]])
    expected = jax.jit(jax.vmap(jax.jacfwd(residual)))(points)
    np.testing.assert_allclose(jg.jacobians(factor, {"p": points}), expected, atol=1e-12)


def test_a_row_does_not_depend_on_its_neighbours():
    jacobian = jax.jacfwd(lambda x: jg.SE2.exp(x).inverse().log())
    x = np.random.default_rng(0).normal(size=(40, 3)).astype("f4")
    healthy = map_rows(jacobian, x, native=True)
    x[7] = np.nan
    beside = map_rows(jacobian, x, native=True)
    assert np.isnan(beside[7]).all()
    np.testing.assert_array_equal(np.delete(beside, 7, 0), np.delete(healthy, 7, 0))


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x, k: x % 2 + jnp.arctan(x) + jnp.sinc(x), None),
        (lambda x, k: x[k] * k + jax.random.normal(jax.random.key(k), (3,), x.dtype), None),
        (lambda x, k: [jnp.sort(x), x][1], None),
        (lambda x, k: jnp.sort(x), "sort"),
        (lambda x, k: x.at[0].apply(jnp.sin), "scatter (with a function or with these parameters)"),
        (lambda x, k: k, "results that are not all float32 or all float64"),
    ],
)
def test_why_not_taped(function, reason):
    rows = np.ones((2, 3), "f4"), np.ones(2, "i4")
    assert why_not_taped(function, *rows) == reason
    lowered = jax.jit(lambda *rows: map_rows(function, *rows, native=True)).lower(*rows)
    assert ("jaxlie_graph_rows" in lowered.as_text()) == (reason is None)


@pytest.fixture
def tapes(monkeypatch):
    """Every tape that is compiled, or the obstacle that declines it."""
    found, compiled, obstacle = [], Recording.compiled, Program.obstacle

    def record_tape(*arguments):
        found.append(compiled(*arguments))
        return found[-1]

    def record_obstacle(*arguments):
        found.extend(filter(None, [obstacle(*arguments)]))
        return obstacle(*arguments)

    monkeypatch.setattr(Recording, "compiled", record_tape)
    monkeypatch.setattr(Program, "obstacle", record_obstacle)
    return found


def test_a_tape_is_built_once_and_only_when_lowered(tapes):
    def function(x):
        return jnp.sin(x), jnp.sort(x)

    def first(x):
        return map_rows(function, x, native=True)[0]

    x = np.ones((5, 3))
    jax.make_jaxpr(jax.grad(lambda x: first(x).sum()))(x)
    assert not tapes
    for rows in (x, x[:4]):
        jax.jit(first).lower(rows)
    assert [tape.instructions for tape in tapes] == [3]


def lowered(function, *rows):
    return jax.jit(lambda *rows: map_rows(function, *rows, native=True)).lower(*rows)


def integrated(steps, x, controls):
    """Runge-Kutta steps of a pendulum, which index their controls and record their path."""

    def step(k, path):
        def rate(y):
            return jnp.stack([y[1], controls[k // (steps // 4)] - jnp.sin(y[0])])

        a = rate(y := path[k])
        d = rate(y + 0.01 * (c := rate(y + 0.005 * (b := rate(y + 0.005 * a)))))
        return path.at[k + 1].set(y + 0.01 / 6 * (a + 2 * b + 2 * c + d))

    return jax.lax.fori_loop(0, steps, step, jnp.zeros((steps + 1, 2), x.dtype).at[0].set(x))[-1]


def test_a_long_loop_is_recorded_once_and_each_trip_costs_the_same(tapes):
    rows = np.full((3, 2), 0.5), np.ones((3, 4))
    for steps in (200, 400, 800):
        jacobian = jax.jacfwd(functools.partial(integrated, steps))
        found = lowered(jacobian, *rows).compile()(*rows)
    np.testing.assert_allclose(found, jax.vmap(jacobian)(*rows), atol=1e-12)
    # The path's 6 numbers a step are cleared by one instruction each. A trip takes many more.
    short, middle, long = tapes
    assert long.instructions - short.instructions == 6 * 600
    assert long.steps - middle.steps == 2 * (middle.steps - short.steps) > 100 * 400


def test_a_loop_that_keeps_no_array_does_not_grow(tapes):
    for trips in (200, 20_000):
        lowered(
            lambda x, n=trips: jax.lax.fori_loop(0, n, lambda _, y: jnp.sin(y + x), x), np.ones(3)
        )
    assert len(tapes[0].table) == len(tapes[1].table)


def after_shared_work(x, shared):
    for _ in range(100):
        shared = jnp.sin(shared[::-1]) + 0.5 * shared
    return x * shared


@pytest.mark.parametrize("rows", [5, 3000])
def test_what_all_rows_share_is_computed_once(tapes, rows):
    rng = np.random.default_rng(0)
    x, shared = rng.normal(size=(3, rows, 2)), rng.normal(size=(3, 1, 2))
    x[1, 2], shared[2] = np.nan, np.inf
    found = jax.vmap(lambda *row: map_rows(after_shared_work, *row, native=True))(x, shared)
    expected = jax.vmap(jax.vmap(after_shared_work, (0, None)))(x, shared[:, 0])
    np.testing.assert_allclose(found, expected, atol=1e-12)
    assert all(tape.steps == 2 and tape.instructions > 200 for tape in tapes)


@pytest.mark.parametrize(
    "heavy",
    [
        lambda a: jnp.linalg.inv(a)[0, :2],
        lambda a: (a @ a)[0, :2],
        lambda a: jax.lax.fori_loop(0, 500, lambda _, y: jnp.sin(y + a[0, :2]), a[1, :2]),
    ],
)
def test_heavy_work_that_all_rows_share_keeps_none_of_them_off_the_tape(tapes, heavy):
    rng = np.random.default_rng(0)
    x, a = rng.normal(size=(9, 2)), rng.normal(size=(1, 40, 40))
    found = map_rows(lambda x, a: x * heavy(2 * a), x, a, native=True)
    np.testing.assert_allclose(found, x * heavy(2 * a[0]), atol=1e-12)
    assert [tape.steps for tape in tapes] == [2]


def test_the_gradient_of_a_large_shared_matrix_is_not_copied_for_each_row():
    def total(weights, x):
        return map_rows(lambda x, w: jnp.tanh(w @ x), x, weights[None], native=True).sum()

    rng = np.random.default_rng(0)
    weights, x = rng.normal(size=(64, 64)) / 8, rng.normal(size=(500, 64))
    program = jax.jit(jax.grad(total)).lower(weights, x).compile()
    np.testing.assert_allclose(program(weights, x), np.cosh(weights @ x.T) ** -2 @ x, atol=1e-11)
    assert program.memory_analysis().temp_size_in_bytes < 8 * x.nbytes


def built_in_factors(group):
    pose, point, two = jg.Var("pose"), jg.Var("point"), np.arange(2)
    p, q, measured = pose[two], pose[two[::-1]], sample(group, 2, 1)
    yield jg.between(p, q, measured)
    yield jg.prior(p, measured)
    if group in (jg.SE2, jg.SE3):
        n, offset = group.space_dim, sample(group, 1, 3)[0]
        yield jg.between(p, q, measured, error="g2o")
        yield jg.pose_point(p, point[two], np.ones((2, n)), offset=offset)
        yield jg.bearing_range(p, point[two], np.ones((2, 4 if n == 3 else 2)))
        yield jg.position_prior(p, np.ones((2, n)))
    if group is jg.SE3:
        lens = jg.RadialTangential(500.0, 480.0, 320.0, 240.0, -0.2, 0.05, 0.01, -0.02, 0.003)
        yield jg.reprojection(p, point[two], np.ones((2, 2)), intrinsics=lens)


@pytest.mark.slow
@pytest.mark.parametrize("group", GROUPS)
def test_derivatives_of_built_in_factors_stay_on_the_tape(group, tapes):
    def loss(graph, values):
        solver = jg.LevenbergMarquardt(linear_solver=jg.SparseCholesky("native"))
        solution = jg.solve(graph, values, solver)
        return solution.cost + sum(leaf.sum() for leaf in jax.tree.leaves(solution.values))

    values = {"pose": sample(group, 2), "point": np.ones((2, group.space_dim))}
    problem = jg.Graph(list(built_in_factors(group))), values
    jax.jit(jax.grad(loss, (0, 1))).lower(*jax.tree.map(lambda x: x.astype("f4"), problem))
    assert tapes
    assert not [tape for tape in tapes if isinstance(tape, str)]


def elementary(xp, y, x):
    names = "sqrt floor rint exp expm1 tanh log log1p".split()  # noqa: SIM905
    return xp.stack([xp.sin(y), xp.cos(y), xp.arctan2(y, x), *(getattr(xp, f)(y) for f in names)])


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_elementary_functions_to_a_few_ulps(dtype):
    rng, n = np.random.default_rng(0), 50_000
    edges = [0.0, 0.5, 1, 1.5, 2.5, 2**23 - 0.5, 2**23 + 1, 2**52 - 0.5, 1e5, 3e38, np.inf, np.nan]
    edges = np.meshgrid(*[np.r_[edges, np.negative(edges)]] * 2)
    wide = rng.normal(size=(2, n)) * 10.0 ** rng.uniform(-12, 12, (2, n))
    turns = np.tile(np.arange(n) * np.pi / 2, (2, 1))
    y, x = np.c_[np.reshape(edges, (2, -1)), wide, turns, rng.uniform(-7, 7, (2, n))].astype(dtype)
    found = np.asarray(map_rows(functools.partial(elementary, jnp), y, x, native=True)).T
    with np.errstate(all="ignore"):
        y, x = y.astype(np.longdouble), x.astype(np.longdouble)
        exact = elementary(np, y, x)
        rounded = exact.astype(dtype)
        ulps = np.abs(found - exact) / np.spacing(np.abs(rounded))
    special = ~np.isfinite(rounded) | (exact == 0)
    np.testing.assert_array_equal(found[special], rounded[special])
    np.testing.assert_array_equal(np.signbit(found[exact == 0]), np.signbit(exact[exact == 0]))
    tiny = np.abs(exact) < np.finfo(dtype).tiny  # XLA's threads flush these to zero
    worst = np.where(special | tiny, 0, ulps).max(axis=1)
    assert (worst <= [2, 2, 2.5, 0.51, 0, 0, 2, 2, 3, 2, 2]).all(), worst


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 1, 7), (2, 3, 20), (3, 300, 1), (9, 70, 19)])
def test_rows_of_every_width_along_shared_and_short_axes(shape, dtype):
    rng, widths = np.random.default_rng(0), (1, 2, 3, 4, 5, 7, 9, 2)
    sharing = np.ndindex(2, 2, 2)
    arrays = [
        rng.normal(size=(*np.where(shared, 1, shape), width)).astype(dtype)
        for shared, width in zip(sharing, widths, strict=True)
    ]

    def over(function, axis):
        def mapped(*xs):
            axes = [0 if len(x) == shape[axis] else None for x in xs]
            return jax.vmap(function, axes)(*(x if len(x) == shape[axis] else x[0] for x in xs))

        return mapped

    def rows(*xs):
        return map_rows(lambda *row: [-x for x in row], *xs, native=True)

    for found, x in zip(jax.jit(over(over(rows, 1), 0))(*arrays), arrays, strict=True):
        np.testing.assert_array_equal(found, np.broadcast_to(-x, (*shape, x.shape[-1])))
