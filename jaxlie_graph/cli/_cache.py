"""The command's disk cache of traced and compiled code.

JAX writes an entry in place and never replaces one, so an entry that was cut off would fail at
every run. Its own size limit needs another package, and a lock around each read.
"""

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from ..reuse import traces_from
from ._traces import SavedTraces
from ._usage import UsageError

_LIMIT_VARIABLE = "JAXLIE_GRAPH_CACHE_BYTES"
_USUAL_LIMIT = 2**28  # several hundred solves of different shapes
_SUFFIX = "-cache"
_UNREADABLE = "Error reading persistent compilation cache entry for '([^']+)'"


def _own_folder() -> Path | None:
    """None if the user has set up a cache of their own, or if ours cannot be written."""
    try:
        usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / usual, "jaxlie_graph")
        if jax.config.jax_compilation_cache_dir not in (None, str(folder)):  # type: ignore[attr-defined]
            return None
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def _limit() -> int:
    text = os.environ.get(_LIMIT_VARIABLE) or str(_USUAL_LIMIT)
    if not text.isdecimal():
        raise UsageError(f"{_LIMIT_VARIABLE} must be a whole number of bytes, got {text!r}")
    return int(text)


def trim(folder: Path, limit: int) -> None:
    """Delete the entries that were used longest ago, until the rest fit."""
    entries = []
    for path in folder.glob(f"*{_SUFFIX}"):
        with contextlib.suppress(OSError):  # another run may be trimming too
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (limit := limit - size) < 0:
            with contextlib.suppress(OSError):
                path.unlink()


def _mend(folder: Path, warning: str) -> bool:
    """Whether this warns of an unreadable entry. If so it is deleted, and JAX writes it anew."""
    if not (found := re.match(_UNREADABLE, warning)):
        return False
    # The warning names only the function, so its other entries go too.
    for path in folder.glob(f"*{_SUFFIX}"):
        if path.name.startswith(f"{found[1]}-"):
            with contextlib.suppress(OSError):
                path.unlink()
    return True


@contextlib.contextmanager
def compiled_code() -> Iterator[None]:
    """Keep traced and compiled code in our folder, whole and within the limit."""
    if (folder := _own_folder()) is None:
        yield
        return
    limit, show = _limit(), warnings.showwarning
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

    def mend_or_show(message: Any, *details: Any, **more: Any) -> None:
        if not _mend(folder, str(message)):
            show(message, *details, **more)

    with warnings.catch_warnings(), traces_from(SavedTraces(folder, _SUFFIX)):
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = mend_or_show
        try:
            yield
        finally:
            trim(folder, limit)
