"""Jobs on several cores, with their results in order.

The workers are forks. So a job may be any closure, needs no `__main__` guard, is not held up by
the GIL, and shares no global state, such as a simulator, with one beside it. But each begins with a
copy of every random generator, so a job must call `seed_globals`.
"""

import multiprocessing
import os
import pickle
import random
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

_PATIENCE = 5.0  # seconds, for a worker to clean up
Result = TypeVar("Result")


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def can_fork() -> bool:
    """macOS has fork, but its system libraries do not survive one."""
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


def seed_globals(seed: int) -> None:
    """Give NumPy, `random` and torch each a stream unlike the others' and the episode's own."""
    words = np.random.SeedSequence(seed, spawn_key=[2**31]).generate_state(5)
    np.random.seed(words[:2])  # noqa: NPY002
    random.seed(int(words[2]) << 32 | int(words[3]))
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(int(words[4]))


@contextmanager
def globals_kept() -> Iterator[None]:
    """Afterwards those three generators are as they were."""
    torch = sys.modules.get("torch")
    of_torch = torch.get_rng_state() if torch else None
    of_numpy, of_random = np.random.get_state(legacy=False), random.getstate()  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(of_numpy)  # noqa: NPY002
        random.setstate(of_random)
        if torch:
            torch.set_rng_state(of_torch)


def in_order(
    job: Callable[[int], Result], count: int, workers: int
) -> Generator[Result, None, None]:
    """job(0), job(1), … An error is raised in its turn. Closing the generator ends the rest."""
    if workers == 1:
        yield from map(job, range(count))
        return
    context, processes = multiprocessing.get_context("fork"), {}
    try:
        for _ in range(min(workers, count)):
            ours, theirs = context.Pipe()
            process = context.Process(target=_work, args=(job, theirs))
            process.start()
            processes[ours] = process
            theirs.close()
        numbers, idle = iter(range(count)), list(processes)
        running: dict[Any, int] = {}
        finished: dict[int, Any] = {}
        for turn in range(count):
            while turn not in finished:
                while idle and (number := next(numbers, None)) is not None:
                    running[idle[-1]] = number
                    idle.pop().send(number)
                ready: Any
                for ready in wait(running):
                    number = running.pop(ready)
                    try:
                        finished[number] = ready.recv()
                        idle.append(ready)
                    except (EOFError, ConnectionError):
                        finished[number] = _death(processes[ready])
            if isinstance(outcome := finished.pop(turn), BaseException):
                raise outcome
            yield outcome
    finally:
        for process in processes.values():
            process.terminate()
        for pipe, process in processes.items():
            process.join(_PATIENCE)
            process.kill()
            process.join()
            pipe.close()


def _death(process: Any) -> Exception:
    process.join(_PATIENCE)
    return ChildProcessError(
        f"a worker process died with exit code {process.exitcode}. If what it ran cannot live in "
        "a forked process, pass threads=1."
    )


def _work(job: Callable[[int], Any], pipe: Connection) -> None:
    signal.signal(signal.SIGINT, lambda *_: None)  # the parent hears it too, and ends this
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # unwinding closes the envs
    threading.Thread(target=_end_with_parent, daemon=True).start()
    # The parent's OpenMP and BLAS threads are gone, and waiting for them would never end.
    threadpool_limits(1)
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)
    while True:
        number = pipe.recv()
        try:
            outcome = job(number)
        except Exception as error:
            outcome = _portable(error)
        pipe.send(outcome)


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:  # a user's class can fail in any way
        return RuntimeError(repr(error))


def _end_with_parent() -> None:
    parent: Any = multiprocessing.parent_process()
    parent.join()
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
