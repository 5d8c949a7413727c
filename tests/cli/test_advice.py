"""Every message that names a flag is provoked, and its advice is followed.

A new such message fails `test_every_message_has_a_case` until `case` is called for it.
"""

import io
import json
import shlex
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
import sumo_files
import typer
from flag_messages import HOLE, find_messages

pytest.importorskip("pandas")

import pandas as pd

from lwr_gym import data
from lwr_gym.data.reading import stations
from lwr_gym.data.replay_fit import stages
from lwr_gym.training import runs, sweep

FIXTURES = Path(__file__).parents[1] / "fixtures"
K = np.random.default_rng(0).permutation(np.linspace(5, 40, 48))
V = 100 * (1 - K / 50)
Q, OCCUPANCY = K * V, 0.0065 * K
T = pd.date_range("2025-03-14 06:00", periods=48, freq="5min")
FLOW, SPEED = "flow (veh/h)", "speed (km/h)"
U = "--flow-unit veh/h --speed-unit km/h"
MESSAGES = find_messages()
CASES = []


class Case(NamedTuple):
    says: str
    files: dict
    command: str
    remedies: tuple
    jam: float | None
    then: str | None

    @property
    def messages(self):
        return [message for message in MESSAGES if self.says.replace("@", HOLE) in message.text]


def case(says, files, command, *remedies, jam=50, then=None):
    """`says` is a part of the message, with @ for a value. The files are called a, b and so on.

    Flags alone stand for `calibrate` with those files. A remedy that starts with + adds to the
    command. After it the message must be gone, or `then` be said, and a fit must be right.
    """
    files = files if isinstance(files, dict) else dict(zip("abc", files, strict=False))

    def whole(line):
        return f"calibrate {' '.join(files)} {line}" if line[:1] in "-" else line

    remedies = [whole(command) + r[1:] if r[:1] == "+" else whole(r) for r in remedies]
    CASES.append(Case(says, files, whole(command), tuple(remedies), jam, then))


def lane(*without, **columns):
    """With 100 km/h and 50 veh/km. q and v stand for the flow and the speed, with their units."""
    columns = {"time": T, "q": Q, "v": V} | columns
    rows = pd.DataFrame({name: x for name, x in columns.items() if name not in without})
    return rows.rename(columns={"q": FLOW, "v": SPEED})


def stack(*tables):
    return pd.concat(tables)


def each(column, values, *without, **columns):
    return stack(*(lane(*without, **{column: value}, **columns) for value in values))


def book(**sheets):
    def save(path):
        with pd.ExcelWriter(buffer := io.BytesIO()) as writer:
            for name, sheet in sheets.items():
                sheet.to_excel(writer, sheet_name=name, index=False)
        path.write_bytes(buffer.getvalue())

    return save


def run_folder(fixture, without=None):
    return lambda path: shutil.copytree(FIXTURES / fixture, path, ignore=lambda *_: [without])


def dated(*days):
    return lane(time=[f"{day} {t:%H:%M}" for day in days for t in T[:24]])


ONE, ROAD, IDS = [lane()], [each("km", (1, 2))], [each("station", "AB")]
LOW = {"q": Q / 3}
ROAD_FILE = "calibrate a --out road.toml && evaluate open --env road.toml --episodes 1"

# Options
case("must end in .toml", ONE, "--out b.txt", "--out b.toml")
case("Pass --force", {"a": lane(), "b.toml": "mine"}, "calibrate a --out b.toml", "+ --force")
case("--where takes", [lane(way="N")], "--where way", "--where way=N")
case("--station takes", IDS, "--station A=far", "--station A=1")
case("--station names @ twice", IDS, "--station A --station a", "--station A", then="No road")
case("--station names @ twice", IDS, "--station A --station A", "--station A", then="No road")
case("--direction reverses", ROAD, "", "+ --direction falling", then="from station 2 to 1")
case(
    "No road",
    [each("at", (1, 2), "time", when=range(48))],
    "",
    "+ --time when --time-unit min --position at --position-unit km",
)

# Formats, cells and times
case("Fix --encoding", ONE, "--encoding klingon", "--encoding cp1251")
case("is ambiguous", ["q (veh/h);v (km/h)\n1.200;60\n1.050;30\n"], "", "+ --decimal comma")
case(
    "is not a @ date",
    [dated("13/04/2024", "14/04/2024")],
    "--dates month-first",
    "--dates day-first",
)
case("--dates sets it", [dated("03/04/2024", "03/05/2024")], "", "+ --dates day-first")
case(
    "Pass --dates day-first",
    [dated("03/04/2024", "07/04/2024")],
    "",
    "+ --dates day-first",
    "+ --dates month-first",
)
case("--sheet has no effect", ONE, "--sheet May", "")
case("no sheet @", [book(May=lane())], "--sheet Mai", "--sheet May")
case("Pick with --sheet", [book(May=lane()[:9], June=lane()[9:])], "", "+ --sheet May --sheet June")
case("--sheet picks others", [book(Summary=lane(), May=lane())], "", "+ --sheet Summary")

# Columns
case("there is no column", ONE, "--speed sped", "--speed speed")
case(
    "Name them with --flow and",
    ["id,lanes,n,m\n1,1,1200,60\n2,1,1050,30\n"],
    U,
    "+ --flow n --speed m",
)
case(
    "by header or by number",
    [lane("q", "v", n=Q, u=V, o=K)],
    U,
    "+ --flow n --speed 3",
    "+ --flow n --density o",
)
case(
    "by header or by number",
    [pd.DataFrame({"N": x, "S": x}) for x in (Q, V)],
    U,
    "+ --flow a --speed b",
)
case("columns are not stations", [lane("q", n=Q)], f"--flow a {U}", f"--flow n {U}")
case("needs two of the three", [lane("v", pace=V)], U, "+ --speed pace")
case("To convert it", [lane("q", occupancy=OCCUPANCY)], "", "+ --vehicle-length 6.5")
case("needs an occupancy", [lane(busy=OCCUPANCY)], "--vehicle-length 6.5", "+ --occupancy busy")
case("both name @. To name", [lane("v"), lane("q")], "--flow 2 --speed 2", "--flow a:2 --speed b:2")
case(
    "and a file has one",
    [lane("time", on=T.date, at=T.time)],
    "--time on --time at",
    "--date on --time at",
)
case(
    "for different lanes",
    [lane("v", **{"speed lane 1": V, "speed lane 2": V})],
    U,
    "+ --flow flow --speed 3",
)
case("@ (--@ @)", [lane(speed_mph=60)], "", "+ --speed 3", then="No road")
case("lanes side by side", [lane("q", lane=1, flow1=Q / 2, flow2=Q / 2)], U, "+ --ignore lane")
case("cannot read @ as a @", [lane(time="noon", at=T)], "", "+ --time at", "+ --ignore time")
case("nor one with a unit", [lane(v="fast", pace=V)], U, "+ --speed pace")
case("--where: no row", [lane(way="N")], "--where way=S", "--where way=N")
case("too many to be stations", [lane(x=range(48), at=1)], "", "+ --position at")
case("which is not a distance", [each("km", "AB")], "", "+ --station A=1 --station B=2")
case(
    "a part of exactly one id",
    [each("station", ("A1", "A2"), code="B")],
    "--station A",
    "--station A1",
    "--station B --position code --where station=A1",
)
case("has no position column", [each("code", "XY")], "--station X", "+ --position code")
case("needs --position-unit", [*IDS, "station,position\nA,1\nB,2\n"], "", "+ --position-unit km")

# Units
case("or --flow-unit count for", [lane("q", flow=Q)], "", "+ --flow-unit veh/h")
case("or --flow-unit count for", [lane("q", flow=Q / 12)], "", "+ --flow-unit count")
case("or --speed-unit mph", [lane("v", speed=V / 1.609344)], "", "+ --speed-unit mph")
case("or --density-unit veh/mi", [lane("v", density=K)], "", "+ --density-unit veh/km")
case("because of --@-unit", ONE, "--speed-unit mph", "")
case("--density-unit sets it", [lane("q", density=K * 1.609344)], "", "+ --density-unit veh/mi")
case(
    "State its unit",
    [lane(density=K * 1.609344)],
    "",
    "+ --density-unit veh/mi",
    "+ --ignore density",
)
case("State its unit", [lane(density=K / 3)], "", "+ --density-unit veh/km/lane --lanes 3")
case(
    "and none was found",
    [lane("time", "q", count=Q / 12, at=(T - pd.Timestamp(0)).total_seconds())],
    "",
    "+ --time at",
    "+ --flow-unit veh/5min",
)
case(
    "whose unit is not stated",
    [lane("q", count=Q / 12, time=5 * np.arange(48))],
    "",
    "+ --time-unit min",
)
case("no two times within", [lane("q", count=Q / 12, time=T[0], at=T)], "", "+ --time at")
case(
    "has counts at intervals",
    [stack(lane("q", km=1, count=Q / 12), lane("q", km=2, count=Q / 6, time=T + (T - T[0])))],
    "",
    "+ --where km=2",
)
case(
    "Check --@ and --@-unit",
    [lane(q=100 * Q, volume=Q)],
    "--flow flow",
    "--flow volume --flow-unit veh/h",
)
case(
    "gives an implausibly high",
    [lane("v", k=OCCUPANCY)],
    "--density-unit veh/km",
    "--occupancy k --vehicle-length 6.5 --lanes 1",
)
case(
    "Check --speed and the units", [lane(v=V / 20, pace=V)], "", "+ --speed pace --speed-unit km/h"
)
case("Most likely counts", [lane(q=Q / 12)], "", "+ --flow-unit count")
case("Most likely counts", [lane("q", k=OCCUPANCY)], "", "+ --occupancy k --vehicle-length 6.5")

# Lanes, stations and files
case("were taken to cover all", [lane(lanes=3)], "", "+ --flow-unit veh/h/lane", jam=150)
case(
    "is per lane. Pass --lanes,",
    [lane("v", occupancy=OCCUPANCY, q=3 * Q)],
    "--vehicle-length 6.5",
    "+ --lanes 3",
    jam=150,
)
case("describes one lane. Pass", ONE, "--flow-unit veh/h/lane", "+ --lanes 3", jam=150)
case("cannot be combined", [lane()[:9], lane("time", at=T)[9:]], "", "+ --time b:at")
case(
    "are matched by time",
    [lane("time", without, at=range(48)) for without in "qv"],
    "",
    "+ --time at",
)
case("rows share their time", [stack(lane(n=1, q=Q / 4), lane(n=2, q=3 * Q / 4))], "", "+ --lane n")
case(
    "rows share their time",
    [stack(lane(n=1), lane(n=2, q=Q[::-1], v=V[::-1]))],
    "",
    "+ --position n",
    "+ --where n=1",
)
case(
    "rows share their time",
    [
        stack(
            *(
                lane(time=T.time, on=f"2025-03-1{n}", q=Q[::s], v=V[::s])
                for n, s in ((3, 1), (4, -1))
            )
        ).sort_values("time")
    ],
    "",
    "+ --date on",
)
case(
    "rows share their time",
    [lane(), lane(q=Q[::-1], v=V[::-1])],
    "",
    "+ --station a=1 --station b=2",
)
case(
    "one cross-section",
    [stack(lane(km=1, lanes=1), lane(km=2, lanes=2, q=2 * Q))],
    "",
    "+ --station 1",
)
case(
    "after any --where",
    [*IDS, "station,km,fwy\nA,1,5\nB,2,5\nC,3,6\n"],
    "--where fwy=6",
    "--where fwy=5",
)
case(
    "no station is on the mainline",
    [stack(lane(km=1, kind="on"), lane(km=2, kind="off"))],
    "",
    "+ --where kind=on",
)
DISAGREEING = [stack(lane(station="A", use="GP"), lane(station="B", use="X", **LOW))]
case("--where @", DISAGREEING, "", "+ --where use=GP", then="No road")
case("The stations disagree", DISAGREEING, "", "+ --station A")
case("--where COLUMN=VALUE", [DISAGREEING[0].drop(columns="use")], "", "+ --where station=A")

# The fit
case("limit of the search", ONE, "--flux greenberg", "--flux greenshields")
case(
    "Another --flux may",
    [lane(q=K * np.minimum(100, 20 * (50 / K - 1)), v=np.minimum(100, 20 * (50 / K - 1)))],
    "",
    "+ --flux triangular",
)

# The road
case("US postmiles", [each("km", (1, 2), dir="W")], "", "+ --direction falling")
case(
    "the times have no unit", [each("km", (1, 2), time=5 * np.arange(48))], "", "+ --time-unit min"
)
case(
    "one an hour at least",
    [each("km", (1, 2), time=5 * np.arange(48), at=T)],
    "--time-unit h",
    "--time-unit min",
    "--time at",
)
case(
    "have no time in common",
    [stack(*ROAD, lane(km=3, time=T.shift(99)))],
    "",
    "+ --station 1 --station 2",
)
case(
    "pick a stretch without", [stack(*ROAD, lane(km=3, q=0.8 * Q))], "", "+ --station 1 --station 2"
)
case(
    "they lie on",
    [stack(*(lane(km=n, fwy=n // 3) for n in (1, 2, 3)))],
    "",
    "+ --where fwy=0",
    "+ --ignore fwy",
)
case("positions of the stations", IDS, "", "+ --station A=1 --station B=2")
case("positions of the stations", [each("position", (1, 2))], "", "+ --position-unit km")
case(
    "positions of the stations",
    [*IDS, "station,km\nA,1\nB,\n"],
    "",
    "+ --station A --station B=2",
    then="Traffic runs 1 km",
)
case("have the same position", [*IDS, "station,km\nA,1\nB,1\n"], "", "+ --station A")
case(
    "km apart, outside",
    [each("km", (0, 100, 900))],
    "",
    "+ --position-unit m",
    "+ --station 0 --station 100",
)

# A corridor
C = "--corridor --flux greenshields"
RAMPS = stack(
    lane(station="A"), lane(station="B"), lane(station="R", q=100), lane(station="X", q=100)
)
LIST = "station,km,kind,lanes\nA,1,ML,1\nB,2,ML,1\nR,{},on,1\nX,1.6,off,1\n"
case("--corridor builds", [RAMPS, LIST.format(1.3)], "--flux greenshields", "+ --corridor")
case("needs the lanes at", ROAD, C, "+ --lanes 1")
case(
    "a corridor needs times",
    [each("at", (1, 2), "time", when=T, lanes=1)],
    C,
    "+ --time when --position at --position-unit km",
)
case(
    "the position of the @ @ is",
    [RAMPS, LIST.format("")],
    C,
    "+ --station A --station B --station X --station R=1.3",
)
case(
    "the off-ramp @ counts",
    [RAMPS.replace({FLOW: {100: 1500}}), LIST.format(1.8)],
    f"{C} --no-refine",
    "+ --direction falling",
)
case("--drop needs", ROAD, "--lanes 1 --drop 0.1 --no-refine", f"{C} --lanes 1 --drop 0.1")
case("(--direction reverses it)", ROAD, f"{C} --lanes 1", "+ --direction falling", then="2 to 1")
LIGHT, QUEUE = np.linspace(5, 15, 48), np.where(np.arange(48) < 9, 40, np.linspace(5, 15, 48))


def station(km, k, slower=1):
    return lane(km=km, q=100 * k * (1 - k / 50), v=100 * (1 - k / 50) / slower)


case(
    "pick a shorter stretch",
    [stack(station(1, LIGHT), station(2, LIGHT), station(3, LIGHT, slower=1.5))],
    f"{C} --lanes 1",
    "+ --station 1 --station 2",
)
case(
    "--drop holds it",
    [stack(station(1, QUEUE), station(2, QUEUE), station(3, LIGHT))],
    f"{C} --lanes 1",
    "+ --drop 0.1",
)

# Importing
SUMO = {"net": sumo_files.network(sumo_files.ROAD), "rou": sumo_files.routes(*sumo_files.TRAFFIC)}
ONE_CAR = SUMO | {"rou": sumo_files.routes('<trip id="t" depart="0" from="a" to="c"/>')}
case("--capacity sets it", ONE_CAR, "import net rou", "+ --capacity 1900", "+ --fit")
case(
    "Lower --cell-length",
    SUMO,
    "import net rou --cell-length 2.5",
    "import net rou --cell-length 1",
)

# The other commands
QUICK = "--episodes 1 --shield none --set cells=10 --set horizon=0.15"
UNFINISHED = {"run": run_folder("unfinished-run-format-2")}
case(
    "--margins must be",
    {},
    "certify constant --risk 0.6 --confidence 0.5 --margins high",
    "certify constant --risk 0.6 --confidence 0.5 --margins 0.1",
)
case(
    "--plot-link adds to a picture",
    {},
    "evaluate open --episodes 1 --env LWR/Beltway-v0 --set horizon=0.2 --shield none "
    "--plot-link ring",
    "+ --plot first.png",
)
case(
    "--plot-speed adds to a picture",
    {},
    f"evaluate constant {QUICK} --plot-speed",
    "+ --plot first.png",
)
case("to draw the road", {}, "show LWR/Ramp-v0 --set cells=20", "+ --plot road.png")
case(
    "are not typical",
    {},
    "show LWR/Ramp-v0 --set cells=20 --set horizon=9 --episodes 1",
    "show LWR/Ramp-v0 --set cells=20 --set horizon=9 --episodes 100",
)
case(
    "Not tuned for this",
    {},
    f"evaluate constant {QUICK} --env {FIXTURES}/road-format-1.toml",
    "+ --tune",
)
case("needs scenario='road.toml'", ONE, "evaluate open --env LWR/Road-v0", ROAD_FILE)
case("is not valid TOML", {"a": lane(), "a.toml": "a,b"}, "evaluate open --env a.toml", ROAD_FILE)
case(
    "unexpected argument",
    {},
    "train LWR/Jam-v0",
    "train --env LWR/Jam-v0",
    "train --out LWR/Jam-v0",
)


def fragile_run(path):
    result = run_folder("run-format-4")(path) / "result.json"
    stress = {"ratios": {}, "fragile": True, "text": "Stress."}
    result.write_text(json.dumps(json.loads(result.read_text()) | {"stress": stress}))
    run = json.loads((path / "run.json").read_text())
    run["scenario"]["uncertainty"] = None
    (path / "run.json").write_text(json.dumps(run))


case("This gain is fragile", {"fragile": fragile_run}, "train --resume fragile", "train --robust")
case("--resume needs the run", UNFINISHED, "train --resume", "+ run")
case("--resume cannot change", UNFINISHED, "train --resume run --seed 99", "train --resume run")
case("Stopped. To go on", {}, "train --out full", "train --resume full")
case("a run is never overwritten", UNFINISHED, "train --out run", "train --out other", "+ --resume")
case(
    "Finish it",
    {"run": run_folder("unfinished-run-format-2", "policy.npz")},
    "evaluate run",
    "train --resume run",
)
case(
    "is only a name here",
    {
        "road.toml": (FIXTURES / "study-format-4.toml")
        .read_text()
        .replace("[road]", '[road]\nplant = "own_plants:Cells"')
    },
    "evaluate open --env road.toml --episodes 1 --shield none",
    "+ --set plant=own_plants:Cells",
)
case("--per-ramp needs", {}, "evaluate open --per-ramp a.csv", "evaluate open --episodes 1")
case(
    "For all, add --per-ramp",
    {},
    "evaluate open --env LWR/Corridor-v0 --episodes 1 --shield none --set "
    + "ramps=[{}]".format(",".join(f"OnRamp({x},90,True)" for x in range(1, 8))),
    "+ --per-ramp a.csv",
    then="By ramp",
)
case("--seed must be a seed", {}, "sweep --seed 4-", "sweep --seed 0-1")
case(
    "holds a run that differs",
    {},
    "sweep --out s && sweep --out s --steps 999",
    "sweep --out t --steps 999",
)
case("a callback stopped early", {}, "sweep --out stopped && sweep --out stopped", "sweep --out t")
case("Check --scheduler", {}, "sweep --scheduler nowhere", "sweep")


@pytest.fixture
def no_training(monkeypatch):
    """Advice on a run has worked once its training begins."""
    full = ["full"]

    def complete(folder, **_):
        if folder.path.name in full:
            raise OSError(f"the disk is {full.pop()}")
        if folder.path.name != "fragile":
            raise typer.Exit

    def locally(folders, workers):
        if folders[0].parent.name == "stopped":
            (folders[0] / "result.json").write_text(json.dumps({"format": 3, "stopped": True}))
        raise typer.Exit

    def unreachable(*_, **__):
        raise OSError("no answer")

    monkeypatch.setattr(runs, "complete", complete)
    monkeypatch.setattr(sweep, "_locally", locally)
    monkeypatch.setattr(sweep, "require", lambda extra: None)
    monkeypatch.setitem(
        sys.modules, "distributed", SimpleNamespace(Client=unreachable, as_completed=None)
    )


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.says)
def test_the_advice_works(cli, no_training, monkeypatch, case):
    fits, calibrate = [], data.calibrate

    def watched(*files, **options):
        fits.append(calibrate(*files, **options))
        return fits[-1]

    def run(commands):
        *_, last = [cli(*shlex.split(command)) for command in commands.split(" && ")]
        return last.code, " ".join(f"{last.out} {last.err}".split())

    monkeypatch.setattr(data, "calibrate", watched)
    monkeypatch.setattr(stations, "_MOST_STATIONS", 20)
    monkeypatch.setattr(stages, "STEPS", 0)  # a corridor keeps its first flux
    for name, content in case.files.items():
        if isinstance(content, pd.DataFrame):
            content.to_csv(name, index=False)
        elif isinstance(content, str):
            Path(name).write_text(content)
        else:
            content(Path(name))
    _, output = run(case.command)
    assert any(message.is_in(output) for message in case.messages), output
    for remedy in case.remedies:
        fits.clear()
        code, output = run(remedy)
        assert code == 0, output
        gone = not any(message.is_in(output) for message in case.messages)
        assert case.then in output if case.then else gone, output
        for fit in fits:
            found = fit.flux.derivative(0.0), fit.flux.u_max
            assert found == pytest.approx((100, case.jam), rel=0.01), output


def unanswered(messages):
    """Those without a case, and those with a flag that none of their cases uses."""
    for message in messages:
        own = [case for case in CASES if case.says.replace("@", HOLE) in message.text]
        used = {
            word for case in own for line in (case.command, *case.remedies) for word in line.split()
        }
        if not own or message.flags - used:
            yield message


def test_every_message_has_a_case():
    assert list(unanswered(MESSAGES)) == []


def test_a_new_message_is_found(tmp_path):
    (tmp_path / "new.py").write_text('raise ValueError(f"{n} is odd. Pass --lanes.")')
    assert [message.flags for message in unanswered(find_messages(tmp_path))] == [{"--lanes"}]
