import gymnasium as gym
import numpy as np
import pytest

import lwr_gym
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.evaluation.playing import match, progress
from lwr_gym.pictures.episodes import comparison_figure


def untimed(rows):
    return [{key: row[key] for key in row if key != "seconds_per_decision"} for row in rows]


def test_scores_equal_a_plain_loop_without_the_penalty(monkeypatch):
    monkeypatch.setattr(match, "_BATCH", 2)
    rows = lwr_gym.evaluate("paper", "LWR/Ramp-v0", episodes=3, seed=4, shield_penalty=50)
    assert [row["shield"] for row in rows] == ["predictive", "none"]
    for row, shield in zip(rows, ["predictive", None], strict=True):
        env, steps = gym.make("LWR/Ramp-v0", shield=shield), []
        policy = lwr_gym.load_policy("paper", env)
        for seed in (4, 5, 6):
            seen, _ = env.reset(seed=seed)
            for _ in range(200):
                seen, reward, _, _, info = env.step(policy.predict(seen)[0])
                steps.append([info["V"], info["B"], info["intervened"], info["outflow"], reward])
        V, B, intervened, outflow, reward = np.reshape(steps, (3, 200, 5)).transpose(2, 0, 1)
        expected = {
            "integral_V": V.mean() * 30,
            "final_V": V[:, -1].mean(),
            "min_B": B.min(),
            "violating_steps": (B < 0).mean(),
            "violating_episodes": (B < 0).any(axis=1).mean(),
            "intervention_rate": intervened.mean(),
            "throughput": outflow.mean(),
            "return": reward.sum() / 3,
        }
        assert {key: row[key] for key in expected} == pytest.approx(expected)
    assert rows[0]["violating_steps"] == 0 < rows[1]["violating_steps"]


def test_every_form_of_a_users_policy_is_taken():
    class Model:
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            return np.zeros((len(observation), 1)), state

    forms = {
        "name": "constant:density=1/4",
        "function": lambda observation: 0.0,
        "factory": lambda env: lwr_gym.load_policy("constant", env, density=0.25),
        "class": Model,
        "object": Model(),
    }
    rows = untimed(lwr_gym.evaluate(forms, "LWR/Jam-v0", episodes=2, shield=None))
    assert [row.pop("policy") for row in rows] == list(forms)
    assert [row.pop("notes")[0]["unseen"] for row in rows] == [2, None, 2, None, None]
    assert all(row == rows[0] for row in rows)


def test_a_rollout_holds_the_steps_of_a_plain_loop(monkeypatch):
    monkeypatch.setattr(match, "_BATCH", 2)
    run = lwr_gym.rollout("alinea", "LWR/Ramp-v0", episodes=3, seed=4, record=True, side="both")
    env = gym.make("LWR/Ramp-v0", shield="predictive", side="both")
    policy, (seen, _), actions = lwr_gym.load_policy("alinea", env), env.reset(seed=6), []
    for step in range(200):
        assert np.array_equal(run.traces["observation"][2, step], seen)
        actions.append(policy.predict(seen)[0])
        seen, _, _, _, info = env.step(actions[-1])
        for key, value in (info | {"density": env.unwrapped.density}).items():
            assert np.array_equal(run.traces[key][2, step], value), key
    assert run.scores["action_change"][2] == pytest.approx(abs(np.diff(actions, axis=0)).mean() / 2)
    row = lwr_gym.evaluate("alinea", "LWR/Ramp-v0", episodes=3, seed=4, side="both")[0]
    assert row["integral_V"] == run.scores["integral_V"].mean()
    assert {values.shape for values in run.scores.values()} == {(3,)}


@pytest.mark.parametrize("mode", ["normalized", "density"])
def test_uniform_actions_change_by_a_third_of_their_range(mode):
    rows = lwr_gym.evaluate(["random", "constant"], episodes=20, action_mode=mode, shield=None)
    assert [row["action_change"] for row in rows] == pytest.approx([1 / 3, 0], abs=0.01)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("policy", ["random", lambda env: lwr_gym.load_policy("random", env)])
def test_random_draws_anew_in_each_batch(policy, threads, monkeypatch):
    monkeypatch.setattr(match, "_BATCH", 2)
    run = lwr_gym.rollout(policy, episodes=5, record=True, horizon=0.15, threads=threads)
    actions = run.traces["action"].ravel()
    assert len(set(actions)) == 5
    assert actions[:2] == pytest.approx(np.random.default_rng(0).uniform(-1, 1, 2))


def test_ratios_are_to_the_rival_behind_the_same_shield():
    rows = lwr_gym.evaluate({"ours": "paper"}, episodes=8, against="alinea")
    assert [row["policy"] for row in rows] == ["ours", "alinea"] * 2
    for ours, rival in (rows[:2], rows[2:]):
        assert ours["ratio"] == pytest.approx(ours["integral_V"] / rival["integral_V"])
        assert ours["ratio_low"] < ours["ratio"] < ours["ratio_high"]
        assert ours["integral_V_low"] < ours["integral_V"] < ours["integral_V_high"]
    with pytest.raises(ValueError, match="several policies"):
        lwr_gym.evaluate(["paper", "paper"], against="paper")


def test_open_behind_the_shield_is_told_from_the_road_as_it_is_today(tmp_path):
    picture = tmp_path / "first.svg"
    keywords = {"episodes": 2, "against": "open", "plot": picture, "plot_speed": True}
    rows = lwr_gym.evaluate("constant", horizon=6, **keywords)
    assert [row["policy"] for row in rows] == ["constant", "open"] * 2
    today = rows[3]["integral_V"]
    ratios = [row["integral_V"] / today for row in rows]
    assert [row["ratio_unshielded"] for row in rows] == pytest.approx(ratios)
    assert f"{today:#.4g}" in rows[1]["notes"][-1]["text"]
    assert "shielded_open" not in [note["kind"] for note in rows[3]["notes"]]
    assert all(f"<!-- {text} -->" in picture.read_text() for text in ("no shield", "speed"))
    assert lwr_gym.rollout("open", episodes=1).notes[-1]["kind"] == "shielded_open"
    with pytest.raises(ValueError, match="plot_speed adds to a picture"):
        lwr_gym.rollout("open", plot_speed=True)


def test_a_picture_names_the_shield_and_marks_where_it_acted(tmp_path):
    run = lwr_gym.rollout("paper", episodes=1, record=True)
    (axes,) = comparison_figure([("paper", run)], ["B"]).axes
    acted = run.traces["intervened"][0]
    assert f"predictive shield, acts on {acted.sum()} of 200" in axes.get_title()
    spans = [
        (p.vertices[:, 0].min(), p.vertices[:, 0].max()) for p in axes.collections[0].get_paths()
    ]
    assert [any(a < (n + 0.5) * 0.15 < b for a, b in spans) for n in range(200)] == acted.tolist()
    lwr_gym.evaluate("paper", episodes=1, plot=str(tmp_path / "first.svg"))
    assert "predictive shield" in (tmp_path / "first.svg").read_text()


@pytest.mark.parametrize(("patience", "shown"), [(0, True), (1e9, False)])
def test_a_progress_bar_appears_after_a_moment(patience, shown, monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "_PATIENCE", patience)
    lwr_gym.evaluate("constant", episodes=1)
    assert ("Evaluating" in capsys.readouterr().err) == shown
    lwr_gym.evaluate("constant", episodes=1, progress=False)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("task", ["Jam", "RampUncertain", "Corridor"])
@pytest.mark.parametrize("policy", ["random", "alinea"])
def test_threads_change_no_trace(task, policy):
    env = make_scenario(f"LWR/{task}-v0")
    keywords = {"episodes": 5, "record": True, "horizon": env.horizon / 4}
    one, three = (lwr_gym.rollout(policy, env, threads=n, **keywords) for n in (1, 3))
    for key, trace in one.traces.items():
        assert (trace == three.traces[key]).all(), key


def test_workers_change_no_row(monkeypatch):
    monkeypatch.setattr(match, "_BATCH", 4)
    calls = []

    def counting(observation):
        calls.append(1)
        return np.sin([len(calls)])

    policies = ["trained", counting, "random", "alinea", "mpc:iterations=1"]
    one = lwr_gym.evaluate(policies, "LWR/Jam-v0", episodes=5, horizon=1.5)
    calls.clear()
    three = lwr_gym.evaluate(policies, "LWR/Jam-v0", episodes=5, horizon=1.5, threads=3)
    assert untimed(one) == untimed(three)
    assert len(calls) == 2 * 5 * 10


def test_threads_refuse_a_wrapped_env():
    def wrapped():
        return gym.wrappers.ClipAction(gym.make("LWR/Ramp-v0"))

    with pytest.raises(ValueError, match=r"threads .* wrappers"):
        lwr_gym.evaluate("random", wrapped, threads=2)
