"""Bundle adjustments in one file: BAL's and Bundler's."""

from ._bal import read_bal, write_bal
from ._bundler import HEADER, read_bundler, write_bundler

__all__ = ["HEADER", "read_bal", "read_bundler", "write_bal", "write_bundler"]
