"""The tagged records of g2o, TORO and GTSAM.

Every record that is not g2o's own is described by how its numbers turn into a g2o record's.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ...arrays import checked_cholesky
from ...storage import stored_as
from .._kinds import POSE3, SIMILARITY
from ._meanings import (
    CAMERA,
    CAMERA_VERTEX,
    EDGES,
    OFFSET2,
    OFFSET3,
    OFFSETS,
    SWITCH,
    SWITCH_PRIOR,
    VERTICES,
)

Convert = Callable[[np.ndarray], np.ndarray]


def from_upper(numbers: np.ndarray) -> np.ndarray:
    """Symmetric matrices from their upper triangles, row by row."""
    size = int((2 * numbers.shape[1]) ** 0.5)
    place = np.zeros((size, size), int)
    rows, columns = np.triu_indices(size)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return numbers[:, place]


def to_upper(matrices: np.ndarray) -> np.ndarray:
    return matrices[..., *np.triu_indices(matrices.shape[-1])]


# fx fy cx cy follow a Sim3 vertex, and are only carried along.
SIM3_INTRINSICS = (1.0, 1.0, 0.0, 0.0)


@dataclasses.dataclass(frozen=True)
class Record:
    """One way to spell the record that `meaning` names."""

    tag: str
    meaning: str
    format: str
    ids: int
    floats: int
    to_meaning: Convert = np.asarray
    from_meaning: Convert = np.asarray
    nodes: tuple[int, ...] = ()  # the places of the meaning's ids among its own, where they differ
    idle_parameter: str | None = None  # its last id names one, which g2o leaves out of the error

    @property
    def size(self) -> int:
        return self.ids + self.floats


def _euler_to_quaternion(numbers: np.ndarray) -> np.ndarray:
    from scipy.spatial.transform import Rotation

    return np.hstack(
        [numbers[:, :3], Rotation.from_euler("xyz", numbers[:, 3:6]).as_quat(), numbers[:, 6:]]
    )


def _quaternion_to_euler(numbers: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True):
        angles = POSE3.decode(numbers[:, :7]).rotation().as_rpy_radians()
    return np.column_stack([numbers[:, :3], *angles, numbers[:, 7:]])


def _invert_after(size: int) -> Convert:
    """Covariance to information, or back; NaN where the matrix is not positive definite."""

    def convert(numbers: np.ndarray) -> np.ndarray:
        matrices = from_upper(numbers[:, size:])
        lower, definite = checked_cholesky(matrices)
        root = np.linalg.inv(np.where(definite[:, None, None], lower, np.eye(size)))
        with np.errstate(all="ignore"):
            inverse = np.where(definite[:, None], to_upper(root.mT @ root), np.nan)
        return np.hstack([numbers[:, :size], inverse])

    return convert


def _deviations_to_information(n: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        weights = np.where(n[:, 2:] > 0, 1 / n[:, 2:] ** 2, np.nan)
    return np.column_stack([n[:, :2], weights[:, 0], np.zeros(len(n)), weights[:, 1]])


def _information_to_deviations(n: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.hstack([n[:, :2], np.where(n[:, 3:4] == 0, n[:, [2, 4]] ** -0.5, np.nan)])


# TORO lists Ω as xx xy yy θθ xθ yθ.
_TORO_ORDER = np.array([0, 1, 2, 3, 4, 7, 5, 8, 6])
EDGE2_IN_G2O_ORDER = Record("EDGE2", "EDGE_SE2", "toro", 2, 9)
_EDGE2 = Record(
    "EDGE2",
    "EDGE_SE2",
    "toro",
    2,
    9,
    lambda n: n[:, _TORO_ORDER],
    lambda n: n[:, _TORO_ORDER.argsort()],
)


def _like(meaning: str, tag: str | None = None, **changes: Any) -> Record:
    """A g2o record with the fields of this kind of edge, but for the changes."""
    edge = EDGES[meaning]
    record = Record(
        tag or meaning, meaning, "g2o", len(edge.kinds) + len(edge.parameters), edge.size
    )
    return dataclasses.replace(record, **changes)


def _with_two_focal_lengths(n: np.ndarray) -> np.ndarray:
    return n[:, [0, 0, 1, 2, 3]]


def _with_one_focal_length(n: np.ndarray) -> np.ndarray:
    return np.where(n[:, :1] == n[:, 1:2], n[:, 1:], np.nan)


def _closures(name: str, meaning: str) -> list[Record]:
    """Vertigo's and max-mixture's spellings of a loop closure."""
    return [
        _like(meaning, f"{name}_SWITCHABLE", ids=3, nodes=(0, 1)),
        _like(
            meaning, f"{name}_MAXMIX", floats=EDGES[meaning].size + 1, to_meaning=lambda n: n[:, 1:]
        ),
        _like(meaning, f"{name}_MIXTURE"),
    ]


# The edges whose own record does not list the ids of its nodes, then those of its parameters.
_IRREGULAR: dict[str, dict[str, Any]] = {
    "EDGE_SE3_XYZ_PRIOR": {"ids": 2, "nodes": (0,), "idle_parameter": OFFSET3},
    "EDGE_PROJECT_XYZ2UV:EXPMAP": {"nodes": (1, 0, 2)},
    "EDGE_PROJECT_XYZ2UVU:EXPMAP": {"nodes": (1, 0, 2)},
    "EDGE_PROJECT_P2MC": {"ids": 2, "nodes": (1, 0, 1)},
    "EDGE_PROJECT_P2SC": {"ids": 2, "nodes": (1, 0, 1)},
}

# The first spelling of a meaning in each format is the one that is written.
_ALL = [
    *(Record(tag, tag, "g2o", 1, kind.size) for tag, kind in OFFSETS.items()),
    Record(CAMERA, CAMERA, "g2o", 1, 4, _with_two_focal_lengths, _with_one_focal_length),
    *(
        Record(tag, tag, "g2o", 1, kind.size + 4 * (kind is SIMILARITY))
        for tag, kind in VERTICES.items()
    ),
    *(_like(tag, **_IRREGULAR.get(tag, {})) for tag in EDGES if tag != "BR"),
    Record("VERTEX_SE3:EXPMAP", "VERTEX_SE3:QUAT", "g2o", 1, 7),
    Record(CAMERA_VERTEX, "VERTEX_SE3:QUAT", "g2o", 1, 12, lambda n: n[:, :7]),
    Record("VERTEX_XYZ", "VERTEX_TRACKXYZ", "g2o", 1, 3),
    _like("EDGE_SE2_XY", "EDGE_SE2_POINTXY_OFFSET", ids=3, nodes=(0, 1), idle_parameter=OFFSET2),
    _like("EDGE_SE3_XYZ_PRIOR", "EDGE_SE3_PRIORXYZ"),
    _like("EDGE_SE3:QUAT", "EDGE_SE3"),
    Record(SWITCH, SWITCH, "g2o", 1, 1),
    Record(SWITCH_PRIOR, SWITCH_PRIOR, "g2o", 1, 2),
    *_closures("EDGE_SE2", "EDGE_SE2"),
    *_closures("EDGE_SE3", "EDGE_SE3:QUAT"),
    _like("EDGE_SE3:QUAT", "EDGE_SE3:QUAT_MIXTURE"),
    _like("EDGE_SE2_XY", "EDGE_SE2_XY_MIXTURE"),
    Record("VERTEX2", "VERTEX_SE2", "toro", 1, 3),
    Record("VERTEX", "VERTEX_SE2", "toro", 1, 3),
    Record("VERTEX3", "VERTEX_SE3:QUAT", "toro", 1, 6, _euler_to_quaternion, _quaternion_to_euler),
    _EDGE2,
    dataclasses.replace(_EDGE2, tag="EDGE"),
    Record("EDGE3", "EDGE_SE3:QUAT", "toro", 2, 27, _euler_to_quaternion, _quaternion_to_euler),
    Record("ODOMETRY", "EDGE_SE2", "toro", 2, 9, _invert_after(3), _invert_after(3)),
    Record("LANDMARK", "EDGE_SE2_XY", "toro", 2, 5, _invert_after(2), _invert_after(2)),
    Record("BR", "BR", "toro", 2, 4, _deviations_to_information, _information_to_deviations),
    Record("EQUIV", "EQUIV", "toro", 2, 0),
]
FIX = Record("FIX", "FIX", "g2o", 1, 0)
RECORDS = {record.tag: record for record in _ALL}


def spelling(meaning: str, format: str) -> Record | None:
    if meaning == "VERTEX_XY":  # GTSAM's landmark records have no vertex of their own
        return RECORDS[meaning]
    return next((r for r in _ALL if r.meaning == meaning and r.format == format), None)


@stored_as("table")
@dataclasses.dataclass(frozen=True)
class Table:
    """The lines of one record, with their numbers as they stand in the file."""

    record: Record
    ids: np.ndarray
    numbers: np.ndarray
    lines: np.ndarray
    texts: np.ndarray | None = None  # all that follows the tag, where it is more than the numbers

    def __getstate__(self) -> dict[str, Any]:
        """A record holds functions, so it is stored by its tag."""
        in_g2o_order = self.record.meaning == "EDGE_SE2" and self.record.to_meaning is np.asarray
        return vars(self) | {"record": (self.record.tag, in_g2o_order)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        record = state["record"]
        if not isinstance(record, Record):
            tag, in_g2o_order = record
            record = RECORDS.get(tag, FIX)
            if in_g2o_order and tag in ("EDGE2", "EDGE"):
                record = dataclasses.replace(EDGE2_IN_G2O_ORDER, tag=tag)
        vars(self).update(state, record=record)

    def take(self, rows: Any) -> "Table":
        texts = None if self.texts is None else self.texts[rows]
        return Table(self.record, self.ids[rows], self.numbers[rows], self.lines[rows], texts)

    def converted(self) -> np.ndarray:
        return self.record.to_meaning(self.numbers)

    def converted_ids(self) -> np.ndarray:
        return self.ids[:, list(self.record.nodes)] if self.record.nodes else self.ids
