import copy
import csv
import json
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import lwr_gym
from lwr_gym import (
    Bottleneck,
    Link,
    OnRamp,
    Peak,
    Pulses,
    Scenario,
    Schedule,
    Sensors,
    Uncertainty,
    Units,
    extras,
)
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.evaluation.cases import CASES, with_cars
from lwr_gym.evaluation.scoring.break_even import break_even
from lwr_gym.flux import Greenberg, Greenshields, Newell, Triangular, from_function
from lwr_gym.flux.stretched import Stretched


def traffic(factor=1.0):
    peak = Peak(2000 * factor, (3300 * factor, 3600 * factor), (0.02, 0.06), 0.05, 0.15)
    return {"demand": peak, "ramps": [OnRamp(1.5, 800 * factor, metered=True, capacity=1500)]}


def necks(drop):
    return [Bottleneck(2.5, drop, reach=0.5)]


ROAD = Scenario(
    flux=Triangular(100, 120, 20),
    units=Units("km", "h"),
    domain=(0, 3),
    cells=6,
    lanes=[(0, 3), (2.5, 2)],
    bottlenecks=necks(0.12),
    initial=8,
    downstream=0.0,
    control_interval=1 / 120,
    horizon=0.5,
    objective="time_spent",
    u_star=18,
    u_bar=45,
    side=None,
    **traffic(),
)
BRIEF = ROAD.override(horizon=0.1)
ALINEA = "alinea:setpoint=19.5"
QUIET = {"episodes": 3, "seed": 7, "progress": False, "shield": None}


def ratio(policy, **keywords):
    own, opened = (lwr_gym.rollout(p, ROAD, **QUIET, **keywords) for p in (policy, "open"))
    return own.scores["time_cost"].sum() / opened.scores["time_cost"].sum(), own


def reacts(seen):
    return np.array([np.clip(12 * (0.16 - seen[4]), -1, 1)])


def on(case, road):
    return road.override(**CASES[case](road).keywords)


def kinds(row):
    return {said["kind"]: said["text"] for said in row["notes"]}


@pytest.fixture(scope="module")
def rows():
    return lwr_gym.stress({"rule": ALINEA, "mine": reacts}, ROAD, **QUIET)


def row_of(rows, policy, case):
    (row,) = (row for row in rows if (row["policy"], row["case"]) == (policy, case))
    return row


BY_HAND = {
    "nominal": {},
    "finer cells": {"truth": {"cells": 24}},
    "less capacity": {"truth": {"flux": Triangular(100, 114, 20)}},
    "more capacity": {"truth": {"flux": Triangular(100, 126, 20)}},
    "half the drop": {"truth": {"bottlenecks": necks(0.06)}},
    "no drop": {"truth": {"bottlenecks": necks(0.0)}},
    "less demand": traffic(0.9),
    "more demand": traffic(1.1),
    "unforeseen demand": {"truth": traffic(1.1)},
    "noisy readings": {"sensors": Sensors(error=2), "observe_readings": True},
    "late readings": {"sensors": Sensors(delay=2), "observe_readings": True},
}


@pytest.mark.parametrize("case", BY_HAND)
def test_each_case_is_the_road_that_its_name_says(rows, case):
    expected, run = ratio(reacts, **BY_HAND[case])
    row = row_of(rows, "mine", case)
    assert row["ratio"] == pytest.approx(expected, rel=1e-6)
    assert row["ratio_low"] <= row["ratio"] <= row["ratio_high"]
    assert row["violating_episodes"] == run.scores["violating_episodes"].mean()


def test_the_nominal_case_comes_first_and_is_that_of_evaluate(rows):
    assert [row["case"] for row in rows] == [*BY_HAND] * 2
    scored = lwr_gym.evaluate([ALINEA], ROAD, against="open", **QUIET)[0]
    keys = ("ratio", "ratio_low", "ratio_high", "time_cost", "violating_episodes")
    assert [rows[0][key] for key in keys] == [scored[key] for key in keys]
    assert {row["violating_episodes"] for row in rows} != {0}


def test_a_baseline_gets_the_bad_readings_which_an_exact_estimate_would_hide(rows):
    nominal = row_of(rows, "rule", "nominal")["ratio"]
    assert ratio(ALINEA, sensors=Sensors(error=2))[0] == pytest.approx(nominal)
    for case in ("noisy readings", "late readings"):
        assert abs(row_of(rows, "rule", case)["ratio"] - nominal) > 1e-3
        assert "sensors_idle" not in kinds(row_of(rows, "rule", case))


def test_a_baseline_keeps_its_tuned_options_where_the_demand_changes():
    env = gym.make("LWR/Ramp-v0", horizon=9)
    loaded = lwr_gym.load_policy("constant", env)
    found = lwr_gym.stress({"named": "constant", "loaded": loaded}, env.unwrapped.scenario, **QUIET)
    held = loaded.predict(env.reset(seed=0)[0])[0]
    road = on("more demand", env.unwrapped.scenario)
    expected = lwr_gym.rollout(lambda seen: held, road, **QUIET).summary()["integral_V"]
    for policy in ("named", "loaded"):
        assert row_of(found, policy, "more demand")["integral_V"] == pytest.approx(expected)


def test_tuned_options_without_a_detector_serve_a_road_with_other_traffic():
    (row,) = lwr_gym.evaluate("alinea", "LWR/Merge-v0", demand=3000, horizon=0.2, **QUIET)
    assert "keeps the options tuned on LWR/Merge-v0" in kinds(row)["untuned"]


def test_a_policy_that_bad_readings_do_not_reach_is_named():
    def estimating(env):
        return lwr_gym.load_policy("alinea", env, setpoint=5)

    found = lwr_gym.stress([estimating], BRIEF, **QUIET)
    named = [row["case"] for row in found if "sensors_idle" in kinds(row)]
    assert named == ["noisy readings", "late readings"]


def test_at_its_break_even_drop_a_policy_costs_what_no_control_does(rows):
    drop, low, high = (rows[0][f"break_even{end}"] for end in ("", "_low", "_high"))
    assert low <= drop <= (high or 0.12)
    assert 0 < drop < 0.12
    assert ratio(ALINEA, truth={"bottlenecks": necks(drop)})[0] == pytest.approx(1, abs=0.002)


@pytest.mark.parametrize(
    ("curve", "expected"),
    [
        (lambda share: 1.09 - 0.3 * share, (0.03, 0.02, 0.04)),
        (lambda share: 0.9 - 0.1 * share, (0.0, 0.0, 0.0)),
        (lambda share: 1.2 - 0.1 * share, (None, None, None)),
        (lambda share: 1.27 - 0.3 * share + 0.015, (0.095, 0.085, None)),
    ],
)
def test_break_even_on_a_straight_line(curve, expected):
    def ratios(share):
        mean = curve(share)
        return {"ratio": mean, "ratio_low": mean - 0.03, "ratio_high": mean + 0.03}

    found = break_even({share: ratios(share) for share in (1.0, 0.5, 0.0)}, ratios, 0.1)
    assert tuple(found.values()) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("flux", "smaller"),
    [
        (Greenshields(3, 2), Greenshields(3, 1.8)),
        (Newell(2, 2), Newell(2, 1.8)),
        (Greenberg(0.1, 2), Greenberg(0.09, 1.8)),
        (from_function(lambda u: u * (2 - u), 2), Greenshields(2, 1.8)),
    ],
)
def test_a_stretched_flux_is_the_one_with_that_jam_density(flux, smaller):
    stretched, u = Stretched(flux, 0.9), np.linspace(0, 1.8, 7)
    for name in ("__call__", "derivative", "second_derivative", "primitive"):
        assert getattr(stretched, name)(u) == pytest.approx(getattr(smaller, name)(u), abs=1e-5)
    assert stretched.capacity == pytest.approx(0.9 * flux.capacity)


@pytest.mark.parametrize("case", ["less capacity", "more capacity"])
def test_another_capacity_leaves_the_flows_of_meters_and_boundaries(case):
    """The ramp is wider than a lane, and the flux is curved: either would change them."""
    road = Scenario(
        cells=10,
        lanes=3,
        u_bar=9,
        horizon=6,
        control_interval=0.2,
        initial=0.05,
        upstream=Pulses(0.12, base=0.06, delay=2),
        downstream=0.0,
        side=None,
        ramps=[OnRamp(0.0, 0.4, metered=True, capacity=0.4)],
    )

    def flows(scenario):
        options = {"record": True, "episodes": 1, "shield": None, "progress": False}
        traces = lwr_gym.rollout(lambda seen: [-0.3], scenario, **options).traces
        return np.r_[traces["ramp_inflow"], traces["inflow"]]

    true = on(case, road)
    assert flows(true) == pytest.approx(flows(road), rel=1e-5)
    naive = road.override(truth={"flux": Greenshields(1, true.true_road.flux.u_max)})
    assert abs(flows(naive) / flows(road) - 1)[0].min() > 0.02


def test_an_uncertain_road_keeps_its_draws_its_truth_and_its_kind_of_observation():
    road = BRIEF.override(
        uncertainty=Uncertainty(speed=0.1, capacity=0.05, drop=(0.04, 0.1), refine=2),
        sensors=Sensors(sections=3, error=1, delay=1),
        truth={"demand": 3000},
    )
    nominal = lwr_gym.rollout("open", road, **QUIET).draws
    for case in ("finer cells", "less capacity", "half the drop", "unforeseen demand"):
        draws = lwr_gym.rollout("open", on(case, road), **QUIET).draws
        halved = {"drop": nominal["drop"] / 2} if case == "half the drop" else {}
        assert np.array([*draws.values()]) == pytest.approx(
            np.array([*(nominal | halved).values()])
        )
    assert on("less capacity", road).true_road.demand == 3000
    assert on("more demand", road).true_road.demand == pytest.approx(3300)
    assert on("noisy readings", road) == road.override(sensors=Sensors(3, error=3, delay=1))
    assert on("late readings", road) == road.override(sensors=Sensors(3, error=1, delay=3))


def test_a_network_has_more_demand_at_each_source_and_heavier_jams_at_its_exit():
    links = [
        Link("a", "west", "join", 1.3, lanes=2, demand=Schedule([0, 0.05], [1000, 2000])),
        Link("b", "south", "join", 0.9, demand=500, metered=True),
        Link("c", "join", "east", 1.1, lanes=2, downstream=70),
    ]
    road = make_scenario("LWR/Interchange-v0", links=links, ramps=[], bottlenecks=[], u_bar=60)
    a, b, c = on("more demand", road).links
    assert (*a.demand.values, b.demand, c.downstream) == pytest.approx((1100, 2200, 550, 70))
    assert road.flux(on("heavier jams", road).links[2].downstream) == pytest.approx(900)
    true = on("less capacity", road).true_road
    assert true.flux(true.links[2].downstream) == pytest.approx(1000)


def test_what_a_road_lacks_is_left_out_and_said():
    found = lwr_gym.stress("paper", "LWR/Jam-v0", horizon=3, cells=20, **QUIET)
    assert [row["case"] for row in found] == [
        *("nominal", "finer cells", "less capacity", "more capacity", "heavier jams"),
        *("noisy readings", "late readings"),
    ]
    text = " ".join(repr(found).split())
    assert "Left out half the drop, no drop: no bottleneck has a drop." in text
    assert "Left out less demand, more demand, unforeseen demand: no traffic" in text
    assert "break_even" not in found[0]


def test_the_forecast_shield_is_the_same_in_every_case():
    """Only a `truth` that changes next to nothing tells these two cases apart."""
    road = ROAD.override(bottlenecks=necks(1e-9), u_bar=42, horizon=0.3)
    options = QUIET | {"shield": "forecast", "episodes": 1}
    found = lwr_gym.stress("open", road, **options)
    nominal, same = (row_of(found, "open", case) for case in ("nominal", "no drop"))
    assert nominal["intervention_rate"] > 0
    assert nominal["ratio"] == pytest.approx(same["ratio"], rel=1e-4)
    assert nominal["time_cost"] == lwr_gym.rollout("open", road, **options).summary()["time_cost"]


def test_an_env_with_wrappers_is_made_anew_for_each_case():
    def make(**keywords):
        env = gym.make("LWR/Road-v0", scenario=BRIEF, **keywords)
        return gym.wrappers.TransformAction(env, lambda action: -action, env.action_space)

    options = QUIET | {"episodes": 1}
    wrapped = lwr_gym.stress(lambda seen: -reacts(seen + 0.1), make, **options)
    bare = lwr_gym.stress(lambda seen: reacts(seen + 0.1), BRIEF, **options)
    for key in ("time_cost", "open_time_cost"):
        assert [row[key] for row in wrapped] == pytest.approx([row[key] for row in bare])
    with pytest.raises(TypeError, match=r"stress must set truth.*def make\(\*\*keywords\)"):
        lwr_gym.stress("open", lambda: make(), **options)


def test_cars_have_fitted_drivers_and_the_sensors_of_the_road():
    road = ROAD.override(uncertainty=Uncertainty(capacity=0.05), sections=3)
    cars = road.override(**with_cars(road).keywords)
    assert (cars.plant, cars.drivers, cars.uncertainty) == ("sumo", "fitted", None)
    assert cars.sensors == Sensors()


def test_cars_play_the_first_episodes():
    pytest.importorskip("libsumo")
    road = ROAD.override(bottlenecks=[], horizon=0.025, ramps=[replace(ROAD.ramps[0], flow=600)])
    *_, row = lwr_gym.stress("constant:density=2", road, sumo_episodes=1, **QUIET)
    assert (row["case"], row["episodes"]) == ("SUMO", 1)
    assert row["ratio"] > 1
    assert "fewer_episodes" in kinds(row)


def test_a_missing_sumo_names_its_extra(cli, monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda module: None)
    done = cli("stress", "open", "--sumo")
    assert done.code == 1
    assert "lwr-gym[sumo]" in done.err


def test_a_result_prints_draws_and_keeps_a_label_as_text(rows):
    for row in (part := copy.deepcopy(rows[:3])):
        row["policy"] = "<b>$x_[red]"
    assert f"{rows[2]['ratio']:.3f}" in repr(part)
    assert "<b>$x_[red] breaks even at a drop of" in repr(part)
    assert "<b>" not in part._repr_html_()
    dots = [line for line in rows.plot().axes[1].lines if line.get_marker() == "o"]
    assert [dot.get_xdata()[0] for dot in dots] == [row["ratio"] for row in rows[len(BY_HAND) :]]
    assert part.plot()._repr_png_()


def test_the_command_writes_json_csv_and_the_page(cli, tmp_path):
    road = ["--env", "LWR/Merge-v0", "--set", "horizon=0.2", "--shield", "none", "--episodes", "2"]
    table, page = tmp_path / "rows.csv", tmp_path / "study.html"
    done = cli("stress", "constant:density=3", *road, "--json", "--csv", table, "--report", page)
    assert done.code == 0, done.err
    found = json.loads(done.out)["results"]
    written = list(csv.DictReader(table.read_text("utf-8").splitlines()))
    assert [float(row["ratio"]) for row in written] == [row["ratio"] for row in found]
    section = page.read_text("utf-8").partition('id="stress"')[2].partition("</section>")[0]
    assert all(row["case"] in section and f"{row['ratio']:.3f}" in section for row in found)
    assert "<svg" in section
