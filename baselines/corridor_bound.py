"""The lower bound of each test episode of the corridor, stored for the leaderboard."""

import json

import numpy as np

from benchmarks.publish import ROOT, env_id, publish
from lwr_gym import lower_bound, rollout
from lwr_gym.arrays import Floats
from lwr_gym.evaluation.comparison import TEST_EPISODES
from lwr_gym.files import write_atomically

CORRIDOR = env_id("Corridor")
PATH = ROOT / "baselines" / "corridor_bound.json"
FORMAT = 1


def stored_bounds() -> Floats:
    """The bound on "time_cost" of the seeds 0 to 99. The first is solved anew, as a check."""
    stored = json.loads(PATH.read_text(encoding="utf-8"))
    bounds = np.array(stored["time_cost"])
    first = lower_bound(CORRIDOR, episodes=1, progress=False)[0]
    if stored["format"] != FORMAT or not np.isclose(first, bounds[0], rtol=1e-5):
        raise ValueError(f"{PATH} is out of date. Run baselines/corridor_bound.py.")
    return bounds


def without_the_drop(bounds: Floats) -> str:
    """The bound leaves out the drop, so it is the same for the road without one."""
    costs = rollout("open", CORRIDOR, shield=None, bottlenecks=[]).scores["time_cost"]
    excess = costs / bounds - 1
    return (
        f"With `bottlenecks=[]` and no shield, open meters lie {excess.mean():.2%} above the bound "
        f"on average over the {len(bounds)} test\nepisodes, and between {excess.min():.2%} and "
        f"{excess.max():.2%} in each."
    )


def main() -> None:
    bounds = lower_bound(CORRIDOR, episodes=TEST_EPISODES)
    rounded_down = (np.floor(bounds * 1e4) / 1e4).tolist()
    stored = {"format": FORMAT, "env": CORRIDOR, "first_seed": 0, "time_cost": rounded_down}
    write_atomically(PATH, (json.dumps(stored, indent=1) + "\n").encode())
    publish("tasks/corridor.md", "no-drop", without_the_drop(bounds))


if __name__ == "__main__":
    main()
