"""Reading and writing the field's files."""

from ._errors import FormatError, FormatWarning, Limits
from ._files import read, write
from ._problem import Problem

__all__ = ["FormatError", "FormatWarning", "Limits", "Problem", "read", "write"]
