"""A COLMAP model's folder: which files count, and replacing them together."""

import contextlib
import dataclasses
import os
from pathlib import Path
from typing import Any

from .._bytes import Source, read_bytes, read_text, replacing
from .._errors import FormatError, Limits, Place
from ._binary import parse_binary, render_binary
from ._model import PARTS, RIG_PARTS, Model
from ._text import parse_text, render_text

BINARY, TEXT = ".bin", ".txt"


def is_folder(path: Source) -> bool:
    return isinstance(path, str | os.PathLike) and path != "-" and os.path.isdir(path)


def _files(folder: Path, suffix: str) -> dict[str, Path]:
    """The parts that are there, in whatever case their names have; COLMAP's own comes first."""
    names = {path.name.lower(): path for path in folder.iterdir()}
    paths = {part: folder / f"{part}{suffix}" for part in (*PARTS, *RIG_PARTS)}
    found = {k: p if p.exists() else names.get(p.name.lower()) for k, p in paths.items()}
    return {part: path for part, path in found.items() if path}


def folder_of(source: Source) -> Path | None:
    """The model that a path means: a folder, or one of a whole model's files."""
    if not isinstance(source, str | os.PathLike):
        return None
    if is_folder(source):
        return Path(source)
    path = Path(source)
    if path.stem in PARTS and path.suffix in (BINARY, TEXT) and path.exists():
        return path.parent if _files(path.parent, path.suffix).keys() >= set(PARTS) else None
    return None


def _no_model(folder: Path) -> FormatError:
    cause = "this directory holds no COLMAP model, which is cameras, images and points3D"
    cause += ", all .bin or all .txt"
    for suffix in (BINARY, TEXT):
        if found := _files(folder, suffix):
            cause += "; it lacks " + ", ".join(k + suffix for k in PARTS if k not in found)
    for inner in (folder / "0", folder / "sparse", folder / "sparse" / "0"):
        if any((inner / f"cameras{suffix}").exists() for suffix in (BINARY, TEXT)):
            cause += f"; try {inner}"
    return Place(str(folder)).error(None, cause)


def load_model(folder: Path, suffixes: tuple[str, ...], limits: Limits) -> tuple[Model, str]:
    """The model of the first of these suffixes that is whole, and that suffix."""
    suffix = next((x for x in suffixes if _files(folder, x).keys() >= set(PARTS)), None)
    if suffix is None:
        raise _no_model(folder)
    # One line holds all of an image's keypoints, so it may be as long as the file.
    long_lines = dataclasses.replace(limits, max_line_bytes=limits.max_bytes)
    parts: dict[str, Any] = {part: [] for part in RIG_PARTS}
    for part, path in _files(folder, suffix).items():
        place = Place(str(path))
        if suffix == BINARY:
            parts[part] = parse_binary(part, read_bytes(path, place, limits), place, limits)
        else:
            text = read_text(path, place, long_lines if part == "images" else limits)
            parts[part] = parse_text(part, text, place)
    return Model(*(parts[part] for part in (*PARTS, *RIG_PARTS))), suffix


def save_model(target: Source, model: Model, suffix: str) -> None:
    """A model that the folder has in the other encoding is replaced too, so that none is stale."""
    if not isinstance(target, str | os.PathLike) or target == "-":
        raise FormatError("a COLMAP model is a folder, so it cannot be written to a stream")
    folder, parts = Path(target), model.parts()
    if folder.exists() and not folder.is_dir():
        raise FormatError(f"{folder} is a file, but a COLMAP model is a folder")
    present = {x: _files(folder, x) if folder.exists() else {} for x in (BINARY, TEXT)}
    suffixes = [x for x, found in present.items() if x == suffix or found.keys() >= set(PARTS)]
    contents = {
        folder / f"{part}{x}": (render_binary if x == BINARY else render_text)(part, content)
        for x in suffixes
        for part, content in parts.items()
    }
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as drafts:
        for path, content in contents.items():
            draft = drafts.enter_context(replacing(path))
            draft.write(content)
            # All are on the disk before the first takes its place.
            draft.flush()
            os.fsync(draft.fileno())
    # The old model's frames would override the new one's poses.
    for path in (p for x in suffixes for part, p in present[x].items() if part not in parts):
        path.unlink()
