"""The table by ramp, against arithmetic and against cumulative counts."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from corridor_oracles import corridor_step, random_corridor

import lwr_gym
from lwr_gym import OnRamp, Peak, Scenario, Schedule, Units
from lwr_gym.flux import Triangular
from lwr_gym.scenario.lowering import lower
from lwr_gym.scenario.units import for_people

MINUTE = 1 / 60
BURST = Schedule([0, 2 * MINUTE, 8 * MINUTE], [0, 600, 0])
ROAD = Scenario(
    flux=Triangular(100, 120, 20),
    units=Units("km", "h"),
    domain=(0, 4),
    cells=8,
    lanes=[(0, 2)],
    demand=1000,
    side=None,
    ramps=[
        OnRamp(3, 120, storage=5, name="=unmetered"),
        OnRamp(1, BURST, metered=True, storage=22, name="[bold]東京"),
        OnRamp(2, 0, metered=True),
    ],
    initial=5,
    u_bar=1000,
    objective="time_spent",
    action_mode="density",
    control_interval=MINUTE,
    horizon=30 * MINUTE,
)
FIVE_A_MINUTE = "constant:density=[3,20]"


def test_a_burst_at_a_steady_meter():
    # For six minutes 10 come and 5 leave in each. So the queue is a triangle, 30 high and 12 long.
    rows = lwr_gym.evaluate(FIVE_A_MINUTE, ROAD, episodes=1, shield=None).by_ramp()
    assert [row["ramp"] for row in rows] == ["[bold]東京", "ramp at 2 km", "=unmetered"]
    assert list(rows[0].values())[3:] == pytest.approx(
        [60, 3 * MINUTE, 5.5 * MINUTE, 30, 3 * MINUTE, 30 * MINUTE]
    )
    assert list(rows[1].values())[3:] == [0, 0, 0, 0, None, 0]
    assert list(rows[2].values())[3:] == [pytest.approx(60), 0, 0, 0, 0, None]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(8))
def test_waits_are_the_gaps_between_the_counts_in_and_out(seed):
    road = random_corridor(np.random.default_rng(seed))
    run = lwr_gym.rollout("random", road, episodes=1, shield=None, record=True)
    dt, substeps = road.control_interval, lower(road)[0].substeps
    u, queues = road.fixed_cells, [np.zeros(len(road.queues))]
    for step, action in enumerate(run.traces["applied"][0]):
        u, after = corridor_step(road, substeps, u, queues[-1].copy(), step, action)
        queues.append(after)
    times = np.arange(road.steps + 1) * dt
    ramps = [pair for pair in zip(road.queues, np.transpose(queues), strict=True) if pair[0]]
    for column, (ramp, queue) in enumerate(ramps):
        flows = np.full(road.steps, ramp.flow) if isinstance(ramp.flow, float) else None
        flows = ramp.flow._sample(None, 0.0, dt, road.steps) if flows is None else flows
        came = np.r_[0, flows.cumsum() * dt]
        vehicles = (np.arange(20_000) + 0.5) / 20_000 * came[-1]
        left = np.interp(vehicles, np.maximum.accumulate(came - queue), times)
        waits = left - np.interp(vehicles, came, times)
        found = {key: values[0, column] for key, values in run.by_ramp.items()}
        assert found["vehicles"] == pytest.approx(came[-1])
        assert found["mean_wait"] == pytest.approx(waits.mean(), rel=1e-3, abs=1e-4 * dt)
        assert found["longest_wait"] == pytest.approx(waits.max(), abs=dt)
        assert found["longest_queue"] == pytest.approx(queue.max(), abs=1e-9)
        over = 0 if ramp.storage is None else (queue > ramp.storage + 1e-9).sum()
        assert found["time_over_storage"] == pytest.approx(over * dt)


def test_over_episodes_each_vehicle_counts_once_and_the_longest_is_the_worst():
    peak = Peak(0, (400, 1200), start=0, rise=4 * MINUTE, hold=4 * MINUTE)
    setting = {"episodes": 4, "shield": None, "ramps": [OnRamp(1, peak, metered=True)]}
    each = lwr_gym.rollout("constant:density=3", ROAD, **setting)
    (row,) = lwr_gym.evaluate("constant:density=3", ROAD, **setting).by_ramp()
    waiting = each.scores["delay"].mean()  # the road itself flows freely
    assert row["mean_wait"] * row["vehicles"] == pytest.approx(waiting)
    assert row["longest_wait"] == each.scores["longest_wait"].max()
    assert row["longest_wait"] > each.scores["longest_wait"].mean()


def test_it_prints_in_minutes_and_once_for_rows_that_are_alike():
    scores = lwr_gym.evaluate({"mine": FIVE_A_MINUTE}, ROAD, episodes=1)
    lines = [line.split() for line in str(scores).splitlines()]
    assert lines.count(["[bold]東京", "60", "3.0", "5.5", "30", "3.0", "30.0"]) == 1
    assert "mine, shielded or not" in str(scores)
    assert "[bold]東京" in scores._repr_html_()


def test_of_many_ramps_a_terminal_gets_those_with_the_longest_waits():
    ramps = [OnRamp(0.5 * n, 310 + 10 * n, metered=True, name=f"R{n}") for n in range(8)]
    setting = {"episodes": 1, "shield": None, "ramps": ramps[1:], "demand": 0}
    scores = lwr_gym.evaluate("constant:density=3", ROAD, **setting)
    assert [f"R{n}" in str(scores) for n in range(1, 8)] == [False] + [True] * 6
    assert len(scores.by_ramp()) == 7


def test_as_json_and_csv(cli):
    options = ["--env", "LWR/Corridor-v0", "--episodes", 2, "--csv", "a.csv", "--per-ramp", "b.csv"]
    said = json.loads(cli("evaluate", "alinea", *options, "--json").out)
    ramps = [ramp for row in said["results"] for ramp in row["by_ramp"]]
    written = list(csv.DictReader(Path("b.csv").read_text(encoding="utf-8").splitlines()))
    assert [float(row["mean_wait"]) for row in written] == [ramp["mean_wait"] for ramp in ramps]
    assert len(written) == 6
    assert written[0]["mean_wait_unit"] == said["ramp_units"]["mean_wait"] == "h"
    assert "by_ramp" not in Path("a.csv").read_text(encoding="utf-8")


def test_an_operators_units():
    road = ROAD.override(units=Units("m", "s"))
    assert for_people(road, "time") == (pytest.approx(1 / 60), "min")
    assert for_people(road, "flow") == (pytest.approx(3600), "veh/h")
    assert for_people(road, "delay") == (pytest.approx(1 / 3600), "veh·h")
    assert for_people(road, "speed") == (pytest.approx(3.6), "km/h")
    assert for_people(ROAD.override(units=Units("furlong", "day")), "flow") == (1, "veh/day")
