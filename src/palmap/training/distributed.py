"""The processes that train one model together, through Lightning's DDP."""

import logging
import multiprocessing
import os
import signal
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed as dist
from pytorch_lightning.plugins.environments import LightningEnvironment

from palmap.core.errors import InputError


class ProcessGroup(NamedTuple):
    """One process's place among `size`, of which `local_size` share its machine."""

    rank: int = 0
    size: int = 1
    local_rank: int = 0
    local_size: int = 1

    def device(self, kind: torch.device) -> torch.device:
        """Return this process's own GPU, if `kind` is one."""
        own = kind.type == "cuda" and self.size > 1
        return torch.device("cuda", self.local_rank) if own else kind


class ProcessGroupEnvironment(LightningEnvironment):
    """Tells Lightning that the processes exist. Inside a Slurm job it would look for others."""

    def __init__(self, team: ProcessGroup) -> None:
        super().__init__()
        self.team = team

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return self.team.local_rank

    def node_rank(self) -> int:
        return self.team.rank // self.team.local_size

    def teardown(self) -> None:
        """Leave the environment as it is, for the next stage."""


def torchrun_group() -> ProcessGroup | None:
    """Return this process's place, if torchrun started several."""
    if "TORCHELASTIC_RUN_ID" not in os.environ or int(os.environ["WORLD_SIZE"]) == 1:
        return None
    names = "RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE"
    return ProcessGroup(*(int(os.environ[name]) for name in names))


def process_count(devices: int, device: torch.device) -> int:
    """Return the processes that `trainer.devices` asks for: -1 is every GPU, or two on a CPU."""
    gpus = torch.cuda.device_count()
    if device.type == "cuda" and devices > gpus:
        raise InputError(f"trainer.devices={devices}, but torch finds {gpus} GPUs. Lower it.")
    return devices if devices > 0 else gpus if device.type == "cuda" else 2


@contextmanager
def join_group(
    team: ProcessGroup, device: torch.device, rendezvous: str = "env://"
) -> Iterator[None]:
    """Take part in the process group."""
    if device.type == "cuda":
        torch.cuda.set_device(team.device(device))
    backend = "nccl" if device.type == "cuda" else "gloo"
    dist.init_process_group(backend, rendezvous, world_size=team.size, rank=team.rank)
    try:
        yield
    finally:
        dist.destroy_process_group()


@contextmanager
def spawn_group(
    size: int, device: torch.device, work: Callable[[ProcessGroup], object]
) -> Iterator[ProcessGroup]:
    """Make this process the first of `size` on one machine. Each of the others calls `work`.

    Lightning would start them by running the command line again, and in a sweep that is not the
    command of this job. They get `work` itself instead, and live through all stages.
    """
    if size == 1:
        yield ProcessGroup()
        return
    context, threads = multiprocessing.get_context("spawn"), torch.get_num_threads()
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        rendezvous, share = (Path(folder) / "rendezvous").as_uri(), max(1, threads // size)
        helpers = []
        for rank in range(1, size):
            ready, sender = context.Pipe(duplex=False)
            arguments = (
                ProcessGroup(rank, size, rank, size),
                device,
                rendezvous,
                share,
                sender,
                work,
            )
            helper = context.Process(target=_help, args=arguments, daemon=True)
            helper.start()
            stack.callback(helper.join)
            stack.callback(helper.kill)
            helpers.append((helper, ready, sender))
        for helper, ready, _ in helpers:
            if ready not in wait([ready, helper.sentinel]):
                raise OSError("A training process ended as it started. Its own error is above.")
        stack.callback(torch.set_num_threads, threads)
        torch.set_num_threads(share)
        with join_group(team := ProcessGroup(0, size, 0, size), device, rendezvous):
            try:
                yield team
                dist.barrier()
            except BaseException:  # before the group closes, or each would report that
                for helper, *_ in helpers:
                    helper.kill()
                raise


def _help(
    team: ProcessGroup,
    device: torch.device,
    rendezvous: str,
    threads: int,
    ready: Connection,
    work: Callable[[ProcessGroup], object],
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the first process ends the others
    logging.disable(logging.WARNING)  # and speaks for them
    torch.set_num_threads(threads)
    ready.send(None)
    with join_group(team, device, rendezvous), suppress(InputError):
        work(team)
        dist.barrier()
