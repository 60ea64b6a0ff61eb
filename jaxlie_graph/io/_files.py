"""`read` and `write`: recognising a format, and handing over to it."""

import dataclasses
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, Literal

import jax

from ..factors import is_g2o
from ..graph import Energy, Values, checked_batch, in_own_groups
from ..system import bind
from ._bytes import Source, place_of, read_text, write_text
from ._errors import FormatError, Limits
from ._lines import NUMBER, Lines, quoted
from ._problem import Problem, source_of
from .bundles import HEADER, read_bal, read_bundler, write_bal, write_bundler
from .colmap import (
    BINARY,
    REFINABLE,
    TEXT,
    USUALLY_REFINED,
    ColmapSource,
    Model,
    folder_of,
    is_folder,
    load_model,
    read_colmap,
    save_model,
    write_colmap,
)
from .logs import TRAJECTORIES, Columns, Top, read_named, read_unnamed, write_trajectory
from .tagged import RECORDS, SENSOR_DATA, TaggedOptions, read_tagged, write_tagged

# The encodings that each name stands for, the preferred one first.
_COLMAP = {"colmap": (BINARY, TEXT), "colmap-binary": (BINARY,), "colmap-text": (TEXT,)}
_FILES = ("g2o", "toro", "bal", "bundler", *TRAJECTORIES)
FORMATS = (*_FILES, *_COLMAP)
_EXTENSIONS = {f".{name}": name for name in _FILES}
_EXTENSIONS |= {".graph": "toro", ".csv": "euroc", ".out": "bundler"}


def _is_title(text: str) -> bool:
    """Prose or a header, rather than a record, whether sound, damaged or of an unknown tag."""
    fields = re.split(r"[\s;]+|,(?=\D)|,(?=.*,)", text.replace('"', ""))
    first, *rest = [field for field in fields if field] or [""]
    numbers = sum(bool(NUMBER.fullmatch(field.partition("(")[0])) for field in rest)  # as -nan(ind)
    mostly_numbers = 2 * numbers > len(rest)
    if NUMBER.fullmatch(first):
        return not mostly_numbers and bool(rest)
    if first.upper() in SENSOR_DATA:
        return False
    if first.upper() in (*RECORDS, "FIX"):
        return not mostly_numbers and bool(rest) and not rest[0][:1].isdigit()
    tag_like = re.fullmatch(r"[A-Za-z]\w*[_:]\w[\w:]*|[A-Z][A-Z\d]+", first) and mostly_numbers
    return not (tag_like or (mostly_numbers and numbers > 3))


def _without_title(lines: Lines) -> Lines:
    if len(lines.texts) == 1 or not _is_title(lines.texts[0]):
        return lines
    lines.place.warn(lines.numbers[:1], f"skipped a title line, {quoted(lines.texts[0])}")
    return lines.replaced(lines.texts[1:], lines.numbers[1:])


def _recognise(lines: Lines, whole: str) -> str:
    text = lines.texts[0].replace('"', "").strip()
    fields = text.split()
    if not re.match(r"[-+.,\d]|(nan|inf)\b", text, re.I):
        return "g2o"
    header = whole[: whole.find(lines.texts[0])]
    # Without its header, a Bundler file still starts with two counts.
    if HEADER.search(header) or re.fullmatch(r"\d+[\s,;]+\d+[\s,;]*", text):
        return "bundler"
    if len(fields) >= 3 and all(re.fullmatch(r"[-+]?\d+", field) for field in fields[:3]):
        return "bal"
    cause = f"too few or too many fields for a known format: found {len(fields)}"
    raise lines.place.error(
        lines.numbers[0],
        f"{cause}, where BAL's header has 3, TUM 8 and KITTI 12; for another table of poses, say "
        "which column is which with columns= or --columns",
    )


def _require_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def read(
    source: Source,
    *,
    format: str | None = None,
    error: Literal["log", "g2o"] = "log",
    skip_unknown: bool = False,
    default_information: Any = None,
    edge2_order: Literal["auto", "toro", "g2o"] = "auto",
    equiv: Literal["merge", "ignore"] = "merge",
    separate_point_ids: bool = False,
    refine: Collection[str] = USUALLY_REFINED,
    columns: Columns | None = None,
    limits: Limits | None = None,
) -> Problem:
    """Read a g2o, TORO, BAL, Bundler, TUM, KITTI or EuRoC file, or a COLMAP model's folder.

    A file may be compressed with gzip or bzip2.

    Rows are sorted by id, and vertices that the file lacks are chained from its edges. The lowest
    pose is fixed, unless the file has `FIX` lines or priors. The precision is JAX's default.

    Args:
        source: A path, "-" for standard input, or a file object.
        format: By default it is recognised from the content.
        error: What Ω weights in SE2 and SE3 edges: the log, or g2o's own error.
        skip_unknown: Skip lines with unknown tags, with a warning.
        default_information: Ω for edges that have none: a matrix, or a multiple of the identity.
        edge2_order: The order of Ω in `EDGE2` records; "auto" takes the positive definite one.
        equiv: Whether `EQUIV` records merge their two poses into one.
        separate_point_ids: Let points reuse the ids of poses, as in g2o files that GTSAM wrote.
        refine: What moves in a COLMAP model besides poses and points: any of "focal",
            "principal_point", "distortion" and "rig", the cameras' poses on their rigs.
        columns: For a trajectory, names in place of its header's, such as
            "t[ms],-,x,y,z,qx,qy,qz,qw"; or for only some, such as `{"Zeit": "t[ms]"}`.
        limits: On size, line length and declared counts.

    Raises:
        FormatError: For broken content, naming the file, the line and the cause.
    """
    is_g2o(error)
    _require_choice("format", format, (None, *FORMATS))
    _require_choice("edge2_order", edge2_order, ("auto", "toro", "g2o"))
    _require_choice("equiv", equiv, ("merge", "ignore"))
    place, limits = place_of(source), limits or Limits()
    refine = (refine,) if isinstance(refine, str) else tuple(refine)
    for name in refine:
        _require_choice("each of refine", name, REFINABLE)
    if format in (None, *_COLMAP) and (folder := folder_of(source)):
        named = () if is_folder(source) else (Path(place.name).suffix,)
        model, suffix = load_model(folder, named or _COLMAP[format or "colmap"], limits)
        return read_colmap(model, suffix, refine, place)
    if format in _COLMAP:
        raise place.error(None, "a COLMAP model is a folder, and this is none")
    text = read_text(source, place, limits)
    lines = Lines.of(text, place)
    is_table = format in (None, *TRAJECTORIES)
    top = Top.of(lines, text) if is_table else None
    if columns is not None and top is None:
        raise place.error(
            None, "columns are for a table of poses, with seven numbers a line or more"
        )
    if top and (poses := read_named(lines, top, format, columns)):
        return poses
    lines = _without_title(lines)
    if is_table and (poses := read_unnamed(lines, top, format)):
        return poses
    format = format or _recognise(lines, text)
    if format == "bundler":
        return read_bundler(lines, text, limits)
    del text
    if format == "bal":
        if len(lines.texts[0].split()) < 3:
            raise place.error(lines.numbers[0], "too few fields: a BAL header has three counts")
        return read_bal(lines, limits)
    return read_tagged(
        lines,
        TaggedOptions(
            error, skip_unknown, default_information, edge2_order, equiv, separate_point_ids
        ),
    )


def output_format(target: Source, problem: Problem, format: str | None) -> str:
    _require_choice("format", format, (None, *FORMATS))
    name = os.fspath(target) if isinstance(target, str | os.PathLike) else ""
    suffix = Path(re.sub(r"\.(gz|bz2)$", "", name.lower())).suffix
    if not format and (is_folder(target) or name.endswith(("/", os.sep))):
        return "colmap"
    if not format and problem.format == "colmap" and suffix not in _EXTENSIONS:
        return "colmap"
    found = (
        format or _EXTENSIONS.get(suffix) or (problem.format if suffix in ("", ".txt") else None)
    )
    if found is None:
        known = ", ".join(_EXTENSIONS)
        raise FormatError(
            f"cannot tell the format of {name or 'a stream'}: end its name in {known}, or "
            "name a format"
        )
    return found


def _matching(problem: Problem, values: Values | None) -> Values:
    def checked(given: Values) -> Values:
        return {name: checked_batch(name, batch) for name, batch in given.items()}

    own = checked(problem.values)
    given = own if values is None else checked(values)
    shapes = [jax.tree.map(lambda leaf: leaf.shape, x) for x in (own, given)]
    for name in own.keys() | given.keys():
        expected, found = (jax.tree.flatten(x.get(name)) for x in shapes)
        if expected != found:
            raise ValueError(
                f"values[{name!r}] does not have the type and the rows of the problem's"
            )
    bind(problem.graph, given)
    return given


def write(
    target: Source, problem: Problem, values: Values | None = None, *, format: str | None = None
) -> None:
    """Write a problem with these values, by default its own. A path is replaced atomically.

    The format follows the extension: .g2o, .graph or .toro, .bal, .out, .tum, .kitti, .csv or
    .euroc, then .gz or .bz2 to compress. With .txt or none, it is the format that was read.
    Whatever was read and not changed keeps every bit. Trajectory formats take the poses alone.

    A folder takes a COLMAP model, in the encoding that it was read in or else binary, unless
    `format` is "colmap-text" or "colmap-binary". The model that the folder held is replaced.

    Raises:
        FormatError: If the format cannot hold a factor or a variable. Nothing is written then.
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            "expected a jg.Problem, such as jg.Problem(graph, values), got "
            f"{type(problem).__name__}"
        )
    format = output_format(target, problem, format)
    content, source = render(problem, values, format), source_of(problem)
    if isinstance(content, str):
        write_text(target, content)
    else:
        as_read = format == "colmap" and isinstance(source, ColmapSource)
        save_model(target, content, source.suffix if as_read else _COLMAP[format][0])


def render(problem: Problem, values: Values | None, format: str) -> str | Model:
    graph, own = in_own_groups(problem.graph, problem.values)
    if own is not problem.values:
        problem = dataclasses.replace(problem, graph=graph, values=own)
    values = _matching(problem, values)
    if any(problem.graph.constraints) and format not in TRAJECTORIES:
        raise FormatError(f"{format} files cannot hold constraints; write the graph without them")
    for factor in problem.graph.factors if format not in TRAJECTORIES else ():
        if isinstance(factor, Energy):
            raise FormatError(f"{format} files cannot hold the energy {factor.name!r}")
    if format in _COLMAP:
        return write_colmap(problem, values)
    if format == "bal":
        lines = write_bal(problem, values)
    elif format == "bundler":
        lines = write_bundler(problem, values)
    elif format in TRAJECTORIES:
        lines = write_trajectory(problem, values, format)
    else:
        lines = write_tagged(problem, values, format)
    return "\n".join(lines) + "\n"
