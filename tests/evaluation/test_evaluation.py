import gymnasium as gym
import numpy as np
import pytest

import lwr_gym
from lwr_gym.evaluation import episodes


def untimed(rows):
    return [{key: row[key] for key in row if key != "seconds_per_decision"} for row in rows]


def test_scores_equal_a_plain_loop_without_the_penalty(monkeypatch):
    monkeypatch.setattr(episodes, "_BATCH", 2)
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
    assert all(row == rows[0] for row in rows)
