"""`FactorGraph.update` against known answers, SciPy, and the batch solver."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, compilations, needs_kernel, ring
from scipy.optimize import least_squares

import jaxlie_graph as jg
from jaxlie_graph.graph import whitener_of

STEP = jg.SE2.from_xy_theta(1.0, 0.0, 0.0)
INFORMATION = np.diag([400.0, 400.0, 1e4])


def started(state=None):
    graph = jg.FactorGraph()
    graph.set_state(0, jg.SE2.identity() if state is None else state)
    graph.fix(0)
    return graph


def arrivals(problem):
    """For each pose after the first, its edges to earlier ones."""
    found = [[] for _ in range(len(problem.values["pose"]))]
    for factor in problem.graph.factors:
        information = np.broadcast_to(whitener_of(factor.noise).information(3), (len(factor), 3, 3))
        pairs = np.stack([v.index for v in factor.variables], axis=1).tolist()
        for edge in zip(pairs, factor.data[0], information, strict=True):
            found[max(edge[0])].append(edge)
    return found[1:]


def feed(graph, stream):
    results = []
    for edges in stream:
        for edge in edges:
            graph.add_between(*edge)
        results.append(graph.update())
        graph.state(max(edges[0][0]))
    return results


def cost(graph):
    problem = graph.to_problem()
    return float(problem.graph.cost(problem.values))


@pytest.fixture(scope="module")
def city():
    return arrivals(jg.simulate.city(400, sigmas=(0.05, 0.05, 0.02)).problem)


def mixed(a, b, c, matrix, z):
    return matrix @ jnp.concatenate([a, b, c]) - z


@pytest.mark.parametrize("seed", range(3))
def test_random_edits_of_a_linear_graph_match_a_dense_solve(tree, seed):
    rng, graph, rows = np.random.default_rng(seed), jg.FactorGraph(), {}

    def size(id_):
        return 2 + id_ % 2

    def pick(parity=None):
        return int(rng.choice([k for k in graph.ids().tolist() if parity in (None, k % 2)]))

    def add_node(id_):
        z = rng.normal(size=size(id_))
        rows[graph.add_prior(id_, z)[0]] = [id_], np.eye(size(id_)), z

    for id_ in range(8):
        add_node(id_)
    for step in range(120):
        add_node(8 + step)
        for _ in range(2):
            ids = [pick(0), pick(1), pick(0)]  # the same node may come twice
            matrix, z = rng.normal(size=(2, 7)), rng.normal(size=2)
            rows[graph.add_factor(mixed, ids, matrix, z)[0]] = ids, matrix, z
        edit = rng.integers(8)
        if edit == 0:
            graph.remove_nodes(pick())
        elif edit == 1:
            graph.remove_factors(rng.choice([k for k in graph.factor_ids() if len(rows[k][0]) > 1]))
        elif edit == 2:
            graph.fix(pick())
        elif edit == 3:
            graph.free([pick() for _ in range(10)])
        elif edit == 4:
            graph.set_state(id_ := pick(), rng.normal(size=size(id_)))
        graph.update()
        if step % 20 != 19:
            continue
        ids = graph.ids().tolist()
        start = dict(zip(ids, np.cumsum([0, *map(size, ids)]), strict=False))
        found = np.concatenate([graph.state(id_) for id_ in ids])
        free = ~np.repeat(graph.is_fixed(ids), list(map(size, ids)))
        blocks = []
        for nodes, matrix, z in map(rows.get, graph.factor_ids()):
            columns = np.concatenate([start[k] + np.arange(size(k)) for k in nodes])
            blocks.append(np.c_[matrix @ np.eye(len(found))[columns], z])
        system = np.vstack(blocks)
        left = np.linalg.lstsq(system[:, :-1][:, free], system[:, -1] - system[:, :-1] @ found)[0]
        # A large graph does not pass on changes of a small part of a standard deviation.
        close(left, 0, atol=1e-9 if len(ids) <= 64 else 0.05)


@pytest.mark.parametrize("group", [jg.SE2, jg.SE3])
def test_a_small_graph_is_at_its_optimum(tree, group):
    i, j, measured, truth = ring(group)
    graph = started(truth[0])
    for k in range(len(i)):
        graph.add_between([i[k], j[k]], measured[k])
        assert graph.update().batch is None

    @jax.jit
    def errors(steps):
        poses = truth.retract(jnp.r_[jnp.zeros(group.tangent_dim), steps].reshape(len(truth), -1))
        return measured.local(poses[i].between(poses[j])).ravel()

    best = least_squares(errors, np.zeros(11 * group.tangent_dim), ftol=1e-14)
    close(cost(graph), best.cost)


def test_a_city_ends_near_its_optimum_and_an_idle_update_reaches_it(tree, city):
    graph = started()
    assert all(result.batch is None for result in feed(graph, city))
    problem = graph.to_problem()
    best = jg.solve(problem.graph, problem.values)
    assert best.initial_cost < 1.002 * best.cost
    graph.update()
    close(cost(graph), best.cost, atol=1e-5 * best.cost)


def test_float32(city):
    graph = started()
    feed(graph, city)
    with jax.enable_x64(False):
        single = started()
        stream = [[(e[0], e[1].astype(np.float32), e[2]) for e in edges] for edges in city]
        assert all(result.batch is None for result in feed(single, stream))
        assert single.state(399).dtype == np.float32
        single.update()
    close(cost(single), cost(graph), atol=2e-3 * cost(graph))


@needs_kernel
def test_growing_compiles_nothing_and_work_follows_the_change(city):
    graph = started()
    feed(graph, city[:2])
    with compilations() as seen:
        feed(graph, city[2:])
        for k in range(400, 1400):
            graph.add_between([k - 1, k], STEP, INFORMATION)
            result = graph.update()
    assert not seen
    assert (result.steps, result.linearized_factors) == (1, 1)
    assert result.eliminated_nodes <= 4


def test_a_node_that_nothing_holds_yet(tree):
    graph = started()
    graph.add_between([0, 1], STEP)
    graph.update()
    graph.add_bearing([0, 9], np.pi / 2)
    with pytest.raises(jg.UnderconstrainedError, match=r"ids\[9\]"):
        graph.update()
    close(graph.state(9), 0)
    graph.add_bearing([1, 9], np.arctan2(3, -1))
    graph.add_between([5, 6], STEP)
    with pytest.raises(jg.UnderconstrainedError, match=r"ids\[[56]\]"):
        graph.update()
    graph.add_between([1, 5], STEP)
    graph.update()
    close(graph.state(9), [0, 3])
    close(graph.state(6).as_xy_theta(), [3, 0, 0])


def test_errors_leave_a_large_graph_as_it_was(tree, city):
    graph, control = started(), started()
    feed(graph, city[:150])
    feed(control, city[:150])
    before = graph.state(np.arange(151)).parameters()
    (bad,) = graph.add_between([150, 900], jg.SE2(np.full(4, np.nan)), INFORMATION)
    (good,) = graph.add_between([900, 901], STEP, INFORMATION)
    with pytest.raises(ValueError, match=f"factor id {bad} .*not finite"):
        graph.update()
    assert graph.remove_factors([bad, good]).tolist() == [900, 901]
    graph.free(0)
    with pytest.raises(jg.UnderconstrainedError):
        graph.update()
    close(graph.state(np.arange(151)).parameters(), before, atol=0)
    graph.fix(0)
    for each in (graph, control):
        feed(each, city[150:200])
        each.update()
    close(*(each.state(np.arange(201)).parameters() for each in (graph, control)), atol=1e-5)


def test_a_pickle_goes_on_updating(city):
    graph = started()
    feed(graph, city[:100])
    for edge in city[100]:
        graph.add_between(*edge)
    copy = pickle.loads(pickle.dumps(graph))
    assert copy.factor_ids().tolist() == graph.factor_ids().tolist()
    close(*(each.state(np.arange(102)).parameters() for each in (graph, copy)), atol=0)
    for each in (graph, copy):
        feed(each, city[101:150])
        each.update()
    close(*(each.state(np.arange(151)).parameters() for each in (graph, copy)), atol=1e-5)


def test_losses_and_masks(tree):
    graph, z = jg.FactorGraph(), np.array([0.0, 0.2, -0.1, 8.0])
    for value in z:
        graph.add_prior(0, value, loss=jg.Huber(1.0))
        graph.update()
    graph.add_prior([0, 1], [np.nan, np.nan], mask=[False, False])
    graph.update()
    close(graph.state(0), (z[:3].sum() + 1) / 3, atol=1e-3)  # the outlier pulls with a force of 1


def test_a_false_closure_under_a_loss_in_a_large_graph(city):
    graph, control = started(), started()
    feed(control, city[:200])
    feed(graph, city[:150])
    graph.add_between([3, 150], jg.SE2.from_xy_theta(30.0, 0.0, 2.0), INFORMATION, loss=jg.DCS())
    feed(graph, city[150:200])
    close(graph.state(200).parameters(), control.state(200).parameters(), atol=0.05)


def test_small_units_in_a_large_graph(city):
    graph = started()
    feed(graph, city[:100])
    graph.add_factor(lambda x: (1e3 * x) ** 2 - 4, 900, like=[1e-3], noise=jg.Noise.sigma(0.01))
    graph.update()
    close(graph.state(900), 2e-3, atol=1e-6)


def test_a_batch_solve_takes_over_where_full_steps_diverge(tree):
    graph = jg.FactorGraph()
    graph.add_factor(jnp.arctan, 0, like=[3.0])
    result = graph.update()
    assert result.batch is not None
    assert result.converged
    close(graph.state(0), 0, atol=1e-3)


@needs_kernel
def test_an_infinite_slope_at_a_fixed_node():
    graph = started(np.zeros(2))
    graph.add_factor(lambda a, b: b - jnp.linalg.norm(a) - 1, [0, 1], like=[np.zeros(2), 0.0])
    graph.update()
    close(graph.state(1), 1)


def test_pytree_nodes_integer_data_and_shared_parameters():
    def error(state, axis, z, gain):
        return jnp.r_[gain * state["v"][axis] - z, state["v"][1 - axis], state["r"].log() - 0.3]

    graph, blank = jg.FactorGraph(), {"r": jg.SO2.identity(), "v": np.zeros(2)}
    for id_, gain in enumerate([2.0, 4.0]):
        graph.add_factor(error, id_, id_, 8.0, like=[blank], shared=(gain,))
        graph.update()
    close(graph.state([0, 1])["v"], [[4, 0], [0, 2]])
    close(graph.state(1)["r"].log(), [0.3])


def test_updates_and_batch_solves_take_turns(city):
    graph = started()
    feed(graph, city[:100])
    best = graph.optimize().final_cost
    graph.update()
    close(cost(graph), best, atol=1e-5 * best)


@pytest.mark.slow
@needs_kernel
def test_m3500_ends_below_isam2(data):
    graph = started()
    assert all(r.batch is None for r in feed(graph, arrivals(jg.read(data("M3500.g2o")))))
    assert 68.957 < cost(graph) < 68.980
