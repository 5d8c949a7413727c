"""A corridor of ours, in km and hours, rebuilt in UXsim and in sym-metanet.

Each peer gets the same lanes, ramps, shares and demands, and begins with an empty road. Building
is not timed. `stepped` sets the meters and reads the road at every control step, as an env must;
`at_once` runs the whole episode in one call, and does neither.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from lwr_gym.arrays import Floats

HOUR, KM = 3600, 1000
PLATOON = 5  # UXsim's default
RAMP_LENGTH = 250  # in metres: just more than a platoon covers in a step


def _sections(road: Any) -> list[tuple[float, float, int]]:
    """Start, end and lanes of each stretch between two parts."""
    cuts = {*road.domain, *(x for x, _ in road.lanes), *(ramp.position for ramp in road.ramps)}
    return [(a, b, int(road.cell_lanes[road.cell_at(a)])) for a, b in pairwise(sorted(cuts))]


class UXsim:
    """In its C++ mode, on one thread, without vehicle logs. It has no capacity drop."""

    def __init__(self, road: Any, demands: dict[Any, Floats]) -> None:
        from uxsim import World

        self._road, flux = road, road.flux
        wave_speed = -flux.derivative(flux.u_max)
        world = self._world = World(
            cpp=True,
            deltan=PLATOON,
            reaction_time=HOUR / (wave_speed * flux.u_max),
            tmax=road.horizon * HOUR + 60,  # so that its closing analysis is not timed
            vehicle_logging_timestep_interval=0,
            print_mode=0,
            save_mode=0,
            show_progress=0,
            random_seed=0,
        )

        self._build(demands)
        world.finalize_scenario()

    def _link(self, start: str, end: str, metres: float, lanes: int = 1, **keywords: Any) -> Any:
        world, flux = self._world, self._road.flux
        for name in (start, end):
            if name not in world.NODES_NAME_DICT:
                world.addNode(name, 0, 0)
        keywords["free_flow_speed"] = flux.derivative(0.0) * KM / HOUR
        keywords |= {"jam_density_per_lane": flux.u_max / KM, "number_of_lanes": lanes}
        return world.addLink(f"{start} to {end}", start, end, metres, **keywords)

    def _build(self, demands: dict[Any, Floats]) -> None:
        road, link = self._road, self._link
        self._links = [link(f"{a}", f"{b}", (b - a) * KM, n) for a, b, n in _sections(road)]
        self._meters = [
            (link(f"on {ramp.position}", f"{ramp.position}", RAMP_LENGTH), ramp.capacity or 0.0)
            for ramp in road.meters
        ]
        for ramp in road.off_ramps:
            link(f"{ramp.position}", f"off {ramp.position}", RAMP_LENGTH)
        for position, flows in demands.items():
            origin = f"{position}" if position == road.domain[0] else f"on {position}"
            for ramp in sorted(road.off_ramps, key=lambda ramp: ramp.position):
                if ramp.position > position:
                    self._send(origin, f"off {ramp.position}", ramp.share * flows)
                    flows = (1 - ramp.share) * flows
            self._send(origin, f"{road.domain[1]}", flows)

    def _send(self, origin: str, destination: str, flows: Floats) -> None:
        arrived = np.r_[0, flows.cumsum()] * self._road.control_interval
        times = np.arange(len(arrived)) * self._road.control_interval * HOUR
        for time in np.interp(np.arange(PLATOON / 2, arrived[-1], PLATOON), arrived, times):
            self._world.addVehicle(origin, destination, time)

    def stepped(self) -> float:
        """Returns the time spent on the mainline."""
        vehicles = 0.0
        for _ in range(self._road.steps):
            for meter, capacity in self._meters:
                meter.capacity_out = capacity / HOUR
            self._world.exec_simulation(duration_t2=round(self._road.control_interval * HOUR, 6))
            vehicles += sum(link.num_vehicles for link in self._links)
        return vehicles * self._road.control_interval

    def at_once(self) -> None:
        self._world.exec_simulation(duration_t2=self._road.horizon * HOUR)


class Metanet:
    """METANET on our cells, as one CasADi function of three steps of 10 s."""

    SUBSTEPS = 3

    def __init__(self, road: Any, demands: dict[float, Floats]) -> None:
        import casadi

        network = self._network(road)
        dynamics = self._dynamics(network, road.control_interval / self.SUBSTEPS)
        arguments = dynamics.sx_in()
        state = arguments[0]
        for _ in range(self.SUBSTEPS):
            state = dynamics(state, *arguments[1:])
        self._step = casadi.Function("step", arguments, [state])
        self._episode = self._step.mapaccum(road.steps)
        speed, self._road = road.flux.derivative(0.0), road
        # Densities, speeds and queues; then the inlet's speed limit and the meters' rates.
        self._first = np.r_[np.zeros(road.cells), np.full(road.cells, speed), [0] * len(demands)]
        self._open = np.r_[speed, np.ones(len(road.meters))]
        self._demands = np.array([demands[position] for position in sorted(demands)])

    @staticmethod
    def _network(road: Any) -> Any:
        import sym_metanet as metanet

        class Diverge(metanet.Node):
            """Its own nodes split only a flow that several links feed."""

            share: float

            def get_upstream_speed_and_flow(self, *arguments: Any, **keywords: Any) -> Any:
                speed, flow = super().get_upstream_speed_and_flow(*arguments, **keywords)
                return speed, (1 - self.share) * flow

        metanet.engines.use("casadi", sym_type="SX")
        flux, shares = road.flux, {ramp.position: ramp.share for ramp in road.off_ramps}
        speed, exponent = flux.derivative(0.0), 2.0
        critical = flux.capacity / speed * np.exp(1 / exponent)  # which gives our capacity
        nodes = {road.domain[0]: metanet.Node()}
        path = [nodes[road.domain[0]]]
        for start, end, lanes in _sections(road):
            nodes[end] = Diverge() if end in shares else metanet.Node()
            if end in shares:
                nodes[end].share = shares[end]
            cells = round((end - start) / road.dx)
            link = metanet.Link(cells, lanes, road.dx, flux.u_max, critical, speed, exponent)
            path += [link, nodes[end]]
        network = metanet.Network()
        network.add_path(path, metanet.MainstreamOrigin(), metanet.Destination())
        for ramp in road.meters:
            network.add_origin(metanet.MeteredOnRamp(ramp.capacity), nodes[ramp.position])
        return network

    @staticmethod
    def _dynamics(network: Any, hours: float) -> Any:
        import sym_metanet as metanet

        network.is_valid(raises=True)
        network.step(T=hours, tau=18 / HOUR, eta=60, kappa=40, delta=0.0122)
        return metanet.engine.to_function(net=network, compact=2, T=hours)

    def stepped(self) -> float:
        """Returns the time spent on the mainline."""
        road, state, vehicles = self._road, self._first, 0.0
        for demand in self._demands.T:
            state = self._step(state, self._open, demand)
            vehicles += state.full()[: road.cells, 0] @ road.cell_lanes
        return vehicles * road.dx * road.control_interval

    def at_once(self) -> None:
        self._episode(self._first, self._open, self._demands)
