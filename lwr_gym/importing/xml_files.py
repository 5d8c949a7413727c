"""Streaming XML that nobody vouches for: no entities, no other files, and only so many bytes."""

import codecs
import gzip
import json
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from xml.parsers import expat

from lwr_gym import checks, limits

Attributes = dict[str, str]
Start = Callable[[str, Attributes], None]
End = Callable[[str], None]
_BLOCK = 2**24
_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,80}encoding\s*=\s*["']([\w.-]+)""")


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
    """What the two handlers raise is told with its file and line."""

    def refuse(*_: object) -> None:
        raise ValueError("it has a DOCTYPE, and entities are never expanded. Remove it.")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.StartDoctypeDeclHandler = refuse
    for text in _texts(path):
        try:
            parser.Parse(text, not text)
        except expat.ExpatError as error:
            raise ValueError(
                f"cannot read {path} as XML: {error}. Check that it is whole, and one of SUMO's."
            ) from None
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            problem = f"{error} is missing" if isinstance(error, KeyError) else str(error)
            raise ValueError(
                f"{path}, line {parser.CurrentLineNumber}: {checks.printable(problem[:400])}"
            ) from None


def _texts(path: Path) -> Iterator[str]:
    """The last one is empty."""
    decoder = None
    for block in _blocks(path):
        if decoder:
            yield from filter(None, [decoder.decode(block)])
            continue
        # A mark outweighs the declaration, which editors leave as it was.
        encoding: str = json.detect_encoding(block)
        declared = _DECLARED.match(block)
        if encoding == "utf-8" and declared and not declared[1].lower().startswith(b"utf"):
            encoding = declared[1].decode()
        try:
            b"<".decode(encoding, "replace")  # refuses the codecs that are not for text
            # Escapes keep the names of an undeclared code page apart.
            decoder = codecs.getincrementaldecoder(encoding)("backslashreplace")
            text = decoder.decode(block).lstrip()
        except (LookupError, UnicodeError):
            raise ValueError(f"cannot read {path} as {encoding!r}. Save it as UTF-8.") from None
        yield from filter(None, [text])
    yield ""


def _blocks(path: Path) -> Iterator[bytes]:
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file. Check the path.")
    limits.check_file_size(path, limits.MAX_SUMO_BYTES)
    with path.open("rb") as stored:
        file = gzip.GzipFile(fileobj=stored) if stored.peek(2)[:2] == b"\x1f\x8b" else stored
        try:
            while block := file.read(_BLOCK):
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
