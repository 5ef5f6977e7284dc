"""Real Dask worker processes, on loopback."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
import torch
from distributed import Client, Scheduler, SpecCluster

from palmap.core.errors import InputError
from palmap.engine import cluster
from palmap.engine.settings import JobSettings


@pytest.fixture
def scheduler():
    options = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with SpecCluster({}, {"cls": Scheduler, "options": options}) as running:
        yield running.scheduler_address


def test_a_local_cluster_gives_the_same_files(ragged, tmp_path):
    ragged.assert_as_reference(ragged.run(tmp_path, "executor=dask", "workers=2", "block.size=16"))


def test_a_job_outlives_a_worker_that_is_killed(ragged, scheduler, tmp_path):
    private = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    dask = sys.executable, "-m", "dask"
    command = [*dask, "worker", scheduler, "--no-nanny", "--nthreads", "2", *private]
    with ExitStack() as stack, Client(scheduler, set_as_default=False) as client:
        workers = [
            stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            for _ in range(2)
        ]
        for worker in workers:
            stack.callback(worker.kill)
        client.wait_for_workers(2, 120)

        def count_stored_blocks():
            return len(list(tmp_path.glob(".evidence/*/*/votes/[!.]*")))

        def kill_one():
            deadline = time.monotonic() + 300
            while count_stored_blocks() < 20:
                assert time.monotonic() < deadline
                time.sleep(0.01)
            workers[0].kill()
            return count_stored_blocks()

        blocks_at_kill = stack.enter_context(ThreadPoolExecutor(1)).submit(kill_one)
        ragged.run(tmp_path, "executor=dask", f"dask.scheduler={scheduler}", "block.size=8")
        assert blocks_at_kill.result() < ragged.summary(tmp_path)["blocks"]["votes"]["computed"]
    ragged.assert_as_reference(tmp_path)


def test_a_cluster_that_cannot_work_is_refused(ragged, scheduler, refused, tmp_path):
    command = *ragged.command(tmp_path, "dask.timeout=1")[:-1], f"dask.scheduler={scheduler}"
    assert "Add executor=dask" in refused(*command)
    assert "no worker for 1 s" in refused(*command, "executor=dask")
    assert "no such file" in refused(*command, "executor=dask", f"dask.scheduler={tmp_path}/s.json")
    requirements = cluster._WorkerRequirements(cluster.code_version(), tmp_path, "cpu")
    for change, message in (
        ({"code_version": "0"}, "another version"),
        ({"shared_folder": tmp_path / "x"}, "not see"),
    ):
        with pytest.raises(InputError, match=message):
            cluster._check_worker(requirements._replace(**change))


def test_each_gpu_gets_one_worker(monkeypatch):
    monkeypatch.setattr(cluster, "choose_device", lambda name: torch.device("cuda"))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    plans = cluster.worker_plans(JobSettings(workers=12))
    assert plans == [{"nthreads": 6, "env": {"CUDA_VISIBLE_DEVICES": gpu}} for gpu in "35"]
