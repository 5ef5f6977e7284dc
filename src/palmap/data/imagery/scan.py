"""What a look through the input has found so far: scenes, headers, and every fault."""

import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath

from rasterio.crs import CRS
from rasterio.errors import NotGeoreferencedWarning

from palmap.core.errors import InputError
from palmap.core.grid import Grid
from palmap.data.imagery.scene import Scene
from palmap.data.rasters.files import ProductFile
from palmap.data.rasters.remote import RemoteFile
from palmap.data.rasters.storage import RasterHeader, read_header

THREADS = 8  # that wait on a server


class SceneScan:
    """A fault does not end the search, so that one run can name all the bad files.

    Args:
        raw: The rasters are known to be scenes, so one without a date or a band's name is no fault.
    """

    def __init__(self, raw: bool = False) -> None:
        self.raw = raw
        self.listed: dict[PurePosixPath, ProductFile] = {}
        self.scenes: list[Scene] = []
        self.headers: dict[ProductFile, RasterHeader] = {}
        self.faults: list[str] = []
        self.tried: set[ProductFile] = set()
        self._by_signature: dict[bytes, RasterHeader] = {}
        self._systems: dict[str, CRS] = {}
        self._grids: dict[Grid, Grid] = {}

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Turn an InputError into a fault, and carry on after the block."""
        try:
            yield
        except InputError as error:
            self.faults.append(str(error))

    def find(self, path: PurePosixPath) -> ProductFile | None:
        """Return a side file, also if the glob that found the images passed it over."""
        return self.listed.get(path) or (ProductFile(str(path)) if Path(path).is_file() else None)

    def readable(self, files: Iterable[ProductFile]) -> list[ProductFile]:
        """Read the headers of `files`, and return those that have one."""
        files = list(dict.fromkeys(files))
        new = [file for file in files if file not in self.tried]
        self.tried.update(new)
        # The threads share the warning filters.
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            pool = ThreadPoolExecutor(THREADS)
            try:
                remote: list[ProductFile] = [f for f in new if isinstance(f, RemoteFile)]
                jobs = {file: pool.submit(read_header, file) for file in remote}
                for file in new:
                    with self.recording():
                        self.headers[file] = self._header(file, jobs.get(file))
            finally:
                pool.shutdown(cancel_futures=True)
        return [file for file in files if file in self.headers]

    def _header(self, file: ProductFile, fetched: Future[RasterHeader] | None) -> RasterHeader:
        signature = None if fetched or file.is_hdf else file.signature()
        if signature is None or self.find(file.path.with_name(f"{file.path.name}.aux.xml")):
            return self._with_shared_grid(fetched.result() if fetched else read_header(file))
        if signature not in self._by_signature:
            self._by_signature[signature] = self._with_shared_grid(read_header(file))
        return self._by_signature[signature]

    def _with_shared_grid(self, header: RasterHeader) -> RasterHeader:
        """Make equal grids one object: comparing two coordinate systems takes milliseconds."""
        grid = header.grid
        grid = replace(grid, crs=self._systems.setdefault(grid.crs.wkt, grid.crs))
        return replace(header, grid=self._grids.setdefault(grid, grid))
