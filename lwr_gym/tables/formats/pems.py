"""Station files of the PeMS clearinghouse, which have no header."""

import re
from dataclasses import replace

from lwr_gym.tables.formats.table import Table

# The five-minute and the hourly files share these columns.
_HEADER = (
    "Timestamp,Station,District,Freeway,Direction,Lane Type,Station Length,Samples,% Observed,"
    "Total Flow (count),Avg Occupancy,Avg Speed (mph)"
)
_ROW = re.compile(r"\d\d?/\d\d?/\d{4} [\d:]+,\d+,\d+,\d+,[NSEW],[A-Z]{2}")
_RAW_ROW = re.compile(r"\d\d/\d\d/\d{4} [\d:]+,\d{6,7}(?:,\d*,[\d.]*,[\d.]*){8}")
_RAW_LANE = ("Flow (veh/30 s)", "Occupancy", "Speed (mph)")


def with_header(table: Table, first_row: list[str]) -> Table:
    if not any(table.header) and _RAW_ROW.fullmatch(",".join(first_row)):
        lanes = [f"Lane {lane} {name}" for lane in range(1, 9) for name in _RAW_LANE]
        return replace(table, header=["Timestamp", "Station", *lanes], dates="month-first")
    names = _HEADER.split(",")
    spare = len(table.header) - len(names)
    if any(table.header) or spare < 0 or not _ROW.fullmatch(",".join(first_row[:6])):
        return table
    return replace(table, header=names + [""] * spare, dates="month-first")
