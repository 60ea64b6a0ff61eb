"""g2o's and TORO's files, whose lines begin with a tag."""

from ._dialects import SENSOR_DATA
from ._encode import require_plain
from ._parse import TaggedOptions
from ._read import TaggedSource, count_merged_poses, read_tagged
from ._records import RECORDS
from ._write import write_tagged

__all__ = [
    "RECORDS",
    "SENSOR_DATA",
    "TaggedOptions",
    "TaggedSource",
    "count_merged_poses",
    "read_tagged",
    "require_plain",
    "write_tagged",
]
