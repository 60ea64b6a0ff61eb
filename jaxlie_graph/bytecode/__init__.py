"""A JAX function with loops, as bytecode that the CPU kernel interprets in one call."""

from ._primitive import as_bytecode

__all__ = ["as_bytecode"]
