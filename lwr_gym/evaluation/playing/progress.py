"""A progress bar that appears only when there is something to wait for."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

from lwr_gym import checks

_PATIENCE, _REFRESH = 1.0, 0.1  # seconds


@contextmanager
def progress_bar(
    total: int | None, shown: bool, label: str = "Evaluating"
) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with each number of steps done. A log file gets no bar."""
    console = Console(stderr=True)
    if not (checks.flag("progress", shown) and (console.is_terminal or console.is_jupyter)):
        yield lambda steps: None
        return
    bar = Progress(console=console, auto_refresh=False, transient=True, redirect_stdout=False)
    task = bar.add_task(label, total=total)
    done, due = 0, time.monotonic() + _PATIENCE

    def advance(steps: int) -> None:
        nonlocal done, due
        done += steps
        if time.monotonic() >= due:
            due = time.monotonic() + _REFRESH
            bar.start()
            bar.update(task, completed=done, refresh=True)

    try:
        yield advance
    finally:
        if bar.live.is_started:
            bar.stop()
