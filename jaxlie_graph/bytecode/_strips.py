"""Loop fusion by strip mining: instructions on long vectors take turns on a strip of each.

What only they read then never leaves the first cache, and threads can share the strips.
"""

import collections
import dataclasses
from collections.abc import Iterator, Sequence

from ._code import Instruction, Operation
from ._views import Buffer, View

STRIP = 512  # elements, as in native/src/bytecode.h
_SHORTEST = 8 * STRIP


def _is_flat(x: View) -> bool:
    return not any(x.strides) or x.strides == x.buffer.whole(x.shape).strides


def _length_of(i: Instruction) -> int:
    """Of an instruction that can run in strips, else zero."""
    if not (i.is_elementwise or i.is_reduction) or (size := i.results[0].size) < _SHORTEST:
        return 0
    is_one_loop = all(map(_is_flat, (*i.results, *i.operands)))
    return size if is_one_loop and not (i.is_reduction and any(i.results[0].strides)) else 0


@dataclasses.dataclass(eq=False)
class _Fused:
    code: list[Instruction] = dataclasses.field(default_factory=list)
    read: set[Buffer] = dataclasses.field(default_factory=set)
    # Each buffer that it writes, and whether a later instruction may read the same strip of it.
    written: dict[Buffer, bool] = dataclasses.field(default_factory=dict)

    def must_precede(self, i: Instruction, may_join: bool) -> bool:
        def is_unfinished(x: View) -> bool:
            return x.buffer in self.written and not (
                may_join and self.written[x.buffer] and x.is_whole
            )

        overwrites = any(x.buffer in self.read or x.buffer in self.written for x in i.results)
        return overwrites or any(map(is_unfinished, i.operands))

    def add(self, i: Instruction) -> None:
        self.code.append(i)
        self.read.update(x.buffer for x in i.operands)
        self.written[i.results[0].buffer] = i.results[0].is_whole

    def finished(self, users: dict[Buffer, list[Instruction]]) -> Iterator[Instruction]:
        length, own, totals = self.code[0].results[0].size, set(self.code), []
        yield Instruction(Operation.STRIPS, words=[length, len(self.code)])
        for i in self.code:
            (result,) = i.results
            if i.is_reduction:
                # One partial result for each strip, so that threads do not change the sum's order.
                count = -(-length // STRIP)
                parts = dataclasses.replace(result.buffer, size=count).whole((count,))
                last = Operation.TOTAL if i.operation < Operation.LARGEST else i.operation
                totals.append(
                    Instruction(last, [result.with_axes([]).broadcast((count,))], [parts])
                )
                i.results = [parts.with_axes([]).broadcast(result.shape)]
            elif result.is_whole and not i.ends_block and not result.buffer.is_outside:
                result.buffer.is_in_strips = own.issuperset(users[result.buffer])
            yield i
        yield from totals


def in_strips(code: Sequence[Instruction]) -> list[Instruction]:
    """Those of one length are held back, until another instruction needs them to be done."""
    users = collections.defaultdict(list)
    for i in code:
        for x in (*i.results, *i.operands):
            users[x.buffer].append(i)
    found: list[Instruction] = []
    waiting: dict[int, _Fused] = {}

    def release(length: int) -> None:
        found.extend(waiting.pop(length).finished(users))

    for i in code:
        length = _length_of(i)
        for other, fused in list(waiting.items()):
            if not i.results or fused.must_precede(i, may_join=other == length):
                release(other)
        if length:
            waiting.setdefault(length, _Fused()).add(i)
        else:
            found.append(i)
    for length in list(waiting):
        release(length)
    return found
