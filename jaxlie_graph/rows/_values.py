"""What the scalariser knows of an array. A constant is a plain NumPy array, in its own dtype."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np


@dataclasses.dataclass(eq=False)
class Cells:
    """Consecutive cells of the tape, which hold one array after another."""

    first: int
    loop: object  # in which they may be written in place
    version: int = 0

    def numbers(self, shape: tuple[int, ...]) -> np.ndarray:
        return self.first + np.arange(math.prod(shape)).reshape(shape)


@dataclasses.dataclass(slots=True)
class Taped:
    """The node of each element. A node holds the true value, rounded to the tape's precision."""

    nodes: np.ndarray
    bound: float = math.inf  # on the size of integers
    mask: "Taped | None" = None  # the truth values that it was converted from
    tangent: bool = False  # whether it comes from `seeds`, and so has structural zeros
    twin: "Ahead | np.ndarray | None" = None  # the same by XLA, if all rows share it
    stored: tuple[Cells, int] | None = None  # cells that held it, and their version then

    @property
    def cells(self) -> Cells | None:
        """Those that still hold it."""
        return self.stored[0] if self.stored and self.stored[0].version == self.stored[1] else None


@dataclasses.dataclass(eq=False)
class Ahead:
    """Computed by XLA ahead of the tape, from constants and from inputs of other dtypes.

    That is how integer columns and random keys keep their meaning. It also serves for heavy work on
    what all rows share.
    """

    step: "Step | None"  # None for an input
    index: int  # among the step's results, or among the inputs
    inputs: frozenset[int]  # those that it depends on


@dataclasses.dataclass(eq=False)
class Step:
    function: Callable[..., Sequence[Any]]
    operands: Sequence[np.ndarray | Ahead]


@dataclasses.dataclass
class Declined:
    """The result of an operation that the tape cannot do. It matters only if an output needs it."""

    reason: str


Value = np.ndarray | Taped | Ahead | Declined


def twin_of(x: Value) -> Ahead | np.ndarray | None:
    """The value as XLA would compute it ahead of the tape, if it can."""
    return x.twin if isinstance(x, Taped) else None if isinstance(x, Declined) else x


def ahead(function: Callable[..., Sequence[Any]], operands: Any, count: int = 1) -> list[Ahead]:
    """The `count` results of a function of constants and of other such results."""
    inputs = frozenset[int]().union(*(x.inputs for x in operands if isinstance(x, Ahead)))
    step = Step(function, operands)
    return [Ahead(step, k, inputs) for k in range(count)]


def compute(values: Sequence[Ahead], inputs: Mapping[int, Any]) -> list[Any]:
    """Run the steps that these values need, each once."""
    done: dict[Step | None, Any] = {None: inputs}
    pending = [value.step for value in values]
    while pending:
        step = pending.pop()
        if step is None or step in done:
            continue
        missing = [x.step for x in step.operands if isinstance(x, Ahead) and x.step not in done]
        if missing:
            pending += [step, *missing]
        else:
            operands = (done[x.step][x.index] if isinstance(x, Ahead) else x for x in step.operands)
            done[step] = step.function(*operands)
    return [done[value.step][value.index] for value in values]
