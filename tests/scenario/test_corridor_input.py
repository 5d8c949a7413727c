"""A corridor that cannot be is refused by name, from Python and from the command line."""

import re

import gymnasium as gym
import pytest

from lwr_gym.stored.settings import parse_settings

METER = "OnRamp(2, 400, metered=True)"
CORRIDOR = [
    (f"ramps=[{METER}, OffRamp(12, 0.1)]", r"OffRamp in ramps must lie in \[0, 10\], not 12"),
    ("ramps=[OnRamp(-1, 400, metered=True)]", r"OnRamp in ramps must lie in \[0, 10\], not -1"),
    ("bottlenecks=[Bottleneck(11)]", r"Bottleneck in bottlenecks must lie in \[0, 10\]"),
    ("lanes=[(0, 3), (12, 2)]", r"lanes must lie in \[0, 10\], not 12"),
    ("lanes=[(1, 3)]", "lanes must begin at the inlet"),
    (f"ramps=[{METER}, OffRamp(9.9, 0.1)]", "OffRamp at 9.9 in ramps lies at an end"),
    (f"ramps=[{METER}, {METER}]", "OnRamp at 2 .* OnRamp at 2 .* overlap"),
    (f"ramps=[{METER}, OffRamp(9.1, 0.1)]", "OffRamp at 9.1 .* Bottleneck at 9 .* overlap"),
    ("ramps=[OnRamp(0, 400, metered=True)]", "demand and the OnRamp at 0 .* overlap"),
    ("bottlenecks=[Bottleneck(9), Bottleneck(9.1)]", "Bottleneck at 9.1 .* overlap"),
    ("lanes=[(0, 3), (9, 2), (9.1, 1)]", "lanes at 9.1 overlaps"),
    ("cells=10", "OnRamp at 2 .* OffRamp at 1.5 .* overlap.* more cells"),
    *(
        (f"ramps=[{METER}, OffRamp(4, {share})]", rf"OffRamp's share .* \[0, 1\), not {share}")
        for share in (-0.1, 1, 12)
    ),
    ("bottlenecks=[Bottleneck(9, 1)]", r"Bottleneck's drop must lie in \[0, 1\)"),
    ("ramps=[OnRamp(2, -400, metered=True)]", "OnRamp's flow"),
    ("ramps=[OnRamp(2, 400, 1800)]", "metered must be True or False"),
    ("ramps=[OnRamp(2, 400, True, capacity=0)]", "OnRamp's capacity"),
    ("ramps=[OnRamp(2, 400, True, storage=-1)]", "OnRamp's storage"),
    ("ramps=[OnRamp(2, 400, storage=50)]", "nothing to control"),
    ("scheme=rusanov", "'rusanov' cannot run ramps"),
    ("plant=sumo", "'sumo' cannot take bottlenecks"),
]
CASES = [
    *(("LWR/Corridor-v0", [setting], message) for setting, message in CORRIDOR),
    *(
        ("LWR/Jam-v0", ["scheme=rusanov", f"{name}={value}"], f"'rusanov' cannot run {name}")
        for name, value in [("lanes", 2), ("demand", 0), ("bottlenecks", "[Bottleneck(0)]")]
    ),
    ("LWR/SumoJam-v0", ["ramps=[OffRamp(1, 0.1)]"], "'sumo' cannot take an OffRamp"),
    ("LWR/SumoJam-v0", ["lanes=[(0, 2), (1, 1)]"], "'sumo' cannot take these lanes"),
]


@pytest.mark.parametrize(("env", "settings", "message"), CASES)
def test_it_is_refused_by_name(env, settings, message, cli):
    with pytest.raises((TypeError, ValueError), match=message):
        gym.make(env, **parse_settings(settings))
    done = cli("evaluate", "random", "--env", env, *(f"--set={setting}" for setting in settings))
    assert (done.code, done.out) == (1, "")
    assert re.search(message, " ".join(done.err.split()))
