"""What the records of tagged files mean, each under the name of g2o's own record for it."""

import dataclasses
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from ... import factors
from ...arrays import as_float
from ...factors import (
    BEARING,
    BEARING_RANGE,
    BETWEEN,
    CALIBRATED_REPROJECTION,
    G2O_BETWEEN,
    G2O_PRIOR,
    G2O_SENSOR_BETWEEN,
    POSE_POINT,
    POSITION_PRIOR,
    PRIOR,
    SENSOR_BETWEEN,
    STEREO,
    WORLD_BETWEEN,
)
from ...graph import Factor, FactorKind, Rows
from .._errors import FormatError
from .._kinds import POINT2, POINT3, POSE2, POSE3, SIM3_ORDER, SIMILARITY, Kind

OFFSET2, OFFSET3, CAMERA = "PARAMS_SE2OFFSET", "PARAMS_SE3OFFSET", "PARAMS_CAMERAPARAMETERS"
# The count of each one's numbers. A camera's are fx fy cx cy and the baseline.
PARAMETERS = {OFFSET2: POSE2.size, OFFSET3: POSE3.size, CAMERA: 5}
OFFSETS = {OFFSET2: POSE2, OFFSET3: POSE3}
CAMERA_VERTEX = "VERTEX_CAM"  # it carries a camera's numbers after its pose
VERTICES = {
    "VERTEX_SE2": POSE2,
    "VERTEX_SE3:QUAT": POSE3,
    "VERTEX_SIM3:EXPMAP": SIMILARITY,
    "VERTEX_XY": POINT2,
    "VERTEX_TRACKXYZ": POINT3,
}
# Vertigo's switches count for nothing, and are written back as they were.
SWITCH, SWITCH_PRIOR = "VERTEX_SWITCH", "EDGE_SWITCH_PRIOR"

Split = tuple[Any, list[np.ndarray]]


@dataclasses.dataclass(frozen=True)
class Edge:
    """What a kind of edge means. Its numbers are the measurement, then Ω's upper triangle."""

    kinds: tuple[Kind, ...]
    measured: Kind | int  # a number stands for that many plain numbers
    error_size: int
    make: Callable[..., Factor]  # of the variables, the measurement and each parameter's numbers
    factor_kinds: tuple[FactorKind, ...]  # those that it can be written from
    parameters: tuple[str, ...] = ()  # their ids follow those of the nodes
    split: Callable[[SimpleNamespace], Split] | None = None  # the inverse of `make`, if it has any
    rotation_first: bool = False

    @property
    def measured_size(self) -> int:
        return self.measured if isinstance(self.measured, int) else self.measured.size

    @property
    def size(self) -> int:
        return self.measured_size + self.error_size * (self.error_size + 1) // 2

    @property
    def axis_order(self) -> list[int]:
        return (
            SIM3_ORDER[: self.error_size] if self.rotation_first else list(range(self.error_size))
        )

    @property
    def has_two_errors(self) -> bool:
        """Whether `error=` chooses between the log and g2o's own."""
        return self.measured in (POSE2, POSE3) and not self.rotation_first


def _between(kind: Kind) -> Edge:
    size, kinds = kind.group.tangent_dim, (BETWEEN, G2O_BETWEEN)
    return Edge((kind, kind), kind, size, factors.between, kinds, rotation_first=kind is SIMILARITY)


def _at_offset(edge: Edge) -> Edge:
    def make(*arguments: Any, **options: Any) -> Factor:
        return edge.make(*arguments[:-1], offset=POSE3.decode(arguments[-1]), **options)

    def split(parts: SimpleNamespace) -> Split:
        offsets = np.array([POSE3.zero]) if parts.offset is None else POSE3.encode(parts.offset)
        return parts.measured, [offsets]

    return dataclasses.replace(edge, make=make, parameters=(OFFSET3,), split=split)


def _between_sensors(offset: str) -> Edge:
    kind = OFFSETS[offset]

    def make(a: Rows, b: Rows, measured: Any, *sensors: np.ndarray, **options: Any) -> Factor:
        first, second = map(kind.decode, sensors)
        return factors.sensor_between(a, b, measured, (first, second), **options)

    def split(parts: SimpleNamespace) -> Split:
        return parts.sensor.between(parts.measured @ parts.sensor), [kind.encode(parts.sensor)] * 2

    kinds = SENSOR_BETWEEN, G2O_SENSOR_BETWEEN
    return Edge((kind, kind), kind, kind.group.tangent_dim, make, kinds, (offset, offset), split)


def _make_projection(
    pose: Rows, point: Rows, seen: Any, cameras: np.ndarray, **options: Any
) -> Factor:
    *fields, baseline = as_float(cameras).T
    options["intrinsics"] = factors.Pinhole(*fields)
    if seen.shape[1] == 2:
        return factors.reprojection(pose, point, seen, **options)
    return factors.stereo(pose, point, seen, baseline=baseline, **options)


def _split_projection(parts: SimpleNamespace) -> Split:
    if not isinstance(parts.intrinsics, factors.Pinhole) or parts.offset is not None:
        raise FormatError("g2o has no record for a camera other than a Pinhole with no offset")
    baseline = getattr(parts, "baseline", np.zeros(len(parts.measured)))
    return parts.measured, [np.column_stack([*parts.intrinsics, baseline]).astype(np.float64)]


def _projection(size: int, parameter: str, *kinds: FactorKind) -> Edge:
    return Edge(
        (POSE3, POINT3), size, size, _make_projection, kinds, (parameter,), _split_projection
    )


EDGES = {
    "EDGE_SE2": _between(POSE2),
    "EDGE_SE3:QUAT": _between(POSE3),
    "EDGE_SIM3:EXPMAP": _between(SIMILARITY),
    "EDGE_SE2_XY": Edge((POSE2, POINT2), 2, 2, factors.pose_point, (POSE_POINT,)),
    "EDGE_SE3_TRACKXYZ": _at_offset(Edge((POSE3, POINT3), 3, 3, factors.pose_point, (POSE_POINT,))),
    "EDGE_BEARING_SE2_XY": Edge((POSE2, POINT2), 1, 1, factors.bearing, (BEARING,)),
    "BR": Edge((POSE2, POINT2), 2, 2, factors.bearing_range, (BEARING_RANGE,)),
    "EDGE_PRIOR_SE2": Edge((POSE2,), POSE2, 3, factors.prior, (PRIOR, G2O_PRIOR)),
    "EDGE_SE3_PRIOR": _at_offset(Edge((POSE3,), POSE3, 6, factors.prior, (PRIOR, G2O_PRIOR))),
    "EDGE_PRIOR_SE2_XY": Edge((POSE2,), 2, 2, factors.position_prior, (POSITION_PRIOR,)),
    "EDGE_SE3_XYZ_PRIOR": Edge((POSE3,), 3, 3, factors.position_prior, (POSITION_PRIOR,)),
    "EDGE_SE2_OFFSET": _between_sensors(OFFSET2),
    "EDGE_SE3_OFFSET": _between_sensors(OFFSET3),
    "EDGE_PRIOR_XY": Edge((POINT2,), 2, 2, factors.prior, (PRIOR,)),
    "EDGE_POINTXYZ_PRIOR": Edge((POINT3,), 3, 3, factors.prior, (PRIOR,)),
    "EDGE_POINTXY": Edge((POINT2, POINT2), 2, 2, factors.between, (BETWEEN,)),
    "EDGE_POINTXYZ": Edge((POINT3, POINT3), 3, 3, factors.between, (BETWEEN,)),
    "EDGE_SE3:EXPMAP": Edge(
        (POSE3, POSE3), POSE3, 6, factors.world_between, (WORLD_BETWEEN,), rotation_first=True
    ),
    "EDGE_PROJECT_XYZ2UV:EXPMAP": _projection(2, CAMERA, CALIBRATED_REPROJECTION),
    "EDGE_PROJECT_XYZ2UVU:EXPMAP": _projection(3, CAMERA, STEREO),
    "EDGE_PROJECT_P2MC": _projection(2, CAMERA_VERTEX),
    "EDGE_PROJECT_P2SC": _projection(3, CAMERA_VERTEX),
}
# A prior on a point, and what it means where its id is a pose's, as RTAB-Map writes GPS.
PRIORS_ON_POSES = {
    "EDGE_PRIOR_XY": "EDGE_PRIOR_SE2_XY",
    "EDGE_POINTXYZ_PRIOR": "EDGE_SE3_XYZ_PRIOR",
}
# A projection, and what it is called where the pose's own vertex holds the camera.
ON_CAMERA_VERTICES = {
    "EDGE_PROJECT_XYZ2UV:EXPMAP": "EDGE_PROJECT_P2MC",
    "EDGE_PROJECT_XYZ2UVU:EXPMAP": "EDGE_PROJECT_P2SC",
}


def kinds_of(meaning: str) -> tuple[Kind, ...]:
    """The types of the nodes that a record's first ids name."""
    if meaning in EDGES:
        return EDGES[meaning].kinds
    return (VERTICES[meaning],) if meaning in VERTICES else ()
