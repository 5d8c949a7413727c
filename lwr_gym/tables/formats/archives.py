"""gzip, bzip2, xz, zip and tar files, unpacked once into a scratch folder."""

import bz2
import gzip
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from lwr_gym import limits

_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, tarfile.TarError)
_MOST_DEPTH = 3


class Unpacker:
    """Unpacks one file that the user named. All that it holds shares one size limit."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._bytes, self._files = folder, 0, 0

    def files(self, path: Path, stored: Path, depth: int = 0) -> list[tuple[Path, Path]]:
        """For each plain file, its name in messages and where its bytes are."""
        try:
            inner = [(name, self._store(path, file)) for name, file in _members(path, stored)]
        except (*_DAMAGE, zipfile.BadZipFile) as error:
            raise ValueError(
                f"cannot read {path} as an archive or as an xlsx workbook: {error}. "
                "Download or save it again, without a password."
            ) from None
        if not inner:
            return [(path, stored)]
        if depth == _MOST_DEPTH:
            raise ValueError(f"{path} is packed over {_MOST_DEPTH} times. Unpack it first.")
        return [file for name, copy in inner for file in self.files(name, copy, depth + 1)]

    def _store(self, path: Path, file: Any) -> Path:
        self._files += 1
        most = limits.MAX_DETECTOR_BYTES
        copy = self._folder / str(self._files)  # never a name that the archive chose
        with copy.open("wb") as out:
            while self._bytes <= most and self._files <= limits.MAX_ARCHIVE_FILES:
                if not (block := file.read(2**20)):
                    return copy
                self._bytes += out.write(block)
        raise ValueError(
            f"{path} unpacks to more than the size limit of {most / 2**20:,.0f} MiB in "
            f"{limits.MAX_ARCHIVE_FILES:,} files. Unpack the part that you need."
        )


def _members(path: Path, stored: Path) -> Iterator[tuple[Path, Any]]:
    with stored.open("rb") as file:
        start = file.read(262)
    for mark, opener in _STREAMS.items():
        if start.startswith(mark):
            with opener(stored) as file:
                yield path, file
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(stored) as archive:
            if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                return  # a workbook
            for member in archive.infolist():
                if not member.is_dir() and not _is_hidden(member.filename):
                    with archive.open(member) as file:
                        yield path / member.filename.lstrip("/"), file
    elif start[257:] == b"ustar":
        with tarfile.open(stored, "r:") as tar:
            for entry in tar:
                if entry.isfile() and not _is_hidden(entry.name):
                    yield path / entry.name.lstrip("/"), tar.extractfile(entry)


def _is_hidden(name: str) -> bool:
    return PurePosixPath(name).name.startswith(".")
