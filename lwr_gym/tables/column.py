"""How a scenario file names a column."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from lwr_gym import checks
from lwr_gym.tables import units
from lwr_gym.tables.dialect import Dialect
from lwr_gym.tables.formats.table import Table


@dataclass(frozen=True, kw_only=True)
class Column(Dialect):
    """Where a column is, as a scenario file says it."""

    file: str
    column: str | int
    unit: str | None = None
    sheet: str | None = None
    time: str | int | None = None
    time_unit: str | None = None
    where: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("file", "column", "unit", "sheet", "time", "encoding"):
            value, kind = getattr(self, key), str | int if key in ("column", "time") else str
            if value is not None and (isinstance(value, bool) or not isinstance(value, kind)):
                raise TypeError(f"{key} must be text in quotes, not {checks.brief(value)}")
        if self.time_unit is not None:
            units.named("time", self.time_unit)
        if not isinstance(self.where, Mapping):
            raise TypeError('where must be a table, such as { station = "A" }')


def no_column(name: str | int, tables: list[Table]) -> ValueError:
    known = [header for table in tables for header in table.header]
    columns = (
        f"{table.title!r}: " * (len(tables) > 1) + table.describe_columns() for table in tables
    )
    hint = checks.suggestion(name, known)
    return ValueError(f"{tables[0].path} has no column {name!r}.{hint} {' '.join(columns)}")


def locate(table: Table, name: str | int) -> int:
    if (column := table.locate(name)) is None:
        raise no_column(name, [table])
    return column
