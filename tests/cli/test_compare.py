"""How `compare` pairs poses, and the flags that change a solve."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import close, sample
from samples import colmap_folder
from test_cli import run  # noqa: F401

import jaxlie_graph as jg

POSES = sample(jg.SE3, 400)


@pytest.fixture
def compare(run):  # noqa: F811
    def compare(line):
        code, out, err = run(f"compare {line} --json")
        assert code == 0, err
        report = json.loads(out)
        worst = max(report["absolute"][f"{part}_max"] for part in ("translation", "rotation"))
        return report["pairs"], report["paired_by"], bool(worst < 1e-6), err

    return compare


def save(name, poses, times=None):
    jg.write(name, jg.Problem(jg.Graph([]), {"pose": poses}, timestamps=times))


def model(folder, ids, names):
    """Image k has POSES[k]."""
    Path(folder).mkdir()
    Path(folder, "cameras.txt").write_text("1 PINHOLE 640 480 500 500 320 240\n")
    Path(folder, "points3D.txt").write_text("")
    rows = zip(ids, np.asarray(POSES[:12].inverse().parameters()).tolist(), names, strict=False)
    lines = [f"{id_} {' '.join(map(repr, pose))} 1 {name}\n\n" for id_, pose, name in rows]
    Path(folder, "images.txt").write_text("".join(lines))


def test_each_pose_pairs_once(compare):
    times, rows = 1.4e9 + np.arange(400) / 200, np.sort(np.r_[0:400:20, 100])
    save("truth.tum", POSES, times), save("run.tum", POSES[rows], times[rows])
    for files in ("run.tum truth.tum", "truth.tum run.tum"):
        *found, err = compare(files)
        assert found == [20, "time", True] and "1 stamps belong to several poses" in err
    save("cut.tum", POSES, np.floor(times))
    *found, err = compare("cut.tum cut.tum")
    assert found == [400, "time", True] and "in their order" in err


def test_models_pair_by_name_with_or_without_their_rigs(compare):
    names = [f"frame{k}.png" for k in range(12)]
    model("a", range(1, 13), names), model("b", [5, 9, 1, 30, 2, 7, 3, 8], names)
    assert compare("a b") == (8, "name", True, "")
    colmap_folder(Path("rig"))
    jg.write("whole", jg.read("rig"), format="colmap-text")
    shutil.copytree("whole", "bare", ignore=shutil.ignore_patterns("rigs*", "frames*"))
    assert compare("whole bare --alignment none")[1:] == ("name", True, "")


def test_a_model_against_rows_and_against_times(compare):
    ids, times = np.random.default_rng(0).permutation(12) + 1, 1305031102.125 + np.arange(12)
    model("a", ids, [f"frame{k}.png" for k in range(12)]), save("rows.kitti", POSES[:12])
    *found, err = compare("a rows.kitti")
    assert found == [12, "row", True] and "order of their names" in err
    model("b", ids, [f"rgb/{t}.png" for t in times]), save("truth.tum", POSES[3:12], times[3:])
    assert compare("b truth.tum") == (9, "time", True, "")
    jg.write("own.tum", jg.read("a"))
    assert compare("a own.tum") == (12, "time", True, "")


def test_bundlers_cameras_are_turned_to_colmaps(compare):
    jg.write("bundle.out", jg.simulate.bundle_adjustment(5, 30).problem)
    jg.write("model/", jg.read("bundle.out"))
    assert compare("bundle.out model")[:3] == compare("model bundle.out")[:3] == (5, "id", True)
    for source, way in (("model", "+z"), ("bundle.out", "−z")):
        jg.write("rows.kitti", jg.read(source))
        *found, err = compare("bundle.out rows.kitti")
        assert found == [5, "row", True] and f"look along {way}," in err


def test_columns_for_either_file(run, compare):  # noqa: F811
    save("a.tum", POSES[:5], np.arange(5.0))
    Path("b.csv").write_text("Zeit,x,y,z,a,b,c,d\n" + Path("a.tum").read_text().replace(" ", ","))
    assert "--truth-columns" in run("compare a.tum b.csv")[2] and "'Zeit'" in run("info b.csv")[2]
    assert compare("a.tum b.csv --truth-columns t,x,y,z,qx,qy,qz,qw") == (5, "time", True, "")
    assert compare("b.csv a.tum --columns Zeit=t,a=qx,b=qy,c=qz,d=qw")[2]
    assert compare("b.csv b.csv --format tum --truth-format tum")[2]
    assert run("convert b.csv c.tum --columns t,x,y,z,qx,qy,qz,qw")[0] == 0
    assert Path("c.tum").read_text() == Path("a.tum").read_text()


def test_alignments_and_delta(run):  # noqa: F811
    line = np.outer(np.arange(5.0), [1, 0, 0]) + np.outer(np.arange(5) == 2, [0, 1, 0])
    save("truth.kitti", jg.SE3.from_translation(line))
    save("run.kitti", jg.SE3.from_translation(2 * line + 1))

    def errors(flags):
        report = json.loads(run(f"compare run.kitti truth.kitti --json {flags}")[1])
        return report["absolute"]["translation_rmse"], report["relative"]["translation_max"]

    close(errors("--alignment sim"), 0)
    close(errors("--alignment se --delta 4"), [np.sqrt(line.var(axis=0).sum()), 4])
    close(errors("--alignment none")[0], np.sqrt(np.mean(np.sum((line + 1) ** 2, axis=1))))
