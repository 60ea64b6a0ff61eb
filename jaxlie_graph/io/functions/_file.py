"""Traced functions as files, which another process runs without tracing.

A file is the magic bytes, the format's version and the header's length as little-endian uint32, the
SHA-256 of all that follows, a header in JSON, and the program as `jax.export` serialises it.
"""

import contextlib
import dataclasses
import hashlib
import json
import os
import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
from jax import Array

from ... import native
from ...arrays import PyTree
from ...version import __version__
from .._bytes import replacing
from .._errors import FormatError
from ._structures import describe_results, digest_of_argument, structure_of_results

_MAGIC, _VERSION = b"jaxlie-graph function\n", 1
_START = struct.Struct(f"<{len(_MAGIC)}sII32s")
# What a program may call besides the kernel, by the start of its name: linear algebra, random
# numbers and annotations. Others may hold machine code, or an address in the process that saved it.
_LIBRARY_CALLS = (
    *("lapack_", "cu_", "cusolver_", "cusparse_", "hip_", "hipsolver_", "hipsparse_", "stablehlo."),
    *("AllocateBuffer", "ApproxTopK", "Eigh", "LuDecomposition", "ProductOfElementary", "Qr"),
    *("SPMD", "Sharding", "annotate_device_placement", "shape_assertion"),
)


def save_function(
    path: str | os.PathLike[str], function: Callable[..., PyTree], *example_arguments: PyTree
) -> None:
    """Trace a jittable function, and store it for `load_function`, with its calls to the kernel.

    The file is for arguments of these shapes, dtypes and structure, and for JAX's default platform.
    Whatever the function closes over is stored in it. To load a batch or a gradient, save the
    function's `vmap` or `grad`.

    Args:
        path: It is replaced only if all goes well.
        function: Its result may hold arrays, groups, solutions, and pytrees of those whose static
            parts are plain data.
        *example_arguments: Likewise, or graphs of built-in factors. Only their types are read, so
            a `jax.ShapeDtypeStruct` will do for an array.
    """
    digests = list(map(digest_of_argument, example_arguments))
    leaves, structure = jax.tree.flatten(example_arguments)
    header: dict[str, Any] = {"arguments": digests, "x64": _has_x64()}

    def saved(*arrays: Array) -> list[Array]:
        results = function(*jax.tree.unflatten(structure, arrays))
        header["results"] = describe_results(results)
        return jax.tree.leaves(results)

    unchecked = list(map(jax.export.DisabledSafetyCheck.custom_call, native.TARGETS))
    with native.exporting_kernel():
        exported = jax.export.export(jax.jit(saved), disabled_checks=unchecked)(*leaves)
    calls = _calls_in(jax.jit(exported.call), exported)
    if foreign := _foreign(calls):
        raise ValueError(f"a function that calls {foreign} cannot be saved")
    header["tables"] = native.TABLES_VERSION if calls & set(native.TARGETS) else None
    header["written by"] = f"jaxlie_graph {__version__} with JAX {jax.__version__}"
    text = json.dumps(header).encode()
    body = text + exported.serialize()
    with replacing(path) as stream:
        stream.write(_START.pack(_MAGIC, _VERSION, len(text), hashlib.sha256(body).digest()) + body)


def load_function(path: str | os.PathLike[str]) -> Callable[..., Any]:
    """A function that `save_function` stored. It may be called under `jit`, but has no derivative.

    It keeps the precision that it was saved in. XLA compiles it at the first call, unless JAX's
    disk cache has it. The file holds no pickle or machine code, and the kernel checks its tables.

    Raises:
        FormatError: The file is damaged, or this installation cannot run it.
    """
    name = os.fspath(path)
    header, program = _split(name, Path(path).read_bytes())
    with _blaming(f"{name} has a damaged header"):
        digests, writer, x64 = list(header["arguments"]), str(header["written by"]), header["x64"]
        if type(x64) is not bool or not all(type(x) is str for x in digests):
            raise TypeError("a field has the wrong type")
        _require_kernel(name, header["tables"], writer)
        try:
            results = structure_of_results(header["results"])
        except ImportError as error:
            raise FormatError(f"{name} cannot be loaded: {error}") from None

    native.check_every_plan()
    with _blaming(f"JAX {jax.__version__} cannot read the program in {name}, from {writer}"):
        exported = jax.export.deserialize(bytearray(program))
        if jax.export.default_export_platform() not in exported.platforms:
            raise FormatError(f"{name} is for the platform {exported.platforms[0]!r} alone")
        with jax.enable_x64(x64):
            run = jax.jit(_without_lapack(exported).call)
            calls = _calls_in(run, exported)
            if any(call.startswith("lapack_") for call in calls):
                run = jax.jit(exported.call)
    if foreign := _foreign(calls):
        raise FormatError(f"{name} calls {foreign}, which a saved function may not")
    if len(exported.out_avals) != results.num_leaves:
        raise FormatError(f"{name} has a damaged header: it miscounts the results")

    def loaded(*arguments: PyTree) -> PyTree:
        with jax.enable_x64(x64):
            found = run(*_checked(name, digests, exported.in_avals, arguments))
        with _blaming(f"{name} has a damaged header"):
            return jax.tree.unflatten(results, found)

    return loaded


def _has_x64() -> bool:
    return bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]


def _without_lapack(exported: jax.export.Exported) -> jax.export.Exported:
    """For any program on a platform called "cpu", JAX imports SciPy: most of a load's time."""
    if exported.platforms != ("cpu",):
        return exported
    unchecked = *exported.disabled_safety_checks, jax.export.DisabledSafetyCheck.platform()
    return dataclasses.replace(exported, platforms=("host",), disabled_safety_checks=unchecked)


def _calls_in(run: Any, exported: jax.export.Exported) -> set[str]:
    """The targets of the custom calls in its jitted call, whose first run reuses this lowering."""
    types = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in exported.in_avals)
    found, pending = set(), [run.lower(*types).compiler_ir().operation]
    while pending:
        operation = pending.pop()
        if operation.name == "stablehlo.custom_call":
            found.add(operation.attributes["call_target_name"].value)
        blocks = (block for region in operation.regions for block in region.blocks)
        pending += [inner.operation for block in blocks for inner in block.operations]
    return found


def _foreign(calls: set[str]) -> str:
    others = calls.difference(native.TARGETS)
    return ", ".join(sorted(repr(x) for x in others if not x.startswith(_LIBRARY_CALLS)))


@contextlib.contextmanager
def _blaming(cause: str) -> Iterator[None]:
    """The readers of JSON, flatbuffers and MLIR refuse bad input with errors of every type."""
    try:
        yield
    except FormatError:
        raise
    except Exception as error:
        reason = str(error).strip().partition("\n")[0][:200]
        raise FormatError(f"{cause} ({type(error).__name__}: {reason})") from error


def _split(name: str, data: bytes) -> tuple[Any, bytes]:
    """The header and the program."""
    if not data.startswith(_MAGIC):
        raise FormatError(f"{name} is not a file that save_function wrote")
    if len(data) < _START.size:
        raise FormatError(f"{name} is cut short")
    (_, version, length, digest), body = _START.unpack_from(data), data[_START.size :]
    if version != _VERSION:
        raise FormatError(
            f"{name} has version {version} of the format, and this release reads {_VERSION}"
        )
    if hashlib.sha256(body).digest() != digest:
        raise FormatError(f"{name} is damaged or cut short: its checksum is wrong")
    with _blaming(f"{name} has a damaged header"):
        return json.loads(body[:length]), body[length:]


def _require_kernel(name: str, tables: Any, writer: str) -> None:
    if tables is not None and tables != native.TABLES_VERSION:
        raise FormatError(
            f"{name}, from {writer}, has version {tables!r} of the kernel's tables, and this "
            f"release runs {native.TABLES_VERSION}; save the function again"
        )
    if tables is not None and not native.is_available():
        raise FormatError(
            f"{name} needs the CPU kernel, which is not built here; save a function that uses "
            "SparseCholesky('xla')"
        )


def _checked(name: str, digests: list[str], types: Any, arguments: tuple[Any, ...]) -> list[Any]:
    """The arguments' leaves."""
    if len(arguments) != len(digests):
        raise TypeError(f"{name} takes {len(digests)} arguments, got {len(arguments)}")
    for k, (argument, digest) in enumerate(zip(arguments, digests, strict=True)):
        if digest_of_argument(argument) != digest:
            raise TypeError(
                f"argument {k} differs in more than its numbers from the one that {name} was saved "
                "for: in its classes, keys or lengths, or in a graph's indices"
            )
    leaves = jax.tree.leaves_with_path(arguments)
    if len(leaves) != len(types):
        raise FormatError(f"{name} has a damaged header: it miscounts the arguments")
    for ((place, *path), leaf), wanted in zip(leaves, types, strict=True):
        given = jax.typeof(leaf)
        if (given.shape, given.dtype) != (wanted.shape, wanted.dtype):
            raise TypeError(
                f"argument {place.idx}{jax.tree_util.keystr(tuple(path))} is {given.str_short()}, "
                f"but {name} was saved for {wanted.str_short()}"
            )
    return [leaf for _, leaf in leaves]
