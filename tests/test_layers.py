"""`make lint` holds the walls between packages: it must fail where one is breached."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT

pytestmark = pytest.mark.slow
PACKAGES = sorted(path.parent.name for path in ROOT.glob("jaxlie_graph/*/__init__.py"))


def complaints(tmp_path, file, planted, tool, *arguments):
    shutil.copytree(ROOT / "jaxlie_graph", tmp_path / "jaxlie_graph")
    for name in (".importlinter", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path)
    with open(tmp_path / "jaxlie_graph" / file, "a") as source:
        source.write(planted)
    command = [Path(sys.executable).with_name(tool), *arguments]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1
    return done.stdout


def test_a_private_import_from_any_package(tmp_path):
    modules = (min(ROOT.glob(f"jaxlie_graph/{name}/_[a-z]*.py")) for name in PACKAGES)
    planted = "".join(f"from .{path.parent.name} import {path.stem}\n" for path in modules)
    found = complaints(tmp_path, "__main__.py", planted, "lint-imports")
    assert [p for p in PACKAGES if f"{p} is used through its __init__ BROKEN" not in found] == []


def test_an_upward_import(tmp_path):
    found = complaints(tmp_path, "graph/_var.py", "from .. import solver\n", "lint-imports")
    assert "Imports go down BROKEN" in found


def test_a_private_attribute(tmp_path):
    assert "SLF001" in complaints(tmp_path, "metrics.py", "print(SE2._IDENTITY)\n", "ruff", "check")
