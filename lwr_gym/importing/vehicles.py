"""SUMO's vehicle types, and the flux of a lane that a mix of them drives on."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from lwr_gym.flux import Triangular
from lwr_gym.importing.xml_files import Attributes, number
from lwr_gym.sumo.drivers import DEFAULT_TRAFFIC

KMH = 3.6  # in a m/s
# SUMO's defaults by class: the length and the top speed.
_CAR = 5.0, 55.56
_CLASSES = {"truck": (7.1, 36.11), "trailer": (16.5, 36.11), "bus": (12.0, 27.78)}
_CLASSES |= {"coach": (14.0, 27.78), "delivery": (6.5, 55.56), "emergency": (6.5, 55.56)}
_CLASSES |= {"motorcycle": (2.2, 55.56), "moped": (2.1, 16.67), "bicycle": (1.6, 13.89)}
# Krauss's drivers dawdle. Their jams travel as if their headway were this much longer.
_DAWDLING = 7.5 * KMH / DEFAULT_TRAFFIC.wave_speed
_NORMAL = re.compile(r"\s*normc?\(([^,]*),")


class VehicleType(NamedTuple):
    vehicle_class: str
    length: float
    gap: float  # in a standing queue
    headway: float
    top_speed: float
    speed_factor: float
    exponent: float  # of the intelligent driver model; 0 for any other


def vehicle_type(given: Attributes) -> VehicleType:
    def read(key: str, default: float, low: float = 1e-3) -> float:
        return number(key, given.get(key, str(default)), low, 1e6)

    kind, model = given.get("vClass", "passenger"), given.get("carFollowModel", "Krauss")
    length, top_speed = _CLASSES.get(kind, _CAR)
    if normal := _NORMAL.match(given.get("speedFactor", "")):
        given = given | {"speedFactor": normal[1]}
    factor = read("speedFactor", 1.0)
    dawdles = model.startswith("Krauss") and read("sigma", 0.5, 0.0) > 0
    return VehicleType(
        vehicle_class=kind,
        length=read("length", length),
        gap=read("minGap", 2.5, 0.0),
        headway=read("tau", 1.0) * (_DAWDLING if dawdles else 1.0),
        top_speed=min(read("maxSpeed", top_speed), factor * read("desiredMaxSpeed", 1e4)),
        speed_factor=factor,
        exponent=read("delta", 4.0) if model in ("IDM", "IDMM") else 0.0,
    )


@dataclass(frozen=True, eq=False)
class Mix:
    """The types of one class that a vehicle is drawn from. There may be thousands."""

    vehicle_class: str
    weights: Mapping[VehicleType, float]


class Fleet:
    def __init__(self, vehicles: Mapping[Mix, float]) -> None:
        counts = defaultdict[VehicleType, float](float)
        for mix, drawn in vehicles.items():
            total = sum(mix.weights.values())
            for kind, weight in mix.weights.items():
                counts[kind] += drawn * weight / total
        self._shares = np.array(list(counts.values())) / sum(counts.values())
        columns = np.array([kind[1:] for kind in counts]).T
        self._length, self._gap, self._headway, self._top, self._factor, self._exponent = columns
        self.speed = cache(self._speed)

    def _speed(self, limit: float) -> float:
        """The one that takes the vehicles' mean time."""
        return float(1 / (self._shares @ (1 / np.minimum(self._factor * limit, self._top))))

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
        return Triangular(free, jam, float(f"{peak / (jam - peak / free):.6g}"))
