"""The manual's way from an OpenStreetMap extract, with SUMO's own tools."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from osm_roads import extract

from lwr_gym import Scenario
from lwr_gym.stored.road_file import read_road

PAGE = Path(__file__).parents[2] / "docs" / "how-to" / "import.md"


@pytest.mark.skipif(os.name != "posix", reason="the manual's commands are for a POSIX shell")
def test_the_manuals_commands_keep_the_cloverleaf_and_meter_the_diamonds(cli):
    pytest.importorskip("sumo")
    Path("map.osm").write_text(extract(), encoding="utf-8")
    block = re.search(r"(?s)```sh\n(netconvert.*?)```", PAGE.read_text("utf-8"))[1]
    tools, command, _ = block.replace("-e 7200", "-e 180").split("lwr-gym ")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(["sh", "-ec", tools], env=os.environ | {"PATH": path}, check=True)
    done = cli(*shlex.split(command), "--json")
    told, road = json.loads(done.out), Scenario(**read_road("map.toml"))
    kinds = [node.kind for node in road.network.nodes.values()]
    assert [kinds.count(kind) for kind in ("source", "fork", "merge", "exit")] == [4, 8, 8, 4]
    assert (len(road.meters), len(road.on_ramps), len(road.off_ramps)) == (8, 8, 8)
    assert sorted(k.speed_limit for k in road.links if k.lanes == 1) == [40] * 4 + [80] * 4
    assert told["route_length"] == pytest.approx(told["sumo_route_length"], rel=0.02)
    assert not told["report"]["warnings"]
