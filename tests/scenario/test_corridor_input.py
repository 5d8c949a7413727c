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
    (f"ramps=[{METER}, OffRamp(2.1, 0.1)]", "OnRamp at 2 .* OffRamp at 2.1 .* overlap"),
    ("ramps=[OnRamp(0, 400, metered=True)]", "demand and the OnRamp at 0 .* overlap"),
    ("bottlenecks=[Bottleneck(9), Bottleneck(9.1)]", "Bottleneck at 9.1 .* overlap"),
    ("lanes=[(0, 3), (9, 2), (9.1, 1)]", "lanes at 9.1 overlaps"),
    ("cells=4", "lanes at 9 .* holds no cell.* more cells"),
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
    ("ramps=[OnRamp(2, 400, True, 900, min_rate=950)]", "min_rate .* 950, must lie below .* 900"),
    ("ramps=[OnRamp(2, 400, min_rate=240)]", "min_rate needs a meter"),
    (f"ramps=[{METER}, OffRamp(4, Schedule([0], [12]))]", r"share .* \[0, 1\), not 12"),
    ("speed_limits=[SpeedLimit(1, 3, 40), SpeedLimit(2, 4, 40)]", "1 to 3 and .* 2 to 4 overlap"),
    ("speed_limits=[SpeedLimit(9, 11, 40)]", r"SpeedLimit in speed_limits must lie in \[0, 10\]"),
    ("speed_limits=[SpeedLimit(3, 2, 40)]", "SpeedLimit's end must lie after its start"),
    ("speed_limits=[SpeedLimit(3, 3.1, 40)]", "holds no cell"),
    ("speed_limits=[SpeedLimit(3, 4, 120)]", "lowest speed .* must lie below the road's own, 100"),
    ("incidents=[Incident(9.5, 3, 1, 0.5)]", "closes 3 lanes, but there are only 2"),
    ("incidents=[Incident(5, 1, 1, 0.001)]", "duration .* at least control_interval"),
    ("incidents=[Incident(5, 1, 1, 1, probability=30)]", "probability must lie in"),
    ("incidents=[Incident(('a', 5), 1, 1, 1)]", "names the link 'a', but there are no links"),
    ("cell_length=0.5", "need links"),
    ("scheme=rusanov", "'rusanov' cannot run ramps"),
]
SOURCE, FORK = "Link('a', 'w', 'x', 1, demand=9)", "Link('b', 'x', 'y', 1, share=0.5)"
NETWORK = [
    (f"links=[{SOURCE}, Link('a', 'x', 'y', 1)]", "two links are named 'a'"),
    (
        f"links=[{SOURCE}, Link('b', 'v', 'x', 1, demand=9)]",
        r"node 'x' has the links \['a', 'b'\] in",
    ),
    (
        f"links=[{SOURCE}, Link('b', 'x', 'y', 1), Link('c', 'x', 'z', 1)]",
        "exactly one of the links",
    ),
    (f"links=[{SOURCE}, {FORK}, Link('c', 'x', 'z', 1, share=0.5)]", "fork 'x', exactly one"),
    (f"links=[{SOURCE}, {FORK}]", "'b' has a share, but 'x' is no fork"),
    (f"links=[{SOURCE}, Link('b', 'x', 'y', 1, demand=9)]", "'b' has a demand, but is no source"),
    ("links=[Link('a', 'w', 'x', 1)]", "'a' is a source and needs a demand"),
    (
        "links=[Link('a', 'x', 'x', 1, downstream=9)]",
        "'a' has a downstream density, but is no exit",
    ),
    (f"links=[{SOURCE}, Link('b', 'x', 'y', 0.3)]", "'b', of length 0.3, is shorter than a cell"),
    ("bottlenecks=[Bottleneck(('a5', 0))]", "Bottleneck .* unknown link 'a5'"),
    ("bottlenecks=[Bottleneck(7)]", r"must be \(link, distance\)"),
    ("bottlenecks=[Bottleneck(('a4', 2))]", r"on link 'a4' must lie in \[0, 1\]"),
    ("speed_limits=[SpeedLimit(('a1', 2), ('a2', 1), 40)]", "must lie on one link"),
    ("barriers=[Barrier(('a4', 0), ('b1', 1), 40)]", "links that follow each other"),
    ("sensors=Sensors(positions=[('c', 0)])", "sensors.* unknown link 'c'"),
    ("nodes=[('nowhere', 0, 0)]", "unknown node in nodes 'nowhere'"),
    ("side=left", "links cannot be combined with side"),
    ("cells=64", "links cannot be combined with cells. Use cell_length"),
    ("demand=100", "links cannot be combined with demand"),
    ("scheme=rusanov", "'rusanov' cannot run links"),
]
CASES = [
    *(("LWR/Interchange-v0", [setting], message) for setting, message in NETWORK),
    *(("LWR/Corridor-v0", [setting], message) for setting, message in CORRIDOR),
    *(
        ("LWR/Jam-v0", ["scheme=rusanov", f"{name}={value}"], f"'rusanov' cannot run {name}")
        for name, value in [("lanes", 2), ("demand", 0), ("bottlenecks", "[Bottleneck(0)]")]
    ),
    ("LWR/SumoJam-v0", ["side=both"], "'sumo' cannot take side='both'"),
]


@pytest.mark.parametrize(("env", "settings", "message"), CASES)
def test_it_is_refused_by_name(env, settings, message, cli):
    with pytest.raises((TypeError, ValueError), match=message):
        gym.make(env, **parse_settings(settings))
    done = cli("evaluate", "random", "--env", env, *(f"--set={setting}" for setting in settings))
    assert (done.code, done.out) == (1, "")
    assert re.search(message, " ".join(done.err.split()))
