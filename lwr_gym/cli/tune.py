"""`lwr-gym tune`"""

from typing import Annotated

import typer

from lwr_gym.cli import common
from lwr_gym.cli.common import option
from lwr_gym.envs.tasks import DEFAULT_ID
from lwr_gym.evaluation import comparison
from lwr_gym.evaluation.tuning import TUNABLE, TUNING_EPISODES, policy_text


def tune(
    policy: Annotated[
        str,
        typer.Argument(
            metavar="POLICY",
            help=f"The baseline: {', '.join(TUNABLE)}. Options after a colon stay fixed: "
            "alinea:kp=0.",
        ),
    ],
    env: Annotated[str, option("ENV", common.ENV_HELP)] = DEFAULT_ID,
    episodes: Annotated[int, option("N", "Episodes to score the candidates on.")] = TUNING_EPISODES,
    shield: common.ShieldKind = None,
    period: common.Period = None,
    settings: common.Settings = None,
    robust: common.Robust = False,
    as_json: common.AsJson = False,
) -> None:
    """Find a baseline's best options for a road.

    It plays training episodes only, and prints the baseline with its options in the form that
    evaluate takes.
    """
    options = comparison.tune(
        policy,
        env,
        episodes=episodes,
        robust=robust,
        **common.env_keywords(settings, shield, period),
    )
    text = policy_text(policy.partition(":")[0], options)
    if as_json:
        common.print_json({"policy": text, "options": options})
    else:
        print(text)
