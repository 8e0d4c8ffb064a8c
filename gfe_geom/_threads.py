"""Threads over chunks of cells, with results that do not depend on their number."""

import operator
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import numba
from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_count: int = numba.config.NUMBA_NUM_THREADS

# autograd numbers its nested traces with one global counter, so only one thread may trace.
tracing = threading.RLock()


def set_num_threads(count: int) -> int:
    """Choose how many threads assemble, and return the previous number.

    The default is ``NUMBA_NUM_THREADS``, or else the number of cores. Results are the same for
    every choice.

    Examples
    --------
    >>> before = set_num_threads(1)
    >>> set_num_threads(before)
    1
    """
    global _count
    if operator.index(count) < 1:
        raise ValueError(f"The number of threads must be at least 1, not {count}.")
    previous, _count = _count, operator.index(count)
    return previous


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def serial_blas() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread: its idle workers spin, which takes the cores from ours."""
    return _thread_pools().limit(limits=1, user_api="blas")


def in_order(
    tasks: Sequence[Task],
    work: Callable[[Task], Outcome],
    merge: Callable[[Outcome], None],
    threaded: bool = True,
) -> None:
    """Run ``merge(work(task))`` for each task: the work side by side, the merges in order."""
    queue = enumerate(tasks)
    turn = threading.Condition()
    merged = 0
    failures: list[BaseException] = []

    def wait_for(index: int) -> bool:
        with turn:
            turn.wait_for(lambda: merged == index or bool(failures))
        return not failures

    def worker() -> None:
        nonlocal merged
        while not failures:
            with turn:
                item = next(queue, None)
            if item is None:
                return
            try:
                outcome = work(item[1])
                if wait_for(item[0]):
                    merge(outcome)
            except BaseException as error:
                # Waiting makes the error that is raised the first in order, for any thread count.
                if not isinstance(error, Exception) or wait_for(item[0]):
                    failures.append(error)
            with turn:
                merged += 1
                turn.notify_all()

    extra = min(_count, len(tasks)) - 1 if threaded else 0
    threads = [threading.Thread(target=worker, daemon=True) for _ in range(extra)]
    for thread in threads:
        thread.start()
    try:
        worker()
    except BaseException as interrupt:
        with turn:
            failures.append(interrupt)
            turn.notify_all()
    for thread in threads:
        thread.join()
    if failures:
        raise failures[0]
