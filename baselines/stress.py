"""The stress test of the shipped Corridor agents, nominal and robust, beside tuned ALINEA."""

import lwr_gym
from benchmarks.publish import IMAGES, env_id, publish, table
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.evaluation.reports.rows import Row
from lwr_gym.evaluation.reports.stress import by_policy
from lwr_gym.policies.loading.agents import trained_agent

EPISODES = 100


def cell(row: Row) -> str:
    text = f"{row['ratio']:.3f} [{row['ratio_low']:.3f}, {row['ratio_high']:.3f}]"
    return text + f", {row['violating_episodes']:.0%} unsafe" * bool(row["violating_episodes"])


def main() -> None:
    robust = trained_agent(make_scenario(env_id("CorridorUncertain")))[1]
    policies = {"nominal agent": "trained", "robust agent": robust, "ALINEA": "alinea"}
    rows = lwr_gym.stress(policies, env_id("Corridor"), episodes=EPISODES)
    groups = by_policy(rows)
    lines = [[own[0]["case"], *map(cell, own)] for own in zip(*groups, strict=True)]
    evens = ([own[0][f"break_even{end}"] for end in ("", "_low", "_high")] for own in groups)
    lines.append(["break-even drop", *("{:.1%} [{:.1%}, {:.1%}]".format(*even) for even in evens)])
    unsafe = any(row["violating_episodes"] for row in rows)
    text = (
        f"Time cost over that of open meters on the same true road, with 95% intervals, on "
        f"{EPISODES} test episodes behind the predictive shield. "
        f"No {'other ' * unsafe}episode was unsafe."
    )
    publish("explanations/stress.md", "corridor", f"{table(['case', *policies], lines)}\n\n{text}")
    rows[: 2 * len(groups[0])].plot(IMAGES / "stress.png")


if __name__ == "__main__":
    main()
