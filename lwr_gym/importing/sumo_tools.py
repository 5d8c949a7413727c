"""Asking SUMO's own programs what the files mean. They run in a temporary folder, on files that
are written here from what passed the allow list, and with fixed seeds."""

import os
import subprocess
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import NamedTuple
from xml.etree.ElementTree import Element, TreeBuilder, iterparse, tostring
from xml.sax.saxutils import XMLGenerator
from xml.sax.xmlreader import AttributesImpl

from lwr_gym import checks
from lwr_gym.importing.allow_list import DEFINING, NETWORK, TRAFFIC, AllowList
from lwr_gym.importing.report import some
from lwr_gym.tables.xml_stream import Attributes

# Distributions need no real network. Each route in them runs along this one edge.
ANY_EDGE = "e"
_ONE_EDGE = f"""<net version="1.20">
<edge id="{ANY_EDGE}" from="a" to="b">
<lane id="{ANY_EDGE}_0" index="0" speed="9" length="9" shape="0,0 9,0"/></edge>
<junction id="a" type="dead_end" x="0" y="0" incLanes="" intLanes=""/>
<junction id="b" type="dead_end" x="9" y="0" incLanes="" intLanes=""/>
</net>"""
_QUIET = "--xml-validation never --xml-validation.net never --no-step-log --no-warnings"
Shares = dict[str, float]
Router = Callable[[Iterable[Element], float], dict[str, str]]


class Definitions(NamedTuple):
    """By name. A distribution gives the share of each plain type or route."""

    types: dict[str, Attributes]
    type_distributions: dict[str, Shares]
    route_distributions: dict[str, Shares]


def resolve(elements: Sequence[Element]) -> Definitions:
    """Load types, routes and their distributions into SUMO, and read them from its saved state.

    There, references are followed, distributions are flat, and each value has one spelling.
    """
    found = Definitions({}, {}, {})
    if all(element.tag == "route" for element in elements):
        return found
    with _folder() as folder:
        (folder / "net.xml").write_text(_ONE_EDGE, encoding="utf-8")
        _write(folder / "in.xml", "additional", _in_order_of_use(elements))
        state = "--save-state.times 0 --save-state.files out.xml --save-state.precision 12"
        _run("sumo", f"-n net.xml -a in.xml --end 1 {state}", folder)
        for _, element in iterparse(folder / "out.xml"):
            if element.tag == "vType":
                found.types[element.attrib["id"]] = element.attrib
            elif element.tag == "vTypeDistribution":
                found.type_distributions[element.attrib["id"]] = _shares(element, "vTypes")
            elif element.tag == "routeDistribution":
                found.route_distributions[element.attrib["id"]] = _shares(element, "routes")
    return found


def _shares(distribution: Element, members: str) -> Shares:
    weights = [float(text) for text in distribution.attrib["probabilities"].split()]
    named = zip(distribution.attrib[members].split(), weights, strict=True)
    return {name: weight / sum(weights) for name, weight in named if weight}


def _in_order_of_use(elements: Sequence[Element]) -> Iterator[Element]:
    """SUMO needs each before its first use, and our files may come in any order."""

    def names(element: Element, *keys: str) -> list[tuple[bool, str]]:
        return [
            (inner.tag.startswith("route"), name)
            for inner in element.iter()
            for key in keys
            for name in inner.get(key, "").split()
        ]

    defining = {name: element for element in elements for name in names(element, "id")}
    order = TopologicalSorter[Element]()
    for element in elements:
        used = (defining.get(name, element) for name in names(element, "refId", "vTypes", "routes"))
        order.add(element, *(other for other in used if other is not element))
    try:
        yield from order.static_order()
    except CycleError as error:
        ring = some({element.attrib["id"] for element in error.args[1]})
        raise ValueError(f"{ring} are defined by each other. Mend them.") from None


@contextmanager
def router(network: Path, places: Iterable[Element]) -> Iterator[Router]:
    """`places` are the zones and stops that trips may name."""

    def route(trips: Iterable[Element], jitter: float) -> dict[str, str]:
        """The edges of each trip that has a route, by its id. `trips` begins with their types.
        Each edge seems slower by a random factor of up to `jitter`."""
        _write(folder / "in.xml", "routes", trips)
        options = "-n net.xml -a places.xml -r in.xml -o out.xml --alternatives-output NUL"
        options += f" --junction-taz --ignore-errors --weights.random-factor {jitter}"
        _run("duarouter", options, folder)
        routes = {}
        for _, element in iterparse(folder / "out.xml"):
            if element.tag == "vehicle":
                routes[element.attrib["id"]] = next(element.iter("route")).attrib["edges"]
                element.clear()
        return routes

    with _folder() as folder:
        _copy_network(network, folder / "net.xml")
        _write(folder / "places.xml", "additional", places)
        yield route


@contextmanager
def prepared_run(network: Path, others: Sequence[Path]) -> Iterator[tuple[Path, str]]:
    """A folder with the files and their details of driving, and the options that load them."""
    defined: dict[bytes, Element] = {}  # by their text: files may repeat them
    names: dict[str, list[str]] = {"-a": ["defined.xml"], "-r": []}
    with _folder() as folder:
        _copy_network(network, folder / "net.xml", driving=True)
        for index, path in enumerate(others):
            tree = TreeBuilder()
            AllowList(TRAFFIC, driving=True).parse(path, tree.start, tree.end)  # type: ignore[arg-type]
            root = tree.close()
            for stop in root.iter("stop"):  # only its place was taken, so nobody stops there
                stop.set("speed", "1000")
            defined |= {tostring(each): each for each in root if each.tag in DEFINING}
            _write(folder / f"{index}.xml", root.tag, (e for e in root if e.tag not in DEFINING))
            names["-a" if root.tag == "additional" else "-r"].append(f"{index}.xml")
        _write(folder / "defined.xml", "additional", _in_order_of_use(list(defined.values())))
        lists = (f"{flag} {','.join(own)}" for flag, own in names.items() if own)
        yield folder, f"-n net.xml {' '.join(lists)} --junction-taz"


def _copy_network(network: Path, to: Path, driving: bool = False) -> None:
    """With what duarouter demands, and a network that was written by hand may lack."""
    edge, lanes = "", 0

    def start(tag: str, given: Attributes) -> None:
        nonlocal edge, lanes
        if tag == "edge":
            edge, lanes = given["id"], 0
            given = {"priority": "-1"} | {key: text for key, text in given.items() if text}
        elif tag == "lane":
            given = {"id": f"{edge}_{lanes}", "index": str(lanes), "shape": "0,0 1,0"} | given
            lanes += 1
        copy.startElement(tag, AttributesImpl(given))

    with to.open("w", encoding="utf-8") as file:
        copy = XMLGenerator(file)
        AllowList(NETWORK, driving).parse(network, start, copy.endElement)


@contextmanager
def _folder() -> Iterator[Path]:
    with TemporaryDirectory(prefix="lwr-gym-") as name:
        yield Path(name)


def _write(path: Path, root: str, elements: Iterable[Element]) -> None:
    lines = (tostring(element, "unicode") for element in elements)
    path.write_text("\n".join([f"<{root}>", *lines, f"</{root}>"]), encoding="utf-8")


def _run(tool: str, options: str, folder: Path) -> None:
    for _ in output_of(tool, options, folder):
        pass


def output_of(tool: str, options: str, folder: Path) -> Generator[bytes, None, None]:
    """What a tool prints, as it comes. Closing this ends the tool."""
    from sumo import SUMO_HOME

    home = Path(SUMO_HOME).absolute()
    with TemporaryFile("w+", encoding="utf-8", errors="replace") as log:
        with subprocess.Popen(
            [home / "bin" / tool, *options.split(), *_QUIET.split()],
            bufsize=0,
            cwd=folder,
            env=os.environ | {"SUMO_HOME": str(home)},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=log,
        ) as process:
            try:
                while process.stdout and (block := process.stdout.read(2**16)):
                    yield block
                process.wait()
            finally:
                process.kill()
        log.seek(0)
        errors = [line.strip() for line in log if line.startswith("Error: ")]
    if process.returncode:
        said = " ".join(line.removeprefix("Error: ") for line in errors[:2]).rstrip(".")
        reason = checks.printable(said[:400]) or f"it ended with code {process.returncode}"
        raise ValueError(
            f"{tool} refuses the files: {reason}. Mend them until SUMO runs them, and give "
            "every file that defines a vehicle type or a route."
        )
