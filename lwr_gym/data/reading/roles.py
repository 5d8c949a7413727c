"""Which column holds what, and in which unit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from lwr_gym import checks
from lwr_gym.data.options import QUANTITIES, ROLES, Options
from lwr_gym.tables import units, vocabulary
from lwr_gym.tables.formats.table import Table
from lwr_gym.tables.notes import Notes, listing
from lwr_gym.tables.units import Unit

_DESCRIBING = ("lanes", "kind", "freeway", "direction")
_ASK_FOR_LENGTH = "To convert it, pass --vehicle-length in metres, loop included (about 6.5)."


@dataclass(frozen=True)
class Columns:
    table: Table
    keys: dict[str, int]  # time, date, position, lane, and what describes a station
    quantities: dict[str, dict[str | None, int]]  # by lane where lanes stand side by side
    filters: dict[int, Sequence[object]]
    other_times: Sequence[int] = ()  # as likely, by their headers, as the time in `keys`

    @property
    def lists_stations(self) -> bool:
        return "station" in self.keys

    def describe(self) -> dict[str, str]:
        roles = {role: [column] for role, column in self.keys.items()}
        roles |= {role: list(lanes.values()) for role, lanes in self.quantities.items()}
        return {
            role: ", ".join(self.table.header[c] or f"column {c + 1}" for c in columns)
            for role, columns in roles.items()
        }


def assign_columns(tables: Sequence[Table], options: Options, notes: Notes) -> list[Columns]:
    named = {f"--{role}": getattr(options, role) for role in ROLES}
    others = [("--where", n) for n in options.where] + [
        ("--ignore", n) for n in ignored_names(options)
    ]
    whole = [name for table in tables for name in (str(table.path), table.path.name)]
    for flag, name in [*named.items(), *others]:
        if name in whole:
            continue  # a table with a column for each station
        if name is not None and all(_locate(table, name) is None for table in tables):
            known = [header for table in tables for header in table.header]
            hint = checks.suggestion(name, known) or f" {tables[0].describe_columns()}"
            files = ", ".join(str(table.path) for table in tables)
            raise ValueError(f"{flag}: there is no column {name!r} in {files}.{hint}")
    assigned = [_assign(table, options, False) for table in tables]
    if any(file.lists_stations for file in assigned):
        assigned = [_assign(table, options, True) for table in tables]
    if any(file.quantities for file in assigned):
        assigned = [file for file in assigned if not _is_spare(file, notes)]
    measured = [file for file in assigned if not file.lists_stations]
    if not measured:
        raise ValueError(
            f"{tables[0].path}: found no flow, speed or density column. Name them with --flow, "
            f"--speed or --density, or add the measurements' file. {tables[0].describe_columns()}"
        )
    _require_two_quantities(measured, tables)
    if options.vehicle_length and not any("occupancy" in file.quantities for file in measured):
        raise ValueError("--vehicle-length needs an occupancy. Name its column with --occupancy.")
    return assigned


def _is_spare(file: Columns, notes: Notes) -> bool:
    """A table that came along with the measurements: an archive's notes, or unused occupancies."""
    table = file.table
    if file.quantities or file.lists_stations:
        return False
    roles = {found.role for name in table.header if (found := vocabulary.meaning(name))}
    if "occupancy" in roles:
        notes.warn(f"Left out the occupancies in {str(table.path)!r}. {_ASK_FOR_LENGTH}")
    elif table.among_others:
        notes.warn(f"Left out {str(table.path)!r}, where no flow, speed or density was found.")
    return "occupancy" in roles or table.among_others


def ignored_names(options: Options) -> Sequence[str | int]:
    return [options.ignore] if isinstance(options.ignore, str | int) else options.ignore


def _locate(table: Table, name: str | int) -> int | None:
    """A column by header or by number from 1; 'FILE:COLUMN' looks in that file alone."""
    text = str(name).strip()
    for prefix in (f"{table.path}:", f"{table.path.name}:"):
        text = text.removeprefix(prefix)
    for simplify in (str.strip, units.words, lambda header: units.words(header.split("(")[0])):
        found = [c for c, h in enumerate(table.header) if h and simplify(h) == simplify(text) != ""]
        if len(found) > 1:
            raise ValueError(
                f"{table.path}: {name!r} fits columns {listing([c + 1 for c in found])}. "
                "Name the one you mean by its number."
            )
        if found:
            return found[0]
    return int(text) - 1 if text.isdecimal() and 1 <= int(text) <= len(table.header) else None


def _assign(table: Table, options: Options, by_id: bool) -> Columns:
    found: dict[str, dict[str | None, int]] = {}
    taken: dict[int, str] = {}
    for role in ROLES:
        name = getattr(options, role)
        if name is not None and (column := _locate(table, name)) is not None:
            if column in taken:
                raise ValueError(
                    f"{table.path}: --{taken[column]} and --{role} both name {table.name(column)}. "
                    f"To name a column of one file, write --{role} FILE:COLUMN."
                )
            found[role], taken[column] = {None: column}, role
    ignored = [_locate(table, name) for name in ignored_names(options)]
    if "density" in found and not options.density_unit:
        named = vocabulary.meaning(table.header[found["density"][None]])
        if named and named.role == "occupancy":
            found["occupancy"] = found.pop("density")
    wants_occupancy = "occupancy" in found or options.vehicle_length is not None
    meanings = {
        column: meaning
        for column, header in enumerate(table.header)
        if column not in (*taken, *ignored) and (meaning := vocabulary.meaning(header))
    }
    for role in (*ROLES, *_DESCRIBING):
        if role == "occupancy" and not wants_occupancy:
            continue
        if role not in found and (lanes := _recognise(table, role, meanings)):
            found[role] = lanes
    ids = _recognise(table, "station", meanings)
    bare = [c for c, name in enumerate(table.header) if units.words(name) == "id"]
    is_list = not found.keys() & {*vocabulary.MEASURED, "time"}
    if not ids and bare and (by_id or is_list):
        ids = {None: bare[0]}
    if is_list and ids and found.keys() & {"position", "lane", "lanes", "kind"}:
        found["station"] = ids
    elif ids and ("position" not in found or (by_id and options.position is None)):
        found["position"] = ids
    if "occupancy" in found:
        if options.vehicle_length is None:
            raise ValueError(f"{table.path}: an occupancy is no density. {_ASK_FOR_LENGTH}")
        found.pop("density", None)
    if "time" not in found and "date" in found:
        found["time"] = found.pop("date")

    quantities = {role: found.pop(role) for role in vocabulary.MEASURED if role in found}
    if len({frozenset(lanes) for lanes in quantities.values()}) > 1:
        raise ValueError(
            f"{table.path} gives {' and '.join(quantities)} for different lanes. Name the columns "
            f"to use with --flow, --speed or --density. {table.describe_columns()}"
        )
    filters = {
        column: wanted if isinstance(wanted, list | tuple | set) else [wanted]
        for name, wanted in options.where.items()
        if (column := _locate(table, name)) is not None
    }
    for column, name in enumerate(table.header):
        if column not in (*filters, *ignored) and vocabulary.is_vehicle_class(name):
            found["vehicle class"] = {None: column}
    keys = {role: lanes[None] for role, lanes in found.items()}
    time = meanings.get(keys.get("time", -1))
    others = [column for column in meanings if meanings[column] == time and column != keys["time"]]
    return Columns(table, keys, quantities, filters, others)  # type: ignore[arg-type]


def _recognise(
    table: Table, role: str, meanings: dict[int, vocabulary.Meaning]
) -> dict[str | None, int]:
    """The column of the whole carriageway if there is one, and otherwise one for each lane."""
    mine = {column: meaning for column, meaning in meanings.items() if meaning.role == role}
    lanes = dict.fromkeys(meaning.lane for meaning in mine.values())
    chosen = {}
    for lane in [None] if None in lanes else lanes:
        doubts = {column: meaning.doubt for column, meaning in mine.items() if meaning.lane == lane}
        best = [column for column in doubts if doubts[column] == min(doubts.values())]
        # Two clocks, or a station's id and its name, say the same thing.
        if len(best) > 1 and role not in ("time", "date", "station", *_DESCRIBING):
            rivals = " or ".join(f"{table.name(c)} (--{role} {c + 1})" for c in best)
            raise ValueError(f"{table.path}: the {role} could be {rivals}. Name the one you mean.")
        chosen[lane] = best[0]
    return chosen


def _require_two_quantities(files: Sequence[Columns], tables: Sequence[Table]) -> None:
    for file in files:
        if not file.quantities:
            raise ValueError(
                f"{file.table.path}: found no flow, speed or density column. Name them with "
                f"--flow, --speed or --density, by header or by number from 1. "
                "With a column for each station, name the file instead: --flow FILE. "
                f"{file.table.describe_columns()}"
            )
    present = {role for file in files for role in file.quantities}
    if len(present) < 2:
        for table in [] if "occupancy" in present else tables:
            for name in table.header:
                if (found := vocabulary.meaning(name)) and found.role == "occupancy":
                    raise ValueError(
                        f"Beside the {present.pop()}, {table.path} has only the occupancy "
                        f"{name!r}. "
                        f"{_ASK_FOR_LENGTH}"
                    )
        present = {"density" if role == "occupancy" else role for role in present}
        first, second = (role for role in QUANTITIES if role not in present)
        raise ValueError(
            f"{files[0].table.path} has {present.pop()} but no {first} or {second}, and a "
            f"fundamental diagram needs two of the three. Add a file with the {first}, or name "
            f"its column with --{first}. {files[0].table.describe_columns()}"
        )


def unit_of(table: Table, role: str, column: int, options: Options, notes: Notes) -> Unit | None:
    """The unit from the option, or else from the header."""
    stated, _ = units.split_unit(role, table.header[column])
    if role == "time" and vocabulary.names_period(table.header[column]):
        stated = None  # "5 Minutes" says how often, and not in which unit
    name = getattr(options, f"{role}_unit")
    if name is None:
        return stated
    given = units.named(role, name)
    if stated and stated.size and given.size is None and any(map(str.isdigit, stated.name)):
        return stated  # a count, and the header says per how long
    if stated and stated.size is None and given.size != 1:
        return given  # a count, and the option says per how long
    if stated and not math.isclose(stated.size or 0, given.size or 0):
        notes.warn(
            f"{table.path}: {table.name(column)} says {stated.name}, but was read as {name} "
            f"because of --{role}-unit."
        )
    return given
