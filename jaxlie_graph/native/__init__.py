"""The optional C++ kernel for CPUs, and its loader. This layer knows nothing of poses."""

from ._call import batch_in_front, batched_types, call, exporting_kernel, must_be_portable
from ._interrupt import interruptibly
from ._library import (
    TABLES_VERSION,
    TARGETS,
    check_every_plan,
    compile_tape,
    instruction_set,
    is_available,
    library,
    parse_rows,
    plan_tables,
    tape_runner,
)

__all__ = [
    "TABLES_VERSION",
    "TARGETS",
    "batch_in_front",
    "batched_types",
    "call",
    "check_every_plan",
    "compile_tape",
    "exporting_kernel",
    "instruction_set",
    "interruptibly",
    "is_available",
    "library",
    "must_be_portable",
    "parse_rows",
    "plan_tables",
    "tape_runner",
]
