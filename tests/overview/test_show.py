"""`show`'s figures against arithmetic and the plant, and its entries against a real env's."""

import re
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.image import imread
from network_oracles import random_road

from lwr_gym import (
    Barrier,
    Bottleneck,
    Incident,
    Link,
    OffRamp,
    OnRamp,
    Scenario,
    Schedule,
    SpeedLimit,
    Units,
    flux,
    lower_bound,
    rollout,
)
from lwr_gym.envs.spaces import observation_space
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.overview.entries import action_groups, observation_groups
from lwr_gym.overview.loads import loads_of
from lwr_gym.overview.report import describe
from lwr_gym.roads import sensed

FIXTURES = Path(__file__).parents[1] / "fixtures"
# In miles and hours. A lane carries 1,800 veh/h, and 1,500 under a limit of 30 mi/h.
COMMON = {
    "units": Units("mi", "h"),
    "flux": flux.Triangular(free_flow_speed=60, u_max=150, wave_speed=15),
    "initial": 6,
    "objective": "time_spent",
    "u_star": 25,
    "u_bar": 150,
    "control_interval": 1 / 120,
    "horizon": 0.25,
}
NETWORK = Scenario(
    links=[
        Link("in", "w", "x", 2, [(0, 3), (1.5, 2)], demand=Schedule([0, 0.1], [2000, 4000])),
        Link("main", "x", "y", 1, 2),
        Link(
            "slow", "x", "y", 1, share=Schedule([0, 0.1], [0.9, 0.3]), metered=True, speed_limit=30
        ),
        Link("out", "y", "e", 1.5, 2, downstream=Schedule([0, 0.2], [0, 100])),
    ],
    cell_length=0.5,
    ramps=[OffRamp(("in", 0.5), 0.25), OnRamp(("out", 0.5), 1000, True, 900, 40, min_rate=300)],
    speed_limits=[SpeedLimit(("in", 0), ("in", 1), 25)],
    incidents=[Incident(("out", 1), 1, start=0.025, duration=0.05, announced=True)],
    **COMMON,
)
CORRIDOR = Scenario(
    domain=(0, 3),
    cells=6,
    lanes=[(0, 2), (2.5, 1)],
    demand=1500,
    downstream=0,
    side=None,
    ramps=[OnRamp(1, 900, metered=True)],
    **COMMON,
)


def peaks(scenario):
    return {k.name: (k.demand[0], k.capacity[0]) for k in loads_of(scenario, [0])}


def said(scenario, episodes=1, everything=False):
    lines = list(describe("road", scenario, episodes, everything))
    assert max(map(len, lines)) <= 80
    return " ".join(" ".join(lines).split())


def test_each_narrow_place_has_the_demand_and_capacity_of_a_hand_calculation():
    expected = {
        "jam beyond out": (4000, 2 * 15 * 50),
        "incident at 1 mi on out": (2500, 1800),  # it is over before the rush
        "after ramp at 0.5 mi on out": (4000, 3600),
        "ramp at 0.5 mi on out": (1000, 900),
        "branch slow": (0.9 * 1500, 1500),  # early, when its share is high
        "lane drop at 1.5 mi on in": (3000, 3600),
        "merge into out": (3000, 3600),
        "source in": (4000, 5400),
        "branch main": (0.7 * 3000, 3600),
    }
    assert peaks(NETWORK) == {name: pytest.approx(pair) for name, pair in expected.items()}
    assert [*peaks(NETWORK)][:2] == [*expected][:2]


def test_a_bottleneck_where_the_road_widens_has_the_capacity_before_it():
    road = CORRIDOR.override(lanes=[(0, 2), (2.5, 3)], bottlenecks=[Bottleneck(2.5)], u_bar=150)
    assert peaks(road)["bottleneck at 2.5 mi"] == pytest.approx((2400, 3600))


def test_demands_go_around_a_loop():
    ring = {"links": [Link("ring", "n", "n", 2, 2)], "cell_length": 0.5, **COMMON}
    ramps = [OnRamp(("ring", 0), 600, True), OffRamp(("ring", 1), 0.25)]
    assert [*peaks(Scenario(ramps=ramps, **ring)).values()] == [pytest.approx((600 / 0.25, 3600))]
    assert "ring ∞ 3,600 1 A demand of ∞" in said(Scenario(ramps=ramps[:1], **ring))


@pytest.mark.parametrize(("ramp_begins", "peak"), [(0.0, 3000), (0.25, 3900)])
def test_peaks_add_up_only_if_they_reach_a_place_together(ramp_begins, peak):
    """The road's peak takes a quarter of an hour to the ramp, and each lasts a fifth."""
    ramp = Schedule([-1, ramp_begins, ramp_begins + 0.2], [0, 900, 0])
    road = CORRIDOR.override(
        domain=(0, 16),
        cells=32,
        lanes=2,
        initial=0,
        horizon=0.6,
        u_bar=300,
        demand=Schedule([0, 0.2], [3000, 0]),
        ramps=[OnRamp(15, ramp, metered=True)],
    )
    assert peaks(road)["after ramp at 15 mi"] == pytest.approx((peak, 3600))


def test_random_demands_give_their_range():
    (load, *_) = loads_of(make_scenario("LWR/Ramp-v0"), range(100))
    assert (load.name, load.overloads) == ("after ramp at -0.6", 100)
    assert 0.3 * 0.7 + 0.04 <= load.demand.min() < 0.3 < load.demand.max() <= 0.3 * 0.7 + 0.12


def test_in_free_flow_the_plant_carries_those_demands():
    road = make_scenario("LWR/Interchange-v0", horizon=0.5)
    links = [replace(link, demand=link.demand and link.demand.base) for link in road.links]
    road = road.override(links=links, ramps=[replace(ramp, flow=300) for ramp in road.ramps])
    last = rollout("open", road, episodes=1, record=True, shield=None).traces["density"][0, -1]
    carried, found = 100 * last * road.cell_lanes, peaks(road)
    places = {"bottleneck at 0 km on a4": "a4", "merge into b3": "b3", "branch ab": "ab"}
    for name, link in places.items():
        assert found[name][0] == pytest.approx(carried[road.network.cells[link][0]], rel=1e-4)


def test_the_costs_are_those_of_rollout_and_lower_bound():
    road = CORRIDOR.override(u_bar=30 * 5.5**0.5)
    today, shielded = (
        rollout("open", road, episodes=1, shield=shield).scores["time_cost"][0]
        for shield in (None, "predictive")
    )
    (least,), text = lower_bound(road, episodes=1), said(road, episodes=5)
    assert "All episodes are the same" in text
    assert f"no shield {today:#.4g} 1 of 1 open, behind the shield {shielded:#.4g} 0 of 1" in text
    assert f"lower bound {least:#.4g}" in text
    most = float(re.search(r"saves more than (\S+)%", text)[1]) / 100
    assert most - 0.001 < 1 - least / today <= most + 1e-6
    assert "an RMS density of 30 veh/mi, can be kept" in text


def test_few_episodes_that_are_not_typical_are_said_to_be():
    incident = Incident(2, 2, start=0, duration=0.25, probability=0.3)
    road = CORRIDOR.override(incidents=[incident], demand=500)
    costs = rollout("open", road, shield=None).scores["time_cost"]
    text = said(road)
    assert f"In 100 test episodes, open without a shield has a mean of {costs.mean():#.4g}" in text
    assert "not typical" in text
    assert f"1,400 0 {(costs > 1.1 * costs.min()).sum()} " in text  # demand, capacity, how often


def test_a_bound_that_cannot_be_kept_comes_with_one_that_can():
    text = said(CORRIDOR.override(u_bar=10 * 5.5**0.5))
    density, u_bar = map(float, re.search(r"of (\S+) veh/mi, or u_bar=(\S+), would", text).groups())
    # With the meter shut, 1,500 veh/h at 60 mi/h fill 2.5 mi of two lanes, and 0.5 mi of one.
    least = np.sqrt((5 * 12.5**2 + 0.5 * 25**2) / 5.5)
    assert least <= density < 1.03 * least
    assert rollout("open", CORRIDOR, episodes=1, u_bar=u_bar).summary()["violating_steps"] == 0


def test_a_tight_barrier_is_widened_too():
    text = said(CORRIDOR.override(barriers=[Barrier(2.5, 3, 10 * 0.5**0.5)], horizon=0.1))
    assert float(re.search(r"barrier's (\S+) times", text)[1]) == pytest.approx(2.5, rel=0.03)


def test_the_entries_are_those_of_the_env():
    env = gym.make("LWR/Road-v0", scenario=NETWORK, preview=2).unwrapped
    env.reset(seed=0)
    for _ in range(2):
        seen, *_, info = env.step([-1, 1, -1])
    queue, cells = info["queues"][1], env.density / 150
    expected = {
        **{"in": cells[:4], "main": cells[4:6], "slow": cells[6:8], "out": cells[8:]},
        "source in (h = 345)": [0],  # 11.5 lane-miles at 30 veh/mi
        "ramp at 0.5 mi on out (h = 40)": [queue / (queue + 40)],
        "source in (÷ 5,400 veh/h)": [2000 / 5400] * 2,
        "beyond out (÷ 150 veh/mi)": [0, 0],
        "turn into slow": [0.9, 0.9],
        "incident at 1 mi on out (÷ 2)": [0, 1 / 2],
        "incident at 1 mi on out": [1 / 30, 7 / 30],
    }
    *groups, margin = observation_groups(env.scenario)
    found = {name: seen[list(entries)] for group in groups for entries, name in group.members}
    assert found == {name: pytest.approx(values) for name, values in expected.items()}
    assert seen[list(margin.entries)] == pytest.approx([info["B"] / 150**2])
    assert queue == pytest.approx(2 * (1000 - 300) / 120)
    assert [member.name for group in action_groups(NETWORK) for member in group.members] == [
        "ramp at 0.5 mi on out (300 to 900 veh/h)",
        "link slow (0 to 1,800 veh/h)",
        "sign at 0 mi on in (25 to 60 mi/h)",
    ]


@pytest.mark.filterwarnings("ignore")
def test_on_random_roads_every_entry_is_described_once():
    for seed in range(20):
        road = random_road(np.random.default_rng(seed), network=bool(seed % 2))
        road = road.override(sections=[None, 2][seed % 3 > 0], observe_margin=seed % 5 > 0)
        sizes = len(road.controls), *observation_space(road).shape
        for entries, size in zip((action_groups, observation_groups), sizes, strict=True):
            assert [index for group in entries(road) for index in group.entries] == [*range(size)]


def test_long_lists_are_cut_short_and_a_slow_bound_is_left_out():
    ramps = [OnRamp(x / 2, 10, metered=True) for x in range(1, 200)]
    road = CORRIDOR.override(
        domain=(0, 100), cells=200, lanes=2, ramps=ramps, u_bar=500, horizon=0.2
    )
    text = said(road)
    assert "and 192 more, at up to 95% of capacity" in text  # 1,500 + 191 × 10 of 3,600
    assert "[1] ramp at 1 mi (0 to 1,800 veh/h), 196 more, [198] ramp at 99.5 mi" in text
    assert "The lower bound would take long" in text
    assert " more," not in said(road, everything=True)


def test_sumo_is_not_started(cli, monkeypatch):
    plants, make_truth = [], sensed.make_truth
    monkeypatch.setattr(
        sensed, "make_truth", lambda s, n: plants.append(s.plant) or make_truth(s, n)
    )
    done = cli("show", "LWR/SumoJam-v0", "--episodes", 1, "--plot", "road.png")
    assert (done.code, set(plants)) == (0, {"lwr"})
    assert "SUMO was not started" in done.out
    assert imread("road.png").std() > 0


def test_a_file_that_no_env_takes_for_its_bound_is_shown(cli):
    file = FIXTURES / "road-format-1.toml"
    with pytest.raises(ValueError, match="no policy can keep"):
        make_scenario(file, u_bar=1)
    done = cli("show", file, "--set", "u_bar=1", "--episodes", 1)
    assert "is too tight" in " ".join(done.out.split())
    make_scenario(file, u_bar=float(re.search(r"u_bar=(\S+),", done.out)[1]))
