"""`map_rows` against `vmap`, on random residuals. JAXLIE_GRAPH_TAPE_SEEDS=20 makes a longer run."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import needs_kernel
from random_residuals import (
    DECLINED,
    LAYERS,
    LOOPS,
    OTHER_LAYERS,
    TERMS,
    random_residual,
    random_rows,
    random_wide_residual,
)

from jaxlie_graph import rows as row_functions
from jaxlie_graph.rows import map_rows, why_not_taped
from jaxlie_graph.rows._indexing import ACCESSES
from jaxlie_graph.rows._rules import RULES

pytestmark = needs_kernel
SEEDS = range(int(os.environ.get("JAXLIE_GRAPH_TAPE_SEEDS", 1)))
TOLERANCES = {"f4": 3e-4, "f8": 1e-10}
PARTS = 8  # small residuals leave rows on which no term trips the guard


def agree(found, expected, dtype):
    for (path, a), b in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
    ):
        tolerance, where = TOLERANCES[dtype], jax.tree_util.keystr(path)
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance, err_msg=where)


def by_vmap(function, *rows):
    return jax.vmap(function)(*rows)


on_tape = functools.partial(map_rows, native=True)
with_rows_last = functools.partial(map_rows, native=False)


def with_derivatives(residual, mapped):
    """Forward along one-hot directions within a row, and the rest through `mapped`."""

    def columns(x, k):
        basis = np.eye(x[0].size, dtype=x.dtype).reshape(-1, 1, *x.shape[1:]).repeat(len(x), 1)
        return jax.vmap(lambda d: jax.jvp(lambda x: residual(x, k), (x,), (d,))[1])(basis)

    def run(x, k, direction, weights):
        def gradient(x):
            values, pull = jax.vjp(lambda x: mapped(residual, x, k), x)
            return pull([w[:, : y.shape[1]] for w, y in zip(weights, values, strict=True)])[0]

        slope, bend = jax.jvp(gradient, (x,), (direction,))
        return {
            "values": mapped(residual, x, k),
            "forward": mapped(columns, x, k),
            "reverse": jnp.unstack(slope, axis=1),
            "second": jnp.unstack(bend, axis=1),
        }

    return jax.jit(run)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("part", range(PARTS))
def test_values_and_derivatives(part, dtype, seed):
    check_terms(TERMS[part::PARTS], dtype, (seed, part, ord(dtype[1])))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("loop", LOOPS)
@pytest.mark.parametrize(
    ("trips", "dtype"),
    [
        (7, "f4"),
        (140, "f8"),
        pytest.param(7, "f8", marks=pytest.mark.slow),
        pytest.param(140, "f4", marks=pytest.mark.slow),
    ],
)
def test_loops_short_and_long(loop, trips, dtype, seed):
    check_terms([functools.partial(loop, trips)], dtype, (seed, trips, ord(dtype[1])))


def check_terms(terms, dtype, seed):
    residual, (x, k) = random_residual(terms, seed), random_rows(terms, seed, dtype)
    rng = np.random.default_rng(seed)
    direction, weights = (
        rng.normal(size=s).astype(dtype) for s in (x.shape, (len(terms), len(x), 8))
    )
    arguments = x, k, direction, weights
    taped = with_derivatives(residual, on_tape).lower(*arguments)
    assert taped.as_text().count("@jaxlie_graph_rows") == 4, why_not_taped(residual, x, k)
    expected = with_derivatives(residual, by_vmap)(*arguments)
    agree(taped.compile()(*arguments), expected, dtype)
    if dtype == "f4":  # the precision makes no difference to the order of axes
        agree(with_derivatives(residual, with_rows_last)(*arguments), expected, dtype)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("term", DECLINED)
def test_what_is_not_admitted(term, dtype, seed):
    residual, rows = random_residual([term], seed), random_rows([term], seed, dtype)
    found = map_rows(residual, *rows, native=True)
    agree(found, jax.jit(jax.vmap(residual))(*rows), dtype)


def sparse_jacobian(residual, apart, first, second):
    whole = row_functions.Slice(
        lambda x: residual(*jnp.split(x, [len(first)])), jnp.r_[first, second]
    )
    parts = [
        row_functions.Slice(lambda x: residual(x, second), first),
        row_functions.Slice(lambda x: residual(first, x), second),
    ]
    entries = len(jax.eval_shape(*whole))
    return row_functions.jacobian(whole, parts if apart else [whole], entries, False)[1]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("part", range(10))
def test_wide_rows(part, seed):
    rng, dtype = np.random.default_rng((seed, part)), ["f8", "f4"][(part + seed) % 2]
    layers = [*LAYERS, *OTHER_LAYERS]
    chosen = [layers[k] for k in np.random.default_rng(seed).permutation(20)[2 * part :][:2]]
    residual = random_wide_residual(chosen, (seed, part))
    rows = rng.normal(size=(70, 2 * rng.integers(20, 30) + 1)), rng.normal(size=(1, 9))
    first, second = (x.astype(dtype) for x in rows)
    function = functools.partial(sparse_jacobian, residual, part % 3 == 0)

    def by_jacfwd(first):
        return jax.vmap(lambda x: jnp.hstack(jax.jacfwd(residual, (0, 1))(x, second[0])))(first)

    def with_a_derivative(jacobians):
        return jax.jit(lambda x: jax.jvp(jacobians, (x,), (x[::-1],)))(first)

    expected = with_a_derivative(by_jacfwd)
    for mapped in (on_tape, with_rows_last):
        found = with_a_derivative(lambda x, mapped=mapped: mapped(function, x, second))
        agree(tuple(map(row_functions.dense, found)), expected, dtype)
    if set(chosen) <= set(LAYERS):
        assert why_not_taped(function, first, second) is None


@pytest.mark.parametrize("layer", LAYERS + OTHER_LAYERS[:1])
def test_the_zeros_of_each_layer_are_found(layer):
    residual, rng = random_wide_residual([layer], 0), np.random.default_rng(0)
    first, second = rng.normal(size=(20, 41)), rng.normal(size=(20, 9))
    sparsity = jax.eval_shape(
        functools.partial(sparse_jacobian, residual, False), first[0], second[0]
    ).sparsity
    slopes = jax.jit(jax.vmap(jax.jacfwd(residual, (0, 1))))(first, second)
    np.testing.assert_array_equal(sparsity.places < sparsity.size, np.dstack(slopes).any(axis=0))


def test_the_residuals_use_every_admitted_primitive():
    def names(jaxpr):
        for eqn in jaxpr.eqns:
            yield eqn.primitive.name
            for inner in jax.extend.core.jaxprs_in_params(eqn.params):
                yield from names(inner)

    residual, (x, k) = random_residual(TERMS, 0), random_rows(TERMS, 0, "f4", 1)

    def values(x):
        return residual(x, k[0])

    traced = jax.make_jaxpr(lambda x: (values(x), jax.jvp(values, (x,), (x,))))(x[0])
    newer = {
        name for name in ("log2", "one_minus_square", "polynomial") if not hasattr(jax.lax, name)
    }
    assert {*RULES, *ACCESSES} - set(names(traced)) <= newer
