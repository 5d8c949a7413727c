import numpy as np
import pytest
from corridor_oracles import integral, margins, random_corridor
from evidence import SEEDS, on_examples, saved_from_reckless_actions
from hypothesis import given, settings
from hypothesis import strategies as st

import lwr_gym
from lwr_gym import Barrier, Bottleneck, OffRamp, OnRamp, Scenario, Sensors
from lwr_gym.envs.single import LWREnv


@on_examples(150, SEEDS, st.booleans(), st.booleans(), saved=40, dropping=20, sensed=15)
def test_sound_on_random_corridors(seed, drop, sensed):
    rng = np.random.default_rng(seed)
    count, delay, faulty = rng.integers([1, 0, 0], [8, 3, 2])
    sensors = Sensors(count, None, 0.05, delay, 0.2, faulty) if sensed else None
    scenario = random_corridor(rng, drop, shield="predictive", sensors=sensors)
    unsafe = saved_from_reckless_actions(scenario, rng)
    return {"saved", "dropping" * drop, "sensed" * sensed} if unsafe else set()


@settings(max_examples=30)
@given(st.integers(0, 2**32))
def test_V_and_B_integrate_over_lanes_and_B_is_the_tightest_stretchs(seed):
    scenario = random_corridor(np.random.default_rng(seed))
    env, (barrier,) = LWREnv(scenario), scenario.barriers
    lane_length = integral(scenario, np.ones(scenario.cells), *scenario.domain)
    env.reset(seed=0)
    for _ in range(scenario.steps):
        seen, reward, *_, info = env.step(env.action_space.high)
        shares, bounds = margins(scenario, env.density), [scenario.u_bar**2, barrier.u_bar**2]
        V = integral(scenario, (env.density - scenario.u_star) ** 2, *scenario.domain) / 2
        margin = shares.min()
        assert (info["V"], info["B"]) == pytest.approx((V, margin * bounds[shares.argmin()]))
        assert seen[-1] == pytest.approx(max(margin, -1), abs=1e-6)
        loss = V / (lane_length * 0.01 / 2) + 10 * max(0, -margin)
        assert reward == pytest.approx(-100 / scenario.steps * loss)


def test_the_shield_rides_a_stretchs_own_bound():
    def tightest(shield):
        keywords = {"u_bar": 2.0, "barriers": [Barrier(0.5, 1, 0.5)], "shield": shield}
        runs = lwr_gym.rollout("constant:density=0.5", "LWR/Jam-v0", episodes=4, **keywords)
        return runs.scores["min_B"].min()

    assert tightest(None) < -0.05
    assert 0 <= tightest("predictive") < 1e-3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: OffRamp(0, 1.0), r"share must lie in \[0, 1\)"),
        (lambda: Bottleneck(0, -0.1), "drop"),
        (lambda: Scenario(ramps=[OffRamp(3, 0.1)]), "position of each OffRamp"),
        (lambda: Scenario(bottlenecks=[Bottleneck(1)]), "Bottleneck .* lies at an end"),
        (lambda: Scenario(ramps=[OffRamp(0.005, 0.1), OnRamp(0, 0)]), "OnRamp.*OffRamp.*overlap"),
        (lambda: Scenario(demand=0.1, ramps=[OnRamp(-1, 0)]), "demand.*OnRamp.*overlap"),
        (lambda: Scenario(lanes=[(0, 2)]), "lanes must begin at the inlet"),
        (lambda: Scenario(lanes=[(-1, 2), (0.5, 1), (0, 3)]), "overlaps"),
        (lambda: Scenario(side=None), "nothing to control"),
        (lambda: Scenario(scheme="rusanov", lanes=2), "rusanov' cannot run lanes"),
        (lambda: Scenario(shield="clf-cbf", demand=0.1), "'clf-cbf' cannot take demand"),
        (lambda: Scenario(shield="cbf", barriers=[Barrier(0, 1, 1)]), "cannot take barriers"),
        (lambda: Scenario(barriers=[Barrier(0, 2, 1)]), "barriers"),
        (lambda: Scenario(u_star=[0.1, 0.2]), "u_star has 2 values"),
        (lambda: lwr_gym.load_policy("paper", LWREnv(Scenario(u_star=np.abs))), "profile"),
    ],
)
def test_bad_parts_are_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_an_upstream_density_beside_a_demand_is_said_to_have_no_effect():
    with pytest.warns(UserWarning, match="upstream has no effect beside demand"):
        Scenario(demand=0.1).override(upstream=0.3)


def test_vehicles_that_only_the_rollout_counts_make_no_road_unrecoverable():
    road = Scenario(
        domain=(0, 8),
        cells=8,
        initial=[0.95] * 4 + [0.0] * 4,
        bottlenecks=[Bottleneck(4, drop=0.5)],
        barriers=[Barrier(4, 5, u_bar=0.2)],
        u_bar=3,
        control_interval=0.5,
        horizon=4,
        shield="predictive",
    )
    env = LWREnv(road)
    env.reset(seed=0)
    infos = [env.step([1.0])[4] for _ in range(road.steps)]
    assert infos[0]["shield_status"] == "uncertain"
    assert min(info["B"] for info in infos) > 0
