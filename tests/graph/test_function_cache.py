"""A residual shares compiled code exactly when it computes the same, and is not kept alive."""

import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, compilations, lm

import jaxlie_graph as jg
from jaxlie_graph.graph import _function

x = jg.Var("x")
START = {"x": np.ones((1, 2))}


def errors(residual):
    return jg.Graph([jg.Factor(residual, [x[0]])]).errors(START)[0][0]


def slope(residual):
    return jg.jacobians(jg.Factor(residual, [x[0]]), START)[0, 0, 0]


def test_relu_over_new_weights_compiles_once_and_keeps_none():
    def solve(weights):
        factor = jg.Factor(lambda p: p + jax.nn.relu(weights) - 3, [x[0]])
        return jg.solve(jg.Graph([factor]), START, lm()).values["x"][0]

    kept, counts = [], []
    for k in range(5):
        weights = jax.device_put(np.array([k, -1.0]))
        with compilations() as seen:
            found = solve(weights)
        close(found, [3 - k, 3], atol=1e-6)
        kept.append(weakref.ref(weights))
        counts.append(len(seen))
        del weights
    gc.collect()
    assert counts[1:] == [0] * 4
    assert [weights() for weights in kept] == [None] * 5


@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_a_closed_over_key_is_data(make_key):
    for seed in range(3):
        key = make_key(seed)
        expected = 1 - np.asarray(jax.random.normal(key, (2,)))
        with compilations() as seen:
            found = errors(lambda p, key=key: p - jax.random.normal(key, (2,)))
        close(found, expected)
        assert not (seed and seen)


def with_jvp(state):
    function = jax.custom_jvp(lambda p: p)
    function.defjvp(lambda p, t: (p[0], state["slope"] * t[0]))
    return function


def with_vjp(state):
    function = jax.custom_vjp(lambda p: p)
    function.defvjp(lambda p: (p, None), lambda _, g: (state["slope"] * g,))
    return function


@pytest.mark.parametrize("make", [with_jvp, with_vjp])
@pytest.mark.parametrize("kind", [float, lambda s: np.full(2, float(s))])
def test_a_rule_that_reads_changed_state_is_traced_again(make, kind):
    state = {}
    function = make(state)
    for k, value in enumerate([1, 3, 1]):
        state["slope"] = kind(value)
        with compilations() as seen:
            assert slope(function) == value
        assert k < 2 or not seen


def test_a_replaced_rule_counts_in_a_call_and_in_a_jitted_argument():
    function = jax.custom_jvp(lambda p: p)
    jitted = jax.jit(lambda factor: jg.jacobians(factor, START)[0, 0, 0])
    for value in (1.0, 3.0):
        function.defjvp(lambda p, t, value=value: (p[0], value * t[0]))
        assert slope(lambda p: function(p)) == value
        assert jitted(jg.Factor(lambda p: function(p), [x[0]])) == value


def test_the_rule_of_a_rule_counts():
    state = {}
    inner, outer = with_jvp(state), jax.custom_jvp(lambda p: p * p / 2)
    outer.defjvp(lambda p, t: (outer(p[0]), inner(p[0]) * t[0]))
    for value in (1.0, 3.0):
        state["slope"] = value
        factor = jg.Factor(outer, [x[0]])
        second = jax.grad(lambda p, f=factor: jg.jacobians(f, {"x": p})[0, 0, 0])(START["x"])
        assert second[0, 0] == value


def test_a_jitted_argument_sees_changes_to_what_its_residual_holds():
    table, array = {"a": [1.0]}, np.ones(2)
    holder, module = types.SimpleNamespace(b=1.0), types.ModuleType("settings")
    module.c = 1.0
    cost = jax.jit(lambda graph: graph.errors(START)[0][0, 0])

    def measure():
        factor = jg.Factor(lambda p: p * table["a"][0] * array * holder.b * module.c, [x[0]])
        return cost(jg.Graph([factor]))

    assert measure() == 1
    with compilations() as seen:
        assert measure() == 1
    assert not seen
    table["a"][0] = 2.0
    assert measure() == 2
    array[:] = 3
    assert measure() == 6
    holder.b = 5.0
    assert measure() == 30
    module.c = 7.0
    assert measure() == 210


def test_zeros_of_either_sign_are_different_constants():
    angle = jax.jit(lambda graph: graph.errors(START)[0][0, 0])

    def graph(y):
        return jg.Graph([jg.Factor(lambda p: jnp.arctan2(y, -p), [x[0]])])

    close([angle(graph(y)) for y in (0.0, -0.0)], [np.pi, -np.pi])


def test_a_graph_traces_its_function_again_only_if_what_it_reads_has_changed(monkeypatch):
    traces, trace, target = [], _function._trace, np.array([3.0, 4.0])
    monkeypatch.setattr(_function, "_trace", lambda *how: traces.append(how) or trace(*how))
    graph = jg.Graph([jg.Factor(lambda v: v - target, [x[0]])])
    for change, expected in [(0, 1), (0, 1), (5, 2)]:
        target += change
        close(graph.errors(START)[0][0], [-2, -3])
        assert len(traces) == expected
