"""The plain files inside gzip, bzip2, xz and zip."""

import bz2
import contextlib
import dataclasses
import functools
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from efdm_jax.errors import EfdmError
from efdm_jax.tables.limits import check_bytes

_CODECS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_SAMPLE_BYTES = 2**22
_PROBE = 2**28  # the most that is decompressed to estimate a size
_DEEPEST = 3
# zipfile raises the last for a password or a method that it lacks.
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


@dataclasses.dataclass(frozen=True)
class Member:
    name: str
    open: Callable[[], AbstractContextManager[Any]]
    size: int  # decompressed; an estimate where the archive does not say
    path: Path | None = None  # where it lies on disk as it is
    kind: str = ""  # "npz" or "workbook" for the zip files that are a format of their own

    def start(self, size: int) -> bytes:
        with self.open() as file:
            return file.read(size)

    def whole(self) -> bytes:
        check_bytes(self.name, self.size)
        raw = self.start(2 * self.size + _SAMPLE_BYTES)
        if len(raw) < 2 * self.size + _SAMPLE_BYTES:
            return raw
        return dataclasses.replace(self, size=len(raw)).whole()  # the estimate was too low


def members(path: Path) -> list[Member]:
    if not path.is_file():
        raise EfdmError(f"{path} is not a regular file, and it has to be read more than once. Save it to disk first.")
    return _unpacked(Member(str(path), lambda: path.open("rb"), path.stat().st_size, path), _DEEPEST)


def _unpacked(member: Member, depth: int) -> list[Member]:
    start = member.start(8) if depth else b""
    for magic, codec in _CODECS.items():
        if start.startswith(magic):
            with member.open() as compressed, _decompressing(member.name), codec(compressed) as file:
                size = 0
                while (more := len(file.read(_SAMPLE_BYTES))) and compressed.tell() < _SAMPLE_BYTES and size < _PROBE:
                    size += more
                size = (size + more) * member.size // compressed.tell() if more else size
            return _unpacked(Member(member.name, functools.partial(_through, member, codec), size), depth - 1)
    if not start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return [member]

    with _through(member, zipfile.ZipFile) as archive:
        entries = sorted(archive.infolist(), key=lambda entry: entry.filename)
    names, size = [entry.filename for entry in entries], sum(entry.file_size for entry in entries)
    if names and all(name.endswith(".npy") for name in names):
        return [dataclasses.replace(member, kind="npz", size=size)]
    if {"[Content_Types].xml", "content.xml"} & set(names):
        return [dataclasses.replace(member, kind="workbook", size=size)]
    inner = [
        Member(f"{member.name}/{entry.filename}", functools.partial(_entry, member, entry), entry.file_size)
        for entry in entries
        if not entry.is_dir() and not Path(entry.filename).name.startswith(".")  # macOS adds ._NAME for each file
    ]
    return [plain for one in inner for plain in _unpacked(one, depth - 1)]


@contextlib.contextmanager
def _decompressing(name: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise EfdmError(f"{name} cannot be decompressed: {error}. Is the file whole?") from error


@contextlib.contextmanager
def _through(member: Member, codec: Callable[..., Any]) -> Iterator[Any]:
    with member.open() as compressed, _decompressing(member.name), codec(compressed) as file:
        yield file


@contextlib.contextmanager
def _entry(member: Member, entry: zipfile.ZipInfo) -> Iterator[Any]:
    with _through(member, zipfile.ZipFile) as archive, archive.open(entry) as file:
        yield file
