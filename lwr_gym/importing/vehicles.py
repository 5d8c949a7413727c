"""SUMO's vehicle types, and the flux of a lane that a mix of them drives on."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from statistics import NormalDist, fmean
from typing import NamedTuple

import numpy as np

from lwr_gym import checks
from lwr_gym.flux import Triangular
from lwr_gym.importing.edges import Edge
from lwr_gym.importing.xml_files import number
from lwr_gym.sumo.drivers import DEFAULT_TRAFFIC
from lwr_gym.tables.xml_stream import Attributes
from lwr_gym.text import significant

KMH = 3.6  # in a m/s
BUILT_IN_TYPES = {
    "DEFAULT_VEHTYPE": {"vClass": "passenger"},
    "DEFAULT_TAXITYPE": {"vClass": "taxi"},
    "DEFAULT_BIKETYPE": {"vClass": "bicycle"},
    "DEFAULT_RAILTYPE": {"vClass": "rail"},
}


class _Defaults(NamedTuple):
    length: float = 5.0
    top_speed: float = 55.56
    deviation: float = 0.1  # of the speed factor
    gap: float = 2.5
    desired_speed: float = 1e4


# SUMO's saved state leaves these out. A class that is not here has a car's.
_CLASSES = {
    "truck": _Defaults(7.1, 36.11, 0.05),
    "trailer": _Defaults(16.5, 36.11, 0.05),
    "bus": _Defaults(12.0, 27.78, 0.0),
    "coach": _Defaults(14.0, 27.78, 0.05),
    "delivery": _Defaults(6.5, deviation=0.05),
    "emergency": _Defaults(6.5, deviation=0.0),
    "taxi": _Defaults(deviation=0.05),
    "army": _Defaults(deviation=0.0),
    "authority": _Defaults(deviation=0.0),
    "motorcycle": _Defaults(2.2),
    "moped": _Defaults(2.1, 16.67),
    "bicycle": _Defaults(1.6, 13.89, gap=0.5, desired_speed=5.56),
    "scooter": _Defaults(1.2, 6.94, gap=0.5, desired_speed=5.56),
}
_KRAUSS, _IDM = ("Krauss", "KraussPS", "KraussOrig1"), ("IDM", "IDMM")
# Krauss's drivers dawdle. Their jams travel as if their headway were this much longer.
_DAWDLING = 7.5 * KMH / DEFAULT_TRAFFIC.wave_speed
_QUANTILES = 32
# SUMO's usual spread of speeds costs 1% of time. So much is left out, and 120 km/h stay 120.
_SLIGHT_SPREAD = 1.015


class VehicleType(NamedTuple):
    vehicle_class: str
    model: str  # of car following
    speed_factors: tuple[float, ...]  # equally likely
    length: float
    gap: float  # in a standing queue
    headway: float
    top_speed: float
    desired_speed: float  # before its factor
    exponent: float  # of the intelligent driver model; 0 for any other

    @property
    def headway_is_known(self) -> bool:
        return self.model in _KRAUSS + _IDM


def vehicle_type(given: Attributes) -> VehicleType:
    """From its attributes in SUMO's saved state."""

    def read(key: str, default: float, low: float = 1e-3) -> float:
        return number(key, given.get(key, str(default)), low, 1e6)

    kind, model = given.get("vClass", "passenger"), given.get("carFollowModel", "Krauss")
    usual = _CLASSES.get(kind, _Defaults())
    dawdles = model in _KRAUSS and read("sigma", 0.5, 0.0) > 0
    desired = usual.desired_speed
    if kind == "bicycle":  # SUMO takes its top speed for the desired one
        desired = read("maxSpeed", desired)
    return VehicleType(
        vehicle_class=kind,
        model=model,
        speed_factors=_quantiles(given.get("speedFactor", f"normc(1,{usual.deviation},0.2,2)")),
        length=read("length", usual.length),
        gap=read("minGap", usual.gap, 0.0),
        headway=read("tau", 1.0) * (_DAWDLING if dawdles else 1.0),
        top_speed=read("maxSpeed", usual.top_speed),
        desired_speed=read("desiredMaxSpeed", desired),
        exponent=read("delta", 4.0) if model in _IDM else 0.0,
    )


@lru_cache(1024)
def _quantiles(text: str) -> tuple[float, ...]:
    """Of `normc(mean, deviation, low, high)`. SUMO draws until a value lies between the two."""
    given = [float(part) for part in re.sub(r"normc?\(|\)", "", text).split(",")]
    mean, deviation, low, high = (*given, *(1.0, 0.0, 0.0, np.inf)[len(given) :])
    mean = checks.number("speedFactor", mean, 1e-3, 1e6)
    if checks.number("speedDev", deviation) <= 0:
        return (mean,) * _QUANTILES
    normal = NormalDist(mean, deviation)
    levels = np.linspace(normal.cdf(low), normal.cdf(high), 2 * _QUANTILES + 1)[1::2]
    values = [normal.inv_cdf(level) for level in levels.clip(1e-15, 1 - 1e-15)]
    return tuple(np.clip(values, max(low, 1e-3), high).tolist())


@dataclass(frozen=True, eq=False)
class Mix:
    """The types of one class that a vehicle is drawn from. There may be thousands."""

    vehicle_class: str
    weights: Mapping[VehicleType, float]

    @cached_property
    def routed_as(self) -> tuple[tuple[str, str], ...]:
        """The attributes of one type that stands for all of them."""
        weights = list(self.weights.values())
        top = fmean([kind.top_speed for kind in self.weights], weights)
        factor = fmean([fmean(kind.speed_factors) for kind in self.weights], weights)
        speeds = ("maxSpeed", f"{top:.3g}"), ("speedFactor", f"normc({factor:.3g},0)")
        return ("vClass", self.vehicle_class), *speeds


class Fleet:
    def __init__(self, vehicles: Mapping[Mix, float]) -> None:
        counts = defaultdict[VehicleType, float](float)
        for mix, drawn in vehicles.items():
            total = sum(mix.weights.values())
            for kind, weight in mix.weights.items():
                counts[kind] += drawn * weight / total
        self.types = list(counts)
        self._shares = np.array(list(counts.values())) / sum(counts.values())
        self._factors = np.array([kind.speed_factors for kind in counts])
        columns = np.array([kind[3:] for kind in counts]).T
        self._length, self._gap, self._headway, self._top, self._desired, self._exponent = columns
        self._speeds = cache(self._with_and_without_spread)

    def exact_speed(self, edge: Edge) -> float:
        """The one that takes the vehicles' mean time on the empty edge."""
        return self._speeds(edge.speed, edge.class_speeds)[0]

    def speed(self, edge: Edge) -> float:
        exact, plain = self._speeds(edge.speed, edge.class_speeds)
        return plain if plain < _SLIGHT_SPREAD * exact else exact

    def _with_and_without_spread(
        self, limit: float, class_speeds: tuple[tuple[str, float], ...]
    ) -> list[float]:
        own = dict(class_speeds)
        wanted = np.minimum([own.get(k.vehicle_class, limit) for k in self.types], self._desired)
        means = self._factors.mean(axis=1, keepdims=True).round(9)
        paces = (1 / np.minimum(f.T * wanted, self._top) for f in (self._factors, means))
        return [float(1 / (pace.mean(axis=0) @ self._shares)) for pace in paces]

    def capacity(self, speed: float) -> float:
        """In veh/h: the most that a steady column carries at up to this free speed."""
        ratios = np.linspace(0.02, 1, 50)[:, None]
        gaps = self._gap + ratios * speed * self._headway
        # Intelligent drivers keep an ever longer gap as they near their free speed.
        eased = np.where(self._exponent > 0, 1 - ratios**self._exponent, 1.0).clip(min=1e-12)
        spacings = (self._length + gaps / np.sqrt(eased)) @ self._shares
        return float(3600 * np.max(ratios[:, 0] * speed / spacings))

    def flux(self, speed: float, capacity: float | None) -> Triangular:
        """In km and hours."""
        jam = round(1000 / float(self._shares @ (self._length + self._gap)), 2)
        free = round(speed * KMH, 1)
        if capacity is not None and not 100 <= capacity < free * jam / 2:
            raise ValueError(
                f"the capacity must lie between 100 and {free * jam / 2:,.0f} veh/h, not "
                f"{capacity:g}. It is that of one lane."
            )
        peak = capacity or self.capacity(speed)
        return Triangular(free, jam, significant(peak / (jam - peak / free), 6))
