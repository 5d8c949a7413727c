"""From a file to tables of cells. Each format has a module, and `open_tables` picks it."""

import tempfile
from dataclasses import replace
from pathlib import Path

from lwr_gym import limits
from lwr_gym.notes import Notes
from lwr_gym.tables.formats import sumo, text, workbook
from lwr_gym.tables.formats.archives import Unpacker
from lwr_gym.tables.formats.table import Dialect, NoTable, Table


def open_tables(path: Path, scratch: Path, dialect: Dialect, notes: Notes) -> list[Table]:
    """The tables may be read for as long as the folder `scratch` exists."""
    if not path.is_file():
        problem = "is a folder; name the files in it" if path.is_dir() else "does not exist"
        raise FileNotFoundError(f"{path} {problem}")
    limits.check_file_size(path, limits.MAX_DETECTOR_BYTES)
    files = Unpacker(Path(tempfile.mkdtemp(dir=scratch))).files(path, path)
    tables = []
    for name, stored in files:
        if len(files) > 1 and not stored.stat().st_size:
            continue
        try:
            tables += _open(name, stored, dialect)
        except NoTable:
            if len(files) == 1:
                raise
            notes.add("left_out", f"Left out {str(name)!r}, which holds no table of numbers.")
    if not tables:
        raise NoTable(path)
    return [replace(table, among_others=len(files) > 1) for table in tables]


def _open(path: Path, stored: Path, dialect: Dialect) -> list[Table]:
    with stored.open("rb") as file:
        start = file.read(256)
    if not start:
        raise ValueError(f"{path} is empty. Export it again.")
    if start.startswith(b"PK\x03\x04"):
        return workbook.open_sheets(path, stored)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or encrypted workbook. Save it as xlsx or CSV.")
    if sumo.XML_START.match(start.decode("ascii", "ignore").replace("\0", "")):
        return [sumo.open_output(path, stored)]
    return [text.open_text(path, stored, dialect)]
