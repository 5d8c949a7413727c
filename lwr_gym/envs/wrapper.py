"""The wrapper form of the `shield` keyword."""

from typing import Any

import gymnasium as gym

from lwr_gym import checks
from lwr_gym.envs.attributes import warn_of_idle_settings
from lwr_gym.envs.single import LWREnv
from lwr_gym.roads.own_functions import Correction, OwnFunctions
from lwr_gym.scenario.own_code import SHIELDS, OwnShield
from lwr_gym.shields.guard import build_guard


class Shield(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """A Gymnasium wrapper that corrects unsafe actions before they reach the road.

    It does what the env keyword `shield` does, after any action wrappers between it and the env.
    The wrapped env stays unshielded when it is stepped directly.

    Args:
        env: A single lwr-gym env without a shield, wrapped or not. Vector envs take only the
            keyword.
        kind: "predictive", which simulates the worst traffic ahead, "forecast", which simulates the
            likely traffic and proves nothing, or one of the paper's filters, "cbf" and "clf-cbf".
            Or your own function, as the keyword takes it.
        penalty: The reward's weight on how far the shield moved the action. None keeps the env's
            `shield_penalty`.
    """

    def __init__(self, env: gym.Env, kind: Any = "predictive", penalty: float | None = None):
        gym.utils.RecordConstructorArgs.__init__(self, kind=kind, penalty=penalty)
        base = getattr(env, "unwrapped", None)
        if not isinstance(base, LWREnv):
            raise TypeError(
                f"env must be a single lwr-gym env, not {checks.quote(env)}. For a vector env, "
                "pass shield=... to gym.make_vec."
            )
        gym.Wrapper.__init__(self, env)
        if not (callable(kind) or isinstance(kind, list | tuple | OwnShield)):
            checks.choice("kind", kind, SHIELDS[1:])
        if base.scenario.shield is not None or env.has_wrapper_attr("_shield_guard"):
            raise ValueError("env already has a shield. Make it with shield=None.")
        weight = base.scenario.shield_penalty if penalty is None else penalty
        self._roads = base.roads
        self._shielded = base.scenario.override(shield=kind, shield_penalty=weight)
        self._shield_guard = build_guard(self._shielded._compiled)
        self._correction = None
        if isinstance(self._shielded.shield, OwnShield):
            if not isinstance(base._stepper, OwnFunctions):
                base._stepper = OwnFunctions(base.roads)
            self._stepper = base._stepper
            self._correction = Correction(base.roads, self._shielded)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        warn_of_idle_settings(self)
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> Any:
        own, self._roads.guard = self._roads.guard, self._shield_guard
        if self._correction:
            self._stepper.shield = self._correction
        try:
            return self.env.step(action)
        finally:
            self._roads.guard = own
            if self._correction:
                self._stepper.shield = None
