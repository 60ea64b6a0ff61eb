"""A COLMAP sparse model with the numbers that its files hold, whether text or binary.

Poses are x y z qx qy qz qw, and map into the camera, the rig or the sensor, as COLMAP's do.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ... import factors
from ...storage import stored_as

# A file has qw qx qy qz tx ty tz.
POSE_FROM_FILE, FILE_FROM_POSE = [4, 5, 6, 1, 2, 3, 0], [6, 3, 4, 5, 0, 1, 2]
NO_POINT = np.uint64(2**64 - 1)
SENSOR_TYPES = {"INVALID": -1, "CAMERA": 0, "IMU": 1}
CAMERA = SENSOR_TYPES["CAMERA"]
PARTS = ("cameras", "images", "points3D")
RIG_PARTS = ("rigs", "frames")


class Lens(NamedTuple):
    """One of COLMAP's camera models. Its parameters are the first `size` fields of ours."""

    number: int
    model: Any
    size: int


LENSES = {
    "SIMPLE_PINHOLE": Lens(0, factors.SimplePinhole, 3),
    "PINHOLE": Lens(1, factors.Pinhole, 4),
    "SIMPLE_RADIAL": Lens(2, factors.SimpleRadial, 4),
    "RADIAL": Lens(3, factors.Radial, 5),
    "OPENCV": Lens(4, factors.RadialTangential, 8),
    "OPENCV_FISHEYE": Lens(5, factors.Fisheye, 8),
    "FULL_OPENCV": Lens(6, factors.Rational, 12),
    "FOV": Lens(7, factors.FieldOfView, 5),
    "SIMPLE_RADIAL_FISHEYE": Lens(8, factors.SimpleRadialFisheye, 4),
    "RADIAL_FISHEYE": Lens(9, factors.RadialFisheye, 5),
    "THIN_PRISM_FISHEYE": Lens(10, factors.ThinPrismFisheye, 12),
    "RAD_TAN_THIN_PRISM_FISHEYE": Lens(11, factors.RadTanThinPrismFisheye, 16),
    "SIMPLE_DIVISION": Lens(12, factors.SimpleDivision, 4),
    "DIVISION": Lens(13, factors.Division, 5),
    "SIMPLE_FISHEYE": Lens(14, factors.SimpleEquidistant, 3),
    "FISHEYE": Lens(15, factors.Equidistant, 4),
    "EUCM": Lens(16, factors.EnhancedUnified, 6),
    "EQUIRECTANGULAR": Lens(17, factors.Equirectangular, 2),
}
LENS_NAMES = {lens.number: name for name, lens in LENSES.items()}


@stored_as("COLMAP camera")
@dataclasses.dataclass(frozen=True)
class Camera:
    id: int
    lens: str  # from text, it may be a name that `LENSES` lacks
    width: int
    height: int
    parameters: np.ndarray


@stored_as("COLMAP image")
@dataclasses.dataclass(frozen=True)
class Image:
    id: int
    pose: np.ndarray
    camera: int
    name: str
    pixels: np.ndarray  # (keypoints, 2)
    points: np.ndarray  # each keypoint's, or NO_POINT


@stored_as("COLMAP points")
@dataclasses.dataclass(frozen=True)
class Points:
    ids: np.ndarray
    positions: np.ndarray
    colours: np.ndarray
    errors: np.ndarray  # each track's mean distance in pixels, or −1
    lengths: np.ndarray  # of the tracks
    tracks: np.ndarray  # (image id, keypoint), end to end


@stored_as("COLMAP sensor")
@dataclasses.dataclass(frozen=True)
class Sensor:
    type: int
    id: int
    pose: np.ndarray | None


@stored_as("COLMAP rig")
@dataclasses.dataclass(frozen=True)
class Rig:
    id: int
    sensors: list[Sensor]  # the first is the reference


@stored_as("COLMAP frame")
@dataclasses.dataclass(frozen=True)
class Frame:
    id: int
    rig: int
    pose: np.ndarray
    data: list[tuple[int, int, int]]  # sensor type, sensor id, and for a camera, the image's id


@stored_as("COLMAP model")
@dataclasses.dataclass(frozen=True)
class Model:
    cameras: list[Camera]
    images: list[Image]
    points: Points
    rigs: list[Rig]  # these two are empty in a model from before COLMAP 3.12
    frames: list[Frame]

    def parts(self) -> dict[str, Any]:
        """By the name of its file."""
        found = dict(zip(PARTS, (self.cameras, self.images, self.points), strict=True))
        return found | ({"rigs": self.rigs, "frames": self.frames} if self.rigs else {})


class Keypoints(NamedTuple):
    """Those of all images, end to end."""

    image: np.ndarray  # as a place in the list of images
    number: np.ndarray  # within its image
    pixels: np.ndarray
    points: np.ndarray

    @classmethod
    def of(cls, images: list[Image]) -> "Keypoints":
        counts = np.array([len(image.points) for image in images], np.int64)
        image = np.repeat(np.arange(len(images)), counts)
        return cls(
            image,
            np.arange(len(image)) - (np.cumsum(counts) - counts)[image],
            np.concatenate([np.zeros((0, 2)), *(image.pixels for image in images)]),
            np.concatenate([np.zeros(0, np.uint64), *(image.points for image in images)]),
        )


def find(ids: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each wanted id stands in `ids`, or −1."""
    ids, wanted = np.asarray(ids, np.uint64), np.asarray(wanted, np.uint64)
    if not len(ids):
        return np.full(wanted.shape, -1)
    order = np.argsort(ids, kind="stable")
    rows = order[np.minimum(np.searchsorted(ids[order], wanted), len(ids) - 1)]
    return np.where(ids[rows] == wanted, rows, -1)


def pose_table(records: list[Any]) -> np.ndarray:
    return np.array([record.pose for record in records], np.float64).reshape(-1, 7)
