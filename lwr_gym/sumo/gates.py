"""Where cars are let by at a given rate."""

import math
from typing import Any

import libsumo

from lwr_gym.sumo.routing import Router

# A link's meter acts on the cars this near, and they wait this far from it. In metres.
_REACH, _STOP_LINE = 250.0, 5.0
_SLOWING = 3.0  # m/s²


class Gate:
    """Lets cars onto an edge at a given rate, as far as there is room for them."""

    def __init__(self, edge: str, lanes: int, seconds: float, router: Router) -> None:
        self._edge, self._lanes, self._seconds, self._router = edge, lanes, seconds, router
        self._credit = 0.5  # so that the count is off by at most half a car either way
        self._waiting: list[str] = []
        self._serial = 0
        self.entered = 0

    @property
    def taken(self) -> float:
        """What of the flow so far has entered, or still may."""
        return self.entered + self._credit

    def offer(self, rate: float, most: float) -> None:
        """Before a step. No more than `most` may have entered after it."""
        earned = min(rate * self._seconds, self._lanes)
        self._credit = min(self._credit + earned, self._lanes + 1 + earned)
        due = min(self._credit, self._lanes, most - self.entered) if rate > 0 else 0
        while len(self._waiting) + 1 <= due:
            self._serial += 1
            self._waiting.append(f"{self._edge}.{self._serial}")
            libsumo.vehicle.add(
                self._waiting[-1],
                self._router.route_from(self._edge),
                "car",
                departLane="free",
                departPos="0",
                departSpeed="avg",
            )

    def collect(self) -> None:
        """After a step."""
        if self._waiting:
            departed = set(libsumo.simulation.getDepartedIDList()).intersection(self._waiting)
            for car in filter(departed.__contains__, self._waiting):
                self._router.follow(car, self._edge)
            self._waiting = [car for car in self._waiting if car not in departed]
            self._credit -= len(departed)
            self.entered += len(departed)

    def withdraw(self) -> None:
        """SUMO's own backlog would let cars in after the meter has shut."""
        while self._waiting:
            libsumo.vehicle.remove(self._waiting.pop())


class Meter:
    """Lets cars off the end of a link at a given rate, by timing their approach."""

    def __init__(self, edges: list[dict[str, Any]], seconds: float) -> None:
        end = edges[-1]["at"] + edges[-1]["length"]
        near = (edge for edge in edges if end - edge["at"] - edge["length"] < _REACH)
        self._to_go = {edge["name"]: end - edge["at"] for edge in near}  # from each one's start
        self._seconds, self._most = seconds, edges[-1]["lanes"] + 1.0
        self._credit = 1.0
        self._distances: dict[str, float] = {}
        self._slowed: set[str] = set()

    def pace(self, rate: float) -> None:
        """Before a step."""
        before, self._distances = self._distances, self._look() if rate < math.inf else {}
        # On a loop, a car that has passed may be on its way here again.
        passed = sum(self._distances.get(car, math.inf) > was for car, was in before.items())
        self._credit = min(self._credit - passed + rate * self._seconds, self._most)
        slowed = set()
        for place, car in enumerate(sorted(self._distances, key=self._distances.__getitem__), 1):
            if place > self._credit or not rate:
                distance = self._distances[car]
                room = max(distance - _STOP_LINE, 0.0)
                to_stop = min(math.sqrt(2 * _SLOWING * room), room / self._seconds)
                on_time = rate and distance * rate / (place - self._credit)
                libsumo.vehicle.setSpeed(car, max(to_stop, on_time))
                slowed.add(car)
        for car in sorted(self._slowed - slowed):
            libsumo.vehicle.setSpeed(car, -1)  # the driver's own again
        self._slowed = slowed

    def _look(self) -> dict[str, float]:
        distances = (
            (car, to_go - libsumo.vehicle.getLanePosition(car))
            for edge, to_go in self._to_go.items()
            for car in libsumo.edge.getLastStepVehicleIDs(edge)
        )
        return {car: distance for car, distance in distances if distance < _REACH}
