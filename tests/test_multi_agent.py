import copy
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

from lwr_gym import Incident, Link, OnRamp, Scenario, Schedule, Sensors, SpeedLimit

pytest.importorskip("pettingzoo")
from pettingzoo.test import api_test, parallel_api_test, parallel_seed_test
from pettingzoo.test.state_test import test_parallel_env as check_state
from pettingzoo.utils import parallel_to_aec

from lwr_gym.multi_agent import parallel_env

CORRIDOR = "LWR/Corridor-v0"
SENSORS = Sensors(sections=5, error=1.0, delay=1)
CASES = {
    "plain": {},
    "shield": {"shield": "predictive", "u_bar": 55.0},
    "sensors": {"shield": "predictive", "u_bar": 55.0, "sensors": SENSORS},
    "ends": {"side": "both", "action_mode": "density", "noise": 1.0, "sections": 7},
}
every_case = pytest.mark.parametrize("keywords", CASES.values(), ids=CASES)


@every_case
@pytest.mark.parametrize("reach", [None, 2])
@pytest.mark.filterwarnings("error")
def test_it_passes_pettingzoos_tests(keywords, reach):
    def make():
        return parallel_env(reach=reach, horizon=0.25, **keywords)

    parallel_api_test(make())
    parallel_seed_test(make)
    check_state(make())


@pytest.mark.filterwarnings("ignore::UserWarning")  # its advice on taste
def test_it_converts_to_turns():
    api_test(parallel_to_aec(parallel_env(horizon=0.1, render_mode="rgb_array")))


@every_case
def test_it_is_the_single_env_step_by_step(keywords):
    team, single = parallel_env(**keywords), gym.make(CORRIDOR, **keywords)
    outcomes = [(team.reset(seed=3), single.reset(seed=3))]
    single.action_space.seed(0)
    while team.agents:
        action = single.action_space.sample()
        backwards = dict(reversed(list(zip(team.agents, action[:, None], strict=True))))
        outcomes.append((team.step(backwards), single.step(action)))
        assert (team.state() == outcomes[-1][1][0]).all()
    assert len(outcomes) == 301
    for by_agent, whole in outcomes:
        for agent in team.possible_agents:
            assert data_equivalence(tuple(part[agent] for part in by_agent), whole, exact=True)
    assert any(whole[-1]["intervened"] for _, whole in outcomes) == ("shield" in keywords)


@pytest.mark.parametrize("case", ["shield", "sensors"])
def test_the_shield_keeps_a_reckless_team_safe(case):
    def least_B(**changes):
        team = parallel_env(**CASES[case] | {"u_bar": 110.0} | changes)
        team.reset(seed=3)
        infos = [team.step(dict.fromkeys(team.agents, 1.0))[4] for _ in range(300)]
        return min(info["meter_0"]["B"] for info in infos)

    assert least_B(shield=None) < 0 <= least_B()


def test_a_local_view_holds_the_agents_own_stretch_queue_and_demand():
    ramps = [
        OnRamp(6.5, Schedule([0, 1], [0.05, 0.1]), metered=True, storage=0.05),
        OnRamp(4.5, Schedule([0, 1], [0.01, 0.02]), storage=1.0),
        OnRamp(2.5, 0.2, metered=True, storage=0.6),
    ]
    road = Scenario(domain=(0, 8), cells=8, ramps=ramps, demand=Schedule([0, 1], [0.1, 0.2]))
    road = road.override(side="both", control_interval=1, initial=np.arange(1, 9) / 20, u_bar=2)
    local, single = parallel_env(road, reach=1), gym.make("LWR/Road-v0", scenario=road)
    assert local.possible_agents == ["inlet", "meter_0", "meter_1", "exit"]
    local.reset(seed=0)
    single.reset(seed=0)
    seen = local.step(dict.fromkeys(local.agents, -1))[0]
    margin, u = single.step([-1] * 4)[4]["B"] / 4, single.unwrapped.density
    assert seen["inlet"] == pytest.approx([0, *u[:2], 0.1 / 4.1, 0.8, margin])
    assert seen["meter_0"] == pytest.approx([*u[1:4], 0.25, 0, margin])
    assert seen["meter_1"] == pytest.approx([*u[5:8], 0.5, 0.4, margin])
    assert seen["exit"] == pytest.approx([*u[6:], 0, 0, 0, margin])


def test_on_a_network_a_view_follows_the_links_and_holds_the_incidents():
    road = Scenario(
        links=[
            Link("turn", "x", "y", 2, share=0.7, metered=True),  # cells 0 and 1
            Link("out", "y", "east", 2),  # 2 and 3
            Link("in", "west", "x", 2, demand=Schedule([0, 1], [0.1, 0.2]), metered=True),  # 4, 5
            Link("on", "x", "y", 1, lanes=2),  # 6
        ],
        cell_length=1,
        ramps=[OnRamp(("out", 0), 0.05, metered=True)],
        speed_limits=[SpeedLimit(("on", 0), ("on", 1), 0.3)],
        incidents=[Incident(("out", 1), 0.5, start=4, duration=2, announced=True)],
        initial=[0.1, 0.2, 0.3, 0.4, 0.99, 0.6, 0.7],
        control_interval=1,
        horizon=10,
        u_bar=5,
    )
    local, single = parallel_env(road, reach=2), gym.make("LWR/Road-v0", scenario=road)
    parallel_api_test(parallel_env(road))
    assert local.possible_agents == ["meter_0", "link_0", "link_1", "sign_0"]
    local.reset(seed=0)
    single.reset(seed=0)
    action = [-1, 0.5, -0.5, 0]
    seen = local.step(dict(zip(local.agents, action, strict=True)))[0]
    whole = single.step(action)[0]
    assert (local.state() == whole).all()
    u, (ramp, source), last = whole[:7], whole[7:9], [0.3, 0.5, whole[-1]]
    assert min(ramp, source) > 0
    assert seen["meter_0"] == pytest.approx([*u[[5, 6, 2, 3]], 0, ramp, 0, *last])
    assert seen["link_0"] == pytest.approx([*u[[5, 0, 1, 2, 3]], 0, 0, *last])
    assert seen["link_1"] == pytest.approx([0, *u[[4, 5, 0, 1]], source, 0.8, *last])
    assert seen["sign_0"] == pytest.approx([*u[[4, 5, 6, 2, 3]], 0, 0, *last])


@pytest.mark.parametrize(
    ("sections", "expected"), [(24, [22, 23, 0, 1, 2]), (5, [3, 4, 0, 1, 2])], ids=["cells", "five"]
)
def test_a_view_goes_around_a_loop(sections, expected):
    env = parallel_env("LWR/Beltway-v0", reach=2, sections=sections, initial=np.arange(24.0))
    assert (env.reset(seed=0)[0]["meter_0"][:5] == env.state()[expected]).all()


def test_agents_share_no_memory_and_a_copy_goes_on_alike():
    env = parallel_env()
    seen, infos = env.reset(seed=0)
    assert not np.shares_memory(seen["meter_0"], seen["meter_1"])
    assert not np.shares_memory(infos["meter_0"]["queues"], infos["meter_1"]["queues"])
    actions = dict.fromkeys(env.agents, 0.0)
    assert data_equivalence(copy.deepcopy(env).step(actions), env.step(actions), exact=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"meter_3": 0}, "unknown agent 'meter_3'"),
        ({"meter_1": [0, 0]}, "meter_1 must be one number"),
        ({"meter_1": np.nan}, "finite"),
        ({"meter_1": "open"}, "must be numbers"),
    ],
)
def test_a_bad_action_is_refused_and_changes_nothing(change, message):
    env, twin = parallel_env(), parallel_env()
    env.reset(seed=0)
    twin.reset(seed=0)
    actions = dict.fromkeys(env.agents, 0.0)
    with pytest.raises((TypeError, ValueError), match=message):
        env.step(actions | change)
    assert data_equivalence(env.step(actions), twin.step(actions), exact=True)


def test_other_mistakes_are_named():
    env = parallel_env()
    for call in (env.state, lambda: env.step({})):
        with pytest.raises(gym.error.ResetNeeded):
            call()
    with pytest.raises(ValueError, match="inital"):
        env.reset(options={"inital": 5})
    env.reset(options={"initial": 12})
    assert env.state()[:20] == pytest.approx(0.1)
    with pytest.raises(ValueError, match="lacks meter_1, meter_2"):
        env.step({"meter_0": 0})
    with pytest.raises(TypeError, match="dict by agent"):
        env.step(np.zeros(3))
    with pytest.raises(ValueError, match="reach"):
        parallel_env(reach=-1)


def test_without_pettingzoo_the_import_names_the_extra():
    code = "import sys; sys.modules['pettingzoo'] = None; import lwr_gym.multi_agent"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "lwr-gym[multi-agent]" in done.stderr


@pytest.mark.parametrize(("limit", "steps"), [(7, 7), (None, 30), (1000, 30)])
def test_a_step_limit_is_that_of_gym_make(limit, steps):
    keywords = {"horizon": 0.25, "max_episode_steps": limit}
    team, single = parallel_env(**keywords), gym.make(CORRIDOR, **keywords)
    assert team.max_episode_steps == steps
    for seed in (0, None):
        team.reset(seed=seed)
        single.reset(seed=seed)
        for _ in range(steps):
            ours, theirs = team.step(dict.fromkeys(team.agents, 0.0)), single.step([0.0] * 3)
            assert tuple(part["meter_0"] for part in ours[1:4]) == theirs[1:4]
        assert not team.agents


def test_an_assigned_generator_draws_the_episodes():
    env = parallel_env("LWR/Ramp-v0")
    seeded = env.reset(seed=5)[0]
    env.np_random = np.random.default_rng(5)
    assert data_equivalence(env.reset()[0], seeded, exact=True)


def test_supersuit_skips_a_seeded_number_of_frames():
    supersuit = pytest.importorskip("supersuit")
    env = supersuit.frame_skip_v0(parallel_env(max_episode_steps=60), (2, 6))

    def rewards(seed):
        env.reset(seed=seed)
        while env.agents:
            yield env.step(dict.fromkeys(env.agents, 0.0))[1]["meter_0"]

    first = list(rewards(0))
    assert 10 < len(first) < 30
    assert list(rewards(0)) == first != list(rewards(1))
