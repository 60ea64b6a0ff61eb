"""A `scan` on the tape: unrolled if it is short, and otherwise recorded once, as a loop.

Unrolling turns the counter into constants, so that indexing costs nothing and zeros stay zeros.
"""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from ._cells import new_cells, read_at, read_whole, write_whole
from ._indexing import ACCESSES
from ._jaxprs import Scan, opened, primitives_in, reached_in_body, scan_of
from ._nodes import ZERO, NodeAlgebra, UnsupportedError
from ._values import Ahead, Cells, Declined, Taped, Value, ahead, twin_of

# Trips. A loop that indexes or slices arrays has much to gain, and a row of about its length.
_SHORT, _SHORT_IF_IT_INDEXES = 16, 128
_MOST_UNROLLED = 150_000  # equations, which take a second or two to record
_CARRIED_INTEGERS = 1024.0  # a bound that is assumed of them, and then checked


class Recorder(Protocol):
    nodes: NodeAlgebra

    def evaluate(self, closed: Any, arguments: Sequence[Value]) -> list[Value]: ...

    def taped(self, value: Value, aval: Any, tangent: bool = False) -> Taped: ...


def is_short(scan: Scan) -> bool:
    """Whether to unroll it."""
    has_xs = len(opened(scan.body).invars) > scan.fixed + scan.carried
    indexes = has_xs or not primitives_in(scan.body).isdisjoint(ACCESSES)
    if scan.length > (_SHORT_IF_IT_INDEXES if indexes else _SHORT):
        return False
    return scan.length <= 1 or scan.length * _recorded_equations(scan.body) <= _MOST_UNROLLED


def _recorded_equations(jaxpr: Any) -> int:
    total = 0
    for eqn in opened(jaxpr).eqns:
        inner = sum(map(_recorded_equations, jaxprs_in_params(eqn.params)))
        scan = scan_of(eqn)
        total += max(inner, 1) * (scan.length if scan and is_short(scan) else 1)
    return total


def unrolled(recorder: Recorder, scan: Scan, eqn: Any, operands: list[Value]) -> list[Value]:
    fixed, carry, xs = scan.operands(_with_zero_tangents(recorder, scan, eqn, operands))
    ys: dict[int, list[Value]] = {}
    for trip in scan.trips:
        slices = [_slice(x, trip) for x in xs]
        carry, ys[trip] = scan.results(recorder.evaluate(scan.body, fixed + carry + slices))
    return carry + [
        _stacked(recorder, [ys[trip][k] for trip in range(scan.length)], var.aval)
        for k, var in enumerate(scan.results(eqn.outvars)[1])
    ]


def _with_zero_tangents(recorder: Recorder, scan: Scan, eqn: Any, xs: list[Value]) -> list[Value]:
    """JAX starts a carried tangent from plain zeros, which are structural ones."""
    tangents = [isinstance(x, Taped) and x.tangent for x in xs]
    if not any(tangents):
        return xs
    return [
        recorder.taped(x, var.aval, tangent=True) if will_be and _are_zeros(x) else x
        for x, var, will_be in zip(xs, eqn.invars, reached_in_body(scan, tangents), strict=True)
    ]


def _are_zeros(x: Value) -> bool:
    return isinstance(x, np.ndarray) and x.dtype.kind == "f" and not x.any()


def _slice(x: Any, trip: int) -> Any:
    if isinstance(x, Taped):
        return Taped(x.nodes[trip, ...], x.bound, tangent=x.tangent, twin=_slice(x.twin, trip))
    if isinstance(x, Ahead):
        return ahead(lambda whole: [whole[trip]], [x])[0]
    return x[trip, ...] if isinstance(x, np.ndarray) else x


def _stacked(recorder: Recorder, parts: list[Any], aval: Any) -> Value:
    kinds = set(map(type, parts))
    if Declined in kinds:
        return next(x for x in parts if isinstance(x, Declined))
    if kinds <= {np.ndarray}:
        return np.array(parts, aval.dtype).reshape(aval.shape)
    if Taped not in kinds:
        return ahead(lambda *each: [jnp.stack(each)], parts)[0]
    tangent = any(isinstance(x, Taped) and x.tangent for x in parts)
    held = [recorder.taped(x, aval.update(shape=aval.shape[1:]), tangent) for x in parts]
    stacked = Taped(np.stack([x.nodes for x in held]), max(x.bound for x in held), tangent=tangent)
    if all(twin_of(x) is not None for x in parts):
        stacked.twin = ahead(lambda *each: [jnp.stack(each)], [*map(twin_of, parts)])[0]
    return stacked


def kept(recorder: Recorder, scan: Scan, eqn: Any, operands: list[Value]) -> list[Value]:
    """The carry and the ys lie in cells. Raises UnsupportedError if any of them is declined."""
    e = recorder.nodes
    with e.all_or_nothing():
        fixed, carry, xs = scan.operands(operands)
        _, carry_vars, xs_vars = scan.operands(eqn.invars)
        steps = _counters(scan, carry)
        held = {
            k: recorder.taped(x, var.aval)
            for k, (x, var) in enumerate(zip(carry, carry_vars, strict=True))
            if k not in steps
        }
        bounds = {k: _carried_bound(x, carry_vars[k].aval) for k, x in held.items()}
        cells = {k: new_cells(e, x.nodes.size) for k, x in held.items()}
        for k, x in held.items():
            write_whole(e, cells[k], x)
        tables = [recorder.taped(x, var.aval) for x, var in zip(xs, xs_vars, strict=True)]

        count = e.begin_loop()
        trip = e("sub", e.constant(scan.length - 1), count) if scan.reverse else count
        inside = list(carry)
        for k, step in steps.items():
            inside[k] = _counter(e, count, carry[k], step, scan.length)
        for k, x in held.items():
            cells[k].loop = e.loop
            inside[k] = read_whole(e, cells[k], x.nodes.shape, bounds[k])
        slices: list[Value] = [_slice_at(e, x, trip) for x in tables]
        results = recorder.evaluate(scan.body, fixed + inside + slices)
        found = list(map(recorder.taped, results, (v.aval for v in opened(scan.body).outvars)))
        for k in held:
            if found[k].bound > bounds[k]:
                raise UnsupportedError("carrying integers that may grow")
        # Decided before any is written, since a write makes the others' `cells` stale.
        for k in [k for k in held if found[k].cells is not cells[k]]:
            write_whole(e, cells[k], found[k])
        for k in range(scan.carried, len(found)):
            cells[k] = _write_slice(e, found[k], trip, scan.length)
        end = e.end_loop(scan.length)

    def result(k: int, aval: Any) -> Value:
        if k in steps:
            return np.asarray(carry[k] + steps[k] * scan.length, aval.dtype)  # type: ignore[operator]
        nodes = e("result", end, cells[k].numbers(aval.shape))
        if k >= scan.carried:
            nodes = np.where(found[k].nodes == ZERO, ZERO, nodes)
        stored = cells[k], cells[k].version
        return Taped(nodes, found[k].bound, tangent=found[k].tangent, stored=stored)

    return [result(k, var.aval) for k, var in enumerate(eqn.outvars)]


def _counters(scan: Scan, carry: list[Value]) -> dict[int, int]:
    """The integers that start from a constant and take a constant step, with that step."""
    body, steps = opened(scan.body), {}
    sums = {eqn.outvars[0]: eqn.invars for eqn in body.eqns if eqn.primitive.name == "add"}
    for k, (x, var) in enumerate(zip(carry, scan.operands(body.invars)[1], strict=True)):
        if (
            isinstance(x, np.ndarray)
            and x.dtype.kind == "i"
            and type(body.outvars[k]) is not Literal
        ):
            others = [term for term in sums.get(body.outvars[k], ()) if term is not var]
            if len(others) == 1 and type(others[0]) is Literal and not np.ndim(others[0].val):
                steps[k] = int(others[0].val)
    return steps


def _counter(e: NodeAlgebra, count: np.ndarray, first: Any, step: int, length: int) -> Taped:
    bound = float(np.abs(first).max(initial=0)) + abs(step) * length
    return Taped(e("add", e.constant(first), e("mul", count, e.constant(step))), bound)


def _carried_bound(x: Taped, aval: Any) -> float:
    return {"f": math.inf, "b": 1.0}.get(aval.dtype.kind, max(x.bound, _CARRIED_INTEGERS))


def _slice_at(e: NodeAlgebra, x: Taped, trip: np.ndarray) -> Taped:
    shape = x.nodes.shape[1:]
    offsets = np.arange(math.prod(shape)).reshape(shape)
    nodes = read_at(e, x, e("mul", trip, e.constant(offsets.size)), offsets)
    return Taped(np.where((x.nodes == ZERO).all(0), ZERO, nodes), x.bound, tangent=x.tangent)


def _write_slice(e: NodeAlgebra, y: Taped, trip: np.ndarray, length: int) -> Cells:
    cells = new_cells(e, length * y.nodes.size)
    e("write", e("mul", trip, e.constant(y.nodes.size)), y.nodes, cells.numbers(y.nodes.shape))
    return cells
