"""COLMAP's text files."""

import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._errors import FormatError, FormatWarning, Place
from .._fields import Fields, Records
from .._lines import Lines, quoted
from ._model import (
    FILE_FROM_POSE,
    LENSES,
    NO_POINT,
    POSE_FROM_FILE,
    SENSOR_TYPES,
    Camera,
    Frame,
    Image,
    Points,
    Rig,
    Sensor,
)

_TYPE_NAMES = {number: name for name, number in SENSOR_TYPES.items()}
_CAMERA_FIELDS = 4  # before the parameters
_IMAGE_FIELDS = 9  # before the name
_POINT_FIELDS = 8  # before the track
_STATED_COUNT = re.compile(r"^# *Number of \w+: *(\d{1,18})", re.I | re.M)


def _pose(fields: Fields) -> np.ndarray:
    return fields.numbers(7)[POSE_FROM_FILE]


def _sensor_type(fields: Fields) -> int:
    if (name := fields.word().upper()) not in SENSOR_TYPES:
        raise fields.error(f"expected the sensor type CAMERA or IMU, found {quoted(name)}")
    return SENSOR_TYPES[name]


def _cameras(text: str, place: Place) -> list[Camera]:
    lines, cameras = Lines.of(text, place, may_be_empty=True).spaced(), []
    for k, line in enumerate(lines.texts):
        fields = Fields(lines, k)
        id_, lens = fields.whole(32), fields.word()
        if not re.fullmatch(r"[A-Za-z][\w-]*", lens, re.ASCII):
            raise fields.error(f"expected the name of a camera model, found {quoted(lens)}")
        size = fields.whole(), fields.whole()
        if known := LENSES.get(lens.upper()):
            lens, count = lens.upper(), known.size
        else:
            count = len(line.split()) - _CAMERA_FIELDS
        cameras.append(Camera(id_, lens, *size, fields.numbers(count)))
        fields.finish()
    return cameras


def _rig(fields: Fields) -> Rig:
    id_, sensors = fields.whole(32), []
    for k in range(fields.whole(32)):
        named = _sensor_type(fields), fields.whole(32)
        sensors.append(Sensor(*named, _pose(fields) if k and fields.whole(1) else None))
    return Rig(id_, sensors)


def _frame(fields: Fields) -> Frame:
    head, count = (fields.whole(32), fields.whole(32), _pose(fields)), fields.whole(32)
    return Frame(
        *head, [(_sensor_type(fields), fields.whole(32), fields.whole()) for _ in range(count)]
    )


def _each_line(parse: Callable[[Fields], Any]) -> Callable[[str, Place], list[Any]]:
    def read(text: str, place: Place) -> list[Any]:
        lines, found = Lines.of(text, place, may_be_empty=True).spaced(), []
        for k in range(len(lines.texts)):
            found.append(parse(fields := Fields(lines, k)))
            fields.finish()
        return found

    return read


def _image_lines(text: str, place: Place) -> tuple[Lines, Lines, list[str]]:
    """Each image's numbers, its keypoints and its name, which may hold any character."""
    heads, keypoints, numbers, names = [], [], [], []
    open_ended = 0 if text.endswith("\n") else text.count("\n") + 1
    rows = enumerate(map(str.strip, text.split("\n")), 1)
    for number, line in rows:
        if not line.strip(" \t,;") or line.startswith(("#", "%", "//")):
            continue
        mark = re.match(r"[^\s,;]*\s*([,;])", line)
        fields = [x.strip() for x in line.split(mark and mark[1], _IMAGE_FIELDS)]
        if len(fields) <= _IMAGE_FIELDS:
            raise place.error(number, f"too few fields: an image needs 10, found {len(fields)}")
        if number == open_ended:
            raise place.error(number, "the file is cut off: this image has no line of keypoints")
        names.append(fields.pop().rstrip(mark[1]) if mark else fields.pop())
        heads.append(" ".join(fields))
        numbers.append(number)
        # The next line is the image's even if it is blank.
        following = next(rows)[1].partition("#")[0]
        keypoints.append(following.replace(mark[1], " ") if mark else following)
    at = np.array(numbers, np.int64)
    head, seen = Lines(place, heads, at, open_ended), Lines(place, keypoints, at + 1, open_ended)
    return head.with_decimal_points(), seen.with_decimal_points(), names


def _images(text: str, place: Place) -> list[Image]:
    heads, keypoints, names = _image_lines(text, place)
    images = []
    for k, name in enumerate(names):
        head, seen = (
            Fields(heads, k),
            Records(keypoints, slice(k, k + 1), 0, 3, "an image's x y id"),
        )
        pixels = np.column_stack([seen.tail(0).numbers(), seen.tail(1).numbers()])
        points = seen.tail(2).replaced("-1", str(NO_POINT)).wholes()
        images.append(Image(head.whole(32), _pose(head), head.whole(32), name, pixels, points))
        head.finish()
    return images


def _points(text: str, place: Place) -> Points:
    lines = Lines.of(text, place, may_be_empty=True).spaced()
    records = Records(lines, slice(None), _POINT_FIELDS, 2, "a point")
    return Points(
        ids=records.head(0).wholes(),
        positions=np.column_stack([records.head(k).numbers() for k in (1, 2, 3)]),
        colours=np.column_stack([records.head(k).wholes(8) for k in (4, 5, 6)]).astype(np.uint8),
        errors=records.head(7).numbers(finite=False),
        lengths=records.lengths,
        tracks=np.column_stack([records.tail(k).wholes(32) for k in (0, 1)]).astype(np.uint32),
    )


_READERS: dict[str, Callable[[str, Place], Any]] = {
    "cameras": _cameras,
    "images": _images,
    "points3D": _points,
    "rigs": _each_line(_rig),
    "frames": _each_line(_frame),
}


def parse_text(part: str, text: str, place: Place) -> Any:
    found = _READERS[part](text, place)
    count = len(found.ids if isinstance(found, Points) else found)
    if (stated := _STATED_COUNT.search(text, 0, 4096)) and int(stated[1]) > count:
        place.doubt(f"its header counts {int(stated[1]):,} records, but it has {count:,}")
    return found


def _line(*fields: Any) -> str:
    return " ".join(map(str, fields))


def _spelled(pose: np.ndarray) -> str:
    return _line(*pose[FILE_FROM_POSE].tolist())


def _write_cameras(cameras: list[Camera]) -> Iterator[str]:
    yield "# CAMERA_ID MODEL WIDTH HEIGHT PARAMS[]"
    for camera in cameras:
        yield _line(
            camera.id, camera.lens, camera.width, camera.height, *camera.parameters.tolist()
        )


def _write_images(images: list[Image]) -> Iterator[str]:
    yield "# IMAGE_ID QW QX QY QZ TX TY TZ CAMERA_ID NAME, and on the next line (X Y POINT3D_ID)[]"
    for name in (image.name for image in images):
        if not name or name != name.strip() or re.search("[\0-\x1f]", name):
            raise FormatError(f"COLMAP's text cannot hold the image name {name!r}; write binary")
    if spaced := [image.name for image in images if " " in image.name]:
        message = f"COLMAP reads a name such as {spaced[0]!r} only up to its space; write binary"
        warnings.warn(message, FormatWarning, stacklevel=2)
    for image in images:
        yield _line(image.id, _spelled(image.pose), image.camera, image.name)
        points = np.where(image.points == NO_POINT, "-1", image.points.astype(str)).tolist()
        yield " ".join(map("{} {} {}".format, *image.pixels.T.tolist(), points))


def _write_points(points: Points) -> Iterator[str]:
    yield "# POINT3D_ID X Y Z R G B ERROR (IMAGE_ID POINT2D_IDX)[]"
    tracks, ends = points.tracks.ravel().tolist(), 2 * np.cumsum(points.lengths)
    if np.any(points.ids >= 2**63):
        raise FormatError("COLMAP's text cannot hold a point id of 2⁶³ or more; write binary")
    errors = np.where(np.isfinite(points.errors), points.errors, -1.0)  # COLMAP reads no "nan"
    columns = points.ids, points.positions, points.colours, errors, points.lengths, ends
    for id_, xyz, rgb, error, length, end in zip(*(x.tolist() for x in columns), strict=True):
        yield _line(id_, *xyz, *rgb, error, *tracks[end - 2 * length : end])


def _write_rigs(rigs: list[Rig]) -> Iterator[str]:
    yield "# RIG_ID NUM_SENSORS REF_TYPE REF_ID (TYPE ID HAS_POSE [QW QX QY QZ TX TY TZ])[]"
    for rig in rigs:
        fields: list[Any] = [rig.id, len(rig.sensors)]
        for k, sensor in enumerate(rig.sensors):
            fields += [_TYPE_NAMES[sensor.type], sensor.id]
            if k:
                fields += [0] if sensor.pose is None else [1, _spelled(sensor.pose)]
        yield _line(*fields)


def _write_frames(frames: list[Frame]) -> Iterator[str]:
    yield "# FRAME_ID RIG_ID QW QX QY QZ TX TY TZ NUM_DATA_IDS (TYPE SENSOR_ID DATA_ID)[]"
    for frame in frames:
        data = (_line(_TYPE_NAMES[type_], *ids) for type_, *ids in frame.data)
        yield _line(frame.id, frame.rig, _spelled(frame.pose), len(frame.data), *data)


_WRITERS: dict[str, Callable[[Any], Iterator[str]]] = {
    "cameras": _write_cameras,
    "images": _write_images,
    "points3D": _write_points,
    "rigs": _write_rigs,
    "frames": _write_frames,
}


def render_text(part: str, content: Any) -> bytes:
    return ("\n".join(_WRITERS[part](content)) + "\n").encode(errors="surrogateescape")
