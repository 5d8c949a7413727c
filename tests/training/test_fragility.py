import json
from dataclasses import replace

import pytest

import lwr_gym
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.flux import Newell
from lwr_gym.policies.loading.agents import trained_agent
from lwr_gym.policies.memory import stored_network
from lwr_gym.roads import sensed
from lwr_gym.stored.run_folder import RunFolder
from lwr_gym.training import runs
from lwr_gym.training.fragility import glance

TINY = "train --algo apg --steps 1 --set cells=10 --set horizon=3 --hyper num_envs=8 --out"


def shipped(task, **keywords):
    folder = RunFolder(trained_agent(make_scenario(f"LWR/{task}-v0"))[1])
    run = folder.read_run()
    run = replace(run, scenario=run.scenario.override(shield=None, **keywords))
    return folder.path, run, folder.read_policy(stored_network, run.scenario)


@pytest.mark.parametrize(
    ("task", "keywords"),
    [
        ("Merge", {"horizon": 0.8, "flux": Newell(100, 120, 30)}),
        ("Interchange", {"horizon": 0.7}),
        ("Exit", {"horizon": 9}),
        ("MergeUncertain", {"horizon": 0.8}),
    ],
)
def test_a_glance_has_the_ratios_of_the_stress_test(task, keywords):
    path, run, agent = shipped(task, **keywords)
    options = {"episodes": 1, "seed": run.test_seeds["first"], "shield": None, "progress": False}
    full = {row["case"]: row["ratio"] for row in lwr_gym.stress(path, run.scenario, **options)}
    found = glance(run, agent, 1)["ratios"]
    assert len(found) == 3 + bool(run.scenario.bottlenecks)
    assert found == pytest.approx({case: full[case] for case in found}, rel=1e-3)


def test_the_nominal_agent_is_fragile_and_needs_no_sensors_to_show_it(monkeypatch):
    assert not glance(*shipped("CorridorUncertain")[1:], 4)["fragile"]
    monkeypatch.setattr(sensed, "SensedRoads", None)
    assert glance(*shipped("Corridor")[1:], 4)["fragile"]


def test_a_training_ends_with_it(cli, tmp_path):
    pytest.importorskip("stable_baselines3")
    done = cli(*TINY.split(), tmp_path / "run")
    stress = json.loads((tmp_path / "run" / "result.json").read_text())["stress"]
    assert f"{stress['ratios']['less capacity']:.2f} with less capacity" in stress["text"]
    assert stress["text"] in " ".join(done.out.split())


def test_its_failure_does_not_cost_a_training_its_result(cli, tmp_path, monkeypatch):
    pytest.importorskip("stable_baselines3")
    monkeypatch.setattr(runs, "glance", lambda *arguments: 1 / 0)
    with pytest.warns(UserWarning, match="The run is saved, but the stress test"):
        done = cli(*TINY.split(), tmp_path / "run")
    assert done.code == 0
    assert "Saved to" in done.out
