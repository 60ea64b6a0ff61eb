"""Compiling a jaxpr into the table that native/src/bytecode_reader.h reads."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._code import BOOL, TYPES, Builder, Instruction, Operation, UnsupportedError
from ._memory import Pool, enclosing_blocks, fused_ranges, place, slots_of, without_dead_code
from ._strips import in_strips
from ._translate import translate
from ._views import Buffer, View, merged_axes

_MOST_MEMBERS, _MOST_AXES, _MOST_OPERANDS = 64, 8, 4
_ONCE, _ACTIVE, _ANYWAY = range(3)  # see `Reach`
_FRAME, _STRIPS, _OUTSIDE = range(3)  # see `Space`
_CACHED_BYTES = 1 << 19  # of a group's frame, so that it stays near one core
_GROUPS_A_THREAD = 4  # so that threads end together, though members take different times
_TINY_BYTES = (
    1 << 13
)  # a member so small gains more from sharing each instruction with twice as many


@dataclasses.dataclass(frozen=True)
class Bytecode:
    table: np.ndarray
    taken: list[int]  # the arguments that it reads
    constants: list[Any]  # which follow those
    scratch_bytes: int


def compiled(jaxpr: Any, varying: Sequence[bool], members: int) -> Bytecode:
    """For a batch, in which the `varying` arguments and all results have a leading axis."""
    builder = Builder(members)
    arguments = [
        builder.buffer(x.dtype, x.shape, varies, is_outside=True)
        for x, varies in zip(jaxpr.in_avals, varying, strict=True)
    ]
    found = translate(builder, jaxpr, arguments)
    results = [builder.buffer(x.dtype, x.shape, True, is_outside=True) for x in found]
    for result, value in zip(results, found, strict=True):
        builder.write(Operation.COPY, result, value)

    code = in_strips(without_dead_code(builder.blocks[0].code))
    frame = _Frame(code, members)
    read = dict.fromkeys(x.buffer for i in code for x in i.operands if x.buffer.is_outside)
    taken = [k for k, x in enumerate(arguments) if x.buffer in read]
    scalars = [x for x in read if x.constant is not None and x.size == 1]
    arrays = [x for x in read if x.constant is not None and x.size > 1]
    pool = b"".join(x.constant.tobytes().ljust(8, b"\0") for x in scalars) or bytes(8)
    spaces = [*(arguments[k].buffer for k in taken), *arrays, None, *(x.buffer for x in results)]

    addresses = frame.addresses()
    addresses |= {x: (k, 0, x.nbytes * x.varies) for k, x in enumerate(spaces, _OUTSIDE) if x}
    addresses |= {x: (spaces.index(None) + _OUTSIDE, 8 * k, 0) for k, x in enumerate(scalars)}
    words = [members, frame.group, frame.nbytes, frame.strip_bytes]
    words += [x.nbytes * x.varies if x else 0 for x in spaces]
    words += _Writer(code, frame, addresses).words()
    constants = [*(x.constant for x in arrays), np.frombuffer(pool, np.int32)]
    table = np.array(words, np.int64).view(np.int32)
    return Bytecode(table, taken, constants, frame.nbytes * frame.workers)


def _count_threads() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Frame:
    """The memory of a group: what its members share, then each other buffer for all of them."""

    def __init__(self, code: Sequence[Instruction], members: int) -> None:
        self.slots = slots_of(code)
        distinct = dict.fromkeys(self.slots.values())
        shared, own, self.strip_bytes = (place([s for s in distinct if s.pool == p]) for p in Pool)
        groups = _GROUPS_A_THREAD * _count_threads() // (2 if own <= _TINY_BYTES else 1)
        even = -(-members // groups)
        most = 1 if any(i.operation == Operation.STRIPS for i in code) else _MOST_MEMBERS
        self.group = max(min(most, _CACHED_BYTES // max(own, 1), even), 1)
        self.workers = min(-(-members // self.group), _count_threads())
        self._start = shared + -shared % 64
        self.nbytes = (self._start + own * self.group) // 64 * 64 + 64

    def addresses(self) -> dict[Buffer, tuple[int, int, int]]:
        """The space, the offset, and the bytes from one member to the next."""

        def of(x: Buffer, pool: Pool, offset: int) -> tuple[int, int, int]:
            if pool == Pool.OWN:
                return _FRAME, self._start + offset * self.group, x.nbytes
            return _STRIPS if pool == Pool.STRIPS else _FRAME, offset, 0

        return {x: of(x, slot.pool, slot.offset) for x, slot in self.slots.items()}


class _Writer:
    def __init__(
        self, code: list[Instruction], frame: _Frame, addresses: dict[Buffer, Any]
    ) -> None:
        self.frame, self.addresses = frame, addresses
        # Whether an instruction may run for idle members follows from the code that was placed.
        stays, kept = [not self._is_in_place(i) for i in code], []
        for k, (blocks, fused) in enumerate(
            zip(enclosing_blocks(code), fused_ranges(code), strict=True)
        ):
            if code[k].operation == Operation.STRIPS:
                code[k].words = code[k].words[0], sum(stays[k + 1 : fused.stop])
                stays[k] = code[k].words[1] > 0
            kept += [(code[k], self._reach(code[k], blocks))] * stays[k]
        self.code, self.reaches = [i for i, _ in kept], [reach for _, reach in kept]

    def _is_in_place(self, i: Instruction) -> bool:
        if i.operation != Operation.COPY or i.results[0][1:] != i.operands[0][1:]:
            return False
        slot, other = (self.frame.slots.get(x[0].buffer) for x in (i.results, i.operands))
        return slot is not None and slot is other

    def _reach(self, i: Instruction, blocks: Sequence[range]) -> int:
        if not any(x.buffer.varies for x in i.results):
            return _ONCE
        slot = self.frame.slots.get(i.results[0].buffer)
        if slot is None or not blocks:
            return _ACTIVE
        first, last = slot.span
        return _ANYWAY if blocks[-1].start < first and last < blocks[-1].stop else _ACTIVE

    def words(self) -> list[int]:
        words = [len(self.code)]
        for i, reach, blocks in zip(
            self.code, self.reaches, enclosing_blocks(self.code), strict=True
        ):
            words += [i.operation, reach]
            if i.operation == Operation.KEEP:
                words += [*self._address(i.operands[0]), blocks[-1][-1]]
            elif i.operation == Operation.REPEAT:
                words.append(blocks[-1][1])
            elif i.operation == Operation.STRIPS:
                words += i.words
            elif i.operation == Operation.HANDLER:
                words += self._handler(i)
            elif i.results:
                words += self._loop(i, reach)
        return words

    def _address(self, x: View) -> tuple[int, int, int]:
        if not x.size:
            return _FRAME, 0, 0
        space, offset, per_member = self.addresses[x.buffer]
        return space, offset + x.offset * x.dtype.itemsize, per_member

    def _handler(self, i: Instruction) -> list[int]:
        words = [*i.words, len(i.results) + len(i.operands), len(i.results)]
        for x in (*i.results, *i.operands):
            if len(x.shape) > _MOST_AXES:
                raise UnsupportedError(f"an array of {len(x.shape)} axes")
            words += [*self._address(x), TYPES.index(x.dtype), len(x.shape), *x.shape]
        return words

    def _loop(self, i: Instruction, reach: int) -> list[int]:
        views = [*i.results, *i.operands]
        addresses = [self._address(x) for x in views]
        strides = [tuple(step * x.dtype.itemsize for step in x.strides) for x in views]
        axes = merged_axes(views[0].shape, strides)
        if reach != _ONCE and self.frame.group > 1:
            # The members are the outermost axis, or lengthen it.
            between = tuple(per_member for _, _, per_member in addresses)
            if not axes or between != tuple(axes[0][0] * step for step in axes[0][1]):
                axes.insert(0, (1, between))
        if len(axes) > _MOST_AXES:
            raise UnsupportedError(f"an array of {len(axes)} axes")
        member_axis = max(len(axes) - 1, 0)
        axes = axes[::-1] + [(1, ())] * (2 - len(axes))
        result, last = views[0].dtype, views[-1].dtype
        types = last if result == BOOL and i.is_elementwise else result, last
        words = [*map(TYPES.index, types), len(axes), member_axis, *(length for length, _ in axes)]
        for _, steps in axes:
            words += [*steps, *[0] * (_MOST_OPERANDS - len(steps))]
        return [*words, *i.words, *(word for address in addresses for word in address)]
