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
            help=f"One of {', '.join(TUNABLE)}. Options after a colon stay fixed.",
        ),
    ],
    env: Annotated[str, option("ENV", common.ENV_HELP)] = DEFAULT_ID,
    episodes: Annotated[int, option("N", "Training episodes to score on.")] = TUNING_EPISODES,
    shield: Annotated[str | None, option("KIND", common.SHIELD_HELP, "predictive")] = None,
    settings: common.Settings = None,
    as_json: common.AsJson = False,
) -> None:
    """Tune a baseline on a road's training part, and print it for evaluate."""
    options = comparison.tune(
        policy, env, episodes=episodes, **common.env_keywords(settings, shield)
    )
    text = policy_text(policy.partition(":")[0], options)
    if as_json:
        common.print_json({"policy": text, "options": options})
    else:
        print(text)
