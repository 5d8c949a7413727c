import copy

import gymnasium as gym
import numpy as np
import pytest
from corridor_oracles import margins, random_corridor, true_reading
from evidence import SEEDS, least_B_unshielded, on_examples
from hypothesis import assume
from hypothesis import strategies as st
from oracles import FLUXES, TASK_IDS, control_step, small_scenarios, worst_case_barrier

import lwr_gym
from lwr_gym import SafetyFilter, Schedule, Sensors, Uncertainty
from lwr_gym.envs.single import LWREnv
from lwr_gym.envs.vector import LWRVectorEnv
from lwr_gym.flux import kernel
from lwr_gym.shields import search_kernel as search

pytestmark = pytest.mark.filterwarnings("ignore:this filter will apply the backup")  # random roads
FULL = "constant:density=0.5"
COARSE = Sensors(sections=10, error=0.02, delay=1)


def random_sensors(rng, scenario, faulty):
    errors = {"error": rng.choice([0, 0.02, 0.2]), "delay": int(rng.integers(4)), "faulty": faulty}
    count = int(rng.integers(1, scenario.cells + 1))
    if rng.integers(2):
        return Sensors(count, **errors)
    return Sensors(positions=rng.uniform(*scenario.domain, count), **errors)


def drive(scenario, rng, faulty):
    """A filter with hostile sensors and proposals in front of an unshielded env. It yields each
    decision with the margin that it leads to, and the B of a road which takes the proposals."""
    sensors = random_sensors(rng, scenario, faulty)
    guard, env = SafetyFilter(scenario, sensors=sensors), LWREnv(scenario, shield=None)
    info, u_max, readings = env.reset(seed=0)[1], scenario.flux.u_max, []
    bare = LWREnv(scenario, shield=None)
    bare.reset(seed=0)
    doubt = rng.choice([0, 0.05, 1]) * rng.random((2, scenario.cells))
    guard.reset(*np.clip(env.density + doubt * [[-1], [1]], 0, u_max))
    count = len(true_reading(scenario, sensors, env.density))
    liars = rng.integers(count + len(scenario.queues), size=faulty).tolist()
    lies = rng.choice([0, 0.9, 1.1, 3, -1, np.inf, np.nan], 2)  # times the truth
    for now in range(scenario.steps):
        errors = sensors.error * rng.choice([-1, 1, np.nan], count, p=[0.5, 0.3, 0.2])
        taken = np.r_[true_reading(scenario, sensors, env.density) + errors, info.get("queues", [])]
        taken[liars] = (taken[liars] + 1e-12) * rng.choice(lies)
        readings.append(taken if rng.integers(8) else None)
        reading = readings[now - sensors.delay] if now >= sensors.delay else None
        forecast = env.roads.state.signals[0, :, now : now + scenario.preview]
        proposed = u_max * rng.choice([1, rng.random()], env.action_space.shape)
        decision = guard.filter(proposed, reading, forecast)
        assert (decision.lower - 1e-9 <= env.density).all()
        assert (env.density <= decision.upper + 1e-9).all()
        assert not np.delete(decision.contradictions, liars).any()
        assert not decision.suspects or liars[0] in decision.suspects
        info = env.step(decision.density)[4]
        unshielded = bare.step(proposed)[4]["B"]
        yield decision, margins(scenario, env.density).min(), unshielded


@on_examples(200, small_scenarios(), SEEDS, st.integers(0, 1), saved=70, lied_to=20)
def test_the_truth_lies_between_the_bounds_and_what_can_be_saved_is(scenario, seed, faulty):
    env, found = LWREnv(scenario, shield=None), set()
    env.reset(seed=0)
    can_be_saved = worst_case_barrier(env, 0, np.zeros(len(scenario.controls))) > 1e-9
    for _, margin, unshielded in drive(scenario, np.random.default_rng(seed), faulty):
        if can_be_saved:
            assert margin >= 0
            found |= {"saved", "lied_to" * faulty} if unshielded < 0 else set()
    return found


@on_examples(100, SEEDS, st.booleans(), st.integers(0, 1), saved=10, lied_to=3, dropping=3)
def test_so_it_does_on_corridors(seed, drop, faulty):
    rng, proved, found = np.random.default_rng(seed), False, set()
    for decision, margin, unshielded in drive(random_corridor(rng, drop), rng, faulty):
        proved |= decision.status in ("safe", "corrected")
        if proved:
            assert margin >= 0
            found |= {"saved", "lied_to" * faulty, "dropping" * drop} if unshielded < 0 else set()
    return found


@on_examples(60, small_scenarios(), SEEDS, st.integers(0, 1), saved=30, lied_to=10)
def test_an_env_with_sensors_stays_safe(scenario, seed, faulty):
    sensors = random_sensors(np.random.default_rng(seed), scenario, faulty)
    bare = LWREnv(scenario, shield=None)
    bare.reset(seed=0)
    assume(worst_case_barrier(bare, 0, np.zeros(len(scenario.controls))) > 1e-9)
    env = LWREnv(scenario, sensors=Sensors(**vars(sensors) | {"dropout": 0.3}))
    env.reset(seed=0)
    for _ in range(scenario.steps):
        info = env.step(env.action_space.high)[4]
        assert info["B"] >= 0
        assert info["shield_status"] != "unrecoverable"
    return {"saved", "lied_to" * faulty} if least_B_unshielded(bare) < 0 else set()


@pytest.mark.parametrize("kind", ["predictive", "cbf", "clf-cbf"])
@pytest.mark.parametrize("side", [None, "both"])
@pytest.mark.parametrize("env_id", TASK_IDS[3:])
def test_perfect_sensors_and_the_filter_decide_as_the_plain_shield(env_id, side, kind):
    keywords = {"action_mode": "density", "horizon": 60} | ({"side": side} if side else {})
    plain = LWREnv(env_id, shield=kind, **keywords)
    sensed = LWREnv(env_id, shield=kind, sensors=Sensors(), **keywords)
    guard, rng = SafetyFilter(env_id, kind, **keywords), np.random.default_rng(0)
    assert (plain.reset(seed=1)[0] == sensed.reset(seed=1)[0]).all()
    corrected = 0
    for now in range(150):  # near its end an env may be bolder than a filter, which has none
        wanted = rng.random(plain.action_space.shape)
        decision = guard.filter(
            wanted, plain.density, plain.roads.state.signals[0, :, now:][:, :30]
        )
        (seen, reward, *_, info), other = plain.step(wanted), sensed.step(wanted)
        assert (seen == other[0]).all()
        assert reward == other[1]
        assert (info["applied"] == other[4]["applied"]).all()
        assert (info["applied"] == decision.density).all()
        assert info["shield_status"] == other[4]["shield_status"] == decision.status
        corrected += info["intervened"]
    assert corrected


@pytest.mark.parametrize("policy", ["trained", "paper", "alinea", "mpc:iterations=1"])
def test_nobody_sees_the_true_state(policy):
    """Two roads that differ only where no sensor looks get the same actions, and true scores."""
    name, _, option = policy.partition(":")
    runs = []
    for bump in (0.0, 0.2):
        env = LWREnv("LWR/Jam-v0", sensors=Sensors(positions=[-0.99]), shield="predictive")
        agent = lwr_gym.load_policy(name, env, **({"iterations": 1} if option else {}))
        seen, _ = env.reset(seed=0)
        env.roads.truth.arrays.u[0, 70:80] += bump
        for _ in range(3):
            seen, *_, info = env.step(agent.predict(seen)[0])
        assert info["B"] == pytest.approx(0.55**2 - 0.02 * (env.density**2).sum())
        runs.append((seen.tolist(), info["applied"].tolist(), info["B"]))
    assert runs[0][:2] == runs[1][:2]
    assert runs[0][2] > runs[1][2]


@pytest.mark.parametrize("name", FLUXES)
def test_a_drawn_flux_is_the_scaled_one(name):
    flux, u = FLUXES[name], np.linspace(0, 1, 41)
    packed = kernel.scaled(flux._packed, 1.2, 0.9)
    assert [kernel.flow(packed, w) for w in 0.9 * u] == pytest.approx(1.08 * flux(u), abs=1e-7)
    primitives = [kernel.primitive(packed, w) for w in 0.9 * u]
    assert primitives == pytest.approx(1.08 * 0.9 * flux.primitive(u), abs=1e-7)


def test_each_episode_draws_a_flux_and_runs_it_on_the_fine_grid():
    spread = Uncertainty(speed=0.1, jam_density=0.05, refine=3)
    env = LWREnv("LWR/Jam-v0", uncertainty=spread, initial=0.2, action_mode="density")
    plain, draws = LWREnv("LWR/Jam-v0", initial=0.2), []
    for seed in range(40):
        env.reset(seed=seed)
        plain.reset(seed=seed)
        assert (env.roads.state.signals == plain.roads.state.signals).all()
        packed = env.roads.truth.fluxes[0]
        draws.append((packed[kernel.BODY], packed[kernel.U_MAX]))
    assert np.min(draws, axis=0) == pytest.approx([0.9, 0.95], abs=0.02)
    assert np.max(draws, axis=0) == pytest.approx([1.1, 1.05], abs=0.02)
    fine = env.scenario.override(flux=lwr_gym.flux.Greenshields(*draws[-1]), cells=300)
    u = control_step(fine, env.roads.truth.plant.substeps, np.full(300, 0.2), 0.4, 0.0)
    assert env.step([0.4])[4]["V"] == pytest.approx(((u - 1 / 3) ** 2).mean())
    assert env.density == pytest.approx(u.reshape(100, 3).mean(axis=1))


@pytest.mark.parametrize("env_id", ["LWR/JamUncertain-v0", "LWR/Exit-v0", "LWR/Corridor-v0"])
def test_single_vector_threaded_and_wrapped_envs_agree(env_id):
    one, three = (LWRVectorEnv(5, env_id, shield="predictive", threads=n) for n in (1, 3))
    single = lwr_gym.Shield(gym.make(env_id))
    single.reset(seed=4)
    assert (one.reset(seed=0)[0] == three.reset(seed=0)[0]).all()
    for actions in np.random.default_rng(0).uniform(0, 1, (120, *one.action_space.shape)):
        (seen, rewards, *_, info), other = one.step(actions), three.step(actions)
        assert (seen == other[0]).all()
        assert all((info[key] == other[4][key]).all() for key in info)
        alone = single.step(actions[4])
        assert (alone[0] == seen[4]).all()
        assert alone[1] == rewards[4]


def test_the_margin_is_kept():
    kept, bare = lwr_gym.evaluate(FULL, "LWR/Ramp-v0", episodes=3, shield_margin=0.1)
    assert bare["min_B"] < 0
    assert 0.1 <= kept["min_B"] / 0.25 < 0.101


def test_the_papers_filter_keeps_the_margin_too():
    keywords = {"episodes": 1, "shield": "cbf", "shield_margin": 0.2}
    kept, bare = lwr_gym.evaluate(FULL, "LWR/Greenshields-v0", **keywords)
    assert kept["min_B"] / 0.25**2 == pytest.approx(0.2, abs=0.01)
    assert bare["min_B"] < 0


def test_a_filter_has_no_last_step():
    guard = SafetyFilter("LWR/Ramp-v0", horizon=1.5, sensors=COARSE)
    env, reading, lowest = LWREnv("LWR/Ramp-v0", horizon=300, action_mode="density"), None, 1.0
    env.reset(seed=0)
    for _ in range(2000):
        decision = guard.filter(0.5, reading)
        reading = env.density.reshape(10, 10).mean(axis=1)
        lowest = min(lowest, env.step(decision.density)[4]["B"])
    assert least_B_unshielded(env, [0.5]) < 0 <= lowest < 0.02
    assert decision.status in ("safe", "corrected")


def test_statuses_tell_doubt_from_loss():
    guard = SafetyFilter("LWR/Jam-v0", sensors=COARSE)
    for lower, upper, status in [(0.1, 0.9, "uncertain"), (0.8, 0.9, "unrecoverable")]:
        guard.reset(lower, upper)
        decision = guard.filter(0.5)
        assert (decision.status, decision.density) == (status, 0)


def test_a_forecast_above_the_bound_is_heeded():
    calm = Schedule([0], [0.0], upper_bound=0.1)
    forecasts = np.repeat([[0.0], [0.95]], 40, axis=1)[:, None]
    guard = SafetyFilter("LWR/Jam-v0", downstream=calm, initial=0.33, u_bar=0.7)
    free, jam = (copy.deepcopy(guard).filter(0.5, None, forecast) for forecast in forecasts)
    assert free.status == "safe" != jam.status


@pytest.mark.parametrize("value", [0.9, 0.0, 7.0, -1.0, np.inf])
def test_a_contradiction_is_reported_and_the_action_still_checked(value):
    guard = SafetyFilter("LWR/Jam-v0", sensors=Sensors(10, error=0.02), initial=0.37)
    decision = guard.filter(0.5, [value] * 10)
    assert decision.contradiction > 0.3
    assert (
        (decision.lower >= 0) & (decision.lower <= decision.upper) & (decision.upper <= 1)
    ).all()
    if value:  # a reading that no road gives does not make the road look empty
        assert decision.density == 0


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ((np.nan,), "proposed"),
        (([0.1, 0.1],), "proposed"),
        ((None,), "proposed"),
        ((0.5, [0.2] * 9), "reading"),
        ((0.5, "high"), "reading"),
        ((0.5, [0.2] * 10, np.zeros((2, 5))), "forecast"),
        ((0.5, [0.2] * 10, [[-1.0]]), "forecast"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(arguments, name):
    guard = SafetyFilter("LWR/JamUncertain-v0")
    guard.filter(0.3)
    untouched = copy.deepcopy(guard)
    with pytest.raises(ValueError, match=name):
        guard.filter(*arguments)
    after, expected = (
        each.filter(0.5, [0.28, None] * 5, [0.0] * 20) for each in (guard, untouched)
    )
    assert all(np.array_equal(vars(after)[key], value) for key, value in vars(expected).items())


def test_the_search_ends_where_rollouts_neither_fail_nor_settle():
    """Here only a step that stays below 0.2 is shown to be safe, though none breaks the bound."""
    guard = SafetyFilter("LWR/Greenshields-v0", initial=0.1, u_bar=1.0)
    guard._guard = guard._guard._replace(reach=0, ceilings=np.full((1, 1, 102), 0.2))
    guard._hints[[search.CORRECTED, search.LIMIT, search.AHEAD]] = 1, 0.45, 8
    decision = guard.filter(0.5)
    assert decision.status == "corrected"
    inflow = 0.09 + (0.2 - 0.1) / 0.75  # fills the first cell to 0.2
    assert decision.density == pytest.approx(0.5 - np.sqrt(0.25 - inflow), abs=search.TOLERANCE)
