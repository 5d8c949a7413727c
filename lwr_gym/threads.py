"""Running calls that release the GIL side by side.

Numba's parallel kernels die after a fork and reset torch's thread count. Serial kernels on plain
threads do neither.
"""

import os
import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Any

from lwr_gym import checks

_MOST_THREADS = 1024
_jobs: SimpleQueue[Any]
_idle: threading.Semaphore


def check_threads(threads: Any) -> int:
    return checks.integer("threads", threads, 1, _MOST_THREADS)


def _forget_threads() -> None:
    """A child has none of its parent's threads."""
    global _jobs, _idle
    _jobs, _idle = SimpleQueue(), threading.Semaphore(0)


def _end_idle_threads() -> None:
    """From 3.12, Python warns of a fork beside any thread. The next call starts new ones."""
    ending: SimpleQueue[threading.Thread] = SimpleQueue()
    while _idle.acquire(blocking=False):
        _jobs.put((None, ending, None))
        ending.get().join()


def _serve(jobs: SimpleQueue[Any], idle: threading.Semaphore) -> None:
    while True:
        call, outcome, done = jobs.get()
        if call is None:
            outcome.put(threading.current_thread())
            return
        try:
            outcome.append(call())
        except BaseException as error:
            outcome.append(error)
        del call, outcome  # or the roads would live as long as this thread waits
        idle.release()
        done.release()


def side_by_side(calls: Sequence[Callable[[], Any]]) -> list[Any]:
    """The results of all calls, of which the first runs in this thread.

    A step lasts a fraction of a millisecond, and a Future would cost a tenth of that.
    """
    waiting: list[tuple[list[Any], Any]] = []
    for call in calls[1:]:
        if not _idle.acquire(blocking=False):
            threading.Thread(target=_serve, args=(_jobs, _idle), daemon=True).start()
        done = threading.Lock()
        done.acquire()
        waiting.append(([], done))
        _jobs.put((call, *waiting[-1]))
    try:
        results = [calls[0]()]
    finally:
        for _, done in waiting:
            done.acquire()
    for (result,), _ in waiting:
        if isinstance(result, BaseException):
            raise result
        results.append(result)
    return results


_forget_threads()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_end_idle_threads, after_in_child=_forget_threads)
