"""`lwr-gym calibrate`"""

from dataclasses import fields
from pathlib import Path
from typing import Annotated

import typer

from lwr_gym import checks
from lwr_gym.cli import common
from lwr_gym.cli.calibration_report import print_report
from lwr_gym.cli.common import option
from lwr_gym.files import declare_inputs, declare_outputs
from lwr_gym.stored.road_file import KM_PER_UNIT


def calibrate(
    context: typer.Context,
    files: Annotated[
        list[Path],
        typer.Argument(
            help="Detector files, and perhaps a list of stations: CSV, TSV, text, xlsx or SUMO "
            "XML, packed or not."
        ),
    ],
    flux: Annotated[
        str | None,
        typer.Option(
            help="The diagram's shape: greenshields, greenberg, newell or triangular.",
            show_default="greenshields; triangular with --corridor",
        ),
    ] = None,
    fit: Annotated[
        str, typer.Option(help="Whose squared errors to minimise: speed or flow.")
    ] = "speed",
    corridor: Annotated[
        bool, typer.Option("--corridor", help="Build the road with its lanes, ramps and demand.")
    ] = False,
    refine: Annotated[
        bool,
        typer.Option(
            help="Fit a corridor's capacities, capacity drop and uncounted flows, so that its "
            "simulation matches the stations."
        ),
    ] = True,
    drop: Annotated[
        float | None,
        option(
            "SHARE",
            "Fix the share of its capacity that the main bottleneck loses in a jam, and fit "
            "the rest around it.",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="Write a scenario file, such as road.toml.")
    ] = None,
    out_unit: Annotated[
        str, typer.Option(help="The scenario file's unit of length: km or mi.")
    ] = "km",
    force: Annotated[bool, typer.Option("--force", help="Replace an existing --out.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the fit: png, pdf, svg or jpg.")] = None,
    as_json: common.AsJson = False,
    time: Annotated[
        list[str] | None, option("COLUMN", "The column of times, with or without dates.")
    ] = None,
    date: Annotated[
        list[str] | None, option("COLUMN", "The column of dates, where they stand apart.")
    ] = None,
    flow: Annotated[list[str] | None, option("COLUMN", "The column of flows or counts.")] = None,
    speed: Annotated[list[str] | None, option("COLUMN", "The column of mean speeds.")] = None,
    density: Annotated[
        list[str] | None,
        option("COLUMN", "The column of densities. Without one, density is flow over speed."),
    ] = None,
    position: Annotated[
        list[str] | None, option("COLUMN", "The column of the stations' positions or ids.")
    ] = None,
    lane: Annotated[
        list[str] | None,
        option("COLUMN", "The column that tells lanes apart. They are summed at each station."),
    ] = None,
    occupancy: Annotated[
        list[str] | None,
        option(
            "COLUMN",
            "The column of the share of time that a detector is covered, in place of a "
            "density. It needs --vehicle-length.",
        ),
    ] = None,
    vehicle_length: Annotated[
        float | None,
        option(
            "METRES",
            "The length of a vehicle plus the detector's loop, which turns occupancy into density.",
        ),
    ] = None,
    lanes: Annotated[
        int | None, option("N", "The road's number of lanes, for occupancies and values per lane.")
    ] = None,
    ignore: Annotated[
        list[str] | None, option("COLUMN", "Leave this column out. Repeatable.")
    ] = None,
    separator: Annotated[
        str | None,
        option(
            "MARK",
            "What separates the columns: a comma, a semicolon or a bar, or the word tab or space.",
        ),
    ] = None,
    where: Annotated[
        list[str] | None, option("COLUMN=VALUE", "Keep only these rows. Repeatable.")
    ] = None,
    station: Annotated[
        list[str] | None,
        option(
            "ID=KM",
            "Keep this station, named by a part of its id. Add =KM to give its position. "
            "Repeatable.",
        ),
    ] = None,
    direction: Annotated[
        str, option("WAY", "Whether traffic runs towards rising or falling positions.")
    ] = "rising",
    flow_unit: Annotated[
        str | None,
        option(
            "UNIT",
            "The unit of flows, such as veh/h, veh/5min, or count for vehicles per interval. "
            "Add /lane if they are per lane.",
        ),
    ] = None,
    speed_unit: Annotated[
        str | None, option("UNIT", "The unit of speeds: km/h, mph or m/s.")
    ] = None,
    density_unit: Annotated[
        str | None, option("UNIT", "The unit of densities: veh/km, veh/mi or veh/m.")
    ] = None,
    position_unit: Annotated[
        str | None, option("UNIT", "The unit of positions: km, mi or m.")
    ] = None,
    time_unit: Annotated[
        str | None, option("UNIT", "The unit of times that are plain numbers: s, min, h or day.")
    ] = None,
    dates: Annotated[
        str | None, option("ORDER", "How to read a date such as 03/04: day-first or month-first.")
    ] = None,
    decimal: Annotated[str | None, option("MARK", "The decimal mark: point or comma.")] = None,
    encoding: Annotated[
        str | None, option("NAME", "The encoding of text files, such as cp1251 or gbk.")
    ] = None,
    sheet: Annotated[
        list[str] | None, option("NAME", "The sheet of a workbook to read. Repeatable.")
    ] = None,
) -> None:
    """Fit a traffic model to detector files.

    It fits a fundamental diagram, the flow at each density, and can write a scenario file of the
    road. This needs the data extra.

    Columns and units are found from the headers. Where that fails, name a column by its header or
    by its number from 1. Repeat --flow, --speed, --density or --occupancy for lanes that stand side
    by side.
    """
    from lwr_gym import data
    from lwr_gym.data.options import Options
    from lwr_gym.data.roads.plain import describe_starts

    checks.choice("--out-unit", out_unit, KM_PER_UNIT)
    common.check_picture(plot)
    declare_inputs(*files)
    declare_outputs({"--out": out, "--plot": plot})
    common.check_road_output(out, force)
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
    if out:
        notes, summary["starts"] = result._write_road(out, out_unit, force)
        summary["warnings"] += notes.texts
        summary["notes"] += notes.said
    if plot:
        result.plot(plot)
    if as_json:
        common.print_json(summary)
    else:
        print_report(summary, [path for path in (out, plot) if path])
        if out and "refined" not in summary:
            typer.echo(describe_starts(summary["starts"]))
    for warning in summary["warnings"]:
        typer.echo(f"Warning: {warning}", err=True)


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
