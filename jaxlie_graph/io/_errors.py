"""How reading and writing fail, and the limits that they keep to."""

import dataclasses
import warnings

import numpy as np

from ..arrays import default_float
from ..system import FLOAT32_REACH

_TOO_FAR = (
    "coordinates are too large for float32's precision; subtract an origin, or enable float64 with "
    "jax.config.update('jax_enable_x64', True) or JAX_ENABLE_X64=1"
)


class FormatError(ValueError):
    """A file is broken, or a problem cannot be written in the format asked for."""


class FormatWarning(UserWarning):
    """A file was read or written, but something in it is doubtful."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Limits:
    """What `read` refuses before it takes the memory."""

    max_bytes: int = 2**31
    """After decompression."""
    max_line_bytes: int = 2**20
    max_count: int = 10**8
    """For each count that a BAL, Bundler or binary COLMAP file declares."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not value > 0:
                raise ValueError(f"{name} must be positive, got {value!r}")


def over_the_count(count: int, limits: Limits) -> str:
    hint = "raise it with jg.Limits(max_count=...) or --max-count"
    return f"the count {count:,} is over the limit of {limits.max_count:,}; {hint}"


@dataclasses.dataclass(frozen=True)
class Place:
    """A file's name, for messages."""

    name: str

    def error(self, line: int | None, cause: str) -> FormatError:
        return FormatError(f"{self.name}{'' if line is None else f', line {line}'}: {cause}")

    def refuse(self, lines: np.ndarray, cause: str) -> None:
        """Raise at the first of these lines, if there are any."""
        if len(lines):
            raise self.error(int(lines.min()), cause)

    def warn(self, lines: np.ndarray, what: str) -> None:
        """One warning for all these lines, if there are any."""
        if len(lines):
            message = f"{self.name}: {what} ({len(lines):,} in all, first on line {lines.min()})"
            warnings.warn(message, FormatWarning, stacklevel=4)

    def doubt(self, what: str) -> None:
        """A warning about the file as a whole."""
        warnings.warn(f"{self.name}: {what}", FormatWarning, stacklevel=4)

    def check_quaternions(self, lines: np.ndarray, quaternions: np.ndarray) -> None:
        lengths = np.linalg.norm(quaternions, axis=1)
        self.refuse(lines[lengths < 1e-6], "a zero quaternion")
        self.warn(
            lines[np.abs(lengths - 1) > 0.1], "quaternions far from unit length were normalised"
        )

    def warn_of_float32(self, lines: np.ndarray, reach: np.ndarray) -> None:
        """`reach` is the largest coordinate on each line."""
        if default_float() == np.float32:
            self.warn(lines[reach >= FLOAT32_REACH], _TOO_FAR)

    def doubt_float32(self, reach: float) -> None:
        if default_float() == np.float32 and reach >= FLOAT32_REACH:
            self.doubt(_TOO_FAR)
