"""Ctrl-C while the kernel runs."""

import contextlib
import signal
import threading
from collections.abc import Callable
from typing import TypeVar

import jax

from ._library import library

T = TypeVar("T")


def interruptibly(call: Callable[[], T]) -> T:
    """The finished result of a jitted call. Ctrl-C ends the kernel's work on it, and is raised.

    The kernel cannot tell whose work it does, so what other threads have given it then fails too.
    """
    kernel, is_main = library(), threading.current_thread() is threading.main_thread()
    if not (kernel and is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
        return jax.block_until_ready(call())
    found = None
    try:
        kernel.jaxlie_graph_listen_for_interrupt(True)
        found = call()
        return jax.block_until_ready(found)
    except KeyboardInterrupt:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.block_until_ready(found)  # until the kernel has seen it
        raise KeyboardInterrupt from None
    finally:
        kernel.jaxlie_graph_listen_for_interrupt(False)
