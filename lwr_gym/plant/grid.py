"""From a flux and a grid to a plant whose scheme is monotone."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lwr_gym import checks, limits
from lwr_gym.arrays import Floats
from lwr_gym.flux import Flux, table
from lwr_gym.plant import kernel
from lwr_gym.plant.junction_kernel import JUNCTION, NONE, PLAIN, SimpleRamp

SCHEMES = {"godunov": kernel.GODUNOV, "rusanov": kernel.RUSANOV}
COURANT = 0.9


def monotone_speed(flux: Flux, scheme: str) -> float:
    """The speed s such that a substep of at most dx/s keeps the scheme monotone."""
    least = flux.max_wave_speed / COURANT
    if scheme == "godunov" or not flux.smooth:
        return least
    # Rusanov's viscosity |f′(u)| moves with u wherever the neighbour's waves are slower, which
    # adds |f″(u)| times the distance to that neighbour. For Greenshields this gives CFL 1/3.
    u = table.nodes(flux.u_max)
    slope = flux.derivative(u)
    mirror = np.interp(slope, -slope, u)  # the density with the opposite wave speed
    speeds = np.abs(slope) + np.abs(flux.second_derivative(u) * (mirror - u))
    return max(least, float(speeds.max()))


def count_substeps(flux: Flux, scheme: str, dx: float, interval: float) -> int:
    """The fewest equal substeps of a control step that keep the scheme monotone."""
    needed = interval * monotone_speed(flux, scheme) / dx
    if not needed <= limits.MAX_SUBSTEPS:
        raise ValueError(
            f"control_interval={interval:g} needs {needed:.3g} substeps on cells of width {dx:g}, "
            f"above the limit of {limits.MAX_SUBSTEPS:,}. Lower control_interval or cells."
        )
    return max(1, math.ceil(needed * (1 - 1e-12)))  # rounding must not add a substep


def build_plant(
    flux: Flux,
    scheme: str,
    cells: int,
    dx: float,
    interval: float,
    lanes: ArrayLike = 1.0,
    parts: Sequence[Mapping[str, Any]] = (),
    haste: float = 1.0,
) -> kernel.Plant:
    """`parts` hold fields of junctions. The substep suits a flux `haste` times as fast."""
    substeps = count_substeps(flux, scheme, dx, interval * haste)
    widths = np.pad(np.broadcast_to(np.asarray(lanes, dtype=np.float64), cells), 1, mode="edge")
    junctions = _junctions(widths, parts)
    plant = kernel.Plant(
        flux=flux._packed,
        scheme=SCHEMES[scheme],
        cells=cells,
        substeps=substeps,
        ratio=interval / substeps / dx,
        dx=dx,
        # Local speeds jump at a kink, and no step would be monotone; the global speed is.
        least_speed=0.0 if flux.smooth else flux.max_wave_speed * haste,
        lanes=widths,
        junctions=junctions,
        work=np.zeros((kernel.WORK_ROWS, cells + 2 + (junctions["queue"] != NONE).sum())),
    )
    return kernel.with_code(plant)


def _junctions(lanes: Floats, parts: Sequence[Mapping[str, Any]]) -> np.ndarray:
    """One record for each face with a part or a change of lanes, from upstream."""
    at_face: dict[int, Mapping[str, Any]] = {int(i): {} for i in np.flatnonzero(np.diff(lanes))}
    at_face |= {part["face"]: part for part in parts}
    junctions, queue = np.zeros(len(at_face), JUNCTION), len(lanes)
    for junction, face in zip(junctions, sorted(at_face), strict=True):
        behind, ahead = lanes[face : face + 2]
        values = PLAIN | {"face": face, "behind": behind, "ahead": ahead, **at_face[face]}
        values |= {"per_lane_behind": 1 / behind, "per_lane_ahead": 1 / ahead}
        if values.pop("queued", False):
            values["queue"], queue = queue, queue + 1
        for name, value in values.items():
            junction[name] = value
        like_simple = (junction[name] == v for name, v in SimpleRamp._field_defaults.items())
        junction["simple"] = junction["source"] != NONE and all(like_simple)
    return junctions


def state_size(plant: kernel.Plant) -> int:
    return plant.work.shape[1]


def simulate(
    flux: Flux,
    initial: ArrayLike,
    upstream: ArrayLike,
    downstream: ArrayLike,
    *,
    length: float,
    interval: float,
    scheme: str = "godunov",
) -> Floats:
    """The cells after each interval, given both boundary densities for each interval."""
    u = np.pad(checks.numbers("initial", initial, 0.0, flux.u_max), 1)
    left = checks.numbers("upstream", upstream, 0.0, flux.u_max)
    right = checks.numbers("downstream", downstream, 0.0, flux.u_max)
    cells = len(u) - 2
    limits.check_values(len(left) * cells, "the intervals and cells")
    plant = build_plant(flux, scheme, cells, length / cells, interval)
    out = np.empty((len(left), cells))
    kernel.trajectory(plant, u, np.column_stack([left, right]), out)
    return out
