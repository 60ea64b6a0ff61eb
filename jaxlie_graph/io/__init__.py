"""Reading and writing the field's files."""

from ._bytes import Source, place_of, read_text, replacing
from ._colmap_read import REFINABLE, USUALLY_REFINED
from ._errors import FormatError, FormatWarning, Limits, Place
from ._files import FORMATS, output_format, read, render, write
from ._functions import load_function, save_function
from ._imu import read_imu
from ._kinds import file_kind_of, variable_names
from ._problem import Problem, as_ids
from ._structures import digest_of_argument, digest_of_static
from ._tagged_read import count_merged_poses
from ._trajectories import TRAJECTORIES, trajectory_of

__all__ = [
    "FORMATS",
    "REFINABLE",
    "TRAJECTORIES",
    "USUALLY_REFINED",
    "FormatError",
    "FormatWarning",
    "Limits",
    "Place",
    "Problem",
    "Source",
    "as_ids",
    "count_merged_poses",
    "digest_of_argument",
    "digest_of_static",
    "file_kind_of",
    "load_function",
    "output_format",
    "place_of",
    "read",
    "read_imu",
    "read_text",
    "render",
    "replacing",
    "save_function",
    "trajectory_of",
    "variable_names",
    "write",
]
