import gymnasium as gym
import numpy as np
import pytest
from corridor_oracles import random_corridor
from evidence import SEEDS, on_examples
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from oracles import TASK_IDS, small_scenarios, worst_case_barrier
from rule_oracles import with_rules

from lwr_gym import OnRamp, Schedule
from lwr_gym.envs.single import LWREnv
from lwr_gym.envs.vector import LWRVectorEnv

JAM = Schedule([0, 6, 9], [0, 0.95, 0])
# The oracle evaluates the formula, and the plant a table of it.
SLACK = 1e-9


def started(scenario):
    env = LWREnv(scenario)
    env.reset(seed=0)
    return env, np.zeros(len(scenario.controlled))


@on_examples(150, small_scenarios(), SEEDS, saved=70)
def test_sound_without_tolerance(scenario, seed):
    env, backup = started(scenario)
    assume(worst_case_barrier(env, 0, backup) > SLACK)
    roads, rng = LWRVectorEnv(12, scenario), np.random.default_rng(seed)
    bare, found = LWRVectorEnv(12, scenario, shield=None), set()
    roads.reset(seed=0)
    bare.reset(seed=0)
    for _ in range(scenario.steps):
        actions = rng.random(roads.action_space.shape)
        actions[0], actions[1:6] = 1.0, actions[1:6].round()  # full throttle, and bang-bang
        info = roads.step(actions * scenario.flux.u_max)[4]
        assert (info["B"] >= 0).all()
        assert "unrecoverable" not in info["shield_status"]
        if bare.step(actions * scenario.flux.u_max)[4]["B"].min() < 0:
            found.add("saved")
    return found


@on_examples(60, small_scenarios(), SEEDS, safe=20, corrected=15, unrecoverable=2)
def test_least_restrictive(scenario, seed):
    (env, backup), rng, u_max = started(scenario), np.random.default_rng(seed), scenario.flux.u_max
    before, found = LWREnv(scenario, shield=None), set()
    for now in range(min(scenario.steps, 10)):
        wanted = rng.random(backup.shape) ** 0.5 * u_max
        before.reset(options={"initial": env.density})
        info = env.step(wanted)[4]
        applied, status = info["applied"], info["shield_status"]
        found.add(status)
        if status == "unrecoverable":
            assert worst_case_barrier(before, now, backup) < SLACK
            assert (applied == 0).all()
            continue
        assert worst_case_barrier(before, now, applied) > -SLACK
        if status == "safe":
            assert (applied == wanted).all()
        else:
            bolder = np.minimum(applied + 1e-3 * u_max * wanted / wanted.max(), wanted)
            assert worst_case_barrier(before, now, bolder) < SLACK
    return found


def assert_early_exits_change_nothing(scenario, steps):
    """Nor do the hints from one search to the next."""
    quick, full = LWRVectorEnv(4, scenario), LWRVectorEnv(4, scenario)
    guard = full.roads.guard
    never = np.array([2**63 - 1])
    full.roads.guard = guard._replace(ceilings=guard.ceilings[:, :0].copy(), dooms=never)
    quick.reset(seed=0)
    full.reset(seed=0)
    quick.action_space.seed(0)
    found = {"ceilings"} if guard.ceilings.shape[1] > 1 else set()
    for _ in range(steps):
        actions = quick.action_space.sample()
        actions[0] = quick.single_action_space.high
        full.roads.state.hints[:] = 0
        early, late = quick.step(actions)[4], full.step(actions)[4]
        assert (early["shield_status"] == late["shield_status"]).all()
        assert (early["applied"] == late["applied"]).all()
        found.update(early["shield_status"])
    return found


@on_examples(100, small_scenarios(), st.sampled_from([0, 0.2]), ceilings=50, corrected=25)
def test_early_exits_give_the_verdict_of_the_full_rollout(scenario, margin):
    return assert_early_exits_change_nothing(
        scenario.override(shield_margin=margin), scenario.steps
    )


@on_examples(60, SEEDS, ceilings=15, corrected=8)
def test_early_exits_under_a_meters_rules_within_the_preview(seed):
    rng = np.random.default_rng(seed)
    road = with_rules(random_corridor(rng, seed % 2, shield="predictive", preview=6), rng)
    return assert_early_exits_change_nothing(road, road.steps)


@pytest.mark.parametrize("env_id", TASK_IDS)
def test_early_exits_on_the_tasks(env_id):
    scenario = gym.make(env_id, shield="predictive").unwrapped.scenario
    scenario = scenario.override(horizon=200 * scenario.control_interval)
    assert assert_early_exits_change_nothing(scenario, 200) >= {"ceilings", "corrected"}


@on_examples(40, small_scenarios(), st.sampled_from([0, 0.2]), ceilings=20)
def test_every_ceiling_is_safe_in_the_oracle(scenario, margin):
    blind = LWREnv(scenario.override(preview=0, shield=None))
    env, backup = started(scenario.override(shield_margin=margin))
    for ceiling in env.roads.guard.ceilings[0, ::4]:
        blind.reset(options={"initial": ceiling[1:-1]})
        assert worst_case_barrier(blind, 0, backup) > margin * scenario.u_bar**2 - SLACK
    return {"ceilings"} if env.roads.guard.ceilings.size else set()


@settings(max_examples=40)
@given(small_scenarios())
def test_the_road_behind_the_shield_is_the_plain_road_under_the_applied_actions(scenario):
    """The shielded env takes its step from the accepted rollout."""
    shielded = LWREnv(scenario)
    plain = LWREnv(scenario.override(shield=None, action_mode="density"))
    shielded.reset(seed=0)
    plain.reset(seed=0)
    shielded.action_space.seed(0)
    for _ in range(scenario.steps):
        info = shielded.step(shielded.action_space.sample())[4]
        expected = plain.step(info["applied"])[4]
        assert shielded.density == pytest.approx(plain.density, abs=1e-13)
        for key in ("inflow", "outflow", "ramp_inflow", "turned_away", "B"):
            assert info[key] == pytest.approx(expected[key], abs=1e-12)


def full_throttle(env, steps):
    seen, _ = env.reset(seed=0)
    observations, infos = [seen], []
    for _ in range(steps):
        seen, *_, info = env.step(env.action_space.high)
        observations.append(seen)
        infos.append(info)
    return np.array(observations), {key: np.array([i[key] for i in infos]) for key in infos[0]}


@pytest.mark.parametrize("preview", [0, 1, 12])
@pytest.mark.parametrize("source", ["downstream", "ramps"])
def test_no_peeking(preview, source):
    def episode(later):
        if source == "downstream":
            change = {"downstream": Schedule([0, 6], [0.6, 0.9 * later], upper_bound=0.9)}
        else:
            change = {"ramps": [OnRamp(0, Schedule([0, 6], [0.05, 0.12 * later], 0.12))]}
        env = gym.make("LWR/Jam-v0", shield="predictive", preview=preview, u_bar=0.5, **change)
        return full_throttle(env, 60)

    (calm_seen, calm), (busy_seen, busy) = episode(0), episode(1)
    blind = 41 - preview  # the episodes part at step 40, which step 41 − preview is first to know
    assert calm["intervened"][:blind].any()
    assert (calm_seen[:blind] == busy_seen[:blind]).all()
    assert (calm["applied"][:blind] == busy["applied"][:blind]).all()
    assert (calm_seen[blind] != busy_seen[blind]).any()


def test_holds_under_a_jam_where_the_papers_filter_leaks():
    def lowest(shield):
        env = gym.make("LWR/Greenshields-v0", downstream=JAM, shield=shield, preview=200)
        return full_throttle(env, 1000)[1]["B"].min() / 0.25**2

    assert lowest("cbf") < -2
    assert 0 <= lowest("predictive") < 1e-3


@pytest.mark.parametrize("side", ["left", "right", "both"])
def test_a_lost_state_gets_the_backup_until_it_recovers(side):
    env = gym.make("LWR/Greenshields-v0", side=side, initial=0.5, shield="predictive")
    _, infos = full_throttle(env, 1000)
    lost = infos["shield_status"] == "unrecoverable"
    assert lost[0]
    assert (infos["applied"][lost] == 0).all()
    assert not lost[-1]
    assert (infos["B"][~lost] >= 0).all()
    bare = gym.make("LWR/Greenshields-v0", side=side, initial=0.5)
    assert (full_throttle(bare, 1000)[1]["B"][~lost] < 0).any()


@pytest.mark.parametrize("env_id", TASK_IDS[3:])
def test_every_initial_state_of_a_task_can_be_kept_safe(env_id):
    """Order is kept, so the highest mean at every phase covers all that the task can draw."""
    scenario = gym.make(env_id).unwrapped.scenario
    x, phases = scenario.centres, np.linspace(0, 2 * np.pi, 65)
    worst = list(scenario.signals.values())[scenario.varying[0]].upper_bound
    signal = Schedule([0, 25 * 0.15], [0, worst])  # after the delay and the shortest gap
    change = {"ramps": [OnRamp(ramp.position, signal) for ramp in scenario.ramps]}
    env = LWREnv(
        scenario, shield="predictive", **change if scenario.ramps else {"downstream": signal}
    )
    between_phases = 0.05 * phases[1] / 2
    for phase in phases:
        u = scenario.u_star + 0.05 * np.sin(np.pi * x + phase) + between_phases
        env.reset(options={"initial": u})
        assert env.step([-1.0])[4]["shield_status"] == "safe"
    env.reset(options={"initial": np.minimum(u + 0.3, 1)})
    assert env.step([-1.0])[4]["shield_status"] == "unrecoverable"


@pytest.mark.parametrize(("spare", "status"), [(5e-12, "corrected"), (2e-11, "safe")])
def test_an_action_must_leave_more_to_spare_than_rounding_takes(spare, status):
    road = {"initial": 0.2, "u_bar": np.sqrt(2 * 0.2**2 * (1 + spare)), "action_mode": "density"}
    env = LWREnv("LWR/Greenshields-v0", shield="predictive", horizon=0.15, **road)
    env.reset(seed=0)
    assert env.step([0.2])[4]["shield_status"] == status


def test_a_road_that_has_lost_only_its_margin_is_not_unrecoverable():
    env = LWREnv("LWR/Greenshields-v0", initial=0.17, shield="predictive", shield_margin=0.3)
    infos = full_throttle(env, 5)[1]
    assert set(infos["shield_status"]) == {"uncertain"}
    assert (infos["B"] > 0).all()
