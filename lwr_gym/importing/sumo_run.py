"""Running the user's files in SUMO, and measuring its traffic on the imported road's cells."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, iterparse, parse
from xml.parsers import expat

import numpy as np

from lwr_gym import limits
from lwr_gym.arrays import Floats
from lwr_gym.evaluation.playing.progress import progress_bar
from lwr_gym.importing.builder import ScenarioBuilder
from lwr_gym.importing.edges import Edge
from lwr_gym.importing.route_files import RouteFiles
from lwr_gym.importing.sumo_tools import output_of, prepared_run
from lwr_gym.importing.vehicles import KMH
from lwr_gym.tables.units import HOUR
from lwr_gym.tables.xml_stream import Attributes

_SIGHTING_S = 10.0  # between two looks at every vehicle
_MOST_OVERTIME = 10  # times the traffic's duration, or an hour
_MOST_USUAL_DELAY_S = 90.0
_OUTPUTS = (
    "--fcd-output stdout --fcd-output.attributes lane,pos,speed --vehroute-output routes-{0}.xml "
    "--vehroute-output.exit-times --vehroute-output.last-route --tripinfo-output trips-{0}.xml "
    "--statistic-output totals-{0}.xml"
)


class Run(NamedTuple):
    """Means over each interval of the traffic, by cell and over all lanes."""

    times: Floats  # the intervals' ends, in hours
    vehicles: Floats
    density: Floats  # veh/km, and NaN in a cell that has no length in SUMO
    flow: Floats
    queued: Floats  # the vehicles that would have entered that cell by now, had nothing held them
    teleports: int
    step: float  # SUMO's, in seconds


def run_sumo(
    network: Path,
    files: RouteFiles,
    edges: dict[str, Edge],
    builder: ScenarioBuilder,
    step: float,
    seeds: Sequence[int],
    progress: bool,
) -> list[Run]:
    """Side by side, a process for each seed, until the last vehicle has arrived."""
    times = builder.traffic.times
    limits.check_values(len(times) * builder.grid.size, "the cells and the traffic's duration")
    begin = int(min(row[0] for rows in files.departures.values() for row in rows))
    period = round(step * round(_SIGHTING_S / step), 3)
    timing = ["--begin", begin, "--step-length", step, "--device.fcd.period", period]
    with ExitStack() as held:
        folder, inputs = held.enter_context(prepared_run(network, files.paths))
        bar = progress_bar(len(seeds) * (len(times) - 1), progress, "Running SUMO")
        advance, watchers, readers = held.enter_context(bar), [], []
        for seed in seeds:
            options = " ".join(map(str, [inputs, *timing, "--seed", seed, _OUTPUTS.format(seed)]))
            watchers.append(_Watcher(builder, advance))
            output = held.enter_context(closing(output_of("sumo", options, folder)))
            readers.append(watchers[-1].read(output))
        for _ in zip_longest(*readers):
            pass
        runs = []
        for seed, watcher in zip(seeds, watchers, strict=True):
            queued, teleports = _queued(folder, seed, edges, builder), _teleports(folder, seed)
            runs.append(Run(times / HOUR, *watcher.means(), queued, teleports, step))
        return runs


class _Watcher:
    """Sums SUMO's sightings of vehicles. The chains lie end to end on one axis, in metres."""

    def __init__(self, builder: ScenarioBuilder, advance: Callable[[int], None]) -> None:
        grid, self._advance, self._traffic = builder.grid, advance, builder.traffic
        self._spans: dict[str, tuple[float, float]] = {}  # of each edge, and each way to it
        faces = [0.0]
        for chain in grid.cells:
            for edge, distance in chain.start_of.items():
                start = faces[-1] + distance
                self._spans |= dict.fromkeys(edge.crossed, (start, start + edge.crossing))
                self._spans[edge.name] = start + edge.crossing, start + edge.length - 1e-6
            faces += (faces[-1] + grid.cell_ends(chain)).tolist()
        self._faces = np.array(faces)
        self._looks = np.zeros(len(self._traffic.times) - 1)
        self._sums = np.zeros((2, len(self._looks), grid.size))  # of vehicles, and of their speeds
        self._slot, self._seen = -1, list[tuple[float, float]]()

    def read(self, output: Generator[bytes, None, None]) -> Iterator[None]:
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._start
        for block in output:
            parser.Parse(block)
            yield
        self._add_up()

    def _start(self, tag: str, given: Attributes) -> None:
        if tag == "vehicle":
            if span := self._spans.get(given["lane"].rpartition("_")[0]):
                place = min(span[0] + float(given["pos"]), span[1])
                self._seen.append((place, float(given["speed"])))
        elif tag == "timestep":
            self._add_up()
            self._look(float(given["time"]))

    def _look(self, now: float) -> None:
        first, last = self._traffic.times[[0, -1]]
        if now - last > _MOST_OVERTIME * max(last - first, HOUR):
            raise ValueError(
                f"SUMO still has vehicles {(now - last) / HOUR:,.0f} h after the traffic's end, so "
                "they are stuck. Watch the files in sumo-gui, and mend them."
            )
        slot = int((now - first) // self._traffic.interval)
        self._advance(int(self._slot < slot < len(self._looks)))
        self._slot = slot
        if 0 <= slot < len(self._looks):
            self._looks[slot] += 1

    def _add_up(self) -> None:
        if self._seen and 0 <= self._slot < len(self._looks):
            places, speeds = np.transpose(self._seen)
            cells = np.searchsorted(self._faces[1:-1], places, "right")
            for sums, weights in zip(self._sums[:, self._slot], (None, speeds), strict=True):
                sums += np.bincount(cells, weights, len(sums))
        self._seen.clear()

    def means(self) -> tuple[Floats, Floats, Floats]:
        """SUMO makes no looks before its first vehicle, or after its last."""
        usual = self._traffic.interval / _SIGHTING_S
        looks = np.where(self._looks < 0.9 * usual, usual, self._looks)
        vehicles, speeds = self._sums / looks[:, None]
        km = np.diff(self._faces) / 1000
        km[km < 0.25 * np.median(km) + 1e-6] = np.nan
        return vehicles, vehicles / km, KMH * speeds / km


def _queued(folder: Path, seed: int, edges: dict[str, Edge], builder: ScenarioBuilder) -> Floats:
    """What holds every vehicle up, such as a bend or a street's light, is no queue."""
    times = builder.traffic.times
    queued = np.zeros((len(times) - 1, builder.grid.size))
    for cell, rows in _entries(folder, seed, edges, builder).items():
        due, entered = np.transpose(rows)
        slots = np.unique(np.searchsorted(times, due), return_inverse=True)[1]
        usual = np.min(np.bincount(slots, entered - due) / np.bincount(slots))
        due += min(usual, _MOST_USUAL_DELAY_S)
        waited = _seconds_since(due, times) - _seconds_since(entered, times)
        queued[:, cell] = np.diff(waited).clip(min=0) / builder.traffic.interval
    return queued


def _seconds_since(moments: Floats, times: Floats) -> Floats:
    """At each of `times`, summed over the moments before it."""
    moments = np.sort(moments)
    before = np.searchsorted(moments, times)
    seconds: Floats = before * times - np.r_[0.0, moments.cumsum()][before]
    return seconds


def _entries(
    folder: Path, seed: int, edges: dict[str, Edge], builder: ScenarioBuilder
) -> dict[int, list[tuple[float, float]]]:
    """By cell: when each vehicle would have entered the motorway on an empty network, and did."""
    motorway, found = builder.motorway, defaultdict(list)
    kept = {edge for journey in motorway.journeys for edge in journey.route}
    cells = {(*j.on_ramp[-1:], j.route[0]): own[0] for j, own in builder.grid.journeys.items()}
    trips = _elements(folder / f"trips-{seed}.xml", "tripinfo")
    delays = {trip.attrib["id"]: float(trip.attrib["departDelay"]) for trip in trips}
    for vehicle in _elements(folder / f"routes-{seed}.xml", "vehicle"):
        route, now = next(vehicle.iter("route")).attrib, float(vehicle.attrib["depart"])
        names = route["edges"].split()[int(vehicle.get("departEdge", 0)) :]
        due, behind = now - delays.get(vehicle.attrib["id"], 0.0), tuple[Edge, ...]()
        for name, left in zip(names, map(float, route["exitTimes"].split()), strict=False):
            if left < 0:
                break
            if (edge := edges[name]) not in kept:
                due += edge.length / motorway.speed(edge)
            else:
                if (cell := cells.get((*behind, edge))) is not None:
                    found[cell].append((due, now))
                due = left
            now, behind = left, (edge,)
    return found


def _elements(path: Path, tag: str) -> Iterator[Element]:
    for _, element in iterparse(path):
        if element.tag == tag:
            yield element
            element.clear()


def _teleports(folder: Path, seed: int) -> int:
    return int(next(parse(folder / f"totals-{seed}.xml").iter("teleports")).attrib["total"])
