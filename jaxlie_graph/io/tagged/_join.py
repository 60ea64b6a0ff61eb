"""Gathering the tables of a tagged file by what they mean."""

from typing import NamedTuple

import numpy as np

from .._errors import Place
from .._kinds import POSE3, SIMILARITY
from ._meanings import (
    CAMERA_VERTEX,
    EDGES,
    OFFSETS,
    PARAMETERS,
    PRIORS_ON_POSES,
    VERTICES,
    kinds_of,
)
from ._records import Table


class Joined(NamedTuple):
    """All the lines of one meaning in the file's order, with g2o's numbers."""

    ids: np.ndarray
    numbers: np.ndarray
    lines: np.ndarray

    def take(self, rows: np.ndarray) -> "Joined":
        return Joined(*(column[rows] for column in self))


def _in_order(parts: list[Joined]) -> Joined:
    whole = Joined(*map(np.concatenate, zip(*parts, strict=True)))
    return whole.take(np.argsort(whole.lines, kind="stable"))


def _check_rotations(tables: list[Table], place: Place) -> None:
    lines, quaternions = [np.zeros(0, int)], [np.zeros((0, 4))]
    for table in tables:
        meaning = table.record.meaning
        kind = EDGES[meaning].measured if meaning in EDGES else (VERTICES | OFFSETS).get(meaning)
        if table.record.format == "g2o" and kind is POSE3:
            lines.append(table.lines)
            quaternions.append(table.converted()[:, 3:7])
        if kind is SIMILARITY:
            place.refuse(table.lines[np.abs(table.numbers[:, 6]) > 80], "a log-scale beyond ±80")
    place.check_quaternions(np.concatenate(lines), np.concatenate(quaternions))


def defined_once(rows: Joined, place: Place) -> Joined:
    """Sorted by id. A repeat must be identical."""
    ids, first, inverse = np.unique(rows.ids[:, 0], return_index=True, return_inverse=True)
    for k in np.flatnonzero((rows.numbers != rows.numbers[first[inverse]]).any(axis=1))[:1]:
        earlier = rows.lines[first[inverse[k]]]
        raise place.error(
            rows.lines[k], f"id {rows.ids[k, 0]} was defined differently on line {earlier}"
        )
    return Joined(ids, rows.numbers[first], rows.lines[first])


def parameters_of(
    tag: str, ids: np.ndarray, lines: np.ndarray, parameters: dict[str, Joined], place: Place
) -> np.ndarray:
    """The numbers of the parameters that these lines name."""
    known = parameters[tag].ids if tag in parameters else np.zeros(0, np.uint64)
    for k in np.flatnonzero(~np.isin(ids, known))[:1]:
        what = "camera" if tag == CAMERA_VERTEX else "parameter"
        raise place.error(lines[k], f"no {tag} defines the {what} {ids[k]}")
    return parameters[tag].numbers[np.searchsorted(known, ids)]


def _warn_of_idle_offsets(table: Table, parameters: dict[str, Joined], place: Place) -> None:
    if tag := table.record.idle_parameter:
        offsets = parameters_of(tag, table.ids[:, -1], table.lines, parameters, place)
        moved = offsets[:, :6].any(axis=1)  # all but a quaternion's w
        what = f"as in g2o, {table.record.tag} leaves its sensor's offset out of the error"
        place.warn(table.lines[moved], what)


def _move_priors_onto_poses(joined: dict[str, Joined]) -> None:
    for on_point, on_pose in PRIORS_ON_POSES.items():
        if on_point not in joined:
            continue
        rows, (pose,) = joined.pop(on_point), EDGES[on_pose].kinds
        uses = [
            column
            for meaning, other in joined.items()
            for kind, column in zip(kinds_of(meaning), other.ids.T, strict=False)
            if kind is pose
        ]
        is_pose = np.isin(rows.ids[:, 0], np.concatenate([np.zeros(0, np.uint64), *uses]))
        for meaning, part in ((on_point, rows.take(~is_pose)), (on_pose, rows.take(is_pose))):
            if len(part.lines):
                joined[meaning] = _in_order(
                    [part, joined[meaning]] if meaning in joined else [part]
                )


def join_tables(tables: list[Table], place: Place) -> tuple[dict[str, Joined], dict[str, Joined]]:
    """The lines of each meaning, and apart from them, each kind of parameter sorted by id."""
    meanings: dict[str, list[Joined]] = {}
    _check_rotations(tables, place)
    for table in tables:
        numbers = table.converted()
        usable = (np.abs(numbers) < 1e150).all(axis=1)
        place.refuse(table.lines[~usable], "the covariance or deviation is not positive")
        rows = Joined(table.converted_ids(), numbers, table.lines)
        meanings.setdefault(table.record.meaning, []).append(rows)
        if table.record.tag == CAMERA_VERTEX:
            meanings[CAMERA_VERTEX] = [rows._replace(numbers=table.numbers[:, POSE3.size :])]
    joined = {meaning: _in_order(parts) for meaning, parts in meanings.items()}
    tags = [tag for tag in (*PARAMETERS, CAMERA_VERTEX) if tag in joined]
    parameters = {tag: defined_once(joined.pop(tag), place) for tag in tags}
    for table in tables:
        _warn_of_idle_offsets(table, parameters, place)
    _move_priors_onto_poses(joined)
    return joined, parameters
