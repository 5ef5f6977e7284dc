"""The block runner: hands blocks to workers, and sizes them to the memory budget."""

import logging
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from itertools import islice
from typing import Any, Generic, TypeVar

import psutil
import rasterio
import torch
from rasterio.errors import NotGeoreferencedWarning
from rasterio.windows import Window

from palmap.core.blocks import ChunkLayout, cut_into_blocks
from palmap.core.errors import InputError
from palmap.core.progress import progress
from palmap.core.stopping import set_stop_event
from palmap.engine.settings import JobSettings
from palmap.kernels.devices import choose_device

log = logging.getLogger(__name__)
Item = TypeVar("Item")
Result = TypeVar("Result")

GDAL_CACHE_BYTES = 48 * 2**20
_RESERVE = 300e6  # bytes a process gains whatever its blocks: compiled kernels, caches, tables
_LEAST_SHARE, _USUAL_SHARE = 150e6, 1e9  # bytes a worker
_SMALLEST_EDGE = 16
_THREADS_A_GPU = 8
_thread = threading.local()


class Step(ABC, Generic[Item, Result]):
    """The work on one item, and all that the items share. It is sent once to each process."""

    device = torch.device("cpu")

    def to(self, device: torch.device) -> None:
        self.device = device
        for part in vars(self).values():
            if isinstance(part, torch.nn.Module | Step):
                part.to(device)
        if device.type == "cuda":  # the workers' streams do not wait for this one
            torch.cuda.synchronize(device)

    @abstractmethod
    def __call__(self, item: Item) -> Result:
        """Do the work. It may be done twice, so it must leave the same result each time."""

    def run_on_worker(self, item: Item) -> Result:
        """Work on one core, and on a GPU in this thread's own stream, beside the other workers."""
        torch.set_num_threads(1)
        if self.device.type == "cuda" and not hasattr(_thread, "stream"):
            _thread.stream = torch.cuda.Stream(self.device)
        with torch.cuda.stream(_thread.stream) if self.device.type == "cuda" else nullcontext():
            return self(item)


@dataclass
class _Attempt(Step[Item, Result | InputError]):
    step: Step[Item, Result]

    def __call__(self, item: Item) -> Result | InputError:
        try:
            return self.step(item)
        except InputError as error:
            return error


class Runner(ABC):
    """Runs steps.

    Attributes:
        workers: How many items are worked on at once.
        worker_bytes: The bytes that each of them may take.
        pinned: Whether blocks pass through pinned memory, on their way to a GPU.
    """

    workers: int
    worker_bytes: float
    pinned: bool

    def __init__(self, settings: JobSettings) -> None:
        self.settings = settings

    def run(
        self,
        title: str | None,
        step: Step[Item, Result],
        items: Sequence[Item],
        wanted: Callable[[Item], bool] = lambda item: True,
    ) -> Iterator[tuple[Item, Result]]:
        """Yield each item with its result, in any order. `wanted` is asked as late as possible."""
        if not items:
            return
        submit, queue = self.submitter(step), filter(wanted, items)
        running: dict[Future[Result], Item] = {}
        with progress(title, len(items)) as advance:
            while True:
                for item in islice(queue, max(0, 2 * self.workers - len(running))):
                    running[submit(item)] = item
                if not running:
                    return
                done, _ = wait(running, 1, FIRST_COMPLETED)
                if not done:
                    self.refresh_workers()
                for future in done:
                    yield running.pop(future), future.result()
                    advance()

    def run_catching_errors(
        self,
        title: str | None,
        step: Step[Item, Result],
        items: Sequence[Item],
        wanted: Callable[[Item], bool] = lambda item: True,
    ) -> Iterator[tuple[Item, Result | InputError]]:
        """As `run`, but bad input ends only its own item, and is yielded as its result."""
        return self.run(title, _Attempt(step), items, wanted)

    def plan_blocks(
        self,
        shape: tuple[int, int],
        pixel_bytes: float,
        fixed: float = 0,
        chunks: ChunkLayout | None = None,
        edge: int = 512,
        joined: int = 1,
    ) -> list[Window]:
        """Cut a grid for a step that takes `fixed` bytes, and `pixel_bytes` for each pixel.

        Args:
            edge: Of the largest block that is worth having, unless `block.size` is set.
            joined: If it is set, the blocks of that size that this step takes as one.
        """
        chunks, size = chunks or ChunkLayout(), self.settings.block.size
        if lack := max(0, fixed + pixel_bytes * _SMALLEST_EDGE**2 - self.worker_bytes):
            raise InputError(
                f"memory={self.settings.memory} is too small for this job: each worker lacks "
                f"{lack / 1e6:.0f} MB. Raise it, or lower workers."
            )
        most = joined * size**2 if size else max(edge**2, chunks.rows * chunks.cols)
        return cut_into_blocks(
            shape, min(most, int((self.worker_bytes - fixed) / pixel_bytes)), chunks
        )

    @abstractmethod
    def submitter(self, step: Step[Item, Result]) -> Callable[[Item], Future[Result]]:
        """Give the workers a step, and return the function that starts it on an item."""

    def refresh_workers(self) -> None:  # noqa: B027
        """Notice workers that have come or gone."""


def block_memory_budget(settings: JobSettings, held: float, threads: int) -> float:
    """Return the bytes that the blocks may take in a process that holds `held` already."""
    if settings.memory is None:
        return float(
            min(threads * _USUAL_SHARE, max(_LEAST_SHARE, psutil.virtual_memory().available / 2))
        )
    if (room := settings.memory_bytes - held - _RESERVE) < _LEAST_SHARE:
        least = held + _RESERVE + _LEAST_SHARE
        raise InputError(
            f"memory={settings.memory} is too small: the program itself takes {held / 1e9:.1f} GB. "
            f"Give at least memory={least / 1e9 + 0.05:.1f}GB."
        )
    return room


def resident_bytes() -> int:
    return int(psutil.Process().memory_info().rss)


def default_thread_count(device: torch.device) -> int:
    """Return the cores that torch may use. A few of them read fast enough to feed a GPU."""
    return min(torch.get_num_threads(), _THREADS_A_GPU if device.type == "cuda" else 1024)


class _Threads(Runner):
    """Decoding, the kernels and torch all leave Python's lock free, so threads run side by side."""

    def __init__(self, settings: JobSettings) -> None:
        super().__init__(settings)
        self.device, self.stop = choose_device(settings.device), threading.Event()
        threads = settings.workers or default_thread_count(self.device)
        room = block_memory_budget(settings, resident_bytes(), threads)
        self.workers, self.pinned = (
            min(threads, int(room // _LEAST_SHARE)),
            self.device.type == "cuda",
        )
        self.worker_bytes = room / self.workers
        if self.workers < threads:
            log.info(
                "There is memory for %d of %d workers. To use all, raise memory",
                self.workers,
                threads,
            )
        self.pool = ThreadPoolExecutor(self.workers, "block", set_stop_event, (self.stop,))

    def submitter(self, step: Step[Item, Result]) -> Callable[[Item], Future[Result]]:
        step.to(self.device)
        return lambda item: self.pool.submit(step.run_on_worker, item)


@contextmanager
def local_runner(settings: JobSettings) -> Iterator[Runner]:
    runner, threads = _Threads(settings), torch.get_num_threads()
    # The threads share the warning filters.
    quiet: Any = warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning)
    with quiet, rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES):
        try:
            yield runner
        finally:
            runner.stop.set()
            runner.pool.shutdown(cancel_futures=True)
            torch.set_num_threads(threads)
