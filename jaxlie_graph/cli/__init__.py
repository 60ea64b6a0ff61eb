"""The command line. Exit 0: converged; 1: ran but did not converge; 2: bad input."""

import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from ..io import FormatError, FormatWarning
from . import _commands
from ._arguments import parser

__all__ = ["main"]


def _configure_jax() -> None:
    """float64, and a disk cache of compiled code unless the user has set one up."""
    jax.config.update("jax_enable_x64", True)
    if jax.config.jax_compilation_cache_dir is not None:  # type: ignore[attr-defined]
        return
    try:
        usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / usual, "jaxlie_graph")
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _say(kind: str, message: object) -> None:
    print(f"jaxlie-graph: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run `jaxlie-graph` with these arguments, and return its exit code."""
    arguments = parser().parse_args(argv)
    _configure_jax()
    doubts: list[Any] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", FormatWarning)
        # Held back, so that a failure is the only line.
        warnings.showwarning = lambda message, *_, **__: doubts.append(message)
        try:
            code = getattr(_commands, arguments.command)(arguments)
        except BrokenPipeError:  # as when piped into `head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except KeyboardInterrupt:
            return 130
        except OSError as error:
            _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
            return 2
        except (FormatError, MemoryError, _commands.UsageError) as error:
            _say("error", str(error) or "out of memory")
            return 2
    for doubt in doubts:
        _say("warning", doubt)
    return code
