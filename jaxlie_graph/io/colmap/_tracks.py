"""A graph's rows as the keypoints, tracks and errors of a COLMAP model."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...graph import Values
from ...system import Graph
from .._errors import Place
from ._model import NO_POINT, Keypoints, Model, Points, find


class ObservationRows(NamedTuple):
    """The rows of all factors, end to end."""

    image: np.ndarray  # as a place in the model's list
    point: np.ndarray  # as an id
    pixels: np.ndarray

    @classmethod
    def none(cls) -> "ObservationRows":
        return cls(np.zeros(0, int), np.zeros(0, np.uint64), np.zeros((0, 2)))

    def identities(self) -> Iterator[tuple[Any, ...]]:
        return zip(self.image.tolist(), self.point.tolist(), *self.pixels.T.tolist(), strict=True)


def with_observations(model: Model, new: ObservationRows) -> Model:
    """The model with a keypoint added for each, and with the tracks that its keypoints imply."""
    counts = np.bincount(new.image, minlength=len(model.images))
    groups = np.split(np.argsort(new.image, kind="stable"), np.cumsum(counts)[:-1])
    images = [
        dataclasses.replace(
            image,
            pixels=np.vstack([image.pixels, new.pixels[rows]]),
            points=np.concatenate([image.points, new.point[rows]]),
        )
        for image, rows in zip(model.images, groups, strict=True)
    ]
    keypoints = Keypoints.of(images)
    point = find(model.points.ids, keypoints.points)
    seen = np.flatnonzero(point >= 0)
    seen = seen[np.argsort(point[seen], kind="stable")]
    image_ids = np.array([image.id for image in images])[keypoints.image[seen]]
    points = dataclasses.replace(
        model.points,
        lengths=np.bincount(point[seen], minlength=len(model.points.ids)),
        tracks=np.column_stack([image_ids, keypoints.number[seen]]).astype(np.uint32),
    )
    return dataclasses.replace(model, images=images, points=points)


def with_matches(model: Model, points: np.ndarray) -> Model:
    """The model with these as the points of all its `Keypoints`. The tracks do not follow."""
    ends = np.cumsum([len(image.points) for image in model.images])[:-1]
    pairs = zip(model.images, np.split(points, ends), strict=True)
    images = [dataclasses.replace(image, points=own) for image, own in pairs]
    return dataclasses.replace(model, images=images)


def _tracked_keypoints(model: Model) -> np.ndarray:
    """For each entry of the tracks, its place among all `Keypoints`, or −1 if there is none."""
    counts = np.array([len(image.points) for image in model.images], np.int64)
    image = find(np.array([image.id for image in model.images]), model.points.tracks[:, 0])
    number = model.points.tracks[:, 1].astype(np.int64)
    exists = (image >= 0) & (number < counts[image])
    return np.where(exists, (np.cumsum(counts) - counts)[image] + number, -1)


def reconciled(model: Model, keypoints: Keypoints, place: Place) -> Model:
    """The model with keypoints and tracks that agree; the same object if they already do.

    As in COLMAP, an observation counts if either names it. COLMAP refuses a model in which they
    contradict each other. Here the keypoint then decides, or if it names no point, the first track.
    """
    stated = np.where(find(model.points.ids, keypoints.points) < 0, NO_POINT, keypoints.points)
    tracked, owner = _tracked_keypoints(model), np.repeat(model.points.ids, model.points.lengths)
    tracked, owner = tracked[tracked >= 0], owner[tracked >= 0]
    points, vacant = stated.copy(), stated[tracked] == NO_POINT
    filled, first = np.unique(tracked[vacant], return_index=True)
    points[filled] = owner[vacant][first]
    agrees = points[tracked] == owner
    mentions = np.bincount(tracked[agrees], minlength=len(points))
    counts = {
        "observations that only the tracks have were used": len(filled),
        "observations that only the keypoints have were used": np.sum(
            (points != NO_POINT) & (mentions == 0)
        ),
        "track entries name another point's keypoint, and were left out": np.sum(~agrees),
        "track entries name no keypoint, and were left out": len(model.points.tracks) - len(owner),
        "track entries are repeats, and count once": np.sum(np.maximum(mentions - 1, 0)),
    }
    if found := [f"{count:,} {what}" for what, count in counts.items() if count]:
        place.doubt(f"the points' tracks disagree with the images' keypoints: {'; '.join(found)}")
    if missing := np.sum(stated != keypoints.points):
        place.doubt(f"{missing:,} keypoints name points that the model lacks, and were left out")
    if not found and not missing:
        return model
    return with_observations(with_matches(model, points), ObservationRows.none())


def distances(
    graph: Graph, values: Values, observations: ObservationRows, points: Points
) -> np.ndarray:
    """Each point's mean error in pixels, or −1, which COLMAP takes as unknown."""
    squares = graph.squared_errors(values) if len(observations.point) else []
    lengths = np.sqrt(np.concatenate([np.zeros(0), *map(np.asarray, squares)]))
    point, size = find(points.ids, observations.point), len(points.ids)
    counts, totals = np.bincount(point, minlength=size), np.bincount(point, lengths, size)
    return np.where((counts > 0) & np.isfinite(totals), totals / np.maximum(counts, 1), -1.0)
