"""What a page of the manual asks its reader to save, run and type."""

import re
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_BLOCK = re.compile(r"(?:as `(\S+)`:\n\n)?^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


class Snippet(NamedTuple):
    code: str
    language: str  # "python" and "bash" are run, and "py" and "sh" only shown
    file: str | None  # if the text before it ends with "as `name`:"
    following: str  # the text up to the next snippet

    def commands(self) -> list[list[str]]:
        """The arguments of each `lwr-gym` line."""
        lines = self.code.replace("\\\n", " ").splitlines()
        words = (shlex.split(line, comments=True) for line in lines)
        return [line[1:] for line in words if line[:1] == ["lwr-gym"]]


def snippets(page: Path) -> Iterator[Snippet]:
    text = page.read_text(encoding="utf-8")
    blocks = [
        block for block in _BLOCK.finditer(text) if block[1] or block[2] in ("python", "bash")
    ]
    ends = [block.start() for block in blocks[1:]] + [len(text)]
    for block, end in zip(blocks, ends, strict=False):
        yield Snippet(block[3], block[2], block[1], text[block.end() : end])
