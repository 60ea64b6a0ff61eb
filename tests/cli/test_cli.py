"""The command line, and its pictures."""

import io
import json
import os
import re
import sys

import chex
import numpy as np
import pytest
from helpers import close, run_python
from matplotlib.figure import Figure
from samples import SAMPLES, colmap_folder

import jaxlie_graph as jg
from jaxlie_graph.cli import _cache, main
from jaxlie_graph.cli._traces import SavedTraces
from jaxlie_graph.reuse import traces_from

EDGES = "".join(
    f"EDGE_SE2 {i} {j} {x} 0 0 1 0 0 1 0 1\n" for i, j, x in ((0, 1, 1), (1, 2, 1), (0, 2, 2.3))
)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.g2o").write_text(EDGES)

    def run(line):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


def test_solve(run, tmp_path):
    code, out, err = run("solve in.g2o --init file -o out.g2o --json --plot out.png")
    report = json.loads(out)
    assert (code, err, report["converged"], report["status"]) == (0, "", True, "converged")
    close([report["initial_cost"], report["cost"], report["chi2_per_dof"]], [0.045, 0.015, 0.01])
    close(jg.read("out.g2o").values["pose"].x, [0, 1.1, 2.2])
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    assert run("solve in.g2o --init file --max-iterations 0")[0] == 1


def test_every_component_is_anchored_and_named(run, monkeypatch):
    monkeypatch.setattr(
        sys, "stdin", io.StringIO(EDGES + "EDGE_SE2 71 70 1 0 0 1 0 0 1 0 1\nVERTEX_SE2 99 0 0 0")
    )
    code, out, _ = run("solve -")
    assert code == 0
    assert "anchored    pose[70]" in out
    assert "untouched   pose[99]" in out


def test_progress_shows_on_a_terminal(run, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "iteration 1    cost 0.015" in run("solve in.g2o --init file")[2]


def test_robust_lists_what_it_rejects(run):
    problem = jg.simulate.add_false_closures(jg.simulate.city(800).problem, 3)
    jg.write("false.g2o", problem)
    code, out, _ = run("solve false.g2o --robust --json --plot a.png --drop-rejected -o kept.g2o")
    false = np.stack([v.index[-3:] for v in problem.graph.factors[0].variables], axis=1)
    assert (code, [row["ids"] for row in json.loads(out)["rejected"]]) == (0, false.tolist())
    kept = jg.read("kept.g2o")
    assert len(kept.graph.factors[0]) == len(problem.graph.factors[0]) - 3
    assert kept.graph.cost(kept.values) == pytest.approx(json.loads(out)["cost"])


def test_info_and_convert(run, tmp_path):
    (tmp_path / "walk").write_text(SAMPLES["walk.csv"])
    assert json.loads(run("info walk --json")[1])["format"] == "euroc"
    assert "3 between" in run("info in.g2o")[1]
    assert run("convert in.g2o out.graph")[0] == 0
    assert "EDGE2 0 2 2.3" in (tmp_path / "out.graph").read_text()
    assert "only the poses" in run("convert in.g2o out.tum")[2]
    assert "no measurements" in run("solve walk")[2]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve missing.g2o -o old.g2o", "missing.g2o: No such file"),
        ("solve old.g2o -o old.g2o", "old.g2o, line 1"),
        ("solve in.g2o -o old.g2o --plot nowhere/a.png", "folder does not exist"),
        ("solve in.g2o -o old.g2o --plot a.doc", "cannot save a picture"),
        ("solve in.g2o -o old.g2o --max-factor-bytes 8", "--linear-solver cg"),
        ("solve in.g2o -o old.g2o --max-bytes 8", "--max-bytes"),
        ("solve in.g2o -o old.g2o --tolerance nan", "--tolerance"),
        ("convert in.g2o old.g2o --output-format bal", "BAL"),
        ("info .", "directory"),
        ("solve in.g2o -o old.g2o --refine focus", "principal_point"),
        ("convert in.g2o old.g2o --output-format colmap", "COLMAP holds only"),
        ("compare in.g2o in.g2o --delta 3", "too few"),
    ],
)
def test_bad_input_gives_one_line_and_keeps_the_output(run, tmp_path, line, message):
    (tmp_path / "old.g2o").write_text("old")
    code, out, err = run(line)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert (tmp_path / "old.g2o").read_text() == "old"


@pytest.mark.slow
def test_the_demo_as_a_process_fills_the_users_cache(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    for _ in range(2):
        done = run_python("-m", "jaxlie_graph", "demo", cwd=tmp_path, XDG_CACHE_HOME=str(tmp_path))
        assert "converged" in done.stdout
        assert done.stderr == ""
    assert (tmp_path / "demo.png").stat().st_size > 10_000
    assert any((tmp_path / "jaxlie_graph").iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["", "--linear-solver xla", "--robust --method dogleg"])
def test_a_repeated_run_traces_none_of_its_programs(flags, tmp_path, monkeypatch):
    def solve(edges):
        (tmp_path / "in.g2o").write_text(edges)
        arguments = "-m", "jaxlie_graph", "solve", "in.g2o", "--json", *flags.split()
        done = run_python(*arguments, cwd=tmp_path, XDG_CACHE_HOME=str(tmp_path))
        lowered = re.findall(r"MLIR module conversion jit\((\w+)\)", done.stderr)
        traced = set(re.findall(r"Finished tracing (\w+) ", done.stderr))
        traced.discard("flat")  # one row of each residual, which names its file
        return json.loads(done.stdout)["cost"], {*lowered, *traced}

    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("JAX_LOG_COMPILES", "1")
    cost, lowered = solve(EDGES)
    assert "saved" in lowered
    assert solve(EDGES) == (cost, {"call"})
    close(cost, 0.3**2 / 6)
    cost, lowered = solve(EDGES.replace("2.3", "2.6"))
    assert lowered == {"call"}
    close(cost, 0.6**2 / 6)


def test_saved_traces_tell_apart_what_jit_does(tmp_path):
    x, store = jg.Var("x"), SavedTraces(tmp_path, "")
    turns = jg.SO2.from_radians(np.array([0.0, 1.0]))
    rows = [jg.prior(x[:2], turns), jg.prior(x[:2], turns.inverse(), loss=jg.Huber(0.1))]
    rows.append(rows[1].replace(loss=jg.Cauchy(0.1)))
    rows.append(jg.Factor(lambda a, b: 2 * a.local(b), [x[:2]], turns))  # which cannot be saved
    values = {"x": jg.SO2.from_radians(np.array([0.5, 0.2]))}

    def answers():
        graphs = [jg.Graph([factor]) for factor in rows]
        return [(g.cost(values), g.errors(values), g.squared_errors(values)) for g in graphs]

    expected = answers()
    for traces in (store, SavedTraces(tmp_path, "")):
        with traces_from(traces):
            chex.assert_trees_all_close(answers(), expected, rtol=1e-12)
    assert len(list(tmp_path.glob("evaluate-*"))) == 9


@pytest.mark.slow
def test_the_cache_recovers_from_cut_off_files_and_keeps_to_its_limit(tmp_path, monkeypatch):
    def entries(**more):
        arguments = "-m", "jaxlie_graph", "info", "in.g2o"
        done = run_python(*arguments, cwd=tmp_path, XDG_CACHE_HOME=str(tmp_path), **more)
        assert ("cost        0.045" in done.stdout, done.stderr) == (True, "")
        return {path: path.stat().st_size for path in (tmp_path / "jaxlie_graph").iterdir()}

    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    (tmp_path / "in.g2o").write_text(EDGES)
    whole = entries()
    for k, (path, size) in enumerate(whole.items()):
        os.truncate(path, size // 2 if k else 0)
    mended = entries()
    assert all(mended[path] > 0.9 * size for path, size in whole.items())
    limit = sum(mended.values()) - 1
    assert 0 < sum(entries(JAXLIE_GRAPH_CACHE_BYTES=str(limit)).values()) <= limit


def test_the_longest_unused_entries_go_first(tmp_path):
    for name, times in {
        "a-cache": (9, 1),
        "b-cache": (2, 2),
        "c-cache": (3, 3),
        "x": (0, 0),
    }.items():
        (tmp_path / name).write_text("12345")
        os.utime(tmp_path / name, times)
    _cache.trim(tmp_path, 10)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-cache", "c-cache", "x"]


def test_a_colmap_model(run, tmp_path):
    before = jg.read(colmap_folder(tmp_path / "sparse"))
    code, out, err = run("solve sparse -o refined/0 --refine focal --json --plot a.png")
    report, after = json.loads(out), jg.read("refined/0")
    assert (code in (0, 1), err) == (True, "")
    close(report["initial_cost"], before.graph.cost(before.values))
    close(after.graph.cost(after.values), [report["cost"], 0], atol=1e-6)
    lens = after.values["intrinsics_simple_radial"].model
    assert (np.array(lens)[:, 0] == [500, 320, 240, -0.1]).tolist() == [False, True, True, True]
    assert "is a file" in run("solve sparse -o in.g2o/0")[2]
    assert run("convert refined/0 frames.tum")[0] == 0
    assert jg.read("frames.tum").timestamps.tolist() == [4, 8]


def test_compare(run, tmp_path):
    def save(name, positions, times):
        poses = jg.SE3.from_translation(np.array(positions, float))
        jg.write(name, jg.Problem(jg.Graph([]), {"pose": poses}, timestamps=np.array(times)))

    stamps = 1403715524907143168 + 10**9 * np.arange(5)
    save("truth.csv", np.arange(5)[:, None] * [1, 0, 0], stamps)
    save("run.tum", [[7, 2, 0], [7, 4, 0], [7, 6, 0]], stamps[1:4] / 1e9 + 0.002)
    code, out, _ = run("compare run.tum truth.csv --json --plot a.png")
    report = json.loads(out)
    assert (code, report["pairs"], report["paired_by"]) == (0, 3, "time")
    found = report["absolute"]
    close([found["translation_rmse"], found["translation_max"]], [(2 / 3) ** 0.5, 1])
    close([found["rotation_max"], report["relative"]["translation_mean"]], [np.pi / 2, 5**0.5])
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "3 by id" in run("compare in.g2o in.g2o")[1]
    assert "no times pair" in run("compare run.tum truth.csv --max-gap 0.001")[2]
    assert "the estimate has 3 and the truth 5" in run("compare in.g2o truth.csv")[2]


def test_plots_take_what_was_meant_and_name_what_was_not():
    def axes():
        return Figure().add_subplot()

    path = [[0.0, 1.0], [2.0, 3.0]]
    for given in (path, np.array(path)):
        close(jg.plot.trajectory(given, axes()).lines[0].get_xydata(), path)
    graph, values = jg.Graph([]), {"pose": jg.SE2.identity(2)}
    for truth in (jg.SE2.from_translation(path), np.array(path)):
        close(jg.plot.draw(graph, values, axes(), truth=truth).lines[0].get_xydata(), path)
    with pytest.raises(ValueError, match=r"unknown name 'SE2'.*\['pose'\]"):
        jg.plot.draw(graph, values, axes(), covariances={"SE2": np.zeros((2, 3, 3))})
    with pytest.raises(TypeError, match="must be a dict"):
        jg.plot.draw(graph, values, axes(), covariances=True)
    with pytest.raises(ValueError, match=r"positions .* of shape \(2, 7\)"):
        jg.plot.trajectory(np.zeros((2, 7)), axes())


def test_an_ellipse_is_turned_into_the_world_frame():
    ax = Figure().add_subplot()
    assert jg.plot.ellipses(jg.SE2.from_xy_degrees([5], [7], [90]), [np.diag([4, 1, 9])], ax) is ax
    outline = ax.collections[0].get_segments()[0]
    close([outline.min(axis=0), outline.max(axis=0)], [[2, 1], [8, 13]])


def test_a_picture_names_what_it_shows():
    problem, truth = jg.simulate.city(100)
    verdict = [np.arange(len(problem.graph.factors[0])) != 100]
    ax = jg.plot.draw(
        problem.graph, problem.values, Figure().add_subplot(), truth=truth, inliers=verdict
    )
    labels = {text.get_text() for text in ax.get_legend().get_texts()}
    assert labels == {"trajectory", "loop closures", "rejected", "ground truth"}
    assert len(ax.collections[0].get_segments()) == 1
