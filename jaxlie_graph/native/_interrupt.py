"""Ctrl-C while the kernel runs."""

import contextlib
import signal
import threading
from collections.abc import Callable
from typing import TypeVar

import jax

from ._library import library

T = TypeVar("T")


def _finished(results: T) -> T:
    """All results of one call are ready together."""
    jax.tree.leaves(results)[0].block_until_ready()
    return results


def interruptibly(call: Callable[[], T]) -> T:
    """The finished result of a jitted call. Ctrl-C ends the kernel's work on it, and is raised.

    The kernel cannot tell whose work it does, so what other threads have given it then fails too.
    """
    kernel, is_main = library(), threading.current_thread() is threading.main_thread()
    if not (kernel and is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
        return _finished(call())
    found = None
    try:
        kernel.jaxlie_graph_listen_for_interrupt(True)
        found = call()
        return _finished(found)
    except KeyboardInterrupt:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.block_until_ready(found)  # until the kernel has seen it
        raise KeyboardInterrupt from None
    finally:
        kernel.jaxlie_graph_listen_for_interrupt(False)
