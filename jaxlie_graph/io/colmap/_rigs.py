"""Rigs and frames that name only what the model has, since COLMAP opens no others."""

import dataclasses

from .._errors import FormatError, Place
from ._model import CAMERA, Frame, Model, Rig

_NO_ID = 2**32 - 1


def _rig(rig: Rig, cameras: set[int]) -> Rig:
    present = [x.type != CAMERA or x.id in cameras for x in rig.sensors]
    if present and not present[0]:
        raise FormatError(
            f"rig {rig.id}'s reference is camera {rig.sensors[0].id}, which is missing"
        )
    return Rig(rig.id, [x for x, kept in zip(rig.sensors, present, strict=True) if kept])


def _frame(frame: Frame, sensors: set[tuple[int, int]], camera_of: dict[int, int]) -> Frame:
    """An image's own record says which camera took it."""
    data = [
        (type_, camera_of.get(id_, -1) if type_ == CAMERA else sensor, id_)
        for type_, sensor, id_ in frame.data
    ]
    return dataclasses.replace(frame, data=[item for item in data if item[:2] in sensors])


def with_sound_rigs(model: Model, place: Place) -> Model:
    for part, records in model.parts().items():
        if part != "points3D" and any(record.id == _NO_ID for record in records):
            raise FormatError(f"one of the {part} has the id {_NO_ID}, which COLMAP takes as none")
    cameras = {camera.id for camera in model.cameras}
    rigs = [_rig(rig, cameras) for rig in model.rigs]
    sensors = {rig.id: {(x.type, x.id) for x in rig.sensors} for rig in rigs}
    camera_of = {image.id: image.camera for image in model.images}
    frames = [_frame(x, sensors[x.rig], camera_of) for x in model.frames if x.rig in sensors]
    same_rigs = [len(x.sensors) for x in rigs] == [len(x.sensors) for x in model.rigs]
    if same_rigs and [x.data for x in frames] == [x.data for x in model.frames]:
        return model
    place.doubt("its rigs and frames named missing or wrong records, and were mended for COLMAP")
    return dataclasses.replace(model, rigs=rigs, frames=frames)
