"""The study's page, read as a document: what it says, and that it holds nothing that runs."""

import base64
import io
import re
from html.parser import HTMLParser
from pathlib import Path
from xml.etree.ElementTree import TreeBuilder

import gymnasium as gym
import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.image import imread

import lwr_gym
from lwr_gym import Bottleneck, OffRamp, OnRamp, Peak, Scenario, Schedule, Sensors, Units
from lwr_gym.evaluation import comparison
from lwr_gym.evaluation.scoring.statistics import estimate
from lwr_gym.flux import Triangular
from lwr_gym.pictures import palette

MINUTE = 1 / 60
NAMES = ["<script>alert(1)</script>", "東京 شارع 🚗", '$x^$ & "it\'s" </svg>']
ROAD = Scenario(
    flux=Triangular(100, 120, 20),
    units=Units("km", "h"),
    clock="2024-03-05 06:00",
    domain=(0, 4),
    cells=8,
    lanes=[(0, 3), (3, 2)],
    demand=Peak(2500, (3600, 4000), start=0, rise=5 * MINUTE, hold=15 * MINUTE),
    side=None,
    ramps=[
        OnRamp(1, 500, metered=True, storage=20, name=NAMES[0]),
        OffRamp(1.5, 0.1, name=NAMES[2]),
        OnRamp(2, 500, metered=True, storage=30, name=NAMES[1]),
    ],
    bottlenecks=[Bottleneck(3, 0.1)],
    initial=8,
    u_bar=1000,
    objective="time_spent",
    control_interval=MINUTE,
    horizon=60 * MINUTE,
)
ALINEA = "alinea:kp=0.2,ki=0.04,setpoint=[18,19],position=2.75,queue_limit=0.5"
LABEL = "<img src=x onerror=alert(1)>"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.source, self._tree = Path(path).read_text(encoding="utf-8"), TreeBuilder()
        self.feed(self.source)
        self.root = self._tree.close()

    def handle_starttag(self, tag, attributes):
        self._tree.start(tag, dict(attributes))
        if tag in ("meta", "link"):
            self._tree.end(tag)

    def handle_endtag(self, tag):
        assert self._tree.end(tag).tag == tag

    def handle_data(self, data):
        if data.strip("\n"):
            self._tree.data(data)

    def __getitem__(self, key):
        return self.root.find(f".//section[@id='{key}']")

    def rows(self, key):
        return [[*map(text, row)] for row in self[key].iterfind(".//tbody/tr")]


def text(element):
    return " ".join(" ".join(element.itertext()).split())


def numbers(cell):
    return [float(x) for x in re.findall(r"-?[\d.]+", cell.replace(",", "").replace("−", "-"))]


def picture_in(element):
    png = base64.b64decode(next(element.iter("image")).get("xlink:href").split(",")[1])
    return imread(io.BytesIO(png))


def study(folder, policies, env=ROAD, **keywords):
    scores = lwr_gym.evaluate(policies, env, report=folder / "study.html", **keywords)
    return scores, Page(folder / "study.html")


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    policies = {LABEL: ALINEA, "fixed": "constant:density=4"}
    return study(tmp_path_factory.mktemp("page"), policies, episodes=4)


def test_nothing_runs_or_is_fetched_and_names_stay_text(made):
    _, page = made
    elements = list(page.root.iter())
    assert not {e.tag for e in elements} & {"script", "img", "iframe", "object", "foreignobject"}
    attributes = [pair for element in elements for pair in element.items()]
    assert not [key for key, _ in attributes if key.startswith("on") or key == "src"]
    ids = [value for key, value in attributes if key == "id"]
    targets = [value for key, value in attributes if key.endswith("href")]
    assert len(ids) == len(set(ids))
    assert {target[1:] for target in targets if not target.startswith("data:")} <= set(ids)
    assert set(re.findall(r"url\(#?(.*?)\)", page.source)) <= set(ids)
    assert {*NAMES, LABEL} <= {text(name) for name in page.root.iter("bdi")}
    assert set(NAMES) <= {text(name) for name in page["road"].iter("text")}  # in the sketch
    assert len(page.source) < 300_000


def test_no_control_is_played_although_it_was_not_asked_for(made):
    scores, page = made
    assert [row["policy"] for row in scores] == [LABEL, "fixed"] * 2
    today, mine = (lwr_gym.rollout(p, ROAD, episodes=4, shield=None) for p in ("open", ALINEA))
    today, mine = today.scores["delay"], mine.scores["delay"]
    rows = page.rows("comparison")
    assert [row[0] for row in rows] == ["No control", LABEL, "fixed"]
    assert numbers(rows[0][1]) == pytest.approx(estimate(today), rel=5e-3)
    assert numbers(rows[1][2])[0] == pytest.approx((mine - today).mean(), rel=5e-3)
    assert numbers(rows[1][3]) == pytest.approx(
        100 * (np.array(estimate(mine, today)) - 1), abs=0.5
    )
    assert "does not cover errors in the model" in text(page["comparison"])
    assert f"seed {today.argmax()})" in text(page["speeds"])


def test_the_table_by_ramp_and_every_note_are_there(made):
    scores, page = made
    waits = [60 * row["longest_wait"] for row in scores.by_ramp()[:4]]
    assert [float(row[3]) for row in page.rows("ramps")] == pytest.approx(waits, abs=0.05)
    assert all(note["text"] in text(page["notes"]) for row in scores for note in row["notes"])
    assert "episodes=4" in text(page["command"])
    assert ALINEA in text(page["command"])


def test_gains_are_those_with_which_an_operator_would_get_the_same_rates(made):
    name, detector, setpoint, occupancy, ki, kp, override = made[1].rows("settings")[1]
    assert (name, detector, occupancy, override) == (NAMES[1], "2.75 km", "12.3%", "15")
    run = lwr_gym.rollout(
        ALINEA.replace("limit=0.5", "limit=50"), ROAD, episodes=1, shield=None, record=True
    )
    density, rate = run.traces["density"][0, :, 5], 100 * run.traces["applied"][0, :, 1]
    law = float(ki) * (numbers(setpoint)[0] - density[1:]) - float(kp) * np.diff(density)
    free = (run.traces["queues"][0, :-2, 2] > 10) & (rate[2:] > 1) & (rate[1:-1] < 1000)
    assert free.sum() > 5
    assert np.diff(rate)[1:][free] == pytest.approx(law[:-1][free], abs=0.5)


def test_speeds_share_one_scale_on_the_clock(made):
    _, page = made
    seed = int(re.search(r"seed (\d+)", text(page["speeds"]))[1])
    colours = colormaps[palette.PRINTED_SPEED_MAP](np.arange(256))
    figures = list(page["speeds"].iter("figure"))
    for figure, policy in zip(figures, ["open", ALINEA, "constant:density=4"], strict=True):
        pixels = np.unique(picture_in(figure)[2:-2, 2:-2].reshape(-1, 4), axis=0)
        slowest = np.abs(pixels[:, None] - colours).sum(axis=2).argmin(axis=1).min() / 255 * 100
        run = lwr_gym.rollout(policy, ROAD, episodes=1, seed=seed, shield=None, record=True)
        assert slowest == pytest.approx(run.traces["speed"].min(), abs=1)
        assert "06:30" in text(figure)


def test_the_bound_shows_only_where_it_matters(made, tmp_path):
    assert not re.search(r"\b[VB]\b|density limit|shield", text(made[1].root.find("body")))
    _, page = study(tmp_path, "open", episodes=1, u_bar=ROAD.u_bar_for(17))
    assert [row[0] for row in page.rows("comparison")] == ["No control", "Shield alone"]
    assert [row[-2] for row in page.rows("comparison")] == ["100.0%", "0.0%"]
    assert "no intervals" in text(page["comparison"])


@pytest.mark.parametrize("count", [0, 6, 7, 40])
def test_each_line_has_its_own_colour(count):
    assert len({palette.GREY, *palette.distinct(count)}) == count + 1


def test_a_difference_may_have_the_other_sign():
    assert estimate([-1, -2, -30]).high == 0 < estimate([-1, -2, -30], signed=True).high


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("policies", "env", "keywords", "says"),
    [
        (["paper"], "LWR/Ramp-v0", {"horizon": 0.3}, "∫V dt"),
        (["alinea+mtfc", "trained"], "LWR/Merge-v0", {"horizon": 0.1}, "A neural network"),
        (["hero", "mpc"], "LWR/Interchange-v0", {"horizon": 0.05}, "Plans ahead for"),
        (
            [lambda seen: [0, 0]],
            ROAD,
            {"sensors": Sensors(2), "truth": {"cells": 16}},
            "2 detectors",
        ),
    ],
    ids=["no units", "signs", "network", "sensors"],
)
def test_other_roads(tmp_path, policies, env, keywords, says):
    _, page = study(tmp_path, policies, env, episodes=1, shield=None, **keywords)
    assert says in text(page.root)
    assert len(page.rows("comparison")) == len(policies) + 1
    assert not re.search(
        r"\b(nan|inf|None)\b", text(page.root.find("body/main")).split("made this")[0]
    )


def test_a_demand_is_that_of_the_days_that_were_played(tmp_path):
    days = Schedule([0, 24, 48], [2000, 2400, 3900])
    road = ROAD.override(demand=days, starts=[0, 24, 48], horizon=0.1, ramps=ROAD.ramps[:1])
    _, page = study(tmp_path, "open", road, period="Tue-Wed 06:00-06:05", episodes=2, shield=None)
    assert "Demand 2,000 to 2,400 veh/h" in text(page["road"])


def test_a_road_in_metres_and_seconds_has_the_same_figures(tmp_path):
    ramps = [OnRamp(1, 900, metered=True, storage=20, name="A")]
    hours = ROAD.override(ramps=ramps, demand=3600, horizon=0.25, clock=None)
    seconds = hours.override(
        units=Units("m", "s"),
        flux=Triangular(100 / 3.6, 0.12, 20 / 3.6),
        domain=(0, 4000),
        lanes=[(0, 3), (3000, 2)],
        ramps=[OnRamp(1000, 0.25, metered=True, storage=20, name="A")],
        bottlenecks=[Bottleneck(3000, 0.1)],
        demand=1,
        initial=0.008,
        upstream=0.1,
        u_star=0.01,
        u_bar=1000,
        control_interval=60,
        horizon=900,
    )
    one, other = (study(tmp_path, "alinea", road, episodes=1)[1] for road in (hours, seconds))
    for section in ("comparison", "ramps"):
        assert one.rows(section) == other.rows(section) != []


def test_what_a_wrapper_leaves_unplayed_is_not_drawn_as_a_standstill(tmp_path):
    def env():
        return gym.wrappers.TimeLimit(gym.make("LWR/Road-v0", scenario=ROAD), 20)

    _, page = study(tmp_path, "open", env, episodes=1, shield=None)
    painted = picture_in(page["speeds"])[..., 3]
    assert painted.mean() == pytest.approx(20 / 60, abs=0.02)


def test_the_fit_must_be_sentences(tmp_path, stored_run):
    text = (stored_run.parent / "road-format-1.toml").read_text("utf-8")
    text = text.replace("format = 1", "format = 4").replace("[road]", "[road]\nfit = [0.14]")
    (tmp_path / "road.toml").write_text(text, "utf-8")
    with pytest.raises(ValueError, match="fit must be a list of sentences"):
        lwr_gym.evaluate("open", tmp_path / "road.toml")


def test_the_command_is_on_the_page(cli, stored_run):
    assert cli("evaluate", stored_run, "--episodes", 1, "--report", "a b/study.html").code == 0
    command = text(next(Page("a b/study.html")["command"].iter("pre")))
    assert command == f"lwr-gym evaluate {stored_run} --episodes 1 --report 'a b/study.html'"


@pytest.mark.parametrize(
    ("path", "says"),
    [("study.pdf", "ending"), ("folder.html", "is a folder"), ("file/a/b.html", "is no folder")],
)
def test_a_bad_path_is_refused_before_any_episode(cli, monkeypatch, path, says):
    monkeypatch.delattr(comparison, "run_contenders")
    Path("folder.html").mkdir()
    Path("file").touch()
    assert says in cli("evaluate", "open", "--report", path).err
    with pytest.raises((OSError, ValueError), match=says):
        lwr_gym.evaluate("open", report=path)
