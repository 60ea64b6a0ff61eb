"""From a jaxpr to instructions: calls, loops, branches and the kernel's handlers."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from ..rows import body_of, interpret, primitives_in, pruned, tape_call
from ._code import BOOL, Builder, Instruction, Operation, UnsupportedError
from ._rules import RULES
from ._views import View

_HANDLERS = ("factor", "multiply", "solve", "rows")  # as in native/src/bytecode_reader.h


def translate(code: Builder, jaxpr: Any, arguments: Sequence[View]) -> list[View]:
    """Write the instructions of a closed jaxpr, and give its results."""

    def equation(eqn: Any, operands: list[View]) -> Sequence[View]:
        name, operands = eqn.primitive.name, [*map(code.as_known, operands)]
        # Each member follows its own branches here, so a rule for `vmap` has nothing to add.
        body = eqn.params["call"] if name == "custom_vmap_call" else body_of(eqn)
        if body is not None:
            return translate(code, body, operands)
        if name in _CONTROL:
            return _CONTROL[name](code, eqn, operands)
        if name not in RULES:
            raise UnsupportedError(name)
        try:
            found = RULES[name](code, eqn.outvars[0].aval, *operands, **eqn.params)
        except UnsupportedError as error:
            raise UnsupportedError(f"{name} {error}") from None
        return [found] if isinstance(found, View) else found

    def constant(value: Any, var: Any) -> View:
        return code.constant(value, var.aval.dtype, var.aval.shape)

    return interpret(jaxpr, arguments, equation, constant)


def _branch(code: Builder, flag: View, results: Sequence[View], body: Callable[[], Any]) -> None:
    """The members whose flag is set write what `body` gives into the results."""
    with code.block():
        code.keep(flag)
        for x, value in zip(results, body(), strict=True):
            code.write(Operation.COPY, x, value, ends_block=True)


def _cond(code: Builder, eqn: Any, operands: list[View]) -> list[View]:
    (index, *given), branches = operands, eqn.params["branches"]
    if index.scalar is not None:
        return translate(code, branches[int(index.scalar)], given)
    results = [code.buffer(x.aval.dtype, x.aval.shape, varies=True) for x in eqn.outvars]
    index = (len(branches) == 2 and code.flags_behind(index)) or index
    for k, branch in enumerate(branches):
        flag = code.each(Operation.EQUALS, BOOL, index, code.constant(k, index.dtype))
        flag = index if index.dtype == BOOL and k else flag
        _branch(code, flag, results, functools.partial(translate, code, branch, given))
    return results


class _While:
    def __init__(self, code: Builder, eqn: Any, operands: list[View]) -> None:
        tested, fixed = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
        self.code, self.first = code, operands[tested + fixed :]
        self._test = eqn.params["cond_jaxpr"], operands[:tested]
        # JAX drops no work inside a loop, and a tape would compute all its unused results.
        body = pruned(eqn.params["body_jaxpr"], range(len(self.first)))
        self._body = body, operands[tested : tested + fixed]

    def test(self, carry: Sequence[View]) -> View:
        (flag,) = translate(self.code, self._test[0], [*self._test[1], *carry])
        if flag.shape:
            raise UnsupportedError("a loop that is batched already")
        return flag

    def trip(self, carry: Sequence[View]) -> list[View]:
        return translate(self.code, self._body[0], [*self._body[1], *carry])

    def loop(self, first: Sequence[View]) -> list[View]:
        code = self.code
        carry = [code.buffer(x.dtype, x.shape, varies=True) for x in first]
        for x, value in zip(carry, first, strict=True):
            code.write(Operation.COPY, x, value)
            x.buffer.depth += 1
        with code.block(is_loop=True) as loop:
            test = code.keep(self.test(carry))
            # All are replaced at once, so one that becomes another is set aside first.
            own = {x.buffer for x in carry}
            pairs = [(x, new) for x, new in zip(carry, self.trip(carry), strict=True) if x != new]
            for x, new in [(x, code.copied(new) if new.buffer in own else new) for x, new in pairs]:
                code.write(Operation.COPY, x, new, ends_block=True)
                x.buffer.carried_by = test
            loop.code.append(Instruction(Operation.REPEAT))
        for x in carry:
            x.buffer.depth -= 1
        return carry

    def _if_going(self, carry: Sequence[View], body: Callable[[Any], Any]) -> list[View]:
        code, flag = self.code, self.test(carry)
        results = [code.buffer(x.dtype, x.shape, varies=True) for x in carry]
        stops = code.each(Operation.EQUALS, BOOL, flag, code.constant(False, BOOL))
        _branch(code, stops, results, lambda: carry)
        _branch(code, flag, results, lambda: body(carry))
        return results

    def run(self) -> list[View]:
        """An innermost loop often takes one trip, most of whose work on zeros folds away if that
        trip is peeled off."""
        if "while" in primitives_in(self._body[0]) or not any(b.is_loop for b in self.code.blocks):
            return self.loop(self.first)
        return self._if_going(self.first, lambda first: self._if_going(self.trip(first), self.loop))


def _rows(code: Builder, eqn: Any, operands: list[View]) -> list[View]:
    call = tape_call(eqn, [x.buffer.varies for x in operands], code.members)
    if isinstance(call, str):
        raise UnsupportedError(f"rows that are off the tape, for {call}")
    return translate(code, call, operands)


def _handler(code: Builder, eqn: Any, operands: list[View]) -> list[View]:
    handler = eqn.params["handler"]
    if handler.name not in _HANDLERS:
        raise UnsupportedError(handler.name)
    operands = [code.dense(x) for x in operands]
    # The tape's option counts the axes of rows, and the members are one more.
    words = _HANDLERS.index(handler.name), handler.option + (handler.name == "rows")

    def make(new: Callable[..., View]) -> list[View]:
        results = [new(x.aval.dtype, x.aval.shape) for x in eqn.outvars]
        code.blocks[-1].code.append(Instruction(Operation.HANDLER, results, operands, words))
        return results

    return code.once(handler, operands, make)


_CONTROL = {
    "while": lambda *given: _While(*given).run(),
    "cond": _cond,
    "map_rows": _rows,
    "kernel_call": _handler,
}
