"""Certify the shield on SUMO under full throttle, and the highest constant inflow without one.

Both ladders were fixed beforehand, from a few validation episodes.

Needs the sumo extra.
"""

import textwrap
from contextlib import closing
from functools import partial

import gymnasium as gym

import lwr_gym
from benchmarks.publish import publish, table
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.evaluation.certificate import Certificate
from lwr_gym.evaluation.playing.workers import cores
from lwr_gym.evaluation.scoring.statistics import estimate

TASK = "LWR/SumoJam-v0"
MARGINS = (0.4, 0.35, 0.3, 0.25, 0.2)
INFLOWS = (850, 900, 950, 1000, 1050, 1100)  # veh/h
EPISODES = 50
FLUX = make_scenario(TASK).flux
FULL_THROTTLE = f"constant:density={FLUX.u_max:g}"


def certify_constant() -> Certificate:
    """Here a margin is how far the inflow stays below the highest."""
    env = gym.make(TASK, action_mode="density")

    def least_B(margin: float, seed: int) -> float:
        env.reset(seed=seed)
        action = [(max(INFLOWS) - margin) / FLUX.derivative(0.0)]
        return min(env.step(action)[4]["B"] for _ in range(env.get_wrapper_attr("scenario").steps))

    with closing(env):
        margins = [max(INFLOWS) - inflow for inflow in INFLOWS]
        return lwr_gym.certify(least_B, margins=margins, threads=cores())


def rows(names: list[str], certificate: Certificate) -> list[list[object]]:
    return [
        [name, trial["episodes"], trial["unsafe"], "passed" if trial["passed"] else "failed"]
        for name, trial in zip(names, certificate.trials, strict=False)
    ]


def compare(margin: float, inflow: float) -> None:
    """What each lets in, on the test seeds."""
    played = partial(lwr_gym.rollout, env=TASK, episodes=EPISODES, record=True)
    shielded, constant = (
        episodes.traces["inflow"].mean(axis=1)
        for episodes in (
            played(FULL_THROTTLE, shield_margin=margin),
            played(f"constant:density={inflow / FLUX.derivative(0.0)}", shield=None),
        )
    )
    mean, ratio = estimate(shielded), estimate(shielded, constant)
    text = (
        f"At margin {margin:g} the shield lets in {mean.mean:,.0f} veh/h [{mean.low:,.0f}, "
        f"{mean.high:,.0f}], which is **{ratio.mean:.2f} times** [{ratio.low:.2f}, "
        f"{ratio.high:.2f}] the {constant.mean():,.0f} veh/h of the highest constant that passes "
        f"(95% intervals, {EPISODES} test episodes)."
    )
    publish("explanations/sumo.md", "gain", textwrap.fill(text, 110))


if __name__ == "__main__":
    columns = ["episodes", "unsafe", "at 1% and 95%"]
    shield = lwr_gym.certify(FULL_THROTTLE, TASK, margins=MARGINS)
    tried = rows([f"{margin:g}" for margin in MARGINS], shield)
    publish(
        "explanations/sumo.md",
        "margins",
        table(["shield's margin, full throttle", *columns], tried),
    )
    steady = certify_constant()
    tried = rows([f"{inflow:,} veh/h" for inflow in INFLOWS], steady)
    publish(
        "explanations/sumo.md", "constants", table(["constant inflow, no shield", *columns], tried)
    )
    if shield.margin is None or steady.margin is None:
        raise SystemExit("A ladder has failed on its first rung, so there is nothing to compare.")
    compare(shield.margin, max(INFLOWS) - steady.margin)
