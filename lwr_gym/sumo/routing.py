"""Which way each car goes. It has no destination: shares decide at each fork."""

import heapq
import itertools
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import libsumo
from libsumo import vehicle

# A car learns its way this long before a fork, in seconds at the speed limit.
_NOTICE = 45.0
# With less notice than this, it keeps to its lane's way, as long as the count is off by few cars.
_SHORT_NOTICE, _LEEWAY = 15.0, 1.5
# It takes its lane's way, too, after standing this long at the fork. Two cars may block each other.
_PATIENCE = 20.0
_GLANCE = 4.0  # s, at the least between two looks at a car


@dataclass
class _Fork:
    """Cars are dealt out in turn, and not at random, so that the counts follow the share."""

    branch: str
    rest: str
    share: float = 0.0
    credit: float = 0.0  # cars that the branch is due now
    debt: float = 0.0  # and those that it is due by and by, lest they all come in one bunch

    def choose(self, easier: str | None) -> str:
        if not (most := min(self.share, 1 - self.share)):
            return self.branch if self.share else self.rest
        paid = min(max(self.debt, -most), most)
        self.debt -= paid
        self.credit += self.share + paid
        if self.credit < 0.5 + _LEEWAY * ((easier == self.rest) - (easier == self.branch)):
            return self.rest
        self.credit -= 1
        return self.branch


class Router:
    """A car's route ends at the first fork that is not yet decided, and grows as it gets near."""

    def __init__(self, road: dict[str, Any]) -> None:
        self._limit, self._step = road["limit"], road["step"]
        self._edges = road["edges"]
        self._forks = {edge: _Fork(branch, rest) for edge, branch, rest in road["forks"]}
        self._onward: dict[str, str] = {}  # where there is no fork
        self._leads: dict[tuple[str, int], dict[str, int]] = defaultdict(dict)
        for source, lane, target, onto in road["connections"]:
            self._leads[source, lane][target] = onto
            if source not in self._forks:
                self._onward[source] = target
        ends = (edge for edge in self._edges if not (edge in self._onward or edge in self._forks))
        self.arrived = dict.fromkeys(ends, 0)  # cars, by the edge on which they vanished
        self._routes: dict[str, list[str]] = {}
        self._named: set[str] = set()  # those of them that SUMO knows
        self._last: dict[str, str] = {}  # the edge on which each car's route ends
        self._due: list[tuple[float, int, str]] = []  # when to look at which car
        self._serial, self._now, self._inspected = itertools.count(), 0.0, 0.0

    def route_from(self, edge: str) -> str:
        """The name of the route for a car that begins on `edge`."""
        if edge not in self._named:
            libsumo.route.add(edge, self._way(edge))
            self._named.add(edge)
        return edge

    def _way(self, edge: str) -> list[str]:
        """From an edge to the next fork or end, or once round a loop that has neither."""
        if edge not in self._routes:
            way = self._routes[edge] = [edge]
            seen = {edge}
            while (following := self._onward.get(way[-1], edge)) not in seen:
                way.append(following)
                seen.add(following)
        return self._routes[edge]

    def follow(self, car: str, edge: str) -> None:
        """A car has come onto the road, on the route from `edge`."""
        self._note(car, self._routes[edge][-1], 0.0)

    def _note(self, car: str, last: str, wait: float) -> None:
        self._last[car] = last
        if last not in self.arrived:
            heapq.heappush(self._due, (self._now + wait, next(self._serial), car))

    def divide(self, shares: list[float]) -> None:
        """Cars that have chosen under another share, and are still to pass, are made up for."""
        changes = {}
        for (edge, fork), share in zip(self._forks.items(), shares, strict=True):
            if share != fork.share:
                changes[edge], fork.share = share - fork.share, share
        for car in self._last if changes else ():
            for edge in filter(changes.__contains__, _ahead(car)[:-1]):
                self._forks[edge].debt += changes[edge]

    def steer(self) -> None:
        """Before a step."""
        while self._due and self._due[0][0] <= self._now:
            car = heapq.heappop(self._due)[2]
            if car in self._last and self._last[car] not in self.arrived:
                self._extend(car, _ahead(car))
        if self._now >= self._inspected + _PATIENCE / 4:
            self._inspected = self._now
            for edge in self._forks:
                for lane in range(self._edges[edge]["lanes"]):
                    self._relieve(edge, lane)

    def collect(self) -> None:
        """After a step."""
        self._now += self._step
        for car in libsumo.simulation.getArrivedIDList():
            self.arrived[self._last.pop(car)] += 1

    def _extend(self, car: str, route: list[str], changed: bool = False) -> None:
        known = len(route)
        distance = self._length(route) - vehicle.getLanePosition(car)
        while route[-1] not in self.arrived and distance <= _NOTICE * self._limit:
            if fork := self._forks.get(route[-1]):
                late = distance < _SHORT_NOTICE * self._limit
                way = self._way(fork.choose(self._easier(car, route) if late else None))
            else:
                way = self._way(self._onward[route[-1]])
            route, distance = route + way, distance + self._length(way)
        if changed or len(route) > known:
            vehicle.setRoute(car, route)
        time = distance / self._limit  # at least half of it, for no car goes twice the limit
        self._note(car, route[-1], min(max(time - _NOTICE, _GLANCE), time / 3))

    def _length(self, route: list[str]) -> float:
        return sum(self._edges[edge]["length"] for edge in route)

    def _easier(self, car: str, route: list[str]) -> str | None:
        """The way beyond its route that a car can take without changing lanes, if just one."""
        lane = vehicle.getLaneIndex(car)
        for edge, following in pairwise(route):
            lane = self._leads[edge, lane].get(following, 0)
        return self._only_way(route[-1], lane)

    def _only_way(self, edge: str, lane: int) -> str | None:
        """Of a lane before a fork, unless it has both. One that ends has the nearest one's."""
        going_on = (k for k in range(self._edges[edge]["lanes"]) if self._leads[edge, k])
        way, *other = self._leads[edge, min(going_on, key=lambda k: abs(k - lane))]
        return None if other else way

    def _relieve(self, edge: str, lane: int) -> None:
        """The first car on a lane before a fork may give up waiting for another lane."""
        way = self._only_way(edge, lane)
        for car in libsumo.lane.getLastStepVehicleIDs(f"{edge}_{lane}")[-1:]:
            if way is None or vehicle.getWaitingTime(car) < _PATIENCE:
                return
            route = _ahead(car)
            if route[1:2] in ([], [way]):
                return
            self._forks[edge].debt += 1 if way == self._forks[edge].rest else -1
            for source, target in pairwise(route[1:]):  # its later choices are undone
                if fork := self._forks.get(source):
                    fork.debt += (target == fork.branch) - fork.share
            self._extend(car, [edge, *self._way(way)], changed=True)


def _ahead(car: str) -> list[str]:
    """What is left of a car's route, from the edge that it is on."""
    return list(vehicle.getRoute(car)[vehicle.getRouteIndex(car) :])
