"""Starting, resuming and finishing a run."""

import itertools
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from lwr_gym.envs.tasks import DEFAULT_ID
from lwr_gym.evaluation import evaluate
from lwr_gym.extras import require
from lwr_gym.files import PARTIAL_SUFFIX
from lwr_gym.policies.run_folder import CHECKPOINT, DESCRIPTION, RESULT, Run, RunFolder
from lwr_gym.training.request import describe_run, short_name

BASELINES = ("paper", "constant", "alinea")
_LOCK = ".lock"


def train(
    env: Any = DEFAULT_ID,
    *,
    algo: str = "ppo",
    steps: int | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    hyperparameters: Mapping[str, Any] | None = None,
    progress: bool = True,
    **keywords: Any,
) -> Path:
    """Train an agent and return its run folder.

    `env` is an env id, a scenario file or a `Scenario`, and `keywords` override it. The shield is
    the predictive one unless `shield` says otherwise. `out` defaults to a new folder in runs/.
    """
    folder = create(describe_run(env, algo, steps, seed, hyperparameters or {}, keywords), out)
    return resume(folder, progress=progress)


def create(run: Run, out: str | os.PathLike[str] | None) -> Path:
    if out is None:
        names = (short_name(run) + (f"_{n}" if n > 1 else "") for n in itertools.count(1))
        out = next(Path("runs", name) for name in names if RunFolder(Path("runs", name)).vacant)
    RunFolder(out).create(run)
    return Path(out)


def resume(run_folder: str | os.PathLike[str], *, progress: bool = True) -> Path:
    """Finish a run from its last checkpoint. A finished run is left as it is."""
    folder = RunFolder(run_folder)
    run = folder.read_run()
    if folder.has(RESULT):
        return folder.path
    require("train")
    with folder.reading(DESCRIPTION):  # its values go on to Stable-Baselines3
        describe_run(run.scenario, run.algo, run.steps, run.seed, run.hyperparameters, {})
    from lwr_gym.plots.learning import plot_learning_curve
    from lwr_gym.training.loop import learn, validate

    with _exclusive(folder):
        with _progress_bar(run, progress) as on_progress:
            rounds = learn(folder, run, on_progress)
        baselines = {name: validate(name, run) for name in BASELINES}
        plot_learning_curve(rounds, baselines, run, folder.path / "learning_curve.png")
        scores = evaluate(
            {run.algo: folder.path, **{name: name for name in BASELINES}},
            run.scenario,
            seed=run.test_seeds["first"],
            episodes=run.test_seeds["count"],
        )
        result = {
            "steps": rounds[-1]["step"],
            "best_step": max(rounds, key=lambda past: past["validation"]["return"])["step"],
            "training_seconds": sum(past["seconds"] for past in rounds),
            "training_violations": sum(past["training"]["violations"] for past in rounds),
            "results": scores,
            "rounds": rounds,
        }
        folder.write_json(RESULT, result)
        (folder.path / CHECKPOINT).unlink()
    (folder.path / _LOCK).unlink(missing_ok=True)
    return folder.path


@contextmanager
def _exclusive(folder: RunFolder) -> Iterator[None]:
    from filelock import FileLock, Timeout

    try:
        lock = FileLock(folder.path / _LOCK).acquire(timeout=0)
    except Timeout:
        raise ValueError(
            f"another process is training in {folder.path}. Wait for it, or stop it."
        ) from None
    with lock:
        for leftover in folder.path.rglob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink()
        yield


@contextmanager
def _progress_bar(run: Run, shown: bool) -> Iterator[Callable[[int], None]]:
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), disable=not shown) as bar:
        task = bar.add_task(f"Training {run.algo.upper()}", total=run.steps)
        yield lambda steps: bar.update(task, completed=min(steps, run.steps))
