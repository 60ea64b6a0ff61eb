"""A derivative rule that JAX cannot lose."""

import functools
from collections.abc import Callable
from typing import Any

import jax


class lasting_jvp:
    """`jax.custom_jvp`, whose rule also serves for higher derivatives inside `scan`.

    To differentiate a `scan`, JAX hoists what is the same on every trip, and inlines each
    `custom_jvp` that it meets on the way. It leaves a `checkpoint` whole, so the function holds a
    second copy of itself within one, which recomputes nothing.
    """

    def __init__(self, function: Callable[..., Any], static: int = 0) -> None:
        """The first `static` arguments are not arrays."""
        nondiff_argnums = tuple(range(static))
        self._inner = jax.custom_jvp(function, nondiff_argnums)

        def protected(*arguments: Any) -> Any:
            keep_all = jax.checkpoint_policies.everything_saveable
            call = functools.partial(self._inner, *arguments[:static])
            return jax.checkpoint(call, prevent_cse=False, policy=keep_all)(*arguments[static:])

        self._outer = jax.custom_jvp(protected, nondiff_argnums)

    def defjvp(self, rule: Callable[..., Any], symbolic_zeros: bool = False) -> Callable[..., Any]:
        for function in (self._inner, self._outer):
            function.defjvp(rule, symbolic_zeros=symbolic_zeros)
        return rule

    def __call__(self, *arguments: Any) -> Any:
        return self._outer(*arguments)
