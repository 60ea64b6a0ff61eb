"""A function means what it meant when its factor was made."""

import collections
import copy
import dataclasses
import functools
import pickle
import tracemalloc
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, lm

import jaxlie_graph as jg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
x = jg.Var("x")
ZEROS, Z = {"x": np.zeros(3)}, (1.0, 2.0, 3.0)
target = 0.0


def less_target(v):
    return v - target


jitted_less_target = jax.jit(less_target)


class Model:
    def __init__(self, z=0.0):
        self.z = z

    def __call__(self, v):
        return v - self.z

    def error(self, v):
        return self(v)


# Each of these yields, for z in 1, 2, 3, a function that gives v − z until the next is asked for.


def a_cell():
    for z in Z:
        yield lambda v: v - z  # noqa: B023


def a_global(function=less_target):
    global target
    for z in Z:
        target = z
        yield function


def a_nested_helper():
    def helper(v, depth):
        return helper(v, depth - 1) if depth else v - z

    for z in Z:  # noqa: B007
        yield lambda v: helper(v, 2)


def a_jitted_helper():
    return a_global(lambda v: jitted_less_target(v))


def a_branch():
    return a_global(lambda v: jax.lax.cond(v < 9, less_target, less_target, v))


def a_method_that_reads_a_global():
    class Reader:
        @property
        def z(self):
            return target

        def __call__(self, v):
            return v - self.z

    return a_global(Reader())


def a_subclass():
    class Scaled(Model):
        def __init__(self):
            super().__init__(0.0)

        def __call__(self, v):
            return super().__call__(v) - target

    return a_global(Scaled())


def an_attribute(make=lambda model: model, model=None):
    model = model or Model()
    for model.z in Z:
        yield make(model)


def a_bound_method():
    return an_attribute(lambda model: model.error)


def a_slot():
    slotted = dataclasses.make_dataclass("Slotted", ["z"], slots=True)(0.0)
    return an_attribute(lambda s: lambda v: v - s.z, slotted)


def a_namespace():
    return an_attribute(lambda s: lambda v: v - s.z, types.SimpleNamespace())


def a_module():
    return an_attribute(lambda s: lambda v: v - s.z, types.ModuleType("settings"))


def a_class_attribute():
    return an_attribute(lambda cls: lambda v: v - cls().z, type("Settings", (), {}))


def an_array(size=1):
    buffer = np.zeros(size)
    for buffer[:] in Z:
        yield lambda v: v - jnp.mean(buffer)


def a_large_array():
    return an_array(4096)


def a_partial():
    buffer = np.zeros(())
    for buffer[...] in Z:
        yield functools.partial(lambda v, z: v - z, z=buffer)


def a_default():
    table = collections.defaultdict(list)
    for z in Z:
        table["z"].append(z)
        yield lambda v, table=table: v - table["z"][-1]


def a_long_list():
    readings = [0.0] * 3000
    for readings[1234] in Z:
        yield lambda v: v - readings[1234]


def a_custom_rule():
    function = jax.custom_jvp(less_target)
    function.defjvp(lambda p, t: (function(p[0]), t[0]))
    return a_global(function)


def a_transformed_function():
    return a_global(jax.grad(lambda v: 0.5 * less_target(v) ** 2))


WAYS = [way for name, way in list(globals().items()) if name.startswith(("a_", "an_"))]


def errors(factors):
    return np.concatenate(jg.Graph(factors).errors(ZEROS)).ravel()


@pytest.mark.parametrize("way", WAYS)
def test_factors_made_in_a_loop(way):
    factors = []
    for k, function in enumerate(way()):
        factors.append(jg.Factor(function, [x[k]]))
        assert factors[-1].residual is function
    close(errors(factors), [-1, -2, -3])


@pytest.mark.parametrize("way", WAYS)
def test_factors_used_as_they_are_made(way):
    factors = []
    for k, function in enumerate(way()):
        factors.append(jg.Factor(function, [x[k]]))
        close(errors(factors[-1:]), -Z[k])
    close(errors(factors), [-1, -2, -3])


@pytest.mark.parametrize("way", [a_cell, a_large_array, a_bound_method])
@pytest.mark.parametrize("updating", [True, False])
def test_update_and_optimize_agree(way, updating):
    nodes = jg.FactorGraph()
    for k, function in enumerate(way()):
        nodes.add_factor(function, [k], like=[0.0])
        if updating:
            nodes.update()
    nodes.set_state([0, 1, 2], np.full(3, 9.0))
    nodes.update()
    close(nodes.state([0, 1, 2]), Z, atol=1e-6)
    nodes.optimize(lm())
    close(nodes.state([0, 1, 2]), Z, atol=1e-6)


@pytest.mark.parametrize("kind", [jg.Equality, jg.Inequality])
def test_constraints(kind):
    held = [kind(function, [x[k]]) for k, function in enumerate(a_cell())]
    graph = jg.Graph([jg.prior(x[:3], np.full(3, 5.0)), *held])
    close(jg.solve(graph, ZEROS, lm()).values["x"], Z, atol=1e-5)


def test_losses_and_closed_forms():
    factors, nodes = [], jg.FactorGraph()
    loss = jg.Loss(lambda s, _: z * s)
    for k, z in enumerate(Z):
        factors.append(jg.Factor(lambda v: v - 1, [x[k]], loss=loss, jacobian=lambda v: z))  # noqa: B023
        nodes.add_prior(k, 1.0, loss=loss)
    problem = nodes.to_problem()
    close([jg.Graph([f]).cost(ZEROS) for f in factors], [0.5, 1, 1.5])
    close(jax.jit(jg.Graph.cost)(jg.Graph(factors), ZEROS), 3)
    close(problem.graph.cost(jax.tree.map(jnp.zeros_like, problem.values)), 3)
    close([factor.loss(1.0) for factor in factors], Z)
    close([jg.jacobians(f, ZEROS, "analytic").item() for f in factors], Z)


def test_gradients_reach_tracers_that_were_rebound():
    def total(targets):
        factors = []
        for k in range(3):
            z = (k + 1) * targets[k]
            factors.append(jg.Factor(lambda v: v - z, [x[k]]))  # noqa: B023
        return jg.solve(jg.Graph(factors), ZEROS, lm()).values["x"].sum()

    close(jax.grad(total)(np.ones(3)), Z, atol=1e-6)


def test_equal_functions_still_share_their_rows():
    nodes, factors, weights = jg.FactorGraph(), [], np.ones(2)
    for k, z in enumerate([1.0, float("1"), 2.0]):
        factors.append(jg.Factor(lambda v: weights * v - z, [x[k]]))  # noqa: B023
        nodes.add_factor(lambda v: weights * v - z, [k], like=[0.0])  # noqa: B023
    for graph in (jg.Graph(factors), nodes.to_problem().graph):
        assert list(map(len, graph.factors)) == [2, 1]
    assert len(nodes._store.factors.tables) == 2


def test_what_is_defined_after_the_factor():
    model, space = Model(1.0), {}
    exec("def late_global(v): return v - later", space)
    factors = [
        jg.Factor(lambda v: helper(v), [x[0]]),
        jg.Factor(space["late_global"], [x[0]]),
        jg.Factor(lambda v: model(v) - model.more, [x[0]]),
    ]

    def helper(v):
        return v - 1

    space["later"], model.more, model.z = 2.0, 2.0, 50.0
    close(errors(factors), [-1, -2, -3])
    space["later"] = 50.0
    close(errors(factors), [-1, -2, -3])


def test_the_users_objects_are_left_alone():
    model = Model(np.ones(()))
    factor = jg.Factor(model, [x[0]])
    model.z[...] = 7
    close(errors([factor]), -1)
    assert factor.residual is model
    assert model.z == 7


def test_a_function_that_cannot_run_as_it_was_warns():
    table = {}
    factor = jg.Factor(lambda v: v - table["z"], [x[0]])
    table["z"] = 2.0
    with pytest.warns(UserWarning, match="changed since its factor was made.*KeyError") as seen:
        close(errors([factor]), -2)
    assert seen[0].filename == __file__
    table["z"] = "two"
    with pytest.raises(TypeError, match="factor 0"):
        errors([factor])


def test_a_changed_method_behind_super_warns():
    class Base:
        def __call__(self, v):
            return v - z

    class Doubled(Base):
        def __call__(self, v):
            return 2 * super().__call__(v)

    z = 1.0
    factor = jg.Factor(Doubled(), [x[0]])
    z = 2.0
    with pytest.warns(UserWarning, match="It runs as it is now"):
        close(errors([factor]), -4)


def test_what_cannot_be_copied_matters_only_if_it_is_used():
    model = Model(1.0)
    model.nodes, model.log = jg.FactorGraph(), np.zeros(4096)
    model.nodes.set_state(0, 1.0)
    quiet = jg.Factor(model.error, [x[0]])
    reading = jg.Factor(lambda v: v - model.nodes.state(0), [x[0]])
    model.nodes.set_state(0, 2.0)
    model.z, model.log[0] = 5.0, 1.0
    close(errors([quiet]), -1)
    with pytest.warns(UserWarning, match="It runs as it is now"):
        close(errors([reading]), -2)


def test_large_arrays_are_copied_once_and_only_if_they_are_read():
    model = Model(np.ones(2**17))  # 1 MiB
    model.log, frozen = np.zeros(2**17), np.full(2**17, 2.0)
    frozen.flags.writeable = False
    tracemalloc.start()
    factors = [jg.Factor(lambda v: model(v) * frozen, [x[k]]) for k in range(10)]
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 1.5 * 2**20
    assert len(jg.Graph(factors).factors) == 1


def test_pickles_and_copies():
    factors = [jg.Factor(function, [x[k]]) for k, function in enumerate(a_bound_method())]
    close(errors(pickle.loads(pickle.dumps(factors))), [-1, -2, -3])
    factors = [jg.Factor(function, [x[k]]) for k, function in enumerate(a_cell())]
    close(errors(copy.deepcopy(factors)), [-1, -2, -3])
    factors = [jg.Factor(function, [x[k]]) for k, function in enumerate(a_global())]
    with pytest.warns(UserWarning, match="a pickle or a copy cannot hold"):
        pickle.dumps(factors[0])
