"""Instructions on whole arrays, and the builder that writes each only once."""

import contextlib
import dataclasses
import enum
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from ._views import Buffer, Shape, View

# As in native/src/bytecode.h and kernel.h.
Operation = enum.IntEnum(
    "Operation",
    "ENTER KEEP REPEAT LEAVE STRIPS HANDLER COPY CONVERT SELECT PLUS MINUS TIMES OVER LARGER "
    "SMALLER POWER NEGATIVE ABSOLUTE SQUARE_ROOT EXPONENTIAL LOGARITHM IS_FINITE BOTH EITHER "
    "EQUALS DIFFERS BELOW AT_MOST TOTAL DOT COUNT LARGEST SMALLEST GATHER SCATTER "
    "SCATTER_ADD SCATTER_LARGER SCATTER_SMALLER",
    start=0,
)
TYPES = tuple(map(np.dtype, ("bool", "int32", "int64", "float32", "float64")))
BOOL, INDEX = TYPES[:2]


class UnsupportedError(Exception):
    """What bytecode cannot do, and so XLA does."""


@dataclasses.dataclass(eq=False, slots=True)
class Instruction:
    """But for a handler's, its views all have the shape of the loop that it runs."""

    operation: Operation
    results: Sequence[View] = ()
    operands: Sequence[View] = ()
    words: Sequence[int] = ()  # the numbers that its operation needs besides
    ends_block: bool = False  # whether it hands a value out of a trip or a branch

    @property
    def is_elementwise(self) -> bool:
        return Operation.COPY <= self.operation <= Operation.AT_MOST

    @property
    def is_reduction(self) -> bool:
        return Operation.TOTAL <= self.operation <= Operation.SMALLEST


@dataclasses.dataclass(eq=False)
class Block:
    """The whole function, a branch, or a loop."""

    is_loop: bool = False
    code: list[Instruction] = dataclasses.field(default_factory=list)
    known: dict[Hashable, Any] = dataclasses.field(default_factory=dict)
    flag: Buffer | None = None  # that is set for all members that get past its test


class Builder:
    def __init__(self, members: int) -> None:
        self.members, self.blocks = members, [Block()]
        self._scalars: dict[Hashable, Buffer] = {}
        self._made: dict[Buffer, tuple[Operation, Sequence[View]]] = {}

    def buffer(self, dtype: Any, shape: Shape, varies: bool, **more: Any) -> View:
        if dtype not in TYPES:
            raise UnsupportedError(f"an array of {dtype}")
        varies &= self.members > 1
        return Buffer(dtype, math.prod(shape), varies, len(self.blocks) - 1, **more).whole(shape)

    def constant(self, value: Any, dtype: Any, shape: Shape = ()) -> View:
        view = self.buffer(dtype, shape, False, is_outside=True, constant=value)
        view.buffer.depth = 0
        if view.size != 1:
            return view
        view.buffer.constant = scalar = np.asarray(value, dtype).reshape(())
        return self._scalars.setdefault((dtype, scalar.tobytes()), view.buffer).whole(shape)

    def write(self, operation: Operation, result: View, *operands: View, **more: Any) -> None:
        if result.size:
            spread = [x.broadcast(result.shape) for x in operands]
            self.blocks[-1].code.append(Instruction(operation, [result], spread, **more))

    @contextlib.contextmanager
    def block(self, is_loop: bool = False) -> Iterator[Block]:
        self.blocks.append(Block(is_loop))
        yield self.blocks[-1]
        inner = [Instruction(Operation.ENTER, words=[is_loop]), *self.blocks.pop().code]
        self.blocks[-1].code += [*inner, Instruction(Operation.LEAVE)]

    def keep(self, flag: View) -> Instruction:
        """The members whose flag is not set leave the block here."""
        block = self.blocks[-1]
        block.code.append(Instruction(Operation.KEEP, operands=[flag]))
        block.flag = flag.buffer if flag.buffer.size == 1 else None
        return block.code[-1]

    def as_known(self, x: View) -> View:
        is_set = x.dtype == BOOL and any(x.buffer is block.flag for block in self.blocks)
        return self.constant(True, BOOL).broadcast(x.shape) if is_set else x

    def once(self, key: Hashable, operands: Sequence[View], make: Callable[..., Any]) -> Any:
        """`make(new)`, where `new(dtype, shape)` gives a result, unless it was made before.

        It is written ahead of the loops in which its operands do not change.
        """
        key = (key, *operands)
        for block in self.blocks:
            if key in block.known:
                return block.known[key]
        varies, blocks = any(x.buffer.varies for x in operands), self.blocks
        depth, deepest = len(blocks) - 1, max(x.buffer.depth for x in operands)
        while depth > deepest and blocks[depth].is_loop:
            depth -= 1
        self.blocks = blocks[: depth + 1]
        found = blocks[depth].known[key] = make(functools.partial(self.buffer, varies=varies))
        self.blocks = blocks
        return found

    def each(self, operation: Operation, dtype: Any, *operands: View) -> View:
        """Element by element. Along an axis that all repeat, it is computed once."""
        shape = operands[0].shape
        if any(x.shape != shape for x in operands):
            shape = np.broadcast_shapes(*(x.shape for x in operands))
        spread = [x.broadcast(shape) for x in operands]
        axes = [k for k, n in enumerate(shape) if not n or any(x.strides[k] for x in spread)]
        if len(axes) < len(shape):
            spread = [x.with_axes(axes) for x in spread]
        return self._computed(operation, dtype, spread).broadcast(shape, axes)

    def _computed(self, operation: Operation, dtype: Any, operands: Sequence[View]) -> View:
        def make(new: Callable[..., View]) -> View:
            result = new(dtype, operands[0].shape)
            self.write(operation, result, *operands)
            self._made[result.buffer] = operation, operands
            return result

        return self.once((operation, dtype), operands, make)

    def operands_of(self, x: View, operation: Operation) -> list[View]:
        """If this operation made x element by element, what from, in its shape; else nothing."""
        made, operands = self._made.get(x.buffer, (None, ()))
        axes = [k for k, stride in enumerate(x.strides) if stride]
        if made != operation or not x.with_axes(axes).is_whole:
            return []
        found = [operand.reshaped(x.with_axes(axes).shape) for operand in operands]
        return [view.broadcast(x.shape, axes) for view in found if view] if all(found) else []

    def flags_behind(self, x: View) -> View | None:
        """Those that it was converted from, if any."""
        return next((y for y in self.operands_of(x, Operation.CONVERT) if y.dtype == BOOL), None)

    def unnegated(self, flags: View) -> View | None:
        """What they are the negation of, if that is known."""
        pair = self.operands_of(flags, Operation.EQUALS)
        is_false = pair and pair[1].dtype == BOOL and pair[1].scalar == np.False_
        return pair[0] if is_false else None

    def copied(self, x: View) -> View:
        return self._computed(Operation.COPY, x.dtype, [x])

    def dense(self, x: View) -> View:
        """As all of a buffer, in order."""
        return x if x.is_whole else self.copied(x)

    def reshaped(self, x: View, shape: Shape) -> View:
        return x.reshaped(shape) or self.copied(x).buffer.whole(shape)
