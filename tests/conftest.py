import gc
import os
import threading
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pytest
import typer
from hypothesis import HealthCheck, settings

from lwr_gym.cli import main
from lwr_gym.stored.run_folder import RunFolder
from lwr_gym.training import request, runs, verdict, worker

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """With torch and Numba imported, each full collection would go through a million objects."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True, scope="session")
def _logs_in_scratch(tmp_path_factory):
    """Or each model of Stable-Baselines3 that a test makes would leave a folder behind."""
    os.environ["SB3_LOGDIR"] = str(tmp_path_factory.mktemp("sb3"))


_command_of = cache(typer.main.get_command)  # slow to build for each call


class Finished(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command line in this process, in a scratch folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(typer.main, "get_command", _command_of)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Finished(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def few_episodes(monkeypatch):
    """New runs are validated, tested and judged on two episodes, and get a blank learning curve.
    Those are most of what a short run costs."""
    from matplotlib.figure import Figure

    from lwr_gym.training import curve

    monkeypatch.setattr(curve, "learning_curve", lambda *_: Figure(figsize=(0.1, 0.1)))
    monkeypatch.setattr(request, "TEST_EPISODES", 2)
    monkeypatch.setattr(request, "VALIDATION_EPISODES", 2)
    monkeypatch.setattr(verdict, "_EPISODES", 2)


@pytest.fixture
def sweep_in_process(monkeypatch):
    """Spares each run of a sweep its imports. test_sweep.py has the real workers."""
    turn = threading.Lock()

    def finish(folder):
        with turn:
            runs.complete(RunFolder(folder), progress=False)

    monkeypatch.setattr(worker, "finish_in_subprocess", finish)


@pytest.fixture
def stored_run():
    return Path(__file__).parent / "fixtures" / "run-format-1"
