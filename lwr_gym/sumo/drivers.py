"""From a flux to drivers whose traffic follows it, as nearly as SUMO's car following can."""

from typing import NamedTuple

from lwr_gym.flux import Flux, Triangular
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.units import si_units

# What SUMO's default cars make of one lane with a limit of 100 km/h, in km and hours.
# benchmarks/sumo_fit.py fits it.
DEFAULT_TRAFFIC = Triangular(free_flow_speed=87, u_max=133, wave_speed=24.5)
_DEFAULT_LIMIT = 100  # km/h
_DEFAULT_SPACING = 7.5  # m, from bumper to bumper in a standing queue
_DEFAULT_HEADWAY = 1.0  # s
# A flux of a whole carriageway gets as many lanes as each carry about this, in veh/h.
_LANE_CAPACITY = 2100
# A queue goes at this share of its limit, since the more cautious drivers lead it,
_OBEDIENCE = 0.88
# and dawdling costs it this acceleration (m/s²) in each step, up to this share of its speed.
_DAWDLING, _MOST_DAWDLING = 1.0, 0.3


class Drivers(NamedTuple):
    """In metres and seconds."""

    lanes: int  # that carry the flux between them
    limit: float
    spacing: float
    headway: float


def triangle_of(flux: Flux) -> Triangular:
    """The triangle with the same free-flow speed, capacity and jam density."""
    if isinstance(flux, Triangular):
        return flux
    speed = float(flux.derivative(0.0))
    return Triangular(speed, flux.u_max, flux.capacity / (flux.u_max - flux.capacity / speed))


def drivers_for(scenario: Scenario) -> Drivers:
    """The default car, scaled by how the scenario's flux differs from its traffic."""
    ours, default = triangle_of(scenario.flux), DEFAULT_TRAFFIC
    metres, seconds = si_units(scenario.units)
    km, hours = metres / 1000, seconds / 3600
    lanes = 1 if scenario.lanes else max(1, round(ours.capacity / hours / _LANE_CAPACITY))
    faster = ours.free_flow_speed * km / hours / default.free_flow_speed
    denser = ours.u_max / lanes / km / default.u_max
    # In a jam, waves travel one spacing per headway.
    quicker = ours.wave_speed * km / hours / default.wave_speed * denser
    return Drivers(
        lanes, _DEFAULT_LIMIT / 3.6 * faster, _DEFAULT_SPACING / denser, _DEFAULT_HEADWAY / quicker
    )


def limit_for(speed: float, step: float) -> float:
    """The limit under which a queue moves at `speed`. benchmarks/sumo_fit.py checks it."""
    return (speed + min(_DAWDLING * step, _MOST_DAWDLING * speed)) / _OBEDIENCE
