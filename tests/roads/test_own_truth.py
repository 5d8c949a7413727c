"""`plant=` with a user's simulator."""

import copy
import json
import multiprocessing
import pickle
import sys
import threading
from dataclasses import replace
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from own_plants import Cells, Shaken, Silent

import lwr_gym
from lwr_gym import OffRamp, OnRamp, Peak, Scenario, Schedule, SpeedLimit, Uncertainty, Units
from lwr_gym.envs.vector import LWRVectorEnv
from lwr_gym.flux import Triangular
from lwr_gym.notes import NoteWarning

LATE = OnRamp(2.2, Schedule([0, 0.1], [1400, 500]), metered=True, capacity=1700)
EARLY = OnRamp(0.8, 600, metered=True, capacity=1500)
ROAD = Scenario(
    units=Units("km", "h"),
    flux=Triangular(90, 130, 19),
    domain=(0, 3.5),
    cells=7,
    lanes=[(0, 3), (2.5, 2)],
    demand=Schedule([0, 0.15], [3900, 1500]),
    ramps=[LATE, OffRamp(1.5, 0.15), EARLY],
    initial=14,
    downstream=0,
    side=None,
    control_interval=1 / 120,
    horizon=0.25,
    objective="time_spent",
    u_bar=250,
)
RULED = ROAD.override(ramps=[replace(LATE, max_wait=0.03), replace(EARLY, max_queue=12)])
CHANGING = ROAD.override(
    ramps=[LATE, OffRamp(1.5, Schedule([0, 0.1], [0.1, 0.4]))],
    downstream=Schedule([0, 0.08, 0.16], [0, 70, 0]),
)


def play(policy, road=ROAD, plant=Cells, **keywords):
    keywords = {"shield": None, "episodes": 1, "record": True, "progress": False} | keywords
    return lwr_gym.rollout(policy, road, plant=plant, **keywords)


def texts(result, kind):
    return " ".join(note["text"] for note in result.notes if note["kind"] == kind)


def drive(env, steps):
    """The observations under actions that depend on the step alone."""
    actions = (np.full(env.action_space.shape, np.sin(step)) for step in steps)
    return np.array([env.step(action)[0] for action in actions])


@pytest.mark.parametrize("plant", [Cells, Silent])
@pytest.mark.parametrize(
    "road",
    [ROAD, RULED, CHANGING, ROAD.override(truth={"cells": 14}), ROAD.override(side="right")],
    ids=["plain", "ruled", "changing", "finer", "exit"],
)
def test_our_own_scheme_as_a_users_plant_gives_our_results(road, plant):
    if road.truth:  # our finer grid puts a ramp where the model's cell has it
        road = road.override(ramps=[replace(LATE, position=2)])
    ours, theirs = (play("random", road, each) for each in ("lwr", plant))
    flows = "inflow", "outflow", "ramp_inflow", "off_ramp_flow"
    for key in ("density", "queues", "reward", "meter_rates", *flows):
        np.testing.assert_allclose(theirs.traces[key], ours.traces[key], 1e-6, 1e-6, err_msg=key)
    for key in ("time_spent", "throughput", "distance", "longest_wait"):
        assert theirs.scores[key] == pytest.approx(ours.scores[key], rel=1e-6)
    for key in ("delay", "travel_time"):  # a cell's mean density comes from the step's two ends
        assert theirs.scores[key] == pytest.approx(ours.scores[key], rel=0.05)
    assert ("reports no flows" in texts(theirs, "estimated_speeds")) == (plant is Silent)
    assert f"own_plants:{plant.__name__}" in texts(theirs, "own_plant")
    assert "add up" not in texts(theirs, "own_plant")


def test_the_rules_bind_a_shut_meter():
    def shut(observation):
        return [-1, -1]

    free, ruled = (play(shut, road.override(demand=1000)).by_ramp for road in (ROAD, RULED))
    assert ruled["longest_queue"][0, 0] == pytest.approx(12)
    assert ruled["longest_wait"][0, 1] == pytest.approx(0.03, rel=0.01)
    assert free["longest_queue"][0, 0] > 100


def test_an_entrance_without_a_queue_turns_vehicles_away():
    road = ROAD.override(demand=None, side="left", ramps=[OnRamp(2.2, 2500, capacity=900)])
    ours, theirs = (play("open", road, each, objective="V").traces for each in ("lwr", Cells))
    for key in ("density", "turned_away", "ramp_inflow", "inflow"):
        np.testing.assert_allclose(theirs[key], ours[key], rtol=0.01, err_msg=key)
    assert theirs["turned_away"].min() == pytest.approx(1600)


def test_an_empty_road_that_fills_is_no_standstill():
    result = play("open", ROAD.override(initial=0, demand=500), Silent)
    assert not texts(result, "standstill")
    assert result.scores["travel_time"] == pytest.approx(3.5 / 90, rel=0.1)


def test_signs_arrive_as_speeds_from_upstream():
    shown = []

    class Watching(Cells):
        def step(self, arrivals, meters, signs):
            shown.append(signs)
            return super().step(arrivals, meters, signs)

    road = ROAD.override(speed_limits=[SpeedLimit(2, 3, lowest=50), SpeedLimit(0, 1, lowest=30)])
    play(lambda observation: [1, 1, -1, 1], road, Watching)
    assert np.array_equal(shown, [[30, 90]] * road.steps)


@pytest.mark.parametrize("shield", ["predictive", "forecast"])
def test_a_shield_keeps_the_bound_on_it(shield):
    road = ROAD.override(u_bar=ROAD.u_bar_for(19), demand=3000, shield_margin=0.02)
    assert play("open", road).scores["violating_episodes"].all()
    assert not play("open", road, shield=shield).scores["violating_episodes"].any()


def test_baselines_pictures_and_the_report_take_it(tmp_path):
    compare = partial(lwr_gym.evaluate, ["open", "alinea", "mpc"], ROAD, episodes=1, shield=None)
    scores, ours = compare(plant=Cells, report=tmp_path / "report.html"), compare()
    for row, other in zip(scores, ours, strict=True):
        assert row["time_cost"] == pytest.approx(other["time_cost"], rel=0.01)
    assert "simulated by own_plants:Cells" in (tmp_path / "report.html").read_text()


def test_an_mpc_that_adapts_takes_it():
    road = ROAD.override(horizon=0.05)
    ours, theirs = (play("mpc:adaptive=true", road, plant).scores for plant in ("lwr", Cells))
    assert theirs["time_cost"] == pytest.approx(ours["time_cost"], rel=0.01)


def test_episodes_are_distinct_only_if_the_plant_makes_them_so():
    assert len(set(play("open", episodes=3).repeats)) == 1
    assert len(set(play("open", plant=Shaken, episodes=3).repeats)) == 3
    varied = ROAD.override(demand=Peak(2000, (3000, 4000), 0.0, 0.05, 0.1))
    assert len(set(play("open", varied, episodes=3).repeats)) == 3


def test_forked_workers_change_no_score():
    alone, shared = (play("alinea", plant=Shaken, episodes=3, threads=n) for n in (1, 2))
    assert np.array_equal(alone.traces["density"], shared.traces["density"])


def test_stress_varies_its_demand_but_not_its_flux():
    rows = lwr_gym.stress(["alinea"], ROAD, plant=Cells, episodes=1, shield=None, progress=False)
    cases = " ".join(row["case"] for row in rows)
    assert "demand" in cases
    assert "capacity" not in cases
    ignored = play("open", truth={"flux": Triangular(80, 130, 19)})
    assert "finds flux in its scenario, and may ignore that" in texts(ignored, "truth")


def test_certify_names_it():
    found = lwr_gym.certify("open", ROAD, plant=Shaken, risk=0.5, margins=[0.1], progress=False)
    assert found.margin == 0.1
    assert "on the plant own_plants:Shaken" in " ".join(note["text"] for note in found.notes)


def test_the_vector_env_has_a_simulator_for_each_road_and_one_thread():
    made, threads, closed = [], set(), []

    class Counted(Shaken):
        def __init__(self):
            made.append(self)

        def answer(self, fields):
            threads.add(threading.get_ident())
            return super().answer(fields)

        def close(self):
            closed.append(self)

    steps = range(ROAD.steps + 5)  # into the next episodes
    env = gym.make_vec("LWR/Road-v0", 3, scenario=ROAD, plant=Counted, threads=3)
    env.reset(seed=4)
    seen = drive(env, steps)
    env.close()
    assert (len(made), len(set(closed)), threads) == (3, 3, {threading.get_ident()})
    with gym.make("LWR/Road-v0", scenario=ROAD, plant=Shaken) as single:
        single.reset(seed=6)
        assert np.array_equal(drive(single, range(ROAD.steps)), seen[: ROAD.steps, 2])


def test_a_copy_a_checkpoint_and_a_fork_replay_the_episode():
    env, restored = (LWRVectorEnv(2, RULED, plant=Shaken) for _ in range(2))
    env.reset(seed=0), restored.reset(seed=9)
    drive(env, range(7))
    copies = [copy.deepcopy(env), pickle.loads(pickle.dumps(env)), restored]
    for name, array in restored.roads.memory.items():
        array[:] = env.roads.memory[name]
    ours, theirs = multiprocessing.Pipe()
    inherited = env.roads.truth._simulators[0]

    def go_on():
        theirs.send((drive(env, range(7, 12)), inherited.steps))

    child = multiprocessing.get_context("fork").Process(target=go_on)
    child.start()
    expected = drive(env, range(7, 12))
    forked, untouched = ours.recv()
    child.join()
    assert untouched == 7
    for seen in [forked, *(drive(other, range(7, 12)) for other in copies)]:
        assert np.array_equal(seen, expected)


def test_a_replay_that_ends_elsewhere_is_said():
    seeds = iter(range(9))

    class Unseeded(Shaken):
        def reset(self, scenario, density, seed):
            super().reset(scenario, density, next(seeds))

    env = LWRVectorEnv(1, ROAD, plant=Unseeded)
    env.reset(seed=0)
    drive(env, range(3))
    with pytest.warns(NoteWarning, match="came to another state"):
        drive(copy.deepcopy(env), [3])


class Faulty(Cells):
    def __init__(self, fault):
        self.fault = fault

    def answer(self, fields):
        return self.fault(fields) if self.steps == 3 else fields


def changed(field, change):
    return lambda fields: fields | {field: change(fields[field])}


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (changed("density", lambda x: x[1:]), r"density of shape \(6,\), not \(7,\)"),
        (changed("queues", lambda x: x[:, None]), r"queues of shape \(3, 1\), not \(3,\)"),
        (changed("flows", lambda x: 5.0), r"flows of shape \(\), not \(8,\)"),
        (changed("density", lambda x: np.r_[x[:-1], np.nan]), r"density\[6\] = nan"),
        (changed("flows", lambda x: x + np.inf), r"flows\[0\] = inf"),
        (changed("queues", lambda x: [0, -2, 0]), r"queues\[1\] = -2, which is negative"),
        (changed("queues", lambda x: ["1", "2", "3"]), "queues = .*, not numbers"),
        (changed("density", lambda x: x + 1j), "density = .*, not numbers"),
        (changed("queues", lambda x: None), "no queues"),
        (lambda fields: fields | {"flow": 1}, "unknown field 'flow'. Did you mean 'flows'"),
        (lambda fields: None, "None, not a dict"),
        (lambda fields: 1 / 0, "raised ZeroDivisionError"),
    ],
)
def test_a_wrong_answer_names_the_step_and_the_field(fault, message):
    env = gym.make("LWR/Road-v0", scenario=ROAD, plant=partial(Faulty, fault)).unwrapped
    env.reset(seed=0)
    drive(env, range(2))
    with pytest.raises(ValueError, match=f"(?s)in step 3, the plant .*:Faulty .*{message}"):
        drive(env, [2])
    with pytest.raises(Exception, match="call reset"):
        drive(env, [2])
    env.reset(seed=0)
    assert np.isfinite(drive(env, range(2))).all()


def test_rounding_below_zero_is_no_fault():
    result = play("open", plant=partial(Faulty, changed("queues", lambda x: 0 * x - 1e-12)))
    assert result.traces["queues"].min() == 0


def test_flows_per_lane_are_noticed():
    class PerLane(Cells):
        def answer(self, fields):
            return fields | {"flows": fields["flows"] / 2}

    with pytest.warns(NoteWarning, match="do not add up.* fewer vehicles"):
        assert "do not add up" in texts(play("open", plant=PerLane), "own_plant")


@pytest.mark.parametrize("factor", [2, 1 / 1.609])
def test_densities_in_another_unit_are_noticed(factor):
    class Scaled(Cells):
        def answer(self, fields):
            return fields | {"density": factor * fields["density"]}

    with pytest.warns(NoteWarning):
        assert "In step 1, the densities" in texts(play("open", plant=Scaled), "own_plant")
    assert "the densities" not in texts(play("open", plant=Cells), "own_plant")


class Deaf(Cells):
    def step(self, arrivals, meters, signs):
        return super().step(arrivals, meters, signs)


ONLY = Cells()


@pytest.mark.parametrize(
    ("road", "keywords", "message"),
    [
        (ROAD, {"plant": ONLY}, "Pass its class, plant=Cells"),
        (ROAD, {"plant": "sumi"}, "or a class or function .* Did you mean 'sumo'"),
        (ROAD, {"plant": lambda: ONLY}, "two roads the same simulator"),
        (ROAD, {"plant": dict}, r"has no reset\(\)"),
        (ROAD, {"plant": Faulty}, "when it was made, .* raised TypeError"),
        (ROAD, {"plant": "own_plants:Cells"}, "only a name .* plant=Cells"),
        (CHANGING, {"plant": Deaf}, r"take downstream, ramps\[1\] \(off-ramp at .* signals"),
        (ROAD, {"plant": Cells, "uncertainty": Uncertainty(0.1)}, "Cells' cannot take uncertainty"),
        (ROAD, {"plant": Cells, "side": "left"}, "cannot take side='left' beside a demand"),
        ("LWR/Beltway-v0", {"plant": Cells}, "cannot take links"),
    ],
)
def test_refusals(road, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        LWRVectorEnv(2, road, **keywords).reset(seed=0)


def test_two_plants_of_one_name_differ():
    one, other = (ROAD.override(plant=plant) for plant in (lambda: Cells(), lambda: Silent()))
    assert one != other
    assert one == copy.deepcopy(one)


def test_a_spec_stores_only_the_name():
    spec = gym.make("LWR/Merge-v0", plant=Cells).spec
    assert json.loads(spec.to_json())["kwargs"]["plant"] == "own_plants:Cells"


@pytest.mark.usefixtures("few_episodes")
@pytest.mark.filterwarnings("ignore::lwr_gym.notes.NoteWarning")
def test_a_run_stores_the_name_and_needs_the_plant_again(cli, tmp_path):
    pytest.importorskip("stable_baselines3")

    def stop(record):
        raise KeyboardInterrupt

    settings = {"num_envs": 2, "group_size": 1, "n_steps": 8, "batch_size": 16, "hold": 1}
    train = partial(lwr_gym.train, ROAD, plant=Shaken, steps=32, hyperparameters=settings)
    whole, folder = train(out="whole"), tmp_path / "cut"
    with pytest.raises(KeyboardInterrupt):
        train(out=folder, callback=stop)
    assert json.loads((folder / "run.json").read_text())["scenario"]["plant"] == "own_plants:Shaken"
    with pytest.raises(ValueError, match="Pass plant=Shaken"):
        lwr_gym.resume(folder)
    with pytest.raises(ValueError, match="cannot go on with own_plants:Cells"):
        lwr_gym.resume(folder, plant=Cells)
    assert cli("train", "--resume", folder, "--set", "plant=own_plants:Shaken").code == 0
    costs = [
        [past["training"]["V"] for past in json.loads((run / "result.json").read_text())["rounds"]]
        for run in (whole, folder)
    ]
    assert costs[0] == costs[1]
    assert len(costs[0]) == 2
    assert "--set plant=own_plants:Shaken" in cli("evaluate", folder).err
    assert not texts(play(folder, None, Shaken), "other_scenario")
    assert "plant (own_plants:Shaken there, lwr here)" in texts(
        play(folder, None, "lwr"), "other_scenario"
    )


def test_only_the_command_line_imports_a_plant(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    monkeypatch.delitem(sys.modules, "typed_plant", raising=False)
    (tmp_path / "typed_plant.py").write_text("from own_plants import Cells\n")
    stored = (Path(__file__).parents[1] / "fixtures" / "study-format-4.toml").read_text()
    named = stored.replace("[road]", '[road]\nplant = "typed_plant:Cells"')
    (tmp_path / "road.toml").write_text(named)
    assert "only a name" in cli("evaluate", "open", "--env", "road.toml").err
    assert "typed_plant" not in sys.modules
    short = "--env", "LWR/Corridor-v0", "--set", "horizon=0.05", "--set"
    done = cli("evaluate", "open", "--episodes", 1, *short, "plant=typed_plant:Cells")
    assert "simulated by own_plants:Cells" in done.out
    assert "cannot load the plant" in cli("evaluate", "open", *short, "plant=typed_plant:No").err
    assert "sweep cannot take plant" in cli("sweep", *short, "plant=typed_plant:Cells").err
    shown = cli("show", "LWR/Corridor-v0", "--episodes", 1, *short[2:], "plant=typed_plant:Cells")
    assert "own_plants:Cells was not started" in shown.out


def test_the_manuals_metanet_is_sym_metanet(monkeypatch):
    pytest.importorskip("sym_metanet")
    from baselines import metanet, metanet_mpc

    road, plant = metanet.from_the_manual()
    wrapped, alone = play("open", road, plant), metanet_mpc.time_spent()
    assert alone == pytest.approx(1435, rel=0.01)
    assert wrapped.scores["time_spent"] == pytest.approx(alone, rel=0.01)
    assert "add up" not in texts(wrapped, "own_plant")
    slowed = play(lambda observation: [1, 1, -1], road, plant).traces["speed"][0, -1]
    assert slowed.argmin() in (2, 3)
    assert slowed[3] < 0.5 * wrapped.traces["speed"][0, -1, 3]
    monkeypatch.setitem(sys.modules, "sym_metanet", None)
    with pytest.raises(ImportError, match=r"lwr-gym\[metanet\]"):
        play("open", road, plant)
