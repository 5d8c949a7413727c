"""One SUMO simulation, as a program that answers lines of JSON on a socket until that closes.

libsumo holds one simulation per process, so this file runs as a script.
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
from types import ModuleType
from typing import Any

import libsumo
import sumo

if __name__ == "__main__":  # lwr_gym's own imports would double the time that this takes to start
    sys.modules["lwr_gym"] = ModuleType("lwr_gym")
    sys.modules["lwr_gym"].__path__ = [str(Path(__file__).parents[1])]

from lwr_gym.sumo.gates import Gate, Meter
from lwr_gym.sumo.routing import Router

_STANDSTILL = 0.01  # m/s; SUMO takes no limit of 0
# With longer steps (s), cars that all enter at an edge's very start cannot fill its lanes.
_COARSE_STEP = 0.5
# The scores look at each car's speed this often, in s. But a look costs most of a step.
_LOOK_EVERY, _FEWEST_STEPS_PER_LOOK = 2.0, 4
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


class Simulation:
    """`road` comes from `network.describe`. Lengths are metres, and times seconds."""

    def __init__(self, road: dict[str, Any]) -> None:
        self._road, self._files = road, road["files"]
        self._edges: dict[str, dict[str, Any]] = road["edges"]
        netconvert = Path(sumo.SUMO_HOME, "bin", "netconvert").absolute()
        with _on_disk(self._files):
            command = [str(netconvert), *_NETCONVERT.split()]
            done = subprocess.run(command, capture_output=True, text=True)
            if done.returncode:
                raise RuntimeError(f"netconvert: {done.stderr.strip()}")
            net = Path("net.xml").read_text(encoding="utf-8")
        self._files = {"net.xml": net, "drivers.xml": self._files["drivers"]}

    def reset(self, seed: int, columns: list[list[Any]]) -> dict[str, Any]:
        """Begin with the cars of `translation.place`."""
        road = self._road
        with _on_disk(self._files):
            options = ["-n", "net.xml", "-a", "drivers.xml", "--seed", str(seed)]
            options += ["--step-length", str(road["step"]), *_OPTIONS.split()]
            options += ["--extrapolate-departpos"] * (road["step"] > _COARSE_STEP)
            if libsumo.isLoaded():
                libsumo.load(options)
            else:
                libsumo.start(["sumo", *options])
        self._router = Router(road)
        self._gates = [
            Gate(edge, self._edges[edge]["lanes"], road["step"], self._router)
            for edge in road["gates"]
        ]
        self._meters = [
            Meter([self._edges[e] for e in link], road["step"]) for link in road["meters"]
        ]
        self._open_lanes: dict[str, int] = {}
        for index, (speed, cars) in enumerate(columns):
            self._place(f"first{index}", speed, cars)
        return self._count()

    def _place(self, name: str, speed: float, cars: list[Any]) -> None:
        """Each car drives as fast as its gap allows, and can stop behind the one ahead."""
        road = self._road
        for number, (edge, lane, position, gap) in enumerate(cars):
            car = f"{name}.{number}"
            libsumo.vehicle.add(car, self._router.route_from(edge), "car")
            wanted = road["limit"] * libsumo.vehicle.getSpeedFactor(car)
            safe = math.sqrt(speed**2 + libsumo.vehicle.getDecel(car) * gap)
            speed = min(wanted, libsumo.vehicle.getMaxSpeed(car), gap / road["headway"], safe)
            libsumo.vehicle.moveTo(car, f"{edge}_{lane}", position)
            libsumo.vehicle.setPreviousSpeed(car, speed)
            self._router.follow(car, edge)

    def advance(self, orders: dict[str, Any], watched: bool = False) -> dict[str, Any]:
        """One control step, under the orders of `Translation.orders`.

        If it is `watched`, the answer has the means of each cell's cars and of their summed speeds.
        """
        steps, cells = self._road["steps"], self._road["cells"]
        stride = max(_FEWEST_STEPS_PER_LOOK, round(_LOOK_EVERY / self._road["step"]))
        looks = range(steps, 0, -stride)
        sightings = [0.0] * cells, [0.0] * cells
        for edge, limit in orders["limits"].items():
            libsumo.edge.setMaxSpeed(edge, min(max(limit, _STANDSTILL), self._road["limit"]))
        for edge, lanes in orders["open_lanes"].items():
            self._leave_open(edge, lanes)
        self._router.divide(orders["shares"])
        for step in range(1, steps + 1):
            self._router.steer()
            for gate, (rate, arrived, arriving) in zip(self._gates, orders["gates"], strict=True):
                gate.offer(rate, arrived + arriving * step / steps)
            for meter, rate in zip(self._meters, orders["meters"], strict=True):
                meter.pace(rate)
            libsumo.simulation.step()
            self._router.collect()
            for gate in self._gates:
                gate.collect()
            if watched and step in looks:
                self._look(*sightings, weight=1 / len(looks))
        for gate in self._gates:
            gate.withdraw()
        return self._count() | ({"sightings": sightings} if watched else {})

    def _look(self, cars: list[float], speeds: list[float], weight: float) -> None:
        position, speed = libsumo.vehicle.getLanePosition, libsumo.vehicle.getSpeed
        width = self._road["cell_length"]
        for name, edge in self._edges.items():
            if (start := edge["at"]) is not None:
                last = edge["length"] - 1e-3  # its very end is the next cell's start
                for car in libsumo.edge.getLastStepVehicleIDs(name):
                    cell = int((start + min(position(car), last)) / width)
                    cars[cell] += weight
                    speeds[cell] += weight * speed(car)

    def _leave_open(self, edge: str, lanes: int) -> None:
        """Those on the right."""
        width = self._edges[edge]["lanes"]
        if lanes != self._open_lanes.get(edge, width):
            self._open_lanes[edge] = lanes
            for lane in range(width):
                libsumo.lane.setDisallowed(f"{edge}_{lane}", [] if lane < lanes else ["passenger"])
            for car in libsumo.vehicle.getIDList():  # or it learns of that only on its next edge
                libsumo.vehicle.updateBestLanes(car)

    def _count(self) -> dict[str, Any]:
        """Where the road's cars are, and how many have come and gone since the reset."""
        cars_on, position = libsumo.edge.getLastStepVehicleIDs, libsumo.vehicle.getLanePosition
        beside = {name: len(cars_on(name)) for name, e in self._edges.items() if e["at"] is None}
        return {
            "positions": {
                name: [edge["at"] + position(car) for car in cars_on(name)]
                for name, edge in self._edges.items()
                if name not in beside
            },
            "entered": [gate.entered for gate in self._gates],
            "taken": [gate.taken for gate in self._gates],
            "approaching": [beside.get(edge, 0) for edge in self._road["gates"]],
            "left": {edge: gone + beside[edge] for edge, gone in self._router.arrived.items()},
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
