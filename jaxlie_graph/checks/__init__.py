"""Checks of a problem: what may be wrong with it, and holding what is free to drift."""

from ._anchor import anchor
from ._diagnose import Diagnosis, RowError, diagnose

__all__ = ["Diagnosis", "RowError", "anchor", "diagnose"]
