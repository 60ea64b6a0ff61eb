"""What the evaluators of a jaxpr share."""

import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from jax.extend.core import ClosedJaxpr, Literal, jaxprs_in_params
from jax.interpreters import partial_eval

T = TypeVar("T")

# Calls, each with the parameter that holds its body. The others concern derivatives or placement.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
# JAX's versions count the operands in different ways, so `scan_of` goes by their shapes.
_OF_SCAN = {"jaxpr", "length", "reverse", "unroll", "num_consts", "num_carry", "ft_in", "ft_out"}


def opened(jaxpr: Any) -> Any:
    """A jaxpr without its constants' values."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def body_of(eqn: Any) -> Any:
    """The jaxpr that the equation only calls, or None."""
    return eqn.params.get(_CALLS.get(eqn.primitive.name))


def bind(eqn: Any, *operands: Any) -> Sequence[Any]:
    """The equation's results for these operands."""
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return results if eqn.primitive.multiple_results else [results]


def interpret(
    closed: Any,
    arguments: Sequence[T],
    equation: Callable[[Any, list[T]], Sequence[T]],
    constant: Callable[[Any, Any], T],
) -> list[T]:
    """A jaxpr's results, from `equation(eqn, operands)` and `constant(value, var)`."""
    jaxpr = opened(closed)
    constants = map(constant, getattr(closed, "consts", ()), jaxpr.constvars)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(var: Any) -> T:
        return constant(var.val, var) if type(var) is Literal else known[var]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, equation(eqn, [*map(read, eqn.invars)]), strict=True))
    return [*map(read, jaxpr.outvars)]


def equations(jaxpr: Any) -> Iterator[Any]:
    """All of them, however deeply nested."""
    for eqn in opened(jaxpr).eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner)


_primitives: weakref.WeakKeyDictionary[Any, frozenset[str]] = weakref.WeakKeyDictionary()


def primitives_in(closed: Any) -> frozenset[str]:
    """The names of all that it uses, however deeply nested."""
    jaxpr = opened(closed)
    if jaxpr not in _primitives:
        names = {eqn.primitive.name for eqn in jaxpr.eqns}
        inner = (j for eqn in jaxpr.eqns for j in jaxprs_in_params(eqn.params))
        _primitives[jaxpr] = frozenset(names.union(*map(primitives_in, inner)))
    return _primitives[jaxpr]


def calls_out(primitive: str) -> bool:
    """Whether a primitive of this name runs code that JAX cannot see into."""
    return primitive == "ffi_call" or primitive.endswith("callback")


def most_operations(jaxpr: Any) -> float:
    """A rough bound on the scalar operations of one run; infinite if the program does not say."""
    total = 0.0
    for eqn in opened(jaxpr).eqns:
        if eqn.primitive.name == "while" or calls_out(eqn.primitive.name):
            return math.inf
        if inner := sum(map(most_operations, jaxprs_in_params(eqn.params))):
            total += inner * max(eqn.params.get("length", 1), 1)
        else:
            sizes = (getattr(x.aval, "size", 1) for x in (*eqn.invars, *eqn.outvars))
            total += max(sizes, default=1) ** 1.5  # as in a product or a factorisation
    return total


def pruned(closed: Any, kept: Sequence[int]) -> Any:
    """A closed jaxpr with only these results, in ascending order, and the work that they need."""
    jaxpr = opened(closed)
    used = [k in kept for k in range(len(jaxpr.outvars))]
    smaller, _ = partial_eval.dce_jaxpr(jaxpr, used, instantiate=True)
    return ClosedJaxpr(smaller, closed.consts)


class Scan(NamedTuple):
    """The body takes what is fixed, the carry and a slice of each xs, and gives a carry and ys."""

    body: Any
    length: int
    reverse: bool
    fixed: int  # how many operands
    carried: int

    def operands(self, items: Sequence[T]) -> tuple[list[T], list[T], list[T]]:
        """Those that are fixed, the carry, and the xs."""
        end = self.fixed + self.carried
        return [*items[: self.fixed]], [*items[self.fixed : end]], [*items[end:]]

    def results(self, items: Sequence[T]) -> tuple[list[T], list[T]]:
        """The carry and the ys."""
        return [*items[: self.carried]], [*items[self.carried :]]

    @property
    def trips(self) -> range:
        """Their places in the xs and ys, in the order in which they run."""
        return range(self.length)[:: -1 if self.reverse else 1]


def scan_of(eqn: Any) -> Scan | None:
    """None if the equation is no `scan`, or has a parameter that is not understood."""
    if eqn.primitive.name != "scan" or not _OF_SCAN.issuperset(eqn.params):
        return None
    body = eqn.params["jaxpr"]
    inner = opened(body)

    def count_whole(outside: Any, inside: Any) -> int:
        pairs = zip(outside, inside, strict=True)
        return sum(getattr(a.aval, "ndim", 0) == getattr(b.aval, "ndim", 0) for a, b in pairs)

    carried = count_whole(eqn.outvars, inner.outvars)
    fixed = count_whole(eqn.invars, inner.invars) - carried
    return Scan(body, eqn.params["length"], eqn.params["reverse"], fixed, carried)


def reached(jaxpr: Any, flags: Sequence[bool]) -> list[bool]:
    """Which results may depend on the flagged arguments."""
    return interpret(jaxpr, flags, reached_by, lambda *_: False)


def reached_by(eqn: Any, flags: list[bool]) -> list[bool]:
    """Which results of an equation may depend on the flagged operands."""
    if any(flags) and (body := body_of(eqn)) is not None:
        return reached(body, flags)
    if any(flags) and (scan := scan_of(eqn)) is not None:
        inside = reached_in_body(scan, flags)
        return scan.operands(inside)[1] + scan.results(reached(scan.body, inside))[1]
    if any(flags) and eqn.primitive.name == "cond":
        each = (reached(branch, flags[1:]) for branch in eqn.params["branches"])
        return [flags[0] or any(cases) for cases in zip(*each, strict=True)]
    if eqn.primitive.name == "optimization_barrier":
        return flags
    return [any(flags)] * len(eqn.outvars)


def reached_in_body(scan: Scan, flags: Sequence[bool]) -> list[bool]:
    """Which of the body's arguments may, on some trip, depend on the flagged operands."""
    fixed, carry, xs = scan.operands(flags)
    while True:
        after = scan.results(reached(scan.body, fixed + carry + xs))[0]
        grown = [a or b for a, b in zip(carry, after, strict=True)]
        if grown == carry:
            return fixed + carry + xs
        carry = grown
