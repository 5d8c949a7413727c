"""A user's reward, observation and shield in the envs. The reference is a plain env, and NumPy."""

import copy
import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import data_equivalence
from numpy.testing import assert_allclose, assert_array_equal

import lwr_gym
from lwr_gym import Sensors, Shield
from lwr_gym.envs.tasks import make_scenario

MERGE = make_scenario("LWR/Merge-v0")
MERGE = MERGE.override(horizon=7 * MERGE.control_interval)
JAM = make_scenario("LWR/Jam-v0")
pytestmark = pytest.mark.filterwarnings("ignore:a Peak never comes")


def reward(roads):
    return roads.reward - roads.queues.sum(axis=1) + roads.info["outflow"] * roads.step


def observation(roads):
    return np.column_stack([roads.density[:, ::5], roads.queues, roads.B, roads.action, roads.step])


def shield(roads, action):
    """Acts on some roads and controls, by their state."""
    action[:, 0] = np.where(roads.V * 1e3 % 1 < 0.5, np.minimum(action[:, 0], 0.1), action[:, 0])
    return action


OWN = {"reward": reward, "observation": observation, "shield": shield}


def single(scenario, **keywords):
    return gym.make("LWR/Road-v0", scenario=scenario, **keywords)


def vector(scenario, count=3, **keywords):
    return gym.make_vec("LWR/Road-v0", count, scenario=scenario, **keywords)


def actions(env, steps):
    return np.random.default_rng(0).uniform(-1.2, 1.2, (steps, *env.action_space.shape))


def test_the_functions_do_what_a_loop_around_a_plain_env_would():
    own, plain = vector(MERGE, **OWN, shield_penalty=2.0), vector(MERGE)
    seen, (_, info) = own.reset(seed=4)[0], plain.reset(seed=4)
    assert_array_equal(seen[:, -3:], [[1, 1, 0]] * 3)  # open, before any step
    low, high = MERGE.action_ranges.T
    acted = []
    for step, asked in enumerate(actions(own, MERGE.steps), start=1):
        clipped = asked.clip(-1, 1)
        given = clipped.copy()
        given[info["V"] * 1e3 % 1 < 0.5, 0] = given[info["V"] * 1e3 % 1 < 0.5, 0].clip(max=0.1)
        seen, paid, _, _, told = own.step(asked)
        _, ours, _, _, info = plain.step(given)
        moved = abs(given - clipped).sum(axis=1) / 2
        ours -= 100 / MERGE.steps * 2.0 * moved
        assert_allclose(paid, ours - info["queues"].sum(axis=1) + info["outflow"] * step)
        expected = [plain.density[:, ::5], info["queues"], info["B"], given, [step] * 3]
        assert_allclose(seen, np.column_stack(expected), rtol=1e-6)
        assert_allclose(told["proposed"], low + (clipped + 1) / 2 * (high - low))
        assert_array_equal(told["applied"], info["applied"])
        assert_array_equal(told["intervened"], moved > 0)
        assert_array_equal(told["shield_status"], np.where(moved > 0, "corrected", "safe"))
        assert seen in own.observation_space
        acted += told["intervened"].tolist()
    assert 0 < np.mean(acted) < 1


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("more", [{}, {"max_episode_steps": 4}, {"sensors": Sensors(4, error=1)}])
def test_the_vector_env_repeats_single_envs_through_resets_and_on_threads(mode, more):
    ours = vector(MERGE, **OWN, **more, autoreset_mode=mode, threads=2)
    theirs = gym.vector.SyncVectorEnv(
        [partial(single, MERGE, **OWN, **more)] * 3, True, "same", mode
    )
    assert_array_equal(ours.reset(seed=1)[0], theirs.reset(seed=1)[0])
    finals = 0
    for step, asked in enumerate(actions(ours, 17)):
        if step == 2:  # from here on the roads end at different steps
            mask = {"reset_mask": np.array([False, True, False])}
            assert_array_equal(*(env.reset(options=dict(mask))[0] for env in (ours, theirs)))
        (*one, told), (*other, info) = ours.step(asked), theirs.step(asked)
        assert data_equivalence(one, other, exact=True)
        assert_array_equal(told["intervened"], info["intervened"])
        for road in np.flatnonzero(one[3]) if mode == "SameStep" else ():
            assert_array_equal(told["final_obs"][road], info["final_obs"][road])
        finals += one[3].sum()
    assert finals >= 5


@pytest.mark.parametrize("reader", ["observation", "reward", "shield"])
def test_our_observation_is_there_for_a_function_that_first_reads_it_late(reader):
    read = []

    def reading(roads, *more):
        if roads.step[0] >= 3 and len(roads.step) == 4:
            read.append((roads.step[0], roads.observation))
        return more[0] if more else roads.queues if reader == "observation" else roads.V

    functions = {"observation": lambda roads: roads.queues, reader: reading}
    own, plain = vector(MERGE, 4, **functions), vector(MERGE, 4)
    own.reset(seed=0)
    ours = [plain.reset(seed=0)[0]]
    for asked in actions(own, 6):
        own.step(asked)
        ours.append(plain.step(asked)[0])
    assert len(read) >= 3
    for step, seen in read:
        assert_array_equal(seen, ours[step])


def test_a_road_that_only_resets_cannot_make_a_function_fail():
    def per_vehicle(roads):
        with np.errstate(invalid="ignore"):
            return roads.info["outflow"] / roads.info["outflow"]

    env = vector(MERGE, reward=per_vehicle)
    env.reset(seed=0)
    env.step(np.zeros((3, 2)))
    env.reset(options={"reset_mask": np.array([True, False, False])})
    paid = [env.step(np.zeros((3, 2)))[1].tolist() for _ in range(MERGE.steps + 1)]
    assert paid[-3:] == [[1, 1, 1], [1, 0, 0], [0, 1, 1]]


def test_a_reward_of_the_roads_before_the_step_telescopes():
    def progress(roads, before):
        assert_array_equal(before.step + 1, roads.step)
        return (before.density - roads.density).sum(axis=1) + before.V - roads.V

    env = single(MERGE, reward=progress).unwrapped
    first = env.reset(seed=0)[1]["V"] + env.density.sum()
    steps = [env.step(asked) for asked in actions(env, MERGE.steps)]
    assert sum(step[1] for step in steps) == pytest.approx(
        first - steps[-1][4]["V"] - env.density.sum()
    )


FIELDS = "step density queues V B action observation lower upper"


def fields(roads):
    return {name: getattr(roads, name) for name in FIELDS.split()}


@pytest.mark.parametrize("raw", [False, True])
def test_only_a_reward_can_tell_apart_two_true_roads_that_read_alike(raw):
    """The one sensor is far from the ramp, and what merges there flows away from it."""
    ramp = make_scenario("LWR/Ramp-v0", initial=0.05, sensors=Sensors(positions=[-0.95]))
    ramp = ramp.override(horizon=4 * ramp.control_interval, observe_readings=raw)

    def play(flow):
        got = {"reward": [], "observation": [], "shield": []}

        def spy(key, roads, action=None):
            got[key].append(fields(roads) | {"truth": roads.scenario.truth is not None})
            return {"reward": roads.V, "observation": roads.density, "shield": action}[key]

        truth = {"ramps": [lwr_gym.OnRamp(ramp.ramps[0].position, flow)]}
        env = single(ramp, truth=truth, **{key: partial(spy, key) for key in got})
        env.reset(seed=0)
        for _ in range(ramp.steps):
            info = env.step([-0.5])[4]
        assert_array_equal(got["reward"][-1]["density"][0], env.unwrapped.density)
        assert got["reward"][-1]["B"] == info["B"]
        return got

    one, other = play(0.0), play(0.05)
    assert not data_equivalence(one["reward"], other["reward"])
    for key in ("observation", "shield"):
        assert data_equivalence(one[key], other[key], exact=True)
        assert not any(call["truth"] for call in one[key])
    shown, known = one["observation"][-2], one["shield"][-1]
    assert np.array_equal(shown["density"], known["density"]) != raw
    assert_allclose(
        shown["density"].reshape(-1, 20, 5).mean(axis=2), shown["observation"][:, :20], 1e-6
    )


def test_the_true_road_lies_between_the_bounds_that_a_shield_gets():
    gaps = []

    def check(roads, action):
        assert (roads.lower <= env.density + 1e-9).all()
        assert (env.density <= roads.upper + 1e-9).all()
        assert_allclose((roads.lower + roads.upper) / 2, roads.density)
        gaps.append((roads.upper - roads.lower).mean())
        return action

    env = vector(JAM, sensors=Sensors(sections=5, error=0.02, delay=1, faulty=1), shield=check)
    env.reset(seed=0)
    for asked in actions(env, 12):
        env.step(asked)
    assert 0 < gaps[-1] < 0.2


def test_noise_cannot_be_bypassed():
    with pytest.raises(ValueError, match=r"roads.density cannot be combined with noise"):
        single(JAM, noise=0.1, observation=lambda roads: roads.density)
    own, plain = (
        single(JAM, noise=0.1, observation=f) for f in (lambda r: r.read("density"), None)
    )
    assert_array_equal(own.reset(seed=0)[0], plain.reset(seed=0)[0][:20])


def test_our_shield_after_a_reckless_one_keeps_the_road_safe():
    def reckless(roads, action):
        return action + 2

    ours, both = (vector(JAM, shield=s) for s in ("predictive", [reckless, "predictive"]))
    alone = vector(JAM, shield=reckless)
    assert all(env.reset(seed=0) for env in (ours, both, alone))
    unsafe, statuses = 0, set()
    for _ in range(JAM.steps):
        theirs, told = ours.step(np.ones((3, 1)))[4], both.step(-np.ones((3, 1)))[4]
        assert_array_equal(told["applied"], theirs["applied"])
        assert not told["proposed"].any()
        assert not told["cost"].any()
        assert_array_equal(told["intervened"], told["applied"][:, 0] > 1e-6)
        statuses |= set(told["shield_status"])
        unsafe += alone.step(-np.ones((3, 1)))[4]["cost"].sum()
    assert unsafe
    assert "corrected" in statuses


def test_the_wrapper_takes_a_function_as_the_keyword_does():
    bare = single(MERGE)
    envs = Shield(bare, shield, penalty=1.0), single(MERGE, shield=shield, shield_penalty=1.0)
    assert data_equivalence(*(env.reset(seed=4) for env in envs))
    for asked in actions(bare, 5):
        assert data_equivalence(*(env.step(asked) for env in envs), exact=True)
    assert bare.step([1, 1])[4]["shield_status"] == "off"


def test_a_function_can_neither_change_the_roads_nor_have_an_array_change_under_it():
    kept, buffer = [], np.zeros((3, 2), np.float32)

    def hoard(roads):
        kept.append((roads, (arrays := fields(roads)), copy.deepcopy(arrays)))
        buffer[:, 0] = roads.step
        return buffer

    env = vector(MERGE, observation=hoard, shield=shield)
    env.reset(seed=0)
    seen = [env.step(asked)[0] for asked in actions(env, 3)]
    assert [each[0, 0] for each in seen] == [1, 2, 3]
    for _, arrays, then in kept:
        assert data_equivalence(arrays, then, exact=True)
        assert not any(array.flags.writeable for array in arrays.values())

    lazy = []
    env = vector(MERGE, reward=lambda roads: lazy.append(roads) or roads.reward)
    env.reset(seed=0)
    env.step(np.zeros((3, 2)))
    with pytest.raises(RuntimeError, match=r"roads\.density is gone"):
        _ = lazy[0].density


def test_what_an_agent_writes_to_its_own_arrays_does_not_reach_the_shield():
    got = []
    env = vector(MERGE, shield=lambda roads, action: got.append(fields(roads)) or action)
    env.reset(seed=0)
    seen, *_, info = env.step(np.zeros((3, 2)))
    then = seen.copy(), info["B"].copy()
    seen[:], info["B"][:] = 0, 0
    env.step(np.zeros((3, 2)))
    assert data_equivalence((got[-1]["observation"], got[-1]["B"]), then, exact=True)


def late_nan(roads, *action):
    answer = np.ones((len(roads.step), 2))
    answer[1:, 1][roads.step[1:] == 2] = np.nan
    return answer


def overwrite(roads):
    roads.density[:] = 0


@pytest.mark.parametrize(
    ("key", "function", "message"),
    [
        (
            "reward",
            lambda r: late_nan(r)[:, 1],
            "in step 2, the reward .*<lambda> returned nan for road 1",
        ),
        (
            "observation",
            late_nan,
            "step 2, the observation .*:late_nan returned nan as entry 1 for road 1",
        ),
        (
            "shield",
            late_nan,
            "in step 3, the shield .*:late_nan returned nan as entry 1 for road 1",
        ),
        ("reward", lambda r: r.V.sum(), r"shape \(\), not \(3,\): one number for each road"),
        ("reward", lambda r: r.V[:, None], r"shape \(3, 1\), not \(3,\)"),
        ("shield", lambda r, a: a.T, r"shape \(2, 3\), not \(3, 2\): an action for each road"),
        ("observation", lambda r: r.V, r"shape \(3,\), not \(3, length\)"),
        ("observation", lambda r: r.density[:, : 1 + r.step[0]], r"\(3, 2\), not \(3, 1\)"),
        ("shield", lambda r, a: None, "returned None, not an array of numbers"),
        ("reward", lambda r: r.V * 1j, "not an array of numbers"),
        ("reward", lambda r: 1 / 0, "in step 1, the reward .* raised ZeroDivisionError"),
        ("reward", overwrite, "the reward .*:overwrite raised .*read-only"),
        (
            "observation",
            lambda r: r.info,
            "on made-up roads .* has no info here, only B, V, action",
        ),
        ("shield", lambda r, a: r.reward, "has no reward here"),
        ("reward", lambda r: r.read("ramp[0].queue"), r"Did you mean .*ramps\[0\].queue"),
    ],
)
def test_a_wrong_answer_names_the_function(key, function, message):
    def play():
        env = vector(MERGE, **{key: function})
        env.reset(seed=0)
        for asked in actions(env, 3):
            env.step(asked)

    with pytest.raises(ValueError, match=message):
        play()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"shield": lambda action: action}, r"of \(roads, action\), but .* takes \(action\)"),
        ({"reward": lambda seen, action, after: 0}, r"reward must be a function of \(roads\)"),
        ({"shield": Shield}, "not the class Shield"),
        ({"reward": 1.0}, "reward must be a function"),
        ({"shield": ["predictive", shield]}, "your function and then one of ours"),
        ({"shield": [shield, "predictve"]}, "Did you mean 'predictive'"),
        ({"reward": "os:abort"}, "the reward os:abort is only a name here"),
        ({"shield": "os:abort+forecast"}, r"Pass shield=\[abort, 'forecast'\] itself"),
    ],
)
def test_what_is_no_such_function_is_refused(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        single(JAM, **keywords)


def test_a_bad_action_is_not_blamed_on_the_shield_and_a_lost_step_needs_a_reset():
    env = vector(MERGE, shield=lambda roads, action: np.zeros_like(action), observation=late_nan)
    env.reset(seed=0)
    with pytest.raises(ValueError, match=r"^action must be finite"):
        env.step(np.full((3, 2), np.nan))
    env.step(np.zeros((3, 2)))
    with pytest.raises(ValueError, match="in step 2"):
        env.step(np.zeros((3, 2)))
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.zeros((3, 2)))
    env.reset(seed=0)
    env.step(np.zeros((3, 2)))


def test_copies_go_on_alike_and_a_spec_holds_only_names():
    env = single(MERGE, **OWN | {"shield": [shield, "predictive"]})
    env.reset(seed=0)
    env.step([0.5, 0.5])
    copies = copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    expected = env.step([0.7, 0.2])
    assert all(data_equivalence(each.step([0.7, 0.2]), expected, exact=True) for each in copies)
    spec = EnvSpec.from_json(env.spec.to_json())
    assert spec.kwargs["shield"] == f"{__name__}:shield+predictive"
    with pytest.raises(ValueError, match="only a name here"):
        gym.make(spec)
    with pytest.raises(AttributeError, match=r"roads\.read"):
        _ = env.unwrapped.observation_entries


def test_each_agent_of_the_parallel_env_gets_the_users_observation_and_reward():
    multi_agent = pytest.importorskip("lwr_gym.multi_agent", exc_type=ImportError)
    team, env = multi_agent.parallel_env(MERGE, **OWN), single(MERGE, **OWN)
    assert_array_equal(team.reset(seed=0)[0]["sign_0"], env.reset(seed=0)[0])
    seen, paid, *_ = team.step({"meter_0": 0.9, "sign_0": 0.3})
    assert data_equivalence((seen["meter_0"], paid["sign_0"]), env.step([0.9, 0.3])[:2])
    assert seen["meter_0"] in team.observation_space("meter_0")
    with pytest.raises(ValueError, match="reach cannot be combined with observation"):
        multi_agent.parallel_env(MERGE, reach=1, **OWN)


def test_stable_baselines_gets_the_users_final_observation_and_held_rewards():
    sb3 = pytest.importorskip("lwr_gym.sb3", exc_type=ImportError)
    held, env = sb3.Grouped(sb3.LWRVecEnv(MERGE, 2, **OWN), 1, hold=4), single(MERGE, **OWN)
    held.seed(3)
    assert_array_equal(held.reset()[0], env.reset(seed=3)[0])
    steps = [env.step([0.9, 0.3]) for _ in range(MERGE.steps)]
    first, (seen, paid, ended, infos) = (held.step(np.tile([0.9, 0.3], (2, 1))) for _ in range(2))
    assert ended.all()
    assert first[1][0] + paid[0] == pytest.approx(sum(step[1] for step in steps), rel=1e-6)
    assert_array_equal(infos[0]["terminal_observation"], steps[-1][0])
    assert_array_equal(seen[0], env.reset()[0])
