"""No two batched LAPACK calls may run at once: on two cores, jaxlib 0.10 would hang."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_linear import executor_of, random_system

from jaxlie_graph import linear


def unordered_calls(function, *arguments):
    """Pairs of instructions that reach LAPACK, neither of which needs the other."""
    text = jax.jit(function).lower(*arguments).compile().as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def reaches_lapack(code):
        called = (bodies[name] for name in re.findall(r"%([\w.-]+)", code) if name in bodies)
        return '"lapack_' in code or any(map(reaches_lapack, called))

    pairs = []
    for body in bodies.values():
        needs, calls = {}, []
        for line in body.strip().splitlines():
            name, *operands = re.findall(r"%([\w.-]+)", line)
            needs[name] = {name}.union(*(needs.get(x, ()) for x in operands))
            if reaches_lapack(line):
                pairs += [(other, name) for other in calls if other not in needs[name]]
                calls.append(name)
    return pairs


def test_the_search_finds_such_a_pair():
    squares = np.tile(np.eye(5), (3, 1, 1))
    assert unordered_calls(lambda a: [jnp.linalg.cholesky(k * a) for k in (1, 2)], squares)


def scaled(matrix, scale):
    return linear.BlockMatrix(matrix.layout, tuple(scale * j for j in matrix.terms))


@pytest.mark.parametrize("solver", [linear.SparseCholesky("xla"), "device"])
@pytest.mark.parametrize("of", ["the inverse", "the determinant"])
def test_in_a_gradient(solver, of):
    pattern, matrix, *_ = random_system(0, ((30, 6),), edges=12)
    executors = (executor_of(solver, pattern),)

    def total(scale):
        if of == "the determinant":
            return linear.log_determinant(executors, scaled(matrix, scale))[0]
        return linear.inverse_elements(executors, scaled(matrix, scale), jnp.zeros(()))[0][0].sum()

    assert not unordered_calls(jax.value_and_grad(total), 2.0)


def test_in_the_preconditioner_of_several_variables():
    pattern, matrix, _, rhs = random_system(0, ((30, 6), (20, 9)))
    executor = executor_of(linear.ConjugateGradient(), pattern)
    assert not unordered_calls(lambda m: executor.factor(m, jnp.zeros(())).solve(rhs), matrix)
