"""The training loop: rounds of learning, each followed by validation and a checkpoint."""

import copy
import io
import math
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter

from lwr_gym.evaluation.episodes import run_episodes
from lwr_gym.evaluation.scoring.scores import trained_score
from lwr_gym.files import write_atomically
from lwr_gym.policies.memory import stored_network
from lwr_gym.stored import checkpoint
from lwr_gym.stored.run_folder import CHECKPOINT, POLICY, Run, RunFolder
from lwr_gym.training.learner import Learner

Round = dict[str, Any]
_ROUNDS = 20
_LONGEST_ROUND = 51_200  # decisions
_GRADIENT_HASTE = 10  # apg's decisions are about so many times as cheap


def learn(
    folder: RunFolder,
    run: Run,
    on_progress: Callable[[int], None],
    callback: Callable[[Round], bool | None] | None = None,
) -> list[Round]:
    """Train from the folder's checkpoint, if it has one, to the end or until `callback` returns
    False. Returns the rounds."""
    state = None
    progress: dict[str, Any] = {"rounds": [], "best": None}
    if folder.has(CHECKPOINT):
        arrays = folder.read_arrays(CHECKPOINT)
        with folder.reading(CHECKPOINT):
            state = checkpoint.unpack(arrays)
    with closing(build_learner(run, state)) as learner:
        if state is not None:
            with folder.reading(CHECKPOINT):
                learner.restore(state)
                progress = state["progress"]
            folder.write_arrays(POLICY, progress["best"])
        rounds = progress["rounds"]
        while learner.steps < run.steps:
            _play_round(folder, run, learner, progress, on_progress)
            verdict = callback(copy.deepcopy(rounds[-1])) if callback else None
            if not isinstance(verdict, bool | np.bool_ | None):
                raise TypeError(
                    f"callback must return False to stop, or True or None, not {verdict!r}"
                )
            if verdict is not None and not verdict:
                break
    return rounds


def build_learner(run: Run, state: Mapping[str, Any] | None = None) -> Learner:
    """A fresh learner, which `state` can be restored to. Only the chosen one is imported."""
    if run.algo == "apg":
        from lwr_gym.training.gradient import GradientLearner

        return GradientLearner(run)
    from lwr_gym.training.model import SB3Learner

    # A checkpoint of format 1 holds a network that acts in the scenario's own action mode.
    return SB3Learner(run, normalised=state is None or state.get("normalised", False))


def _play_round(
    folder: RunFolder,
    run: Run,
    learner: Learner,
    progress: dict[str, Any],
    on_progress: Callable[[int], None],
) -> None:
    began, began_cpu, rounds = time.perf_counter(), time.process_time(), progress["rounds"]
    longest = _LONGEST_ROUND * run.hyperparameters.get("hold", 1)
    longest *= _GRADIENT_HASTE if run.algo == "apg" else 1
    length = learner.stride * math.ceil(min(run.steps / _ROUNDS, longest) / learner.stride)
    steps = min(length, run.steps - learner.steps)
    sums, extras, losses = learner.learn(steps, len(rounds), on_progress)

    policy = learner.policy()
    scores = validate(stored_network(policy, run.scenario), run)
    record: Round = {
        "step": learner.steps,
        "seconds": time.perf_counter() - began,
        "cpu_seconds": time.process_time() - began_cpu,
        "training": {
            "V": sums["V"] / sums["steps"],
            "violations": int(sums["cost"]),
            "intervention_rate": sums["intervened"] / sums["steps"],
            **extras,
        },
        "validation": scores,
    }
    rounds.append(record)
    improved = best_round(rounds, run) is record
    if improved:
        progress["best"] = policy
    for group in ("training", "validation"):
        losses |= {f"{group}/{key}": value for key, value in record[group].items()}
    write_scalars(folder.path / "tensorboard", learner.steps, losses)
    folder.write_arrays(CHECKPOINT, checkpoint.pack(learner.state() | {"progress": progress}))
    if improved:
        folder.write_arrays(POLICY, policy)


def best_round(rounds: Sequence[Round], run: Run) -> Round:
    """The first with the best validation return, among those that exceed a cost limit least.

    An agent that learns to do no harm gives up some of the mean for that, so its last one counts.
    """
    if run.hyperparameters.get("harm"):
        return rounds[-1]

    def merit(past: Round) -> tuple[float, float]:
        limit = run.hyperparameters.get("cost_limit", math.inf)
        unsafe_steps = past["validation"]["violating_steps"] * run.scenario.steps
        return -max(0.0, unsafe_steps - limit), past["validation"][trained_score(run.scenario)]

    return max(rounds, key=merit)


def validate(policy: Any, run: Run) -> dict[str, float]:
    first, count = run.validation_seeds["first"], run.validation_seeds["count"]
    return run_episodes(policy, run.scenario, range(first, first + count)).summary()


def write_scalars(folder: Path, step: int, scalars: Mapping[str, float]) -> None:
    """One whole file for TensorBoard. Its own writer appends from a thread, which a full disk ends
    with a traceback and half a record."""
    values = [{"tag": tag, "simple_value": float(value)} for tag, value in scalars.items()]
    buffer = io.BytesIO()
    for content in ({"file_version": "brain.Event:2"}, {"summary": {"value": values}}):
        event = Event(wall_time=time.time(), step=step, **content)
        RecordWriter(buffer).write(event.SerializeToString())
    # TensorBoard reads the files in the order of their names.
    write_atomically(folder / f"events.out.tfevents.{step:012d}", buffer.getvalue())
