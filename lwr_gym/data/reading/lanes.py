"""From lanes, and from means over them, to the whole road."""

import numpy as np
import pandas as pd

from lwr_gym.data.options import QUANTITIES
from lwr_gym.data.reading.records import Reader, Records
from lwr_gym.data.reading.stations import Station
from lwr_gym.notes import Notes

_LANE_CAPACITY = 2700.0


def widths(rows: pd.DataFrame, known: list[Station], given: int | None) -> pd.Series:
    """The lanes at each row; NaN where unknown."""
    lanes = np.array([given or station.lanes or np.nan for station in known], dtype=np.float64)
    found = pd.Series(lanes[rows["station"].to_numpy()], index=rows.index)
    return rows["width"].fillna(found) if "width" in rows and not given else found


def density_ratio(rows: pd.DataFrame) -> float:
    moving = rows[(rows["flow"] > 0) & (rows["speed"] > 0)]
    return float((moving["density"] * moving["speed"] / moving["flow"]).median())


def agree(ratio: float) -> bool:
    """Whether a `density_ratio` is near enough to 1 for all three to cover the same lanes."""
    return 0.75 <= ratio <= 1.33


def to_whole_road(
    rows: pd.DataFrame, records: list[Records], reader: Reader, by_station: pd.Series
) -> pd.DataFrame:
    lanes = widths(rows, list(reader.stations.known.values()), reader.options.lanes)
    rows = rows.drop(columns=["width", "width_again"], errors="ignore")
    if by_station.max() > 1 or not (rows["lane"] == reader.lanes.get("all")).all():
        return rows  # each row is one lane
    additive = {"flow", "density"} & set(rows.columns)
    scaled = {quantity for record in records for quantity in record.per_lane}
    if any(scaled & set(record.rows.columns) - record.per_lane for record in records):
        raise ValueError("some files are per lane and others are not. Make their headers agree.")
    if scaled and all(q in rows for q in QUANTITIES) and agree(density_ratio(rows)):
        scaled = additive  # they agree as they stand, so what holds for one holds for both
    if (
        not scaled
        and all(q in rows for q in QUANTITIES)
        and lanes.notna().all()
        and lanes.max() > 1
    ):
        for quantity in () if agree(density_ratio(rows)) else ("density", "flow"):
            if 0.9 < density_ratio(rows.assign(**{quantity: rows[quantity] * lanes})) < 1.1:
                scaled = {quantity}
                reader.notes.add(
                    "read_as",
                    f"The {quantity} was read as per lane. Only then do flow, speed and density "
                    "agree.",
                )
    if not scaled:
        busy = rows["flow"].quantile(0.99) if "flow" in rows else np.nan
        typical = lanes.median() if lanes.notna().any() else 1
        if typical > 1 and (reader.options.lanes or busy < min(_LANE_CAPACITY, 1200 * typical)):
            reader.notes.add(
                "read_as",
                f"The measurements were taken to cover all {typical:g} lanes. If they are per "
                "lane, add /lane to the unit, as in --flow-unit veh/h/lane.",
            )
        return rows
    if lanes.isna().any():
        if scaled != additive or lanes.notna().any():
            raise ValueError(f"the {min(scaled)} is per lane. Pass --lanes, the number of lanes.")
        reader.notes.add(
            "one_lane", "The data is per lane, so the fit describes one lane. Pass --lanes."
        )
        return rows
    return rows.assign(**{quantity: rows[quantity] * lanes for quantity in scaled})


def sum_lanes(rows: pd.DataFrame, lanes_by_station: pd.Series, notes: Notes) -> pd.DataFrame:
    """Flows and densities add. The speed is the mean over the vehicles on the road."""
    weighted = rows.assign(speed=rows["speed"] * rows["density"], lanes=1).drop(columns="lane")
    sums = weighted.groupby(["station", "time"], as_index=False).sum()
    whole = sums["lanes"] == sums["station"].map(lanes_by_station)
    notes.count("another lane missing", sums["lanes"][~whole].sum())
    sums = sums[whole]
    return sums.assign(speed=np.nan_to_num(sums["speed"] / sums["density"]))
