"""A road for a scenario file, from a fitted flux and what was measured at its ends."""

import math
from dataclasses import replace

from lwr_gym.data.roads.stretch import Stretch
from lwr_gym.data.roads.windows import PREVIEW, STEPS, split_series
from lwr_gym.flux import Flux
from lwr_gym.stored.road_tables import HOUR
from lwr_gym.stored.road_writer import Road
from lwr_gym.tables import times

_DEFAULT_LENGTH = 2.0
# Of the time to cross the empty road: the 0.15 of the built-in tasks, whose road takes 2.
_CONTROL_SHARE = 0.075
# These keep the file one that an editor opens and an env loads at once.
_MOST_INTERVALS = 20_000
_MOST_STARTS = 1000


def design_road(flux: Flux, stretch: Stretch | None) -> tuple[Road, list[str]]:
    """The road, and warnings about what in it is not as measured."""
    if stretch is None:
        return _with_synthetic_ends(flux, _DEFAULT_LENGTH), [
            f"The road's length of {_DEFAULT_LENGTH:g} km and its ends are synthetic: measured "
            "ones need times and two stations."
        ]
    road = _with_synthetic_ends(flux, stretch.length)
    slots = stretch.slots[:_MOST_INTERVALS]
    ends = stretch.density[:_MOST_INTERVALS, [0, -1]]
    split = split_series(slots, ends.max(axis=1), stretch.interval, road.interval_s)
    if split is None:
        return road, [
            "The road's ends are synthetic: the series that both end stations share is too "
            "short, or has too many gaps, to cut episodes from."
        ]

    warnings = []
    if len(slots) < len(stretch.slots):
        warnings.append(f"The scenario file holds only the first {len(slots):,} intervals.")
    if clipped := int((ends > flux.u_max).sum()):
        warnings.append(f"{clipped:,} densities of the series were clipped to the jam density.")
    training_steps = sum(end - begin for begin, end in split.training) / road.interval_s
    stride = max(split.steps // 5, math.ceil(training_steps / _MOST_STARTS))
    seconds = (slots * stretch.interval).tolist()
    return replace(
        road,
        remarks=[stretch.course],
        duration_s=split.steps * road.interval_s,
        start_every_s=stride * road.interval_s,
        training_s=split.training,
        held_out_s=split.held_out,
        series=[
            (time, upstream, downstream, times.describe(stretch.origin + time, stretch.clock))
            for time, (upstream, downstream) in zip(seconds, ends.tolist(), strict=True)
        ],
    ), warnings


def _with_synthetic_ends(flux: Flux, length: float) -> Road:
    """Free flow with a jam at the exit now and then, each of another size."""
    interval = max(1, round(_CONTROL_SHARE * HOUR * length / float(flux.derivative(0.0))))
    critical, free = flux.critical_density, 0.6 * flux.critical_density
    cycle = STEPS // 2 * interval
    series: list[tuple[float, float, float, str]] = []
    for index, share in enumerate((0.3, 0.5, 0.2, 0.4, 0.6, 0.3, 0.5, 0.2, 0.45, 0.25, 0.55, 0.35)):
        jam = critical + share * (flux.u_max - critical)
        series.append((index * cycle, free, free, "synthetic free flow"))
        series.append((index * cycle + 0.8 * cycle, free, jam, "synthetic jam"))
    return Road(
        remarks=[],
        flux=flux,
        length=length,
        interval_s=interval,
        preview_steps=PREVIEW,
        duration_s=STEPS * interval,
        start_every_s=STEPS // 5 * interval,
        training_s=[(0, 8 * cycle)],
        held_out_s=[(8 * cycle, 12 * cycle)],
        series=series,
    )
