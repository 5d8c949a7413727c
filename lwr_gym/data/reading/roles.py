"""Which column holds what, and in which unit."""

from collections.abc import Sequence
from dataclasses import dataclass

from lwr_gym import checks
from lwr_gym.data.options import QUANTITIES, ROLES, Options, several
from lwr_gym.notes import Notes
from lwr_gym.tables import cells, times, units, vocabulary
from lwr_gym.tables.formats.table import Table
from lwr_gym.tables.units import Unit
from lwr_gym.text import listing

Lanes = dict[str | None, int]  # the column of each lane, or under None that of the whole road
_DESCRIBING = ("lanes", "kind", "freeway", "direction")
_ASK_FOR_LENGTH = "To convert it, pass --vehicle-length in metres, loop included (about 6.5)."


@dataclass(frozen=True)
class Columns:
    table: Table
    keys: dict[str, int]  # time, date, position, lane, and what describes a station
    quantities: dict[str, Lanes]
    filters: dict[int, Sequence[object]]
    other_times: Sequence[int] = ()  # as likely, by their headers, as the time in `keys`
    by_id: bool = False  # a list of stations places them

    @property
    def lists_stations(self) -> bool:
        return "station" in self.keys

    @property
    def measured(self) -> list[int]:
        return [column for lanes in self.quantities.values() for column in lanes.values()]

    @property
    def unused(self) -> list[int]:
        used = {*self.keys.values(), *self.measured}
        return [column for column in range(len(self.table.header)) if column not in used]

    def describe(self) -> dict[str, str]:
        roles = {role: [column] for role, column in self.keys.items()}
        roles |= {
            role: list(dict.fromkeys(lanes.values())) for role, lanes in self.quantities.items()
        }
        return {
            role: ", ".join(self.table.header[c] or f"column {c + 1}" for c in columns)
            for role, columns in roles.items()
        }


def assign_columns(tables: Sequence[Table], options: Options, notes: Notes) -> list[Columns]:
    given = {role: several(getattr(options, role)) for role in (*ROLES, "ignore")}
    whole = [name for table in tables for name in file_names(table)]
    for option, names in (given | {"where": list(options.where)}).items():
        for name in names:
            # A file's name stands for a table with a column for each station.
            if name not in whole and all(table.locate(name) is None for table in tables):
                known = [header for table in tables for header in table.header]
                hint = checks.suggestion(name, known) or f" {tables[0].describe_columns()}"
                files = ", ".join(str(table.path) for table in tables)
                raise ValueError(f"--{option}: there is no column {name!r} in {files}.{hint}")
    assigned = [_assign(table, options, False, notes) for table in tables]
    if any(file.lists_stations for file in assigned):
        assigned = [_assign(table, options, True, notes) for table in tables]
    if any(file.quantities for file in assigned):
        assigned = [file for file in assigned if not _is_spare(file, notes)]
    measured = [file for file in assigned if not file.lists_stations]
    if not measured:
        raise ValueError(
            f"{tables[0].path}: found no flow, speed or density column. Name them with --flow and "
            f"--speed, or add the measurements' file. {tables[0].describe_columns()}"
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
        notes.add("left_out", f"Left out the occupancies in {str(table.path)!r}. {_ASK_FOR_LENGTH}")
    elif table.among_others:
        notes.add(
            "left_out", f"Left out {str(table.path)!r}, where no flow, speed or density was found."
        )
    return "occupancy" in roles or table.among_others


def file_names(table: Table) -> tuple[str, str]:
    return str(table.path), table.path.name


def _named(table: Table, options: Options) -> dict[str, Lanes]:
    """The columns that the options name. Several of one quantity are lanes."""
    found: dict[str, Lanes] = {}
    taken: dict[int, str] = {}
    for role in ROLES:
        names = [name for name in several(getattr(options, role)) if name not in file_names(table)]
        columns = list(dict.fromkeys(c for name in names if (c := table.locate(name)) is not None))
        for column in columns:
            if taken.setdefault(column, role) != role:
                raise ValueError(
                    f"{table.path}: --{taken[column]} and --{role} both name {table.name(column)}. "
                    f"To name a column of one file, write --{role} FILE:COLUMN."
                )
        if len(columns) == 1:
            found[role] = {None: columns[0]}
        elif columns and role not in vocabulary.MEASURED:
            raise ValueError(
                f"{table.path}: --{role} names {' and '.join(map(table.name, columns))}, and a "
                "file has one. Keep one; dates that stand apart are named with --date."
            )
        elif columns:
            lanes = [
                m.lane if (m := vocabulary.meaning(table.header[c])) else None for c in columns
            ]
            if None in lanes or len(set(lanes)) < len(lanes):
                lanes = [str(number + 1) for number in range(len(columns))]
            found[role] = dict(zip(lanes, columns, strict=True))
    return found


def _assign(table: Table, options: Options, by_id: bool, notes: Notes) -> Columns:
    found = _named(table, options)
    taken = [column for lanes in found.values() for column in lanes.values()]
    ignored = [table.locate(name) for name in several(options.ignore)]
    if "density" in found and not options.density_unit:
        named = vocabulary.meaning(table.header[min(found["density"].values())])
        if named and named.role == "occupancy":
            found["occupancy"] = found.pop("density")
    wants_occupancy = "occupancy" in found or options.vehicle_length is not None
    meanings = {
        column: meaning
        for column, header in enumerate(table.header)
        if column not in (*taken, *ignored) and (meaning := vocabulary.meaning(header))
    }
    if not wants_occupancy:
        meanings = {c: meaning for c, meaning in meanings.items() if meaning.role != "occupancy"}
    found |= _quantities(table, found, meanings, notes)
    if any(units.words(name) in ("from node id", "to node id") for name in table.header):
        # In GMNS a link's distance is its length.
        meanings = {
            c: m for c, m in meanings.items() if "distance" not in units.words(table.header[c])
        }
    for role in (*ROLES, *_DESCRIBING):
        if role not in (*found, *vocabulary.MEASURED) and (
            one := _recognise(table, role, meanings)
        ):
            found[role] = one
    ids = _recognise(table, "station", meanings)
    bare = [c for c, name in enumerate(table.header) if units.words(name) == "id"]
    is_list = not found.keys() & {*vocabulary.MEASURED, "time"}
    if not ids and bare and (by_id or is_list or _names_stations(table, bare[0], found, options)):
        ids = {None: bare[0]}
    if is_list and ids and found.keys() & {"position", "lane", "lanes", "kind"}:
        found["station"] = ids
    elif ids and ("position" not in found or (by_id and options.position is None)):
        found["position"] = ids
    if "occupancy" in found:
        if options.vehicle_length is None:
            raise ValueError(f"{table.path}: an occupancy is no density. {_ASK_FOR_LENGTH}")
        found.pop("density", None)
    if "time" not in found and ("date" in found or _needs_times(table, found, options)):
        free = [c for c in range(len(table.header)) if c not in (*taken, *ignored, *meanings)]
        stamped = [c for c in free if times.are_stamps(table.first_cells(c))]
        if stamped and not (
            "date" in found and times.are_stamps(table.first_cells(found["date"][None]))
        ):
            found["time"] = {None: stamped[0]}
    if "time" not in found and "date" in found:
        found["time"] = found.pop("date")

    quantities = {role: found.pop(role) for role in vocabulary.MEASURED if role in found}
    most = max(quantities.values(), key=len, default={})
    if len(most) > 1 and list(quantities.get("speed", {})) == [None]:  # the speed of all lanes
        quantities["speed"] = dict.fromkeys(most, quantities["speed"][None])
    if len({frozenset(lanes) for lanes in quantities.values()}) > 1:
        raise ValueError(
            f"{table.path} gives {' and '.join(quantities)} for different lanes. Name the columns "
            f"to use with --flow and --speed, once for each lane. {table.describe_columns()}"
        )
    filters = {
        column: wanted if isinstance(wanted, list | tuple | set) else [wanted]
        for name, wanted in options.where.items()
        if (column := table.locate(name)) is not None
    }
    for column, name in enumerate(table.header):
        if column not in (*filters, *ignored) and vocabulary.is_vehicle_class(name):
            found["vehicle class"] = {None: column}
    keys = {role: lanes[None] for role, lanes in found.items()}
    time = meanings.get(keys.get("time", -1))
    others = [column for column in meanings if meanings[column] == time and column != keys["time"]]
    return Columns(table, keys, quantities, filters, others, by_id)  # type: ignore[arg-type]


def _names_stations(table: Table, column: int, found: dict[str, Lanes], options: Options) -> bool:
    """A column headed id may as well number the rows, or the detectors of one station's lanes."""
    ids = table.first_cells(column)
    by_file = any(str(part).casefold() in table.path.name.casefold() for part in options.stations)
    if "lane" in found or (by_file and len(set(ids)) == 1):
        return False
    return 0 < 2 * len(set(ids)) <= len(ids)


def _quantities(
    table: Table, named: dict[str, Lanes], meanings: dict[int, vocabulary.Meaning], notes: Notes
) -> dict[str, Lanes]:
    """Those that no option names. Headers such as flow1 count only where the others fall short."""

    def recognise(among: dict[int, vocabulary.Meaning]) -> dict[str, Lanes]:
        roles = [role for role in vocabulary.MEASURED if role not in named]
        return {role: lanes for role in roles if (lanes := _recognise(table, role, among))}

    found = recognise({c: m for c, m in meanings.items() if m.doubt < vocabulary.NUMBERED})
    if len((found | named).keys() & {*vocabulary.MEASURED}) < 2:
        found = recognise(meanings)
    if any(len(lanes) > 1 for lanes in (found | named).values()):  # so a total beside them is spare
        by_lane = recognise({c: meaning for c, meaning in meanings.items() if meaning.lane})
        found |= {
            role: lanes for role, lanes in by_lane.items() if role in found and len(lanes) > 1
        }
    for role, lanes in found.items():
        columns = list(lanes.values())
        if meanings[columns[0]].doubt == vocabulary.NUMBERED and len(columns) == 1:
            found[role] = {None: columns[0]}
        elif meanings[columns[0]].doubt == vocabulary.NUMBERED and role != "speed":
            notes.add(
                "read_as",
                f"{table.path}: {listing([table.header[c] for c in columns], 4)} were summed as "
                "the lanes of one station. If they are not, write the station in a column.",
            )
    return found


def _needs_times(table: Table, found: dict[str, Lanes], options: Options) -> bool:
    """Only then is a column taken for its cells alone, since times can also make rows conflict."""
    measured = found.keys() & {*vocabulary.MEASURED}
    flows = [unit_of(table, "flow", c, options, Notes()) for c in found.get("flow", {}).values()]
    counted = any(unit and unit.size is None for unit in flows)
    return bool(measured) and (
        counted or len(measured) == 1 or bool(found.keys() & {"position", "lane"})
    )


def _recognise(table: Table, role: str, meanings: dict[int, vocabulary.Meaning]) -> Lanes:
    """The column of the whole carriageway if there is one, and otherwise one for each lane."""
    mine = {column: meaning for column, meaning in meanings.items() if meaning.role == role}
    lanes = dict.fromkeys(meaning.lane for meaning in mine.values())
    chosen = {}
    for lane in [None] if None in lanes else lanes:
        doubts = {column: meaning.doubt for column, meaning in mine.items() if meaning.lane == lane}
        best = [column for column in doubts if doubts[column] == min(doubts.values())]
        best = [
            column for column in best if not vocabulary.is_per_lane(table.header[column])
        ] or best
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
    """The unit from the option, or else from the header, or else from the cells."""
    name = getattr(options, f"{role}_unit")
    if name is None:
        return cells.stated_unit(table, role, column)
    stated = vocabulary.unit_in(role, table.header[column])
    unit, agrees = units.reconcile(stated, units.named(role, name))
    if stated and not agrees:
        notes.add(
            "read_as",
            f"{table.path}: {table.name(column)} says {stated.name}, but was read as {name} "
            f"because of --{role}-unit.",
        )
    return unit
