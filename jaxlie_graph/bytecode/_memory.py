"""Where each buffer lies in a member's frame.

A buffer is live in some spans of the code. The two ends of a copy that are never live together
become one buffer (coalescing; Chaitin, 1982), so that a loop updates its carry in place. Buffers
are then placed from the largest down (Pisarchyk and Lee, 2020, "greedy by size").
"""

import collections
import dataclasses
import enum
from collections.abc import Iterator, Sequence

import numpy as np

from ._code import Instruction, Operation
from ._strips import STRIP
from ._views import Buffer, View

_LINE = 64  # bytes of the cache
_FEWEST_TO_SHARE = 16  # elements of a selection for which one copy less is worth sharing


def without_dead_code(code: Sequence[Instruction]) -> list[Instruction]:
    writers = collections.defaultdict(list)
    for instruction in code:
        for x in instruction.results:
            writers[x.buffer].append(instruction)
    pending = [i for i in code if not i.results or i.results[0].buffer.is_outside]
    needed = set(pending)
    while pending:
        for x in pending.pop().operands:
            found = [i for i in writers.pop(x.buffer, ()) if i not in needed]
            needed.update(found)
            pending += found
    return [i for i in code if i in needed]


def enclosing_blocks(code: Sequence[Instruction]) -> list[tuple[range, ...]]:
    """For each instruction, the places of its branches and loops, from the outermost in."""
    starts, blocks = [], {}
    for k, instruction in enumerate(code):
        if instruction.operation == Operation.ENTER:
            starts.append(k)
        elif instruction.operation == Operation.LEAVE:
            start = starts.pop()
            blocks[start] = range(start, k + 1)
    found: list[tuple[range, ...]] = []
    around: tuple[range, ...] = ()
    for k, instruction in enumerate(code):
        around += (blocks[k],) if k in blocks else ()
        found.append(around)
        around = around[:-1] if instruction.operation == Operation.LEAVE else around
    return found


def fused_ranges(code: Sequence[Instruction]) -> list[range]:
    """For each instruction, the places of all that share strips with it, or only its own."""
    found: list[range] = []
    for k, instruction in enumerate(code):
        count = 1 + instruction.words[1] if instruction.operation == Operation.STRIPS else 1
        found += [range(k, k + count)] * count * (len(found) == k)
    return found


class Pool(enum.Enum):
    SHARED = enum.auto()  # by the members of a group
    OWN = enum.auto()  # to each member
    STRIPS = enum.auto()  # of each thread


@dataclasses.dataclass(eq=False)
class Slot:
    """Memory that one buffer after another uses."""

    buffers: list[Buffer]
    live: int  # a set of bits: 2k while instruction k reads, and 2k + 1 while it writes
    span: tuple[int, int] = (0, 0)  # from its first instruction to after its last
    offset: int = 0  # in bytes

    @property
    def pool(self) -> Pool:
        first = self.buffers[0]
        return Pool.STRIPS if first.is_in_strips else Pool.OWN if first.varies else Pool.SHARED

    @property
    def nbytes(self) -> int:
        first = self.buffers[0]
        return STRIP * first.dtype.itemsize if first.is_in_strips else first.nbytes


def _may_overwrite(instruction: Instruction, x: View) -> bool:
    """Whether each element of the operand is read before that of the result is written."""
    return instruction.is_elementwise and x.is_whole and x[1:] == instruction.results[0][1:]


def _live_sets(code: Sequence[Instruction], fused: Sequence[range]) -> dict[Buffer, int]:
    live: dict[Buffer, int] = collections.defaultdict(int)
    written: dict[Buffer, int] = {}  # the bit at which its present value began
    tests = {i: k for k, i in enumerate(code) if i.operation == Operation.KEEP}

    def extend(buffer: Buffer, last: int) -> None:
        live[buffer] |= (2 << last) - (1 << written[buffer])

    for k, (instruction, blocks) in enumerate(zip(code, enclosing_blocks(code), strict=True)):
        loops = [block for block in blocks if code[block.start].words[0]]
        for x in instruction.operands:
            if x.buffer not in written:
                continue
            # What a loop reads from outside must last for all of its trips.
            later = [loop for loop in loops if 2 * loop.start > written[x.buffer]]
            later = later[1:] if later and tests.get(x.buffer.carried_by, -1) in later[0] else later
            if later:
                extend(x.buffer, 2 * later[0].stop - 1)
            elif _may_overwrite(instruction, x):
                extend(x.buffer, 2 * k)
            else:  # a later strip may still need what is not read in step with it
                extend(x.buffer, 2 * k + 1 if x.is_whole and x.size > 1 else 2 * fused[k].stop - 1)
        for x in instruction.results:
            if x.buffer.is_outside:
                continue
            if instruction.ends_block or x.buffer not in written:
                written[x.buffer] = 2 * k + 1
            extend(x.buffer, 2 * blocks[-1].stop - 1 if instruction.ends_block else 2 * k + 1)
            if x.buffer.carried_by and not instruction.ends_block:  # it may leave at the test
                extend(x.buffer, 2 * tests[x.buffer.carried_by] + 1)
    return live


def _worth_sharing(code: Sequence[Instruction]) -> Iterator[tuple[View, View]]:
    """Results and operands of copies; then of selections that choose a whole array."""
    for i in reversed(code):
        if i.operation == Operation.COPY:
            yield i.results[0], i.operands[0]
    for i in reversed(code):
        is_large = i.operation == Operation.SELECT and i.results[0].size >= _FEWEST_TO_SHARE
        if is_large and not any(i.operands[0].strides):
            yield from ((i.results[0], x) for x in i.operands[1:])


def slots_of(code: Sequence[Instruction]) -> dict[Buffer, Slot]:
    fused = fused_ranges(code)
    slots = {buffer: Slot([buffer], live) for buffer, live in _live_sets(code, fused).items()}
    for result, operand in _worth_sharing(code):
        a, b = slots.get(result.buffer), slots.get(operand.buffer)
        if a is None or b is None or a.live & b.live:
            continue
        if result.is_whole and operand.is_whole and a.pool == b.pool:
            a.buffers, a.live = a.buffers + b.buffers, a.live | b.live
            slots.update(dict.fromkeys(b.buffers, a))
    for slot in slots.values():
        first, last = ((bits.bit_length() - 1) // 2 for bits in (slot.live & -slot.live, slot.live))
        is_brief = slot.pool == Pool.STRIPS
        slot.span = (first, last + 1) if is_brief else (fused[first].start, fused[last].stop)
    return slots


def place(slots: Sequence[Slot]) -> int:
    """Give each its offset, and return the bytes that they take together."""
    ordered = sorted(slots, key=lambda slot: -slot.nbytes)
    sizes = np.array([slot.nbytes for slot in ordered], np.int64)
    sizes += -sizes % np.where(sizes > _LINE, _LINE, 8)
    first, last = np.array([slot.span for slot in ordered], np.int64).reshape(-1, 2).T
    offsets = np.zeros_like(sizes)
    for k, slot in enumerate(ordered):
        rivals = np.flatnonzero((first[:k] < last[k]) & (first[k] < last[:k]))
        taken = sorted(zip(offsets[rivals].tolist(), sizes[rivals].tolist(), strict=True))
        for start, size in taken:
            if start - slot.offset >= sizes[k]:
                break
            slot.offset = max(slot.offset, start + size)
        offsets[k] = slot.offset
    return int((offsets + sizes).max(initial=0))
