"""Streaming XML that nobody vouches for: no entities, and no other files."""

import codecs
import json
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from xml.parsers import expat

from lwr_gym import checks

Attributes = dict[str, str]
Start = Callable[[str, Attributes], None]
End = Callable[[str], None]
BLOCK = 2**24
_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,80}encoding\s*=\s*["']([\w.-]+)""")


def parse_blocks(path: Path, blocks: Iterable[bytes], start: Start, end: End | None = None) -> None:
    """What the two handlers raise is told with its file and line."""

    def refuse(*_: object) -> None:
        raise ValueError("it has a DOCTYPE, and entities are never expanded. Remove it.")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.StartDoctypeDeclHandler = refuse
    for text in _texts(path, blocks):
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


def _texts(path: Path, blocks: Iterable[bytes]) -> Iterator[str]:
    """The last one is empty."""
    decoder = None
    for block in blocks:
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
