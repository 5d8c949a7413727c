"""What `drivers` may hold: attributes of SUMO's vType, and the length of its steps."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from lwr_gym import checks
from lwr_gym.scenario.frozen import FrozenKeywords

FITTED = "fitted"
_SHARES = ("sigma", "lcCooperative", "lcCooperativeSpeed", "lcOvertakeRight")
_EAGERNESS = ("lcSpeedGain", "lcKeepRight", "lcSpeedGainRight", "lcSpeedGainLookahead")
# In metres and seconds. Wide enough for any road vehicle, and narrow enough to catch other units.
_RANGES: dict[str, tuple[float, float]] = {
    "step": (0.05, 1),
    "tau": (0.3, 5),
    "length": (2, 25),
    "minGap": (0, 10),
    "accel": (0.1, 10),
    **dict.fromkeys(("decel", "apparentDecel", "emergencyDecel"), (0.5, 20)),
    "maxSpeed": (5, 70),
    "speedFactor": (0.5, 1.5),
    "speedDev": (0, 0.3),
    **dict.fromkeys(("sigmaStep", "actionStepLength"), (0.05, 5)),
    "startupDelay": (0, 5),
    **dict.fromkeys(_SHARES, (0, 1)),
    **dict.fromkeys(_EAGERNESS, (0, 1000)),
    **dict.fromkeys(("lcStrategic", "lcAssertive", "lcLookaheadLeft"), (0.01, 1000)),
    "lcImpatience": (-1, 1),
    "delta": (1, 10),
    "stepping": (0.05, 1),
    **{f"cc{number}": (-20, 20) for number in range(1, 10)},
}
_MODELS = ("Krauss", "KraussOrig1", "IDM", "EIDM", "W99", "Wiedemann", "ACC")


def check_drivers(given: Any, plant: Any) -> Any:
    """Returns it as plain data."""
    if given is None or (isinstance(given, str) and given == "none"):
        return None
    if isinstance(given, Mapping):
        names = [*_RANGES, "carFollowModel"]
        checks.refuse_unknown("attribute of drivers", map(str, given), names)
        given = FrozenKeywords({name: _attribute(name, value) for name, value in given.items()})
    elif not (isinstance(given, str) and given == FITTED):
        raise (ValueError if isinstance(given, str) else TypeError)(
            "drivers must be None, 'fitted' or attributes of SUMO's vType, such as "
            f"dict(tau=1.1, sigma=0.9), not {checks.quote(given)}"
        )
    if plant != "sumo":
        raise ValueError(
            "drivers needs plant='sumo', since no other plant has cars. Set plant='sumo' too, or "
            "leave drivers out."
        )
    return given or None


def _attribute(name: str, value: Any) -> Any:
    if name == "carFollowModel":
        return checks.choice("the carFollowModel of drivers", value, _MODELS)
    if isinstance(value, str):  # as it stands in SUMO's files
        with suppress(ValueError):
            value = float(value)
    return checks.number(f"the {name} of drivers", value, *_RANGES[name])
