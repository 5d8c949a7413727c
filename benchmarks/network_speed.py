"""A network's speed against a corridor's, against UXsim's, and against its own size.

Needs an idle machine, and for the comparison `pip install uxsim`.
"""

import statistics
import tracemalloc
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from benchmarks.corridor_peers import HOUR, KM, PLATOON, RAMP_LENGTH, UXsim
from benchmarks.corridor_speed import CORRIDOR, ROADS, SEEDS, episodes, open_meters
from benchmarks.publish import env_id, machine, parser_of, publish, table
from benchmarks.timing import Work, seconds_over_seeds
from lwr_gym import Bottleneck, Link, OnRamp, Peak, Scenario
from lwr_gym.arrays import Floats
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.shields.guard import build_guard

INTERCHANGE = make_scenario(env_id("Interchange"))
_PRIORITY = 1000  # of a ramp, against a link's lanes


class UXsimNetwork(UXsim):
    """For links without a loop. Vehicles are sent to the exits in the shares' proportions."""

    def _build(self, demands: dict[Any, Floats]) -> None:
        road, self._links, self._meters = self._road, [], []
        for link in road.links:
            stops = sorted(
                ramp.position[1] for ramp in road.meters if ramp.position[0] == link.name
            )
            nodes = [link.start, *(f"{link.name} {x}" for x in stops), link.end]
            for ends, (a, b) in zip(
                pairwise(nodes), pairwise([0, *stops, link.length]), strict=True
            ):
                wide = {"lanes": int(link.lanes), "merge_priority": link.lanes}
                self._links.append(self._link(*ends, (b - a) * KM, **wide))
        for (name, x), flows in demands.items():
            link = road.network.links[name]
            origin = f"on {name} {x}" if x else link.start
            if x:
                ramp = self._link(origin, f"{name} {x}", RAMP_LENGTH, merge_priority=_PRIORITY)
                self._meters.append((ramp, road.meters[0].capacity))
            self._spread(origin, link, flows)

    def _spread(self, origin: str, link: Link, flows: Floats) -> None:
        onward = self._road.network.after(link)
        if not onward:
            self._send(origin, link.end, flows)
        turning = onward[-1].share or 0.0 if onward else 0.0
        for following, share in zip(onward, (1 - turning, turning), strict=False):
            self._spread(origin, following, share * flows)

    def time_spent(self) -> float:
        """Of an episode, on the road and waiting to enter it, less the time to drive a ramp."""
        self.at_once()
        end, total = self._road.horizon * HOUR, 0.0
        driving = RAMP_LENGTH / KM / self._road.flux.derivative(0.0) * HOUR
        for vehicle in self._world.VEHICLES.values():
            left = end - vehicle.departure_time_in_second
            spent = min(vehicle.travel_time, left) if vehicle.state == "end" else left
            total += max(spent - driving * vehicle.orig.name.startswith("on "), 0.0)
        return total * PLATOON / HOUR


def against_uxsim() -> str:
    alike = INTERCHANGE.override(bottlenecks=[], initial=0.0)
    ours = open_meters(alike, shield=None, record=True)
    sources = [(link.name, 0) for link in alike.links if link.demand]
    places = [*(ramp.position for ramp in alike.on_ramps), *sources]
    demands = [dict(zip(places, flows.T, strict=True)) for flows in ours.traces["signals"]]
    spent = statistics.mean(UXsimNetwork(alike, demand).time_spent() for demand in demands)

    def peer(method: str) -> Callable[[int], Work]:
        return lambda seed: getattr(UXsimNetwork(alike, demands[seed]), method)

    makers = {
        "one env": episodes(INTERCHANGE, None),
        "one env, predictive shield": episodes(INTERCHANGE, "predictive"),
        "UXsim, C++ mode, step by step": peer("stepped"),
        "UXsim, C++ mode, in one call": peer("at_once"),
    }
    times = seconds_over_seeds(*makers.values(), seeds=SEEDS)
    rows = [
        [name, f"{alike.horizon / taken:,.1f}"]
        + [f"{taken / own:.1f}" if index > 1 else "" for own in times[:2]]
        for index, (name, taken) in enumerate(zip(makers, times, strict=True))
    ]
    header = ["Interchange", "simulated hours a second", "one env ÷ it", "shielded ÷ it"]
    here = ours.scores["time_spent"].mean()
    return (
        f"{table(header, rows)}\n\nFrom an empty road and without the drop, the time spent is "
        f"{here:,.0f} veh·h here and {spent:,.0f} in UXsim ({spent / here - 1:+.1%}).\n"
        f"{machine('uxsim')}"
    )


def against_corridor() -> str:
    names = ["Corridor", "Merge", "Beltway", "Interchange"]
    roads = [make_scenario(env_id(name)) for name in names]
    makers = [episodes(road, shield, ROADS) for road in roads for shield in (None, "predictive")]
    times = np.reshape(seconds_over_seeds(*makers, seeds=SEEDS), (-1, 2)) / ROADS * 1e9
    rows = []
    for name, road, taken in zip(names, roads, times, strict=True):
        plain, shielded = taken / road.steps
        cell, reference = plain / road.cells, times[0] / CORRIDOR.steps
        ratios = cell / (reference[0] / CORRIDOR.cells), shielded / reference[1]
        rows.append([name, road.cells, f"{cell:.0f}", f"{ratios[0]:.2f}", f"{shielded:,.0f}"])
        rows[-1].append(f"{ratios[1]:.2f}")
    header = [f"each of {ROADS} roads", "cells", "ns a cell and step", "÷ Corridor's"]
    return f"{table([*header, 'ns a shielded step', '÷ Corridor’s'], rows)}\n\n{machine()}"


def long_network(links: int) -> Scenario:
    """Two motorways side by side, which swap a fifth of their traffic every 5 km. Each stretch has
    a metered ramp, an exit, and a lane that ends in a drop."""
    rush: Any = INTERCHANGE.links[0].demand
    ramp: Peak = replace(rush, base=300, level=(600, 900))
    parts: dict[str, list[Any]] = {"links": [], "ramps": [], "bottlenecks": []}
    for block in range(links // 10):
        for own, other in (("a", "b"), ("b", "a")):
            name, onward = f"{own}{block}", f"{own}{block + 1}"
            last = block == links // 10 - 1
            parts["links"] += [
                Link(f"{name} 1", name, f"{name} exit", 2, 3, demand=None if block else rush),
                Link(f"{name} off", f"{name} exit", f"{name} town", 0.5, share=0.15),
                Link(f"{name} 2", f"{name} exit", f"{name} fork", 2, [(0, 3), (1.5, 2)]),
                Link(f"{name} 3", f"{name} fork", onward + " end" * last, 1, 2),
                Link(f"{name} over", f"{name} fork", f"{other}{block + 1}", 1, share=0.2),
            ]
            parts["ramps"].append(OnRamp((f"{name} 2", 0.5), ramp, True, 1800, 40))
            parts["bottlenecks"].append(Bottleneck((f"{name} 2", 1.5)))
    road = INTERCHANGE.override(**parts, u_bar=1.0)
    return road.override(u_bar=road.u_bar_for(15))


def against_size() -> str:
    rows, figures = [], []
    for links in (100, 1000):
        road = long_network(links)
        making = partial(build_guard.__wrapped__, road.override(shield="predictive"))
        built = seconds_over_seeds(lambda seed: making, seeds=SEEDS[:1])[0]  # noqa: B023
        build_guard.cache_clear()
        tracemalloc.start()
        shielded = episodes(road, "predictive")
        shielded(0)()
        memory = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        times = seconds_over_seeds(episodes(road, None), shielded, seeds=SEEDS[:2])
        figures.append([*(np.array(times) / road.steps * 1e6), memory, built])
        acts = open_meters(road).summary()["intervention_rate"]
        rows.append(
            [f"{links:,}", f"{road.cells:,}", *(f"{x:,.1f}" for x in figures[-1]), f"{acts:.0%}"]
        )
    rows.append(
        ["growth", "10", *(f"{ratio:.1f}" for ratio in np.divide(figures[1], figures[0])), ""]
    )
    header = [
        "links",
        "cells",
        "one env, µs a step",
        "shielded",
        "peak MB",
        "s to build the shield",
    ]
    return f"{table([*header, 'shield acts'], rows)}\n\n{machine()}"


PARTS = {"cell": against_corridor, "uxsim": against_uxsim, "links": against_size}

if __name__ == "__main__":
    for part in parser_of(__doc__, PARTS).parse_args().only:
        publish("explanations/speed.md", part, PARTS[part]())
