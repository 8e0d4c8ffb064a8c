"""Threads over chunks of cells, with results that do not depend on their number."""

import operator
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import numba
from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_count: int = numba.config.NUMBA_NUM_THREADS
_chosen = "NUMBA_NUM_THREADS" in os.environ

# autograd numbers its nested traces with one global counter, so only one thread may trace.
tracing = threading.RLock()
_limiting = threading.Lock()


def set_num_threads(count: int) -> int:
    """Choose how many threads assemble, and return the previous number.

    The default is ``NUMBA_NUM_THREADS``, or else the number of cores, which the ranks of a space
    with ``comm=`` share. Results are the same for every choice.

    Examples
    --------
    >>> before = set_num_threads(1)
    >>> set_num_threads(before)
    1
    """
    global _count, _chosen
    if operator.index(count) < 1:
        raise ValueError(f"The number of threads must be at least 1, not {count}.")
    previous, _count, _chosen = _count, operator.index(count), True
    return previous


def share_cores(processes: int) -> None:
    """Leave room for so many processes on this machine, unless the user has chosen."""
    global _count
    if not _chosen:
        _count = min(_count, max(1, (os.cpu_count() or 1) // processes))


def thread_count() -> int:
    return _count


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread: its idle workers spin, which takes the cores from ours.

    A library that is serial already is left alone. The limit may be that of another thread, and
    to restore it after that thread has left would make it last.
    """
    with ExitStack() as stack:
        with _limiting:
            threaded = [lib.filepath for lib in _blas().lib_controllers if lib.num_threads != 1]
            if threaded:
                stack.enter_context(_blas().select(filepath=threaded).limit(limits=1))
        yield


def in_order(
    tasks: Sequence[Task],
    work: Callable[[Task], Outcome],
    merge: Callable[[Outcome], None],
    threaded: bool = True,
) -> None:
    """Run ``merge(work(task))`` for each task: the work side by side, the merges in order."""
    queue = enumerate(tasks)
    finished: dict[int, Outcome] = {}
    failures: dict[int, BaseException] = {}
    taking, merging = threading.Lock(), threading.Lock()
    merged = 0

    def merge_finished() -> None:
        nonlocal merged
        while merged in finished:
            merge(finished.pop(merged))
            merged += 1

    def worker() -> None:
        index = -1
        try:
            while not failures:
                with taking:
                    index, task = next(queue, (-1, None))
                if task is None:
                    return
                finished[index] = work(task)
                # A thread that waited here would sleep, and tend to wake on its partner's core.
                if merging.acquire(blocking=len(finished) > 4 * _count):
                    try:
                        merge_finished()
                    finally:
                        merging.release()
        except BaseException as error:
            failures[index if isinstance(error, Exception) else -1] = error

    extra = min(_count, len(tasks)) - 1 if threaded else 0
    threads = [threading.Thread(target=worker, daemon=True) for _ in range(extra)]
    for thread in threads:
        thread.start()
    worker()
    for thread in threads:
        thread.join()
    if failures:  # the first in order, so that it too is the same for any number of threads
        raise failures[min(failures)]
    merge_finished()
