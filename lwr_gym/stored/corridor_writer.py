"""A measured corridor as a scenario file of format 2, for people to read and edit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from lwr_gym.checks import printable
from lwr_gym.scenario.corridor import OffRamp, OnRamp
from lwr_gym.scenario.description import Scenario
from lwr_gym.stored.road_file import KM_PER_UNIT
from lwr_gym.stored.road_tables import HOUR
from lwr_gym.stored.road_writer import comments, entry, flux_table, series_rows

_ROWS_PER_LINE = 6


class Period(NamedTuple):
    begin: float  # s
    end: float
    held_out: bool
    label: str


@dataclass(frozen=True)
class CorridorFile:
    """What a new file says, in km. The scenario's signals are Schedules with the same times."""

    scenario: Scenario
    bound_density: float
    start_every_s: float
    periods: Sequence[Period]
    ramp_names: Sequence[str]
    stamps: Sequence[str]  # when each row of the Schedules was measured


def corridor_toml(file: CorridorFile, remarks: Sequence[str], unit: str = "km") -> str:
    road: Any = file.scenario
    km = KM_PER_UNIT[unit]
    seconds = [time * HOUR for time in road.upstream.times]
    ends = zip(seconds, road.upstream.values, road.downstream.values, file.stamps, strict=True)
    # Twelve digits keep every part at the face that it was given.
    lanes = ", ".join(f"[{position / km:.12g}, {count:g}]" for position, count in road.lanes)
    ramps = [
        _ramp(ramp, name, seconds, km)
        for ramp, name in zip(road.ramps, file.ramp_names, strict=True)
    ]
    return "".join(
        [
            comments(remarks),
            "format = 2\n",
            entry("length_unit", f'"{unit}"', f"densities are in veh/{unit}, per lane"),
            flux_table(road.flux, unit),
            "\n[road]\n",
            entry("length", f"{road.length / km:.12g}", unit),
            f"cells = {road.cells}\n",
            entry("lanes", f"[{lanes}]", "[position, lanes]"),
            "\n[control]\n",
            entry("side", f'"{road.side or "none"}"', "left meters the inlet, none only the ramps"),
            'objective = "time_spent"\n',
            entry(
                "bound_density",
                f"{file.bound_density * km:.4g}",
                "safe while the road's RMS density is below",
            ),
            entry("interval_s", f"{road.control_interval * HOUR:.14g}", "between two actions"),
            entry("preview_steps", road.preview, "demands and the exit are known this far ahead"),
            entry("sections", min(road.cells, 25), "the agent sees the mean density of each"),
            "\n# Capacity drops are not calibrated. To state one, add:\n",
            "# [[bottlenecks]]\n# position = ...\n# drop = 0.1\n",
            "\n[episodes]  # each lies, with its preview, within one period [from, to]\n",
            f"duration_s = {road.horizon * HOUR:.12g}\n",
            f"start_every_s = {file.start_every_s:.12g}\n",
            _periods("training_s", [period for period in file.periods if not period.held_out]),
            _periods("held_out_s", [period for period in file.periods if period.held_out]),
            *ramps,
            "\n[ends]\n",
            "# [time_s, veh/h] at the first station. Each row holds until the next.\n",
            _flows("demand", seconds, road.demand.values),
            "# [time_s, upstream, downstream] densities. An episode begins with the line\n",
            "# between the two, and downstream limits what the exit takes.\n",
            series_rows(list(ends), road.flux, unit),
        ]
    )


def _ramp(ramp: OnRamp | OffRamp, name: str, seconds: Sequence[float], km: float) -> str:
    table = "off_ramps" if isinstance(ramp, OffRamp) else "ramps"
    head = f"\n[[{table}]]  # station {printable(name)}\nposition = {ramp.position / km:.12g}\n"
    if isinstance(ramp, OffRamp):
        return f"{head}share = {ramp.share:.6g}\n"
    flow: Any = ramp.flow
    return "".join(
        [
            f"{head}metered = true\n",
            entry("capacity", f"{ramp.capacity:g}", "veh/h; assumed, not measured"),
            entry("storage", f"{ramp.storage:g}", "vehicles; assumed, not measured"),
            _flows("flow", seconds, flow.values),
        ]
    )


def _flows(key: str, seconds: Sequence[float], flows: Sequence[float]) -> str:
    rows = [f"[{time:.12g}, {flow:.7g}]," for time, flow in zip(seconds, flows, strict=True)]
    lines = (" ".join(rows[i : i + _ROWS_PER_LINE]) for i in range(0, len(rows), _ROWS_PER_LINE))
    return f"{key} = [\n" + "".join(f"    {line}\n" for line in lines) + "]\n"


def _periods(key: str, periods: Sequence[Period]) -> str:
    rows = "".join(f"    [{p.begin:.12g}, {p.end:.12g}],  # {p.label}\n" for p in periods)
    return f"{key} = [\n{rows}]\n"
