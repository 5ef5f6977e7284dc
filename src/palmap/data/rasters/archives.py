"""Lists zip and tar archives. Their members are read in place wherever the format allows it."""

import logging
import lzma
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from palmap.core.errors import InputError
from palmap.core.limits import MAX_ARCHIVE_MEMBERS, MAX_UNPACKED_BYTES
from palmap.data.paths import RASTER_SUFFIXES
from palmap.data.rasters.files import ProductFile

log = logging.getLogger(__name__)

_COMPRESSED_TAR = (".tar.gz", ".tgz", ".tar.bz2", ".tar.bz", ".tar.xz")
_USEFUL = (*RASTER_SUFFIXES, ".hdf", ".txt", ".xml", ".json")
# zipfile raises RuntimeError for a password, and for a compression that it lacks.
_DAMAGE = zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, RuntimeError


@dataclass(frozen=True)
class _Member(ProductFile):
    archive: str

    @property
    def disk_path(self) -> str:
        return self.archive


@dataclass(frozen=True)
class ZipMember(_Member):
    member: str

    def location(self) -> str:
        return f"/vsizip/{{{self.archive}}}/{PurePosixPath(self.member)}"

    def gdal_options(self) -> dict[str, Any]:
        return {}

    @contextmanager
    def _stream(self) -> Iterator[tuple[IO[bytes], int]]:
        with _naming(self):
            zipped = _zip(self.archive, Path(self.archive).stat().st_mtime_ns)
            with zipped.open(self.member) as stream:
                yield stream, zipped.getinfo(self.member).file_size


@dataclass(frozen=True)
class TarMember(_Member):
    member: str
    start: int
    size: int

    def location(self) -> str:
        return f"/vsitar/{{{self.archive}}}/{PurePosixPath(self.member)}"

    def gdal_options(self) -> dict[str, Any]:
        return {"CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO"}  # GDAL would write beside the archive

    @contextmanager
    def _stream(self) -> Iterator[tuple[IO[bytes], int]]:
        info = tarfile.TarInfo(self.member)
        info.offset_data, info.size = self.start, self.size
        with _naming(self), tarfile.open(self.archive, "r:") as tar:
            stream = tar.extractfile(info)
            assert stream is not None
            yield stream, self.size


@dataclass(frozen=True)
class Unpacked(_Member):
    copy: str

    def location(self) -> str:
        return self.copy


def is_archive(path: Path) -> bool:
    return path.name.lower().endswith((".zip", ".tar", *_COMPRESSED_TAR))


def list_archive(path: Path) -> tuple[ProductFile, ...]:
    """Return the members of an archive.

    HDF4 files, and the members of a compressed tar, cannot be read in place. They are unpacked
    once, into a temporary folder that goes when the process ends.
    """
    with _naming(path):
        status = path.stat()
        return _list(path, path.absolute(), status.st_size, status.st_mtime_ns)


@cache
def _list(path: Path, absolute: Path, *state: int) -> tuple[ProductFile, ...]:
    listing = _Listing(path)
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            for entry in zipped.infolist():
                if listing.admits(entry.filename, entry.file_size) and not entry.is_dir():
                    member = ZipMember(f"{path}/{entry.filename}", str(absolute), entry.filename)
                    listing.add(member, entry.file_size, partial(zipped.open, entry), False)
        return tuple(listing.files)
    with path.open("rb") as file:
        compressed = file.read(3) in (b"\x1f\x8b\x08", b"BZh", b"\xfd7z")
    with tarfile.open(path, "r|*" if compressed else "r:") as tar:
        for info in tar:
            if listing.admits(info.name, info.size) and info.isfile():
                where = f"{path}/{PurePosixPath(info.name)}"
                packed = TarMember(where, str(absolute), info.name, info.offset_data, info.size)
                listing.add(packed, info.size, partial(tar.extractfile, info), compressed)
        if not compressed and tar.offset + tarfile.BLOCKSIZE > state[0]:
            raise EOFError("it has no end mark")
    return tuple(listing.files)


class _Listing:
    """Collects the members of one archive, within the limits."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.files: list[ProductFile] = []
        self._count = self._bytes = 0
        self._folders: dict[PurePosixPath, Path] = {}

    def admits(self, name: str, size: int) -> bool:
        self._count, self._bytes = self._count + 1, self._bytes + size
        if self._count > MAX_ARCHIVE_MEMBERS or self._bytes > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{self.path} holds more than {MAX_ARCHIVE_MEMBERS:,} files or "
                f"{MAX_UNPACKED_BYTES >> 30} GiB, the limit for an archive. Unpack it yourself."
            )
        member = PurePosixPath(name)
        if member.is_absolute() or ".." in member.parts:
            log.warning("%s: %s points outside the archive, and is passed over", self.path, name)
            return False
        return not any(part.startswith(".") for part in member.parts)

    def add(
        self, file: ProductFile, size: int, opener: Callable[[], IO[bytes] | None], unpack: bool
    ) -> None:
        if not (unpack or file.is_hdf):
            self.files.append(file)
        elif file.path.suffix.lower() in _USEFUL:
            scratch = Path(_scratch().name)
            if size > shutil.disk_usage(scratch).free:
                raise InputError(
                    f"{scratch} has no room to unpack {file}. Set TMPDIR to a larger disk."
                )
            # Of a member's path only its last name is used, so it cannot choose where it lands.
            if file.path.parent not in self._folders:
                self._folders[file.path.parent] = Path(tempfile.mkdtemp(dir=scratch))
            copy = self._folders[file.path.parent] / file.path.name
            source = opener()
            assert source is not None
            with source, copy.open("wb") as target:
                shutil.copyfileobj(source, target)
            self.files.append(Unpacked(file.where, file.disk_path, str(copy)))


@lru_cache(maxsize=2)
def _zip(path: str, modified: int) -> zipfile.ZipFile:
    """Keep an archive open while its members are looked at, one after another."""
    return zipfile.ZipFile(path)


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="palmap-")


@contextmanager
def _naming(source: object) -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, OSError) as error:
        reason = str(error).partition("\n")[0].rstrip(":")
        raise InputError(
            f"{source} cannot be read: it is truncated, damaged or locked ({reason}). "
            "Download it again, or move it away."
        ) from error
