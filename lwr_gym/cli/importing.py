"""`lwr-gym import`"""

from pathlib import Path
from typing import Annotated

import typer

from lwr_gym.cli import common
from lwr_gym.files import declare_inputs, declare_outputs, refuse_existing
from lwr_gym.importing.result import import_sumo


def import_(
    network: Annotated[
        Path, typer.Argument(help="SUMO's network, such as road.net.xml, gzipped or not.")
    ],
    routes: Annotated[
        list[Path] | None,
        typer.Argument(
            help="Files with its flows, trips or vehicles, and those that define their types."
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="Write a scenario file, such as road.toml.")
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(help="Draw the map: png, pdf, svg or jpg.", show_default="a png beside --out"),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace existing files.")] = False,
    capacity: Annotated[
        float | None,
        common.option("VEH/H", "The most that one lane carries.", "from the vehicles' headway"),
    ] = None,
    cell_length: Annotated[
        float | None,
        common.option(
            "KM", "The length of the model's cells.", "from 0.1 to 0.5, to fit the routes"
        ),
    ] = None,
    fit: Annotated[
        bool,
        typer.Option(
            "--fit", help="Run the files in SUMO, and fit each bottleneck's capacity and drop."
        ),
    ] = False,
    step_length: Annotated[
        float | None, common.option("SECONDS", "SUMO's step in the runs of --fit.", "1")
    ] = None,
    as_json: common.AsJson = False,
) -> None:
    """Make a scenario file from a SUMO network.

    It takes the network's motorway and its traffic, says what it joined, assumed and left out, and
    draws the result. This needs the sumo extra, and --fit the data extra too.
    """
    common.check_picture(plot)
    declare_inputs(network, *routes or [])
    declare_outputs({"--out": out, "--plot": plot})
    common.check_road_output(out, force)
    if out and not plot:
        declare_outputs({"the map": (plot := out.with_suffix(".png"))})
    refuse_existing(plot, force, "Pass --force")
    result = import_sumo(
        network,
        routes or [],
        capacity=capacity,
        cell_length=cell_length,
        fit=fit,
        step_length=step_length,
    )
    if out:
        result.write_road(out, force)
    if plot:
        result.plot(plot)
    if as_json:
        common.print_json(result.summary())
        return
    typer.echo(result)
    if written := [str(path) for path in (out, plot) if path]:
        typer.echo(f"Wrote {' and '.join(written)}.")
