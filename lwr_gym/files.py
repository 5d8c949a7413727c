"""Writes that a crash or a full disk cannot leave half done."""

import json
import os
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

PARTIAL_SUFFIX = ".partial"
_MOST_LINKS = 64


def write_atomically(path: Path, content: bytes, *, overwrite: bool = True) -> None:
    """Afterwards `path` holds its old content or all of the new, whatever happens.

    Without `overwrite`, of several writers one wins, and the others get FileExistsError.
    """
    writer = f"{os.getpid()}.{threading.get_ident()}"
    partial = path.with_name(f".{path.name}.{writer}{PARTIAL_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if overwrite:
            partial.replace(path)
        else:
            _claim(partial, path)
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}") from None
    finally:
        with suppress(OSError):
            partial.unlink()


def write_output(path: Path, content: bytes) -> None:
    """To a file that a user has named. A link, a named pipe or a device stays what it is.

    The files of a run folder are not written so: a link in one must not lead a write astray.
    """
    try:
        target = path
        for _ in range(_MOST_LINKS):
            folder = Path(os.path.realpath(target.parent))
            if folder in (Path("/dev/fd"), Path(f"/proc/{os.getpid()}/fd")) and target.exists():
                sys.stdout.flush()  # /dev/stdout goes on after what has been printed
                with open(int(target.name), "wb", closefd=False) as stream:
                    stream.write(content)
                return
            if not target.is_symlink():
                break
            target = folder / target.readlink()
        if target.is_symlink() or (path.exists() and not path.is_file()):
            path.write_bytes(content)  # which also reports a folder, and links that go round
            return
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}") from None
    write_atomically(target, content)


def _claim(partial: Path, path: Path) -> None:
    try:
        os.link(partial, path)
    except OSError:  # the name is taken, or the file system has no hard links
        path.touch(exist_ok=False)
        partial.replace(path)


def json_bytes(value: Any) -> bytes:
    return (json.dumps(value, indent=1, allow_nan=False) + "\n").encode()
