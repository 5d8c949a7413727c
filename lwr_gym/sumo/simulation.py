"""One SUMO simulation, as a program that answers lines of JSON on a socket until that closes.

libsumo holds one simulation per process. This file runs as a script and imports nothing of
lwr_gym, which would double the time that a process takes to start.
"""

import json
import math
import os
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import libsumo
import sumo

_BRAKING = 4.5  # m/s², SUMO's default
_STANDSTILL = 0.01  # m/s; SUMO takes no limit of 0
_NETCONVERT = (
    "--node-files nodes --edge-files edges --connection-files connections --output-file net.xml "
    "--no-internal-links --no-turnarounds --xml-validation never --precision 6"
)
# No car may vanish: SUMO would teleport those that wait long or touch another.
_OPTIONS = (
    "--time-to-teleport -1 --collision.action none --eager-insert --xml-validation never "
    "--xml-validation.net never --no-step-log --no-warnings --duration-log.disable"
)


@contextmanager
def _on_disk(files: dict[str, str]) -> Iterator[None]:
    """SUMO reads only files. They exist for no longer than that takes.

    They lie in the current folder, because SUMO would split a whole path at its commas.
    """
    with tempfile.TemporaryDirectory(prefix="lwr-gym-sumo-") as folder:
        os.chdir(folder)
        try:
            for name, text in files.items():
                Path(name).write_text(text, encoding="utf-8")
            yield
        finally:
            os.chdir(os.pardir)


class Gate:
    """Lets cars onto a route at a given rate, as far as there is room for them."""

    def __init__(self, route: str, lanes: int, seconds: float) -> None:
        self._route, self._lanes, self._seconds = route, lanes, seconds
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
            self._waiting.append(f"{self._route}.{self._serial}")
            libsumo.vehicle.add(
                self._waiting[-1],
                self._route,
                "car",
                departLane="free",
                departPos="0",
                departSpeed="avg",
            )

    def collect(self) -> None:
        """After a step."""
        if self._waiting:
            departed = set(libsumo.simulation.getDepartedIDList()).intersection(self._waiting)
            self._waiting = [car for car in self._waiting if car not in departed]
            self._credit -= len(departed)
            self.entered += len(departed)

    def withdraw(self) -> None:
        """SUMO's own backlog would let cars in after the meter has shut."""
        while self._waiting:
            libsumo.vehicle.remove(self._waiting.pop())


class Simulation:
    """`road` comes from `network.describe`. Lengths are metres, and times seconds."""

    def __init__(self, road: dict[str, Any]) -> None:
        self._road, self._files = road, road["files"]
        self._nodes: list[float] = road["nodes"]
        self._exit = str(len(self._nodes) - 1)
        netconvert = Path(sumo.SUMO_HOME, "bin", "netconvert").absolute()
        with _on_disk(self._files):
            command = [str(netconvert), *_NETCONVERT.split()]
            done = subprocess.run(command, capture_output=True, text=True)
            if done.returncode:
                raise RuntimeError(f"netconvert: {done.stderr.strip()}")
            net = Path("net.xml").read_text(encoding="utf-8")
        self._files = {"net.xml": net, "drivers.xml": self._files["drivers"]}

    def reset(self, seed: int, positions: list[float]) -> dict[str, Any]:
        """Begin with a car at each of `positions`, which ascend."""
        road = self._road
        with _on_disk(self._files):
            options = ["-n", "net.xml", "-a", "drivers.xml", "--seed", str(seed)]
            options += ["--step-length", str(road["step"]), *_OPTIONS.split()]
            if libsumo.isLoaded():
                libsumo.load(options)
            else:
                libsumo.start(["sumo", *options])
        self._gates = [Gate("0", road["lanes"], road["step"])]
        self._gates += [Gate(f"ramp{i}", 1, road["step"]) for i in range(len(road["merges"]))]
        self._arrived = 0
        for lane in range(road["lanes"]):
            self._place(lane, positions[lane :: road["lanes"]])
        return self._count()

    def _place(self, lane: int, positions: list[float]) -> None:
        """Each car drives as fast as its gap allows, and can stop behind the one ahead."""
        road, ahead, speed = self._road, math.inf, self._road["limit"]
        for number, position in enumerate(reversed(positions)):
            gap = max(ahead - position - road["spacing"], 0.0)
            safe = math.sqrt(speed**2 + _BRAKING * gap)
            car = f"first{lane}.{number}"
            edge = sum(node <= position for node in self._nodes[1:-1])
            libsumo.vehicle.add(car, str(edge), "car")
            wanted = road["limit"] * libsumo.vehicle.getSpeedFactor(car)
            ahead, speed = position, min(wanted, gap / road["headway"], safe)
            libsumo.vehicle.moveTo(car, f"{edge}_{lane}", position - self._nodes[edge])
            libsumo.vehicle.setPreviousSpeed(car, speed)

    def advance(self, limit: float, gates: list[tuple[float, float, float]]) -> dict[str, Any]:
        """One control step under the exit's speed `limit`.

        For the inlet and each ramp, `gates` holds the rate that it lets by, how many cars have
        arrived there since the reset, and how many more do during this step.
        """
        steps = self._road["steps"]
        libsumo.edge.setMaxSpeed(self._exit, min(max(limit, _STANDSTILL), self._road["limit"]))
        for step in range(1, steps + 1):
            for gate, (rate, arrived, arriving) in zip(self._gates, gates, strict=True):
                gate.offer(rate, arrived + arriving * step / steps)
            libsumo.simulation.step()
            self._arrived += libsumo.simulation.getArrivedNumber()
            for gate in self._gates:
                gate.collect()
        for gate in self._gates:
            gate.withdraw()
        return self._count()

    def _count(self) -> dict[str, Any]:
        """Where the road's cars are, and how many have passed each of its ends since the reset."""
        cars_on, position = libsumo.edge.getLastStepVehicleIDs, libsumo.vehicle.getLanePosition
        on_ramps = [len(cars_on(f"ramp{i}")) for i in range(len(self._gates) - 1)]
        return {
            "positions": [
                start + position(car)
                for edge, start in enumerate(self._nodes[:-1])
                for car in cars_on(str(edge))
            ],
            "entered": [gate.entered for gate in self._gates],
            "taken": [gate.taken for gate in self._gates],
            "approaching": [0, *on_ramps],
            "left": self._arrived + len(cars_on(self._exit)),
        }


def serve(channel: socket.socket) -> None:
    # By unwinding, these remove the files of a load that is under way.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    channel.setblocking(True)
    with channel, channel.makefile("rb") as lines, suppress(ConnectionError):  # the owner has gone
        requests = (json.loads(line) for line in lines if line.endswith(b"\n"))
        if (road := next(requests, None)) is None:
            return
        simulation = Simulation(road)
        for method, *arguments in requests:
            channel.sendall(json.dumps(getattr(simulation, method)(*arguments)).encode() + b"\n")


if __name__ == "__main__":
    serve(socket.socket(fileno=int(sys.argv[1])))
