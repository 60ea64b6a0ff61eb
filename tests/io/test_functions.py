"""Saved functions: what they give, and what is refused."""

import collections
import hashlib
import json
import random
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, lm, needs_kernel

import jaxlie_graph as jg
from jaxlie_graph.io.functions import _file

x, Pair = jg.Var("x"), collections.namedtuple("Pair", "solution rest")
GAPS = np.array([1.0, 1.0, 2.3])


def triangle(gaps, solver=None):
    factor = jg.Factor(lambda a, b, gap: b - a - gap, [x[[0, 1, 0]], x[[1, 2, 2]]], gaps)
    return jg.solve(jg.Graph([factor], [x[0]]), {"x": jnp.zeros(3)}, solver)


def round_trip(folder, function, *arguments):
    jg.save_function(folder / "f.jgf", function, *arguments)
    return jg.load_function(folder / "f.jgf")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "triangle.jgf"
    jg.save_function(path, lambda gaps: Pair(triangle(gaps), {1: None, 2: [gaps[0]]}), GAPS)
    return path


def test_a_solution_comes_back_whole(saved):
    loaded = jg.load_function(saved)
    for found in (loaded(2 * GAPS), jax.jit(loaded)(2 * GAPS)):
        close(found.solution.check().values["x"], [0, 2.2, 4.4])
        assert found.rest == {1: None, 2: [2.0]}
        assert found.solution.report() == jax.jit(triangle)(2 * GAPS).report()


@pytest.mark.parametrize("backend", ["auto", "xla"])
def test_a_batch_of_gradients(backend, tmp_path):
    slopes = jax.vmap(jax.grad(lambda gaps: triangle(gaps, lm(backend)).values["x"][2]))
    loaded = round_trip(tmp_path, slopes, jax.ShapeDtypeStruct((2, 3), np.float64))
    close(loaded(np.stack([GAPS, -GAPS])), [[1 / 3, 1 / 3, 2 / 3]] * 2)


def test_a_graph_as_an_argument_must_keep_its_indices(tmp_path):
    def graph(gaps, ends=(1, 2, 2)):
        return jg.Graph([jg.between(x[[0, 1, 0]], x[list(ends)], gaps, loss=jg.Huber(9))], [x[0]])

    start = {"x": np.zeros(3)}
    loaded = round_trip(tmp_path, jg.solve, graph(GAPS), start, lm())
    close(loaded(graph(3 * GAPS), start, lm()).values["x"], [0, 3.3, 6.6])
    for arguments, message in [
        ((graph(GAPS, (2, 2, 1)), start, lm()), "argument 0 differs in more than its numbers"),
        ((graph(GAPS), start, lm(tolerance=0.1)), "argument 2 differs"),
        ((graph(GAPS), {"x": np.zeros(4)}, lm()), r"argument 1\['x'\] is float64\[4\], but"),
        ((graph(GAPS), start), "takes 3 arguments, got 2"),
    ]:
        with pytest.raises(TypeError, match=message):
            loaded(*arguments)


def test_what_cannot_be_saved_leaves_the_old_file(tmp_path):
    path, own = tmp_path / "f.jgf", jg.Graph([jg.Factor(lambda v: v, [x[0]])])
    path.write_text("old")
    with pytest.raises(TypeError, match=r"a function of your own .* close over it"):
        jg.save_function(path, jg.solve, own, {"x": np.zeros(1)})
    with pytest.raises(TypeError, match="result cannot be saved"):
        jg.save_function(path, lambda: own)
    assert path.read_text() == "old"


@pytest.mark.slow
def test_another_process_traces_nothing_and_keeps_the_precision(tmp_path):
    problem, path = jg.simulate.sphere(10, 10).problem, tmp_path / "f.jgf"
    jg.save_function(path, lambda: jg.solve(problem.graph, problem.values))
    script = (
        "import sys, jaxlie_graph as jg; del jg.solver._loop._Loop; "
        "print(repr(jg.load_function(sys.argv[1])().check().cost.item()))"
    )
    cost = float(subprocess.check_output([sys.executable, "-c", script, path]))
    np.testing.assert_allclose(cost, jg.solve(problem.graph, problem.values).cost, rtol=1e-12)


def rewritten(saved, folder, header=lambda x: x, program=lambda x: x, version=1):
    """With a checksum that fits."""
    old = _file._split("", saved.read_bytes())
    text = json.dumps(header(old[0])).encode()
    body = text + program(old[1])
    fields = _file._MAGIC, version, len(text), hashlib.sha256(body).digest()
    (folder / "changed.jgf").write_bytes(_file._START.pack(*fields) + body)
    return folder / "changed.jgf"


@needs_kernel
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "version 2 of the format"),
        ({"header": lambda h: h | {"tables": 7}}, "version 7 of the kernel's tables"),
        ({"header": lambda h: h | {"results": [["a", "B"], None, []]}}, "a.B, so import"),
        ({"program": lambda x: x[: len(x) // 2]}, "cannot read the program"),
        (
            {"program": lambda x: x.replace(b"jaxlie_graph_bytecode", b"xla_python_cpu_callba")},
            "calls 'xla_python_cpu_callba', which",
        ),
    ],
)
def test_a_file_that_cannot_run_is_refused_by_name(change, message, saved, tmp_path):
    with pytest.raises(jg.FormatError, match=message) as caught:
        jg.load_function(rewritten(saved, tmp_path, **change))
    assert "changed.jgf" in str(caught.value)


def test_any_damage_is_refused(saved, tmp_path):
    data, rng, path = saved.read_bytes(), random.Random(0), tmp_path / "f.jgf"
    for at in [*range(_file._START.size + 4), *rng.sample(range(len(data)), 30)]:
        for changed in (data[:at], data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :]):
            path.write_bytes(changed)
            with pytest.raises(jg.FormatError, match=r"f\.jgf"):
                jg.load_function(path)


def test_fuzzed_headers_give_clear_errors(saved, tmp_path):
    odd = [None, True, -1, 1e99, "", "os", [], [[]], {}, {"tuple": 3}, ["builtins", "eval"]]
    rng, refused = random.Random(0), 0

    def mutated(tree):
        if not tree or not isinstance(tree, list | dict) or rng.random() < 0.15:
            return rng.choice(odd)
        key = rng.choice(list(tree) if isinstance(tree, dict) else range(len(tree)))
        tree[key] = mutated(tree[key])
        return tree

    for _ in range(200):
        try:
            jg.load_function(rewritten(saved, tmp_path, mutated))(GAPS)
        except (jg.FormatError, TypeError) as error:
            assert "changed.jgf" in str(error)
            refused += 1
    assert refused > 100
