"""SUMO's XML: the output of induction loops, the file that defines them, edgeData and laneData."""

import re
from array import array
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from lwr_gym.tables.formats.table import Table, categorical
from lwr_gym.tables.xml_stream import BLOCK, parse_blocks

XML_START = re.compile(r"\s*<(?:\?xml|!--|!DOCTYPE|(?:detector|additional|meandata)\b)")
_LOOPS = {
    "begin": "time (s)",
    "id": "detector",
    "flow": "flow (veh/h)",
    "speed": "speed (m/s)",
    "occupancy": "occupancy (%)",
}
_EDGES = {"begin": "time (s)", "edge": "edge id", "density": "density (veh/km)"}
_EDGES |= {"speed": "speed (m/s)", "set": "output"}


class _Rows:
    def __init__(self, header: dict[str, str]) -> None:
        self._header = header
        self._distinct: list[dict[str, int]] = [{} for _ in header]
        self._codes = [array("i") for _ in header]

    def __len__(self) -> int:
        return len(self._codes[0])

    def add(self, cells: dict[str, str]) -> None:
        for key, seen, column in zip(self._header, self._distinct, self._codes, strict=True):
            column.append(seen.setdefault(cells.get(key, ""), len(seen)))

    def table(self, path: Path, single_lanes: bool) -> Table:
        rows = pd.DataFrame(
            {
                c: pd.Categorical.from_codes(
                    np.array(self._codes[c]), pd.Index(list(seen), dtype=object)
                )
                for c, seen in enumerate(self._distinct)
            }
        )
        header = list(self._header.values())
        return Table(
            path, header, ",", lambda columns, _: rows[list(columns)], single_lanes=single_lanes
        )


def open_output(path: Path, stored: Path) -> Table:
    loops, edges = _Rows(_LOOPS), _Rows(_EDGES | {"lanes": "lanes"})
    lanes = _Rows(_EDGES | {"id": "lane"})
    defined: list[dict[str, str]] = []
    within: dict[str, str] = {}

    def add(tag: str, cells: dict[str, str]) -> None:
        if tag in ("inductionLoop", "e1Detector"):
            defined.append(cells)
        elif tag == "interval" and "flow" in cells and "speed" in cells:
            # Flow over the harmonic mean of the speeds is the density.
            loops.add(cells | {"speed": cells.get("harmonicMeanSpeed", cells["speed"])})
        elif tag == "interval":
            within.update(begin=cells.get("begin", ""), set=cells.get("id", ""))
        elif tag in ("edge", "lane") and "begin" in within:
            if tag == "edge":
                within["edge"] = cells.get("id", "")
            inside_junction = within.get("edge", ":").startswith(":")
            if cells.keys() & {"sampledSeconds", "density"} and not inside_junction:
                (edges if tag == "edge" else lanes).add(_mean_data(cells) | within)

    with stored.open("rb") as file:
        parse_blocks(path, iter(lambda: file.read(BLOCK), b""), add)
    if defined:
        return _list_loops(path, defined)
    if not (rows := loops or edges or lanes):
        raise ValueError(
            f"{path} is XML, but not SUMO's induction-loop output, edgeData or laneData. "
            "Save it as CSV."
        )
    return rows.table(path, single_lanes=rows is loops)


def _mean_data(cells: dict[str, str]) -> dict[str, str]:
    """SUMO writes no density for an empty edge, and its lanes only as the ratio of two."""
    with suppress(KeyError, ValueError):
        if not float(cells["sampledSeconds"]):
            return cells | {"density": "0"}
        if float(cells["laneDensity"]) > 0.1:
            return cells | {"lanes": f"{float(cells['density']) / float(cells['laneDensity']):.0f}"}
    return cells


def _list_loops(path: Path, loops: list[dict[str, str]]) -> Table:
    """A lane is named EDGE_INDEX, and a position counts from the start of its edge."""
    lanes = [loop.get("lane", "").rpartition("_") for loop in loops]
    places = [loop.get("pos", "") for loop in loops]
    if len({edge for edge, _, _ in lanes}) > 1 or any(x.startswith("-") for x in places):
        raise ValueError(
            f"{path} does not place its loops from the start of one edge. In its place, give a "
            "CSV file with the columns detector, position (m) and lane."
        )
    cells = [[loop.get("id", "") for loop in loops], places, [index for _, _, index in lanes]]
    rows = pd.DataFrame({c: categorical(pd.Series(column)) for c, column in enumerate(cells)})
    header = ["detector", "position (m)", "lane"]
    return Table(path, header, ",", lambda columns, _: rows[list(columns)])
