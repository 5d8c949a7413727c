"""Notes: what a reader must know beside a score. Each is plain JSON."""

import warnings
from collections.abc import Collection
from typing import Any

from lwr_gym.scenario import Scenario

Note = dict[str, Any]
# These change neither the traffic nor what a policy sees of it.
_INCIDENTAL = ("shield", "shield_penalty", "split", "units", "nodes", "violation_weight")
# A baseline reads the roads and names densities, so it does not depend on these.
AGENTS_ONLY = ("action_mode", "sections", "noise", "observe_margin", "observe_readings")


def note(kind: str, text: str, **facts: Any) -> Note:
    return {"kind": kind, "text": text, **facts}


def alarm(kind: str, text: str) -> Note:
    """A note that is also a warning, because the actions themselves may be wrong."""
    warnings.warn(text, stacklevel=2)
    return note(kind, text)


def differences(one: Scenario, other: Scenario, ignored: Collection[str] = ()) -> list[str]:
    """The keywords in which two scenarios pose different problems."""
    return [key for key in one._differences(other) if key not in (*_INCIDENTAL, *ignored)]


def other_scenario(
    origin: str, theirs: Scenario, ours: Scenario, ignored: Collection[str] = ()
) -> list[Note]:
    """A note if the policy was made for `theirs`, and `ours` differs. `origin` opens its text."""

    def contrast(key: str) -> str:
        there, here = getattr(theirs, key), getattr(ours, key)
        if not isinstance(there, int | float | str) or not isinstance(here, int | float | str):
            return key
        return f"{key} ({there} there, {here} here)"

    keys = differences(theirs, ours, ignored)
    text = f"{origin}, which differs in {', '.join(map(contrast, keys))}."
    return [note("other_scenario", text, keywords=keys)] if keys else []
