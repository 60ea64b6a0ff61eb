"""exp, log and their first derivatives against 60-digit matrix exponentials."""

import functools

import jax
import mpmath as mp
import numpy as np
import pytest
from helpers import GROUPS

import jaxlie_graph as jg

ANGLES = [
    0,
    1e-12,
    1e-8,
    1e-5,
    1e-3,
    0.03,
    0.199,
    0.201,
    0.499,
    0.501,
    0.99,
    1.01,
    2.0,
    3.0,
    np.pi - 1e-3,
]
SCALES = [0, 1e-9, -1e-9, 1e-4, -0.02, 0.45, -0.51, 1, -1]


def tangents_of(group):
    planar = group.space_dim == 2
    axis, shift = ([1.0], [0.8, -1.1]) if planar else ([2 / 7, -3 / 7, 6 / 7], [0.8, -1.1, 0.6])
    shift = shift if group.matrix_dim > group.space_dim else []
    shift = [*shift, -0.4, 0.9, 1.2] if group is jg.SE23 else shift
    scales = [[s] for s in SCALES] if group in (jg.RxSO3, jg.Sim3) else [[]]
    rows = [[*shift, *np.multiply(axis, a), *s] for a in ANGLES for s in scales]
    return np.array(rows, np.float32).astype(float)  # exact in both precisions


def exact_parameters(group, v):
    """The translation is the series Σ Aᵏ v / (k + 1)! of the matrix exponential."""
    if group is jg.SE23:  # each of the two columns is as in SE3
        return exact_parameters(jg.SE3, v[:3] + v[6:]) + exact_parameters(jg.SE3, v[3:])[4:]
    n, moves = group.space_dim, group.matrix_dim > group.space_dim
    shift, rest = (v[:n], v[n:]) if moves else ([], v)
    if n == 2:
        turn, a, scale = [mp.cos(rest[0]), mp.sin(rest[0])], [[0, -rest[0]], [rest[0], 0]], []
    else:
        (x, y, z), scale, s = rest[:3], rest[3:], sum(rest[3:])
        half = mp.sqrt(x * x + y * y + z * z) / 2
        turn = [mp.cos(half), *(w * mp.sinc(half) / 2 for w in (x, y, z))]
        a = [[s, -z, y], [z, s, -x], [-y, x, s]]
    total, term = shift, shift
    for k in range(2, 52 if moves else 0):
        term = [mp.fdot(row, term) / k for row in a]
        total = [p + q for p, q in zip(total, term, strict=True)]
    return [*turn, *total, *scale]


@functools.cache
def reference(group):
    values, slopes = [], []
    with mp.workdps(60):
        step = mp.mpf(10) ** -25
        for v in tangents_of(group):
            v = [mp.mpf(x) for x in v]
            base = exact_parameters(group, v)
            moved = [
                exact_parameters(group, [x + step * (k == j) for k, x in enumerate(v)])
                for j in range(len(v))
            ]
            values.append(base)
            slopes.append([[(m[i] - b) / step for m in moved] for i, b in enumerate(base)])
    return np.array(values, float), np.array(slopes, float)


@pytest.mark.slow_for("Sim3", "SE23")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("group", GROUPS)
def test_within_50_eps_and_derivatives_within_500(group, dtype):
    tangents, (values, slopes) = tangents_of(group), reference(group)

    def exp(v):
        return group.exp(v).parameters()

    def log(parameters):
        return group(parameters).log()

    def everything(v, p):
        modes = (jax.jacfwd, jax.jacrev)
        return exp(v), log(p), [mode(exp)(v) for mode in modes], [mode(log)(p) for mode in modes]

    found = jax.jit(jax.vmap(everything))(tangents.astype(dtype), values.astype(dtype))
    exps, logs, exp_slopes, log_slopes = jax.tree.map(np.asarray, found)
    eps = np.finfo(dtype).eps
    assert exps.dtype == logs.dtype == dtype
    assert np.abs(exps - values).max() < 50 * eps
    assert np.abs(logs - tangents).max() < 50 * eps
    for exp_slope, log_slope in zip(exp_slopes, log_slopes, strict=True):
        assert np.abs(exp_slope - slopes).max() < 500 * eps
        # Along the group, log's derivative is the inverse of exp's.
        assert np.abs(log_slope @ slopes - np.eye(group.tangent_dim)).max() < 500 * eps
