"""Where cars are let by at a given rate."""

import libsumo

from lwr_gym.sumo.routing import Router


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
