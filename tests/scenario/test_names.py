"""Parts have the user's names, and positions follow the user's mileposts. No result changes."""

import csv
import io
import warnings
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.font_manager import findfont, get_font

from lwr_gym import Bottleneck, Milepost, OffRamp, OnRamp, SpeedLimit, Units, evaluate, rollout
from lwr_gym.envs.single import LWREnv
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.pictures.episodes import comparison_figure
from lwr_gym.pictures.figure import Picture
from lwr_gym.pictures.screen import Screen
from lwr_gym.scenario.corridor import DefaultName
from lwr_gym.scenario.names import part_name, place_name
from lwr_gym.scenario.notes import scenario_notes
from lwr_gym.stored.road_writer import RoadFile
from lwr_gym.stored.settings import parse_settings
from lwr_gym.stored.values import from_json, to_json
from lwr_gym.text import table

pytestmark = pytest.mark.filterwarnings("ignore:Chosen for")
CORRIDOR = make_scenario("LWR/Corridor-v0")
ODD = ["=1+1", r"_$\frac{$ [b]<i>", "شارع\N{ZERO WIDTH NON-JOINER}ها"]


def renamed(road, names):
    given = dict(zip(road.on_ramps, names, strict=True))
    return road.override(ramps=[replace(ramp, name=given.get(ramp)) for ramp in road.ramps])


def names(road):
    return [part.name for part in (*road.ramps, *road.bottlenecks, *road.speed_limits)]


def test_labels_change_neither_entries_nor_what_a_policy_was_made_for():
    labelled = renamed(CORRIDOR, "ABC").override(clock="06:00", mileposts=Milepost(0, 30, True))
    envs = [LWREnv(road) for road in (CORRIDOR, labelled)]
    assert list(envs[0].observation_entries) == list(envs[1].observation_entries)
    labels = {name: entry.label for name, entry in envs[1].action_entries.items()}
    assert labels == {"meter_0": "A", "meter_1": "B", "meter_2": "C"}
    plain, own = (
        evaluate(["trained", "alinea"], road, episodes=1, shield=None, progress=False)
        for road in (CORRIDOR, labelled)
    )
    for one, other in zip(plain, own, strict=True):
        assert one["time_cost"] == other["time_cost"]
        assert [n["kind"] for n in one["notes"]] == [n["kind"] for n in other["notes"]]
        assert [ramp["ramp"] for ramp in other["by_ramp"]] == ["A", "B", "C"]


def test_they_are_kept_by_files_run_folders_and_the_command_line(tmp_path):
    keywords = parse_settings(
        [
            "bottlenecks=[Bottleneck(2, name='Tunnel \"Süd\"')]",
            "speed_limits=[SpeedLimit(0.5, 1, 40, name='Gantry 4')]",
            "mileposts=[Milepost(1, 24.5, falling=true, unit='mi')]",
            "clock=2024-03-05 06:00",
        ]
    )
    road = renamed(CORRIDOR, ODD).override(**keywords)
    assert set(names(road)) >= {*ODD, 'Tunnel "Süd"', "Gantry 4"}
    (tmp_path / "road.toml").write_text(RoadFile(road).toml("mi"), encoding="utf-8")
    for copy in (from_json(to_json(road)), make_scenario(tmp_path / "road.toml")):
        assert set(names(copy)) == set(names(road))
        assert copy.clock_at(1.5) == "Tue 2024-03-05 07:30"
        assert place_name(copy, copy.bottlenecks[0].position) == "mile 23.88"  # 1 km further


def test_two_parts_with_one_name_are_refused_unless_nobody_chose_it():
    with pytest.raises(ValueError, match=r"'Süd' at .* and the Bottleneck 'Süd' at 2 share a name"):
        renamed(CORRIDOR, ["Süd", "B", "C"]).override(
            bottlenecks=Bottleneck(2, name=" Su\N{COMBINING DIAERESIS}d")
        )
    road = renamed(CORRIDOR, [DefaultName("A"), "A", DefaultName("C")])
    assert [ramp.name for ramp in road.on_ramps] == [None, "A", "C"]
    copied = road.override(ramps=[*road.ramps, replace(road.on_ramps[2], position=0.5)])
    assert part_name(copied, copied.ramps[-1]) == "ramp at 0.5 km"


@pytest.mark.parametrize("name", ["", " \n", "x" * 201, 12])
def test_a_name_is_a_short_text(name):
    with pytest.raises((TypeError, ValueError), match="the name of each OffRamp must"):
        OffRamp(1, 0.1, name=name)


def test_errors_and_notes_use_them():
    with pytest.raises(ValueError, match=r"the SpeedLimit 'G' from 1 to 1\.01 holds no cell"):
        CORRIDOR.override(speed_limits=SpeedLimit(1, 1.01, 40, name="G"))
    with pytest.raises(ValueError, match="the position of 'Far' in ramps"):
        CORRIDOR.override(ramps=OnRamp(99, 100, True, name="Far"))
    ramp = OnRamp(1.1, 100, True, name="Mill\x1b[2J\nRoad")
    road = CORRIDOR.override(ramps=ramp, mileposts=Milepost(0, 30, falling=True))
    assert "Mill [2J Road from km 28.9 to km 29." in str(scenario_notes(road))


def test_they_stay_text_in_a_table_and_a_spreadsheet(cli, tmp_path):
    file = tmp_path / "road.toml"
    file.write_text(RoadFile(renamed(CORRIDOR, ODD)).toml(), encoding="utf-8")
    options = "--shield", "none", "--episodes", 1, "--per-ramp", "ramps.csv"
    done = cli("evaluate", "open", "--env", file, *options)
    assert all(name in done.out for name in ODD)
    rows = csv.DictReader(io.StringIO((tmp_path / "ramps.csv").read_text("utf-8-sig")))
    assert [row["ramp"] for row in rows] == ["'=1+1", *ODD[1:]]
    assert list(table([["東京", "1"], ["Ae\u0301BC", "2"]])) == ["  東京  1", "  Ae\u0301BC  2"]


def test_a_picture_has_the_names_the_clock_and_falling_mileposts():
    post = Milepost(0, 30, falling=True, unit="mi")
    road = renamed(CORRIDOR, ODD).override(clock="2024-03-05 23:30", mileposts=post, horizon=1)
    run = rollout("open", road, episodes=1, shield=None, record=True, progress=False)
    with warnings.catch_warnings(action="error"):  # such as of a letter that no font has
        figure = comparison_figure([("open", run)], ["density", "queues"])
        Screen(road, window=False).figure.canvas.draw()
    density, queues = figure.axes
    legend = [text.get_text() for text in queues.get_legend().get_texts()]
    assert {"=1+1", "\N{ZERO WIDTH SPACE}" + r"_\$\frac{\$ [b]<i>", ODD[2]} <= set(legend)
    miles = [float(label.get_text()) for label in density.get_yticklabels()]
    assert len(miles) > 2
    assert miles == pytest.approx(30 - density.get_yticks() / 1.609344)
    ticks = {round(60 * t.get_position()[0]): t.get_text() for t in queues.get_xticklabels()}
    assert (ticks[0], ticks[30], ticks[60]) == ("23:30", "00:00\nWed", "00:30")
    assert queues.get_xlabel() == "time, from Tue 2024-03-05"


def test_mileposts_are_checked_and_give_way_to_other_units_or_links():
    road = CORRIDOR.override(clock="06:00", mileposts=Milepost(0, 3, unit="mi"))
    bare = road.override(units=None)
    assert (bare.clock, bare.mileposts) == (None, ())
    with pytest.raises(ValueError, match="Milepost in mi needs a length unit"):
        road.override(units=Units("cubit", "h"), mileposts=road.mileposts)
    with pytest.raises(ValueError, match="one for a corridor"):
        road.override(mileposts=[Milepost(0, 3), Milepost(1, 9)])
    network = make_scenario("LWR/Beltway-v0")
    with pytest.raises(ValueError, match="unknown link 'nowhere'"):
        network.override(mileposts=Milepost(("nowhere", 0), 3))
    link = network.links[0].name
    posted = network.override(mileposts=Milepost((link, 0.5), 12))
    assert place_name(posted, (link, 1.0)) == f"km 12.5 on {link}"
    assert posted.override(links=posted.links).mileposts == posted.mileposts


def test_an_entry_is_read_only_from_a_vector_of_its_length():
    env = LWREnv(CORRIDOR)
    seen = env.reset(seed=0)[0]
    for wrong in (seen[:-1], np.r_[seen, 0.0], np.zeros(3), np.tile(seen, (2, 1)).T):
        with pytest.raises(ValueError, match=f"density is read from an observation of {len(seen)}"):
            env.observation_entries["density"].read(wrong)
    with pytest.raises(ValueError, match="meter_0 is read from an action of 3 numbers"):
        env.action_entries["meter_0"].read(seen)


def test_a_picture_finds_an_installed_font_for_letters_that_its_own_lacks():
    figure, name = Picture(), "\N{SCRIPT SMALL G} Street"  # STIX has it, which Matplotlib brings
    assert not get_font(findfont("DejaVu Sans")).get_char_index(ord(name[0]))
    figure.text(0, 0, name)
    with warnings.catch_warnings(action="error"):
        figure.savefig(io.BytesIO())
