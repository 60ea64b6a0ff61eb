"""Seeded random residuals that between them use every primitive that the tape admits.

A term draws its operands from a few steps of arithmetic that is exact on the test's inputs, so
that both sides meet a jump or a pole at the same place. Each term has inputs of its own, so that
one term's NaN hides nothing in another's gradient.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

WIDTH = 3
STAMPS = np.array([1403715524907143168, 1403715524907144168])

# Of two vectors.
EXACT = [
    lambda a, b: a,
    lambda a, b: -a,
    lambda a, b: a - b,
    lambda a, b: b - a,
    lambda a, b: -a - b,
    lambda a, b: a * b,
    lambda a, b: a / 2,
    lambda a, b: a * np.array([0, 1, -1], a.dtype),
    lambda a, b: a * np.array([1, 0, 2], a.dtype) + b,
    lambda a, b: jnp.where(a < b, -a, -b),
    lambda a, b: a[::-1],
    lambda a, b: jnp.concatenate([a[1:], b[:1]]),
]

UNARY = [
    *(
        jnp.abs,
        jnp.sign,
        jnp.floor,
        jnp.ceil,
        jnp.round,
        lax.round,
        jnp.square,
        jnp.sqrt,
        lax.rsqrt,
    ),
    *(jnp.sin, jnp.cos, jnp.tan, jnp.arcsin, jnp.arccos, jnp.arctan, jnp.sinh, jnp.cosh, jnp.tanh),
    *(jnp.exp, jnp.expm1, jnp.log, jnp.log2, jnp.log1p, jnp.sinc, jax.nn.sigmoid, jax.nn.relu),
    *(jnp.cumsum, jnp.isfinite, jnp.copy, lax.stop_gradient, lax.optimization_barrier),
    jax.checkpoint(jnp.sin),
]
BINARY = [
    *(jnp.add, jnp.divide, jnp.arctan2, jnp.power, jnp.maximum, jnp.minimum, jnp.mod, jnp.fmod),
    *(jnp.less, jnp.less_equal, jnp.greater, jnp.greater_equal, jnp.equal, jnp.not_equal, jnp.dot),
]
# Of two vectors and an integer column.
TERMS = [
    *(lambda a, b, k, f=f: f(a) for f in UNARY),
    *(lambda a, b, k, f=f: f(a, b) for f in BINARY),
    lambda a, b, k: jnp.stack([jnp.arctan2(a - b, -1.0), jnp.arctan2(b - a, -1.0)]),
    lambda a, b, k: jnp.arctan2(a * np.array([0, 0, 1], a.dtype), b),
    lambda a, b, k: 1 / (a * np.array([0, 1, 0], a.dtype)),
    lambda a, b, k: np.array([0, 1, 0], a.dtype) / a + 0 * b,
    lambda a, b, k: a**3 + b**-2 + a**0,
    lambda a, b, k: lax.clamp(-jnp.ones_like(a), a, b),
    lambda a, b, k: jnp.where(((a > 0) & ~(b > 0)) | ((a < b) ^ (b < 1)), a, 2.0),
    lambda a, b, k: jnp.where(jnp.stack([(a > b).any(), (a > b).all()]), b[:2], 1),
    lambda a, b, k: a * (b > 0),
    lambda a, b, k: jnp.stack([a.sum(), b.prod(), a.max(), b.min()]),
    lambda a, b, k: jnp.einsum("ij,kj->ki", jnp.stack([a, b]), jnp.stack([b, a]).T.reshape(2, 3)),
    lambda a, b, k: lax.pad(a, b[0], [(-1, 2, 1)]),
    lambda a, b, k: lax.pad(jnp.tile(a, 2), b[0], [(1, -2, 0)]),
    lambda a, b, k: jnp.split(a, [1])[1] * jnp.unstack(b)[2] + jnp.arange(2, dtype=a.dtype),
    lambda a, b, k: a.at[np.array([2, 5, 0])].get(mode="fill", fill_value=7.0),
    lambda a, b, k: a.at[np.array([2, 7, 0])].set(b),
    lambda a, b, k: a.at[np.array([1, 1, 4])].add(b),
    lambda a, b, k: jnp.take_along_axis(jnp.stack([a, b]), np.array([[2], [0]]), 1),
    lambda a, b, k: lax.dynamic_update_slice(a, lax.dynamic_slice(b, [k], [2]), [1 - k]),
    lambda a, b, k: a.at[k].add(b[k]) * k,
    lambda a, b, k: a * ((k + 2**30) % 7 >> 1),
    lambda a, b, k: a * (abs(-(b > 0).sum(dtype="i4") * 3 - 1) + 2).astype(a.dtype),
    lambda a, b, k: lax.cond(a[0] > b[0], jnp.sin, jnp.square, a),
    lambda a, b, k: lax.select_n((a > 0).astype("i4") + (b > 0), a, b, a * b),
    lambda a, b, k: a * jnp.bitwise_or.reduce(jnp.array([1, 2, 4])).astype(a.dtype),
    lambda a, b, k: a * (jnp.asarray(STAMPS)[1] - jnp.asarray(STAMPS)[0]).astype(a.dtype),
    lambda a, b, k: a * ((jnp.asarray(1e8, a.dtype) + 1) - 1e8),
    lambda a, b, k: a - jax.random.normal(jax.random.key(3), (WIDTH,), a.dtype),
]


def stepped(trips, a, b, k):
    """A few states that feed each other, as in an integrator."""

    def step(state, _):
        x, y, flag = state
        return (y, jnp.where(flag, 0.5 * x, 0.5 * jnp.sin(x) * jnp.cos(b)) + 0.25 * y, ~flag), None

    return sum(lax.scan(step, (a, jnp.zeros_like(a), k > 0), length=trips)[0][:2])


def scanned(trips, a, b, k):
    """Backwards, over a constant, a table of integers and an array of the row's own."""

    def step(x, slices):
        constant, place, own = slices
        return 0.5 * jnp.cos(x) + constant * own + b[place], x[0] * own

    slices = np.linspace(0, 1, trips, dtype=a.dtype), np.arange(trips) % 3, jnp.resize(b, trips)
    last, all_of_them = lax.scan(step, a, slices, reverse=True)
    return jnp.r_[last, all_of_them[np.array([0, 1, -1])]]


def along_a_tree(trips, a, b, k):
    parents = jnp.asarray(np.random.default_rng(0).integers(np.arange(trips) + 1))

    def link(i, frames):
        return frames.at[i + 1].set(jnp.sin(frames[parents[i]]) + 0.5 * b[i % 3] * a[::-1])

    return lax.fori_loop(0, trips, link, jnp.tile(a, (trips + 1, 1)))[np.array([1, -1])]


def by_windows(trips, a, b, k):
    """Slices that are clipped, updates that overlap or are dropped, and a stale copy."""

    def step(i, x):
        window = lax.dynamic_slice(x, [i // 2 - 2], [3])
        moved = lax.dynamic_update_slice(x, jnp.sin(window + b), [7 - i % 11])
        added = moved.at[jnp.stack([i % 9, 4, i % 5])].add(0.25 * jnp.cos(x[:3]), mode="drop")
        return added.at[i % 7].set(0.5 * added.at[i % 10].get(mode="fill", fill_value=2.0))

    return lax.fori_loop(0, trips, step, jnp.r_[a, b, a[:2]])


def nested(trips, a, b, k):
    """The inner loop writes to an array that it must find afresh on each of its trips."""

    def outer(i, x):
        def inner(j, total):
            return 0.5 * total + jnp.sin(x.at[j % 3].set(b[i % 3]))

        found = lax.fori_loop(0, trips, inner, jnp.zeros_like(x))
        return lax.cond(found[0] > 0.3, lambda: found.at[i % 3].set(a[0]), lambda: 0.5 * found)

    return lax.fori_loop(2, 3 + trips // 32, outer, a)


def nested_and_long(trips, a, b, k):
    def outer(x, _):
        x = lax.scan(lambda y, _: (0.5 * jnp.sin(y) + 0.25 * x, None), b, length=trips // 7)[0]
        return x, x[1]

    return lax.scan(outer, a, length=trips // 7)[1][-3:]


def with_an_index_of_its_own(trips, a, b, k):
    """Each row follows another path through the array."""

    def step(state, _):
        x, at = state
        x = x.at[at].set(0.5 * jnp.cos(x[(at + 1) % 3]))
        return (x, (at + (b[at] > 0).astype("i4") + 1) % 3), None

    return lax.scan(step, (a, (a[0] > 0).astype("i4")), length=trips)[0][0]


# Of a number of trips, and then as TERMS.
LOOPS = [
    stepped,
    scanned,
    along_a_tree,
    by_windows,
    nested,
    nested_and_long,
    with_an_index_of_its_own,
]

# The tape must decline these, or else get them right.
DECLINED = [
    lambda a, b, k: a.at[0].apply(jnp.sin),
    lambda a, b, k: a.at[np.array([0, 0])].max(b[:2]),
    lambda a, b, k: jnp.bitwise_or.reduce(jnp.where(a > 0, 2, 5)),
    lambda a, b, k: jnp.where(a > 0, STAMPS[1], STAMPS[0]) - STAMPS[0],
    lambda a, b, k: (a > 0).astype("u4") - (b > 0).astype("u4"),
    lambda a, b, k: (a / 3).astype("f2"),
    lambda a, b, k: a[(b > 0).astype(int)],
    lambda a, b, k: jnp.signbit(a),
    lambda a, b, k: lax.fori_loop(0, 40, lambda _, x: jnp.sort(x) * 0.5 + b, a),
    lambda a, b, k: lax.scan(lambda n, _: (3 * n + 1, None), (a > 0).astype("i4"), length=40)[0],
    lambda a, b, k: ((a > 0).astype("i4") - 7) // (b > 0).astype("i4"),
    lambda a, b, k: lax.scan(lambda x, _: (2 * x, x), a, length=0)[0],
]


def random_residual(terms, seed):
    """A function of x (terms, 2, WIDTH) and an integer, which gives a vector for each term."""

    def residual(x, k):
        rng, outputs = np.random.default_rng(seed), []
        for term, (a, b) in zip(terms, x, strict=True):
            for _ in range(rng.integers(3)):
                first, second = rng.choice(len(EXACT), 2, replace=False)
                a, b = EXACT[first](a, b), EXACT[second](b, a)
            outputs.append(jnp.ravel(term(a, b, k)).astype(x.dtype))
        return outputs

    return residual


def random_rows(terms, seed, dtype, rows=300):
    """A third are ordinary; the others hold zeros, ties, infinities and NaN."""
    rng = np.random.default_rng(seed)
    shape = (rows, len(terms), 2, WIDTH)
    ordinary = rng.integers(-12, 13, shape) / 8
    special = rng.choice([0.0, -0.0, 0.0, 1.0, -1.0, 0.5, np.inf, -np.inf, np.nan], shape)
    share = rng.choice([0, 0.2, 0.8], (rows, 1, 1, 1))
    x = np.where(rng.random(shape) < share, special, ordinary)
    return x.astype(dtype), rng.integers(-4, 5, rows).astype("i4")


def _in_a_while_loop(x, rng):
    return lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * x[0]), (0, x))[1]


@jax.custom_jvp
def _reads_more_than_its_value(a, b):
    return a


_reads_more_than_its_value.defjvp(lambda x, dot: (x[0], dot[0] + 0.5 * dot[1]))


def _tree(x, rng):
    parents = jnp.asarray(rng.integers(np.arange(len(x)) + 1) // 3)

    def link(k, sums):
        return sums.at[k + 1].set(jnp.sin(sums[parents[k]] + x[k]))

    return lax.fori_loop(0, len(x), link, jnp.zeros(len(x) + 1, x.dtype))[1:]


def _long_scan(x, rng):
    def step(carry, own):
        return jnp.r_[own, carry[0]], own * carry[1]

    return lax.scan(step, x[:2], jnp.tile(x, 5), reverse=True)[1][: len(x)]


def _at_an_index_of_its_own(x, rng):
    pairs, at = x.reshape(-1, 2), (x[0] > 0).astype("i4")
    return pairs.at[:, at].multiply(pairs[:, 1 - at], unique_indices=True).ravel()


# From a vector to another of its even length, each entry of which depends on few.
LAYERS = [
    lambda x, rng: jnp.sin(x) * x[rng.permutation(len(x))],
    lambda x, rng: x.at[rng.integers(len(x), size=9)].add(jnp.tanh(x[:9])),
    lambda x, rng: x.at[rng.permutation(len(x))[:5]].set(x[-1] ** 2),
    lambda x, rng: jnp.where(x > x[::-1], jnp.exp(-x * x), jnp.roll(x, 2)),
    lambda x, rng: jnp.where(rng.random(len(x)) < 0.5, x, x[::-1]),
    lambda x, rng: (x.reshape(-1, 2) @ x[:4].reshape(2, 2)).ravel(),
    lambda x, rng: jnp.eye(len(x), 7, k=1, dtype=x.dtype) @ x[:7] + x / (2 + jnp.cos(x[3])),
    lambda x, rng: jnp.pad(jnp.cumsum(x[:5]), (0, len(x) - 5)) + x,
    lambda x, rng: x.at[1].set(jnp.sum(jnp.cos(x)) / len(x)),
    lambda x, rng: lax.cond(x[0] > 0, lambda: jnp.roll(x, 1), lambda: x * x[1]),
    lambda x, rng: lax.fori_loop(0, 150, lambda _, y: 0.5 * jnp.sin(y) + x, x),
    lambda x, rng: _reads_more_than_its_value(x, x[::-1]),
    lambda x, rng: lax.map(lambda pair: pair * pair[::-1], x.reshape(-1, 2)).ravel(),
    lambda x, rng: x * lax.stop_gradient(x.sum()) / len(x),
    _tree,
    _long_scan,
]
# These keep it off the tape, and nothing is known of some.
OTHER_LAYERS = [
    _in_a_while_loop,
    _at_an_index_of_its_own,
    lambda x, rng: x.at[:4].set(jnp.sort(x[:4])),
    lambda x, rng: x.at[:2].set(
        jnp.linalg.solve(3 * jnp.eye(2, dtype=x.dtype) + jnp.sin(x[2:6]).reshape(2, 2), x[:2])
    ),
]


def random_wide_residual(layers, seed):
    """A function of two vectors, which gives some entries of the layers' result, and of both."""

    def residual(first, second):
        rng, x = np.random.default_rng(seed), jnp.r_[first, second]
        for layer in layers:
            x = layer(x, rng)
        return jnp.r_[x, x[:6] * second[0], 1.0][rng.permutation(len(x) + 7)[3:]]

    return residual
