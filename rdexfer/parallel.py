"""Runs work on several threads, in order and in bounded memory."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

A = TypeVar("A")
T = TypeVar("T")


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def ordered_map(
    function: Callable[[A], T], items: Iterable[A], *, threads: int, ahead: int, name: str
) -> Generator[T, None, None]:
    """Yield `function(item)` for each item, in order, with at most `ahead` more items taken meanwhile.

    `items` is read in the caller's thread. With one thread, the calls also run in order. When the
    generator ends, fails or is closed, calls that have not begun are dropped and the others are awaited.
    """
    pool = ThreadPoolExecutor(threads, name)
    pending: deque[Future[T]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
