"""Saved functions."""

from ._file import load_function, save_function
from ._structures import digest_of_argument, digest_of_static

__all__ = ["digest_of_argument", "digest_of_static", "load_function", "save_function"]
