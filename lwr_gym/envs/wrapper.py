"""The wrapper form of the `shield` keyword."""

from typing import Any

import gymnasium as gym

from lwr_gym import checks
from lwr_gym.envs.single import LWREnv
from lwr_gym.scenario.keywords import SHIELDS
from lwr_gym.shields.guard import build_guard


class Shield(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Put a shield of `kind` "predictive", "cbf" or "clf-cbf" around an env.

    It runs the code of the `shield` keyword, after any action wrappers in between. The wrapped env
    stays unshielded when it is stepped directly. `penalty` overrides the env's `shield_penalty`.
    """

    def __init__(self, env: gym.Env, kind: str = "predictive", penalty: float | None = None):
        gym.utils.RecordConstructorArgs.__init__(self, kind=kind, penalty=penalty)
        base = getattr(env, "unwrapped", None)
        if not isinstance(base, LWREnv):
            raise TypeError(
                f"env must be a single lwr-gym env, not {checks.brief(env)}. For a vector env, "
                "pass shield=... to gym.make_vec."
            )
        gym.Wrapper.__init__(self, env)
        checks.choice("kind", kind, SHIELDS[1:])
        if base.scenario.shield is not None or env.has_wrapper_attr("_shield_guard"):
            raise ValueError("env already has a shield. Make it with shield=None.")
        weight = base.scenario.shield_penalty if penalty is None else penalty
        self._roads = base.roads
        self._shielded = base.scenario.override(shield=kind, shield_penalty=weight)
        self._shield_guard = build_guard(self._shielded)

    def step(self, action: Any) -> Any:
        own, self._roads.guard = self._roads.guard, self._shield_guard
        try:
            return self.env.step(action)
        finally:
            self._roads.guard = own
