"""Each kind of file that agencies publish, of a road with 100 km/h and 150 veh/km."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import pytest

pytest.importorskip("pandas")

import pandas as pd

from lwr_gym import limits
from lwr_gym.data import calibrate
from lwr_gym.data.options import Options
from lwr_gym.data.reading.samples import read_samples
from lwr_gym.notes import Notes

K = np.linspace(15, 120, 24)
V = 100 * (1 - K / 150)
Q, OCCUPANCY, MPH = K * V, K / 3 * 0.0065, V / 1.609344
T = pd.date_range("2023-03-04 06:00", periods=24, freq="5min")
FLOW, SPEED = {"flow (veh/h)": Q}, {"speed (km/h)": V}
UNITS = {"flow_unit": "veh/h", "speed_unit": "km/h"}
COUNT, LOOP = {"flow_unit": "count"}, {"vehicle_length": 6.5, "lanes": 3}


def frame(*parts):
    columns = {"time": T} | {name: x for part in parts for name, x in part.items()}
    return pd.DataFrame({name: x for name, x in columns.items() if x is not None})


def csv(*parts):
    return frame(*parts).to_csv(index=False).encode()


def stacked(*tables):
    return pd.concat([frame(*parts) for parts in tables]).to_csv(index=False).encode()


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(content):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        (entry := tarfile.TarInfo("../a.csv")).size = len(content)
        archive.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()


def book(**sheets):
    with pd.ExcelWriter(buffer := io.BytesIO()) as writer:
        for name, columns in sheets.items():
            frame(columns).to_excel(writer, sheet_name=name, index=False)
    return buffer.getvalue()


def wide(values):
    return dict.fromkeys(["1.0", "2.0", "3.0"], values)


def sumo(ids, share=1):
    rows = (
        f'<interval begin="{300 * i}.00" id="{name}" flow="{Q[i] / share}" speed="40" '
        f'harmonicMeanSpeed="{V[i] / 3.6}"/>'
        for i in range(24)
        for name in ids
    )
    return f'<?xml version="1.0"?><detector>{"".join(rows)}</detector>'.encode()


PLAIN = csv(FLOW, SPEED)
PEMS = "".join(
    f"{t:%m/%d/%Y %H:%M:%S},{station},7,210,W,{kind},.6,30,100,{q / 12},.03,{v},,,,,\n"
    for t, q, mph in zip(T, Q, MPH, strict=True)
    for station, kind, v in ((701, "ML", mph), (702, "ML", mph), (703, "OR", ""))
).encode()
META = (
    b"ID\tFwy\tDir\tState_PM\tAbs_PM\tLength\tType\tLanes\tName\n"
    b"701\t210\tW\tR1\t1.5\t.6\tML\t3\tElm St\n702\t210\tW\tR2\t2.5\t.6\tML\t3\tOak St\n"
    b"703\t210\tW\tR2\t2.5\t\tOR\t1\tOak St\n"
)
LOOPS = b"detector,position (m),lane\na0,0,0\na1,0,1\nb0,900,0\nb1,900,1\n"
PERIODS = T.strftime("%H%M_") + T.shift(1).strftime("%H%M")
LANES = {"Flow(Lane 1)": Q / 2, "Flow(Lane 2)": Q / 2, "Flow(Lane 3)": -1}
LANES |= {"Speed(Lane 1)": V, "Speed(Lane 2)": V, "Speed(Lane 3)": -1}
STAMPS = {"time": None, "Stamp_B": T.strftime("%m/%d/%Y %H:%M"), "Pace_MPH": MPH, "Tally": Q / 12}
NAMES = {"time": None, "starttime": T, "detectorid": 1, "AggFlow": Q, "AggSpeed": V}
ELAPSED = {"time": None, "elapsed time (min)": 5 * np.arange(24)}
REPORT = {"time": None, "Report Date": T, "Time Period Ending": T.strftime("%H:%M:%S")}
REPORT |= {"Time Interval": range(24), "Avg mph": MPH, "Total Volume": Q / 12}
RAW = "".join(
    f"03/04/2023 06:{i // 2:02}:{i % 2 * 30:02},400001{f',{n},.1,{mph}' * 2}{',' * 18}\n"
    for i, n in enumerate(range(5, 16))
    for mph in [50 * (1 + (-1) ** i * (1 - n * 240 / 3750) ** 0.5) / 1.609344]
).encode()
DEFINED = "<additional>{}</additional>".format(
    "".join(
        f'<inductionLoop id="{name}{lane}" lane="main_road_{lane}" pos="{x}"/>'
        for name, x in (("a", 50), ("b", 950))
        for lane in (0, 1)
    )
)
CASES = {
    **{
        name: (csv({name: Q / 12}, SPEED), COUNT)
        for name in ("counts", "flow (vehicles)", "flows", "volumes", "cars")
    },
    **{
        name: (csv({name: Q / 3, "lanes": 3}, SPEED), UNITS)
        for name in ("flow (veh/h/lane)", "flow per lane", "volume_vphpl")
    },
    "--lanes": (csv({"flow": Q / 3}, SPEED), {"flow_unit": "veh/h/lane", "lanes": 3}),
    "count/lane": (
        csv({"flow (veh/5min)": Q / 36}, SPEED),
        {"flow_unit": "count/lane", "lanes": 3},
    ),
    "unused lane": (csv(LANES), UNITS),
    "carpool": (
        stacked(
            [FLOW, SPEED, {"km": 1, "Lane Type": "ML"}],
            [{"flow (veh/h)": Q / 3}, SPEED, {"km": 1, "Lane Type": "HV"}],
        ),
        {},
    ),
    "occupancy, speed": (csv({"occupancy": OCCUPANCY}, SPEED), LOOP | {"density": "occupancy"}),
    "occupancy, flow": (csv(FLOW, {"occupancy (%)": 100 * OCCUPANCY}), LOOP),
    "spaces in stamps": (
        csv(STAMPS),
        {"time": 1, "speed": 2, "flow": 3, "dates": "month-first"} | COUNT,
    ),
    "--separator": (PLAIN.replace(b",", b"|"), {"separator": "|"}),
    "periods": (csv({"time": PERIODS, "count": Q / 12}, SPEED), {}),
    "no time": (csv({"time": None, "count": Q / 12}, SPEED), {"flow_unit": "veh/5min"}),
    "odd density": (csv(FLOW, SPEED, {"density": K / 3}), {"flow": 2, "speed": 3}),
    "--ignore": (csv(FLOW, SPEED, {"density": K / 3}), {"ignore": "density"}),
    "unit alone": (csv({"vehicles per hour": Q}, SPEED), {}),
    "joined names": (csv(NAMES), UNITS),
    "gzip": (gzip.compress(PLAIN), {}),
    "bzip2": (bz2.compress(PLAIN), {}),
    "xz": (lzma.compress(PLAIN), {}),
    "tar": (tarred(PLAIN), {}),
    "zip": (zipped({"q.csv": csv(FLOW), "v.csv": csv(SPEED), "README": "Hello"}), {}),
    "clearinghouse": (gzip.compress(PEMS), {}),
    "clearinghouse, raw": (RAW, {}),
    "two directions": (
        stacked(*([FLOW, SPEED, {"lane": n, "dir": way}] for n, way in enumerate("NS"))),
        {},
    ),
    "vehicle classes": (
        stacked(
            [FLOW, SPEED, {"voertuigcategorie": "anyVehicle"}],
            [{"flow (veh/h)": Q / 9}, SPEED, {"voertuigcategorie": "greaterThan 12.20"}],
        ),
        {},
    ),
    "webtris report": (csv(REPORT), COUNT),
    "spare members": (
        zipped({"a": PLAIN, "b": "", "c": "code,n\n1,2\n", "d": csv({"occupancy": OCCUPANCY})}),
        {},
    ),
    "sumo": (sumo(["a"]), {}),
    "sheets": (book(Flow=FLOW, Speed=SPEED), {}),
}
WIDE = UNITS | {"position_unit": "km"}
ROADS = {
    "mileage": (
        stacked(*([ELAPSED, FLOW, SPEED, {"mileage (mile)": x}] for x in (1, 2))),
        {},
        1.609344,
    ),
    "wide": (zipped({"flow.gz": gzip.compress(csv(wide(Q))), "speeds.csv": csv(wide(V))}), WIDE, 2),
    "wide, named": (
        zipped({"a": csv(wide(Q)), "b": csv(wide(V))}),
        WIDE | {"flow": "a", "speed": "b"},
        2,
    ),
    "wide sheets": (book(Flow=wide(Q), Speed=wide(V)), WIDE, 2),
    "wide, ignored": (
        book(Flow=wide(Q) | {"all": 3 * Q}, Speed=wide(V)),
        WIDE | {"ignore": "all"},
        2,
    ),
    "wide, both": (csv(*({f"{x}_flow": Q, f"{x}_speed": V} for x in (10, 12))), WIDE, 2),
    "defined loops": (zipped({"e1": sumo(["a0", "a1", "b0", "b1"], 2), "add": DEFINED}), {}, 0.9),
    "listed lanes": (zipped({"e1.xml": sumo(["a0", "a1", "b0", "b1"], 2), "at": LOOPS}), {}, 0.9),
    "clearinghouse, listed": (
        zipped({"day": PEMS, "meta": META}),
        {"where": {"Fwy": 210}},
        1.609344,
    ),
}


@pytest.fixture
def fit(tmp_path):
    def fit(content, **options):
        (tmp_path / "data").write_bytes(content)
        return calibrate(tmp_path / "data", **options).summary()

    return fit


@pytest.mark.parametrize("case", [*CASES, *ROADS])
def test_the_road_is_recovered(fit, case):
    content, options, *length = (CASES | ROADS)[case]
    result = fit(content, **options)
    assert (result["free_flow_speed"], result["jam_density"]) == pytest.approx((100, 150), rel=1e-3)
    assert ([result["road"]["length"]] if result["road"] else []) == pytest.approx(length)


def test_ramps_keep_their_flows_and_their_description(tmp_path):
    (tmp_path / "day").write_bytes(PEMS)
    (tmp_path / "meta").write_bytes(META)
    samples = read_samples([tmp_path / "day", tmp_path / "meta"], Options(), Notes())
    (ramp,) = samples.side_stations.values()
    assert (ramp.kind, ramp.lanes, ramp.km) == ("on-ramp", 1, pytest.approx(2.5 * 1.609344))
    assert samples.side_flows["flow"].to_numpy() == pytest.approx(Q)
    assert [station.lanes for station in samples.stations.values()] == [3, 3]


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (csv({"flow (veh/h/lane)": Q / 3}, SPEED), "describes one lane"),
        (csv({"flow (veh/h)": Q / 3, "lanes": 3}, SPEED), "veh/h/lane"),
        (
            stacked(
                [FLOW, SPEED, {"station": 1, "use": "GP"}],
                [{"flow (veh/h)": Q / 3}, SPEED, {"station": 2, "use": "X"}],
            ),
            "--where 'use=GP'",
        ),
    ],
    ids=["per lane", "perhaps per lane", "stations disagree"],
)
def test_a_doubt_is_said(fit, content, warning):
    assert warning in " ".join(fit(content)["warnings"])


REFUSED = {
    "vehicle-length": csv(FLOW, {"occupancy": OCCUPANCY}),
    "flow and density columns": csv(FLOW, {"density (veh/km)": OCCUPANCY}),
    "no road has": csv({"flow (veh/h)": Q / 12}, SPEED),
    "only 4 rows": csv(FLOW, {"speed (km/h)": np.where(np.arange(24) % 6, 0, V)}),
    "entities are never": b'<!DOCTYPE d [<!ENTITY a "b">]><d>&a;</d>',
    "a lane but no position": zipped(
        {"a": sumo(["a0", "a1"]), "b": LOOPS.replace(b"a1,0", b"a1,")}
    ),
    "not SUMO's": b'<?xml version="1.0"?><net/>',
    "as an archive": gzip.compress(PLAIN)[:-20],
}


@pytest.mark.parametrize("message", REFUSED)
def test_nonsense_is_refused(fit, message):
    with pytest.raises(ValueError, match=message):
        fit(REFUSED[message])


@pytest.mark.parametrize("pack", [gzip.compress, tarred, lambda x: zipped({"a": x})])
def test_the_size_limit_holds_once_unpacked(fit, monkeypatch, pack):
    monkeypatch.setattr(limits, "MAX_DETECTOR_BYTES", 20_000)
    with pytest.raises(ValueError, match="unpacks to more than"):
        fit(pack(PLAIN + b"\n" * 50_000))
