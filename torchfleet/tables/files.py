"""From paths and globs to the files inside them, whatever they are packed in."""

import bz2
import glob
import gzip
import lzma
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from torchfleet.support.errors import InputError
from torchfleet.support.notes import warn
from torchfleet.support.storage import PathLike
from torchfleet.tables.limits import MAX_UNPACKED_BYTES

Opener = Callable[[], AbstractContextManager[IO[bytes]]]

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
_LONGEST_NAME = 255
_DEEPEST = 3  # archives within archives


@dataclass(frozen=True)
class Member:
    """A file on disk, or one inside an archive."""

    name: str
    opener: Opener
    size: int  # bytes; for a compressed stream, a guess
    path: Path | None = None  # where it can be read directly

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Its bytes, unpacked."""
        try:
            with self.opener() as stream:
                yield stream
        except _DAMAGE as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"{self.name}: cannot be read, or is cut short ({cause}).") from error

    def head(self, size: int) -> bytes:
        """Its first bytes."""
        with self.open() as stream:
            return stream.read(size)

    def whole(self) -> bytes:
        """All of it, for formats that cannot be streamed."""
        data = bytearray()
        with self.open() as stream:
            while block := stream.read(2**22):
                data += block
                if max(len(data), self.size) > MAX_UNPACKED_BYTES:
                    raise InputError(
                        f"{self.name}: is over {MAX_UNPACKED_BYTES >> 30} GB. "
                        "Unpack it, or save it as CSV or Parquet."
                    )
        return bytes(data)


def expand(sources: Sequence[PathLike]) -> list[Path]:
    """The files that paths, folders and globs name, each once."""
    found: dict[Path, Path] = {}
    for source in sources:
        path = Path(os.path.expanduser(source))
        if "\0" in str(path) or max(map(len, path.parts), default=0) > _LONGEST_NAME:
            raise InputError(f"{str(source)[:60]!r}: no file can have this name.")
        if path.is_dir():
            matches = sorted(file for file in path.iterdir() if not _is_clutter(file.name))
        else:
            named = [path] if path.exists() else glob.glob(str(path), recursive=True)
            matches = sorted(map(Path, named))
        matches = [match for match in matches if match.is_file()]
        if not matches:
            cause = "no file matches" if glob.has_magic(str(path)) else "no such file"
            raise InputError(f"{source}: {'the folder holds no file' if path.is_dir() else cause}.")
        for match in matches:
            if match.resolve() in found:
                warn(f"{match}: named more than once, and read once.")
            found.setdefault(match.resolve(), match)
    return list(found.values())


def members(path: Path) -> list[Member]:
    """The file itself, or what it packs. The content tells the format, not the suffix."""
    return _unpack(Member(str(path), lambda: path.open("rb"), path.stat().st_size, path), 0)


def _is_clutter(name: str) -> bool:
    return PurePosixPath(name).name.startswith((".", "~$")) or name.startswith("__MACOSX/")


def _unpack(member: Member, depth: int) -> list[Member]:
    if depth > _DEEPEST:
        raise InputError(f"{member.name}: is packed more than {_DEEPEST} archives deep.")
    magic = member.head(8)
    for signature, codec in _COMPRESSED.items():
        if magic.startswith(signature):
            inner = Member(member.name, partial(_decompressed, member, codec), 5 * member.size)
            return _unpack(inner, depth + 1)
    if not magic.startswith(b"PK\x03\x04"):
        return [member]
    with member.open() as stream, zipfile.ZipFile(stream) as archive:
        sizes = {item.filename: item.file_size for item in archive.infolist() if not item.is_dir()}
    if "[Content_Types].xml" in sizes or "mimetype" in sizes:
        return [member]  # a workbook
    inside = [
        Member(f"{member.name}/{name}", partial(_extracted, member, name), size)
        for name, size in sorted(sizes.items())
        if not _is_clutter(name)
    ]
    return [file for entry in inside for file in _unpack(entry, depth + 1)]


@contextmanager
def _decompressed(member: Member, codec: Any) -> Iterator[IO[bytes]]:
    with member.opener() as packed, codec.open(packed) as stream:
        yield stream


@contextmanager
def _extracted(member: Member, name: str) -> Iterator[IO[bytes]]:
    with member.opener() as packed, zipfile.ZipFile(packed) as archive, archive.open(name) as file:
        yield file
