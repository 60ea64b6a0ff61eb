"""COLMAP's binary files: a count, then records, little-endian and unpadded."""

import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import FormatError, Limits, Place, over_the_count
from ._model import (
    FILE_FROM_POSE,
    LENS_NAMES,
    LENSES,
    POSE_FROM_FILE,
    SENSOR_TYPES,
    Camera,
    Frame,
    Image,
    Points,
    Rig,
    Sensor,
)

_KEYPOINT = np.dtype([("pixel", "<f8", 2), ("point", "<u8")])
_POINT = np.dtype(
    [("id", "<u8"), ("xyz", "<f8", 3), ("rgb", "u1", 3), ("error", "<f8"), ("length", "<u8")]
)
_TRACK_BYTES = 8
# The bytes of the shortest record of each file.
_SHORTEST = {"cameras": 24, "images": 73, "points3D": _POINT.itemsize, "rigs": 8, "frames": 68}


class _Cursor:
    def __init__(self, data: bytes, place: Place, limits: Limits) -> None:
        self.data, self.place, self.limits, self.at = data, place, limits, 0

    def error(self, cause: str) -> FormatError:
        return self.place.error(None, f"at byte {self.at:,}: {cause}")

    def take(self, size: int) -> bytes:
        if self.at + size > len(self.data):
            raise self.error("the file is cut off")
        self.at += size
        return self.data[self.at - size : self.at]

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack("<" + layout, self.take(struct.calcsize("<" + layout)))

    def count(self, layout: str, each: int) -> int:
        """A count of items of at least `each` bytes, checked before anything is made for them."""
        (count,), left = self.unpack(layout), len(self.data) - self.at
        if count * each > left:
            cause = f"the count {count:,} needs {count * each:,} bytes, but only {left:,} are left"
            raise self.error(f"{cause}; the file is cut off or damaged")
        if count > self.limits.max_count:
            raise self.error(over_the_count(count, self.limits))
        return count

    def pose(self) -> np.ndarray:
        return np.array(self.unpack("7d"))[POSE_FROM_FILE]

    def sensor(self) -> tuple[int, int]:
        type_, id_ = self.unpack("iI")
        if type_ not in SENSOR_TYPES.values():
            raise self.error(f"unknown sensor type {type_}")
        return type_, id_


def _camera(cursor: _Cursor) -> Camera:
    id_, number, width, height = cursor.unpack("IiQQ")
    if (lens := LENS_NAMES.get(number)) is None:
        # Only the model tells how long the record is, so there is no reading past it.
        raise cursor.error(
            f"camera {id_} has the unknown camera model number {number}; 0 to {max(LENS_NAMES)} "
            "are known. If a newer COLMAP wrote it, convert the model to text to read its poses"
        )
    return Camera(id_, lens, width, height, np.array(cursor.unpack(f"{LENSES[lens].size}d")))


def _image(cursor: _Cursor) -> Image:
    (id_,), pose, (camera,) = cursor.unpack("I"), cursor.pose(), cursor.unpack("I")
    if (end := cursor.data.find(b"\0", cursor.at)) < 0:
        raise cursor.error("the file is cut off")
    name = cursor.take(end + 1 - cursor.at)[:-1].decode(errors="surrogateescape")
    size = _KEYPOINT.itemsize
    keypoints = np.frombuffer(cursor.take(cursor.count("Q", size) * size), _KEYPOINT)
    return Image(id_, pose, camera, name, keypoints["pixel"].copy(), keypoints["point"].copy())


def _rig(cursor: _Cursor) -> Rig:
    (id_,), sensors = cursor.unpack("I"), []
    for k in range(cursor.count("I", 8)):
        named = cursor.sensor()
        sensors.append(Sensor(*named, cursor.pose() if k and cursor.unpack("B")[0] else None))
    return Rig(id_, sensors)


def _frame(cursor: _Cursor) -> Frame:
    (id_, rig), pose, count = cursor.unpack("II"), cursor.pose(), cursor.count("I", 16)
    return Frame(id_, rig, pose, [(*cursor.sensor(), cursor.unpack("Q")[0]) for _ in range(count)])


def _points(cursor: _Cursor, count: int) -> Points:
    heads, tracks = bytearray(), bytearray()
    for _ in range(count):
        heads += cursor.take(_POINT.itemsize)
        tracks += cursor.take(_TRACK_BYTES * int.from_bytes(heads[-8:], "little"))
    table = np.frombuffer(heads, _POINT)
    ids, positions, colours, errors = (table[k].copy() for k in ("id", "xyz", "rgb", "error"))
    elements = np.frombuffer(tracks, "<u4").reshape(-1, 2)
    return Points(ids, positions, colours, errors, table["length"].astype(np.int64), elements)


_READERS = {"cameras": _camera, "images": _image, "rigs": _rig, "frames": _frame}


def parse_binary(part: str, data: bytes, place: Place, limits: Limits) -> Any:
    cursor = _Cursor(data, place, limits)
    count = cursor.count("Q", _SHORTEST[part])
    read = _READERS.get(part)
    found = [read(cursor) for _ in range(count)] if read else _points(cursor, count)
    if cursor.at < len(data):
        raise cursor.error(f"there is more after the {count:,} records that the header counts")
    return found


def _packed(numbers: np.ndarray) -> bytes:
    return numbers.astype("<f8").tobytes()


def _write_camera(camera: Camera) -> bytes:
    if camera.lens not in LENSES:
        raise FormatError(
            f"the camera model {camera.lens} has no known number in COLMAP's binary files; "
            "write text, to a folder that holds no binary model"
        )
    head = struct.pack("<IiQQ", camera.id, LENSES[camera.lens].number, camera.width, camera.height)
    return head + _packed(camera.parameters)


def _write_image(image: Image) -> bytes:
    keypoints = np.empty(len(image.points), _KEYPOINT)
    keypoints["pixel"], keypoints["point"] = image.pixels, image.points
    head = struct.pack("<I7dI", image.id, *image.pose[FILE_FROM_POSE], image.camera)
    name = image.name.encode(errors="surrogateescape") + b"\0"
    return head + name + struct.pack("<Q", len(keypoints)) + keypoints.tobytes()


def _write_rig(rig: Rig) -> bytes:
    data = struct.pack("<II", rig.id, len(rig.sensors))
    for k, sensor in enumerate(rig.sensors):
        data += struct.pack("<iI", sensor.type, sensor.id)
        if k:
            data += b"\0" if sensor.pose is None else b"\1" + _packed(sensor.pose[FILE_FROM_POSE])
    return data


def _write_frame(frame: Frame) -> bytes:
    head = struct.pack("<II7dI", frame.id, frame.rig, *frame.pose[FILE_FROM_POSE], len(frame.data))
    return head + b"".join(struct.pack("<iIQ", *item) for item in frame.data)


def _write_points(points: Points) -> list[bytes]:
    table = np.empty(len(points.ids), _POINT)
    table["id"], table["xyz"], table["rgb"] = points.ids, points.positions, points.colours
    table["error"], table["length"] = points.errors, points.lengths
    heads, tracks, size = table.tobytes(), points.tracks.astype("<u4").tobytes(), _POINT.itemsize
    ends = [0, *(_TRACK_BYTES * np.cumsum(points.lengths)).tolist()]
    return [
        heads[k * size : (k + 1) * size] + tracks[ends[k] : ends[k + 1]] for k in range(len(table))
    ]


_WRITERS: dict[str, Callable[[Any], bytes]] = {
    "cameras": _write_camera,
    "images": _write_image,
    "rigs": _write_rig,
    "frames": _write_frame,
}


def render_binary(part: str, content: Any) -> bytes:
    records = list(map(_WRITERS[part], content)) if part in _WRITERS else _write_points(content)
    return struct.pack("<Q", len(records)) + b"".join(records)
