"""Which results of a linear function may depend on which of its arguments, read from its jaxpr.

Each element carries a set of arguments, as the bits of a Python integer (Griewank and Walther,
Evaluating Derivatives, 2008, chapter 7). Where nothing is known of an operation, all of its results
depend on all of its operands, so a zero that is found here is always a zero.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ._indexing import ACCESSES, access_of
from ._jaxprs import Scan, body_of, interpret, opened, reached_by, scan_of
from ._loops import is_short
from ._rules import RULES, parameters
from ._scalarize import IDENTITIES, Scalarizer, constant

# An array of sets, of dtype object; a constant; or None for another value that depends on nothing.
Value = np.ndarray | None

_EVERY = -1  # the set that leaves any other as it is in an intersection
_MOST_PRODUCTS = 1 << 20  # in which a constant matrix's zeros are looked for


def dependence(jaxpr: Any) -> np.ndarray:
    """Booleans (m, n) for a closed jaxpr from one vector (n,) to one vector (m,)."""
    (given,), (result,) = jaxpr.in_avals, jaxpr.out_avals
    with np.errstate(all="ignore"):
        (found,) = _Analysis(given.dtype).evaluate(jaxpr, [_singletons(0, given.shape)])
    return _as_booleans(_sets(found, result.shape), given.size)


def _singletons(first: int, shape: tuple[int, ...]) -> np.ndarray:
    count = int(np.prod(shape))
    return np.array([1 << k for k in range(first, first + count)], object).reshape(shape)


def _as_booleans(sets: Sequence[int] | np.ndarray, count: int) -> np.ndarray:
    size = -(-count // 8)
    packed = np.frombuffer(b"".join(x.to_bytes(size, "little") for x in sets), np.uint8)
    return np.unpackbits(packed.reshape(len(sets), size), 1, count, "little").astype(bool)


def _depends(x: Any) -> bool:
    return x is not None and x.dtype == object


def _sets(x: Any, shape: tuple[int, ...]) -> np.ndarray:
    return x if _depends(x) else np.zeros(shape, object)


def _union(x: np.ndarray, axis: Any = None, keepdims: Any = False) -> np.ndarray:
    return np.asarray(np.bitwise_or.reduce(x, axis, initial=0, keepdims=keepdims), object)


def _union_of_all(xs: Sequence[Value]) -> int:
    return functools.reduce(operator.or_, (_union(x).item() for x in xs if _depends(x)), 0)  # type: ignore[arg-type]


def _combined(combine: np.ufunc, operands: Sequence[Any]) -> np.ndarray:
    """NumPy would cut a lone set down to 64 bits."""
    arrays = (np.asarray(x, object) for x in operands)
    return functools.reduce(lambda a, b: np.asarray(combine(a, b), object), arrays)


class _Unions:
    """The algebra in which a result depends on all that its operands depend on."""

    def __call__(self, op: str, *operands: np.ndarray) -> np.ndarray:
        return _combined(np.bitwise_or, operands)

    def constant(self, value: Any) -> np.ndarray:
        return np.zeros(np.shape(value), object)


class _Scalings(_Unions):
    """The same, where one factor of each product is `_EVERY` or, for a known zero, empty."""

    def __call__(self, op: str, *operands: np.ndarray) -> np.ndarray:
        return _combined(np.bitwise_and if op == "mul" else np.bitwise_or, operands)


def _known(value: Any, var: Any) -> Value:
    """A traced constant could be anything."""
    found = None if isinstance(value, jax.core.Tracer) else constant(value, var)
    return found if isinstance(found, np.ndarray) else None


class _Analysis:
    def __init__(self, dtype: np.dtype) -> None:
        self._folder = Scalarizer(dtype)

    def evaluate(self, closed: Any, arguments: Sequence[Value]) -> list[Value]:
        return interpret(closed, arguments, self._equation, _known)

    def _equation(self, eqn: Any, xs: list[Any]) -> Sequence[Value]:
        name, nothing = eqn.primitive.name, [None] * len(eqn.outvars)
        if name in IDENTITIES:
            return xs
        moving = any(map(_depends, xs))
        if not moving and xs and all(x is None for x in xs):
            return nothing
        if (body := body_of(eqn)) is not None:
            return self.evaluate(body, xs)
        if not moving:
            if eqn.effects or any(x is None for x in xs):
                return nothing
            return [
                y if isinstance(y, np.ndarray) else None for y in self._folder.equation(eqn, xs)
            ]
        found = self._by_rule(eqn, xs)
        if found is not None:
            return found
        everything = _union_of_all(xs)
        return [np.full(var.aval.shape, everything, object) for var in eqn.outvars]

    def _by_rule(self, eqn: Any, xs: list[Any]) -> Sequence[Value] | None:
        name = eqn.primitive.name
        if (scan := scan_of(eqn)) is not None:
            return (
                self._unrolled(scan, eqn, xs) if is_short(scan) else self._summarised(scan, eqn, xs)
            )
        if name == "while":
            return self._while(eqn, xs)
        if name == "cond" and not _depends(xs[0]):
            each = [self.evaluate(branch, xs[1:]) for branch in eqn.params["branches"]]
            return [_either(cases) for cases in zip(*each, strict=True)]
        sets = [_sets(x, var.aval.shape) for x, var in zip(xs, eqn.invars, strict=True)]
        if name == "select_n" and xs[0] is not None and not _depends(xs[0]):
            return [np.asarray(np.choose(xs[0].astype(int), sets[1:], mode="clip"), object)]
        if name in ("select_n", "convert_element_type"):
            return [_Unions()(name, *sets)]
        if name in ACCESSES:
            return _indexed(eqn, xs, sets)
        found = parameters(RULES[name].function, eqn) if name in RULES else None
        if found is None:
            return None
        if name in ("mul", "dot_general") and not all(map(_depends, xs)):
            return [_scaled(eqn, xs, found)]
        result = RULES[name].function(_Unions(), *sets, **found)
        results = result if eqn.primitive.multiple_results else [result]
        return [np.asarray(y, object) for y in results]

    def _unrolled(self, scan: Scan, eqn: Any, operands: list[Value]) -> list[Value]:
        return _scanned(scan, eqn, operands, functools.partial(self.evaluate, scan.body))

    def _summarised(self, scan: Scan, eqn: Any, operands: list[Value]) -> list[Value]:
        """The body is read once, with no knowledge of the trip."""
        fixed, _, xs = scan.operands(operands)
        carried = scan.results(reached_by(eqn, list(map(_depends, operands))))[0]
        moving = [*map(_depends, fixed), *carried, *map(_depends, xs)]
        summary = self._summary(scan.body, moving, fixed)
        is_steady = all((x == x[:1]).all() for x in xs if _depends(x))  # type: ignore[index]
        return _scanned(scan, eqn, operands, summary, is_steady)

    def _while(self, eqn: Any, operands: list[Value]) -> list[Value]:
        """Whatever any number of trips could give."""
        body, first = eqn.params["body_jaxpr"], eqn.params["cond_nconsts"]
        fixed = operands[first : first + eqn.params["body_nconsts"]]
        carry = operands[first + len(fixed) :]
        summary = self._summary(body, [*map(_depends, fixed), *[True] * len(carry)], fixed)
        while True:
            grown = list(map(_either, zip(carry, summary(fixed + carry), strict=True)))
            if _are_equal(grown, carry):
                return grown
            carry = grown

    def _summary(self, body: Any, moving: list[bool], fixed: list[Value]) -> Callable[..., Any]:
        """The body as a function of sets, which costs little however long the body is."""
        shapes = [var.aval.shape for var in opened(body).invars]
        arguments, count = [*fixed, *[None] * (len(shapes) - len(fixed))], 0
        chosen = np.flatnonzero(moving).tolist()
        for k in chosen:
            arguments[k] = _singletons(count, shapes[k])
            count += int(np.prod(shapes[k]))
        results: list[Any] = self.evaluate(body, arguments)
        distinct = list({x for y in results if _depends(y) for x in y.flat})
        members, number = _as_booleans(distinct, count), {x: k for k, x in enumerate(distinct)}
        places = [
            np.array([number[x] for x in y.flat], int).reshape(y.shape) if _depends(y) else None
            for y in results
        ]

        def apply(given: Sequence[Value]) -> list[Value]:
            parts = [_sets(given[k], shapes[k]).ravel() for k in chosen]
            flat = np.concatenate([np.zeros(0, object), *parts])
            unions = np.array([_union(flat[own]).item() for own in members], object)
            return [None if at is None else np.asarray(unions[at], object) for at in places]

        return apply


def _scanned(
    scan: Scan, eqn: Any, operands: list[Any], body: Callable[..., Any], is_steady: bool = False
) -> list[Value]:
    """If every trip is alike, `is_steady`, they end as soon as one changes nothing."""
    fixed, carry, xs = scan.operands(operands)
    ys = [np.zeros(var.aval.shape, object) for var in scan.results(eqn.outvars)[1]]
    for done, trip in enumerate(scan.trips):
        before = carry
        carry, slices = scan.results(
            body(fixed + carry + [x if x is None else x[trip, ...] for x in xs])
        )
        has_settled = is_steady and _are_equal(carry, before)
        for y, part in zip(ys, slices, strict=True):
            if _depends(part):
                y[list(scan.trips[done:]) if has_settled else [trip]] = part[None]
        if has_settled:
            break
    return carry + [y if y.any() else None for y in ys]


def _are_equal(these: Sequence[Any], those: Sequence[Any]) -> bool:
    def same(a: Any, b: Any) -> bool:
        return np.array_equal(a, b) if _depends(a) and _depends(b) else _depends(a) == _depends(b)

    return all(map(same, these, those))


def _either(cases: Sequence[Any]) -> Value:
    moving = [x for x in cases if _depends(x)]
    return _Unions()("or", *moving) if moving else None


def _scaled(eqn: Any, xs: list[Any], found: dict[str, Any]) -> np.ndarray:
    """A product with a factor that depends on nothing, and whose known zeros count."""
    k = int(_depends(xs[0]))
    factor, operands = xs[k], list(xs)
    if eqn.primitive.name == "dot_general":
        summed = found["dimension_numbers"][0]
        products = eqn.outvars[0].aval.size * np.prod([xs[1 - k].shape[a] for a in summed[1 - k]])
        if factor is None or products > _MOST_PRODUCTS:
            shape = [1 if a in summed[k] else n for a, n in enumerate(eqn.invars[k].aval.shape)]
            factor, operands[1 - k] = np.ones(shape), _union(xs[1 - k], tuple(summed[1 - k]), True)
    elif factor is None:
        return np.broadcast_to(xs[1 - k], eqn.outvars[0].aval.shape)
    operands[k] = np.where(factor == 0, 0, _EVERY).astype(object)
    return np.asarray(RULES[eqn.primitive.name].function(_Scalings(), *operands, **found), object)


def _indexed(eqn: Any, xs: list[Any], sets: list[np.ndarray]) -> list[Value] | None:
    access, e = access_of(eqn), _Unions()
    if access is None or any(map(_depends, indices := xs[access.index_operands])):
        return None
    other = e.constant(0) if access.update_operand is None else sets[access.update_operand]
    if all(x is not None for x in indices):
        positions = access.positions(np, sets[0].shape, *indices)
        return [np.asarray(access.at_known(e, positions, sets[0], other), object)]
    # Unknown indices mix only along the axes that they index.
    offsets, _ = access.windows(sets[0].shape)
    along = tuple(access.indexed)
    if access.update_operand is None:
        return [
            np.asarray(
                np.broadcast_to(_union(sets[0], along, True), sets[0].shape).ravel()[offsets],
                object,
            )
        ]
    written = np.zeros(sets[0].size, object)
    np.bitwise_or.at(written, offsets.ravel(), other.ravel())
    return [e("or", sets[0], _union(written.reshape(sets[0].shape), along, True))]
