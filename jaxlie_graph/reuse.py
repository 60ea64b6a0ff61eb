"""Jitted functions whose traces may outlive the process, as the command's do."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax

from .arrays import is_traced

F = TypeVar("F", bound=Callable[..., Any])
# Gives the result of a jitted function, from its static arguments and the others.
Store = Callable[[Any, tuple[Any, ...], tuple[Any, ...]], Any]

_store: contextvars.ContextVar[Store | None] = contextvars.ContextVar("of traces", default=None)


def reusable_jit(static: int = 0) -> Callable[[F], F]:
    """`jax.jit` for positional arguments, of which the first `static` are static."""

    def decorate(function: F) -> F:
        jitted = jax.jit(function, static_argnums=range(static))

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            if (store := _store.get()) is None or is_traced(arguments):
                return jitted(*arguments)
            with traces_from(None):
                return store(jitted, arguments[:static], arguments[static:])

        return cast(F, call)

    return decorate


@contextlib.contextmanager
def traces_from(store: Store | None) -> Iterator[None]:
    """Inside, each concrete call of a `reusable_jit` goes through the store."""
    token = _store.set(store)
    try:
        yield
    finally:
        _store.reset(token)
