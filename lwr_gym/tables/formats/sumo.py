"""The XML output of SUMO's induction loops, and the file that defines them."""

import re
from array import array
from pathlib import Path
from xml.parsers import expat

import numpy as np
import pandas as pd

from lwr_gym.tables.formats.table import Table, categorical

XML_START = re.compile(r"\s*<(?:\?xml|!--|!DOCTYPE|detector\b|additional\b)")
_HEADER = {
    "begin": "time (s)",
    "id": "detector",
    "flow": "flow (veh/h)",
    "speed": "speed (m/s)",
    "occupancy": "occupancy (%)",
}


def open_loops(path: Path, stored: Path) -> Table:
    distinct: list[dict[str, int]] = [{} for _ in _HEADER]
    codes = [array("i") for _ in _HEADER]

    defined: list[dict[str, str]] = []

    def add(tag: str, cells: dict[str, str]) -> None:
        if tag in ("inductionLoop", "e1Detector"):
            defined.append(cells)
        elif tag == "interval" and "flow" in cells and "speed" in cells:
            # Flow over the harmonic mean of the speeds is the density.
            cells["speed"] = cells.get("harmonicMeanSpeed", cells["speed"])
            for key, seen, column in zip(_HEADER, distinct, codes, strict=True):
                column.append(seen.setdefault(cells.get(key, ""), len(seen)))

    def refuse(*_: object) -> None:
        raise ValueError(f"{path} has a DOCTYPE, and entities are never expanded. Remove it.")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.StartDoctypeDeclHandler = add, refuse
    try:
        with stored.open("rb") as file:
            while block := file.read(2**24):
                parser.Parse(block)
        parser.Parse(b"", True)
    except expat.ExpatError as error:
        raise ValueError(f"cannot read {path} as XML: {error}. Check that it is whole.") from None
    if defined:
        return _list_loops(path, defined)
    if not codes[0]:
        raise ValueError(f"{path} is XML, but not SUMO's induction-loop output. Save it as CSV.")
    rows = pd.DataFrame(
        {
            c: pd.Categorical.from_codes(np.array(codes[c]), pd.Index(list(seen), dtype=object))
            for c, seen in enumerate(distinct)
        }
    )
    header = list(_HEADER.values())
    return Table(path, header, ",", lambda columns, _: rows[list(columns)], single_lanes=True)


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
