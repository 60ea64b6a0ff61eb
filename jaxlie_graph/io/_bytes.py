"""Getting text in and out: compression, encodings, limits and atomic writes."""

import bz2
import codecs
import contextlib
import gzip
import io
import os
import re
import secrets
import shutil
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from ._errors import Limits, Place

Source = str | os.PathLike[str] | IO[bytes] | IO[str]

_CHUNK = 2**20
# Beyond this, compressed content is measured before it is kept.
_TRUSTED_BYTES = 2**26
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_CONTROL = re.compile("[\0-\x08\x0e-\x19\x1b]")


def place_of(source: Source) -> Place:
    if isinstance(source, str | os.PathLike):
        return Place("<stdin>" if source == "-" else os.fspath(source))
    return Place(str(getattr(source, "name", "<stream>")))


def _chunks(stream: Any) -> Iterator[bytes]:
    while chunk := stream.read(_CHUNK):
        yield chunk.encode(errors="replace") if isinstance(chunk, str) else chunk


def _too_large(place: Place, limits: Limits) -> Exception:
    cause = f"larger than the limit of {limits.max_bytes:,} bytes"
    return place.error(None, f"{cause}; raise it with jg.Limits(max_bytes=...) or --max-bytes")


def _limited(chunks: Iterator[bytes], place: Place, limits: Limits, text: bool) -> Iterator[bytes]:
    total, run, line = 0, 0, 1
    step = min(limits.max_line_bytes, _CHUNK)
    for chunk in chunks:
        if (total := total + len(chunk)) > limits.max_bytes:
            raise _too_large(place, limits)
        # A line within one piece is short enough, so only those that span pieces need measuring.
        for piece in (chunk[k : k + step] for k in range(0, len(chunk) if text else 0, step)):
            first = min((k for k in map(piece.find, (b"\n", b"\r")) if k >= 0), default=len(piece))
            if run + first > limits.max_line_bytes:
                cause = f"longer than the limit of {limits.max_line_bytes:,} bytes"
                hint = "jg.Limits(max_line_bytes=...) or --max-line-bytes"
                raise place.error(line, f"{cause}; if this is text, raise it with {hint}")
            last = max(piece.rfind(b"\n"), piece.rfind(b"\r"))
            run = run + len(piece) if last < 0 else len(piece) - last - 1
            line += piece.count(b"\n") or piece.count(b"\r")
        yield chunk


def _opener(head: bytes) -> Any:
    return (
        gzip.open
        if head.startswith(b"\x1f\x8b")
        else bz2.open
        if re.match(b"BZh[1-9]", head)
        else None
    )


def _content(stream: Any, place: Place, limits: Limits) -> bytes:
    chunks = _chunks(stream)
    head = b""
    while len(head) < 4 and (more := next(chunks, b"")):
        head += more
    opener = _opener(head)
    raw = b"".join(
        _limited((c for part in ([head], chunks) for c in part), place, limits, not opener)
    )
    if not opener:
        return raw

    def unpacked() -> Iterator[bytes]:
        return _limited(_chunks(opener(io.BytesIO(raw))), place, limits, text=True)

    try:
        kept, total = [], 0
        for chunk in unpacked():
            if (total := total + len(chunk)) <= _TRUSTED_BYTES:
                kept.append(chunk)
        return b"".join(kept if total <= _TRUSTED_BYTES else unpacked())
    except (OSError, EOFError, zlib.error) as error:
        raise place.error(None, f"the compressed data is damaged or cut off ({error})") from error


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    head = data[:256]
    for encoding, zeros, rest in (
        ("utf-16-le", head[1::2], head[::2]),
        ("utf-16-be", head[::2], head[1::2]),
    ):
        if 2 * zeros.count(0) > len(zeros) and 4 * rest.count(0) < len(rest):
            return data.decode(encoding, errors="replace")
    try:
        return data.decode()
    except UnicodeDecodeError:  # a legacy code page; records are ASCII in all of them
        if declared := _XML_ENCODING.match(head):  # names in XML need not be
            with contextlib.suppress(LookupError, ValueError):
                return data.decode(declared[1].decode())
        return data.removeprefix(codecs.BOM_UTF8).decode("latin-1")


def read_bytes(path: Path, place: Place, limits: Limits) -> bytes:
    with open(path, "rb") as stream:
        if os.fstat(stream.fileno()).st_size > limits.max_bytes:
            raise _too_large(place, limits)
        return b"".join(_limited(_chunks(stream), place, limits, text=False))


def read_text(source: Source, place: Place, limits: Limits) -> str:
    """The whole text, with "\\n" for every line end."""
    if source == "-":
        data = _content(getattr(sys.stdin, "buffer", sys.stdin), place, limits)
    elif isinstance(source, str | os.PathLike):
        with open(source, "rb") as stream:
            if os.fstat(stream.fileno()).st_size > limits.max_bytes:
                raise _too_large(place, limits)
            data = _content(stream, place, limits)
    elif hasattr(source, "read"):
        try:
            data = _content(getattr(source, "buffer", source), place, limits)
        except UnicodeDecodeError as error:
            raise place.error(None, f"{error}; open it in binary mode") from error
    else:
        raise TypeError(f"expected a path or a file object, got {type(source).__name__}")
    text = _decode(data).replace("\ufeff", "").removesuffix("\x1a")
    if "\r" in text:
        text = re.sub("\r*\n|\r", "\n", text)
    if found := _CONTROL.search(text, 0, 4096) or ("\0" in text and _CONTROL.search(text)):
        raise place.error(text.count("\n", 0, found.start()) + 1, "this is binary data, not text")
    return text


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only if the block succeeds."""
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device cannot be replaced
        with open(path, "wb") as stream:
            yield stream
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:64]}.{secrets.token_hex(4)}")
    try:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_text(target: Source, text: str) -> None:
    if target == "-":
        sys.stdout.write(text)
    elif isinstance(target, str | os.PathLike):
        compress: Any = {".gz": gzip.compress, ".bz2": bz2.compress}.get(
            Path(target).suffix.lower(), bytes
        )
        with replacing(target) as file:
            file.write(compress(text.encode()))
    else:
        stream: Any = target
        stream.write(text if isinstance(target, io.TextIOBase) else text.encode())
