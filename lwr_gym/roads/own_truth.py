"""A user's own simulator behind the sensors. docs/reference/own-plant.md has the protocol."""

import inspect
import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from lwr_gym import checks, extras
from lwr_gym.arrays import Floats, Integers
from lwr_gym.control.meters import Meters
from lwr_gym.notes import Note, note, warn
from lwr_gym.plant.junction_kernel import NONE
from lwr_gym.plant.kernel import LEFT, RIGHT
from lwr_gym.roads.truth import OutsideTruth, Truth
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.names import input_names
from lwr_gym.scenario.own_code import OwnPlant

_ROUNDING = 1e-6  # a simulator may reckon in single precision
_EMPTY = 0.01  # of the critical density
_LOST = 0.05  # of an episode's vehicles
_JUMP, _FEW = 0.25, 0.05  # of the vehicles on the road; of the jam density, the least they count as
_INHERITED: list[Any] = []  # kept, or their __del__ might end what the parent still uses
_EACH = {
    "density": "cell",
    "queues": "entrance, the inlet first",
    "flows": "face between or beside the cells",
}


class PlantError(ValueError):
    """The user's simulator raised, or gave a wrong answer."""


class Layout:
    """Between the plant's inputs and state, and the arrays that a simulator takes and gives."""

    def __init__(self, truth: Truth) -> None:
        road, junctions = truth.road, truth.plant.junctions
        self._road, self._meters = road, Meters(road)
        ramps = np.sort(
            junctions[(junctions["source"] != NONE) & ~junctions["inlet"]], order="face"
        )
        inlet = junctions[junctions["inlet"]]
        gates = np.concatenate([inlet, ramps])
        self._sources, self._fed = gates["source"], ramps["face"].astype(np.int64)
        places = np.r_[[NONE] * (not len(inlet)), gates["queue"]].astype(np.int64)
        self._queued, self._places = places != NONE, places[places != NONE]
        self._signs = road.controls[len(road.controls) - len(road.signs) :]
        self._dark = road.action_ranges[len(road.controls) - len(road.signs) :, 1]
        self._exits = junctions[(junctions["share"] > 0) | (junctions["share_input"] != NONE)]
        changing = [*road.varying, *[RIGHT] * (RIGHT in road.controlled)]
        self.signals = {
            road.inputs[i].name: i for i in changing if i != LEFT and i not in self._sources
        }
        self._lane_lengths = road.cell_lanes * road.dx
        self.sizes = {"density": road.cells, "queues": len(places), "flows": road.cells + 1}
        jam = road.flux.u_max
        self.scales = {"density": jam, "queues": jam * road.length, "flows": road.flux.capacity}

    def offered(self, inputs: Floats) -> Floats:
        if self._queued[0]:
            return inputs[self._sources]
        flux = self._road.flux
        sent = self._road.cell_lanes[0] * flux(min(inputs[LEFT], flux.critical_density))
        return np.r_[max(sent, 0.0), inputs[self._sources]]

    def orders(self, inputs: Floats, queues: Floats) -> tuple[Floats, Floats, Floats]:
        """Where the scenario has no queue, those who wait take the place of new arrivals."""
        held = np.where(self._queued, 0.0, queues / self._road.control_interval)
        signs = inputs[self._signs]
        signs = np.where(signs >= self._dark * (1 - _ROUNDING), self._dark, signs)
        return (self.offered(inputs) - held).clip(min=0), self._meters.in_force(inputs), signs

    def write(self, answer: dict[str, Floats], u: Floats) -> None:
        u[1 : self._road.cells + 1] = answer["density"]
        u[self._places] = answer["queues"][self._queued]

    def count(
        self, inputs: Floats, before: dict[str, Floats], after: dict[str, Floats]
    ) -> tuple[Floats, Floats, Floats]:
        """The plant's five flows; each cell's mean density and flow per lane; and the vehicles
        that came on, and that vanished."""
        road, dt = self._road, self._road.control_interval
        arrivals = self.orders(inputs, before["queues"])[0]
        entering = arrivals - (after["queues"] - before["queues"]) / dt
        gained = (after["density"] - before["density"]) * self._lane_lengths / dt
        shares, exits = np.zeros(road.cells + 1), self._exits
        given = exits["share_input"]
        shares[exits["face"]] = np.where(given == NONE, exits["share"], inputs[given])
        if (flows := after.get("flows")) is None:
            net = -gained
            net[self._fed] += entering[1:]
            staying = np.r_[1.0, np.cumprod(1 - shares[:-1])]
            flows = staying * np.cumsum(np.r_[entering[0], net] / staying)
        exited = shares @ flows
        outflow = flows[-1] * (1 - shares[-1])
        vanished = entering.sum() - gained.sum() - exited - outflow
        refused = (self.offered(inputs) - entering)[1:][~self._queued[1:]].sum()
        five = entering[0], outflow, entering[1:].sum(), exited, refused

        leaving = flows[1:].clip(min=0) / road.cell_lanes
        # Between its two ends, a step tells nothing of when an empty cell began to fill.
        empty = (
            np.minimum(before["density"], after["density"]) < _EMPTY * road.flux.critical_density
        )
        mean = (before["density"] + after["density"]) / 2
        mean = np.where(empty, leaving / road.flux.derivative(0.0), mean)
        return (
            np.array(five).clip(min=0),
            np.array([mean, leaving]),
            np.r_[entering.sum(), vanished] * dt,
        )


class OwnTruth(OutsideTruth):
    """A simulator for each road, from its first reset."""

    _prefix = "plant"

    def __init__(self, scenario: Scenario, count: int) -> None:
        assert isinstance(scenario.plant, OwnPlant)
        self._name = scenario.plant
        self._name.given()
        super().__init__(scenario, count)
        self._layout = Layout(self)
        self._balances = np.zeros((count, 2))
        self._said: dict[str, Note] = {}
        self._process = os.getpid()
        self._simulators: dict[int, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_simulators": {}, "_reached": {}}

    @property
    def memory(self) -> dict[str, np.ndarray]:
        return super().memory | {"plant_balances": self._balances}

    def watch_traffic(self) -> Floats:
        return self._sightings

    def notes(self) -> list[Note]:
        return list(self._said.values())

    def reset(self, road: int, key: int, cells: Floats) -> None:
        self._keys[road], self.first[road] = key, cells
        answer = self._begin(road)
        self._layout.write(answer, self.arrays.u[road])
        self._balances[road] = answer["density"] @ self.road.cell_lanes * self.road.dx, 0.0
        self._reached[road] = self._point(road, 0), answer

    def advance(self, clock: Integers, first: int, stop: int) -> None:
        self._leave_to_parent()
        for road in range(first, stop):
            if (step := int(clock[road])) < self.task.steps:
                self._advance(road, step)

    def _advance(self, road: int, step: int) -> None:
        u, inputs = self.arrays.u[road], self.arrays.inputs[road]
        reached = self._reached.pop(road, None)
        if reached and reached[0] == self._point(road, step):
            before = reached[1]
        else:
            before = self._replay(road, step)
        self._record(road, step)
        after = self._step(road, step, before)
        self._reached[road] = self._point(road, step + 1), after
        self._layout.write(after, u)
        counted = self._layout.count(inputs, before, after)
        self.arrays.flows[road], self._sightings[:, road], balance = counted
        self._balances[road] += balance
        self._check_step(step, before["density"], abs(balance[1]))
        if "flows" not in after and "estimated" not in self._said:
            text = (
                f"The plant {self._name} reports no flows. So throughput, distance, delay, speeds "
                "and travel time are estimated from its densities and queues, as if no vehicle "
                "were lost and each off-ramp took its share."
            )
            self._said["estimated"] = note("estimated_speeds", text)
        if step + 1 == self.task.steps:
            self._check_balance(*self._balances[road])

    def _check_step(self, step: int, density: Floats, vanished: float) -> None:
        """Densities in another unit jump in the first step, and nearly balance over an episode."""
        lengths = self.road.cell_lanes * self.road.dx
        vehicles = max(density @ lengths, _FEW * self.road.flux.u_max * lengths.sum())
        if vanished > _JUMP * vehicles and "jump" not in self._said:
            text = (
                f"In step {step + 1:,}, the densities and queues of the plant {self._name} differ "
                f"from its flows by {vanished:.3g} vehicles. density must be per lane, and flows "
                "over all lanes, in the scenario's units."
            )
            self._said["jump"] = warn("own_plant", text)

    def _check_balance(self, vehicles: float, vanished: float) -> None:
        if abs(vanished) > _LOST * vehicles > 0 and "balance" not in self._said:
            text = (
                f"The flows of the plant {self._name} do not add up: in an episode "
                f"{abs(vanished) / vehicles:.0%} {'fewer' if vanished > 0 else 'more'} vehicles "
                "left the road than its densities and queues imply. density must be per lane, and "
                "flows over all lanes, in the scenario's units."
            )
            self._said["balance"] = warn("own_plant", text)

    def _replay(self, road: int, steps: int) -> dict[str, Floats]:
        answer = self._begin(road)
        for step in range(steps):
            answer = self._step(road, step, answer)
        if not np.allclose(answer["density"], self.arrays.u[road, 1 : self.road.cells + 1]):
            text = (
                f"The plant {self._name} replayed an episode and came to another state, so the "
                "road jumps. Let it draw only from the seed that reset gives it."
            )
            self._said["replay"] = warn("own_plant", text)
        return answer

    def _begin(self, road: int) -> dict[str, Floats]:
        self._leave_to_parent()
        self._reached.pop(road, None)
        if road not in self._simulators:
            self._simulators[road] = self._make()
        cells, seed = self._start_of(road)
        self._call("in reset", self._simulators[road].reset, self.road, cells.copy(), seed)
        return {"density": cells, "queues": np.zeros(self._layout.sizes["queues"])}

    def _make(self) -> Any:
        made = self._call("when it was made", self._name.given())
        for method in ("reset", "step"):
            if not callable(getattr(made, method, None)):
                raise PlantError(
                    f"the plant {self._name} made {checks.quote(made)}, which has no {method}(). "
                    "It needs reset(scenario, density, seed) and step(arrivals, meters, signs)."
                )
        if any(made is other for other in self._simulators.values()):
            raise PlantError(
                f"the plant {self._name} gave two roads the same simulator. Return a new one from "
                "each call, or use one road."
            )
        if self._layout.signals and not _takes_signals(made.step):
            names, keys = input_names(self.road), self._layout.signals
            given = (key + f" ({names[i]})" * (names[i] != key) for key, i in keys.items())
            raise PlantError(
                f"the plant {self._name} cannot take {', '.join(given)}, which may change during "
                "an episode. Write step(self, arrivals, meters, signs, signals) to get it in that "
                "dict, or give it as one number."
            )
        return made

    def _step(self, road: int, step: int, before: dict[str, Floats]) -> dict[str, Floats]:
        inputs, layout, method = (
            self._history[road, step],
            self._layout,
            self._simulators[road].step,
        )
        if layout.signals:
            signals = {name: float(inputs[index]) for name, index in layout.signals.items()}
            method = partial(method, signals=signals)
        when = f"in step {step + 1:,}" + f" of road {road}" * (len(self.first) > 1)
        answer = self._call(when, method, *layout.orders(inputs, before["queues"]))
        try:
            return self._checked(answer)
        except ValueError as error:
            raise PlantError(f"{when}, the plant {self._name} returned {error}") from None

    def _call(self, when: str, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            extras.name_missing(error)
            raise PlantError(f"{when}, the plant {self._name} raised {error!r}") from error

    def _checked(self, answer: Any) -> dict[str, Floats]:
        if not isinstance(answer, Mapping):
            raise ValueError(f"{checks.quote(answer)}, not a dict of density, queues and flows")
        checks.refuse_unknown("field", answer, _EACH)
        found = {}
        for field, size in self._layout.sizes.items():
            if (given := answer.get(field)) is None:
                if field == "flows":
                    continue
                raise ValueError(f"no {field}. It needs one number for each {_EACH[field]}.")
            try:
                array = np.asarray(given).astype(np.float64, casting="same_kind")
            except (RuntimeError, TypeError, ValueError):
                raise ValueError(f"{field} = {checks.quote(given)}, not numbers") from None
            if array.shape != (size,):
                raise ValueError(
                    f"{field} of shape {array.shape}, not {(size,)}: one number for each "
                    f"{_EACH[field]}"
                )
            scale = self._layout.scales[field]
            if not (fine := (array >= -_ROUNDING * scale) & (array < scale / _ROUNDING**2)).all():
                index = int(fine.argmin())
                raise ValueError(
                    f"{field}[{index}] = {array[index]:g}, which is "
                    + ("negative" if array[index] < 0 else "no finite amount of traffic")
                )
            found[field] = np.maximum(array, 0.0)
        return found

    def _leave_to_parent(self) -> None:
        """A fork's copy of a simulator may share a process or a file with the original."""
        if self._process != os.getpid():
            _INHERITED.append(self._simulators)
            self._process, self._simulators, self._reached = os.getpid(), {}, {}

    def close(self) -> None:
        self._leave_to_parent()
        self._reached.clear()
        while self._simulators:
            getattr(self._simulators.popitem()[1], "close", lambda: None)()


def _takes_signals(step: Any) -> bool:
    try:
        inspect.signature(step).bind_partial(signals={})
    except (TypeError, ValueError):
        return False
    return True
