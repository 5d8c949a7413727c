"""A scenario's keywords and what follows from them, before any check."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lwr_gym.arrays import Floats
from lwr_gym.flux import Flux, Greenshields
from lwr_gym.scenario.corridor import Bottleneck, OffRamp, OnRamp
from lwr_gym.scenario.coverage import ON_A_FACE, Cover, cover
from lwr_gym.scenario.disturbances import Signal
from lwr_gym.scenario.goals import Barrier
from lwr_gym.scenario.initial import Initial, Wave, fixed_cells
from lwr_gym.scenario.mismatch import Sensors, Uncertainty
from lwr_gym.scenario.units import Units

SIDES: dict[Any, tuple[int, ...]] = {"left": (0,), "right": (1,), "both": (0, 1), None: ()}
SHIELDS = (None, "cbf", "clf-cbf", "predictive")


@dataclass(frozen=True, kw_only=True)
class Keywords:
    # The road
    flux: Flux = field(default_factory=Greenshields)
    domain: tuple[float, float] = (-1.0, 1.0)
    lanes: Sequence[tuple[float, float]] = ()
    ramps: Sequence[OnRamp | OffRamp] = ()
    bottlenecks: Sequence[Bottleneck] = ()
    units: Units | None = None

    # Its traffic
    initial: Initial = field(default_factory=lambda: Wave(0.1, -0.1, phase=0.0))
    upstream: Signal | str = 0.1
    downstream: Signal | str = "free"
    demand: Signal | None = None

    # What simulates it
    plant: str = "lwr"
    cells: int = 100
    scheme: str = "godunov"
    uncertainty: Uncertainty | None = None

    # Episodes
    control_interval: float = 0.015
    horizon: float = 15.0
    starts: Sequence[float] = field(default=(0.0,), repr=False)
    held_out_starts: Sequence[float] = field(default=(), repr=False)
    # How many of each a scenario file lost, because they cannot be saved.
    dropped_starts: tuple[int, int] | None = field(default=None, repr=False, compare=False)
    split: str = "train"

    # The goal
    objective: str = "V"
    u_star: Any = 1 / 3  # a density, or one for each cell
    u_bar: float = 1 / 4
    barriers: Sequence[Barrier] = ()
    violation_weight: float = 10.0

    # Actions and observations
    side: str | None = "left"
    action_mode: str = "normalized"
    sensors: Sensors | None = None
    sections: int | None = None
    preview: int = 0
    noise: float = 0.0
    observe_margin: bool = True

    # The shield
    shield: str | None = None
    shield_margin: float = 0.0
    shield_penalty: float = 0.0
    alpha: float = 0.5
    beta: float = 1.0

    # The grid

    @property
    def length(self) -> float:
        return self.domain[1] - self.domain[0]

    @property
    def dx(self) -> float:
        return self.length / self.cells

    @cached_property
    def centres(self) -> Floats:
        centres: Floats = self.domain[0] + (np.arange(self.cells, dtype=np.float64) + 0.5) * self.dx
        centres.flags.writeable = False
        return centres

    def cell_at(self, position: float) -> int:
        """A position on a face belongs to the cell downstream of it."""
        return min(int((position - self.domain[0]) / self.dx + ON_A_FACE), self.cells - 1)

    def face_at(self, position: float) -> int:
        """The nearest face. Face i is the upstream end of cell i."""
        return int((position - self.domain[0]) / self.dx + 0.5 + ON_A_FACE)

    def cover(self, stretches: ArrayLike, refine: int = 1) -> Cover:
        """The cells that make up each of these rows (start, end)."""
        return cover(self.cell_lanes, (np.asarray(stretches) - self.domain[0]) / self.dx, refine)

    @cached_property
    def cell_lanes(self) -> Floats:
        lanes = np.ones(self.cells)
        for position, count in self.lanes:
            lanes[self.face_at(position) :] = count
        lanes.flags.writeable = False
        return lanes

    @property
    def lane_length(self) -> float:
        return self.length * float(self.cell_lanes.mean())

    @cached_property
    def fixed_cells(self) -> Floats | None:
        return fixed_cells(self.initial, self.centres)

    # Time

    @property
    def steps(self) -> int:
        """Control steps in an episode."""
        return math.ceil(self.horizon / self.control_interval * (1 - 1e-12))

    @property
    def crossing_steps(self) -> float:
        """Control steps that a vehicle needs for the road at free-flow speed."""
        return float(self.length / self.flux.derivative(0.0) / self.control_interval)

    # The goal

    @property
    def reference_V(self) -> float:
        """V of a road that is a tenth of u_max off its target throughout."""
        return self.lane_length * (0.1 * self.flux.u_max) ** 2 / 2

    @property
    def target(self) -> Floats:
        """u* of each cell."""
        return np.full(self.cells, self.u_star, dtype=np.float64)

    @property
    def bounded_stretches(self) -> list[Barrier]:
        """The whole road, and then each barrier."""
        return [Barrier(*self.domain, self.u_bar), *self.barriers]

    # Parts

    @cached_property
    def on_ramps(self) -> list[OnRamp]:
        return [ramp for ramp in self.ramps if isinstance(ramp, OnRamp)]

    @property
    def off_ramps(self) -> list[OffRamp]:
        return [ramp for ramp in self.ramps if isinstance(ramp, OffRamp)]

    @property
    def ramp_cells(self) -> list[int]:
        return [self.cell_at(ramp.position) for ramp in self.on_ramps]

    @cached_property
    def meters(self) -> list[OnRamp]:
        """The metered ramps, from upstream."""
        return sorted((ramp for ramp in self.on_ramps if ramp.metered), key=lambda r: r.position)

    @cached_property
    def queues(self) -> list[OnRamp | None]:
        """Where vehicles wait, from upstream: at the inlet (None), and on ramps."""
        ramps = sorted((ramp for ramp in self.on_ramps if ramp._queued), key=lambda r: r.position)
        return [*([] if self.demand is None else [None]), *ramps]

    @property
    def is_corridor(self) -> bool:
        """Whether it is more than the paper's road with plain on-ramps, and V to minimise."""
        parts = self.lanes or self.queues or self.off_ramps or self.bottlenecks
        return bool(parts) or self.objective != "V"

    @property
    def sensed(self) -> bool:
        """Whether the true state is known only through readings."""
        return self.sensors is not None or self.uncertainty is not None or self.plant != "lwr"

    # Inputs

    @property
    def controlled(self) -> tuple[int, ...]:
        """The ends that the action sets: 0 is the left, 1 the right."""
        return SIDES[self.side]

    @property
    def signals(self) -> dict[str, Signal | str]:
        """What acts from outside, by name. The action replaces a controlled end's signal."""
        signals: dict[str, Signal | str] = {"upstream": self.upstream}
        signals["downstream"] = self.downstream
        for index, ramp in enumerate(self.ramps):
            if isinstance(ramp, OnRamp):
                signals[f"ramps[{index}]"] = ramp.flow
        return signals if self.demand is None else signals | {"demand": self.demand}

    @cached_property
    def varying(self) -> list[int]:
        """Which of `signals` act and change with time. These have a preview."""
        replaced = {*self.controlled, *([] if self.demand is None else [0])}
        return [
            index
            for index, signal in enumerate(self.signals.values())
            if index not in replaced and not isinstance(signal, float | str)
        ]

    @cached_property
    def controls(self) -> list[int]:
        """The plant's input for each entry of an action. Meters come after the signals."""
        meters = range(len(self.signals), len(self.signals) + len(self.meters))
        return [*[0] * (0 in self.controlled), *meters, *[1] * (1 in self.controlled)]

    @property
    def control_positions(self) -> list[float]:
        ends = [self.domain[end] for end in self.controlled]
        return sorted([*ends, *(ramp.position for ramp in self.meters)])

    def effective_range(self, control: int) -> tuple[float, float]:
        """The densities of an end, or of another of `controls`, that differ in their effect."""
        flux = self.flux
        if self.scheme == "rusanov":
            return 0.0, flux.u_max
        if control == 1:
            return flux.critical_density, flux.u_max
        capacity = self.meters[control - len(self.signals)].capacity if control else None
        if capacity is None or capacity >= flux.capacity:
            return 0.0, flux.critical_density
        return 0.0, flux._free_density(capacity)

    @cached_property
    def action_ranges(self) -> Floats:
        """The effective range of each entry of an action, as rows (low, high)."""
        return np.array([self.effective_range(control) for control in self.controls])


KEYWORDS = tuple(keyword.name for keyword in fields(Keywords))
