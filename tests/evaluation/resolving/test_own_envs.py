import itertools
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import lwr_gym
from lwr_gym import Schedule
from lwr_gym.envs.single import LWREnv
from lwr_gym.envs.vector import LWRVectorEnv

TASK = "LWR/Ramp-v0"


def scores(policy, env, **keywords):
    rows = lwr_gym.evaluate(policy, env, episodes=2, **keywords)
    keys = ("integral_V", "min_B", "return", "intervention_rate", "action_change")
    return {(row["shield"], key): row[key] for row in rows for key in keys}


def kinds(run):
    return [note["kind"] for note in run.notes]


def dressed(**keywords):
    env = wrappers.RescaleAction(gym.make(TASK, **keywords), np.float32(0), np.float32(10))
    env = wrappers.FrameStackObservation(wrappers.NormalizeObservation(env), 3)
    return wrappers.NormalizeReward(env)


@pytest.mark.parametrize("policy", ["trained", "paper"])
def test_a_wrapped_env_scores_as_the_bare_one(policy):
    expected = pytest.approx(scores(policy, TASK), rel=1e-4, abs=1e-6)
    assert scores(policy, lambda: dressed()) == expected
    assert scores(policy, lambda **k: dressed(**{"shield": "predictive"} | k)) == expected


def test_a_users_policy_speaks_the_wrappers_language():
    def middle(observation):
        assert observation.shape == (3, 51)
        return 5.0

    expected = scores("constant:density=0.25", TASK, u_bar=0.52)
    assert scores(middle, dressed, u_bar=0.52) == pytest.approx(expected)
    assert "wrappers" in kinds(lwr_gym.rollout(middle, dressed, episodes=1))


def test_a_registered_id_is_taken(monkeypatch):
    spec = gym.envs.registration.EnvSpec("Mine-v0", LWREnv, kwargs={"scenario": TASK, "u_bar": 0.6})
    monkeypatch.setitem(gym.registry, spec.id, spec)
    assert scores("paper", spec.id, cells=40) == scores("paper", TASK, u_bar=0.6, cells=40)


def test_steps_that_a_wrapper_hides_are_scored():
    expected = pytest.approx(scores("constant", TASK))
    assert scores("constant", lambda: Repeating(gym.make(TASK))) == expected


def test_an_episode_that_ends_early_is_noted_and_padded():
    def limited():
        return gym.make(TASK, max_episode_steps=50)

    run = lwr_gym.rollout("paper", limited, episodes=2, record=True)
    whole = lwr_gym.rollout("paper", TASK, episodes=2, record=True)
    assert run.scores["integral_V"] == pytest.approx(whole.traces["V"][:, :50].sum(axis=1) * 0.15)
    assert np.isnan(run.traces["V"][:, 50:]).all()
    assert "ended_early" in kinds(run)


def test_a_shield_that_cannot_be_taken_off_is_named():
    def shielded():
        return lwr_gym.Shield(gym.make(TASK), "cbf")

    (row,) = lwr_gym.evaluate("constant", shielded, episodes=2)
    assert row["integral_V"] == pytest.approx(
        scores("constant", TASK, shield="cbf")["cbf", "integral_V"]
    )
    assert (row["shield"], row["notes"][-1]["kind"]) == ("cbf", "own_shield")
    with pytest.raises(ValueError, match="cannot replace the 'cbf' shield"):
        lwr_gym.evaluate("constant", shielded, shield=None)


def test_held_out_starts_are_used_if_the_function_can_be_asked():
    def make(**keywords):
        road = {"initial": 0.2, "downstream": Schedule([0, 50], [0.1, 0.6]), "horizon": 1.5}
        return wrappers.ClipAction(gym.make("LWR/Jam-v0", held_out_starts=[50], **road, **keywords))

    unseen = [lwr_gym.rollout("paper", env).notes[0]["unseen"] for env in (make, lambda: make())]
    assert unseen == [1, 0]


def test_status_codes_still_count_unrecoverable_episodes():
    def make():
        return wrappers.ClipAction(gym.make(TASK, initial=0.9, status_codes=True))

    assert lwr_gym.evaluate("paper", make, episodes=1)[0]["unrecoverable_episodes"] == 1


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (lambda **keywords: gym.make(TASK), "ignores cells"),
        (lambda: gym.make(TASK), "cells"),
        (lambda **keywords: gym.make_vec(TASK, 2), "single lwr-gym env"),
        ("math:Nothing-v0", "neither registers"),
    ],
)
def test_a_bad_env_is_explained(env, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lwr_gym.evaluate("paper", env, cells=40)


@pytest.mark.parametrize("env", [TASK, dressed])
def test_every_env_is_closed_even_when_a_policy_fails(env, monkeypatch):
    made, closed = [], []

    def spy(kind):
        create = kind.__init__
        monkeypatch.setattr(kind, "close", lambda self: closed.append(self))
        monkeypatch.setattr(
            kind, "__init__", lambda self, *a, **k: made.append(self) or create(self, *a, **k)
        )

    spy(LWREnv)
    spy(LWRVectorEnv)
    with pytest.raises(ValueError, match="ZeroDivision"):
        lwr_gym.evaluate(["constant", lambda observation: 1 / 0], env, episodes=1)
    assert made
    assert set(made) == set(closed)


class Residual(gym.Wrapper):
    """It declares no change of the actions."""

    def __init__(self, env, base="alinea"):
        super().__init__(env)
        self.parts = {"base": lwr_gym.load_policy(base, env)}

    def step(self, action):
        return self.env.step(self.parts["base"].predict(None)[0] + action)


def short(**keywords):
    return gym.make(TASK, **{"horizon": 3.0, "u_bar": 0.45} | keywords)


def transformed(**keywords):
    env = short(**keywords)
    base = lwr_gym.load_policy("alinea", env)
    return wrappers.TransformAction(env, lambda action: base.predict(None)[0] + action, None)


@pytest.fixture(scope="module")
def plain():
    return lwr_gym.evaluate(["alinea", "alinea", "trained", "open"], short, episodes=2)[:4]


@pytest.mark.parametrize(
    "make",
    [
        transformed,
        lambda **k: Residual(short(**k)),
        lambda **k: wrappers.ClipAction(Residual(short(**k))),
        lambda: lwr_gym.Shield(Residual(short())),
        lambda: Residual(short(shield="predictive")),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning:lwr_gym")
def test_a_residuals_wrapper_leaves_the_baselines_plain(make, plain):
    policies = {"zero": lambda seen: 0.0, "alinea": "alinea", "trained": "trained", "open": "open"}
    rows = lwr_gym.evaluate(policies, make, episodes=2)[:4]
    for key in ("integral_V", "intervention_rate"):
        assert [row[key] for row in rows] == pytest.approx([row[key] for row in plain], rel=1e-5)
    assert plain[-1]["intervention_rate"] > 0
    assert ["plain" in [n["kind"] for n in row["notes"]] for row in rows] == [False] + [True] * 3


class Stuck(gym.Wrapper):
    def step(self, action):
        action[:] = -0.5
        return self.env.step(action)


@pytest.mark.parametrize("around", [lambda env: env, partial(Residual, base=lambda seen: 0.0)])
def test_an_actuators_fault_holds_for_the_baselines_and_is_named(around):
    with pytest.warns(UserWarning, match="Stuck changes the actions"):
        run = lwr_gym.rollout("paper", lambda: around(Stuck(short())), episodes=1, record=True)
    assert (run.traces["action"] == -0.5).all()


class Shaped(gym.Wrapper):
    def step(self, action):
        seen, reward, *rest = self.env.step(action)
        return seen, 2 * reward, *rest


class Dim(gym.Wrapper):
    def step(self, action):
        seen, *rest = self.env.step(action)
        return seen / 2, *rest


@pytest.mark.parametrize("fault", [Stuck, Dim])
def test_a_wrapper_that_only_changes_the_reward_is_not_blamed(fault):
    with pytest.warns(UserWarning, match=f"^{fault.__name__} changes") as caught:
        run = lwr_gym.rollout("trained", lambda: Shaped(fault(Shaped(short()))), episodes=1)
    assert "Shaped" not in str(run.notes) + str([each.message for each in caught])
    assert "wrappers" not in kinds(lwr_gym.rollout("trained", lambda: Shaped(short()), episodes=1))


def test_a_baseline_that_escapes_a_sensors_fault_says_so():
    assert "unequal_information" in kinds(
        lwr_gym.rollout("paper", lambda: Dim(short()), episodes=1)
    )


class Cap(gym.Wrapper):
    """A shield that says nothing of itself."""

    def step(self, action):
        return self.env.step(np.minimum(action, 0.25))


class Telling(gym.Wrapper):
    """One that holds a backup policy, and so counts as a controller."""

    def __init__(self, env):
        super().__init__(env)
        self.backup = lwr_gym.load_policy("constant", env)

    def step(self, action):
        *outcome, info = self.env.step(np.minimum(action, 0.25))
        return *outcome, info | {"intervened": info["intervened"] or bool(action[0] > 0.25)}


class Repeating(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


@pytest.mark.parametrize(
    ("around", "always"),
    [
        (Cap, False),
        (lambda env: wrappers.TransformAction(env, lambda a: np.minimum(a, 0.25), None), False),
        (lambda env: wrappers.RescaleAction(Cap(env), np.float32(-1), np.float32(1)), False),
        (Telling, True),
        (lambda env: Telling(Repeating(env)), True),
    ],
)
def test_a_users_own_shield_is_counted(around, always):
    class Rising:
        """A fifth of its actions are above the cap."""

        def __init__(self):
            self.actions = itertools.cycle([-0.5, -0.5, 0.0, 0.25, 0.5])

        def __call__(self, seen):
            return next(self.actions)

    def make(**keywords):
        return around(short(u_bar=1.0, **keywords))  # where ours never acts

    shielded, bare = lwr_gym.evaluate(Rising, make, episodes=2)
    assert bare["intervention_rate"] == pytest.approx(0.2)
    assert shielded["intervention_rate"] == pytest.approx(0.2 * always)
    for row in (shielded, bare):
        (said,) = (note["text"] for note in row["notes"] if note["kind"] == "own_shield")
        assert "changed the action in 20.0% of the steps" in said
    traces = lwr_gym.rollout(Rising, make, episodes=1, record=True, shield=None).traces
    assert traces["intervened"].sum() == 4
