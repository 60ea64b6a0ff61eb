"""A function of one row, and the functions that differentiation derives from it.

A derived program knows its shapes at once, and is traced only when it is lowered. Reverse mode
therefore never traces the forward derivative that it transposes, and dead code costs nothing.
Either derivative is taken in the other mode if the function has only that.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxpr_as_fun

from ._modes import first_traced, pulled_forward, pushed_in_reverse
from ._tape import Recording, Tape

Places = tuple[int, ...]  # among a program's inputs or outputs


def _once(method: Callable[..., "Program"]) -> Callable[..., "Program"]:
    """Equal derivations give one program, which JAX's caches compare by identity."""

    @functools.wraps(method)
    def cached(self: "Program", *places: Hashable) -> "Program":
        key = (method.__name__, *places)
        if key not in self.derived:
            self.derived[key] = method(self, *places)
            self.derived[key].effects = self.effects
        return self.derived[key]

    return cached


class Program:
    """From arrays of the shapes `inputs` to a list of arrays of the shapes `outputs`."""

    def __init__(self, function: Callable[..., Any], inputs: Any, outputs: Any) -> None:
        self.function = function
        self.inputs = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in inputs]
        self.outputs = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in outputs]
        self.effects: Any = frozenset()
        self.derived: dict[Hashable, Program] = {}
        # The program whose forward derivative this is, which inputs move, and for which outputs.
        self.origin: tuple[Program, Places, Places] | None = None
        # Likewise, the program whose pullback this is.
        self.pulls: tuple[Program, Places, Places] | None = None
        # The program that this is some outputs of, and whose trace serves for both.
        self.whole: tuple[Program, Places] | None = None
        self._ways: Sequence[Callable[..., Any]] = ()
        self._recordings: dict[frozenset[int], Recording] = {}
        self._tapes: dict[frozenset[int], Tape] = {}

    @classmethod
    def of(cls, jaxpr: Any) -> "Program":
        program = cls(jaxpr_as_fun(jaxpr), jaxpr.in_avals, jaxpr.out_avals)
        vars(program)["jaxpr"], program.effects = jaxpr, jaxpr.effects
        return program

    @classmethod
    def derivative(cls, ways: Sequence[Callable[..., Any]], inputs: Any, outputs: Any) -> "Program":
        """The first of these equal functions that JAX can trace."""

        def function(*row: Array) -> Any:
            way, jaxpr = program._chosen
            # The jaxpr was traced on no mesh, so `vmap` could not shard it over explicit axes.
            is_explicit = any(jax.typeof(x).sharding.mesh.explicit_axes for x in row)
            return way(*row) if is_explicit else jaxpr_as_fun(jaxpr)(*row)

        program = cls(function, inputs, outputs)
        program._ways = ways
        return program

    def __repr__(self) -> str:
        return f"<{len(self.inputs)} arrays to {len(self.outputs)}>"

    @functools.cached_property
    def jaxpr(self) -> Any:
        return self._chosen[1] if self._ways else jax.make_jaxpr(self.function)(*self.inputs)

    @functools.cached_property
    def _chosen(self) -> tuple[Callable[..., Any], Any]:
        return first_traced(self._ways, *self.inputs)

    def obstacle(self, rows: int, shared: frozenset[int] = frozenset()) -> str | None:
        """What keeps these rows off the tape, when all have the same `shared` inputs."""
        return self._recording(shared).obstacle(rows)

    def tape(self, shared: frozenset[int] = frozenset()) -> Tape:
        """Only if there is no obstacle."""
        if shared not in self._tapes:
            self._tapes[shared] = self._recording(shared).compiled(shared)
        return self._tapes[shared]

    def _recording(self, shared: frozenset[int]) -> Recording:
        for known, recording in self._recordings.items():
            if known == shared or recording.serves_any_sharing:
                return recording
        whole, kept = self.whole or (self, range(len(self.outputs)))
        return self._recordings.setdefault(shared, Recording(whole.jaxpr, kept, shared))

    @_once
    def only(self, kept: Places) -> "Program":
        """With just these outputs."""
        if len(kept) == len(self.outputs):
            return self
        if self.origin is not None:
            base, moving, outputs = self.origin
            return base.pushforward(moving, _pick(outputs, kept))
        outputs = _pick(self.outputs, kept)
        part = Program(lambda *row: _pick(self.function(*row), kept), self.inputs, outputs)
        part.whole = (self, kept)
        return part

    @_once
    def batched(self, axes: tuple[int | None, ...], size: int) -> "Program":
        """Its `vmap` over these axes of the inputs."""

        def widen(x: Any, axis: int | None) -> Any:
            shape = x.shape if axis is None else (*x.shape[:axis], size, *x.shape[axis:])
            return jax.ShapeDtypeStruct(shape, x.dtype)

        inputs, outputs = map(widen, self.inputs, axes), [widen(x, 0) for x in self.outputs]
        return Program(jax.vmap(self.function, axes), inputs, outputs)

    @_once
    def pushforward(self, moving: Places, outputs: Places) -> "Program":
        """From the inputs and the tangents of those that move, to these outputs' tangents."""
        n = len(self.inputs)

        def push(*row: Array) -> tuple[Array, ...]:
            function = self._of_some(row[:n], moving, outputs)
            return jax.jvp(function, _pick(row, moving), row[n:])[1]

        def push_in_reverse(*row: Array) -> tuple[Array, ...]:
            function = self._of_some(row[:n], moving, outputs)
            return pushed_in_reverse(function, _pick(row, moving), row[n:])

        inputs = [*self.inputs, *_pick(self.inputs, moving)]
        program = Program.derivative([push, push_in_reverse], inputs, _pick(self.outputs, outputs))
        program.origin = (self, moving, outputs)
        return program

    @_once
    def pullback(self, moving: Places, given: Places) -> "Program":
        """From the inputs and the given outputs' cotangents, to those of the moving inputs."""
        n = len(self.inputs)

        def transposed(*row: Array) -> tuple[Array, ...]:
            """A quarter quicker to trace than `jax.vjp`, which splits each equation by itself."""
            function, at = self._of_some(row[:n], moving, given), _pick(row, moving)
            return jax.linear_transpose(lambda *dots: jax.jvp(function, at, dots)[1], *at)(row[n:])

        def pull(*row: Array) -> tuple[Array, ...]:
            _, back = jax.vjp(self._of_some(row[:n], moving, given), *_pick(row, moving))
            return back(row[n:])

        def pull_forward(*row: Array) -> tuple[Array, ...]:
            function = self._of_some(row[:n], moving, given)
            return pulled_forward(function, _pick(row, moving), row[n:])

        inputs = [*self.inputs, *_pick(self.outputs, given)]
        ways = [transposed, pull, pull_forward]
        program = Program.derivative(ways, inputs, _pick(self.inputs, moving))
        program.pulls = (self, moving, given)
        return program

    def transpose(self, linear: Places, given: Places) -> tuple["Program", Places]:
        """The pullback to inputs in which this is linear, and the other inputs that it takes."""
        if self.origin is not None:
            base, moving, outputs = self.origin
            n = len(base.inputs)
            if min(linear) >= n:
                moved = _pick(moving, [k - n for k in linear])
                return base.pullback(moved, _pick(outputs, given)), tuple(range(n))
        known = tuple(k for k in range(len(self.inputs)) if k not in linear)
        return self._pullback_at_zero(linear, given, known), known

    @_once
    def _pullback_at_zero(self, linear: Places, given: Places, known: Places) -> "Program":
        def pull(*row: Array) -> Any:
            held = dict(zip(known, row, strict=False))
            point = [held.get(k, jnp.zeros(x.shape, x.dtype)) for k, x in enumerate(self.inputs)]
            return self.pullback(linear, given).function(*point, *row[len(known) :])

        inputs = [*_pick(self.inputs, known), *_pick(self.outputs, given)]
        return Program(pull, inputs, _pick(self.inputs, linear))

    def _of_some(self, row: Sequence[Any], chosen: Places, outputs: Places) -> Callable[..., Any]:
        """Some outputs as a function of the chosen inputs, with the others held."""

        def function(*values: Array) -> tuple[Array, ...]:
            replaced = dict(zip(chosen, values, strict=True))
            return _pick(self.function(*(replaced.get(k, x) for k, x in enumerate(row))), outputs)

        return function


def _pick(items: Sequence[Any], places: Sequence[int]) -> tuple[Any, ...]:
    return tuple(items[k] for k in places)
