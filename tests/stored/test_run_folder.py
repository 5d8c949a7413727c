import json
import shutil

import gymnasium as gym
import numpy as np
import pytest

import lwr_gym
from lwr_gym.stored.run_folder import RunFolder


@pytest.fixture
def folder(stored_run, tmp_path):
    return shutil.copytree(stored_run, tmp_path / "run")


def load(folder, **keywords):
    scenario = RunFolder(folder).read_run().scenario
    return lwr_gym.load_policy(folder, gym.make("LWR/Road-v0", scenario=scenario, **keywords))


@pytest.mark.parametrize("number", [1, 2, 3, 4])
def test_each_format_opens_and_scores_as_it_did_when_it_was_stored(number, stored_run):
    stored_run = stored_run.with_name(f"run-format-{number}")
    stored = json.loads((stored_run / "result.json").read_text())["results"][0]
    scores = lwr_gym.evaluate(stored_run)[0]
    assert scores["shield"] == stored["shield"] == "predictive"
    for key in ("integral_V", "throughput", "return"):
        assert scores[key] == pytest.approx(stored[key], rel=1e-3)


@pytest.mark.parametrize("name", ["run.json", "policy.npz"])
@pytest.mark.parametrize("damage", ["empty", "cut", "gone", "other"])
def test_damage_is_reported(folder, name, damage):
    content = (folder / name).read_bytes()
    (folder / name).write_bytes({"cut": content[:-40], "other": b"[1, 2]"}.get(damage, b""))
    if damage == "gone":
        (folder / name).unlink()
    cause = "has no run.json|is missing" if damage == "gone" else "cut short|no JSON object"
    with pytest.raises(ValueError, match=cause):
        load(folder)


def test_a_flipped_bit_in_the_weights_is_noticed(folder):
    content = bytearray((folder / "policy.npz").read_bytes())
    content[content.index(b"weight_0") + 300] ^= 1
    (folder / "policy.npz").write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        load(folder)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"bias_0": np.zeros(3)}, "'weight_0' has the shape"),
        ({"bias_0": np.zeros(1)}, "'weight_0' has the shape"),  # NumPy would broadcast these two
        ({"scale": np.ones(1)}, r"'scale' has the shape \(1,\)"),
        ({"bias_1": np.array([np.nan])}, "'bias_1' holds values that are not finite"),
        ({"squash": "no"}, "'squash' holds"),
        ({"low": [1.0], "high": [-1.0]}, "'low' lies above"),
        ({"activation": "cosine"}, "activation 'cosine' is unknown"),
        ({"mean": np.array([{}], dtype=object)}, "plain arrays"),  # only a pickle could hold this
    ],
)
def test_bad_arrays_are_refused(folder, change, cause):
    arrays = dict(np.load(folder / "policy.npz"))
    np.savez(folder / "policy.npz", **arrays | change)
    with pytest.raises(ValueError, match=f"policy.npz is damaged: .*{cause}.*Restore") as error:
        load(folder)
    assert "pickle" not in str(error.value).replace(str(folder), "")


def test_the_policy_of_another_road_is_called_so(folder, stored_run):
    shutil.copy(stored_run.with_name("run-format-3") / "policy.npz", folder)
    with pytest.raises(ValueError, match=r"17 inputs into 3 actions.*another run's"):
        load(folder)


def test_a_newer_format_asks_for_an_upgrade(folder):
    (folder / "run.json").write_text('{"format": 5, "anything": "else"}')
    with pytest.raises(ValueError, match=r"format 5, newer.*Upgrade"):
        load(folder)


@pytest.mark.parametrize(
    "keywords", [{"sections": 3}, {"side": "both"}, {"action_mode": "density"}, {"preview": 2}]
)
def test_a_policy_that_does_not_fit_says_where(stored_run, keywords):
    with pytest.raises(ValueError, match=f"does not fit.*{next(iter(keywords))}="):
        load(stored_run, **keywords)
