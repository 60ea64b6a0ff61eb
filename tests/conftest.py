import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# JAX's caches hold millions of objects, and by default the collector takes an eighth of the run.
gc.set_threshold(100_000, 20, 20)

collect_ignore = ["solver/sharded_checks.py", "solver/mesh_checks.py"]

SHARED = Path(__file__).resolve().parents[2] / "shared"
DATA = Path(os.environ.get("JAXLIE_GRAPH_DATA", SHARED / "data"))


@pytest.fixture(scope="session")
def data():
    """The path of a public data set by its name."""

    def find(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is not in {DATA}; set JAXLIE_GRAPH_DATA")
        return DATA / name

    return find


def pytest_addoption(parser):
    parser.addoption(
        "--quick-compile",
        action="store_true",
        help="have XLA spend less on machine code: compiling is most of a small test's time",
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        for mark in item.iter_markers("slow_for"):
            if not set(mark.args).isdisjoint(item.callspec.id.split("-")):
                item.add_marker(pytest.mark.slow)
                break


def quick_compile_flags():
    flags = ["--xla_backend_optimization_level=0"]
    if jax.__version_info__ < (0, 11):  # an XLA that does not know a flag aborts
        flags.append("--xla_cpu_use_fusion_emitters=false")
        flags.append("--xla_cpu_parallel_codegen_split_count=1")  # the workers fill the cores
    return flags


def pytest_configure(config):
    """Workers and subprocesses share compiled code through one cache that lives for this run."""
    if not hasattr(config, "workerinput"):
        if config.getoption("--quick-compile"):
            given = os.environ.get("XLA_FLAGS", "").split()
            os.environ["XLA_FLAGS"] = " ".join([*quick_compile_flags(), *given])
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ.get(
            "JAXLIE_GRAPH_TEST_CACHE", folder.name
        )
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        os.environ["MPLBACKEND"] = "Agg"
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin on others' cores
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_sessionfinish():
    """Or pytest's last collections, and Python's, would go through all of JAX's caches."""
    gc.freeze()
