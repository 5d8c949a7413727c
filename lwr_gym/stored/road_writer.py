"""A scenario file with its comments, for people to read and edit."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from lwr_gym.checks import printable
from lwr_gym.flux import Flux, Greenberg, Newell, Triangular
from lwr_gym.stored.road_file import KM_PER_UNIT, TARGET_SHARE, default_gains

Periods = Sequence[tuple[float, float]]
Series = Sequence[tuple[float, float, float, str]]  # time, upstream, downstream, comment


@dataclass(frozen=True)
class Road:
    """What a new file says, in km, veh/km and seconds."""

    remarks: Sequence[str]
    flux: Flux
    length: float
    interval_s: int
    preview_steps: int
    duration_s: int
    start_every_s: int
    training_s: Periods
    held_out_s: Periods
    series: Series


def road_toml(road: Road, unit: str = "km") -> str:
    km, flux = KM_PER_UNIT[unit], road.flux
    alpha, beta = default_gains(flux, road.length)
    critical = flux.critical_density * km
    return "".join(
        [
            comments(road.remarks),
            "format = 1\n",
            entry("length_unit", f'"{unit}"', f"densities are in veh/{unit}, over all lanes"),
            flux_table(flux, unit),
            "\n[road]\n",
            entry("length", f"{road.length / km:.6g}", unit),
            "cells = 50\n",
            "\n[control]\n",
            entry("side", '"left"', "left meters the inflow, right the outflow; or both"),
            entry(
                "target_density", f"{TARGET_SHARE * critical:.4g}", "0.8 of the critical density"
            ),
            entry("bound_density", f"{critical:.4g}", "safe while the road's RMS density is below"),
            entry("interval_s", road.interval_s, "between two actions"),
            entry("preview_steps", road.preview_steps, "the other end is known this far ahead"),
            entry("sections", 10, "the agent sees the mean density of each"),
            entry("alpha_per_h", f"{alpha:.4g}", "gain of the paper's constraint on V"),
            entry("beta_per_h", f"{beta:.4g}", "gain of the paper's constraint on B"),
            "\n[episodes]  # each lies, with its preview, within one period [from, to]\n",
            f"duration_s = {road.duration_s}\n",
            f"start_every_s = {road.start_every_s}\n",
            _periods("training_s", road.training_s),
            _periods("held_out_s", road.held_out_s),
            "\n[ends]\n",
            "# [time_s, upstream, downstream]: densities that hold until the next row, clipped\n",
            "# to the jam density. An episode begins with the straight line between the two.\n",
            series_rows(road.series, flux, unit),
        ]
    )


def comments(remarks: Sequence[str]) -> str:
    return "".join(f"# {line}\n" for text in remarks for line in textwrap.wrap(printable(text), 98))


def flux_table(flux: Flux, unit: str) -> str:
    km = KM_PER_UNIT[unit]
    shape = ""
    if isinstance(flux, Greenberg):
        shape = entry("epsilon", f"{flux.epsilon * km:.6g}", f"veh/{unit}")
    elif isinstance(flux, Newell | Triangular):
        shape = entry("wave_speed", f"{flux.wave_speed / km:.6g}", f"{unit}/h")
    critical = flux.critical_density * km
    return "".join(
        [
            f"\n[flux]  # capacity {flux.capacity:.0f} veh/h at {critical:.4g} veh/{unit}\n",
            f'model = "{type(flux).__name__.lower()}"\n',
            entry("free_flow_speed", f"{flux.derivative(0.0) / km:.6g}", f"{unit}/h"),
            entry("jam_density", _jam(flux, km), f"veh/{unit}"),
            shape,
        ]
    )


def series_rows(series: Series, flux: Flux, unit: str) -> str:
    km = KM_PER_UNIT[unit]
    jam = _jam(flux, km)
    rows = "".join(
        f"    [{time:.12g}, {min(round(up * km, 2), jam)}, {min(round(down * km, 2), jam)}],"
        f"  # {printable(comment)}\n"
        for time, up, down, comment in series
    )
    return f"series = [\n{rows}]\n"


def _jam(flux: Flux, km: float) -> float:
    return float(f"{flux.u_max * km:.6g}")


def entry(key: str, value: object, comment: str) -> str:
    return f"{f'{key} = {value}':<28} # {comment}\n"


def _periods(key: str, periods: Periods) -> str:
    rows = "".join(f"    [{begin:.12g}, {end:.12g}],\n" for begin, end in periods)
    return f"{key} = [\n{rows}]\n" if rows else f"{key} = []\n"
