"""Tune the baselines behind the predictive shield, into lwr_gym/policies/tuned.json.

Only what is missing there is tuned: remove an entry to tune it anew. Arguments name tasks.
"""

import json
import sys
from typing import Any

import lwr_gym
from benchmarks.publish import ROOT, TIGHT_TASKS, UNKNOWN_TASKS, env_id
from lwr_gym.envs.tasks import TASKS
from lwr_gym.envs.vector import LWRVectorEnv
from lwr_gym.evaluation.tuning import TUNABLE
from lwr_gym.files import json_bytes, write_atomically
from lwr_gym.policies.loading.baselines import ADAPTIVE

STORE = ROOT / "lwr_gym" / "policies" / "tuned.json"
# On validation episodes, a plan with this penalty passes the reserve by at most 0.007.
SAFE_MPC = "mpc:penalty=3000.0,reserve=0.012"


def tuned(name: str, task: str) -> dict[str, Any]:
    if task not in map(env_id, TIGHT_TASKS):
        return lwr_gym.tune(name, task)
    if name == "mpc":  # which takes a quarter of the episodes anyway
        return lwr_gym.tune(SAFE_MPC, task)
    # The shield acts in many steps there, which makes each episode slow. A sign has more options.
    return lwr_gym.tune(name, task, episodes=3 if "mtfc" in name else 8)


def fits(name: str, task: str) -> bool:
    try:
        lwr_gym.load_policy(name, LWRVectorEnv(1, task, plant="lwr"))
    except ValueError:
        return False
    return True


if __name__ == "__main__":
    for task in [*map(env_id, sys.argv[1:])] or TASKS:
        for name in (*TUNABLE, *[ADAPTIVE] * (task in map(env_id, UNKNOWN_TASKS))):
            stored = json.loads(STORE.read_text())
            if name in stored.get(task, ()) or not fits(name.partition(":")[0], task):
                continue
            options = tuned(name, task)
            options.pop("adaptive", None)
            print(task, name, options, flush=True)
            stored.setdefault(task, {})[name] = options
            write_atomically(STORE, json_bytes(stored))
