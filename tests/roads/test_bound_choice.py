"""A chosen bound is held to what its note says, on episodes that the choice has not seen."""

import math

import pytest

import lwr_gym
from lwr_gym.envs.tasks import make_scenario, robust_scenario

pytestmark = pytest.mark.filterwarnings("ignore:Chosen for")
RUSH = """format = 4
episodes.duration_s = 5400
flux = { free_flow_speed = 100, capacity = 2000 }
road = { length = 6, cells = 12, lanes = [[0, 3], [5, 2]] }
ends.demand = [[0, 2500], [900, 3500], [3600, 2500]]
ramps = [{ position = 4, flow = 900, metered = true }]
bottlenecks = [{ position = 5, drop = 0.1 }]
"""
# On a second day, which is held out, the mainline alone jams the road.
SURGE = RUSH.replace("[3600, 2500]", "[3600, 2500], [9000, 5500]")
SURGE += "episodes.starts_s = [0]\nepisodes.held_out_starts_s = [9000]\n"


@pytest.fixture
def opened(tmp_path):
    def scenario(text, **keywords):
        (tmp_path / "road.toml").write_text(text)
        return make_scenario(tmp_path / "road.toml", **keywords)

    return scenario


def reason(road):
    return dict(road.assumed)["u_bar"]


def with_and_without(policy, road, episodes=1):
    return lwr_gym.evaluate([policy], road, episodes=episodes, progress=False)


@pytest.mark.parametrize(
    ("text", "shield"),
    [
        (RUSH, "predictive"),
        (SURGE, "forecast"),
        (RUSH + "uncertainty.refine = 2", "forecast"),
        (RUSH + "control.shield_margin = 0.05", "predictive"),
        (RUSH + 'control.default_shield = "forecast"', "forecast"),
    ],
)
def test_open_meters_pass_it_and_its_shield_keeps_it_at_no_cost(opened, text, shield):
    road = opened(text)
    guarded, today = lwr_gym.evaluate(["open"], road, episodes=1, split="train", progress=False)
    assert guarded["shield"] == road.default_shield == shield
    assert (today["violating_episodes"], guarded["violating_episodes"]) == (1, 0)
    assert guarded["time_cost"] <= 1.005 * today["time_cost"]
    peak = math.sqrt((road.u_bar**2 - today["min_B"]) / road.lane_length)
    assert f"of the {peak:.4g} that open meters reach" in reason(road)


def test_a_stuck_predictive_shield_is_told_and_the_other_named(opened):
    def stuck(text, shield):
        run = lwr_gym.rollout("open", opened(text), episodes=1, split="train", shield=shield)
        return [note for note in run.notes if note["kind"] == "stuck"]

    (note,) = stuck(SURGE, "predictive")
    assert (note["ratio"] > 0.5, "shield=forecast" in note["text"]) == (True, True)
    assert stuck(RUSH, "predictive") == stuck(SURGE, "forecast") == []


def test_it_costs_a_good_controller_nothing(opened):
    road = opened(RUSH)
    guarded, bare = with_and_without("alinea", road)
    assert guarded["time_spent"] == pytest.approx(bare["time_spent"])
    assert guarded["time_spent"] < with_and_without("open", road)[1]["time_spent"]


def test_neither_held_out_traffic_nor_keywords_move_it(opened):
    roads = opened(SURGE), opened(RUSH, shield="forecast"), opened(RUSH, demand=5000.0)
    assert {road.u_bar for road in roads} == {opened(RUSH).u_bar}


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("[900, 3500]", "[900, 2800]", "the road never jams"),
        ("[900, 3500]", "[900, 5800]", "protects little"),  # no meter holds the mainline
        ("metered = true", "metered = true, min_rate = 900", "protects little"),
    ],
)
def test_where_there_is_none_it_says_so_and_stays_out_of_the_way(opened, old, new, said):
    road = opened(RUSH.replace(old, new).replace("metered = true", "metered = true, storage = 5"))
    assert said in reason(road)
    guarded, today = with_and_without("open", road)
    assert today["violating_episodes"] == 0
    assert guarded["time_cost"] <= 1.005 * today["time_cost"]


@pytest.mark.parametrize(
    "text",
    [
        SURGE.replace("format = 4", "format = 3"),
        SURGE + 'control.default_shield = "predictive"',
        SURGE + 'control.shield = "predictive"',
    ],
)
def test_an_older_file_or_one_that_names_the_predictive_shield_gets_the_worst_case(opened, text):
    """3,600 veh/h leave the jam, so three lanes stand at 120 − 3600/3/20 and the last two at 18."""
    road = opened(text)
    assert road.default_shield == "predictive"
    assert road.bound_density >= 1.05 * math.sqrt((15 * 60**2 + 2 * 18**2) / 17) * 0.999
    assert "in the worst traffic" in reason(road)


def test_a_given_bound_stays_on_drawn_roads_and_gets_the_forecast_shield(opened):
    given = opened(SURGE + "control.bound_density = 30"), opened(SURGE, u_bar=100.0)
    for road in given:
        family = robust_scenario(road)
        assert (road.default_shield, family.default_shield) == ("predictive", "forecast")
        assert family.u_bar == road.u_bar


def test_on_drawn_roads_it_is_chosen_anew_for_the_forecast_shield(opened):
    family = robust_scenario(road := opened(RUSH))
    assert family.u_bar > road.u_bar
    guarded, today = with_and_without("open", family, episodes=32)
    assert guarded["shield"] == "forecast"
    assert guarded["violating_steps"] < today["violating_steps"] / 3
    assert guarded["time_cost"] < 1.01 * today["time_cost"]
