"""The block runner on dask.distributed. Only names and small results travel: blocks are files."""

import logging
import os
import pickle
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import dask.config
import torch
from distributed import Client, KilledWorker, Nanny, Scheduler, SpecCluster
from rasterio.env import set_gdal_config
from rasterio.errors import NotGeoreferencedWarning

from palmap.core.errors import InputError, redact_urls
from palmap.data.fingerprint import code_version
from palmap.engine.runner import (
    GDAL_CACHE_BYTES,
    Item,
    Result,
    Runner,
    Step,
    block_memory_budget,
    default_thread_count,
    resident_bytes,
)
from palmap.engine.settings import JobSettings
from palmap.kernels.devices import choose_device

_LOOPBACK = "127.0.0.1"
_SECONDS_BETWEEN_LOOKS = 5
_LOCK = threading.Lock()
_steps: dict[str, Step[Any, Any]] = {}  # in a worker: the newest that it was sent


class _Terms(NamedTuple):
    """What a worker must have in common with the process that directs it."""

    version: str
    folder: Path
    device: str


class _Cluster(Runner):
    def __init__(self, settings: JobSettings, client: Client, folder: Path) -> None:
        super().__init__(settings)
        self.client, self.terms = client, _Terms(code_version(), folder.absolute(), settings.device)
        self.executor, self.staffed = client.get_executor(pure=False), time.monotonic()
        self.looked = 0.0
        while not (threads := client.nthreads()):
            self._check_staff(threads)
            time.sleep(0.2)
        found = client.run(_describe, self.terms, workers=list(threads))
        self.workers, self.pinned = sum(threads.values()), any(gpu for _, gpu in found.values())
        self.worker_bytes = min(
            block_memory_budget(settings, held, threads[name]) / threads[name]
            for name, (held, _) in found.items()
        )

    def submitter(self, step: Step[Item, Result]) -> Callable[[Item], Future[Result]]:
        # As the result of a task, and not as scattered data, it outlives the worker that has it.
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # "a large graph"
            sent = self.client.submit(bytes, pickle.dumps(step), pure=False)
        name = uuid.uuid4().hex
        return lambda item: self.executor.submit(_work, name, sent, self.terms, item)

    def refresh_workers(self) -> None:
        if time.monotonic() - self.looked > _SECONDS_BETWEEN_LOOKS:
            self.looked, threads = time.monotonic(), self.client.nthreads()
            self._check_staff(threads)
            self.workers = max(1, sum(threads.values()))

    def _check_staff(self, threads: dict[str, int]) -> None:
        if threads:
            self.staffed = time.monotonic()
        elif time.monotonic() - self.staffed > self.settings.dask.timeout:
            raise InputError(
                f"The Dask scheduler has had no worker for {self.settings.dask.timeout:g} s. "
                "Start some, or raise dask.timeout."
            )


@contextmanager
def cluster_runner(settings: JobSettings, folder: Path) -> Iterator[Runner]:
    """Connect to `dask.scheduler`, or start workers on this machine. All must see `folder`."""
    address, timeout = settings.dask.scheduler, settings.dask.timeout
    with ExitStack() as stack:
        if address is None:
            client = Client(stack.enter_context(_local_cluster(settings)), set_as_default=False)
        else:
            place = {"scheduler_file" if address.endswith(".json") else "address": address}
            try:
                _wait_for_file(place.get("scheduler_file"), timeout)
                client = Client(**place, timeout=timeout, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"dask.scheduler={redact_urls(address)} does not answer ({error}). Check "
                    "the address, and that the scheduler runs."
                ) from error
        stack.enter_context(client)
        try:
            yield _Cluster(settings, client, folder)
        except KilledWorker as error:
            raise OSError(
                "Several workers died on one block, most likely for lack of memory. Lower memory, "
                "and run the same command again: finished blocks are kept."
            ) from error
        except CancelledError as error:
            raise OSError(
                "The Dask scheduler was lost. Run the same command again: finished blocks are kept."
            ) from error


def worker_plans(settings: JobSettings) -> list[dict[str, Any]]:
    """Describe a local cluster: a worker for each GPU with threads that read, or for each core."""
    device = choose_device(settings.device)
    if device.type == "cpu":
        return [{"nthreads": 1} for _ in range(settings.workers or default_thread_count(device))]
    count = torch.cuda.device_count()
    visible = os.environ.get("CUDA_VISIBLE_DEVICES") or ",".join(map(str, range(count)))
    threads = settings.workers or min(torch.get_num_threads(), default_thread_count(device) * count)
    return [
        {"nthreads": max(2, threads // count), "env": {"CUDA_VISIBLE_DEVICES": gpu.strip()}}
        for gpu in visible.split(",")[:count]
    ]


@contextmanager
def _local_cluster(settings: JobSettings) -> Iterator[SpecCluster]:
    private = {"host": _LOOPBACK, "dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
    quiet = private | {"memory_limit": 0, "silence_logs": logging.CRITICAL}
    workers = {
        str(number): {"cls": Nanny, "options": quiet | plan}
        for number, plan in enumerate(worker_plans(settings))
    }
    # Dask would set variables in this process too, and one of them slows every large allocation.
    with dask.config.set({"distributed.nanny.pre-spawn-environ": {}}):
        scheduler = {"cls": Scheduler, "options": private}
        with SpecCluster(workers, scheduler, silence_logs=logging.CRITICAL) as cluster:
            yield cluster


def _wait_for_file(path: str | None, seconds: float) -> None:
    """Dask itself would wait for ever."""
    deadline = time.monotonic() + seconds
    while path and not Path(path).is_file():
        if time.monotonic() > deadline:
            raise OSError("there is no such file")
        time.sleep(0.2)


def _describe(terms: _Terms) -> tuple[int, bool]:
    """Return the bytes that a worker holds, and whether it has a GPU."""
    return resident_bytes(), _device_under(terms).type == "cuda"


def _device_under(terms: _Terms) -> torch.device:
    if code_version() != terms.version:
        raise InputError("A Dask worker has another version of palmap. Install this one there.")
    if not terms.folder.is_dir():
        raise InputError(
            f"A Dask worker does not see {terms.folder}. Put out, and the data, on a file system "
            "that all machines share."
        )
    return choose_device(terms.device)


def _work(name: str, sent: bytes, terms: _Terms, item: object) -> object:
    with _LOCK:
        if name not in _steps:
            device = _device_under(terms)
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            set_gdal_config("GDAL_CACHEMAX", GDAL_CACHE_BYTES)
            _steps.clear()
            _steps[name] = pickle.loads(sent)
            _steps[name].to(device)
        step = _steps[name]
    return step.run_on_worker(item)
