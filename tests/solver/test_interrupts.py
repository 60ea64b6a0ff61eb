"""Ctrl-C, and the pauses that let it in."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import lm, ring

import jaxlie_graph as jg
from jaxlie_graph.solver import _eager
from jaxlie_graph.solver._solve import lower_for


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="a signal cannot be sent to one process")
@pytest.mark.parametrize("solver", ["kernel", "xla", "dense"])
def test_ctrl_c_ends_the_work_and_spoils_no_later_solve(solver):
    command = [sys.executable, Path(__file__).with_name("endless_solve.py"), solver]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as script:
        assert script.stdout.readline() == "solving\n"
        time.sleep(1)
        script.send_signal(signal.SIGINT)
        assert script.stdout.read().splitlines() == ["stopped", "idle True"]


@pytest.mark.slow_for("True")
@pytest.mark.parametrize("is_constrained", [False, True])
def test_where_a_solve_pauses_changes_no_bit(is_constrained, monkeypatch):
    pose, (tail, head, measured, truth) = jg.Var("pose"), ring(jg.SE2)
    rows = [jg.between(pose[tail], pose[head], measured)]
    rows += [jg.Equality(lambda p: p.x - 3, [pose[2]])] * is_constrained
    start = {"pose": truth.retract(np.random.default_rng(0).normal(size=(len(truth), 3)))}
    solver, pauses = jg.LevenbergMarquardt(linear_solver=jg.SparseCholesky("xla")), []
    resume = _eager._until_pause
    monkeypatch.setattr(_eager, "_until_pause", lambda *given: pauses.append(1) or resume(*given))

    unpaused = jg.solve(jg.Graph(rows, [pose[0]]), start, solver)
    assert bool(pauses) == is_constrained
    monkeypatch.setattr(_eager, "_BRIEF", 0)

    def solved(seconds):
        monkeypatch.setattr(_eager, "_SECONDS_BETWEEN_PAUSES", seconds)
        for _ in range(2):  # the first learns the pace
            pauses.clear()
            solution = jg.solve(jg.Graph(rows, [pose[0]]), start, solver)
        return solution, len(pauses)

    (often, many), (never, one) = solved(0.0), solved(1e6)
    assert often.converged and one == 1 and many == often.iterations > 3
    chex.assert_trees_all_equal(often, never)
    chex.assert_trees_all_close(never.values, unpaused.values, atol=1e-12)


def spun(trips):
    return lambda x: jax.lax.fori_loop(0, trips, lambda _, y: jnp.sin(y), x)


@pytest.mark.parametrize(
    ("residual", "rows", "iterations", "is_brief"),
    [
        (jnp.sin, 200, 100, True),
        (spun(20), 200, 100, True),
        (jnp.sin, 5000, 100, False),
        (jnp.sin, 2, 100_000, False),
        (spun(10**6), 200, 100, False),
        (lambda x: jax.lax.while_loop(lambda y: y > 1, jnp.sqrt, x), 2, 100, False),
    ],
)
def test_only_a_solve_that_cannot_take_long_goes_without_pauses(
    residual, rows, iterations, is_brief
):
    solver, graph = (
        lm("xla", max_iterations=iterations),
        [jg.Factor(residual, [jg.Var("x")[:rows]])],
    )
    lowered = lower_for(solver, jg.Graph(graph), {"x": np.ones(rows)})
    assert _eager._is_brief(solver, lowered.system) == is_brief


def test_a_solve_leaves_the_handler_of_ctrl_c_as_it_was():
    x = jg.Var("x")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        jg.solve(jg.Graph([jg.prior(x[0], 1.0)]), {"x": np.zeros(1)}, lm())
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        assert jg.Graph([jg.prior(x[0], 1.0)]).cost({"x": np.zeros(1)}) == 0.5
    finally:
        signal.signal(signal.SIGINT, previous)
