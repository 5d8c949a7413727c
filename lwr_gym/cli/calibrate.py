"""`lwr-gym calibrate`"""

from dataclasses import fields
from pathlib import Path
from typing import Annotated

import typer

from lwr_gym import checks
from lwr_gym.cli import common
from lwr_gym.cli.calibration_report import print_report
from lwr_gym.cli.common import option
from lwr_gym.stored.road_file import KM_PER_UNIT


def calibrate(
    context: typer.Context,
    files: Annotated[
        list[Path], typer.Argument(help="CSV, TSV, text, xlsx or SUMO XML, packed or not.")
    ],
    flux: Annotated[
        str | None,
        typer.Option(
            help="greenshields, greenberg, newell or triangular.",
            show_default="greenshields; triangular with --corridor",
        ),
    ] = None,
    fit: Annotated[str, typer.Option(help="Least squares on speed or on flow.")] = "speed",
    corridor: Annotated[
        bool, typer.Option("--corridor", help="Build the road with its lanes, ramps and demand.")
    ] = False,
    refine: Annotated[
        bool, typer.Option(help="Fit the corridor's replay: capacities, drop and uncounted flows.")
    ] = True,
    drop: Annotated[float | None, option("SHARE", "Hold the main capacity drop at this.")] = None,
    out: Annotated[Path | None, typer.Option(help="Write a scenario file, road.toml.")] = None,
    out_unit: Annotated[str, typer.Option(help="The scenario file's unit: km or mi.")] = "km",
    force: Annotated[bool, typer.Option("--force", help="Replace an existing --out.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the fit: png, pdf, svg or jpg.")] = None,
    as_json: common.AsJson = False,
    time: Annotated[list[str] | None, option("COLUMN", "Times, with or without dates.")] = None,
    date: Annotated[list[str] | None, option("COLUMN", "Dates, where they stand apart.")] = None,
    flow: Annotated[list[str] | None, option("COLUMN", "Flows or counts.")] = None,
    speed: Annotated[list[str] | None, option("COLUMN", "Mean speeds.")] = None,
    density: Annotated[
        list[str] | None, option("COLUMN", "Densities; otherwise flow/speed.")
    ] = None,
    position: Annotated[list[str] | None, option("COLUMN", "Positions or ids of stations.")] = None,
    lane: Annotated[
        list[str] | None, option("COLUMN", "Lanes, which are summed per station.")
    ] = None,
    occupancy: Annotated[
        list[str] | None, option("COLUMN", "Occupancies, in place of density.")
    ] = None,
    vehicle_length: Annotated[
        float | None, option("METRES", "With the loop's; converts occupancy.")
    ] = None,
    lanes: Annotated[int | None, option("N", "For occupancies and values per lane.")] = None,
    ignore: Annotated[list[str] | None, option("COLUMN", "Leave it out. Repeatable.")] = None,
    separator: Annotated[str | None, option("MARK", "One of , ; | tab space.")] = None,
    where: Annotated[
        list[str] | None, option("COLUMN=VALUE", "Keep only these rows. Repeatable.")
    ] = None,
    station: Annotated[
        list[str] | None,
        option("ID=KM", "Keep this station, by a part of its id; =KM places it. Repeatable."),
    ] = None,
    direction: Annotated[
        str, option("WAY", "Traffic runs towards rising or falling positions.")
    ] = "rising",
    flow_unit: Annotated[
        str | None,
        option("UNIT", "veh/h, veh/5min, or count per interval. Add /lane if per lane."),
    ] = None,
    speed_unit: Annotated[str | None, option("UNIT", "km/h, mph or m/s.")] = None,
    density_unit: Annotated[str | None, option("UNIT", "veh/km, veh/mi or veh/m.")] = None,
    position_unit: Annotated[str | None, option("UNIT", "km, mi or m.")] = None,
    time_unit: Annotated[str | None, option("UNIT", "s, min, h or day.")] = None,
    dates: Annotated[str | None, option("ORDER", "day-first or month-first.")] = None,
    decimal: Annotated[str | None, option("MARK", "point or comma.")] = None,
    encoding: Annotated[str | None, option("NAME", "Such as cp1251 or gbk.")] = None,
    sheet: Annotated[list[str] | None, option("NAME", "A workbook's sheet. Repeatable.")] = None,
) -> None:
    """Fit a fundamental diagram to detector files, and write a scenario file of the road.

    Columns and units come from the headers. Otherwise name a column by header or by number from 1.
    Repeat --flow, --speed, --density or --occupancy for lanes that stand side by side.
    """
    from lwr_gym import data
    from lwr_gym.data.calibration import count_starts, describe_starts
    from lwr_gym.data.options import Options

    checks.choice("--out-unit", out_unit, KM_PER_UNIT)
    _check_outputs(files, out, plot, force)
    keywords = {key.name for key in fields(Options)}
    reading = {
        k: value for k, value in context.params.items() if k in keywords and value is not None
    }
    reading |= {"where": _filters(where or []), "stations": _stations(station or [])}
    result = data.calibrate(
        files,
        flux=flux,
        fit=fit,
        direction=direction,
        corridor=corridor,
        refine=refine,
        drop=drop,
        **reading,
    )
    summary = result.summary()
    if plot:
        result.plot(plot)
    if out:
        content, warnings = result._write_road(out, out_unit, force)
        summary["warnings"] += warnings
        summary["starts"] = count_starts(content)
    if as_json:
        common.print_json(summary)
    else:
        print_report(summary, [path for path in (out, plot) if path])
        if out and "refined" not in summary:
            typer.echo(describe_starts(summary["starts"]))
    for warning in summary["warnings"]:
        typer.echo(f"Warning: {warning}", err=True)


def _check_outputs(files: list[Path], out: Path | None, plot: Path | None, force: bool) -> None:
    """Before the reading, which may take a while."""
    common.check_picture(plot)
    if out and any(out.resolve() == file.resolve() for file in files):
        raise ValueError(f"--out {out} is one of the detector files. Choose another name.")
    common.check_road_output(out, force)


def _filters(conditions: list[str]) -> dict[str, list[str]]:
    filters: dict[str, list[str]] = {}
    for condition in conditions:
        column, equals, value = condition.partition("=")
        if not equals:
            raise ValueError(f"--where takes COLUMN=VALUE, not {condition!r}")
        filters.setdefault(column, []).append(value)
    return filters


def _stations(entries: list[str]) -> dict[str, float | None]:
    stations: dict[str, float | None] = {}
    for entry in entries:
        name, equals, km = entry.partition("=")
        if name in stations:
            raise ValueError(f"--station names {name!r} twice")
        try:
            stations[name] = float(km) if equals else None
        except ValueError:
            raise ValueError(f"--station takes ID or ID=KM, as in A=13.7, not {entry!r}") from None
    return stations
