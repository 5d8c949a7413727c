"""From a flux and a grid to a plant whose scheme is monotone."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lwr_gym import checks, limits
from lwr_gym.arrays import Floats
from lwr_gym.flux import Flux, table
from lwr_gym.flux.kernel import FORM, QUADRATIC, TRIANGLE
from lwr_gym.plant import kernel
from lwr_gym.plant.junction_kernel import (
    EXIT,
    FORK,
    JUNCTION,
    MERGE,
    NONE,
    PLAIN,
    UPSTREAM,
    SimpleRamp,
)
from lwr_gym.plant.node_kernel import FACE_LIMIT, LIMIT_ROWS, NO_LIMIT, ZONE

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
    zones: Sequence[tuple[Any, ...]] = (),
    uses_nodes: bool = True,
) -> kernel.Plant:
    """`parts` hold fields of junctions. The substep suits a flux `haste` times as fast."""
    substeps = count_substeps(flux, scheme, dx, interval * haste)
    widths = np.pad(np.broadcast_to(np.asarray(lanes, dtype=np.float64), cells), 1, mode="edge")
    junctions = _junctions(widths, parts)
    work = np.zeros((kernel.WORK_ROWS, cells + 2 + (junctions["queue"] != NONE).sum()))
    work[:LIMIT_ROWS] = NO_LIMIT
    work[UPSTREAM] = np.arange(work.shape[1]).clip(min=1) - 1
    passing, forks = junctions[junctions["kind"] != EXIT], junctions[junctions["kind"] == FORK]
    work[UPSTREAM, passing["face"] + 1] = passing["sender"]
    work[UPSTREAM, forks["other"]] = forks["sender"]
    if uses_nodes:
        work[FACE_LIMIT, _faces_of(parts)] = work[FACE_LIMIT, junctions["face"]] = 0.0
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
        zones=np.array(list(zones), ZONE),
        uses_nodes=uses_nodes,
        reaches_far=bool((junctions["reach"] > 1).any()),
        work=work,
    )
    return kernel.with_code(plant)


def with_every_face(parts: Sequence[Mapping[str, Any]], cells: int) -> list[Mapping[str, Any]]:
    """With a plain junction on each face that has none, but for the last."""
    plain = np.setdiff1d(np.arange(cells), _faces_of(parts)).tolist()
    return [*parts, *({"face": face} for face in plain)]


def _faces_of(parts: Sequence[Mapping[str, Any]]) -> list[int]:
    """Those on the axis through which the parts' own flows pass."""
    faces = [part[key] for part in parts for key in ("face", "sender") if key in part]
    return faces + [p["other"] - (p["kind"] == FORK) for p in parts if "other" in p]


def _junctions(lanes: Floats, parts: Sequence[Mapping[str, Any]]) -> np.ndarray:
    """One record for each part, and for each other face with a change of lanes, along the axis."""
    changes = np.setdiff1d(np.flatnonzero(np.diff(lanes)), _faces_of(parts)).tolist()
    parts = [*parts, *({"face": face} for face in changes)]
    junctions, queue = np.zeros(len(parts), JUNCTION), len(lanes)
    ordered = sorted(parts, key=lambda part: (part["face"], part.get("kind") != EXIT))
    for junction, part in zip(junctions, ordered, strict=True):
        values = PLAIN | {"sender": part["face"], "other": 0, **part}
        if values.pop("queued", False):
            values["queue"], queue = queue, queue + 1
        for name, value in values.items():
            junction[name] = value
    set_lanes(junctions, lanes)
    like_simple = [junctions[name] == v for name, v in SimpleRamp._field_defaults.items()]
    junctions["simple"] = (junctions["source"] != NONE) & np.all(like_simple, axis=0)
    return junctions


def set_lanes(junctions: np.ndarray, lanes: Floats) -> None:
    """From those of each place in a state."""
    own, other = lanes[junctions["sender"]], lanes[junctions["other"]]
    junctions["ahead"] = ahead = lanes[junctions["face"] + 1]
    junctions["sender_lanes"], junctions["other_lanes"] = own, other
    junctions["behind"] = own + other * (junctions["kind"] == MERGE)
    junctions["per_lane_behind"], junctions["per_lane_ahead"] = 1 / own, 1 / ahead
    junctions["per_lane_other"] = 1 / other


def new_scratch(plant: kernel.Plant) -> Floats:
    """A copy of its scratch. Where the sweep takes packs, a rollout's cells begin a cache line."""
    work = plant.work
    if plant.flux[FORM] not in (QUADRATIC, TRIANGLE):
        return work.copy()
    first = kernel.SPARE * work.shape[1] + 1
    room = np.empty(work.size + 8)
    skipped = -(room.ctypes.data // 8 + first) % 8
    copy = room[skipped : skipped + work.size].reshape(work.shape)
    copy[:] = work
    return copy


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
    plant = build_plant(flux, scheme, cells, length / cells, interval, uses_nodes=False)
    out = np.empty((len(left), cells))
    kernel.trajectory(plant, u, np.column_stack([left, right]), out)
    return out
