"""A progress bar that appears only when there is something to wait for."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import Progress

from lwr_gym import checks

_PATIENCE, _REFRESH = 1.0, 0.1  # seconds
_NOTEBOOK_REFRESH = 0.5
Advance = Callable[[int], None]  # hears of each number of steps done


class _NotebookBar(Progress):
    """Rich needs ipywidgets in a notebook. This bar updates one ordinary output instead."""

    _output: Any = None
    _due = 0.0

    def start(self) -> None:
        from IPython.display import display

        if self._output is None and not self.disable:
            self._output = display({"text/plain": ""}, raw=True, display_id=True)

    def update(self, *arguments: Any, **keywords: Any) -> None:
        super().update(*arguments, **keywords)
        self.refresh()

    def refresh(self) -> None:
        if self._output is not None and time.monotonic() >= self._due:
            self._due = time.monotonic() + _NOTEBOOK_REFRESH
            self._output.update(self.make_tasks_table(self.tasks))

    def stop(self) -> None:
        if self._output is not None:
            self._output.update({"text/plain": ""}, raw=True)


def new_bar(*columns: Any, **options: Any) -> Progress:
    """Rich's bar on stderr. What a user's code prints meanwhile stays on stdout."""
    console = Console(stderr=True)
    kind = _NotebookBar if console.is_jupyter else Progress
    return kind(*columns, console=console, redirect_stdout=False, **options)


@contextmanager
def progress_bar(total: int | None, shown: bool, label: str = "Evaluating") -> Iterator[Advance]:
    """A log file gets no bar."""
    bar = new_bar(auto_refresh=False, transient=True)
    console = bar.console
    if not (checks.flag("progress", shown) and (console.is_terminal or console.is_jupyter)):
        yield lambda steps: None
        return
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
        if bar.live.is_started or console.is_jupyter:
            bar.stop()
