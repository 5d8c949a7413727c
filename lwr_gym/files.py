"""Writes that a crash or a full disk cannot leave half done, and that spare a command's inputs."""

import json
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

PARTIAL_SUFFIX = ".partial"
_MOST_LINKS = 64


@dataclass
class _Ledger:
    """A command's files by their `_identity`, each as a message calls it."""

    inputs: dict[object, str] = field(default_factory=dict)
    outputs: dict[object, str] = field(default_factory=dict)

    def check(self, file: object) -> None:
        if file in self.inputs and file in self.outputs:
            raise ValueError(
                f"{self.outputs[file]} would overwrite {self.inputs[file]}, an input of this "
                "command. Choose another name."
            )


_ledger: _Ledger | None = None  # while a command runs


@contextmanager
def sparing_inputs() -> Iterator[None]:
    """Inside, no file can be both an input and an output, whichever is declared first."""
    global _ledger
    _ledger = _Ledger()
    try:
        yield
    finally:
        _ledger = None


def declare_inputs(*paths: Path) -> None:
    if _ledger is None:
        return
    for path in paths:
        _ledger.inputs.setdefault(file := _identity(path), str(path))
        _ledger.check(file)


def declare_outputs(by_option: dict[str, Path | None]) -> None:
    """A command begins with this, so that a clash costs no work."""
    for option, path in by_option.items():
        if path is None or _ledger is None:
            continue
        if (file := _identity(path)) in _ledger.outputs:
            raise ValueError(
                f"{_ledger.outputs[file]} and {option} {path} are one file. Give each a file of "
                "its own."
            )
        _ledger.outputs[file] = f"{option} {path}"
        _ledger.check(file)
        check_writable(path)


def check_writable(path: Path) -> None:
    """Refuse at once what `write_output` is sure to fail on."""
    real = Path(os.path.realpath(path))
    if os.path.isdir(real):
        raise IsADirectoryError(f"cannot write {path}: it is a folder. Name a file.")
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device
        return
    folder = next(parent for parent in real.parents if os.path.exists(parent))
    if not folder.is_dir():
        raise NotADirectoryError(f"cannot write {path}: {folder} is no folder. Choose another.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise PermissionError(f"cannot write {path}: {folder} is read-only. Choose another folder.")


def _identity(path: Path) -> object:
    """The same for all names of a file, through symbolic and hard links."""
    real = os.path.realpath(path)  # also through a folder that is yet to be made: new/../a.csv
    try:
        status = os.stat(real)
    except OSError:
        return real
    return (status.st_dev, status.st_ino) if status.st_ino else real  # some drives number none


def refuse_existing(path: Path | None, force: bool, remedy: str = "Pass force=True") -> None:
    if path and path.exists() and not force:
        raise FileExistsError(f"{path} exists. {remedy} to replace it, or choose another name.")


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
        if _ledger:  # a later file may be given the inode of the one that this replaces
            _ledger.outputs.pop(_identity(path), None)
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
