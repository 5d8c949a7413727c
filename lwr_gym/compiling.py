"""What happens when a kernel is not in the cache: the user is told, and one process compiles it."""

import gc
import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

_NOTICE = "lwr-gym is compiling its simulator for this machine, which takes about 20 s. "
_ONCE = "It happens once for each feature: the result is cached."
_ALWAYS = "It found no folder to keep the result in. Name one in NUMBA_CACHE_DIR."
# In the environment, so that the processes which this one starts keep quiet too.
_QUIET = "LWR_GYM_QUIET"
_RECENT = 300  # seconds for which one worker's notice stands for its siblings'
_told = False


def take_turns(dispatcher: Any) -> None:
    """A process that misses the cache waits for any that compiles this kernel, and looks again.

    Locks are taken from caller to callee, so none waits in a circle.
    """
    compile_for, load, held = dispatcher.compile, dispatcher._cache.load_overload, ExitStack()
    name = f"{dispatcher.__module__}.{dispatcher.__name__}"

    def load_or_wait(signature: Any, context: Any) -> Any:
        if (found := load(signature, context)) is not None:
            return found
        folder = dispatcher.stats.cache_path
        _tell(folder)
        if gc.isenabled():  # searching Numba's many objects for cycles adds a tenth to the wait
            gc.disable()
            held.callback(gc.enable)
        if folder is not None:
            from filelock import FileLock  # a warm start needs none

            with suppress(OSError, NotImplementedError):  # a file system without locks
                held.enter_context(FileLock(Path(folder, f"{name}.lock")))
        return load(signature, context)

    def compile_in_turn(signature: Any) -> Any:
        with held:
            return compile_for(signature)

    dispatcher.compile, dispatcher._cache.load_overload = compile_in_turn, load_or_wait


def heeds_progress(function: Function) -> Function:
    """With `progress=False`, nothing that `function` does tells of compiling."""

    @wraps(function)
    def heeding(*arguments: Any, **keywords: Any) -> Any:
        with ExitStack() as quiet:
            if not keywords.get("progress", True) and _QUIET not in os.environ:
                os.environ[_QUIET] = "1"
                quiet.callback(os.environ.pop, _QUIET, None)
            return function(*arguments, **keywords)

    return heeding  # type: ignore[return-value]


def tell(text: str) -> None:
    """Of other work that is done once, and takes a while."""
    if _QUIET not in os.environ and sys.stderr is not None:
        print(text, file=sys.stderr, flush=True)


def _tell(folder: str | None) -> None:
    global _told
    if _told or _QUIET in os.environ:
        return
    _told = True
    if sys.stderr is not None and not (folder and _told_by_a_sibling(folder)):
        print(_NOTICE + (_ONCE if folder else _ALWAYS), file=sys.stderr, flush=True)


def _told_by_a_sibling(folder: str) -> bool:
    family = multiprocessing.parent_process() or multiprocessing.current_process()
    mark = Path(folder, f"told-{family.pid}")
    try:
        mark.touch(exist_ok=False)
    except OSError:
        return mark.exists() and time.time() - mark.stat().st_mtime < _RECENT
    return False
