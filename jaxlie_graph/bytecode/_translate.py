"""From a jaxpr to instructions: calls, loops, branches and the kernel's handlers."""

from collections.abc import Callable, Sequence
from typing import Any

from ..rows import body_of, interpret, pruned, tape_call
from ._code import BOOL, Builder, Instruction, Operation, UnsupportedError
from ._rules import RULES
from ._views import View

_HANDLERS = ("factor", "multiply", "solve", "rows")  # as in native/src/bytecode_reader.h


def translate(code: Builder, jaxpr: Any, arguments: Sequence[View]) -> list[View]:
    """Write the instructions of a closed jaxpr, and give its results."""

    def equation(eqn: Any, operands: list[View]) -> Sequence[View]:
        name = eqn.primitive.name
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


def _needed(jaxpr: Any) -> Any:
    """JAX drops no work inside a loop, and a tape would compute all its unused results."""
    return pruned(jaxpr, range(len(jaxpr.out_avals)))


def _while(code: Builder, eqn: Any, operands: list[View]) -> list[View]:
    of_test, of_body = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
    first = operands[of_test + of_body :]
    carry = [code.buffer(x.dtype, x.shape, varies=True) for x in first]
    for x, value in zip(carry, first, strict=True):
        code.write(Operation.COPY, x, value)
        x.buffer.depth += 1
    with code.block(is_loop=True) as loop:
        (flag,) = translate(code, eqn.params["cond_jaxpr"], [*operands[:of_test], *carry])
        if flag.shape:
            raise UnsupportedError("a loop that is batched already")
        test = Instruction(Operation.KEEP, operands=[flag])
        loop.code.append(test)
        fixed = operands[of_test : of_test + of_body]
        after = translate(code, _needed(eqn.params["body_jaxpr"]), [*fixed, *carry])

        # All are replaced at once, so one that becomes another is set aside first.
        own = {x.buffer for x in carry}
        pairs = [(x, new) for x, new in zip(carry, after, strict=True) if x != new]
        for x, new in [(x, code.copied(new) if new.buffer in own else new) for x, new in pairs]:
            code.write(Operation.COPY, x, new, ends_block=True)
            x.buffer.carried_by = test
        loop.code.append(Instruction(Operation.REPEAT))
    for x in carry:
        x.buffer.depth -= 1
    return carry


def _cond(code: Builder, eqn: Any, operands: list[View]) -> list[View]:
    (index, *given), branches = operands, eqn.params["branches"]
    if index.scalar is not None:
        return translate(code, branches[int(index.scalar)], given)
    results = [code.buffer(x.aval.dtype, x.aval.shape, varies=True) for x in eqn.outvars]
    index = (len(branches) == 2 and code.flags_behind(index)) or index
    for k, branch in enumerate(branches):
        flag = code.each(Operation.EQUALS, BOOL, index, code.constant(k, index.dtype))
        flag = index if index.dtype == BOOL and k else flag
        with code.block() as block:
            block.code.append(Instruction(Operation.KEEP, operands=[flag]))
            for x, value in zip(results, translate(code, branch, given), strict=True):
                code.write(Operation.COPY, x, value, ends_block=True)
    return results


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


_CONTROL = {"while": _while, "cond": _cond, "map_rows": _rows, "kernel_call": _handler}
