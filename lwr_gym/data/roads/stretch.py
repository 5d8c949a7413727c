"""The stretch of road between the outermost stations, with densities on one grid of times."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from lwr_gym.arrays import Floats, Integers
from lwr_gym.data.reading.samples import Samples
from lwr_gym.notes import Notes
from lwr_gym.scenario import Milepost
from lwr_gym.scenario.clock import Span, spans_of
from lwr_gym.tables.times import Clock, Zones, as_written, describe
from lwr_gym.tables.units import HOUR, POSITION
from lwr_gym.text import listing

DIRECTIONS = ("rising", "falling")
_LENGTH_RANGE = (0.05, 200.0)
MOST_IMBALANCE = 0.05
_MOST_VALUES = 20_000_000


class NoStretch(ValueError):
    """There are several stations, but the files leave open how they make a road."""


@dataclass(frozen=True)
class MeasuredStretch:
    """Stations in the order of travel, at the times when both ends were measured."""

    names: list[str]
    km: Floats
    slots: Integers  # time = origin + slot × interval
    density: Floats  # (slots, stations); NaN where an inner station has no sample
    flow: Floats
    lanes: Floats  # NaN where unknown
    unshared: int  # intervals that some station measured, but not both ends
    route: str
    origin: float
    interval: float
    clock: Clock
    zones: Zones = ()
    unit: str = "km"  # of the positions in the user's files

    @property
    def milepost(self) -> Milepost:
        """At the first station."""
        reads = round(float(self.km[0]) / POSITION[self.unit], 9)
        return Milepost(0.0, reads, bool(self.km[-1] < self.km[0]), self.unit)

    @cached_property
    def readings(self) -> Floats:
        """When each slot begins, on the clock of the user's files."""
        return as_written(self.origin + self.slots * self.interval, self.zones)

    @property
    def stamps(self) -> list[str]:
        return [describe(reading, self.clock) for reading in self.readings]

    def clock_for(self, seconds: np.ndarray) -> tuple[Span, ...] | None:
        """That of a scenario in hours, in which the first slots begin at these times."""
        if self.clock is Clock.ELAPSED:
            return None
        readings, dated = self.readings[: len(seconds)], self.clock is Clock.DATED
        return spans_of(seconds, seconds + self.interval, readings, dated, HOUR)

    @property
    def distances(self) -> Floats:
        return np.abs(self.km - self.km[0])

    @property
    def course(self) -> str:
        return f"Traffic runs from station {self.names[0]} to {self.names[-1]}."

    @property
    def length(self) -> float:
        return float(self.distances[-1])


def unbroken_runs(slots: Integers) -> list[slice]:
    edges = [0, *(np.flatnonzero(np.diff(slots) != 1) + 1).tolist(), len(slots)]
    return [slice(*pair) for pair in pairwise(edges)]


def find_stretch(
    samples: Samples, direction: str, notes: Notes, with_ramps: bool = False
) -> MeasuredStretch | None:
    """None with one station or without times."""
    if len(samples.stations) < 2 or samples.clock is None:
        return None
    order = _in_order_of_travel(samples, direction)
    heading = samples.stations[order[0]].direction
    if direction == "rising" and heading.casefold() in ("s", "w", "sb", "wb"):
        notes.add(
            "read_as",
            f"The stations face {heading!r}, and US postmiles fall that way. If these do, pass "
            "--direction falling.",
        )
    if samples.clock is Clock.UNKNOWN_UNIT:
        raise NoStretch("the times have no unit. Pass --time-unit s, min, h or day.")
    if samples.interval is None:
        raise NoStretch("the stations have no common interval. Export them at the same one.")
    if samples.interval > HOUR:
        raise NoStretch(
            f"the samples are {samples.interval:g} s apart, and a road needs one an hour at "
            "least. Check --time and --time-unit."
        )
    rows, interval = samples.rows, samples.interval
    origin = float(rows["time"].min())
    slot = np.rint((rows["time"].to_numpy() - origin) / interval).astype(np.int64)
    station = rows["station"].to_numpy()
    shared = np.intersect1d(slot[station == order[0]], slot[station == order[-1]])
    names = [samples.stations[number].name for number in order]
    if not len(shared):
        raise NoStretch(
            f"the end stations {listing([names[0], names[-1]])} have no time in common. "
            "Pick others with --station."
        )

    shared = shared[: _MOST_VALUES // len(order)]
    row = np.minimum(np.searchsorted(shared, slot), len(shared) - 1)
    kept = shared[row] == slot
    column = np.zeros(max(order) + 1, dtype=np.int64)
    column[order] = np.arange(len(order))
    density, flow = np.full((2, len(shared), len(order)), np.nan)
    for grid, quantity in ((density, "density"), (flow, "flow")):
        grid[row[kept], column[station[kept]]] = rows[quantity].to_numpy()[kept]
    entering, leaving = (rows["flow"][kept & (station == order[end])].mean() for end in (0, -1))
    if not with_ramps and abs(leaving - entering) > MOST_IMBALANCE * max(entering, leaving):
        notes.add(
            "unbalanced",
            f"On average {entering:,.0f} veh/h enter the road and {leaving:,.0f} leave it. The "
            "model has no ramps between the end stations: pick a stretch without with --station.",
        )
    stations = [samples.stations[number] for number in order]
    return MeasuredStretch(
        names=names,
        km=np.array([s.km for s in stations], dtype=np.float64),
        slots=shared,
        density=density,
        flow=flow,
        lanes=np.array([s.lanes for s in stations], dtype=np.float64),
        unshared=len(np.unique(slot[~kept])),
        route=max(s.route for s in stations),
        origin=origin,
        interval=interval,
        clock=samples.clock,
        zones=samples.zones,
        unit=stations[0].unit,
    )


def find_corridor(samples: Samples, direction: str, notes: Notes) -> MeasuredStretch:
    try:
        stretch = find_stretch(samples, direction, notes, with_ramps=True)
    except NoStretch as reason:
        raise ValueError(f"the stations make no corridor: {reason}") from None
    if stretch is None:
        raise ValueError("a corridor needs times (--time) and two mainline stations (--position).")
    return stretch


def _in_order_of_travel(samples: Samples, direction: str) -> list[int]:
    km = {number: s.km for number, s in samples.stations.items() if s.km is not None}
    if len(routes := sorted({station.route for station in samples.stations.values()} - {""})) > 1:
        raise NoStretch(
            f"they lie on {listing(routes)}. Keep one with --where, or --ignore that column."
        )
    if unplaced := [s.name for s in samples.stations.values() if s.km is None]:
        raise NoStretch(
            f"the positions of the stations {listing(unplaced, most=3)} are unknown. Give them "
            "with --station ID=KM, naming every station to keep. If those are distances, pass "
            "--position-unit km, mi or m."
        )
    if len(set(km.values())) < len(km):
        raise NoStretch(
            "two stations have the same position. Pick one with --station or, if they are lanes, "
            "give them a lane column."
        )
    length = max(km.values()) - min(km.values())
    if not _LENGTH_RANGE[0] <= length <= _LENGTH_RANGE[1]:
        raise NoStretch(
            f"the end stations are {length:g} km apart, outside {_LENGTH_RANGE[0]:g} to "
            f"{_LENGTH_RANGE[1]:g} km. Check --position-unit, or pick others with --station."
        )
    return sorted(km, key=km.__getitem__, reverse=direction == "falling")


def speeds(flow: Floats, density: Floats) -> Floats:
    """NaN on an empty road."""
    return flow / np.where(density > 0, density, np.nan)
