from dataclasses import replace

import pytest

import lwr_gym
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.flux import Newell
from lwr_gym.policies.loading.agents import trained_agent
from lwr_gym.policies.memory import stored_network
from lwr_gym.roads import sensed
from lwr_gym.stored.run_folder import RunFolder
from lwr_gym.training.fragility import glance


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
