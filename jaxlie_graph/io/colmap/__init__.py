"""COLMAP's sparse models."""

from ._folder import BINARY, TEXT, folder_of, is_folder, load_model, save_model
from ._model import Model
from ._read import REFINABLE, USUALLY_REFINED, ColmapSource, images_of, read_colmap
from ._write import write_colmap

__all__ = [
    "BINARY",
    "REFINABLE",
    "TEXT",
    "USUALLY_REFINED",
    "ColmapSource",
    "Model",
    "folder_of",
    "images_of",
    "is_folder",
    "load_model",
    "read_colmap",
    "save_model",
    "write_colmap",
]
