"""An agency's rules, with what plays, scores, shows and stores a road."""

from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
from rule_oracles import under

import lwr_gym
from lwr_gym import Bottleneck, Incident, OnRamp, Scenario, Schedule, Sensors, Units
from lwr_gym.envs.single import LWREnv
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.flux import Triangular
from lwr_gym.planning.planner import Planner

MINUTE = 1 / 60
RULES = {"min_rate": 240, "max_rate": 900, "max_wait": 4 * MINUTE, "max_queue": 50}
MILL = OnRamp(2.5, Schedule([0, 0.4], [700, 500]), True, 1800, 50, **RULES, name="Mill Road")
ROAD = Scenario(
    flux=Triangular(100, 120, 20),
    units=Units("km", "h"),
    domain=(0, 4),
    cells=8,
    lanes=[(0, 3), (3.5, 2)],
    ramps=[MILL],
    bottlenecks=[Bottleneck(3.5, 0.1, 0.5)],
    demand=Schedule([0, 0.1, 0.35], [2500, 3450, 2800]),
    **{"initial": 8.0, "downstream": 0.0, "u_star": 18, "u_bar": 200, "side": None},
    objective="time_spent",
    control_interval=0.5 * MINUTE,
    horizon=0.7,
)
SHUT = "constant:density=0"


def play(policy, road, **keywords):
    return lwr_gym.rollout(policy, road, episodes=1, shield=None, record=True, **keywords)


def limit_notes(run):
    return [note for note in run.notes if note["kind"] == "limit_passed"]


def test_a_limit_that_is_kept_has_no_note_and_no_spillback():
    run = play(SHUT, under(ROAD, max_queue=30, storage=30))
    assert run.scores["longest_queue"] == pytest.approx(30)
    assert not limit_notes(run)
    assert not run.scores["spillback"].any()


def test_a_note_says_for_how_long_a_full_road_kept_a_ramp_past_its_limit():
    other = replace(MILL, position=0.5, name="High Street")
    closed = [Incident(3, lanes=3, start=0.1, duration=0.1)]
    run = play(
        SHUT, ROAD, ramps=[other, replace(MILL, max_wait=None)], incidents=closed, demand=2000
    )
    minutes = 0.5 * (run.traces["queues"][0, :, 2] > 50.001).sum()
    (note,) = limit_notes(run)
    assert minutes >= 2
    assert (note["ramp"], note["time"]) == ("Mill Road", pytest.approx(minutes * MINUTE))
    assert f"max_queue was passed in 1 episode(s), for {minutes:g} min" in note["text"]
    assert "because the road had no room" in note["text"]


def test_a_note_tells_a_ramp_that_is_too_narrow_from_a_road_that_is_full():
    (note,) = limit_notes(play("open", under(ROAD, flow=1200.0, capacity=1000), demand=1000))
    assert note["text"].endswith("because the ramp was already sending its capacity.")
    # 50 wait after 15 minutes.
    assert note["time"] == pytest.approx(ROAD.horizon - 15 * MINUTE)


def test_mpc_gains_within_the_rules_and_the_lower_bound_holds():
    opened, planned = (play(policy, ROAD) for policy in ("open", "mpc"))
    with pytest.warns(UserWarning, match="beyond max_wait"):
        bound = lwr_gym.lower_bound(ROAD, episodes=1)
    assert bound <= planned.scores["time_cost"] < 0.97 * opened.scores["time_cost"]
    assert planned.scores["longest_wait"] <= 4 * MINUTE
    assert 0 < planned.by_ramp["time_metered"] < 0.8 * ROAD.horizon


def test_a_plan_foresees_the_flow_that_a_wait_will_force():
    road = ROAD.override(preview=30)
    env, planner = LWREnv(road), Planner(road, 30)
    env.reset(seed=0)
    for _ in range(40):
        env.step([-1.0])
    u, signals = env.roads.state.u[0].copy(), env.roads.state.signals[0]
    inputs = planner.forecast(signals[:, 40:50], 30)  # the flow falls within these steps
    planner.heed_waits(inputs, signals, 40)
    cost = planner.cost(u, inputs, np.tile(road.backup, (30, 1)), 0.0)[0]
    rewards = sum(env.step([-1.0])[1] for _ in range(30))
    assert cost == pytest.approx(-rewards * road.steps / 100)


@pytest.mark.parametrize("policy", ["alinea", "mpc", "mpc:adaptive=true"])
def test_a_controller_turns_the_meter_off_where_max_rate_is_too_little(policy):
    ramp = replace(MILL, flow=Schedule([0, 0.15], [1300, 1250]), max_wait=None, max_queue=None)
    sensors = Sensors(4, error=0.5, delay=1) if "adaptive" in policy else None
    run = play(policy, ROAD, ramps=[ramp], demand=1500, horizon=0.3, sensors=sensors)
    assert run.scores["longest_queue"] < 25  # with the meter on it would reach 112
    assert run.traces["meter_rates"][0, -10:] == pytest.approx(1800)


def test_alinea_does_not_flush_its_queue_whenever_it_wants_a_little_more_than_max_rate():
    run = play("alinea", under(ROAD, max_rate=720))
    rates, queues = run.traces["meter_rates"][0, 1:, 0], run.traces["queues"][0, :-1, 1]
    assert (np.isclose(rates, 720) & (queues > 5)).sum() >= 3
    assert queues[-1] == 0


def test_tuning_under_the_rules_helps():
    options = lwr_gym.tune("alinea", ROAD, shield=None, progress=False)
    tuned = "alinea:" + ",".join(f"{key}={value}" for key, value in options.items())
    assert play(tuned, ROAD).scores["time_cost"] < play("alinea", ROAD).scores["time_cost"]


def test_the_rules_bind_a_team():
    parallel_env = pytest.importorskip("lwr_gym.multi_agent").parallel_env
    team = parallel_env(under(ROAD, max_queue=12))
    team.reset(seed=0)
    for _ in range(20):
        infos = team.step({agent: [-1.0] for agent in team.agents})[4]
    assert infos["meter_0"]["queues"][1] == pytest.approx(12)


@pytest.mark.skipif(not find_spec("libsumo"), reason="needs the sumo extra")
@pytest.mark.parametrize("rules", [{"max_wait": 2 * MINUTE}, {"max_queue": 15}], ids=str)
def test_the_rules_bind_sumos_cars(rules):
    run = play(SHUT, under(ROAD, **rules), plant="sumo", demand=1500, horizon=0.15, initial=3.0)
    if "max_wait" in rules:
        assert run.scores["longest_wait"] == pytest.approx(2 * MINUTE, abs=0.5 * MINUTE)
    else:
        assert run.scores["longest_queue"] == pytest.approx(15, abs=700 / 120)
    assert not limit_notes(run)


@pytest.mark.filterwarnings("ignore:Chosen for what")
def test_a_file_holds_the_rules_and_show_tells_them(cli, tmp_path):
    text = (
        "format = 4\nepisodes.duration_s = 600\nflux = { free_flow_speed = 100, capacity = 2000 }\n"
        "road = { length = 4, lanes = 2 }\nends.demand = 2000\n[[ramps]]\nposition = 2\n"
        "flow = 600\nmetered = true\nmin_rate = 240\nmax_rate = 900\nmax_wait_s = 240\n"
        "max_queue = 50\n"
    )
    (tmp_path / "road.toml").write_text(text)
    (ramp,) = make_scenario(tmp_path / "road.toml").meters
    assert {rule: getattr(ramp, rule) for rule in RULES} == pytest.approx(RULES)
    shown = " ".join(cli("show", "road.toml").out.split())
    assert "(240 to 900 veh/h; off above 0.6)" in shown
    assert "max_wait is 4 min at 1 meter" in shown
    for old, new, message in (
        ("format = 4", "format = 3", "format = 4"),
        ("max_wait_s = 240", "max_wait_s = 4", "at least one step"),
        ("max_wait_s", "max_wait", "max_wait_s"),
    ):
        (tmp_path / "bad.toml").write_text(text.replace(old, new))
        refused = cli("show", "bad.toml")
        assert refused.code
        assert message in " ".join(refused.err.split())
