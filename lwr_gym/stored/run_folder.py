"""The run folder. It holds JSON and NumPy arrays, never a pickle, and each write is atomic.

run.json        what was asked for; written once
policy.npz      the best policy so far
checkpoint.npz  all that resuming needs; removed at the end
result.json     the learning curve and the final scores; marks the run as finished
"""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, fields, replace
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import Any, TypeVar

import numpy as np

from lwr_gym import checks, limits
from lwr_gym.files import PARTIAL_SUFFIX, declare_inputs, json_bytes, write_atomically
from lwr_gym.scenario import Scenario
from lwr_gym.stored.values import from_json, to_json

# Each format only adds keys. 2: scenario keywords, `exported`, and optional arrays of a policy.
# 3: `given`, hyperparameters, and fields of the scenario's parts.
# 4: more of those, `observation_sample`, and a policy's memory. A bottleneck of an earlier format
#    reaches over one cell.
FORMAT = 4
DESCRIPTION, POLICY, CHECKPOINT, RESULT = "run.json", "policy.npz", "checkpoint.npz", "result.json"
CURVE = "learning_curve.png"
_Policy = TypeVar("_Policy")
_PACKAGES = ("lwr-gym", "gymnasium", "numba", "numpy", "stable-baselines3", "torch")
_DAMAGE = (
    AttributeError,
    KeyError,
    MemoryError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


@dataclass(frozen=True)
class Run:
    """What was trained, and how. Two runs are equal if they ask for the same."""

    env: str = field(compare=False)  # the name only: the scenario is complete without it
    algo: str
    steps: int
    seed: Any  # an integer; None for an exported model that had no seed
    hyperparameters: dict[str, Any]
    validation_seeds: dict[str, int]
    test_seeds: dict[str, int]
    versions: dict[str, str] = field(compare=False)
    scenario: Scenario
    exported: bool = False  # a user's own model, of which only the policy is here
    # The hyperparameters that the user chose, and "steps". Formats 1 and 2 do not tell.
    given: list[str] | None = field(default=None, compare=False)
    # What a user's observation made of a few made-up roads. Its name alone does not tell.
    observation_sample: list[list[float]] | None = field(default=None, compare=False)

    @property
    def trains_shielded(self) -> bool:
        """Gradients are taken on the bare plant; the shield joins for validation and tests."""
        return self.scenario.shield is not None and self.algo != "apg"

    def differences(self, other: "Run") -> list[str]:
        names = [f.name for f in fields(Run) if f.compare and f.name != "scenario"]
        unlike = [name for name in names if getattr(self, name) != getattr(other, name)]
        return unlike + self.scenario._differences(other.scenario)


def installed_versions() -> dict[str, str]:
    return {"python": python_version()} | {name: version(name) for name in _PACKAGES}


def _load_arrays(path: Path) -> dict[str, np.ndarray]:
    """In place of NumPy's messages, which advise unpickling what it cannot read."""
    size = path.stat().st_size
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) <= limits.MAX_RUN_FILE_BYTES:
                with np.load(path, allow_pickle=False) as stored:
                    return {key: np.asarray(array) for key, array in stored.items()}
    except (EOFError, ValueError, zipfile.BadZipFile, zlib.error):
        raise ValueError(
            f"its {size:,} bytes are not a whole archive of plain arrays. A copy may have been cut "
            "short, or made as text"
        ) from None
    raise ValueError("it unpacks to more than the file size limit")


class RunFolder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)

    def has(self, name: str) -> bool:
        return (self.path / name).exists()

    @property
    def vacant(self) -> bool:
        """Whether a new run would overwrite nothing here."""
        if not self.path.is_dir():
            return not self.path.exists()
        return all(entry.suffix == PARTIAL_SUFFIX for entry in self.path.iterdir())

    def create(self, run: Run) -> None:
        content = {f.name: getattr(run, f.name) for f in fields(Run)}
        content["scenario"] = to_json(run.scenario)
        if self.vacant:
            with suppress(FileExistsError):  # another run was quicker
                return self.write_json(DESCRIPTION, content, overwrite=False)
        raise FileExistsError(
            f"{self.path} already exists, and a run is never overwritten. Choose another "
            "--out, or pass --resume to go on with an unfinished run."
        )

    def read_run(self) -> Run:
        if not self.has(DESCRIPTION):
            cause = f"it has no {DESCRIPTION}" if self.path.exists() else "it does not exist"
            raise ValueError(f"{self.path} is not a run folder, or is damaged: {cause}")
        # Also those that are not read now, or not written yet: a run needs them all.
        declare_inputs(*(self.path / n for n in (DESCRIPTION, POLICY, CHECKPOINT, RESULT, CURVE)))
        content, stored = self._read_json(DESCRIPTION)
        with self.reading(DESCRIPTION):
            scenario = from_json(content.pop("scenario"))
            if not isinstance(scenario, Scenario):
                raise TypeError("it holds no scenario")
            if stored < 4 and scenario.bottlenecks:
                reaching = scenario.with_reaches(scenario.bottlenecks)
                scenario = replace(scenario, bottlenecks=reaching)
            return Run(scenario=scenario, **content)

    def read_policy(self, build: Callable[[Any, Scenario], _Policy], scenario: Scenario) -> _Policy:
        """What `build` makes of the stored arrays. If it refuses them, they are damaged."""
        if not self.has(POLICY) and not self.has(RESULT):
            raise ValueError(
                f"{self.path} has no {POLICY} yet. Finish it: lwr-gym train --resume {self.path}"
            )
        arrays = self.read_arrays(POLICY)
        with self.reading(POLICY):
            return build(arrays, scenario)

    def write_json(self, name: str, content: Mapping[str, Any], overwrite: bool = True) -> None:
        text = json_bytes({"format": FORMAT, **content})
        write_atomically(self.path / name, text, overwrite=overwrite)

    def read_json(self, name: str) -> dict[str, Any]:
        return self._read_json(name)[0]

    def _read_json(self, name: str) -> tuple[dict[str, Any], int]:
        """And its format."""
        with self.reading(name):
            limits.check_file_size(self.path / name, limits.MAX_SCENARIO_BYTES)
            try:
                content = json.loads((self.path / name).read_bytes())
            except ValueError as error:
                raise ValueError(f"it is cut short, or is not JSON ({error})") from None
            if not isinstance(content, dict):
                raise TypeError("it holds no JSON object")
        return content, self._check_format(name, content)

    def write_arrays(self, name: str, arrays: Mapping[str, Any]) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, format=FORMAT, **arrays)
        write_atomically(self.path / name, buffer.getvalue())

    def read_arrays(self, name: str) -> dict[str, np.ndarray]:
        with self.reading(name):
            arrays = _load_arrays(self.path / name)
            arrays["format"] = arrays["format"].item()
        self._check_format(name, arrays)
        return arrays

    def _check_format(self, name: str, content: Any) -> int:
        with self.reading(name):
            stored = checks.integer("format", content.pop("format"), 1)
        if stored > FORMAT:
            raise ValueError(
                f"{self.path / name} has format {stored}, newer than format {FORMAT}, which this "
                "version of lwr-gym reads. Upgrade lwr-gym."
            )
        return stored

    @contextmanager
    def reading(self, name: str) -> Iterator[None]:
        """Report whatever goes wrong inside as damage to the file `name`."""
        try:
            yield
        except PermissionError:
            raise
        except _DAMAGE as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
            state = "missing" if isinstance(error, FileNotFoundError) else f"damaged: {cause}"
            raise ValueError(
                f"{self.path / name} is {state}. Restore it from a copy, or train again."
            ) from error
