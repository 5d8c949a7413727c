"""Files that are easily misread, of a lane with 100 km/h and 50 veh/km."""

import io

import numpy as np
import pytest

pytest.importorskip("pandas")

import pandas as pd

from lwr_gym.data import calibrate
from lwr_gym.data.options import Options
from lwr_gym.data.reading.samples import read_samples
from lwr_gym.notes import Notes
from lwr_gym.tables import times
from lwr_gym.tables.formats.table import categorical

K = np.random.default_rng(0).permutation(np.linspace(5, 40, 24))
V = 100 * (1 - K / 50)
Q, OCCUPANCY = K * V, K * 0.0065
T = pd.date_range("2025-03-14 06:00", periods=24, freq="5min")
FLOW, SPEED = "flow (veh/h)", "speed (km/h)"
LANE = pd.DataFrame({"time": T, FLOW: Q, SPEED: V})
RAMP = LANE.assign(**{FLOW: 400, SPEED: 45})
UNITS = {"flow_unit": "veh/h", "speed_unit": "km/h"}
COUNTS = UNITS | {"flow_unit": "count"}


def table(**columns):
    return pd.DataFrame({"time": T} | columns)


def bare(*columns):
    return pd.DataFrame(dict(enumerate(columns))).to_csv(index=False, header=False, sep="\t")


def book(**sheets):
    with pd.ExcelWriter(buffer := io.BytesIO()) as writer:
        for name, sheet in sheets.items():
            sheet.to_excel(writer, sheet_name=name, index=False)
    return buffer.getvalue()


def by_day(values):
    days = pd.date_range("2025-03-14", periods=2)
    return pd.DataFrame({"": T.time, days[0]: values, days[1]: values[::-1]})


def lanes(*names, ramp):
    return pd.concat([*(LANE.assign(lane=name) for name in names), RAMP.assign(lane=ramp)])


def numbered(flow, other, values):
    return table(
        **{name.format(n): x for name, x in ((flow, Q / 12), (other, values)) for n in (1, 2, 3)}
    )


def mean_data(edge):
    rows = (
        f'<interval begin="{300 * i}" end="{300 * i + 300}" id="all">{edge(k, v / 3.6)}'
        '<edge id=":j_0" sampledSeconds="9" density="300" speed="20"/></interval>'
        for i, (k, v) in enumerate(zip(K, V, strict=True))
    )
    empty = (
        '<interval begin="9000" end="9300" id="all"><edge id="e" sampledSeconds="0"/></interval>'
    )
    return f"<meandata>{''.join(rows)}{empty * ('<lane' not in edge(1, 1))}</meandata>"


def edge_data(k, v):
    return f'<edge id="e" sampledSeconds="9" density="{2 * k}" laneDensity="{k}" speed="{v}"/>'


def lane_data(k, v):
    inner = (f'<lane id="e_{n}" sampledSeconds="9" density="{k}" speed="{v}"/>' for n in (0, 1))
    return f'<edge id="e">{"".join(inner)}</edge>'


MEANS = pd.DataFrame(
    {"Time": T.time, "Mean Speed": (V + V[::-1]) / 2, "Mean Volume": (Q + Q[::-1]) / 24}
)
DAYS = {"Speed": by_day(V), "Volume": by_day(Q / 12)}
DETECTORS = pd.concat(LANE.assign(detectorid=name) for name in (11, 12, 21, 22))
LISTED = "detectorid,milepost,lanenumber\n11,1,1\n12,1,2\n21,2,1\n22,2,2\n"
GMNS = pd.DataFrame({"from_node_id": 1, "to_node_id": 2, "lanes": 3, "volume": Q / 4, "speed": V})
GMNS["time_period"] = T.strftime("%H%M_") + T.shift(1).strftime("%H%M")
THREE = {"flow": [3, 4, 5], "speed": [6, 7, 8]}
EPOCH = (T - pd.Timestamp(0)).total_seconds()
MATRICES = {"flow": "a", "speed": "b"} | UNITS
HALF = np.arange(24) % 5 < 3
# The files, the options, the lanes that the fit covers, and a part of the warning if one is due.
CASES = {
    "summary sheet": ([book(Summary=MEANS, **DAYS)], COUNTS, 1, "left out 'Summary'"),
    "summary like the data": (
        [book(Averages=LANE.assign(**{SPEED: 70}), May=LANE)],
        {},
        1,
        "'Averages'",
    ),
    "no summary": ([book(**{f"Average {name}": x for name, x in DAYS.items()})], COUNTS, 1, ""),
    "two sheets picked": ([book(Other=MEANS, **DAYS)], COUNTS | {"sheet": list(DAYS)}, 1, ""),
    **{
        f"lane {name}": ([lanes("slow", "fast", ramp=name)], {}, 2, f"lane '{name}'")
        for name in ("onramp", "Off-Ramp 2", "Exit lane")
    },
    "listed ramp lane": (
        [pd.concat([DETECTORS, RAMP.assign(detectorid=13)]), f"{LISTED}13,1,ramp\n"],
        {},
        2,
        "lane 'ramp'",
    ),
    "ramp beside lanes": (
        [
            book(
                Flow=table(**{"Lane 1": Q, "Lane 2": Q, "Ramp": 400}),
                Speed=table(**{"Lane 1": V, "Lane 2": V, "Ramp": 45}),
            )
        ],
        UNITS,
        2,
        "lane 'Ramp'",
    ),
    "lanes by number": (
        [bare([7] * 24, EPOCH, *[Q / 12] * 3, *[V] * 3)],
        THREE | COUNTS | {"time": 2},
        3,
        "",
    ),
    "lanes without times": ([bare(K, K, Q, Q, Q, V, V, V)], THREE | UNITS, 3, ""),
    "one speed for all lanes": ([bare(Q, Q, V)], {"flow": [1, 2], "speed": 3} | UNITS, 2, ""),
    "matrices": ([bare(Q, Q[::-1]), bare(V, V[::-1])], MATRICES, 1, ""),
    "files named needlessly": ([table(flow=Q), table(speed=V)], MATRICES, 1, ""),
    "matrices with times": ([bare(T, Q / 12), bare(T, V)], MATRICES | COUNTS, 1, ""),
    "matrices from pandas": ([pd.DataFrame(np.c_[x, x, x]) for x in (Q, V)], MATRICES, 1, ""),
    "flows1": (
        [numbered("flows{}", "occs{}", OCCUPANCY)],
        {"flow_unit": "count", "vehicle_length": 6.5},
        3,
        "summed as the lanes",
    ),
    "q_1": (
        [numbered("q_{}", "v_{}", V).assign(total_flow=Q / 4)],
        COUNTS,
        3,
        "summed as the lanes",
    ),
    "Flow 1 (unit)": (
        [numbered("Flow {} (veh/5min)", "Speed {} (km/h)", V)],
        {},
        3,
        "summed as the lanes",
    ),
    **{
        name: ([table(**{name.format("Flow"): Q, name.format("Speed"): V})], UNITS, 1, "")
        for name in ("Site7 - Total {} Value", "Site7_{}", "Mill Lane: {}", "{}.15")
    },
    "another class": ([LANE.assign(**{"Trucks - Flow": 9, "A4 - Speed": 9})], {}, 1, ""),
    "a road called Lane": ([table(**{"Flow (veh/h) Mill Lane": Q, SPEED: V})], {}, 1, ""),
    "a road that runs south": (
        [table(**{"Volume 101 S": Q / 12, SPEED: V})],
        COUNTS | {"flow": 2},
        1,
        "",
    ),
    "numbered extras": ([LANE.assign(k1=3, k2=4)], {}, 1, ""),
    "lanenumber": ([DETECTORS, LISTED], {}, 2, ""),
    **{
        f"missing as {word}": (
            [LANE.assign(**{SPEED: np.where(HALF, word, V)})],
            {},
            1,
            "could not be used",
        )
        for word in ("UNKNOWN", "kein Wert")
    },
    "units in cells": (
        [table(flow=[f"{q:,.2f} veh/h" for q in Q], speed=[f"{v}km/h" for v in V])],
        {},
        1,
        "",
    ),
    "units of their own": (
        [LANE.assign(**{SPEED: np.where(HALF, [f"{v / 1.609344} mph" for v in V], V)})],
        {},
        1,
        "",
    ),
    "percent in cells": (
        [table(**{SPEED: V}, occupancy=[f"{100 * x} %" for x in OCCUPANCY])],
        {"vehicle_length": 6.5, "lanes": 1},
        1,
        "",
    ),
    "vmed": ([table(intensidad=Q, ocupacion=5, vmed=V, error="N")], UNITS, 1, ""),
    "times by their cells": (
        [pd.DataFrame({"when": T, "speed": V, "count": Q / 12})],
        COUNTS,
        1,
        "",
    ),
    "density per lane": (
        [table(lanes=4, volume=Q / 3, speed=V, density=K)],
        COUNTS,
        4,
        "density was read as per lane",
    ),
    "flow per lane": (
        [table(lanes=2, volume=Q / 12, speed=V, density=2 * K)],
        COUNTS,
        2,
        "flow was read as per lane",
    ),
    "edgeData": ([mean_data(edge_data)], {}, 2, ""),
    "laneData": ([mean_data(lane_data)], {}, 2, ""),
    "GMNS": ([GMNS.assign(link_id=7, volume_per_lane=Q / 12, density=K)], COUNTS, 3, "per lane"),
    "GMNS's distance": (
        [pd.concat(GMNS.assign(road_link_id=n, distance=0.5) for n in (7, 8))],
        COUNTS,
        3,
        "stations '7', '8'",
    ),
}


@pytest.fixture
def save(tmp_path):
    def save(*contents):
        for number, content in enumerate(contents):
            text = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
            (tmp_path / "ab"[number]).write_bytes(text.encode() if isinstance(text, str) else text)
        return [tmp_path / "ab"[number] for number in range(len(contents))]

    return save


@pytest.mark.parametrize("case", CASES)
def test_the_road_is_recovered(save, case):
    contents, options, width, warning = CASES[case]
    result = calibrate(save(*contents), **options)
    found = result.flux.free_flow_speed, result.flux.u_max
    assert found == pytest.approx((100, 50 * width), rel=1e-4)
    assert warning in " ".join(result.warnings) if warning else not result.warnings


@pytest.mark.parametrize(
    ("contents", "options", "message"),
    [
        ([book(Sheet3=MEANS, **DAYS)], COUNTS, "'Sheet3', 'Speed', 'Volume'"),
        ([bare(Q, Q), bare(V[1:], V[1:])], MATRICES, "differ in their rows"),
        ([LANE.assign(**{SPEED: "fast"})], {}, "'fast', which is not a number"),
        (
            [LANE.assign(time=[f"{t} {z}" for t, z in zip(T, ["PKT", "NPT"] * 12, strict=True)])],
            {},
            "mixes",
        ),
    ],
)
def test_what_is_unclear_is_refused(save, contents, options, message):
    with pytest.raises(ValueError, match=message):
        calibrate(save(*contents), **options)


@pytest.mark.parametrize(
    ("header", "places", "km"),
    [
        ("position_km", ["0.0 km", "1.5"], [0, 1.5]),
        ("position", ["500 m", "km 1.5"], [0.5, 1.5]),
        ("milepost", ["1 mi", "2 km"], [1.609344, 2]),
    ],
)
def test_positions_with_units(save, header, places, km):
    listed = pd.DataFrame({"station": ["1M", "2M"], header: places})
    for files in (
        [pd.concat(LANE.assign(station=name) for name in listed["station"]), listed],
        [pd.concat(LANE.assign(**{header: place}) for place in places)],
    ):
        stations = read_samples(save(*files), Options(), Notes()).stations.values()
        assert [station.km for station in stations] == pytest.approx(km)


def test_a_ramp_among_the_lanes_keeps_its_flow_and_its_stations_place(save):
    files = save(lanes(1, 2, ramp="on-ramp").assign(station="A7"), "station,km,lanes\nA7,3,2\n")
    samples = read_samples(files, Options(stations={"A": None}), Notes(), corridor=True)
    (ramp,) = samples.side_stations.values()
    assert (ramp.kind, ramp.km, ramp.lanes) == ("on-ramp", 3, None)
    assert samples.side_flows["flow"].tolist() == [400] * 24


def read_times(*texts):
    found = times.from_text(pd.Series(categorical(pd.Series(texts))), None, "", Notes())
    return [times.describe(seconds, found.clock) for seconds in found.seconds]


@pytest.mark.parametrize(
    "stamp",
    [
        "Fri Mar 14 17:05:00 CST 2025",
        "Fri Mar 14 17:05:00 2025",
        "Fri Mar 14 18:05:00 +0100 2025",
        "03/14/2025 17:05:00 PST",
        "3/14/2025 5:05 PM EDT",
        "2025-03-14 17:05:00 CET",
        "2025-03-14 17:05:00 Europe/Berlin",
        "Fri, 14 Mar 2025 17:05:00 GMT",
        "Friday, March 14th, 2025 at 5:05 PM",
        "Fri Mar 14 2025 18:05:00 GMT+0100 (Central European Standard Time)",
        "Freitag, 14. März 2025 17:05 Uhr",
        "vendredi 14 mars 2025 17:05",
        "Fr. 14.03.2025 17:05",
        "14-Mar-25 17:05",
        "14MAR2025:17:05:00",
    ],
)
def test_names_in_times(stamp):
    assert read_times(stamp) == ["2025-03-14 17:05:00"]


def test_the_hour_that_repeats_is_told_apart_by_its_zone():
    stamps = "11/02/2025 01:55 PDT", "11/02/2025 01:00 PST", "11/13/2025 01:00 PST"
    assert read_times(*stamps)[:2] == ["2025-11-02 01:55:00", "2025-11-02 02:00:00"]


def test_a_ramps_error_code_is_told_by_its_own_counts(save):
    ramp = RAMP.assign(**{FLOW: np.where(HALF, 400, 9999), "kind": "on-ramp", "km": 1})
    main = LANE.assign(**{FLOW: 9 * Q, "kind": "mainline", "km": 2})
    samples = read_samples(save(pd.concat([main, ramp])), Options(), Notes(), corridor=True)
    assert samples.side_flows["flow"].tolist() == [400] * HALF.sum()
