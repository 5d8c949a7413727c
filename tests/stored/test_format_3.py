"""Signs, incidents, varying shares and networks in scenario files."""

import math
import re

import gymnasium as gym
import pytest

from lwr_gym import Barrier, Incident, Link, OffRamp, OnRamp, Schedule, SpeedLimit
from lwr_gym.envs.tasks import make_scenario

pytestmark = pytest.mark.filterwarnings("ignore:Chosen for")
OPERATED = """format = 3
flux.free_flow_speed = 100
road = { length = 4, cells = 8, lanes = 2 }
episodes.duration_s = 3600
ends.demand = 3000
ramps = [{ position = 2, flow = 500, metered = true, min_rate = 240 }]
off_ramps = [{ position = 1, share = [[0, 0.1], [1800, 0.2]] }]
speed_limits = [{ start = 0.5, end = 1.5, lowest = 40 }]
incidents = [{ position = 3, lanes = 1, start_s = [900, 1800], duration_s = 900 }]
"""
NETWORK = """format = 3
flux.free_flow_speed = 100
episodes.duration_s = 3600
links = [
  { name = "a", start = "west", end = "x", length = 2, lanes = [[0, 3], [1, 2]], demand = 3000 },
  { name = "b", start = "x", end = "east", length = 1, lanes = 2, downstream = [[0, 5], [900, 9]] },
  { name = "Süd", start = "x", end = "south", length = 1, share = 0.25, speed_limit = 80 },
]
ramps = [{ position = ["a", 1.0], flow = 500, metered = true }]
barriers = [{ start = ["a", 1.5], end = ["b", 1], bound_density = 30 }]
sensors.positions = [["a", 0.2], ["Süd", 0.7]]

[road]
initial_density = [[["a", 0], 8], [["b", 0.5], 4]]
nodes.west = [-2, 0]
"""


@pytest.fixture
def saved(tmp_path):
    def path(text, encoding="utf-8"):
        (tmp_path / "road.toml").write_text(text, encoding=encoding)
        return tmp_path / "road.toml"

    return path


def test_the_parts_of_an_operated_motorway(saved):
    road = make_scenario(saved(OPERATED))
    share = Schedule([0, 0.5], [0.1, 0.2])
    assert road.ramps == (OnRamp(2, 500, metered=True, min_rate=240), OffRamp(1, share))
    assert road.speed_limits == (SpeedLimit(0.5, 1.5, 40),)
    assert road.incidents == (Incident(3, 1, start=(0.25, 0.5), duration=0.25),)


def test_a_network(saved):
    road = make_scenario(saved(NETWORK))
    assert road.links == (
        Link("a", "west", "x", 2, [(0, 3), (1, 2)], demand=3000),
        Link("b", "x", "east", 1, 2, downstream=Schedule([0, 0.25], [5, 9])),
        Link("Süd", "x", "south", 1, share=0.25, speed_limit=80),
    )
    assert (road.cell_length, road.nodes) == (0.5, (("west", -2, 0),))
    assert road.initial == (8,) * 5 + (4,) * 3
    assert road.barriers == (Barrier(("a", 1.5), ("b", 1), 30 * math.sqrt(3)),)
    assert road.sensors.positions == (("a", 0.2), ("Süd", 0.7))
    assert (road.objective, road.side, road.sections) == ("time_spent", None, None)


def test_the_chosen_cell_is_no_longer_than_the_shortest_link(saved):
    road = make_scenario(saved(NETWORK.replace("1, share", "0.29999, share").replace("0.7]", "0]")))
    assert road.cell_length == 0.299


def test_the_chosen_bound_allows_for_an_incident_only_if_it_is_announced(saved):
    text = re.sub("speed_limits.*", "", OPERATED)
    surprised = make_scenario(saved(text))
    assert surprised.u_bar == pytest.approx(20 * math.sqrt(8))
    path = saved(text.replace("duration_s = 900", "duration_s = 900, announced = true"))
    env = gym.make("LWR/Road-v0", scenario=path, shield="predictive")
    env.reset(seed=0)
    shares = [env.step(env.action_space.high)[4]["B"] / surprised.u_bar**2 for _ in range(120)]
    room = (env.unwrapped.scenario.u_bar / surprised.u_bar) ** 2 - 1
    assert 0 <= min(shares) < room


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (OPERATED, "format = 3", "format = 2", "'speed_limits' is not part of format 2"),
        (OPERATED, "end = 1.5", "end = 9", "speed_limits.end must lie in [0, 4]"),
        (OPERATED, "= 40 }", "= 40 }, { start = 1, end = 2, lowest = 40 }", "overlap"),
        (OPERATED, "min_rate = 240", "min_rate = 2400", "must lie below its capacity"),
        (OPERATED, "lanes = 1", "lanes = 3", "closes 3 lanes, but there are only 2"),
        (OPERATED, "start_s", "start", "Did you mean 'start_s'"),
        (OPERATED, ", duration_s = 900", "", "duration_s is missing from [incidents]"),
        (OPERATED, "0.2]]", "20]]", "12% is 0.12"),
        (OPERATED, "position = 3", 'position = ["a", 3]', "there are no links"),
        (OPERATED, "cells = 8", "cell_length = 1", "road.cell_length needs [[links]]"),
        (NETWORK, '"b", start', '"a", start', "two links are named 'a'"),
        (NETWORK, ", share = 0.25", "", "exactly one of the links"),
        (NETWORK, "speed_limit = 80", "demand = 80", "has a demand, but is no source"),
        (NETWORK, "length = 1, share", "share", "number 3, 'Süd': the key length is missing"),
        (NETWORK, '["a", 1.0]', '["c", 1.0]', "ramps.position is on the unknown link 'c'"),
        (NETWORK, '["a", 1.0]', "1.0", 'must be [link, distance], such as ["a", 0]'),
        (NETWORK, '["a", 1.0]', '["a", 3]', "ramps.position on link 'a' must lie in [0, 2]"),
        (NETWORK, '[["a", 0], 8]', "[0, 8]", "each position in road.initial_density"),
        (NETWORK, '["b", 1]', '["a", 1]', "must end further downstream, not at 1 on a"),
        (NETWORK, "[road]", "[road]\nlength = 3", "road.length cannot be combined with"),
        (NETWORK, "[road]", "ends.demand = 3\n[road]", "ends.demand cannot be combined with"),
        (NETWORK, "[road]", 'control.side = "left"\n[road]', "cannot be combined with side"),
        (NETWORK, "[road]", "[road]\ncell_length = 2", "shorter than a cell"),
        (NETWORK, "nodes.west", "nodes.wets", "Did you mean 'west'"),
    ],
    ids=lambda value: value[:24].strip(),
)
def test_a_mistake_is_named(saved, text, old, new, message):
    assert text.count(old) == 1
    with pytest.raises(ValueError, match=rf"road\.toml.*{re.escape(message)}"):
        make_scenario(saved(text.replace(old, new)))


def test_a_share_that_varies_needs_format_3(saved):
    text = OPERATED.replace("format = 3", "format = 2").replace(", min_rate = 240", "")
    with pytest.raises(ValueError, match=r"off_ramps\.share is not part of format 2"):
        make_scenario(saved(text[: text.index("speed_limits")]))


def test_a_name_in_a_code_page_is_not_guessed(saved):
    with pytest.raises(ValueError, match=r"'S.d' has a letter that is not UTF-8"):
        make_scenario(saved(NETWORK, "cp1252"))
