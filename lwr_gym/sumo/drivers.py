"""From a flux to drivers whose traffic follows it, as nearly as SUMO's car following can."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from lwr_gym.flux import Flux, Triangular
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.units import si_units

# What SUMO's default cars make of one lane with a limit of 100 km/h, in km and hours.
# benchmarks/sumo_fit.py fits it.
DEFAULT_TRAFFIC = Triangular(free_flow_speed=87, u_max=133, wave_speed=24.5)
_DEFAULT_LIMIT = 100  # km/h
_DEFAULT_SPACING = 7.5  # m, from bumper to bumper in a standing queue
_DEFAULT_HEADWAY = 1.0  # s
_CAR_SHARE = 2 / 3  # of the spacing; the rest is the gap
# A flux of a whole carriageway gets as many lanes as each carry about this, in veh/h.
_LANE_CAPACITY = 2100
# A queue goes at this share of its limit, since the more cautious drivers lead it,
_OBEDIENCE = 0.88
# and dawdling costs it this acceleration (m/s²) in each step, up to this share of its speed.
_DAWDLING, _MOST_DAWDLING = 1.0, 0.3
# Those are for these of SUMO's defaults, and this longest step in seconds.
_SPEED_DEV, _SIGMA, _ACCEL, _STEP = 0.1, 0.5, 2.6, 0.5


class Drivers(NamedTuple):
    """In metres and seconds."""

    lanes: int  # that carry the flux between them
    limit: float
    spacing: float
    headway: float
    longest_step: float
    obedience: float
    dawdling: float
    vtype: dict[str, Any]

    def limit_for(self, speed: float, step: float) -> float:
        """The limit under which a queue moves at `speed`. benchmarks/sumo_fit.py checks it."""
        return (speed + min(self.dawdling * step, _MOST_DAWDLING * speed)) / self.obedience


def triangle_of(flux: Flux) -> Triangular:
    """The triangle with the same free-flow speed, capacity and jam density."""
    if isinstance(flux, Triangular):
        return flux
    speed = float(flux.derivative(0.0))
    return Triangular(speed, flux.u_max, flux.capacity / (flux.u_max - flux.capacity / speed))


def drivers_for(scenario: Scenario) -> Drivers:
    """The scaled car with the attributes that `drivers` gives. Its limit keeps the flux's speed."""
    car = scaled_car(scenario)
    if not isinstance(scenario.drivers, Mapping):
        return car
    vtype = car.vtype | dict(scenario.drivers)
    dawdles = vtype.get("carFollowModel", "Krauss").startswith("Krauss")
    noise = dawdles * vtype.get("sigma", _SIGMA) * vtype.get("accel", _ACCEL) / (_SIGMA * _ACCEL)
    own = car._replace(
        spacing=car.spacing + sum(vtype[name] - car.vtype[name] for name in ("length", "minGap")),
        headway=vtype["tau"],
        longest_step=vtype.pop("step", _usual_step(vtype["tau"])),
        obedience=1 - (1 - _OBEDIENCE) * vtype.get("speedDev", _SPEED_DEV) / _SPEED_DEV,
        dawdling=_DAWDLING * noise,
        vtype=vtype,
    )
    speed = _OBEDIENCE * car.limit - _DAWDLING * car.longest_step
    ours, usual = (each.limit_for(speed, each.longest_step) for each in (own, car))
    return own._replace(limit=car.limit * (ours / usual))


def _usual_step(headway: float) -> float:
    """Cars collide unless the step is shorter than their headway."""
    return min(_STEP, int(headway * 600) / 1000)


def scaled_car(scenario: Scenario) -> Drivers:
    """The default car, scaled by how the scenario's flux differs from its traffic."""
    ours, default = triangle_of(scenario.flux), DEFAULT_TRAFFIC
    metres, seconds = si_units(scenario.units)
    km, hours = metres / 1000, seconds / 3600
    lanes = 1 if scenario.lanes else max(1, round(ours.capacity / hours / _LANE_CAPACITY))
    faster = ours.free_flow_speed * km / hours / default.free_flow_speed
    denser = ours.u_max / lanes / km / default.u_max
    # In a jam, waves travel one spacing per headway.
    quicker = ours.wave_speed * km / hours / default.wave_speed * denser
    limit, spacing = _DEFAULT_LIMIT / 3.6 * faster, _DEFAULT_SPACING / denser
    headway, length = _DEFAULT_HEADWAY / quicker, spacing * _CAR_SHARE
    vtype = {"length": length, "minGap": spacing - length, "tau": headway, "maxSpeed": 2 * limit}
    return Drivers(
        lanes, limit, spacing, headway, _usual_step(headway), _OBEDIENCE, _DAWDLING, vtype
    )
