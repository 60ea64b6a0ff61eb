"""The command's saved functions, which spare a later run the tracing of its programs."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from .. import native
from ..io import FormatError, digest_of_argument, digest_of_static, load_function, save_function


@functools.cache
def _installation() -> list[Any]:
    """What a trace depends on besides its arguments. A checkout changes with no new version."""
    package = Path(__file__).parents[1]
    files = ((path, path.stat()) for path in sorted(package.glob("**/*.py")))
    sources = [(str(path), status.st_size, status.st_mtime_ns) for path, status in files]
    precision = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return [sources, jax.__version__, jax.default_backend(), precision, native.is_available()]


class SavedTraces:
    """A `reuse.Store` in a folder. Solves are padded, so files of similar size share an entry."""

    def __init__(self, folder: Path, suffix: str) -> None:
        self._folder, self._suffix = folder, suffix
        self._known: dict[Any, Callable[..., Any] | None] = {}

    def __call__(self, jitted: Any, static: tuple[Any, ...], arguments: tuple[Any, ...]) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        key = jitted, static, structure, tuple(map(jax.typeof, leaves))
        if key not in self._known:
            self._known[key] = self._found(jitted, static, arguments)
        saved = self._known[key]
        return saved(leaves) if saved else jitted(*static, *arguments)

    def _found(self, jitted: Any, static: Any, arguments: Any) -> Callable[..., Any] | None:
        """None if it cannot be saved."""
        leaves, structure = jax.tree.flatten(arguments)

        def of_leaves(arrays: list[Any]) -> Any:
            return jitted(*static, *jax.tree.unflatten(structure, arrays))

        try:
            digests = digest_of_static(static), digest_of_argument(arguments)
        except TypeError:
            return None
        types = [str(jax.typeof(x)) for x in leaves]
        key = repr([jitted.__module__, digests, types, _installation()]).encode()
        name = f"{jitted.__name__.strip('_')}-{hashlib.sha256(key).hexdigest()}{self._suffix}"
        path = self._folder / name
        try:
            return load_function(path)
        except (OSError, FormatError):
            pass
        try:
            save_function(path, of_leaves, leaves)
            return load_function(path)
        except (OSError, TypeError, ValueError):  # a mistake in the problem comes again from `jit`
            return None
