"""A period plays the rows that its file stamps with those times, and results say when that was."""

import csv
import datetime
import warnings

import gymnasium as gym
import numpy as np
import pytest

pytest.importorskip("pandas")

import pandas as pd

from lwr_gym import Schedule, Units, evaluate, lower_bound, rollout
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.evaluation.scoring.notes import Identity, Training, episodes_note
from lwr_gym.scenario.clock import spell_period
from lwr_gym.scenario.episode import draw_episode
from lwr_gym.training.request import describe_run

pytestmark = pytest.mark.filterwarnings("ignore")
ROAD = """format = {format}
flux = {{ free_flow_speed = 100 }}
road = {{ length = 4, cells = 8, lanes = 3, initial_density = 8 }}
control = {{ bound_density = 25, interval_s = 300 }}
ends.demand = {{ file = "counts.csv", column = "Main", unit = "veh/h" }}
[[ramps]]
position = 2
metered = true
flow = {{ file = "counts.csv", column = "Mill Road (veh/h)" }}
[episodes]
duration_s = 3600
{more}
"""
DAY = 86400
WEEK = pd.date_range("2024-03-04", "2024-03-11", freq="15min", inclusive="left")  # from Monday
PARTS = (
    f"training_s = [[0, {2 * DAY}], [{3 * DAY}, {7 * DAY}]]\nheld_out_s = [[{2 * DAY}, {3 * DAY}]]"
)


def flow_at(times):
    """It tells the day of the month and the time."""
    return 100 * times.day + times.hour + times.minute / 60


def write(folder, times, form="%Y-%m-%d %H:%M", more="", format=3):
    columns = {"Time": times.strftime(form), "Main": flow_at(times), "Mill Road (veh/h)": 100}
    pd.DataFrame(columns).to_csv(folder / "counts.csv", index=False)
    (folder / "road.toml").write_text(ROAD.format(more=more, format=format))
    return folder / "road.toml"


def played(road, start):
    """The demand in each quarter of an hour."""
    return draw_episode(road, np.random.default_rng(0), start)[1][-1][: road.steps : 3].tolist()


def periods(road, starts=None):
    return [spell_period(road, start) for start in starts or road.split_starts]


def remark(road):
    return dict(road.remarks)["period"]


@pytest.fixture(scope="module")
def week_file(tmp_path_factory):
    return write(tmp_path_factory.mktemp("week"), WEEK, more=PARTS)


@pytest.fixture(scope="module")
def week(week_file):
    with warnings.catch_warnings(action="ignore"):
        return make_scenario(week_file)


@pytest.mark.parametrize(
    ("period", "days", "first", "hours"),
    [
        ("2024-03-05 06:00-10:00", [5], 6, 4),
        ("Tue 2024-03-05 6:00 to 10:00", [5], 6, 4),
        ("tuesday", [5], 0, 24),
        ("Sat-Mon 16:30–24:00", [4, 9, 10], 16.5, 7.5),
        ("Mon, Fri, 06:00-07:00", [4, 8], 6, 1),
        ("2024-03-07..2024-03-20 06:00-07:00", [7, 8, 9, 10], 6, 1),
        ("Sat-Sun 22:00-02:00", [9], 22, 4),
        ("2024-03-07 12:00 to 2024-03-09 06:00", [7], 12, 42),
    ],
)
def test_a_period_plays_its_rows(week, period, days, first, hours):
    road = week.override(period=period)
    assert len(road.starts) == len(days)
    for day, start in zip(days, road.starts, strict=True):
        begin = pd.Timestamp(2024, 3, day) + pd.Timedelta(hours=first)
        rows = WEEK[(begin <= WEEK) & (begin + pd.Timedelta(hours=hours) > WEEK)]
        assert played(road, start) == pytest.approx(list(flow_at(rows)))
        assert week.override(period=spell_period(road, start)).starts == (start,)
    assert ("only in part: Sun 2024-03-10" in remark(road)) == ("22:00" in period)


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%S%z", "%d.%m.%Y %H:%M %Z"])
@pytest.mark.parametrize(("sunday", "hours"), [("2024-03-31", 23), ("2024-10-27", 25)])
def test_the_clock_follows_summer_time(tmp_path, form, sunday, hours):
    first = pd.Timestamp(sunday) - pd.Timedelta(days=1)
    times = pd.date_range(first, periods=4 * 72, freq="15min", tz="Europe/Berlin")
    road = make_scenario(write(tmp_path, times, form))
    shown = [road.clock_at(row / 4) for row in range(len(times))]
    assert shown == list(times.strftime("%a %Y-%m-%d %H:%M"))
    mornings = road.override(period="06:00-07:00")
    assert np.diff(mornings.starts) == pytest.approx([hours, 24])
    assert [played(mornings, start)[0] % 100 for start in mornings.starts] == [6, 6, 6]
    assert road.override(period="Sun").horizon == pytest.approx(hours)
    nights = road.override(period="00:00-06:00")
    assert (nights.horizon, "length differs" in remark(nights)) == (6, True)


def test_local_times_without_a_zone_skip_an_hour_in_spring(tmp_path):
    times = pd.date_range("2024-03-31", periods=92, freq="15min", tz="Europe/Berlin")
    road = make_scenario(write(tmp_path, times))
    assert played(morning := road.override(period="06:00-07:00"), *morning.starts)[0] == 3106
    assert "has a gap" in remark(road.override(period="Sun"))
    with pytest.raises(ValueError, match="outside the data"):
        road.override(period="02:00-03:00")


def test_times_without_dates_count_days_until_the_file_gives_one(tmp_path):
    times = WEEK[(WEEK.hour >= 6) & (WEEK.hour < 10)][:48]
    road = make_scenario(write(tmp_path, times, "%H:%M"))
    second = road.override(period="day 2 07:00-08:00")
    assert (periods(second), played(second, *second.starts)[0]) == (["day 2 07:00–08:00"], 507)
    assert periods(road.override(period="day 3")) == ["day 3 06:00–10:00"]
    for period, problem in (("Tue", "has no dates"), ("09:00-12:00", "covers day 1 06:00–10:00")):
        with pytest.raises(ValueError, match=problem):
            road.override(period=period)
    dated = make_scenario(write(tmp_path, times, "%H:%M", "clock = 2024-03-04 06:00:00", 4))
    assert periods(dated.override(period="Tue")) == ["Tue 2024-03-05 06:00–10:00"]
    moved = make_scenario(write(tmp_path, times, "%H:%M", 'clock = "07:00"', 4))
    assert "Time 0 is 06:00 in the columns, and episodes.clock calls it 07:00" in str(moved.remarks)


@pytest.mark.parametrize(
    ("period", "problem"),
    [
        ("2024-03-12", "'2024-03-12' lies outside the data. That covers Mon 2024-03-04 00:00 to"),
        ("2024-03-05, 2024-03-12", "outside the data on Tue 2024-03-12"),
        ("Sun 22:00-02:00", "outside the data"),
        ("Wed 2024-03-05", "2024-03-05 is a Tuesday"),
        ("day 2", "Name its date"),
        ("06:00-06:01", "shorter than a control step"),
        *((text, "cannot read period") for text in ("", "06:00", "3/5", "2024-02-30", "6-9")),
        ("3/5/2024", "3/5/2024 may be day-first or month-first. Write 2024-03-05 or 2024-05-03"),
        ("03.13.2024", "there is no date 03.13.2024"),
        *((text, "cannot read period") for text in ("25:00-26:00", "Mon-", "Mon-2024-03-05", "T")),
        (datetime.timedelta(1), "period must be a text"),
    ],
)
def test_a_bad_period_is_refused_by_name(week, period, problem):
    with pytest.raises((TypeError, ValueError), match=problem):
        week.override(period=period)


@pytest.mark.parametrize(
    ("period", "same"),
    [
        ("05.03.2024 06:00-07:00", "2024-03-05 06:00-07:00"),
        ("5.3.24-7.3.24", "2024-03-05 to 2024-03-07"),
        ("2024/3/5 12:00 to 2024.03.06 06:00", "2024-03-05 12:00 to 2024-03-06 06:00"),
        ("3/13/2024, 14/3/2024, 15-03-2024", "2024-03-13 to 2024-03-15"),
        ("Tue, 05.03.2024", "2024-03-05"),
        ("Mon, 05.03.2024", "2024-03-04, 2024-03-05, 2024-03-11"),
    ],
)
def test_a_date_may_be_written_as_in_a_table(tmp_path, period, same):
    road = make_scenario(write(tmp_path, pd.date_range("2024-03-04", periods=288, freq="h")))
    assert periods(road.override(period=period)) == periods(road.override(period=same))


def test_what_a_period_cannot_be_combined_with(week):
    with pytest.raises(ValueError, match="period cannot be combined with horizon"):
        week.override(period="Tue", horizon=2)
    with pytest.raises(ValueError, match="needs a road with a clock"):
        make_scenario("LWR/Corridor-v0", period="06:00-07:00")
    with pytest.raises(ValueError, match="cannot be combined with a Peak"):
        make_scenario("LWR/Corridor-v0", clock="06:00", period="06:30-07:00")
    with pytest.raises(ValueError, match="clock needs a time unit"):
        make_scenario("LWR/Jam-v0", clock="06:00")


def test_a_stated_clock_reaches_as_far_as_the_schedules_in_any_unit():
    keywords = {"units": Units("km", "min"), "upstream": Schedule([0, 30, 60], [0.1, 0.2, 0.1])}
    road = make_scenario("LWR/Greenberg-v0", clock=datetime.time(23), **keywords)
    late = road.override(period="23:45-00:30")
    assert (late.starts, late.horizon, late.clock_at(75)) == ((45,), 45, "day 2 00:15")
    with pytest.raises(ValueError, match="outside the data"):
        road.override(period="23:45-00:31")


def test_what_was_held_out_stays_so(week):
    mornings = week.override(period="Mon-Fri 06:00-10:00", split="test")
    assert periods(mornings) == ["Wed 2024-03-06 06:00–10:00"]
    assert [text[:3] for text in periods(mornings, mornings.starts)] == ["Mon", "Tue", "Thu", "Fri"]
    tested = week.override(period="Wed 06:00-10:00", split="test")
    assert periods(tested) == periods(mornings)
    assert tested.starts == pytest.approx([6 + 24 * day for day in (0, 1, 3, 4, 5, 6)])
    assert not week.override(period="Wed 22:00-02:00", split="test").held_out_starts
    trained = week.override(period="Wed 06:00-10:00")
    assert (periods(trained), trained.held_out_starts) == (periods(mornings), ())
    assert "what was held out counts as training" in remark(trained)


def test_an_agent_has_seen_the_hours_that_it_was_trained_on(week):
    pytest.importorskip("stable_baselines3")
    run = describe_run(week, "ppo", None, 0, {}, {"period": "Wed 06:00-08:00"})
    episodes = [Identity(b"at 7", 0), Identity(b"at 8", 0)]
    said = episodes_note(week, [0, 1], episodes, np.array([55.0, 56.0]), Training(True, run))
    assert said["unseen"] == 1


def test_each_episode_tells_when_it_was_drawn_from(week, week_file, cli, tmp_path):
    class Reseeded(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=seed + 50)

    def wrapped(**keywords):
        return Reseeded(gym.make("LWR/Road-v0", scenario=week, **keywords))

    for env in (week, wrapped):
        run = rollout("open", env, episodes=4, shield=None, record=True, progress=False)
        stamps = pd.to_datetime([week.clock_at(start)[4:] for start in run.starts])
        assert len(set(stamps)) > 1
        assert run.traces["signals"][:, 0, -1] == pytest.approx(
            list(flow_at(stamps.floor("15min")))
        )
    with pytest.raises(ValueError, match="env ignores period"):
        evaluate("open", lambda **_: wrapped(), period="Tue")

    options = "--shield", "none", "--episodes", 4, "--per-episode", "each.csv"
    done = cli("evaluate", "open", "--env", week_file, "--period", "Mon,Fri 23:00-01:00", *options)
    assert "Mon 2024-03-04 23:00–01:00, Fri 2024-03-08 23:00–01:00." in " ".join(done.out.split())
    assert "Mill Road" in done.out
    shown = cli("show", week_file, "--period", "Sat-Sun 23:00-01:00", "--episodes", 1).out
    assert "only in part: Sun 2024-03-10" in " ".join(shown.split())
    rows = csv.DictReader((tmp_path / "each.csv").read_text().splitlines())
    assert {(row["start"], row["end"]) for row in rows} == {
        (f"2024-03-0{day} 23:00", f"2024-03-0{day + 1} 01:00") for day in (4, 8)
    }


def test_columns_name_their_ramps_unless_that_tells_nothing_apart(tmp_path):
    file = write(tmp_path, WEEK[:8], format=4)
    (tmp_path / "more.csv").write_text("Time,Flow (veh/h),Exit 9 (north) [%]\n00:00,50,10\n")
    ramp = '[[ramps]]\nposition = {}\nflow = {{ file = "{}.csv", column = {} }}\nstorage = 9\n'
    parts = [ramp.format(0.5, "counts", 3), ramp.format(1, "more", 2)]
    parts += [ramp.format(3, "counts", 3) + 'name = "Own"\n']
    parts += ['[[off_ramps]]\nposition = 3.5\nshare = { file = "more.csv", column = 3 }']
    file.write_text(file.read_text() + "".join(parts))
    names = [ramp.name for ramp in make_scenario(file).ramps]
    assert names == [None, None, None, "Own", "Exit 9 (north)"]


def test_an_override_that_runs_past_the_counts_is_said(week_file):
    assert "past_data" not in dict(make_scenario(week_file, horizon=0.5).remarks)
    remarks = dict(make_scenario(week_file, starts=[6 * 24], horizon=30).remarks)
    assert "runs 6 h" in remarks["past_data"]


MORNINGS = {"period": "Thu-Sat 06:00-07:00", "shield": None}


def test_a_mean_weighs_the_days_alike(week):
    days = [
        rollout("open", week, period=f"{day} 06:00-07:00", episodes=1, shield=None).summary()
        for day in ("Thu", "Fri", "Sat")
    ]
    (row,) = evaluate("open", week, **MORNINGS)
    assert row["time_cost"] == pytest.approx(np.mean([day["time_cost"] for day in days]), rel=1e-12)
    assert "repeated to make 99" in row["notes"][0]["text"]
    assert "counts" not in row["notes"][0]["text"]


def test_the_days_take_turns_on_the_seeds_that_draw_them(week):
    run = rollout("open", week, episodes=7, seed=3, **MORNINGS)
    assert run.seeds[0] == 3
    assert len(set(run.starts[:3])) == len(set(run.starts[3:6])) == 3
    assert "counts 3 times and another 2, since 7 is no multiple of 3" in run.notes[0]["text"]
    env = gym.make("LWR/Road-v0", scenario=run.scenario)
    for seed, start in zip(run.seeds, run.starts, strict=True):
        env.reset(seed=seed)
        assert env.unwrapped.roads.starts[0] == start
    bounds = lower_bound(week, episodes=7, seed=3, **MORNINGS)
    assert bounds.argsort(kind="stable").tolist() == run.starts.argsort(kind="stable").tolist()
