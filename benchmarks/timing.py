"""Clocks, fresh processes and tables."""

import functools
import multiprocessing
import resource
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax

jax.config.update("jax_enable_x64", True)


def once(function: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def repeated(function: Callable[[], Any], least: int) -> list[Any]:
    """The results of this many runs, and of as many more as start within two seconds."""
    results, end = [], time.perf_counter() + 2
    while len(results) < least or time.perf_counter() < end:
        results.append(function())
    return results


def warm(function: Callable[[], Any], runs: int = 5) -> float:
    """The median, after one run that is not counted."""
    function()
    return statistics.median(once(function)[0] for _ in range(runs))


class Run(NamedTuple):
    result: Any
    first: float  # seconds to trace and compile
    seconds: float
    scratch: int  # bytes


def compiled_run(function: Callable[..., Any], *arguments: Any) -> Run:
    first, program = once(lambda: jax.jit(function).lower(*arguments).compile())
    call = functools.partial(program, *arguments)
    return Run(call(), first, warm(call), program.memory_analysis().temp_size_in_bytes)


def peak_megabytes() -> float:
    """Of this process. Linux's `ru_maxrss` would include the process that started it."""
    try:
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if "VmHWM" in line) / 1024
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """So that nothing is compiled yet, and peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def ms(seconds: float) -> str:
    return f"{1e3 * seconds:,.{1 if seconds < 0.1 else 0}f}"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Markdown, a row at a time."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
