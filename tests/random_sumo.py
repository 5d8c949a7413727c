"""Random motorways with random route files, and the comparison of their import with SUMO's run.

SUMO gets the files as they are, and drives every vehicle. The import is judged by its scenario,
played with open meters. Traffic is light, so that neither jams.
"""

import random
import re
import subprocess
from collections import Counter
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import gymnasium as gym
import numpy as np

import lwr_gym

TOLERANCE = 0.03
SECONDS = 3600
# What the importer does not model, and the words that its report must then have.
UNMODELLED = {
    "departPos": "departPos (",
    "arrivalPos": "arrivalPos (",
    "a vehicle's speedFactor": "speedFactor (",
    "a type's scale": "scale (",
    "a speed sign": "<variableSpeedSign> (",
    "a rerouter": "<rerouter> (",
    "a slower lane": "Lanes of different speeds",
}


class InvalidFiles(Exception):
    """SUMO itself refuses them."""


def tag(name, *inner, **attributes):
    given = "".join(f' {key.rstrip("_")}="{value}"' for key, value in attributes.items())
    return f"<{name}{given}>{''.join(inner)}</{name}>\n"


class Case:
    """`plain` leaves out what is unmodelled, and changes nothing else."""

    def __init__(self, seed, folder, plain=False):
        self.rng, self.folder = random.Random(seed), Path(folder)
        self.has_draws = False  # whether SUMO draws routes, types or numbers of vehicles
        planted = self.rng.choice(list(UNMODELLED)) if self.rng.random() < 0.2 else None
        self.unmodelled = None if plain else planted
        self._network()
        self._traffic()
        self.files = [self.folder / f"{name}.xml" for name in ("net", "add", "rou")]

    def _network(self):
        rng, nodes, self._edges = self.rng, [], []
        self.lengths, self.ends = {}, {}  # of the motorway's edges, and of all
        typing = rng.choice(["motorway", "motorway", "none", "trunk", "both", "ramps in part"])
        self._has_types = typing != "none"
        count, places = rng.randint(3, 5), {}

        def node(name, x, y):
            places[name] = complex(x, y)
            nodes.append(tag("node", id=name, x=x, y=y, type="unregulated"))  # nobody waits

        def edge(name, start, end, lanes, speed, kind, *inner):
            typed = {"type": f"highway.{kind}"} if kind and typing != "none" else {}
            given = {"from": start, "to": end, "numLanes": lanes, "speed": speed, **typed}
            self._edges.append(tag("edge", *inner, id=name, priority=lanes, **given))
            self.ends[name] = start, end
            if lanes > 1:
                self.lengths[name] = abs(places[end] - places[start])

        xs = np.cumsum([0, *(rng.randint(800, 1600) for _ in range(count))]).tolist()
        for i, x in enumerate(xs):
            node(f"n{i}", x, 0)
        usual, lanes = rng.choice([25, 27.78, 33.33, 36.11]), rng.randint(2, 4)
        kind = "trunk" if typing == "trunk" else "motorway"
        for i in range(count):
            speed = usual if rng.random() < 0.75 else rng.choice([19.44, 22.22, 30.56])
            width, inner = max(2, lanes + rng.choice([-1, 0, 0, 0, 1])), []
            if rng.random() < 0.15:
                inner.append(tag("lane", index=width - 1, disallow="truck trailer"))
            if self.unmodelled == "a slower lane":
                inner.append(tag("lane", index=0, speed=17))
            own = "trunk" if typing == "both" and i < count - 1 else kind
            edge(f"m{i}", f"n{i}", f"n{i + 1}", width, speed, own, *inner)
        fork, detour = rng.sample([*range(1, count - 1), *[None] * 4], 2)
        if fork:
            node("south", xs[fork] + 2000, -1500)
            edge("branch", f"n{fork}", "south", 2, usual, kind)
        if detour:
            node("bend", (xs[detour] + xs[detour + 1]) / 2, 1100)
            edge("p", f"n{detour}", "bend", 2, usual, kind)
            edge("q", "bend", f"n{detour + 1}", 2, usual, kind)
        self.entrances, self.exits = ["m0"], [f"m{count - 1}", *["branch"] * bool(fork)]
        for i in set(range(1, count)) - {fork, detour, detour and detour + 1}:
            slip, speed = f"{kind}_link", rng.choice([13.89, 22.22])
            if rng.random() < 0.6:
                node(f"s{i}", xs[i] - 400, -120)
                node(f"meter{i}", xs[i] - 200, -50)
                first = "" if typing == "ramps in part" else slip
                edge(f"queue{i}", f"s{i}", f"meter{i}", 1, speed, first)
                edge(f"on{i}", f"meter{i}", f"n{i}", 1, speed, slip)
                self.entrances.append(f"queue{i}")
            if rng.random() < 0.5:
                node(f"t{i}", xs[i] + 300, -80)
                edge(f"off{i}", f"n{i}", f"t{i}", 1, speed, slip)
                self.exits.append(f"off{i}")
        limit = [tag("restriction", vClass="truck", speed=20)] * (rng.random() < 0.3)
        types = [tag("type", *limit, id=f"highway.{k}") for k in ("motorway", "trunk")]
        types += [tag("type", id=f"highway.{k}_link") for k in ("motorway", "trunk")]
        for name, elements in (("nodes", nodes), ("edges", self._edges), ("types", types)):
            (self.folder / f"{name}.xml").write_text(tag(name, *elements))
        internal = " --no-internal-links" * (rng.random() < 0.2)
        self._run("netconvert", f"-n nodes.xml -e edges.xml -t types.xml -o net.xml{internal}")

    def _routes_from(self, first):
        onward = [name for name, ends in self.ends.items() if ends[0] == self.ends[first][1]]
        return [[first, *rest] for name in onward for rest in self._routes_from(name)] or [[first]]

    def _types(self):
        """Their definitions, and the names that a vehicle may have."""
        rng = self.rng
        scale = {"scale": 1.5} if self.unmodelled == "a type's scale" else {}
        factors = [1, 0.85, 1.2, "norm(1.1,0.15)", "normc(1.2,0.3,0.6,1.1)", "normc(1,0.25,0.5,2)"]
        car = {"speedFactor": rng.choice(factors), "probability": rng.choice([1, 3])}
        car |= rng.choice(
            [{}, {}, {"carFollowModel": "IDM"}, {"desiredMaxSpeed": 26}, {"sigma": 0}]
        )
        lorry = {"vClass": rng.choice(["truck", "trailer", "coach"]), "probability": 0.5}
        lorry |= rng.choice([{}, {"maxSpeed": 22}, {"speedDev": 0.15}])
        vans = (tag("vType", id=f"van{v}", maxSpeed=v, probability=rng.random()) for v in (21, 30))
        weights = rng.choice([{}, {"probabilities": "1 2 0"}, {"probabilities": "5 1 1"}])
        defined = [
            *[tag("vType", id="DEFAULT_VEHTYPE", maxSpeed=28)] * (rng.random() < 0.2),
            tag("vType", id="car", **car, **scale),
            tag("vType", id="lorry", **lorry),
            tag("vType", id="copy", refId=rng.choice(["car", "lorry"]), length=9),
            tag("vType", id="never", maxSpeed=12, probability=0),
            tag("vTypeDistribution", *vans, id="vans"),
            tag("vTypeDistribution", id="some", vTypes="car lorry never"),
            tag("vTypeDistribution", id="all", vTypes="car vans copy", **weights),
        ]
        return defined, ["car", "car", "lorry", "copy", "vans", "some", "all", "DEFAULT_VEHTYPE"]

    def _way(self, name, first, defined):
        """The attributes and the elements that give a route."""
        rng = self.rng
        routes = [r for r in self._routes_from(first) if not self.lengths.keys().isdisjoint(r)]
        route, other = rng.choice(routes), rng.choice(routes)
        ends, middle = {"from": first, "to": route[-1]}, route[len(route) // 2]
        listed, weights = [" ".join(r) for r in (route, other)], [rng.randint(1, 5) for _ in "ab"]
        members = [
            tag("route", id=f"{name}.{i}", edges=listed[i], probability=weights[i]) for i in (0, 1)
        ]
        named = f"{name}.0 {name}.1"
        inner = [tag("route", edges=listed[i], probability=weights[i]) for i in (0, 1)]
        fixed = ["inline", "named", "trip", "via", "junctions", "stop", "zones", "part"]
        drawn = ["random part", "listed", "weighted", "referred", "inline distribution"]
        style = rng.choice(fixed + drawn[: rng.choice([1, 5, 5])])
        self.has_draws |= style in drawn
        defined += members
        defined += {
            "listed": [tag("routeDistribution", id=name, routes=named)],
            "weighted": [tag("routeDistribution", id=name, routes=named, probabilities="1 3")],
            "referred": [
                tag("routeDistribution", tag("route", refId=f"{name}.0"), inner[1], id=name)
            ],
            "zones": [tag("taz", id=f"{name}.{key}", edges=edge) for key, edge in ends.items()],
        }.get(style, [])
        junctions = {"fromJunction": self.ends[first][0], "toJunction": self.ends[route[-1]][1]}
        junctions |= {"viaJunctions": "bend"} if "p" in route else {}
        on = [i for i, edge in enumerate(route) if edge in self.lengths]
        return {
            "inline": ({}, tag("route", edges=listed[0])),
            "named": ({"route": f"{name}.0"}, ""),
            "trip": (ends, ""),
            "via": (ends | {"via": middle}, ""),
            "junctions": (junctions, ""),
            "stop": (ends, tag("stop", edge=middle, endPos=100, speed=60)),
            "zones": ({"fromTaz": f"{name}.from", "toTaz": f"{name}.to"}, ""),
            "part": (
                {"route": f"{name}.0", "departEdge": on[len(on) // 2], "arrivalEdge": on[-1]},
                "",
            ),
            "random part": ({"route": f"{name}.0", "departEdge": "random"}, ""),
            "inline distribution": ({}, tag("routeDistribution", *inner)),
        }.get(style, ({"route": name}, ""))

    def _departures(self, name, per_hour, given, inner):
        """Each with its time."""
        rng = self.rng
        begin, end = rng.choice([0, 0, 300, 777]), SECONDS - rng.choice([0, 0, 450])
        number = round(per_hour * (end - begin) / 3600)
        span, gap = {"begin": begin, "end": end}, round(3600 / per_hour, 1)
        timings = [
            span | {"vehsPerHour": per_hour},
            span | {"period": gap},
            span | {"number": number},
            {"begin": f"0:{begin // 60}:{begin % 60}", "number": number, "period": gap},
            span | {"probability": round(1 / gap, 4)},
            span | {"period": f"exp({1 / gap:.4f})"},
        ]
        style = rng.choice([0, 0, 1, 2, 3, 4, 5, "interval", "single", "single"])
        self.has_draws |= style in (4, 5)
        if style == "interval":
            return [
                (
                    begin,
                    tag("interval", tag("flow", inner, id=name, number=number, **given), **span),
                )
            ]
        if style != "single":
            return [(begin, tag("flow", inner, id=name, **timings[style], **given))]
        kind = "vehicle" if "route" in given or "<route" in inner else "trip"
        times = sorted(round(rng.uniform(begin, end), 1) for _ in range(number))
        return [
            (t, tag(kind, inner, id=f"{name}.{i}", depart=t, **given)) for i, t in enumerate(times)
        ]

    def _traffic(self):
        rng, departures = self.rng, []
        defined, types = self._types()
        firsts = [
            "m0",
            "m0",
            *self.entrances,
            *[rng.choice(list(self.lengths))] * rng.randint(0, 1),
        ]
        for index, first in enumerate(firsts):
            given, inner = self._way(name := f"f{index}", first, defined)
            given |= {"type": rng.choice(types), "departLane": "best", "departSpeed": "max"}
            given |= {"type": "car"} if index == 0 else {}
            self.has_draws |= given["type"] in ("vans", "some", "all")
            given |= {
                "departPos": {"departPos": "random"},
                "arrivalPos": {"arrivalPos": 150},
                "a vehicle's speedFactor": {"speedFactor": 0.7},
            }.get(self.unmodelled, {})
            departures += self._departures(name, rng.randint(110, 220), given, inner)
        departures.sort(key=lambda pair: pair[0])
        if rng.random() < 0.1:  # the first comes too late
            departures.append(departures.pop(0))
        if not self._has_types:  # then a ramp is one only beside a main road that has traffic
            route = tag("route", edges=" ".join(name for name in self.ends if name[0] == "m"))
            departures.insert(0, (0, tag("flow", route, id="through", end=SECONDS, number=50)))
        if self.unmodelled == "a speed sign":
            step = tag("step", time=0, speed=14)
            defined.append(tag("variableSpeedSign", step, id="sign", lanes="m0_0 m0_1"))
        if self.unmodelled == "a rerouter":
            change = tag("interval", tag("destProbReroute", id="m1"), begin=0, end=9999)
            defined.append(tag("rerouter", change, id="rerouter", edges="m0"))
        elements, root = [text for _, text in departures], rng.choice(["routes", "routes", "flows"])
        (self.folder / "add.xml").write_text(tag("additional", *defined))
        (self.folder / "rou.xml").write_text(tag(root, *elements))

    def fix_routes(self):
        """Give each trip the route that duarouter finds, so that SUMO has no choice."""
        self._run("duarouter", "-n net.xml -a add.xml -r rou.xml --junction-taz -o routed.xml")
        routed = ElementTree.parse(self.folder / "routed.xml").iter("vehicle")
        routes = {vehicle.get("id").split(".")[0]: vehicle.find("route") for vehicle in routed}
        given = ElementTree.parse(self.folder / "rou.xml")
        for element in list(given.iter()):
            if keys := [key for key in element.attrib if key.startswith(("from", "via", "to"))]:
                element.attrib = {k: v for k, v in element.items() if k not in keys}
                element.tag = element.tag.replace("trip", "vehicle")
                element[:] = [routes[element.get("id").split(".")[0]]]
        given.write(self.folder / "rou.xml")

    def _run(self, tool, options):
        from sumo import SUMO_HOME

        command = [f"{SUMO_HOME}/bin/{tool}", *options.split(), "-W", "-X", "never"]
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True)
        if done.returncode:
            raise InvalidFiles(done.stderr)

    def in_sumo(self, seed):
        """Its free-flow time is the time on an edge less SUMO's `timeLoss`. The way across a
        junction belongs to the edge after it."""
        measure = tag("edgeData", id="all", file="measured.xml", withInternal="true")
        (self.folder / "measure.xml").write_text(tag("additional", measure))
        inputs = "-n net.xml -a add.xml,measure.xml -r rou.xml --junction-taz --no-step-log"
        self._run("sumo", f"{inputs} --precision 6 --collision.action none --seed {seed}")
        connections = ElementTree.parse(self.folder / "net.xml").iter("connection")
        leads_to = {c.get("from"): c.get("to") for c in connections if c.get("from")[0] == ":"}
        joining, passing, seconds = Counter(), Counter(), 0.0
        for edge in ElementTree.parse(self.folder / "measured.xml").iter("edge"):
            name, on = edge.get("id"), Counter({k: float(v) for k, v in edge.items()[1:]})
            if leads_to.get(name, name) in self.lengths and on["sampledSeconds"]:
                fronts = on["density"] / on["overlapDensity"]  # it samples the vehicles' backs too
                seconds += fronts * (on["sampledSeconds"] - on["timeLoss"])
            if name in self.lengths:
                passing[name] += on["departed"] + on["entered"]
                joining[name] += on["departed"]
            elif name.startswith("on"):
                joining[f"m{name[2:]}"] += on["left"]
        return Traffic(joining, passing, seconds / 3600)

    def imported(self):
        """The scenario's traffic, and the report."""
        result = lwr_gym.import_sumo(*self.files)
        road = result.scenario
        env = gym.make("LWR/Road-v0", scenario=road, horizon=road.horizon + 0.1).unwrapped
        env.reset(seed=0)
        hours, passed, dt = 0.0, np.zeros(road.cells), road.control_interval
        speeds = np.array([road.top_speed(cell) for cell in range(road.cells)])
        for _ in range(env.scenario.steps):
            hours += env.step(np.ones(len(road.controls), np.float32))[4]["vehicles"] * dt
            passed += env.density * road.cell_lanes * speeds * dt
        joining, passing = dict.fromkeys(self.lengths, 0.0), dict.fromkeys(self.lengths, 0.0)
        middles = self._middles(result)
        passing |= {edge: passed[cell] for edge, cell in middles.items()}
        sources = [(road.network.cells[k.name][0], k.demand) for k in road.links if k.demand]
        for cell, signal in sources + [(road.face_of(k), k.flow) for k in road.on_ramps]:
            while cell not in middles.values():  # the next edge's middle
                cell = min(c for c in range(road.cells) if cell in road.cells_before(c))
            edge = next(edge for edge, middle in middles.items() if middle == cell)
            joining[edge] += np.diff(signal.times) @ signal.values[:-1]
        return Traffic(joining, passing, hours), " ".join(str(result).split())

    def _middles(self, result):
        """The cell at the middle of each edge. The written file has each link's first and last."""
        result.write_road(file := self.folder / "road.toml", force=True)
        lasts = dict(re.findall(r"m in SUMO: (\w+)(?: to (\w+))?", file.read_text("utf-8")))
        found, road, links = {}, result.scenario, result.scenario.network.links
        for name in links.keys() & self.lengths.keys():
            routes = self._routes_from(name)
            runs = [route[:n] for route in routes for n in range(1, len(route) + 1)]
            runs = [run for run in runs if run[-1] == (lasts[name] or name)]
            metres = 1000 * links[name].length
            run = min(runs, key=lambda run: abs(sum(self.lengths.get(e, 0) for e in run) - metres))
            run = [edge for edge in run if edge in self.lengths]
            cells, faces = road.network.cells[name], np.cumsum([0, *map(self.lengths.get, run)])
            for edge, span in zip(run, pairwise(faces), strict=True):
                found[edge] = cells[int(np.mean(span) / faces[-1] * len(cells))]
        return found

    def errors(self, ours, seeds):
        """The largest of each kind against the mean of SUMO's runs, and the same beyond three
        standard errors of that mean."""
        runs, gaps = [self.in_sumo(seed) for seed in seeds], []

        def gap(measure, least):
            theirs = [measure(run) for run in runs]
            scale = max(np.mean(theirs), least)
            error = (measure(ours) - np.mean(theirs)) / scale
            scatter = 3 * np.std(theirs) / max(len(runs) - 1, 1) ** 0.5 / scale
            return error, np.sign(error) * max(abs(error) - scatter, 0)

        for edge in self.lengths:
            feeders = [name for name in self.lengths if self.ends[name][1] == self.ends[edge][0]]
            joining = gap(lambda traffic, edge=edge: traffic.joining[edge], 1)
            gaps.append([joining, gap(partial(Traffic.share, edge=edge, feeders=feeders), 1)])
        largest = np.abs(gaps).max(axis=0)
        time = gap(lambda traffic: traffic.hours, 0)
        return [Errors(*largest[:, i].tolist(), float(time[i])) for i in (0, 1)]


class Traffic(NamedTuple):
    joining: dict  # by edge of the motorway: the vehicles that begin on it, or come from a ramp
    passing: dict
    hours: float  # on the empty motorway

    def share(self, edge, feeders):
        """Of the vehicles on the edges before it, those that go on to it."""
        coming = sum(self.passing[name] for name in feeders)
        return (self.passing[edge] - self.joining[edge]) / max(coming, 1)


class Errors(NamedTuple):
    source: float  # relative
    share: float  # as a share of the vehicles that get there
    time: float  # relative, with its sign

    @property
    def agree(self):
        return max(map(abs, self)) <= TOLERANCE


class Verdict(NamedTuple):
    outcome: str
    errors: Errors | None
    unmodelled: str | None
    false_alarms: int  # unmodelled things that the report names, though the files have none


def _outcome(case, more_runs):
    """A run of SUMO is a sample. If it disagrees, the mean of further runs decides."""
    ours, report = case.imported()
    errors, sure = case.errors(ours, [0])
    if not errors.agree and not case.unmodelled:
        errors, sure = case.errors(ours, range(1, 1 + (more_runs if case.has_draws else 3)))
    said = re.search(r"time on the empty road by ([-+.\d]+)%", report)
    if errors.agree:
        return "agrees", errors, report
    if sure.agree:
        return "scatter", errors, report
    if said and sure._replace(time=sure.time - float(said[1]) / 100).agree:
        return "rounding", errors, report
    return "silent", errors, report


def judge(seed, folder, more_runs=8):
    """An unmodelled cause is "named" if the report has its words, and the same files without it
    leave nothing unexplained. "rounding" needs the report's figure to account for the error,
    and "choice" its warning of a close choice of routes, and agreement once those are fixed."""
    case = Case(seed, folder)
    try:
        outcome, errors, report = _outcome(case, more_runs)
    except ValueError as error:
        if "the network is no motorway" not in str(error):
            raise
        return Verdict("refused", None, case.unmodelled, 0)
    false_alarms = sum(words in report for k, words in UNMODELLED.items() if k != case.unmodelled)
    if outcome == "silent" and case.unmodelled and UNMODELLED[case.unmodelled] in report:
        is_the_cause = _outcome(Case(seed, folder, plain=True), more_runs)[0] != "silent"
        outcome = "named" if is_the_cause else outcome
    elif outcome == "silent" and "another route that is almost as fast" in report:
        case.fix_routes()
        outcome = "choice" if _outcome(case, more_runs)[0] != "silent" else outcome
    return Verdict(outcome, errors, case.unmodelled, false_alarms)
