"""Lines that do not have their record's fixed form, rewritten so that they do."""

import numpy as np

from .._fields import Fields
from .._lines import Lines
from ._meanings import EDGES
from ._records import RECORDS, Record

# Laser scans and the like. They have no id and no cost, and belong to the record above them.
SENSOR_DATA = ("ROBOTLASER1", "VERTEX_TAG", "VERTEX_ELLIPSE")

# What older releases of g2o leave out: after how many fields, and what g2o then assumes.
_LEFT_OUT = {
    "VERTEX_CAM": (8, ["300", "300", "320", "320", "0.1"]),
    "EDGE_PROJECT_P2MC": (4, ["1", "0", "1"]),
    "EDGE_PROJECT_P2SC": (5, ["1", "0", "0", "1", "0", "1"]),
    "EDGE_PROJECT_XYZ2UVU:EXPMAP": (2, ["0"]),
}
_LINK_TYPES = {str(k) for k in range(10)}


def has_link_types(groups: dict[str, Lines]) -> bool:
    """Whether every edge ends in one more whole number, its kind of link, as RTAB-Map's do."""
    records = [RECORDS[tag] for tag in groups if tag in RECORDS]
    edges = [record for record in records if record.meaning in EDGES]
    # A lone edge with a field too many is more likely a slip; RTAB-Map also writes a parameter.
    lines = sum(len(groups[record.tag].texts) for record in edges)
    if lines + any(record.tag.startswith("PARAMS") for record in records) < 2:
        return False
    return all(
        record.format == "g2o" and len(fields) == record.size + 1 and fields[-1] in _LINK_TYPES
        for record in edges
        for fields in map(str.split, groups[record.tag].texts)
    )


def _heaviest(record: Record, lines: Lines, k: int) -> str:
    """A mixture is `i j n`, then n times a tag, a weight and a whole edge with its own ids."""
    fields, components = Fields(lines, k), []
    fields.whole(), fields.whole()
    for _ in range(fields.whole()):
        fields.word()
        components.append((fields.numbers(1)[0], [fields.word() for _ in range(record.size)]))
    fields.finish()
    if not components:
        raise fields.error("a mixture with no components")
    return " ".join(components[np.argmax([weight for weight, _ in components])][1])


def regular(record: Record, lines: Lines, link_types: bool) -> Lines:
    """The lines with the record's own fields; the same object if they had them."""
    if record.tag.endswith("_MIXTURE"):
        return lines.replaced([_heaviest(record, lines, k) for k in range(len(lines.texts))])
    if link_types and record.meaning in EDGES:
        return lines.replaced([text.rsplit(None, 1)[0] for text in lines.texts])
    if record.tag in _LEFT_OUT:
        (at, assumed), rows = _LEFT_OUT[record.tag], [text.split() for text in lines.texts]
        # All of them, or else a line that was cut off would pass for an old one.
        if all(len(row) + len(assumed) == record.size for row in rows):
            return lines.replaced([" ".join(row[:at] + assumed + row[at:]) for row in rows])
    return lines
