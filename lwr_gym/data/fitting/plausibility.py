"""Whether the samples, and the diagram fitted to them, can be those of one road."""

from lwr_gym.data.reading.samples import Samples
from lwr_gym.flux import Flux
from lwr_gym.tables.notes import Notes

_EXPECTED_DROPS = (
    "filtered out",
    "other station",
    "no vehicles",
    "not mainline",
    "unused lane",
    "always slow",
    "faulty station",
    "one vehicle class",
)
_FEW_ROWS = 200
# One lane of standing lorries is denser, and any road is faster.
_LEAST_JAM_DENSITY, _LEAST_SPEED = 20.0, 10.0
_MOST_DISAGREEMENT = 1.75


def judge_losses(rows_used: int, notes: Notes) -> None:
    lost = sum(count for reason, count in notes.dropped.items() if reason not in _EXPECTED_DROPS)
    share = lost / (lost + rows_used)
    if share > 0.75 and rows_used < _FEW_ROWS:
        raise ValueError(
            f"only {rows_used} rows are usable, too few of too many to trust. Dropped: "
            f"{notes.describe_drops()}. Check the columns and units behind the first reason."
        )
    if share > 0.2:
        notes.warn(f"{share:.0%} of the rows could not be used.")


def judge_diagram(flux: Flux) -> None:
    speed = float(flux.derivative(0.0))
    if speed < _LEAST_SPEED:
        raise ValueError(
            f"the fit has a free-flow speed of {speed:.3g} km/h, which no road has. "
            "Check --speed and the units."
        )
    if flux.u_max < _LEAST_JAM_DENSITY:
        raise ValueError(
            f"the fit has a jam density of {flux.u_max:.3g} veh/km, which no road has. Most "
            "likely counts were read as veh/h (pass --flow-unit count), or an occupancy as a "
            "density (pass --occupancy COLUMN and --vehicle-length)."
        )


def judge_stations(samples: Samples, notes: Notes) -> None:
    by_station = samples.rows.groupby("station")["flow"]
    busy = by_station.quantile(0.95)[by_station.size() >= 20]
    if len(busy) > 1 and busy.max() > _MOST_DISAGREEMENT * busy.min():
        low, high = (samples.stations[n].name for n in busy.sort_values().index[[0, -1]])
        remedy = "--where COLUMN=VALUE"
        if telling := [c for c, at in samples.traits.items() if at.get(low) != at.get(high)]:
            remedy = f"--where {f'{telling[0]}={samples.traits[telling[0]].get(high)}'!r}"
        notes.warn(
            f"The stations disagree: busy flows are {busy.min():,.0f} veh/h at {low!r} and "
            f"{busy.max():,.0f} at {high!r}, yet one flux is fitted to all. If some are ramps or "
            f"carpool lanes, keep the others with {remedy} or --station."
        )
