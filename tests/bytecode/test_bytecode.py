"""The kernel's interpreter against JAX's own evaluation of the same function."""

import functools
import itertools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import needs_kernel
from jax import lax

from jaxlie_graph import native
from jaxlie_graph.bytecode import _table, as_bytecode

pytestmark = needs_kernel
SPECIAL = [0.0, -0.0, 1.0, -2.5, np.inf, -np.inf, np.nan]
SIZES = [(3, 150), (200, 50), (5000, 9), (150_001, 3)]  # of vectors, and of the batch


def wrapped(function):
    return lambda *arguments: as_bytecode(lambda: function(*arguments))


def interpreted(function, *arguments):
    lowered = jax.jit(function).lower(*arguments)
    assert "jaxlie_graph_bytecode" in lowered.as_text() and "while" not in lowered.as_text()
    return lowered.compile()(*arguments)


def agree(found, expected):
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert a.dtype == b.dtype and a.shape == b.shape
        blur = 2e-5 if a.dtype == np.float32 else 1e-12
        np.testing.assert_allclose(np.asarray(a, float), np.asarray(b, float), rtol=blur, atol=blur)


def check_in_a_batch(function, *arguments, axes=0):
    expected = jax.jit(jax.vmap(function, axes))(*arguments)
    agree(interpreted(jax.vmap(wrapped(function), axes), *arguments), expected)


def elementwise(a, b):
    p, q = a < b, a != a
    k = p.astype(np.int32) * 3 - 1
    return [
        *(a + b, a - b, a * b, a / b, jnp.maximum(a, b), jnp.minimum(a, b), -a, 1 / abs(a)),
        *(jnp.sqrt(a), lax.rsqrt(a), jnp.exp(a), jnp.log(a), abs(a) ** b, a**3, a**-2, a**0),
        *(a == b, a <= b, a > b, a >= b, jnp.isfinite(a), a.astype(bool), jnp.clip(a, -1, b)),
        *(p & q, p | q, p ^ q, ~p, p & ~q, ~p | q, ~p & ~q, p == q, jnp.where(p, q, ~q)),
        *(jnp.where(p, a, b), jnp.where(~p, a, 2.0), jnp.where(p[0], a, b), a * b[0], a[0] - b),
        *(p.astype(a.dtype), k.astype(a.dtype), a.astype(np.float32), a.astype(np.float64)),
        *(k * 2**30, jnp.maximum(k, 0), k.astype(np.int64) - 2**40, k < 0, jnp.where(p, k, 7)),
        *(a.sum(), jnp.where(jnp.isfinite(a), a, 0).sum(), p.any(), p.all()),
        *(jnp.where(q, 0, a).max(), jnp.where(q, 0, a).min(), jnp.full(40, a[0]).sum()),
    ]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("length", [1, 7, 150, 4500])
def test_arithmetic_with_special_values_in_whole_and_partial_vectors(dtype, length):
    rng = np.random.default_rng(length)
    a, b = rng.normal(size=(2, 70, length)).astype(dtype)
    pairs = np.array(list(itertools.product(SPECIAL, repeat=2)))
    at = np.arange(len(pairs)), rng.integers(length, size=len(pairs))
    a[at], b[at] = pairs.T
    check_in_a_batch(elementwise, a, b)
    agree(interpreted(jax.vmap(wrapped(jnp.max)), a), a.max(1))  # XLA's may lose a NaN


def rearranged(x, index, k):
    new = x[:, 1:2] * 2 + jnp.arange(4.0)[:, None]
    return [
        *(x.T, x[1:, ::2], x.reshape(4, 15), x.T.reshape(-1), x[:, None, 2], x[:0].sum(0)),
        *(jnp.concatenate([x, x[:0], x[:1]]), jnp.stack([x, -x], 2), jnp.unstack(x, axis=1)),
        *(jnp.split(x, [1, 3], 1), lax.pad(x, 7.0, [(1, 0, 1), (0, 2, 0), (0, 0, 0)])),
        *(x.sum((0, 2)), x.max(1), (x > 0).any(0), x[0] @ x[1].T, jnp.einsum("bij,bik->bkj", x, x)),
        *(x[index], x[:, index], x[..., index], x[:, :2][index.reshape(2, 2)], (x > 0)[index]),
        *(x.at[index].get(mode="fill", fill_value=9.0), x.at[:, index].get(mode="clip")),
        *(x.at[index].add(x[0]), x.at[:, index].add(new), x.at[:, index].add(new, mode="clip")),
        *(x.at[index].max(0.5), x.at[index].min(x[1]), x.at[k].set(1.0), x[k]),
        *(lax.dynamic_slice_in_dim(x, k, 2, 1), lax.dynamic_update_slice_in_dim(x, x[:, :2], k, 1)),
    ]


@pytest.mark.parametrize("dtype", [np.int32, np.int64])
@pytest.mark.parametrize("axes", [(0, 0, 0), (0, None, None), (None, 0, 0)])
def test_views_and_indexing_out_of_bounds(dtype, axes):
    rng = np.random.default_rng(0)
    index = rng.integers(-7, 8, (20, 4)).astype(dtype)
    given = rng.normal(size=(20, 3, 4, 5)), index, index[:, 0]
    arguments = [x if axis == 0 else x[0] for x, axis in zip(given, axes, strict=True)]
    check_in_a_batch(rearranged, *arguments, axes=axes)


def random_program(seed, size):
    """Nested loops and branches that swap, keep and overwrite a few vectors."""

    def statement(rng, values, depth):
        a, b, c = (values[k] for k in rng.integers(len(values), size=3))
        seeds, kind = rng.integers(2**31, size=3), rng.integers(8 if depth < 3 else 6)

        def inner(k, given):
            return block(np.random.default_rng(seeds[k]), [*values, *given], depth + 1)

        if kind == 6:
            branches = [functools.partial(inner, k) for k in range(rng.integers(2, 4))]
            if len(branches) == 2:
                return lax.cond(a[0] > b[-1], *branches, [c])
            return lax.switch((a[0] > 0).astype(int) + (b[0] > 0), branches, [c])
        if kind == 7:
            return lax.while_loop(
                lambda s: (s[0] < 3) & ((s[1][0] - s[1][1])[0] < 0.6),
                lambda s: (s[0] + 1, inner(0, 3 * s[1])),
                (0, [a, b, c]),
            )[1]
        return [
            [
                lambda: jnp.clip(a + b * c, -2, 2),
                lambda: jnp.where(a[0] > 0, b, c),
                lambda: jnp.concatenate([a[1:], b[:1]]),
                lambda: a.at[np.array([0, size - 1])].add(0.25 * b[:2]),
                lambda: jnp.where(a > b, c - a.max(), -b),
                lambda: jnp.full(size, a[-1]),
            ][kind]()
        ]

    def block(rng, values, depth):
        for _ in range(rng.integers(1, 4) if depth else 10):
            values = [*values, *statement(rng, values[-7:], depth)]
        return [values[-k] for k in rng.integers(1, 7, size=3)]

    return lambda *given: block(np.random.default_rng(seed), 2 * list(given), 0)


@pytest.mark.parametrize("seed", range(int(os.environ.get("JAXLIE_GRAPH_TAPE_SEEDS", 16))))
def test_members_follow_their_own_loops_and_branches(seed):
    (size, members), rng = SIZES[seed % len(SIZES)], np.random.default_rng(seed)
    function = random_program(seed, size)
    # In eighths, products seldom round, so that both sides take the same branches.
    a, b, shared = rng.integers(-8, 9, (3, members, size)) / 8
    one = jax.jit(function)
    expected = jax.tree.map(lambda *x: np.stack(x), *map(one, a, b, [shared[0]] * len(a)))
    agree(interpreted(jax.vmap(wrapped(function), (0, 0, None)), a, b, shared[0]), expected)
    agree(interpreted(wrapped(function), a[0], b[0], shared[0]), [x[0] for x in expected])


def halvings(x, limit):
    return lax.while_loop(lambda s: s[0].sum() > limit, lambda s: (s[0] / 2, s[1] + 1), (x, 0))


def test_nested_and_empty_batches_and_forward_derivatives():
    xs, limits = np.arange(1.0, 25).reshape(8, 3), np.array([0.1, 1, 30])

    def nested(function):
        return jax.vmap(jax.vmap(function, (0, None)), (None, 0))

    agree(interpreted(nested(wrapped(halvings)), xs, limits), nested(halvings)(xs, limits))
    assert nested(wrapped(halvings))(xs[:0], limits)[0].shape == (3, 0, 3)
    slope = jax.jacfwd(lambda x: wrapped(halvings)(x, 1.0)[0])(xs[0])
    agree(slope, np.eye(3) / 8)


def test_what_bytecode_lacks_runs_on_xla():
    function = jax.jit(wrapped(lambda x: halvings(jnp.sort(x), 1.0)))
    assert "bytecode" not in function.lower(np.ones(3)).as_text()
    agree(function(np.array([3.0, 1, 2]))[0], np.array([1.0, 2, 3]) / 8)


def test_a_loop_updates_its_carry_in_place():
    def function(x):
        def step(s):
            return s[0] + 1, jnp.where(s[0] > 1, s[1], s[1].at[s[0]].add(1.0))

        return lax.while_loop(lambda s: s[0] < 5, step, (0, x))[1].sum()

    x = np.zeros(100_000)
    program = jax.jit(wrapped(function)).lower(x).compile()
    assert program(x) == 2
    assert program.memory_analysis().temp_size_in_bytes < 2.1 * x.nbytes


def test_a_damaged_table_is_refused_or_stays_within_its_buffers():
    """The sanitizers see the second."""
    rng = np.random.default_rng(0)
    arguments = rng.normal(size=(20, 3, 4, 5)), rng.integers(0, 3, (20, 4)), np.arange(20)

    def function(x, index, k):
        x += jnp.sum(jnp.sqrt(np.arange(5000.0) + k) - k) / 1e6  # in strips
        return lax.cond(k > 5, lambda: rearranged(x, index, k), lambda: rearranged(-x, index, k))

    jaxpr = jax.make_jaxpr(function)(*(x[0] for x in arguments))
    code = _table.compiled(jaxpr, [True] * 3, 20)
    results = [jax.ShapeDtypeStruct((20, *x.shape), x.dtype) for x in jaxpr.out_avals]
    results.append(jax.ShapeDtypeStruct((code.scratch_bytes // 4,), np.int32))
    run = jax.jit(
        lambda table: native.call("bytecode", results, table, *arguments, *code.constants)
    )
    agree(run(code.table)[:-1], jax.jit(jax.vmap(function))(*arguments))
    refused = 0
    for _ in range(1500):
        words = code.table.view(np.int64).copy()
        words[rng.integers(len(words))] += rng.choice([1, -1, 8, 4096, 2**40, 2**62])
        try:
            jax.block_until_ready(run(words.view(np.int32)))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            assert "jaxlie_graph kernel" in str(error)
            refused += 1
    assert refused > 750
