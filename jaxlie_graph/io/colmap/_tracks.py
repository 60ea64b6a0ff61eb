"""A graph's rows as the keypoints, tracks and errors of a COLMAP model."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...graph import Values
from ...system import Graph
from ._model import Keypoints, Model, Points, find


class Sightings(NamedTuple):
    """The rows of all factors, end to end."""

    image: np.ndarray  # as a place in the model's list
    point: np.ndarray  # as an id
    pixels: np.ndarray

    @classmethod
    def none(cls) -> "Sightings":
        return cls(np.zeros(0, int), np.zeros(0, np.uint64), np.zeros((0, 2)))

    def identities(self) -> Iterator[tuple[Any, ...]]:
        return zip(self.image.tolist(), self.point.tolist(), *self.pixels.T.tolist(), strict=True)


def with_sightings(model: Model, new: Sightings) -> Model:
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


def distances(graph: Graph, values: Values, sightings: Sightings, points: Points) -> np.ndarray:
    """Each point's mean error in pixels, or −1, which COLMAP takes as unknown."""
    squares = graph.squared_errors(values) if len(sightings.point) else []
    lengths = np.sqrt(np.concatenate([np.zeros(0), *map(np.asarray, squares)]))
    point, size = find(points.ids, sightings.point), len(points.ids)
    counts, totals = np.bincount(point, minlength=size), np.bincount(point, lengths, size)
    return np.where((counts > 0) & np.isfinite(totals), totals / np.maximum(counts, 1), -1.0)
