"""`import_sumo`, and what it returns."""

import os
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lwr_gym import checks
from lwr_gym.extras import require
from lwr_gym.files import refuse_existing, write_output
from lwr_gym.importing.builder import ScenarioBuilder
from lwr_gym.importing.chains import join_edges
from lwr_gym.importing.edges import Edge, read_edges
from lwr_gym.importing.grid import cut_into_cells
from lwr_gym.importing.lanes import count_lanes
from lwr_gym.importing.motorway import find_motorway
from lwr_gym.importing.report import Report
from lwr_gym.importing.route_files import RouteFiles
from lwr_gym.importing.routes import find_streams
from lwr_gym.importing.summary import summarise
from lwr_gym.importing.sumo_run import run_sumo
from lwr_gym.importing.xml_files import root_of
from lwr_gym.pictures import palette
from lwr_gym.scenario import Scenario
from lwr_gym.stored.road_writer import RoadFile

if TYPE_CHECKING:
    from lwr_gym.pictures.figure import Picture

File = str | os.PathLike[str]
_OTHER_FILES = {
    "osm": "an OpenStreetMap extract. Make a network of it: netconvert --osm-files FILE -o NET",
    "configuration": "a configuration. Give the net-file and the route-files that it names",
}
_OTHER_FILES["sumoConfiguration"] = _OTHER_FILES["configuration"]


@dataclass(frozen=True, eq=False, repr=False)
class Imported:
    """A motorway, as `import_sumo` returns it. It prints what was joined, assumed and left out."""

    _file: RoadFile
    _report: Report
    _figures: Mapping[str, Any]
    _sources: str

    @property
    def scenario(self) -> Scenario:
        """The motorway as a `Scenario`, in km and hours, on SUMO's clock."""
        return self._file.scenario

    def __repr__(self) -> str:
        return str(self._report)

    def summary(self) -> dict[str, Any]:
        """Give the import's figures and its report as plain data.

        Returns:
            What `lwr-gym import --json` prints.
        """
        report = self._report
        return deepcopy({**self._figures, "report": report.sections(), "notes": report.notes.said})

    def write_road(self, path: File, force: bool = False) -> None:
        """Write a scenario file, with the report at its top.

        Args:
            path: The file, such as "road.toml".
            force: Whether to replace a file that exists.
        """
        refuse_existing(path := Path(path), force)
        said = [f"{label}: {text}" for label, text in self._report.paragraphs().items()]
        said = [text for text in said if not text.startswith("Fit: ")]  # it has a key of its own
        remarks = {"": [f"Imported from {self._sources}.", *said]}
        write_output(path, replace(self._file, remarks=remarks).toml().encode())

    def plot(self, path: File | None = None) -> "Picture":
        """Draw a map of the links and ramps.

        Args:
            path: A png, pdf, svg or jpg file to save the picture in. None saves nothing.

        Returns:
            A Matplotlib `Figure`, which a notebook shows.
        """
        from lwr_gym.pictures.maps.frame import map_figure

        return palette.offer(map_figure(self.scenario), path)


def import_sumo(
    network: File,
    *routes: File | Sequence[File],
    capacity: float | None = None,
    cell_length: float | None = None,
    fit: bool = False,
    step_length: float | None = None,
    progress: bool = True,
) -> Imported:
    """Turn the motorway in a network of the SUMO simulator, with its traffic, into a scenario.

    It needs the `sumo` extra, and for `fit` also the `data` extra.

    Args:
        network: The network's file, such as "road.net.xml", gzipped or not.
        *routes: Files with flows, trips or vehicles, and those that define their types and routes.
            At least one is needed.
        capacity: The most that one lane carries, in veh/h. With None it follows from the vehicles'
            headway.
        cell_length: In km. None takes the longest, from 0.1 to 0.5, that keeps the routes' lengths.
        fit: Whether to run the files in SUMO, and fit each bottleneck's capacity and drop to that
            run. A second run, with another seed, tests the result.
        step_length: The step of those runs, in seconds. None is SUMO's default of 1.
        progress: Whether a fit shows a progress bar, in a terminal or a notebook.

    Returns:
        An `Imported`, with the `scenario` and a report on it.
    """
    require("sumo")
    checks.flag("progress", progress)
    if checks.flag("fit", fit):
        require("data")
    elif step_length is not None:
        raise ValueError("a step length is that of SUMO's runs in a fit. Ask for the fit too.")
    step = 1.0 if step_length is None else checks.number("step_length", step_length, 0.01, 5)
    if capacity is not None:
        capacity = checks.positive("capacity", capacity)
    dx = None if cell_length is None else 1000 * checks.number("cell_length", cell_length, 0.01, 10)
    net, others = _sorted_files([network, *routes])
    read = Report()
    files = RouteFiles(others, read)
    edges = read_edges(net, files.lights, read)
    streams = find_streams(files, net, edges, read)
    count_lanes(streams)

    def attempt(exits: set[Edge]) -> tuple[ScenarioBuilder, Report]:
        report = deepcopy(read)
        motorway = find_motorway(edges.values(), streams, exits, report)
        chains, passages = join_edges(motorway, report)
        flux = motorway.fleet.flux(max(chain.speed for chain in chains), capacity)
        return ScenarioBuilder(
            motorway, cut_into_cells(chains, passages, motorway.counts, dx), flux
        ), report

    builder, report = attempt(set())
    if exits := builder.overloaded_exits():
        builder, report = attempt(exits)
    scenario = unfitted = builder.scenario(report)
    findings = None
    if fit:
        from lwr_gym.importing.fitting import SEEDS, fit_to_runs  # it imports pandas

        runs = run_sumo(net, files, edges, builder, step, SEEDS, progress)
        lit, given = builder.ramps_with_lights(), capacity is not None
        scenario, findings = fit_to_runs(unfitted, runs, lit, given, progress, report)
    file = builder.file(scenario, report)
    figures = summarise(file.scenario, unfitted, builder, exits, capacity is not None, report)
    figures["fit"] = findings
    names = [path.name for path in (net, *others)]
    sources = ", ".join(names) if len(names) <= 3 else f"{names[0]} and {len(others)} route files"
    return Imported(file, report, figures, sources)


def _sorted_files(items: Sequence[Any]) -> tuple[Path, list[Path]]:
    """The network and the others, in whatever order they came."""
    given = checks.paths("import_sumo takes the paths of SUMO's files", items)
    roots = {path: root_of(path) for path in given}
    for path, root in roots.items():
        if root not in ("net", "routes", "additional", "flows", "trips"):
            other = f"no network or route file: it begins with {checks.quote(root)}. Leave it out"
            raise ValueError(f"{path} is {_OTHER_FILES.get(root, other)}.")
    nets = [path for path, root in roots.items() if root == "net"]
    if len(nets) != 1:
        raise ValueError(f"give one network, such as road.net.xml, not {len(nets)}")
    if len(roots) == 1:
        raise ValueError(
            f"{nets[0]} holds no traffic. Give its route file too, with flows, trips or vehicles. "
            "SUMO's randomTrips.py makes one up, and its routeSampler.py fits one to counts."
        )
    return nets[0], [path for path in roots if path != nets[0]]
