"""SUMO's XML files, gzipped or not, and only so many bytes of them."""

import gzip
import zlib
from collections.abc import Iterator
from pathlib import Path

from lwr_gym import checks, limits
from lwr_gym.tables.xml_stream import BLOCK, Attributes, End, Start, parse_blocks


class _Found(Exception):
    pass


def root_of(path: Path) -> str:
    def stop(tag: str, _: Attributes) -> None:
        raise _Found(tag)

    try:
        parse(path, stop, lambda _: None)
    except _Found as found:
        return str(found)
    return ""


def parse(path: Path, start: Start, end: End) -> None:
    parse_blocks(path, _blocks(path), start, end)


def _blocks(path: Path) -> Iterator[bytes]:
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file. Check the path.")
    limits.check_file_size(path, limits.MAX_SUMO_BYTES)
    with path.open("rb") as stored:
        file = gzip.GzipFile(fileobj=stored) if stored.peek(2)[:2] == b"\x1f\x8b" else stored
        try:
            while block := file.read(BLOCK):
                if file.tell() > limits.MAX_SUMO_BYTES:
                    raise ValueError(
                        f"{path} unpacks to more than the size limit of "
                        f"{limits.MAX_SUMO_BYTES / 2**20:,.0f} MiB. Cut it down."
                    )
                yield block
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"cannot unpack {path}: {error}. Check that it is whole.") from None


def number(name: str, text: str, low: float = 0.0, high: float = 1e9) -> float:
    try:
        value = float(text)
    except ValueError:
        raise ValueError(
            f"{name} must be a number such as 12.5, not {checks.quote(text)}"
        ) from None
    return checks.number(name, value, low, high)
