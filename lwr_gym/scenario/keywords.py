"""A scenario's keywords and what follows from them, before any check."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.plant.grid import count_substeps
from lwr_gym.scenario.corridor import Barrier, OnRamp
from lwr_gym.scenario.disturbances import Schedule, Signal, WeightedShare
from lwr_gym.scenario.geometry import Geometry
from lwr_gym.scenario.initial import Initial, Wave
from lwr_gym.scenario.mismatch import Sensors, Uncertainty
from lwr_gym.scenario.own_code import SHIELDS as SHIELDS
from lwr_gym.scenario.own_code import OwnCode, OwnShield

SIDES: dict[Any, tuple[int, ...]] = {"left": (0,), "right": (1,), "both": (0, 1), None: ()}
# "left" on a corridor and None on a network. As an object of its own, it differs from a given one.
UNSAID_SIDE: str = type("Unsaid", (str,), {})("left")
_CERTAIN = Uncertainty()
# All settings above a max_rate act alike, so they get only this share of an action's range.
_OFF_SHARE = 0.2


class Input(NamedTuple):
    """Something that acts on the road from outside."""

    name: str
    signal: Any
    kind: str  # "density", "flow", an off-ramp's "share", a fork's "turn", or closed "lanes"
    cell: int  # where it acts


@dataclass(frozen=True, kw_only=True)
class Keywords(Geometry):
    # The traffic
    initial: Initial = field(default_factory=lambda: Wave(0.1, -0.1, phase=0.0))
    upstream: Signal | str = 0.1
    downstream: Signal | str = "free"
    demand: Signal | None = None

    # What simulates it
    plant: Any = "lwr"  # once checked, a text
    drivers: str | Mapping[str, Any] | None = None
    scheme: str = "godunov"
    uncertainty: Uncertainty | None = None
    truth: Mapping[str, Any] | None = None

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
    reward: Any = None  # once checked, a text or None

    # Actions and observations
    side: str | None = UNSAID_SIDE
    action_mode: str = "normalized"
    sensors: Sensors | None = None
    sections: int | None = None
    preview: int = 0
    noise: float = 0.0
    observe_margin: bool = True
    observe_readings: bool = False
    observation: Any = None  # likewise

    # The shield
    shield: Any = None  # likewise
    default_shield: str = "predictive"
    shield_margin: float = 0.0
    shield_penalty: float = 0.0
    alpha: float = 0.5
    beta: float = 1.0

    # Pairs of a keyword and the line that a scenario file lacks, or of a note's kind and its text.
    assumed: Sequence[tuple[str, str]] = field(default=(), repr=False, compare=False)
    remarks: Sequence[tuple[str, str]] = field(default=(), repr=False, compare=False)

    @cached_property
    def fixed_cells(self) -> Floats | None:
        """The initial cells if every episode has the same."""
        if isinstance(self.initial, Wave):
            random = any(low < high for low, high in self.initial._ranges)
            return None if random else self.initial._cells([0, 0, 0], self.centres)
        return None if isinstance(self.initial, str) else np.full(self.cells, self.initial)

    # Time

    @property
    def steps(self) -> int:
        """Control steps in an episode."""
        return math.ceil(self.horizon / self.control_interval * (1 - 1e-12))

    def substeps(self, refine: int = 1) -> int:
        """The plant's in a control step, on a grid `refine` times as fine."""
        return count_substeps(self.flux, self.scheme, self.dx / refine, self.control_interval)

    @property
    def split_starts(self) -> Sequence[float]:
        """Those that episodes are drawn from."""
        return (self.split == "test" and self.held_out_starts) or self.starts

    @property
    def crossing_steps(self) -> float:
        """Control steps that a vehicle needs for the road at free-flow speed."""
        return float(self.route_length / self.flux.derivative(0.0) / self.control_interval)

    # The goal

    @property
    def reference_V(self) -> float:
        """V of a road that is a tenth of u_max off its target throughout."""
        return self.lane_length * (0.1 * self.flux.u_max) ** 2 / 2

    @property
    def bound_density(self) -> float:
        """The highest safe root-mean-square density, which `u_bar` stands for."""
        return self.u_bar / math.sqrt(self.lane_length)

    def u_bar_for(self, bound_density: float) -> float:
        """The `u_bar` under which this root-mean-square density is the highest safe one."""
        return bound_density * math.sqrt(self.lane_length)

    @property
    def target(self) -> Floats:
        """u* of each cell."""
        return np.full(self.cells, self.u_star, dtype=np.float64)

    @property
    def bounded_stretches(self) -> list[Barrier]:
        """The whole road, and then each barrier."""
        return [Barrier(*self.domain, self.u_bar), *self.barriers]

    # A user's functions

    @property
    def _functions(self) -> dict[str, OwnCode]:
        """By keyword."""
        given = {"reward": self.reward, "observation": self.observation, "shield": self.shield}
        return {key: own for key, own in given.items() if isinstance(own, OwnCode)}

    @property
    def _our_shield(self) -> str | None:
        """Alone, or after a user's."""
        return self.shield.followed_by if isinstance(self.shield, OwnShield) else self.shield

    # Parts

    @property
    def entries(self) -> list[int]:
        """The cells into which a demand enters."""
        sources = [link.name for link in self.links if link.demand is not None]
        return [self.network.cells[name][0] for name in sources] + [0] * (self.demand is not None)

    @cached_property
    def _waiting(self) -> dict[int, OnRamp | None]:
        ramps = [(self.face_of(ramp), ramp) for ramp in self.on_ramps if ramp._queued]
        return dict(sorted([*ramps, *((cell, None) for cell in self.entries)], key=lambda q: q[0]))

    @cached_property
    def queues(self) -> list[OnRamp | None]:
        """Where vehicles wait, along the axis: at the inlet or a source (None), and on ramps."""
        return list(self._waiting.values())

    @property
    def queue_cells(self) -> list[int]:
        """The cell that each of `queues` feeds."""
        return list(self._waiting)

    @property
    def is_plain_road(self) -> bool:
        """Whether it is the paper's road, at most with plain on-ramps, and V is to be minimised."""
        parts = self.lanes or self.queues or self.off_ramps or self.bottlenecks
        return not (parts or self.speed_limits or self.incidents) and self.objective == "V"

    @property
    def sensed(self) -> bool:
        """Whether the true state is known only through readings."""
        return self.sensors is not None or not self.exact_model

    @property
    def exact_model(self) -> bool:
        return self.uncertainty is None and self.truth is None and self.plant == "lwr"

    @property
    def spread(self) -> Uncertainty:
        """`uncertainty`, or without one, one that changes nothing."""
        return self.uncertainty or _CERTAIN

    @property
    def drop_ranges(self) -> Floats:
        """For each bottleneck, the least and the most that its true drop can be."""
        ranges = self.spread.drop or [[neck.drop] * 2 for neck in self.bottlenecks]
        return np.broadcast_to(np.reshape(ranges, (-1, 2)), (len(self.bottlenecks), 2))

    @property
    def keeps_order(self) -> bool:
        """Whether a fuller road stays fuller in every cell. Drops and forks break that."""
        return not (any(link.share is not None for link in self.links) or self.drop_ranges.any())

    # Inputs

    @property
    def controlled(self) -> tuple[int, ...]:
        """The ends that the action sets: 0 is the left, 1 the right."""
        return SIDES[self.side]

    @cached_property
    def inputs(self) -> list[Input]:
        """The action replaces a controlled end's signal. The incidents come last."""
        inputs = [
            Input("upstream", self.upstream, "density", 0),
            Input("downstream", self.downstream, "density", self.cells - 1),
        ]
        ramps = [(f"ramps[{index}]", r, self.face_of(r)) for index, r in enumerate(self.ramps)]
        inputs += [
            Input(name, r.flow, "flow", at) for name, r, at in ramps if isinstance(r, OnRamp)
        ]
        inputs.append(Input("demand", self.demand, "flow", 0))
        shares = [Input(name, getattr(r, "share", None), "share", at) for name, r, at in ramps]
        for link in self.links:
            name, cells = f"links[{link.name}]", self.network.cells[link.name]
            inputs.append(Input(f"{name}.demand", link.demand, "flow", cells[0]))
            inputs.append(Input(f"{name}.downstream", link.downstream, "density", cells[-1]))
            shares.append(Input(f"{name}.share", link.share, "turn", cells[0]))
        inputs += [share for share in shares if not isinstance(share.signal, float)]
        for index, incident in enumerate(self.incidents):
            inputs.append(Input(f"incidents[{index}]", incident, "lanes", self.face_of(incident)))
        return [given for given in inputs if given.signal is not None]

    @property
    def signals(self) -> dict[str, Any]:
        """Those of `inputs`, by name."""
        return {given.name: given.signal for given in self.inputs}

    @cached_property
    def _drawn_signals(self) -> list[Any]:
        """Those of `inputs`, as an episode draws them."""
        return [
            WeightedShare(signal, self._flows_before(cell))
            if kind in ("share", "turn") and isinstance(signal, Schedule)
            else signal
            for _, signal, kind, cell in self.inputs
        ]

    def _flows_before(self, face: int) -> list[Signal]:
        """Those whose vehicles can reach it."""
        flows = [given for given in self.inputs if given.kind == "flow"]
        if not self.links:
            return [given.signal for given in flows if given.cell < face]
        link_of, reached = self.network.link_of, set[str]()
        pending = list(self.network.before(link_of[face]))
        while pending:
            if (link := pending.pop()).name not in reached:
                reached.add(link.name)
                pending += self.network.before(link)
        behind = range(self.network.cells[link_of[face].name].start, face)
        return [g.signal for g in flows if link_of[g.cell].name in reached or g.cell in behind]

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
        """The plant's input for each entry of an action: the left end, the ramps' meters, the right
        end, the metered links, and the signs. All but the ends come after `inputs`."""
        first, meters = len(self.inputs), len(self.meters)
        own = range(first, first + meters + len(self.metered_links) + len(self.signs))
        left, right = ([end] * (end in self.controlled) for end in (0, 1))
        return [*left, *own[:meters], *right, *own[meters:]]

    @property
    def control_kinds(self) -> list[str]:
        """Of each entry of an action. All but a sign's are densities."""
        left, right = (["end"] * (end in self.controlled) for end in (0, 1))
        roads = ["link"] * len(self.metered_links) + ["sign"] * len(self.signs)
        return [*left, *["meter"] * len(self.meters), *right, *roads]

    @property
    def control_positions(self) -> list[float]:
        """On the axis."""
        ends = [self.domain[end] for end in self.controlled]
        fed = self.centres[[self.face_of(ramp) for ramp in self.meters]].tolist()
        ramps = fed if self.links else [self.on_axis(ramp.position) for ramp in self.meters]
        held = [self.network.cells[link.name][-1] for link in self.metered_links]
        held += [self.cells_under(sign)[0] for sign in self.signs]
        return [*sorted([*ends, *ramps]), *self.centres[held].tolist()]

    def effective_range(self, control: int) -> tuple[float, float]:
        """The settings of an end, or of another of `controls`, that differ in their effect."""
        flux, own = self.flux, control - len(self.inputs)
        if self.scheme == "rusanov":
            return 0.0, flux.u_max
        if control == 1:
            return flux.critical_density, flux.u_max
        if (index := own - len(self.meters) - len(self.metered_links)) >= 0:
            return self.signs[index].lowest, self.top_speed(self.cells_under(self.signs[index])[0])
        if not 0 <= own < len(self.meters):
            return 0.0, flux.critical_density
        ramp = self.meters[own]
        low, high = self._setting(ramp, ramp.min_rate), self._setting(ramp, math.inf)
        if ramp.max_rate is not None and ramp.max_rate > ramp.min_rate:
            high = min(high, low + (self._setting(ramp, ramp.max_rate) - low) / (1 - _OFF_SHARE))
        return low, high

    def _setting(self, ramp: OnRamp, rate: float) -> float:
        """The least at which its meter would let this flow by, or all that the ramp carries."""
        flux, lanes = self.flux, self.meter_lanes(ramp)
        most = min(ramp.capacity or math.inf, flux.capacity)
        flow = most if rate >= (ramp.capacity or flux.capacity) else rate / lanes
        return flow and (
            flux.critical_density if flow >= flux.capacity else flux._free_density(flow)
        )

    def off_above(self, ramp: OnRamp) -> float:
        """The highest setting at which a meter with a `max_rate` is still on, or infinity."""
        if ramp.max_rate is None:
            return math.inf
        top, highest = self._setting(ramp, math.inf), self._setting(ramp, ramp.max_rate)
        highest += 1e-5 * top  # so that max_rate itself survives an action's single precision
        return highest if highest < top else math.inf

    @cached_property
    def highest_on(self) -> Floats:
        """`off_above` for each entry of an action."""
        settings = np.full(len(self.controls), math.inf)
        settings[np.equal(self.control_kinds, "meter")] = [*map(self.off_above, self.meters)]
        return settings

    def meter_lanes(self, ramp: OnRamp) -> float:
        """A ramp that can carry more than a lane is that much wider."""
        return max(1.0, (ramp.capacity or 0.0) / self.flux.capacity)

    @cached_property
    def action_ranges(self) -> Floats:
        """The effective range of each entry of an action, as rows (low, high)."""
        return np.array([self.effective_range(control) for control in self.controls])

    def _by_kind(self, otherwise: Any, **settings: Any) -> Floats:
        kinds = np.array(self.control_kinds)
        return np.select([kinds == kind for kind in settings], list(settings.values()), otherwise)

    @property
    def control_limits(self) -> Floats:
        """The settings that each control takes at all, as rows (low, high)."""
        low, high = self.action_ranges.T
        return np.c_[self._by_kind(low, end=0.0), self._by_kind(self.flux.u_max, sign=high)]

    @property
    def backup(self) -> Floats:
        """The shield's last resort. What would store vehicles on the road itself stays open."""
        low, high = self.action_ranges.T
        return self._by_kind(high, end=0.0, meter=low)

    @property
    def open_settings(self) -> Floats:
        """No control: everything lets by all that it can."""
        low, high = self.action_ranges.T
        return self._by_kind(np.clip(self.flux.critical_density, low, high), sign=high)

    @property
    def target_settings(self) -> Floats:
        """u* at each control, and no limit on the signs."""
        targets = self.target[[self.cell_at(x) for x in self.control_positions]]
        return self._by_kind(targets, sign=self.action_ranges[:, 1]).clip(*self.control_limits.T)


KEYWORDS = tuple(keyword.name for keyword in fields(Keywords))
