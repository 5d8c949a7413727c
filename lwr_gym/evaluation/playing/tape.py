"""Taking down the steps of episodes, for their scores and traces."""

from typing import Any

import numpy as np

from lwr_gym.arrays import Singles
from lwr_gym.evaluation.playing.traffic import Traffic, ramp_traces
from lwr_gym.evaluation.scoring.notes import Identity, draws_more_than_traffic, fingerprint
from lwr_gym.evaluation.scoring.scores import SCORES
from lwr_gym.notes import Note
from lwr_gym.roads.batch import Roads

_SCORED = {score.trace for score in SCORES.values()} | {"queues", "applied", "our_reward"}


class Tape:
    """The steps of a batch of episodes that have just been reset."""

    def __init__(self, roads: Roads, seen: Singles, record: bool) -> None:
        self._roads, self._record = roads, record
        self._steps = roads.scenario.steps
        self._signals = roads.signals[:, :, : self._steps].copy()
        actual = roads.actual
        self._true_signals = actual.signals[:, : actual.task.rows, : self._steps].copy()
        first, self.draws = roads.first_density, roads.draws()
        self.starts: list[float] = roads.starts.tolist()
        keys = roads.state.noise_keys * draws_more_than_traffic(roads.scenario)
        self.episodes = [
            Identity(fingerprint(roads.scenario, cells, signals), key)
            for cells, signals, key in zip(first, self._true_signals, keys.tolist(), strict=True)
        ]
        self._seen = seen.copy() if record else seen  # a policy may write to its own
        self._arrays: dict[str, np.ndarray] = {}
        self._traffic = (
            Traffic(roads, record) if record or not roads.scenario.is_plain_road else None
        )
        self.length = 0

    def add(self, step: dict[str, Any], seen: Singles) -> None:
        """`step` has a row per road under each key. `seen` is what the next action answers."""
        if self._record:
            step |= {"density": self._roads.density, "observation": self._seen}
            self._seen = seen.copy()
        if not self.length:
            for key in step if self._record else _SCORED & step.keys():
                if not key.startswith("_"):
                    first = np.asarray(step[key])
                    kinds = {"b": bool, "f": first.dtype, "i": float}
                    kind: Any = kinds.get(first.dtype.kind, object)
                    self._arrays[key] = np.empty((self._steps, *first.shape), kind)
        for key, array in self._arrays.items():
            array[self.length] = step.get(key, np.nan)
        if self._traffic:
            self._traffic.add()
        self.length += 1

    @property
    def notes(self) -> list[Note]:
        return self._roads.notes()

    def finish(self) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """By episode and step: what the scores rest on, and the traces if they were asked for."""
        traffic = self._traffic.finish() if self._traffic else {}
        if self._record:
            unplayed = ((0, self._steps - self.length), (0, 0), (0, 0))
            for key in sorted(traffic.keys() & {"speed", "meter_rates"}):
                self._arrays[key] = np.pad(traffic.pop(key), unplayed)
        steps = {key: self._arrays[key] for key in _SCORED & self._arrays.keys()}
        steps |= {} if self._roads.scenario.is_plain_road else traffic
        # Contiguous rows, so that an episode sums to the same digits in a batch of any size.
        taken = {key: array[: self.length].swapaxes(0, 1).copy() for key, array in steps.items()}
        if "queues" in taken:
            queues = taken.pop("queues")
            taken |= ramp_traces(self._roads, self._true_signals, queues, taken["applied"])
        if not self._record:
            return taken, {}
        traces = {key: array.swapaxes(0, 1) for key, array in self._arrays.items()}
        for trace in traces.values():
            trace[:, self.length :] = {"b": False, "f": np.nan}.get(trace.dtype.kind, "")
        del traces["seconds"]
        return taken, traces | {"signals": self._signals.transpose(0, 2, 1)}
