"""Starting, resuming and finishing a run."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from rich.progress import MofNCompleteColumn, Progress

from lwr_gym import checks
from lwr_gym.compiling import heeds_progress
from lwr_gym.envs.tasks import DEFAULT_ID
from lwr_gym.envs.vector import LWRVectorEnv
from lwr_gym.evaluation import evaluate
from lwr_gym.evaluation.playing.progress import new_bar
from lwr_gym.evaluation.reports.rows import is_untuned
from lwr_gym.evaluation.resolving.contenders import Contender
from lwr_gym.extras import require
from lwr_gym.files import PARTIAL_SUFFIX, write_atomically
from lwr_gym.notes import Note, warn
from lwr_gym.pictures import palette
from lwr_gym.policies import load_policy
from lwr_gym.policies.loading.agents import compare_observation
from lwr_gym.policies.memory import stored_network
from lwr_gym.scenario.own_code import OWN_CODE, OwnCode
from lwr_gym.stored.run_folder import CHECKPOINT, CURVE, DESCRIPTION, RESULT, Run, RunFolder
from lwr_gym.training.fragility import glance
from lwr_gym.training.request import describe_run, short_name
from lwr_gym.training.verdict import VERDICTS, against_today, judge, unheard_bound

BASELINES = ("paper", "constant", "alinea")
METERING_BASELINES = ("open", "alinea", "hero", "mtfc", "alinea+mtfc")
_LOCK = ".lock"
Callback = Callable[[dict[str, Any]], bool | None]


@heeds_progress
def train(
    env: Any = DEFAULT_ID,
    *,
    algo: str | None = None,
    steps: int | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    hyperparameters: Mapping[str, Any] | None = None,
    progress: bool = True,
    callback: Callback | None = None,
    robust: bool = False,
    **keywords: Any,
) -> Path:
    """Train an agent, and compare it with the baselines. It needs the `train` extra.

    It warns if the agent ends no better than a constant action.

    Args:
        env: An env id, a scenario file or a `Scenario`.
        algo: Stable-Baselines3's "ppo", "sac" or "td3"; "ppo-lagrangian", which learns to keep a
            limit on unsafe steps; or "apg", which follows gradients through the traffic model.
            None is "ppo". It is "apg" with `robust`, and on a road whose episodes are cut from
            recorded days, or whose ramps have a `max_wait` or a `max_queue`, if the time spent is
            its cost and neither `steps` nor `hyperparameters` are given. With a `reward`,
            `observation` or `shield` of your own, it is always "ppo".
        steps: How many env steps to train for. None chooses by the algorithm and the road.
        seed: Seeds the whole run.
        out: The run folder, new or empty. None makes a new one in `runs/`.
        hyperparameters: The algorithm's settings to override, such as `{"gamma": 0.99}`. The others
            follow from the road.
        progress: Whether to show a progress bar.
        callback: A function that gets the record of each round of training, as in `result.json`,
            once its checkpoint is written. If it returns False, the run ends there, with its best
            policy and final table. If it raises, the folder keeps its best policy and can be
            resumed.
        robust: Whether to train on roads that differ from the model. Without an `uncertainty` of
            yours, the capacity is up to 8% off, the speed 10%, and each drop 0.3 to 1.3 times the
            model's. Without `sensors`, readings are up to 5% of the critical density off.
        **keywords: Fields of `Scenario` to override. Where neither they nor the scenario say
            otherwise, the `shield` is `default_shield`, with a `shield_penalty` of 1 for "ppo"
            and 0.5 for "sac" and "td3". "ppo-lagrangian" has no shield, and a `violation_weight` of
            0.

    Returns:
        The path of the run folder, which `evaluate` and `load_policy` take as a policy.
    """
    _check_callback(callback)
    run = describe_run(env, algo, steps, seed, hyperparameters or {}, keywords, robust)
    return resume(create(run, out), progress=progress, callback=callback, **own_code(run))


def create(run: Run, out: str | os.PathLike[str] | None) -> Path:
    if out is not None:
        RunFolder(out).create(run)
        return Path(out)
    number = 1
    while True:
        folder = RunFolder(Path("runs", short_name(run) + (f"_{number}" if number > 1 else "")))
        try:
            folder.create(run)
            return folder.path
        except FileExistsError:
            if folder.vacant:  # the obstacle is not a run
                raise
            number += 1


@heeds_progress
def resume(
    run_folder: str | os.PathLike[str],
    *,
    progress: bool = True,
    callback: Callback | None = None,
    plant: Any = None,
    reward: Any = None,
    observation: Any = None,
    shield: Any = None,
) -> Path:
    """Finish an interrupted training from its last checkpoint.

    A finished run is left as it is. It warns if the agent ends no better than a constant action.

    Args:
        run_folder: The folder that `train` wrote to.
        progress: Whether to show a progress bar.
        callback: A function that gets the record of each round, as for `train`.
        plant: Your own simulator again, if the run trains on one. Its folder holds only the name.
        reward: Your own reward again, likewise.
        observation: Your own observation again.
        shield: Your own shield again.

    Returns:
        The path of the run folder.
    """
    _check_callback(callback)
    folder = RunFolder(run_folder)
    code = {"plant": plant, "reward": reward, "observation": observation, "shield": shield}
    complete(folder, progress, callback, **code)
    said = verdicts(folder)
    if any(note["kind"] == "no_better" for note in said):
        warn("no_better", " ".join(note["text"] for note in said), stacklevel=3)
    return folder.path


def complete(
    folder: RunFolder, progress: bool, callback: Callback | None = None, **code: Any
) -> None:
    """`resume`, for callers that show the run's notes themselves."""
    run = read_trained(folder)
    if folder.has(RESULT):
        return
    require("train")
    run = with_own_code(run, code)
    compare_observation(run, run.scenario, folder.path)
    with folder.reading(DESCRIPTION):  # its values go on to Stable-Baselines3
        describe_run(run.scenario, run.algo, run.steps, run.seed, run.hyperparameters, {})
    with exclusive(folder):
        if not folder.has(RESULT):  # another process may have finished it meanwhile
            _finish(folder, run, progress, callback)


def read_trained(folder: RunFolder) -> Run:
    run = folder.read_run()
    if run.exported:
        raise ValueError(
            f"{folder.path} holds an exported policy, which cannot be trained further. Score it: "
            f"lwr-gym evaluate {folder.path}"
        )
    return run


def own_code(run: Run) -> dict[str, Any]:
    """The keywords of its scenario that hold a user's."""
    held = {key: getattr(run.scenario, key) for key in OWN_CODE}
    return {key: own for key, own in held.items() if isinstance(own, OwnCode)}


def with_own_code(run: Run, code: Mapping[str, Any]) -> Run:
    """A script's code is in `__main__` or in its module, as it happens to be run."""
    found = {}
    for key, check in OWN_CODE.items():
        stored = getattr(run.scenario, key)
        given = stored if code.get(key) is None else check(code[key])
        if str(given).rpartition(":")[2] != str(stored).rpartition(":")[2]:
            held = f"on the {key} {stored}" if stored else f"with {key}=None"
            raise ValueError(f"this run trains {held}, so it cannot go on with {given}")
        if isinstance(stored, OwnCode):
            found[key] = stored.named(stored, given.given())
    return replace(run, scenario=run.scenario.override(**found))


def _check_callback(callback: Any) -> None:
    if callback is not None and not callable(callback):
        raise TypeError(
            f"callback must be a function of one round's record, not {checks.quote(callback)}"
        )


def _finish(folder: RunFolder, run: Run, progress: bool, callback: Callback | None) -> None:
    from lwr_gym.training.curve import learning_curve
    from lwr_gym.training.loop import best_round, learn, validate

    unheard = [warn(**said) for said in unheard_bound(run)]
    with _progress_bar(run, progress) as on_progress:
        rounds = learn(folder, run, on_progress, callback)
    names = baselines_for(run)
    scores = evaluate(
        [Contender(run.algo, folder.path, {}), *names],  # its path alone would count as unfinished
        run.scenario,
        seed=run.test_seeds["first"],
        episodes=run.test_seeds["count"],
        progress=progress,
    )
    own = own_scores(run, scores)
    distinct = next(note["distinct"] for note in own["notes"] if note["kind"] == "episodes")
    agent = folder.read_policy(stored_network, run.scenario)
    own["notes"] += [*unheard, *judge(run, agent, distinct)]
    own["notes"] += against_today(run.scenario, own, scores)
    untuned = {row["policy"] for row in scores if is_untuned(row)}
    lines = {name + ", untuned" * (name in untuned): validate(name, run) for name in names}
    if "open" in names and run.scenario.shield:
        today = replace(run, scenario=run.scenario.override(shield=None))
        lines["open, no shield"] = validate("open", today)
    figure = learning_curve(run, rounds, lines)
    palette.save(figure, folder.path / CURVE, dpi=90, write=write_atomically)
    result = {
        "steps": rounds[-1]["step"],
        "stopped": rounds[-1]["step"] < run.steps,
        "best_step": best_round(rounds, run)["step"],
        "training_seconds": sum(past["seconds"] for past in rounds),
        "training_violations": sum(past["training"]["violations"] for past in rounds),
        "results": scores,
        "rounds": rounds,
    }
    folder.write_json(RESULT, result)
    (folder.path / CHECKPOINT).unlink()
    try:  # the run is finished, and nothing that fails here may say otherwise
        folder.write_json(RESULT, result | {"stress": glance(run, agent, distinct)})
    except Exception as error:
        warn("no_case", f"The run is saved, but the stress test after it failed: {error!r}")


def own_scores(run: Run, rows: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The agent's row of a final table, behind the run's own shield."""
    return next(row for row in rows if row["shield"] == (run.scenario.shield or "none"))


def verdicts(folder: RunFolder) -> list[Note]:
    """What a finished run's table says of how little it learned."""
    run, result = folder.read_run(), folder.read_json(RESULT)
    with folder.reading(RESULT):
        own = own_scores(run, result["results"])
    return [note for note in own.get("notes", ()) if note["kind"] in VERDICTS]


def baselines_for(run: Run) -> list[str]:
    """Those that take the scenario: a refusal must not cost a finished training its table."""
    names, operated = [], set(run.scenario.control_kinds) != {"end"}
    with closing(LWRVectorEnv(1, run.scenario, shield=None)) as env:
        for name in METERING_BASELINES if operated else BASELINES:
            with suppress(ValueError):
                load_policy(name, env)
                names.append(name)
    return names


@contextmanager
def exclusive(folder: RunFolder) -> Iterator[None]:
    from filelock import FileLock, Timeout

    try:
        lock = FileLock(folder.path / _LOCK).acquire(timeout=0)
    except Timeout:
        raise ValueError(
            f"another process or thread is training in {folder.path}. Wait for it, or stop it."
        ) from None
    with lock:
        for leftover in folder.path.rglob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink(missing_ok=True)  # a run that lost this folder removes its own
        yield
    # Only a finished run loses its lock file, so holders of two different files never both train.
    if folder.has(RESULT):
        (folder.path / _LOCK).unlink(missing_ok=True)


@contextmanager
def _progress_bar(run: Run, shown: bool) -> Iterator[Callable[[int], None]]:
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with new_bar(*columns, disable=not shown) as bar:
        task = bar.add_task(f"Training {run.algo.upper()}", total=run.steps)
        yield lambda steps: bar.update(task, completed=min(steps, run.steps))
