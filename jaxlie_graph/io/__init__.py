"""Reading and writing the field's files."""

from ._bytes import Source, place_of, read_text, replacing
from ._errors import FormatError, FormatWarning, Limits, Place
from ._files import FORMATS, output_format, read, render, write
from ._kinds import file_kind_of, variable_names
from ._problem import Problem, as_ids
from .colmap import REFINABLE, USUALLY_REFINED, images_of
from .functions import digest_of_argument, digest_of_static, load_function, save_function
from .logs import TRAJECTORIES, read_imu, trajectory_of
from .tagged import count_merged_poses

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
    "images_of",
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
